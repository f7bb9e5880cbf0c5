"""Optimistic models that enclose a pessimistic one, whose follower is linear.

Each of the leader's targets gets its own copy of the followers that it reads. A copy that
minimises f - δT gives safe points, as in `_model.tilting`. A bound needs more:

- If f moves in whole steps and δT never makes up one, that copy takes exactly the worst responses.
- Over a linear program, a best response is the worst if it also minimises t·f - T, for some t >= 0.
  That is a second player on the same y. Its t multiplies whatever x does to the costs, so it is
  used only where that x is whole.
- Any other copy is left to the leader, which is optimistic, and so a relaxation.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxbl._exact import polynomial
from jaxbl._exact.algebra import Algebra, Functions, Player, Refusal, is_convex
from jaxbl._exact.integer import common_step
from jaxbl._exact.kkt import Reformulation
from jaxbl._exact.polynomial import Polynomial, combined, minus, times, variable
from jaxbl._exact.symbols import Kink, Symbols
from jaxbl._model.layout import WIDE

_FINEST = 1e-6  # over its rate: SCIP cannot be trusted to see a smaller tilt
_ADVICE = (
    "Under the pessimistic reading it takes a linear follower, and a leader whose cost and rows "
    "are linear or concave in y. Use method=jaxbl.NestedEDA() for other models."
)


def targets_of(algebra: Algebra) -> list[Polynomial]:
    """The leader's objective, and then each side of a row that reads y."""
    objective, inequalities, equalities = algebra.leader
    sides = [*inequalities, *equalities, *(minus({}, row) for row in equalities)]
    return [objective, *(side for side in sides if _is_target(side, algebra.symbols))]


def _is_target(side: Polynomial, symbols: Symbols) -> bool:
    return side.get((), 0) > -math.inf and bool(symbols.movers_of([side]))


def _part(terms: Polynomial, own: set[int]) -> Polynomial:
    return {monomial: c for monomial, c in terms.items() if own.intersection(monomial)}


def spread(terms: Polynomial, symbols: Symbols, units: np.ndarray) -> float:
    """About how far y moves these terms. A variable with no real bounds moves by its unit."""

    def size(v: int) -> float:
        low, high = symbols.low[v], symbols.high[v]
        reach = high - low if symbols.movers[v] else max(abs(low), abs(high))
        return reach if high - low <= WIDE else units[v]

    moved = (m for m in terms if any(symbols.movers[v] for v in m))
    return math.hypot(*(terms[m] * math.prod(map(size, m)) for m in moved)) or 1.0


def check(algebra: Algebra) -> None:
    """Refuse a model whose hostile follower could not be stated."""
    symbols, choices = algebra.symbols, [v for player in algebra.players for v in player.choices]
    for player in algebra.players:
        own = {*player.choices, *player.kinks}
        if any(polynomial.degree(terms, own) > 1 for terms in player.functions.outputs):
            raise Refusal("the follower is not linear in y, and may have ties.", _ADVICE)
    for target in targets_of(algebra):
        if any(symbols.movers[v] for v in symbols.needed([target])):
            raise Refusal("the leader has a kink in y.", _ADVICE)
        factors = ([v for v in monomial if symbols.movers[v]] for monomial in target)
        products = {tuple(pair): 1.0 for pair in factors if len(pair) > 1}
        movers = [algebra.players[number] for number in symbols.movers_of([products])]
        if any(player.integer for player in movers):
            whole = symbols.are_whole(polynomial.variables([products]))
            if not whole or any(len(symbols.movers_of([{m: 1.0}])) > 1 for m in products):
                raise Refusal("the leader is not linear in an integer follower's y.", _ADVICE)
        elif products and not is_convex(minus({}, target), choices, symbols):
            raise Refusal("the leader's cost or a row of its is not concave in y.", _ADVICE)


class _Copy(NamedTuple):
    """One follower, and its part of the target that it works against."""

    player: Player
    harm: Polynomial
    size: float  # how far y moves the whole target
    rate: float  # a power of 2, so that whole coefficients stay multiples of one step

    def minimising(self, objective: Polynomial) -> Player:
        return self.player._replace(functions=self.player.functions._replace(objective=objective))

    def tilted(self, tilt: float) -> Player:
        return self.minimising(combined([(1, self.player.functions.objective), (-tilt, self.harm)]))

    @property
    def is_harmless(self) -> bool:
        """Whether the harm is a multiple of its objective, and so equal at all best responses."""
        objective = self.player.functions.objective
        if not self.harm or self.harm.keys() != objective.keys():
            return not self.harm
        first = next(iter(objective))
        return not combined([(self.harm[first], objective), (-objective[first], self.harm)])

    def exact_tilt(self, symbols: Symbols) -> float | None:
        """One that only breaks ties, if the objective moves in steps."""
        objective = polynomial.substituted(self.player.functions.objective, symbols.fixed())
        if not objective:
            return self.rate
        whole = symbols.are_whole(polynomial.variables([objective]))
        low, high = symbols.interval(self.harm)
        if not (step := whole and common_step(list(objective.values()))):
            return None
        tilt = step / (2 * (high - low) or 1)
        return 2.0 ** math.floor(math.log2(tilt)) if tilt >= _FINEST * self.rate else None

    def second_player(self, symbols: Symbols) -> Player | None:
        """One whose optimality makes a best response the worst. It adds to the `symbols`."""
        player, objective = self.player, self.player.functions.objective
        others = polynomial.variables([objective]).difference(player.choices, player.kinks)
        if player.integer or not symbols.are_whole(symbols.sources(list(map(variable, others)))):
            return None
        weighted = times(variable(symbols.add(0)), objective)
        second = self.minimising(combined([(1, weighted), (-self.rate, self.harm)]))
        return second._replace(multipliers=_new_multipliers(player, symbols))


