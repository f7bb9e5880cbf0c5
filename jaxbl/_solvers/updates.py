"""What the interior-point method does between two Newton directions, one rule to a function.

The `barrier` is the barrier weight over the objective's slope. The `shift` is the multiple of the
identity that is added to the Newton matrix. Every array has one entry for each lane, or each row.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbl._arrays import largest, total
from jaxbl._solvers.line_search import Move
from jaxbl._solvers.newton import Direction, Rows, Subproblem
from jaxbl._tolerances import tolerances

RUNNING, SETTLED, FAILED, DIVERGED = 0.0, 1.0, 2.0, 3.0

_KEPT = 0.01  # the most of a slack or a dual that the fraction-to-the-boundary rule keeps
_GROWTH = 4.0  # the longest step, in units or in distances from the origin
_LONGEST = 1e3  # the longest step, in Newton steps
_FALL = 0.1  # the barrier falls at least by this factor, once its step is complete
_BIAS = 1e-3  # the share of the absolute tolerance that the last barrier may take up
_DEEPEST = 1e-4  # for which a steep objective lowers the last barrier by no more than this
_CENTRED = 30  # complementarity within this factor of the last barrier has converged
_SETBACKS = 4  # steps that gain nothing, or that meet diverging duals, before a lane gives up
_LEAST_SHIFT = 1e-2  # of the barrier; it keeps flat directions from taking huge steps
_SHORT = 0.02  # a step cut to less than this share shows that the quadratic model is poor
_RAISE, _RAISED, _LOWER = 30, 1e-3, 10  # the shift's rise then, its least value, and its fall
_NO_SHIFT = 1e-6  # a shift that has fallen below this is dropped
_CURVED = 1e-4  # a larger shift shows negative curvature, and not rounding


def least_shift(shift: Array, barrier: Array) -> Array:
    return jnp.maximum(shift, _LEAST_SHIFT * jnp.maximum(barrier, tolerances().eps))


def kept_share(barrier: Array) -> Array:
    """The share of each slack and dual that a step must leave."""
    return jnp.clip(barrier, tolerances().eps ** 0.5, _KEPT)[None]


def longest_length(at: Subproblem, to: Direction, reach: Array) -> Array:
    """The longest step that keeps the slacks positive and the point within reach."""
    blocking = largest(-to.slack / (at.slack * (1 - kept_share(at.barrier))))
    straying = largest(abs(to.step) / reach) / _GROWTH
    return 1 / jnp.maximum(jnp.maximum(blocking, straying), 1 / _LONGEST)


def moved_rows(rows: Rows, at: Subproblem, to: Direction, move: Move) -> tuple[Array, Array]:
    """The slacks and the duals after a step."""
    keep = kept_share(at.barrier)
    slack = jnp.maximum(at.slack + move.length[None] * to.slack, keep * at.slack)
    least = jnp.where(rows.paired(at.norms), keep * at.duals, -jnp.inf)
    return slack, jnp.maximum(at.duals + move.share[None] * to.duals, least)


def complementarity(rows: Rows, at: Subproblem, slack: Array, duals: Array) -> Array:
    """The mean product of a slack and its dual, in the units of the barrier."""
    paired = rows.paired(at.norms)
    pairs = jnp.maximum(total(paired.astype(float)), 1)
    return total(jnp.where(paired, slack * duals, 0)) / pairs / at.dual_scale


def last_barrier(scale: Array, gradual: bool) -> Any:
    """A steep objective goes further, until the barrier's bias is small in its own units too."""
    tol = tolerances()
    further = jnp.clip(_BIAS * tol.absolute / tol.barrier / scale, _DEEPEST, 1)
    return tol.barrier * (1 if gradual else further)


def next_barrier(at: Subproblem, move: Move, gap: Array, gradual: bool) -> Array:
    """It follows the complementarity `gap` down, but waits for what is left of the step."""
    left = jnp.maximum(1 - move.length, 0) ** 2 * move.decrement + move.model_error
    target = _FALL * at.barrier if gradual else jnp.minimum(_FALL, jnp.sqrt(at.barrier)) * gap
    wanted = jnp.maximum(target, _FALL * (left / at.dual_scale))
    return jnp.clip(wanted, last_barrier(at.scale, gradual), at.barrier)


def duals_diverge(at: Subproblem) -> Array:
    """As they do where the rows cannot all be met."""
    return at.dual_scale > tolerances().dual_limit * at.scale


def has_converged(
    at: Subproblem, to: Direction, move: Move, gap: Array, extent: Array, gradual: bool
) -> Array:
    """Whether the step is lost in rounding, at the last barrier. `extent` is the point's size."""
    tol, last = tolerances(), last_barrier(at.scale, gradual)
    still = move.decrement <= (tol.decrement + (4 * tol.eps * extent) ** 2) * at.dual_scale
    still |= largest(abs(to.step)) <= tol.eps**0.7
    return still & (gap <= _CENTRED * last) & ((at.barrier <= last) | (not gradual))


def outcome(at: Subproblem, move: Move, converged: Array, setbacks: Array, far: Array) -> Array:
    spent = setbacks >= _SETBACKS
    failed = ~jnp.isfinite(move.decrement) | duals_diverge(at) & spent
    ended = jnp.where(failed, FAILED, jnp.where(converged | spent, SETTLED, RUNNING))
    return jnp.where(far, DIVERGED, ended)


def next_shift(first: Array, barrier: Array, used: Array, share: Array) -> Array:
    """As in a trust region: from the shift that was tried `first`, and the one that was `used`."""
    kept = jnp.where(share < 1, used, used / _LOWER)
    shift = jnp.where(share < _SHORT, jnp.maximum(_RAISE * used, _RAISED), kept)
    needless = (used <= least_shift(first, barrier)) & (first < _NO_SHIFT) & (share >= 1)
    return jnp.where(needless, 0, shift)


def shows_negative_curvature(first: Array, barrier: Array, used: Array) -> Array:
    return used > jnp.maximum(least_shift(first, barrier), _CURVED)
