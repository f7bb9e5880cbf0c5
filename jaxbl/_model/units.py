"""The natural size of each variable, so that the user's own units do not matter."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import Numeric, concatenate, joined, log_between, possibly, split_at
from jaxbl._jaxpr.rounding import PROBES
from jaxbl._model.composite import Scales
from jaxbl._model.flat import Flat
from jaxbl._model.layout import Space
from jaxbl._solvers.nonlinear import Bounds
from jaxbl._tolerances import tolerances

_RUNGS = 10.0 ** np.arange(-9, 12.1, 0.5)
LADDER = np.concatenate([-_RUNGS[::-1], _RUNGS])  # where a loose variable is probed
_PROBES = 16  # enough to see most kinks from both sides
_SCALES = (1e-2, 1e3)  # the range, in units, of the scales at which a loose variable is drawn
_CLEAR = 100  # a change in an objective counts if it is this many rounding errors
_LEAST_INTEGERS = 4  # in the unit of a loose integer
_SINGLY = 64  # past this many loose variables, neighbours are probed together
_AT_ONCE = 256  # past this many variables, one walk at a time keeps memory small


class Units(NamedTuple):
    """What steps and tolerances are measured in."""

    x: Array  # 0 for a fixed variable
    y: Array  # and for an integer, which no local solver may move
    kinks: tuple[Array, ...]  # the typical distance to each kink, for each player, then the leader
    # For a convex follower:
    joint: Array | None = None  # of all the single-level problem's variables
    exchange: Array | None = None  # the leader's objective for one of the follower's, or 0
    scales: Scales | None = None  # for the matrix-free solver
    multipliers: Array | None = None  # for a standard form


def spread(space: Space, unit: Any, fractions: Any, reach: Any = 1.0) -> Array:
    """Map (variables, lanes) numbers in [0, 1] onto the box, or onto `reach` units where loose."""
    low, high = jnp.asarray(space.low[:, None]), jnp.asarray(space.high[:, None])
    if possibly(space.loose).any():
        origin, radius = space.origin[:, None], unit[:, None] * reach
        low = jnp.where(space.loose[:, None], jnp.maximum(low, origin - radius), low)
        high = jnp.where(space.loose[:, None], jnp.minimum(high, origin + radius), high)
    return space.snap(low + (high - low) * fractions)


def scattered(
    space: Space, unit: Array, fractions: Array, scales: Array, near: float, margin: float
) -> Array:
    """As `spread`, for uniform draws. A `margin` of them lands on each face of the box.

    Each lane has a further draw in `scales`. A share `near` of the lanes keeps a loose variable
    within its unit, and the others try it at many scales.
    """
    reach = jnp.where(scales < near, 1, log_between(*_SCALES, (scales - near) / (1 - near)))
    return spread(space, unit, jnp.clip((1 + 2 * margin) * fractions - margin, 0, 1), reach)


def _loose(flat: Flat) -> Numeric:
    return joined([flat.x.loose, flat.y.loose])


def measure(flat: Flat, args: tuple[Array, ...]) -> Units:
    """A boxed variable's unit is its width. Loose variables and kinks are probed."""
    unit = concatenate([flat.x.high - flat.x.low, flat.y.high - flat.y.low])
    if possibly(_loose(flat)).any():
        unit = _measure_loose(flat, args, unit)
    x_unit, y_unit = split_at(unit, [flat.x.size])
    kinks = kink_distances(flat, args, x_unit, y_unit)
    return Units(x_unit, jnp.where(flat.y.integer, 0, y_unit) if flat.integers else y_unit, kinks)


def probes(flat: Flat, x_unit: Array, y_unit: Array) -> tuple[Array, Array]:
    """Fixed (variables, lanes) values of x and y, from all over their boxes."""
    x = spread(flat.x, x_unit, _random.constants(flat.x.size, _PROBES))
    return x, spread(flat.y, y_unit, _random.constants(flat.y.size + 1, _PROBES)[1:])


def kink_distances(
    flat: Flat, args: tuple[Array, ...], x_unit: Array, y_unit: Array
) -> tuple[Array, ...]:
    """The typical distance to each kink, for each player and then the leader."""
    kinks = []
    for formula in (*flat.players, flat.leader):
        if not formula.kinks:
            kinks.append(jnp.zeros(0))
            continue
        x, y = probes(flat, x_unit, y_unit)
        multipliers = jnp.ones(flat.rows if formula is flat.leader else 0)
        axes = (1, 1) + (None,) * (1 + len(args))
        measure = jax.vmap(formula.measured_widths, axes, axis_name=PROBES)
        kinks.append(measure(x, y, multipliers, *args)[0])
    return tuple(kinks)


