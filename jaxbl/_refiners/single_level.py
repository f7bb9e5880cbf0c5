"""A local solve of the single-level problem, in x, y and the multipliers together.

The follower is replaced by its KKT conditions, with complementarity relaxed as by Scholtes (2001)
and tightened with the barrier weight. This breaks ties in the leader's favour, reaches thin
feasible sets, and gives the last digits. Its results are only proposals: a KKT point need not be
the follower's choice, so each is checked like any sample.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbl._arrays import Flag, concatenate, lanewise, largest, split_at
from jaxbl._certificate.members import Members
from jaxbl._followers import local
from jaxbl._model.flat import Flat
from jaxbl._model.task import Rounding, Task
from jaxbl._model.units import probes
from jaxbl._solvers import interior, updates
from jaxbl._solvers.nonlinear import Program, Stage
from jaxbl._tolerances import tolerances

_RELAXATION = 10.0  # of complementarity, over the barrier weight; a looser start travels farther
_LARGEST_MULTIPLIER = 1e3  # at a start, in its units; an infeasible follower's are enormous
_ITERATIONS, _PER_VARIABLE, _COUNTED = 40, 3, 40  # Newton steps, and more for so many variables
_TIED_ITERATIONS = 100  # where two responses tie, convergence may be only linear
_STRAGGLERS = 8  # otherwise a refinement does not wait for one lane in this many


class Rivals(NamedTuple):
    """For a non-convex follower: a y to beat, which cuts off the points that it passes over."""

    y: Array
    challenged: Array  # the lanes that have one

    def rows(self, task: Task, x: Array, value: Array, scale: Array, rounded: Rounding) -> Array:
        lead = value - task.follower(x, self.y, None, rounded)[:1]
        return jnp.where(self.challenged, lead, -scale)


class Guards(NamedTuple):
    """For an integer follower: values of y to hold off, on the first axis.

    Each one's outputs, weighted, must exceed the response's objective, weighted, by a margin.
    """

    y: Array
    weights: Array  # for the objective and each row
    margins: Array

    @staticmethod
    def idle(flat: Flat, y: Array, count: int) -> "Guards":
        weights = jnp.zeros((count, 1 + flat.rows, y.shape[1]))
        return Guards(jnp.broadcast_to(y, (count, *y.shape)), weights, weights[:, 0])

    @property
    def challenged(self) -> Array:
        return (self.weights != 0).any((0, 1))

    def rows(self, task: Task, x: Array, value: Array, scale: Array, rounded: Rounding) -> Array:
        outputs = jax.vmap(lambda y: task.follower(x, y, None, rounded))(self.y)
        theirs = jnp.where(self.weights == 0, 0, self.weights * outputs).sum(1)
        return self.weights[:, 0] * value + self.margins - theirs


def _blur(task: Task) -> Array:
    """About how far rounding the follower's kinks in x moves its gradient, for a width of 1.

    Complementarity must allow for that. Otherwise a follower that is indifferent on one side of
    such a kink, as in a dead band, would seem to care there.
    """
    flat, units = task.flat, task.frozen().units

    def slope(x: Array, y: Array) -> Array:
        gradient = task.frozen().lagrangian_gradient(x, y, jnp.zeros(flat.rows))[1]
        return largest(abs(gradient) * units.y)

    if not any(player.kinks > player.kinks_in_y for player in flat.players):
        return jnp.zeros(())
    return jnp.nan_to_num(lanewise(slope)(*probes(flat, units.x, units.y)), posinf=0).mean()


def program(task: Task, guards: int = 0) -> Program:
    """The single-level problem.

    Its data is the scale of the follower's objective, and `Rivals` or this many `Guards`.
    """
    flat, leader = task.flat, task.flat.leader
    space, unit, blur = flat.y, task.units.y, _blur(task)

    def evaluate(point: Array, _: Array, data: tuple, stage: Stage) -> Array:
        scale, rivals = data
        x, y, multipliers = flat.split(point)
        rounded = local.rounding(stage)
        relaxation = _RELAXATION * stage.barrier * scale + rounded.width * blur
        ours = task.leader(x, y, multipliers, rounded)
        theirs, gradient = task.lagrangian_gradient(x, y, multipliers, rounded)
        gradient = jnp.where(space.integer, 0, gradient) if flat.integers else gradient
        g, h = split_at(theirs[len(flat.players) :], [flat.inequalities])
        # The gradient may point out of the box only at a bound. This needs no multiplier.
        below = jnp.where(space.has_low, y - space.low, unit)
        above = jnp.where(space.has_high, space.high - y, unit)
        products = [-multipliers[: flat.inequalities] * g, gradient * below, -gradient * above]
        if task.plan.facts.rivals or guards:
            products.append(rivals.rows(task, x, theirs[:1], scale, rounded._replace(memory=None)))
        front, back = split_at(ours, [1 + leader.inequalities])
        return concatenate([front, g, concatenate(products) - relaxation, back, h])

    def remember(point: Array, _: tuple, barrier: Array) -> tuple[Array, ...]:
        return task.slopes(local.rounding(Stage(barrier)).width, *flat.split(point))

    products = flat.inequalities + 2 * flat.y.size + (guards or task.plan.facts.rivals)
    return Program(
        evaluate=evaluate,
        objectives=1,
        inequalities=leader.inequalities + flat.inequalities + products,
        equalities=leader.equalities + flat.rows - flat.inequalities,
        bounds=flat.bounds,
        owners=None,
        gradual=True,
        remember=remember,
        smooth=flat.smooth and leader.smooth,
        dense=task.plan.newton.dense_joint,
        accelerated=task.accelerated,
        narrow=task.narrow,
    )


def frame(task: Task, seeds: Members, move_x: Flag) -> tuple[Array, Array, tuple]:
    """The single-level problem's start, units and data, from members that may be far from sound."""
    lanes = seeds.x.shape[1]

    def positive(values: Array) -> Array:
        return jnp.where((values > 0) & (values < jnp.inf), values, 1)

    multiplier_units = positive(seeds.multiplier_units)
    if task.flat.integers:
        multiplier_units = jnp.where(task.integers.priced[:, None], multiplier_units, 0)
    limit = _LARGEST_MULTIPLIER * multiplier_units
    multipliers = jnp.clip(jnp.nan_to_num(seeds.multipliers), -limit, limit)
    moving = ~task.flat.x.integer[:, None] & jnp.broadcast_to(move_x, (1, lanes))
    x_unit = jnp.where(moving, task.units.x[:, None], 0)
    y_unit = jnp.broadcast_to(task.units.y[:, None], seeds.y.shape)
    unit = concatenate([x_unit, y_unit, multiplier_units])
    return (
        concatenate([seeds.x, seeds.y, multipliers]),
        unit,
        (positive(seeds.follower_scale), Rivals(seeds.y, jnp.zeros(lanes, bool))),
    )


def solve(
    task: Task,
    seeds: Members,
    barrier: Array,
    move_x: Flag = True,
    rivals: Rivals | Guards | None = None,
) -> interior.Result:
    """Solve the single-level problem from each seed.

    A lane with a low `barrier` stays near its seed. One with a high one first sees the follower's
    optimality relaxed, and may travel far. `move_x` is one flag, or one for each lane.
    """
    start, unit, data = frame(task, seeds, move_x)
    data = data if rivals is None else (data[0], rivals)
    challenged, extra = data[1].challenged.any(), _PER_VARIABLE * min(task.flat.size, _COUNTED)
    return interior.minimize(
        program(task, len(rivals.y) if isinstance(rivals, Guards) else 0),
        start,
        unit,
        data,
        barrier=barrier,
        active=jnp.ones(len(barrier), bool),
        iterations=jnp.where(challenged, _TIED_ITERATIONS, _ITERATIONS) + extra,
        horizon=tolerances().horizon,
        stragglers=jnp.where(challenged, 0, len(barrier) // _STRAGGLERS),
    )


def is_tight(result: interior.Result) -> Array:
    """Whether each lane got far enough for its y to be proposed as a response."""
    return (result.error <= tolerances().tight) | (result.outcome == updates.DIVERGED)
