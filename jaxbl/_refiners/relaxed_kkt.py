"""The scouts of `NestedEDA`: which members are refined, and what their results say.

Between refinements the scouts' lanes explore the whole box. A refinement starts from the best
point, from each island's best sample, and from those explorers.
"""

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
from jaxbl._followers.answers import WARM_BARRIER
from jaxbl._followers.population import Batch, Evaluation, Knowledge
from jaxbl._model.flat import Flat
from jaxbl._model.task import Task
from jaxbl._refiners import guards, linearized, single_level
from jaxbl._search.plan import Plan

# The ranges of a refinement's first barrier weight. A low one stays near its seed.
_LOCAL_BARRIERS, _EXPLORING_BARRIERS = (1e-3, 1e-8), (10**-0.5, 10**-7.5)
_SAMPLE_BARRIER = 1e-2  # that level, for a sample that is not a seed
_AGREEMENT = 100  # in margins: a refinement that ends this near the best value confirms it


class Scouts(NamedTuple):
    seeds: Members  # where the next refinement starts
    rivals: Array  # for a seed that was refuted: the response that did it
    challenged: Array  # the seeds that have such a rival
    hits: Array  # refinements that have reached the best value
    dissent: Array  # whether one has ended at a worse point, or at one that was refuted


def first(flat: Flat, plan: Plan) -> Scouts:
    seeds = Members.blank(flat, plan.scouts)
    return Scouts(
        seeds=seeds,
        rivals=seeds.y,
        challenged=jnp.zeros(plan.scouts, bool),
        hits=jnp.int32(0),
        dissent=jnp.bool_(False),
    )


def _leading(plan: Plan) -> int:
    """How many seeds are the best point or an island's best sample."""
    return 1 + min(plan.islands, plan.scouts - 1)


def _breaking_ties(plan: Plan, scouts: Scouts, known: Knowledge) -> Array:
    """The scout that keeps the best point's x and only breaks its ties, if the follower has any.

    A refinement that moves x may leave the ties behind, as at the edge of a dead band.
    """
    last = (np.arange(plan.scouts) == plan.scouts - 1) & (plan.scouts > 2)
    return last & known.tied & ~scouts.challenged & (known.best.verdict == members.RESPONSE)


class _Starts(NamedTuple):
    """One refinement for each scout."""

    seeds: Members
    barrier: Array
    move_x: Array
    rivals: single_level.Rivals


def _unrefined(task: Task, known: Knowledge, drawn: Array) -> Batch:
    """The best point, and then the drawn x beside its y and multipliers."""
    flat, best, lanes = task.flat, known.best, drawn.shape[1]
    holder, rest = np.arange(lanes) == 0, best.table[flat.x.size : single_level.size(flat)]
    x = jnp.where(holder[None], best.x, flat.x.snap(drawn))
    # Where the follower has ties, the best point's y may be the leader's choice at other x too.
    proposed = (holder | known.tied) & (best.verdict[0] == members.RESPONSE)
    return Batch(concatenate([x, jnp.broadcast_to(rest, (len(rest), lanes))]), proposed)


def _from_seeds(plan: Plan, scouts: Scouts, known: Knowledge, seed: Array) -> _Starts:
    """Good seeds stay near where they are, and explorers may travel."""
    depth = _random.uniform(seed, (plan.scouts,))
    local = (np.arange(plan.scouts) < _leading(plan)) | scouts.challenged
    barrier = jnp.where(
        local, log_between(*_LOCAL_BARRIERS, depth), log_between(*_EXPLORING_BARRIERS, depth**2)
    )
    held = _breaking_ties(plan, scouts, known)
    return _Starts(
        seeds=known.best.where(held, scouts.seeds),
        barrier=jnp.where(held, WARM_BARRIER, barrier),
        move_x=~held,
        rivals=single_level.Rivals(scouts.rivals, scouts.challenged),
    )


def _from_samples(starts: _Starts, best: Members, x: Array, wanted: Array) -> _Starts:
    """If `wanted`, start from these x and the best point's y instead."""
    samples = best.take(np.zeros(x.shape[1], np.int32)).replace(x=x)
    return _Starts(
        seeds=samples.where(wanted, starts.seeds),
        barrier=jnp.where(wanted, _SAMPLE_BARRIER, starts.barrier),
        move_x=wanted | starts.move_x,
        rivals=starts.rivals._replace(challenged=starts.rivals.challenged & ~wanted),
    )


