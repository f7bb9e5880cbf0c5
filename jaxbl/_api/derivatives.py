"""Give finished answers their derivatives. The searches themselves are never differentiated."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbl._certificate.members import Members
from jaxbl._followers import local, sensitivity
from jaxbl._followers.ties import Answer
from jaxbl._model.task import Task
from jaxbl._refiners import paths, single_level
from jaxbl._solvers.implicit import follow
from jaxbl._solvers.nonlinear import Program
from jaxbl._tolerances import full_precision


def _only_if(success: Array, tree: Any) -> Any:
    """The same values, with no derivative unless `success`, so that one failure spoils no other."""

    def gate(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return jnp.where(success, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(gate, tree)


def of_response(
    task: Task, x: Array, response: Answer, success: Array
) -> tuple[Array, Array, Array]:
    """(y, multipliers, follower values), differentiable in x and in the task's args."""
    x, data = _only_if(success, (x, task.numbers.data))
    flat, task = task.flat, task.with_data(data)
    differentiable = local.differentiable if task.structure is None else sensitivity.of_response
    point = differentiable(task, x, response.y, response.multipliers)
    return _only_if(success, (*point, flat.follower(x, point[0], task.args)[: len(flat.players)]))


Moving = Callable[[Any], tuple[Array, Any]]  # args -> ([x; y; multipliers], whether that holds)


def _resolved(task: Task, best: Members) -> Moving:
    """The optimum as a function of args, by solving the single-level problem again from it."""
    result = single_level.solve(task, best, jnp.full(1, 1e-5))
    _, unit, data = jax.tree.map(lambda a: a[..., 0], single_level.frame(task, best, move_x=True))
    # If that solve left for another value, the optimum is held by a jump in the response,
    # which KKT conditions cannot see.
    x, y, multipliers = single_level.split(task.flat, result.z[:, 0])
    holds = abs(task.leader(x, y, multipliers)[0] - best.leader_value[0]) <= 1e3 * best.margin[0]
    fixed = (task.numbers, task.units, data)

    def build(args: Any, fixed: Any) -> tuple[Program, Any]:
        return single_level.program(task.given(*fixed[:2]).with_data(args)), fixed[2]

    return lambda args: (
        follow(build, args, fixed, result.z[:, 0], result.duals[:, 0], unit)[0],
        holds,
    )


def _on_active_set(task: Task, best: Members) -> Moving:
    """The optimum as a function of args, for a convex follower."""
    point = (best.x[:, 0], best.y[:, 0], best.multipliers[:, 0])
    return lambda args: sensitivity.of_optimum(task.with_data(args), *point)


def of_optimum(task: Task, best: Members, success: Array) -> tuple[Array, Array, Array]:
    """([x; y; multipliers], leader value, follower values), differentiable in the task's args."""
    flat, structure = task.flat, task.structure

    @jax.custom_jvp
    def optimum(args: Any, fixed: Any, best: Members) -> tuple[Array, Array, Array]:
        return (
            best.table[: single_level.size(flat), 0],
            best.leader_value[0],
            best.follower_value[:, 0],
        )

    @optimum.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        _, fixed, best = jax.lax.stop_gradient(primals)
        sparse = structure is not None and paths.has_system(structure)
        frozen = dataclasses.replace(
            task.given(*fixed), mesh=None, structure=structure if sparse else None
        )

        def outputs(args: Any) -> tuple[tuple[Array, Array, Array], Array]:
            point, holds = moving(args)
            x, y, multipliers = single_level.split(flat, point)
            moved = frozen.with_data(args)
            ours, theirs = moved.leader(x, y, multipliers), moved.follower(x, y)
            return (point, ours[0], theirs[: len(flat.players)]), holds

        with full_precision():  # a rule is traced when the caller differentiates
            moving = (_on_active_set if sparse else _resolved)(frozen, best)
            _, changes, holds = jax.jvp(outputs, primals[:1], tangents[:1], has_aux=True)
        return optimum(*primals), jax.tree.map(
            lambda c: c * jnp.where(holds, 1.0, jnp.nan), changes
        )

    args, fixed = _only_if(success, task.numbers.data), (task.numbers, task.units)
    return _only_if(success, optimum(args, fixed, best))
