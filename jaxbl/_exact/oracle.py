"""An integer follower's best response to given signals, from a SCIP model of its own."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pyscipopt import SCIP_PARAMSETTING

from jaxbl._exact import polynomial
from jaxbl._exact.algebra import Algebra
from jaxbl._exact.integer import IntegerFollower
from jaxbl._exact.scip import Mip
from jaxbl._exact.system import DEEPEST, System

_TOLERANCE = 1e-8  # SCIP's, on rows; below the certificate's, so that a rival is really feasible
_RUSHED = 1000  # nodes; a follower that needs more gets all of SCIP from then on
_REMEMBERED = 10**7  # about how many numbers the stored replies may hold


class Reply(NamedTuple):
    """The outcome of one solve."""

    y: np.ndarray | None  # the best that was found
    bound: float  # on the follower's value: inf if it is infeasible, and -inf if it is unbounded
    final: bool  # whether the solve came to its end


class Oracle:
    """Solves one follower's problem again and again, and remembers the replies.

    Args:
        follower: The follower.
        stop: Called often during a solve. It returns True to end it.
    """

    def __init__(self, follower: IntegerFollower, stop: Callable[[], bool]) -> None:
        self.follower, self._stop, self._system = follower, stop, follower.problem()
        self._whole = np.array(self._system.symbols.integer)
        # Most followers need a few nodes, and SCIP's preparations take far longer than those.
        # But without them it can call a nonlinear model infeasible when it is not.
        self._rushing = polynomial.degree(follower.objective, set(follower.own)) < 2
        self._mip: Mip | None = None
        self._replies: dict[bytes, Reply] = {}

    def knows(self, signals: np.ndarray) -> bool:
        return signals.tobytes() in self._replies

    def reply(self, signals: np.ndarray) -> Reply:
        if self.knows(signals):
            return self._replies[signals.tobytes()]
        if len(self._replies) * len(self._whole) > _REMEMBERED:
            self._replies.clear()
        if (reply := self._solved(signals)).final:
            self._replies[signals.tobytes()] = reply
        return reply

    def gap(self, point: np.ndarray) -> float:
        """The most that the follower can gain at a point."""
        bound = self.reply(self.follower.signals_at(point)).bound
        value = polynomial.value(self.follower.objective, point)
        return max(0.0, value - bound) if bound < math.inf else math.inf

    def _opened(self, system: System) -> Mip:
        mip = Mip(system, tolerance=_TOLERANCE, lower_limit=system.lower_limit(DEEPEST), seed=0)
        if self._rushing:
            for choose in (mip.model.setPresolve, mip.model.setHeuristics, mip.model.setSeparating):
                choose(SCIP_PARAMSETTING.OFF)
            mip.model.setParams({"limits/nodes": _RUSHED, "misc/usesymmetry": 0})
        return mip

    def _model_at(self, signals: np.ndarray) -> Mip:
        """The last model serves again if the signals move only its right-hand sides."""
        count = len(self.follower.own)
        if self.follower.has_fixed_coefficients:
            self._mip = self._mip or self._opened(self._system)
            self._mip.restart_with(dict(enumerate(signals.tolist(), count)))
        else:
            self.close()
            symbols = self._system.symbols.copy()
            symbols.low[count:] = symbols.high[count:] = signals.tolist()
            self._mip = self._opened(dataclasses.replace(self._system, symbols=symbols))
        return self._mip

    def _solved(self, signals: np.ndarray) -> Reply:
        mip = self._model_at(signals)
        status = mip.run(lambda _: self._stop(), math.inf, (0, 0))
        if status == "nodelimit":
            self._rushing = False
            self.close()
            return self._solved(signals)
        if status == "infeasible":
            return Reply(y=None, bound=math.inf, final=True)
        if status != "optimal":
            return Reply(y=None, bound=-math.inf, final=False)
        point = mip.point(mip.model.getBestSol())
        point = np.where(self._whole, point.round() + 0.0, point)
        bound = min(mip.bound, polynomial.value(self._system.objective, point))
        bound = -math.inf if mip.is_limited(bound) else bound
        return Reply(y=point[: len(self.follower.own)], bound=bound, final=True)

    def close(self) -> None:
        if self._mip is not None:
            self._mip.close()
        self._mip = None


def gaps_at(algebra: Algebra, point: np.ndarray) -> np.ndarray:
    """The most that each follower can gain at [x; y; multipliers]."""
    symbols, gaps = algebra.symbols.copy(), []
    for player in algebra.players:
        follower = IntegerFollower(player, symbols)
        full = np.append(point, np.zeros(len(symbols) - len(point)))
        symbols.complete(full, symbols.needed(player.functions.outputs + follower.definitions))
        with contextlib.closing(Oracle(follower, stop=bool)) as oracle:
            gaps.append(oracle.gap(full))
    return np.array(gaps)
