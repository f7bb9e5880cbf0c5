"""A batched primal-dual interior-point method for smooth, possibly non-convex programs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbl._local import line_search, looping, newton
from jaxbl._local.dense import Dense
from jaxbl._local.matrix_free import MatrixFree
from jaxbl._local.newton import Barrier, Rows
from jaxbl._local.program import Derivatives, Program, Stage, lanewise, largest, total
from jaxbl._tolerances import tolerances

_DENSE_WORK = 4e8  # the arithmetic for one lane's dense step; about 700 variables, with no rows
_INSET = 0.3  # a start lies this many roots of the level inside its bounds and rows
_OFF_CENTRE = 1e-4  # the least product of a slack and its dual, over the barrier weight
_GROWTH = 4.0  # the longest step, in units or in distances from the origin
_STRIKES = 4  # steps that gain nothing, or that meet impossible forces, before a lane gives up
RUNNING, SETTLED, FAILED, DIVERGED = 0.0, 1.0, 2.0, 3.0


class Result(NamedTuple):
    """Where each lane ended."""

    z: Array
    duals: Array  # for the program's rows
    dual_units: Array  # their natural sizes
    scale: Array  # the objective's slope, or its curvature where that is larger
    unrest: Array  # the larger of the barrier level and the last relative Newton decrement
    outcome: Array  # RUNNING if the iterations ran out
    curved: Array  # whether negative curvature was met
    residual: Any = 0.0  # `unrest`, or the squared slope that the last step's shift held back

    @staticmethod
    def at(z: Array, duals: Array) -> "Result":
        """Points that no solve gave, as if they had settled."""
        one = jnp.ones(z.shape[1])
        return Result(
            z=z,
            duals=duals,
            dual_units=jnp.ones_like(duals),
            scale=one,
            unrest=0 * one,
            outcome=SETTLED * one,
            curved=one < 0,
        )


class _Gauges(NamedTuple):
    """The numbers that a lane carries. They travel stacked, which compiles to one kernel."""

    level: Array
    unrest: Array
    scale: Array
    floor: Array  # the least scale so far; the barrier weight follows it, and so never grows
    shift: Array
    strikes: Array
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
    gauges: Array
    memory: Any


def is_dense(variables: int, rows: int) -> bool:
    """Whether a program of this size is solved with explicit matrices."""
    return variables**2 * (variables + rows) <= _DENSE_WORK


def linearize(
    program: Program, z: Array, unit: Array, data: Any, stage: Stage, duals: Array
) -> Derivatives:
    """The program's derivatives, in the form that suits its size."""
    form = Dense if is_dense(len(z), program.rows) else MatrixFree
    return form(program, z, unit, data, stage, duals)


def _barrier(
    rows: Rows, derivatives: Derivatives, it: _Iterate, count: int
) -> tuple[Barrier, Array]:
    """Measure the iterate afresh, and give new rows their first slack and dual."""
    old, first = _Gauges(*it.gauges), it.number == 0
    values, norms = rows.values(derivatives.values[count:], it.z), rows.norms(derivatives.norms)
    slope = largest(abs(derivatives.gradient))
    scale = jnp.maximum(
        slope, jnp.minimum(jnp.where(first, jnp.inf, old.scale), derivatives.curvature)
    )
    scale = jnp.where((slope > 0) | first & (scale > 0), scale, old.scale)
    floor = jnp.where(first, scale, jnp.minimum(old.floor, scale))
    pressure = jnp.maximum(scale, largest((abs(it.duals) * norms)[: rows.count]))
    weight = old.level * floor

    paired, fresh = (norms > 0) & ~rows.equality, it.duals == 0
    inset = jnp.maximum(abs(values), _INSET * jnp.sqrt(old.level)[None] * norms)
    slack = jnp.maximum(-values, jnp.where(fresh & rows.general, inset, it.slack))
    slack = jnp.where(paired, jnp.maximum(slack, tolerances().eps ** 2 * norms), 1)
    centred = jnp.maximum(it.duals, jnp.where(fresh, 1, _OFF_CENTRE) * weight[None] / slack)
    duals = jnp.where(paired, centred, jnp.where(norms > 0, it.duals, 0))
    rest = jnp.where(fresh, slack + norms, it.rest)
    return Barrier(values, norms, slack, duals, rest, old.level, weight, scale, pressure), floor


