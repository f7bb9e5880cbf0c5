"""`Exact`, on the real SCIP."""

import contextlib
import json
import signal
import sys
import threading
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
from jaxbl._exact import algebra, kkt, polynomial, proof, rays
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


def test_row_that_is_switched_off_by_infinity():
    assert_proven(prove(TRACKING, 3.0, np.inf), 2)


FAILURES = {
    "INFEASIBLE": (leading(plain, lambda x, y: y[0] - x + 1), follower(tracks)),
    "FOLLOWER_INFEASIBLE": (leading(plain), follower(tracks, lambda x, y: 9 - y.sum() - x)),
    "FOLLOWER_UNBOUNDED": (leading(plain), Level(Box(), lambda x, y: (x + 3) * y)),
    "LEADER_UNBOUNDED": (Level(Box(), plain), Level(Box(), tracks)),
}


@pytest.mark.parametrize("name", FAILURES)
def test_failure_names_its_cause(name):
    solution = prove(Problem(*FAILURES[name]))
    assert (solution.status.name, bool(solution.success)) == (name, False)
    assert solution.bound == (-np.inf if name == "LEADER_UNBOUNDED" else np.inf)


@pytest.mark.parametrize(
    ("cap", "endless"), [(lambda x: 1e-13 * x - 1, False), (lambda x: -1e-13 * x - 1, True)]
)
def test_leader_is_unbounded_only_along_a_ray(cap, endless):
    """SCIP takes a slope of 1e-13 beside one of 1 for none."""
    leader = Level(Box(low=0), lambda x, y: -x, lambda x, y: cap(x) + y[0])
    solution = prove(Problem(leader, Level(Box(0, 1, 2), lambda x, y: y.sum())), time_limit=10)
    assert (solution.status == Status.LEADER_UNBOUNDED) == endless


@pytest.mark.parametrize(
    ("objective", "high", "endless"),
    [
        (lambda x, y: (y[0] - y[1]) ** 2 - x * y[0], np.inf, True),
        (lambda x, y: (y[0] - y[1]) ** 2 - x * y[0], 1e15, False),
        (lambda x, y: y @ y - x * y[0], np.inf, False),
    ],
)
def test_ray_of_a_follower_is_straight_and_meets_no_bound(objective, high, endless):
    flat = flat_form(Problem(Level(Box(1, 2), plain), Level(Box(0, high, 2), objective)), ())
    form = kkt.Reformulation(algebra.read(flat, flat.numbers(()).args))
    point = np.ones(len(form.system.symbols))
    assert rays.of_follower(form.system, form.algebra.players[0], point) == endless


@pytest.mark.parametrize("unit", [1e-12, 1e9])
@pytest.mark.parametrize("curve", [jnp.log, jnp.sqrt])
def test_argument_of_a_log_or_a_power_is_scaled(curve, unit):
    tracking = Level(Box(-1e5, 1e5), lambda x, y: (y - curve(unit * x)) ** 2)
    solution = prove(Problem(Level(Box(1, 9), lambda x, y: y), tracking), time_limit=10)
    assert_proven(solution, curve(unit))


def test_unbounded_relaxation_of_a_bounded_problem():
    problem = Problem(
        Level(Box(0, 1), lambda x, y: -y), Level(Box(), lambda x, y: y, lambda x, y: x - y)
    )
    assert_proven(prove(problem), -1)


def test_numbers_are_read_in_float64_whatever_jaxs_precision():
    """In float32, 7 times 0.1 exceeds 0.7."""
    size = np.array([0.1, 0.01])
    follower = Level(
        Box(0, 20, integer=True), lambda x, y: y, lambda x, y: size * y - 0.7 - x, maximize=True
    )
    problem = Problem(Level(Box(0, 1, integer=True), lambda x, y: x + y), follower)
    with jax.enable_x64(False):
        solution = prove(problem)
    assert (solution.status, solution.y, solution.y.dtype) == (Status.OPTIMAL, 7, np.float32)


def test_array_that_changed_is_read_anew(dtype):
    target = np.array([3.0, 1.0])
    leader = Level(Box(-5, 5), lambda x, y: jnp.sum((jnp.stack([x, y]) - target) ** 2))
    problem = Problem(leader, Level(Box(-5, 5), lambda x, y: (y - x) ** 2))
    assert prove(problem).leader_value == pytest.approx(2)
    target[:] = 1
    assert prove(problem).leader_value == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("high", [1e15, 1e30])
def test_huge_bound_that_a_row_keeps_out_of_reach(high):
    follower = Level(Box(0, high), lambda x, y: -y, lambda x, y: y - x - 1)
    assert_proven(prove(Problem(Level(Box(0, 4), lambda x, y: x - 2 * y), follower)), -6)


