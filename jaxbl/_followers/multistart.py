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
from jaxbl._model.flat import Flat
from jaxbl._model.task import Task
from jaxbl._solvers import looping
from jaxbl._tolerances import tolerances

_LARGE = 128  # variables and rows, past which a solve is too dear to spend freely
_STARTS, _FEWER_STARTS = 64, 8  # behind a certificate, for a small follower and for a large one
_WALKABLE = 20  # up to this many variables, an audit can walk through separable local minima
_SPARE_ROUNDS = 8  # an audit that keeps gaining ends after these, and two for each such variable


def is_large(flat: Flat) -> bool:
    return flat.y.size + flat.rows > _LARGE


def _audit_starts(flat: Flat) -> int:
    """The fewest local solves behind the certificate of a follower that may be non-convex."""
    return 1 if flat.only_integers else _FEWER_STARTS if is_large(flat) else _STARTS


def _rounds_wanted(flat: Flat, request: Request, found: Found) -> Array:
    """The rounds to run. An audit goes on until this many in a row find nothing better."""
    if flat.only_integers:  # one round sees every y
        return jnp.int32(1)
    batches = -(-_audit_starts(flat) // request.x.shape[1])
    extra = flat.y.size // 4 if flat.y.size <= _WALKABLE else 0
    deep = (2 + jnp.where(found.misled, extra, 0)) * batches
    auditing = jnp.where(found.nonconvex, deep, 1 if flat.quadratic else batches)
    return jnp.where(request.audit, auditing, request.effort)


def _is_witnessed(best: Members, witness: Array) -> Array:
    """Whether a solve has settled at the best cost, within the certificate's tolerance."""
    slack = jnp.maximum(best.tie[:, 0], tolerances().relative * best.follower_slope[0])
    return (witness <= best.cost[:, 0] + slack).all()


def _unfinished(flat: Flat, request: Request, progress: Progress) -> Array:
    done, wanted = progress.found.rounds, _rounds_wanted(flat, request, progress.found)
    most = wanted + _SPARE_ROUNDS + 2 * min(flat.y.size, _WALKABLE)
    more = (progress.quiet < wanted) & (done <= most)
    if flat.is_game:  # never end on an equilibrium that has not been tested
        more |= (done % 2 == 0) & (done > 2) & ~(request.audit & request.proposed[0])
    return more


def _verdict(flat: Flat, request: Request, end: Progress) -> Found:
    """In an audit, what settles a response is that further rounds could not improve on it."""
    best = end.found.best
    settled = end.quiet >= _rounds_wanted(flat, request, end.found)
    if not flat.smooth:  # solves that all stall improve on nothing, so one must have got there
        settled &= _is_witnessed(best, end.witness)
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
        functools.partial(_unfinished, flat, request),
        functools.partial(rounds.advance, task, request, strict),
        Progress(found=nothing, quiet=zero, last=request.y, witness=witness),
    )
    return _verdict(flat, request, end)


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
