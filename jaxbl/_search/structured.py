"""A generation of `NestedEDA` for a convex follower: sample, answer, refine, select.

In many dimensions sampling finds a region and never a vertex. So the model chooses starts, and
local methods that know the structure finish them. Every point certifies itself by its dual bound.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._certificate.members import Members
from jaxbl._followers import convex, local, sparse_convex
from jaxbl._followers.sparse_convex import Answer
from jaxbl._model.task import Task
from jaxbl._refiners import penalty
from jaxbl._refiners.penalty import DescentLanes, PathLanes, Seeds
from jaxbl._search import elite, repair
from jaxbl._search.driver import Guess, Report, reported
from jaxbl._search.effort import Effort, Tally, Trials, counted, first_tally, is_done
from jaxbl._search.elite import Draws, Elite
from jaxbl._search.plan import SHOWN

_FRESH = 0.4  # the share of samples that come from the whole box
_FRESH_INTEGERS = 0.05  # less, since no refinement takes them far
_SPARE_DRAWS = 4  # integer draws for each sample, so that those seen before can be passed over


class StructuredState(NamedTuple):
    elite: Elite
    guess: Guess  # the first sample
    paths: PathLanes | None
    descents: DescentLanes | None
    memory: Array | None  # of the integer points that were answered
    tally: Tally
    shown: Array  # the last samples, for plots


def init(task: Task, effort: Effort, guess: Guess) -> StructuredState:
    return StructuredState(
        elite=elite.empty(task, effort.islands),
        guess=guess,
        paths=penalty.idle_paths(task, effort.lanes) if effort.path_steps else None,
        descents=penalty.idle_descents(task, effort.lanes) if effort.descent_steps else None,
        memory=elite.blank_memory() if effort.combinatorial else None,
        tally=first_tally(),
        shown=jnp.zeros((task.flat.x.size, min(effort.samples, SHOWN))),
    )


def adopt(
    task: Task, state: StructuredState, x: Array, y: Array, multipliers: Array
) -> StructuredState:
    """A first state whose elite holds this point, and whose first sample is its x."""
    found = Elite(convex.audit(task, x, y, multipliers), state.elite.levels[:1])
    islands = len(state.elite.levels) // elite.SIZE
    selected = elite.merged(task, state.elite, [_lanes(found, np.zeros(islands, np.int32))])
    return state._replace(elite=selected, guess=Guess(x, y, jnp.bool_(True)))


def _lanes(tree: Any, picked: Any) -> Any:
    return jax.tree.map(lambda array: array[..., picked], tree)


def _draw(
    task: Task, effort: Effort, state: StructuredState, seed: Array, first: Array
) -> tuple[Draws, Array, Array | None]:
    """Samples that meet the rows in the integers, which of them are new, and the memory."""
    lanes, share = effort.samples, jnp.where(state.tally.fresh < penalty.OPENING, 1, _FRESH)
    if effort.combinatorial:
        lanes, share = lanes * _SPARE_DRAWS, jnp.asarray(_FRESH_INTEGERS)
    draws = elite.sample(task, state.elite, _random.fold(seed, 0), lanes, share)
    x = jnp.where((first & (np.arange(lanes) == 0))[None], state.guess.x[:, None], draws.x)
    draws = draws._replace(
        x=repair.repaired(task, x, draws.changed.astype(float), _random.fold(seed, 1))
    )
    if state.memory is None:
        return draws, jnp.ones(lanes, bool), None
    picked, new, memory = elite.unseen(task, state.memory, draws.x, effort.islands, effort.samples)
    return _lanes(draws, picked), new, memory


def _fitness(
    task: Task, effort: Effort, x: Array, y: Array, active: Array, first: Array
) -> tuple[Answer, Members]:
    """Each sample's response from the start y, judged. The first starts are gradient descents."""

    def kernel(
        task: Task, x: Array, y: Array, active: Array, first: Array
    ) -> tuple[Answer, Members]:
        y = local.descend(task, x, y, jnp.where(first[0], local.DESCENT_STEPS, 0))
        answer = sparse_convex.solve(task, x, y, active=active)
        blank = Members.blank(task.flat, len(active))
        return answer, sparse_convex.judged(task, answer).where(active, blank)

    inputs = (x, y, active, jnp.full_like(active, first))
    if effort.chunk == effort.samples:
        return task.across_devices(kernel, *inputs)
    chunks = [
        jnp.moveaxis(a.reshape(*a.shape[:-1], effort.samples // effort.chunk, effort.chunk), -2, 0)
        for a in inputs
    ]
    results = jax.lax.map(lambda chunk: task.across_devices(kernel, *chunk), chunks)
    return jax.tree.map(
        lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], effort.samples), results
    )


def _refine(
    task: Task, effort: Effort, state: StructuredState, seeds: Seeds, seed: Array, first: Array
) -> tuple[StructuredState, list[Trials], list[Elite]]:
    """Take each refinement a few steps further. Also returns its trials, and what they offer."""
    refined, offers = [], []
    if state.paths is not None:
        lanes, trials = penalty.follow_paths(task, effort, state.paths, seeds, seed, first)
        state = state._replace(paths=lanes)
        refined.append(trials)
        offers.append(Elite(trials.found, lanes.level))
    if state.descents is not None:
        descents, trials = penalty.descend(task, effort, state.descents, seeds)
        state = state._replace(descents=descents)
        refined.append(trials)
        offers.append(Elite(trials.found, seeds.level))
    return state, refined, offers


def step(
    task: Task, effort: Effort, state: StructuredState, seed: Array
) -> tuple[StructuredState, Report]:
    first, before = state.tally.work == 0, elite.best(state.elite)
    draws, new, memory = _draw(task, effort, state, _random.fold(seed, 0), first)
    starts = jnp.where(first, state.guess.y[:, None], state.elite.members.take(draws.parent).y)
    answer, population = _fitness(task, effort, draws.x, starts, new, first)

    order, levels = elite.ranked(population, effort.islands), state.elite.levels[draws.parent]
    seeds = Seeds(answer, draws.fresh, levels)
    if effort.samples > effort.lanes:
        seeds = _lanes(seeds, order[: effort.lanes])
    state, refined, offers = _refine(task, effort, state, seeds, _random.fold(seed, 1), first)

    sampled = _lanes(Elite(population, levels), order[: 2 * len(state.elite.levels)])
    selected = elite.merged(task, state.elite, [*offers, sampled])
    best, work = elite.best(selected), answer.iterations.sum(dtype=float) * effort.sample_cost
    tally = counted(effort, state.tally, before, best, work + 1, refined)

    state = state._replace(elite=selected, memory=memory, tally=tally, shown=draws.x[:, :SHOWN])
    solves = new.sum(dtype=jnp.int32)
    evaluations = solves + sum(trials.finished.sum(dtype=jnp.int32) for trials in refined)
    return state, reported(task, best, is_done(effort, tally), evaluations, solves)
