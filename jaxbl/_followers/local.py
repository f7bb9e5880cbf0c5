"""The follower's problem at given x, as a program for the local solver."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxbl._arrays import PyTree, concatenate, lanewise, largest, split_at
from jaxbl._certificate.members import Members
from jaxbl._model.task import Rounding, Task
from jaxbl._solvers import interior, updates
from jaxbl._solvers.implicit import Conditions, follow
from jaxbl._solvers.nonlinear import Bounds, Program, Stage
from jaxbl._tolerances import tolerances

DESCENT_STEPS = 12
WARM_BARRIER = 1e-3  # the first barrier weight of a solve that starts near a response
_FIRST_RATE, _DECAY = 0.05, 0.1  # Adam's first step in units, and its last over its first
_MOMENTA: dict[str, Any] = {"b1": 0.5, "b2": 0.9}  # short memories, for so few steps
_PENALTY = 10  # of the augmented Lagrangian, on rows of size 1
# A sharp kink would hold Newton's method where it starts, so its width trails the barrier weight:
_WIDTH, _WIDEST = 1e3, 3e-2
_ITERATIONS, _KINKED_ITERATIONS = 80, 200  # the barrier falls slowly where that width follows it


def rounding(stage: Stage) -> Rounding:
    """How kinks are rounded at a stage of a solve."""
    width = jnp.clip(_WIDTH * stage.barrier, tolerances().kink, _WIDEST)
    return Rounding(width if stage.width is None else stage.width, stage.memory)


def program(task: Task) -> Program:
    """Its data is (x, rivals, frozen): where frozen, each player deviates alone from `rivals`."""
    flat = task.flat

    def evaluate(y: Array, others: Array, data: tuple, stage: Stage) -> Array:
        x, rivals, frozen = data
        return task.follower(
            x, y, jnp.where(frozen, rivals, others), rounding(stage) if flat.kinked else None
        )

    def remember(y: Array, data: tuple, barrier: Array) -> tuple[Array, ...]:
        return task.slopes(rounding(Stage(barrier)).width, data[0], y) if flat.kinked else ()

    return Program(
        evaluate=evaluate,
        objectives=len(flat.players),
        inequalities=flat.inequalities,
        equalities=flat.rows - flat.inequalities,
        bounds=flat.y.bounds,
        owners=flat.owners,
        gradual=flat.kinked,
        quadratic=flat.quadratic,
        remember=remember,
        smooth=flat.smooth,
        dense=task.plan.newton.dense,
        accelerated=task.accelerated,
        narrow=task.narrow,
    )


def descend(task: Task, x: Array, y: Array, steps: Array) -> Array:
    """Projected gradient descent with optax, towards a start for Newton's method.

    The step follows Adam on an augmented Lagrangian. Each term is scaled by its first value, so
    that no unit outweighs another.
    """
    flat, unit = task.flat, task.units.y[:, None]
    players = len(flat.players)
    equality = (np.arange(flat.rows) >= flat.inequalities)[:, None]
    optimizer = optax.adam(optax.exponential_decay(_FIRST_RATE, DESCENT_STEPS, _DECAY), **_MOMENTA)

    def gradients(x: Array, y: Array, duals: Array, sizes: Array) -> tuple[Array, Array, Array]:
        objective = jax.grad(lambda own: task.follower(x, own, y)[:players].sum())(y)
        rows, pullback = jax.vjp(lambda own: task.follower(x, own, y)[players:], y)
        sizes = jnp.maximum(sizes, abs(rows))
        duals += _PENALTY * rows / sizes
        duals = jnp.where(equality[:, 0], duals, jnp.maximum(duals, 0))
        slope = objective * unit[:, 0]
        slope /= jnp.maximum(largest(abs(slope)), jnp.finfo(y.dtype).tiny)
        return slope + pullback(duals / sizes)[0] * unit[:, 0], duals / 2, sizes

    def step(_: Array, carry: tuple) -> tuple:
        y, state, duals, sizes = carry
        gradient, duals, sizes = lanewise(gradients)(x, y, duals, sizes)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count into floats
            update, state = optimizer.update(jnp.where(jnp.isfinite(gradient), gradient, 0), state)
        y = optax.projections.projection_box(
            y + update * unit, flat.y.low[:, None], flat.y.high[:, None]
        )
        return y, state, duals, sizes

    duals = jnp.zeros((flat.rows, y.shape[1]))
    return jax.lax.fori_loop(0, steps, step, (y, optimizer.init(y), duals, duals + 1e-30))[0]


def horizon(task: Task, x: Array) -> Array:
    """How many units out y has run off to infinity. It may follow x, so it gets more room."""
    return 10 * tolerances().horizon * (1 + task.flat.x.reach(x, task.units.x))


def as_given(task: Task, x: Array, y: Array) -> Array:
    """The outcome of responses that were proposed, not solved for."""
    far = task.flat.y.reach(y, task.units.y) > horizon(task, x)
    return jnp.where(far, updates.DIVERGED, updates.SETTLED)


def solve(
    task: Task, data: tuple, start: Array, barrier: Array, active: Array, stragglers: Any
) -> interior.Result:
    """A local solve of the follower's problem in each lane."""
    return interior.minimize(
        program(task),
        start,
        jnp.broadcast_to(task.units.y[:, None], start.shape),
        data,
        barrier=barrier,
        active=active,
        iterations=_KINKED_ITERATIONS if task.flat.kinked else _ITERATIONS,
        horizon=horizon(task, data[0]),
        stragglers=stragglers,
    )


