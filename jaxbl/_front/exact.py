"""`solve` with `Exact`: its options, its certificate, Ctrl-C and its `Solution`."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._exact.algebra import read
from jaxbl._exact.method import Exact
from jaxbl._front import inputs
from jaxbl._front.binding import Setup, unread
from jaxbl._front.compiled import compiled
from jaxbl._front.pacing import Interrupted, Pacer
from jaxbl._front.solution import History, Solution, Stats, in_users_structure
from jaxbl._front.stepping import DEFAULT_METHOD, prepare
from jaxbl._local import interior
from jaxbl._model.flat import Flat, Numbers
from jaxbl._model.problem import Problem
from jaxbl._model.units import Units
from jaxbl._response import refine
from jaxbl._response.certificate import Certificate, certificate_of
from jaxbl._response.judge import judge
from jaxbl._response.search import against
from jaxbl._search.status import Status

if TYPE_CHECKING:
    from jaxbl._exact.proof import Proof

_ROUNDINGS = 50  # ways in which a point is rounded to float32, until one meets the rows
_RECORD = 0.1  # the seconds between two entries of the history, unless the best point changes


class _Verdict(NamedTuple):
    """A point as the user's own functions see it."""

    point: Any  # [x; y; multipliers]
    leader_value: Any  # minimised
    follower_values: Any
    certificate: Certificate


@compiled
def _judged(setup: Setup, numbers: Numbers, point: Array, sizes: Array, gaps: Array) -> _Verdict:
    """The usual certificate, where a bound has shown that the followers gain at most `gaps`."""
    flat, one = setup.flat, jnp.ones(1)
    x_size, y_size, _ = refine.split(flat, sizes)
    task = setup.bind(numbers, Units(x=x_size, y=y_size, kinks=()))
    x, y, multipliers = refine.split(flat, point[:, None])
    settled = interior.Result(
        z=y,
        duals=multipliers,
        dual_units=multipliers,
        scale=one,
        unrest=one,
        outcome=interior.SETTLED * one,
        curved=one < 0,
    )
    member = judge(task, x, settled, strict=1.0)
    member = against(member, member.follower_value - gaps[:, None])
    values = member.leader_value[0], member.follower_value[:, 0]
    return _Verdict(point, *values, certificate_of(task, member))


def _roundings(flat: Flat, point: np.ndarray) -> Iterator[np.ndarray]:
    """The nearest point in the working precision, and then others within a float of it."""
    dtype, random = flat.source.dtype, np.random.default_rng(0)
    yield (nearest := point.astype(dtype))
    error = np.where(abs(point - nearest) > 1e-12 * abs(point), np.spacing(abs(nearest)), 0)
    for _ in range(_ROUNDINGS if error.any() else 0):
        yield (point + error * random.uniform(-0.5, 0.5, len(point))).astype(dtype)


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


