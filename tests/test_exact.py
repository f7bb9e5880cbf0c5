"""`Exact`, on the real SCIP."""

import contextlib
import json
import sys
import time
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from models import MARKET, TRACKING, WISH, market_value, tracking_value
from test_properties import MINIMISING, exact, instance

import jaxbl
from jaxbl import Box, Exact, Level, Problem, Status, plot, problems
from jaxbl._api import cli
from jaxbl._exact import algebra, kkt, polynomial, proof
from jaxbl._exact.polish import Polisher
from jaxbl._model.flatten import flat_form
from jaxbl.problems import families


def prove(problem, *args, **options):
    return jaxbl.solve(problem, args=args, method=Exact(), **options)


def prove_briefly(problem, guess, seconds):
    """The guess is taken off the clock: a busy machine could spend it all compiling the check."""
    begin_at = proof.Proof.begin_at

    def untimed(self, x):
        began, deadline, self.deadline = time.monotonic(), self.deadline, np.inf
        begin_at(self, x)
        self.deadline = deadline + time.monotonic() - began

    with mock.patch.object(proof.Proof, "begin_at", untimed):
        return prove(problem, guess=guess, time_limit=seconds)


def assert_proven(solution, value, tolerance=1e-6):
    assert (solution.status, bool(solution.success)) == (Status.OPTIMAL, True), solution
    found = [solution.leader_value, solution.bound]
    np.testing.assert_allclose(found, value, rtol=tolerance, atol=tolerance)


def varied(seed, kind):
    """A random problem, and one with the same solutions that is easy to enumerate."""
    data = instance(seed, quadratic=seed % 2 == 1)
    if kind == "degenerate":  # whole coefficients tie the follower, and a row comes twice
        data |= {name: np.round(1.5 * data[name]) for name in ("d", "A", "b")}
        data["A"][2], data["b"][2] = data["A"][0], data["b"][0]
    steep = {name: 1e6 * data[name] for name in ("Q", "C", "d")}
    row = np.array([1e-6, 1, 1])
    faint = {"A": row[:, None] * data["A"], "b": row * data["b"]}
    return data | {"steep": steep, "faint row": faint}.get(kind, {}), data


@pytest.mark.parametrize("kind", ["plain", "degenerate", "steep", "faint row"])
@pytest.mark.parametrize("seed", range(8))
def test_random_problem_matches_enumeration(seed, kind):
    """The last two kinds have multipliers near 1e6."""
    given, plain = varied(seed, kind)
    assert_proven(prove(MINIMISING, given), exact(plain))


@pytest.mark.parametrize("seed", range(6))
def test_formulation_with_duality_gaps_matches_enumeration(seed, monkeypatch):
    variants = kkt.Reformulation.variants
    monkeypatch.setattr(kkt.Reformulation, "variants", lambda self: list(variants(self))[1:])
    given, plain = varied(seed, "plain")
    assert_proven(prove(MINIMISING, given), exact(plain))


def test_large_multiplier_that_a_big_m_cuts_off():
    """The example of Pineda and Morales (2019), with a multiplier of 1e6 for their 100."""
    problem = Problem(
        Level(Box(0, 2), lambda x, y: x + y, maximize=True),
        Level(Box(low=0), lambda x, y: y, lambda x, y: x - 1e-6 * y - 1),
    )
    solution = prove(problem)
    assert_proven(solution, 1e6 + 2)
    assert solution.multipliers.inequalities == pytest.approx(1e6)


def test_pytrees_args_and_precision(dtype):
    solution = prove(TRACKING, 4.0, 0.5)
    assert_proven(solution, tracking_value(4.0, 0.5))
    assert solution.x["x"].dtype == solution.bound.dtype == dtype
    assert solution.x["x"] == pytest.approx(4, abs=1e-7)
    assert solution.multipliers.inequalities["cap"] == pytest.approx(7)


