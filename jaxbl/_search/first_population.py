"""The first population of `KKTEDA`: points that obey both of the paper's initialization rules.

The paper does not say where x is drawn. Here it is uniform on the box, or within one unit of the
origin where that is loose. Members with no admissible response are redrawn around the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import concatenate
from jaxbl._certificate.members import truncate
from jaxbl._followers.global_search import search
from jaxbl._followers.starts import Request, first_pool
from jaxbl._model.task import Task
from jaxbl._model.units import spread
from jaxbl._parts import Guess
from jaxbl._tolerances import tolerances

_ROUNDS = 50  # of drawing, at most
_GUIDES = 50  # one member in this many shows where to redraw, if fewer are admissible
_MARGIN = 0.25  # by which the box about those is widened on each side


class _Drawn(NamedTuple):
    """The best members so far, best first."""

    rounds: Array
    points: Array  # [x; y; multipliers]
    penalty: Array  # 0 for an admissible one
    solves: Array


def _next_x(task: Task, drawn: _Drawn, seed: Array, guess: Guess) -> Array:
    space, lanes = task.flat.x, len(drawn.penalty)
    draws, x = _random.uniform(seed, (space.size, lanes)), drawn.points[: space.size]
    guide = (drawn.penalty <= jnp.sort(drawn.penalty)[lanes // _GUIDES + 1])[None]
    low = jnp.where(guide, x, jnp.inf).min(1, keepdims=True)
    high = jnp.where(guide, x, -jnp.inf).max(1, keepdims=True)
    low, high = space.clip(low - _MARGIN * (high - low)), space.clip(high + _MARGIN * (high - low))
    guessed = (guess.given & (np.arange(lanes) == 0))[None]
    first = jnp.where(guessed, guess.x[:, None], spread(space, task.units.x, draws))
    return jnp.where(drawn.rounds == 0, first, space.snap(low + (high - low) * draws))


def _answered(task: Task, x: Array, y: Array, seed: Array) -> tuple[Array, Array, Array]:
    """The points at these x, their penalties, and the solves that they took from the start y."""
    flat, lanes = task.flat, x.shape[1]
    request = Request(
        x=x,
        y=jnp.broadcast_to(y[:, None], (flat.y.size, lanes)),
        multipliers=jnp.zeros((flat.rows, lanes)),
        multiplier_units=jnp.zeros((flat.rows, lanes)),
        proposed=jnp.zeros(lanes, bool),
        pool=first_pool(task, y),
        seed=seed,
        audit=False,
        cold=True,
        nonconvex=False,
        effort=1 if flat.quadratic else 2,
    )
    found = search(task, request, tolerances().strict)
    return (
        found.best.points,
        found.best.penalty,
        (found.rounds - 1) * lanes,
    )


def first_population(task: Task, size: int, seed: Array, guess: Guess) -> tuple[Array, Array]:
    """`size` points [x; y; multipliers], and the follower solves that they took."""
    flat, (lanes, chunk) = task.flat, task.plan.budget

    def redraw(old: _Drawn) -> _Drawn:
        x = _next_x(task, old, _random.fold(~seed, old.rounds), guess)
        points, penalty, solves = jax.lax.map(
            lambda x: _answered(task, x, guess.y, _random.fold(seed, old.rounds)),
            jnp.swapaxes(x.reshape(flat.x.size, -1, chunk), 0, 1),
        )
        # Admissible members stay, in their order; the best of the others fill the rest.
        points = concatenate([old.points, jnp.swapaxes(points, 0, 1).reshape(-1, lanes)], 1)
        points, values = truncate(points, -concatenate([old.penalty, penalty.ravel()]), lanes)
        solves = old.solves + solves.sum(dtype=jnp.int32)
        return _Drawn(rounds=old.rounds + 1, points=points, penalty=-values, solves=solves)

    none = _Drawn(
        rounds=jnp.int32(0),
        points=jnp.zeros((flat.size, lanes)),
        penalty=jnp.full(lanes, jnp.inf),
        solves=jnp.int32(0),
    )
    drawn = jax.lax.while_loop(
        lambda drawn: (drawn.rounds < _ROUNDS) & (drawn.penalty[size - 1] > 0), redraw, none
    )
    admissible = jnp.sum(drawn.penalty == 0)
    repeated = jnp.arange(size) % jnp.where(admissible > 0, admissible, size)
    return jnp.take(drawn.points, repeated, axis=1), drawn.solves
