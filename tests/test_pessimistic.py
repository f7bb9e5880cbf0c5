"""Ties that go against the leader: responses, both checks, both methods, and files."""

import contextlib
import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbl
from jaxbl import Box, Exact, Level, NestedEDA, Problem, Status
from jaxbl._api import cli
from jaxbl.problems import families

slow = pytest.mark.slow


def pessimistic(leader, follower):
    return Problem(leader, follower, pessimistic=True)


def optimistic(problem):
    return dataclasses.replace(problem, pessimistic=False)


def buyer(worth, i=(), **box):
    return Level(Box(0, 1, **box), lambda p, y: (worth - p) * y[i], maximize=True)


def takes_up_to_x(leader):
    return pessimistic(
        Level(Box(0, 4), leader), Level(Box(0, 5), lambda x, y: 0 * y, lambda x, y: y - x)
    )


SELLER = Level(Box(0, 10), lambda p, y: p * sum(jax.tree.leaves(y)), maximize=True)
UNDERCUT = pessimistic(SELLER, buyer(4))
COUPLING = pessimistic(
    Level(Box(0, 5), lambda x, y: x, lambda x, y: y[0] - 2, maximize=True),
    Level(Box(0, 5, 2), lambda x, y: y[1], lambda x, y: y[0] - x),
)
WELLS = Level(Box(-2, 2), lambda x, y: (y**2 - 1) ** 2)
# Each with its optimum, and the status that `Exact` gives it, if it takes it.
MODELS = {
    "undercut": (UNDERCUT, 4, "CONVERGED"),
    "coupling": (COUPLING, 2, "OPTIMAL"),
    "concave": (takes_up_to_x(lambda x, y: (x - 3) ** 2 - (y - 1) ** 2 + y), 1.25, "OPTIMAL"),
    "equality": (
        pessimistic(
            Level(Box(0, 3, 2), lambda x, y: x[0] - x[1] + y[1], equalities=lambda x, y: y[0] - 1),
            Level(Box(0, 3, 2), lambda x, y: y[1], lambda x, y: [x[0] - y[0], y[0] - x[1]]),
        ),
        0,
        "OPTIMAL",
    ),
    "dead-band": (
        pessimistic(
            Level(Box(0, 4), lambda x, y: (x - 2) ** 2 + y, lambda x, y: -y - 5),
            Level(Box(-5, 5), lambda x, y: jnp.maximum(abs(y - x) - 1, 0)),
        ),
        2.75,
        "OPTIMAL",
    ),
    "list": (pessimistic(SELLER, [buyer(3, 0), buyer(4, 1), buyer(7, 2)]), 9, "CONVERGED"),
    "choices": (
        pessimistic(SELLER, [buyer(3, 0, integer=True), buyer(4, 1, integer=True)]),
        6,
        "CONVERGED",
    ),
    "mixed": (
        pessimistic(
            Level(Box(0, 10), lambda p, y: p * y["q"], lambda p, y: y["q"] - 3, maximize=True),
            Level(
                {"on": Box(0, 1, integer=True), "q": Box(0, 2)},
                lambda p, y: (p - 5) * y["q"] + 2 * y["on"],
                lambda p, y: y["q"] - 2 * y["on"],
            ),
        ),
        8,
        "CONVERGED",
    ),
    "units": (
        pessimistic(
            Level(Box(0, 1e4), lambda p, y: 1e-3 * p * y, maximize=True),
            Level(Box(0, 1e3), lambda p, y: 1e3 * (p - 4e3) * y),
        ),
        4000,
        "CONVERGED",
    ),
    "convex": (takes_up_to_x(lambda x, y: (x - 3) ** 2 + (y - 1) ** 2), 2, None),
    "wells": (
        pessimistic(
            Level(
                Box(-2, 2),
                lambda x, y: (x - 2) ** 2 + y / 10,
                lambda x, y: [x + y - 1.5, x - y - 2],
            ),
            WELLS,
        ),
        2.35,
        None,
    ),
    "least-squares": (
        pessimistic(
            Level(Box(0, 2), lambda x, y: (x - 1.5) ** 2 + y[0]),
            Level(Box(0, 3, 2), lambda x, y: (y.sum() - x) ** 2),
        ),
        1.25,
        None,
    ),
}


