"""Clauses of linear literals, and a pool that tests many of them at once."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxbl._exact import polynomial
from jaxbl._exact.polynomial import Polynomial

_MOST_LITERALS = 50_000  # a larger pool costs more to search than the solves that it saves


class Bound(NamedTuple):
    """sign · symbol >= least."""

    symbol: int
    sign: float
    least: float


class Region(NamedTuple):
    """A point and a box about it. Each field has an entry for every symbol."""

    point: np.ndarray
    low: np.ndarray
    high: np.ndarray
    margins: np.ndarray  # SCIP cannot see a smaller difference


@dataclasses.dataclass
class Literal:
    """Holds if its linear terms are 0 or more."""

    terms: Polynomial
    whole: bool = False  # whether they are whole at every solution
    # If it stands for "more than 0": the integers that decide it. At 0 it then separates nothing.
    deciders: tuple[int, ...] | None = None

    @functools.cached_property
    def bound(self) -> Bound | None:
        """The literal as a bound, if it has only one symbol."""
        if len(varying := self.terms.keys() - {()}) != 1:
            return None
        slope = self.terms[monomial := varying.pop()]
        return Bound(monomial[0], math.copysign(1, slope), -self.terms.get((), 0.0) / abs(slope))

    @property
    def opposite(self) -> Bound | None:
        """A bound that holds wherever the literal does not."""
        return (own := self.bound) and Bound(own.symbol, -own.sign, self.whole - own.least)

    def _margin(self, region: Region) -> float:
        return sum(abs(c) * region.margins[v] for m, c in self.terms.items() for v in m)

    def is_broken(self, region: Region) -> bool:
        """Whether the point breaks it clearly."""
        return polynomial.value(self.terms, region.point) < -self._margin(region)

    def is_open(self, region: Region) -> bool:
        """Whether it can hold in the box. Half the margin keeps such places clear of the point."""
        most = polynomial.interval(self.terms, region.low, region.high)[1]
        return most >= -self._margin(region) / 2


Clause = list[Literal]  # one of them holds at every solution


class ClausePool:
    """Clauses whose literals are all bounds."""

    def __init__(self) -> None:
        self._clauses: list[Clause] = []
        self._starts, self._symbols = np.zeros((2, 0), int)
        self._signs, self._least = np.zeros((2, 0))

    def extend(self, clauses: list[Clause]) -> None:
        """Add those of the clauses that have this form."""
        clauses = [clause for clause in clauses if clause and all(one.bound for one in clause)]
        if not clauses or len(self._symbols) > _MOST_LITERALS:
            return
        symbols, signs, least = np.array([one.bound for clause in clauses for one in clause]).T
        starts = len(self._symbols) + np.cumsum([0, *map(len, clauses[:-1])])
        self._clauses += clauses
        self._starts = np.append(self._starts, starts)
        self._symbols = np.append(self._symbols, symbols.astype(int))
        self._signs, self._least = np.append(self._signs, signs), np.append(self._least, least)

    def _holding(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """For each clause, how many of its literals can hold in a box."""
        most = np.where(self._signs > 0, high[self._symbols], -low[self._symbols])
        return np.add.reduceat(most >= self._least, self._starts)

    def broken(self, region: Region, ways: float = math.inf) -> list[Clause]:
        """The clauses that the point breaks, with up to `ways` open literals. The fewest lead."""
        if not self._clauses:
            return []
        point, low, high, margins = region
        (broken,) = np.nonzero(self._holding(point - margins, point + margins) == 0)
        counts = self._holding(low - margins / 2, high + margins / 2)[broken]
        order = counts.argsort(kind="stable")
        return [self._clauses[i] for i in broken[order[counts[order] <= ways]]]
