"""Variants of a model, as a study makes them: x is fixed, or held to nearly optimal values."""

import dataclasses
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import TOLL, assert_solved
from test_exact import prove

import jaxbl
from jaxbl import Box, Exact, Level, Problem, Status
from jaxbl.problems import families

HOURS = np.arange(16)
WANTED = 1 + np.exp(-((HOURS - 12) ** 2) / 6)
WHOLESALE = 7 + 8 * np.exp(-((HOURS - 12) ** 2) / 6) + np.random.default_rng(1).normal(size=16)


def drawn(y):
    return y["use"] + y["charge"] - y["discharge"]


def profit(price, y, size):
    return (price - WHOLESALE) @ drawn(y)


HOUSEHOLD = Level(
    {name: Box(low=0, shape=16) for name in ("use", "charge", "discharge", "stored")},
    lambda price, y, size: price @ drawn(y) + 30 * jnp.sum((y["use"] - WANTED) ** 2),
    lambda price, y, size: [y["stored"] - size, y["charge"] - 2, y["discharge"] - 2, -drawn(y)],
    lambda price, y, size: (
        jnp.diff(y["stored"], append=y["stored"][:1]) - (0.9 * y["charge"] - y["discharge"] / 0.9)
    ),
)
PRICES = Box(5, 40, 16)
TARIFF = Problem(Level(PRICES, profit, lambda p, y, size: p.mean() - 20, maximize=True), HOUSEHOLD)


def highest_price(floor):
    """That of the peak, among the tariffs that earn `floor`."""

    def rows(price, y, size):
        return [price.mean() - 20, floor - profit(price, y, size)]

    return Problem(Level(PRICES, lambda price, y, size: price[12], rows, maximize=True), HOUSEHOLD)


@pytest.fixture(scope="module")
def best():
    return jaxbl.solve(TARIFF, args=(4.0,), method=Exact())


@pytest.mark.parametrize("objective", [profit, lambda price, y, size: 0 * price.sum()])
def test_exact_needs_no_branching_where_x_is_fixed(objective):
    leader = Level(Box(2 * WHOLESALE, 2 * WHOLESALE), objective, maximize=True)
    found = jaxbl.solve(Problem(leader, HOUSEHOLD), args=(4.0,), method=Exact(), time_limit=14)
    assert found.status == Status.OPTIMAL and found.stats.evaluations < 20


@pytest.mark.parametrize("maximize", [False, True])
def test_exact_still_breaks_the_ties_at_a_fixed_x(maximize):
    follower = Level(Box(0, 3, 3), lambda x, y: (y[0] + y[1] - x) ** 2 + y[2])
    leader = Level(Box(4, 4), lambda x, y: y[0] + y[2], maximize=maximize)
    found = jaxbl.solve(Problem(leader, follower), method=Exact())
    assert found.status == Status.OPTIMAL
    assert found.leader_value == pytest.approx(3 if maximize else 1, abs=1e-6)


@pytest.mark.parametrize("verbose", [False, True])
def test_scip_prints_only_if_asked(verbose, capfd):
    from jaxbl._exact import silence

    problem = Problem(Level(Box(0, 1), lambda x, y: -y), Level(Box(), lambda x, y: (y - x) ** 2))
    assert jaxbl.solve(problem, method=Exact(verbose=verbose)).success
    assert ("SCIP Status" in capfd.readouterr().out) == verbose
    with silence.errors_hidden(not verbose):
        with silence.errors_hidden(True):
            pass
        silence._scip.SCIPmessagePrintError(b"numerical troubles")
    assert ("numerical troubles" in capfd.readouterr().err) == verbose


@pytest.mark.skipif(sys.platform != "linux", reason="it needs GNU's C++ library")
def test_soplex_warns_only_if_asked_and_other_writers_go_on(capfd):
    """In numerical trouble, SCIP asks it for more digits than it has."""
    import pyscipopt

    from jaxbl._exact import silence

    for hidden in (False, True, False):
        model = pyscipopt.Model()
        model.hideOutput()
        model.setParams({"numerics/feastol": 1e-11, "presolving/maxrounds": 0})
        a, b = model.addVar(obj=1), model.addVar(obj=1)
        model.addConss([a + 2 * b >= 1, 2 * a + b >= 1])
        with silence.errors_hidden(hidden):
            model.optimize()
            os.write(2, b"progress")
        errors = capfd.readouterr().err
        assert errors == "progress" if hidden else "feasibility tolerance" in errors


@pytest.mark.slow
def test_a_result_is_never_worse_than_its_guess(best):
    problem = highest_price(float(best.leader_value) - 1e-3)
    stopped = jaxbl.finish(jaxbl.init(problem, args=(4.0,), guess=best))
    for found in (stopped, *(jaxbl.solve(problem, k, args=(4.0,), guess=best) for k in range(2))):
        assert found.success and found.leader_value >= best.x[12] - 1e-6
    proven = jaxbl.solve(problem, args=(4.0,), guess=best, method=Exact(), time_limit=5)
    assert proven.success and proven.leader_value >= best.x[12] - 1e-6


