"""The default method: a model samples x, and the follower solver answers every sample."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import concatenate
from jaxbl._model.task import Task
from jaxbl._response import refine
from jaxbl._response.members import Members, precedes
from jaxbl._response.search import search_one
from jaxbl._response.starts import POOL, RIVAL, STANDARD, first_pool
from jaxbl._search import elite, gaussian, scouting, structured
from jaxbl._search.driver import Guess, Method, Report, ran_away
from jaxbl._search.effort import Effort, effort
from jaxbl._search.evaluate import Evaluation, Knowledge, evaluate
from jaxbl._search.gaussian import Islands
from jaxbl._search.plan import SHOWN, Plan, plan
from jaxbl._search.scouting import Scouts
from jaxbl._search.status import Status
from jaxbl._tolerances import tolerances

_REFINE_EVERY = 4


class _Records(NamedTuple):
    """Each island's best sample so far, and the generations since. The state holds them stacked."""

    penalty: Array
    value: Array
    age: Array

    @staticmethod
    def none(plan: Plan) -> Array:
        far = jnp.full(plan.islands, jnp.inf, float)
        return jnp.stack(_Records(penalty=far, value=far, age=jnp.zeros_like(far)))


class NestedState(NamedTuple):
    islands: Islands
    records: Array  # `_Records`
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
        islands = gaussian.placed(task, jnp.tile(guess.x[None], (plan.islands, 1)), 0.02)
        islands = islands._replace(fresh=(jnp.arange(plan.islands) > 0) | ~guess.given)
        best = Members.blank(flat, 1).replace(x=guess.x[:, None], y=guess.y[:, None])
        no, pool = jnp.bool_(False), first_pool(task, guess.y)
        state = NestedState(
            islands=islands,
            records=_Records.none(plan),
            knowledge=Knowledge(best=best, pool=pool, rugged=no, misled=no, tied=no, contested=no),
            scouts=scouting.first(flat, plan),
            leading=best.x,
            stall=jnp.int32(0),
            shown=jnp.zeros((flat.x.size, min(plan.lanes, SHOWN))),
        )
        return state, 0

    def _step(self, task: Task, state: Any, seed: Array, generation: Array) -> tuple[Any, Report]:
        if task.structure is not None:
            return structured.step(task, self._effort(task), state, seed)
        plan, before = self._plan(task), state.knowledge.best
        refining = (generation % _REFINE_EVERY == 1) | (generation == 3)
        # Linearised steps are cheap, and need repeating.
        refining |= not refine.is_affordable(task.flat)
        drawn = _draw(task, plan, state, seed)
        points, proposed = scouting.propose(
            task, plan, state.scouts, state.knowledge, drawn, refining, _random.fold(seed, 2)
        )
        cold = generation == 0
        thorough = cold | refining | (generation + 1 == self.max_generations)
        result = evaluate(
            task, plan, state.knowledge, points, proposed, _random.fold(seed, 3), cold, thorough
        )
        best = result.knowledge.best

        # Until a feasible point is known, progress is a clearly smaller violation.
        gained = jnp.where(
            before.penalty > 0,
            best.penalty < 0.9 * before.penalty,
            abs(best.leader_value - before.leader_value) > 10 * before.margin,
        )[0]
        islands, records, order = _learn(task, plan, state, drawn, result, gained)
        scouts = scouting.review(
            task, plan, state.scouts, result, order[:, 0], points, proposed, refining, gained
        )
        state = NestedState(
            islands=islands,
            records=records,
            knowledge=result.knowledge._replace(pool=_warm_starts(task, plan, result, order)),
            scouts=scouts,
            leading=result.leading,
            stall=jnp.where(gained, 0, state.stall + 1),
            shown=result.population.x[:, :: max(1, plan.lanes // SHOWN)][:, :SHOWN],
        )

        done = refining & self._satisfied(plan, state)  # the leading sample has just been audited
        status = jnp.where(done, Status.CONVERGED, Status.RUNNING)
        status = jnp.where(ran_away(task, best), Status.LEADER_UNBOUNDED, status)
        return state, Report(
            best.leader_value[0], best.violation[0], plan.lanes, result.solves, status
        )

    def _adopt(self, task: Task, state: Any, x: Array, y: Array, multipliers: Array) -> Any:
        """The state with this point judged anew, and taken as its best."""
        if task.structure is not None:
            return structured.adopt(task, state, x, y, multipliers)
        found = search_one(task, x, tolerances().strict, (y, multipliers))
        best = found.best.take(np.zeros(1, np.int32))
        return state._replace(
            knowledge=state.knowledge._replace(best=best),
            scouts=scouting.first(task.flat, self._plan(task)),
            stall=jnp.int32(0),
        )

    def _satisfied(self, plan: Plan, state: NestedState) -> Array:
        """Stop early if every refinement agrees, and late if few reach the best value."""
        if self.patience is not None:
            return state.stall >= self.patience
        scouts, known = state.scouts, state.knowledge
        confirmed = scouts.hits >= max(6, int(1.6 * plan.scouts))
        unanimous = confirmed & ~scouts.dissent & (state.stall >= jnp.where(known.rugged, 8, 2))
        return unanimous | (
            state.stall >= plan.patience * jnp.where(confirmed & ~known.misled, 1, 2)
        )

    def _best(self, task: Task, state: Any) -> Members:
        return state.knowledge.best if task.structure is None else elite.best(state.elite)

    def _population(self, task: Task, state: NestedState) -> Array:
        return state.shown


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
    task: Task, plan: Plan, state: NestedState, drawn: Array, result: Evaluation, gained: Array
) -> tuple[Islands, Array, Array]:
    """Update or restart each island. Also returns their records, and their best lanes in order."""
    population, best = result.population, result.knowledge.best
    span = slice(plan.first_sample, plan.first_sample + plan.islands * plan.island_size)
    keys = (
        a[span].reshape(plan.islands, -1) for a in (population.penalty, population.leader_value)
    )
    order = gaussian.rank(*keys)
    islands = gaussian.update(task, state.islands, drawn[:, span], order)
    leaders = population.take(order[:, 0] + plan.first_sample)
    penalty, value = leaders.penalty, leaders.leader_value

    old = _Records(*state.records)
    beaten = precedes((penalty, value + best.margin), (old.penalty, old.value))
    records = _Records(
        penalty=jnp.where(beaten, penalty, old.penalty),
        value=jnp.where(beaten, value, old.value),
        age=jnp.where(beaten, 0, old.age + 1),
    )
    width = gaussian.widths(task, islands)
    spent = (
        ~(width > tolerances().collapse)
        | (width == jnp.inf)
        | (records.age > 4 + plan.patience // 4)
    )
    # A best point that no island found gets an island of its own.
    home = (
        gained
        & (result.winner < plan.first_sample)
        & (np.arange(plan.islands) == 0)
        & (plan.islands > 1)
    )
    moved = gaussian.placed(task, jnp.tile(best.x.T, (plan.islands, 1)), 0.05)
    islands = gaussian.choose(home | spent, moved._replace(fresh=~home), islands)
    stacked = jnp.where((home | spent)[None], _Records.none(plan), jnp.stack(records))
    return islands, stacked, order + plan.first_sample


def _warm_starts(task: Task, plan: Plan, result: Evaluation, order: Array) -> Array:
    """The best point, the standard starts, the last refutation, and the islands' best samples."""
    rank, island = np.divmod(np.arange(POOL - STANDARD - 1), plan.islands)
    samples = result.population.take(order[island, rank % order.shape[1]]).y
    standard = first_pool(task, result.knowledge.best.y[:, 0])[:, :STANDARD]
    return concatenate([standard, result.knowledge.pool[:, RIVAL, None], samples], 1)
