"""`solve` with `Exact`: its options, Ctrl-C and its `Solution`."""

import contextlib
import functools
import importlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxbl._api import inputs, verdicts
from jaxbl._api.pacing import Interrupted, Pacer
from jaxbl._api.solution import History, Solution, Stats, in_users_structure
from jaxbl._api.stepping import DEFAULT_METHOD, compile_ahead, prepare, step
from jaxbl._exact.algebra import Algebra, read
from jaxbl._exact.method import Exact
from jaxbl._model.flat import Flat
from jaxbl._model.flatten import flat_form
from jaxbl._model.problem import Problem
from jaxbl._plan.reading import IntegerRefusal
from jaxbl._runtime.binding import unread
from jaxbl._runtime.compiled import in_background
from jaxbl._search.status import Status
from jaxbl._tolerances import tolerances

if TYPE_CHECKING:
    from jaxbl._exact.proof import Standing

_RECORD = 0.1  # the seconds between two entries of the history, unless the best point changes
_MISREAD = 100  # Rounding cannot part a polynomial from the user's function by this many margins.


@contextlib.contextmanager
def _noting_ctrl_c(note: Callable[[], None]) -> Iterator[None]:
    """An exception would be lost inside SCIP's callbacks. A handler of the user's is left alone."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: note())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _is_misread(proof: "Standing") -> bool:
    """Whether the polynomial that was bounded differs from the user's objective at the point."""
    if proof.best is None:
        return False
    verdict, size = proof.best.verdict, max(abs(proof.value), proof.scale)
    allowed = _MISREAD * (verdict.margin + tolerances().progress * size)
    return not abs(proof.value - verdict.leader_value) <= allowed


class _Session:
    """One call of `solve`. It serves a proof with what needs JAX, and records its progress."""

    def __init__(
        self, problem: Problem, key: Any, args: tuple, show: Callable[..., None], deadline: float
    ) -> None:
        self.problem, self.key, self.args, self.show = problem, key, args, show
        self.deadline = deadline
        self.setup = unread(problem, args)
        self.flat = self.setup.flat
        self.interrupted = False
        self._closed = threading.Event()
        self._history: list[tuple[float, float, float]] = []  # value, violation and bound
        self._recorded = -math.inf

    def interrupt(self) -> None:
        self.interrupted = True

    def certify(
        self, point: np.ndarray, sizes: np.ndarray, gaps: np.ndarray
    ) -> verdicts.Verdict | None:
        found = verdicts.of(self.setup, self.args, point, sizes, gaps)
        return next((verdict for verdict in found if verdict.certificate.feasible), None)

    def close(self) -> None:
        self._closed.set()

    def search(self, seconds: float) -> futures.Future:
        """Compiling cannot be cut short, so it is done on a thread that can be left behind."""

        def run() -> np.ndarray | None:
            try:
                state = prepare(self.problem, self.key, self.args, DEFAULT_METHOD, None, None)
            except IntegerRefusal:
                return None
            if self._closed.is_set():
                return None
            compile_ahead(state)
            state = step(state)  # the clock starts once this has compiled
            began = time.monotonic()
            limit = min(seconds, (self.deadline - began) / 2)
            found = Pacer(state, began, limit).run(1, lambda _: self._closed.is_set())
            return verdicts.vector(jax.tree.leaves(found.x)) if found.success else None

        return in_background(run)

    def tick(self, proof: "Standing") -> bool:
        changed = not self._history or self._history[-1][0] != proof.value
        if changed or time.monotonic() > self._recorded + _RECORD * (1 + len(self._history) / 100):
            self._record(proof)
        return self.interrupted

    def _record(self, proof: "Standing") -> None:
        violation = (
            math.inf if proof.best is None else float(proof.best.verdict.certificate.violation)
        )
        self._history.append((proof.value, violation, proof.bound))
        self._recorded, sign = time.monotonic(), self.flat.leader.sign
        self.show(proof.nodes, best=f"{sign * proof.value:.8g}", bound=f"{sign * proof.bound:.8g}")

    def solution(self, proof: "Standing", status: int) -> Solution:
        self._record(proof)
        flat, sign = self.flat, self.flat.leader.sign
        verdict = verdicts.no_point(flat) if proof.best is None else proof.best.verdict
        x, y, multipliers = verdict.parts(flat)
        values, violations, bounds = np.array(self._history, flat.source.dtype).T
        # The user's functions may round the value otherwise than its polynomial did.
        bounds = np.fmin(bounds, verdict.leader_value)
        if _is_misread(proof):
            bounds[:] = -np.inf
            status = Status.CONVERGED if status == Status.OPTIMAL else status
        solution = Solution(
            x=flat.x.layout.parcel(x),
            y=flat.y.layout.parcel(y),
            leader_value=sign * verdict.leader_value,
            follower_value=flat.signed(verdict.follower_values),
            multipliers=flat.shown(x, y, multipliers, ()),
            success=np.bool_(proof.best is not None and status != Status.LEADER_UNBOUNDED),  # type: ignore[arg-type]
            status=Status(np.int32(status)),
            certificate=verdicts.certificate_in(self.problem, verdict),
            stats=Stats(*np.array([len(values), proof.nodes, proof.checks], np.int32)),
            history=History(sign * values, violations),
            bound=sign * bounds[-1],
            bound_history=sign * bounds,
        )
        return in_users_structure(flat, jax.device_put(solution))


