"""What the solvers need to know of followers that have integer variables."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxbl._analysis.blocks import Blocks
from jaxbl._analysis.degree import degrees
from jaxbl._model.candidates import MOST, Candidates, candidates_of
from jaxbl._model.formula import Formula
from jaxbl._model.layout import Space

MOST_MIXED = 2**10  # combinations beside continuous variables, where each costs a local solve


class Integers(NamedTuple):
    """The masks have an entry for each row of the first follower."""

    counts: tuple[float, ...]  # of each integer's values
    mixed: bool  # whether there are continuous variables too
    priced: NDArray[np.bool_]  # the rows that those enter; the others have no multiplier
    sliding: NDArray[np.bool_]  # the rows that a continuous x enters
    players: int
    candidates: Candidates | None = None  # if they are enumerated block by block

    @property
    def key(self) -> list:
        return [*self[:-1], *(self.candidates.key if self.candidates else ())]

    @property
    def combinations(self) -> float:
        """How many values of y are tried."""
        return self.candidates.table.shape[1] if self.candidates else math.prod(self.counts)

    @property
    def obstacle(self) -> str | None:
        """Why they cannot be enumerated."""
        most = MOST_MIXED if self.mixed else MOST
        if self.players > 1:
            return "several followers interact, and only independent ones' integers are enumerated"
        if math.inf in self.counts:
            return "an integer of the follower's lacks finite bounds, so it cannot be enumerated"
        if self.combinations > most:
            count = f"{self.combinations:,.0f}" if self.combinations < 1e9 else "billions of"
            return (
                f"the follower's integers have {count} combinations, and at most {most:,} are "
                f"enumerated {'beside continuous variables' if self.mixed else 'in each block'}"
            )
        return None


def _by_block(
    whole: Integers, player: Formula, leader: Formula, y: Space, player_of: np.ndarray
) -> Candidates | None:
    """Trying all blocks' combinations together also breaks ties exactly, for any leader."""
    quadratic = bool(degrees(player.graph, player.role_of == "y")[0] <= 2)
    blocks = player.blocks
    if not quadratic:  # only the user's own followers then have costs of their own
        owners = np.zeros(blocks.number, np.int32)
        owners[blocks.of_variable] = player_of
        blocks = Blocks(player_of.astype(np.int32), owners[blocks.of_row])
    ours = degrees(leader.graph, leader.role_of == "y")
    plain = bool(ours[0] <= 1 and not ours[1:].any())
    if whole.combinations <= MOST and not (plain and blocks.number > 1 and not whole.sliding.any()):
        return None
    table = candidates_of(player, y, blocks)
    return None if table is None else Candidates(table, blocks, quadratic, plain)


def integers_of(
    players: Sequence[Formula], leader: Formula, x: Space, y: Space, player_of: np.ndarray
) -> Integers | None:
    if not y.integer.any():
        return None

    def rows_with(in_x: NDArray[np.bool_], in_y: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return degrees(players[0].graph, np.append(in_x, in_y))[1:] > 0

    whole = Integers(
        counts=tuple((y.high.astype(float) - y.low + 1)[y.integer].tolist()),
        mixed=bool(y.continuous.any()),
        priced=rows_with(np.zeros_like(x.free), y.continuous),
        sliding=rows_with(x.continuous, np.zeros_like(y.free)),
        players=len(players),
    )
    if whole.mixed or whole.players > 1 or math.inf in whole.counts:
        return whole
    return whole._replace(candidates=_by_block(whole, players[0], leader, y, player_of))
