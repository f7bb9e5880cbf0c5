"""The probability model of `NestedEDA`: islands of normal distributions over x.

Each island re-estimates its covariance from its best samples, measured from the old mean so that
it stretches along a slope, and adapts its overall width from the path of its mean. The rates are
those of Hansen's CMA-ES tutorial (2016).
"""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxbl import _random
from jaxbl._arrays import exp10
from jaxbl._model.task import Task
from jaxbl._model.units import spread
from jaxbl._response.members import precedes
from jaxbl._tolerances import tolerances

FULL_COVARIANCE = 40  # with more variables than this, an island learns only their variances
_COUNTED = 32  # up to this many samples, counting who is ahead of whom beats XLA's sort


class Islands(NamedTuple):
    """One distribution on each entry of the first axis. Lengths are in the variables' units."""

    mean: Array  # in the user's units
    root: Array  # the lower Cholesky factor of the covariance, or the standard deviations
    path: Array  # the recent steps of the mean, whitened
    fresh: Array  # whether the island still draws from the whole box


def placed(task: Task, mean: Array, width: Array | float) -> Islands:
    """Round islands about (islands, variables) means; wider where a loose mean lies far out."""
    space = task.flat.x
    far = jnp.maximum(1, abs(mean - space.origin[None]) / task.x_unit[None])
    root = width * far
    if space.size <= FULL_COVARIANCE:
        root = root[:, None] * np.eye(space.size, dtype=space.origin.dtype)[None]
    return Islands(mean, root, jnp.zeros_like(mean), jnp.zeros(len(mean), bool))


def choose(first: Array, a: Islands, b: Islands) -> Islands:
    """Islands from `a` where `first` is true, and from `b` elsewhere."""
    return jax.tree.map(lambda p, q: jnp.where(first.reshape(-1, *[1] * (p.ndim - 1)), p, q), a, b)


def explore(task: Task, seed: Array, lanes: int) -> Array:
    """(variables, lanes) draws from the whole box and its faces; at many scales where loose."""
    draws = _random.uniform(seed, (task.flat.x.size + 1, lanes))
    reach = jnp.where(draws[-1:] < 0.6, 1, exp10(12.5 * draws[-1:] - 9.5))
    return spread(task.flat.x, task.units.x, jnp.clip(1.1 * draws[:-1] - 0.05, 0, 1), reach)


def sample(task: Task, islands: Islands, seed: Array, size: int) -> Array:
    """(variables, islands * size) draws. Clipping puts mass on the faces and corners of the box."""
    count, variables = islands.mean.shape
    noise = _random.normal(seed, (count, variables, size))
    steps = islands.root @ noise if islands.root.ndim == 3 else islands.root[..., None] * noise
    points = islands.mean[..., None] + task.x_unit[None, :, None] * steps
    return task.flat.x.clip(jnp.swapaxes(points, 0, 1).reshape(variables, -1))


def widths(task: Task, islands: Islands) -> Array:
    """Each island's largest standard deviation along a variable that can move."""
    root = abs(islands.root).max(2) if islands.root.ndim == 3 else islands.root
    return jnp.where(task.units.x[None] > 0, root, 0).max(1)


def rank(penalty: Array, value: Array) -> Array:
    """The lanes of each island's best third, in order, from (islands, size) keys."""
    count, size = value.shape
    selected = max(2, size // 3)
    lanes = jnp.arange(count * size, dtype=np.int32).reshape(count, size)
    if size > _COUNTED:
        return jax.lax.sort([penalty, value, lanes], num_keys=2)[2][:, :selected]
    keys = (penalty, value, lanes)
    ahead = precedes(tuple(k[:, :, None] for k in keys), tuple(k[:, None] for k in keys))
    place = (
        ahead.sum(1, dtype=jnp.int32)[..., None] == np.arange(selected, dtype=np.int32)[None, None]
    )
    return jnp.where(place, lanes[..., None], 0).sum(1, dtype=jnp.int32)


def update(task: Task, islands: Islands, samples: Array, order: Array) -> Islands:
    """Re-estimate each island from the (variables, lanes) samples that `rank` selected."""
    space, unit = task.flat.x, task.x_unit
    elite = jnp.swapaxes(jnp.take(samples, order, axis=1, mode="clip"), 0, 1)
    n, selected, full = space.size, order.shape[1], islands.root.ndim == 3
    weights = np.log(selected + 0.5) - np.log(np.arange(1, selected + 1))
    weights = (weights / weights.sum()).astype(space.origin.dtype)
    mass = float(1 / np.sum(weights**2))
    learn = min(0.7, 2 * mass / ((n + 2) ** 2 + mass) * (2 if full else (n + 2) / 3))
    forget = (mass + 2) / (n + mass + 5)

    steps = (elite - islands.mean[..., None]) / unit[None, :, None]
    weighted = steps * weights[None, None]
    shift = weighted.sum(2)
    whitened = (
        solve_triangular(islands.root, shift[..., None], lower=True)[..., 0]
        if full
        else shift / islands.root
    )
    path = (1 - forget) * islands.path + (forget * (2 - forget) * mass) ** 0.5 * whitened
    growth = jnp.exp(jnp.clip(forget * (jnp.sum(path**2, 1) / n - 1) / 2, -0.5, 0.7))[:, None]

    # A rounded normal freezes once it is narrow. Keep about one integer changing in each sample.
    wide = 0.5 / NormalDist().inv_cdf(1 - 1 / (space.integer.sum() + 3))
    least = jnp.where(space.integer, wide / unit, tolerances().collapse / 10)[None] ** 2
    if full:
        old = islands.root @ jnp.swapaxes(islands.root, 1, 2)
        covariance = (1 - learn) * old + learn * weighted @ jnp.swapaxes(steps, 1, 2)
        covariance *= growth[..., None] ** 2
        eye = np.eye(n, dtype=bool)[None]
        lifted = jnp.maximum(covariance * (1 + 100 * tolerances().eps), least[:, None])
        root = jnp.linalg.cholesky(jnp.where(eye, lifted, covariance), symmetrize_input=False)
    else:
        variance = (1 - learn) * islands.root**2 + learn * jnp.sum(weighted * steps, 2)
        root = jnp.sqrt(jnp.maximum(variance * growth**2, least))
    moved = Islands(islands.mean + shift * unit[None], root, path, islands.fresh)
    return choose(islands.fresh, placed(task, elite[..., 0], 0.2), moved)
