"""What the solvers need to know of followers that have integer variables."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxbl._analysis.degree import degrees
from jaxbl._model.formula import Formula
from jaxbl._model.layout import Space

MOST = 2**16  # combinations that are enumerated; each costs one evaluation
MOST_MIXED = 2**10  # and beside continuous variables, where each costs a local solve


class Integers(NamedTuple):
    """The masks have an entry for each row of the first follower."""

    counts: tuple[float, ...]  # of each integer's values
    mixed: bool  # whether there are continuous variables too
    priced: NDArray[np.bool_]  # the rows that those enter; the others have no multiplier
    sliding: NDArray[np.bool_]  # the rows that a continuous x enters
    players: int

    @property
    def combinations(self) -> float:
        return math.prod(self.counts)

    @property
    def obstacle(self) -> str | None:
        """Why they cannot be enumerated."""
        most = MOST_MIXED if self.mixed else MOST
        if self.players > 1:
            return "there are several followers, and only a single one's integers are enumerated"
        if math.inf in self.counts:
            return "an integer of the follower's lacks finite bounds, so it cannot be enumerated"
        if self.combinations > most:
            count = f"{self.combinations:,.0f}" if self.combinations < 1e9 else "billions of"
            return (
                f"the follower's integers have {count} combinations, and at most {most:,} are "
                f"enumerated{' beside continuous variables' * self.mixed}"
            )
        return None


def integers_of(players: Sequence[Formula], x: Space, y: Space) -> Integers | None:
    if not y.integer.any():
        return None

    def rows_with(in_x: NDArray[np.bool_], in_y: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return degrees(players[0].graph, np.append(in_x, in_y))[1:] > 0

    return Integers(
        counts=tuple((y.high.astype(float) - y.low + 1)[y.integer].tolist()),
        mixed=bool(y.continuous.any()),
        priced=rows_with(np.zeros_like(x.free), y.continuous),
        sliding=rows_with(x.continuous, np.zeros_like(y.free)),
        players=len(players),
    )
