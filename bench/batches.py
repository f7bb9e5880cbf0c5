"""Whole solves under `vmap`, against the size of the batch. Each point is for a new process."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbl
from bench.common import Row, repeated
from jaxbl import Box, Level, Problem


class Model(NamedTuple):
    """A seller prices for buyers whose demand grows with the one entry of `args`."""

    problem: Problem
    optimum: Callable[[Array], Array]
    sizes: tuple[int, ...]


_SHARES = np.linspace(0.5, 1.5, 24)
MODELS = {
    "quadratic": Model(
        Problem(
            Level(Box(0, 50), lambda x, y, a: (x - 2) * y, maximize=True),
            Level(Box(0, 100), lambda x, y, a: (x - a) * y + y**2),
        ),
        lambda a: (a - 2) ** 2 / 8,
        (1, 10, 100, 1_000),
    ),
    "nonlinear": Model(
        Problem(
            Level(Box(3, 50), lambda x, y, a: (x - 2) * y, maximize=True),
            Level(Box(0.01, 100), lambda x, y, a: x * y - 2 * a * jnp.sqrt(y / 4)),
        ),
        lambda a: a**2 / 32,
        (1, 10, 100),
    ),
    "sparse": Model(
        Problem(
            Level(Box(0, 100, 24), lambda x, y, a: (x - 2) @ y, maximize=True),
            Level(Box(0, 100, 24), lambda x, y, a: (x - a * _SHARES) @ y + y @ y),
        ),
        lambda a: jnp.sum((a * _SHARES - 2) ** 2) / 8,
        (1, 10, 100),
    ),
}


def solves(name: str, size: int, repeats: int) -> Row:
    """The error is the largest of the batch, relative to the optimum."""
    model, markets = MODELS[name], jnp.linspace(20, 60, size)
    run = jax.vmap(lambda a, seed: jaxbl.solve(model.problem, seed, args=(a,)), (0, None))
    first, seconds, (found, *_) = repeated(lambda seed: run(markets, seed), repeats)
    errors = abs(found.leader_value / jax.vmap(model.optimum)(markets) - 1)
    return {
        "model": name,
        "batch": size,
        "first s": first,
        "s": seconds,
        "ms a solve": 1e3 * seconds / size,
        "error": float(jnp.where(found.success, errors, jnp.inf).max()),
    }