EXTREMES = {
    "large value": (Level(Box(0, 1e6), lambda x, y: -x * y), Level(Box(low=0), tracks), -1e12),
    "log near 0": (
        Level(Box(1e-12, 1), lambda x, y: y),
        Level(Box(-99, 99), lambda x, y: (y - jnp.log(x)) ** 2),
        np.log(1e-12),
    ),
    "costs far apart": (
        Level(Box(0, 1), lambda x, y: x + y[1]),
        Level(
            Box(0, [3, 1e3]), lambda x, y: 1e9 * y[0] + 1e-3 * y[1], lambda x, y: 1 + x - y.sum()
        ),
        1,
    ),
}


@pytest.mark.parametrize("name", EXTREMES)
def test_extreme_numbers_get_no_false_verdict(name):
    *levels, best = EXTREMES[name]
    solution, slack = prove(Problem(*levels), time_limit=10), 1e-5 * abs(best)
    assert solution.bound <= best + slack
    assert solution.status.name in ("OPTIMAL", "CONVERGED", "NOT_CERTIFIED", "RUNNING")
    assert solution.status != Status.OPTIMAL or solution.leader_value <= best + slack


HARD = families.tariff(12)


def test_time_limit_gives_the_guess_or_better_and_a_bound():
    solution = prove_briefly(HARD, np.full(24, 12.0), seconds=3)
    assert (solution.status, bool(solution.success)) == (Status.RUNNING, True)
    assert solution.history.leader_value[0] <= solution.leader_value < solution.bound < np.inf
    assert (np.diff(solution.bound_history) <= 0).all()


def test_no_time_gives_no_point():
    solution = prove(TRACKING, 3.0, 4.0, time_limit=0)
    assert (solution.status, bool(solution.success)) == (Status.RUNNING, False)
    assert solution.bound <= 2


def test_ctrl_c_keeps_the_point_and_the_bound(monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    raise_bound = proof.Proof._raise_bound

    def press(self, mip):
        raise_bound(self, mip)
        if self.nodes > 5:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(proof.Proof, "_raise_bound", press)
    with pytest.raises(jaxbl.Interrupted) as caught:
        prove(HARD, guess=np.full(24, 12.0))
    solution = caught.value.solution
    assert solution.success
    assert solution.leader_value < solution.bound < np.inf
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_exception_of_any_handler_leaves_scip_and_is_raised(request):
    """The follower is a knapsack of 15 rows, which SCIP cannot finish in the time."""

    def ring(*_):
        raise TimeoutError("rung")

    before = signal.signal(signal.SIGVTALRM, ring)
    request.addfinalizer(lambda: signal.signal(signal.SIGVTALRM, before))
    sizes = np.random.default_rng(0).integers(1, 1000, (15, 90)).astype(float)
    worth = sizes.mean(0) + np.arange(90)
    follower = Level(
        Box(0, 1, 90, integer=True),
        lambda x, y: -worth @ y,
        lambda x, y: sizes @ y - sizes.sum(1) / 2 - x,
    )
    problem = Problem(Level(Box(0, 1, integer=True), lambda x, y: x + y.sum()), follower)
    signal.setitimer(signal.ITIMER_VIRTUAL, 1.5)
    with pytest.raises(TimeoutError, match="rung"):
        jaxbl.certify(problem, 0.0, np.zeros(90))
    assert signal.getsignal(signal.SIGVTALRM) is ring


def test_stop_before_a_formulation_has_begun(monkeypatch):
    """The search is where Ctrl-C comes, so that the second formulation never runs."""
    monkeypatch.setattr(proof, "_TRIAL", 0.05)
    monkeypatch.setattr("jaxbl._api.exact._Session.search", lambda session, _: session.interrupt())
    with pytest.raises(jaxbl.Interrupted) as caught:
        prove(HARD)
    assert caught.value.solution.status == Status.RUNNING


def test_time_limit_does_not_wait_for_a_search_that_compiles(monkeypatch, request):
    compiled = threading.Event()
    request.addfinalizer(compiled.set)
    monkeypatch.setattr(proof, "_TRIAL", 0.05)
    monkeypatch.setattr(proof, "_SEARCH", 0.0)
    compiling = mock.Mock(side_effect=lambda *_: compiled.wait(60) or pytest.fail("it waited"))
    monkeypatch.setattr("jaxbl._api.exact.prepare", compiling)
    assert prove_briefly(HARD, np.zeros(HARD.leader.variables.shape), 2).status == Status.RUNNING
    compiling.assert_called_once()


@pytest.mark.slow
def test_search_seeds_a_proof_that_takes_long(monkeypatch):
    monkeypatch.setattr(proof, "_TRIAL", 1e-3)
    solution = prove(families.offers(4))
    assert_proven(solution, 13482)
    assert solution.history.leader_value[np.isfinite(solution.history.leader_value)][0] > 13481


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
