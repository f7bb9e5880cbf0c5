"""Small quadratic programs with linear rows and complementary pairs, by pivoting.

It is the simplex method, as Beale (1959) extended it to quadratic objectives. A basis has one
direction for each variable. A direction releases one bound or row and keeps the others, or else it
is free. A step ends at a bound or a row, which then takes that direction over, or where the
objective stops falling, and the other directions are then made conjugate to it. While rows are
violated, the objective is the sum of the violations. One side of a pair is released only while the
other is held.

It ends at a local minimum, which is global for a convex objective and no pairs. Its tests compare a
sum with its own terms, so that the units of variables and rows matter little.

A pivot is written for one lane, since XLA multiplies matrices far faster with the lanes first.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import optimization_barrier as computed_once

from jaxbl import _random
from jaxbl._arrays import Flag, Numeric, concatenate, largest, split_at
from jaxbl._solvers import looping
from jaxbl._solvers.mehrotra import INFEASIBLE, RUNNING, SOLVED, UNBOUNDED
from jaxbl._tolerances import tolerances

# Shares of a sum's terms, as powers of the rounding error:
_GATHERED = 0.7  # the rounding that pivots gather
_VIOLATED = 0.8  # by how much a row may be off
_LEAST_TERM = 1e-2  # in units: a variable's part in those terms is no less
_SLOPED = 2  # rounding errors: the least slope that is followed, if there are no pairs
_PIVOTS = 10  # for each variable; more would be a cycle
_WANDER = 1e4  # the longest step that gains nothing, in units
_BEYOND = 100  # a ray is followed for this many horizons


class Program(NamedTuple):
    """Minimise gradient·z + z·hessian·z / 2 in a box, with offsets + slopes·z <= 0 or == 0.

    The last `pairs` variables are complementary to the first rows. Such a row is an equality,
    except that it may be negative where its variable is at its lower bound, and positive at its
    upper.
    """

    gradient: Array  # for each lane or for all, as are the offsets
    hessian: Array
    offsets: Array
    slopes: Array
    equality: np.ndarray
    low: Numeric
    high: Numeric
    unit: Array  # each variable's natural size
    horizon: Array  # past this many units z has run off to infinity; for each lane or for all
    pairs: int = 0


class Minimum(NamedTuple):
    """Where each lane ended."""

    z: Array
    multipliers: Array  # of the rows, if there are no pairs
    outcome: Array  # one of `mehrotra`'s


class _Scaled(NamedTuple):
    """A program in entries of size 1. Variables and then rows are numbered together, as entries."""

    constants: Array  # [rows; gradient] at 0
    matrix: Array  # and their slopes
    low: Array  # of the entries
    high: Array
    horizon: Array

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def applied(self, vector: Array, sizes: Array, constant: bool) -> list[list[Array]]:
        """[rows, gradient] for a point or a step, and the sizes of their terms."""
        base: Any = self.constants if constant else 0
        both = base + self.matrix @ vector, abs(base) + abs(self.matrix) @ sizes
        return [split_at(array, [len(array) - self.size]) for array in both]


class _Basis(NamedTuple):
    z: Array
    directions: Array  # one in each row; it moves its owner by 1
    owners: Array  # the entry that each direction releases, or the number of entries if it is free
    sides: Array  # for each entry: -1 if it is held at its lower bound, 1 at its upper, or else 0


class _Progress(NamedTuple):
    outcome: Array
    idle: Array  # pivots since the last gain
    wandered: Array  # whether one of those moved z
    blocker: Array  # the entry that ended the last step


class _Lane(NamedTuple):
    basis: _Basis
    best: Array  # z as the last gain left it
    progress: Array  # `_Progress`, stacked, which compiles to one kernel


class _Point(NamedTuple):
    """The entries at z, and the gradient of what is being minimised."""

    values: Array
    tolerance: Array
    low: Array  # on the present piece
    high: Array
    violation: Array  # -1 below those, 1 above, or else 0
    gradient: Array
    terms: Array  # of that

    @property
    def violated(self) -> Array:
        return (self.violation != 0).any()


class _Move(NamedTuple):
    """One of the directions."""

    chosen: Array  # a mask
    owner: Array
    sign: Array  # 0 if none is worth following
    slope: Array  # the objective's, after that sign
    clear: Array  # whether it falls by more than rounding could explain


class _Stop(NamedTuple):
    """Where a step ends: at a bound or a row, at the objective's minimum, or never."""

    length: Array
    blocked: Array
    blocker: Array
    side: Array  # the one that the blocker meets
    bend: Array  # the Hessian times the step
    curvature: Array


