"""How far to follow a Newton direction: several lengths are tried at once in every lane.

The merit of a length is the gain that the quadratic model promises, less the amount by which the
true functions miss that model. A linear or quadratic program therefore always takes the full
step, and curved rows do not slow convergence as they do under a stiff penalty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import PyTree, concatenate, lanewise, total
from jaxbl._solvers.newton import Direction, Rows, Subproblem
from jaxbl._solvers.nonlinear import Derivatives, Program, Stage
from jaxbl._tolerances import tolerances

# The full step comes first and wins ties. The long ones cross flat minima such as y⁴ and walls
# such as exp(y²), on which Newton steps crawl.
_LENGTHS = (1.0, 20.0, 3.0, 0.35, 0.07, 5e-3)
_PENALTY = 10.0  # the weight of a row's error, over the present duals
_SHORTER = 0.7  # a step shorter than the full one counts for this share of its gain
_NOISE = 8  # the full step wins within this many rounding errors of the functions


class Move(NamedTuple):
    """The outcome of a line search."""

    length: Array  # 0 if no length gains anything
    share: Array  # of the full step, or of as much of it as was allowed
    decrement: Array  # Newton's
    model_error: Array  # by how much the quadratic model misses the gain at that length


class Ray(NamedTuple):
    """A program along a direction, in each lane."""

    program: Program
    data: PyTree
    start: Array
    step: Array

    def points(self, lengths: Array) -> Array:
        """(variables, lengths, lanes) points in the box, for (lengths, lanes)."""
        box, points = self.program.bounds, self.start[:, None] + lengths[None] * self.step[:, None]
        return jnp.clip(points, box.low[:, None, None], box.high[:, None, None])

    def changes(self, lengths: Array, values: Array, barrier: Array) -> Array:
        """The change in the outputs at those points, from their `values` at the start."""
        program = self.program

        def change(trial: Array, z: Array, values: Array, data: PyTree, barrier: Array) -> Array:
            changes = program.evaluate(trial, trial, data, Stage(barrier)) - values
            if program.owners is None:
                return changes
            # A game has no objective. Integrate each player's own slope, rivals held halfway.
            middle, count = (z + trial) / 2, program.objectives
            own = jax.vmap(lambda end: program.evaluate(end, middle, data, Stage(barrier)))
            ends = own(jnp.stack([z, trial]))
            return concatenate([(ends[1] - ends[0])[:count], changes[count:]])

        over_lengths = jax.vmap(lanewise(change), (1, None, None, None, None), 1)
        return over_lengths(self.points(lengths), self.start, values, self.data, barrier)


def _best(score: Array, lengths: Array, errors: Array) -> tuple[Array, Array, Array]:
    """Each lane's lowest score with its length and error, in one kernel. The longer wins a tie."""

    def better(a: tuple, b: tuple) -> tuple:
        first = (a[0] < b[0]) | (a[0] == b[0]) & (a[1] > b[1])
        return tuple(jnp.where(first, p, q) for p, q in zip(a, b, strict=True))

    worst = tuple(np.array(v, score.dtype) for v in (np.inf, 0, 0))
    return jax.lax.reduce((score, lengths, errors), worst, better, (0,))


def search(
    ray: Ray,
    rows: Rows,
    derivatives: Derivatives,
    at: Subproblem,
    to: Direction,
    longest: Array,
    extent: Array,
) -> Move:
    """The best length up to `longest`. `extent` is the size of the start, in units."""
    penalty = _PENALTY * at.dual_scale[None] / jnp.where(at.norms > 0, at.norms, 1)
    soft = jnp.minimum(to.row_weights, jnp.where(rows.general, penalty / at.norms, jnp.inf))
    decrement = jnp.maximum(abs(to.curvature) + total(soft * to.moved * to.moved), to.gain)
    full = jnp.minimum(1, longest)

    def move(length: Array, error: Array) -> Move:
        share = jnp.minimum(1, length / full)
        return Move(length=length, share=share, decrement=decrement, model_error=error)

    if ray.program.quadratic:
        return move(jnp.where(jnp.isfinite(decrement), full, 0), jnp.zeros_like(full))

    options = np.array(_LENGTHS, full.dtype)[:, None]
    lengths = jnp.where(options > 1, jnp.minimum(options, longest[None]), options * full[None])
    changes = ray.changes(lengths, derivatives.values, at.barrier)
    count, general = ray.program.objectives, slice(rows.count)
    duals = jnp.clip(at.duals + to.duals, jnp.where(rows.equality, -penalty, 0), penalty)
    row_errors = changes[count:] - lengths[None] * to.moved[general, None]
    slope = total(derivatives.gradient * to.step)
    errors = total(changes[:count]) - lengths * (slope[None] + lengths * to.curvature[None] / 2)
    errors += total(row_errors * (duals[general, None] + soft[general, None] * row_errors / 2))
    violation = jnp.where(rows.equality, abs(at.values), jnp.maximum(at.values, 0))
    repair = total(abs(duals) * jnp.minimum(violation, abs(to.moved)))
    merit = errors - lengths * (1 - lengths / 2) * (decrement + repair)[None]

    size = total(abs(derivatives.values[:count])) + at.dual_scale * extent
    noise = _NOISE * tolerances().eps * size
    score = jnp.where((options < 1) & (merit < 0), _SHORTER * merit, merit)
    score = jnp.where(jnp.isfinite(score), score - jnp.where(options == 1, noise[None], 0), jnp.inf)
    score, length, error = _best(score, lengths, errors)
    gains = score <= 0
    return move(
        jnp.where(gains, length, 0), jnp.where(gains, jnp.maximum(abs(error) - noise, 0), 0)
    )
