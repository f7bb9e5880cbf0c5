"""Routing, and what `explain` says of it. Nothing here compiles a solver."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import MARKET, TRACKING, WISH

import jaxbl
from jaxbl import Box, Level, Problem, problems
from jaxbl._analysis.sparsity import TooDense
from jaxbl._api import cli
from jaxbl._runtime.binding import setup_at, setup_of
from jaxbl.problems import families

pytestmark = pytest.mark.filterwarnings("ignore:This follower has")

DATA = np.random.default_rng(0).normal(size=(30, 30))


def model(objective, size=30, rows=None, box=None, leader=lambda x, y: jnp.sum((y - 1) ** 4)):
    return Problem(Level(Box(1, 2, size), leader), Level(box or Box(-9, 9, size), objective, rows))


def tracking(x, y):
    return jnp.sum((y - x) ** 2)


def lasso(x, y):
    penalty = jnp.abs(y).sum()
    return x @ y + penalty


def ridged(x, y):
    wanted_small = jnp.maximum(y - x, 0).sum()
    return wanted_small - jnp.abs(y).sum()


def outside(x, y):
    return 1 - jnp.sum(y**2)


def wavy(x, y):
    return tracking(x, y) + jnp.cos(3 * y).sum()


def limited(row, kind="inequalities"):
    problem = families.linear(12)
    return Problem(dataclasses.replace(problem.leader, **{kind: row}), problem.follower)


def parts(problem, args=(), method=None):
    plan = setup_of(problem, args, method or jaxbl.NestedEDA()).searched.plan
    chosen = plan.follower, plan.search.sampler, *plan.search.refiners
    return " ".join(type(part).__name__ for part in chosen)


ROUTES = {
    "small convex": (lambda: model(tracking, 2), "DenseConvex Gaussian RelaxedKKT"),
    "small quadratic": (lambda: model(tracking, 2, leader=tracking), "Simplex Gaussian Pieces"),
    "linear": (lambda: families.tariff(4), "SparseConvex Elite PenaltyPath"),
    "convex leader": (lambda: families.linear(25), "SparseConvex Elite BranchAndBound"),
    "convex row": (lambda: limited(tracking), "SparseConvex Elite BranchAndBound"),
    "concave row": (lambda: limited(outside), "SparseConvex Elite PenaltyPath Descent"),
    "convex equality": (
        lambda: limited(tracking, "equalities"),
        "SparseConvex Elite PenaltyPath Descent",
    ),
    "convex leader, many pairs": (lambda: families.linear(50), "SparseConvex Elite PenaltyPath"),
    "curved leader": (lambda: model(tracking), "SparseConvex Elite PenaltyPath Descent"),
    "smooth": (
        lambda: model(lambda x, y: jnp.sum(jnp.exp(y) - x * y)),
        "SparseConvex Elite Descent",
    ),
    "kink": (lambda: model(lasso), "SparseConvex Elite PenaltyPath Descent"),
    "concave kink": (lambda: model(ridged), "MultiStart Gaussian RelaxedKKT"),
    "curved row, large": (
        lambda: model(lambda x, y: x @ y, rows=lambda x, y: y @ y - 1),
        "SparseConvex Elite Hypergradient",
    ),
    "integer blocks": (
        lambda: model(tracking, box=Box(0, 3, 30, integer=True)),
        "Blockwise Gaussian Indifference",
    ),
    "kink beside a ridge": (
        lambda: model(lambda x, y: lasso(x, y) + y @ y),
        "NewtonCG Elite Hypergradient",
    ),
    "dense in its data": (
        lambda: model(lambda x, y: tracking(x, DATA @ y) + y @ y),
        "NewtonCG Elite Hypergradient",
    ),
    "network": (
        lambda: model(lambda x, y: tracking(x, jnp.tanh(DATA @ y))),
        "NewtonCG Elite Hypergradient",
    ),
    "wide": (lambda: model(tracking, 20_000), "NewtonCG Elite Hypergradient"),
    "curved row": (
        lambda: model(tracking, 2, lambda x, y: y @ y - 1),
        "MultiStart Gaussian RelaxedKKT",
    ),
    "large non-convex": (lambda: model(wavy, 1000), "MultiStart Gaussian Linearized"),
    "huge non-convex": (lambda: model(wavy, 5000), "MultiStart Gaussian Linearized"),
    "game": (
        lambda: Problem(
            Level(Box(0, 1), lambda x, y: x), [Level(Box(0, 1), lambda x, y: y[0] * y[1])] * 2
        ),
        "MultiStart Gaussian RelaxedKKT",
    ),
    "integers alone": (
        lambda: Problem(*[Level(Box(0, 3, integer=True), lambda x, y: x * y)] * 2),
        "MultiStart Gaussian",
    ),
}


@pytest.mark.parametrize("name", ROUTES)
def test_route(name):
    build, expected = ROUTES[name]
    assert parts(build()) == expected
    lines = dict(line.split(None, 1) for line in str(jaxbl.explain(build())).splitlines())
    assert all("since" in lines[part] for part in ("reductions", "follower", "sampler", "refiners"))


@pytest.mark.parametrize(
    ("objective", "tied"),
    [
        (lambda x, y, a: jnp.sum((y - a * x) ** 2), False),
        (lambda x, y, a: y @ np.array([[2.0, 1], [1, 2]]) @ y + a * x @ y, False),
        (lambda x, y, a: y @ np.ones((2, 2)) @ y, True),
        (lambda x, y, a: (y.sum() - x[0]) ** 2, True),
        (lambda x, y, a: y[0] ** 2 + y[1], True),
        (lambda x, y, a: jnp.sum((a * y - x) ** 2), True),
        (lambda x, y, a: a**2 * (y @ y), True),
    ],
)
def test_respond_holds_no_solver_of_ties_if_there_can_be_none(objective, tied):
    problem = model(objective, 2, leader=lambda x, y, a: y[0])
    plan = setup_at(problem, (1.0,), [np.ones(2)]).plan
    assert (plan.facts.convexity is not None, plan.ties is not None) == (True, tied)


def test_plan_is_a_key_that_ignores_numbers():
    first, second = (setup_of(MARKET, (WISH * k, 30.0), jaxbl.NestedEDA()).plan for k in (1, 2))
    assert len({first, second}) == 1
    assert " at 0x" not in repr(first)


def test_papers_method_gets_a_dual_bound_without_the_sparse_solvers():
    plan = setup_of(MARKET, (WISH, 30.0), jaxbl.KKTEDA()).plan
    assert (type(plan.follower).__name__, plan.budget.lanes) == ("DenseConvex", 1000)


def test_accelerator_gets_more_lanes(request):
    def lanes():
        return setup_of(TRACKING, (3.0, 4.0), jaxbl.NestedEDA()).searched.plan.budget.lanes

    assert lanes() == 32
    request.getfixturevalue("accelerator")
    assert lanes() == 256


def test_small_follower_that_is_convex_only_in_the_box_still_answers_any_traced_x():
    problem, seen = model(lambda x, y: x @ y**2, 2), []
    jax.eval_shape(lambda x: seen.append(setup_at(problem, (), [x])), np.ones(2))
    seen += [setup_at(problem, (), [np.full(2, x)]) for x in (1.0, -1.0)]
    solvers = [type(setup.plan.follower).__name__ for setup in seen]
    assert solvers == ["MultiStart", "DenseConvex", "MultiStart"]


@pytest.mark.parametrize(
    ("objective", "rows", "operation", "offset", "fix"),
    [
        (ridged, None, "abs", 2, "a variable of its own"),
        (wavy, None, "cos", 1, "If it is convex"),
        (lambda x, y: y.sum(), outside, "**", 1, "linearly"),
    ],
)
def test_explain_names_the_operation_its_line_and_a_fix(objective, rows, operation, offset, fix):
    line = (rows or objective).__code__.co_firstlineno + offset
    text = str(jaxbl.explain(model(objective, rows=rows)))
    assert f"{operation} at {__file__}, line {line} " in text
    assert fix in text


def test_following_the_advice_gives_the_fast_solver():
    box = {"y": Box(-9, 9, 30), "t": Box(0, 9, 30)}
    problem = model(
        lambda x, v: tracking(x, v["y"]) + v["t"].sum(),
        rows=lambda x, v: [v["y"] - v["t"], -v["y"] - v["t"]],
        box=box,
        leader=lambda x, v: v["y"].sum(),
    )
    assert parts(problem).startswith("SparseConvex")
    assert "faster" not in str(jaxbl.explain(problem))


def test_large_model_on_a_slow_solver_warns_once_at_the_users_call():
    slow, small, fast = model(ridged, 60), model(ridged, 5), model(tracking, 60)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jaxbl.explain(slow)
        assert not caught
        for problem in (slow, slow, small, fast):
            setup_of(problem)
    (warning,) = caught
    assert "abs at" in str(warning.message)
    assert warning.filename == __file__


def test_explain_compiles_nothing_and_checks_its_input(caplog):
    with jax.log_compiles():
        text = str(jaxbl.explain(problems.get("ex3").problem, method=jaxbl.KKTEDA()))
    assert "lower bound" in text
    assert not any("_advance" in record.message for record in caplog.records)
    assert "SCIP" in str(jaxbl.explain(model(tracking), method=jaxbl.Exact()))
    whole = model(tracking, box=Box(shape=30, integer=True))
    assert "lacks finite bounds" in str(jaxbl.explain(whole))
    with pytest.raises(TypeError, match="method must be"):
        jaxbl.explain(model(tracking), method="exact")


def test_command(capsys):
    assert cli.main(["explain", "ex2"]) == 0
    assert capsys.readouterr().out == f"{jaxbl.explain(problems.get('ex2').problem)}\n"


def test_leader_that_is_too_dense_for_a_descent_gets_paths(monkeypatch):
    def refuse(_):
        raise TooDense

    monkeypatch.setattr("jaxbl._refiners.descent.form_of", refuse)
    assert (
        parts(model(lambda x, y: jnp.sum(jnp.exp(y) - x * y))) == "SparseConvex Elite PenaltyPath"
    )


def test_function_that_is_named_like_one_of_jaxs_is_read_as_written():
    @jax.jit
    def _interp(a, b, t):
        return a + (b - a) * t

    assert parts(model(lambda x, y: jnp.sum(_interp(y, 2.0, x) ** 2), 2)).startswith("DenseConvex")
