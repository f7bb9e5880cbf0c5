"""The primal-dual Newton direction of a barrier problem.

The duals are regularised, as in a proximal method of multipliers. That keeps the system
solvable when rows are dependent, leave no interior, or cannot all be met. Every quantity is
relative to the objective's and the row's own slope, so the user's units drop out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import Numeric, concatenate, largest, total
from jaxbl._solvers import looping
from jaxbl._solvers.nonlinear import Derivatives, Program
from jaxbl._tolerances import tolerances

_REGULARIZATION = 1e-2  # of a row, over the barrier
_FAR = 10  # past this many units from the origin all lengths grow, and the regularisation with them
_SHIFTS, _RAISE = 16, 10  # the most shifts that one step tries, and the factor between them
_SLIGHT_SHIFT = 1e-6  # the first to try, which is enough if rounding was to blame
_FIRM_SHIFT = 1e-3  # the next
_AT_ONCE = 32  # up to this many variables, an accelerator tries them all side by side


class _Side(NamedTuple):
    sign: float  # -1 for the lower bounds
    bound: Numeric  # 0 where it is not finite
    finite: np.ndarray


class Rows:
    """A program's rows followed by its bounds. Bounds stay a diagonal, outside the Jacobian."""

    def __init__(self, program: Program, unit: Array) -> None:
        self.count, self.size = program.rows, len(unit)
        self.free = unit > 0
        self.unit = jnp.where(self.free, unit, 1)
        box = program.bounds
        sides = ((-1.0, box.low, box.has_low), (1.0, box.high, box.has_high))
        self.sides = [
            _Side(
                sign,
                (bound if finite.all() else jnp.where(finite, bound, 0))[:, None],
                finite[:, None],
            )
            for sign, bound, finite in sides
            if finite.any()
        ]
        index = np.arange(self.count + len(self.sides) * self.size)[:, None]
        self.general = index < self.count
        self.equality = self.general & (index >= program.inequalities)

    def values(self, general: Array, z: Array) -> Array:
        gaps = [side.sign * (z - side.bound) / self.unit for side in self.sides]
        return concatenate([general, *gaps])

    def norms(self, general: Array) -> Array:
        present = [(self.free & side.finite).astype(float) for side in self.sides]
        return concatenate([general, *present])

    def paired(self, norms: Array) -> Array:
        """The rows that have a slack: the inequalities that the variables can move."""
        return (norms > 0) & ~self.equality

    def times(self, derivatives: Derivatives, step: Array) -> Array:
        return concatenate([derivatives.times(step), *(side.sign * step for side in self.sides)])

    def on_bounds(self, array: Array, signed: bool) -> Array:
        """The bounds' entries of `array`, summed for each variable."""
        parts = array[self.count :].reshape(len(self.sides), self.size, array.shape[1])
        summed = jnp.zeros_like(self.unit)
        for i, side in enumerate(self.sides):
            summed += side.sign * parts[i] if signed else parts[i]
        return summed


class Subproblem(NamedTuple):
    """The barrier problem at one iterate. The first five fields have one entry for each row."""

    values: Array
    norms: Array  # 0 for a row that is absent, or that the variables cannot move
    slack: Array
    duals: Array
    rest: Array  # the slack at which a row stops pushing, so that idle variables stay put
    barrier: Array  # the barrier weight, relative
    weight: Array  # the barrier weight, in the objective's units
    scale: Array  # the objective's slope
    dual_scale: Array  # the larger of that and each dual times its row's slope


class Direction(NamedTuple):
    """A Newton step and what it does to each row."""

    step: Array  # in units
    moved: Array
    slack: Array
    duals: Array
    row_weights: Array
    shift: Array  # the relative shift that made the matrix positive definite
    curvature: Array  # the curvature along the step, shift included
    gain: Array  # the fall in the objective that the step is after


Attempt = Callable[[Array], tuple[Array, Array]]  # shifts -> (steps, the lanes that need more)


def _raised(shift: Array, tries: Any) -> Array:
    return jnp.maximum(_RAISE * shift, jnp.where(tries > 1, _FIRM_SHIFT, _SLIGHT_SHIFT))