@pytest.mark.slow
def test_a_guess_of_other_args_is_not_taken_for_a_response(best):
    found = jaxbl.solve(TARIFF, args=(1.0,), guess=best)
    assert found.success and jaxbl.certify(TARIFF, found.x, found.y, args=(1.0,)).feasible
    assert found.y["stored"].max() <= 1 + 1e-6 < best.y["stored"].max()


@pytest.mark.slow
def test_a_small_linear_model_keeps_a_guess_that_rests_on_a_tie(dtype):
    for guess in (4.0, jaxbl.solve(TOLL)):
        state = jaxbl.init(TOLL, guess=guess)
        assert state._guess.certificate.feasible
        for value in (-state._guess.member.leader_value, jaxbl.finish(state).leader_value):
            np.testing.assert_allclose(value, 40, rtol=1e-4)


@pytest.mark.slow
def test_a_pessimistic_result_is_never_worse_than_its_guess():
    found = jaxbl.solve(dataclasses.replace(TOLL, pessimistic=True), guess=3.99999)
    assert found.success and 39.9999 - 1e-6 <= found.leader_value < 40


@pytest.mark.slow
def test_a_narrow_curved_row_is_followed_to_its_end(best):
    problem = highest_price(0.997 * float(best.leader_value))
    values = [jaxbl.solve(problem, key, args=(4.0,)).leader_value for key in range(5)]
    assert np.median(values) > 0.999 * max(values) > 1.02 * best.x[12]


def with_args(problem, objective, rows):
    """The same follower under another leader. All functions take one more argument."""
    leader, follower = problem.leader, problem.follower
    cost, limits = follower.objective, follower.inequalities
    return Problem(
        Level(leader.variables, objective, rows),
        Level(follower.variables, lambda x, y, _: cost(x, y), lambda x, y, _: limits(x, y)),
    )


def proven_value(problem, *args):
    with jax.enable_x64(True):
        found = prove(problem, *args)
        assert found.status == Status.OPTIMAL
        return float(found.leader_value)


@pytest.mark.slow
def test_the_range_of_x_within_a_percent_of_the_least_loss(dtype, optimised):
    fit = families.quadratic(12, seed=3)
    most = 1.01 * proven_value(fit)
    problem = with_args(
        fit, lambda x, y, w: w @ x, lambda x, y, w: fit.leader.objective(x, y) - most
    )
    for direction in (*np.eye(12)[:2], *-np.eye(12)[:2]):
        found = jaxbl.solve(problem, args=(direction,))
        assert_solved(found, proven_value(problem, direction), 1e-5 if dtype == "float64" else 1e-2)


@pytest.mark.slow
def test_a_convex_budget_may_bind_or_be_infinite_or_leave_one_point_or_none(optimised):
    plain = families.linear(12, seed=5)
    cost = plain.leader.objective
    problem = with_args(plain, lambda x, y, size: cost(x, y), lambda x, y, size: x @ x - size)
    values = {60.0: proven_value(problem, 60.0), np.inf: proven_value(plain)}
    assert values[np.inf] < values[60.0] - 1
    for size, value in values.items():
        assert_solved(jaxbl.solve(problem, args=(size,)), value)
    single = jaxbl.solve(problem, args=(0.0,))
    assert single.success and single.x @ single.x <= 5e-7
    assert jaxbl.solve(problem, args=(-1.0,)).status == Status.INFEASIBLE


@pytest.mark.slow
def test_a_capacity_of_0_has_no_derivative(dtype):
    value = jax.jit(jax.value_and_grad(lambda size: jaxbl.solve(TARIFF, args=(size,)).leader_value))
    assert np.isnan(value(0.0)[1])
    np.testing.assert_allclose(value(0.2)[1], (value(0.22)[0] - value(0.18)[0]) / 0.04, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("cost", [jnp.square, jnp.cos])
def test_only_the_entry_that_is_degenerate_has_none(derivative, cost):
    follower = Level(
        Box(0, 2, 2), lambda x, y, cap: cost(y - x).sum() - 9 * y.sum(), lambda x, y, cap: y - cap
    )
    problem = Problem(Level(Box(0, 1), lambda x, y, cap: (x - 0.5) ** 2 - 3 * y.sum()), follower)
    slopes = derivative(lambda cap: jaxbl.solve(problem, args=(cap,)).leader_value)(jnp.arange(2.0))
    assert np.isnan(slopes[0]) and slopes[1] == pytest.approx(-3, rel=1e-4)
