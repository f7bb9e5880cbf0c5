"""The generation loop that both methods share."""

import abc
import numbers
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import largest
from jaxbl._certificate.members import Members
from jaxbl._model.task import Task
from jaxbl._model.units import Units
from jaxbl._search.status import Status
from jaxbl._solvers import looping
from jaxbl._tolerances import tolerances


class Guess(NamedTuple):
    """A flat point to begin from."""

    x: Array
    y: Array
    given: Array  # false where these are only the boxes' origins


class Report(NamedTuple):
    """What a method tells the driver after a generation."""

    leader_value: Array  # of the best point so far, minimising
    violation: Array
    evaluations: Any  # points at which the leader's objective was ranked
    follower_solves: Any
    status: Array  # RUNNING, or why the method wants to stop


class Method(abc.ABC):
    """A search over the leader's variables. Instances are hashable settings."""

    max_generations: int
    _certifies: ClassVar[bool]  # whether its best point is audited as it goes, and not by `_best`

    @abc.abstractmethod
    def _init(self, task: Task, seed: Array, guess: Guess) -> tuple[Any, Any]:
        """The method's own state, and the follower solves that it took."""

    @abc.abstractmethod
    def _step(self, task: Task, state: Any, seed: Array, generation: Array) -> tuple[Any, Report]:
        """One generation."""

    @abc.abstractmethod
    def _best(self, task: Task, state: Any) -> Members:
        """The best point so far, audited."""

    @abc.abstractmethod
    def _population(self, task: Task, state: Any) -> Array:
        """(variables, members) values of x from the last generation, for plots."""

    def _check_counts(self, **least: int) -> None:
        for name, minimum in least.items():
            value = getattr(self, name)
            if value is None and getattr(type(self), name) is None:
                continue
            if (
                isinstance(value, bool)
                or not isinstance(value, numbers.Integral)
                or value < minimum
            ):
                raise ValueError(
                    f"{type(self).__name__}: {name} must be an int of at least {minimum}, "
                    f"not {value!r}."
                )


class Run(NamedTuple):
    """All that changes during a search."""

    seed: Array
    units: Units
    generation: Array
    evaluations: Array
    follower_solves: Array
    status: Array
    history: Array  # (2, max_generations): the best point's value and violation
    inner: Any  # the method's own state


def start(task: Task, method: Method, seed: Array, guess: Guess) -> Run:
    """The run before its first generation."""
    inner, solves = method._init(task, seed, guess)
    return Run(
        seed=seed,
        units=task.units,
        generation=jnp.int32(0),
        evaluations=jnp.int32(0),
        follower_solves=jnp.int32(0) + solves,
        status=jnp.int32(Status.RUNNING),
        history=jnp.zeros((2, method.max_generations)),
        inner=inner,
    )


def advance(task: Task, method: Method, run: Run, until: Any) -> Run:
    """Run generations until the method stops or `until` of them are done."""

    def generation(run: Run) -> Run:
        seed = _random.fold(run.seed, run.generation)
        inner, report = method._step(task, run.inner, seed, run.generation)
        spent = (report.status == Status.RUNNING) & (run.generation + 1 >= method.max_generations)
        ahead = (np.arange(method.max_generations, dtype=np.int32) >= run.generation)[None]
        return run._replace(
            generation=run.generation + 1,
            evaluations=run.evaluations + report.evaluations,
            follower_solves=run.follower_solves + report.follower_solves,
            status=jnp.where(spent, Status.MAX_GENERATIONS, report.status).astype(jnp.int32),
            history=jnp.where(
                ahead, jnp.stack([report.leader_value, report.violation])[:, None], run.history
            ),
            inner=inner,
        )

    return looping.while_loop(
        lambda run: (run.status == Status.RUNNING) & (run.generation < until), generation, run
    )


def reported(task: Task, best: Members, done: Array, evaluations: Any, solves: Any) -> Report:
    """The report of a method whose best point is audited."""
    status = jnp.where(done, Status.CONVERGED, Status.RUNNING)
    return Report(
        leader_value=best.leader_value[0],
        violation=best.violation[0],
        evaluations=evaluations,
        follower_solves=solves,
        status=jnp.where(_ran_away(task, best), Status.LEADER_UNBOUNDED, status),
    )


def _ran_away(task: Task, best: Members) -> Any:
    """Whether the best feasible point has left for infinity."""
    flat, units = task.flat, task.units
    reach = jnp.maximum(flat.x.reach(best.x, units.x), flat.y.reach(best.y, units.y))
    if flat.uses_multipliers:
        reach = jnp.maximum(reach, largest(abs(best.multipliers) / best.multiplier_units))
    far = (reach > tolerances().horizon / 10) | (best.leader_value == -jnp.inf)
    return (far & (best.penalty == 0))[0]
