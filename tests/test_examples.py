"""Each script in examples/, against an answer found without jaxbl."""

import itertools

import jax
import numpy as np
import pytest
from models import assert_solved
from scipy.optimize import linprog
from sklearn.linear_model import ElasticNet

from examples import bidding, learning, pricing, regression, tolls


@pytest.mark.slow
def test_tolls(optimised):
    untolled, solution = tolls.main()
    assert untolled == pytest.approx(2455.870, abs=1e-3)
    assert solution.success
    assert solution.leader_value == pytest.approx(2253.918, abs=1e-3)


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
def test_pricing():
    with jax.enable_x64(False):
        markets, solutions = jax.device_get(pricing.main())
    choke = markets["size"] / markets["slope"]
    assert_solved(solutions, markets["slope"] * (choke - pricing.COST) ** 2 / 8, 1e-4)
    np.testing.assert_allclose(solutions.x, (choke + pricing.COST) / 2, rtol=5e-3)


@pytest.mark.slow
def test_learning():
    with jax.enable_x64(False):
        np.testing.assert_allclose(learning.main(), learning.TRUE_TASTES, atol=1e-2)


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
