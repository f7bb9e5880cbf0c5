"""The leader's problem to first order, with the follower's reaction: multipliers and flat moves.

Where a slack of the follower and its multiplier are both 0, the reaction has two branches, and a
linear program with complementarity constraints picks the best (Scheel and Scholtes, 2000).
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from jaxbl._report.program import OPTIMALITY, Program, largest
from jaxbl._solvers.highs import minimum
from jaxbl._tolerances import tolerances

_ACTIVE = 10  # in tolerances of binding: a solver is less exact where a pair is degenerate
_STATIONARY = 2e-3  # of the objective's slope: the most that multipliers may leave
_REFINEMENTS = 8
_REACH = 1e3  # how many units the optimum may move for each unit by which a row is loosened
_WORK = 5e6  # the most non-zeros, over all linear programs for single multipliers
_OVERHEAD = 5e3  # what one of them costs beside its non-zeros
_DIMENSIONS = 256  # the most directions whose curvature is looked at
_ENTRIES = 3e5  # and about the most entries in them
_FREE = 1e-3  # the weight of an equality's multiplier beside an inequality's, among the smallest
_MOVES = 1e-3  # a flat direction changes x if that is this share of it


def _projector(matrix: Any) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Splits vectors as `rest + matrix.T @ weights`, with `matrix @ rest = 0` and small weights."""
    (height, width), ridge = matrix.shape, (1e2 * tolerances().eps) ** 0.5 * 1e-3
    eyes = ridge * sparse.eye_array(width), -ridge * sparse.eye_array(height)
    factors = splu(sparse.block_array([[eyes[0], matrix.T], [matrix, eyes[1]]], format="csc"))

    def split(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = zeros = np.zeros((height, *vectors.shape[1:]))
        for _ in range(_REFINEMENTS):
            rest = vectors - matrix.T @ weights
            weights = weights + factors.solve(np.concatenate([rest, zeros]))[width:]
        return vectors - matrix.T @ weights, weights

    return split


class Cone:
    """The steps that keep a point feasible to first order.

    Attributes:
        active: The constraints that hold with no slack.
        held: Those of them that must go on doing so.
        branches: The pairs that are 0 on both sides.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.here = program, program.here
        slacks, rows = self.here.slacks, len(program.equality)
        self.moving = ~program.integer
        self.normals = self.here.normals[:, self.moving]
        fixed = program.low == program.high
        self.held = np.concatenate([self.here.equality, np.zeros_like(fixed), fixed])
        self.active = slacks <= _ACTIVE * tolerances().binding
        self.active[rows + np.flatnonzero(fixed)] = False
        self.active[program.pairs] |= slacks[program.pairs] <= slacks[program.pairs[::-1]]
        both = self.active[program.pairs].all(0)
        self.branches = program.pairs[:, both]
        self.held[program.pairs[:, ~both]] = True
        self.held &= self.active

    def best_step(self, cost: np.ndarray, room: tuple[np.ndarray, np.ndarray]) -> np.ndarray | None:
        """`room` bounds the change in each constraint. No entry exceeds `_REACH`."""
        size, count = len(cost), self.branches.shape[1]
        matrix, rows = self.normals[self.active], [side[self.active] for side in room]
        box = np.full(size, -_REACH), np.full(size, _REACH)
        if count:  # a flag for each pair says which side may open
            slack, dual = (self.normals[side] for side in self.branches)
            most = [_REACH * abs(side).sum(1) for side in (slack, dual)]
            flags = sparse.diags_array(most[0]), -sparse.diags_array(most[1])
            found = minimum(
                np.pad(cost, (0, count)),
                sparse.block_array([[matrix, None], [slack, flags[0]], [dual, flags[1]]]),
                (
                    np.concatenate([rows[0], np.zeros(count), -most[1]]),
                    np.append(rows[1], np.full(2 * count, np.inf)),
                ),
                (np.pad(box[0], (0, count)), np.append(box[1], np.ones(count))),
                np.arange(size + count) >= size,
            ).step
            if found is None:
                return None
            closed = np.where(found[size:] > 0.5, self.branches[1], self.branches[0])
            rows[0] = np.where(np.isin(np.flatnonzero(self.active), closed), 0, rows[0])
        return minimum(cost, matrix, tuple(rows), box).step

    @functools.cached_property
    def unsettled(self) -> np.ndarray:
        """For each variable: whether it is a multiplier of the follower's that is not unique."""
        program, first = self.program, len(self.here.rows)
        free = program.duals[~self.held[first + program.duals]]
        free = free[program.low[free] < program.high[free]]
        matrix = self.here.jacobian[program.owner == OPTIMALITY][:, free]
        freedom = _projector(matrix)(np.random.default_rng(0).normal(size=(len(free), 2)))[0]
        unsettled = np.zeros(len(program.point), bool)
        unsettled[free] = abs(freedom).max(1, initial=0) > tolerances().stationary
        return unsettled

    def least_duals(self) -> np.ndarray:
        """The point with the smallest of the follower's multipliers that are valid there."""
        program, point = self.program, self.program.point.copy()
        if not (own := np.flatnonzero(self.unsettled)).size:
            return point
        matrix = self.here.jacobian[program.owner == OPTIMALITY][:, own]
        needed, signed = matrix @ (point / program.unit)[own], program.low[own] == 0
        cost = np.tile(np.where(signed, 1, _FREE), 2)
        box = 0, np.append(np.full(len(own), np.inf), np.where(signed, 0, np.inf))
        found = minimum(cost, sparse.hstack([matrix, -matrix]), (needed, needed), box).step
        if found is not None:
            point[own] = (found[: len(own)] - found[len(own) :]) * program.unit[own]
        return point

    @property
    def room(self) -> tuple[np.ndarray, np.ndarray]:
        return np.where(self.held, 0, -np.inf), np.zeros(len(self.held))


class Sensitivity(Cone):
    """The leader's multipliers at a point, in the units of `Linearization`."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        matrix, gradient = self.normals[self.active], self.here.gradient[self.moving]
        self._work = _WORK
        self.random = np.random.default_rng(0)
        rest, fitted = _projector(matrix)(-gradient)
        self.noise = max(tolerances().stationary * self._slope, abs(rest).max(initial=0))
        self.gradient = gradient + rest  # exactly stationary on the active constraints
        self.weights, self.unique = np.zeros(len(self.active)), np.ones(len(self.active), bool)
        self.weights[self.active] = fitted
        freedom = _projector(matrix.T)(self.random.normal(size=(matrix.shape[0], 2)))[0]
        self.unique[self.active] = abs(freedom).max(1, initial=0) <= tolerances().stationary

    @functools.cached_property
    def _nearby(self) -> list[Any]:
        """The Jacobians of [objective, rows] a small step to either side, with their sizes."""
        step = _ACTIVE * tolerances().binding * self.random.choice([-1, 1], len(self.moving))
        program, step = self.program, step * self.moving * self.program.unit
        return [program.at(program.point + sign * step) for sign in (1, -1)]

    @functools.cached_property
    def _slope(self) -> float:
        """The objective's, or at a flat minimum the one that a tenth of a unit would bring."""
        ahead, behind = (near.gradient for near in self._nearby)
        bend = abs(ahead - behind).max() / (2 * _ACTIVE * tolerances().binding)
        return max(abs(self.here.gradient).max(), 0.0 if self._on_kink else bend / 10)

    @functools.cached_property
    def _on_kink(self) -> bool:
        """Whether a derivative jumps here: its change is then no smaller over a shorter step."""
        program, step = self.program, self._nearby[0].point - self.program.point

        def change(ahead: Any, behind: Any) -> np.ndarray:
            rows = largest(ahead.jacobian - behind.jacobian) * self.active[: len(ahead.rows)]
            return np.append(abs(ahead.gradient - behind.gradient).max(), rows)

        near = change(*self._nearby)
        far = change(*(program.at(program.point + sign * 8 * step) for sign in (1, -1)))
        size = np.append(abs(self._nearby[0].gradient).max(), np.ones(len(near) - 1))
        return bool(((near > far / 2) & (near > tolerances().stationary * 10 * size)).any())

    @functools.cached_property
    def _descent(self) -> float:
        """The lowest change in the objective within reach; 0 at an optimum."""
        if (self.weights[~self.held] >= 0).all():
            return 0.0
        step = self.best_step(self.gradient, self.room)
        return -np.inf if step is None else float(self.gradient @ step)

    @functools.cached_property
    def is_stationary(self) -> bool:
        """Whether no step gains to first order, so that multipliers exist."""
        counted = np.append(True, self.active[: len(self.here.rows)])
        smooth = not (self.here.faulty[counted].any() or self._on_kink)
        if not (smooth and self.noise <= _STATIONARY * self._slope):
            return False
        return self._descent >= -_ACTIVE * self.noise * _REACH

    @functools.cached_property
    def _leaving(self) -> np.ndarray:
        """The follower's constraints that it might leave, with other multipliers than these."""
        slacks, duals = self.program.pairs
        return slacks[self.unsettled[duals - len(self.here.rows)] & self.held[slacks]]

    def _change(self, loosened: Any, leaving: bool) -> float:
        """The lowest in the objective. A fixed variable that is loosened may go either way."""
        low, high = self.room
        high[loosened] = 1
        low[loosened] += np.where(np.array(loosened) < len(self.here.rows), 1, -1)
        low[self._leaving] = -np.inf if leaving else 0
        self._work -= self.normals.nnz * (1 + self.branches.shape[1]) ** 0.5 + _OVERHEAD
        step = self.best_step(self.gradient, (low, high)) if self._work > 0 else None
        return np.nan if step is None else float(self.gradient @ step)

    @functools.cached_property
    def _widest_descent(self) -> float:
        return self._change([], True) if self._leaving.size else self._descent

    def _one_sided(self, constraints: np.ndarray) -> list[float]:
        """The gains of those whose multipliers are not unique. Many that gain nothing go at once.

        A gain is known if it is the same whether or not the follower leaves what it might.
        """
        if len(constraints) == 1:
            most = self._widest_descent - self._change(constraints, True)
            least = self._descent - self._change(constraints, False) if self._leaving.size else most
            return [least if abs(most - least) <= _ACTIVE * self.noise else np.nan]
        if not self.held[constraints].any():
            widest = self._widest_descent - self._change(constraints, True)
            if widest <= self.noise and self._widest_descent >= self._descent - self.noise:
                return [0.0] * len(constraints)
        halves = (half for half in np.array_split(constraints, 2) if len(half))
        return [gain for half in halves for gain in self._one_sided(half)]

    def gains(self, constraints: np.ndarray) -> np.ndarray:
        """The objective's fall for each unit by which these are loosened, in the user's units."""
        here, rows = self.here, len(self.here.rows)
        if not self.is_stationary:
            return np.full(len(constraints), np.nan)
        gains, signed = self.weights[constraints], self.held[constraints] & (constraints < rows)
        gains = np.where(self.held[constraints] & ~signed, abs(gains), gains)
        for held in (False, True):
            if (doubtful := ~self.unique[constraints] & (self.held[constraints] == held)).any():
                gains[doubtful] = self._one_sided(constraints[doubtful])
        gains = np.where(signed, gains, gains.clip(0))
        gains = np.where(abs(gains) <= self.noise / _ACTIVE, 0, gains)
        return gains / np.concatenate([here.sizes, here.unit, here.unit])[constraints]

    def _bend(self, direction: np.ndarray) -> np.ndarray:
        """The Lagrangian's Hessian times a direction, by central differences."""
        program, length = self.program, tolerances().eps ** (1 / 3)
        step = np.zeros(len(self.moving))
        step[self.moving] = length * direction
        weights = self.weights[: len(self.here.rows)] / self.here.sizes
        ahead, behind = (
            near.gradient + near.jacobian.T @ (weights * near.sizes)
            for near in (program.at(program.point + s * step * program.unit) for s in (1, -1))
        )
        return (ahead - behind)[self.moving] / (2 * length)

    def _flat_steps(self, held: np.ndarray) -> np.ndarray:
        """A basis of those that hold these constraints, and have no curvature."""
        size, split = int(self.moving.sum()), _projector(self.normals[held])
        for count in (16, int(np.clip(_ENTRIES / size, 32, _DIMENSIONS))):
            samples = split(self.random.normal(size=(size, count)))[0]
            basis, lengths, _ = linalg.svd(samples, full_matrices=False)
            if (rank := int((lengths > 1e-2).sum())) < count:
                break
        if not (basis := basis[:, :rank]).size:
            return basis
        reduced = basis.T @ np.stack([self._bend(direction) for direction in basis.T], 1)
        if not np.isfinite(reduced).all():
            return basis[:, :0]
        values, vectors = linalg.eigh(reduced + reduced.T)
        flat = abs(values) <= 10 * tolerances().eps ** (2 / 3) * max(abs(values).max(), self._slope)
        return basis @ vectors[:, flat]

    def loose_variables(self, leaders: int) -> np.ndarray:
        """The entries of x that can change, while the objective stays as it is."""
        loose, is_x = np.zeros(leaders, bool), np.flatnonzero(self.moving) < leaders
        if not (self.is_stationary and is_x.any()):
            return loose
        strong = self.held | (self.active & self.unique & (self.weights > self.noise))
        for closed in self.branches if self.branches.size else self.branches[:1]:
            held = strong | np.isin(np.arange(len(strong)), closed)
            steps = self._flat_steps(held)
            if not steps.size:
                continue
            walls = np.vstack([self.normals[self.active & ~held] @ steps, self.gradient @ steps])
            walls[-1] /= self._slope or 1
            walls[abs(walls) <= tolerances().stationary] = 0
            rows, aim = (-np.inf, 0), self.random.normal(size=is_x.sum()) @ steps[is_x]
            for cost in (aim, -aim):
                if (found := minimum(cost, walls, rows, (-1, 1)).step) is not None:
                    loose[self.moving[:leaders]] |= abs(steps[is_x] @ found) > _MOVES
        return loose
