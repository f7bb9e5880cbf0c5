"""Branch and cut for an integer follower: the plugin that keeps SCIP to its best responses.

SCIP's model lacks the follower's optimality. Where its point is no response, a better y gives a
cut, or a clause to branch on (DeNegre and Ralphs, 2009).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_PARAMSETTING, SCIP_RESULT

from jaxbl._exact import interdiction, polynomial
from jaxbl._exact.clauses import Clause, ClausePool, Literal, Region
from jaxbl._exact.drift import drifts
from jaxbl._exact.oracle import Oracle, Reply
from jaxbl._exact.scip import LAST, Mip, guarded
from jaxbl._exact.tree import Tree

# SCIP does not know the clauses, so it must draw nothing from their absence.
_SETTINGS: dict[str, Any] = {
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "misc/usesymmetry": 0,
    "constraints/components/maxprerounds": 0,
    "presolving/maxrestarts": 0,
    "estimation/restarts/restartpolicy": "n",
}


class Enforcer(pyscipopt.Conshdlr):
    """Keeps one follower optimal in one model.

    Args:
        mip: The model.
        oracle: The follower's.
        offer: Takes a point in which the follower's variables hold a best response.
    """

    def __init__(self, mip: Mip, oracle: Oracle, offer: Callable[[np.ndarray], None]) -> None:
        self.mip, self.oracle, self.offer = mip, oracle, offer
        self.follower = follower = oracle.follower
        self.pool, self.blocks = ClausePool(), interdiction.find(follower)
        self.pool.extend(steps := follower.steps)
        deciders = follower.symbols.sources(list(map(polynomial.variable, follower.signals)))
        stepped = polynomial.variables(literal.terms for clause in steps for literal in clause)
        self.tree = Tree(mip, {follower.value, *follower.signals, *deciders, *stepped})
        self._unblockable: np.ndarray | None = None  # the last reply, without what can be blocked

        mip.model.setParams(_SETTINGS)
        # Most of SCIP's own points are no responses, and its cuts do not close this kind of gap.
        mip.model.setHeuristics(SCIP_PARAMSETTING.FAST)
        mip.model.setSeparating(SCIP_PARAMSETTING.OFF)
        for switch in self.blocks.switches if self.blocks else ():
            mip.model.chgVarBranchPriority(mip.variables[switch], 1)
        last: dict[str, Any] = {"enfopriority": LAST - 1, "chckpriority": LAST - 1}
        name = f"follower {follower.value}"
        mip.model.includeConshdlr(self, name, "", sepafreq=1, needscons=False, **last)

    def consinitpre(self, constraints: Any) -> None:
        self.tree.prepare()

    def conslock(self, constraint: Any, kind: int, positive: int, negative: int) -> None:
        for v in {*self.tree.watched, *self.follower.own}:
            variable = self.model.getTransformedVar(self.mip.variables[v])
            self.model.addVarLocksType(variable, kind, positive + negative, positive + negative)

    def _reply(self, point: np.ndarray) -> Reply:
        signals = self.follower.signals_at(point)
        known, reply = self.oracle.knows(signals), self.oracle.reply(signals)
        if not known and reply.y is not None and reply.bound > -math.inf:
            answered = point.copy()
            answered[self.follower.own] = reply.y
            self.offer(answered)
        return reply

    def _accepts(self, reply: Reply, region: Region) -> bool:
        if reply.y is None:  # a point that only SCIP's tolerances allow is left to the certificate
            return reply.final
        return reply.bound > -math.inf and not self.follower.matching(reply.y).is_broken(region)

    def _learn(self, y: np.ndarray, bound: float, point: np.ndarray) -> Clause:
        """A follower that is unbounded at one x is so at all, unless x moves its coefficients."""
        drift = drifts(self.follower, y, point)
        clause = self.follower.breaking(y, drift)
        if bound > -math.inf or not self.follower.has_fixed_coefficients:
            clause.append(self.follower.matching(y, drift))
        self.pool.extend([clause])
        return clause

    @guarded(SCIP_RESULT.INFEASIBLE)
    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> Any:
        """Whether a point of SCIP's is a response."""
        region = self.tree.region_of(self.mip.point(solution))
        if self._accepts(reply := self._reply(region.point), region):
            return SCIP_RESULT.FEASIBLE
        if reply.y is not None and not self.pool.broken(region):
            self._learn(reply.y, reply.bound, region.point)
        return SCIP_RESULT.INFEASIBLE

    def consenfops(self, *_: Any) -> Any:
        return {"result": SCIP_RESULT.SOLVELP}

    @guarded(SCIP_RESULT.CUTOFF)
    def consenfolp(self, constraints: Any, useful: int, infeasible: bool) -> Any:
        """Accept the LP's point, whose integers are whole, or exclude it."""
        if infeasible:
            return SCIP_RESULT.INFEASIBLE
        region = self.tree.region()
        if not self.blocks and (known := self.pool.broken(region)):
            return self.tree.impose(known[0], region)
        if self._accepts(reply := self._reply(self.mip.point(None)), region):
            return SCIP_RESULT.FEASIBLE
        if reply.y is None:
            return self.mip.give_up_node()
        cut = self._cut(reply.y, region)
        return cut or self._branch(self._learn(reply.y, reply.bound, region.point), region)

    def _branch(self, clause: Clause, region: Region) -> Any:
        """A literal that the point only just breaks is left to its integers, until they are set."""
        for literal in clause:
            if not literal.is_broken(region):
                if literal.deciders is None:
                    return self.mip.give_up_node()
                if result := self.tree.split(literal.deciders, region):
                    return result
        return self.tree.impose([one for one in clause if one.is_broken(region)], region)

    def _cut(self, y: np.ndarray, region: Region) -> Any:
        """Add the interdiction cut of a y that has been filled up. None if it would not help."""
        if self.blocks is None:
            return None
        self._unblockable = np.where(self.blocks.blockable, 0, y)
        row = self.blocks.cut(self.blocks.filled(y, region.point))
        return self.tree.cut(row) if Literal(polynomial.minus({}, row)).is_broken(region) else None

    @guarded(SCIP_RESULT.DIDNOTFIND)
    def conssepalp(self, *_: Any) -> Any:
        """Tighten the LP at any point: by the clauses that leave one way, or by a cut."""
        region, result = self.tree.region(), None
        for clause in self.pool.broken(region, ways=1):
            if sum(literal.is_open(region) for literal in clause) <= 1:
                result = self.tree.impose(clause, region)
            if result == SCIP_RESULT.CUTOFF:
                break
        if self.blocks and not result:
            switches, y = region.point[self.blocks.switches], self._unblockable
            if (abs(switches - switches.round()) <= self.mip.tolerance).all():
                y = self._reply(self.mip.point(None)).y
            result = None if y is None else self._cut(y, region)
        return result or SCIP_RESULT.DIDNOTFIND
