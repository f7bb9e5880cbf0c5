"""Derivatives of a convex follower's response and of the leader's optimum, on their active sets."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate
from jaxbl._followers import sparse_convex
from jaxbl._model.joint import joint_of
from jaxbl._model.task import Task
from jaxbl._refiners import relaxation
from jaxbl._solvers.active import ActiveSet
from jaxbl._tolerances import tolerances

_STATIONARY = 1e-2  # a larger slope along the active set, over the whole slope, is no optimum


def of_response(task: Task, x: Array, y: Array, multipliers: Array) -> tuple[Array, Array]:
    """One response (y, multipliers), unchanged but with derivatives in x and the task's args."""
    flat, form, joint = task.flat, sparse_convex.form_of(task.known), joint_of(task.known)
    frozen, (still, y, multipliers) = task.frozen(), jax.lax.stop_gradient((x, y, multipliers))
    parts = joint.split(joint.complete(still, y, multipliers, frozen.args))
    point, duals = concatenate([y, parts.sums]), concatenate([multipliers, parts.sum_prices])

    def conditions(point: Array, duals: Array) -> tuple[Array, Array]:
        values, pullback = jax.vjp(lambda point: sparse_convex.outputs(task, point, x), point)
        return pullback(concatenate([jnp.ones(1), duals]))[0], values[1:]

    program = sparse_convex.program(frozen, still[:, None], y[:, None])
    point, duals = ActiveSet.by_forces(form.system, program, duals).follow(conditions, point, duals)
    return point[: flat.y.size], duals[: flat.rows]


def of_optimum(task: Task, x: Array, y: Array, multipliers: Array) -> tuple[Array, Array]:
    """[x; y; multipliers] with derivatives in the task's args, and whether those are meaningful.

    Whatever is 0 at the optimum, slack or multiplier, is held at 0.
    """
    joint, frozen = joint_of(task.known), task.frozen()
    point = joint.complete(x, y, multipliers, frozen.args)
    program = relaxation.linearized(frozen, point[:, None])
    # The leader's curvature along the active set is not in the matrix. This stands in for it.
    program = relaxation.with_proximal(frozen, program, abs(program.gradient * program.unit).max(0))
    whole = np.pad(task.flat.x.integer, (0, joint.size - len(x)))[:, None]
    active = ActiveSet.by_slacks(joint.form.system, program, whole, tolerances().close ** 0.75)
    duals, slope = active.multipliers()

    def conditions(point: Array, duals: Array) -> tuple[Array, Array]:
        values, pullback = jax.vjp(lambda point: joint.outputs(point, task.args), point)
        return pullback(concatenate([jnp.ones(1), duals]))[0], values[1:]

    parts = joint.split(active.follow(conditions, point, duals, exact=False)[0])
    return concatenate([parts.x, parts.y, parts.multipliers]), slope <= _STATIONARY
