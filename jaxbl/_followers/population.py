"""One generation's follower solves: the population chunk by chunk, then audits of its best.

Selection favours the samples whose follower solve failed in the leader's favour. So a member
becomes the best point only after an audit: a search of its x alone, with every lane.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._certificate import members
from jaxbl._certificate.members import Members, first_of, precedes
from jaxbl._followers.multistart import search
from jaxbl._followers.rounds import Found
from jaxbl._followers.starts import POOL, RIVAL, Request
from jaxbl._model.flat import Flat
from jaxbl._model.task import Task
from jaxbl._refiners import single_level
from jaxbl._search.plan import Plan
from jaxbl._solvers import looping
from jaxbl._tolerances import tolerances

_AUDITS = 6  # in one generation
_LEAD = 1e-3  # of the least progress; a member that leads by less is not worth an audit


class Knowledge(NamedTuple):
    """What has been learnt about the follower."""

    best: Members  # one audited member
    pool: Array  # warm starts; the last response that refuted a best point keeps a place
    nonconvex: Array
    misled: Array  # whether warm starts led a member astray in the last generation
    tied: Array
    has_rival: Array  # whether the pool holds a rival


class Evaluation(NamedTuple):
    population: Members
    knowledge: Knowledge
    leading: Array  # the x of the population's best member
    solves: Array


class Batch(NamedTuple):
    """What one search of the follower's problem is given."""

    points: Array  # [x; y; multipliers]
    proposed: Array  # the lanes whose y is a proposal

    def lanes(self, offset: Array, count: int) -> "Batch":
        return Batch(*(jax.lax.dynamic_slice_in_dim(a, offset, count, -1) for a in self))

    def with_lanes(self, offset: Array, new: "Batch") -> "Batch":
        pairs = zip(self, new, strict=True)
        return Batch(*(jax.lax.dynamic_update_slice_in_dim(a, b, offset, -1) for a, b in pairs))


class _Pass(NamedTuple):
    number: Array
    candidate: Array  # the lane to audit next, or -1
    # Each chunk's best lane and member. With them a pass touches one chunk of the population,
    # and XLA updates it in place.
    tops: Array
    finalists: Members
    result: Evaluation


def _effort(flat: Flat, known: Knowledge, cold: Array, thorough: Array) -> Array:
    """The solves for each member. A second doubles the cost, so it is kept only while it pays."""
    careful = (known.nonconvex & (thorough | known.misled)) | (cold & (not flat.quadratic))
    return jnp.where(careful, jnp.where(known.has_rival & single_level.has_rivals(flat), 3, 2), 1)


def _audit_of(flat: Flat, suspect: Members) -> Batch:
    return Batch(suspect.table[: single_level.size(flat)], suspect.verdict < members.INFEASIBLE)


def _columns(population: Members, offset: Array, lanes: int) -> Members:
    columns = jax.lax.dynamic_slice_in_dim(population.table, offset, lanes, 1)
    return Members(jax.lax.optimization_barrier(columns), population.sizes)


def _with_columns(population: Members, offset: Array, chunk: Members) -> Members:
    table = jax.lax.dynamic_update_slice_in_dim(population.table, chunk.table, offset, 1)
    return Members(table, population.sizes)


def learnt(
    flat: Flat, known: Knowledge, found: Found, refuted: Array, audit: Array, first: Array
) -> Knowledge:
    """The knowledge after a search. Only an audit can crown a new best point.

    Lane 0 holds the suspect of an `audit`, and in the `first` chunk the best point so far.
    """
    checked = Members(found.best.table[:, :1], found.best.sizes)
    overturned = first & refuted & (known.best.verdict[0] == members.RESPONSE)
    best = Members.blank(flat, 1).where(overturned, known.best)
    ahead = precedes((checked.penalty, checked.leader_value), (best.penalty, best.leader_value))
    accepted, upset = audit & ahead[0], audit & refuted | overturned
    return Knowledge(
        best=checked.where(accepted, best),
        pool=jnp.where(upset & (np.arange(POOL) == RIVAL)[None], checked.y, known.pool),
        nonconvex=known.nonconvex | found.nonconvex,
        misled=known.misled | found.misled | audit & refuted,
        tied=known.tied | found.tied,
        has_rival=known.has_rival | upset,
    )


def _with_finalist(last: _Pass, offset: Array, chunk: Members) -> _Pass:
    top, lanes = first_of(chunk.penalty, chunk.leader_value), chunk.table.shape[1]
    changed = np.arange(len(last.tops), dtype=np.int32) == offset // lanes
    finalists = chunk.take(top[None]).where(changed, last.finalists)
    return last._replace(tops=jnp.where(changed, offset + top, last.tops), finalists=finalists)


