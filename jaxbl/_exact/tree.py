"""What a plugin may see of SCIP's current node, and do to it, in the units of the system."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyscipopt import SCIP_RESULT

from jaxbl._exact.clauses import Bound, Clause, Region
from jaxbl._exact.polynomial import Polynomial
from jaxbl._exact.scip import Mip
from jaxbl._exact.system import size_of

_CLEAR = 4  # SCIP acts on a difference only if it is this many times its tolerance


class Tree:
    """A model's branch-and-bound tree. Methods that act return the result to report to SCIP.

    Args:
        mip: The model.
        watched: The symbols that literals and cuts may have.
    """

    def __init__(self, mip: Mip, watched: Iterable[int]) -> None:
        self.mip, self.model, self.watched = mip, mip.model, sorted(watched)
        self.variables: dict[int, Any] = {}

    def prepare(self) -> None:
        """Keep presolving from replacing the watched variables, whose bounds are to change."""
        own = self.mip.variables
        self.variables = {v: self.model.getTransformedVar(own[v]) for v in self.watched}
        for variable in self.variables.values():
            self.model.markDoNotAggrVar(variable)
            self.model.markDoNotMultaggrVar(variable)

    def region_of(self, point: np.ndarray, *box: np.ndarray) -> Region:
        """A point in a box, or alone."""
        margins = _CLEAR * self.mip.tolerance * np.maximum(self.mip.unit, abs(point))
        low, high = box or (point, point)
        return Region(point=point, low=low, high=high, margins=margins)

    def region(self) -> Region:
        """The LP's point and the node's box. Entries that are not watched are 0."""
        table, variables = np.zeros((len(self.mip.unit), 3)), self.variables.values()
        table[self.watched] = [(v.getLPSol(), v.getLbLocal(), v.getUbLocal()) for v in variables]
        return self.region_of(*(table.T * self.mip.unit))

    def cut(self, terms: Polynomial) -> Any:
        """Add a linear row that is 0 or less at every solution."""
        model, unit = self.model, self.mip.unit
        size = size_of(terms, unit)
        row = model.createEmptyRowUnspec(lhs=None, rhs=-terms.get((), 0.0) / size, local=False)
        model.cacheRowExtensions(row)
        for monomial, coefficient in terms.items():
            for v in monomial:
                model.addVarToRow(row, self.variables[v], coefficient * unit[v] / size)
        model.flushRowExtensions(row)
        infeasible = model.addCut(row, forcecut=True)
        model.addPoolCut(row)
        model.releaseRow(row)
        return SCIP_RESULT.CUTOFF if infeasible else SCIP_RESULT.SEPARATED

    def split(self, integers: Iterable[int], region: Region) -> Any:
        """Branch on one of these integers, about its whole value. None if all are fixed."""
        for v in integers:
            if region.low[v] < region.high[v] - 0.5:
                self.model.branchVarVal(self.variables[v], round(region.point[v]))
                return SCIP_RESULT.BRANCHED
        return None

    def _value(self, bound: Bound) -> float:
        return float(bound.sign * bound.least / self.mip.unit[bound.symbol])

    def _tighten(self, bound: Bound) -> Any:
        variable = self.variables[bound.symbol]
        value = min(max(self._value(bound), variable.getLbLocal()), variable.getUbLocal())
        tighten = self.model.tightenVarLb if bound.sign > 0 else self.model.tightenVarUb
        infeasible, _ = tighten(variable, value, force=True)
        return SCIP_RESULT.CUTOFF if infeasible else SCIP_RESULT.REDUCEDDOM

    def _add_child(self, bounds: list[Bound]) -> Any:
        child = self.model.createChild(0, self.model.getLocalEstimate())
        boxes: dict[int, list[float]] = {}
        for bound in bounds:
            variable, upper = self.variables[bound.symbol], bound.sign < 0
            box = boxes.setdefault(bound.symbol, [variable.getLbLocal(), variable.getUbLocal()])
            if (value := min(max(self._value(bound), box[0]), box[1])) != box[upper]:
                box[upper] = value
                change = self.model.chgVarUbNode if upper else self.model.chgVarLbNode
                change(child, variable, value)
        return child

    def impose(self, clause: Clause, region: Region) -> Any:
        """Make a child for each open literal, in which it holds and the earlier ones do not."""
        literals = [literal for literal in clause if literal.is_open(region)]
        if not literals:
            return SCIP_RESULT.CUTOFF
        if len(literals) == 1 and literals[0].bound:
            return self._tighten(literals[0].bound)
        opposites: list[Bound] = []
        for literal in literals:
            if literal.bound and literal.opposite:
                self._add_child([literal.bound, *opposites])
                opposites.append(literal.opposite)
            else:
                row = self.mip.expression(literal.terms) >= 0
                self.model.addConsNode(self._add_child(opposites), row, check=False)
        return SCIP_RESULT.BRANCHED
