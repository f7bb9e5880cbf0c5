"""The solver of a convex follower whose derivatives have a known pattern of non-zeros."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._analysis import sparsity
from jaxbl._analysis.blocks import Blocks, blocks_of
from jaxbl._analysis.structure import Structure
from jaxbl._arrays import Flag, PyTree, concatenate, lanewise, largest, split_at, where_lanes
from jaxbl._certificate import members
from jaxbl._certificate.judge import MARGIN
from jaxbl._certificate.members import Members
from jaxbl._followers.convex import Convex, Solved, judged
from jaxbl._model.joint import joint_of
from jaxbl._model.task import Task
from jaxbl._solvers import looping, mehrotra
from jaxbl._solvers.form import Form
from jaxbl._solvers.implicit import Conditions, follow
from jaxbl._solvers.kkt_matrix import Gradients, SparseMatrix
from jaxbl._solvers.nonlinear import Bounds
from jaxbl._solvers.quadratic import Quadratic, Smooth
from jaxbl._tolerances import tolerances

_OUTGROWN = 10  # times the size of its start
_INSET = 0.1  # of a start, in units: a smooth function need not be finite on the bounds


@functools.lru_cache(maxsize=64)
def form_of(structure: Structure) -> Form:
    """The follower's problem in (y, lifted sums)."""
    reading, flat = structure.follower, structure.flat
    own, degree = reading.mask("y", "sum"), reading.degrees("x", "y", "sum")
    bounded = flat.y.has_low | flat.y.has_high
    curved = np.flatnonzero(np.append(True, flat.players[0].curved_rows))
    return Form(
        jacobian=reading.jacobian[1:][:, own],
        hessian=sparsity.hessian(reading.graph.outputs(curved), own, own)[own][:, own],
        bounded=np.append(bounded, np.zeros(reading.sums, bool)),
        equality=np.arange(flat.rows + reading.sums) >= flat.inequalities,
        constant=(bool((degree[1:] <= 1).all()), degree[0] <= 2 and len(curved) == 1),
    )


@functools.lru_cache(maxsize=64)
def _blocks(structure: Structure) -> Blocks | None:
    blocks = blocks_of(structure.follower.graph, structure.follower.mask("y", "sum"))
    return blocks if blocks.number > 1 else None


def outputs(task: Task, point: Array, x: Array) -> Array:
    """The follower's objective and rows at one point (y, lifted sums)."""
    y, sums = split_at(point, [task.flat.y.size])
    return task.known.follower(x, y, jnp.zeros(0), sums, task.args)


def _lagrangian(task: Task, point: Array, data: tuple[Array, Array]) -> Array:
    """As its only output. It leaves out the rows if all are linear."""
    values, multipliers = outputs(task, point, data[0]), data[1]
    if task.flat.players[0].degree.linear_rows:
        return values[:1]
    return values[:1] + jnp.sum(multipliers * jnp.where(values[1:] > -jnp.inf, values[1:], 0))


def _smooth(task: Task, x: Array) -> Smooth:
    form, lagrangian = form_of(task.known), functools.partial(_lagrangian, task)
    smooth = Smooth(
        value=lambda point, multipliers: lanewise(lagrangian)(point, (x, multipliers))[0],
        derivatives=lambda point, multipliers: form.objective(lagrangian, point, (x, multipliers)),
    )
    if not (curved := task.flat.players[0].curved_rows).any():
        return smooth
    return smooth._replace(
        rows=lambda point: form.rows(functools.partial(outputs, task), point, x),
        curved=np.pad(curved, (0, task.known.follower.sums)),
    )


def _units(task: Task) -> Array:
    return task.joint_units[task.flat.x.size :][: task.flat.y.size + task.known.follower.sums, None]


def _bounds(task: Task) -> Bounds:
    return Bounds.joined(task.flat.y.bounds, Bounds.of_multipliers(0, task.known.follower.sums))


def program(task: Task, x: Array, y: Array, multipliers: Array | None = None) -> Quadratic:
    """The quadratic model of the follower's problem about y. `multipliers` weigh curved rows."""
    form, sums = form_of(task.known), task.known.follower.sums
    function, point = functools.partial(outputs, task), jnp.pad(y, ((0, sums), (0, 0)))
    bounds = _bounds(task)
    gradient, hessian = form.objective(function, point, x)
    if multipliers is not None and not task.flat.players[0].degree.linear_rows:
        hessian = _smooth(task, x).derivatives(point, jnp.pad(multipliers, ((0, sums), (0, 0))))[1]
    rows, jacobian = form.rows(function, point, x)
    return Quadratic(
        point=point,
        gradient=gradient,
        hessian=hessian,
        rows=rows,
        jacobian=jacobian,
        equality=form.equality[:, None],
        low=bounds.low[:, None],
        high=bounds.high[:, None],
        unit=_units(task),
    )


