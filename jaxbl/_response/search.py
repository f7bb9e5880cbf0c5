"""The global search for the follower's response: rounds of local solves from varied starts.

One loop serves two purposes, so that the program holds one copy of the local solver. For a
population every lane has its own x. In an audit all lanes share one x, and pool what they find.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._model.flat import Flat
from jaxbl._model.task import Task
from jaxbl._response import follower, starts
from jaxbl._response.answers import Orders, answer
from jaxbl._response.members import (
    NOT_FINITE,
    REFUTED,
    RESPONSE,
    UNSETTLED,
    Members,
    against,
    first_of,
    precedes,
    preference,
)
from jaxbl._response.starts import Request
from jaxbl._tolerances import tolerances


class Found(NamedTuple):
    """The outcome of a search."""

    best: Members  # in an audit, every lane holds the overall best
    proposal: Members  # the proposal, with the floor that the search found
    rugged: Array  # whether the follower showed negative curvature or several local minima
    misled: Array  # whether a later round refuted the first solve of some lane
    tied: Array  # whether it showed several best responses
    rounds: Array


class _Carry(NamedTuple):
    found: Found
    quiet: Array  # rounds since anything better turned up
    last: Array  # where the last solves ended
    witness: Array  # in an audit, the lowest cost at which a solve has settled


def is_large(flat: Flat) -> bool:
    """Whether the follower's solves are too dear to spend freely."""
    return flat.y.size + flat.rows > 128


def _audit_starts(flat: Flat) -> int:
    """The fewest local solves behind the certificate of a follower that may be non-convex."""
    return 1 if flat.only_integers else 8 if is_large(flat) else 64


