"""The follower's answer to one x, with ties broken in the leader's favour."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxbl._arrays import concatenate, split_at
from jaxbl._local import active_set, interior
from jaxbl._model.task import Task
from jaxbl._response import members, refine
from jaxbl._response.judge import judge
from jaxbl._response.members import Members, precedes
from jaxbl._response.search import against, preference, search_one
from jaxbl._tolerances import tolerances

_FEW = 64  # variables and rows, up to which the active-set method beats the sparse solver


def _quadratic(task: Task, x: Array) -> tuple[Array, Members]:
    """Whether strict convexity settles a quadratic follower's answer, and that answer."""
    flat, origin, free = task.flat, task.flat.y.origin, task.flat.y.free
    eye, cuts = np.eye(len(origin), dtype=origin.dtype), [1, 1 + flat.inequalities]

    def outputs(step: Array) -> Array:
        return task.follower(x, origin + jnp.where(free, step, 0))

    zero = jnp.zeros_like(origin)
    hessian = jax.hessian(lambda step: outputs(step)[0])(zero) + eye * ~free
    (gradient,), g_slopes, h_slopes = split_at(jax.jacfwd(outputs)(zero), cuts)
    _, g, h = split_at(outputs(zero), cuts)
    gaps = concatenate([flat.y.low - origin, origin - flat.y.high])
    bounds = np.append(flat.y.has_low, flat.y.has_high)
    # Equalities and bounds become inequalities. A last, empty row keeps every array non-empty.
    rows = [g_slopes, h_slopes, -h_slopes, np.concatenate([-eye, eye])[bounds], zero[None]]
    offsets = [g, h, -h, gaps[bounds], zero[:1]]
    answer = active_set.minimize(hessian, gradient, *map(concatenate, (rows, offsets)))
    below, up, down, _ = split_at(answer.duals, np.cumsum([len(g), len(h), len(h)]))
    duals = concatenate([below, up - down])[:, None]
    y, settled = flat.y.clip(origin + answer.z)[:, None], jnp.full(1, interior.SETTLED)
    result = interior.Result(y, duals, duals, settled, settled, settled, settled < 0)
    response = judge(task, x[:, None], result, strict=1.0)
    feasible = response.standing[0] == members.RESPONSE
    return jnp.where(feasible, answer.optimal, answer.infeasible), response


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


def searched(task: Task, x: Array) -> Members:
    """The answer of any follower."""
    flat = task.flat
    best = search_one(task, x, tolerances().strict).best.take(np.zeros(1, np.int32))
    if flat.is_game or not refine.is_affordable(flat):
        return best
    return _break_ties(task, best).where(best.standing == members.RESPONSE, best)


def respond(task: Task, x: Array, answer: Callable[[Task, Array], Members]) -> Members:
    """One member: the best response to `x` that the leader likes most.

    A small, strictly convex quadratic follower has a short cut. `answer` serves for all others.
    """
    flat = task.flat
    simple = flat.quadratic and not (
        flat.players[0].linear or flat.is_game or flat.uses_multipliers
    )
    blank, final = Members.blank(flat, 1), jnp.bool_(False)

    def complete(final: Array, response: Members, x: Array, numbers: Any, units: Any) -> Members:
        own = task.given(numbers, units)
        return jax.lax.cond(final, lambda: response, lambda: answer(own, x))

    # One search already fills a CPU's lanes. Batched, all would wait for the slowest.
    run = sequential_vmap(complete) if jax.default_backend() == "cpu" else complete
    if task.structure is not None and not (simple and flat.y.size + flat.rows <= _FEW):
        return answer(task, x)
    if not (simple and interior.is_dense(flat.y.size, flat.rows + 2 * flat.y.size)):
        return run(final, blank, x, task.numbers, task.units)
    # Unlike `lax.cond`, a loop is skipped under `vmap` when no instance needs it.
    return jax.lax.while_loop(
        lambda c: ~c[0],
        lambda c: (jnp.bool_(True), run(*c, c[1].x[:, 0], task.numbers, task.units)),
        _quadratic(task, x),
    )[1]
