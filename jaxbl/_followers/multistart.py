"""The solver of any follower: local solves from several starts, and audits of the best samples.

Selection favours the samples whose follower solve failed in the leader's favour. So a member
becomes the incumbent only after an audit: a search of its x alone, with every lane.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import concatenate
from jaxbl._certificate import members
from jaxbl._certificate.judge import one_by_one
from jaxbl._certificate.members import Members, first_of, precedes
from jaxbl._followers import local
from jaxbl._followers.global_search import search, search_one
from jaxbl._followers.rounds import Found
from jaxbl._followers.starts import Request, pool_of
from jaxbl._followers.weighting import rescaled, weighted
from jaxbl._model.flat import Flat
from jaxbl._model.task import Task
from jaxbl._parts import Answers, Batch, Generation, Knowledge, Start
from jaxbl._solvers import looping
from jaxbl._tolerances import tolerances

_AUDITS = 6  # in one generation
_LEAD = 1e-3  # of the least progress; a member that leads by less is not worth an audit


class _Pass(NamedTuple):
    number: Array
    candidate: Array  # the lane to audit next, or -1
    # Each chunk's best lane and member. With them a pass touches one chunk of the population,
    # and XLA updates it in place.
    tops: Array
    finalists: Members
    result: Answers


def _effort(task: Task, known: Knowledge, now: Generation) -> Array:
    """The solves for each member. A second doubles the cost, so it is kept only while it pays."""
    careful = (known.nonconvex & (now.thorough | known.misled)) | (
        now.first & (not task.flat.quadratic)
    )
    return jnp.where(careful, jnp.where(known.has_rival & task.plan.facts.rivals, 3, 2), 1)


def _columns(population: Members, offset: Array, lanes: int) -> Members:
    columns = jax.lax.dynamic_slice_in_dim(population.table, offset, lanes, 1)
    return Members(jax.lax.optimization_barrier(columns), population.sizes)


def _with_columns(population: Members, offset: Array, chunk: Members) -> Members:
    table = jax.lax.dynamic_update_slice_in_dim(population.table, chunk.table, offset, 1)
    return Members(table, population.sizes)


def learnt(
    flat: Flat, known: Knowledge, found: Found, refuted: Array, audit: Array, first: Array
) -> Knowledge:
    """The knowledge after a search. Only an audit can give a new incumbent.

    Lane 0 holds the suspect of an `audit`, and in the `first` chunk the incumbent.
    """
    checked = found.best.span(0, 1)
    overturned = first & refuted & (known.best.verdict[0] == members.RESPONSE)
    best = Members.blank(flat, 1).where(overturned, known.best)
    ahead = precedes((checked.penalty, checked.leader_value), (best.penalty, best.leader_value))
    accepted, upset = audit & ahead[0], audit & refuted | overturned
    return known._replace(
        best=checked.where(accepted, best),
        rival=jnp.where(upset, checked.y, known.rival),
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


def _pass(task: Task, population: Batch, now: Generation, effort: Array, last: _Pass) -> _Pass:
    """Answer the next chunk, or audit the candidate once there is none."""
    number, candidate, result, lanes = (
        last.number,
        last.candidate,
        last.result,
        task.plan.budget.chunk,
    )
    audit, suspect = number >= len(last.tops), last.finalists.take(candidate[None] // lanes)
    offset, known = jnp.where(audit, candidate // lanes, number) * lanes, result.knowledge
    batch = population.lanes(offset, lanes)
    x, y, multipliers = task.flat.split(jnp.where(audit, suspect.points, batch.points))
    request = Request(
        x=x,
        y=y,
        multipliers=multipliers,
        multiplier_units=jnp.broadcast_to(known.best.multiplier_units, multipliers.shape),
        proposed=jnp.where(audit, suspect.verdict < members.INFEASIBLE, batch.proposed),
        pool=pool_of(task, known),
        seed=_random.fold(now.seed, number),
        audit=audit,
        cold=now.first & ~audit,
        nonconvex=known.nonconvex,
        effort=effort,
        cautious=True,
    )
    found = search(task, request, tolerances().strict)
    refuted = request.proposed[0] & (found.proposal.verdict[0] == members.REFUTED)

    # An audit changes one column. Writing whole chunks serves both cases without a branch.
    audited = np.arange(lanes, dtype=np.int32) == candidate - offset
    chunk = found.best.where(~audit | audited, _columns(result.population, offset, lanes))
    known = learnt(task.flat, known, found, refuted, audit, number == 0)
    top, leading = _leading(last := _with_finalist(last, offset, chunk))
    result = result._replace(
        population=_with_columns(result.population, offset, chunk),
        knowledge=known,
        solves=result.solves + (found.rounds - 1) * lanes,
    )
    deserving = deserves_audit(leading, known.best, now.thorough)
    return last._replace(number=number + 1, candidate=jnp.where(deserving, top, -1), result=result)


def _unfinished(last: _Pass) -> Array:
    chunks = len(last.tops)
    return (last.number < chunks) | (last.candidate >= 0) & (last.number < chunks + _AUDITS)


@dataclasses.dataclass(frozen=True)
class MultiStart:
    """Each local solve also enumerates the follower's integers, if it has any."""

    evidence: int

    def answer(self, task: Task, known: Knowledge, batch: Batch, now: Generation) -> Answers:
        """Audits are dear, so they wait for a thorough generation or the loss of the incumbent."""
        task, weights = weighted(task)
        flat, lanes, zero = task.flat, len(batch.active), jnp.int32(0)
        if flat.is_joined:
            x, y, multipliers = flat.split(batch.points)
            batch = batch._replace(points=concatenate([x, y, multipliers * weights]))
            known = known._replace(best=rescaled(task, known.best, weights))
        chunks, unmisled = lanes // task.plan.budget.chunk, known._replace(misled=jnp.bool_(False))
        first = _Pass(
            number=zero,
            candidate=jnp.int32(-1),
            tops=jnp.zeros(chunks, jnp.int32),
            finalists=Members.blank(flat, chunks),
            result=Answers(Members.blank(flat, lanes), unmisled, zero, jnp.zeros(())),
        )
        one_pass = functools.partial(_pass, task, batch, now, _effort(task, known, now))
        population, known, *work = looping.while_loop(_unfinished, one_pass, first).result
        population, best = (rescaled(task, own, 1 / weights) for own in (population, known.best))
        return Answers(population, known._replace(best=best), *work)

    def evidence_at(self, task: Task, x: Array) -> int:
        return self.evidence

    def respond(self, task: Task, x: Array, start: Start | None = None) -> Members:
        (task, weights), y = weighted(task, x), None if start is None else start.y
        found = search_one(task, x, tolerances().strict, start=y)
        return rescaled(task, found.best.span(0, 1), 1 / weights)

    def check(self, task: Task, x: Array, y: Array, multipliers: Array | None) -> Members:
        duals = local.fitted_multipliers(task, x, y) if multipliers is None else multipliers
        task, weights = weighted(task, x)
        found = search_one(task, x, strict=1.0, proposal=(y, duals * weights[:, 0]))
        point, verdict = found.proposal.span(0, 1), found.best.verdict[:1]
        point = rescaled(task, one_by_one(task, point, found.best.span(0, 1)), 1 / weights)
        # A search that did not settle, or that ran off to infinity, vouches for nothing.
        doubtful = (verdict == members.UNSETTLED) | (verdict == members.UNBOUNDED)
        return point.replace(verdict=jnp.maximum(point.verdict, jnp.where(doubtful, verdict, 0)))

    differentiable = staticmethod(local.differentiable)
