"""Make the leader's integers meet the rows that involve nothing else, such as a budget."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._analysis.structure import Structure
from jaxbl._arrays import lanewise
from jaxbl._model.task import Task
from jaxbl._solvers.coloring import Jacobian
from jaxbl._solvers.pattern import Pattern, collect, take
from jaxbl._tolerances import tolerances

_EXTRA_MOVES = 50  # beyond one for each variable; enough for integers with a short range


@functools.lru_cache(maxsize=64)
def _integer_rows(structure: Structure) -> tuple[np.ndarray, Jacobian]:
    """The leader's outputs that are linear rows in its integers alone, and their Jacobian."""
    leader, space = structure.leader, structure.flat.x
    count = len(structure.own_rows)
    pattern = leader.jacobian[1 : 1 + count][:, : space.size]
    pure = (pattern[:, ~space.integer].sum(1) == 0) & (leader.degrees("x")[1:][:count] == 1)
    (rows,) = np.nonzero(structure.own_rows & pure)
    return 1 + rows, Jacobian(Pattern(pattern[rows]))


def repaired(task: Task, x: Array, priority: Array, seed: Array) -> Array:
    """Move one integer at a time by 1, at random among the moves that lessen the violation.

    A variable whose `priority` is later by 1 moves only when no other can. So a flip that
    breaks a budget becomes a swap.
    """
    if task.structure is None:
        return x
    flat, (outputs, jacobian) = task.flat, _integer_rows(task.known)
    if not jacobian.pattern.size:
        return x
    pattern, space = jacobian.pattern, flat.x

    def rows(x: Array) -> Array:
        return take(task.leader(x, jnp.asarray(flat.y.origin), jnp.zeros(flat.rows)), outputs)

    entries = jacobian(rows, jnp.asarray(space.origin))[:, None]
    norms = pattern.norms(entries)
    equality = take(jnp.asarray(outputs > flat.leader.inequalities), pattern.rows)[:, None]
    unit = take(jnp.where(norms > 0, norms, 1), pattern.rows)

    def violation(values: Array) -> Array:
        return jnp.where(equality, abs(values), values.clip(0)) / unit

    def move(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, x, values, _ = carry
        now = take(values, pattern.rows)
        up, down = (
            collect(violation(now + sign * entries) - violation(now), pattern.columns, space.size)
            for sign in (1, -1)
        )
        up = (up < -tolerances().close) & (x < space.high[:, None])
        down = (down < -tolerances().close) & (x > space.low[:, None])
        order = priority + _random.uniform(_random.fold(seed, count), x.shape)
        picked = jax.nn.one_hot(jnp.where(up | down, order, jnp.inf).argmin(0), space.size, axis=0)
        step = picked * jnp.where(up, 1.0, jnp.where(down, -1.0, 0))
        return count + 1, x + step, values + pattern.times(entries, step), (up | down).any()

    first = (jnp.int32(0), x, lanewise(rows)(x), jnp.bool_(True))
    return jax.lax.while_loop(lambda c: c[3] & (c[0] < space.size + _EXTRA_MOVES), move, first)[1]


def rounded(task: Task, x: Array, seed: Array) -> Array:
    """Round the integers of a relaxed x. Those that moved most are the first to be repaired."""
    whole = task.flat.x.snap(x)
    return repaired(task, whole, -4 * abs(whole - x), seed)
