"""Projected L-BFGS on the leader's objective along the response, with one adjoint solve a step.

A lane takes the best of a few samples as its start. From then on it puts its own trial point in
place of its sample, so the follower solver answers both alike, each from the last response.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxbl._arrays import PyTree, concatenate, each_lane, either, largest
from jaxbl._certificate import members
from jaxbl._certificate.members import Members, precedes
from jaxbl._model.task import Task
from jaxbl._parts import Batch, Evaluated, Generation, Knowledge, Refiner, Trials
from jaxbl._refiners.projection import Region
from jaxbl._tolerances import tolerances

_LBFGS = optax.scale_by_lbfgs(memory_size=12)
_FIRST, _LONGEST = 0.05, 0.5  # steps, in units: with no memory, and at most; far out they may grow
_PROBE = 1e-2  # the longest gradient step that shows which bounds and rows hold the point
_ARMIJO = 1e-4
_DAMPED = 0.2  # the least curvature along a step, over the one that was assumed (Powell, 1978)
_REJECTIONS = 6  # of one direction, after which the memory is dropped
_WINDOW = 12  # steps, over which progress is measured
_SLOW = 2e-5  # a descent ends if a window adds less than this share to its gain
_HOPELESS = 20  # or if this many such windows would not reach the incumbent
_RESTORATIONS = 4  # steps onto the rows alone, after a descent that ends outside them


class _Heading(NamedTuple):
    """What a lane has worked out at its point. Steps and slopes are in units of x."""

    gradient: Array
    through: Array | None  # as in `Region.at`
    violations: Array
    prices: Array  # of those, in the merit function
    direction: Array
    scale: Array  # of the inverse Hessian; infinite if there is no memory
    memory: Any  # optax's state


class _Course(NamedTuple):
    """How a descent is going."""

    steps: Array
    length: Array  # the share of the direction that is being tried
    rejections: Array
    failures: Array  # directions in a row that led nowhere
    first: Array  # the leader's value at the start
    mark: Array  # and at the start of this window
    endings: Array  # how often it has tried to end
    fresh: Array
    sharp: Array  # as in `Task`

    @staticmethod
    def at(value: Array, fresh: Array, sharp: bool = True) -> "_Course":
        zero = jnp.zeros(())
        return _Course(zero, zero + 1, zero, zero, value, value, zero, fresh, jnp.bool_(sharp))


class _Lane(NamedTuple):
    held: Array  # the column of the best member so far
    samples: Array  # that are still to be seen before the descent begins
    step: Array  # to the trial point
    heading: _Heading
    course: _Course


def _lbfgs(gradient: Array, memory: Any, position: Array) -> tuple[Array, Any]:
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count into floats
        scaled, new = _LBFGS.update(gradient, memory, position)
    return scaled, jax.tree.map(lambda a, b: a.astype(b.dtype), new, memory)


def _damped(last: _Heading, reduced: Array, step: Array, length: Array) -> tuple[Any, Array]:
    """The memory, such that its next pair has positive curvature; and that pair's scale."""
    change, assumed = reduced - last.memory.updates, -length * last.memory.updates
    seen, expected = jnp.sum(step * change), jnp.sum(step * assumed)
    share = jnp.where(seen < _DAMPED * expected, (1 - _DAMPED) * expected / (expected - seen), 1)
    change = share * change + (1 - share) * assumed
    scale = jnp.sum(step * change) / jnp.sum(change**2)
    scale = jnp.where((last.scale >= 0) & (scale > 0), scale, jnp.inf)
    return last.memory._replace(updates=reduced - change), scale


def _onward(
    lane: _Lane, held: Members, taken: Array, shorter: Array, incumbent: Array
) -> tuple[_Course, Array]:
    """The course after a trial, and whether the lane must drop its memory."""
    course, heading, still = lane.course, lane.heading, tolerances().still
    value, margin, due = held.leader_value[0], held.margin[0], (course.steps + 1) % _WINDOW == 0
    gain, share = abs(course.mark - value), _SLOW * jnp.minimum(course.first - value, abs(value))
    promise = abs(jnp.sum(heading.gradient * heading.direction))
    rests = (promise <= still * margin) | (largest(abs(heading.direction)) <= still)
    failed = ~taken & (course.rejections + 1 >= _REJECTIONS)
    spent = rests | due & (gain <= jnp.maximum(margin, share)) | failed & (course.failures > 0)
    hopeless = due & (value - _HOPELESS * gain > incumbent)
    ending = spent & course.sharp | hopeless | (course.endings > 0)
    lost = (failed | spent) & ~ending
    return course._replace(
        steps=jnp.where(spent, 0, course.steps + 1),
        length=jnp.where(ending, 0, jnp.where(taken | lost, 1, course.length * shorter)),
        rejections=jnp.where(taken | lost, 0, course.rejections + 1),
        failures=jnp.where(failed & ~spent, 1, jnp.where(due | spent, 0, course.failures)),
        mark=jnp.where(due | spent, value, course.mark),
        endings=course.endings + ending.astype(float),
        sharp=course.sharp | spent,
    ), lost


