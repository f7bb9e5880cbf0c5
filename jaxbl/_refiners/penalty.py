"""A refiner: start penalty paths from the best samples, and offer what they find."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import Numeric, where_lanes
from jaxbl._followers.sparse_convex import proven
from jaxbl._model.task import Task
from jaxbl._parts import Evaluated, Generation, Leaders, Offers, Refiner, Trials
from jaxbl._refiners import paths
from jaxbl._refiners.paths import Paths

_OPENING = 6  # the first paths have no noise, and spread their weights evenly
_WEIGHTS = (0.05, 5.0)  # the range of a path's first weight. Where it starts decides where it ends.
_PRICED_WEIGHTS = (0.7, 2.0)  # the same, in the exchange rate; 3 paths in 4 use that if it exists
_NEARBY = 0.35  # a path from the elite starts up to this much higher in its range, to stay near
_DECISIVE = 100.0  # a weight at which a path closes the gap at once
_GOLDEN = (5**0.5 - 1) / 2


class PathLanes(NamedTuple):
    paths: Paths
    fresh: Array
    level: Array  # what the path's result will pass on
    begun: Array  # how many paths there have been


def _first_levels(seeds: Leaders, fresh: Array, number: Array, seed: Array) -> tuple[Array, Array]:
    """Where in its range each path's first weight lies, and the level that its result inherits."""
    draw, learnt = _random.uniform(seed, (2, len(number)))
    even = (0.5 + _GOLDEN * number.astype(float) + 0.1 * draw) % 1
    level = jnp.where(learnt < 0.5, draw, seeds.levels + (draw - 0.5) / 2)
    level = jnp.where(number < _OPENING, even, level)
    nearby = seeds.levels + _NEARBY * draw
    return jnp.where(fresh, level, nearby), jnp.where(fresh, level, seeds.levels)


def _new_paths(
    task: Task, combinatorial: bool, seeds: Leaders, number: Array, seed: Array, first: Array
) -> PathLanes:
    """A path from each seed. Its first weight is drawn and learnt like a variable."""
    noise, relax = _random.uniform(seed, (2, len(number)))
    opening = number < _OPENING
    fresh = seeds.fresh | opening
    level, inherited = _first_levels(seeds, fresh, number, ~seed)
    relaxed = bool(task.flat.x.integer.any()) & (fresh | (relax < 0.5)) & ~first
    # With x whole and fixed, only ties are left. And the first generation must end with a point.
    ties_only = combinatorial & ~relaxed
    short = first | ties_only
    priced = (jnp.asarray(task.units.exchange) > 0) & (number % 4 < 3) & ~short
    low, high = (jnp.where(priced, *ends) for ends in zip(_PRICED_WEIGHTS, _WEIGHTS, strict=True))
    new = paths.begun(
        task,
        seeds.members,
        phase=jnp.where(ties_only, paths.EXACT, paths.FREE),
        weight=jnp.where(short, _DECISIVE, low * (high / low) ** level),
        priced=priced,
        noise=jnp.where(opening, 0, jnp.where(fresh, (2 * noise - 1).clip(0), noise)),
        seed=_random.fold(seed, np.arange(len(number))),
        relaxed=relaxed,
        rounds=jnp.where(short, paths.MAX_ROUNDS, 0),
    )
    inherited = jnp.where(short, seeds.levels, inherited)
    return PathLanes(paths=new, fresh=fresh & ~short, level=inherited, begun=number)


@dataclasses.dataclass(frozen=True)
class PenaltyPath(Refiner):
    """Each generation takes its `lanes` some `steps` further. A Newton step of one has this `cost`.

    If x is `combinatorial`, a path either relaxes its integers or only breaks ties.
    """

    lanes: int
    steps: int
    cost: float
    combinatorial: bool

    def init(self, task: Task) -> PathLanes:
        none, zero = jnp.zeros(self.lanes, bool), jnp.zeros(self.lanes)
        return PathLanes(paths.idle(task, self.lanes), fresh=none, level=zero, begun=jnp.int32(0))

    def step(
        self, task: Task, state: PathLanes, evaluated: Evaluated, now: Generation
    ) -> tuple[PathLanes, Trials]:
        resting = np.zeros(self.lanes, bool)
        state = self.restarted(task, state, evaluated, now, resting)
        advance = functools.partial(paths.advance, steps=self.steps)
        current, iterations = task.across_devices(advance, state.paths)
        state = state._replace(paths=current)
        return state, self.trials(task, state, iterations.sum(dtype=float) * self.cost, resting)

    def restarted(
        self, task: Task, state: PathLanes, evaluated: Evaluated, now: Generation, resting: Numeric
    ) -> PathLanes:
        """With a new path in each idle lane, unless that is `resting`."""
        idle, seeds = state.paths.phase == paths.IDLE, evaluated.leaders(self.lanes)
        numbers = state.begun + jnp.cumsum(idle & ~resting & ~now.first, dtype=jnp.int32)
        new = _new_paths(task, self.combinatorial, seeds, numbers - 1, now.seed, now.first)
        lanes = where_lanes(idle, new[:3], state[:3])
        current, fresh, level = where_lanes(idle & resting, self.init(task)[:3], lanes)
        return PathLanes(current, fresh, level, begun=numbers[-1])

    def trials(self, task: Task, state: PathLanes, work: Array, resting: Numeric) -> Trials:
        ran = state.paths.pieces > 0
        finished = (state.paths.phase == paths.IDLE) & (ran | ~resting)
        found = proven(task, paths.answer(task, state.paths), finished | ran)
        offers = Offers(found, state.level)
        return Trials(found, finished, state.fresh, work, offers=offers, ran=ran)
