"""A batched primal-dual interior-point method for smooth, possibly non-convex programs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbl._arrays import Count, PyTree, lanewise, largest, where_lanes
from jaxbl._solvers import line_search, looping, newton, updates
from jaxbl._solvers.dense import Dense
from jaxbl._solvers.line_search import Ray
from jaxbl._solvers.matrix_free import MatrixFree
from jaxbl._solvers.newton import Rows, Subproblem
from jaxbl._solvers.nonlinear import Derivatives, Program, Stage
from jaxbl._solvers.updates import FAILED, RUNNING, SETTLED
from jaxbl._tolerances import tolerances

_INSET = 0.3  # a start lies this many roots of the barrier inside its bounds and rows
_OFF_CENTRE = 1e-4  # the least product of a slack and its dual, over the barrier weight
_PATIENCE = 12  # steps for which even stragglers are waited for


class Result(NamedTuple):
    """Where each lane ended."""

    z: Array
    duals: Array  # for the program's rows
    dual_units: Array  # their natural sizes
    scale: Array  # the objective's slope, or its curvature where that is larger
    error: Array  # the larger of the barrier weight and the last relative Newton decrement
    outcome: Array  # RUNNING if the iterations ran out
    curved: Array  # whether negative curvature was met
    residual: Array | float = 0.0  # `error`, or the squared slope that the last shift held back

    @staticmethod
    def at(z: Array, duals: Array) -> "Result":
        """Points that no solve gave, as if they had settled."""
        one = jnp.ones(z.shape[1])
        return Result(
            z=z,
            duals=duals,
            dual_units=jnp.ones_like(duals),
            scale=one,
            error=0 * one,
            outcome=SETTLED * one,
            curved=one < 0,
        )


class _Scalars(NamedTuple):
    """The numbers that a lane carries."""

    barrier: Array
    error: Array
    scale: Array
    shift: Array
    setbacks: Array
    outcome: Array
    curved: Array
    held: Array  # the slope that the shift kept the last step from following


class _Iterate(NamedTuple):
    number: Array
    z: Array
    slack: Array
    duals: Array
    rest: Array
    norms: Array
    carried: Array | _Scalars  # as `_carried` gives them
    memory: PyTree

    @property
    def scalars(self) -> _Scalars:
        return _Scalars(*self.carried)


def _carried(program: Program, scalars: _Scalars) -> Array | _Scalars:
    """Return the scalars as the loop carries them: stacked, so that one kernel updates them all.

    On a busy GPU they stay apart, since there that kernel repeats its work for each of them.
    """
    return scalars if program.accelerated and not program.narrow else jnp.stack(scalars)


def linearize(
    program: Program, z: Array, unit: Array, data: PyTree, stage: Stage, duals: Array
) -> Derivatives:
    return (Dense if program.dense else MatrixFree)(program, z, unit, data, stage, duals)


def _subproblem(rows: Rows, derivatives: Derivatives, it: _Iterate, count: int) -> Subproblem:
    """Measure the iterate afresh, and give new rows their first slack and dual."""
    old, first = it.scalars, it.number == 0
    values, norms = rows.values(derivatives.values[count:], it.z), rows.norms(derivatives.norms)
    slope = largest(abs(derivatives.gradient))
    scale = jnp.maximum(
        slope, jnp.minimum(jnp.where(first, jnp.inf, old.scale), derivatives.curvature)
    )
    scale = jnp.where((slope > 0) | first & (scale > 0), scale, old.scale)
    dual_scale = jnp.maximum(scale, largest((abs(it.duals) * norms)[: rows.count]))
    weight = old.barrier * scale

    paired, fresh = rows.paired(norms), it.duals == 0
    inset = jnp.maximum(abs(values), _INSET * jnp.sqrt(old.barrier)[None] * norms)
    slack = jnp.maximum(-values, jnp.where(fresh & rows.general, inset, it.slack))
    slack = jnp.where(paired, jnp.maximum(slack, tolerances().eps ** 2 * norms), 1)
    centred = jnp.maximum(it.duals, jnp.where(fresh, 1, _OFF_CENTRE) * weight[None] / slack)
    duals = jnp.where(paired, centred, jnp.where(norms > 0, it.duals, 0))
    return Subproblem(
        values=values,
        norms=norms,
        slack=slack,
        duals=duals,
        rest=jnp.where(fresh, slack + norms, it.rest),
        barrier=old.barrier,
        weight=weight,
        scale=scale,
        dual_scale=dual_scale,
    )


def _iterate(
    program: Program, rows: Rows, unit: Array, data: PyTree, horizon: Array | float, it: _Iterate
) -> _Iterate:
    """One Newton step in each lane that is still running."""
    old, gradual = it.scalars, program.gradual
    running, stage = old.outcome == RUNNING, Stage(old.barrier, it.memory)
    reach = jnp.maximum(1, abs(it.z - program.bounds.origin[:, None]) / rows.unit)
    extent = 1 + largest(jnp.where(rows.free, abs(it.z) / rows.unit, 0))

    derivatives = linearize(program, it.z, unit, data, stage, it.duals[: rows.count])
    at = _subproblem(rows, derivatives, it, program.objectives)
    shift = updates.least_shift(old.shift, old.barrier)
    to = newton.direction(rows, derivatives, at, reach, shift, running, program.narrow)
    ray = Ray(program=program, data=data, start=it.z, step=to.step * unit)
    longest = updates.longest_length(at, to, reach)
    move = line_search.search(ray, rows, derivatives, at, to, longest, extent)

    moves = (running & (move.length > 0))[None]
    slack, duals = updates.moved_rows(rows, at, to, move)
    slack, duals = jnp.where(moves, slack, at.slack), jnp.where(moves, duals, it.duals)
    gap = updates.complementarity(rows, at, slack, duals)
    converged = updates.has_converged(at, to, move, gap, extent, gradual)
    setbacks = old.setbacks + ((move.length == 0) | updates.duals_diverge(at)).astype(float)
    curved = updates.shows_negative_curvature(old.shift, old.barrier, to.shift)
    new = _Scalars(
        barrier=updates.next_barrier(at, move, gap, gradual),
        error=jnp.maximum(old.barrier, move.decrement / at.dual_scale),
        scale=at.scale,
        shift=updates.next_shift(old.shift, old.barrier, to.shift, move.share),
        setbacks=setbacks,
        outcome=updates.outcome(at, move, converged, setbacks, far=largest(reach) > horizon),
        curved=jnp.maximum(old.curved, curved.astype(float)),
        held=to.shift * largest(abs(to.step) / reach**2),
    )
    return _Iterate(
        number=it.number + 1,
        z=jnp.where(moves, ray.points(move.length[None])[:, 0], it.z),
        slack=slack,
        duals=duals,
        rest=at.rest,
        norms=at.norms,
        carried=where_lanes(running, _carried(program, new), it.carried),
        memory=lanewise(program.remember)(it.z, data, old.barrier),
    )


def _first(
    program: Program,
    rows: Rows,
    start: Array,
    unit: Array,
    data: PyTree,
    barrier: Array,
    active: Array,
) -> _Iterate:
    """The start, moved inside its box. Duals of 0 tell `_subproblem` that the rows are new."""
    low, high = program.bounds.low[:, None], program.bounds.high[:, None]
    inset = jnp.minimum(_INSET * jnp.sqrt(barrier)[None] * unit, (high - low) / 4)
    zero, blank = jnp.zeros_like(barrier), jnp.zeros((len(rows.general), len(barrier)))
    scalars = _Scalars(
        barrier=barrier,
        error=barrier,
        scale=zero + 1,
        shift=zero,
        setbacks=zero,
        outcome=jnp.where(active, RUNNING, FAILED),
        curved=zero,
        held=zero,
    )
    return _Iterate(
        number=jnp.int32(0),
        z=jnp.clip(start, low + inset, high - inset),
        slack=blank,
        duals=blank,
        rest=blank,
        norms=blank,
        carried=_carried(program, _Scalars(*(a.astype(zero.dtype) for a in scalars))),
        memory=jax.tree.map(jnp.zeros_like, lanewise(program.remember)(start, data, barrier)),
    )


def minimize(
    program: Program,
    start: Array,
    unit: Array,
    data: PyTree,
    *,
    barrier: Array,
    active: Array,
    iterations: Count,
    horizon: Array | float,
    stragglers: Count = 0,
) -> Result:
    """Find a local minimum in each lane.

    Args:
        program: What to minimise.
        start: (variables, lanes) starting points; they need not be feasible.
        unit: Each variable's natural size in each lane. A unit of 0 fixes the variable.
        data: Each lane's own argument to `program.evaluate`.
        barrier: Each lane's first barrier weight. A low one stays close to its start.
        active: The lanes to solve.
        iterations: The most Newton steps.
        horizon: The distance from the origin, in units, at which a lane has diverged.
        stragglers: Stop once no more than this many lanes are still running.
    """
    rows = Rows(program, unit)

    def unfinished(it: _Iterate) -> Array:
        left = jnp.sum(it.scalars.outcome == RUNNING)
        return (it.number < iterations) & (left > jnp.where(it.number < _PATIENCE, 0, stragglers))

    it = looping.iterate(
        unfinished,
        lambda it: _iterate(program, rows, unit, data, horizon, it),
        _first(program, rows, start, unit, data, barrier, active),
        program.narrow,
    )
    end, norms = it.scalars, it.norms[: rows.count]
    dual_units = end.scale[None] / jnp.where(norms > 0, norms, 1)
    return Result(
        z=it.z,
        duals=it.duals[: rows.count],
        dual_units=dual_units,
        scale=end.scale,
        error=end.error,
        outcome=end.outcome,
        curved=end.curved > 0,
        residual=jnp.maximum(end.error, end.held**2),
    )
