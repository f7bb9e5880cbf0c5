"""The variables of a model's polynomials: its own, and those that stand for other functions."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxbl._exact import polynomial
from jaxbl._exact.polynomial import Interval, Polynomial

# The functions that SCIP knows, besides powers.
CURVES = {"exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos}
_SLOPES: dict[str, Any] = {
    "exp": np.exp,
    "log": np.reciprocal,
    "sin": np.cos,
    "cos": lambda a: -np.sin(a),
}


class Kink(NamedTuple):
    """The largest of some pieces."""

    operation: str  # the primitive that it comes from, as in the next two
    pieces: tuple[Polynomial, ...]

    def at(self, point: np.ndarray) -> float:
        return max(polynomial.value(piece, point) for piece in self.pieces)


class Curve(NamedTuple):
    """A smooth function of one polynomial."""

    operation: str
    pieces: tuple[Polynomial]
    function: str | float  # one of `CURVES`, or an exponent

    def of(self, argument: float | np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            if isinstance(self.function, str):
                return np.asarray(CURVES[self.function](argument))
            return np.asarray(np.power(np.asarray(argument, float), self.function))

    def at(self, point: np.ndarray) -> float:
        return float(self.of(polynomial.value(self.pieces[0], point)))

    def tangent(self, point: np.ndarray) -> Polynomial:
        """Level where the slope is infinite."""
        (argument,), function = self.pieces, self.function
        at = np.float64(polynomial.value(argument, point))
        slope = (
            _SLOPES[function](at) if isinstance(function, str) else function * at ** (function - 1)
        )
        slope = float(slope) if np.isfinite(slope) else 0.0
        return polynomial.combined([(slope, argument), (self.at(point) - slope * at, {(): 1.0})])


class Unknown(NamedTuple):
    """Any other function. A model that needs one is refused."""

    operation: str
    pieces: tuple[Polynomial, ...] = ()


Definition = Kink | Curve | Unknown


@dataclasses.dataclass
class Symbols:
    """Lists with an entry for each variable. Definitions refer only to earlier ones."""

    low: list[float] = dataclasses.field(default_factory=list)
    high: list[float] = dataclasses.field(default_factory=list)
    integer: list[bool] = dataclasses.field(default_factory=list)
    movers: list[frozenset[int]] = dataclasses.field(default_factory=list)  # which followers
    definitions: dict[int, Definition] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.low)

    def copy(self) -> "Symbols":
        return Symbols(**{name: value.copy() for name, value in vars(self).items()})

    def add(
        self,
        low: float = -math.inf,
        high: float = math.inf,
        integer: bool = False,
        movers: frozenset[int] = frozenset(),
    ) -> int:
        self.low.append(float(low))
        self.high.append(float(high))
        self.integer.append(bool(integer))
        self.movers.append(movers)
        return len(self) - 1

    def fixed(self) -> dict[int, float]:
        ends = enumerate(zip(self.low, self.high, strict=True))
        return {v: low for v, (low, high) in ends if low == high}

    def interval(self, of: Polynomial) -> Interval:
        return polynomial.interval(of, self.low, self.high)

    def movers_of(self, polynomials: list[Polynomial] | tuple[Polynomial, ...]) -> frozenset[int]:
        return frozenset().union(*(self.movers[v] for v in polynomial.variables(polynomials)))

    def define(self, definition: Definition, movers: frozenset[int] | None = None) -> Polynomial:
        """A new variable for a function."""
        movers = self.movers_of(definition.pieces) if movers is None else movers
        index = self.add(*self._range(definition), movers=movers)
        self.definitions[index] = definition
        return polynomial.variable(index)

    def _range(self, definition: Definition) -> Interval:
        ends = [self.interval(piece) for piece in definition.pieces]
        if isinstance(definition, Kink):
            least, most = map(max, zip(*ends, strict=True))
            return max(least, 0) if definition.operation == "abs" else least, most
        if isinstance(definition, Unknown):
            return -math.inf, math.inf
        if definition.function in ("sin", "cos"):
            return -1, 1
        if definition.function != "exp" and ends[0][0] < 0:
            return -math.inf, math.inf
        low, high = np.sort(definition.of(np.array(ends[0]))).tolist()
        return low, high

    def complete(self, point: np.ndarray, defined: list[int]) -> None:
        """Give these defined variables their values at a point, in place."""
        for index in defined:
            point[index] = self.definitions[index].at(point)  # type: ignore[union-attr]

    def _reached(self, polynomials: list[Polynomial]) -> set[int]:
        reached = polynomial.variables(polynomials)
        waiting = list(reached)
        while waiting:
            if (definition := self.definitions.get(waiting.pop())) is not None:
                waiting += (new := polynomial.variables(definition.pieces) - reached)
                reached |= new
        return reached

    def needed(self, polynomials: list[Polynomial]) -> list[int]:
        """The defined variables that these depend on, in order."""
        return sorted(v for v in self._reached(polynomials) if v in self.definitions)

    def are_whole(self, variables: Iterable[int]) -> bool:
        return all(self.integer[v] for v in variables)

    def sides(self, variables: Iterable[int]) -> list[Polynomial]:
        """Their finite bounds, as inequalities."""
        ends = ((v, *end) for v in variables for end in ((-1.0, self.low[v]), (1.0, self.high[v])))
        return [{(v,): sign, (): -sign * end} for v, sign, end in ends if math.isfinite(end)]

    def sources(self, polynomials: list[Polynomial]) -> set[int]:
        """The variables with no definition that these depend on, unless they are fixed."""
        reached = self._reached(polynomials)
        return {v for v in reached if v not in self.definitions and self.low[v] < self.high[v]}