def _leading(last: _Pass) -> tuple[Array, Members]:
    """The population's best lane and member."""
    if len(last.tops) == 1:
        return last.tops[0], last.finalists
    first = first_of(last.finalists.penalty, last.finalists.leader_value)
    return last.tops[first], last.finalists.take(first[None])


def deserves_audit(leading: Members, best: Members, thorough: Array) -> Array:
    bar = best.leader_value - _LEAD * best.margin
    better = precedes((leading.penalty, leading.leader_value), (best.penalty, bar))[0]
    vacant = best.verdict[0] > members.NOT_FINITE
    return better & (thorough | vacant)


class _Generation(NamedTuple):
    """What all passes share."""

    population: Batch
    seed: Array
    cold: Array
    thorough: Array
    effort: Array


def _searched(
    task: Task, generation: _Generation, last: _Pass, batch: Batch, audit: Array
) -> Found:
    known, (x, y, multipliers) = last.result.knowledge, single_level.split(task.flat, batch.points)
    request = Request(
        x=x,
        y=y,
        multipliers=multipliers,
        multiplier_units=jnp.broadcast_to(known.best.multiplier_units, multipliers.shape),
        proposed=batch.proposed,
        pool=known.pool,
        seed=_random.fold(generation.seed, last.number),
        audit=audit,
        cold=generation.cold & ~audit,
        nonconvex=known.nonconvex,
        effort=generation.effort,
        cautious=True,
    )
    return search(task, request, tolerances().strict)


def _pass(task: Task, plan: Plan, generation: _Generation, last: _Pass) -> _Pass:
    """Answer the next chunk, or audit the candidate once there is none."""
    flat, number, candidate, result = task.flat, last.number, last.candidate, last.result
    audit, suspect = number >= len(last.tops), last.finalists.take(candidate[None] // plan.chunk)
    offset = jnp.where(audit, candidate // plan.chunk, number) * plan.chunk
    both = _audit_of(flat, suspect), generation.population.lanes(offset, plan.chunk)
    batch = jax.tree.map(functools.partial(jnp.where, audit), *both)
    found = _searched(task, generation, last, batch, audit)
    refuted = batch.proposed[0] & (found.proposal.verdict[0] == members.REFUTED)

    # An audit changes one column. Writing whole chunks serves both cases without a branch.
    stored = _columns(result.population, offset, plan.chunk)
    audited = np.arange(plan.chunk, dtype=np.int32) == candidate - offset
    chunk = found.best.where(~audit | audited, stored)
    known = learnt(flat, result.knowledge, found, refuted, audit, number == 0)
    top, leading = _leading(last := _with_finalist(last, offset, chunk))
    result = Evaluation(
        population=_with_columns(result.population, offset, chunk),
        knowledge=known,
        leading=leading.x,
        solves=result.solves + (found.rounds - 1) * plan.chunk,
    )
    deserving = deserves_audit(leading, known.best, generation.thorough)
    return last._replace(number=number + 1, candidate=jnp.where(deserving, top, -1), result=result)


def _unfinished(last: _Pass) -> Array:
    chunks = len(last.tops)
    return (last.number < chunks) | (last.candidate >= 0) & (last.number < chunks + _AUDITS)


def evaluate(
    task: Task,
    plan: Plan,
    known: Knowledge,
    population: Batch,
    seed: Array,
    cold: Array,
    thorough: Array,
) -> Evaluation:
    """Answer a population whose first lane holds the best point so far.

    Audits are dear, so they wait for a `thorough` generation or the loss of the best point.
    """
    flat, chunks, zero = task.flat, plan.lanes // plan.chunk, jnp.int32(0)
    effort = _effort(flat, known, cold, thorough)
    generation = _Generation(
        population=population, seed=seed, cold=cold, thorough=thorough, effort=effort
    )
    empty = Evaluation(
        population=Members.blank(flat, plan.lanes),
        knowledge=known._replace(misled=jnp.bool_(False)),
        leading=known.best.x,
        solves=zero,
    )
    first = _Pass(
        number=zero,
        candidate=jnp.int32(-1),
        tops=jnp.zeros(chunks, jnp.int32),
        finalists=Members.blank(flat, chunks),
        result=empty,
    )
    one_pass = functools.partial(_pass, task, plan, generation)
    return looping.while_loop(_unfinished, one_pass, first).result
