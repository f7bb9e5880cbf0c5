"""Run SCIP until the best certified point and the bound meet.

SCIP's points are only candidates. Each is polished and certified, and if the best one then falls
short of the bound, SCIP runs again with tighter tolerances.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np

from jaxbl._exact import doubts, polynomial, rays
from jaxbl._exact.algebra import Algebra
from jaxbl._exact.enforcement import Enforcer
from jaxbl._exact.integer import IntegerFollower
from jaxbl._exact.kkt import Optimality, Reformulation
from jaxbl._exact.oracle import Oracle
from jaxbl._exact.polish import Polisher
from jaxbl._exact.scip import Mip
from jaxbl._exact.system import DEEPEST, System
from jaxbl._search.status import Status

_TOLERANCES = (1e-7, 1e-8, 1e-9)  # of SCIP, in one attempt after another
_LOWER_LIMITS = (1e7, DEEPEST)  # in the objective's own size
_TRIAL = 4.0  # the seconds that each formulation gets before the best one goes on alone
_SEARCH = 30.0  # the most seconds of the search; it is left out if less than half of that remains
_ASIDE = 10.0  # the most seconds for a lesser question, such as the response to one x
_POLL = 0.05  # the seconds between two looks at a running search
_NEARLY_ALL = 0.99  # of the gap
_POINT_GAP = 1e-8  # on the leader's value at one x, as ties are broken
_PAUSED = ("timelimit", "userinterrupt")


class Candidate(NamedTuple):
    """A certified point."""

    value: float  # minimised, as are all values here
    verdict: Any  # what the caller's check gave for it
    point: np.ndarray


class Caller(NamedTuple):
    """What a proof needs from outside."""

    # (point, its variables' sizes, the followers' gaps) -> a verdict, or None if it fails
    certify: Callable[[np.ndarray, np.ndarray, np.ndarray], Any]
    search: Callable[[float], futures.Future] | None  # seconds -> a good x or None, in time
    tick: Callable[["Standing"], bool]  # called often; True stops the proof
    verbose: bool = False  # whether SCIP prints


class Standing:
    """The best certified point of a model, and a bound on all others.

    Attributes:
        best: That point, if there is one.
        bound: No feasible point has a lower value.
        nodes: Of all branch-and-bound trees so far.
        checks: How many points have been polished.
        gap: The share of the value that may stay open.
        scale: The objective's own size.
    """

    best: Candidate | None = None
    bound = -math.inf
    nodes = checks = 0
    gap = 0.0
    scale = 1.0

    @property
    def value(self) -> float:
        return math.inf if self.best is None else self.best.value

    @property
    def closed(self) -> bool:
        return self.best is not None and self.value - self.bound <= self._slack(self.value)

    def _slack(self, value: float) -> float:
        """An objective in small units gets no gap that would hide all of it."""
        return self.gap * max(abs(value), min(1.0, self.scale))


class Proof(Standing):
    """Under the optimistic reading."""

    def __init__(
        self, algebra: Algebra, caller: Caller, *, gap: float, seed: int, deadline: float
    ) -> None:
        self.algebra, self.caller, self.form = algebra, caller, Reformulation(algebra)
        self.gap, self.seed, self.deadline = gap, seed, deadline
        self.system, self._polisher = self.form.system, Polisher(self.form.system)
        self.bound, self.scale = self.system.lowest, self.system.scales.objective
        self._search = caller.search
        self._searching: list[futures.Future] = []  # it runs beside SCIP
        self._ceiling = math.inf  # the bound where the KKT conditions may not hold
        self._edges = any(own.slides for own in self.system.lazy)
        self._oracles: dict[IntegerFollower, Oracle] = {}
        self._lower_limits = list(_LOWER_LIMITS)

    @property
    def _seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def _consider(self, point: np.ndarray | None) -> None:
        if point is None or (value := polynomial.value(self.system.objective, point)) >= self.value:
            return
        widths = self._polisher.high - self._polisher.low
        sizes = np.minimum(widths, np.maximum(abs(point), self._polisher.unit))
        gaps = [
            own.gap(point, sizes) if isinstance(own, Optimality) else self._oracle(own).gap(point)
            for own in self.form.followers
        ]
        if (verdict := self.caller.certify(point, sizes, np.array(gaps))) is not None:
            self.best = Candidate(value, verdict, point)

    def _take(self, point: np.ndarray) -> None:
        self.checks += 1
        if (polished := self._polisher.polished(point)) is not None:
            self._consider(polished)
            self._consider(self._polisher.improved(polished))

    def _must_stop(self) -> bool:
        if self.caller.tick(self):
            self.deadline = -math.inf
        return self._seconds_left <= 0

    def _oracle(self, follower: IntegerFollower) -> Oracle:
        if follower not in self._oracles:
            self._oracles[follower] = Oracle(follower, self._must_stop)
        return self._oracles[follower]

    def _offer(self, mip: Mip, point: np.ndarray) -> None:
        """A follower's reply to one of SCIP's points may be a solution, which SCIP never sees."""
        whole_model = mip.system.objective is self.system.objective
        better = polynomial.value(self.system.objective, point) < self.value
        if whole_model and better and self._polisher.is_near(point):
            self._take(point)
            self._seek_better(mip)

    def _seek_better(self, mip: Mip) -> None:
        if self.best is not None:
            mip.seek_below(self.value - self._slack(self.value) / 2)

    def _opened(self, system: System, tolerance: float = _TOLERANCES[0]) -> Any:
        mip = Mip(
            system,
            tolerance=tolerance,
            lower_limit=system.lower_limit(self._lower_limits[0]),
            seed=self.seed,
            verbose=self.caller.verbose,
        )
        for follower in system.lazy:
            Enforcer(mip, self._oracle(follower), functools.partial(self._offer, mip))
        return contextlib.closing(mip)

    def close(self) -> None:
        for oracle in self._oracles.values():
            oracle.close()

    def _run(self, mip: Mip, seconds: float, *, finding: bool = True, bounding: bool = True) -> str:
        """SCIP's status within these seconds. Only a run on the whole model is `bounding`."""
        seconds = min(seconds, self._seconds_left)
        end, earlier = time.monotonic() + seconds, self.nodes - mip.model.getNTotalNodes()

        def listen(found: bool) -> bool:
            if found and finding:
                self._take(mip.point(mip.model.getBestSol()))
            if bounding and time.monotonic() < end:  # a step that was cut short proves nothing
                self._raise_bound(mip)
            self.nodes = earlier + mip.model.getNTotalNodes()
            return self._must_stop() or time.monotonic() >= end or (bounding and self._has_searched)

        if seconds <= 0 or self.caller.tick(self):
            return _PAUSED[0]
        if finding:
            self._seek_better(mip)
        status = mip.run(listen, seconds, (self.gap / 2, self._slack(0) / 2))
        if bounding and status in ("optimal", "gaplimit", "infeasible"):
            self._raise_bound(mip)
        return status

    def _raise_bound(self, mip: Mip) -> None:
        if not mip.is_limited(mip.bound):
            self.bound = max(self.bound, min(mip.bound, self._ceiling))

    def begin_at(self, x: np.ndarray) -> None:
        """Take the followers' answer to this x as a candidate."""
        self._respond(form := Reformulation(self.algebra, x))
        with self._opened(form.system, tolerance=1e-6) as mip:
            self._run(mip, _ASIDE, bounding=False)

    def _respond(self, form: Reformulation) -> None:
        """At a fixed x, find one response with no branching. It settles most pairs of the form."""
        if (system := form.least_gap()) is None:
            return
        with self._opened(system) as mip:
            self._run(mip, _ASIDE, finding=False, bounding=False)
            found = mip.point(mip.model.getBestSol()) if mip.value < math.inf else None
        if found is not None and (point := self._polisher.polished(found)) is not None:
            self._take(point)
            form.settle_pairs(point)

    def _begin_search(self) -> None:
        if self._search and self._seconds_left > _SEARCH / 2:
            self._searching.append(self._search(min(_SEARCH, self._seconds_left / 2)))
            self._search = None

    @property
    def _has_searched(self) -> bool:
        return any(search.done() for search in self._searching)

    def _end_search(self) -> None:
        """Wait for its point, and take that as a candidate."""
        while self._searching and not (self._has_searched or self._must_stop()):
            futures.wait(self._searching, _POLL)
        if self._has_searched and (x := self._searching.pop().result()) is not None:
            self.begin_at(x)

    def _prove(self, mip: Mip, seconds: float) -> str:
        """Run on the whole model, with a pause for the search's point."""
        end = time.monotonic() + seconds
        status = self._run(mip, seconds)
        if status in _PAUSED and self._has_searched:
            self._end_search()
            status = status if self.closed else self._run(mip, end - time.monotonic())
        return status

    def _attempt(self, tolerance: float) -> str:
        """Try each formulation, and go on with the highest bound. A search runs beside them."""
        with contextlib.ExitStack() as stack:
            mips: list[Mip] = []
            for system in self.form.variants():
                mips.append(mip := stack.enter_context(self._opened(system, tolerance)))
                # Integer followers have one formulation, and their replies give good points.
                trial = math.inf if system.lazy else min(_TRIAL, self._seconds_left / 2)
                status = self._prove(mip, trial)
                if status not in _PAUSED or self.closed or self._seconds_left <= 0:
                    break
                self._begin_search()
            else:
                mip = max(mips, key=lambda mip: mip.bound)
                status = self._prove(mip, math.inf)
            if not self.closed:  # no failure is declared while a point may still turn up
                self._end_search()
            limited = status != "failed" and mip.is_limited(min(mip.value, self.value))
            return "limited" if limited else status

    def _is_unbounded(self) -> bool:
        """Once the objective has reached a lower limit. A ray decides, or else the last limit."""
        ray = None if self.best is None else rays.of_leader(self.system, self.best.point)
        if ray is None and len(self._lower_limits) == 1:
            return not doubts.of_unboundedness(self.algebra, self.system)
        return bool(ray)

    def _unproven(self) -> int:
        """Forget SCIP's bound, and give the status of what is left."""
        self.bound = self.system.lowest
        return Status.NOT_CERTIFIED if self.best is None else Status.CONVERGED

    def _bound_degenerate(self) -> None:
        for system in self.form.degenerate():
            with self._opened(system) as mip:
                failed = self._run(mip, _ASIDE, finding=False, bounding=False) == "failed"
                unknown = failed or mip.is_limited(mip.bound)
                self._ceiling = min(self._ceiling, -math.inf if unknown else mip.bound)

    def run(self) -> int:
        """Prove what can be proven in time, and give the status."""
        tolerances = list(_TOLERANCES[-1:] if self._edges else _TOLERANCES)
        self._bound_degenerate()
        self._respond(self.form)
        while tolerances and not self.closed:
            status = self._attempt(tolerances[0])
            if status == "limited" and self._is_unbounded():
                return Status.LEADER_UNBOUNDED
            if status == "limited" and len(self._lower_limits) == 1:
                return self._unproven()
            if status == "limited":
                self._lower_limits.pop(0)
            elif (status in _PAUSED or self._seconds_left <= 0) and not self.closed:
                return Status.RUNNING
            elif status == "infeasible" and self.best is None:
                return self._cause()
            else:
                tolerances.pop(0)
        if self.best is None:
            return Status.NOT_CERTIFIED
        refuted = self.bound > self.value + self._slack(self.value)
        if refuted or doubts.of_optimality(self.system, self.best.point):
            self.bound = self.system.lowest
        elif self._edges:  # the clearance that a point keeps from an edge costs it a little
            self.bound = min(self.bound, self.value - _NEARLY_ALL * self._slack(self.value))
        return Status.OPTIMAL if self.closed else Status.CONVERGED

    def _cause(self) -> int:
        """Which part of an infeasible model already has no point.

        The bound is finite if a node was dropped, and the proof is then not whole.
        """
        if self.bound < math.inf or doubts.of_infeasibility(self.algebra, self.system):
            return self._unproven()
        with self._opened(self.form.followers_alone(optimal=False)) as mip:
            if self._run(mip, _ASIDE, finding=False, bounding=False) == "infeasible":
                return Status.FOLLOWER_INFEASIBLE
            point = mip.point(mip.model.getBestSol()) if mip.value < math.inf else None
        with self._opened(self.form.followers_alone(optimal=True)) as mip:
            if self._run(mip, _ASIDE, finding=False, bounding=False) != "infeasible":
                return Status.INFEASIBLE
        first, *rivals = self.algebra.players
        if rivals:  # a game may have no equilibrium
            return Status.NOT_CERTIFIED
        endless = point is not None and rays.of_follower(self.system, first, point)
        return Status.FOLLOWER_UNBOUNDED if endless else self._unproven()


def at_one_x(
    algebra: Algebra, certify: Callable[..., Any], stop: Callable[[], bool] = bool
) -> Proof:
    """The leader's best among the responses, in a model whose x is fixed."""
    caller = Caller(certify=certify, search=None, tick=lambda _: stop())
    proof = Proof(algebra, caller, gap=_POINT_GAP, seed=0, deadline=math.inf)
    with contextlib.closing(proof):
        proof.run()
    return proof
