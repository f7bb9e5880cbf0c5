"""Solvers of a follower that is proven convex. A dual bound proves each answer."""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import Flag, concatenate, lanewise, side_by_side
from jaxbl._certificate import members
from jaxbl._certificate.bound import Bound, by_block, dual_bound
from jaxbl._certificate.evidence import Evidence
from jaxbl._certificate.judge import MARGIN, judge, one_by_one
from jaxbl._certificate.members import Members, first_of, outdoes, preferred
from jaxbl._followers import local, starts
from jaxbl._model.task import Task
from jaxbl._parts import Answers, Batch, Generation, Knowledge, Start
from jaxbl._solvers import interior, mehrotra, updates
from jaxbl._tolerances import tolerances

_BARRIERS = (local.WARM_BARRIER, 1e-1, 1e-6, 1e-2)  # the first weights of several solves at one x


class Solved(NamedTuple):
    """Points that have not been judged yet, with lanes last."""

    x: Array
    y: Array
    multipliers: Array
    outcome: Array  # one of `mehrotra`'s
    iterations: Array
    dual_units: Array | None = None  # as in `interior.Result`, if the solver measures them
    scale: Array | None = None

    @property
    def plausible(self) -> Array:
        """The lanes in which the follower has not proved infeasible or unbounded."""
        return (self.outcome != mehrotra.INFEASIBLE) & (self.outcome != mehrotra.UNBOUNDED)

    @staticmethod
    def at(x: Array, y: Array, multipliers: Array) -> "Solved":
        """Points that no solve of the follower's problem gave."""
        count = jnp.zeros(x.shape[1], jnp.int32)
        return Solved(x, y, multipliers, outcome=count + mehrotra.STALLED, iterations=count)

    def units(self, task: Task) -> Array:
        if self.dual_units is None:
            return jnp.broadcast_to(task.multiplier_units[:, None], self.multipliers.shape)
        return self.dual_units

    def bound(self, task: Task) -> Bound:
        return dual_bound(task, self.x, self.y, self.multipliers, self.units(task))


def _examined(task: Task, solved: Solved, strict: float, bound: Bound) -> Members:
    result = interior.Result.at(solved.y, solved.multipliers)._replace(
        dual_units=solved.units(task),
        outcome=jnp.where(solved.outcome == mehrotra.UNBOUNDED, updates.DIVERGED, updates.SETTLED),
    )
    found = judge(task, solved.x, result, strict, gap=bound.gap)
    doubt = jnp.where(bound.excess() > max(strict, MARGIN), members.UNSETTLED, members.RESPONSE)
    scale = found.follower_slope if solved.scale is None else solved.scale
    return found.replace(follower_scale=scale, verdict=jnp.maximum(found.verdict, doubt))


def _blamed(found: Members, outcome: Array) -> Members:
    """Rows that a solver left unmet show that it gave up, unless it found them infeasible."""
    unmet = (found.verdict >= members.INFEASIBLE) & (found.verdict < members.UNBOUNDED)
    gave_up = unmet & (outcome != mehrotra.INFEASIBLE)
    return found.replace(
        best_cost=jnp.where(unmet[None] & ~gave_up[None], jnp.inf, found.best_cost),
        verdict=jnp.where(gave_up, members.UNSETTLED, found.verdict),
        excess=found.excess + jnp.where(gave_up, found.verdict - members.INFEASIBLE, 0),
    )


def judged(task: Task, solved: Solved, strict: float) -> Members:
    """The points as members. One is a response only if its duality gap proves it."""
    return _blamed(_examined(task, solved, strict, solved.bound(task)), solved.outcome)


