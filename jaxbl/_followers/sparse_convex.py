"""The convex follower's response, and the dual bound that certifies it."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._analysis import sparsity
from jaxbl._analysis.structure import Structure
from jaxbl._arrays import lanewise, largest, split_at, total, where_lanes
from jaxbl._certificate import members
from jaxbl._certificate.judge import judge
from jaxbl._certificate.members import Members
from jaxbl._followers import local
from jaxbl._model.task import Task
from jaxbl._solvers import interior, looping, mehrotra, updates
from jaxbl._solvers.form import Form
from jaxbl._solvers.nonlinear import Bounds
from jaxbl._solvers.quadratic import Quadratic, Smooth
from jaxbl._tolerances import tolerances

_INSET = 0.1  # of a start, in units: a smooth function need not be finite on the bounds


class Answer(NamedTuple):
    """Points that nobody has judged yet, with lanes last."""

    x: Array
    y: Array
    multipliers: Array
    outcome: Array  # of the convex solver on the follower's problem
    iterations: Array

    @property
    def plausible(self) -> Array:
        """The lanes in which the follower has not proved infeasible or unbounded."""
        return (self.outcome != mehrotra.INFEASIBLE) & (self.outcome != mehrotra.UNBOUNDED)


@functools.lru_cache(maxsize=64)
def form_of(structure: Structure) -> Form:
    """The follower's problem in (y, lifted sums)."""
    reading, flat = structure.follower, structure.flat
    own, degree = reading.mask("y", "sum"), reading.degrees("x", "y", "sum")
    bounded = flat.y.has_low | flat.y.has_high
    return Form(
        jacobian=reading.jacobian[1:][:, own],
        hessian=sparsity.hessian(reading.graph.outputs([0]), own, own)[own][:, own],
        bounded=np.append(bounded, np.zeros(reading.sums, bool)),
        equality=np.arange(flat.rows + reading.sums) >= flat.inequalities,
        constant=(bool((degree[1:] <= 1).all()), degree[0] <= 2),
    )


def outputs(task: Task, point: Array, x: Array) -> Array:
    """The follower's objective and rows at one point (y, lifted sums)."""
    y, sums = split_at(point, [task.flat.y.size])
    return task.known.follower(x, y, jnp.zeros(0), sums, task.args)


def _units(task: Task) -> Array:
    return task.joint_units[task.flat.x.size :][: task.flat.y.size + task.known.follower.sums, None]


def program(task: Task, x: Array, y: Array) -> Quadratic:
    """The quadratic model of the follower's problem about y."""
    form, sums = form_of(task.known), task.known.follower.sums
    function, point = functools.partial(outputs, task), jnp.pad(y, ((0, sums), (0, 0)))
    bounds = Bounds.joined(task.flat.y.bounds, Bounds.of_multipliers(0, sums))
    gradient, hessian = form.objective(function, point, x)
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


def _solve(task: Task, x: Array, start: Array, unit: Array, **options: Any) -> Answer:
    flat, form, smooth = task.flat, form_of(task.known), None
    if not flat.quadratic:
        function = functools.partial(outputs, task)
        smooth = Smooth(
            value=lambda point: lanewise(function)(point, x)[0],
            derivatives=lambda point: form.objective(function, point, x),
        )
        margin = _INSET * unit[: flat.y.size]
        start = jnp.clip(start, flat.y.low[:, None] + margin, flat.y.high[:, None] - margin)
    model = program(task, x, start)
    model = model._replace(unit=unit)
    result = mehrotra.minimize(
        form.system, model, smooth=smooth, accelerated=task.accelerated, **options
    )
    return Answer(
        x=x,
        y=result.point[: flat.y.size],
        multipliers=result.multipliers[: flat.rows],
        outcome=result.outcome,
        iterations=result.iterations,
    )


def unanswered(task: Task, x: Array, y: Array) -> Answer:
    """Lanes that have not been solved."""
    count = jnp.zeros(x.shape[1], jnp.int32)
    multipliers = jnp.zeros((task.flat.rows, len(count)))
    return Answer(
        x=x, y=y, multipliers=multipliers, outcome=count + mehrotra.STALLED, iterations=count
    )


