"""Questions about one x, for a convex follower: its answer, and the check of a given one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate
from jaxbl._certificate import members
from jaxbl._certificate.members import Members, against
from jaxbl._followers import sparse_convex
from jaxbl._followers.sparse_convex import Answer
from jaxbl._model.task import Task
from jaxbl._refiners import paths
from jaxbl._solvers import mehrotra


def _solve(task: Task, x: Array) -> Answer:
    return sparse_convex.solve(task, x[:, None], jnp.asarray(task.flat.y.origin[:, None]))


def _side_by_side(*answers: Answer) -> Answer:
    return jax.tree.map(lambda *parts: concatenate(parts, -1), *answers)


def respond(task: Task, x: Array) -> Members:
    """One member: the best response to `x` that the leader likes most."""
    answer = _solve(task, x)
    if not paths.is_useful(task.known):
        return sparse_convex.judged(task, answer)
    path = paths.begun(
        task, answer, phase=jnp.where(answer.plausible, paths.EXACT, paths.IDLE).astype(jnp.int32)
    )
    on_piece = paths.answer(task, paths.advance(task, path, paths.PIECES + 2, move_x=False)[0])
    found = sparse_convex.judged(task, _side_by_side(answer, on_piece._replace(x=answer.x)))
    plain, rival = (found.take(np.array([lane])) for lane in range(2))
    return rival.where(members.outdoes(rival, plain) & (rival.verdict == members.RESPONSE), plain)


def audit(task: Task, x: Array, y: Array, multipliers: Array | None) -> Members:
    """A given point, as a member whose floor is the dual bound of the follower's own solution."""
    answer = _solve(task, x)
    given = answer._replace(
        y=y[:, None],
        multipliers=answer.multipliers if multipliers is None else multipliers[:, None],
    )
    found = sparse_convex.examined(task, _side_by_side(answer, given))
    solved, point = (found.take(np.array([lane])) for lane in range(2))
    # Multipliers that the leader sees are part of the response, and must prove it themselves.
    if task.flat.uses_multipliers:
        point = against(point, point.best_cost)
    best_cost = jnp.where(
        answer.outcome[None] == mehrotra.INFEASIBLE,
        jnp.inf,
        jnp.maximum(solved.best_cost, point.best_cost),
    )
    return against(
        point, jnp.where(answer.outcome[None] == mehrotra.UNBOUNDED, -jnp.inf, best_cost)
    )
