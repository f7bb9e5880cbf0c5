"""A single-level problem over polynomials, and the units in which its numbers are near 1."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from jaxbl._exact import polynomial
from jaxbl._exact.algebra import Algebra, unpressed
from jaxbl._exact.polynomial import Polynomial, Table, minus, variable
from jaxbl._exact.symbols import Curve, Kink, Symbols
from jaxbl._model.layout import WIDE

DEEPEST = 1e10  # an objective that falls by this many of its own sizes has no bound
_FINITE = 1e18  # unless its boxes bound it within this many, short of SCIP's infinity
_FAR = 7  # a variable is scaled only if its size is more than this many powers of 2 from 1
_DAMPING = 0.03  # of the logarithms of the units; it settles those that no constant fixes


class Scales(NamedTuple):
    """Powers of 2, so that scaling loses no digit."""

    variables: np.ndarray
    objective: float


@dataclasses.dataclass
class System:
    """Minimise the objective subject to rows, and to choices.

    Attributes:
        choices: Groups of polynomials that are never negative. One of each group must be 0.
        curves: The variables that equal a smooth function.
        cuts: Inequalities that every solution meets anyway.
        restated: The objective, in a form that is equal at solutions and easier to bound.
        defined: The variables whose definitions it uses, in order.
        lazy: The integer followers whose optimality is still to be enforced.
    """

    symbols: Symbols
    objective: Polynomial
    inequalities: list[Polynomial] = dataclasses.field(default_factory=list)
    equalities: list[Polynomial] = dataclasses.field(default_factory=list)
    choices: list[tuple[Polynomial, ...]] = dataclasses.field(default_factory=list)
    curves: dict[int, Curve] = dataclasses.field(default_factory=dict)
    cuts: list[Polynomial] = dataclasses.field(default_factory=list)
    restated: Polynomial | None = None
    defined: list[int] = dataclasses.field(default_factory=list)
    lazy: list[Any] = dataclasses.field(default_factory=list)

    def add_inequalities(self, rows: list[Polynomial]) -> None:
        self.inequalities += [row for row in rows if row.get((), 0) > -math.inf]

    @functools.cached_property
    def lowest(self) -> float:
        """The objective's bound from the boxes alone."""
        return self.symbols.interval(self.objective)[0]

    def lower_limit(self, depth: float) -> float:
        """A value this many of the objective's sizes down, unless its boxes bound it anyway."""
        offset, size = self.objective.get((), 0.0), self.scales.objective
        reach = DEEPEST if depth < DEEPEST else _FINITE
        return self.lowest if self.lowest > offset - reach * size else offset - depth * size

    def size_of_argument(self, curve: Curve) -> float:
        """What SCIP sees the argument of a log or a power divided by. The others have no scale."""
        (argument,) = curve.pieces
        if curve.function in ("exp", "sin", "cos"):
            return 1.0
        terms = polynomial.substituted(argument, self.symbols.fixed())
        sizes = [abs(c) * self.scales.variables[list(m)].prod() for m, c in terms.items()]
        power = round(math.log2(max(sizes, default=1.0)))
        return 2.0**power if abs(power) > _FAR else 1.0

    @functools.cached_property
    def scales(self) -> Scales:
        """By least squares on the logarithms of all coefficients (Curtis and Reid, 1972)."""
        symbols, size = self.symbols, len(self.symbols)
        widths = np.subtract(symbols.high, symbols.low)
        boxes = [{(v,): 1.0, (): w} for v, w in enumerate(widths.tolist()) if 0 < w <= WIDE]
        objective = {monomial: c for monomial, c in self.objective.items() if monomial}
        table = Table([objective, *self.inequalities, *self.equalities, *boxes], size)
        terms, width = table.factors.shape
        scalable = np.append(np.logical_not(symbols.integer), False)[table.factors].ravel()
        places = (np.arange(terms).repeat(width), table.factors.ravel())
        by_variable = sparse.csr_array((scalable * 1.0, places), (terms, size + 1))
        by_row = sparse.csr_array(
            (-np.ones(terms), (np.arange(terms), table.rows)), (terms, table.shape[0])
        )
        matrix = sparse.hstack([by_variable, by_row])
        target = -np.log2(abs(table.coefficients))
        logs = lsqr(matrix, target, damp=_DAMPING, atol=1e-5, btol=1e-5)[0][:size]
        units = 2.0 ** np.where(abs(logs) > _FAR, logs.round(), 0)
        return Scales(variables=units, objective=size_of(objective, units))


def size_of(terms: Polynomial, units: np.ndarray) -> float:
    """What to divide a polynomial by, so that its coefficients in these units lie about 1."""
    sizes = [abs(c) * math.prod(units[v] for v in m) for m, c in terms.items() if m]
    if not sizes or min(sizes) <= 1 <= max(sizes):
        return 1.0
    return 2.0 ** round(math.log2(max(sizes) if max(sizes) < 1 else min(sizes)))


def leaders_part(algebra: Algebra, symbols: Symbols) -> System:
    """The leader's problem, and the definitions of the symbols that no follower moves."""
    leader, system = algebra.leader, System(symbols, algebra.leader.objective)
    system.add_inequalities(leader.inequalities)
    system.equalities += leader.equalities
    theirs = [output for player in algebra.players for output in player.functions.outputs]
    lifted = {v for player in algebra.players for v in player.kinks}
    system.defined = symbols.needed(leader.outputs + theirs)
    ours = {v for v in symbols.needed(leader.outputs) if isinstance(symbols.definitions[v], Kink)}
    pressed = ours - unpressed(symbols, ours, leader)
    for index in system.defined:
        definition = symbols.definitions[index]
        if isinstance(definition, Curve):
            system.curves[index] = definition
        elif index not in lifted:
            system.add_inequalities([minus(p, variable(index)) for p in definition.pieces])
            if index not in pressed:
                system.choices.append(tuple(minus(variable(index), p) for p in definition.pieces))
    return system
