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
from jaxbl._arrays import concatenate
from jaxbl._model.flat import Flat
from jaxbl._model.task import Task
from jaxbl._model.units import spread
from jaxbl._response import follower, guards, linearized, members, refine
from jaxbl._response.members import Members
from jaxbl._search.evaluate import Evaluation, Knowledge
from jaxbl._search.plan import Plan


class Scouts(NamedTuple):
    seeds: Members  # where the next refinement starts
    rivals: Array  # for a seed that was refuted: the response that did it
    challenged: Array  # the seeds that have such a rival
    hits: Array  # refinements that have reached the best value
    dissent: Array  # whether one has ended at a worse point, or at one that was refuted


def first(flat: Flat, plan: Plan) -> Scouts:
    seeds = Members.blank(flat, plan.scouts)
    return Scouts(seeds, seeds.y, jnp.zeros(plan.scouts, bool), jnp.int32(0), jnp.bool_(False))


def _leading(plan: Plan) -> int:
    """How many seeds are the best point or an island's best sample."""
    return 1 + min(plan.islands, plan.scouts - 1)


def _breaking_ties(plan: Plan, scouts: Scouts, known: Knowledge) -> Array:
    """The scout that keeps the best point's x and only breaks its ties, if the follower has any.

    A refinement that moves x may leave the ties behind, as at the edge of a dead band.
    """
    last = (np.arange(plan.scouts) == plan.scouts - 1) & (plan.scouts > 2)
    return last & known.tied & ~scouts.challenged & (known.best.standing == members.RESPONSE)


def _refined(
    task: Task, seeds: Members, level: Array, move_x: Array, rivals: refine.Rivals
) -> tuple[Array, Array]:
    """Each seed's refined point, and whether it got far enough to be proposed."""
    if task.flat.integers and task.flat.x.continuous.any():
        return guards.refined(task, seeds, level, move_x)
    result = refine.solve(task, seeds, level, move_x, rivals)
    return result.z, refine.is_tight(result)


def propose(
    task: Task,
    plan: Plan,
    scouts: Scouts,
    known: Knowledge,
    drawn: Array,
    refining: Array,
    seed: Array,
) -> tuple[Array, Array]:
    """Every lane's [x; y; multipliers], and the lanes whose y is a proposal."""
    flat, best, size = task.flat, known.best, refine.size(task.flat)
    holder = np.arange(plan.lanes) == 0
    rest = jnp.broadcast_to(best.table[flat.x.size : size], (size - flat.x.size, plan.lanes))
    points = concatenate([jnp.where(holder[None], best.x, flat.x.snap(drawn)), rest])
    # Where the follower has ties, the best point's y may be the leader's choice at other x too.
    proposed = (holder | known.tied) & (best.standing[0] == members.RESPONSE)
    if flat.only_integers and not flat.x.continuous.any():  # there is nothing to refine
        return points, proposed
    if not refine.is_affordable(flat):
        steps = linearized.steps(task, best, plan.scouts)
        return points.at[: flat.x.size, 1 : plan.first_sample].set(steps), proposed

    # Half of the explorers start from a random y, to reach branches that no response lies on.
    draws = _random.uniform(seed, (flat.y.size + 1, plan.scouts))
    lane = np.arange(plan.scouts)
    local = (lane < _leading(plan)) | scouts.challenged
    wild = ~local & (lane % 2 == 0)
    seeds = scouts.seeds.replace(
        y=jnp.where(wild[None], spread(flat.y, task.units.y, draws[1:]), scouts.seeds.y)
    )
    level = 10 ** jnp.where(local, -3 - 5 * draws[0], -0.5 - 7 * draws[0] ** 2)
    held = _breaking_ties(plan, scouts, known)
    seeds, level = best.where(held, seeds), jnp.where(held, 1e-3, level)

    batches = refining.astype(jnp.int32)
    if flat.x.integer.any():
        # Refinement cannot move integers. Where it decides the ranking, every sample needs it.
        needed = (known.tied | (flat.leader.equalities > 0)) & (
            best.standing[0] < members.INFEASIBLE
        )
        batches = jnp.where(needed, -(-(plan.lanes - 1) // plan.scouts), batches)

    def batch(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        points, proposed = carry
        offset, starts, levels = jnp.int32(1), seeds, level
        if flat.x.integer.any():
            offset = jnp.minimum(1 + index * plan.scouts, plan.lanes - plan.scouts)
            samples = jax.lax.dynamic_slice_in_dim(points[: flat.x.size], offset, plan.scouts, 1)
            starts = seeds.where(
                index == 0, best.take(np.zeros(plan.scouts, np.int32)).replace(x=samples)
            )
            levels = jnp.where(index == 0, level, 1e-2)
        rivals = refine.Rivals(scouts.rivals, scouts.challenged & (index == 0))
        refined, tight = _refined(task, starts, levels, ~held | (index > 0), rivals)
        return (
            jax.lax.dynamic_update_slice_in_dim(points, refined, offset, 1),
            jax.lax.dynamic_update_slice_in_dim(proposed, tight, offset, 0),
        )

    return jax.lax.fori_loop(jnp.int32(0), batches, batch, (points, proposed))


def review(
    task: Task,
    plan: Plan,
    scouts: Scouts,
    result: Evaluation,
    leaders: Array,
    points: Array,
    proposed: Array,
    refining: Array,
    gained: Array,
) -> Scouts:
    """Count this generation's refinements, and choose the next seeds. `leaders` are lanes."""
    flat, best, span = task.flat, result.knowledge.best, slice(1, plan.first_sample)
    lane, leading = np.arange(plan.scouts, dtype=np.int32), _leading(plan)
    own = Members(result.population.table[:, span], best.sizes)
    proposal = refine.split(flat, points[:, span])[1]
    moved = follower.distinct(task, own.y, proposal)
    refuted = (
        refining
        & proposed[span]
        & moved
        & (own.standing == members.RESPONSE)
        & result.knowledge.rugged
    )
    arrived = refining & proposed[span] & (own.penalty == 0)
    arrived &= ~_breaking_ties(plan, scouts, result.knowledge)  # it confirms nothing
    agrees = own.leader_value <= best.leader_value + 100 * best.margin
    hits = jnp.where(gained, 0, scouts.hits) + jnp.sum(arrived & agrees, dtype=jnp.int32)
    dissent = scouts.dissent | (arrived & ~agrees | refuted).any()

    picks = concatenate([lane[:1], leaders[: leading - 1], lane[leading:] + 1])
    seeds = best.where(lane == 0, result.population.take(picks))
    if not refine.has_rivals(flat):
        return Scouts(seeds, scouts.rivals, scouts.challenged, hits, dissent)
    # A refuted proposal is refined again, now having to beat the response that refuted it.
    challenged = jnp.where(refining, refuted & (lane % 2 == 1), scouts.challenged)
    seeds = own.replace(y=proposal).where(refining, scouts.seeds).where(challenged, seeds)
    return Scouts(seeds, jnp.where(refining, own.y, scouts.rivals), challenged, hits, dissent)
