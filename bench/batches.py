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
_COST, _HABIT = np.array([4.0, 6, 14]), np.array([20.0, 30, 40])


def _tariff() -> Problem:
    """Return the README's model. Its one entry of `args` moves the demand at the peak."""

    def habit(peak: Array) -> Array:
        return (peak - 40) / 5 * np.array([-1.0, 0, 1]) + _HABIT

    retailer = Level(
        Box(0, 25, 3),
        lambda price, use, peak: (price - _COST) @ use,
        lambda price, use, peak: price.mean() - 14,
        maximize=True,
    )
    customers = Level(
        Box(low=0, shape=3),
        lambda price, use, peak: price @ use + jnp.sum((use - habit(peak)) ** 2) / 2,
        equalities=lambda price, use, peak: use.sum() - _HABIT.sum(),
    )
    return Problem(retailer, customers)


def _tariff_optimum(peak: Array) -> Array:
    """Return the best profit. The cap binds there, and no bound does."""
    lead = (_HABIT - 30) + (peak - 40) / 5 * np.array([-1.0, 0, 1]) - (_COST - 8)
    return 540 + jnp.sum(lead**2) / 4


MODELS = {
    "tariff": Model(_tariff(), _tariff_optimum, (1, 10, 100, 1_000)),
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
