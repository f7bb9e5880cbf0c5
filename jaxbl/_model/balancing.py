"""The natural size of every variable and multiplier, read off the single-level problem's rows.

A row balances its terms. So the size of one term, or of its constant, gives the sizes of the
variables in the others, and sizes spread from the boxes and the data along the rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import concatenate
from jaxbl._model.flat import Flat
from jaxbl._model.joint import Joint
from jaxbl._model.units import Units, kink_distances
from jaxbl._solvers.pattern import Pattern, collect, take

_ALIKE = 0.3  # the least cosine between two objectives' cross terms at which they are shared
_SWEEPS = 8  # variables farther than this many rows from a known size take that of their kind


def _usable(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), abs(values), 0)


def _spread(pattern: Pattern, entries: Array, constants: Array, unit: Array) -> Array:
    """Fill in the units that are 0 with the geometric mean of what their rows suggest."""

    def sweep(_: Any, unit: Array) -> Array:
        terms = entries * take(unit, pattern.columns)
        sizes = jnp.maximum(constants, collect(terms, pattern.rows, len(constants), "max"))
        suggested = _usable(take(sizes, pattern.rows) / entries)
        votes = jnp.stack([jnp.log(suggested), jnp.ones_like(suggested)], 1)
        logs, count = collect(
            jnp.where(suggested[:, None] > 0, votes, 0), pattern.columns, len(unit)
        ).T
        return jnp.where((unit == 0) & (count > 0), jnp.exp(logs / count), unit)

    return jax.lax.fori_loop(0, _SWEEPS, sweep, unit)


def _typical(unit: Array) -> Array:
    """The units, with the geometric mean of the others wherever one is still 0."""
    known = (unit > 0).astype(unit.dtype)
    mean = jnp.exp(jnp.log(unit + (1 - known)).sum() / jnp.maximum(known.sum(), 1))
    return jnp.where(unit > 0, unit, mean)


def _exchange_rate(flat: Flat, args: tuple[Array, ...], x_unit: Array, y_unit: Array) -> Array:
    """The ratio of the price × quantity terms that both objectives hold; 0 if there are none."""

    def slopes(x: Array) -> Array:
        def objectives(y: Array) -> Array:
            ours = flat.leader.exact(x, y, jnp.zeros(flat.rows), *args)[0]
            return jnp.stack([ours, flat.follower(x, y, args)[0]])

        return jax.jacrev(objectives)(jnp.asarray(flat.y.origin)) * y_unit[None]

    if not flat.leader.differentiable:
        return jnp.zeros(())
    direction = x_unit * _random.constants(flat.x.size)
    ours, theirs = jax.jvp(slopes, (jnp.asarray(flat.x.origin),), (direction,))[1]
    shared, size = abs(jnp.sum(ours * theirs)), jnp.sum(theirs**2)
    return jnp.where(shared**2 > _ALIKE**2 * size * jnp.sum(ours**2), shared / size, 0)


def measure(flat: Flat, joint: Joint, args: tuple[Array, ...]) -> Units:
    """A boxed variable's unit is its width. All others follow from the rows at the origin."""
    low, high, origin, *_ = joint.bounds(flat)
    free, loose = (
        np.concatenate([*masks, np.ones(joint.size - flat.x.size - flat.y.size, bool)])
        for masks in ((flat.x.free, flat.y.free), (flat.x.loose, flat.y.loose))
    )
    rows, entries = joint.form.rows(
        lambda point, _: joint.outputs(point, args), jnp.asarray(origin[:, None]), None
    )
    entries = jnp.where(free[joint.form.jacobian.columns], _usable(entries[:, 0]), 0)
    width = jnp.where(loose, 0, high - low)
    unit = _spread(joint.form.jacobian, entries, _usable(rows[:, 0]), width)
    unit = concatenate([_typical(part) for part in joint.split(unit)])
    x, y = joint.split(jnp.minimum(unit, high - low))[:2]
    x = jnp.where(flat.x.integer & flat.x.loose, jnp.maximum(x, 4), x)
    return Units(
        x=x,
        y=y,
        kinks=kink_distances(flat, args, x, y),
        joint=unit,
        exchange=_exchange_rate(flat, args, x, y),
    )
