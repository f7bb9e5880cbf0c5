"""The single-level problem, in which continuous followers are replaced by their KKT conditions.

For a convex follower those are sufficient. They are necessary too, unless quadratic rows leave no
point strictly inside: such x are bounded apart.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxbl._exact import duality, polynomial
from jaxbl._exact.algebra import Algebra, Functions, Player
from jaxbl._exact.integer import IntegerFollower
from jaxbl._exact.polynomial import Polynomial, combined, gradient, minus, times, variable
from jaxbl._exact.symbols import Symbols
from jaxbl._exact.system import System, leaders_part, size_of

_HUGE = 1e9  # beside a bound of this size, SCIP loses the value of a variable in its slack
_POSITIVE = 1e-5  # in its own size: a slack or a multiplier above this is no rounding of 0


class Optimality(NamedTuple):
    """One follower's KKT conditions."""

    stationarity: dict[int, Polynomial]  # for each variable that can move; 0 at a response
    pairs: list[tuple[Polynomial, int]]  # a slack and its multiplier, for rows and for bounds
    balances: list[tuple[Polynomial, int]]  # an equality and its multiplier
    zeros: list[Polynomial]  # each is 0 at a response; together they are the duality gap

    @property
    def choices(self) -> list[tuple[Polynomial, Polynomial]]:
        return [(slack, variable(m)) for slack, m in self.pairs]

    def impose(self, system: System) -> None:
        system.equalities += self.stationarity.values()
        system.choices += self.choices

    def gap(self, point: np.ndarray, reach: np.ndarray) -> float:
        """The most that the follower can gain within `reach` of a point, by weak duality."""
        slopes = self.stationarity.items()
        tilt = sum(abs(polynomial.value(slope, point)) * reach[v] for v, slope in slopes)
        idle = sum(polynomial.value(slack, point) * point[m] for slack, m in self.pairs)
        unmet = sum(polynomial.value(row, point) * point[m] for row, m in self.balances)
        return max(0.0, tilt + idle - unmet)


def _is_out_of_reach(player: Player, symbols: Symbols, v: int, sign: int, bound: float) -> bool:
    """Whether a huge bound needs no multiplier, since one row alone keeps the variable off it."""
    if abs(bound) < _HUGE:
        return False
    _, inequalities, equalities = player.functions
    for row in [*inequalities, *equalities, *(minus({}, row) for row in equalities)]:
        if sign * (slope := row.get((v,), 0.0)) < 0:
            rest = symbols.interval({m: c for m, c in row.items() if m != (v,)})[0]
            if sign * (-rest / slope - bound) > abs(bound) / 2:
                return True
    return False


def _conditions(player: Player, symbols: Symbols) -> Optimality:
    objective, inequalities, equalities = player.functions
    signed, free = player.multipliers
    signed = signed + [symbols.add(0) for _ in inequalities[len(signed) :]]
    pairs = []
    for row, multiplier in zip(inequalities, signed, strict=True):
        if row.get((), 0) > -math.inf:
            pairs.append((minus({}, row), multiplier))
        else:
            symbols.high[multiplier] = 0
    balances = list(zip(equalities, free, strict=True))
    terms = [times(minus({}, slack), variable(m)) for slack, m in pairs]
    terms += [times(row, variable(m)) for row, m in balances]
    zeros = [minus({}, term) for term in terms]

    own = [v for v in player.choices if symbols.low[v] < symbols.high[v]] + player.kinks
    slopes = gradient(combined((1, term) for term in [objective, *terms]), set(own))
    stationarity = {}
    for v in own:
        slope = slopes.get(v, {})
        stationarity[v], zero = slope, times(variable(v), slope)
        for sign, bound in ((1, symbols.low[v]), (-1, symbols.high[v])):
            real = math.isfinite(bound) and v not in player.kinks
            if real and not _is_out_of_reach(player, symbols, v, sign, bound):
                force = symbols.add(0)
                pairs.append((combined([(sign, variable(v)), (-sign * bound, {(): 1.0})]), force))
                stationarity[v] = stationarity[v] | {(force,): -float(sign)}
                zero = combined([(1, zero), (-sign * bound, variable(force))])
        zeros.append(zero)
    return Optimality(stationarity=stationarity, pairs=pairs, balances=balances, zeros=zeros)


def _has_whole_vertices(player: Player, symbols: Symbols) -> bool:
    """Whether it is a linear program over a network, as a choice of one option is.

    Its matrix is then totally unimodular, so its integers have the KKT conditions of real numbers.
    """
    own, ends = set(player.choices), list[tuple[int, float]]()
    if player.kinks or polynomial.degree(player.functions.objective, own) > 1:
        return False
    for row in player.functions.rows:
        terms = [(m, c) for m, c in row.items() if m]
        if row.get((), 0.0) % 1 or not all(len(m) == 1 and m[0] in own for m, _ in terms):
            return False
        ends += [(m[0], c) for m, c in terms]
    network = len(set(ends)) == len(ends) and all(abs(c) == 1 for _, c in ends)
    return network and symbols.are_whole(own)


