"""The default method: a model samples x, and the follower solver answers every sample."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._local.program import largest
from jaxbl._model.task import Task
from jaxbl._response import refine
from jaxbl._response.members import Members, precedes
from jaxbl._response.search import POOL, first_pool
from jaxbl._search import gaussian, scouting
from jaxbl._search.driver import Guess, Method, Report
from jaxbl._search.evaluate import REFUTER, Evaluation, Knowledge, evaluate
from jaxbl._search.gaussian import Islands
from jaxbl._search.plan import Plan, plan
from jaxbl._search.scouting import Scouts
from jaxbl._search.status import Status
from jaxbl._tolerances import tolerances

_REFINE_EVERY = 4
_SHOWN = 1024  # the members kept for plots


class NestedState(NamedTuple):
    islands: Islands
    records: Array  # (3, islands): each one's best penalty and value, and generations since
    knowledge: Knowledge
    scouts: Scouts
    leading: Array  # the last generation's best x, which stays until it is beaten or audited
    stall: Array  # generations without progress
    shown: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class NestedEDA(Method):
    """Islands of normal distributions over x, with local refinement and audited best points.

    Attributes:
        population_size: Points in each generation. By default 128, or 32 for a large follower.
        max_generations: The most generations.
        islands: Independent distributions, which share the population. By default up to 4.
        patience: Stop after this many generations without progress. By default it grows with the
            leader's variables, and doubles once the follower proves non-convex.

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

    def _plan(self, task: Task) -> Plan:
        devices = 1 if task.mesh is None else task.mesh.size
        return plan(task.flat, self.population_size, self.islands, self.patience, devices)

    def _init(self, task: Task, seed: Array, guess: Guess) -> tuple[NestedState, int]:
        flat, plan = task.flat, self._plan(task)
        islands = gaussian.placed(task, jnp.tile(guess.x[None], (plan.islands, 1)), 0.02)
        islands = islands._replace(fresh=(np.arange(plan.islands) > 0) | ~guess.given)
        best = Members.blank(flat, 1).replace(x=guess.x[:, None], y=guess.y[:, None])
        knowledge = Knowledge(best, first_pool(task, guess.y), *[jnp.bool_(False)] * 3)
        records = jnp.full((3, plan.islands), jnp.inf).at[2].set(0)
        shown = jnp.zeros((flat.x.size, min(plan.lanes, _SHOWN)))
        return NestedState(islands, records, knowledge, scouting.first(flat, plan), best.x, jnp.int32(0), shown), 0

    def _step(self, task: Task, state: NestedState, seed: Array, generation: Array) -> tuple[NestedState, Report]:
        plan, before = self._plan(task), state.knowledge.best
        refining = (generation % _REFINE_EVERY == 1) | (generation == 3)
        drawn = _draw(task, plan, state, seed)
        points, proposed = scouting.propose(task, plan, state.scouts, state.knowledge, drawn, refining, _random.fold(seed, 2))
        cold = generation == 0
        result = evaluate(task, plan, state.knowledge, points, proposed, _random.fold(seed, 3), cold, cold | refining | (generation + 1 == self.max_generations))
        best = result.knowledge.best

        # Until a feasible point is known, progress is a clearly smaller violation.
        gained = jnp.where(
            before.penalty > 0,
            best.penalty < 0.9 * before.penalty,
            abs(best.leader_value - before.leader_value) > before.margin,
        )[0]
        stall = jnp.where(gained, 0, state.stall + 1)
        islands, records, order = _learn(task, plan, state, drawn, result, gained)
        scouts = scouting.review(task, plan, state.scouts, result, order[:, 0], points, proposed, refining, gained)
        knowledge = result.knowledge._replace(pool=_warm_starts(task, plan, result, order))
        shown = result.population.x[:, :: max(1, plan.lanes // _SHOWN)][:, :_SHOWN]
        state = NestedState(islands, records, knowledge, scouts, result.leading, stall, shown)

        done = stall >= plan.patience
        if self.patience is None:
            confirmed = scouts.hits >= max(6, 1.6 * plan.scouts)
            unanimous = confirmed & ~scouts.dissent & (stall >= jnp.where(knowledge.rugged, 8, 2))
            done = unanimous | (stall >= plan.patience * jnp.where(confirmed & ~knowledge.misled, 1, 2))
        done &= refining  # only then has the leading sample been audited
        status = jnp.where(done, Status.CONVERGED, Status.RUNNING)
        status = jnp.where(_ran_away(task, best), Status.LEADER_UNBOUNDED, status)
        return state, Report(best.leader_value[0], best.violation[0], plan.lanes, result.solves, status)

    def _best(self, task: Task, state: NestedState) -> Members:
        return state.knowledge.best

    def _population(self, task: Task, state: NestedState) -> Array:
        return state.shown


def _draw(task: Task, plan: Plan, state: NestedState, seed: Array) -> Array:
    """Every lane's x, before rounding."""
    sampled = gaussian.sample(task, state.islands, _random.fold(seed, 0), plan.island_size)
    spare = (plan.first_sample, plan.lanes - plan.first_sample - sampled.shape[1])
    roaming = jnp.pad(jnp.repeat(state.islands.fresh, plan.island_size), spare, constant_values=True)
    explored = gaussian.explore(task, _random.fold(seed, 1), plan.lanes)
    drawn = jnp.where(roaming[None], explored, jnp.pad(sampled, ((0, 0), spare)))
    return jnp.where(np.arange(plan.lanes)[None] == plan.lanes - 1, state.leading, drawn)


def _learn(task: Task, plan: Plan, state: NestedState, drawn: Array, result: Evaluation, gained: Array) -> tuple[Islands, Array, Array]:
    """Update or restart each island. Also returns their records, and their lanes in rank order."""
    population, best = result.population, result.knowledge.best
    shape, count = (plan.islands, plan.island_size), plan.islands * plan.island_size
    span = slice(plan.first_sample, plan.first_sample + count)
    lanes = np.arange(plan.lanes, dtype=np.int32)
    keys = [a[span].reshape(shape) for a in (population.penalty, population.leader_value, lanes)]
    penalty, value, order = jax.lax.sort(keys, num_keys=2)
    elite = jnp.take(drawn, order[:, : max(2, plan.island_size // 3)], axis=1, mode="clip")
    islands = gaussian.update(task, state.islands, jnp.swapaxes(elite, 0, 1))

    record = precedes((penalty[:, 0], value[:, 0] + best.margin), tuple(state.records[:2]))
    records = jnp.where(record[None], jnp.stack([penalty[:, 0], value[:, 0], jnp.zeros(plan.islands)]), state.records + np.array([[0], [0], [1]], drawn.dtype))
    width = gaussian.widths(task, islands)
    spent = ~(width > tolerances().collapse) | (width == jnp.inf) | (records[2] > 4 + plan.patience // 4)
    # A best point that no island found gets an island of its own.
    home = gained & (result.winner < plan.first_sample) & (lanes[: plan.islands] == 0) & (plan.islands > 1)
    moved = gaussian.placed(task, jnp.tile(best.x.T, (plan.islands, 1)), 0.05)
    islands = gaussian.choose(home | spent, moved._replace(fresh=~home), islands)
    records = jnp.where((home | spent)[None], np.array([[np.inf], [np.inf], [0]], drawn.dtype), records)
    return islands, records, order


def _warm_starts(task: Task, plan: Plan, result: Evaluation, order: Array) -> Array:
    """The best point, the standard starts, the last refutation, and the islands' best samples."""
    rank, island = np.divmod(np.arange(POOL - REFUTER - 1), plan.islands)
    samples = result.population.take(order[island, rank % plan.island_size]).y
    standard = first_pool(task, result.knowledge.best.y[:, 0])[:, :REFUTER]
    return jnp.concatenate([standard, result.knowledge.pool[:, REFUTER, None], samples], 1)


def _ran_away(task: Task, best: Members) -> Any:
    """Whether the best feasible point has left for infinity."""
    flat = task.flat
    _, unit, _ = refine.frame(task, best, move_x=True)
    unit = unit.at[: flat.x.size, 0].set(task.units.x)
    origin = refine.program(task).origin[:, None]
    distance = jnp.where(unit > 0, abs(best.table[: len(unit)] - origin) / unit, 0)
    counted = len(unit) if flat.uses_multipliers else flat.x.size + flat.y.size
    far = (largest(distance[:counted]) > tolerances().horizon / 10) | (best.leader_value == -jnp.inf)
    return (far & (best.penalty == 0))[0]
