"""Responses and certificates of convex followers, through the sparse solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import MARKET, WISH
from scipy.optimize import linprog

import jaxbl
from jaxbl import Box, Level, Problem
from jaxbl.problems import families


@pytest.mark.slow
def test_traffic_equilibrium_and_its_gradient():
    """Flow balances are dependent rows, and each origin's share of a link is not unique."""
    problem = families.traffic(14)
    follower, width = problem.follower, np.linspace(1, 9, 28)

    def total(width):
        response = jaxbl.respond(problem, width)
        return problem.leader.objective(width, response.y), response

    cost = jax.jit(jax.value_and_grad(total, has_aux=True))
    (_, response), gradient = cost(width)
    assert response.success
    times = jax.grad(follower.objective, 1)(width, response.y).ravel()
    zero = np.zeros(response.y.shape)
    rows = jax.jacfwd(follower.equalities, 1)(width, zero).reshape(-1, zero.size)
    quickest = linprog(times, A_eq=rows, b_eq=-follower.equalities(width, zero).ravel())
    assert times @ response.y.ravel() == pytest.approx(quickest.fun, rel=1e-8)
    step = 1e-4 * np.cos(np.arange(28))
    change = cost(width + step)[0][0] - cost(width - step)[0][0]
    assert gradient @ step == pytest.approx(float(change) / 2, rel=1e-4)


# Each of 13 units goes to the cheaper of two shops, or to either where they tie.
SHOPS = Problem(
    Level(Box(0, 9, 13), lambda x, y, a: x @ y[0], lambda x, y, a: x.sum() - 1, maximize=True),
    Level(
        Box(low=0, shape=(2, 13)),
        lambda x, y, a: x @ y[0] + a[0] * y[1].sum(),
        lambda x, y, a: a[1] - y.sum(0),
    ),
)


@pytest.mark.slow
def test_ties_go_to_the_leader_and_failures_are_reported():
    price = np.linspace(1, 7, 13)
    cases = np.array([[4, 1], [2.2, 3], [-1, 1], [np.nan, 1]])
    responses = jax.vmap(lambda a: jaxbl.respond(SHOPS, price, args=(a,)))(cases)
    assert responses.success.tolist() == [True, True, False, False]
    np.testing.assert_allclose(responses.y[0, 0], price <= 4, atol=1e-9)
    np.testing.assert_allclose(responses.y[1, 0], 3 * (price <= 2.2), atol=1e-9)
    np.testing.assert_allclose(responses.multipliers.inequalities[0], price.clip(0, 4), atol=1e-9)


def test_certificate_measures_the_gap_and_the_violation(dtype):
    def certify(y, stock=99.0):
        return jaxbl.certify(MARKET, np.ones(12), y, args=(WISH, stock))

    best, error = WISH - 1, 1e-9 if dtype == "float64" else 1e-3
    assert certify(best).feasible
    worse = certify(best + 0.3 * np.eye(12)[0])
    assert not worse.feasible
    assert worse.follower_gap == pytest.approx(0.045, abs=error)
    assert certify(best - 1, best.sum() - 12).feasible
    greedy = certify(best, best.sum() - 12)
    assert not greedy.feasible
    assert greedy.violation == pytest.approx(12, abs=error)
    assert certify(0 * best, -1.0).follower_gap == np.inf


def test_given_multipliers_must_prove_the_response():
    problem = Problem(
        Level(Box(0, 9, 12), lambda q, g, m: m.equalities @ g[0], uses_multipliers=True),
        Level(
            Box(0, 9, (2, 12)),
            lambda q, g: 5 * g[1].sum(),
            lambda q, g: g[0] - q,
            lambda q, g: 4 - g.sum(0),
        ),
    )
    # The offer meets all demand, so any price from 0 to 5 clears the market.
    for price, clears in ((0, True), (5, True), (5.01, False), (-0.01, False)):
        multipliers = jaxbl.Multipliers(*np.full((2, 12), price))
        output = jnp.array([[4], [0]]) * jnp.ones((1, 12))
        assert (
            jaxbl.certify(problem, np.full(12, 4), output, multipliers=multipliers).feasible
            == clears
        )


@pytest.mark.slow
def test_ties_are_broken_exactly_for_a_leader_with_kinks():
    """All splits of a need of 4 cost the same. The best has no peak, and spares the last hour."""

    def strain(x, y):
        load = y.sum(0)
        return (
            load.max()
            + 9 * jax.nn.relu(load[-1] - 0.2)
            + abs(y[0, 0] - 0.3)
            - jnp.minimum(y[0, 1], 1)
        )

    follower = Level(Box(0, 4, (3, 6)), lambda x, y: y.sum(0) @ x, None, lambda x, y: y.sum(1) - 4)
    response = jaxbl.respond(Problem(Level(Box(1, 2, 6), strain), follower), np.ones(6))
    assert float(strain(None, response.y)) == pytest.approx(11.8 / 5 - 1, abs=1e-9)


def test_leader_that_jax_cannot_differentiate_keeps_the_sparse_solver():
    def simulate(x, y):
        result = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda y: y.sum(-1), result, y, vmap_method="broadcast_all")

    problem = Problem(
        Level(Box(0, 1, 13), simulate), Level(Box(shape=13), lambda x, y: y @ (y - 2 * x))
    )
    assert jax.eval_shape(lambda: jaxbl.init(problem))._setup.plan.facts.sparse


@pytest.mark.parametrize("size", [1, 40])
def test_an_indifferent_follower_may_take_any_feasible_point(size):
    follower = Level(Box(0, 5, size), lambda x, y: 0 * y.sum(), lambda x, y: y - x)
    problem = Problem(Level(Box(0, 5), lambda x, y: x + y.sum()), follower)
    inside, outside = (jaxbl.certify(problem, 0.5, np.full(size, y)) for y in (0.2, 0.6))
    assert inside.feasible and inside.follower_gap == 0 and not outside.feasible