def test_answer_passes_certify():
    solution = prove(MARKET, WISH, 30.0)
    assert_proven(solution, market_value(WISH, 30))
    assert jaxbl.certify(MARKET, solution.x, solution.y, args=(WISH, 30.0)).feasible


def test_several_followers():
    def firm(i):
        return Level(Box(low=0), lambda big, q: (12 - big - sum(q)) * q[i], maximize=True)

    leader = Level(Box(low=0), lambda big, q: (12 - big - sum(q)) * big, maximize=True)
    solution = prove(Problem(leader, [firm(0), firm(1)]))
    assert_proven(solution, 12)
    np.testing.assert_allclose([solution.x, *solution.y, *solution.follower_value], [6, 2, 2, 4, 4])


def test_leader_that_earns_a_multiplier():
    assert_proven(prove(families.offers(4)), 13482)


def test_price_times_quantity_cancels():
    flat = flat_form(families.tolls(6), ())
    system = kkt.Reformulation(algebra.read(flat, flat.constants)).system
    assert [polynomial.degree(p) for p in (system.objective, system.restated)] == [2, 1]


def test_binary_that_is_nearly_zero_opens_nothing():
    """At x = 1e-8 the follower could take all that the leader wants, for no fixed cost."""
    problem = Problem(
        Level(Box(0, 1, integer=True), lambda x, y: 10 * x - y),
        Level(Box(0, 1), lambda x, y: -y, lambda x, y: y - 1e8 * x),
    )
    assert_proven(prove(problem), 0)


def test_polish_repairs_a_point_or_gives_it_up():
    flat = flat_form(TRACKING, (3.0, 1.0))
    polisher = Polisher(kkt.Reformulation(algebra.read(flat, flat.numbers((3.0, 1.0)).args)).system)
    x, y, multiplier, *_ = polisher.polished(np.array([3, 1 + 1e-7, 4, 0, 0]))
    np.testing.assert_allclose([y, multiplier], [1, 2 * (x - 1)], rtol=1e-14)
    assert polisher.polished(np.array([3, 10, 4, 0, 5.0])) is None


def follower(objective, rows=None):
    return Level(Box(-3, 3, 2), objective, rows)


def tracks(x, y):
    return jnp.sum((y - x) ** 2)


def leading(objective, rows=None):
    return Level(Box(-2, 2), objective, rows)


def running_total(y):
    return jax.lax.scan(lambda total, v: (total + v, total + v), 0.0, y)[1]


