"""Give finished answers their derivatives. The searches themselves are never differentiated."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbl._local.program import Program
from jaxbl._local.sensitivity import follow
from jaxbl._model.task import Task
from jaxbl._response import follower, refine
from jaxbl._response.members import Members


def _only_if(success: Array, tree: Any) -> Any:
    """The same values, with no derivative unless `success`, so that one failure spoils no other."""

    def gate(leaf: Array) -> Array:
        return (
            jnp.where(success, leaf, jax.lax.stop_gradient(leaf))
            if leaf.dtype.kind == "f"
            else leaf
        )

    return jax.tree.map(gate, tree)


def of_response(
    task: Task, x: Array, response: Members, success: Array
) -> tuple[Array, Array, Array]:
    """(y, multipliers, follower values), differentiable in x and in the task's args."""
    flat, (x, args) = task.flat, _only_if(success, (x, task.args))
    point = follower.differentiable(
        Task(flat, args, task.units), x, response.y[:, 0], response.multipliers[:, 0]
    )
    return _only_if(success, (*point, flat.follower(x, point[0], args)[: len(flat.players)]))


def of_optimum(task: Task, best: Members, success: Array) -> tuple[Array, Array, Array]:
    """([x; y; multipliers], leader value, follower values), differentiable in the task's args."""
    flat = task.flat

    def build(args: Any, fixed: Any) -> tuple[Program, Any]:
        return refine.program(Task(flat, args, fixed[0])), fixed[1]

    @jax.custom_jvp
    def optimum(args: Any, units: Any, best: Members) -> tuple[Array, Array, Array]:
        return best.table[: refine.size(flat), 0], best.leader_value[0], best.follower_value[:, 0]

    @optimum.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        args, (units, best) = primals[0], jax.lax.stop_gradient(primals[1:])
        # The single-level problem's own multipliers come from solving it again from the optimum.
        frozen = Task(flat, jax.lax.stop_gradient(args), units)
        result = refine.solve(frozen, best, jnp.full(1, 1e-5))
        _, unit, data = jax.tree.map(lambda a: a[..., 0], refine.frame(frozen, best, move_x=True))

        def outputs(args: Any) -> tuple[Array, Array, Array]:
            point, _ = follow(build, args, (units, data), result.z[:, 0], result.duals[:, 0], unit)
            x, y, multipliers = refine.split(flat, point)
            return (
                point,
                flat.leader.exact(x, y, multipliers, *args)[0],
                flat.follower(x, y, args)[: len(flat.players)],
            )

        values, changes = jax.jvp(outputs, (args,), (tangents[0],))
        # If that solve left for another value, the optimum is held by a jump in the response,
        # which KKT conditions cannot see.
        holds = abs(values[1] - best.leader_value[0]) <= 1e3 * best.margin[0]
        return optimum(*primals), jax.tree.map(
            lambda c: c * jnp.where(holds, 1.0, jnp.nan), changes
        )

    return _only_if(success, optimum(_only_if(success, task.args), task.units, best))
