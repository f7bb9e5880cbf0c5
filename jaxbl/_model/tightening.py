"""Bounds for a follower's integers where their Box gives none, so that they can be enumerated.

They hold for every best response to an x at which the rows of both levels can be met.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxbl._analysis import sparsity, terms
from jaxbl._jaxpr.graph import Graph
from jaxbl._model.flat import Flat
from jaxbl._model.formula import Formula
from jaxbl._model.integers import integers_of
from jaxbl._solvers import highs

_SWEEPS = 5  # of bounds through the rows
_PROGRAMS = 64  # the most sides that get a linear program each, if the sweeps leave them open
_MARGIN = 1e-3  # by which a bound is widened, far more than any tolerance on the rows


class _Rows(NamedTuple):
    """slopes @ [x; y] <= limits."""

    slopes: Any
    limits: np.ndarray

    def joined(self, other: "_Rows") -> "_Rows":
        slopes = sparse.vstack([self.slopes, other.slopes], "csr")
        return _Rows(slopes, np.append(self.limits, other.limits))


def _linear_rows(formula: Formula, graph: Graph, size: int) -> _Rows:
    slopes, offsets, known = terms.affine(graph)
    output = np.arange(len(known))
    picks = (known & (output > 0), known & (output > formula.inequalities))
    below, above = (_Rows(slopes[pick][:, :size], -offsets[pick]) for pick in picks)
    return below.joined(_Rows(-above.slopes, -above.limits))


def _swept(rows: _Rows, reach: np.ndarray) -> np.ndarray:
    """`reach` holds the most that each variable, and then its negative, can be."""
    entries, reach = rows.slopes.tocoo(), reach.copy()
    row, column, slope = (a[entries.data != 0] for a in (entries.row, entries.col, entries.data))
    rising = (slope > 0).astype(int)
    for _ in range(_SWEEPS):
        least = -abs(slope) * reach[rising, column]
        endless, least = np.isinf(least), np.nan_to_num(least, neginf=0)
        others = np.bincount(row, least)[row] - least
        bounded = np.bincount(row, endless)[row] == endless
        most = np.where(bounded, (rows.limits[row] - others) / abs(slope), np.inf)
        np.minimum.at(reach, (1 - rising, column), most)
    return reach


def _farthest(rows: _Rows, reach: np.ndarray, side: int, variable: int) -> float:
    cost = (2 * side - 1) * np.eye(1, reach.shape[1], variable)[0]
    found = highs.minimum(cost, rows.slopes, (-np.inf, rows.limits), (-reach[1], reach[0]))
    if found.optimal and found.step is not None:
        return -float(cost @ found.step)
    return -np.inf if found.infeasible else np.inf


def _tightened(rows: _Rows, reach: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The open sides of the `wanted` variables, closed where the rows allow it."""
    swept = _swept(rows, reach)
    for side, variable in np.argwhere(np.isposinf(swept) & wanted)[:_PROGRAMS].tolist():
        swept[side, variable] = _farthest(rows, reach, side, variable)
    closing = np.isinf(reach) & np.isfinite(swept) & wanted
    with np.errstate(invalid="ignore"):
        return np.where(closing, swept + _MARGIN * (1 + abs(swept) / 1e3), reach)


def _by_cost(graph: Graph, rows: _Rows, reach: np.ndarray, side: int, variable: int) -> float:
    """Where a step back would gain, only a row or the opposite bound can stand in its way."""
    slopes, _, known = terms.affine(graph)
    reading = sparsity.jacobian(graph, np.arange(graph.variables) == variable).nonzero()[0]
    sign = 1 - 2 * side
    if not known[reading].all() or sign * slopes[0, variable] <= 0:
        return np.inf
    rises = -sign * rows.slopes[:, [variable]].toarray()[:, 0]
    ends = [-reach[1 - side, variable]]
    for row in np.flatnonzero(rises > 0):
        near = _Rows(-rows.slopes[[row]], rises[[row]] - rows.limits[[row]])
        ends.append(_farthest(rows.joined(near), reach, side, variable) + _MARGIN)
    return max(ends) if max(ends) > -np.inf else np.inf


@dataclasses.dataclass(frozen=True)
class Bounded:
    """A reduction that gives y these bounds."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    def __call__(self, flat: Flat) -> Flat:
        y = flat.y.between(np.array(self.low), np.array(self.high))
        integers = integers_of(flat.players, flat.leader, flat.x, y, flat.player_of)
        return dataclasses.replace(flat, y=y, integers=integers)


def bounds_of(flat: Flat, *data: Any) -> Bounded:
    """For the `args` that `data` gives."""
    (player,), size = flat.players, flat.x.size + flat.y.size
    graph, in_x = player.lowered(data)[0], np.arange(size) < flat.x.size
    theirs = _linear_rows(player, graph, size)
    ours = _linear_rows(flat.leader, flat.leader.lowered(data)[0], size)
    reach = np.array([flat.bounds.high[:size], -flat.bounds.low[:size]], float)
    reach = _tightened(theirs.joined(ours), reach, in_x)
    whole = np.append(np.zeros(flat.x.size, bool), flat.y.integer)
    reach = _tightened(theirs, reach, whole)
    continuous, given = ~in_x & ~whole, reach.copy()
    # What closes a continuous variable's side may close an integer's, but is not kept.
    for group in (whole, continuous, whole, continuous, whole):
        wanted = np.isinf(reach) & group & np.isinf(reach[:, whole]).any()
        for side, variable in np.argwhere(wanted)[:_PROGRAMS].tolist():
            reach[side, variable] = _by_cost(graph, theirs, reach, side, variable)
    reach[:, continuous] = given[:, continuous]
    high, low = np.where(whole, np.floor(reach), reach)[:, ~in_x] * [[1], [-1]] + 0.0
    return Bounded(
        tuple(np.minimum(low, flat.y.high)), tuple(np.maximum(high, np.minimum(low, flat.y.high)))
    )
