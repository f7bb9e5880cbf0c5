"""Mehrotra's (1992) predictor-corrector method, for a batch of smooth convex programs.

Both sides of the Newton system are regularised as by a proximal step. That copes with dependent
rows, degenerate vertices and feasible sets with no interior, and does not move the solution.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import Flag, largest, total
from jaxbl._solvers import looping
from jaxbl._solvers.ldl import Elimination, Factors
from jaxbl._solvers.quadratic import Quadratic, Scaled, Sides, Smooth, each
from jaxbl._tolerances import tolerances

RUNNING, SOLVED, INFEASIBLE, UNBOUNDED, STALLED = range(5)

_MAX_ITERATIONS = 100
_PATIENCE = 15  # iterations without a smaller error, after which a lane has stalled
_TO_BOUNDARY = 0.995  # the share of the way to a bound that a step may go, far from the solution
_MODEL_ERROR = 0.8  # the share of a step's predicted decrease that a smooth objective may take back
_MAX_HALVINGS = 30
_PROGRESS = 0.9  # an error must fall to this share of the record to count as smaller
_CLOSE_PATIENCE = 2  # `_PATIENCE` once only rounding is left
_FARTHEST = 10  # a first dual is no smaller than that of a slack of this size
_RIGID = (10.0, 1e-3)  # the regularisation of variables and of rows in a rigid solve, relatively
_LAG = 0.1  # the least gap, over what Newton's method still has to gain on a smooth objective
_BLOCKED = 0.1  # an affine step whose two lengths have a smaller product predicts little
_NOISE = 100  # rounding errors, or solved errors, that a comparison allows for


class Optimum(NamedTuple):
    """Where each lane ended, in the program's own units."""

    point: Array
    multipliers: Array  # of the rows
    outcome: Array
    iterations: Array  # of the whole batch


class Point(NamedTuple):
    """An iterate, or a direction. Where nothing is paired, the slack stays 1 and the dual 0."""

    z: Array
    multipliers: Array  # of all rows; an inequality's is its dual too
    slack: Sides
    duals: Sides


class Residuals(NamedTuple):
    """How far an iterate is from the KKT conditions."""

    primal: Array
    dual: Array
    row_gradient: Array  # the rows' part of the dual residual
    gap: Array  # the sum of slacks times duals
    error: Array  # the largest of that and of the relative residuals
    advance: Array  # the change in each row from z = 0
    slope: Array  # the objective's along z
    gradient: Array | None  # those of a `Smooth` program
    hessian: Array | None
    jacobian: Array | None  # that of curved rows


class _Course(NamedTuple):
    point: Point
    residuals: Residuals
    best: Optimum  # the iterate of least error, and the lane's outcome
    record: Array  # that error
    extent: Array  # the size of the iterate when it last doubled
    stall: Array  # iterations since either happened


def _sum(sides: Sides) -> Any:
    return sum(map(total, jax.tree.leaves(sides)))


def _max(sides: Sides, least: Any) -> Any:
    return functools.reduce(jnp.maximum, map(largest, jax.tree.leaves(sides)), least)


def _or_zero(side: Array | None) -> Any:
    return 0.0 if side is None else side


def first_point(program: Scaled, start: Array, barrier: Array | float) -> Point:
    """A centred point near `start`, at which each slack times its dual is about `barrier`."""
    inset = jnp.sqrt(barrier)
    margin = jnp.minimum(inset, (program.high - program.low) / 2)
    z = jnp.clip(start, program.low + margin, program.high - margin)
    room = Sides(
        jnp.maximum(abs(program.offsets + program.times(z)), inset),
        z - program.low,
        program.high - z,
    )
    slack = each(lambda paired, room: jnp.where(paired, room, 1), program.paired, room)
    duals = each(
        lambda paired, s: jnp.where(paired, barrier / s.clip(max=_FARTHEST), 0),
        program.paired,
        slack,
    )
    multipliers = jnp.zeros_like(program.offsets) + _or_zero(duals.rows)
    return Point(z=z, multipliers=multipliers, slack=slack, duals=duals)


