"""Refinement over an integer follower, whose integers stay as they are in each seed.

A move of x may make another combination better. That rival then gets a guard, a row that keeps it
either no better or infeasible, and the solve is repeated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate, lanewise, total, where_lanes
from jaxbl._certificate.members import INFEASIBLE, Members
from jaxbl._followers import enumeration
from jaxbl._followers.answers import answer_from
from jaxbl._model.task import Task
from jaxbl._refiners import single_level
from jaxbl._refiners.single_level import Guards
from jaxbl._solvers import looping

_MOST = 24  # guards in one lane
CLEAR = 1.5 * enumeration.NEARLY  # tolerances, by which a guard keeps its rival infeasible


class _Attempt(NamedTuple):
    number: Array
    guards: Guards
    refuted: Array  # the lanes that have just got another guard
    points: Array
    tight: Array


def _guard(task: Task, seeds: Members, rival: Members) -> Guards:
    """Against a rival that won at another x. It keeps up whatever held it off at the seed."""
    flat, follower = task.flat, lanewise(task.follower)
    there, here = follower(rival.x, rival.y), follower(seeds.x, rival.y)
    # With its multipliers, the rival's value follows x as if its continuous part did.
    weights = concatenate([jnp.ones_like(here[:1]), jnp.nan_to_num(rival.multipliers)])
    better = total(weights * here) < follower(seeds.x, seeds.y)[0] - rival.tie[0]
    output = np.arange(len(here))[:, None]
    signs = jnp.where(output > flat.inequalities, jnp.sign(here), (output > 0).astype(here.dtype))
    changes = abs(here - there)
    shares = jnp.where(changes > 0, signs * here / changes, 0)  # of the way, until a row is met
    by_row = better & (shares.max(0) > 0)
    row = jnp.where(output == shares.argmax(0)[None], signs, 0)
    margins = enumeration.allowance(enumeration.spans(task, rival.x)[0], CLEAR)[:, 0]
    return Guards(
        y=rival.y,
        weights=jnp.where(by_row[None], row, weights),
        margins=jnp.where(by_row, total(abs(row[1:]) * margins), 0),
    )


def refined(task: Task, seeds: Members, barrier: Array, move_x: Any) -> tuple[Array, Array]:
    """Each seed's refined [x; y; multipliers], and whether it got far enough to be proposed."""
    flat, lanes = task.flat, len(barrier)
    count = min(4 + 2 * int(flat.x.continuous.sum()), _MOST)

    def attempt(last: _Attempt) -> _Attempt:
        result = single_level.solve(task, seeds, barrier, move_x, last.guards)
        (x, y, _), tight = flat.split(result.z), single_level.is_tight(result)
        rival = answer_from(task, x, y)
        refuted = (rival.cost < lanewise(task.follower)(x, y)[:1] - rival.tie)[0]
        refuted &= tight & (rival.verdict < INFEASIBLE) & (rival.y != y)[flat.y.integer].any(0)
        new = _guard(task, seeds, rival)
        guards = jax.tree.map(lambda a, b: a.at[last.number].set(b, mode="drop"), last.guards, new)
        return _Attempt(
            number=last.number + 1,
            guards=where_lanes(refuted, guards, last.guards),
            refuted=refuted,
            points=result.z,
            tight=tight,
        )

    first = _Attempt(
        number=jnp.int32(0),
        guards=Guards.idle(flat, seeds.y, count),
        refuted=jnp.ones(lanes, bool),
        points=seeds.points,
        tight=jnp.zeros(lanes, bool),
    )
    last = looping.while_loop(lambda a: a.refuted.any() & (a.number <= count), attempt, first)
    return last.points, last.tight
