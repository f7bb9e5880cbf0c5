"""The user's functions at the reported point: the one program that every report compiles."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate
from jaxbl._model.flat import Flat, Numbers
from jaxbl._model.layout import Space
from jaxbl._runtime.binding import Setup
from jaxbl._runtime.compiled import Compiled
from jaxbl._tolerances import tolerances

_SMALLEST = 1e-2  # an array counts as no smaller than this share of its level's largest
_PROBES = 4  # random directions, along which the size of each function is measured


class Point(NamedTuple):
    """Flat vectors, in the user's own variables and rows."""

    x: Any
    y: Any
    multipliers: Any


class Measures(NamedTuple):
    """Of the leader's [objective, rows], and then the followers' [objectives, rows]."""

    values: Any
    sizes: Any  # the change across one unit of the variables
    forces: Any  # the gradient in y of the followers' Lagrangians; NaN on a kink
    y: Any  # with the variables of lifted kinks
    multipliers: Any  # of the rows as they are solved, with 0 for those of kinks


def units_of(space: Space, values: np.ndarray) -> np.ndarray:
    """The size of each variable: the largest in its array, but no more than its box is wide."""
    sizes, edges = np.nan_to_num(abs(values), posinf=0), [*space.layout.edges, len(values)]
    width = np.where(space.free, np.asarray(space.high, float) - space.low, np.inf)[: len(values)]
    level = sizes.max() if sizes.max() > tolerances().binding else 1.0
    own = [np.full(b - a, sizes[a:b].max(initial=0)) for a, b in itertools.pairwise(edges)]
    units = np.minimum(np.maximum(np.concatenate(own), _SMALLEST * level), width)
    return np.where(space.integer[: len(values)], np.maximum(units, 1), units)


def _followers(flat: Flat, x: Array, y: Array, args: Any, others: Array | None = None) -> Array:
    """As they were written. Each sees its rivals at `others`, if that is given."""
    if flat.is_game:
        return flat.follower(x, y, args, others)
    return flat.as_written(x, jnp.pad(y, (0, flat.y.size - len(y))), args)


def outputs(flat: Flat, x: Array, y: Array, multipliers: Array, args: Any) -> Array:
    """Of both levels, at the user's y and the solved rows' multipliers."""
    inputs = (x, jnp.pad(y, (0, flat.y.size - len(y))), multipliers, args)
    ours = flat.leader_as_written(
        *(inputs if flat.leader.differentiable else jax.lax.stop_gradient(inputs))
    )
    return concatenate([ours, _followers(flat, x, y, args)])


def forces(flat: Flat, x: Array, y: Array, multipliers: Array, args: Any) -> Array:
    """The gradient of each follower's Lagrangian in its own variables, with no bounds."""
    weights = concatenate([jnp.ones(len(flat.signs)), multipliers])
    _, pullback = jax.vjp(lambda own: _followers(flat, x, own, args, y), y)
    return pullback(weights)[0]


@functools.partial(Compiled, derivatives=False)
def _measure(setup: Setup, numbers: Numbers, point: Point, probes: tuple) -> Measures:
    flat, args, (x, y, multipliers) = setup.flat, numbers.args, map(jnp.asarray, point)
    completed = flat.completed(x, y, args)
    solved = jnp.pad(multipliers * flat.divisors(x, completed, args), (flat.added_rows, 0))
    values, change = jax.linearize(lambda x, y: outputs(flat, x, y, solved, args), x, y)
    sizes = abs(jax.vmap(change)(*probes)).max(0)
    if not (flat.kinked or flat.added_rows):
        return Measures(values, sizes, forces(flat, x, y, multipliers, args), completed, solved)
    # On a kink, the change in a gradient is no smaller over a shorter step.
    steps = np.array([0, 1, -1, 8, -8], y.dtype)[:, None] * tolerances().binding * probes[1][:1]
    at = jax.vmap(lambda step: forces(flat, x, y + step, multipliers, args))(steps)
    near, far = abs(at[1] - at[2]), abs(at[3] - at[4])
    jumps = (near > far / 2) & (near > tolerances().stationary * abs(at[0]))
    return Measures(values, sizes, jnp.where(jumps, np.nan, at[0]), completed, solved)


def measure(setup: Setup, args: tuple, point: Point) -> Measures:
    flat, random = setup.flat, np.random.default_rng(0)

    def directions(space: Space, values: np.ndarray) -> np.ndarray:
        """No two entries are alike, or a row's terms could cancel in all of them."""
        shape = _PROBES, len(values)
        shares = random.choice([-1, 1], shape) * random.uniform(0.5, 1, shape)
        return units_of(space, values) * shares

    probes = directions(flat.x, point.x), directions(flat.y, point.y)
    point = point._replace(multipliers=np.nan_to_num(point.multipliers))
    inputs = jax.tree.map(lambda a: a.astype(flat.source.dtype), (point, probes))
    return Measures(*(np.asarray(a, float) for a in _measure(setup, args, *inputs)))
