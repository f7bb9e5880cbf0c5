"""A refiner for the pessimistic reading, over a large linear follower whose costs x moves.

A penalty path ends among ties, and splits the follower's choice as the leader likes. So its x is
only a start. Each small random step from it leaves all ties on one side. The leader's problem is
then solved on that response's piece, with a margin under each multiplier, which keeps it the only
one. The best samples are refined in the same way.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbl import _random
from jaxbl._arrays import where_lanes
from jaxbl._model.task import Task
from jaxbl._parts import Batch, Evaluated, Generation, Knowledge, Refiner, Trials
from jaxbl._refiners import paths
from jaxbl._refiners.penalty import PathLanes, PenaltyPath
from jaxbl._tolerances import tolerances

_STEPS_ASIDE = 4  # from the end of each path
_SAMPLES = 8  # that a lane refines after those, before it walks another path
_LENGTH = 0.2  # in units: of such a step over the root of the margin, and of a sample's over it


class SafeLanes(NamedTuple):
    lanes: PathLanes
    ends: Array  # the x at which each lane's last path ended
    left: Array  # the pieces that it is still to take, before its next path


@dataclasses.dataclass(frozen=True)
class SafeSide(Refiner):
    """It runs in the lanes of these `walkers`. A follower that is `hostile` needs no margin."""

    walkers: PenaltyPath
    hostile: bool

    def init(self, task: Task) -> SafeLanes:
        count = self.walkers.lanes
        ends = jnp.zeros((task.flat.x.size, count))
        return SafeLanes(self.walkers.init(task), ends, left=jnp.ones(count, jnp.int32))

    def _stepping_aside(self, state: SafeLanes) -> Array:
        return (state.lanes.paths.phase == paths.IDLE) & (state.left > _SAMPLES)

    def propose(
        self, task: Task, state: SafeLanes, known: Knowledge, batch: Batch, now: Generation
    ) -> Batch:
        """Samples move too, by less than the margin, since they may copy their way into a tie."""
        space, tilt, x = task.flat.x, tolerances().tilt, batch.points[: task.flat.x.size]
        others = (0, x.shape[1] - self.walkers.lanes)
        aside = jnp.pad(self._stepping_aside(state), others)[None]
        x = jnp.where(aside, jnp.pad(state.ends, ((0, 0), others)), x)
        length = _LENGTH * jnp.where(aside, tilt**0.5, jnp.where(now.first, 0, tilt))
        step = length * task.x_unit[:, None] * _random.normal(now.seed, x.shape)
        x = space.snap(jnp.where(space.clip(x + step) == x + step, x + step, x - step))
        return batch._replace(points=batch.points.at[: len(x)].set(x))

    def step(
        self, task: Task, state: SafeLanes, evaluated: Evaluated, now: Generation
    ) -> tuple[SafeLanes, Trials]:
        walkers, count = self.walkers, self.walkers.lanes
        resting = (state.lanes.paths.phase == paths.IDLE) & (state.left > 0)
        lanes = walkers.restarted(task, state.lanes, evaluated, now, resting)
        leaders, own = evaluated.leaders(count), evaluated.answers.population.span(0, count)
        seeds = own.where(self._stepping_aside(state), leaders.members)
        pieces = paths.begun(task, seeds, phase=jnp.full(count, paths.EXACT, jnp.int32))
        begun = where_lanes(resting, pieces, lanes.paths)

        margin = 0.0 if self.hostile else tolerances().tilt
        advance = functools.partial(paths.advance, steps=walkers.steps, margin=margin)
        current, iterations = task.across_devices(advance, begun)
        lanes = lanes._replace(paths=current, level=jnp.where(resting, leaders.levels, lanes.level))
        ended = (begun.phase < paths.EXACT) & (current.phase == paths.IDLE)
        state = SafeLanes(
            lanes=lanes,
            ends=jnp.where(ended[None], current.point[: task.flat.x.size], state.ends),
            left=jnp.where(ended, _STEPS_ASIDE + _SAMPLES, state.left - resting.astype(jnp.int32)),
        )
        # A path offers no point of its own, but it counts as the trial, with all that follows it.
        trials = walkers.trials(task, lanes, iterations.sum(dtype=float) * walkers.cost, ended)
        return state, trials._replace(finished=ended, ran=ended)