def _significant(value: Array, terms: Array) -> Array:
    """A sum, or 0 if its terms cancel."""
    return jnp.where(abs(value) > tolerances().eps ** _GATHERED * terms, value, 0)


def _numbers(array: Array) -> np.ndarray:
    return np.arange(len(array), dtype=np.int32)


def _highest(scores: Array, *others: Array) -> tuple[Array, ...]:
    """The highest score, its index, and that entry of the others, in one kernel."""

    def higher(a: tuple, b: tuple) -> tuple:
        first = (a[0] > b[0]) | (a[0] == b[0]) & (a[1] < b[1])
        return tuple(jnp.where(first, p, q) for p, q in zip(a, b, strict=True))

    arrays = (scores, jnp.arange(len(scores), dtype=np.int32), *others)
    least = (-np.inf, len(scores), *[0] * len(others))
    initial = tuple(np.array(v, a.dtype) for v, a in zip(least, arrays, strict=True))
    return jax.lax.reduce(arrays, initial, higher, (0,))


def _of_variables(program: _Scaled, pairs: int, entries: Array) -> Array:
    """For each row of a pair, the entry of its variable; otherwise 0."""
    size = program.size
    return jnp.pad(entries[size - pairs : size], (size, len(entries) - size - pairs))


def _point(program: _Scaled, pairs: int, basis: _Basis) -> _Point:
    sizes, size = abs(basis.z) + _LEAST_TERM, program.size
    (rows, gradient), (row_terms, terms) = program.applied(basis.z, sizes, constant=True)
    values = concatenate([basis.z, rows])
    tolerance = tolerances().eps ** _VIOLATED * concatenate([sizes, row_terms])
    opened = _of_variables(program, pairs, basis.sides)
    low = jnp.where(opened < 0, -np.inf, program.low)
    high = jnp.where(opened > 0, np.inf, program.high)
    beyond = jnp.where(values < low - tolerance, -1, (values > high + tolerance).astype(float))
    violation = computed_once(jnp.where(basis.sides == 0, beyond, 0))
    point = _Point(values, tolerance, low, high, violation, gradient, terms)
    pull = violation[:size] + violation[size:] @ program.matrix[:-size]
    return point._replace(
        gradient=jnp.where(point.violated, pull, gradient),
        terms=jnp.where(point.violated, abs(pull) + _LEAST_TERM, terms),
    )


def _held(program: _Scaled, pairs: int, basis: _Basis, point: _Point) -> tuple[Array, Array]:
    """z, moved back onto the entries that are held; and the way in which each may be released."""
    size, sides = program.size, basis.sides
    # A variable of a pair waits until its row is held. If that is violated, it may help.
    ready = ((sides != 0) | (point.violation != 0))[size : size + pairs]
    ready = jnp.pad(ready, (size - pairs, len(sides) - size), constant_values=True)
    ways = jnp.where(ready & (program.low < program.high), -sides, 0)
    ways += _of_variables(program, pairs, sides)
    targets = jnp.where(sides < 0, program.low, program.high)
    table = computed_once(jnp.stack([ways, targets - point.values]))
    ways, errors = computed_once(jnp.take(table, basis.owners, 1, mode="fill", fill_value=0))
    return jnp.where(sides[:size] == 0, basis.z + errors @ basis.directions, targets[:size]), ways


def _priced(pairs: int, lane: _Lane, point: _Point, ways: Array, chance: Array) -> _Move:
    """A steep direction, by chance. With pairs, a level one will do: it may lead to a new piece."""
    _, directions, owners, sides = lane.basis
    costs, terms = directions @ point.gradient, abs(directions) @ point.terms
    downhill = jnp.where(jnp.where(costs == 0, chance - 0.5, costs) > 0, -1.0, 1.0)
    signs = jnp.where(owners == len(sides), downhill, ways)
    slopes = signs * costs
    steepness = chance * -slopes / (abs(directions) @ jnp.ones_like(costs))
    trend = _significant(slopes, terms)
    if pairs:
        # As in Lemke's method, the other side of the pair that has just blocked goes first.
        blocker = _Progress(*lane.progress).blocker.astype(jnp.int32)
        mate = jnp.where(blocker < len(owners), blocker + pairs, blocker - pairs)
        urge = jnp.where(owners == mate, 2, jnp.where(owners == blocker, chance / 10, chance))
        level = jnp.where((signs != 0) & (trend == 0), -1 / urge, -np.inf)
        scores = jnp.where(trend < 0, steepness, level)
    else:
        scores = jnp.where(slopes < -_SLOPED * tolerances().eps * terms, steepness, -np.inf)
    score, index, owner, sign, slope, clear = _highest(scores, owners, signs, slopes, trend < 0)
    sign = jnp.where(score > -np.inf, sign, 0)
    return _Move(_numbers(owners) == index, owner, sign, slope, clear)