def _new_multipliers(player: Player, symbols: Symbols) -> tuple[list[int], list[int]]:
    signed, free = player.multipliers
    return [symbols.add(0) for _ in signed], [symbols.add() for _ in free]


def _new_variables(players: list[Player], symbols: Symbols) -> dict[int, int]:
    """A copy of each of theirs."""
    place = {
        v: symbols.add(symbols.low[v], symbols.high[v], symbols.integer[v], symbols.movers[v])
        for player in players
        for v in player.choices + player.kinks
    }
    for v in filter(symbols.definitions.__contains__, place):
        operation, pieces, *_ = symbols.definitions[v]
        pieces = tuple(polynomial.renamed(piece, place) for piece in pieces)
        symbols.definitions[place[v]] = Kink(operation, pieces)
    return place


def _renamed(player: Player, symbols: Symbols, place: dict[int, int]) -> Player:
    (objective,), *rows = (
        [polynomial.renamed(terms, place) for terms in kind]
        for kind in ([player.functions.objective], *player.functions[1:])
    )
    return player._replace(
        functions=Functions(objective, *rows),
        choices=[place[v] for v in player.choices],
        kinks=[place[v] for v in player.kinks],
        multipliers=_new_multipliers(player, symbols),
    )


class Hostile:
    """The models for one pessimistic model. Their first symbols are its own."""

    def __init__(self, algebra: Algebra) -> None:
        self.algebra, self._symbols = algebra, algebra.symbols.copy()
        self._units = Reformulation(algebra).system.scales.variables
        objective, *sides = targets_of(algebra)
        self._copies = list(self._against(objective, algebra.players, {}))
        below, equal = (
            [row for row in kind if not _is_target(row, algebra.symbols)]
            for kind in algebra.leader[1:]
        )
        for side in sides:
            players = [algebra.players[n] for n in sorted(algebra.symbols.movers_of([side]))]
            place = _new_variables(players, self._symbols)
            self._copies += self._against(side, players, place)
            below.append(polynomial.renamed(side, place))
        self._leader = Functions(objective, below, equal)

    def _against(
        self, target: Polynomial, players: list[Player], place: dict[int, int]
    ) -> Iterator[_Copy]:
        """With their variables in another `place`. They share a rate, as a target may join them."""
        costs = combined((1, player.functions.objective) for player in players)
        theirs, size = (spread(terms, self._symbols, self._units) for terms in (costs, target))
        for player in players:
            harm = polynomial.renamed(_part(target, set(player.choices)), place)
            copy = _renamed(player, self._symbols, place) if place else player
            yield _Copy(copy, harm, size, rate=2.0 ** round(math.log2(theirs / size)))

    def tilted(self, tilt: float) -> Algebra:
        """None of its points is worse for the leader than it seems."""
        players = [
            copy.player
            if copy.is_harmless
            else copy.tilted(copy.exact_tilt(self._symbols) or tilt * copy.rate)
            for copy in self._copies
        ]
        return self.algebra._replace(symbols=self._symbols, leader=self._leader, players=players)

    def margin(self, safe: np.ndarray, tempted: np.ndarray, share: float) -> float:
        """The least that a follower loses between two tilts, where its harm rises by this share."""
        losses = []
        for copy in self._copies:
            loss, harm = (
                polynomial.value(terms, tempted) - polynomial.value(terms, safe)
                for terms in (copy.player.functions.objective, copy.harm)
            )
            losses += [loss] * bool(harm > share * copy.size and loss > 0)
        return min(losses, default=math.inf)

    def relaxed(self) -> tuple[Algebra, bool]:
        """A model that holds every pessimistic point, and whether it holds no others."""
        symbols, players, tightened, exact = self._symbols.copy(), [], False, True
        for copy in self._copies:
            if copy.is_harmless:
                players.append(copy.player)
            elif tilt := copy.exact_tilt(symbols):
                players, tightened = [*players, copy.tilted(tilt)], True
            elif second := copy.second_player(symbols):
                players, tightened = [*players, copy.player, second], True
            else:
                players, exact = [*players, copy.player], False
        model = self.algebra._replace(symbols=symbols, leader=self._leader, players=players)
        return model if tightened else self.algebra, exact
