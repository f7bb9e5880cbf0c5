"""Questions about one x, for a convex follower: its answer, and the check of a given one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate
from jaxbl._convex import paths, response
from jaxbl._convex.response import Answer
from jaxbl._model.task import Task
from jaxbl._response import members
from jaxbl._response.members import Members, against
from jaxbl._sparse import convex


def _solve(task: Task, x: Array) -> Answer:
    return response.solve(task, x[:, None], jnp.asarray(task.flat.y.origin[:, None]))


def _side_by_side(*answers: Answer) -> Answer:
    return jax.tree.map(lambda *parts: concatenate(parts, -1), *answers)


def respond(task: Task, x: Array) -> Members:
    """One member: the best response to `x` that the leader likes most."""
    answer = _solve(task, x)
    if not paths.is_useful(task.known):
        return response.judged(task, answer)
    path = paths.begun(
        task, answer, phase=jnp.where(answer.plausible, paths.EXACT, paths.IDLE).astype(jnp.int32)
    )
    landed = paths.answer(task, paths.advance(task, path, paths.LANDINGS + 2, move_x=False)[0])
    found = response.judged(task, _side_by_side(answer, landed._replace(x=answer.x)))
    plain, rival = (found.take(np.array([lane])) for lane in range(2))
    return rival.where(members.outdoes(rival, plain) & (rival.standing == members.RESPONSE), plain)


def audit(task: Task, x: Array, y: Array, multipliers: Array | None) -> Members:
    """A given point, as a member whose floor is the dual bound of the follower's own solution."""
    answer = _solve(task, x)
    given = answer._replace(
        y=y[:, None],
        multipliers=answer.multipliers if multipliers is None else multipliers[:, None],
    )
    found = response.examined(task, _side_by_side(answer, given))
    solved, point = (found.take(np.array([lane])) for lane in range(2))
    # Multipliers that the leader sees are part of the response, and must prove it themselves.
    if task.flat.uses_multipliers:
        point = against(point, point.floor)
    floor = jnp.where(
        answer.outcome[None] == convex.INFEASIBLE, jnp.inf, jnp.maximum(solved.floor, point.floor)
    )
    return against(point, jnp.where(answer.outcome[None] == convex.UNBOUNDED, -jnp.inf, floor))