def _stop(program: _Scaled, point: _Point, step: Array, slope: Array, sides: Array) -> _Stop:
    """Of the entries that block a step within their tolerance, the fastest does (Harris, 1973)."""
    rows, bend = map(_significant, *program.applied(step, abs(step), constant=False))
    changes = jnp.where(sides == 0, concatenate([step, rows]), 0)
    way = jnp.sign(changes)
    side = jnp.where(point.violation == 0, way, point.violation)
    room = way * (jnp.where(side > 0, point.high, point.low) - point.values)
    room = jnp.where((changes == 0) | (point.violation == way), np.inf, room)
    changes, room = computed_once((changes, room))
    lengths, limit = room / abs(changes), ((room + point.tolerance) / abs(changes)).min()
    scores = jnp.where(lengths <= limit, abs(changes), 0)
    _, blocker, side, length = _highest(scores, side, jnp.maximum(lengths, 0))

    curvature = _significant(jnp.sum(step * bend), jnp.sum(abs(step * bend)))
    curvature = jnp.where(point.violated, 0, curvature)
    lowest = jnp.where(curvature > 0, jnp.maximum(-slope, 0) / curvature, np.inf)
    return _Stop(jnp.minimum(length, lowest), length <= lowest, blocker, side, bend, curvature)


def _reviewed(
    old: _Progress, point: _Point, move: _Move, stop: _Stop, reach: Array, pairs: int
) -> tuple[_Progress, Array, Array]:
    """A lane's progress, its step's length (infinite on a ray), and whether it pivots."""
    gains, running = move.clear | (stop.curvature < 0), old.outcome == RUNNING
    size = len(move.chosen)
    ended = (move.sign == 0) | (old.idle >= (size // 2 if pairs else size + 4))
    endless = running & ~ended & gains & (stop.length == np.inf) & ~point.violated
    pivots = running & ~ended & (stop.length * reach < jnp.where(gains, np.inf, _WANDER))
    length = jnp.where(pivots, stop.length, 0)
    outcome = jnp.where(ended, jnp.where(point.violated, INFEASIBLE, SOLVED), RUNNING)
    new = _Progress(
        outcome=jnp.where(running, jnp.where(endless, UNBOUNDED, outcome), old.outcome),
        idle=jnp.where(gains & (length > 0), 0, old.idle + 1),
        wandered=jnp.where(length > 0, (~gains & bool(pairs)).astype(float), old.wandered),
        blocker=jnp.where(pivots & stop.blocked, stop.blocker, -len(point.values)).astype(float),
    )
    return new, jnp.where(endless, np.inf, length), pivots


def _exchanged(
    directions: Array, chosen: Array, weights: Array, pivots: Array, scaled: Array
) -> Array:
    """Only the chosen direction then changes a linear function; by 1, if it is `scaled`."""
    row = _significant(directions @ weights, abs(directions) @ abs(weights))
    pivot = jnp.where(chosen, row, 0).sum()
    shares, scales = computed_once(
        (
            jnp.where(pivots & ~chosen, row / pivot, 0),
            jnp.where(pivots & scaled & chosen, 1 / pivot, 1),
        )
    )
    change = shares[:, None] * (chosen.astype(float) @ directions)[None]
    return _significant(scales[:, None] * directions - change, abs(change))


def _pivot(pairs: int, program: _Scaled, lane: _Lane, chance: Array) -> _Lane:
    basis, old, entries = lane.basis, _Progress(*lane.progress), _numbers(program.low)
    point = _point(program, pairs, basis)
    z, ways = _held(program, pairs, basis, point)
    move = _priced(pairs, lane, point, ways, chance)
    step = move.sign * (move.chosen.astype(float) @ basis.directions)
    sides = jnp.where(entries == move.owner, 0, basis.sides)
    stop = _stop(program, point, step, move.slope, sides)
    new, length, pivots = _reviewed(old, point, move, stop, reach := largest(abs(step)), pairs)
    length = jnp.where(length == np.inf, _BEYOND * program.horizon / reach, length)
    decided = computed_once(jnp.array([*new, length, pivots, stop.blocked], float))
    progress, length, (pivots, blocked) = decided[:-3], decided[-3], decided[-2:] > 0

    row = jnp.take(program.matrix, stop.blocker - len(z), 0, mode="clip")
    normal = jnp.where(stop.blocker < len(z), (_numbers(z) == stop.blocker).astype(float), row)
    owner, weights = (
        jnp.where(blocked, stop.blocker, len(entries)),
        jnp.where(blocked, normal, stop.bend),
    )
    moved = _Basis(
        z=z + length * step,
        directions=_exchanged(basis.directions, move.chosen, weights, pivots, blocked),
        owners=jnp.where(pivots & move.chosen, owner, basis.owners),
        sides=jnp.where(pivots, jnp.where(entries == owner, stop.side, sides), basis.sides),
    )
    best = jnp.where(progress[0] == UNBOUNDED, moved.z, jnp.where(old.wandered == 0, z, lane.best))
    return _Lane(moved, jnp.where(old.outcome == RUNNING, best, lane.best), progress)


def _first(program: _Scaled, start: Array, active: Array) -> _Lane:
    """Variables that start at a bound are held there."""
    size, entries = len(start), len(program.low)
    low, high = program.low[:size], program.high[:size]
    z = jnp.clip(start, low, high)
    sides = jnp.where(z == low, -1, (z == high).astype(float))
    owners = jnp.where(sides == 0, entries, _numbers(z))
    progress = jnp.array([jnp.where(active, RUNNING, SOLVED), 0, 0, -entries], float)
    return _Lane(_Basis(z, jnp.eye(size), owners, jnp.pad(sides, (0, entries - size))), z, progress)


def _last(program: _Scaled, lane: _Lane) -> Minimum:
    """The multipliers are the reduced costs of the rows that are held, refined once."""
    size, (_, directions, owners, _) = program.size, lane.basis
    z = jnp.clip(lane.best, program.low[:size], program.high[:size])
    gradient = program.constants[-size:] + program.matrix[-size:] @ z
    prices = -(_numbers(program.low)[size:, None] == owners[None]).astype(float) @ directions
    multipliers = prices @ gradient
    multipliers += prices @ (gradient + multipliers @ program.matrix[:-size])
    multipliers = jnp.where(program.low[size:] < 0, jnp.maximum(multipliers, 0), multipliers)
    return Minimum(z, multipliers, _Progress(*lane.progress).outcome.astype(jnp.int32))


def _scaled(program: Program, lanes: int) -> tuple[_Scaled, Array, Array]:
    """With the lanes first; and the units of variables and rows. Powers of 2 keep bounds exact."""
    (rows, size), pairs = program.slopes.shape, program.pairs
    unit = jnp.where(program.unit > 0, program.unit, 1)
    unit = computed_once(jnp.ldexp(jnp.ones_like(unit), jnp.frexp(unit)[1]))
    norms = abs(program.slopes * unit[None]).max(1)
    norms = jnp.where(norms > 0, norms, 1)
    factors = concatenate([1 / norms, unit])[:, None]
    # A variable that is fixed leaves its row free.
    free = jnp.pad((program.low == program.high)[size - pairs :], (0, rows - pairs))
    shared = (
        concatenate([program.slopes, program.hessian]) * factors * unit[None],
        concatenate([program.low / unit, jnp.where(program.equality & ~free, 0, -np.inf)]),
        concatenate([program.high / unit, jnp.where(free, np.inf, 0)]),
    )
    constants = concatenate([program.offsets, program.gradient]) * factors
    arrays = (jnp.broadcast_to(constants, (rows + size, lanes)).T, *shared)
    return _Scaled(*arrays, jnp.broadcast_to(program.horizon, lanes)), unit[:, None], norms[:, None]


def minimize(
    program: Program, start: Array, seed: Array, *, active: Flag = True, narrow: bool = False
) -> Minimum:
    """Descend from each active lane's start, which need not meet the rows."""
    size, lanes = start.shape
    scaled, unit, norms = _scaled(program, lanes)
    axes = _Scaled._make([0, None, None, None, 0])
    pivot = jax.vmap(functools.partial(_pivot, program.pairs), (axes, 0, 0))

    def step(carry: tuple[Array, _Lane]) -> tuple[Array, _Lane]:
        chance = _random.uniform(_random.fold(seed, carry[0]), (lanes, size))
        return carry[0] + 1, pivot(scaled, carry[1], chance)

    def unfinished(carry: tuple[Array, _Lane]) -> Array:
        return (carry[1].progress[:, 0] == RUNNING).any() & (carry[0] < _PIVOTS * size)

    first = jax.vmap(_first, (axes, 1, 0))(scaled, start / unit, jnp.broadcast_to(active, lanes))
    end = looping.iterate(unfinished, step, (jnp.int32(0), first), narrow)[1]
    z, multipliers, outcome = jax.vmap(_last, (axes, 0), -1)(scaled, end)
    return Minimum(z * unit, multipliers / norms, outcome)
