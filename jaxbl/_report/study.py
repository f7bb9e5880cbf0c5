"""One point of a model, and the questions that are asked about it."""

import contextlib
import functools
from typing import NamedTuple

import numpy as np

from jaxbl._analysis.degree import degrees
from jaxbl._analysis.sparsity import TooDense
from jaxbl._plan.reporting import reporting_of
from jaxbl._report import descent, measures, programs
from jaxbl._report.conflict import conflict
from jaxbl._report.measures import Point
from jaxbl._report.program import FOLLOWER, LEADER, Linearization, Program
from jaxbl._report.sensitivity import Cone, Sensitivity
from jaxbl._report.ties import Responses, Ties
from jaxbl._runtime.binding import Setup
from jaxbl._tolerances import tolerances

_ROUNDINGS = 16
_STEPS = 40  # of sequential linear programming


class Scalars(NamedTuple):
    """The variables or the rows of both levels, with the leader's first."""

    value: np.ndarray
    binding: np.ndarray
    error: np.ndarray  # by how much each is broken, or 0 within the tolerance


class Study:
    """Each program is compiled when a question first needs it. Values here are minimised."""

    def __init__(self, setup: Setup, args: tuple, point: Point) -> None:
        self.setup, self.flat, self.args, self.point = setup, setup.flat, args, point
        self.found = measures.measure(setup, args, point)
        leader = self.flat.leader
        self.leader_rows = leader.inequalities + leader.equalities
        self.objectives = np.append(0, 1 + self.leader_rows + np.arange(len(self.flat.signs)))
        self.leader_value = self.found.values[0]
        counts = len(point.x) + len(point.y), len(self.found.values) - len(self.objectives)
        self._plan = reporting_of(self.flat, setup.plan.facts, *counts)

    @functools.cached_property
    def _plain(self) -> Program:
        return programs.plain(self.setup, self.args, self.point)

    @functools.cached_property
    def _joint(self) -> Program | None:
        if not (self.flat.is_game or self.setup.plan.facts.outline):
            with contextlib.suppress(TooDense):
                return programs.sparse_joint(self.setup, self.args, self.point, self.found)
        return None

    @functools.cached_property
    def _kkt(self) -> Program | None:
        """The single-level problem, where the follower's KKT conditions describe its reaction."""
        flat = self.flat
        on_kink = np.isnan(self.found.forces).any() and not flat.added_rows
        if flat.integers or on_kink:
            return None
        if self._joint is None and flat.stated is None and self._plan.dense_kkt:
            return programs.dense(self.setup, self.args, self.point, self.found)
        return self._joint

    @functools.cached_property
    def _rows_alone(self) -> Program | None:
        """Both levels' rows, with nothing of the follower's optimality."""
        if program := self._joint or self._kkt:
            return program.of(LEADER, FOLLOWER)
        return self._plain if self._plan.dense_rows else None

    def _space(self, name: str) -> np.ndarray:
        return np.append(
            getattr(self.flat.x, name), getattr(self.flat.y, name)[: len(self.point.y)]
        )

    @functools.cached_property
    def _gaps(self) -> np.ndarray:
        """Two rows: each variable's distance above its lower bound and below its upper one."""
        values = np.append(self.point.x, self.point.y)
        return np.stack([values - self._space("low"), self._space("high") - values])

    @functools.cached_property
    def _tolerances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the variables, and of the rows."""
        flat, point, sizes = self.flat, self.point, np.delete(self.found.sizes, self.objectives)
        units = np.append(measures.units_of(flat.x, point.x), measures.units_of(flat.y, point.y))
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1)
        return tolerances().binding * units, tolerances().binding * sizes

    @functools.cached_property
    def equality(self) -> np.ndarray:
        """For each row."""
        rows, flat = np.arange(len(self.found.values) - len(self.objectives)), self.flat
        ours = (rows >= flat.leader.inequalities) & (rows < self.leader_rows)
        return ours | (rows >= len(rows) - (flat.rows - flat.inequalities))

    @functools.cached_property
    def variables(self) -> Scalars:
        tolerance, outside = self._tolerances[0], -self._gaps.min(0)
        return Scalars(
            value=np.append(self.point.x, self.point.y),
            binding=abs(self._gaps).min(0) <= tolerance,
            error=np.where(outside > tolerance, outside, 0),
        )

    @functools.cached_property
    def rows(self) -> Scalars:
        values, tolerance = np.delete(self.found.values, self.objectives), self._tolerances[1]
        errors = np.where(self.equality, abs(values), values)
        return Scalars(values, abs(values) <= tolerance, np.where(errors > tolerance, errors, 0))

    def follower_gains(self) -> tuple[np.ndarray, np.ndarray]:
        """The multipliers of the bounds of y and of the follower's rows, at a response."""
        flat, leaders, tol = self.flat, len(self.point.x), tolerances()
        multipliers, forces = self.point.multipliers, self.found.forces
        if flat.integers:
            return forces + np.nan, multipliers + np.nan
        if self._kkt is not None and not (flat.uses_multipliers or flat.added_rows):
            least = Cone(self._kkt).least_duals()[self._kkt.duals[: flat.rows]]
            rescaled = flat.stated and flat.stated.divisors
            if (least != self.found.multipliers).any() and not rescaled:
                multipliers, point = least, self.point._replace(multipliers=least)
                forces = measures.measure(self.setup, self.args, point).forces
        slacks = self._tolerances[0][leaders:], self._tolerances[1][self.leader_rows :]
        below, above = abs(self._gaps[:, leaders:]) <= slacks[0]
        bounds = np.maximum(np.where(below, forces, 0), np.where(above, -forces, 0))
        noise = _ROUNDINGS * tol.eps * tol.binding * self.found.sizes[self.objectives[1:]].min()
        return (
            np.where(abs(bounds) * slacks[0] <= noise, 0, bounds),
            np.where(abs(multipliers) * slacks[1] <= noise, 0, multipliers),
        )

    @functools.cached_property
    def _reduced(self) -> Program | None:
        flat, solved = self.flat, Point(self.point.x, self.found.y, self.found.multipliers)
        if flat.integers or not (flat.leader.differentiable and self._plan.dense_leader):
            return None
        return programs.reduced(self.setup, self.args, solved)

    @functools.cached_property
    def _sensitivity(self) -> Sensitivity | None:
        program = (self._kkt or self._reduced) if self.flat.leader.differentiable else None
        return Sensitivity(program) if program else None

    def leader_gains(self, pessimistic: bool) -> tuple[np.ndarray, np.ndarray]:
        """The multipliers of the bounds of x and of the leader's rows, at a feasible point."""
        leaders, whole = len(self.point.x), self.flat.x.integer
        bounds, rows = np.full(leaders, np.nan), np.full(self.leader_rows, np.nan)
        asked = (
            np.flatnonzero(self.variables.binding[:leaders] & ~whole),
            np.flatnonzero(self.rows.binding[: self.leader_rows]),
        )
        if not any(map(len, asked)) or (found := self._sensitivity) is None:
            return bounds, rows
        if pessimistic and found.branches.size:  # the branch is not the leader's to pick
            return bounds, rows
        first, size = len(found.program.equality), len(found.program.point)
        upper = (self._gaps[1] <= self._gaps[0])[asked[0]]
        gains = found.gains(np.append(first + size * upper + asked[0], asked[1]))
        bounds[asked[0]], rows[asked[1]] = gains[: len(upper)], gains[len(upper) :]
        return bounds, rows

    def loose_variables(self) -> np.ndarray:
        """The entries of x that can change at no cost, to first order."""
        if self._kkt is None or (found := self._sensitivity) is None:
            return np.zeros(0, int)
        return np.flatnonzero(found.loose_variables(len(self.point.x)))

    def ties(self) -> Ties | None:
        """None if linear programs cannot tell."""
        flat, leader, facts = self.flat, self.flat.leader, self.setup.plan.facts
        if not (facts.convexity or facts.composed):
            return Ties(np.nan) if facts.outline else None  # too large to search for other minima
        if self._kkt is None:
            # The hypergradient exists only if the leader has no slope along any tie.
            level = facts.outline and self._reduced and not self._reduced.here.faulty.any()
            return Ties(self.leader_value) if level else None
        seen = flat.x.size + np.arange(len(self.point.y))
        if flat.uses_multipliers:
            seen = np.append(seen, self._kkt.duals[: flat.rows])
        responses = Responses(self._kkt, flat.x.size, seen)
        if responses.is_single:
            return Ties(self.leader_value)
        if facts.outline:
            return None
        linear = degrees(leader.graph, leader.role_of == "y")[0] <= 1
        searched = flat.uses_multipliers and not leader.kinks
        if flat.quadratic and leader.differentiable and (linear or searched):
            return Ties(responses.worst(), responses.broken_rows())
        if leader.differentiable and not leader.kinks and responses.is_level:
            return Ties(self.leader_value, responses.broken_rows() if flat.quadratic else ())
        return None

    def _starts(self, program: Program, count: int) -> list[np.ndarray]:
        reach = 2 * np.maximum(program.unit, 1)
        low = np.where(program.high - program.low < 1e3 * reach, program.low, program.point - reach)
        high = np.where(program.high - program.low < 1e3 * reach, program.high, low + 2 * reach)
        return list(np.random.default_rng(0).uniform(low, high, (count, len(low))))

    def central_value(self) -> float:
        """The best that local searches find, if the leader also chooses y."""
        flat = self.flat
        if flat.uses_multipliers or not flat.leader.differentiable or self._rows_alone is None:
            return np.nan
        program, count = self._rows_alone, self._plan.starts
        smooth = self._plan.quasi_newton and not program.integer.any()
        best = descent.by_linear_programs(program, program.point, _STEPS // (1 + smooth))
        found = [best]
        if not (descent.is_endless(best) or self._is_linear):
            if smooth:
                plain = self._plain if program.lifted.any() or flat.added_rows else program
                starts = [best.point[: len(plain.point)], *self._starts(plain, count)]
                found += [descent.by_quasi_newton(plain, start) for start in starts]
            else:
                starts = self._starts(program, count // 2)
                found += [descent.by_linear_programs(program, start, _STEPS) for start in starts]
        values = [
            -np.inf if descent.is_endless(one) else one.objective
            for one in found
            if one.is_feasible and not np.isnan(one.objective)
        ]
        return min(values, default=np.nan)

    @property
    def _is_linear(self) -> bool:
        """Whether the leader's objective and all rows are, in x and y together."""
        if self._joint is None:
            return False
        leader, (player,) = self.flat.leader, self.flat.players
        return degrees(leader.graph, leader.role_of != "").max() <= 1 and player.degree.fixed_slopes

    def _least_violation(self, program: Program) -> Linearization:
        return descent.by_linear_programs(program.replace(minimises=False), program.point, _STEPS)

    def nearest_x(self) -> np.ndarray:
        """The x at which the rows of both levels come closest to being met."""
        if self._rows_alone is None:
            return self.point.x
        return self._least_violation(self._rows_alone).point[: len(self.point.x)]

    def follower_conflict(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At this x: the y that comes nearest to the follower's rows, and what conflicts there.

        That is some of those rows, and some of y's [lower bounds, upper bounds].
        """
        leaders, size, none = len(self.point.x), len(self.point.y), np.zeros(0, int)
        if self._rows_alone is None:
            return self.point.y, none, none
        program = self._plain if self._plan.forward else self._rows_alone
        program = program.of(FOLLOWER).holding(slice(leaders))
        here, own = self._least_violation(program), program.own_rows[1]
        y = here.point[leaders:][:size]
        if here.is_feasible or here.faulty.any() or not np.isfinite(here.errors).all():
            return y, none, none
        lower = len(program.equality) + leaders + np.arange(size)
        bounds = np.append(lower, lower + len(program.point))
        found = conflict(here, np.append(own, bounds))
        return y, np.flatnonzero(np.isin(own, found)), np.flatnonzero(np.isin(bounds, found))
