"""A refiner over an integer follower in blocks: move x as far as every block keeps its choice.

With the choices fixed, the leader's problem has a row for each other candidate, which must stay no
better or stay infeasible. Its optimum makes some blocks indifferent. Those rows are linearised,
which is exact for prices.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate, lanewise, split_at, total
from jaxbl._followers import blockwise, local
from jaxbl._followers.blockwise import Sizes
from jaxbl._model.task import Task
from jaxbl._parts import Batch
from jaxbl._refiners import guards, single_level
from jaxbl._refiners.relaxed_kkt import RelaxedKKT, Starts
from jaxbl._solvers import interior
from jaxbl._solvers.nonlinear import Program, Stage
from jaxbl._tolerances import tolerances

_ITERATIONS = 60


def _nearest(task: Task, sizes: Sizes, count: int, x: Array, y: Array) -> tuple[Array, Array]:
    """The values and the slopes of those rows that the shortest move of x would break."""
    table, clear = task.candidates.table, np.where(task.integers.sliding, guards.CLEAR, 1.0)

    def leads(x: Array) -> tuple[Array, Array]:
        def of(rival: Any) -> tuple[Array, Array]:
            return blockwise.costs(task, x, rival), 1 - blockwise.excess(
                task, sizes, x, rival, clear
            )

        cost, inside = jax.vmap(of, 1)(table)
        return blockwise.costs(task, x, y)[None] - cost, inside

    lead, inside = leads(x)
    by_row = (inside < 1 - 1 / guards.CLEAR) & ((lead > 0) | ~task.integers.sliding.any())

    def rows(x: Array) -> Array:
        return jnp.where(by_row, *leads(x)[::-1]).ravel()

    values, slopes = rows(x), jax.jacfwd(rows)(x)
    length = total(abs(slopes.T) * task.units.x[:, None])
    usable = (length > 0) & jnp.isfinite(values + length)
    picks = jax.lax.top_k(jnp.where(usable, values / length, -jnp.inf).astype(jnp.float32), count)[
        1
    ]
    usable = usable[picks]
    return jnp.where(usable, values[picks], -1), jnp.where(usable[:, None], slopes[picks], 0)


def _program(task: Task, count: int) -> Program:
    """Its data is a seed's x and y, and the values and slopes of its rows."""
    flat, leader, sliding = task.flat, task.flat.leader, np.flatnonzero(task.integers.sliding)
    own = int((sliding < flat.inequalities).sum())

    def evaluate(x: Array, _: Array, data: tuple, stage: Stage) -> Array:
        seed, y, values, slopes = data
        ours = task.leader(x, y, jnp.zeros(flat.rows), local.rounding(stage))
        front, back = split_at(ours, [1 + leader.inequalities])
        below, equal = split_at(task.follower(x, y)[1 + sliding], [own])
        return concatenate([front, below, values + (slopes * (x - seed)[None]).sum(1), back, equal])

    return Program(
        evaluate=evaluate,
        objectives=1,
        inequalities=leader.inequalities + own + count,
        equalities=leader.equalities + len(sliding) - own,
        bounds=flat.x.bounds,
        owners=None,
        gradual=leader.kinks > 0,
        dense=task.plan.newton.dense_leader,
        accelerated=task.accelerated,
        narrow=task.narrow,
    )


@dataclasses.dataclass(frozen=True)
class Indifference(RelaxedKKT):
    """It keeps the nearest `rows` of each seed."""

    rows: int

    def refined(self, task: Task, starts: Starts) -> Batch:
        seeds, nearest = (
            starts.seeds,
            functools.partial(_nearest, task, blockwise.sizes_of(task), self.rows),
        )
        unit = jnp.where(task.flat.x.integer, 0, task.units.x)[:, None]
        result = interior.minimize(
            _program(task, self.rows),
            seeds.x,
            jnp.broadcast_to(unit, seeds.x.shape),
            (seeds.x, seeds.y, *lanewise(nearest)(seeds.x, seeds.y)),
            barrier=starts.barrier,
            active=jnp.ones(len(starts.barrier), bool),
            iterations=_ITERATIONS,
            horizon=tolerances().horizon,
        )
        x, tight = (
            jnp.where(jnp.isfinite(result.z), result.z, seeds.x),
            single_level.is_tight(result),
        )
        return Batch(seeds.replace(x=x).points, proposed=tight, active=jnp.ones_like(tight))