def solve(
    task: Task, x: Array, start: Array, *, barrier: float = 1.0, active: Any = True
) -> Answer:
    """Each active lane's response to its x.

    One solve in float32 often ends a digit short of the certificate. Such lanes are solved again
    from where they ended, in smaller units; and then once more, with rows that give less.
    """
    tol, unit = tolerances(), _units(task)
    if tol.zoom == 1:
        return _solve(task, x, start, unit, barrier=barrier, active=active)
    # A box may be far wider than any response, which costs digits too.
    first = jnp.clip(largest(abs(start))[None], unit * tol.zoom, unit)

    def wanting(best: Answer, error: Array) -> Array:
        return active & best.plausible & (error > tol.absolute / 2)

    def look(carry: tuple[Array, Answer, Array]) -> tuple[Array, Answer, Array]:
        index, old, record = carry
        units, lanes = jnp.where(index == 0, first, unit * tol.zoom), wanting(old, record)
        new = _solve(task, x, old.y, units, barrier=barrier, active=lanes, rigid=index == 2)
        error = jnp.where(new.plausible, _error(task, new), jnp.inf)
        better = (index == 0) | lanes & (error < record)
        best = where_lanes(better, new, old)._replace(iterations=old.iterations + new.iterations)
        return index + 1, best, jnp.where(better, error, record)

    blank = (jnp.int32(0), unanswered(task, x, start), jnp.full(x.shape[1], jnp.inf))
    return looping.while_loop(lambda c: (c[0] < 3) & wanting(*c[1:]).any(), look, blank)[1]


def _error(task: Task, answer: Answer) -> Array:
    """The larger of the rows' violation and the relative gap."""
    values = lanewise(task.follower)(answer.x, answer.y)
    below, equal = split_at(values[1:], [task.flat.inequalities])
    gap = dual_gap(task, answer) / jnp.maximum(1, abs(values[0]))
    return jnp.maximum(gap, jnp.maximum(largest(below), largest(abs(equal))))


def dual_gap(task: Task, answer: Answer) -> Array:
    """The most that the follower can gain in each lane, by weak duality.

    The Lagrangian lies below the objective wherever the rows hold, and above its own tangent at y.
    An unbounded variable is followed for its natural size, or its value if that is larger. A slope
    within the rounding error of its own terms counts as none.
    """
    flat, form, (x, y, multipliers, *_) = task.flat, form_of(task.known), answer
    values, slope = lanewise(functools.partial(local.lagrangian_gradient, task))(x, y, multipliers)
    sums = ((0, task.known.follower.sums), (0, 0))
    entries = form.rows(functools.partial(outputs, task), jnp.pad(y, sums), x)[1]
    terms = form.jacobian.transposed_times(abs(entries), abs(jnp.pad(multipliers, sums)))[: len(y)]
    room = jnp.where(slope > 0, y - flat.y.low[:, None], flat.y.high[:, None] - y)
    reach = jnp.maximum(task.units.y[:, None], abs(y))
    room = jnp.where(flat.y.loose[:, None], jnp.minimum(room, reach), room)
    gains = jnp.where(room > 0, (abs(slope) - tolerances().eps * terms).clip(0) * room, 0)
    gap = total(gains) - total(jnp.where(multipliers == 0, 0, multipliers * values[1:]))
    return jnp.where((multipliers[: flat.inequalities] < 0).any(0) | jnp.isnan(gap), jnp.inf, gap)


def examined(task: Task, answer: Answer) -> Members:
    """The answers as members whose rows alone are judged. `best_cost` is the dual bound."""
    x, y, multipliers, outcome, _ = answer
    solved = interior.Result.at(y, multipliers)._replace(
        dual_units=jnp.broadcast_to(task.multiplier_units[:, None], multipliers.shape),
        outcome=jnp.where(outcome == mehrotra.UNBOUNDED, updates.DIVERGED, updates.SETTLED),
    )
    found = judge(task, x, solved, strict=1.0)
    best_cost = found.follower_value - dual_gap(task, answer)[None]
    return found.replace(best_cost=best_cost, follower_scale=found.follower_slope)


def judged(task: Task, answer: Answer) -> Members:
    """The answers as members. One is a response only if its own dual bound proves it."""
    found = examined(task, answer)
    proven = (found.cost - found.best_cost <= found.tie)[0]
    # Rows that the solver left unmet show that it gave up, unless it proved them infeasible.
    unmet = (found.verdict >= members.INFEASIBLE) & (found.verdict < members.UNBOUNDED)
    gave_up = unmet & (answer.outcome != mehrotra.INFEASIBLE)
    doubtful = gave_up | (found.verdict == members.RESPONSE) & ~proven
    return found.replace(
        best_cost=jnp.where(unmet[None] & ~gave_up[None], jnp.inf, found.best_cost),
        verdict=jnp.where(doubtful, members.UNSETTLED, found.verdict),
        excess=found.excess + jnp.where(gave_up, found.verdict - members.INFEASIBLE, 0),
    )