def residuals_at(program: Scaled, point: Point) -> Residuals:
    gradient, hessian = program.derivatives(point.z, point.slack, point.multipliers)
    slack = each(lambda paired, s: jnp.where(paired, s, 0), program.paired, point.slack)
    advance, jacobian = program.rows(point.z, point.slack)
    primal = program.offsets + advance + _or_zero(slack.rows)
    entries = program.jacobian if jacobian is None else jacobian
    row_gradient = program.system.jacobian.transposed_times(entries, point.multipliers)
    own = gradient if jacobian is None else gradient - row_gradient
    dual = own + row_gradient - _or_zero(point.duals.lower) + _or_zero(point.duals.upper)
    gap = jnp.zeros(point.z.shape[1]) + _sum(each(jnp.multiply, point.slack, point.duals))
    relative = jnp.maximum(
        largest(abs(primal)) / (1 + largest(abs(point.z))),
        largest(abs(dual) / (1 + abs(row_gradient))),
    )
    return Residuals(
        primal=primal,
        dual=dual,
        row_gradient=row_gradient,
        gap=gap,
        error=jnp.maximum(gap, relative),
        advance=advance,
        slope=total(own * point.z),
        gradient=None if program.smooth is None else gradient,
        hessian=hessian,
        jacobian=jacobian,
    )


def factor(program: Scaled, point: Point, residuals: Residuals, rigid: Flag) -> Factors:
    """Factor the Newton system, from which the slacks and the bounds' duals are eliminated."""
    rows, lower, upper = map(_or_zero, each(jnp.divide, point.duals, point.slack))
    primal, dual = (tolerances().proximal * jnp.where(rigid, factor, 1) for factor in _RIGID)
    variable_diagonal = lower + upper + jnp.where(program.unit > 0, program.ridge + primal, 1)
    row_diagonal = jnp.where(program.row_scale > 0, program.inverse(rows) + dual, 1)
    hessian = program.hessian if residuals.hessian is None else residuals.hessian
    jacobian = program.jacobian if residuals.jacobian is None else residuals.jacobian
    return program.system.factor(hessian, jacobian, variable_diagonal, row_diagonal)


def direction(
    program: Scaled, factors: Factors, point: Point, residuals: Residuals, target: Sides
) -> Point:
    """The Newton step that brings each slack times its dual to `target`."""
    slack, duals = point.slack, point.duals
    # The change in each dual if its slack stayed, and in each row's slack if its dual did.
    dual_drift = each(lambda t, s, d: t / s - d, target, slack, duals)
    row_diagonal = 0.0 if duals.rows is None else slack.rows * program.inverse(duals.rows)
    slack_drift = _or_zero(dual_drift.rows) * row_diagonal
    z, multipliers = program.system.solve(
        factors,
        _or_zero(dual_drift.lower) - _or_zero(dual_drift.upper) - residuals.dual,
        -residuals.primal - slack_drift,
    )
    moves = Sides(rows=slack_drift - row_diagonal * multipliers, lower=z, upper=-z)
    moves = each(lambda paired, move: jnp.where(paired, move, 0), program.paired, moves)
    changes = each(lambda p, s, d, move: p - d / s * move, dual_drift, slack, duals, moves)
    if duals.rows is not None:
        changes = changes._replace(rows=jnp.where(program.paired.rows, multipliers, 0))
    return Point(z=z, multipliers=multipliers, slack=moves, duals=changes)


def step_lengths(program: Scaled, point: Point, step: Point, share: Any) -> tuple[Array, Array]:
    """The primal and the dual length that go a `share` of the way to the nearest bound."""
    tiny = jnp.finfo(point.z.dtype).tiny
    primal = share / _max(each(lambda s, move: -move / s, point.slack, step.slack), share)
    dual = share / _max(each(lambda d, move: -move / (d + tiny), point.duals, step.duals), share)
    both = jnp.minimum(primal, dual)
    return jnp.where(program.curved, both, primal), jnp.where(program.curved, both, dual)


def moved(point: Point, step: Point, primal: Array, dual: Array) -> Point:
    return Point(
        z=point.z + primal[None] * step.z,
        multipliers=point.multipliers + dual[None] * step.multipliers,
        slack=each(lambda s, move: s + primal[None] * move, point.slack, step.slack),
        duals=each(lambda d, move: d + dual[None] * move, point.duals, step.duals),
    )