def _solve(task: Task, x: Array, start: Array, unit: Array, **options: Any) -> Solved:
    flat, form, smooth = task.flat, form_of(task.known), None
    if not flat.quadratic:
        smooth, margin = _smooth(task, x), _INSET * unit[: flat.y.size]
        start = jnp.clip(start, flat.y.low[:, None] + margin, flat.y.high[:, None] - margin)
    model = program(task, x, start)
    model = model._replace(unit=unit)
    system, blocks = form.system.on(task.accelerated), _blocks(task.known)
    result = mehrotra.minimize(system, model, smooth=smooth, blocks=blocks, **options)
    return Solved(
        x=x,
        y=result.point[: flat.y.size],
        multipliers=result.multipliers[: flat.rows],
        outcome=result.outcome,
        iterations=result.iterations,
    )


def solve(
    task: Task, x: Array, start: Array, *, barrier: float = 1.0, active: Any = True
) -> Solved:
    """Each active lane's response to its x.

    One solve in float32 often ends a digit short of the certificate. Such lanes are solved again
    from where they ended, in smaller units; and then once more, with less dual regularisation.
    A lane that fails, and has ended far beyond the size of its start, does all three again.
    """
    tol, unit = tolerances(), _units(task)
    if tol.zoom == 1:
        return _solve(task, x, start, unit, barrier=barrier, active=active)

    def size(y: Array) -> Array:
        """A box may be far wider than any response, which costs digits too."""
        return jnp.clip(largest(abs(y))[None], unit * tol.zoom, unit)

    def wanting(index: Array, best: Solved, error: Array) -> Array:
        outgrown = (size(best.y) > _OUTGROWN * size(start)).any(0)
        due = index < jnp.where(outgrown, 6, 3)
        return active & due & best.plausible & (error > tol.absolute / 2)

    def look(carry: tuple[Array, Solved, Array]) -> tuple[Array, Solved, Array]:
        index, old, record = carry
        units, lanes = jnp.where(index % 3 == 0, size(old.y), unit * tol.zoom), wanting(*carry)
        new = _solve(task, x, old.y, units, barrier=barrier, active=lanes, rigid=index % 3 == 2)
        error = jnp.where(new.plausible, _error(task, new), jnp.inf)
        better = (index == 0) | lanes & (error < record)
        best = where_lanes(better, new, old)._replace(iterations=old.iterations + new.iterations)
        return index + 1, best, jnp.where(better, error, record)

    duals = jnp.zeros((task.flat.rows, x.shape[1]))
    blank = (jnp.int32(0), Solved.at(x, start, duals), jnp.full(x.shape[1], jnp.inf))
    return looping.while_loop(lambda carry: wanting(*carry).any(), look, blank)[1]


def _error(task: Task, answer: Solved) -> Array:
    """The larger of the rows' violation and the relative gap."""
    values = lanewise(task.follower)(answer.x, answer.y)
    below, equal = split_at(values[1:], [task.flat.inequalities])
    bound = answer.bound(task)
    gap = bound.gap / jnp.maximum(1, abs(values[0]))
    gap = jnp.maximum(gap, tolerances().absolute * bound.excess())
    return jnp.maximum(gap, jnp.maximum(largest(below), largest(abs(equal))))


def proven(task: Task, solved: Solved, lanes: Array) -> Members:
    """The points in these lanes that prove to be responses. The other lanes are blank."""
    found = task.across_devices(functools.partial(judged, strict=MARGIN), solved)
    blank = Members.blank(task.flat, len(lanes))
    return found.where(lanes & (found.verdict == members.RESPONSE), blank)


@dataclasses.dataclass(frozen=True)
class SparseConvex(Convex):
    """Mehrotra's predictor-corrector method, on the pattern of the follower's non-zeros."""

    @property
    def strict(self) -> float:
        return MARGIN

    def solve(self, task: Task, x: Array, start: Array, active: Flag, barrier: Array) -> Solved:
        return solve(task, x, start, active=active)

    def differentiable(
        self, task: Task, x: Array, y: Array, multipliers: Array, checked: bool = True
    ) -> tuple[Array, Array, Array]:
        flat, form, joint = task.flat, form_of(task.known), joint_of(task.known)

        def build(inputs: PyTree) -> Conditions:
            x, bound = inputs[0], task.given(*inputs[1:])

            def matrix(_: Gradients, point: Array, duals: Array) -> SparseMatrix:
                at = x[:, None], point[: flat.y.size, None], duals[: flat.rows, None]
                return SparseMatrix(form.system.on(task.accelerated), program(bound, *at))

            return Conditions(
                lambda point, _: outputs(bound, point, x),
                form.equality,
                *_bounds(bound)[:2],
                unit=_units(bound)[:, 0],
                matrix=matrix,
            )

        still = jax.lax.stop_gradient((x, y, multipliers, task.args))
        parts = joint.split(joint.complete(*still))
        point, duals = concatenate([y, parts.sums]), concatenate([multipliers, parts.sum_prices])
        point, duals, gain = follow(build, (x, *task.arrays), point, duals, checked)
        return point[: flat.y.size], duals[: flat.rows], gain
