"""One round of the search for the follower's response: start, answer, compare, and take note.

Round 0 only judges the proposals. Round 1 starts warm, and later rounds at random. In a game,
rounds that seek an equilibrium alternate with rounds that seek deviations from it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import Count, Flag
from jaxbl._certificate.members import (
    BLANK,
    REFUTED,
    RESPONSE,
    UNSETTLED,
    Members,
    against,
    first_of,
    precedes,
    preference,
)
from jaxbl._followers import local, starts
from jaxbl._followers.answers import Orders, answer
from jaxbl._followers.starts import Request
from jaxbl._model.flat import Flat
from jaxbl._model.task import Task

JUDGING, WARM, CROSSING = 0, 1, 3  # the numbers of the rounds that have a job of their own


class Found(NamedTuple):
    """The outcome of a search."""

    best: Members  # in an audit, every lane holds the overall best
    proposal: Members  # the proposal, with the lowest cost that the search found
    nonconvex: Array  # whether the follower showed negative curvature or several local minima
    misled: Array  # whether a later round refuted the first solve of some lane
    tied: Array  # whether it showed several best responses
    rounds: Array


class Progress(NamedTuple):
    """What one round leaves to the next."""

    found: Found
    quiet: Array  # rounds since anything better turned up
    last: Array  # where the last solves ended
    witness: Array  # in an audit, the lowest cost at which a solve has settled


class Schedule(NamedTuple):
    """What a round is for."""

    warm: Array  # the lanes that start from the pool
    crossing: Flag  # whether lanes try the other side of a jump in the response
    deviating: Flag  # in a game: whether each player moves alone
    checked: Array  # the lanes whose solve a second method confirms
    pruning: Flag  # whether a stall above the lowest cost is left unfinished
    pooling: Flag  # whether the lanes share what they find
    refuting: Flag  # whether what they find counts against the proposals


def of_population(flat: Flat, number: Count, lanes: int) -> Schedule:
    """Every lane has its own x."""
    return Schedule(
        warm=jnp.full(lanes, number == WARM),
        crossing=number == CROSSING,
        deviating=flat.is_game & (number > JUDGING) & (number % 2 == 0),
        checked=jnp.zeros(lanes, bool),
        pruning=number > WARM,
        pooling=False,
        refuting=not flat.is_game,
    )


def of_audit(flat: Flat, number: Count, lanes: int, proposed: Flag) -> Schedule:
    """All lanes have one x. A proposed equilibrium is only tested."""
    lane = jnp.arange(lanes)
    return Schedule(
        warm=(number == WARM) & (lane < min(starts.POOL, lanes // 4)),
        crossing=False,
        deviating=flat.is_game & (number > JUDGING) & ((number % 2 == 0) | proposed),
        # Newton's method may settle where a kink is rounded wrongly.
        checked=(number == WARM) & (lane == 0) & flat.kinked,
        pruning=False,
        pooling=True,
        refuting=True,
    )


def _schedule(flat: Flat, request: Request, number: Array) -> Schedule:
    lanes = request.x.shape[1]
    both = of_audit(flat, number, lanes, request.proposed[0]), of_population(flat, number, lanes)
    return jax.tree.map(functools.partial(jnp.where, request.audit), *both)


def _orders(task: Task, request: Request, schedule: Schedule, before: Progress) -> Orders:
    best, number, lanes = before.found.best, before.found.rounds, request.x.shape[1]
    seed = _random.fold(request.seed, number)
    start, barrier = starts.choose(task, request, best, schedule.warm, schedule.crossing, seed)
    if task.flat.is_game:  # the next equilibrium is sought from the last deviations
        start = jnp.where((number > WARM) & ~schedule.deviating, before.last, start)
    return Orders(
        x=request.x,
        start=jnp.where(number > JUDGING, start, request.y),
        barrier=barrier,
        multipliers=request.multipliers,
        rivals=best.y,
        frozen=jnp.full(lanes, schedule.deviating),
        solving=jnp.full(lanes, number > JUDGING),
        descending=jnp.full(lanes, (number == WARM) & request.cold),
        auditing=jnp.full(lanes, schedule.pooling),
        checked=schedule.checked,
        ceiling=jnp.where(
            schedule.pruning & (best.verdict == RESPONSE), best.best_cost[0], jnp.inf
        ),
    )


def _as_proposals(new: Members, request: Request, judging: Array) -> Members:
    """In the round that judges, a lane with no proposal loses to everything."""
    absent = judging & ~request.proposed
    return new.replace(
        verdict=jnp.where(absent, BLANK, new.verdict),
        best_cost=jnp.where(absent[None], jnp.inf, new.best_cost),
        multiplier_units=jnp.where(judging, request.multiplier_units, new.multiplier_units),
    )


def _with_scales(old: Members, new: Members, wanted: Array) -> Members:
    """A proposal borrows the first solve's measures of scale."""
    return old.replace(
        multiplier_units=jnp.where(wanted, new.multiplier_units, old.multiplier_units),
        follower_scale=jnp.where(wanted, new.follower_scale, old.follower_scale),
    )


