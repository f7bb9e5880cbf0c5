"""A flat problem bound to its `args`, with the natural sizes of its variables measured."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxbl import _random
from jaxbl._model.flat import Flat, flatten
from jaxbl._model.layout import Space
from jaxbl._model.problem import Problem

_LADDER = 10.0 ** np.arange(-9, 12.1, 0.5)  # the distances at which a loose variable is probed
_SINGLY = 64  # past this many loose variables, neighbours are probed together


class Units(NamedTuple):
    """Natural sizes. Steps and tolerances are measured in these, so the user's own do not matter."""

    x: Array  # 0 for a fixed variable
    y: Array
    kinks: tuple[Array, ...]  # the typical distance to each kink, for each player, then the leader


class Rounding(NamedTuple):
    """How kinks are rounded."""

    width: Array  # over their typical distance
    memory: tuple[Array, ...] | None = None  # `Task.slopes` at the previous iterate


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """What the compiled core works on. Its methods take one point, not a batch."""

    flat: Flat
    args: tuple[Array, ...]
    units: Units
    mesh: Mesh | None = None  # the devices that share the lanes

    def _rounding(self, rounding: Rounding) -> list[tuple[Array, Array | None]]:
        memory = rounding.memory or (None,) * len(self.units.kinks)
        return [(rounding.width * unit, m) for unit, m in zip(self.units.kinks, memory, strict=False)]

    def follower(self, x: Array, y: Array, others: Array | None = None, rounding: Rounding | None = None) -> Array:
        """The followers' [objectives, g, h], with kinks rounded if `rounding` is given."""
        return self.flat.follower(x, y, self.args, others, self._rounding(rounding) if rounding else ())

    def leader(self, x: Array, y: Array, multipliers: Array, rounding: Rounding | None = None) -> Array:
        """The leader's [objective, G, H], with kinks rounded if `rounding` is given."""
        leader, inputs = self.flat.leader, (x, y, multipliers, *self.args)
        if rounding is None or (leader.differentiable and not leader.kinks):
            return leader.exact(*inputs)
        return leader.rounded(*self._rounding(rounding)[-1], *inputs)

    def slopes(self, width: Array, x: Array, y: Array, multipliers: Array | None = None) -> tuple[Array, ...]:
        """The slopes of each player's rounded kinks and, given multipliers, of the leader's."""
        formulas = [(player, jnp.zeros(0)) for player in self.flat.players]
        formulas += [] if multipliers is None else [(self.flat.leader, multipliers)]
        return tuple(f.slopes(width * unit, x, y, m, *self.args) for (f, m), unit in zip(formulas, self.units.kinks, strict=False))


def flat_form(problem: Problem, args: tuple) -> tuple[Flat, tuple[Array, ...]]:
    """The flat problem, and the leaves of `args` with floats in the working dtype."""
    leaves, structure = jax.tree.flatten(args)
    arrays = tuple(
        jnp.asarray(leaf, dtype=float if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else None)
        for leaf in leaves
    )
    shapes = tuple(
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=jax.typeof(a).weak_type) for a in arrays
    )
    return flatten(problem, structure, shapes, jnp.result_type(float)), arrays


def bind(problem: Problem, args: tuple, units: Units | None = None, mesh: Mesh | None = None) -> Task:
    """Bind `problem` to `args`, measuring its units unless they are given."""
    flat, arrays = flat_form(problem, args)
    return Task(flat, arrays, units or _measure(flat, jax.lax.stop_gradient(arrays)), mesh)


def spread(space: Space, unit: Any, fractions: Any, reach: Any = 1.0) -> Array:
    """Map (variables, lanes) numbers in [0, 1] onto the box, or onto `reach` units where loose."""
    low, high = space.low[:, None], space.high[:, None]
    if space.loose.any():
        origin, radius = space.origin[:, None], unit[:, None] * reach
        low = jnp.where(space.loose[:, None], jnp.maximum(low, origin - radius), low)
        high = jnp.where(space.loose[:, None], jnp.minimum(high, origin + radius), high)
    return space.snap(low + (high - low) * fractions)


