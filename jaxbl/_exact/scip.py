"""A system as a SCIP model. Choices are SOS1 sets, so there is no big-M."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_EVENTTYPE, SCIP_RESULT, Expr
from pyscipopt.scip import Term

from jaxbl._exact import polynomial, signals, silence
from jaxbl._exact.polynomial import Polynomial
from jaxbl._exact.symbols import Curve
from jaxbl._exact.system import System, size_of

LAST = -9_000_000  # the priority of a check that comes after all of SCIP's own
_WHOLE = 1e-11  # SCIP would take 1e-7 for 0, which a large coefficient turns into a real amount
_OVERRUN = 0.5  # the seconds after which SCIP is stopped inside a step that has no event
# With no integers these cuts gain little, and make each node's LP several times dearer.
_CONTINUOUS = {
    "separating/maxrounds": 1,
    "separating/aggregation/freq": -1,
    "separating/gomory/freq": -1,
}


def guarded(fallback: Any) -> Callable[..., Any]:
    """For a callback of a plugin that has a `mip`. SCIP would swallow its exceptions."""

    def decorate(callback: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(callback)
        def call(plugin: Any, *arguments: Any) -> dict[str, Any]:
            try:
                return {"result": callback(plugin, *arguments)}
            except BaseException as error:
                plugin.mip.error = error
                plugin.model.interruptSolve()
                return {"result": fallback}

        return call

    return decorate


class _Wholeness(pyscipopt.Conshdlr):
    """Branches on an integer that is whole only within SCIP's tolerance."""

    def __init__(self, integers: list[Any]) -> None:
        self.integers = integers

    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict[str, Any]:
        values = np.array([self.model.getSolVal(solution, v) for v in self.integers])
        whole = (abs(values - values.round()) <= _WHOLE).all()
        return {"result": SCIP_RESULT.FEASIBLE if whole else SCIP_RESULT.INFEASIBLE}

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        for candidate in self.model.getPseudoBranchCands()[0]:
            if abs((value := candidate.getLPSol()) - round(value)) > _WHOLE:
                self.model.branchVarVal(candidate, round(value))
                return {"result": SCIP_RESULT.BRANCHED}
        return {"result": SCIP_RESULT.FEASIBLE}

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.FEASIBLE}

    def conslock(self, *_: Any) -> None:
        """It only sharpens SCIP's own check, so every reduction of SCIP's stays valid."""


class _Watcher(pyscipopt.Eventhdlr):
    """Calls `listener(whether a better solution was found)`, which returns True to pause SCIP."""

    def __init__(self, mip: "Mip") -> None:
        self.mip = mip
        self.listener: Callable[[bool], bool] = bool

    def eventinit(self) -> None:
        for name in ("BESTSOLFOUND", "LPEVENT", "NODESOLVED", "PRESOLVEROUND"):
            self.model.catchEvent(getattr(SCIP_EVENTTYPE, name), self)

    @guarded(None)
    def eventexec(self, event: Any) -> None:
        if signals.pending() or self.listener(event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND):
            self.model.interruptSolve()


