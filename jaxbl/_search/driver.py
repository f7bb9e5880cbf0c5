"""The generation loop that both methods share."""

import abc
import numbers
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import Count, PyTree, concatenate
from jaxbl._model.task import Task
from jaxbl._model.units import Units
from jaxbl._parts import Guess
from jaxbl._search.status import Status
from jaxbl._solvers import looping


class Outcome(NamedTuple):
    """What a method tells the driver after a generation."""

    point: Array  # the best [x; y; multipliers] so far
    leader_value: Array  # minimising
    violation: Array
    evaluations: Count  # points at which the leader's objective was ranked
    follower_solves: Count
    status: Array  # RUNNING, or why the method wants to stop


class Method(abc.ABC):
    """A search over the leader's variables. Instances are hashable settings."""

    max_generations: int
    population_size: int | None

    @abc.abstractmethod
    def _init(self, task: Task, seed: Array, guess: Guess) -> tuple[PyTree, Count]:
        """The method's own state, and the follower solves that it took."""

    @abc.abstractmethod
    def _step(
        self, task: Task, state: PyTree, seed: Array, generation: Array
    ) -> tuple[PyTree, Outcome]:
        """One generation."""

    @abc.abstractmethod
    def _population(self, task: Task, state: PyTree) -> Array:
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
    point: Array
    inner: PyTree  # the method's own state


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
        history=jnp.full((2, method.max_generations), np.nan, float),
        point=concatenate([guess.x, guess.y, jnp.zeros(task.flat.duals)]),
        inner=inner,
    )


def advance(task: Task, method: Method, run: Run, until: Count) -> Run:
    """Run generations until the method stops or `until` of them are done."""

    def generation(run: Run) -> Run:
        seed = _random.fold(run.seed, run.generation)
        inner, outcome = method._step(task, run.inner, seed, run.generation)
        spent = (outcome.status == Status.RUNNING) & (run.generation + 1 >= method.max_generations)
        ahead = (np.arange(method.max_generations, dtype=np.int32) >= run.generation)[None]
        return run._replace(
            generation=run.generation + 1,
            evaluations=run.evaluations + outcome.evaluations,
            follower_solves=run.follower_solves + outcome.follower_solves,
            status=jnp.where(spent, Status.MAX_GENERATIONS, outcome.status).astype(jnp.int32),
            history=jnp.where(
                ahead, jnp.stack([outcome.leader_value, outcome.violation])[:, None], run.history
            ),
            point=outcome.point,
            inner=inner,
        )

    return looping.while_loop(
        lambda run: (run.status == Status.RUNNING) & (run.generation < until), generation, run
    )
