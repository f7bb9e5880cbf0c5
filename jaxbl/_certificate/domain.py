"""Tell a follower whose rows cannot be met from one whose objective is undefined where they are."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._certificate import members
from jaxbl._certificate.members import Members
from jaxbl._model.task import Task

_STEPS = 500
_MET = 1e-3  # the share of the rows' first error that may be left


def blamed(task: Task, best: Members) -> Members:
    """A solver stays in the objective's domain, and so finds rows outside of it infeasible.

    Here Polyak's steps go towards the rows alone. If they arrive, the objective is at fault.
    """
    flat, x, unit = task.flat, best.x[:, 0], task.units.y
    if not flat.rows or flat.integers or flat.outline or flat.quadratic:
        return best
    players, signed = len(flat.players), np.arange(flat.rows) < flat.inequalities

    def squares(y: Array) -> Array:
        rows = task.follower(x, y)[players:]
        return (jnp.where(signed, rows.clip(0), rows) ** 2).sum()

    # In reverse mode, a NaN in the objective's derivative spoils that of the rows.
    gradient = jax.jacfwd(squares) if task.plan.newton.forward else jax.grad(squares)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, y, error = carry
        slope = gradient(y)
        pull = jnp.where(jnp.where(slope > 0, y <= flat.y.low, y >= flat.y.high), 0, slope) * unit
        y = flat.y.clip(y - 2 * error / (pull**2).sum() * pull * unit)
        return count + 1, y, squares(y)

    verdict, start = best.verdict[0], best.y[:, 0]
    unmet = (verdict >= members.INFEASIBLE) & (verdict < members.UNBOUNDED)
    enough = _MET**2 * (first := squares(start))
    _, y, error = jax.lax.while_loop(
        lambda carry: unmet & (carry[0] < _STEPS) & (carry[2] > enough),
        step,
        (jnp.int32(0), start, first),
    )
    undefined = unmet & (error <= enough) & ~(task.follower(x, y)[:players] < np.inf).all()
    return best.replace(verdict=jnp.where(undefined, members.NOT_FINITE, best.verdict))