def _iterate(
    program: Program, rows: Rows, unit: Array, data: Any, horizon: Any, it: _Iterate
) -> _Iterate:
    tol, old = tolerances(), _Gauges(*it.gauges)
    running = old.outcome == RUNNING
    derivatives = linearize(
        program, it.z, unit, data, Stage(old.level, it.memory), it.duals[: rows.count]
    )
    at, floor = _barrier(rows, derivatives, it, program.objectives)
    reach = jnp.maximum(1, abs(it.z - program.bounds.origin[:, None]) / rows.unit)
    least = jnp.maximum(old.shift, 1e-2 * jnp.maximum(old.level, tol.eps))
    to = newton.direction(rows, derivatives, at, reach, least, running, program.accelerated)

    def advance(lengths: Array) -> Array:
        points = it.z[:, None] + lengths[None] * (to.step * unit)[:, None]
        return jnp.clip(
            points, program.bounds.low[:, None, None], program.bounds.high[:, None, None]
        )

    keep = jnp.clip(old.level, tol.eps**0.5, 0.01)[None]  # the share of a slack or dual that stays
    blocking = -to.slack / (at.slack * (1 - keep))
    longest = 1 / jnp.maximum(
        jnp.maximum(largest(blocking), largest(abs(to.step) / reach) / _GROWTH), 1e-3
    )
    extent = 1 + largest(jnp.where(rows.free, abs(it.z) / rows.unit, 0))
    noise = (
        8 * tol.eps * (total(abs(derivatives.values[: program.objectives])) + at.pressure * extent)
    )
    move = line_search.search(
        program, rows, derivatives, at, to, advance, it.z, data, longest, noise
    )

    moves = (running & (move.length > 0))[None]
    cut = jnp.minimum(1, move.length / jnp.minimum(1, longest))
    paired = (at.norms > 0) & ~rows.equality
    slack = jnp.maximum(at.slack + move.length[None] * to.slack, keep * at.slack)
    limit = jnp.where(rows.general, 10 * tol.pressure * at.scale[None] / at.norms, jnp.inf)
    duals = jnp.clip(
        at.duals + cut[None] * to.duals, jnp.where(paired, keep * at.duals, -limit), limit
    )
    slack, duals = jnp.where(moves, slack, at.slack), jnp.where(moves, duals, it.duals)

    # The level follows complementarity down, but waits for the part of the step still owed.
    pairs = jnp.maximum(total(paired.astype(float)), 1)
    gap = total(jnp.where(paired, slack * duals, 0)) / pairs / floor * at.scale / at.pressure
    owed = (jnp.maximum(1 - move.length, 0) ** 2 * move.promise + move.miss) / at.pressure
    wish = 0.1 * old.level if program.gradual else jnp.minimum(0.1, jnp.sqrt(old.level)) * gap
    # A steep objective goes further, until the barrier's bias is small in its own units too.
    further = jnp.clip(1e-3 * tol.absolute / tol.barrier / at.scale, 1e-4, 1)
    last = tol.barrier * (1 if program.gradual else further)
    level = jnp.clip(jnp.maximum(wish, 0.1 * owed), last, old.level)

    crushed = at.pressure > tol.pressure * at.scale
    strikes = old.strikes + ((move.length == 0) | crushed).astype(float)
    rested = move.promise <= (tol.decrement + (4 * tol.eps * extent) ** 2) * at.pressure
    rested |= largest(abs(to.step)) <= tol.eps**0.7
    converged = rested & (gap <= 30 * last) & ((old.level <= last) | (not program.gradual))
    broken = ~jnp.isfinite(move.promise) | crushed & (strikes >= _STRIKES)
    outcome = jnp.where(
        broken, FAILED, jnp.where(converged | (strikes >= _STRIKES), SETTLED, RUNNING)
    )
    outcome = jnp.where(largest(reach) > horizon, DIVERGED, outcome)
    shift = jnp.where(
        cut < 0.02, jnp.maximum(30 * to.shift, 1e-3), jnp.where(cut < 1, to.shift, to.shift / 10)
    )
    shift = jnp.where((to.shift <= least) & (old.shift < 1e-6) & (cut >= 1), 0, shift)
    curved = jnp.maximum(
        old.curved,
        ((to.shift > least) & (to.shift > 1e-4) & (at.pressure < 10 * at.scale)).astype(float),
    )
    gauges = jnp.stack(
        _Gauges(
            level,
            jnp.maximum(old.level, move.promise / at.pressure),
            at.scale,
            floor,
            shift,
            strikes,
            outcome,
            curved,
            to.shift * largest(abs(to.step) / reach**2),
        )
    )
    z = jnp.where(moves, advance(move.length[None])[:, 0], it.z)
    return _Iterate(
        it.number + 1,
        z,
        slack,
        duals,
        at.rest,
        at.norms,
        jnp.where(running[None], gauges, it.gauges),
        lanewise(program.remember)(it.z, data, old.level),
    )


