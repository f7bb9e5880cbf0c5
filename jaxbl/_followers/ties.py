"""Break the follower's ties in the leader's favour."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import Flag
from jaxbl._certificate import members
from jaxbl._certificate.judge import judge, member_tolerances
from jaxbl._certificate.members import Members, against, outdoes, preferred
from jaxbl._followers import enumeration
from jaxbl._followers.convex import judged
from jaxbl._followers.local import WARM_BARRIER
from jaxbl._followers.weighting import rescaled, weighted
from jaxbl._model.task import Task
from jaxbl._refiners import paths, single_level
from jaxbl._solvers import interior, updates
from jaxbl._tolerances import tolerances


def _refined(task: Task, seeds: Members) -> Members:
    """The leader's best point near each seed, at the same x."""
    refined = single_level.solve(
        task, seeds, jnp.full(seeds.x.shape[1], WARM_BARRIER), move_x=False
    )
    x, y, multipliers = task.flat.split(refined.z)
    result = interior.Result.at(y, multipliers)._replace(
        dual_units=seeds.multiplier_units,
        scale=seeds.follower_scale,
        outcome=jnp.where(single_level.is_tight(refined), updates.SETTLED, updates.RUNNING),
    )
    return against(judge(task, x, result, tolerances().strict), seeds.cost)


def _refined_in_each_combination(task: Task, response: Members) -> Members:
    """Each combination of the follower's integers may have ties of its own."""
    size, count = enumeration.batches(task, enumeration.widest(task.flat.size))
    seeds = response.take(np.zeros(size, np.int32))

    def best_of(indices: Array) -> Array:
        y = enumeration.with_integers(task, seeds.y, indices)
        return preferred(_refined(task, seeds.replace(y=y))).table[:, 0]

    tables = jax.lax.map(best_of, np.arange(count * size, dtype=np.int32).reshape(count, size))
    return preferred(Members(tables.T, response.sizes))


def _costs_no_member(task: Task, rival: Members, response: Members) -> Flag:
    """Whether each member of a list of followers likes the rival as well as the response."""
    if not task.flat.is_joined:
        return True
    new, old = (task.flat.values(own.x[:, 0], own.y[:, 0], task.args) for own in (rival, response))
    return (new - old <= member_tolerances(task, response.x, response.y)).all()


@dataclasses.dataclass(frozen=True)
class DenseTies:
    """By a local solve of the single-level problem, with x held."""

    def broken(self, task: Task, response: Members) -> Members:
        if task.flat.integers:
            scaled, weights = weighted(task, response.x[:, 0])
            rival = _refined_in_each_combination(scaled, rescaled(task, response, weights))
            rival = rescaled(task, rival, 1 / weights)
        else:
            rival = _refined(task, response)
        wins = outdoes(rival, response) & (response.verdict == members.RESPONSE)
        return rival.where(wins & _costs_no_member(task, rival, response), response)


@dataclasses.dataclass(frozen=True)
class SparseTies:
    """By the leader's program on the response's piece, with x held."""

    def broken(self, task: Task, response: Members) -> Members:
        phase = jnp.where(response.verdict < members.INFEASIBLE, paths.EXACT, paths.IDLE)
        path = paths.begun(task, response, phase=phase.astype(jnp.int32))
        ended = paths.answer(task, paths.advance(task, path, paths.PIECES + 2, move_x=False)[0])
        rival = judged(task, ended._replace(x=response.x), strict=1.0)
        return rival.where(outdoes(rival, response) & (rival.verdict == members.RESPONSE), response)
