"""Where each local solve of the follower's problem begins: the best of a few candidates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import Count, Flag, concatenate, lanewise, log_between, total
from jaxbl._certificate import members
from jaxbl._certificate.members import Members, first_of
from jaxbl._followers.local import WARM_BARRIER
from jaxbl._model.task import Task
from jaxbl._model.units import scattered
from jaxbl._parts import RECENT, Knowledge

STANDARD = 3  # the pool begins with this many standard starts
RIVAL = STANDARD  # the place of the last response that refuted a best point
POOL = STANDARD + 1 + RECENT  # the candidates that a lane compares

# The styles of random starts, as shares of the lanes:
_ANCHORED, _REDRAWN, _NUDGED = 0.15, 0.35, 0.15  # the others draw from the whole box
_NEAR, _MARGIN = 0.5, 0.1  # of `scattered`
_ENTRIES = 1.2  # the mean number that are redrawn
_BARRIERS = (10**-1.5, 1e-6)  # the range of a random start's barrier weight
_PENALTY = 2  # on a candidate's violations, over the multipliers' units


class Request(NamedTuple):
    """What to search for. Arrays with an axis of lanes have it last."""

    x: Array
    y: Array  # a proposed response, which is kept if it ties with the best found
    multipliers: Array
    multiplier_units: Array  # as last seen, at any x
    proposed: Array  # the lanes in which there is a proposal
    pool: Array  # (variables, POOL) responses to other x, as warm starts
    seed: Array
    audit: Flag  # whether all lanes share one x
    cold: Flag  # whether there is no pool yet, so that gradient descent goes first
    nonconvex: Flag  # whether the follower is known to be non-convex
    # The solves for each member of a population: a warm one, a random one, one from the rival.
    effort: Count = 1
    cautious: bool = False  # whether an integer y that is nearly feasible counts as a rival


def first_pool(task: Task, y: Array) -> Array:
    """Starts for when no response is known: `y`, the point nearest to 0, and the box's origin."""
    zero = task.flat.y.clip(jnp.zeros_like(y))
    slot = np.arange(POOL)[None]
    return jnp.where(
        slot == 0, y[:, None], jnp.where(slot == 1, zero[:, None], task.flat.y.origin[:, None])
    )


def pool_of(task: Task, known: Knowledge) -> Array:
    """The standard starts, the last rival, and the last generation's best responses."""
    standard = first_pool(task, known.best.y[:, 0])[:, :STANDARD]
    return concatenate([standard, known.rival, known.recent], 1)


def defined(task: Task, x: Array, start: Array) -> Array:
    """Each lane's start; where the follower's functions are undefined there, a standard one."""
    if task.flat.quadratic:
        return start
    space, unit = task.flat.y, task.units.y
    others = [
        space.origin,
        space.clip(space.origin + unit / 4),
        space.clip(space.origin - unit / 4),
    ]
    candidates = jnp.stack([start, *(jnp.broadcast_to(y[:, None], start.shape) for y in others)], 1)
    values = jax.vmap(lanewise(task.follower), (None, 1))(x, candidates)
    undefined = (~(values[:, 0] < jnp.inf)).astype(float)
    return jnp.take_along_axis(candidates, first_of(undefined)[None, None], 1)[:, 0]