def centring_target(program: Scaled, state: _Course, affine: Point, accuracy: Any) -> Sides:
    """Aim lower the more the affine step would gain, and make up for its second-order error."""
    point, residuals = state.point, state.residuals
    primal, dual = step_lengths(program, point, affine, jnp.ones_like(residuals.gap))
    ahead = moved(point, affine, primal, dual)
    later = _sum(each(jnp.multiply, ahead.slack, ahead.duals))
    gap = jnp.fmax(residuals.gap * jnp.minimum(later / residuals.gap, 1) ** 3, accuracy / 10)
    if program.smooth is not None:  # the gap must not close ahead of Newton's method
        gap = jnp.maximum(gap, _LAG * largest(abs(residuals.dual * affine.z)))
    mean = (gap / program.pairs)[None]
    trust = jnp.minimum(1, (1 / _BLOCKED) * primal * dual)[None]
    return each(
        lambda paired, s, d: jnp.where(paired, mean - trust * s * d, 0),
        program.paired,
        affine.slack,
        affine.duals,
    )


def backtracked(program: Scaled, state: _Course, step: Point, length: Array) -> Array:
    """Halve the length until a smooth Lagrangian stays close to its linear model."""
    point, gradient, hessian = state.point, state.residuals.gradient, state.residuals.hessian
    assert gradient is not None and hessian is not None
    share = program.scale / program.largest_scale
    rows = program.dual_unit * program.inverse(program.row_scale) / program.largest_scale
    barrier = each(
        lambda s, d, move, share: share * d / s * move**2,
        *(point.slack, point.duals, step.slack, Sides(rows, share, share)),
    )
    predicted = total(share * step.z * program.system.hessian.times(hessian, step.z))
    predicted, gradient = predicted + _sum(barrier), share * gradient
    slope, value = total(gradient * step.z), program.value(point.z, point.slack, point.multipliers)
    noise = _NOISE * tolerances().eps * (abs(value) + total(abs(gradient)))

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, length, _ = carry
        trial = moved(point, step, length, length)
        rise = program.value(trial.z, trial.slack, point.multipliers) - value - length * slope
        fits = (rise <= _MODEL_ERROR * length * predicted + noise) | (length == 0)
        fits |= state.best.outcome != RUNNING
        return count + 1, jnp.where(fits, length, length / 2), fits.all()

    first = (jnp.int32(0), length, jnp.bool_(False))
    return jax.lax.while_loop(lambda c: ~c[2] & (c[0] < _MAX_HALVINGS), halve, first)[1]


def is_infeasible(program: Scaled, point: Point, residuals: Residuals) -> Array:
    """Whether the multipliers weigh the rows into one that no point in reach meets (Farkas)."""
    tol, multipliers = tolerances(), point.multipliers
    nearest = jnp.where(residuals.row_gradient > 0, program.low, program.high).clip(
        -tol.reach, tol.reach
    )
    doubt = _NOISE * tol.solved * abs(multipliers) * (1 + abs(program.offsets))
    least = total(multipliers * program.offsets - doubt) + total(residuals.row_gradient * nearest)
    if residuals.jacobian is not None:  # convex rows lie above their tangents at z
        least += total(multipliers * residuals.advance) - total(residuals.row_gradient * point.z)
    return least > 0


def is_unbounded(program: Scaled, point: Point, residuals: Residuals) -> Array:
    """Whether z lies far out on a ray along which no row, bound or curvature stops the descent."""
    tol, z = tolerances(), point.z
    length = largest(abs(z))
    rows = jnp.where(program.program.equality, abs(residuals.advance), residuals.advance)
    bounded = jnp.isfinite(jnp.where(z > 0, program.high, program.low))
    blocked = jnp.maximum(largest(rows), largest(jnp.where(bounded, abs(z), 0)))
    straight = 0 if program.smooth is not None else (1 - tol.close) * total(program.gradient * z)
    falling = (residuals.slope < 0) & (residuals.slope <= straight)
    feasible = largest(abs(residuals.primal)) < tol.close * tol.reach
    return falling & feasible & (length > tol.reach * (1 + blocked) / 10)