def assert_reaches(found, problem, best, tolerance):
    sign, size = -1 if problem.leader.maximize else 1, max(1, abs(best))
    assert found.success and found.pessimistic
    assert -tolerance / 50 <= sign * (found.leader_value - best) / size <= tolerance
    assert sign * (found.bound - best) <= 1e-6 * size


@pytest.mark.parametrize("name", [name for name, model in MODELS.items() if model[2]])
def test_exact_reaches_the_optimum_with_a_valid_bound(name):
    problem, best, status = MODELS[name]
    found = jaxbl.solve(problem, method=Exact())
    assert_reaches(found, problem, best, 1e-4)
    assert found.status.name == status and found.bound == pytest.approx(best, abs=1e-5, rel=1e-6)
    assert np.isfinite(found.certificate.margin) == (status == "CONVERGED")


@slow
@pytest.mark.parametrize(
    "name, double",
    [(name, True) for name in MODELS] + [(name, False) for name in ("units", "choices", "wells")],
)
def test_the_search_reaches_the_optimum(name, double):
    problem, best, _ = MODELS[name]
    with jax.enable_x64(double):
        assert_reaches(jaxbl.solve(problem), problem, best, 1e-4 if double else 5e-3)


@pytest.mark.slow
def test_a_price_stays_under_the_tie_by_a_margin_that_is_shown(tmp_path):
    found = jaxbl.solve(UNDERCUT, checkpoint=tmp_path / "search")
    assert_reaches(found, UNDERCUT, 4, 1e-4)
    assert found.certificate.margin == pytest.approx(4 - float(found.x), rel=1e-3)
    assert found.certificate.margin > 10 * 5e-7 and "not attained" in str(found)
    assert found.certificate.evidence.name == "BOUND"

    again = jaxbl.solve(UNDERCUT, checkpoint=tmp_path / "search")
    assert again.x == found.x and again.stats == found.stats
    with pytest.raises(ValueError, match="differs in its reading"):
        jaxbl.solve(optimistic(UNDERCUT), checkpoint=tmp_path / "search")

    jaxbl.save(tmp_path / "found", found)
    assert str(jaxbl.load(tmp_path / "found", problem=UNDERCUT)) == str(found)
    with pytest.raises(ValueError, match="pessimistic=True"):
        jaxbl.load(tmp_path / "found", problem=optimistic(UNDERCUT))


def test_the_second_check_refutes_a_response_that_is_only_the_leaders_favourite():
    hoped, worst = (jaxbl.certify(UNDERCUT, 4.0, y) for y in (1.0, 0.0))
    assert not hoped.feasible and hoped.follower_gap < 1e-9 and hoped.tie_gap == pytest.approx(4)
    assert worst.feasible and worst.tie_gap < 1e-6
    assert jaxbl.certify(UNDERCUT, 3.999, 1.0).feasible
    assert not jaxbl.certify(UNDERCUT, 4 - 1e-10, 1.0).feasible  # too near to tell from a tie


@slow
def test_a_row_must_hold_for_every_best_response(dtype):
    y = jnp.zeros(2)
    safe, unsafe = (jaxbl.certify(COUPLING, x, y) for x in (2.0, 3.0))
    assert safe.feasible and not unsafe.feasible and unsafe.violation == pytest.approx(1, abs=1e-2)
    assert jaxbl.certify(optimistic(COUPLING), 3.0, y).feasible


@slow
def test_respond_gives_the_worst_response_and_its_derivative(dtype):
    problem = takes_up_to_x(lambda x, y: (x - 3) ** 2 + y)
    each = jax.jit(jax.vmap(jax.value_and_grad(lambda x: jaxbl.respond(problem, x).y)))
    y, slopes = each(x := jnp.array([0.5, 2.0, 3.5]))
    np.testing.assert_allclose(y, x, atol=1e-3)
    np.testing.assert_allclose(slopes, 1, atol=1e-3)
    assert jaxbl.respond(optimistic(problem), 2.0).y < 1e-3