def _statement(player: Player, symbols: Symbols, eps: float) -> Optimality | IntegerFollower:
    if not player.integer or _has_whole_vertices(player, symbols):
        return _conditions(player, symbols)
    for multiplier in itertools.chain(*player.multipliers):
        symbols.low[multiplier] = symbols.high[multiplier] = 0
    return IntegerFollower(player, symbols, eps)


class Reformulation:
    """The single-level problem of a model.

    Args:
        algebra: The model.
        x: If given, the leader's choice is fixed there.
    """

    def __init__(self, algebra: Algebra, x: np.ndarray | None = None) -> None:
        self.algebra, symbols = algebra, algebra.symbols.copy()
        self.followers = [_statement(player, symbols, algebra.eps) for player in algebra.players]
        if x is not None:  # only now, so that every x has the same symbols
            symbols.low[: len(x)] = symbols.high[: len(x)] = x.tolist()
        self.system = system = leaders_part(algebra, symbols)
        self.conditions = [own for own in self.followers if isinstance(own, Optimality)]
        self._add_followers(system, optimal=True)
        fixed = symbols.fixed()
        zeros = [[polynomial.substituted(z, fixed) for z in own.zeros] for own in self.conditions]
        system.restated = duality.restated(system, algebra, [z for own in zeros for z in own])
        self._gaps = [g for own in zeros for g in duality.block_gaps(own, symbols, algebra.leaders)]
        system.cuts = [gap for gap in self._gaps if x is not None or polynomial.degree(gap) == 1]

    def variants(self) -> Iterator[System]:
        """Equivalent problems. The second closes some gaps at once, and slows other proofs."""
        yield self.system
        if len(self._gaps) > len(self.system.cuts):
            yield dataclasses.replace(self.system, cuts=self._gaps)

    def least_gap(self) -> System | None:
        """For one curved follower at a fixed x: a convex program whose optima are its KKT points.

        Branching on the pairs may take minutes to find one of them.
        """
        fixed, curved = self.system.symbols.fixed(), max(map(polynomial.degree, [{}, *self._gaps]))
        alone = len(self.followers) == len(self.conditions) == 1
        if not (alone and curved == 2 and fixed.keys() >= set(range(self.algebra.leaders))):
            return None
        pairs = self.conditions[0].choices
        return dataclasses.replace(
            self.system,
            objective=combined((1, gap) for gap in self._gaps),
            choices=[options for options in self.system.choices if options not in pairs],
            cuts=[],
            restated=None,
        )

    def settle_pairs(self, point: np.ndarray) -> None:
        """Given one such KKT point: what is positive there has a partner that is 0 at all of them.

        For the saddle points of a convex program are a product of two sets.
        """
        unit, (own,) = self.system.scales.variables, self.conditions
        choices, zeros = list(self.system.choices), []
        for pair in own.choices:
            shares = [polynomial.value(side, point) / size_of(side, unit) for side in pair]
            if max(shares) > _POSITIVE:
                choices.remove(pair)
                zeros.append(pair[int(np.argmin(shares))])
        equalities = self.system.equalities + zeros
        self.system = dataclasses.replace(self.system, choices=choices, equalities=equalities)

    def _add_followers(self, system: System, optimal: bool) -> System:
        for player, own in zip(self.algebra.players, self.followers, strict=True):
            system.add_inequalities(player.functions.inequalities)
            system.equalities += player.functions.equalities
            if optimal and isinstance(own, Optimality):
                own.impose(system)
            elif optimal and isinstance(own, IntegerFollower):
                system.equalities += own.definitions
                system.defined += own.sums
                system.lazy.append(own)
        return system

    def degenerate(self) -> Iterator[System]:
        """For each follower with quadratic rows: a relaxation of where it may lack multipliers.

        There a mean of those rows is 0 at its least, which is Fritz John's condition with no
        objective. A leader that uses the multipliers cannot go there.
        """
        used = self.system.symbols.sources(self.algebra.leader.outputs)
        for player in self.algebra.players:
            if (curved := player.curved) and used.isdisjoint(itertools.chain(*player.multipliers)):
                symbols = self.system.symbols.copy()
                system = self._add_followers(leaders_part(self.algebra, symbols), optimal=False)
                aimless = player._replace(functions=player.functions._replace(objective={}))
                _conditions(aimless, symbols).impose(system)
                system.equalities.append({(m,): 1.0 for m in curved} | {(): -1.0})
                yield system

    def followers_alone(self, optimal: bool) -> System:
        """The problem with no leader: the followers' rows, and if asked their optimality."""
        alone = self.algebra._replace(leader=Functions({}, [], []))
        return self._add_followers(leaders_part(alone, self.system.symbols), optimal)
