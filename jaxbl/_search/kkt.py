"""The method of Wan, Mao and Wang (2014), as printed. Equation numbers are the paper's."""

import dataclasses
import math
import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, erfinv

from jaxbl import _random
from jaxbl._arrays import concatenate, split_at
from jaxbl._local.program import Bounds, lanewise, total
from jaxbl._model.flat import Flat
from jaxbl._model.task import Task
from jaxbl._model.units import spread
from jaxbl._response import follower, refine
from jaxbl._response.certificate import audit
from jaxbl._response.members import Members
from jaxbl._response.search import search
from jaxbl._response.starts import Request, first_pool
from jaxbl._search.driver import Guess, Method, Report
from jaxbl._search.plan import check_population, chunk_lanes, round_up
from jaxbl._search.status import Status
from jaxbl._tolerances import tolerances

_REDRAWS = 50  # rounds in which the first population's inadmissible members are drawn again


class KKTState(NamedTuple):
    parents: Array  # (variables, selected) points z = (x, y, λ), best first
    fitness: Array
    stall: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class KKTEDA(Method):
    """Independent normals over (x, y, λ), with the follower's KKT conditions as a penalty.

    It is here to reproduce and compare with: its offspring rarely meet the KKT conditions, so it
    seldom improves on its first population. The defaults are the paper's.

    Attributes:
        population_size: The paper's PopSize.
        max_generations: Gen_Max. The paper uses 20 for Ex. 1-11 and 100 for Ex. 12-16.
        selected: N, the parents kept by truncation. By default 40% of the population.
        patience: Gen_Min: stop after this many generations without a better fitness.
        penalty: p₁ = p₂ = p₃ in the fitness.
    """

    population_size: int = 1000
    max_generations: int = 100
    selected: int | None = None
    patience: int = 5
    penalty: float = 1e4
    _certifies = False

    def __post_init__(self) -> None:
        self._check_counts(population_size=3, max_generations=1, selected=2, patience=1)
        if self._parents >= self.population_size:
            raise ValueError(
                f"KKTEDA: selected={self.selected} must be less than "
                f"population_size={self.population_size}."
            )
        if not (isinstance(self.penalty, numbers.Real) and 0 < self.penalty < math.inf):
            raise ValueError(f"KKTEDA: penalty must be a positive number, not {self.penalty!r}.")

    @property
    def _parents(self) -> int:
        return self.selected or max(2, self.population_size * 2 // 5)

    def _fitness(self, task: Task, points: Array) -> Array:
        count, devices = points.shape[1], task.devices
        padded = jnp.pad(points, ((0, 0), (0, -count % devices)), mode="edge")

        def kernel(task: Task, points: Array) -> Array:
            return lanewise(lambda z: fitness(task, z, self.penalty))(points)

        return task.across_devices(kernel, padded)[:count]

    def _init(self, task: Task, seed: Array, guess: Guess) -> tuple[KKTState, Array]:
        check_population(task.flat, self.population_size)
        points, solves = first_population(task, self.population_size, seed, guess)
        parents, values = truncate(points, self._fitness(task, points), self._parents)
        return KKTState(parents, values, jnp.int32(0)), solves

    def _step(
        self, task: Task, state: KKTState, seed: Array, generation: Array
    ) -> tuple[KKTState, Report]:
        flat = task.flat
        uniform = _random.uniform(seed, (len(state.parents), self.population_size))
        offspring = sample(*estimate(state.parents), *bounds(flat), uniform)
        if flat.x.integer.any():
            offspring = offspring.at[: flat.x.size].set(flat.x.snap(offspring[: flat.x.size]))
        offspring = jax.lax.optimization_barrier(offspring)  # or XLA draws them again for each use
        parents, values = replace(
            state.parents, state.fitness, offspring, self._fitness(task, offspring)
        )
        stall = jnp.where(values[0] > state.fitness[0], 0, state.stall + 1)
        status = jnp.where(stall >= self.patience, Status.CONVERGED, Status.RUNNING)
        x, y, multipliers = refine.split(flat, parents[: refine.size(flat), 0])
        ours = task.leader(x, y, multipliers)
        rows = [
            _violations(ours[1:], flat.leader.inequalities),
            _violations(task.follower(x, y)[len(flat.players) :], flat.inequalities),
        ]
        report = Report(ours[0], concatenate(rows).max(initial=0), self.population_size, 0, status)
        return KKTState(parents, values, stall), report

    def _best(self, task: Task, state: KKTState) -> Members:
        return audit(task, *refine.split(task.flat, state.parents[: refine.size(task.flat), 0]))

    def _population(self, task: Task, state: KKTState) -> Array:
        return state.parents[: task.flat.x.size]


def _violations(rows: Array, inequalities: int) -> Array:
    return jnp.where(np.arange(len(rows)) < inequalities, jnp.maximum(rows, 0), abs(rows))


def _bounded(flat: Flat) -> tuple[np.ndarray, np.ndarray]:
    """The entries of y with a lower and with an upper bound. Each such bound has a multiplier."""
    return np.flatnonzero(flat.y.has_low), np.flatnonzero(flat.y.has_high)


def bounds(flat: Flat) -> tuple[Array, Array]:
    """The box of z = (x, y, the rows' multipliers, the lower and the upper bounds' multipliers)."""
    count = sum(map(len, _bounded(flat)))
    return Bounds.joined(flat.bounds, Bounds.of_multipliers(count, count))[:2]


def fitness(task: Task, z: Array, penalty: float) -> Array:
    """H(z) of equation (19), with the NCP function (20). Higher is better; NaN loses."""
    flat, (below, above) = task.flat, _bounded(task.flat)
    x, y, multipliers = refine.split(flat, z[: refine.size(flat)])
    lower, upper = split_at(z[refine.size(flat) :], [len(below)])
    ours = task.leader(x, y, multipliers)
    theirs, gradient = follower.lagrangian_gradient(task, x, y, multipliers)
    g, h = split_at(theirs[len(flat.players) :], [flat.inequalities])

    def on_y(entries: np.ndarray, values: Array) -> Array:
        return values if len(entries) == len(y) else jnp.zeros_like(y).at[entries].set(values)

    lower, upper = on_y(below, lower), on_y(above, upper)
    errors = [
        _violations(ours[1:], flat.leader.inequalities),
        gradient - lower + upper,
        jnp.minimum(-g, multipliers[: flat.inequalities]),
        jnp.minimum(y - flat.y.low, lower),
        jnp.minimum(flat.y.high - y, upper),
        h,
    ]
    value = -ours[0] - penalty * sum(total(abs(error)) for error in errors)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def truncate(points: Array, values: Array, count: int) -> tuple[Array, Array]:
    """The `count` fittest points and their fitness, best first."""
    # XLA selects quickly only in float32. Measured from the best, that keeps 7 digits of each gap.
    gaps = jnp.nan_to_num(values - values.max(), nan=0.0, neginf=-jnp.inf).astype(jnp.float32)
    order = jax.lax.top_k(gaps, count)[1]
    return jnp.take(points, order, axis=1, mode="clip"), jnp.take(values, order, mode="clip")


def estimate(parents: Array) -> tuple[Array, Array]:
    """The mean (23) and the standard deviation (24) of each variable."""
    mean = parents.mean(1)
    return mean, jnp.sqrt(jnp.sum((parents - mean[:, None]) ** 2, 1) / (parents.shape[1] - 1))


def sample(mean: Array, deviation: Array, low: Array, high: Array, uniform: Array) -> Array:
    """Normals (25) redrawn until they lie within bounds, which is to say truncated normals."""
    width = jnp.where(deviation > 0, deviation, 1) * 2**0.5
    start, end = (erf((bound - mean) / width)[:, None] for bound in (low, high))
    inside = 1 - 2.0**-23  # the draws have 23 bits, so float32 loses nothing
    quantiles = jnp.clip(start + (end - start) * uniform, -inside, inside)
    steps = erfinv(quantiles.astype(jnp.float32)).astype(mean.dtype)
    return jnp.clip(
        mean[:, None] + (deviation * 2**0.5)[:, None] * steps, low[:, None], high[:, None]
    )


def replace(
    parents: Array, values: Array, offspring: Array, offspring_values: Array
) -> tuple[Array, Array]:
    """Steps 5 and 3: join the N parents with the best PopSize - N offspring, and select N again."""
    count, room = len(values), len(offspring_values) - len(values)
    if room < count:  # otherwise no offspring that step 5 drops could have been selected
        offspring, offspring_values = truncate(offspring, offspring_values, room)
    return truncate(
        concatenate([parents, offspring], 1), concatenate([values, offspring_values]), count
    )


def first_population(task: Task, size: int, seed: Array, guess: Guess) -> tuple[Array, Array]:
    """Points z that obey both initialization rules, and the follower solves that they took.

    The paper does not say where x is drawn. Here it is uniform on the box, or within one unit of
    the origin where that is loose. Members with no admissible response are redrawn around the rest.
    """
    flat = task.flat
    chunk = chunk_lanes(task, size)
    lanes = round_up(size, chunk)
    y, zeros = (
        jnp.broadcast_to(guess.y[:, None], (flat.y.size, chunk)),
        jnp.zeros((flat.rows, chunk)),
    )

    def answer(x: Array, seed: Array) -> tuple[Array, Array, Array]:
        request = Request(
            x,
            y,
            zeros,
            zeros,
            jnp.zeros(chunk, bool),
            first_pool(task, guess.y),
            seed,
            audit=False,
            cold=True,
            rugged=False,
            effort=1 if flat.quadratic else 2,
        )
        found = search(task, request, tolerances().strict)
        return found.best.table[: refine.size(flat)], found.best.penalty, (found.rounds - 1) * chunk

    def redraw(carry: tuple) -> tuple:
        index, points, penalty, solves = carry
        draws = _random.uniform(_random.fold(~seed, index), (flat.x.size, lanes))
        guide = (penalty <= jnp.sort(penalty)[lanes // 50 + 1])[None]
        low = jnp.where(guide, points[: flat.x.size], jnp.inf).min(1, keepdims=True)
        high = jnp.where(guide, points[: flat.x.size], -jnp.inf).max(1, keepdims=True)
        low, high = flat.x.clip(low - (high - low) / 4), flat.x.clip(high + (high - low) / 4)
        x = jnp.where(
            index == 0, spread(flat.x, task.units.x, draws), flat.x.snap(low + (high - low) * draws)
        )
        x = jnp.where(
            ((index == 0) & guess.given & (np.arange(lanes) == 0))[None], guess.x[:, None], x
        )
        chunks = jnp.swapaxes(x.reshape(flat.x.size, -1, chunk), 0, 1)
        new, new_penalty, spent = jax.lax.map(
            lambda x: answer(x, _random.fold(seed, index)), chunks
        )
        new, new_penalty = jnp.swapaxes(new, 0, 1).reshape(-1, lanes), new_penalty.ravel()
        # Admissible members stay, in their order; the best of the others fill the rest.
        kept, values = truncate(
            concatenate([points, new], 1), -concatenate([penalty, new_penalty]), lanes
        )
        return index + 1, kept, -values, solves + spent.sum(dtype=jnp.int32)

    start = (
        jnp.int32(0),
        jnp.zeros((refine.size(flat), lanes)),
        jnp.full(lanes, jnp.inf),
        jnp.int32(0),
    )
    _, points, penalty, solves = jax.lax.while_loop(
        lambda c: (c[0] < _REDRAWS) & (c[2][size - 1] > 0), redraw, start
    )
    admissible = jnp.sum(penalty == 0)
    points = jnp.take(
        points, jnp.arange(size) % jnp.where(admissible > 0, admissible, size), axis=1
    )
    gradient = lanewise(lambda *a: follower.lagrangian_gradient(task, *a)[1])(
        *refine.split(flat, points)
    )
    below, above = _bounded(flat)
    return concatenate(
        [points, jnp.maximum(gradient[below], 0), jnp.maximum(-gradient[above], 0)]
    ), solves
