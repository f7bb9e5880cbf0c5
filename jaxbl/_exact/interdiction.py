"""Interdiction: the leader's binaries block some of the follower's variables.

If lowering a blocked variable to 0 keeps any y feasible, then at every x the follower can take what
is left of y. That bounds its value by a linear function of x (Fischetti, Ljubić, Monaci and
Sinnl, 2019).
"""

from typing import NamedTuple

import numpy as np

from jaxbl._exact import polynomial
from jaxbl._exact.integer import IntegerFollower
from jaxbl._exact.polynomial import Polynomial, Table, combined, variable


class Block(NamedTuple):
    """A row by which a binary holds one of the follower's variables at 0."""

    place: int  # of that variable, among the follower's own
    switch: int  # the binary
    closed: int  # the value at which it blocks
    most: float  # what the row allows at the other value


def _block(follower: IntegerFollower, row: Polynomial, place: dict[int, int]) -> Block | None:
    symbols, involved = follower.symbols, polynomial.variables([row])
    own, others = involved & place.keys(), involved - place.keys()
    if len(own) != 1 or len(others) != 1:
        return None
    (v,), (switch,) = own, others
    binary = symbols.integer[switch] and symbols.low[switch] >= 0 and symbols.high[switch] <= 1
    limits = []
    for side in (polynomial.substituted(row, {switch: value}) for value in (0, 1)):
        slope, offset = side.get((v,), 0.0), side.get((), 0.0)
        limits.append(-offset / slope if slope > 0 else np.inf if slope == 0 >= offset else -1)
    if not binary or symbols.low[v] != 0 or min(limits) != 0:
        return None
    return Block(place=place[v], switch=switch, closed=limits.index(0), most=max(limits))


class Interdiction:
    """A follower whose only link to the others is its blocks."""

    def __init__(
        self, follower: IntegerFollower, blocks: list[Block], rows: list[Polynomial]
    ) -> None:
        self.follower, symbols, own = follower, follower.symbols, follower.own
        self.places, self.switches, self.closed, most = map(np.array, zip(*blocks, strict=True))
        self.gain = -np.array([follower.objective.get((v,), 0.0) for v in own])
        self.high, self.whole = (np.array(part)[own] for part in (symbols.high, symbols.integer))
        np.minimum.at(self.high, self.places, most)
        table, origin = Table(rows, len(symbols)), np.zeros(len(symbols))
        self.use, self.room = table.jacobian(origin)[:, own].tocsc(), -table.values(origin)
        self.use.eliminate_zeros()
        weight = abs(self.use).T @ (1 / np.where(self.room > 0, self.room, 1))
        self.merit = self.gain / np.where(weight > 0, weight, 1e-30)
        self.blockable = np.isin(range(len(own)), self.places)

    def filled(self, y: np.ndarray, point: np.ndarray) -> np.ndarray:
        """y with blockable variables raised greedily. Those that the point leaves open go first."""
        blocked = np.where(self.closed == 1, point[self.switches], 1 - point[self.switches])
        share = 1 - np.bincount(self.places, blocked, len(y))
        y, room, use = y.copy(), self.room - self.use @ y, self.use
        order = np.lexsort((-self.merit, -self.merit * share))
        for j in order[(self.blockable & (self.gain > 0) & (y < self.high))[order]].tolist():
            span = slice(use.indptr[j], use.indptr[j + 1])
            rows, uses = use.indices[span], use.data[span]
            rise = (room[rows] / uses).min(initial=self.high[j] - y[j])
            rise = np.floor(rise) if self.whole[j] else rise
            if 0 < rise < np.inf:
                y[j] += rise
                room[rows] -= rise * uses
        return y

    def cut(self, y: np.ndarray) -> Polynomial:
        """A row that is 0 or less at every solution."""
        losses = (np.maximum(self.gain, 0) * y)[self.places]
        slopes = np.where(self.closed == 1, -losses, losses)
        offset = float(self.gain @ y - losses[self.closed == 0].sum())
        terms = zip(slopes.tolist(), map(variable, self.switches.tolist()), strict=True)
        return combined([*terms, (1, {(self.follower.value,): 1.0, (): offset})])


def find(follower: IntegerFollower) -> Interdiction | None:
    """The follower as an interdiction, if it is one."""
    place = {v: i for i, v in enumerate(follower.own)}

    def is_own(terms: Polynomial) -> bool:
        return polynomial.variables([terms]) <= place.keys()

    linked = [row for row in follower.inequalities if not is_own(row)]
    blocks = [block for row in linked if (block := _block(follower, row, place))]
    if not blocks or len(blocks) < len(linked) or polynomial.degree(follower.objective) > 1:
        return None
    rows, blocked = list(filter(is_own, follower.inequalities)), {b.place for b in blocks}

    def slopes(row: Polynomial) -> list[float]:
        return [c for monomial, c in row.items() if monomial and place[monomial[0]] in blocked]

    if not all(map(is_own, [follower.objective, *follower.equalities])):
        return None
    if any(map(slopes, follower.equalities)) or any(c < 0 for row in rows for c in slopes(row)):
        return None
    return Interdiction(follower, blocks, rows)
