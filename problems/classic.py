"""Small problems, each with one trap that catches common solvers.

Published ones follow their statements in BASBLib (Paulavičius and Adjiman).
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import Box, Level, Problem
from jaxbl.problems.example import Example

_MITSOS = "Mitsos and Barton (2007), via BASBLib"
_OWN = "Constructed for jaxbl"


def _example(
    name: str, source: str, leader: Level, follower: Level, x: Any, y: Any, optimum: float
) -> Example:
    return Example(
        name, Problem(leader, follower), np.array(x, float), np.array(y, float), optimum, source
    )


def _two_discs(x: Array, y: Array) -> list[Array]:
    return [
        (y[0] - x[0]) ** 2 + (y[1] - x[0] - 1) ** 2 - 1,
        (y[0] + x[1]) ** 2 + (y[1] - x[1] - 1) ** 2 - 1,
    ]


_OMEGA = 0.5671432904097838  # the root of w·exp(w) = 1

EXAMPLES = (
    # The leader would rather have the follower's other, merely local, minimum.
    _example(
        "local-minimum",
        _MITSOS,
        Level(Box(0.1, 1), lambda x, y: y),
        Level(Box(-1, 1), lambda x, y: x * (16 * y**4 + 2 * y**3 - 8 * y**2 - 1.5 * y + 0.5)),
        *(0.5, 0.5, 0.5),
    ),
    # The optimum lies exactly where the response jumps from one minimum to another.
    _example(
        "jump",
        _MITSOS,
        Level(Box(-1, 1), lambda x, y: (x - 0.25) ** 2 + y**2),
        Level(Box(-1, 1), lambda x, y: y**3 / 3 - x * y),
        *(0.25, 0.5, 0.25),
    ),
    # The follower's feasible set has two parts, and it is indifferent between them.
    _example(
        "split-domain",
        _MITSOS,
        Level(Box(0, 1), lambda x, y: y),
        Level(Box(-10, 10), lambda x, y: y**2, lambda x, y: 1 - y**2),
        *(0.5, -1, -1),
    ),
    # A linear follower with an edge of optima, of which the leader wants one end.
    _example(
        "tie",
        "Bard (1991), via BASBLib",
        Level(Box(0, 10), lambda x, y: -x + 10 * y[0] - 2 * y[1]),
        Level(Box(0, 10, 2), lambda x, y: -y.sum(), lambda x, y: [x + y - 1, y.sum() - 1]),
        *(0, [0, 1], -2),
    ),
    # The leader's constraint can be met at one x only, where the follower is indifferent.
    _example(
        "isolated-point",
        _MITSOS,
        Level(Box(-1, 1), lambda x, y: y**2, lambda x, y: [y - 0.1, -y - 0.1]),
        Level(Box(-1, 1), lambda x, y: y * (x + jnp.exp(x))),
        *(-_OMEGA, 0, 0),
    ),
    # A leader equality, met where the follower's feasible set is a single point.
    _example(
        "leader-equality",
        "Dempe and Dutta (2012), via BASBLib",
        Level(Box(0, 10, 2), lambda x, y: -y[1], equalities=lambda x, y: y[0] * y[1]),
        Level(Box(-10, 10, 2), lambda x, y: y[0] ** 2 + (y[1] + 1) ** 2, _two_discs),
        *([1, 1], [0, 2], -2),
    ),
    # The optimum is on the edge of the follower's domain, away from a local optimum at x = 5.
    _example(
        "domain-edge",
        "Bard (1988), via BASBLib",
        Level(Box(0, 10), lambda x, y: (x - 5) ** 2 + (2 * y + 1) ** 2),
        Level(
            Box(0, 10),
            lambda x, y: (y - 1) ** 2 - 1.5 * x * y,
            lambda x, y: [y - 3 * x + 3, x - y / 2 - 4, x + y - 7],
        ),
        *(1, 0, 17),
    ),
    # The follower's KKT conditions have no solution at the optimum.
    _example(
        "no-multipliers",
        "Dempe and Dutta (2012), via BASBLib",
        Level(Box(-10, 10), lambda x, y: (x - 1) ** 2 + y**2),
        Level(Box(-10, 10), lambda x, y: x**2 * y, lambda x, y: y**2),
        *(1, 0, 0),
    ),
    # The follower's minimum is so flat that a sloppy solve leaves the leader room to cheat.
    _example(
        "flat-minimum",
        "Shimizu, Ishizuka and Bard (1997), via BASBLib",
        Level(Box(0, 12.5), lambda x, y: 16 * x**2 + 9 * y**2, lambda x, y: y - 4 * x),
        Level(Box(0, 50), lambda x, y: (x + y - 20) ** 4, lambda x, y: 4 * x + y - 50),
        *(11.25, 5, 2250),
    ),
    # y₀ + y₁ = x is stated three times over, and y₂ is fixed. The response is y₀ = (x + 1) / 2.
    _example(
        "dependent-rows",
        _OWN,
        Level(Box(0, 6), lambda x, y: (x - 4) ** 2 + 4 * (y[0] - 1) ** 2 + y[2]),
        Level(
            Box([-5, -5, 2], [5, 5, 2]),
            lambda x, y: (y[0] - 1) ** 2 + y[1] ** 2 + y[2],
            lambda x, y: [y[0] + y[1] - x, x - y[0] - y[1]],
            lambda x, y: 2 * (y[0] + y[1] - x),
        ),
        *(2.5, [1.75, 0.75, 2], 6.5),
    ),
    # A lasso: the response is (3, 1, -2) shrunk towards 0 by x, and one entry ends on its kink.
    _example(
        "kink",
        _OWN,
        Level(Box(0, 4), lambda x, y: jnp.sum((y - jnp.array([1.0, 0.5, -1.0])) ** 2)),
        Level(
            Box(-5, 5, 3),
            lambda x, y: jnp.sum((y - jnp.array([3.0, 1.0, -2.0])) ** 2 / 2 + x * jnp.abs(y)),
        ),
        *(1.5, [1.5, 0, -0.5], 0.75),
    ),
    # The functions are NaN on most of the box. The response is y = x.
    _example(
        "partly-undefined",
        _OWN,
        Level(Box(-10, 5), lambda x, y: y - 2 * jnp.log(x)),
        Level(Box(-10, 5), lambda x, y: y - x * jnp.log(y)),
        *(2, 2, 2 - 2 * math.log(2)),
    ),
)
