"""Refinement for problems whose single-level form is too large to solve.

The response is linearised at the best point by its implicit derivative, and the leader's problem
is solved along it. That needs one linear solve for each leader variable, and no large matrix.
It sees neither ties nor the edge of the follower's domain.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._certificate.members import Members
from jaxbl._followers import local
from jaxbl._model.task import Task
from jaxbl._solvers import interior
from jaxbl._solvers.nonlinear import Program, Stage
from jaxbl._tolerances import tolerances

_MAX_ENTRIES = 10**7  # of the response's Jacobian; past this there is no refinement
_SHORTER = 0.4  # each step, over the one before


def steps(task: Task, best: Members, count: int) -> Array:
    """(variables, count) values of x: ever shorter steps from `best` to the model's optimum."""
    flat, leader, x = task.flat, task.flat.leader, best.x[:, 0]
    if flat.x.size * (flat.y.size + flat.rows) > _MAX_ENTRIES:
        return jnp.tile(best.x, (1, count))
    y, multipliers = best.y[:, 0], best.multipliers[:, 0]
    slopes = jax.jacfwd(lambda x: local.differentiable(task, x, y, multipliers))(x)

    def evaluate(point: Array, _: Array, __: Array, stage: Stage) -> Array:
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
    return best.x + (result.z - best.x) * (_SHORTER ** np.arange(count, dtype=x.dtype))[None]
