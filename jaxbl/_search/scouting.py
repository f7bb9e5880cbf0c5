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
from jaxbl._model.flat import Flat
from jaxbl._model.task import Task
from jaxbl._response import follower, guards, linearized, members, refine
from jaxbl._response.answers import WARM_LEVEL
from jaxbl._response.members import Members
from jaxbl._search.evaluate import Batch, Evaluation, Knowledge
from jaxbl._search.plan import Plan

# The ranges of a refinement's first barrier level. A low one stays near its seed.
_LOCAL_LEVELS, _EXPLORING_LEVELS = (1e-3, 1e-8), (10**-0.5, 10**-7.5)
_SAMPLE_LEVEL = 1e-2  # that level, for a sample that is not a seed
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
    return last & known.tied & ~scouts.challenged & (known.best.standing == members.RESPONSE)


class _Starts(NamedTuple):
    """One refinement for each scout."""

    seeds: Members
    level: Array
    move_x: Array
    rivals: refine.Rivals


def _unrefined(task: Task, known: Knowledge, drawn: Array) -> Batch:
    """The best point, and then the drawn x beside its y and multipliers."""
    flat, best, lanes = task.flat, known.best, drawn.shape[1]
    holder, rest = np.arange(lanes) == 0, best.table[flat.x.size : refine.size(flat)]
    x = jnp.where(holder[None], best.x, flat.x.snap(drawn))
    # Where the follower has ties, the best point's y may be the leader's choice at other x too.
    proposed = (holder | known.tied) & (best.standing[0] == members.RESPONSE)
    return Batch(concatenate([x, jnp.broadcast_to(rest, (len(rest), lanes))]), proposed)


def _from_seeds(plan: Plan, scouts: Scouts, known: Knowledge, seed: Array) -> _Starts:
    """Good seeds stay near where they are, and explorers may travel."""
    depth = _random.uniform(seed, (plan.scouts,))
    local = (np.arange(plan.scouts) < _leading(plan)) | scouts.challenged
    level = jnp.where(
        local, log_between(*_LOCAL_LEVELS, depth), log_between(*_EXPLORING_LEVELS, depth**2)
    )
    held = _breaking_ties(plan, scouts, known)
    return _Starts(
        seeds=known.best.where(held, scouts.seeds),
        level=jnp.where(held, WARM_LEVEL, level),
        move_x=~held,
        rivals=refine.Rivals(scouts.rivals, scouts.challenged),
    )


def _from_samples(starts: _Starts, best: Members, x: Array, wanted: Array) -> _Starts:
    """If `wanted`, start from these x and the best point's y instead."""
    samples = best.take(np.zeros(x.shape[1], np.int32)).replace(x=x)
    return _Starts(
        seeds=samples.where(wanted, starts.seeds),
        level=jnp.where(wanted, _SAMPLE_LEVEL, starts.level),
        move_x=wanted | starts.move_x,
        rivals=starts.rivals._replace(challenged=starts.rivals.challenged & ~wanted),
    )


def _rounds(flat: Flat, plan: Plan, known: Knowledge, refining: Array) -> Array:
    """Refinement cannot move integers. Where it decides the ranking, every sample needs it."""
    if not flat.x.integer.any():
        return refining.astype(jnp.int32)
    decisive = known.tied | (flat.leader.equalities > 0)
    decisive &= known.best.standing[0] < members.INFEASIBLE
    return jnp.where(decisive, -(-(plan.lanes - 1) // plan.scouts), refining.astype(jnp.int32))


def _refined(task: Task, starts: _Starts) -> Batch:
    """Each seed's refined point. It is proposed if it got far enough."""
    if task.flat.integers and task.flat.x.continuous.any():
        return Batch(*guards.refined(task, starts.seeds, starts.level, starts.move_x))
    result = refine.solve(task, starts.seeds, starts.level, starts.move_x, starts.rivals)
    return Batch(result.z, refine.is_tight(result))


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
    if not refine.is_affordable(flat):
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
    proposal = refine.split(task.flat, population.points[:, span])[1]
    proposed = refining & population.proposed[span]
    refuted = proposed & known.rugged & (found.standing == members.RESPONSE)
    refuted &= follower.distinct(task, found.y, proposal)
    arrived = proposed & ~_breaking_ties(plan, scouts, known)  # that scout confirms nothing

    scouts = tallied(scouts, found, known.best, arrived, refuted, gained)
    seeds = _next_seeds(plan, result, order)
    if not refine.has_rivals(task.flat):
        return scouts._replace(seeds=seeds)
    # A refuted proposal is refined again, now having to beat the response that refuted it.
    odd = np.arange(plan.scouts) % 2 == 1
    challenged = jnp.where(refining, refuted & odd, scouts.challenged)
    return scouts._replace(
        seeds=found.replace(y=proposal).where(refining, scouts.seeds).where(challenged, seeds),
        rivals=jnp.where(refining, found.y, scouts.rivals),
        challenged=challenged,
    )