def _measure(flat: Flat, args: tuple[Array, ...]) -> Units:
    with np.errstate(all="ignore"):
        unit: Any = np.concatenate([flat.x.high - flat.x.low, flat.y.high - flat.y.low])
    if flat.x.loose.any() or flat.y.loose.any():
        unit = _measure_loose(flat, args, unit)
    x_unit, y_unit = jnp.asarray(unit[: flat.x.size]), jnp.asarray(unit[flat.x.size :])
    kinks = []
    for formula in (*flat.players, flat.leader):
        if not formula.kinks:
            kinks.append(jnp.zeros(0))
            continue
        x = spread(flat.x, x_unit, _random.constants(flat.x.size, 8))
        y = spread(flat.y, y_unit, _random.constants(flat.y.size + 1, 8)[1:])
        multipliers = jnp.ones(flat.rows if formula is flat.leader else 0)
        axes = (1, 1) + (None,) * (1 + len(args))
        distances = jax.vmap(formula.distances, axes)(x, y, multipliers, *args)
        typical = jnp.where(jnp.isfinite(distances), distances, 0).mean(0)
        kinks.append(jnp.where(typical > 0, typical, 1))
    return Units(x_unit, y_unit, tuple(kinks))


def _measure_loose(flat: Flat, args: tuple[Array, ...], width: np.ndarray) -> Array:
    """Walk out along each loose variable, and note where rows change sign and objectives turn.

    The unit is about the geometric mean of those distances. Later sweeps move the other
    variables off the origin by the units found so far, which reveals rows such as y - x.
    """
    low, high, origin, loose = (
        np.concatenate([getattr(flat.x, name), getattr(flat.y, name)])
        for name in ("low", "high", "origin", "loose")
    )
    count = min(int(loose.sum()), _SINGLY)
    group = np.maximum(np.cumsum(loose) - 1, 0) * count // loose.sum()
    moved = loose & (group == np.arange(count)[:, None])
    ladder = np.concatenate([-_LADDER[::-1], _LADDER]).astype(origin.dtype)
    logs = np.log(np.maximum(abs(ladder[1:]), abs(ladder[:-1])))
    innermost = np.arange(logs.size) == _LADDER.size - 1
    offsets = 0.2 + 0.25 * _random.constants(origin.size)
    offsets = np.where(origin == high, -offsets, offsets)
    players = len(flat.players)

    def outputs(point: Array) -> tuple[Array, Array]:
        x, y = point[: flat.x.size], point[flat.x.size :]
        ours, theirs = flat.leader.exact(x, y, jnp.ones(flat.rows), *args), flat.follower(x, y, args)
        return jnp.concatenate([ours[:1], theirs[:players]]), jnp.concatenate([ours[1:], theirs[players:]])

    def scan_axis(base: Array, mask: Array) -> Array:
        points = jnp.where(mask[None], origin[None] + ladder[:, None], base[None])
        objectives, rows = jax.vmap(outputs)(jnp.clip(points, low[None], high[None]))
        change = jnp.diff(objectives, axis=0)
        clear = abs(change) > 100 * jnp.finfo(change.dtype).eps * abs(objectives[1:])
        slope = jnp.where(clear, jnp.sign(change), 0)
        turns = jnp.pad(slope[1:] * slope[:-1] < 0, ((0, 1), (0, 0)))
        crossings = jnp.sign(rows[1:]) * jnp.sign(rows[:-1]) < 0
        events = jnp.concatenate([turns, crossings], axis=1)
        events &= ~(innermost | np.roll(innermost, -1) | np.roll(innermost, 1))[:, None]
        # Only a function's nearest event counts: a periodic one turns at every distance.
        nearest = jnp.where(events, logs[:, None], jnp.inf).min(0)
        return 2 * jnp.exp(jnp.nanmean(jnp.where(nearest < jnp.inf, nearest, jnp.nan)))

    fallback = np.where(np.isfinite(width), width, 1)

    def sweep(index: Array, unit: Array) -> Array:
        known = jnp.where(jnp.isnan(unit), jnp.where(index == 2, fallback, 0), unit)
        base = origin + offsets * jnp.where(index == 0, 0, known)
        found = jax.lax.map(lambda m: scan_axis(base, m), moved, batch_size=None if origin.size > 256 else count)
        return jnp.where(loose, jnp.fmax(unit, jnp.where(jnp.isnan(unit) | (index < 2), found[group], jnp.nan)), unit)

    unit = jax.lax.fori_loop(0, 3, sweep, jnp.where(loose, np.nan, width))
    unit = jnp.minimum(jnp.where(jnp.isnan(unit), fallback, unit), width)
    whole = np.concatenate([flat.x.integer, flat.y.integer])
    return jnp.where(whole & loose, jnp.maximum(unit, 4), unit)
