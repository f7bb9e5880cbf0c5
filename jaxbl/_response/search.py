"""The global search for the follower's response: rounds of local solves from varied starts.

One loop serves two purposes, so that the program holds one copy of the local solver. For a
population every lane has its own x. In an audit all lanes share one x, and pool what they find.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxbl import _random
from jaxbl._local import interior
from jaxbl._local.program import lanewise, largest, total
from jaxbl._model.task import Task, spread
from jaxbl._response import follower, members
from jaxbl._response.judge import judge
from jaxbl._response.members import Members, first_of, precedes
from jaxbl._tolerances import tolerances

LARGE = 128  # variables and rows of a follower whose solves are too dear to spend freely
POOL = 8  # the candidate starts that a lane compares before each solve
AUDIT_STARTS = 64  # the fewest local solves behind a certificate, for a follower of modest size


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
    careful: Any = False  # whether each member of a population gets a second, random start


class Found(NamedTuple):
    """The outcome of a search."""

    best: Members  # in an audit, every lane holds the overall best
    proposal: Members  # the proposal, with the floor that the search found
    rugged: Array  # whether the follower showed negative curvature or several local minima
    misled: Array  # whether a later round refuted the first solve of some lane
    tied: Array  # whether it showed several best responses
    rounds: Array


def across_devices(task: Task, function: Callable[..., Any]) -> Callable[..., Any]:
    """Run a function of arrays with lanes last on the task's devices, each on its own lanes."""
    if task.mesh is None:
        return function
    spec = PartitionSpec(*task.mesh.axis_names)

    def flip(tree: Any) -> Any:
        return jax.tree.map(jnp.transpose, tree)

    # Loops that start from constants and end up differing between devices need check_vma off.
    sharded = jax.shard_map(lambda *a: flip(function(*flip(a))), mesh=task.mesh, in_specs=spec, out_specs=spec, check_vma=False)
    return lambda *arrays: flip(sharded(*flip(arrays)))


def _starts(task: Task, request: Request, best: Members, warm: Array, seed: Array) -> tuple[Array, Array]:
    """Each lane's start and barrier level: the best of a few candidates.

    Warm candidates are the pool. Others are drawn from the whole box, or are the best response
    so far with a few entries redrawn, which walks through separable local minima, or nudged,
    which tests it without derivatives.
    """
    flat, lanes = task.flat, request.x.shape[1]
    size, players = flat.y.size, len(flat.players)
    draws = _random.uniform(seed, (2 * size + 4, POOL, lanes))
    style, depth, width = draws[-1, :1], draws[-2, 0], draws[-3].reshape(1, -1)
    reach = jnp.where(width < 0.5, 1, 10 ** (10 * width - 7))
    fresh = spread(flat.y, task.units.y, jnp.clip(1.2 * draws[:size] - 0.1, 0, 1).reshape(size, -1), reach)
    fresh, base = fresh.reshape(size, POOL, lanes), best.y[:, None]
    # In many dimensions uniform draws all lie near the faces. Pull some in towards a known point.
    anchor = request.pool[:, np.arange(lanes) % POOL][:, None]
    fresh = jnp.where(style[None] < 0.15, anchor + (fresh - anchor) * draws[-4][None] ** 2, fresh)
    nudge = (draws[:size] - 0.5) * task.units.y[:, None, None] * draws[-4][None] ** 6
    redrawn = jnp.where(draws[size : 2 * size] * size < 1.2, fresh, base)
    local = jnp.where(style[None] < 0.85, redrawn, flat.y.clip(base + nudge))
    known = (best.standing < members.INFEASIBLE)[None]
    candidates = jnp.where(((style > 0.5) & known)[None], local, fresh)
    slot = np.arange(POOL)[:, None]
    pool = jnp.where(((slot == 0) & request.proposed[None])[None], request.y[:, None], request.pool[..., None])
    candidates = jnp.where(warm[None, None] & ~(request.cold & (slot > 2))[None], pool, candidates)

    rivals = best.y if flat.is_game else request.y
    values = jax.vmap(lanewise(task.follower), (None, 1, None), 1)(request.x, candidates, rivals)
    rows = values[players:]
    equality = (np.arange(flat.rows) >= flat.inequalities)[:, None, None]
    violation = jnp.where(equality, abs(rows), jnp.maximum(rows, 0))
    # Multiplier units turn each row's violation into the objective's units.
    score = total(values[:players]) + 2 * total(violation * best.multiplier_units[:, None])
    # Some lanes compare few candidates, so that shallow-looking basins are tried too.
    considered = warm[None] | (slot <= POOL * draws[-2, 1:2] ** 2)
    score = jnp.where(jnp.isnan(score) | (score == jnp.inf), jnp.inf, jnp.where(considered, score, jnp.finfo(score.dtype).max))
    # A proposal is always its lane's start. An audit tries every point of the pool, one to a lane.
    forced = jnp.where(request.audit, slot == np.arange(lanes)[None], request.proposed[None] & (slot == 0))
    score = jnp.where(warm[None] & forced & (score < jnp.inf), -jnp.inf, score)
    start = total(jnp.swapaxes(jnp.where((slot == first_of(score)[None])[None], candidates, 0), 0, 1))
    level = jnp.where(warm, 1e-3, 10 ** (-1.5 - 4.5 * depth))
    return start, level