def differentiable(
    task: Task, x: Array, y: Array, multipliers: Array, checked: bool = True
) -> tuple[Array, Array, Array]:
    """`implicit.follow` for one response, in x and the task's args."""

    def build(inputs: PyTree) -> Conditions:
        x, numbers, units = inputs
        bound = task.given(numbers, units)
        return Conditions.of(program(bound), (x, jnp.zeros(len(y)), False), units.y)

    return follow(build, (x, *task.arrays), y, multipliers, checked)


def distinct(task: Task, a: Array, b: Array) -> Array:
    """The lanes in which two values of y are different answers, and not one answer found twice."""
    return (abs(a - b) > tolerances().distinct * task.units.y[:, None]).any(0)


def apart(task: Task, a: Members, b: Members) -> Array:
    """The lanes in which two answers differ in what the leader sees."""
    differ = abs(a.multipliers - b.multipliers) > tolerances().distinct * b.multiplier_units
    return distinct(task, a.y, b.y) | differ.any(0) & task.flat.uses_multipliers


def imbalance(task: Task, x: Array, y: Array, multipliers: Array) -> Array:
    """At one point: the errors in stationarity and complementarity, in the objective's units."""
    flat, unit = task.flat, task.units.y
    values, gradient = task.lagrangian_gradient(x, y, multipliers)
    room = jnp.minimum(unit, jnp.where(gradient > 0, y - flat.y.low, flat.y.high - y))
    rows, duals = values[len(flat.players) :][: flat.inequalities], multipliers[: flat.inequalities]
    return concatenate([jnp.where(room > 0, gradient * room, 0), duals * rows])


def kkt_residual(task: Task, x: Array, y: Array, multipliers: Array) -> Array:
    """At one point: the natural residual of the follower's KKT conditions, in the user's units."""
    flat = task.flat
    values, gradient = task.lagrangian_gradient(x, y, multipliers)
    inequalities, equalities = split_at(values[len(flat.players) :], [flat.inequalities])
    stationarity = jnp.clip(gradient, y - flat.y.high, y - flat.y.low)
    complementarity = jnp.minimum(multipliers[: flat.inequalities], -inequalities)
    return largest(abs(concatenate([stationarity, complementarity, equalities])))


def fitted_multipliers(task: Task, x: Array, y: Array) -> Array:
    """The multipliers that come closest to making (x, y) a KKT point of the follower."""
    flat = task.flat
    if not flat.rows or flat.integers:
        return jnp.zeros(flat.rows)
    lane, one = (x[:, None], y[:, None], jnp.zeros(1, bool)), jnp.ones(1)
    here = interior.linearize(
        program(task),
        lane[1],
        task.units.y[:, None],
        lane,
        Stage(tolerances().kink * one),
        jnp.zeros((flat.rows, 1)),
    )
    scale = largest(abs(here.gradient))
    scale = jnp.where(scale > 0, scale, 1)
    unit = scale[None] / jnp.where(here.norms > 0, here.norms, 1)

    def misfit(multipliers: Array, *_: object) -> Array:
        return jnp.sum((imbalance(task, x, y, multipliers) / scale) ** 2)[None]

    signs = Bounds.of_multipliers(flat.inequalities, flat.rows)
    fit = Program(
        evaluate=misfit,
        objectives=1,
        inequalities=0,
        equalities=0,
        bounds=signs,
        owners=None,
        gradual=False,
        dense=task.plan.newton.dense,
    )
    return interior.minimize(
        fit,
        jnp.zeros_like(unit),
        unit,
        one,
        barrier=1e-2 * one,
        active=one > 0,
        iterations=80,
        horizon=tolerances().horizon,
    ).z[:, 0]
