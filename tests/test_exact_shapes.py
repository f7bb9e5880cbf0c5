"""`Exact` on switches, quadratic rows, and a continuous x in an integer follower's rows."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from test_exact import assert_proven, prove

from jaxbl import Box, Level, Problem, Status


def test_where_at_both_levels():
    """Below its target the follower answers 2 - x / 2."""

    def pain(y):
        return jnp.where(y < 2, (2 - y) ** 2, 0.0)

    leader = Level(Box(0, 3), lambda x, y: x * y - pain(y), maximize=True)
    assert_proven(prove(Problem(leader, Level(Box(0, 5), lambda x, y: pain(y) + x * y))), 4 / 3)


def test_quadratic_row_with_its_price():
    """The follower takes the root of x, at a price of 1 / 2y."""
    follower = Level(Box(0, 9), lambda x, y: -y, lambda x, y: y**2 - x)
    leader = Level(Box(1, 9), lambda x, y, m: y + 8 * m.inequalities, uses_multipliers=True)
    assert_proven(prove(Problem(leader, follower)), 4, 1e-5)


def test_x_without_multipliers_is_not_cut_off():
    """At x = 0 the follower has only y = 0, and no KKT point."""
    follower = Level(Box(-9, 9), lambda x, y: y, lambda x, y: y**2 - x)
    solution = prove(Problem(Level(Box(0, 3, integer=True), lambda x, y: x), follower))
    assert solution.bound <= 1e-6
    assert solution.status != Status.OPTIMAL or solution.leader_value == 0


def test_optimum_that_is_not_attained(dtype):
    """The follower rounds x down, and the leader wants the largest remainder below x = 2."""
    follower = Level(Box(0, 9, integer=True), lambda x, y: -y, lambda x, y: 2 * y - 2 * x)
    solution = prove(Problem(Level(Box(1, 3), lambda x, y: 2 * y - x), follower))
    assert_proven(solution, 0, 2e-6)
    assert solution.y == 1 and 1.999 < solution.x < 2 and solution.bound <= 0


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_continuous_x_in_the_rows_matches_a_fine_grid(seed, soft):
    """A `soft` row may be broken at a price, which gives the follower continuous variables."""
    random = np.random.default_rng(seed)
    a, b, c = random.uniform(0.5, 3, (3, 2))
    d, e, slope = random.uniform(-3, 3, 2), random.uniform(0.2, 2, 2), random.uniform(-2, 2)

    def rows(x, z):
        return jnp.stack([a @ z - 2 * x - 1, b @ z + x - 9])

    follower = Level(
        {"z": Box(0, 3, 2, integer=True), "over": Box(0, 30 * soft, 2)},
        lambda x, y: e @ y["over"] * 2 - c @ y["z"],
        lambda x, y: rows(x, y["z"]) - y["over"],
    )
    solution = prove(Problem(Level(Box(0, 5), lambda x, y: slope * x + d @ y["z"]), follower))

    x, z = np.linspace(0, 5, 20_001)[:, None], np.array(list(itertools.product(range(4), repeat=2)))
    over = np.stack([z @ a - 2 * x - 1, z @ b + x - 9], -1).clip(0)
    cost = np.where(soft | (over.max(-1) == 0), 2 * over @ e - z @ c, np.inf)
    best = (slope * x[:, 0] + (z @ d)[cost.argmin(1)]).min()
    assert solution.status == Status.OPTIMAL
    assert best - 1e-3 <= solution.bound <= solution.leader_value <= best + 1e-5
