"""Hand samples to the lanes of the two refinements, and collect what they find."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import where_lanes
from jaxbl._certificate import members
from jaxbl._certificate.members import Members
from jaxbl._followers import sparse_convex
from jaxbl._followers.sparse_convex import Answer
from jaxbl._model.task import Task
from jaxbl._refiners import descent, paths
from jaxbl._refiners.descent import Descents
from jaxbl._refiners.paths import Paths
from jaxbl._search.effort import Effort, Trials

OPENING = 6  # the first paths have no noise, and spread their weights evenly
_WEIGHTS = (0.05, 5.0)  # the range of a path's first weight. Where it starts decides where it ends.
_PRICED_WEIGHTS = (0.7, 2.0)  # the same, in the exchange rate; 3 paths in 4 use that if it exists
_NEARBY = 0.35  # a path from the elite starts up to this much higher in its range, to stay near
_DECISIVE = 100.0  # a weight at which a path closes the gap at once
_GOLDEN = (5**0.5 - 1) / 2


class Seeds(NamedTuple):
    """One sample for each lane, which takes it if it is idle."""

    answer: Answer
    fresh: Array  # whether it came from the whole box
    level: Array  # of the first weight of the path that found its parent


class PathLanes(NamedTuple):
    paths: Paths
    fresh: Array
    level: Array  # what the path's result will pass on
    begun: Array  # how many paths there have been


class DescentLanes(NamedTuple):
    descents: Descents
    fresh: Array


def idle_paths(task: Task, lanes: int) -> PathLanes:
    none = jnp.zeros(lanes, bool)
    return PathLanes(
        paths=paths.idle(task, lanes), fresh=none, level=jnp.zeros(lanes), begun=jnp.int32(0)
    )


def idle_descents(task: Task, lanes: int) -> DescentLanes:
    x, y = (jnp.zeros((space.size, lanes)) for space in (task.flat.x, task.flat.y))
    none = jnp.zeros(lanes, bool)
    return DescentLanes(descent.begun(task, sparse_convex.unanswered(task, x, y), none), none)


def _offered(task: Task, answer: Answer, lanes: Array) -> Members:
    """The answers in these lanes that prove to be responses."""
    found = task.across_devices(sparse_convex.judged, answer)
    return found.where(
        lanes & (found.verdict == members.RESPONSE), Members.blank(task.flat, len(lanes))
    )


def _first_levels(seeds: Seeds, fresh: Array, number: Array, seed: Array) -> tuple[Array, Array]:
    """Where in its range each path's first weight lies, and the level that its result inherits."""
    draw, learnt = _random.uniform(seed, (2, len(number)))
    even = (0.5 + _GOLDEN * number.astype(float) + 0.1 * draw) % 1
    level = jnp.where(learnt < 0.5, draw, seeds.level + (draw - 0.5) / 2)
    level = jnp.where(number < OPENING, even, level)
    nearby = seeds.level + _NEARBY * draw
    return jnp.where(fresh, level, nearby), jnp.where(fresh, level, seeds.level)


def _new_paths(
    task: Task, effort: Effort, seeds: Seeds, number: Array, seed: Array, first: Array
) -> PathLanes:
    """A path from each seed. Its first weight is drawn and learnt like a variable."""
    noise, relax = _random.uniform(seed, (2, effort.lanes))
    opening = number < OPENING
    fresh = seeds.fresh | opening
    level, inherited = _first_levels(seeds, fresh, number, ~seed)
    relaxed = bool(task.flat.x.integer.any()) & (fresh | (relax < 0.5)) & ~first
    # With x whole and fixed, only ties are left. And the first generation must end with a point.
    ties_only = effort.combinatorial & ~relaxed
    short = first | ties_only
    priced = (jnp.asarray(task.units.exchange) > 0) & (number % 4 < 3) & ~short
    low, high = (jnp.where(priced, *ends) for ends in zip(_PRICED_WEIGHTS, _WEIGHTS, strict=True))
    new = paths.begun(
        task,
        seeds.answer,
        phase=jnp.where(ties_only, paths.EXACT, paths.FREE),
        weight=jnp.where(short, _DECISIVE, low * (high / low) ** level),
        priced=priced,
        noise=jnp.where(opening, 0, jnp.where(fresh, (2 * noise - 1).clip(0), noise)),
        seed=_random.fold(seed, np.arange(effort.lanes)),
        relaxed=relaxed,
        rounds=jnp.where(short, paths.MAX_ROUNDS, 0),
    )
    inherited = jnp.where(short, seeds.level, inherited)
    return PathLanes(paths=new, fresh=fresh & ~short, level=inherited, begun=number)


def follow_paths(
    task: Task, effort: Effort, old: PathLanes, seeds: Seeds, seed: Array, first: Array
) -> tuple[PathLanes, Trials]:
    """Start a path in each idle lane, and take all a few steps further."""
    idle = old.paths.phase == paths.IDLE
    counts = jnp.cumsum(idle & ~first, dtype=jnp.int32)
    new = _new_paths(task, effort, seeds, old.begun + counts - 1, seed, first)
    current, fresh, level = where_lanes(idle, new[:3], old[:3])
    advance = functools.partial(paths.advance, steps=effort.path_steps)
    current, iterations = task.across_devices(advance, current)
    finished = current.phase == paths.IDLE
    trials = Trials(
        found=_offered(task, paths.answer(task, current), finished | (current.pieces > 0)),
        finished=finished,
        fresh=fresh,
        work=iterations.sum(dtype=float) * effort.path_cost,
    )
    return PathLanes(paths=current, fresh=fresh, level=level, begun=old.begun + counts[-1]), trials


def descend(
    task: Task, effort: Effort, old: DescentLanes, seeds: Seeds
) -> tuple[DescentLanes, Trials]:
    """Start a descent in each idle lane, and take all a few steps further."""
    everyone = jnp.ones(effort.lanes, bool)
    new = DescentLanes(descent.begun(task, seeds.answer, everyone), seeds.fresh)
    current, fresh = where_lanes(old.descents.busy, old, new)
    advance = functools.partial(descent.advance, steps=effort.descent_steps)
    current, iterations = task.across_devices(advance, current)
    trials = Trials(
        found=_offered(task, current.site.answer, everyone),
        finished=~current.busy,
        fresh=fresh,
        work=iterations.sum(dtype=float) * effort.descent_cost,
    )
    return DescentLanes(current, fresh), trials
