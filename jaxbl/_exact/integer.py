"""An integer follower, who has no KKT conditions.

It is stated by its deviations instead. At every solution, any other y either breaks one of the
follower's rows or is no better. That gives a clause for each y, and one for each step from the
solution's own y.
"""

import collections
import functools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from jaxbl._exact import polynomial
from jaxbl._exact.algebra import Player
from jaxbl._exact.clauses import Clause, Literal
from jaxbl._exact.polynomial import Monomial, Polynomial, combined, gradient, minus, times, variable
from jaxbl._exact.symbols import Kink, Symbols
from jaxbl._exact.system import System

_FINEST = 10**4  # the largest denominator of coefficients that count as multiples of one step
_MOST_STEPS = 10**6  # in one coefficient; SCIP could not tell a step from none beside more
_MET = 1e-6  # a row that is broken by less than this share of a step counts as met
_CLEAR = 6e-7  # a little more than a certificate allows a row
_ROUNDING = 1e-11  # of a row's largest coefficient: what is left of a term that a drift cancels


def common_step(coefficients: Sequence[float]) -> float | None:
    """The largest number that all are whole multiples of, unless it is minute."""
    least, denominator = min(map(abs, coefficients)), 1
    for ratio in {abs(coefficient) / least for coefficient in coefficients}:
        fraction = Fraction(ratio).limit_denominator(_FINEST)
        denominator = math.lcm(denominator, fraction.denominator)
        if abs(fraction - ratio) > 1e-12 * ratio or denominator > _FINEST:
            return None
    step = least / denominator
    return step if max(map(abs, coefficients)) <= _MOST_STEPS * step else None


