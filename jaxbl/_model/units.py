"""The natural size of each variable, so that the user's own units do not matter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import concatenate, split_at
from jaxbl._kinks.rounding import PROBES
from jaxbl._local.program import Bounds
from jaxbl._model.flat import Flat
from jaxbl._model.layout import Space
from jaxbl._tolerances import tolerances

_LADDER = 10.0 ** np.arange(-9, 12.1, 0.5)  # the distances at which a loose variable is probed
_PROBES = 16  # enough to see most kinks from both sides
_SINGLY = 64  # past this many loose variables, neighbours are probed together


class Units(NamedTuple):
    """What steps and tolerances are measured in."""

    x: Array  # 0 for a fixed variable
    y: Array  # and for an integer, which no local solver may move
    kinks: tuple[Array, ...]  # the typical distance to each kink, for each player, then the leader
    # For a convex follower:
    joint: Array | None = None  # of all the single-level problem's variables
    exchange: Array | None = None  # the leader's objective for one of the follower's, or 0


def spread(space: Space, unit: Any, fractions: Any, reach: Any = 1.0) -> Array:
    """Map (variables, lanes) numbers in [0, 1] onto the box, or onto `reach` units where loose."""
    low, high = jnp.asarray(space.low[:, None]), jnp.asarray(space.high[:, None])
    if space.loose.any():
        origin, radius = space.origin[:, None], unit[:, None] * reach
        low = jnp.where(space.loose[:, None], jnp.maximum(low, origin - radius), low)
        high = jnp.where(space.loose[:, None], jnp.minimum(high, origin + radius), high)
    return space.snap(low + (high - low) * fractions)


def measure(flat: Flat, args: tuple[Array, ...]) -> Units:
    """A boxed variable's unit is its width. Loose variables and kinks are probed."""
    unit = concatenate([flat.x.high - flat.x.low, flat.y.high - flat.y.low])
    if flat.x.loose.any() or flat.y.loose.any():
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


def _measure_loose(flat: Flat, args: tuple[Array, ...], width: Array) -> Array:
    """Walk out along each loose variable, and note where rows change sign and objectives turn.

    The unit is about the geometric mean of those distances. Later sweeps move the other
    variables off the origin by the units found so far, which reveals rows such as y - x.
    """
    low, high, origin, *_ = Bounds.joined(flat.x.bounds, flat.y.bounds)
    loose = np.append(flat.x.loose, flat.y.loose)
    count = min(int(loose.sum()), _SINGLY)
    group = np.maximum(np.cumsum(loose) - 1, 0) * count // loose.sum()
    moved = loose & (group == np.arange(count)[:, None])
    ladder = np.concatenate([-_LADDER[::-1], _LADDER]).astype(origin.dtype)
    logs = np.log(np.maximum(abs(ladder[1:]), abs(ladder[:-1])))
    innermost = np.arange(logs.size) == _LADDER.size - 1
    offsets = 0.2 + 0.25 * _random.constants(origin.size)
    offsets = jnp.where(origin == high, -offsets, offsets)
    players = len(flat.players)

    def outputs(point: Array) -> tuple[Array, Array]:
        x, y = point[: flat.x.size], point[flat.x.size :]
        ours, theirs = (
            flat.leader.exact(x, y, jnp.ones(flat.rows), *args),
            flat.follower(x, y, args),
        )
        return concatenate([ours[:1], theirs[:players]]), concatenate([ours[1:], theirs[players:]])

    def scan_axis(base: Array, mask: Array) -> Array:
        points = jnp.where(mask[None], origin[None] + ladder[:, None], base[None])
        objectives, rows = jax.vmap(outputs)(jnp.clip(points, low[None], high[None]))
        change = jnp.diff(objectives, axis=0)
        clear = abs(change) > 100 * jnp.finfo(change.dtype).eps * abs(objectives[1:])
        slope = jnp.where(clear, jnp.sign(change), 0)
        turns = jnp.pad(slope[1:] * slope[:-1] < 0, ((0, 1), (0, 0)))
        crossings = jnp.sign(rows[1:]) * jnp.sign(rows[:-1]) < 0
        events = concatenate([turns, crossings], axis=1)
        events &= ~(innermost | np.roll(innermost, -1) | np.roll(innermost, 1))[:, None]
        # Only a function's nearest event counts: a periodic one turns at every distance.
        nearest = jnp.where(events, logs[:, None], jnp.inf).min(0)
        return 2 * jnp.exp(jnp.nanmean(jnp.where(nearest < jnp.inf, nearest, jnp.nan)))

    fallback = jnp.where(jnp.isfinite(width), width, 1)

    def sweep(index: Array, unit: Array) -> Array:
        known = jnp.where(jnp.isnan(unit), jnp.where(index == 2, fallback, 0), unit)
        base = origin + offsets * jnp.where(index == 0, 0, known)
        found = jax.lax.map(
            lambda m: scan_axis(base, m), moved, batch_size=None if origin.size > 256 else count
        )
        return jnp.where(
            loose,
            jnp.fmax(unit, jnp.where(jnp.isnan(unit) | (index < 2), found[group], jnp.nan)),
            unit,
        )

    unit = jax.lax.fori_loop(0, 3, sweep, jnp.where(loose, np.nan, width))
    # A finite bound must never look like infinity.
    farthest = jnp.maximum(*(jnp.where(jnp.isfinite(b), abs(b - origin), 0) for b in (low, high)))
    unit = jnp.maximum(
        jnp.where(jnp.isnan(unit), fallback, unit), farthest * 100 / tolerances().horizon
    )
    unit = jnp.minimum(unit, width)
    whole = np.concatenate([flat.x.integer, flat.y.integer])
    return jnp.where(whole & loose, jnp.maximum(unit, 4), unit)