def _rounds(flat: Flat, plan: Plan, known: Knowledge, refining: Array) -> Array:
    """Refinement cannot move integers. Where it decides the ranking, every sample needs it."""
    if not flat.x.integer.any():
        return refining.astype(jnp.int32)
    decisive = known.tied | (flat.leader.equalities > 0)
    decisive &= known.best.verdict[0] < members.INFEASIBLE
    return jnp.where(decisive, -(-(plan.lanes - 1) // plan.scouts), refining.astype(jnp.int32))


def _refined(task: Task, starts: _Starts) -> Batch:
    """Each seed's refined point. It is proposed if it got far enough."""
    if task.flat.integers and task.flat.x.continuous.any():
        return Batch(*guards.refined(task, starts.seeds, starts.barrier, starts.move_x))
    result = single_level.solve(task, starts.seeds, starts.barrier, starts.move_x, starts.rivals)
    return Batch(result.z, single_level.is_tight(result))


def propose(
    task: Task,
    plan: Plan,
    scouts: Scouts,
    known: Knowledge,
    drawn: Array,
    refining: Array,
    seed: Array,
) -> Batch:
    """The population. In a `refining` generation, the scouts' lanes hold refined points."""
    flat, population = task.flat, _unrefined(task, known, drawn)
    if flat.only_integers and not flat.x.continuous.any():  # there is nothing to refine
        return population
    if not single_level.is_affordable(flat):
        steps = linearized.steps(task, known.best, plan.scouts)
        points = population.points.at[: flat.x.size, 1 : plan.first_sample].set(steps)
        return population._replace(points=points)
    seeded = _from_seeds(plan, scouts, known, seed)

    def one_round(index: Array, population: Batch) -> Batch:
        # Tied to the index, or XLA would lift the refinement out and run it in every generation.
        starts, index = jax.lax.optimization_barrier((seeded, index))
        offset = jnp.int32(1)
        if flat.x.integer.any():
            offset = jnp.minimum(1 + index * plan.scouts, plan.lanes - plan.scouts)
            x = population.lanes(offset, plan.scouts).points[: flat.x.size]
            starts = _from_samples(starts, known.best, x, index > 0)
        return population.with_lanes(offset, _refined(task, starts))

    rounds = _rounds(flat, plan, known, refining)
    return jax.lax.fori_loop(jnp.int32(0), rounds, one_round, population)


def tallied(
    scouts: Scouts, found: Members, best: Members, arrived: Array, refuted: Array, gained: Array
) -> Scouts:
    """Count the refinements that confirm the best value, and note any that does not."""
    arrived &= found.penalty == 0
    agrees = found.leader_value <= best.leader_value + _AGREEMENT * best.margin
    return scouts._replace(
        hits=jnp.where(gained, 0, scouts.hits) + jnp.sum(arrived & agrees, dtype=jnp.int32),
        dissent=scouts.dissent | (arrived & ~agrees | refuted).any(),
    )


def _next_seeds(plan: Plan, result: Evaluation, order: Array) -> Members:
    """The best point, each island's best sample, and the explorers."""
    lane, leading = np.arange(plan.scouts, dtype=np.int32), _leading(plan)
    picks = concatenate([lane[:1], order[: leading - 1, 0], lane[leading:] + 1])
    return result.knowledge.best.where(lane == 0, result.population.take(picks))


def review(
    task: Task,
    plan: Plan,
    scouts: Scouts,
    population: Batch,
    result: Evaluation,
    order: Array,
    refining: Array,
    gained: Array,
) -> Scouts:
    """Count this generation's refinements, and choose the next seeds.

    `order` holds each island's best lanes.
    """
    known, span = result.knowledge, slice(1, plan.first_sample)
    found = Members(result.population.table[:, span], known.best.sizes)
    proposal = single_level.split(task.flat, population.points[:, span])[1]
    proposed = refining & population.proposed[span]
    refuted = proposed & known.nonconvex & (found.verdict == members.RESPONSE)
    refuted &= local.distinct(task, found.y, proposal)
    arrived = proposed & ~_breaking_ties(plan, scouts, known)  # that scout confirms nothing

    scouts = tallied(scouts, found, known.best, arrived, refuted, gained)
    seeds = _next_seeds(plan, result, order)
    if not single_level.has_rivals(task.flat):
        return scouts._replace(seeds=seeds)
    # A refuted proposal is refined again, now having to beat the response that refuted it.
    odd = np.arange(plan.scouts) % 2 == 1
    challenged = jnp.where(refining, refuted & odd, scouts.challenged)
    return scouts._replace(
        seeds=found.replace(y=proposal).where(refining, scouts.seeds).where(challenged, seeds),
        rivals=jnp.where(refining, found.y, scouts.rivals),
        challenged=challenged,
    )
