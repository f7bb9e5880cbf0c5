"""The values that each block of an integer follower can take, as far as its own rows show."""

from typing import NamedTuple

import numpy as np

from jaxbl._analysis import terms
from jaxbl._analysis.blocks import Blocks
from jaxbl._model.formula import Formula
from jaxbl._model.layout import Space

MOST = 2**16  # combinations that are enumerated; each costs one evaluation
_ENTRIES = 2**24  # in the table of all blocks
_LENIENT = 1e-3  # of a row's terms. Only the user's own function decides what is feasible.


class Candidates(NamedTuple):
    """All blocks try their candidates side by side, so one with few repeats them."""

    table: np.ndarray  # (variables, candidates)
    blocks: Blocks
    quadratic: bool  # if not, the blocks are the user's followers, or there is only one
    plain: bool  # whether the leader is linear in y and has no row on it, so ties are by block

    @property
    def key(self) -> list:
        return [self.table, *self.blocks, self.quadratic, self.plain]


def _feasible(
    low: np.ndarray, high: np.ndarray, slopes: np.ndarray, offsets: np.ndarray
) -> np.ndarray | None:
    """The whole points of a box that meet slopes @ y + offsets <= 0, unless they are too many."""
    least = np.minimum(slopes * low, slopes * high)
    slack = _LENIENT * (abs(offsets) + abs(slopes).max(1, initial=0))
    points, rows = np.zeros((1, 0), np.float32), (offsets + least.sum(1) - slack)[None]
    for first, last, slope, assumed in zip(low, high, slopes.T, least.T, strict=True):
        if len(points) * (last - first + 1) * (len(low) + len(offsets)) > 4 * _ENTRIES:
            return None
        values = np.arange(first, last + 1)
        rows = rows[:, None] + values[:, None] * slope - assumed
        kept, taken = np.nonzero((rows <= 0).all(2))
        points, rows = np.column_stack([points[kept], values[taken]]), rows[kept, taken]
    return None if len(points) > MOST else points if len(points) else low[None]


def candidates_of(player: Formula, y: Space, blocks: Blocks) -> np.ndarray | None:
    """The table, unless it would be too large."""
    slopes, offsets, known = terms.affine(player.graph.outputs(slice(1, None)))
    in_y = player.role_of == "y"
    known = known & (abs(slopes[:, ~in_y]).sum(1) == 0) & (abs(slopes).sum(1) > 0)
    slopes, equality = slopes[:, in_y], np.arange(len(known)) >= player.inequalities
    parts, seen = [], dict[bytes, np.ndarray | None]()
    for block in range(blocks.number):
        own, rows = (
            np.flatnonzero(m)
            for m in (blocks.of_variable == block, known & (blocks.of_row == block))
        )
        sides = np.column_stack([slopes[rows][:, own].toarray(), offsets[rows]])
        sides = np.vstack([sides, -sides[equality[rows]]])
        box = np.array([y.low[own], y.high[own]], float)
        if (key := repr(sides.shape).encode() + box.tobytes() + sides.tobytes()) not in seen:
            seen[key] = _feasible(box[0], box[1], sides[:, :-1], sides[:, -1])
        if (points := seen[key]) is None or len(points) * y.size > _ENTRIES:
            return None
        parts.append((own, points))
    table = np.zeros((y.size, max(len(points) for _, points in parts)), y.low.dtype)
    for own, points in parts:
        table[own] = points[np.arange(table.shape[1]) % len(points)].T
    return table