@dataclasses.dataclass(frozen=True)
class Hypergradient(Refiner):
    """It works in every lane of the budget, over any follower solver.

    Attributes:
        samples: How many a lane compares for each start but the very first, which is the guess.
        coupled: Whether the leader's rows read the response. Each then takes a linear solve.
        graduated: Whether a descent begins with derivatives in which the follower's kinks yield.
            Those lead off the plateaus where a kink holds y, and exact ones then finish it.
    """

    samples: int
    coupled: bool
    graduated: bool

    def _blank(self, task: Task) -> _Heading:
        leader, zeros = task.flat.leader, jnp.zeros(task.flat.x.size)
        rows = jnp.zeros(leader.inequalities + leader.equalities)
        through = jnp.outer(rows, zeros) if self.coupled else None
        return _Heading(
            zeros, through, rows, rows, zeros, jnp.full((), np.inf, float), _LBFGS.init(zeros)
        )

    def init(self, task: Task) -> _Lane:
        lanes, heading = task.plan.budget.lanes, self._blank(task)
        held, course = (
            Members.blank(task.flat, 1).table[:, 0],
            _Course.at(jnp.zeros(()), jnp.bool_(True)),
        )
        lane = _Lane(held, jnp.zeros(()), heading.direction, heading, course)
        state = jax.tree.map(lambda a: jnp.broadcast_to(a[..., None], (*a.shape, lanes)), lane)
        return state._replace(
            samples=jnp.where(np.arange(lanes) == 0, 1, self.samples).astype(float)
        )

    def propose(
        self, task: Task, state: _Lane, known: Knowledge, batch: Batch, now: Generation
    ) -> Batch:
        x, y, multipliers = task.flat.split(state.held[: task.flat.size])
        x = task.flat.x.clip(x + state.step * task.x_unit[:, None])
        points = jnp.where(
            (state.samples == 0)[None], concatenate([x, y, multipliers]), batch.points
        )
        return batch._replace(points=points)

    def _slopes(self, task: Task, point: Array) -> tuple[Array, Array | None]:
        """The hypergradient, and `through`."""
        x, y, multipliers = task.flat.split(point)

        def outputs(moved: Array) -> Array:
            response = task.plan.follower.differentiable(task, moved, y, multipliers, False)[:2]
            value = task.leader(moved, *response)[:1]
            return concatenate([value, task.leader(x, *response)[1:]]) if self.coupled else value

        if not self.coupled:
            return jax.grad(lambda moved: outputs(moved)[0])(x) * task.x_unit, None
        leader = task.flat.leader
        jacobian = jax.jacfwd if len(x) <= leader.inequalities + leader.equalities else jax.jacrev
        slopes = jacobian(outputs)(x) * task.x_unit[None]
        return slopes[0], jnp.nan_to_num(slopes[1:])

    def _heading(self, task: Task, point: Array, lane: _Lane, anew: Array) -> _Heading:
        """At a new point. Its memory is of the gradient mapping, which is 0 where x is held."""
        gradient, through = self._slopes(task, point)
        gradient = jnp.where(task.flat.x.continuous & jnp.isfinite(gradient), gradient, 0)
        region, last = Region.at(task, point, through), lane.heading
        steepest = jnp.maximum(largest(abs(gradient)), jnp.finfo(point.dtype).tiny ** 0.5)
        rate = jnp.minimum(jnp.where(anew, jnp.inf, last.scale), _PROBE / steepest)
        probe, duals = region.loosened().nearest(-rate * gradient)
        reduced, (low, high) = -probe / rate, region.bounds

        memory, scale = _damped(last, reduced, lane.step, lane.course.length)
        anew |= scale == jnp.inf
        memory = either(anew, self._blank(task).memory, memory)
        scaled, memory = _lbfgs(reduced, memory, memory.params + lane.step)
        longest = jnp.maximum(largest(abs(scaled)), jnp.finfo(point.dtype).tiny)
        reach = 1 + 4 * jnp.where(task.flat.x.loose, abs(region.x) / task.x_unit, 0).max()
        scaled *= jnp.where(anew, _FIRST / longest, jnp.minimum(1, reach * _LONGEST / longest))
        pinned = (probe <= low) | (probe >= high)
        direction = jnp.where(pinned, jnp.where(anew, -scaled, probe), -scaled)
        return _Heading(
            gradient=gradient,
            through=through,
            violations=abs(region.violations(region.rows(0 * probe))),
            prices=jnp.maximum(2 * abs(duals) / rate, jnp.where(anew, 0, last.prices / 2)),
            direction=jnp.where(jnp.sum(direction * reduced) < 0, direction, probe),
            scale=jnp.where(anew, jnp.inf, scale),
            memory=memory,
        )

    def _tried(self, task: Task, lane: _Lane, held: Members, found: Members) -> tuple[Array, Array]:
        """Whether a trial point is taken, and by what to shorten the step if not."""
        heading, region = lane.heading, Region.at(task, found.points[:, 0], None)
        before = jnp.sum(heading.prices * heading.violations)
        after = jnp.sum(heading.prices * abs(region.violations(region.rows(0 * lane.step))))
        change = (found.leader_value - held.leader_value)[0] + after - before
        slope = jnp.sum(heading.gradient * lane.step) - before
        nearer = found.excess[0] < 0.7 * held.excess[0]  # the excess is a violation's root
        taken = (found.verdict[0] == members.RESPONSE) & (
            nearer | (change < _ARMIJO * slope.clip(max=0))
        )
        return taken, jnp.clip(jnp.nan_to_num(slope / (2 * (slope - change)), nan=0.2), 0.1, 0.5)

    def _stepped(
        self, task: Task, lane: _Lane, column: Array, fresh: Array, incumbent: Array
    ) -> tuple[_Lane, Array]:
        """One lane after its point has been answered, and whether its descent has ended."""
        sizes, screening = Members.blank(task.flat, 1).sizes, lane.samples > 0
        held, found = (Members(c[:, None], sizes) for c in (lane.held, column))
        better = precedes((found.badness, found.leader_value), (held.badness, held.leader_value))[0]
        taken, shorter = self._tried(task, lane, held, found)
        taken = jnp.where(screening, better, taken)
        held = found.where(taken, held)
        point = held.points[:, 0]

        begun = _Course.at(held.leader_value[0], fresh, sharp=not self.graduated)
        onward, lost = _onward(lane, held, taken, shorter, incumbent)
        course = either(screening, either(taken, begun, lane.course), onward)
        lost &= ~screening
        bound = dataclasses.replace(task, sharp=course.sharp)
        heading = jax.lax.cond(
            taken | lost,
            lambda: self._heading(bound, point, lane, screening | lost),
            lambda: lane.heading,
        )
        restored = (held.excess[0] == 0) | (course.endings > _RESTORATIONS)
        ended = (lane.samples <= 1) & (held.verdict[0] > members.RESPONSE)
        ended |= ~screening & (course.endings > 0) & restored
        step = Region.at(task, point, heading.through).nearest(course.length * heading.direction)[0]
        samples = jnp.where(ended, self.samples, jnp.maximum(lane.samples - 1, 0))
        return _Lane(held.table[:, 0], samples, step, heading, course), ended

    def step(
        self, task: Task, state: _Lane, evaluated: Evaluated, now: Generation
    ) -> tuple[_Lane, Trials]:
        population, best = evaluated.answers.population, evaluated.answers.knowledge.best
        incumbent = jnp.where(best.penalty == 0, best.leader_value, jnp.inf)
        fresh = evaluated.samples.fresh

        def kernel(task: Task, *lanes: PyTree) -> PyTree:
            return each_lane(lambda *lane: self._stepped(task, *lane))(*lanes)

        inputs = state, population.table, fresh, jnp.broadcast_to(incumbent, fresh.shape)
        state, ended = task.in_chunks(kernel, *inputs)
        held = Members(state.held, population.sizes)
        blank = Members.blank(task.flat, len(ended))
        trials = Trials(held, ended, state.course.fresh, work=jnp.zeros(()))
        return state._replace(held=blank.where(ended, held).table), trials
