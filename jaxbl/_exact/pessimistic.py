"""A proof under the pessimistic reading, from optimistic ones.

Those of `hostile`'s models propose an x and give the bound. The worst responses to that x are
proven apart, and only they make it a candidate.
"""

import contextlib
import math
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np

from jaxbl._exact import hostile, polynomial
from jaxbl._exact.algebra import Algebra, Functions
from jaxbl._exact.proof import Caller, Candidate, Proof, Standing, at_one_x
from jaxbl._search.status import Status
from jaxbl._tolerances import tolerances

_GAP = 1e-6  # over a follower's value: the most that it may gain at a point that is only proposed
_GRACE = 10.0  # the seconds in which the last x may still be judged, once time is up
_BOUNDING = 1 / 3  # of the time, for a relaxation whose own points are not safe


class WorstCase(NamedTuple):
    """Over the best responses to one x. The arrays have an entry for each target."""

    response: Candidate | None  # the worst for the leader's objective
    reached: np.ndarray
    bound: np.ndarray
    sizes: np.ndarray  # how far y moves each
    margin: float = math.inf


def _responding(algebra: Algebra) -> Callable[..., Any]:
    """A check for points that need no certificate."""

    def check(point: np.ndarray, _: np.ndarray, gaps: np.ndarray) -> bool | None:
        values = [polynomial.value(own.functions.objective, point) for own in algebra.players]
        return bool((gaps <= _GAP * np.maximum(1, np.abs(values))).all()) or None

    return check


def worst_case(
    algebra: Algebra, certify: Callable[..., Any] | None = None, stop: Callable[[], bool] = bool
) -> WorstCase:
    """For a model at one x. Only the response for its objective is certified."""
    targets, proofs = hostile.targets_of(algebra), []
    for place, target in enumerate(targets):
        opposed = algebra._replace(leader=Functions(polynomial.minus({}, target), [], []))
        check = certify if certify and place == 0 else _responding(algebra)
        proofs.append(at_one_x(opposed, check, stop))
    units = proofs[0].system.scales.variables
    return WorstCase(
        response=proofs[0].best,
        reached=-np.array([proof.value for proof in proofs]),
        bound=np.array([math.inf if proof.best is None else -proof.bound for proof in proofs]),
        sizes=np.array([hostile.spread(target, algebra.symbols, units) for target in targets]),
    )


class PessimisticProof(Standing):
    """As `Proof`.

    Args:
        recheck: (a verdict, the worst case at its x) -> the verdict with its second check.
    """

    def __init__(
        self,
        algebra: Algebra,
        caller: Caller,
        *,
        recheck: Callable[[Any, WorstCase], Any],
        gap: float,
        seed: int,
        deadline: float,
    ) -> None:
        hostile.check(algebra)
        self.algebra, self.caller, self.recheck = algebra, caller, recheck
        self.gap, self.seed, self.deadline = gap, seed, deadline
        self._models, self._search = hostile.Hostile(algebra), caller.search
        self._searching: list[futures.Future] = []  # it may outlast the proof that began it
        self._lowest = self.bound = algebra.symbols.interval(algebra.leader.objective)[0]
        self._start: np.ndarray | None = None

    def close(self) -> None:
        """Each proof within it is closed as it ends."""

    def _must_stop(self) -> bool:
        if self.caller.tick(self):
            self.deadline = -math.inf
        return time.monotonic() >= self.deadline

    def _margin(self, x: np.ndarray, stop: Callable[[], bool]) -> float:
        """What a follower loses where twice the tilt tempts it to a much worse y."""
        points = []
        for share in (1 / 2, 2):
            model = self._models.tilted(share * tolerances().tilt).at(x)
            alone = model._replace(leader=Functions({}, [], []))
            if (found := at_one_x(alone, _responding(model), stop).best) is None:
                return math.inf
            points.append(found.point)
        return self._models.margin(points[0], points[1], share=tolerances().worst)

    def _judge(self, x: np.ndarray, tilted: bool = False) -> None:
        end = time.monotonic() + _GRACE

        def stop() -> bool:
            return self._must_stop() and time.monotonic() > end

        case = worst_case(self.algebra.at(x), self.caller.certify, stop)
        self.checks += 1
        if (response := case.response) is None or (value := float(case.reached[0])) >= self.value:
            return
        if tilted:
            case = case._replace(margin=self._margin(x, stop))
        if (verdict := self.recheck(response.verdict, case)).certificate.feasible:
            self.best = Candidate(value, verdict, x)

    def begin_at(self, x: np.ndarray) -> None:
        self._start = x
        self._judge(x)

    def _begin_search(self, seconds: float) -> futures.Future:
        assert self._search is not None
        self._searching, self._search = [self._search(seconds)], None
        return self._searching[0]

    def _run(self, model: Algebra, bounding: bool, share: float = 1.0) -> int:
        """Prove a model in this share of the time that is left, and judge its best x."""
        now, nodes = time.monotonic(), self.nodes

        def tick(proof: Standing) -> bool:
            self.nodes, self.scale = nodes + proof.nodes, proof.scale
            self.bound = proof.bound if bounding else self.bound
            searched = any(search.done() for search in self._searching)
            if searched and (x := self._searching.pop().result()) is not None:
                self._judge(x, tilted=True)
            return self._must_stop()

        search = self._search and self._begin_search
        caller = Caller(_responding(model), search, tick, self.caller.verbose)
        deadline = now + share * (self.deadline - now)
        proof = Proof(model, caller, gap=self.gap / 2, seed=self.seed, deadline=deadline)
        with contextlib.closing(proof):
            if (start := self._start if self.best is None else self.best.point) is not None:
                proof.begin_at(start)
            status = proof.run()
        tick(proof)
        if proof.best is not None:
            self._judge(proof.best.point[: model.leaders], tilted=not bounding)
        return status

    def run(self) -> int:
        """Prove what can be proven in time, and give the status."""
        relaxed, exact = self._models.relaxed()
        below = above = self._run(relaxed, bounding=True, share=1.0 if exact else _BOUNDING)
        # Even an exact optimum may lie at a tie, if x moves the coefficients of rows.
        settled = exact and below == Status.LEADER_UNBOUNDED
        if tried := not (settled or self.closed or self.bound == math.inf or self._must_stop()):
            above = self._run(self._models.tilted(tolerances().tilt), bounding=False)
        if self.bound > self.value + self._slack(self.value):
            self.bound = self._lowest
        if above == Status.LEADER_UNBOUNDED and self.best is not None and (settled or tried):
            return above
        if self.closed:
            return Status.OPTIMAL
        if Status.RUNNING in (below, above) or time.monotonic() >= self.deadline:
            return Status.RUNNING
        if self.best is not None:
            return Status.CONVERGED
        # Only the relaxation can prove that there is no point.
        return below if self.bound == math.inf else Status.NOT_CERTIFIED
