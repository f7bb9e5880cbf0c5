"""Polynomials as dicts from monomials, which are sorted tuples of variables, to coefficients."""

import collections
import math
from collections.abc import Container, Iterable, Sequence

import numpy as np
from scipy import sparse

Monomial = tuple[int, ...]
Polynomial = dict[Monomial, float]
Interval = tuple[float, float]
Values = Sequence[float] | np.ndarray  # one for each variable

_CANCELLED = 1e-14  # a sum this far below its last term is that term's rounding error


def variable(index: int) -> Polynomial:
    return {(index,): 1.0}


def constant(value: float) -> Polynomial:
    return {(): value} if value else {}


def combined(terms: Iterable[tuple[float, Polynomial]]) -> Polynomial:
    """The sum of weights times polynomials."""
    total: Polynomial = {}
    for weight, polynomial in terms:
        for monomial, coefficient in polynomial.items():
            term = weight * coefficient
            value = total.get(monomial, 0.0) + term
            total[monomial] = 0.0 if abs(value) < _CANCELLED * abs(term) else value
    return {monomial: value for monomial, value in total.items() if value}


def minus(first: Polynomial, second: Polynomial) -> Polynomial:
    return combined([(1, first), (-1, second)])


def times(first: Polynomial, second: Polynomial) -> Polynomial:
    if len(first) > len(second):
        first, second = second, first
    return combined(
        (weight, {tuple(sorted(a + b)): value for b, value in second.items()})
        for a, weight in first.items()
    )


def degree(polynomial: Polynomial, counted: Container[int] | None = None) -> int:
    """In the `counted` variables, or in all."""
    if counted is None:
        return max(map(len, polynomial), default=0)
    return max((sum(v in counted for v in monomial) for monomial in polynomial), default=0)


def variables(polynomials: Iterable[Polynomial]) -> set[int]:
    return {v for polynomial in polynomials for monomial in polynomial for v in monomial}


def gradient(polynomial: Polynomial, counted: Container[int]) -> dict[int, Polynomial]:
    """The derivatives that are not zero, in the `counted` variables."""
    slopes: dict[int, Polynomial] = collections.defaultdict(dict)
    for monomial, coefficient in polynomial.items():
        for place, v in enumerate(monomial):
            if v in counted:
                rest = monomial[:place] + monomial[place + 1 :]
                slopes[v][rest] = slopes[v].get(rest, 0.0) + coefficient
    return dict(slopes)


def substituted(polynomial: Polynomial, values: dict[int, float]) -> Polynomial:
    """With some of its variables fixed."""
    return combined(
        (
            coefficient * math.prod(values.get(v, 1.0) for v in monomial),
            {tuple(v for v in monomial if v not in values): 1.0},
        )
        for monomial, coefficient in polynomial.items()
    )


def renamed(polynomial: Polynomial, place: dict[int, int]) -> Polynomial:
    """With other variables in place of some."""
    return {tuple(sorted(place.get(v, v) for v in m)): c for m, c in polynomial.items()}


def value(polynomial: Polynomial, point: Values) -> float:
    return sum(c * math.prod(point[v] for v in monomial) for monomial, c in polynomial.items())


def _product(first: Interval, second: Interval) -> Interval:
    ends = [a * b if a and b else 0.0 for a in first for b in second]
    return min(ends), max(ends)


def interval(polynomial: Polynomial, low: Values, high: Values) -> Interval:
    """Bounds on its values over a box."""
    least = most = 0.0
    for monomial, coefficient in polynomial.items():
        term = (coefficient, coefficient)
        for v in set(monomial):
            power = monomial.count(v)
            ends = sorted((low[v] ** power, high[v] ** power))
            through_zero = power % 2 == 0 and low[v] < 0 < high[v]
            term = _product(term, (0.0 if through_zero else ends[0], ends[1]))
        least, most = least + term[0], most + term[1]
    return least, most


class Table:
    """Many polynomials, in arrays that evaluate them at once.

    Attributes:
        rows: For each term, its polynomial.
        coefficients: For each term.
        factors: (terms, degree) variables. The number `size` stands for no variable.
    """

    def __init__(self, polynomials: Sequence[Polynomial], size: int) -> None:
        self.shape = (len(polynomials), size)
        self.rows = np.repeat(np.arange(len(polynomials)), [len(p) for p in polynomials])
        self.coefficients = np.array([c for p in polynomials for c in p.values()], float)
        width = max([1, *map(degree, polynomials)])
        padded = [m + (size,) * (width - len(m)) for p in polynomials for m in p]
        self.factors = np.array(padded, int).reshape(-1, width)

    def _terms(self, point: np.ndarray) -> np.ndarray:
        return self.coefficients * np.append(point, 1)[self.factors].prod(1)

    def values(self, point: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows, self._terms(point), self.shape[0])

    def sizes(self, point: np.ndarray) -> np.ndarray:
        """The sums of their terms' magnitudes."""
        return np.bincount(self.rows, abs(self._terms(point)), self.shape[0])

    def jacobian(self, point: np.ndarray) -> sparse.csr_array:
        values, width = np.append(point, 1)[self.factors], self.factors.shape[1]
        entries = [self.coefficients * np.delete(values, i, 1).prod(1) for i in range(width)]
        places = (np.tile(self.rows, width), self.factors.T.ravel())
        padded = (self.shape[0], self.shape[1] + 1)
        return sparse.csr_array((np.concatenate(entries), places), padded)[:, :-1]
