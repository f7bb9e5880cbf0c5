"""The follower's answer to one x, with ties broken in the leader's favour."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxbl._arrays import concatenate, split_at
from jaxbl._certificate import members
from jaxbl._certificate.judge import OUT_OF_REACH, judge
from jaxbl._certificate.members import Members, against, first_of, preference
from jaxbl._followers import enumeration
from jaxbl._followers.answers import WARM_BARRIER
from jaxbl._followers.multistart import search_one
from jaxbl._model.task import Task
from jaxbl._refiners import single_level
from jaxbl._solvers import active_set, interior, looping, updates
from jaxbl._tolerances import tolerances

_FEW = 64  # variables and rows, up to which the active-set method beats the sparse solver
_GROUP = 64  # instances that it solves side by side on a CPU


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
    allowed = jnp.minimum(tol.absolute, tol.relative * change / 4)
    allowed = jnp.where(noise > OUT_OF_REACH * tol.absolute, noise, allowed)
    return (violation <= allowed).all() & jnp.isfinite(values[0])


def _quadratic(task: Task, x: Array) -> tuple[Array, Answer]:
    """Whether strict convexity settles a quadratic follower's answer, and that answer."""
    flat, origin, free = task.flat, task.flat.y.origin, task.flat.y.free
    eye, cuts = np.eye(len(origin), dtype=origin.dtype), [1, 1 + flat.inequalities]

    def outputs(step: Array, x: Array = x) -> Array:
        return task.follower(x, origin + jnp.where(free, step, 0))

    zero = jnp.zeros_like(origin)
    hessian = jax.hessian(lambda step: outputs(step)[0])(zero) + eye * ~free
    gradient = jax.grad(lambda step: outputs(step)[0])(zero)
    # Slopes that hold at any x are read at one, so that a batch of x shares them.
    anywhere = flat.x.origin if flat.players[0].fixed_slopes else x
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


def _best(candidates: Members) -> Members:
    return candidates.take(first_of(*preference(candidates))[None])


def _refined(task: Task, seeds: Members) -> Members:
    """The leader's best point near each seed, at the same x."""
    refined = single_level.solve(
        task, seeds, jnp.full(seeds.x.shape[1], WARM_BARRIER), move_x=False
    )
    x, y, multipliers = single_level.split(task.flat, refined.z)
    result = interior.Result.at(y, multipliers)._replace(
        dual_units=seeds.multiplier_units,
        scale=seeds.follower_scale,
        outcome=jnp.where(single_level.is_tight(refined), updates.SETTLED, updates.RUNNING),
    )
    return against(judge(task, x, result, tolerances().strict), seeds.best_cost)


def _refined_in_each_combination(task: Task, response: Members) -> Members:
    """Each combination of the follower's integers may have ties of its own."""
    size, count = enumeration.batches(task, enumeration.widest(single_level.size(task.flat)))
    seeds = response.take(np.zeros(size, np.int32))

    def best_of(indices: Array) -> Array:
        y = enumeration.with_integers(task, seeds.y, indices)
        return _best(_refined(task, seeds.replace(y=y))).table[:, 0]

    tables = jax.lax.map(best_of, np.arange(count * size, dtype=np.int32).reshape(count, size))
    return _best(Members(tables.T, response.sizes))


def _break_ties(task: Task, response: Members) -> Members:
    rival = (_refined_in_each_combination if task.flat.integers else _refined)(task, response)
    return rival.where(members.outdoes(rival, response), response)


def searched(task: Task, x: Array) -> Members:
    """The answer of any follower."""
    flat = task.flat
    best = search_one(task, x, tolerances().strict).best.take(np.zeros(1, np.int32))
    if flat.is_game or flat.only_integers or not single_level.is_affordable(flat):
        return best
    return _break_ties(task, best).where(best.verdict == members.RESPONSE, best)


def respond(task: Task, x: Array, general: Callable[[Task, Array], Members]) -> Answer:
    """The best response to `x` that the leader likes most.

    A small, strictly convex quadratic follower has a short cut. `general` serves for all others.
    """
    flat = task.flat
    simple = flat.quadratic and not (
        flat.players[0].linear or flat.is_game or flat.uses_multipliers or flat.integers
    )

    def answer(task: Task, x: Array) -> Answer:
        found = general(task, x)
        return Answer(found.y[:, 0], found.multipliers[:, 0], found.verdict[0] == members.RESPONSE)

    def complete(final: Array, known: Answer, x: Array, numbers: Any, units: Any) -> Answer:
        return jax.lax.cond(final, lambda: known, lambda: answer(task.given(numbers, units), x))

    # One search already fills a CPU's lanes. Batched, all would wait for the slowest.
    run = complete if task.accelerated else sequential_vmap(complete)
    if task.structure is not None and not (simple and flat.y.size + flat.rows <= _FEW):
        return answer(task, x)
    if not (simple and interior.is_dense(flat.y.size, flat.rows + 2 * flat.y.size)):
        blank = Answer(jnp.zeros(flat.y.size), jnp.zeros(flat.rows), jnp.bool_(False))
        return run(blank.success, blank, x, task.numbers, task.units)
    # Unlike `lax.cond`, a loop is skipped under `vmap` when no instance needs it. It carries x, so
    # that XLA moves none of its work in front of it.
    return jax.lax.while_loop(
        lambda carry: ~carry[0],
        lambda carry: (jnp.bool_(True), run(*carry, task.numbers, task.units), jnp.zeros_like(x)),
        (*_quadratic(task, x), x),
    )[1]
