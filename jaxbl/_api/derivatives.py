"""Give finished answers their derivatives. The searches themselves are never differentiated."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import PyTree, concatenate
from jaxbl._certificate.members import Members
from jaxbl._followers.response import Answer
from jaxbl._model.joint import joint_of
from jaxbl._model.task import Task
from jaxbl._plan.reading import has_sparse_kkt
from jaxbl._refiners import relaxation, single_level
from jaxbl._solvers.implicit import (
    Conditions,
    fitted_multipliers,
    follow,
    one_sided,
    undefined_where,
)
from jaxbl._solvers.kkt_matrix import DenseMatrix, Gradients, ProbedMatrix, SparseMatrix
from jaxbl._tolerances import full_precision, tolerances

_STATIONARY = 1e-2  # a larger slope along the active set, over the whole slope, is no optimum
_SAME_VALUE = 1e3  # in margins


class Optimum(NamedTuple):
    """How one follows its data."""

    # From a task to [x; y; multipliers], and `follow`'s change in the optimal value.
    moving: Callable[[Task], tuple[Array, Array]]
    holds: Array  # whether that describes it at all
    one_sided: PyTree = None  # the entries of the data that it has no derivative in


def _only_if(success: Array, tree: PyTree) -> PyTree:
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
    *point, gain = task.plan.follower.differentiable(task, x, response.y, response.multipliers)
    values = flat.values(x, point[0], task.args)
    if task.plan.envelope:
        values = jax.lax.stop_gradient(values) + gain
    return _only_if(success, (*point, values))


def _dense_optimum(task: Task, best: Members) -> Optimum:
    """By solving the single-level problem again from `best`; and whether that stays there.

    If it leaves, the optimum is held by a jump in the response, which KKT conditions cannot see.
    """
    result = single_level.solve(task, best, jnp.full(1, 1e-5))
    _, *frame = jax.tree.map(lambda a: a[..., 0], single_level.frame(task, best, move_x=True))
    x, y, multipliers = task.flat.split(result.z[:, 0])
    value = task.leader(x, y, multipliers)[0]

    def build(inputs: PyTree) -> Conditions:
        unit, data, *arrays = inputs
        return Conditions.of(single_level.program(task.given(*arrays)), data, unit)

    def moving(task: Task) -> tuple[Array, Array]:
        return follow(build, (*frame, *task.arrays), result.z[:, 0], result.duals[:, 0], True)[::2]

    def at(data: PyTree) -> Conditions:
        return build((*frame, *task.with_data(data).arrays))

    stays = abs(value - best.leader_value[0]) <= _SAME_VALUE * best.margin[0]
    return Optimum(
        moving, stays, one_sided(at, task.numbers.data, result.z[:, 0], result.duals[:, 0])
    )


def _sparse_optimum(task: Task, best: Members) -> Optimum:
    """By holding at 0 each slack and multiplier that is 0; and whether that is stationary."""
    joint = joint_of(task.known)
    whole = np.pad(task.flat.x.integer, (0, joint.size - task.flat.x.size))

    def build(arrays: PyTree) -> Conditions:
        bound = task.given(*arrays)

        def matrix(_: Gradients, point: Array, __: Array) -> SparseMatrix:
            program = relaxation.linearized(bound, point[:, None])
            # The leader's curvature along the active set is not in the matrix. This stands in.
            slope = abs(program.gradient * program.unit).max(0)
            system = joint.form.system.on(bound.accelerated)
            return SparseMatrix(system, relaxation.with_proximal(bound, program, slope))

        return Conditions(
            lambda point, _: joint.outputs(point, bound.args),
            joint.form.equality,
            *joint.bounds(bound.flat)[:2],
            unit=jnp.where(whole, 0, bound.joint_units),
            matrix=matrix,
            slack=tolerances().close ** 0.75,
        )

    point = joint.complete(best.x[:, 0], best.y[:, 0], best.multipliers[:, 0], task.args)
    duals, slope = fitted_multipliers(build(task.arrays), point)

    def moving(task: Task) -> tuple[Array, Array]:
        moved, _, gain = follow(build, task.arrays, point, duals, True)
        parts = joint.split(moved)
        return concatenate([parts.x, parts.y, parts.multipliers]), gain

    def at(data: PyTree) -> Conditions:
        return build(task.with_data(data).arrays)

    return Optimum(moving, slope <= _STATIONARY, one_sided(at, task.numbers.data, point, duals))


def _reduced_optimum(task: Task, best: Members) -> Optimum:
    """In x alone, along the response; and whether x is stationary there."""
    flat, leader = task.flat, task.flat.leader

    def response(task: Task, x: Array, point: Array) -> tuple[Array, Array]:
        _, y, multipliers = flat.split(point)
        return task.plan.follower.differentiable(task, x, y, multipliers)[:2]

    def build(inputs: PyTree) -> Conditions:
        point, *arrays = inputs
        bound = task.given(*arrays)
        return Conditions(
            lambda x, _: bound.leader(x, *response(bound, x, point)),
            np.arange(leader.inequalities + leader.equalities) >= leader.inequalities,
            *bound.flat.x.bounds[:2],
            unit=jnp.where(flat.x.integer, 0, bound.units.x),
            matrix=DenseMatrix if task.plan.newton.dense_reduced else ProbedMatrix,
            slack=tolerances().close ** 0.75,
        )

    point = best.points[:, 0]
    duals, slope = fitted_multipliers(build((point, *task.arrays)), best.x[:, 0])

    def moving(task: Task) -> tuple[Array, Array]:
        x, _, gain = follow(build, (point, *task.arrays), best.x[:, 0], duals, True)
        return concatenate([x, *response(task, x, point)]), gain

    return Optimum(moving, slope <= _STATIONARY / 10)


def of_optimum(task: Task, best: Members, success: Array) -> tuple[Array, Array, Array]:
    """([x; y; multipliers], leader value, follower values), differentiable in the task's args."""
    flat = task.flat

    @jax.custom_jvp
    def optimum(args: PyTree, fixed: PyTree, best: Members) -> tuple[Array, Array, Array]:
        values = best.follower_value[:, 0]
        if flat.stated:
            values = flat.values(best.x[:, 0], best.y[:, 0], fixed[0].args)
        return best.points[:, 0], best.leader_value[0], values

    @optimum.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        _, fixed, best = jax.lax.stop_gradient(primals)
        frozen = dataclasses.replace(task.given(*fixed), mesh=None)
        on_active_set = _sparse_optimum if has_sparse_kkt(task.structure) else _dense_optimum
        on_active_set = _reduced_optimum if flat.outline else on_active_set

        def outputs(args: PyTree) -> tuple[Array, Array, Array]:
            point, gain = moving(moved := frozen.with_data(args))
            x, y, multipliers = flat.split(point)
            ours = (
                gain if flat.outline or flat.leader.smooth else moved.leader(x, y, multipliers)[0]
            )
            return point, ours, flat.values(x, y, moved.args)

        with full_precision():  # a rule is traced when the caller differentiates
            moving, holds, masks = on_active_set(frozen, best)
            given = jax.tree.map(undefined_where, masks, tangents[0]) if masks else tangents[0]
            changes = jax.jvp(outputs, primals[:1], (given,))[1]
        factor = jnp.where(holds, 1.0, jnp.nan)
        return optimum(*primals), jax.tree.map(lambda change: change * factor, changes)

    args, fixed = _only_if(success, task.numbers.data), (task.numbers, task.units)
    return _only_if(success, optimum(args, fixed, best))
