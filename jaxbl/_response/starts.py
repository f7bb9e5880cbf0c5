"""Where each local solve of the follower's problem begins: the best of a few candidates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import exp10
from jaxbl._local.program import lanewise, total
from jaxbl._model.task import Task
from jaxbl._model.units import spread
from jaxbl._response import members
from jaxbl._response.answers import WARM_LEVEL
from jaxbl._response.members import Members, first_of

POOL = 8  # the candidates that a lane compares
STANDARD = 3  # the pool begins with this many standard starts
RIVAL = STANDARD  # the place of the last response that refuted a best point


class Request(NamedTuple):
    """What to search for. Arrays with an axis of lanes have it last."""

    x: Array
    y: Array  # a proposed response, which is kept if it ties with the best found
    multipliers: Array
    multiplier_units: Array  # as last seen, at any x
    proposed: Array  # the lanes in which there is a proposal
    pool: Array  # (variables, POOL) responses to other x, as warm starts
    seed: Array
    audit: Any  # whether all lanes share one x
    cold: Any  # whether there is no pool yet, so that gradient descent goes first
    rugged: Any  # whether the follower is known to be non-convex
    # The solves for each member of a population: a warm one, a random one, one from the rival.
    effort: Any = 1
    cautious: bool = False  # whether an integer y that is nearly feasible counts as a rival


def first_pool(task: Task, y: Array) -> Array:
    """Starts for when no response is known: `y`, the point nearest to 0, and the box's origin."""
    zero = task.flat.y.clip(jnp.zeros_like(y))
    slot = np.arange(POOL)[None]
    return jnp.where(
        slot == 0, y[:, None], jnp.where(slot == 1, zero[:, None], task.flat.y.origin[:, None])
    )


def _random_candidates(task: Task, request: Request, best: Members, seed: Array) -> Array:
    """(variables, POOL, lanes) points. Each lane draws all of its points in one style.

    They come from the whole box; or are the best response so far with a few entries redrawn,
    which walks through separable local minima; or nudged, which tests it without derivatives.
    """
    space, unit, lanes = task.flat.y, task.units.y, request.x.shape[1]
    size, base = space.size, best.y[:, None]
    draws = _random.uniform(seed, (2 * size + 3, POOL, lanes))
    style, length, width = draws[-1:, :1], draws[-2][None], draws[-3].reshape(1, -1)
    reach = jnp.where(width < 0.5, 1, exp10(10 * width - 7))
    fractions = jnp.clip(1.2 * draws[:size] - 0.1, 0, 1).reshape(size, -1)
    fresh = spread(space, unit, fractions, reach).reshape(size, POOL, lanes)
    # In many dimensions uniform draws all lie near the faces. Pull some in towards a known point.
    anchor = request.pool[:, np.arange(lanes) % POOL][:, None]
    fresh = jnp.where(style < 0.15, anchor + (fresh - anchor) * length**2, fresh)
    redrawn = jnp.where(draws[size : 2 * size] * size < 1.2, fresh, base)
    nudged = space.clip(base + (draws[:size] - 0.5) * unit[:, None, None] * length**6)
    local = (style > 0.5) & (best.standing < members.INFEASIBLE)[None, None]
    return jnp.where(local, jnp.where(style < 0.85, redrawn, nudged), fresh)


def choose(
    task: Task, request: Request, best: Members, warm: Array, contest: Array, seed: Array
) -> tuple[Array, Array]:
    """Each lane's start and barrier level. The `warm` lanes choose from the pool.

    In a `contest`, lanes try the other side of a jump in the response: the best point's y or its
    rival, whichever is farther from their own. Comparing values would not do, since a rival
    that moves with x looks poor or infeasible until it is solved for.
    """
    flat, lanes = task.flat, request.x.shape[1]
    slot, players = np.arange(POOL)[:, None], len(flat.players)
    own = (slot == 0) & request.proposed[None]
    pool = jnp.where(own[None], request.y[:, None], request.pool[..., None])
    pooled = warm[None] & ~(request.cold & (slot >= STANDARD))
    candidates = jnp.where(pooled[None], pool, _random_candidates(task, request, best, seed))

    values = jax.vmap(lanewise(task.follower), (None, 1, None), 1)(request.x, candidates, best.y)
    equality = (np.arange(flat.rows) >= flat.inequalities)[:, None, None]
    violation = jnp.where(equality, abs(values[players:]), jnp.maximum(values[players:], 0))
    # Multiplier units turn each row's violation into the objective's units.
    score = total(values[:players]) + 2 * total(violation * best.multiplier_units[:, None])
    # Some lanes compare few candidates, so that basins which look shallow are tried too.
    depth, breadth = _random.uniform(~seed, (2, lanes))
    considered = warm[None] | (slot.astype(score.dtype) <= POOL * breadth[None] ** 2)
    # A proposal is always its lane's start. An audit tries every point of the pool, one to a lane.
    forced = warm[None] & jnp.where(request.audit, slot == np.arange(lanes)[None], own)
    ranked = jnp.where(forced, -jnp.inf, jnp.where(considered, score, jnp.finfo(score.dtype).max))
    picked = slot.astype(np.int32) == first_of(jnp.where(score < jnp.inf, ranked, jnp.inf))[None]
    start = jnp.where(picked[None], candidates, 0).sum(1)
    level = jnp.where(warm, WARM_LEVEL, exp10(-1.5 - 4.5 * depth))
    if flat.convex:  # its response has no jumps
        return start, level
    sides = request.pool[:, [0, RIVAL], None]
    unit = jnp.where(task.units.y > 0, task.units.y, 1)[:, None, None]
    distance = total(abs(sides - best.y[:, None]) / unit)
    other = jnp.where(distance[:1] > distance[1:], sides[:, 0], sides[:, 1])
    return jnp.where(contest, other, start), jnp.where(contest, WARM_LEVEL, level)
