"""The follower's answer to one x, with ties broken in the leader's favour."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._local import interior
from jaxbl._local.dense import Dense, solve_positive
from jaxbl._local.program import Stage, total
from jaxbl._model.task import Task
from jaxbl._response import follower, members, refine
from jaxbl._response.judge import judge
from jaxbl._response.members import Members, precedes
from jaxbl._response.search import against, preference, search_one
from jaxbl._tolerances import tolerances


def _if_needed(needed: Array, improve: Callable[[Any], Any], value: Any) -> Any:
    """Like `lax.cond`, but under `vmap` it is still skipped when no instance needs it."""
    return jax.lax.while_loop(
        lambda c: c[0], lambda c: (jnp.bool_(False), improve(c[1])), (needed, value)
    )[1]


def _quadratic(task: Task, x: Array) -> tuple[Members, Array]:
    """One local solve, and whether strict convexity proves its answer the only one."""
    flat, tol = task.flat, tolerances()
    start, one = jnp.asarray(flat.y.origin)[:, None], jnp.ones(1)
    data, unit = (x[:, None], start, one < 0), task.units.y[:, None]
    hessian = Dense(
        follower.program(task), start, unit, data, Stage(one), jnp.zeros((flat.rows, 1))
    ).hessian
    eye = np.eye(flat.y.size, dtype=bool)[..., None]
    lowered = jnp.where(eye, jnp.where(unit[None] > 0, hessian * (1 - tol.eps**0.5), 1), hessian)
    strictly_convex = jnp.isfinite(total(solve_positive(lowered, jnp.ones_like(start))))[0]
    result = follower.solve(task, data, start, 1e-2 * one, one > 0, 0)
    return judge(task, data[0], result, tol.strict), strictly_convex


def _break_ties(task: Task, response: Members) -> Members:
    refined = refine.solve(task, response, jnp.full(1, 1e-3), move_x=False)
    point, tight = refined.z, refine.is_tight(refined)
    x, y, multipliers = refine.split(task.flat, point)
    outcome = jnp.where(tight, interior.SETTLED, interior.RUNNING)
    result = interior.Result(
        y, multipliers, response.multiplier_units, response.follower_scale, outcome, outcome, tight
    )
    rival = against(judge(task, x, result, tolerances().strict), response.floor)
    # The solver's own answer is the more exact, so the rival must be worth something.
    standing, excess, value = preference(response)
    return rival.where(
        precedes(preference(rival), (standing, excess, value - response.margin)), response
    )


def respond(task: Task, x: Array) -> Members:
    """One member: the best response to `x` that the leader likes most."""
    flat = task.flat

    def thorough(first: Members) -> Members:
        # Reading x from the loop's carry stops XLA from hoisting the search out of `_if_needed`.
        best = search_one(task, first.x[:, 0], tolerances().strict).best.take(np.zeros(1, np.int32))
        if flat.is_game or not refine.is_affordable(flat):
            return best
        return _if_needed(
            best.standing[0] == members.RESPONSE, lambda m: _break_ties(task, m), best
        )

    simple = flat.quadratic and not flat.is_game and not flat.uses_multipliers
    if simple and interior.is_dense(flat.y.size, flat.rows):
        response, unique = _quadratic(task, x)
        return _if_needed(~unique, thorough, response)
    return thorough(Members.blank(flat, 1).replace(x=x[:, None]))