def _rounds_wanted(flat: Flat, request: Request, found: Found) -> Array:
    """The rounds to run. An audit goes on until this many in a row find nothing better."""
    if flat.only_integers:  # one round sees every y
        return jnp.int32(1)
    batches = -(-_audit_starts(flat) // request.x.shape[1])
    extra = flat.y.size // 4 if flat.y.size <= 20 else 0
    deep = (2 + jnp.where(found.misled, extra, 0)) * batches
    auditing = jnp.where(found.rugged, deep, 1 if flat.quadratic else batches)
    return jnp.where(request.audit, auditing, request.effort)


def _round(task: Task, request: Request, strict: float, carry: _Carry) -> _Carry:
    """Round 0 only judges the proposals. Round 1 starts warm, and later rounds at random."""
    flat, found, audit = task.flat, carry.found, jnp.asarray(request.audit)
    best, index, lanes = found.best, found.rounds, request.x.shape[1]
    lane, solving = np.arange(lanes, dtype=np.int32), index > 0
    # In a game, rounds that seek an equilibrium alternate with rounds that seek deviations from it.
    frozen = flat.is_game & solving & ((index % 2 == 0) | audit & request.proposed[0])
    warm = (index == 1) & (~audit | (lane < min(starts.POOL, lanes // 4)))
    contest, seed = ~audit & (index == 3), _random.fold(request.seed, index)
    start, level = starts.choose(task, request, best, warm, contest, seed)
    if flat.is_game:
        start = jnp.where((index > 1) & ~frozen, carry.last, start)
    known = ~audit & (best.standing == RESPONSE) & (index > 1)
    orders = Orders(
        x=request.x,
        start=jnp.where(solving, start, request.y),
        level=level,
        multipliers=request.multipliers,
        rivals=best.y,
        frozen=jnp.full(lanes, frozen),
        solving=jnp.full(lanes, solving),
        descending=jnp.full(lanes, (index == 1) & request.cold),
        auditing=jnp.full(lanes, audit),
        # Newton's method may settle where a kink is rounded wrongly, so an audit asks another one.
        checked=audit & (index == 1) & (lane == 0) & flat.kinked,
        ceiling=jnp.where(known, best.floor[0], jnp.inf),
    )
    answered = functools.partial(answer, strict=strict, cautious=request.cautious)
    new, curved = task.across_devices(answered, orders)
    absent = ~solving & ~request.proposed
    new = new.replace(
        standing=jnp.where(absent, NOT_FINITE + 1, new.standing),
        floor=jnp.where(absent[None], jnp.inf, new.floor),
        multiplier_units=jnp.where(solving, new.multiplier_units, request.multiplier_units),
    )

    # Two equilibria do not refute each other; only a deviation does.
    comparable = solving & (frozen | (not flat.is_game))
    witness = jnp.where((new.standing == RESPONSE)[None], new.cost, jnp.inf).min(1)
    witness = jnp.where(comparable, jnp.minimum(witness, carry.witness), carry.witness)
    lowest = jnp.where(audit, new.floor.min(1, keepdims=True), new.floor)
    floor = jnp.where(comparable, jnp.minimum(best.floor, lowest), best.floor)
    new = against(new, jnp.where(comparable, floor, new.floor))
    old = against(best, floor).replace(  # a proposal borrows the first solve's measures of scale
        multiplier_units=jnp.where(index == 1, new.multiplier_units, best.multiplier_units),
        follower_scale=jnp.where(index == 1, new.follower_scale, best.follower_scale),
    )
    # The solver's own answer is the more exact, so a proposal must be worth something to stay.
    standing, excess, value = preference(old)
    wins = precedes(
        preference(new), (standing, excess, value + jnp.where(index == 1, old.margin, 0))
    )
    if flat.is_game:
        wins &= ~frozen & ((index == 1) | (old.standing > RESPONSE))
    chosen = new.where(wins | ~solving, old)
    chosen = chosen.take(jnp.where(audit, first_of(*preference(chosen)), lane))
    proposal = new.where(~solving, found.proposal)
    proposal = against(
        proposal, jnp.where(comparable & (audit | (not flat.is_game)), floor, proposal.floor)
    )

    settled = (best.standing == RESPONSE) & (index > 1)
    misled = (settled & (old.standing == REFUTED)).any()
    rugged = misled | (curved | settled & (new.standing == REFUTED)).any()
    tied = (
        solving
        & ~frozen
        & (jnp.maximum(old.standing, new.standing) == RESPONSE)
        & _apart(task, old, new)
    ).any()
    gained = (floor < best.floor - chosen.tie)[:, 0].any() & (index > 1)
    doubtful = (index == 1) & (chosen.standing[0] == UNSETTLED)
    quiet = jnp.where(~solving | audit & (gained | doubtful), 0, carry.quiet + 1)
    signs = (found.rugged | rugged, found.misled | misled, found.tied | tied)
    return _Carry(Found(chosen, proposal, *signs, index + 1), quiet, new.y, witness)


def _apart(task: Task, a: Members, b: Members) -> Array:
    """The lanes in which two answers differ in what the leader sees."""
    apart = follower.distinct(task, a.y, b.y)
    if task.flat.uses_multipliers:
        apart |= (
            abs(a.multipliers - b.multipliers) > tolerances().distinct * b.multiplier_units
        ).any(0)
    return apart


def _is_witnessed(best: Members, witness: Array) -> Array:
    """Whether a solve has settled at the best cost, within the certificate's tolerance."""
    slack = jnp.maximum(best.tie[:, 0], tolerances().relative * best.follower_slope[0])
    return (witness <= best.cost[:, 0] + slack).all()


def search(task: Task, request: Request, strict: float) -> Found:
    """Find the best response in each lane, to `strict` times the certificate's tolerances."""
    flat = task.flat

    def unfinished(carry: _Carry) -> Array:
        rounds, wanted = carry.found.rounds, _rounds_wanted(flat, request, carry.found)
        more = (carry.quiet < wanted) & (rounds <= wanted + 8 + 2 * min(flat.y.size, 20))
        if flat.is_game:  # never end on an equilibrium that has not been tested
            more |= (rounds % 2 == 0) & (rounds > 2) & ~(request.audit & request.proposed[0])
        return more

    blank, no, zero = Members.blank(flat, request.x.shape[1]), jnp.bool_(False), jnp.int32(0)
    found = Found(blank, blank, jnp.asarray(request.rugged), no, no, zero)
    first = _Carry(found, zero, request.y, jnp.full(len(flat.players), jnp.inf))
    found, quiet, _, witness = jax.lax.while_loop(
        unfinished, lambda c: _round(task, request, strict, c), first
    )
    # In an audit, what settles a response is that further rounds could not improve on it.
    settled = quiet >= _rounds_wanted(flat, request, found)
    if not flat.gentle:  # solves that all stall improve on nothing, so one must have got there
        settled &= _is_witnessed(found.best, witness)
    verdict = jnp.where(settled, RESPONSE, UNSETTLED)
    standing = jnp.where(
        request.audit & (found.best.standing <= UNSETTLED), verdict, found.best.standing
    )
    return found._replace(best=found.best.replace(standing=standing))


def search_one(
    task: Task, x: Array, strict: float, proposal: tuple[Array, Array] | None = None
) -> Found:
    """Audit one x, with or without a proposed (y, multipliers)."""
    flat, lanes = task.flat, _audit_starts(task.flat)
    y, multipliers = proposal or (jnp.asarray(flat.y.origin), jnp.zeros(flat.rows))
    x, ys, multipliers, units = (
        jnp.broadcast_to(a[:, None], (len(a), lanes))
        for a in (x, y, multipliers, jnp.zeros(flat.rows))
    )
    proposed, pool = jnp.full(lanes, proposal is not None), starts.first_pool(task, y)
    # Nothing is known of this follower, so it is searched as if it were non-convex.
    request = Request(
        x,
        ys,
        multipliers,
        units,
        proposed,
        pool,
        jnp.uint32(0),
        audit=True,
        cold=False,
        rugged=not flat.quadratic,
    )
    return search(dataclasses.replace(task, mesh=None), request, strict)