def reviewed(program: Scaled, old: _Course, point: Point, accuracy: Any) -> _Course:
    """Keep each lane's best iterate, and decide which lanes stop."""
    tol, residuals = tolerances(), residuals_at(program, point)
    running, error = old.best.outcome == RUNNING, residuals.error
    # Running away is progress too: towards a proof that the lane is unbounded or infeasible.
    extent = jnp.maximum(largest(abs(point.z)), largest(abs(point.multipliers)))
    leaving = (extent > 2 * old.extent) & (old.record >= tol.close)
    stall = jnp.where((error < _PROGRESS * old.record) | leaving, 0, old.stall + 1)
    patience = jnp.where(old.record < tol.close, _CLOSE_PATIENCE, _PATIENCE)
    endings = {
        STALLED: ~jnp.isfinite(error) | (stall >= patience),
        UNBOUNDED: is_unbounded(program, point, residuals),
        INFEASIBLE: is_infeasible(program, point, residuals),
        SOLVED: error <= accuracy,
    }
    outcome = old.best.outcome
    for code, applies in endings.items():
        outcome = jnp.where(running & applies, code, outcome)
    proven = (outcome == UNBOUNDED) | (outcome == INFEASIBLE)
    keep = (running & ((error < old.record) | proven))[None]
    best = Optimum(
        point=jnp.where(keep, program.outward(point.z, point.slack), old.best.point),
        multipliers=jnp.where(keep, point.multipliers, old.best.multipliers),
        outcome=outcome,
        iterations=old.best.iterations + 1,
    )
    return _Course(
        point=point,
        residuals=residuals,
        best=best,
        record=jnp.where(keep[0], error, old.record),
        extent=jnp.where(leaving, extent, old.extent),
        stall=stall,
    )


def _iterate(program: Scaled, accuracy: Array | float, rigid: Flag, state: _Course) -> _Course:
    point, residuals = state.point, state.residuals
    factors = factor(program, point, residuals, rigid)
    affine = direction(program, factors, point, residuals, each(jnp.zeros_like, point.slack))
    target = centring_target(program, state, affine, accuracy)
    step = direction(program, factors, point, residuals, target)
    share = jnp.clip(1 - residuals.error, _TO_BOUNDARY, 1 - tolerances().eps ** 0.25)
    primal, dual = step_lengths(program, point, step, share)
    if program.smooth is not None:
        primal = jnp.where(state.best.iterations > 0, primal, 0)
        primal = dual = backtracked(program, state, step, primal)
    # A lane that has stopped stands still, or it would run into slow subnormal numbers.
    running = state.best.outcome == RUNNING
    point = moved(point, step, jnp.where(running, primal, 0), jnp.where(running, dual, 0))
    point = point._replace(z=program.anchored(point.z, point.slack))
    return reviewed(program, state, point, accuracy)


def minimize(
    system: Elimination,
    program: Quadratic,
    *,
    accuracy: Array | float | None = None,
    barrier: Array | float = 1.0,
    active: Flag = True,
    rigid: Flag = False,
    smooth: Smooth | None = None,
    blocks: Sequence[np.ndarray] | None = None,
) -> Optimum:
    """Solve the program in each lane, starting near its point, which need not be feasible.

    Args:
        system: The elimination for the program's patterns.
        program: What to minimise.
        accuracy: The relative error at which a lane is solved. By default, nearly all the digits.
        barrier: The first product of a slack and its dual. A low one stays close to the start.
        active: The lanes to solve.
        rigid: Whether to regularise the rows less and the variables more, which suits rows that
            are nearly dependent.
        smooth: Its functions, if the program holds only a quadratic model of them.
        blocks: If it falls into several, the block of each variable and that of each row.
    """
    scaled, lanes = Scaled(system, program, smooth, blocks), program.point.shape[1]
    accuracy = tolerances().solved if accuracy is None else accuracy
    point = first_point(scaled, jnp.zeros_like(program.point), barrier)
    outcome = jnp.where(scaled.contradictory, INFEASIBLE, jnp.where(active, RUNNING, STALLED))
    residuals = functools.partial(residuals_at, scaled, point)
    first = _Course(
        point=point,
        # A smooth program's first iteration only evaluates it, which saves a copy of its kernels.
        residuals=jax.tree.map(jnp.zeros_like, jax.eval_shape(residuals))
        if smooth
        else residuals(),
        best=Optimum(
            point=program.point,
            multipliers=jnp.zeros_like(point.multipliers),
            outcome=outcome.astype(jnp.int32),
            iterations=jnp.zeros(lanes, jnp.int32),
        ),
        record=jnp.full(lanes, jnp.inf),
        extent=jnp.ones(lanes),
        stall=jnp.zeros(lanes, jnp.int32),
    )
    # A step is hundreds of launches, so even an accelerator tests the loop after each.
    last = looping.while_loop(
        lambda state: (
            (state.best.outcome == RUNNING).any() & (state.best.iterations[0] < _MAX_ITERATIONS)
        ),
        lambda state: _iterate(scaled, accuracy, rigid, state),
        first,
    )
    return last.best._replace(multipliers=last.best.multipliers * scaled.dual_unit)
