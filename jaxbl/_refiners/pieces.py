"""A refiner for a standard form: pivots between the pieces of the follower's KKT conditions.

Once it has reached the follower's best responses it stays on them, so that ties fall to the leader
and no relaxation has to be tightened. It takes over the lanes after the first.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import concatenate, log_between
from jaxbl._certificate.members import Members
from jaxbl._model.standard import coefficients_of
from jaxbl._model.task import Task
from jaxbl._model.units import scattered
from jaxbl._parts import Batch, Evaluated, Generation, Knowledge, Refiner, Trials
from jaxbl._solvers import mehrotra, pivoting
from jaxbl._tolerances import tolerances

_NEAR, _MARGIN = 0.6, 1.0  # of `scattered`: most entries of a random y lie at a bound
_MULTIPLIERS = (0.3, 100.0)  # the range of a random one, in its unit


def program(task: Task) -> pivoting.Program:
    """The single-level problem in [x; y; multipliers]. Its rows are [-∇L; g; h; G; H]."""
    flat, (leader, follower) = task.flat, coefficients_of(task.flat, task.args)
    y, box, leader = slice(flat.x.size, None), flat.bounds, leader.widened(flat.size)
    stationarity = concatenate([follower.hessian[y], follower.slopes.T[y]], 1)
    rows = jnp.pad(follower.slopes, ((0, 0), (0, flat.rows)))
    pairs = flat.y.size + flat.rows
    kinds = [pairs, flat.leader.inequalities, flat.leader.equalities]
    padding = jnp.pad(~(follower.slopes != 0).any(1), (flat.size - flat.rows, 0))
    offsets = concatenate([-follower.gradient_at_zero[y], follower.offsets, leader.offsets])
    return pivoting.Program(
        gradient=leader.gradient_at_zero[:, None],
        hessian=leader.hessian,
        offsets=offsets[:, None],
        slopes=concatenate([-stationarity, rows, leader.slopes]),
        equality=np.repeat([True, False, True], kinds),
        low=jnp.where(padding, 0, box.low),
        high=jnp.where(padding, 0, box.high),
        unit=concatenate([task.units.x, task.units.y, task.multiplier_units]),
        horizon=jnp.asarray(10 * tolerances().horizon),
        pairs=pairs,
    )


def _on_random_pieces(task: Task, x: Array, seed: Array) -> Array:
    """Points at these x, with random y and multipliers.

    Responses to random x would start from the pieces that fill most of its box. An optimum often
    lies on a sliver, where the follower has little choice and large multipliers.
    """
    flat, lanes = task.flat, x.shape[1]
    draws = _random.uniform(_random.fold(seed, 1), (flat.y.size + 2, lanes))
    y = scattered(flat.y, task.units.y, draws[2:], draws[:1], _NEAR, _MARGIN)
    size, chance = _random.uniform(_random.fold(seed, 2), (2, flat.rows, lanes))
    multipliers = log_between(*_MULTIPLIERS, size) * task.multiplier_units[:, None]
    return concatenate([x, y, jnp.where(chance < draws[1:2], multipliers, 0)])


@dataclasses.dataclass(frozen=True)
class Pieces(Refiner):
    """Of its `lanes`, the `leading` ones start from the incumbent or from the best samples."""

    lanes: int
    leading: int

    def init(self, task: Task) -> Array:
        return Members.blank(task.flat, self.leading).points

    def propose(
        self, task: Task, state: Array, known: Knowledge, batch: Batch, now: Generation
    ) -> Batch:
        own, seeded = batch.lanes(jnp.int32(1), self.lanes), np.arange(self.lanes) < self.leading
        drawn = _on_random_pieces(task, own.points[: task.flat.x.size], now.seed)
        seeds = jnp.pad(state, ((0, 0), (0, self.lanes - self.leading)))
        start = jnp.where((seeded & ~now.first)[None], seeds, drawn)
        found = pivoting.minimize(program(task), start, now.seed, narrow=task.narrow)
        reached = found.outcome != mehrotra.INFEASIBLE
        return batch.with_lanes(jnp.int32(1), Batch(found.z, reached, own.active))

    def step(
        self, task: Task, state: Array, evaluated: Evaluated, now: Generation
    ) -> tuple[Array, Trials]:
        """Say how the proposals fared, and choose the next seeds."""
        (population, known, *_), lane = evaluated.answers, jnp.arange(self.lanes)
        picks = evaluated.order[(lane[: self.leading] - 1) % len(evaluated.order)]
        seeds = known.best.where(lane[: self.leading] == 0, population.take(picks))
        found, finished = population.span(1, 1 + self.lanes), jnp.ones(self.lanes, bool)
        return seeds.points, Trials(found, finished, fresh=lane > 0, work=jnp.zeros(()))
