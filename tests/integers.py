"""Random models with an integer follower, and their optima by trying everything."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

from jaxbl import Box, Level, Problem

N, M, ROWS, TOP = 2, 3, 3, 3


def draw(seed):
    """Small whole coefficients, so that the follower often ties. Odd seeds get fractions too."""
    random = np.random.default_rng(seed)

    def numbers(low, high, *shape):
        return random.integers(low, high + 1, shape) + seed % 2 * random.uniform(0, 0.3, shape)

    return {
        "c": numbers(-9, 9, N + M),
        "d": random.integers(-2, 3, M) * 1.0,
        "C": random.integers(-1, 2, (M, N)) * (seed % 3 == 0) * 1.0,
        "A": numbers(-4, 5, ROWS, N + M),
        "b": numbers(-2, 12, ROWS),
        "G": numbers(-3, 3, N + M),
        "h": numbers(-4, 6),
    }


def joined(x, y):
    return jnp.concatenate([x, *y])


def model(continuous):
    """The follower's last `continuous` variables need not be whole."""
    y = [Box(0, TOP, M - continuous, integer=True), Box(0, TOP, continuous)]
    return Problem(
        Level(
            Box(0, TOP, N, integer=True),
            lambda x, y, data: data["c"] @ joined(x, y),
            lambda x, y, data: data["G"] @ joined(x, y) - data["h"],
        ),
        Level(
            y,
            lambda x, y, data: (data["d"] + data["C"] @ x) @ jnp.concatenate(y),
            lambda x, y, data: data["A"] @ joined(x, y) - data["b"],
        ),
    )


def _least(cost, rows, limits, fixed):
    """Of cost @ z over rows @ z <= limits, where z begins with the fixed entries."""
    count, fixed = len(fixed), np.array(fixed, float)
    limits = limits - rows[:, :count] @ fixed
    if count == len(cost):
        return cost @ fixed if (limits >= -1e-9).all() else np.inf
    found = linprog(cost[count:], rows[:, count:], limits, bounds=(0, TOP))
    return cost[:count] @ fixed + found.fun if found.success else np.inf


def answer(data, x, continuous):
    """The follower's value, and the leader's best with and without its own row."""
    points = [(*x, *y) for y in itertools.product(range(TOP + 1), repeat=M - continuous)]
    cost = np.append(np.zeros(N), data["d"] + data["C"] @ x)
    values = [_least(cost, data["A"], data["b"], point) for point in points]
    if (value := min(values)) == np.inf:
        return np.inf, np.inf, np.inf
    tied = [point for point, own in zip(points, values, strict=True) if own <= value + 1e-9]
    rows, limits = np.vstack([data["A"], cost, data["G"]]), np.r_[data["b"], value, data["h"]]
    return value, *(
        min(_least(data["c"], rows[:end], limits[:end], point) for point in tied)
        for end in (None, -1)
    )


def optimum(data, continuous):
    """inf if the problem is infeasible."""
    leaders = itertools.product(range(TOP + 1), repeat=N)
    return min(answer(data, np.array(x), continuous)[1] for x in leaders)
