"""A refiner: local solves of the single-level problem, whose results are proposed to the follower.

It takes over the lanes after the first, which otherwise explore the whole box. Solves start from
the incumbent, from each island's best sample, and from those explorers.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import concatenate, log_between
from jaxbl._certificate import members
from jaxbl._certificate.members import Members
from jaxbl._followers import local
from jaxbl._followers.local import WARM_BARRIER
from jaxbl._model.task import Task
from jaxbl._parts import Batch, Evaluated, Generation, Knowledge, Refiner, Trials
from jaxbl._refiners import guards, single_level

# The ranges of a refinement's first barrier weight. A low one stays near its seed.
_LOCAL_BARRIERS, _FAR_BARRIERS = (1e-3, 1e-8), (10**-0.5, 10**-7.5)
_SAMPLE_BARRIER = 1e-2  # that weight, for a sample that is not a seed


class Seeds(NamedTuple):
    """Where the next solves start."""

    members: Members
    rivals: Array  # for a seed that was refuted: the response that did it
    challenged: Array  # the seeds that have such a rival


class Starts(NamedTuple):
    """The arguments of `single_level.solve`."""

    seeds: Members
    barrier: Array
    move_x: Array
    rivals: single_level.Rivals


def _from_samples(starts: Starts, best: Members, x: Array, wanted: Array) -> Starts:
    """If `wanted`, start from these x and the incumbent's y instead."""
    samples = best.take(np.zeros(x.shape[1], np.int32)).replace(x=x)
    return Starts(
        seeds=samples.where(wanted, starts.seeds),
        barrier=jnp.where(wanted, _SAMPLE_BARRIER, starts.barrier),
        move_x=wanted | starts.move_x,
        rivals=starts.rivals._replace(challenged=starts.rivals.challenged & ~wanted),
    )


@dataclasses.dataclass(frozen=True)
class RelaxedKKT(Refiner):
    """Of its `lanes`, the `leading` ones start from the incumbent or an island's best sample."""

    lanes: int
    leading: int

    def init(self, task: Task) -> Seeds:
        blank = Members.blank(task.flat, self.lanes)
        return Seeds(blank, rivals=blank.y, challenged=jnp.zeros(self.lanes, bool))

    def refined(self, task: Task, starts: Starts) -> Batch:
        """Each seed's refined point. It is proposed if it got far enough."""
        if task.flat.integers and task.flat.x.continuous.any():
            points, tight = guards.refined(task, starts.seeds, starts.barrier, starts.move_x)
        else:
            result = single_level.solve(task, *starts)
            points, tight = result.z, single_level.is_tight(result)
        return Batch(points, proposed=tight, active=jnp.ones_like(tight))

    def _breaking_ties(self, seeds: Seeds, known: Knowledge) -> Array:
        """The lane that keeps the incumbent's x and only breaks its ties, if there are any.

        A refinement that moves x may leave the ties behind, as at the edge of a dead band.
        """
        last = (np.arange(self.lanes) == self.lanes - 1) & (self.lanes > 2)
        return known.tied & last & ~seeds.challenged & (known.best.verdict == members.RESPONSE)

    def _from_seeds(self, seeds: Seeds, known: Knowledge, seed: Array) -> Starts:
        """Good seeds stay near where they are, and explorers may travel."""
        depth, held = _random.uniform(seed, (self.lanes,)), self._breaking_ties(seeds, known)
        near, far = log_between(*_LOCAL_BARRIERS, depth), log_between(*_FAR_BARRIERS, depth**2)
        barrier = jnp.where((np.arange(self.lanes) < self.leading) | seeds.challenged, near, far)
        return Starts(
            seeds=known.best.where(held, seeds.members),
            barrier=jnp.where(held, WARM_BARRIER, barrier),
            move_x=~held,
            rivals=single_level.Rivals(seeds.rivals, seeds.challenged),
        )

    def propose(
        self, task: Task, state: Seeds, known: Knowledge, batch: Batch, now: Generation
    ) -> Batch:
        flat, seeded, lanes = task.flat, self._from_seeds(state, known, now.seed), len(batch.active)
        rounds = now.refining.astype(jnp.int32)
        if flat.x.integer.any():  # Where refinement decides the ranking, every sample needs it.
            decisive = known.tied | (flat.leader.equalities > 0)
            decisive &= known.best.verdict[0] < members.INFEASIBLE
            rounds = jnp.where(decisive, -(-(lanes - 1) // self.lanes), rounds)

        def one_round(index: Array, batch: Batch) -> Batch:
            # Tied to the index, or XLA would lift the solve out and run it in every generation.
            starts, index = jax.lax.optimization_barrier((seeded, index))
            offset = jnp.int32(1)
            if flat.x.integer.any():
                offset = jnp.minimum(1 + index * self.lanes, lanes - self.lanes)
                x = batch.lanes(offset, self.lanes).points[: flat.x.size]
                starts = _from_samples(starts, known.best, x, index > 0)
            return batch.with_lanes(offset, self.refined(task, starts))

        return jax.lax.fori_loop(jnp.int32(0), rounds, one_round, batch)

    def step(
        self, task: Task, state: Seeds, evaluated: Evaluated, now: Generation
    ) -> tuple[Seeds, Trials]:
        """Say how the proposals fared, and choose the next seeds."""
        (population, known, *_), batch = evaluated.answers, evaluated.samples.batch
        lane, span = np.arange(self.lanes, dtype=np.int32), slice(1, 1 + self.lanes)
        found, proposed = population.span(1, span.stop), now.refining & batch.proposed[span]
        proposal = task.flat.split(batch.points[:, span])[1]
        refuted = proposed & known.nonconvex & (found.verdict == members.RESPONSE)
        refuted &= local.distinct(task, found.y, proposal)
        moved = ~self._breaking_ties(state, known)
        trials = Trials(found, proposed, fresh=moved, work=jnp.zeros(()), refuted=refuted)

        picks = [lane[:1], evaluated.order[: self.leading - 1], lane[self.leading :] + 1]
        seeds = known.best.where(lane == 0, population.take(concatenate(picks)))
        if not task.plan.facts.rivals:
            return state._replace(members=seeds), trials
        # A refuted proposal is refined again, now having to beat the response that refuted it.
        challenged = jnp.where(now.refining, refuted & (lane % 2 == 1), state.challenged)
        again = found.replace(y=proposal).where(now.refining, state.members)
        rivals = jnp.where(now.refining, found.y, state.rivals)
        return Seeds(again.where(challenged, seeds), rivals, challenged), trials
