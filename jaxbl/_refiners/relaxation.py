"""Convex quadratic programs over the single-level problem, which differ in their complementarity.

A penalised program pays for the products of slacks and multipliers, linearised at its point. A
program on one piece of the response holds one of each pair at zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate, lanewise, largest, total
from jaxbl._followers import sparse_convex
from jaxbl._model.joint import joint_of
from jaxbl._model.task import Task
from jaxbl._solvers.pattern import collect, take
from jaxbl._solvers.quadratic import Quadratic

_RADIUS = 10.0  # the longest step, in units or in a variable's own value; it keeps programs bounded


class Pairs(NamedTuple):
    """The complementary pairs at a point, and their natural sizes."""

    slack: Array
    duals: Array
    slack_unit: Array
    dual_unit: Array

    @property
    def scale(self) -> Array:
        """The natural size of the duality gap."""
        return largest(self.slack_unit * self.dual_unit) + float(not len(self.slack))


def outputs(task: Task, points: Array) -> Array:
    """The leader's objective and all rows, in each lane."""
    return lanewise(lambda point: joint_of(task.known).outputs(point, task.args))(points)


def linearized(task: Task, points: Array) -> Quadratic:
    """The single-level problem about these points, with no complementarity."""
    joint, unit = joint_of(task.known), task.joint_units[:, None]

    def function(point: Array, _: None) -> Array:
        return joint.outputs(point, task.args)

    rows, jacobian = joint.form.rows(function, points, None)
    gradient, hessian = joint.form.objective(function, points, None)
    reach, bounds = _RADIUS * jnp.maximum(unit, abs(points)), joint.bounds(task.flat)
    return Quadratic(
        point=points,
        gradient=gradient,
        hessian=hessian if task.known.convex_leader else jnp.zeros_like(hessian),
        rows=rows,
        jacobian=jacobian,
        equality=joint.form.equality[:, None],
        low=jnp.maximum(bounds.low[:, None], points - reach),
        high=jnp.minimum(bounds.high[:, None], points + reach),
        unit=unit,
    )


def slope(program: Quadratic) -> Array:
    """The natural size of the leader's objective."""
    steepest = largest(abs(program.gradient) * program.unit)
    return jnp.where(steepest > 0, steepest, 1)


def slacks(task: Task, points: Array, rows: Array) -> Array:
    return lanewise(lambda *a: joint_of(task.known).slacks(task.flat, *a))(points, rows).clip(0)


def pairs_of(task: Task, program: Quadratic) -> Pairs:
    joint = joint_of(task.known)
    rows = take(joint.form.jacobian.norms(program.jacobian, program.unit), joint.inequalities)
    bounds = take(task.units.y, np.append(joint.below, joint.above))[:, None]
    return Pairs(
        slack=slacks(task, program.point, program.rows),
        duals=take(program.point, joint.duals),
        slack_unit=concatenate([jnp.where(rows > 0, rows, 1), jnp.tile(bounds, rows.shape[1])]),
        dual_unit=take(program.unit, joint.duals),
    )


def penalised(task: Task, program: Quadratic, pairs: Pairs, weights: Array) -> Quadratic:
    """Add the pairs' products, linearised, with (2, pairs, lanes) weights on slacks and duals."""
    joint, size = joint_of(task.known), len(program.point)
    rows, lower, upper = joint.split_pairs(weights[0] * pairs.duals)
    row_weights = collect(rows, joint.inequalities, len(program.rows))
    gradient = program.gradient - joint.form.jacobian.transposed_times(
        program.jacobian, row_weights
    )
    places = [joint.places.y[joint.below], joint.places.y[joint.above], joint.duals]
    terms = concatenate([lower, -upper, weights[1] * pairs.slack])
    return program._replace(gradient=gradient + collect(terms, np.concatenate(places), size))


def metric(task: Task, program: Quadratic) -> Quadratic:
    """A program whose curvature alone stands for what linearising the products leaves out.

    That is twice the follower's own, which is exact for the gap at fixed x and for a revenue.
    A linear follower has none, and steps are then measured in the units of x.
    """
    joint, form = joint_of(task.known), sparse_convex.form_of(task.known)
    if form.hessian.size:
        parts = joint.split(program.point)
        entries = 2 * sparse_convex.program(task, parts.x, parts.y, parts.multipliers).hessian
        places = joint.hessian_places(form.hessian, first=task.flat.x.size)
        hessian = collect(entries, places, len(program.hessian))
        return program._replace(hessian=hessian, ridge=jnp.zeros_like(program.unit))
    return with_proximal(
        task, program._replace(hessian=jnp.zeros_like(program.hessian)), jnp.ones(1)
    )


def with_proximal(task: Task, program: Quadratic, strength: Array) -> Quadratic:
    """Add a proximal term in x, with this curvature in its units."""
    in_x = np.arange(len(program.unit))[:, None] < task.flat.x.size
    return program._replace(
        ridge=program.ridge + jnp.where(in_x, strength[None] / program.unit**2, 0)
    )


def with_curvature(program: Quadratic, metric: Quadratic, multiple: Array) -> Quadratic:
    """Add the metric's curvature, times each lane's multiple."""
    return program._replace(
        hessian=program.hessian + multiple[None] * metric.hessian,
        ridge=multiple[None] * metric.ridge,
    )


def nearest(program: Quadratic, strength: Array, lanes: Array) -> Quadratic:
    """In these lanes, the objective becomes the squared length of the step, in units."""
    ridge = strength[None] / jnp.where(program.unit > 0, program.unit, 1) ** 2
    return program._replace(
        gradient=jnp.where(lanes[None], 0, program.gradient),
        hessian=jnp.where(lanes[None], 0, program.hessian),
        ridge=jnp.where(lanes[None], ridge, program.ridge),
    )


def curvature(task: Task, program: Quadratic, step: Array) -> Array:
    """The second derivative of a program's objective along a step."""
    pattern = joint_of(task.known).form.hessian
    return total(step * (pattern.times(program.hessian, step) + program.ridge * step))


def with_margin(task: Task, program: Quadratic, margins: Array) -> Quadratic:
    """Keep each pair's dual above its margin. Its slack is then 0 at every best response."""
    least = collect(margins, joint_of(task.known).duals, len(program.point))
    return program._replace(low=jnp.where(least > 0, least, program.low))


def confined(task: Task, program: Quadratic, held: Array, tight: Array, loose: Array) -> Quadratic:
    """Hold some of x, and zero the slacks of `tight` pairs and the duals of `loose` ones."""
    joint, count = joint_of(task.known), task.flat.x.size
    rows, lower, upper = joint.split_pairs(tight)
    below, above = joint.places.y[joint.below], joint.places.y[joint.above]

    def marked(flags: Array, places: np.ndarray, size: int = joint.size) -> Array:
        return collect(flags.astype(jnp.int32), places, size) > 0

    fixed = jnp.pad(held, ((0, joint.size - count), (0, 0)))
    at_low = marked(concatenate([lower, loose]), np.append(below, joint.duals))
    at_high = marked(upper, above)
    low, high, *_ = joint.bounds(task.flat)
    point = jnp.where(at_low, low[:, None], jnp.where(at_high, high[:, None], program.point))
    fixed, step = fixed | at_low | at_high, point - program.point
    return program._replace(
        point=point,
        gradient=program.gradient + joint.form.hessian.times(program.hessian, step),
        rows=program.rows + joint.form.jacobian.times(program.jacobian, step),
        equality=program.equality | marked(rows, joint.inequalities, len(program.rows)),
        low=jnp.where(fixed, point, program.low),
        high=jnp.where(fixed, point, program.high),
    )