def _random_candidates(task: Task, request: Request, best: Members, seed: Array) -> Array:
    """(variables, POOL, lanes) points. Each lane draws all of its points in one style.

    They come from the whole box; or are the best response so far with a few entries redrawn,
    which walks through separable local minima; or nudged, which tests it without derivatives.
    """
    space, unit, lanes = task.flat.y, task.units.y, request.x.shape[1]
    size, base = space.size, best.y[:, None]
    draws = _random.uniform(seed, (2 * size + 3, POOL, lanes))
    places, chances = draws[:size], draws[size : 2 * size]
    scales, length, style = draws[-3].reshape(1, -1), draws[-2][None], draws[-1:, :1]
    fresh = scattered(space, unit, places.reshape(size, -1), scales, _NEAR, _MARGIN)
    fresh = fresh.reshape(size, POOL, lanes)
    # In many dimensions uniform draws all lie near the faces. Pull some in towards a known point.
    anchor = request.pool[:, np.arange(lanes) % POOL][:, None]
    fresh = jnp.where(style < _ANCHORED, anchor + (fresh - anchor) * length**2, fresh)
    redrawn = jnp.where(chances * size < _ENTRIES, fresh, base)
    nudged = space.clip(base + (places - 0.5) * unit[:, None, None] * length**6)
    local = (style > 1 - _REDRAWN - _NUDGED) & (best.verdict < members.INFEASIBLE)[None, None]
    return jnp.where(local, jnp.where(style < 1 - _NUDGED, redrawn, nudged), fresh)


def _scores(task: Task, x: Array, candidates: Array, best: Members) -> Array:
    """Each candidate's cost to the follower, with its violations priced."""
    flat, players = task.flat, len(task.flat.players)
    values = jax.vmap(lanewise(task.follower), (None, 1, None), 1)(x, candidates, best.y)
    equality = (np.arange(flat.rows) >= flat.inequalities)[:, None, None]
    violation = jnp.where(equality, abs(values[players:]), jnp.maximum(values[players:], 0))
    return total(values[:players]) + _PENALTY * total(violation * best.multiplier_units[:, None])


def cheapest(candidates: Array, scores: Array, considered: Array, forced: Array) -> Array:
    """Each lane's `forced` candidate, or the best one that it considers. None may be undefined."""
    ranked = jnp.where(considered, scores, jnp.finfo(scores.dtype).max)
    ranked = jnp.where(scores < jnp.inf, jnp.where(forced, -jnp.inf, ranked), jnp.inf)
    picked = np.arange(len(scores), dtype=np.int32)[:, None] == first_of(ranked)[None]
    return jnp.where(picked[None], candidates, 0).sum(1)


def other_side(pool: Array, unit: Array, y: Array) -> Array:
    """Of a jump in the response: the best point's y or its rival, whichever is farther from y.

    Comparing values would not do, since a rival that moves with x looks poor or infeasible until
    it is solved for.
    """
    sides = pool[:, [0, RIVAL], None]
    distance = total(abs(sides - y[:, None]) / jnp.where(unit > 0, unit, 1)[:, None, None])
    return jnp.where(distance[:1] > distance[1:], sides[:, 0], sides[:, 1])


def choose(
    task: Task, request: Request, best: Members, warm: Array, crossing: Flag, seed: Array
) -> tuple[Array, Array]:
    """Each lane's start and barrier weight.

    The `warm` lanes choose from the pool. In a `crossing`, all try the other side of a jump.
    """
    lanes, slot = request.x.shape[1], np.arange(POOL)[:, None]
    own = (slot == 0) & request.proposed[None]
    pool = jnp.where(own[None], request.y[:, None], request.pool[..., None])
    pooled = warm[None] & ~(request.cold & (slot >= STANDARD))
    candidates = jnp.where(pooled[None], pool, _random_candidates(task, request, best, seed))

    # Some lanes compare few candidates, so that basins which look shallow are tried too.
    depth, breadth = _random.uniform(~seed, (2, lanes))
    considered = warm[None] | (slot.astype(breadth.dtype) <= POOL * breadth[None] ** 2)
    # A proposal is always its lane's start. An audit tries every point of the pool, one to a lane.
    forced = warm[None] & jnp.where(request.audit, slot == np.arange(lanes)[None], own)
    start = cheapest(candidates, _scores(task, request.x, candidates, best), considered, forced)
    barrier = jnp.where(warm, WARM_BARRIER, log_between(*_BARRIERS, depth))
    if task.plan.facts.convexity:  # its response has no jumps
        return start, barrier
    other = other_side(request.pool, task.units.y, best.y)
    return jnp.where(crossing, other, start), jnp.where(crossing, WARM_BARRIER, barrier)
