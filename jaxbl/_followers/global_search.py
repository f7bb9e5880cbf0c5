"""The global search for the follower's response: rounds of local solves from varied starts.

One loop serves two purposes, so that the program holds one copy of the local solver. For a
population every lane has its own x. In an audit all lanes share one x, and pool what they find.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jaxbl._certificate.members import RESPONSE, UNSETTLED, Members
from jaxbl._followers import rounds, starts
from jaxbl._followers.rounds import Found, Progress
from jaxbl._followers.starts import Request
from jaxbl._model.task import Task
from jaxbl._solvers import looping
from jaxbl._tolerances import tolerances

_WALKABLE = 20  # up to this many variables, an audit can walk through separable local minima
_SPARE_ROUNDS = 8  # an audit that keeps gaining ends after these, and two for each such variable


def _rounds_wanted(task: Task, request: Request, found: Found) -> Array:
    """The rounds to run. An audit goes on until this many in a row find nothing better."""
    flat = task.flat
    if flat.only_integers:  # one round sees every y
        return jnp.int32(1)
    batches = -(-task.plan.newton.starts // request.x.shape[1])
    extra = flat.y.size // 4 if flat.y.size <= _WALKABLE else 0
    deep = (2 + jnp.where(found.misled, extra, 0)) * batches
    auditing = jnp.where(found.nonconvex, deep, 1 if flat.quadratic else batches)
    return jnp.where(request.audit, auditing, request.effort)


def _is_witnessed(best: Members, witness: Array) -> Array:
    """Whether a solve has settled at the best cost, within the certificate's tolerance."""
    slack = jnp.maximum(best.tie[:, 0], tolerances().relative * best.follower_slope[0])
    return (witness <= best.cost[:, 0] + slack).all()


def _unfinished(task: Task, request: Request, progress: Progress) -> Array:
    flat = task.flat
    done, wanted = progress.found.rounds, _rounds_wanted(task, request, progress.found)
    most = wanted + _SPARE_ROUNDS + 2 * min(flat.y.size, _WALKABLE)
    more = (progress.quiet < wanted) & (done <= most)
    if flat.is_game:  # never end on an equilibrium that has not been tested
        untested = (done % 2 == 0) & ((done > 2) | request.audit)
        more |= untested & ~(request.audit & request.proposed[0])
    return more


def _verdict(task: Task, request: Request, end: Progress) -> Found:
    """In an audit, what settles a response is that further rounds could not improve on it."""
    best = end.found.best
    settled = end.quiet >= _rounds_wanted(task, request, end.found)
    settled &= _is_witnessed(best, end.witness)  # solves that all stall improve on nothing
    verdict = jnp.where(settled, RESPONSE, UNSETTLED)
    verdict = jnp.where(request.audit & (best.verdict <= UNSETTLED), verdict, best.verdict)
    return end.found._replace(best=best.replace(verdict=verdict))


def search(task: Task, request: Request, strict: float) -> Found:
    """Find the best response in each lane, to `strict` times the certificate's tolerances."""
    flat, no, zero = task.flat, jnp.bool_(False), jnp.int32(0)
    blank, nonconvex = Members.blank(flat, request.x.shape[1]), jnp.asarray(request.nonconvex)
    nothing = Found(
        best=blank, proposal=blank, nonconvex=nonconvex, misled=no, tied=no, rounds=zero
    )
    witness = jnp.full(len(flat.players), jnp.inf)
    end = looping.while_loop(
        functools.partial(_unfinished, task, request),
        functools.partial(rounds.advance, task, request, strict),
        Progress(found=nothing, quiet=zero, last=request.y, witness=witness),
    )
    return _verdict(task, request, end)


def search_one(
    task: Task,
    x: Array,
    strict: float,
    proposal: tuple[Array, Array] | None = None,
    start: Array | None = None,
) -> Found:
    """Audit one x, with a proposed (y, multipliers), a `start` among the others, or neither."""
    flat, lanes = task.flat, task.plan.newton.starts
    start = jnp.asarray(flat.y.origin) if start is None else start
    y, multipliers = proposal or (start, jnp.zeros(flat.rows))
    x, ys, multipliers, units = (
        jnp.broadcast_to(a[:, None], (len(a), lanes))
        for a in (x, y, multipliers, jnp.zeros(flat.rows))
    )
    proposed, pool = jnp.full(lanes, proposal is not None), starts.first_pool(task, y)
    # Nothing is known of this follower, so it is searched as if it were non-convex.
    request = Request(
        x=x,
        y=ys,
        multipliers=multipliers,
        multiplier_units=units,
        proposed=proposed,
        pool=pool,
        seed=jnp.uint32(0),
        audit=True,
        cold=False,
        nonconvex=not flat.quadratic,
    )
    return search(dataclasses.replace(task, mesh=None), request, strict)
