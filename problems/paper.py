"""The 16 problems of Wan, Mao and Wang, Information Sciences (2014), appendix A."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import Box, Level, Problem
from jaxbl.problems.example import Example

# The best of 50 runs, from the paper's tables 3 and 5.
REPORTED = {
    "ex1": 41.199207, "ex2": -29.200009, "ex3": 0, "ex4": -12.678711, "ex5": 82, "ex6": 100.01,
    "ex7": 0, "ex8": 0, "ex9": 0, "ex10": 0.00016241, "ex11": 0.00016241, "ex12": 0, "ex13": 0,
    "ex14": 4.64e-06, "ex15": 1.12e-05, "ex16": 0,
}  # fmt: skip


def generations(name: str) -> int:
    """The paper's limit on generations for the example of this name."""
    return 20 if int(name.removeprefix("ex")) <= 11 else 100


def _example(
    number: int, leader: Level, follower: Level, x: Any, y: Any, optimum: float
) -> Example:
    source = f"Wan, Mao and Wang (2014), Ex. {number}"
    return Example(
        f"ex{number}",
        Problem(leader, follower),
        np.array(x, float),
        np.array(y, float),
        optimum,
        source,
    )


def _ex1() -> Example:
    leader = Level(Box(low=0, shape=3), lambda x, y: -x[0] + 2 * x[1] + x[2] + 3 * y, maximize=True)
    follower = Level(
        Box(low=2),
        lambda x, y: 2 * x[0] - x[2] - 4 * y,
        lambda x, y: [
            0.2 * x[0] + x[2] + y - 12,
            -2 * x[1] + y - 10,
            -3 * x[0] - x[1] + x[2] - 12,
            -x[0] + y + 2,
            -2 * x[0] - x[2] + 2,
            x[1] - 15,
        ],
        maximize=True,
    )
    return _example(1, leader, follower, [4, 15, 9.2], 2, 41.2)


def _ex2() -> Example:
    leader = Level(
        Box(low=0, shape=2), lambda x, y: -8 * x[0] - 4 * x[1] + 4 * y[0] - 40 * y[1] - 4 * y[2]
    )
    follower = Level(
        Box(low=0, shape=3),
        lambda x, y: x[0] + 2 * x[1] + y[0] + y[1] + 2 * y[2],
        lambda x, y: [
            -y[0] + y[1] + y[2] - 1,
            2 * x[0] - y[0] + 2 * y[1] - 0.5 * y[2] - 1,
            2 * x[1] + 2 * y[0] - y[1] - 0.5 * y[2] - 1,
        ],
    )
    return _example(2, leader, follower, [0, 0.9], [0, 0.6, 0.4], -29.2)


def _ex3(number: int, outer: Callable[[Array], Array]) -> Example:
    """Ex. 3, and Ex. 7-9, which wrap its objective in a function."""
    leader = Level(
        Box(0, 50, shape=2),
        lambda x, y: outer(2 * x.sum() - 3 * y.sum() - 60),
        lambda x, y: x.sum() + y[0] - 2 * y[1] - 40,
    )
    follower = Level(
        Box(-10, 20, shape=2), lambda x, y: jnp.sum((y - x + 20) ** 2), lambda x, y: 2 * y - x + 10
    )
    return _example(number, leader, follower, [0, 30], [-10, 10], 0)


def _ex4() -> Example:
    """The appendix prints -3·x₂² in F, but the paper's tables need -3·x₂, which is used here."""
    leader = Level(
        Box(low=0, shape=2),
        lambda x, y: -(x[0] ** 2) - 3 * x[1] - 4 * y[0] + y[1] ** 2,
        lambda x, y: x[0] ** 2 + 2 * x[1] - 4,
    )
    follower = Level(
        Box(low=0, shape=2),
        lambda x, y: 2 * x[0] ** 2 + y[0] ** 2 - 5 * y[1],
        lambda x, y: [
            -3 - (x[0] ** 2 - 2 * x[0] + x[1] ** 2 - 2 * y[0] + y[1]),
            4 - (x[1] + 3 * y[0] - 4 * y[1]),
        ],
    )
    return _example(4, leader, follower, [0, 2], [1.875, 0.90625], -12.6787109375)


def _ex5() -> Example:
    leader = Level(Box(), lambda x, y: (x - 1) ** 2 + (y - 1) ** 2)
    follower = Level(Box(), lambda x, y: 0.5 * y**2 + 500 * y - 50 * x * y)
    return _example(5, leader, follower, 25051 / 2501, 2050 / 2501, 203401 / 2501)


def _ex6() -> Example:
    leader = Level(Box(0, 15), lambda x, y: x**2 + (y - 10) ** 2, lambda x, y: y - x)
    follower = Level(Box(0, 20), lambda x, y: (x + 2 * y - 30) ** 2, lambda x, y: x + y - 20)
    return _example(6, leader, follower, 10, 10, 100)


def _ex10(number: int, outer: Callable[[Array], Array]) -> Example:
    leader = Level(
        Box(shape=2),
        lambda x, y: jnp.abs(
            outer((x[0] - 30) ** 2 + (x[1] - 20) ** 2 - 20 * y[0] + 20 * y[1] - 225)
        ),
        lambda x, y: [30 - x[0] - 2 * x[1], x[0] + x[1] - 25, x[1] - 15],
    )
    follower = Level(Box(0, 10, shape=2), lambda x, y: jnp.sum((y - x) ** 2))
    return _example(number, leader, follower, [20, 5], [10, 5], 0)


def _griewank(y: Array) -> Array:
    return 1 + jnp.sum(y**2) / 4000 - jnp.prod(jnp.cos(y / jnp.sqrt(jnp.arange(1.0, 11))))


def _rastrigin(y: Array) -> Array:
    return 100 + jnp.sum(y**2 - 10 * jnp.cos(2 * math.pi * y))


def _distance(x: Array, y: Array) -> Array:
    return jnp.sum(jnp.abs(x - 1) + jnp.abs(y))


def _ripples(x: Array, y: Array) -> Array:
    return jnp.abs(jnp.sin(_distance(x, y)))


def _ex12(
    number: int, objective: Callable[..., Array], exponent: Callable[..., Array], bound: float
) -> Example:
    leader = Level(Box(shape=10), objective)
    follower = Level(Box(-bound, bound, shape=10), lambda x, y: jnp.exp(exponent(x, y)))
    return _example(number, leader, follower, np.ones(10), np.zeros(10), 0)


EXAMPLES = (
    _ex1(),
    _ex2(),
    _ex3(3, lambda value: value),
    _ex4(),
    _ex5(),
    _ex6(),
    _ex3(7, jnp.abs),
    _ex3(8, lambda value: jnp.abs(jnp.sin(value))),
    _ex3(9, lambda value: jnp.abs(jnp.tan(value))),
    _ex10(10, jnp.sin),
    _ex10(11, jnp.tan),
    _ex12(12, _distance, lambda x, y: _griewank(y) * jnp.sum(x**2), math.pi),
    _ex12(13, _distance, lambda x, y: _rastrigin(y) * jnp.sum(x**2), 3),
    _ex12(14, _ripples, lambda x, y: _griewank(y) * jnp.sum(x**2), math.pi),
    _ex12(15, _ripples, lambda x, y: _rastrigin(y) * jnp.sum(x**2), 3),
    _ex12(16, _distance, lambda x, y: _griewank(x * y), math.pi),
)