def against(candidates: Members, floor: Array) -> Members:
    """The members, marked as refuted where the floor lies below their cost."""
    refuted = (candidates.cost - floor > candidates.tie).any(0)
    standing = jnp.maximum(candidates.standing, jnp.where(refuted, members.REFUTED, 0))
    return candidates.replace(floor=floor, standing=standing)


def preference(candidates: Members) -> tuple[Array, ...]:
    """The order among answers to one x: the follower decides, and the leader breaks ties.

    Answers that all run off to infinity stay ahead of the local minima that they refute.
    """
    standing = jnp.where(candidates.standing == members.UNBOUNDED, members.REFUTED - 0.5, candidates.standing)
    return standing, candidates.excess, candidates.leader_value


def search(task: Task, request: Request, strict: float) -> Found:
    """Find the follower's best response in each lane, to `strict` times the certificate's tolerances."""
    flat, tol, lanes = task.flat, tolerances(), request.x.shape[1]
    lane, audit = np.arange(lanes), jnp.asarray(request.audit)

    def wanted(found: Found) -> Array:
        """The rounds to run. An audit goes on until this many in a row find nothing better."""
        starts = 8 if flat.y.size + flat.rows > LARGE else AUDIT_STARTS
        batches, extra = -(-starts // lanes), flat.y.size // 4 if flat.y.size <= 20 else 0
        deep = (2 + jnp.where(found.misled, extra, 0)) * batches
        plain = 1 if flat.quadratic else batches
        return jnp.where(audit, jnp.where(found.rugged, deep, plain), jnp.where(request.careful, 2, 1))

    def answer(x: Array, start: Array, level: Array, rivals: Array, multipliers: Array, flags: Array) -> tuple[Members, Array]:
        solving, frozen, descending, hurried = flags
        start = follower.descend(task, x, start, jnp.where(descending[0], follower.DESCENT_STEPS, 0))
        stragglers = jnp.where(hurried[0], len(level) // 32, 0)
        result = follower.solve(task, (x, rivals, frozen), start, level, solving, stragglers)
        given = result._replace(z=start, duals=multipliers, outcome=jnp.full_like(level, interior.SETTLED))
        result = jax.tree.map(lambda a, b: jnp.where(solving[0], a, b), result, given)
        judged = judge(task, x, result, strict, jnp.where(frozen[None], rivals, result.z) if flat.is_game else None)
        if flat.uses_multipliers:
            error = largest(abs(lanewise(lambda *a: follower.imbalance(task, *a))(x, result.z, result.duals)))
            wrong = ~(error <= strict * tol.stationary * judged.follower_slope) & ~solving
            judged = judged.replace(standing=jnp.maximum(judged.standing, wrong * members.REFUTED))
        return judged, result.curved

    def one_round(carry: tuple[Found, Array, Array]) -> tuple[Found, Array, Array]:
        found, quiet, last = carry
        best, index = found.best, found.rounds  # round 0 only judges the proposals
        solving = index > 0
        # In a game, rounds that seek an equilibrium alternate with rounds that seek deviations.
        frozen = flat.is_game & solving & ((index % 2 == 0) | audit & request.proposed[0])
        warm = (index == 1) & (~audit | (lane < min(POOL, lanes // 4)))
        start, level = _starts(task, request, best, warm, _random.fold(request.seed, index))
        if flat.is_game:
            start = jnp.where((index > 1) & ~frozen, last, start)
        start = jnp.where(solving, start, request.y)
        flags = jnp.stack([solving, frozen, (index == 1) & request.cold, ~audit])
        flags = jnp.broadcast_to(flags[:, None], (4, lanes))
        new, curved = across_devices(task, answer)(request.x, start, level, best.y, request.multipliers, flags)
        absent = ~solving & ~request.proposed
        new = new.replace(
            standing=jnp.where(absent, members.NOT_FINITE + 1, new.standing),
            floor=jnp.where(absent[None], jnp.inf, new.floor),
            multiplier_units=jnp.where(solving, new.multiplier_units, request.multiplier_units),
        )

        comparable = solving & (frozen | (not flat.is_game))
        lowest = jnp.where(audit, new.floor.min(1, keepdims=True), new.floor)
        floor = jnp.where(comparable, jnp.minimum(best.floor, lowest), best.floor)
        old, new = against(best, floor), against(new, jnp.where(comparable, floor, new.floor))
        # The solver's measure of scale serves the proposal too.
        old = old.replace(
            multiplier_units=jnp.where(index == 1, new.multiplier_units, old.multiplier_units),
            follower_scale=jnp.where(index == 1, new.follower_scale, old.follower_scale),
        )
        # The solver's own answer is the more exact, so a proposal must be worth something to stay.
        standing, excess, value = preference(old)
        wins = precedes(preference(new), (standing, excess, value + jnp.where(index == 1, old.margin, 0)))
        if flat.is_game:
            wins &= ~frozen & ((index == 1) | (old.standing > members.RESPONSE))
        chosen = new.where(wins | ~solving, old)
        chosen = chosen.take(jnp.where(audit, first_of(*preference(chosen)), lane))

        settled = (best.standing == members.RESPONSE) & solving
        differs = settled & ((old.standing == members.REFUTED) | (new.standing == members.REFUTED))
        apart = (abs(new.y - old.y) > 1e-3 * task.units.y[:, None]).any(0)
        if flat.uses_multipliers:
            apart |= (abs(new.multipliers - old.multipliers) > 1e-3 * new.multiplier_units).any(0)
        tied = solving & ~frozen & apart & (jnp.maximum(old.standing, new.standing) == members.RESPONSE)
        proposal = new.where(~solving, found.proposal)
        proposal = against(proposal, floor) if not flat.is_game else against(proposal, jnp.where(audit & solving, floor, proposal.floor))
        gained = (floor < best.floor - chosen.tie)[:, 0].any() & (index > 1)
        doubtful = (index == 1) & (chosen.standing[0] == members.UNSETTLED)
        quiet = jnp.where(~solving | audit & (gained | doubtful), 0, quiet + 1)
        rugged = found.rugged | (curved | differs & (index > 1)).any()
        misled = found.misled | (settled & (old.standing == members.REFUTED) & (index > 1)).any()
        return Found(chosen, proposal, rugged, misled, found.tied | tied.any(), index + 1), quiet, new.y

    def unfinished(carry: tuple[Found, Array, Array]) -> Array:
        found, quiet, _ = carry
        unchecked = flat.is_game & (found.rounds % 2 == 0) & (found.rounds > 2)
        most = wanted(found) + 8 + 2 * min(flat.y.size, 20)
        return (quiet < wanted(found)) & (found.rounds <= most) | unchecked & ~(audit & request.proposed[0])

    blank, no = Members.blank(flat, lanes), jnp.bool_(False)
    first = (Found(blank, blank, jnp.asarray(request.rugged), no, no, jnp.int32(0)), jnp.int32(0), request.y)
    found, quiet, _ = jax.lax.while_loop(unfinished, one_round, first)
    # In an audit, what settles a response is that further rounds could not improve on it.
    verdict = jnp.where(quiet >= wanted(found), members.RESPONSE, members.UNSETTLED)
    standing = jnp.where(audit & (found.best.standing <= members.UNSETTLED), verdict, found.best.standing)
    return found._replace(best=found.best.replace(standing=standing))


def search_one(
    task: Task, x: Array, strict: float, proposal: tuple[Array, Array] | None = None, lanes: int | None = None, rugged: Any = False
) -> Found:
    """Audit one x, with or without a proposed (y, multipliers)."""
    flat = task.flat
    lanes = lanes or (8 if flat.y.size + flat.rows > LARGE else 2 * AUDIT_STARTS)
    y, multipliers = proposal or (jnp.asarray(flat.y.origin), jnp.zeros(flat.rows))
    columns = [jnp.broadcast_to(a[:, None], (len(a), lanes)) for a in (x, y, multipliers, jnp.zeros(flat.rows))]
    proposed = jnp.full(lanes, proposal is not None)
    request = Request(*columns, proposed, first_pool(task, y), jnp.uint32(0), True, False, rugged)
    return search(dataclasses.replace(task, mesh=None), request, strict)


def first_pool(task: Task, y: Array) -> Array:
    """Warm starts before any response is known: `y`, the point nearest to 0, and the box's origin."""
    zero = task.flat.y.clip(jnp.zeros_like(y))
    slot = np.arange(POOL)[None]
    return jnp.where(slot == 0, y[:, None], jnp.where(slot == 1, zero[:, None], task.flat.y.origin[:, None]))