def minimize(
    program: Program,
    start: Array,
    unit: Array,
    data: Any,
    *,
    level: Array,
    active: Array,
    iterations: Any,
    horizon: Any,
    stragglers: Any = 0,
) -> Result:
    """Find a local minimum in each lane.

    Args:
        program: What to minimise.
        start: (variables, lanes) starting points; they need not be feasible.
        unit: Each variable's natural size in each lane. A unit of 0 fixes the variable.
        data: Each lane's own argument to `program.evaluate`.
        level: Each lane's first barrier level. A low one stays close to its start.
        active: The lanes to solve.
        iterations: The most Newton steps.
        horizon: The distance from the origin, in units, at which a lane has diverged.
        stragglers: Stop once no more than this many lanes are still running.
    """
    rows = Rows(program, unit)
    low, high = program.bounds.low[:, None], program.bounds.high[:, None]
    inset = jnp.minimum(_INSET * jnp.sqrt(level)[None] * unit, (high - low) / 4)
    zero, blank = jnp.zeros_like(level), jnp.zeros((len(rows.general), len(level)))
    gauges = _Gauges(
        level, level, zero + 1, zero + 1, zero, zero, jnp.where(active, RUNNING, FAILED), zero, zero
    )
    first = _Iterate(
        jnp.int32(0),
        jnp.clip(start, low + inset, high - inset),
        blank,
        blank,
        blank,
        blank,
        jnp.stack(gauges),
        jax.tree.map(jnp.zeros_like, lanewise(program.remember)(start, data, level)),
    )

    def unfinished(it: _Iterate) -> Array:
        left = jnp.sum(_Gauges(*it.gauges).outcome == RUNNING)
        return (it.number < iterations) & (left > jnp.where(it.number < 12, 0, stragglers))

    it = looping.iterate(
        unfinished,
        lambda it: _iterate(program, rows, unit, data, horizon, it),
        first,
        program.accelerated,
    )
    end, norms = _Gauges(*it.gauges), it.norms[: rows.count]
    dual_units = end.scale[None] / jnp.where(norms > 0, norms, 1)
    return Result(
        z=it.z,
        duals=it.duals[: rows.count],
        dual_units=dual_units,
        scale=end.scale,
        unrest=end.unrest,
        outcome=end.outcome,
        curved=end.curved > 0,
        residual=jnp.maximum(end.unrest, end.held**2),
    )