FORMS = {
    "leader's abs": (leading(lambda x, y: abs(x - 1) + abs(y + 1).max() / 2), follower(tracks), 1),
    "abs that it wants large": (leading(lambda x, y: -abs(y[0] - 0.5)), follower(tracks), -2.5),
    "least of three": (
        leading(lambda x, y: jnp.stack([x, 1 - y[0], -3 * y[1]]).min()),
        follower(tracks),
        -6,
    ),
    "clip": (leading(lambda x, y: x / 9 - jnp.clip(y[0], -1, 1)), follower(tracks), -8 / 9),
    "follower's abs": (
        leading(lambda x, y: x - 1.5 * y[0] + y[1] ** 2),
        follower(lambda x, y: tracks(x, y) + abs(y).sum()),
        -0.5,
    ),
    "follower's max in a row": (
        leading(lambda x, y: -y.sum()),
        follower(tracks, lambda x, y: y.max() - 1),
        -2,
    ),
    "squared relu": (
        leading(lambda x, y: -y[0]),
        follower(lambda x, y: tracks(x, y) + jax.nn.relu(y[0]) ** 2),
        -1,
    ),
    "kink in x": (leading(lambda x, y: y[0] + x / 2), follower(lambda x, y: tracks(abs(x), y)), 0),
    "curved coefficient": (
        leading(lambda x, y: (y[0] - 0.5) ** 2 + x**2 / 1e9),
        follower(lambda x, y: jnp.exp(x) * y @ y / 2 - y.sum() + jnp.tanh(x)),
        0,
    ),
    "scan": (
        leading(lambda x, y: -running_total(y)[1]),
        follower(tracks, lambda x, y: running_total(y) - 3),
        -3,
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_exact_forms(name):
    *levels, value = FORMS[name]
    assert_proven(prove(Problem(*levels)), value)


def plain(x, y):
    return x + y.sum()


REFUSED = {
    "leader's objective is not linear or quadratic.*`exp`": (
        leading(lambda x, y: jnp.exp(x)),
        follower(tracks),
    ),
    "leader's inequalities.*`integer_pow`": (leading(plain, lambda x, y: y**3), follower(tracks)),
    "follower's objective is not linear or quadratic in y.*`sin`": (
        leading(plain),
        follower(lambda x, y: jnp.sin(y).sum()),
    ),
    "follower's inequalities is not proven convex in y.*`dot_general`": (
        leading(plain),
        follower(lambda x, y: x * y.sum(), lambda x, y: 1 - y @ y),
    ),
    "follower's objective is not proven convex.*`mul`": (
        leading(plain),
        follower(lambda x, y: x * y[0] * y[0]),
    ),
    "follower's objective is not convex in y.*`abs`": (
        leading(plain),
        follower(lambda x, y: -abs(y[0])),
    ),
    "`select_n`.*jnp.maximum": (
        leading(plain),
        follower(lambda x, y: jnp.where(y > 0, y, 1).sum()),
    ),
    "coefficient that SCIP cannot read.*`tanh`": (
        leading(plain),
        follower(lambda x, y: jnp.tanh(x) * y[0]),
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal_names_the_function_and_the_operation(message):
    with pytest.raises(ValueError, match=f"{message}.*NestedEDA"):
        prove(Problem(*REFUSED[message]))


MISUSE = {
    "cannot honour callback": lambda: prove(TRACKING, 3.0, 4.0, callback=print),
    "cannot honour checkpoint": lambda: prove(TRACKING, 3.0, 4.0, checkpoint="run"),
    "cannot honour devices": lambda: prove(TRACKING, 3.0, 4.0, devices=jax.devices()),
    "cannot honour every": lambda: prove(TRACKING, 3.0, 4.0, every=2),
    "does not work under jit": lambda: jax.jit(lambda cap: prove(TRACKING, 3.0, cap))(4.0),
    "cannot be stepped": lambda: jaxbl.init(TRACKING, args=(3.0, 4.0), method=Exact()),
    "gap must be a number": lambda: Exact(gap=-1),
    "NaN or infinity.*leader's objective": lambda: prove(TRACKING, np.nan, 4.0),
    "guess must have the structure": lambda: prove(TRACKING, 3.0, 4.0, guess=[1, 2]),
}


@pytest.mark.parametrize("message", MISUSE)
def test_misuse(message):
    with pytest.raises(ValueError, match=message):
        MISUSE[message]()


def test_says_what_to_install(monkeypatch):
    for name in ("jaxbl._exact.proof", "jaxbl._exact.scip"):
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    with pytest.raises(ImportError, match="pip install pyscipopt"):
        prove(TRACKING, 3.0, 4.0)


def test_bound_is_shown_drawn_and_saved(tmp_path, capsys):
    solution = prove(problems.get("ex2").problem, progress=True)
    assert "best=-29.2, bound=-29.2" in capsys.readouterr().err
    assert "bound           -29.2" in str(solution)
    axes = plot.convergence(solution, ax=Figure().subplots())
    assert [line.get_ydata()[-1] for line in axes.lines] == pytest.approx([-29.2] * 2)
    jaxbl.save(tmp_path / "proof", solution)
    chex.assert_trees_all_equal(jaxbl.load(tmp_path / "proof"), solution)


def test_command_line(monkeypatch, capsys):
    monkeypatch.setattr(cli.cache, "in_use", contextlib.nullcontext)
    assert cli.main(["solve", "ex2", "--method", "exact", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["status"]["name"], result["bound"]) == ("OPTIMAL", pytest.approx(-29.2))