def winners(flat: Flat, schedule: Schedule, number: Count, old: Members, new: Members) -> Members:
    """The better member of each lane, or of all lanes if they pool."""
    # The solver's own answer is the more exact, so a proposal must be worth something to stay.
    verdict, excess, value = preference(old)
    handicap = jnp.where(number == WARM, old.margin, 0)
    wins = precedes(preference(new), (verdict, excess, value + handicap))
    if flat.is_game:
        wins &= ~schedule.deviating & ((number == WARM) | (old.verdict > RESPONSE))
    chosen, lane = new.where(wins | (number == JUDGING), old), np.arange(len(wins), dtype=np.int32)
    return chosen.take(jnp.where(schedule.pooling, first_of(*preference(chosen)), lane))


def _with_signs(
    task: Task, schedule: Schedule, found: Found, old: Members, new: Members, curved: Array
) -> Found:
    """What the round has shown of the follower."""
    settled = (found.best.verdict == RESPONSE) & (found.rounds > WARM)
    misled = (settled & (old.verdict == REFUTED)).any()
    nonconvex = misled | (curved | settled & (new.verdict == REFUTED)).any()
    both = (jnp.maximum(old.verdict, new.verdict) == RESPONSE) & (found.rounds > JUDGING)
    tied = (both & ~schedule.deviating & local.apart(task, old, new)).any()
    return found._replace(
        nonconvex=found.nonconvex | nonconvex, misled=found.misled | misled, tied=found.tied | tied
    )


def _quiet(schedule: Schedule, before: Progress, best: Members, best_cost: Array) -> Array:
    """An audit counts anew after a gain, and after a first solve that did not settle."""
    number = before.found.rounds
    gained = (best_cost < before.found.best.best_cost - best.tie)[:, 0].any() & (number > WARM)
    doubtful = (number == WARM) & (best.verdict[0] == UNSETTLED)
    return jnp.where(
        (number == JUDGING) | schedule.pooling & (gained | doubtful), 0, before.quiet + 1
    )


def advance(task: Task, request: Request, strict: float, before: Progress) -> Progress:
    flat, found, number = task.flat, before.found, before.found.rounds
    schedule = _schedule(flat, request, number)
    answered = functools.partial(answer, strict=strict, cautious=request.cautious)
    new, curved = task.across_devices(answered, _orders(task, request, schedule, before))
    new = _as_proposals(new, request, number == JUDGING)

    # Two equilibria do not refute each other; only a deviation does.
    comparable = (number > JUDGING) & (schedule.deviating | (not flat.is_game))
    # Another point may use the rows' tolerance more than this one, so its price counts in reverse.
    vouched = new.follower_value - (new.cost - new.follower_value)
    witness = jnp.where(comparable & (new.verdict == RESPONSE)[None], vouched, jnp.inf).min(1)
    lowest = jnp.where(schedule.pooling, new.best_cost.min(1, keepdims=True), new.best_cost)
    best_cost = jnp.where(
        comparable, jnp.minimum(found.best.best_cost, lowest), found.best.best_cost
    )
    new = against(new, jnp.where(comparable, best_cost, new.best_cost))
    old = _with_scales(against(found.best, best_cost), new, number == WARM)

    best = winners(flat, schedule, number, old, new)
    proposal = new.where(number == JUDGING, found.proposal)
    proposal = against(
        proposal, jnp.where(comparable & schedule.refuting, best_cost, proposal.best_cost)
    )
    found = _with_signs(task, schedule, found, old, new, curved)
    return Progress(
        found=found._replace(best=best, proposal=proposal, rounds=number + 1),
        quiet=_quiet(schedule, before, best, best_cost),
        last=new.y,
        witness=jnp.minimum(witness, before.witness),
    )
