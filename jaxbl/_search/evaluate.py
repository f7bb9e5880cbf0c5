"""One generation's follower solves: the population chunk by chunk, then audits of its best.

Selection favours the samples whose follower solve failed in the leader's favour. So a member
becomes the best point only after an audit: a search of its x alone, with every lane.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._model.task import Task
from jaxbl._response import follower, members, refine
from jaxbl._response.members import Members, first_of, precedes
from jaxbl._response.search import search
from jaxbl._response.starts import POOL, RIVAL, Request
from jaxbl._search.plan import Plan
from jaxbl._tolerances import tolerances

_AUDITS = 6  # in one generation


class Knowledge(NamedTuple):
    """What has been learnt about the follower."""

    best: Members  # one audited member
    pool: Array  # warm starts
    rugged: Array
    misled: Array  # whether warm starts led a member astray in the last generation
    tied: Array
    contested: Array  # whether the pool holds a rival


class Evaluation(NamedTuple):
    population: Members
    knowledge: Knowledge
    leading: Array  # the x of the population's best member
    winner: Array  # the lane that became the best point, or -1
    solves: Array


class _Pass(NamedTuple):
    number: Array
    candidate: Array  # the lane to audit next, or -1
    # Each chunk's best lane and member. With them a pass touches one chunk of the population,
    # and XLA updates it in place.
    tops: Array
    finalists: Members
    result: Evaluation


def evaluate(
    task: Task,
    plan: Plan,
    known: Knowledge,
    points: Array,
    proposed: Array,
    seed: Array,
    cold: Array,
    thorough: Array,
) -> Evaluation:
    """Answer the [x; y; multipliers] `points`, whose first lane holds the best point so far.

    Audits are dear, so they wait for a `thorough` generation or the loss of the best point.
    """
    flat, chunks = task.flat, plan.lanes // plan.chunk
    within = np.arange(plan.chunk, dtype=np.int32)
    # A second start for every member doubles the cost, so it is kept up only while it pays.
    careful = (known.rugged & (thorough | known.misled)) | (cold & (not flat.quadratic))
    effort = jnp.where(careful, jnp.where(known.contested & refine.has_rivals(flat), 3, 2), 1)
    known = known._replace(misled=jnp.bool_(False))

    def one_pass(carry: _Pass) -> _Pass:
        index, candidate, tops, finalists, (population, known, _, winner, solves) = carry
        audit = index >= chunks
        offset = jnp.minimum(index, chunks - 1) * plan.chunk
        suspect = finalists.take(candidate[None] // plan.chunk)
        asked = jax.lax.dynamic_slice_in_dim(points, offset, plan.chunk, 1)
        asked = jnp.where(audit, suspect.table[: len(points)], asked)
        offered = jax.lax.dynamic_slice_in_dim(proposed, offset, plan.chunk)
        offered = jnp.where(audit, suspect.standing < members.INFEASIBLE, offered)
        units = jnp.broadcast_to(known.best.multiplier_units, (flat.rows, plan.chunk))
        x, y, multipliers = refine.split(flat, asked)
        request = Request(
            x=x,
            y=y,
            multipliers=multipliers,
            multiplier_units=units,
            proposed=offered,
            pool=known.pool,
            seed=_random.fold(seed, index),
            audit=audit,
            cold=cold & ~audit,
            rugged=known.rugged,
            effort=effort,
            cautious=True,
        )
        found = search(task, request, tolerances().strict)

        # An audit changes few columns. Writing whole chunks serves both cases without a branch.
        offset = jnp.where(audit, candidate // plan.chunk * plan.chunk, offset)
        columns = jax.lax.dynamic_slice_in_dim(population.table, offset, plan.chunk, 1)
        stored = Members(jax.lax.optimization_barrier(columns), population.sizes)
        refuted = offered[0] & (found.proposal.standing[0] == members.REFUTED)
        # Refinements often end at one point. Its twins fall with it, and cost no audits.
        twins = refuted & ~follower.distinct(task, stored.y, suspect.y)
        twins &= (abs(stored.x - suspect.x) <= tolerances().twin * task.units.x[:, None]).all(0)
        written = found.best.where(~audit | twins | (within == candidate - offset), stored)
        population = Members(
            jax.lax.dynamic_update_slice_in_dim(population.table, written.table, offset, 1),
            population.sizes,
        )

        checked = Members(found.best.table[:, :1], population.sizes)
        dethroned = (index == 0) & refuted & (known.best.standing[0] == members.RESPONSE)
        best = Members.blank(flat, 1).where(dethroned, known.best)
        ahead = precedes((checked.penalty, checked.leader_value), (best.penalty, best.leader_value))
        crowned = audit & ahead[0]
        best = checked.where(crowned, best)
        # The last response that refuted a best point keeps a place in the pool.
        upset = audit & refuted | dethroned
        pool = jnp.where(
            upset & (np.arange(POOL) == RIVAL)[None],
            checked.y,
            known.pool,
        )
        known = Knowledge(
            best,
            pool,
            known.rugged | found.rugged,
            known.misled | found.misled | audit & refuted,
            known.tied | found.tied,
            known.contested | upset,
        )

        top = first_of(written.penalty, written.leader_value)
        changed = np.arange(chunks, dtype=np.int32) == offset // plan.chunk
        tops = jnp.where(changed, offset + top, tops)
        leading = finalists = written.take(top[None]).where(changed, finalists)
        top = tops[0]
        if chunks > 1:
            first = first_of(finalists.penalty, finalists.leader_value)
            top, leading = tops[first], finalists.take(first[None])
        bar = best.leader_value - 1e-3 * best.margin
        better = precedes((leading.penalty, leading.leader_value), (best.penalty, bar))[0]
        worthwhile = thorough & ((leading.penalty[0] == 0) | ~audit) | (
            best.standing[0] > members.NOT_FINITE
        )
        solves += (found.rounds - 1) * plan.chunk
        result = Evaluation(
            population, known, leading.x, jnp.where(crowned, candidate, winner), solves
        )
        return _Pass(index + 1, jnp.where(better & worthwhile, top, -1), tops, finalists, result)

    def unfinished(carry: _Pass) -> Array:
        return (carry.number < chunks) | (carry.candidate >= 0) & (carry.number < chunks + _AUDITS)

    none, zero = jnp.int32(-1), jnp.int32(0)
    empty = Evaluation(Members.blank(flat, plan.lanes), known, known.best.x, none, zero)
    first = _Pass(zero, none, jnp.zeros(chunks, jnp.int32), Members.blank(flat, chunks), empty)
    return jax.lax.while_loop(unfinished, one_pass, first).result
