"""Each script in examples/, against an answer found without jaxbl."""

import itertools

import jax
import numpy as np
import pytest
from models import assert_solved
from scipy.optimize import linprog
from sklearn.linear_model import ElasticNet, lasso_path

from examples import (
    bidding,
    cleaning,
    commitment,
    cone,
    decisions,
    lasso,
    learning,
    pricing,
    regression,
    scenarios,
    ties,
    tolls,
)


@pytest.mark.slow
def test_tolls(optimised):
    untolled, solution = tolls.main()
    assert untolled == pytest.approx(2455.870, abs=1e-3)
    assert solution.success
    assert solution.leader_value == pytest.approx(2253.918, abs=1e-3)


@pytest.mark.slow
def test_ties(optimised):
    def worst_profit(price):
        costs, sums = np.ravel(price + ties.WAIT), np.kron(np.eye(3), np.ones(6))
        rows = {"A_eq": sums, "b_eq": ties.NEED, "bounds": (0, ties.POWER)}
        least = linprog(costs, **rows).fun
        return linprog(np.tile(price - ties.COST, 3), [costs], [least + 1e-9], **rows).fun

    promised, guaranteed, safe = jax.device_get(ties.main())
    assert guaranteed == pytest.approx(worst_profit(promised.x), abs=1e-3)
    assert_solved(safe, worst_profit(safe.x), 1e-5)
    assert guaranteed + 10 < 0.9999 * promised.leader_value < safe.leader_value


@pytest.mark.slow
def test_regression(capsys):
    solution, data = regression.main(), regression.load()

    def fit(l1, l2):
        model = ElasticNet(
            l1 + l2,
            l1_ratio=l1 / (l1 + l2),
            positive=True,
            fit_intercept=False,
            tol=1e-12,
            max_iter=10**5,
        )
        return model.fit(*data["train"]).coef_

    grid = itertools.product(np.logspace(-4, 1, 21), repeat=2)
    assert solution.success
    assert (
        solution.leader_value
        <= min(regression.error(fit(*pair), *data["validation"]) for pair in grid) + 1e-8
    )
    np.testing.assert_allclose(
        solution.y, fit(*(10 ** float(solution.x[k]) for k in ("l1", "l2"))), atol=1e-6
    )
    assert "test error" in capsys.readouterr().out


@pytest.mark.slow
def test_cleaning(optimised):
    with jax.enable_x64(False):
        caught, before, after = cleaning.main()
    assert caught > 0.95
    assert after > before + 0.05


@pytest.mark.slow
def test_lasso():
    solution, data = lasso.main(), lasso.load()
    grid = np.exp([*np.linspace(lasso.HIGH, -3, 60), float(solution.x)])
    penalties, path, _ = lasso_path(*data["train"], alphas=grid, tol=1e-12, max_iter=10**5)
    assert_solved(solution, min(lasso.error(weights, *data["validation"]) for weights in path.T))
    np.testing.assert_array_equal(solution.y == 0, path[:, penalties == grid[-1]][:, 0] == 0)


@pytest.mark.slow
def test_decisions():
    with jax.enable_x64(False):
        earned = decisions.main()
    assert earned[-1] > 1.01 * earned[0]


@pytest.mark.slow
def test_pricing():
    with jax.enable_x64(False):
        markets, solutions = jax.device_get(pricing.main())
    choke = markets["size"] / markets["slope"]
    assert_solved(solutions, markets["slope"] * (choke - pricing.COST) ** 2 / 8, 1e-4)
    np.testing.assert_allclose(solutions.x, (choke + pricing.COST) / 2, rtol=5e-3)


@pytest.mark.slow
def test_scenarios(optimised):
    prices = np.linspace(0.5, 12, 5000)[:, None]
    heat = (scenarios.NEED - prices[:, None] / 2).clip(0, scenarios.POWER).mean(1)
    assert_solved(scenarios.main(), ((prices - scenarios.COST) * heat).max(0).sum(), 1e-4)


@pytest.mark.slow
def test_cone():
    fees = np.linspace(0, 8, 20_000)[:, None]
    ratios = (cone.RETURN - fees * cone.OURS).clip(0) / cone.RISK
    held = cone.LIMIT * ratios / cone.RISK / np.linalg.norm(ratios, axis=1, keepdims=True)
    assert_solved(solution := cone.main(), (fees * held * cone.OURS).sum(1).max(), 1e-5)
    price = solution.follower_value / cone.LIMIT
    assert solution.multipliers.inequalities == pytest.approx(float(price), rel=1e-6)


@pytest.mark.slow
def test_learning():
    with jax.enable_x64(False):
        np.testing.assert_allclose(learning.main(), learning.TRUE_TASTES, atol=1e-2)


@pytest.mark.slow
def test_bidding():
    def profit(bid):
        lines = np.hstack([np.zeros((3, 3)), bidding.FLOWS])
        market = linprog(
            [bid, *bidding.RIVAL_BIDS, 0, 0],
            *(np.vstack([lines, -lines]), np.tile(bidding.LIMITS, 2)),
            *(np.hstack([np.eye(3), -bidding.OUTFLOWS]), bidding.DEMAND),
            bounds=[(0, 200), (0, 100), (0, 200), (None, None), (None, None)],
        )
        return (market.eqlin.marginals[0] - bidding.COST) * market.x[0]

    assert_solved(bidding.main(), max(profit(bid - 1e-7) for bid in range(11, 101)))


@pytest.mark.slow
def test_commitment():
    """At a corner of the dispatch every running unit but one is at a limit."""
    corners = []
    for levels in itertools.product(range(3), repeat=4):
        output = np.choose(levels, [0, commitment.LEAST, commitment.MOST])
        for free in np.flatnonzero(levels):
            rest = commitment.DEMAND - np.delete(output, free).sum()
            if commitment.LEAST[free] <= rest <= commitment.MOST[free]:
                corners.append([np.where(np.arange(4) == free, rest, output), np.sign(levels)])
    ours, theirs = np.array(corners)[..., 0], np.array(corners)[..., 1:]
    paid = (theirs * [commitment.RIVAL_PRICES, commitment.RIVAL_STARTS]).sum((1, 2))
    profits = []
    for own, others in zip(ours, paid, strict=True):
        best = linprog(-own, own - ours, paid - others, bounds=[(0, 60), (0, 100)])
        profits += [-best.fun - own @ [commitment.COST, commitment.START]] if best.success else []
    for solution in commitment.main():
        assert_solved(solution, max(profits))
