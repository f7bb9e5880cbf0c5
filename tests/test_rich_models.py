"""Integer leaders, several followers, and multipliers in the leader's functions: 20 seeds each."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import assert_solved

import jaxbl
from jaxbl import Box, Level, Problem, Status


def solve_20(problem, value):
    solutions = [jaxbl.solve(problem, seed) for seed in range(20)]
    for solution in solutions:
        assert_solved(solution, value)
    return solutions


@pytest.mark.slow
def test_twelve_site_interdiction_matches_brute_force(optimised):
    """The leader closes sites within a budget; the follower fills a knapsack from the others."""
    random = np.random.default_rng(3)
    gain, weight, cost = random.uniform(1, 10, (3, 12))
    problem = Problem(
        Level(Box(0, 1, 12, integer=True), lambda x, y: gain @ y, lambda x, y: cost @ x - 22),
        Level(
            Box(0, 1, 12),
            lambda x, y: (gain * (1 - x) - x) @ y,
            lambda x, y: weight @ y - 25,
            maximize=True,
        ),
    )

    def knapsack(closed):
        order = np.argsort(-gain / weight)
        room = (weight * (1 - closed))[order]
        return (gain / weight)[order] @ np.clip(25 - (room.cumsum() - room), 0, room)

    plans = [x for x in np.array(list(itertools.product((0, 1), repeat=12))) if cost @ x <= 22]
    best = min(plans, key=knapsack)
    for solution in solve_20(problem, knapsack(best)):
        np.testing.assert_array_equal(solution.x, best)


@pytest.mark.slow
def test_mixed_optimum_is_not_the_rounded_relaxation(optimised):
    """The relaxation's optimum has n = (2.9, 2.5), and the follower leaves y[1] to the leader."""

    def valley(n):
        return 30 * (3 * (n[0] - 2.4) - 7 * (n[1] - 2.3)) ** 2 + (n[0] - 2.4) ** 2

    problem = Problem(
        Level(
            {"n": Box(-5, 10, 2, integer=True), "z": Box(0, 5)},
            lambda x, y: valley(x["n"]) + (x["z"] - 1) ** 2 + (y[0] - 5) ** 2 - y[1],
        ),
        Level(Box([-20, 0], [20, 1]), lambda x, y: (y[0] - x["n"][0] - x["z"]) ** 2),
    )
    values = {
        n: valley(n) + (n[0] - 4) ** 2 / 2 - 1
        for n in itertools.product(range(-5, 7), range(-5, 11))
    }
    best = min(values, key=values.get)
    assert best[0] != 3
    for solution in solve_20(problem, values[best]):
        assert tuple(solution.x["n"].tolist()) == best


def cournot(count):
    def firm(i):
        return Level(
            Box(low=0), lambda big, q: (12 - big - jnp.stack(q).sum()) * q[i], maximize=True
        )

    leader = Level(Box(low=0), lambda big, q: (12 - big - jnp.stack(q).sum()) * big, maximize=True)
    return Problem(leader, [firm(i) for i in range(count)])


@pytest.mark.parametrize("count", [2, 20])
@pytest.mark.slow
def test_cournot_followers(count):
    for solution in solve_20(cournot(count), 36 / (count + 1)):
        np.testing.assert_allclose(
            [solution.x, *solution.y], [6] + [6 / (count + 1)] * count, atol=1e-5
        )
        np.testing.assert_allclose(solution.follower_value, (6 / (count + 1)) ** 2, atol=1e-5)


def test_certificate_rejects_collusion():
    problem = cournot(2)
    assert jaxbl.certify(problem, 6, (2, 2)).feasible
    colluding = jaxbl.certify(problem, 6, (1.5, 1.5))  # this maximises the followers' sum
    assert not colluding.feasible
    assert colluding.follower_gap == pytest.approx(2.25**2 - 4.5)


@pytest.mark.slow
def test_game_with_no_potential():
    """One chases and one flees: a = x + 2b, and b = max(1 - a, -1)."""
    problem = Problem(
        Level(Box(-5, 10), lambda x, y: (x - 7) ** 2 + (y[0] - 4) ** 2),
        [
            Level(Box(), lambda x, y: (y[0] - x - 2 * y[1]["b"]) ** 2),
            Level(
                {"b": Box()}, lambda x, y: (y[1]["b"] + y[0] - 1) ** 2, lambda x, y: -1 - y[1]["b"]
            ),
        ],
    )
    for solution in solve_20(problem, 0.5):
        np.testing.assert_allclose(
            [solution.x, solution.y[0], solution.y[1]["b"]], [6.5, 4.5, -1], atol=1e-5
        )
        assert solution.multipliers.inequalities == (None, pytest.approx(5, abs=1e-4))


@pytest.mark.slow
def test_game_without_equilibrium_is_no_success():
    def distance(x, y):
        return (y[0] - y[1]) ** 2

    players = [Level(Box(0, 1), distance), Level(Box(0, 1), distance, maximize=True)]
    problem = Problem(Level(Box(0, 1), lambda x, y: x), players)
    for seed in range(20):
        solution = jaxbl.solve(problem, seed)
        assert not solution.success
        assert solution.status == Status.NOT_CERTIFIED


@pytest.mark.slow
def test_price_from_a_solve_that_stalled_is_not_taken():
    """In float32 the follower's solve can end just under q = 20, at a price of 1003."""
    costs = np.array([0.0, 50, 100, 1000])
    problem = Problem(
        Level(
            Box(0, 100), lambda q, g, m: m.equalities * g[0], maximize=True, uses_multipliers=True
        ),
        Level(
            Box(0, [100, 40, 40, 100]),
            lambda q, g: costs @ g,
            lambda q, g: g[0] - q,
            lambda q, g: 100 - g.sum(),
        ),
    )
    with jax.enable_x64(False):
        prices = [jaxbl.solve(problem, key).multipliers.equalities for key in range(40)]
    np.testing.assert_allclose(prices, 1000, rtol=3e-4)


@pytest.mark.slow
def test_price_is_the_optimistic_multiplier():
    problem = Problem(
        Level(
            Box(0, 100), lambda q, g, m: m.equalities * g[0], maximize=True, uses_multipliers=True
        ),
        Level(
            Box(0, [np.inf, 40, 40, np.inf]),
            lambda q, g: jnp.array([0, 50, 100, 1000]) @ g,
            lambda q, g: g[0] - q,
            lambda q, g: 100 - g.sum(),
        ),
    )
    for solution in solve_20(problem, 20_000):
        np.testing.assert_allclose(
            [solution.x, solution.multipliers.equalities], [20, 1000], rtol=1e-6
        )
    # At q = 20 every price from 100 to 1000 clears the market, and no other does.
    for price, clears in ((100, True), (1000, True), (1001, False)):
        multipliers = jaxbl.Multipliers(price, price)
        assert (
            jaxbl.certify(problem, 20, [20, 40, 40, 0], multipliers=multipliers).feasible == clears
        )