class Mip:
    """A system in SCIP, in the units of its scales. It can be run, paused and run on.

    Args:
        system: The problem.
        tolerance: SCIP's, on rows and on integers.
        lower_limit: The objective counts as no lower than this, so that no relaxation is unbounded.
        seed: Of SCIP's random choices.
        verbose: Whether SCIP prints its log and its errors.
    """

    def __init__(
        self,
        system: System,
        *,
        tolerance: float,
        lower_limit: float,
        seed: int,
        verbose: bool = False,
    ) -> None:
        self.system, self.lower_limit, self.model = system, lower_limit, pyscipopt.Model()
        (self.unit, self.scale), symbols = system.scales, system.symbols
        self.tolerance, self._verbose = tolerance, verbose
        self.error: BaseException | None = None  # from a callback
        self._limit = self._forgone = math.inf
        self.model.hideOutput(not verbose)
        self.model.setParams(
            {
                "numerics/feastol": tolerance,
                "misc/catchctrlc": False,
                "nlpi/ipopt/optfile": str(Path(__file__).with_name("ipopt.opt")),
                "randomization/randomseedshift": seed,
            }
        )
        self._fixed = symbols.fixed()
        boxes = zip(symbols.low / self.unit, symbols.high / self.unit, symbols.integer, strict=True)
        self.variables = [self._variable(*box) for box in boxes]
        self._add_rows()
        self._set_objective()
        self._guard_integers()
        self._watcher = _Watcher(self)
        self.model.includeEventhdlr(self._watcher, "watcher", "")

    def _variable(self, low: float, high: float, integer: bool = False) -> Any:
        bounds = [float(bound) if math.isfinite(bound) else None for bound in (low, high)]
        return self.model.addVar(vtype="I" if integer else "C", lb=bounds[0], ub=bounds[1])

    def expression(self, terms: Polynomial, size: float | None = None) -> Any:
        """A polynomial over its size."""
        terms = polynomial.substituted(terms, self._fixed) if self._fixed else terms
        size = size or size_of(terms, self.unit)
        scaled = {m: c * math.prod(self.unit[v] for v in m) / size for m, c in terms.items()}
        return Expr({Term(*(self.variables[v] for v in m)): float(c) for m, c in scaled.items()})

    def _add_rows(self) -> None:
        system = self.system
        for row in system.inequalities:
            self.model.addCons(self.expression(row) <= 0)
        for row in system.equalities:
            self.model.addCons(self.expression(row) == 0)
        for cut in system.cuts:
            self.model.addCons(self.expression(cut) <= 0, enforce=False, check=False)
        for index, curve in system.curves.items():
            self._add_curve(index, curve)
        for options in system.choices:
            self._add_choice(options)

    def _add_curve(self, index: int, curve: Curve) -> None:
        (argument,), name = curve.pieces, curve.function
        size = self.system.size_of_argument(curve)
        low, high = self.system.symbols.interval(argument)
        inner = self._variable(low / size, high / size)
        self.model.addCons(inner == self.expression(argument, size))
        if isinstance(name, str):
            outer = getattr(pyscipopt, name)(inner) + math.log(size)
        else:
            outer = size**name * inner**name
        self.model.addCons(self.variables[index] == outer / self.unit[index])

    def _slack(self, option: Polynomial) -> Any:
        """A variable that is 0 where the option is."""
        if list(option.values()) == [1] and len(monomial := next(iter(option))) == 1:
            return self.variables[monomial[0]]
        size = size_of(option, self.unit)
        slack = self._variable(0, max(0, self.system.symbols.interval(option)[1]) / size)
        self.model.addCons(slack == self.expression(option, size))
        return slack

    def _add_choice(self, options: tuple[Polynomial, ...]) -> None:
        slacks = list(map(self._slack, options))
        if len(slacks) == 2:
            self.model.addConsSOS1(slacks)
            return
        flags = [self.model.addVar(vtype="B") for _ in options]
        self.model.addCons(pyscipopt.quicksum(flags) == 1)
        for pair in zip(flags, slacks, strict=True):
            self.model.addConsSOS1(list(pair))

    def _set_objective(self) -> None:
        objective = self.system.objective if self.system.restated is None else self.system.restated
        offset = objective.get((), 0.0)
        varying = self.expression(polynomial.minus(objective, {(): offset}), self.scale)
        if varying.degree() > 1 or self.lower_limit > self.system.lowest:
            value = self._variable((self.lower_limit - offset) / self.scale, math.inf)
            self.model.addCons(varying <= value)
            varying = value
        elif self.system.restated is not None:
            self.model.addCons(varying >= (self.lower_limit - offset) / self.scale)
        self.model.setObjective(varying + offset / self.scale)

    def _guard_integers(self) -> None:
        integers = [self.variables[v] for v in np.flatnonzero(self.system.symbols.integer)]
        if not integers:
            self.model.setParams(_CONTINUOUS)
            return
        guard = _Wholeness(integers)
        self.model.includeConshdlr(
            guard, "whole", "", enfopriority=LAST, chckpriority=LAST, needscons=False
        )

    def seek_below(self, value: float) -> None:
        """Look only for solutions with a lower value than this."""
        if value < min(self._limit, self.value):
            self._limit = value
            self.model.setObjlimit(value / self.scale)

    def run(
        self, listener: Callable[[bool], bool], seconds: float, gaps: tuple[float, float]
    ) -> str:
        """Go on until the relative or the absolute gap closes, or the listener pauses it.

        Gives SCIP's status. "timelimit" means that it overran the `seconds` inside one step.
        """
        self._watcher.listener = listener
        limit = min(self.model.getSolvingTime() + seconds + _OVERRUN, self.model.infinity())
        self.model.setParams(
            {"limits/time": limit, "limits/gap": gaps[0], "limits/absgap": gaps[1] / self.scale}
        )
        with signals.deferred(), silence.errors_hidden(not self._verbose):
            try:
                self.model.optimizeNogil()
                status = str(self.model.getStatus())
            except Exception:  # all of SCIP's errors come as this class, numerical ones too
                status = "failed"
        if self.error is not None:
            raise self.error
        return status

    def point(self, solution: Any) -> np.ndarray:
        """A solution, or for None that of the current LP."""
        return self.unit * [self.model.getSolVal(solution, own) for own in self.variables]

    def _unscaled(self, value: float) -> float:
        infinite = self.model.isInfinity(abs(value))
        return math.copysign(math.inf, value) if infinite else float(value * self.scale)

    @property
    def value(self) -> float:
        """That of SCIP's best solution."""
        found = self.model.getStage() > pyscipopt.SCIP_STAGE.PROBLEM and self.model.getNSols()
        return (
            self._unscaled(self.model.getSolObjVal(self.model.getBestSol())) if found else math.inf
        )

    @property
    def bound(self) -> float:
        """SCIP crashes if it is asked for one before it has begun."""
        if self.model.getStage() <= pyscipopt.SCIP_STAGE.PROBLEM:
            return -math.inf
        return min(self._limit, self._forgone, self._unscaled(self.model.getDualbound()))

    def is_limited(self, value: float) -> bool:
        """Whether only the lower limit keeps a value from being lower."""
        return self.lower_limit > self.system.lowest and value <= self.lower_limit + 1e-6 * abs(
            self.lower_limit
        )

    def restart_with(self, values: dict[int, float]) -> None:
        """Forget the last run, and fix these variables."""
        with signals.deferred():
            self.model.freeTransform()
        for index, value in values.items():
            if index not in self._fixed:
                self.model.chgVarLb(own := self.variables[index], None)
                self.model.chgVarUb(own, value / self.unit[index])
                self.model.chgVarLb(own, value / self.unit[index])

    def give_up_node(self) -> Any:
        """Drop the current node with no proof. The bound then never rises above its own."""
        self._forgone = min(self._forgone, self._unscaled(self.model.getSolObjVal(None)))
        return SCIP_RESULT.CUTOFF

    def close(self) -> None:
        """SCIP calls its plugins as it is freed, so that is not left to the garbage collector."""
        with signals.deferred():
            self.model.free()
