"""A refiner for problems whose single-level form is too large to solve.

The response is linearised at the incumbent by its implicit derivative, and the leader's problem
is solved along it. That needs one linear solve for each leader variable, and no large matrix.
It sees neither ties nor the edge of the follower's domain.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxbl import _random
from jaxbl._certificate.members import Members
from jaxbl._followers import local
from jaxbl._model.task import Task
from jaxbl._parts import Batch, Generation, Knowledge, Refiner
from jaxbl._solvers import interior
from jaxbl._solvers.nonlinear import Program, Stage
from jaxbl._tolerances import tolerances

_SHORTER = 0.4  # each step, over the one before


def _target(task: Task, best: Members, reverse: bool) -> Array:
    """The optimum of the leader's problem along the linearised response."""
    flat, leader, x = task.flat, task.flat.leader, best.x[:, 0]
    y, multipliers = best.y[:, 0], best.multipliers[:, 0]

    def response(x: Array) -> tuple[Array, Array]:
        return task.plan.follower.differentiable(task, x, y, multipliers, checked=False)[:2]

    if reverse:
        slopes = jax.jacrev(lambda moved: task.leader(x, *response(moved)))(x)
    else:
        slopes = jax.jacfwd(response)(x)

    def evaluate(point: Array, _: Array, __: Array, stage: Stage) -> Array:
        if reverse:
            return task.leader(point, y, multipliers, local.rounding(stage)) + slopes @ (point - x)
        moved = y + slopes[0] @ (point - x), multipliers + slopes[1] @ (point - x)
        return task.leader(point, *moved, local.rounding(stage))

    program = Program(
        evaluate=evaluate,
        objectives=1,
        inequalities=leader.inequalities,
        equalities=leader.equalities,
        bounds=flat.x.bounds,
        owners=None,
        gradual=leader.kinks > 0,
        dense=task.plan.newton.dense_leader,
    )
    unit, one = jnp.where(flat.x.integer, 0, task.units.x)[:, None], jnp.ones(1)
    result = interior.minimize(
        program,
        best.x,
        unit,
        one,
        barrier=1e-4 * one,
        active=one > 0,
        iterations=60,
        horizon=tolerances().horizon,
    )
    return jnp.where(jnp.isfinite(result.z), result.z, best.x)


@dataclasses.dataclass(frozen=True)
class Linearized(Refiner):
    """It proposes ever shorter steps from the incumbent to the model's optimum, in its `lanes`.

    In `reverse`, only the effect of the response on each of the leader's functions is linearised.
    That takes one linear solve for each function, and gives a poorer model.
    """

    lanes: int
    reverse: bool

    def propose(
        self, task: Task, state: None, known: Knowledge, batch: Batch, now: Generation
    ) -> Batch:
        x, powers = known.best.x, jnp.arange(self.lanes, dtype=float)
        if self.reverse:  # the model says little of the right length
            powers *= 1 + 2 * _random.uniform(now.seed, (1,))
        steps = x + (_target(task, known.best, self.reverse) - x) * (_SHORTER**powers)[None]
        return batch._replace(points=batch.points.at[: len(x), 1 : 1 + self.lanes].set(steps))