def algebra_of(flat: Flat, args: tuple, **options: Any) -> Algebra:
    """`algebra.read` in float64, since rounding 0.1 to float32 changes what is feasible.

    A model that holds only in float32, by its types or as to its convexity, is read as it is.
    """
    options["eps"] = float(np.finfo(flat.source.dtype).eps)
    if flat.source.dtype != np.float64:
        with jax.enable_x64(True), contextlib.suppress(TypeError, ValueError):
            wide = flat_form(flat.source.problem, args, refresh=True)
            return read(wide, wide.numbers(args).args, **options)
    return read(flat, flat.numbers(args).args, **options)


def require_scip() -> None:
    try:
        importlib.import_module("jaxbl._exact.proof")
    except ModuleNotFoundError as error:
        raise ImportError(
            "Exact needs SCIP. Run `pip install pyscipopt`, or install jaxbl's extra `exact`."
        ) from error


def solve(
    problem: Problem,
    key: Any,
    *,
    args: tuple,
    method: Exact,
    guess: Any,
    deadline: float,
    show: Callable[..., None],
) -> Solution:
    """Prove the optimum, or come as close as the time allows."""
    words, args = inputs.key_words(key), inputs.checked_args(problem, args)
    session = _Session(problem, key, args, show, deadline)
    flat = session.flat
    if guess is not None:
        leaves = flat.x.layout.arrays("guess", guess.x if isinstance(guess, Solution) else guess)
        guess = np.where(
            np.isfinite(verdicts.vector(leaves)), verdicts.vector(leaves), flat.x.origin
        )
        guess = np.where(flat.x.integer, guess.round(), guess).clip(flat.x.low, flat.x.high)
    algebra = algebra_of(flat, args)
    require_scip()
    from jaxbl._exact.pessimistic import PessimisticProof
    from jaxbl._exact.proof import Caller, Proof

    caller = Caller(session.certify, session.search, session.tick, method.verbose)
    seed = int(np.bitwise_xor.reduce(np.asarray(words))) % 2**30
    hostile = functools.partial(PessimisticProof, recheck=verdicts.rechecked)
    prover: Any = hostile if session.setup.plan.tilt else Proof
    proof = prover(algebra, caller, gap=method.gap, seed=seed, deadline=deadline)
    with _noting_ctrl_c(session.interrupt), contextlib.closing(proof), contextlib.closing(session):
        if guess is not None:
            proof.begin_at(guess)
        solution = session.solution(proof, proof.run())
    if session.interrupted:
        raise Interrupted(solution, None)
    if proof.best is not None:
        x, y, multipliers = proof.best.verdict.parts(flat)
        flat.announce(x, y, multipliers, flat.numbers(args).args)
    return solution
