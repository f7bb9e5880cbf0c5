"""Solve a program over the single-level problem with the leader's convex rows as they are.

Their tangents would let a step run far outside a narrow row, such as one that keeps a loss near
its least value.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate, lanewise, total
from jaxbl._model.joint import Curved, joint_of
from jaxbl._model.task import Task
from jaxbl._solvers import mehrotra
from jaxbl._solvers.pattern import collect, take
from jaxbl._solvers.quadratic import Quadratic, Smooth


def _smooth(task: Task, program: Quadratic, curved: Curved) -> Smooth:
    joint, form = joint_of(task.known), joint_of(task.known).form
    entries = np.isin(form.jacobian.rows, curved.rows)
    straight = jnp.where(entries[:, None], 0, program.jacobian)
    places = joint.hessian_places(curved.form.hessian)

    def outputs(point: Array, weights: Array) -> Array:
        """The weighted sum of the curved rows, and then those."""
        rows = take(joint.leader(joint.split(point), task.args), 1 + curved.rows)
        return concatenate([(weights @ jnp.where(rows > -jnp.inf, rows, 0))[None], rows])

    def model(point: Array, multipliers: Array) -> tuple[Array, Array]:
        """The value and the gradient of the Lagrangian's other terms."""
        step = point - program.point
        slope = program.gradient + form.jacobian.transposed_times(straight, multipliers)
        bend = form.hessian.times(program.hessian, step)
        return total(step * (slope + bend / 2)), slope + bend

    def value(point: Array, multipliers: Array) -> Array:
        own = lanewise(outputs)(point, take(multipliers, curved.rows))[0]
        return model(point, multipliers)[0] + own

    def derivatives(point: Array, multipliers: Array) -> tuple[Array, Array]:
        gradient, hessian = curved.form.objective(outputs, point, take(multipliers, curved.rows))
        hessian = program.hessian + collect(hessian, places, form.hessian.size)
        return model(point, multipliers)[1] + gradient, hessian

    def rows(point: Array) -> tuple[Array, Array]:
        unused = jnp.zeros((len(curved.rows), point.shape[1]))
        values, slopes = curved.form.rows(outputs, point, unused)
        linear = program.rows + form.jacobian.times(straight, point - program.point)
        slopes = collect(slopes, np.flatnonzero(entries), form.jacobian.size)
        return linear.at[curved.rows].set(values), straight + slopes

    return Smooth(value, derivatives, rows, np.isin(np.arange(len(program.rows)), curved.rows))


def minimize(task: Task, program: Quadratic, **options: Any) -> mehrotra.Optimum:
    """The options are those of `mehrotra.minimize`."""
    joint = joint_of(task.known)
    system, pattern = joint.form.system.on(task.accelerated), joint.form.hessian
    if (curved := joint.curved) is None:
        return mehrotra.minimize(system, program, **options)
    # A smooth program has no ridge of its own, and cannot tell that no variable moves a row.
    ridge = take(jnp.broadcast_to(program.ridge, program.point.shape), pattern.rows)
    moving = take(jnp.where(program.low < program.high, 1.0, 0), curved.form.jacobian.columns)
    rows = jnp.where(curved.form.jacobian.norms(moving) > 0, program.rows[curved.rows], -jnp.inf)
    program = program._replace(
        hessian=program.hessian + jnp.where((pattern.rows == pattern.columns)[:, None], ridge, 0),
        ridge=0.0,
        rows=program.rows.at[curved.rows].set(rows),
    )
    return mehrotra.minimize(system, program, smooth=_smooth(task, program, curved), **options)
