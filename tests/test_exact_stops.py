"""`Exact` under time limits and signals, and beside its search."""

import contextlib
import signal
import threading
from concurrent.futures import Future
from unittest import mock

import jax
import numpy as np
import pytest
from models import TRACKING
from test_exact import assert_proven, prove, prove_briefly

import jaxbl
from jaxbl import Box, Level, Problem, Status
from jaxbl._exact import proof
from jaxbl.problems import families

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


def test_ctrl_c_keeps_the_point_and_the_bound(monkeypatch, interruptible):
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
    """Ctrl-C comes as the search begins, so that the second formulation never runs."""

    def search(session, _):
        session.interrupt()
        return Future()

    monkeypatch.setattr(proof, "_TRIAL", 0.05)
    monkeypatch.setattr("jaxbl._api.exact._Session.search", search)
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


def test_nothing_compiles_once_the_proof_has_ended(monkeypatch):
    """It would queue behind a search that is still compiling, and overrun the time limit."""
    run = proof.Proof.run
    with contextlib.ExitStack() as stack:
        monkeypatch.setattr(
            proof.Proof, "run", lambda self: (run(self), stack.enter_context(jax.no_tracing()))[0]
        )
        solution = prove(families.offers(3))
    assert solution.status == Status.OPTIMAL


def ended(result):
    future = Future()
    future.set_result(result)
    return future


def test_proof_does_not_wait_for_its_search(monkeypatch):
    monkeypatch.setattr(proof, "_TRIAL", 1e-3)
    search = mock.Mock(return_value=Future())
    monkeypatch.setattr("jaxbl._api.exact._Session.search", search)
    assert_proven(prove(families.offers(4), time_limit=60), 13482)
    search.assert_called_once()


@pytest.mark.slow
def test_search_seeds_a_proof_that_takes_long(monkeypatch):
    """The proof is held up until its search has ended."""
    monkeypatch.setattr(proof, "_TRIAL", 1e-3)
    monkeypatch.setattr("jaxbl._api.exact.in_background", lambda run: ended(run()))
    solution = prove(families.offers(4))
    assert_proven(solution, 13482)
    assert solution.history.leader_value[np.isfinite(solution.history.leader_value)][0] > 13481
