"""Put followers that are solved as one on a common scale, so that no member hides another.

They do not interact, so any positive weights on their objectives leave their responses as they
are. Each member's multipliers grow by its weight.
"""

import jax.numpy as jnp
from jax import Array

from jaxbl._arrays import largest
from jaxbl._certificate.judge import member_tolerances
from jaxbl._certificate.members import Members
from jaxbl._model.task import Task
from jaxbl._model.units import probes

_OCTAVES = 4  # Weights are powers of 2 ** this, so they round nothing and like members get 1.
_MOST_OCTAVES = 80


def weighted(task: Task, x: Array | None = None) -> tuple[Task, Array]:
    """Return the task with its followers' objectives weighted to one scale, and the rows' weights.

    Each row has the weight of its follower. The weights suit this `x`, or else the whole box.
    """
    if not task.flat.is_joined:
        return task, jnp.ones((task.flat.rows, 1))
    xs, ys = probes(task.flat, task.units.x, task.y_extent)
    xs = xs if x is None else jnp.broadcast_to(x[:, None], xs.shape)
    limits = member_tolerances(task, xs, ys)
    octaves = jnp.log2(jnp.where(limits > 0, largest(limits) / limits, 1)).clip(0, _MOST_OCTAVES)
    weights = jnp.ldexp(1.0, _OCTAVES * (octaves // _OCTAVES).astype(jnp.int32)).astype(float)
    task = task.given(task.numbers._replace(weights=weights), task.units)
    return task, weights[task.flat.member_of_row, None]


def rescaled(task: Task, found: Members, factors: Array) -> Members:
    """Return members whose multipliers are multiplied by these factors."""
    if not task.flat.is_joined:
        return found
    return found.replace(
        multipliers=found.multipliers * factors, multiplier_units=found.multiplier_units * factors
    )