def _borrowed(task: Task, both: Solved, blocks: Array) -> Array:
    """Each block's gap by the bound in the other half of the lanes.

    By convexity it gains no more than its slope says on the way to the other point.
    """
    slope = lanewise(jax.grad(lambda y, x: task.follower(x, y)[0]))(both.y, both.x)
    step = both.y - jnp.roll(both.y, len(both.outcome) // 2, 1)
    gains = by_block(task, jnp.where(step == 0, 0, slope * step))
    return jnp.fmin(blocks, gains + jnp.roll(blocks, len(both.outcome) // 2, 1))


def _compared(
    task: Task, solved: Solved, y: Array, multipliers: Array, strict: float, shared: bool
) -> tuple[Members, Members, Array]:
    """The solver's points and given ones at the same x, and where the former gave the bound.

    If the bound is not `shared`, each point's own multipliers must prove it.
    """
    lanes = y.shape[1]
    both = side_by_side(solved, solved._replace(y=y, multipliers=multipliers))
    values = lanewise(task.follower)(both.x, both.y)[0].reshape(2, lanes)
    gaps = (bound := both.bound(task)).gap.reshape(2, lanes)
    if shared and bound.blocks is not None:
        bound = bound._replace(blocks=_borrowed(task, both, bound.blocks))
    borrowed = values - values[::-1] + gaps[::-1]
    better = (borrowed < gaps) & shared
    found = _examined(
        task, both, strict, bound._replace(gap=jnp.where(better, borrowed, gaps).ravel())
    )
    ours, given = found.span(0, lanes), found.span(lanes)
    feasible = ours.verdict < members.INFEASIBLE
    # Whatever the bounds say, a better response in hand refutes a point.
    in_hand = jnp.where(feasible[None], ours.cost, jnp.inf)
    best_cost = jnp.minimum(given.best_cost, in_hand)
    given = members.against(given, in_hand).replace(best_cost=best_cost)
    outcome = jnp.where(feasible, mehrotra.SOLVED, solved.outcome)
    return _blamed(ours, outcome), _blamed(given, outcome), better[1]


@dataclasses.dataclass(frozen=True)
class Convex(abc.ABC):
    """All but the local solve.

    Attributes:
        proposals: Whether a batch may hold any. Judging them doubles the cost of judging.
        tries: The solves, from different barrier weights, behind `respond` and `check`.
    """

    proposals: bool
    tries: int
    evidence = Evidence.BOUND
    self_proving = False  # whether `check` has only a point's own multipliers to go by

    @property
    @abc.abstractmethod
    def strict(self) -> float:
        """The share of the certificate's tolerances that the solver's accuracy lets it keep to."""

    @abc.abstractmethod
    def solve(self, task: Task, x: Array, start: Array, active: Flag, barrier: Array) -> Solved:
        """Each active lane's response to its x."""

    def _answered(self, task: Task, batch: Batch, first: Array) -> tuple[Members, Array, Array]:
        """The fitness kernel: each lane's member, its Newton steps, and whether it shows a tie."""
        x, y, multipliers = task.flat.split(batch.points)
        start = local.descend(task, x, y, jnp.where(first[0], local.DESCENT_STEPS, 0))
        solved = self.solve(task, x, start, batch.active, jnp.full(len(first), _BARRIERS[0]))
        blank = Members.blank(task.flat, len(first))
        if not self.proposals:
            found = judged(task, solved, self.strict)
            return found.where(batch.active, blank), solved.iterations, jnp.zeros_like(first)
        shared = not task.flat.uses_multipliers
        ours, given, borrowed = _compared(task, solved, y, multipliers, self.strict, shared)
        given = given.replace(multipliers=jnp.where(borrowed[None], ours.multipliers, multipliers))
        valid = batch.proposed & (given.verdict == members.RESPONSE)
        found = given.where(valid & outdoes(given, ours), ours).where(batch.active, blank)
        tied = valid & (ours.verdict == members.RESPONSE) & local.apart(task, given, ours)
        return found, solved.iterations, tied

    def answer(self, task: Task, known: Knowledge, batch: Batch, now: Generation) -> Answers:
        inputs = batch, jnp.full_like(batch.active, now.first)
        found, steps, tied = task.in_chunks(self._answered, *inputs)
        best = members.best_of(found, known.best, tightest=self.self_proving)
        return Answers(
            population=found,
            knowledge=known._replace(best=best, tied=known.tied | tied.any()),
            solves=batch.active.sum(dtype=jnp.int32),
            steps=steps.sum(dtype=float),
        )

    def _solved_at(self, task: Task, x: Array, y: Array) -> Solved:
        """Several solves at one x. The first starts at the box's origin, and the second at y."""
        lane, barrier = np.arange(self.tries)[None], jnp.array(_BARRIERS[: self.tries])
        start = jnp.where(lane % 2 == 0, task.flat.y.origin[:, None], y[:, None])
        return self.solve(task, jnp.tile(x[:, None], self.tries), start, True, barrier)

    def evidence_at(self, task: Task, x: Array) -> int:
        return self.evidence

    def respond(self, task: Task, x: Array, start: Start | None = None) -> Members:
        """An interior-point method gains nothing from a `start`."""
        solved = self._solved_at(task, x, task.flat.y.clip(jnp.zeros(task.flat.y.size)))
        return preferred(judged(task, solved, 1.0))

    def check(self, task: Task, x: Array, y: Array, multipliers: Array | None) -> Members:
        solved = self._solved_at(task, x, y)
        duals = solved.multipliers
        if multipliers is not None:  # a user has none for the rows of kinks
            given_duals = jnp.tile(multipliers[:, None], self.tries)
            duals = concatenate([duals[: len(duals) - len(multipliers)], given_duals])
        # Multipliers that the leader sees are part of the response, and must prove it themselves.
        shared = multipliers is None or not task.flat.uses_multipliers
        ys = jnp.tile(y[:, None], self.tries)
        ours, given, _ = _compared(task, solved, ys, duals, 1.0, shared)
        given = one_by_one(task, given, ours)
        spared = (given.verdict != members.REFUTED).astype(float)
        return given.take(
            first_of(spared, given.verdict, -jnp.nan_to_num(given.best_cost[0]))[None]
        )


@dataclasses.dataclass(frozen=True)
class DenseConvex(Convex):
    """The general interior-point method, which needs no pattern of non-zeros."""

    @property
    def strict(self) -> float:
        return tolerances().strict

    def solve(self, task: Task, x: Array, start: Array, active: Flag, barrier: Array) -> Solved:
        no, start = jnp.zeros(len(barrier), bool), starts.defined(task, x, start)
        result = local.solve(task, (x, start, no), start, barrier, jnp.logical_or(active, no), 0)
        # This method proves nothing infeasible, so rows that it leaves unmet count as such.
        outcome = jnp.where(
            result.outcome == updates.DIVERGED, mehrotra.UNBOUNDED, mehrotra.INFEASIBLE
        )
        return Solved.at(x, result.z, result.duals)._replace(
            outcome=outcome.astype(jnp.int32), dual_units=result.dual_units, scale=result.scale
        )

    differentiable = staticmethod(local.differentiable)