@slow
def test_a_solve_is_differentiable_under_jit_and_vmap():
    """The optimum is x = a - 1/2, with the value a - 1/4. An optimist's has no slope."""
    problem = pessimistic(
        Level(Box(0, 5), lambda x, y, a: (x - a) ** 2 + y),
        Level(Box(0, 5), lambda x, y, a: 0 * y, lambda x, y, a: y - x),
    )

    def figures(a):
        found = jaxbl.solve(problem, args=(a,))
        return jnp.stack([found.x, found.y, found.leader_value])

    a = jnp.array([1.0, 2.5])
    values, slopes = jax.jit(jax.vmap(lambda a: jax.jvp(figures, (a,), (1.0,))))(a)
    np.testing.assert_allclose(values, a[:, None] - np.array([0.5, 0.5, 0.25]), atol=1e-5)
    np.testing.assert_allclose(slopes, 1, atol=1e-4)


@slow
def test_a_flat_minimum_gets_the_worst_y_that_passes_for_a_response():
    problem = pessimistic(
        Level(Box(0, 5), lambda x, y: y), Level(Box(0, 5), lambda x, y: (y - x) ** 4)
    )
    response = jaxbl.respond(problem, 1.3)
    assert response.success and 0 <= response.y - 1.3 < 3e-3


@slow
def test_tolls_stay_just_under_the_optimists(dtype, optimised):
    """In float32 the follower's solver has to tell paths apart that differ by a thousandth."""
    hoped = jaxbl.solve(problem := families.tolls(8), method=Exact())
    problem = dataclasses.replace(problem, pessimistic=True)
    assert jaxbl.certify(problem, hoped.x, hoped.y).tie_gap > 0.1 * hoped.leader_value
    for method in (NestedEDA(), Exact()):
        found = jaxbl.solve(problem, method=method)
        assert_reaches(found, problem, hoped.leader_value, 2e-4 if dtype == "float64" else 2e-2)
        assert jaxbl.certify(problem, found.x, found.y).feasible


@slow
def test_a_follower_of_many_data_is_checked_by_a_local_ascent():
    """Its second weight has no data, so any value of it is a best response."""
    data = np.random.default_rng(0).normal(size=(400, 150)) * (np.arange(150) != 1)
    problem = pessimistic(
        Level(Box(0, 1), lambda x, y: (x - 0.5) ** 2 + y[1]),
        Level(Box(-2, 2, 150), lambda x, y: jnp.logaddexp(data @ y, -data @ y - x).mean()),
    )
    found = jaxbl.solve(problem)
    assert_reaches(found, problem, 2, 1e-4)
    assert found.certificate.evidence.name == "LOCAL"


@slow
def test_a_convex_cost_over_a_large_linear_follower_leaves_its_ties_on_the_safe_side(optimised):
    """The optimist splits each household's load as it likes, and its tariff guarantees far less."""
    leader, homes = (plain := families.tariff(4)).leader, plain.follower

    def profit(price, load):
        return leader.objective(price, load) - (load.sum(0) ** 2).sum() / 5

    problem = pessimistic(dataclasses.replace(leader, objective=profit), homes)
    hoped, found = jaxbl.solve(optimistic(problem)), jaxbl.solve(problem)
    assert profit(hoped.x, jaxbl.respond(problem, hoped.x).y) < 0.7 * hoped.leader_value
    assert found.success and 0.85 * hoped.leader_value < found.leader_value < hoped.leader_value


@slow
def test_the_local_ascent_leaves_the_middle_of_a_tie(dtype):
    """An interior-point method answers with the middle, where this leader has no slope."""
    problem = pessimistic(
        Level(Box(0, 1), lambda x, y: ((y - 0.5) ** 2).sum()),
        Level(Box(0, 1, 60), lambda x, y: x * y[0]),
    )
    assert "local ascent" in str(jaxbl.explain(problem))
    response = jaxbl.respond(problem, 0.5)
    assert response.success and abs(response.y - 0.5).min() > 0.49