def _outputs(flat: Flat, args: tuple[Array, ...], point: Array) -> tuple[Array, Array]:
    """All objectives and all rows at one point [x; y]."""
    x, y, players = point[: flat.x.size], point[flat.x.size :], len(flat.players)
    ours, theirs = flat.leader.exact(x, y, jnp.ones(flat.rows), *args), flat.follower(x, y, args)
    return concatenate([ours[:1], theirs[:players]]), concatenate([ours[1:], theirs[players:]])


def natural_size(objectives: Array, rows: Array) -> Array:
    """From values along the ladder: about how far out rows change sign and objectives turn.

    It is twice the geometric mean of those distances, or NaN if there are none.
    """
    logs = np.log(np.maximum(abs(LADDER[1:]), abs(LADDER[:-1]))).astype(objectives.dtype)
    at_origin = abs(np.arange(len(logs)) - len(logs) // 2) <= 1
    change = jnp.diff(objectives, axis=0)
    clear = abs(change) > _CLEAR * jnp.finfo(change.dtype).eps * abs(objectives[1:])
    slope = jnp.where(clear, jnp.sign(change), 0)
    turns = jnp.pad(slope[1:] * slope[:-1] < 0, ((0, 1), (0, 0)))
    crossings = jnp.sign(rows[1:]) * jnp.sign(rows[:-1]) < 0
    events = concatenate([turns, crossings], axis=1) & ~at_origin[:, None]
    # Only a function's nearest event counts: a periodic one turns at every distance.
    nearest = jnp.where(events, logs[:, None], jnp.inf).min(0)
    return 2 * jnp.exp(jnp.nanmean(jnp.where(nearest < jnp.inf, nearest, jnp.nan)))


def _walked(flat: Flat, args: tuple[Array, ...], box: Bounds, base: Array) -> Array:
    """The natural size of each loose variable, while the others stay at `base`."""
    loose = possibly(_loose(flat))
    count = min(int(loose.sum()), _SINGLY)
    group = np.maximum(np.cumsum(loose) - 1, 0) * count // loose.sum()

    def walk(moved: Array) -> Array:
        ladder = box.origin[None] + LADDER.astype(base.dtype)[:, None]
        points = jnp.clip(jnp.where(moved[None], ladder, base[None]), box.low[None], box.high[None])
        return natural_size(*jax.vmap(functools.partial(_outputs, flat, args))(points))

    groups = loose & (group == np.arange(count)[:, None])
    return jax.lax.map(walk, groups, batch_size=None if len(base) > _AT_ONCE else count)[group]


def _measure_loose(flat: Flat, args: tuple[Array, ...], width: Array) -> Array:
    """Walk out along each loose variable, in three sweeps.

    The second moves the other variables off the origin by the units found so far, which reveals
    rows such as y - x. The third guesses the missing units, and only fills in those.
    """
    box = Bounds.joined(flat.x.bounds, flat.y.bounds)
    loose, fallback = _loose(flat), jnp.where(width < jnp.inf, width, 1)
    shares = 0.2 + 0.25 * _random.constants(len(width))
    offsets = jnp.where(box.origin == box.high, -shares, shares)

    def sweep(number: Array, unit: Array) -> Array:
        missing, last = jnp.isnan(unit), number == 2
        known = jnp.where(missing, jnp.where(last, fallback, 0), unit)
        found = _walked(flat, args, box, offsets * jnp.where(number == 0, 0, known) + box.origin)
        return jnp.where(loose & (missing | ~last), jnp.fmax(unit, found), unit)

    unit = jax.lax.fori_loop(0, 3, sweep, jnp.where(loose, np.nan, width))
    unit = jnp.where(jnp.isnan(unit), fallback, unit)
    # A finite bound must never look like infinity.
    sides = (jnp.where(jnp.isfinite(b), jnp.abs(b - box.origin), 0) for b in (box.low, box.high))
    unit = jnp.clip(unit, jnp.maximum(*sides) * 100 / tolerances().horizon, width)
    whole = np.concatenate([flat.x.integer, flat.y.integer])
    return jnp.where(whole & loose, jnp.maximum(unit, _LEAST_INTEGERS), unit)
