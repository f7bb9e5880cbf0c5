"""The default method's generation: sample, respond, refine, check, select, stop."""

import dataclasses
from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import PyTree, largest
from jaxbl._certificate.members import Members, best_of
from jaxbl._model.layout import Space
from jaxbl._model.task import Task
from jaxbl._parts import RECENT, Evaluated, Generation, Guess, Knowledge
from jaxbl._search.driver import Method, Outcome
from jaxbl._search.status import Status
from jaxbl._search.stopping import Tally, counted
from jaxbl._solvers import looping
from jaxbl._tolerances import tolerances

_SHOWN = 1024  # the members kept for plots


class NestedState(NamedTuple):
    sampler: PyTree
    refiners: tuple[PyTree, ...]
    knowledge: Knowledge
    tally: Tally
    shown: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class NestedEDA(Method):
    """A probability model over x, with local refinement and checked best points.

    `jaxbl.explain` shows the parts that it uses for a problem.

    Attributes:
        population_size: Points in each generation. By default up to 128, by the cost of a
            response, and more on an accelerator.
        max_generations: The most generations.
        islands: Independent distributions, which share the population. By default up to 4 on a CPU.
        patience: Stop after this many generations without progress. By default it follows the
            number of leader variables, and how well the local refinements agree.

    Example:
        >>> NestedEDA(population_size=512, patience=50).max_generations
        300
    """

    population_size: int | None = None
    max_generations: int = 300
    islands: int | None = None
    patience: int | None = None

    def __post_init__(self) -> None:
        self._check_counts(max_generations=1, islands=1, patience=1)
        self._check_counts(population_size=8 * (self.islands or 1))

    def _init(self, task: Task, seed: Array, guess: Guess) -> tuple[NestedState, int]:
        plan = task.plan
        state = NestedState(
            sampler=plan.search.sampler.init(task, guess),
            refiners=tuple(refiner.init(task) for refiner in plan.search.refiners),
            knowledge=Knowledge.first(task, guess),
            tally=Tally.first(),
            shown=jnp.zeros((task.flat.x.size, min(plan.budget.lanes, _SHOWN))),
        )
        return state, 0

    def _generation(self, task: Task, tally: Tally, seed: Array, number: Array) -> Generation:
        period, first = task.plan.search.period, tally.work == 0
        refining = (number % period == 1 % period) | (number == period - 1)
        thorough = first | refining | (number + 1 == self.max_generations)
        return Generation(seed, first, refining, thorough, trials=tally.fresh)

    def _step(
        self, task: Task, state: NestedState, seed: Array, generation: Array
    ) -> tuple[NestedState, Outcome]:
        """Where each step of a refiner takes a response, a generation has several rounds."""
        if (rounds := task.plan.search.rounds) == 1:
            return self._round(task, state, seed, generation)

        def again(carry: tuple[Array, NestedState, Outcome]) -> tuple[Array, NestedState, Outcome]:
            number, state, last = carry
            state, new = self._round(task, state, _random.fold(seed, number), generation)
            new = new._replace(
                evaluations=last.evaluations + new.evaluations,
                follower_solves=last.follower_solves + new.follower_solves,
            )
            return number + 1, state, new._replace(status=new.status.astype(jnp.int32))

        zero, none = jnp.zeros(()), jnp.int32(0)
        first = Outcome(jnp.zeros(task.flat.size), zero, zero, none, none, none + Status.RUNNING)
        return looping.while_loop(
            lambda carry: (carry[0] < rounds) & (carry[2].status == Status.RUNNING),
            again,
            (none, state, first),
        )[1:]

    def _round(
        self, task: Task, state: NestedState, seed: Array, generation: Array
    ) -> tuple[NestedState, Outcome]:
        follower, search, lanes = task.plan.follower, task.plan.search, task.plan.budget.lanes
        now, known = self._generation(task, state.tally, seed, generation), state.knowledge
        refiners = [
            (refiner, own, now._replace(seed=_random.fold(seed, 8 + i)))
            for i, (refiner, own) in enumerate(zip(search.refiners, state.refiners, strict=True))
        ]

        # Sample, and put refined points in some lanes.
        model, samples = search.sampler.sample(task, state.sampler, known, now)
        batch = samples.batch
        for refiner, own, theirs in refiners:
            batch = refiner.propose(task, own, known, batch, theirs)
        chex.assert_shape(list(batch), [(task.flat.size, lanes), (lanes,), (lanes,)])

        # Respond, and check the best sample.
        answers = follower.answer(task, known, batch, now._replace(seed=_random.fold(seed, 7)))
        population, known = answers.population, answers.knowledge
        chex.assert_shape([population.x, known.best.x], [(task.flat.x.size, n) for n in (lanes, 1)])
        order = search.sampler.ranked(population)
        evaluated = Evaluated(samples._replace(batch=batch), answers, order)

        # Refine the best samples.
        stepped = [refiner.step(task, own, evaluated, theirs) for refiner, own, theirs in refiners]
        trials = [found for _, found in stepped if found is not None]
        offers = [found.offers for found in trials if found.offers is not None]

        # Select.
        best = best_of(*(offer.members for offer in offers), known.best) if offers else known.best
        recent = population.take(order[np.arange(RECENT) % len(order)]).y
        work = 1 + answers.steps * search.step_cost
        state = NestedState(
            sampler=search.sampler.update(task, model, evaluated, offers),
            refiners=tuple(own for own, _ in stepped),
            knowledge=known._replace(best=best, recent=recent),
            tally=counted(search.stopping, state.tally, state.knowledge.best, best, work, trials),
            shown=batch.points[: task.flat.x.size, :: max(1, lanes // _SHOWN)][:, :_SHOWN],
        )

        # Stop. Only a generation that refines is sure to have checked its best sample.
        done = now.refining & search.stopping.is_done(state.tally, state.knowledge)
        status = jnp.where(done, Status.CONVERGED, Status.RUNNING)
        ranked = [batch.active, *(found.finished for found in trials if found.offers is not None)]
        return state, Outcome(
            point=best.points[:, 0],
            leader_value=best.leader_value[0],
            violation=best.violation[0],
            evaluations=sum(lanes.sum(dtype=jnp.int32) for lanes in ranked),
            follower_solves=answers.solves,
            status=jnp.where(_ran_away(task, best), Status.LEADER_UNBOUNDED, status),
        )

    def _population(self, task: Task, state: NestedState) -> Array:
        return state.shown


def _ran_away(task: Task, best: Members) -> Array:
    """Whether the best feasible point has left for infinity, on a side that has no bound."""
    flat, units = task.flat, task.units

    def escape(space: Space, points: Array, unit: Array) -> Array:
        origin = space.origin[:, None]
        bounded = jnp.where(points > origin, space.has_high[:, None], space.has_low[:, None])
        return space.reach(jnp.where(bounded, origin, points), unit)

    reach = jnp.maximum(escape(flat.x, best.x, units.x), escape(flat.y, best.y, units.y))
    if flat.uses_multipliers:
        reach = jnp.maximum(reach, largest(abs(best.multipliers) / best.multiplier_units))
    far = (reach > tolerances().horizon / 10) | (best.leader_value == -jnp.inf)
    return (far & (best.penalty == 0))[0]