class IntegerFollower:
    """One follower, in terms of a few new symbols: the signals, and its objective's value.

    A signal is a function of the others' variables, and is all that a row or the objective sees of
    them. So the follower's functions are linear in the signals once y is fixed.

    Attributes:
        own: Its variables.
        signals: The symbols that it answers to.
        value: The symbol for its objective.
        objective: In its own variables and the signals, as are the next two.
        inequalities: Those that involve its own variables.
        equalities: Likewise.
        sums: The new symbols, in order.
        definitions: Equalities that tie them to the old ones.
        slides: The signals in its rows that a continuous variable moves.
        sides: The inequalities, and both sides of the equalities, that the others can break.
        steps: Clauses that are known from the start.
    """

    def __init__(self, player: Player, symbols: Symbols, eps: float = 0.0) -> None:
        self.symbols, self.own, self._eps = symbols, player.choices + player.kinks, eps
        self.definitions: list[Polynomial] = []
        self.sums: list[int] = []
        self._own, self._known = set(self.own), dict[frozenset, int]()
        self._whole = set(np.flatnonzero(symbols.integer).tolist())
        objective, *rows = player.functions
        self.objective = self._signalled(objective)
        self.inequalities, self.equalities = (
            [self._signalled(row) for row in kind if self._binds(row)] for kind in rows
        )
        self.value = self._sum(self.objective)
        outputs = [self.objective, *self.inequalities, *self.equalities]
        self.signals = sorted(polynomial.variables(outputs) - self._own)
        sides = self.inequalities + self.equalities + [minus({}, row) for row in self.equalities]
        in_rows = (polynomial.variables(sides) - self._own).intersection(self.signals)
        self.slides = [
            v for v in sorted(in_rows) if not symbols.are_whole(symbols.sources([variable(v)]))
        ]
        self.sides = [s for s in sides if self.slides or not polynomial.variables([s]) <= self._own]
        self.steps = list(self._steps())

    def _binds(self, row: Polynomial) -> bool:
        return row.get((), 0) > -math.inf and not self._own.isdisjoint(polynomial.variables([row]))

    def _sum(self, terms: Polynomial) -> int:
        """A symbol that equals these terms."""
        if (key := frozenset(terms.items())) not in self._known:
            ((index,),) = self.symbols.define(Kink("sum", (terms,)))
            self.definitions.append(minus(variable(index), terms))
            self.sums.append(index)
            self._known[key] = index
        return self._known[key]

    def _signal(self, terms: Polynomial) -> Polynomial:
        """These terms as a multiple of one symbol, which is whole if it can be."""
        if len(terms) == 1 and polynomial.degree(terms) == 1:
            return terms
        whole = polynomial.variables([terms]) <= self._whole
        if not (step := whole and common_step(list(terms.values()))):
            return variable(self._sum(terms))
        self._whole.add(index := self._sum({m: float(round(c / step)) for m, c in terms.items()}))
        return {(index,): step}

    def _signalled(self, terms: Polynomial) -> Polynomial:
        factors: dict[Monomial, Polynomial] = collections.defaultdict(dict)
        for monomial, coefficient in terms.items():
            own = tuple(v for v in monomial if v in self._own)
            factors[own][tuple(v for v in monomial if v not in self._own)] = coefficient
        parts = []
        for own, factor in factors.items():
            parts.append({own: factor.pop((), 0.0)})
            parts += [times({own: 1.0}, self._signal(factor))] if factor else []
        return combined((1, part) for part in parts)

    @functools.cached_property
    def has_fixed_coefficients(self) -> bool:
        """Whether the others move only the right-hand sides of its rows."""
        outputs = [self.objective, *self.inequalities, *self.equalities]
        return all(len(m) < 2 or self._own.issuperset(m) for terms in outputs for m in terms)

    def problem(self) -> System:
        """Its own problem, over its variables and then the signals, which are to be fixed."""
        kept, symbols = self.own + self.signals, Symbols()
        for v in kept:
            whole = v in self._own and self.symbols.integer[v]
            symbols.add(self.symbols.low[v], self.symbols.high[v], whole)
        renamed = functools.partial(polynomial.renamed, place={v: i for i, v in enumerate(kept)})
        return System(
            symbols=symbols,
            objective=renamed(self.objective),
            inequalities=list(map(renamed, self.inequalities)),
            equalities=list(map(renamed, self.equalities)),
        )

    def _positive(self, terms: Polynomial) -> Literal:
        """That these terms are more than 0. Over whole symbols they are then at least a step."""
        varying = {monomial: c for monomial, c in terms.items() if monomial}
        whole = polynomial.variables([varying]) <= self._whole
        deciders = tuple(sorted(self.symbols.sources([varying])))
        if not (step := whole and common_step(list(varying.values()))):
            return Literal(terms, deciders=deciders)
        least = math.floor(_MET - terms.get((), 0.0) / step) + 1
        counted = {monomial: float(round(c / step)) for monomial, c in varying.items()}
        return Literal(counted | {(): -least}, whole=True, deciders=deciders)

    def signals_at(self, point: np.ndarray) -> np.ndarray:
        values = point[self.signals]
        return np.where([v in self._whole for v in self.signals], values.round(), values) + 0.0

    def _at(self, terms: Polynomial, y: np.ndarray, drift: dict[int, Polynomial]) -> Polynomial:
        """At this y, whose continuous variables may drift with the signals."""
        fixed = polynomial.substituted(terms, dict(zip(self.own, y.tolist(), strict=True)))
        parts = [(1.0, fixed), *((terms.get((v,), 0.0), move) for v, move in drift.items())]
        noise = _ROUNDING * max(map(abs, terms.values()), default=0) * bool(drift)
        return {m: c for m, c in combined(parts).items() if abs(c) > noise}

    def _clearly_positive(self, terms: Polynomial) -> Literal:
        """A continuous signal has no step, so it must clear the edge by more than any tolerance."""
        if self.symbols.are_whole(self.symbols.sources([terms])):
            return self._positive(terms)
        size = max(map(abs, terms.values()))
        clearance = max(_CLEAR * min(size, 1), max(_CLEAR / 10, 2 * self._eps) * size)
        return Literal(minus(terms, {(): clearance}))

    def breaking(self, y: np.ndarray, drift: dict[int, Polynomial]) -> Clause:
        """The ways in which the others can make this y infeasible."""
        sides = (self._at(side, y, drift) for side in self.sides + self.symbols.sides(drift))
        return [self._clearly_positive(side) for side in sides if polynomial.degree(side)]

    def matching(self, y: np.ndarray, drift: dict[int, Polynomial] | None = None) -> Literal:
        """That the follower does at least as well as with this y."""
        return Literal(minus(self._at(self.objective, y, drift or {}), variable(self.value)))

    def _steps(self) -> Iterator[Clause]:
        """The clauses of steps in one variable: by 1 if it is whole, and otherwise barely."""
        gains = gradient(self.objective, self._own)
        slopes: dict[int, list[tuple[Polynomial, Polynomial]]] = {v: [] for v in gains}
        for row in self.inequalities:
            for v, slope in gradient(row, gains).items():
                slopes[v].append((row, slope))
        tied = polynomial.variables(self.equalities)
        for v, gain in gains.items():
            fixed = not any(polynomial.degree(slope) for _, slope in slopes[v])
            if fixed and v not in tied and not polynomial.degree(gain, self._own):
                for sign in (1.0, -1.0):
                    loss = combined([(sign, gain)])
                    if self.symbols.interval(loss)[0] < 0:
                        rises = [(row, sign * slope[()]) for row, slope in slopes[v]]
                        useless = [Literal(loss)] if polynomial.degree(loss) else []
                        yield self._blocking(v, sign, rises) + useless

    def _blocking(self, v: int, sign: float, rises: list[tuple[Polynomial, float]]) -> Clause:
        """The ways in which a step that raises these rows can be infeasible."""
        length = float(self.symbols.integer[v])
        limit = (self.symbols.high if sign > 0 else self.symbols.low)[v]
        ends = [{(v,): sign, (): length - sign * limit}] if math.isfinite(limit) else []
        for row, rise in rises:
            if rise > 0:
                activity = self._signal({monomial: c for monomial, c in row.items() if monomial})
                ends.append(activity | {(): row.get((), 0.0) + length * rise})
        return list(map(self._positive, ends))
