"""The solver of a convex follower in a standard form: pivots on its constant matrices.

Its answers lie exactly on their bounds and rows, and so do the refiner's. So each point proves
itself by its own multipliers, and neither a proposal nor the final check needs a second solve.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import Flag, where_lanes
from jaxbl._certificate.members import Members
from jaxbl._followers import local
from jaxbl._followers.convex import Convex, Solved, judged
from jaxbl._model.standard import coefficients_of
from jaxbl._model.task import Task
from jaxbl._parts import Batch
from jaxbl._solvers import mehrotra, pivoting, updates
from jaxbl._tolerances import tolerances


def _program(task: Task, x: Array) -> pivoting.Program:
    """The follower's problem in each lane."""
    flat, level = task.flat, coefficients_of(task.flat, task.args).follower
    leaders, own = slice(flat.x.size), slice(flat.x.size, None)
    return pivoting.Program(
        gradient=level.gradient_at_zero[own, None] + level.hessian[own, leaders] @ x,
        hessian=level.hessian[own, own],
        offsets=level.offsets[:, None] + level.slopes[:, leaders] @ x,
        slopes=level.slopes[:, own],
        equality=np.arange(flat.rows) >= flat.inequalities,
        low=flat.y.low,
        high=flat.y.high,
        unit=task.units.y,
        horizon=local.horizon(task, x),
    )


def _as_solved(task: Task, x: Array, y: Array, multipliers: Array) -> Solved:
    """Pivoting meets the rows unless no point does, and goes far out only along a ray."""
    far = local.as_given(task, x, y) == updates.DIVERGED
    outcome = jnp.where(far, mehrotra.UNBOUNDED, mehrotra.INFEASIBLE)
    return Solved.at(x, y, multipliers)._replace(outcome=outcome)


@dataclasses.dataclass(frozen=True)
class Simplex(Convex):
    """Only `check` and `differentiable` serve a model that is no standard form."""

    proposals: bool = True
    tries: int = 1
    self_proving = True

    @property
    def strict(self) -> float:
        return tolerances().strict

    def solve(self, task: Task, x: Array, start: Array, active: Flag, barrier: Array) -> Solved:
        found = pivoting.minimize(
            _program(task, x), start, jnp.uint32(0), active=active, narrow=task.narrow
        )
        return _as_solved(task, x, found.z, found.multipliers)

    def _answered(self, task: Task, batch: Batch, first: Array) -> tuple[Members, Array, Array]:
        x, *given = task.flat.split(batch.points)
        start = local.descend(task, x, given[0], jnp.where(first[0], local.DESCENT_STEPS, 0))
        solved = self.solve(task, x, start, batch.active & ~batch.proposed, jnp.zeros(len(first)))
        answer = where_lanes(batch.proposed, given, [solved.y, solved.multipliers])
        found = judged(task, _as_solved(task, x, *answer), self.strict)
        blank = Members.blank(task.flat, len(first))
        return found.where(batch.active, blank), solved.iterations, jnp.zeros_like(first)

    def check(self, task: Task, x: Array, y: Array, multipliers: Array | None) -> Members:
        assert multipliers is not None
        return judged(task, _as_solved(task, *(a[:, None] for a in (x, y, multipliers))), 1.0)

    differentiable = staticmethod(local.differentiable)
