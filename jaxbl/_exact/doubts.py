"""Where a model's numbers lie beyond SCIP's tolerances, so that its verdict is no evidence."""

import math
from collections.abc import Iterator

import numpy as np

from jaxbl._exact import polynomial
from jaxbl._exact.algebra import Algebra
from jaxbl._exact.polynomial import Polynomial
from jaxbl._exact.system import System

_RESOLVED = 1e8  # the largest ratio of two numbers that SCIP's tolerances can tell from infinity
_NEAR_ZERO = 1e-7  # SCIP keeps the argument of a log or of a negative power above 1e-9


def _spread(terms: Polynomial, unit: bool = False) -> float:
    """The largest coefficient over the least. With `unit`, 1 counts as one of them."""
    sizes = [abs(c) for c in terms.values() if 0 < abs(c) < math.inf] + [1.0] * unit
    return max(sizes) / min(sizes) if sizes else 1.0


def _spreads(algebra: Algebra, system: System) -> Iterator[float]:
    whole = {v for v, integer in enumerate(system.symbols.integer) if integer}
    for row in system.inequalities + system.equalities:
        yield _spread(row, unit=not whole.isdisjoint(polynomial.variables([row])))
    yield from (_spread(player.functions.objective) for player in algebra.players)
    yield from (_spread(option) for options in system.choices for option in options)


def of_infeasibility(algebra: Algebra, system: System) -> bool:
    """Whether a feasible point may have been lost in rounding."""
    return max(_spreads(algebra, system), default=1.0) >= _RESOLVED


def of_unboundedness(algebra: Algebra, system: System) -> bool:
    """Whether finite bounds and limits alone may let the objective fall as far as it has."""
    sides = abs(np.array([system.symbols.low, system.symbols.high])) / system.scales.variables
    widest = max(sides[np.isfinite(sides)].max(initial=1.0), *_spreads(algebra, system))
    return bool(widest >= _RESOLVED ** (1 / max(polynomial.degree(system.objective), 1)))


def of_optimality(system: System, point: np.ndarray) -> bool:
    """Whether a point is held by a bound that SCIP has added, which the model does not have."""
    for curve in system.curves.values():
        function, (argument,) = curve.function, curve.pieces
        singular = function == "log" if isinstance(function, str) else function < 0
        least = _NEAR_ZERO * system.size_of_argument(curve)
        if singular and abs(polynomial.value(argument, point)) <= least:
            return True
    return False
