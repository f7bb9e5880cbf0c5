"""`report`: names, what binds and its worth, baselines, and failures."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from models import DRIVERS, TOLL

import jaxbl
from jaxbl import Box, Exact, Level, Problem, Status

slow = pytest.mark.slow
COST, HABIT = np.array([4.0, 6, 14]), np.array([20.0, 30, 40])
CUSTOMERS = Level(
    {"use": Box(low=0, shape=3)},
    lambda price, y, cap: price @ y["use"] + jnp.sum((y["use"] - HABIT) ** 2) / 2,
    lambda price, y, cap: {"fuse": y["use"] - 50},
    lambda price, y, cap: {"need": y["use"].sum() - 90},
)
RETAILER = Level(
    Box(0, 25, 3),
    lambda price, y, cap: (price - COST) @ y["use"],
    lambda price, y, cap: {"cap": price.mean() - cap},
    maximize=True,
)
TARIFF = Problem(RETAILER, CUSTOMERS)


def proven(problem, *args):
    return jaxbl.report(problem, jaxbl.solve(problem, args=args, method=Exact()), args=args)


def searched(problem, *args):
    return jaxbl.report(problem, jaxbl.solve(problem, args=args), args=args)


def column(entries, key):
    return [entry[key] for entry in entries]


def text(found):
    return " ".join(str(found).split())


def test_each_scalar_is_listed_by_name_with_its_worth(dtype):
    found = proven(TARIFF, 14.0)
    rows, variables = pd.DataFrame(found.rows), pd.DataFrame(found.variables)
    assert list(rows) == ["level", "name", "index", "value", "binding", "multiplier"]
    assert list(variables) == list(rows)
    assert list(rows.name) == ["cap", "fuse", "fuse", "fuse", "need"]
    assert list(rows["index"]) == [(), 0, 1, 2, ()]
    assert list(rows.level) == ["leader"] + 4 * ["follower"]
    assert list(rows.binding) == [True, False, False, False, True]
    np.testing.assert_allclose(rows.value, [0, -23, -19, -18, 0], atol=1e-3)
    # A higher cap raises all prices alike, and is earned on 90 units. One more unit costs 14.
    np.testing.assert_allclose(rows.multiplier, [90, 0, 0, 0, -14], rtol=1e-3)
    assert list(variables.name) == 3 * ["x"] + 3 * ["use"]
    np.testing.assert_allclose(variables.value, [7, 13, 22, 27, 31, 32], rtol=1e-4)
    assert found.worst_value == found.leader_value == pytest.approx(554, rel=1e-5)
    assert found.central_value == pytest.approx(50 * 21 + 40 * 11, rel=1e-4)
    assert text(found).index("cap") < text(found).index("not binding: fuse")
    assert "rests on a tie" not in text(found) and "not unique" not in text(found)
    assert pickle.loads(pickle.dumps(found)).rows == found.rows


def test_an_answer_that_rests_on_a_tie_says_so():
    found = proven(TOLL)
    assert [found.leader_value, found.worst_value, found.central_value] == pytest.approx(
        [40, 0, 90]
    )
    assert "rests on a tie: another best response gives the leader 0" in text(found)


def test_bad_points_are_refused():
    solution = jaxbl.solve(TARIFF, args=(14.0,), method=Exact())
    tighter = dataclasses.replace(CUSTOMERS, inequalities=lambda p, y, cap: {"fuse": y["use"] - 30})
    with pytest.raises(ValueError, match="another problem, or of other args"):
        jaxbl.report(Problem(RETAILER, tighter), solution, args=(14.0,))
    with pytest.raises(ValueError, match=r"batch\[0\]"):
        jaxbl.report(TARIFF, jax.tree.map(lambda a: np.stack([a, a]), solution), args=(14.0,))
    with pytest.raises(ValueError, match="point must have the structure"):
        jaxbl.report(TARIFF, [1.0, 2.0], args=(14.0,))
    with pytest.raises(ValueError, match="Give a finite x"):
        jaxbl.report(TOLL, np.nan)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: jaxbl.report(TOLL, x))(1.0)


def test_a_problem_prints_its_names_and_counts():
    assert text(TARIFF) == (
        "Problem leader maximizes variables 3 inequalities 1: cap follower minimizes "
        "variables 3: use (3) inequalities 3: fuse (3) equalities 1: need "
        "Rows are counted with a scalar for each of args."
    )
    needy = Level(Box(0, 3, 2, integer=True), jnp.vdot, lambda x, y, data: data["A"] @ y)
    shown = text(Problem(RETAILER, [needy] * 5, pessimistic=True))
    assert "pessimistic" in shown and "variables 2; 2 integer inequalities not known" in shown
    assert shown.count("follower[") == 3 and "and 2 more followers" in shown


@slow
def test_any_x_gets_a_response(dtype):
    safe = jaxbl.report(TOLL, 3.0)
    assert [safe.leader_value, safe.worst_value] == pytest.approx([30, 30], rel=1e-4)
    assert column(safe.variables, "multiplier") == pytest.approx([0, 0, 1], abs=1e-3)
    # No multiplier exists where the leader could gain by moving.
    flat = jaxbl.report(TARIFF, np.full(3, 14.0), args=(14.0,))
    assert flat.rows[0]["binding"] and np.isnan(flat.rows[0]["multiplier"])
    dear = jaxbl.report(TARIFF, np.array([27.0, 15, 15]), args=(14.0,))
    assert "worst first: leader cap, by 5 leader a bound of x[0], by 2" in text(dear)


@slow
def test_rounding_breaks_no_row_whose_terms_are_alike():
    leader = Level(Box(0, 900, (2, 1000)), lambda x, y: y, lambda x, y: x[0] - x[1] + 1e-12)
    follower = Level(Box(0, 1), lambda x, y: (y - 2) ** 2)
    found = jaxbl.report(Problem(leader, follower), np.full((2, 1000), 900.0))
    assert all(column(found.rows, "binding")) and "Broken" not in text(found)


@slow
def test_a_search_gives_the_same_worth(dtype):
    assert searched(TARIFF, 14.0).rows[0]["multiplier"] == pytest.approx(90, rel=1e-3)


@slow
def test_costs_that_are_known_only_by_their_differences_are_not_unique(dtype):
    def fitted(anchor):
        def misfit(x, y):
            return ((y - np.array([0.5, 0.3, 0.2])) ** 2).sum() + anchor * x[0] ** 2

        split = Level(Box(0, 1, 3), lambda x, y: x @ y + y @ y, equalities=lambda x, y: y.sum() - 1)
        return searched(Problem(Level(Box(-5, 5, 3), misfit), split))

    assert "x is not unique to first order: x[0], x[1], x[2] can change" in text(fitted(0.0))
    assert "not unique" not in text(fitted(1.0))


@slow
def test_rows_that_bind_together_are_each_worth_nothing():
    rows = lambda x, y: {"one": x - 2, "same": 2 * x - 4}  # noqa: E731
    found = proven(Problem(dataclasses.replace(TOLL.leader, inequalities=rows), DRIVERS))
    assert column(found.rows[:2], "binding") == [True, True]
    assert column(found.rows[:2], "multiplier") == [0, 0]


@slow
def test_bounds_fixed_variables_and_equalities_have_their_worth():
    leader = Level(
        {"free": Box(0, 2), "fixed": Box(1, 1), "tied": Box()},
        lambda x, y: 3 * y - 2 * x["fixed"] - 5 * x["tied"],
        equalities=lambda x, y: x["tied"] - 1,
        maximize=True,
    )
    found = proven(Problem(leader, Level(Box(), lambda x, y: (y - 2 * x["free"]) ** 2)))
    assert column(found.variables, "multiplier") == pytest.approx([2, 6, 0, 0])
    assert found.rows[0]["multiplier"] == pytest.approx(-5)
    assert found.central_value == np.inf


@slow
def test_multipliers_that_are_not_unique_are_the_smallest():
    follower = Level(Box(low=0), lambda x, y: (y - x) ** 2, lambda x, y: {"closed": y})
    found = jaxbl.report(Problem(Level(Box(1, 3), lambda x, y: x + y), follower), 2.0)
    assert found.rows[0]["multiplier"] == pytest.approx(4)
    assert found.variables[1]["binding"] and found.variables[1]["multiplier"] == 0


@slow
def test_a_tie_that_breaks_a_row_is_named():
    leader = Level(Box(0, 9), lambda x, y: -x, lambda x, y: {"quiet": y[1] - 1})
    found = proven(Problem(leader, DRIVERS))
    assert found.worst_value == pytest.approx(-4)
    assert "another best response breaks quiet" in text(found)


@slow
def test_the_worst_value_of_a_curved_leader_is_searched_for():
    leader = Level(Box(0, 9), lambda x, y: (y[0] - 6) ** 2)
    found = jaxbl.report(Problem(leader, DRIVERS), 4.0)
    assert [found.leader_value, found.worst_value] == pytest.approx([0, 36], abs=1e-3)


@slow
def test_the_worst_of_several_choices_names_the_row_that_it_breaks():
    chooser = Level(Box(0, 2, integer=True), lambda x, y: (y - x) ** 2)
    leader = Level(Box(0, 2), lambda x, y: 3 * y, lambda x, y: {"none": y - 0.5, "few": y - 1.5})
    found = jaxbl.report(Problem(leader, chooser), 0.5)
    assert [found.leader_value, found.worst_value] == [0, 3]
    assert "gives the leader 3, and one breaks none." in text(found)


@slow
@pytest.mark.parametrize("offset", [0, 100_000])
def test_a_tie_is_told_though_float32_cannot_prove_which_response_is_worst(offset):
    """A large value has too few digits left for the bound."""
    chooser = Level(Box(0, 2, integer=True), lambda x, y: (y - x) ** 2 + offset)
    with jax.enable_x64(False):
        found = jaxbl.report(Problem(Level(Box(0, 2), lambda x, y: 3 * y), chooser), 0.5)
    np.testing.assert_equal(found.worst_value, np.nan if offset else 3)
    assert "another best response gives the leader 3." in text(found)


@slow
def test_a_pessimistic_answer_is_its_own_worst():
    found = searched(dataclasses.replace(TOLL, pessimistic=True))
    assert found.worst_value == found.leader_value == pytest.approx(40, rel=1e-3)
    assert "rests on a tie" not in text(found)


@slow
def test_a_game_has_worth_and_numbered_followers(dtype):
    def firm(i):
        profit = lambda tax, q: q[i] * (10 - q[0] - q[1] - tax)  # noqa: E731
        return Level(Box(low=0), profit, lambda tax, q: {"plant": q[i] - 9}, maximize=True)

    state = Level(Box(0, 9), lambda t, q: t * (q[0] + q[1]), lambda t, q: t - 2, maximize=True)
    found = searched(Problem(state, [firm(0), firm(1)]))
    assert found.rows[0]["multiplier"] == pytest.approx(2 * (10 - 2 * 2) / 3, rel=1e-3)
    assert [(r["name"], r["index"]) for r in found.rows[1:]] == [("plant", 0), ("plant", 1)]
    assert np.isnan(found.worst_value) and found.central_value == pytest.approx(36, rel=1e-3)


@slow
def test_followers_that_do_not_interact_are_numbered():
    def household(i):
        cost = lambda x, y: x * y[i]["use"].sum() + ((y[i]["use"] - 4 - i) ** 2).sum() / 2  # noqa: E731
        return Level({"use": Box(0, 3.5, 2)}, cost)

    revenue = lambda x, y: x * sum(own["use"].sum() for own in y)  # noqa: E731
    found = searched(
        Problem(Level(Box(0, 1), revenue, maximize=True), list(map(household, (0, 1))))
    )
    assert column(found.variables[1:], "index") == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert column(found.variables, "multiplier") == pytest.approx([11, 0, 0, 0.5, 0.5])


@slow
@pytest.mark.parametrize("size", [3, 300])
def test_the_reaction_of_a_follower_with_kinks_is_included(size):
    target = np.where(np.arange(size) < 2, 3.0, 0.5)
    lasso = Level(Box(shape=size), lambda x, w: ((w - target) ** 2).sum() / 2 + x * abs(w).sum())
    found = searched(Problem(Level(Box(0, 2), lambda x, w: w.sum(), lambda x, w: x - 1), lasso))
    assert found.rows[0]["multiplier"] == pytest.approx(2, rel=1e-4)
    assert found.worst_value == pytest.approx(4, rel=1e-4)


@slow
def test_a_leader_on_a_kink_has_the_right_worth_or_nan():
    follower = Level(Box(shape=2), lambda x, y: ((y - x) ** 2).sum())
    peak = Level(Box(-9, 9, 2), lambda x, y: y.max(), lambda x, y: 2 - x.sum())
    assert searched(Problem(peak, follower)).rows[0]["multiplier"] == pytest.approx(0.5)
    jagged = Level(Box(0, 1, 2), lambda x, y: -jnp.maximum(y, 3 * y - 2).sum())
    found = jaxbl.report(Problem(jagged, follower), np.ones(2))
    assert np.isnan(column(found.variables[:2], "multiplier")).all()


@slow
def test_a_leader_that_is_paid_a_price_may_get_a_lower_one():
    dispatch = Level(
        {"ours": Box(0, 5), "rival": Box(0, 9)},
        lambda offer, y: offer * y["ours"] + 8 * y["rival"],
        equalities=lambda offer, y: 5 - y["ours"] - y["rival"],
    )
    paid = lambda offer, y, m: m.equalities * y["ours"]  # noqa: E731
    found = proven(Problem(Level(Box(1, 3), paid, maximize=True, uses_multipliers=True), dispatch))
    assert found.leader_value == pytest.approx(40)
    assert found.worst_value == pytest.approx(5 * found.variables[0]["value"])
    assert np.isnan(found.central_value)


@slow
def test_integers_have_baselines_and_no_multipliers():
    follower = Level(Box(0, 1, 2, integer=True), lambda x, y: -y.sum(), lambda x, y: y.sum() - x)
    leader = Level(
        Box(0, 2, integer=True), lambda x, y: 3 * y[0] - 2 * y[1] - 1.5 * x, maximize=True
    )
    found = proven(Problem(leader, follower))
    assert [found.leader_value, found.worst_value, found.central_value] == [1.5, -3.5, 1.5]
    assert np.isnan(found.rows[0]["multiplier"])


@slow
@pytest.mark.parametrize("solved", [proven, searched])
def test_a_row_that_cannot_be_met_is_named(solved):
    rows = lambda p, y, cap: {"cap": p.mean() - cap, "peak": y["use"].sum() - 72}  # noqa: E731
    found = solved(Problem(dataclasses.replace(RETAILER, inequalities=rows), CUSTOMERS), 14.0)
    assert "INFEASIBLE" in text(found) and "worst first: leader peak, by 18" in text(found)


@slow
@pytest.mark.parametrize("solved", [proven, searched])
def test_an_infeasible_follower_gets_a_small_conflict(solved):
    def rows(x, y):
        return {"fuse": y - 5, "pair": 9 - y[1] - y[3], "spare": y[0] - y[2], "line": y[1] - 3}

    follower = Level(Box(0, [9, 9, 9, 4, 9]), lambda x, y: x * y.sum(), rows)
    found = solved(Problem(Level(Box(1, 2), lambda x, y: x * y[0]), follower))
    assert "FOLLOWER_INFEASIBLE" in text(found)
    conflicts = ("line, pair, y[3] <= 4.", "fuse[3], line, pair.")
    assert any(f"cannot meet these together: {own}" in text(found) for own in conflicts)


@slow
@pytest.mark.parametrize("function", [jnp.log, jnp.sqrt])
def test_an_objective_that_is_undefined_on_the_rows_is_named(function, dtype):
    def problem(need):
        cost = lambda x, y: x @ y - 100 * function(y - 100).sum()  # noqa: E731
        follower = Level(Box(low=0, shape=3), cost, equalities=lambda x, y: y.sum() - need)
        return Problem(Level(Box(1, 25, 3), jnp.vdot, maximize=True), follower)

    failed = jaxbl.solve(problem(90.0))
    assert failed.status == Status.NOT_FINITE
    assert "NaN or infinite: the follower's objective" in text(jaxbl.report(problem(90.0), failed))
    assert jaxbl.solve(problem(-90.0)).status != Status.CONVERGED


@slow
def test_a_row_that_is_not_finite_is_named():
    rows = lambda x, y: {"fine": x - 5, "root": jnp.sqrt(-1 - x)}  # noqa: E731
    found = searched(Problem(dataclasses.replace(TOLL.leader, inequalities=rows), DRIVERS))
    assert "NOT_FINITE" in text(found) and "the leader's inequalities (root)." in text(found)
