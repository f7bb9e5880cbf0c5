"""The most that a convex follower can gain, by weak duality.

The Lagrangian lies below the objective wherever the rows hold, and above its own tangent at y. So
the least of that tangent over the Box is a lower bound, whatever the multipliers are.

Rounding leaves every variable some slope, and on an open side any slope makes the bound infinite.
So a slope is followed beyond its variable's natural size only if it exceeds `reduced_cost` times
its own terms. It is then followed to the end of the Box, however far that is. A ridge term
of curvature μ limits the gain from a slope g to g² / 2μ.

Each block of the follower's problem has a gap of its own, which its own terms set the limit of.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import concatenate, lanewise, largest, total
from jaxbl._certificate.judge import allowed
from jaxbl._model.task import Task
from jaxbl._solvers.pattern import collect
from jaxbl._tolerances import tolerances

_PROBES = 3  # of each of two sizes
_ROUNDINGS = 2  # the rounding errors of its terms that a slope may hold


class Bound(NamedTuple):
    """The gap, and if the follower has several blocks, the gap and the tolerance of each."""

    gap: Array
    blocks: Array | None = None
    limits: Array | None = None

    def excess(self) -> Array:
        """The largest share of its tolerance that a block takes."""
        if self.blocks is None or self.limits is None:
            return jnp.zeros_like(self.gap)
        return largest(
            jnp.where(self.blocks <= 0, 0, jnp.nan_to_num(self.blocks / self.limits, nan=2))
        )


def by_block(task: Task, of_variables: Array) -> Array:
    """Sums along the first axis."""
    blocks = task.flat.players[0].blocks
    return collect(of_variables, blocks.of_variable, blocks.number)


def _slopes(task: Task, point: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """The outputs, the Lagrangian's and the objective's slopes, and their terms at two `sizes`.

    Terms cancel in a slope itself, but not in its change when all of [x; y; multipliers] move at
    random. The objective's own slope is a term too. One batch holds all of these points.
    """
    flat, probe = task.flat, tolerances().probe
    steps = probe * sizes[:, None] * _random.signed_constants(2, _PROBES, flat.size)
    unpriced = jnp.where(np.arange(flat.size) < flat.x.size + flat.y.size, 0, -point)
    steps = concatenate([jnp.zeros((1, flat.size)), unpriced[None], steps.reshape(-1, flat.size)])

    def at(step: Array) -> tuple[Array, Array]:
        x, y, multipliers = flat.split(point + step)
        back = flat.split(step)[1]
        inside = (flat.y.low < y) & (y < flat.y.high) | (back == 0)
        y = jnp.where(inside, y, flat.y.clip(flat.split(point)[1] - back))
        return task.lagrangian_gradient(x, y, multipliers)

    values, slopes = jax.vmap(at)(steps)
    changes = abs(slopes[2:] - slopes[:1]).reshape(2, _PROBES, -1)
    terms = abs(slopes[1:2]) + jnp.where(jnp.isfinite(changes), changes, 0).max(1) / probe
    return values[0], slopes[:2], terms


def bound_at(
    task: Task,
    x: Array,
    y: Array,
    multipliers: Array,
    dual_unit: Array,
    curvature: Array | None = None,
) -> Bound:
    """At one point. A `curvature` is the least that the Lagrangian has in each variable."""
    flat, tol = task.flat, tolerances()
    point, reach = concatenate([x, y, multipliers]), jnp.maximum(task.units.y, abs(y))
    # A solver leaves a multiplier that should be 0 at a tiny value, which is doubtful as a whole.
    doubt = jnp.minimum(abs(multipliers) / tol.reduced_cost, dual_unit)
    sizes = jnp.stack([abs(point), concatenate([abs(x), reach, abs(multipliers) + doubt])])
    values, (slope, own), (exact, natural) = _slopes(task, point, sizes)
    # Where the objective is level, nothing is to gain, whatever multipliers a solver has left.
    sloping = (own != 0) | (flat.duals > flat.rows)

    room = jnp.where(slope > 0, y - flat.y.low, flat.y.high - y)
    far = flat.y.loose & (abs(slope) > tol.reduced_cost * natural)
    room = jnp.where(far, room, jnp.minimum(room, reach))
    gains = jnp.where(room > 0, (abs(slope) - _ROUNDINGS * tol.eps * exact).clip(0) * room, 0)
    if curvature is not None:
        gains = jnp.where(curvature > 0, jnp.minimum(gains, slope**2 / (2 * curvature)), gains)
    prices = multipliers[: flat.rows]
    paid = jnp.where(prices == 0, 0, prices * values[1:])
    gap = jnp.where(sloping.any(), total(gains) - total(paid), 0)
    valid = (multipliers[: flat.inequalities] >= 0).all() & ~jnp.isnan(gap)
    bound = Bound(jnp.where(valid, gap, jnp.inf))
    if not task.plan.facts.blocks:
        return bound
    sizes = jnp.stack([gains, natural * reach, exact * abs(y), sloping.astype(y.dtype)], 1)
    gains, change, size, sloping = by_block(task, jnp.nan_to_num(sizes)).T
    blocks = flat.players[0].blocks
    gaps = jnp.where(sloping > 0, gains - collect(paid, blocks.of_row, blocks.number), 0)
    return bound._replace(
        blocks=jnp.where(valid, gaps, jnp.inf),
        limits=allowed(change, size=jnp.maximum(1, size)),
    )


def dual_bound(task: Task, x: Array, y: Array, multipliers: Array, dual_unit: Array) -> Bound:
    """For each lane. `dual_unit` holds the multipliers' natural sizes."""
    return lanewise(functools.partial(bound_at, task))(x, y, multipliers, dual_unit)