def _rising_shifts(attempt: Attempt, shift: Array, like: Array) -> tuple[Array, Array]:
    """Each lane's least shift that works, and its step."""

    def again(carry: tuple) -> tuple:
        tries, shift, _, failed = carry
        shift = jnp.where(failed, _raised(shift, tries), shift)
        return tries + 1, shift, *attempt(shift)

    return looping.while_loop(
        lambda carry: (carry[0] == 0) | (carry[0] < _SHIFTS) & carry[3].any(),
        again,
        (0, shift, jnp.zeros_like(like), jnp.zeros(len(shift), bool)),
    )[1:3]


def _all_shifts(attempt: Attempt, shift: Array, _: Array) -> tuple[Array, Array]:
    """The same, with no loop."""
    shifts = [shift]
    for tries in range(1, _SHIFTS):
        shifts.append(_raised(shifts[-1], tries))
    ladder = jnp.stack(shifts)
    steps, failed = jax.vmap(attempt)(ladder)
    rung = jnp.where(failed.all(0), _SHIFTS - 1, failed.argmin(0))[None]
    return jnp.take_along_axis(ladder, rung, 0)[0], jnp.take_along_axis(steps, rung[None], 0)[0]


class Condensed(NamedTuple):
    """The rows, with their slacks and duals eliminated. Each then acts as a quadratic penalty."""

    row_weights: Array
    dual_drift: Array  # the change in its dual if the point stayed
    estimate: Array  # of its dual


def condensed(rows: Rows, at: Subproblem, reach: Array) -> Condensed:
    live, paired, weight = at.norms > 0, rows.paired(at.norms), at.weight[None]
    share = jnp.maximum(_REGULARIZATION * at.barrier, tolerances().regularization)
    share *= jnp.maximum(1, largest(reach) / _FAR)
    regularization = jnp.where(
        rows.general, share[None] * at.norms / at.dual_scale[None] * at.norms, 0
    )
    duals = jnp.where(paired, at.duals, 1)
    row_weights = jnp.where(live, 1 / (jnp.where(paired, at.slack / duals, 0) + regularization), 0)
    dual_drift = jnp.where(
        live, row_weights * (at.values + jnp.where(paired, weight / duals, 0)), 0
    )
    return Condensed(
        row_weights, dual_drift, at.duals + dual_drift - jnp.where(paired, weight / at.rest, 0)
    )


def _slack_step(rows: Rows, at: Subproblem, dual_step: Array) -> Array:
    """The one that brings each slack times its dual to the barrier weight."""
    shortfall = at.weight[None] - at.slack * (at.duals + dual_step)
    paired = rows.paired(at.norms)
    return jnp.where(paired, shortfall / jnp.where(paired, at.duals, 1), 0)


def direction(
    rows: Rows,
    derivatives: Derivatives,
    at: Subproblem,
    reach: Array,
    shift: Array,
    running: Array,
    narrow: bool,
) -> Direction:
    """Solve the Newton system, raising `shift` in each lane until the step leads downhill."""
    row_weights, dual_drift, estimate = condensed(rows, at, reach)
    rhs = -derivatives.gradient - derivatives.transposed_times(estimate[: rows.count])
    rhs -= rows.on_bounds(estimate, signed=True)
    solve = derivatives.solver(row_weights[: rows.count])
    diagonal = rows.on_bounds(row_weights, signed=False) + jnp.where(rows.free, 0, at.scale[None])
    metric = at.dual_scale[None] / reach**2
    hopeful = running & jnp.isfinite(largest(abs(rhs)) + derivatives.curvature)

    def attempt(shift: Array) -> tuple[Array, Array]:
        step = solve(diagonal + shift[None] * metric, rhs)
        return step, hopeful & ~(total(step * rhs) >= 0)

    at_once = narrow and len(rhs) <= _AT_ONCE
    shift, step = (_all_shifts if at_once else _rising_shifts)(attempt, shift, rhs)
    moved = rows.times(derivatives, step)
    dual_step = dual_drift + row_weights * moved
    return Direction(
        step=step,
        moved=moved,
        slack=_slack_step(rows, at, dual_step),
        duals=dual_step,
        row_weights=row_weights,
        shift=shift,
        curvature=total(step * (derivatives.hessian_times(step) + shift[None] * metric * step)),
        gain=jnp.minimum(total(step * rhs), -total(step * derivatives.gradient)),
    )
