"""The default method: a model samples x, and the follower solver answers every sample."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import concatenate
from jaxbl._certificate.members import Members, is_nearer
from jaxbl._followers.multistart import search_one
from jaxbl._followers.population import Evaluation, Knowledge, evaluate
from jaxbl._followers.starts import POOL, RIVAL, STANDARD, first_pool
from jaxbl._model.task import Task
from jaxbl._refiners import relaxed_kkt, single_level
from jaxbl._refiners.relaxed_kkt import Scouts
from jaxbl._search import elite, gaussian, restarts, structured
from jaxbl._search.driver import Guess, Method, Report, reported
from jaxbl._search.effort import Effort, effort
from jaxbl._search.gaussian import Islands
from jaxbl._search.plan import SHOWN, Plan, plan
from jaxbl._search.restarts import Records
from jaxbl._tolerances import tolerances

_REFINE_EVERY = 4  # generations
_GUESS_WIDTH = 0.02  # in units, of the island about the user's guess
_GAIN = 10  # in margins: the least fall in the best value that counts as progress
_LEAST_HITS, _HITS_PER_SCOUT = 6, 1.6  # confirm a best value; more than one round can give
_WAIT, _NONCONVEX_WAIT = 2, 8  # generations without progress, even if every refinement agrees


class NestedState(NamedTuple):
    islands: Islands
    records: Array  # `Records`
    knowledge: Knowledge
    scouts: Scouts
    leading: Array  # the last generation's best x, which stays until it is beaten or audited
    stall: Array  # generations without progress
    shown: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class NestedEDA(Method):
    """Islands of normal distributions over x, with local refinement and audited best points.

    Attributes:
        population_size: Points in each generation. By default 128; less for large followers,
            and more on an accelerator.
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
    _certifies = True

    def __post_init__(self) -> None:
        self._check_counts(max_generations=1, islands=1, patience=1)
        self._check_counts(population_size=8 * (self.islands or 1))

    def _plan(self, task: Task) -> Plan:
        return plan(task, self.population_size, self.islands)

    def _effort(self, task: Task) -> Effort:
        return effort(task, self.population_size, self.islands, self.patience)

    def _init(self, task: Task, seed: Array, guess: Guess) -> tuple[Any, int]:
        if task.structure is not None:
            return structured.init(task, self._effort(task), guess), 0
        flat, plan = task.flat, self._plan(task)
        islands = gaussian.placed(task, jnp.tile(guess.x[None], (plan.islands, 1)), _GUESS_WIDTH)
        islands = islands._replace(fresh=(jnp.arange(plan.islands) > 0) | ~guess.given)
        best = Members.blank(flat, 1).replace(x=guess.x[:, None], y=guess.y[:, None])
        no, pool = jnp.bool_(False), first_pool(task, guess.y)
        state = NestedState(
            islands=islands,
            records=jnp.stack(Records.none(plan)),
            knowledge=Knowledge(
                best=best, pool=pool, nonconvex=no, misled=no, tied=no, has_rival=no
            ),
            scouts=relaxed_kkt.first(flat, plan),
            leading=best.x,
            stall=jnp.int32(0),
            shown=jnp.zeros((flat.x.size, min(plan.lanes, SHOWN))),
        )
        return state, 0

    def _step(self, task: Task, state: Any, seed: Array, generation: Array) -> tuple[Any, Report]:
        if task.structure is not None:
            return structured.step(task, self._effort(task), state, seed)
        plan, known, scouts = self._plan(task), state.knowledge, state.scouts
        cold, refining = generation == 0, _is_refining(task, generation)
        thorough = cold | refining | (generation + 1 == self.max_generations)
        refining_seed, answering_seed = _random.fold(seed, 2), _random.fold(seed, 3)

        drawn = _draw(task, plan, state, seed)
        batch = relaxed_kkt.propose(task, plan, scouts, known, drawn, refining, refining_seed)
        result = evaluate(task, plan, known, batch, answering_seed, cold, thorough)
        gained = has_gained(known.best, result.knowledge.best)
        islands, records, order = _learn(task, plan, state, drawn, result)
        state = NestedState(
            islands=islands,
            records=records,
            knowledge=result.knowledge._replace(pool=_warm_starts(task, plan, result, order)),
            scouts=relaxed_kkt.review(task, plan, scouts, batch, result, order, refining, gained),
            leading=result.leading,
            stall=jnp.where(gained, 0, state.stall + 1),
            shown=result.population.x[:, :: max(1, plan.lanes // SHOWN)][:, :SHOWN],
        )
        # Only a generation that refines is sure to have audited its leading sample.
        done = refining & is_done(plan, self.patience, state)
        return state, reported(task, state.knowledge.best, done, plan.lanes, result.solves)

    def _adopt(self, task: Task, state: Any, x: Array, y: Array, multipliers: Array) -> Any:
        """The state with this point judged anew, and taken as its best."""
        if task.structure is not None:
            return structured.adopt(task, state, x, y, multipliers)
        found = search_one(task, x, tolerances().strict, (y, multipliers))
        best = found.best.take(np.zeros(1, np.int32))
        return state._replace(
            knowledge=state.knowledge._replace(best=best),
            scouts=relaxed_kkt.first(task.flat, self._plan(task)),
            stall=jnp.int32(0),
        )

    def _best(self, task: Task, state: Any) -> Members:
        return state.knowledge.best if task.structure is None else elite.best(state.elite)

    def _population(self, task: Task, state: NestedState) -> Array:
        return state.shown


def _is_refining(task: Task, generation: Array) -> Array:
    """Linearised steps are cheap and need repeating, so they run in every generation."""
    due = (generation % _REFINE_EVERY == 1) | (generation == 3)
    return due | (not single_level.is_affordable(task.flat))


def has_gained(before: Members, best: Members) -> Array:
    """Until a feasible point is known, progress is a clearly smaller violation."""
    moved = abs(best.leader_value - before.leader_value) > _GAIN * before.margin
    return jnp.where(before.penalty > 0, is_nearer(best.penalty, before.penalty), moved)[0]


def is_done(plan: Plan, patience: int | None, state: NestedState) -> Array:
    """Stop early if every refinement agrees, and late if few reach the best value."""
    if patience is not None:
        return state.stall >= patience
    scouts, known = state.scouts, state.knowledge
    confirmed = scouts.hits >= max(_LEAST_HITS, int(_HITS_PER_SCOUT * plan.scouts))
    waited = state.stall >= jnp.where(known.nonconvex, _NONCONVEX_WAIT, _WAIT)
    tired = state.stall >= plan.patience * jnp.where(confirmed & ~known.misled, 1, 2)
    return confirmed & ~scouts.dissent & waited | tired


def _draw(task: Task, plan: Plan, state: NestedState, seed: Array) -> Array:
    """Every lane's x, before rounding."""
    sampled = gaussian.sample(task, state.islands, _random.fold(seed, 0), plan.island_size)
    spare = (plan.first_sample, plan.lanes - plan.first_sample - sampled.shape[1])
    roaming = jnp.pad(
        jnp.repeat(state.islands.fresh, plan.island_size), spare, constant_values=True
    )
    explored = gaussian.explore(task, _random.fold(seed, 1), plan.lanes)
    drawn = jnp.where(roaming[None], explored, jnp.pad(sampled, ((0, 0), spare)))
    return jnp.where(np.arange(plan.lanes)[None] == plan.lanes - 1, state.leading, drawn)


def _learn(
    task: Task, plan: Plan, state: NestedState, drawn: Array, result: Evaluation
) -> tuple[Islands, Array, Array]:
    """Update or restart each island. Also returns their records, and their best lanes in order."""
    population, best = result.population, result.knowledge.best
    span = slice(plan.first_sample, plan.first_sample + plan.islands * plan.island_size)
    keys = (
        a[span].reshape(plan.islands, -1) for a in (population.penalty, population.leader_value)
    )
    order = gaussian.rank(*keys)
    islands = gaussian.update(task, state.islands, drawn[:, span], order)
    order += plan.first_sample
    records = Records(*state.records).after(population.take(order[:, 0]), best.margin)
    return *restarts.restarted(task, plan, islands, records), order


def _warm_starts(task: Task, plan: Plan, result: Evaluation, order: Array) -> Array:
    """The best point, the standard starts, the last refutation, and the islands' best samples."""
    rank, island = np.divmod(np.arange(POOL - STANDARD - 1), plan.islands)
    samples = result.population.take(order[island, rank % order.shape[1]]).y
    standard = first_pool(task, result.knowledge.best.y[:, 0])[:, :STANDARD]
    return concatenate([standard, result.knowledge.pool[:, RIVAL, None], samples], 1)
