"""The follower's answer to one x, with a short cut for a strictly convex quadratic program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxbl._arrays import PyTree, concatenate, split_at
from jaxbl._certificate import members
from jaxbl._certificate.judge import allowed
from jaxbl._model.task import Task
from jaxbl._parts import Start
from jaxbl._solvers import active_set, looping
from jaxbl._tolerances import tolerances

_GROUP = 64  # instances that the active-set method solves side by side on a CPU


class Answer(NamedTuple):
    """The follower's answer to one x."""

    y: Array
    multipliers: Array
    success: Array


def _meets_rows(task: Task, x: Array, y: Array, slopes: Array) -> Array:
    """Whether y meets linear rows of these slopes as closely as a certificate asks."""
    flat, tol, values = task.flat, tolerances(), task.follower(x, y)
    violation = jnp.where(np.arange(flat.rows) < flat.inequalities, values[1:], abs(values[1:]))
    change = (abs(slopes) * task.units.y[None]).max(1)
    noise = 4 * tol.eps * (abs(slopes) @ abs(y))
    return (violation <= allowed(change / 4, noise)).all() & jnp.isfinite(values[0])


def _quadratic(task: Task, x: Array) -> tuple[Array, Answer]:
    """Whether strict convexity settles a quadratic follower's answer, and that answer."""
    flat, origin, free = task.flat, task.flat.y.origin, task.flat.y.free
    eye, cuts = np.eye(len(origin), dtype=origin.dtype), [1, 1 + flat.inequalities]

    def outputs(step: Array, x: Array = x) -> Array:
        return task.follower(x, jnp.where(free, step, 0) + origin)

    zero = jnp.zeros_like(origin)
    hessian = jax.hessian(lambda step: outputs(step)[0])(zero) + eye * ~free
    gradient = jax.grad(lambda step: outputs(step)[0])(zero)
    # Slopes that hold at any x are read at one, so that a batch of x shares them.
    anywhere = flat.x.origin if flat.players[0].degree.fixed_slopes else x
    _, g_slopes, h_slopes = split_at(jax.jacfwd(outputs)(zero, anywhere), cuts)
    _, g, h = split_at(outputs(zero), cuts)
    gaps = concatenate([flat.y.low - origin, origin - flat.y.high])
    bounds = np.append(flat.y.has_low, flat.y.has_high)
    # Equalities and bounds become inequalities. A last, empty row keeps every array non-empty.
    rows = [g_slopes, h_slopes, -h_slopes, np.concatenate([-eye, eye])[bounds], zero[None]]
    offsets = [g, h, -h, gaps[bounds], zero[:1]]
    minimize = (
        active_set.minimize if task.accelerated else looping.in_groups(active_set.minimize, _GROUP)
    )
    answer = minimize(hessian, gradient, concatenate(rows), concatenate(offsets))
    below, up, down, _ = split_at(answer.duals, np.cumsum([len(g), len(h), len(h)]))
    y = flat.y.clip(origin + answer.z)
    feasible = _meets_rows(task, x, y, concatenate([g_slopes, h_slopes]))
    final = jnp.where(feasible, answer.optimal, answer.infeasible)
    return final, Answer(y, concatenate([below, up - down]), feasible)


def _solved(task: Task, x: Array, start: Start | None) -> Answer:
    found = task.plan.follower.respond(task, x, start)
    if task.plan.ties is not None:
        found = task.plan.ties.broken(task, found)
    return Answer(found.y[:, 0], found.multipliers[:, 0], found.verdict[0] == members.RESPONSE)


def respond(task: Task, x: Array, start: Start | None = None) -> Answer:
    """The best response to `x` that the leader likes most."""
    plan, flat = task.plan, task.flat

    def complete(final: Array, known: Answer, x: Array, start: PyTree, arrays: PyTree) -> Answer:
        return jax.lax.cond(final, lambda: known, lambda: _solved(task.given(*arrays), x, start))

    run = sequential_vmap(complete) if plan.sequential else complete
    if not plan.active_set:
        blank = Answer(jnp.zeros(flat.y.size), jnp.zeros(flat.duals), jnp.bool_(False))
        if plan.sequential:
            return run(blank.success, blank, x, start, task.arrays)
        return _solved(task, x, start)
    # Unlike `lax.cond`, a loop is skipped under `vmap` when no instance needs it. It carries x, so
    # that XLA moves none of its work in front of it.
    return jax.lax.while_loop(
        lambda carry: ~carry[0],
        lambda carry: (jnp.bool_(True), run(*carry, start, task.arrays), jnp.zeros_like(x)),
        (*_quadratic(task, x), x),
    )[1]