class _Session:
    """One call of `solve`. It serves a proof with what needs JAX, and records its progress."""

    def __init__(self, problem: Problem, key: Any, args: tuple, show: Callable[..., None]) -> None:
        self.problem, self.key, self.args, self.show = problem, key, args, show
        self.setup = Setup(unread(problem, args))
        self.flat = self.setup.flat
        self.interrupted = False
        self._history: list[tuple[float, float, float]] = []  # value, violation and bound
        self._recorded = -math.inf

    def interrupt(self) -> None:
        self.interrupted = True

    def certify(self, point: np.ndarray, sizes: np.ndarray, gaps: np.ndarray) -> _Verdict | None:
        count, dtype = refine.size(self.flat), self.flat.source.dtype
        for rounded in _roundings(self.flat, point[:count]):
            arrays = (rounded, sizes[:count].astype(dtype), gaps.astype(dtype))
            if (verdict := _judged(self.setup, self.args, *arrays)).certificate.feasible:
                return jax.device_get(verdict)
        return None

    def search(self, seconds: float) -> np.ndarray | None:
        began = time.monotonic()
        state = prepare(self.problem, self.key, self.args, DEFAULT_METHOD, None, None)
        found = Pacer(state, began, seconds).run(1, lambda _: self.interrupted)
        return _vector(jax.tree.leaves(found.x)) if found.success else None

    def tick(self, proof: "Proof") -> bool:
        changed = not self._history or self._history[-1][0] != proof.value
        if changed or time.monotonic() > self._recorded + _RECORD * (1 + len(self._history) / 100):
            self._record(proof)
        return self.interrupted

    def _record(self, proof: "Proof") -> None:
        violation = (
            math.inf if proof.best is None else float(proof.best.verdict.certificate.violation)
        )
        self._history.append((proof.value, violation, proof.bound))
        self._recorded, sign = time.monotonic(), self.flat.leader.sign
        self.show(proof.nodes, best=f"{sign * proof.value:.8g}", bound=f"{sign * proof.bound:.8g}")

    def solution(self, proof: "Proof", status: int) -> Solution:
        self._record(proof)
        flat, sign = self.flat, self.flat.leader.sign
        verdict = _no_point(flat) if proof.best is None else proof.best.verdict
        x, y, multipliers = np.split(verdict.point, np.cumsum([flat.x.size, flat.y.size]))
        values, violations, bounds = np.array(self._history, flat.source.dtype).T
        # The user's functions may round the value otherwise than its polynomial did.
        bounds = np.fmin(bounds, verdict.leader_value)
        solution = Solution(
            x=flat.x.layout.pieces(x),
            y=flat.y.layout.pieces(y),
            leader_value=sign * verdict.leader_value,
            follower_value=flat.signed(verdict.follower_values),
            multipliers=flat.multipliers.pieces(multipliers),
            success=np.bool_(proof.best is not None and status != Status.LEADER_UNBOUNDED),  # type: ignore[arg-type]
            status=Status(np.int32(status)),
            certificate=verdict.certificate,
            stats=Stats(*np.array([len(values), proof.nodes, proof.checks], np.int32)),
            history=History(sign * values, violations),
            bound=sign * bounds[-1],
            bound_history=sign * bounds,
        )
        return in_users_structure(flat, jax.device_put(solution))


def _vector(leaves: list[Any]) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(float)


def _no_point(flat: Flat) -> _Verdict:
    nothing = np.full(refine.size(flat), np.nan, flat.source.dtype)
    far: Any = np.array(np.inf, nothing.dtype)
    failed = Certificate(violation=far, kkt_residual=far, follower_gap=far, feasible=far < 0)
    return _Verdict(nothing, nothing[0], nothing[: len(flat.players)], failed)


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
    session = _Session(problem, key, args, show)
    flat = session.flat
    if guess is not None:
        leaves = flat.x.layout.arrays("guess", guess.x if isinstance(guess, Solution) else guess)
        guess = np.where(np.isfinite(_vector(leaves)), _vector(leaves), flat.x.origin)
        guess = np.where(flat.x.integer, guess.round(), guess).clip(flat.x.low, flat.x.high)
    algebra = read(flat, flat.numbers(args).args)
    try:
        from jaxbl._exact.proof import Caller, Proof
    except ModuleNotFoundError as error:
        raise ImportError(
            "Exact needs SCIP. Run `pip install pyscipopt`, or install jaxbl's extra `exact`."
        ) from error

    caller = Caller(certify=session.certify, search=session.search, tick=session.tick)
    seed = int(np.bitwise_xor.reduce(np.asarray(words))) % 2**30
    proof = Proof(algebra, caller, gap=method.gap, seed=seed, deadline=deadline)
    with _noting_ctrl_c(session.interrupt):
        if guess is not None:
            proof.begin_at(guess)
        solution = session.solution(proof, proof.run())
    if session.interrupted:
        raise Interrupted(solution, None)
    if proof.best is not None:
        x, y, multipliers = refine.split(flat, proof.best.verdict.point)
        flat.announce(x, y, multipliers, flat.numbers(args).args)
    return solution