@slow
def test_prices_keep_a_limit_on_the_load_at_every_best_response(optimised):
    leader, homes = (plain := families.tariff(2)).leader, plain.follower

    def limits(price, load):
        return [price.mean() - 14, load.sum(0).reshape(4, 6).sum(1) - 0.4 * load.sum()]

    problem = pessimistic(dataclasses.replace(leader, inequalities=limits), homes)
    assert "safe side" in str(jaxbl.explain(problem))
    hoped, found = jaxbl.solve(optimistic(problem), method=Exact()), jaxbl.solve(problem)
    assert not jaxbl.certify(problem, hoped.x, hoped.y).feasible
    assert found.success and found.certificate.evidence.name == "BOUND"
    assert 0.8 * hoped.bound < found.leader_value < hoped.bound


def test_scip_answers_for_integers_that_are_too_many_to_enumerate():
    gains = np.arange(30.0)
    problem = pessimistic(
        Level(Box(0, 5, integer=True), lambda x, y: gains @ y, maximize=True),
        Level(Box(0, 1, 30, integer=True), lambda x, y: -y.sum(), lambda x, y: y.sum() - x),
    )
    y = jaxbl.respond(problem, 3).y
    assert y @ gains == 3
    assert jaxbl.certify(problem, 3, y).feasible
    hoped = jaxbl.certify(problem, 3, y[::-1])
    assert not hoped.feasible and hoped.tie_gap == 84 - 3


def test_a_model_whose_ties_cannot_matter_is_solved_as_an_optimistic_one():
    leader = Level(Box(0, 5), lambda x, y: (x - 3) ** 2 + (y - 1) ** 2)
    problem = pessimistic(leader, Level(Box(0, 5), lambda x, y: (y - x) ** 2))
    assert "strictly convex" in str(jaxbl.explain(problem))
    found = jaxbl.solve(problem, method=Exact())
    assert found.status == Status.OPTIMAL and found.pessimistic and found.certificate.tie_gap == 0
    assert not jaxbl.solve(optimistic(problem), method=Exact()).pessimistic


def test_a_worst_case_with_no_end_is_no_success():
    leader = Level(Box(0, 5), lambda x, y: x + y[0])
    problem = pessimistic(leader, Level(Box(low=0, shape=2), lambda x, y: y[1]))
    assert not jaxbl.solve(problem, method=Exact()).success


def test_explain_names_the_hostile_follower():
    assert "copies of their own (1)" in str(jaxbl.explain(COUPLING))
    assert "hostile" not in str(jaxbl.explain(optimistic(COUPLING)))


GAME = [Level(Box(0, 1), lambda x, y, i=i: (y[i] - y[1 - i] * x) ** 2) for i in range(2)]


@pytest.mark.parametrize(
    "problem, method, reason",
    [
        (pessimistic(SELLER, GAME), NestedEDA(), "followers interact"),
        (pessimistic(SELLER, GAME), Exact(), "followers interact"),
        (UNDERCUT, jaxbl.KKTEDA(), "KKTEDA lets the leader choose y"),
        (MODELS["convex"][0], Exact(), "not concave in y"),
        (MODELS["least-squares"][0], Exact(), "follower is not linear"),
        (takes_up_to_x(lambda x, y: abs(y - 1)), Exact(), "kink in y"),
    ],
)
def test_what_a_method_cannot_take_is_refused_with_the_reason(problem, method, reason):
    with pytest.raises(ValueError, match=reason):
        jaxbl.solve(problem, method=method)


def test_the_reading_must_be_a_bool():
    with pytest.raises(TypeError, match="pessimistic must be True or False"):
        Problem(SELLER, buyer(4), pessimistic="yes")


def test_the_command_takes_the_reading(capsys, monkeypatch):
    monkeypatch.setattr(cli.cache, "in_use", contextlib.nullcontext)
    values = {}
    for flags in ([], ["--pessimistic"]):
        assert cli.main(["solve", "tie", "--method", "exact", "--json", *flags]) == 0
        shown = json.loads(capsys.readouterr().out)
        values[shown["pessimistic"]] = shown["leader_value"]
    assert values[True] > values[False] + 0.1
