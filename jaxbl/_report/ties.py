"""The other best responses of a convex follower, from its KKT conditions at one of them.

Its responses and its multipliers are a product of two sets. So what is positive at one response
has a partner that is 0 at all. For a quadratic follower the conditions that remain are linear.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbl._report.program import LEADER, Linearization, Program, largest
from jaxbl._report.sensitivity import Cone
from jaxbl._solvers.highs import Outcome, minimum
from jaxbl._tolerances import tolerances

_CLIMBS = 5  # steps from one vertex to a worse one
_ROUNDINGS = 16  # that a step may leave of a value that it cancels
_ROWS = 20  # the most rows of the leader that are each tried against all responses


class Ties(NamedTuple):
    """What other best responses do to the leader."""

    value: float  # the highest that was found, or NaN
    rows: Sequence[int] = ()  # of the leader's, which one of them breaks
    is_worst: bool = True  # false if the search for a higher value failed


class Responses:
    """As steps from the program's point, at its x.

    Args:
        program: With the follower's KKT conditions.
        leaders: The size of x.
        seen: The variables whose changes matter: y, and the multipliers if the leader uses them.
    """

    def __init__(self, program: Program, leaders: int, seen: np.ndarray) -> None:
        cone, self.program, self.seen = Cone(program), program, seen
        here, counted = program.here, np.isfinite(program.here.slacks)
        rows = len(here.rows)
        counted[:rows] &= (program.owner != LEADER) | program.equality
        counted[program.own_rows[0]] = False
        self._matrix = here.normals[counted]
        self._sides = (
            np.where(cone.held, 0, -np.inf)[counted],
            np.where(cone.active, 0, here.slacks)[counted],
        )
        self._free = np.arange(len(here.point)) >= leaders

    def _farthest(self, direction: np.ndarray, reach: float = np.inf) -> Outcome:
        box = np.where(self._free, reach, 0)
        return minimum(-direction * self._free, self._matrix, self._sides, (-box, box))

    def _at(self, step: np.ndarray) -> Linearization:
        return self.program.at(self.program.point + step * self.program.unit)

    @functools.cached_property
    def _others(self) -> list[np.ndarray | None]:
        """Some that are far apart, within one unit."""
        directions = np.zeros((2, len(self._free)))
        directions[:, self.seen] = np.random.default_rng(0).normal(size=(2, len(self.seen)))
        return [self._farthest(direction, 1).step for direction in (*directions, *-directions)]

    @property
    def is_single(self) -> bool:
        """Whether there is no other. This holds for any convex follower, as does the next."""
        most = 10 * tolerances().binding
        return all(step is not None and abs(step[self.seen]).max() <= most for step in self._others)

    @property
    def is_level(self) -> bool:
        """Whether a smooth objective is the same at all: in their midst it has no slope."""
        if any(step is None for step in self._others):
            return False
        weights = np.random.default_rng(0).dirichlet(np.ones(len(self._others)))
        here, inside = self.program.here, self._at(weights @ np.array(self._others))
        steps = [self._farthest(sign * inside.gradient, 1).step for sign in (1, -1)]
        changes = [np.nan if step is None else inside.gradient @ step for step in steps]
        changes.append(inside.objective - here.objective)
        return bool((np.abs(changes) <= 10 * tolerances().binding * abs(here.gradient).max()).all())

    def worst(self) -> float:
        """The highest objective, if that is linear in them; otherwise a local maximum."""
        best = self.program.here
        for _ in range(_CLIMBS):
            found = self._farthest(best.gradient)
            if found.step is None:
                return np.inf if found.unbounded else np.nan
            if not (there := self._at(found.step)).objective > best.objective:
                break
            best = there
        rounding = _ROUNDINGS * tolerances().eps * abs(self.program.here.objective)
        return 0.0 if abs(best.objective) < rounding else best.objective

    def broken_rows(self) -> list[int]:
        """The leader's own rows that one of them breaks, among those nearest to binding."""
        here, rows = self.program.here, self.program.own_rows[0]
        moved = np.flatnonzero(largest(here.jacobian[rows][:, self._free]) > 0)

        def breaks(row: int, sign: int) -> bool:
            step = self._farthest(sign * here.jacobian[[row]].toarray().ravel(), 1e3).step
            return step is not None and self._at(step).errors[row] > 10 * tolerances().binding

        return [
            int(i)
            for i in moved[np.argsort(here.slacks[rows[moved]])][:_ROWS]
            if breaks(rows[i], 1) or (here.equality[rows[i]] and breaks(rows[i], -1))
        ]
