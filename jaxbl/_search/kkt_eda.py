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
from jaxbl._arrays import Numeric, concatenate, lanewise, split_at, total
from jaxbl._certificate.members import truncate
from jaxbl._model.flat import Flat
from jaxbl._model.task import Task
from jaxbl._parts import Guess
from jaxbl._search.driver import Method, Outcome
from jaxbl._search.first_population import first_population
from jaxbl._search.status import Status
from jaxbl._solvers.nonlinear import Bounds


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
        points, solves = first_population(task, self.population_size, seed, guess)
        points = _with_bound_multipliers(task, points)
        parents, values = truncate(points, self._fitness(task, points), self._parents)
        return KKTState(parents, values, jnp.int32(0)), solves

    def _step(
        self, task: Task, state: KKTState, seed: Array, generation: Array
    ) -> tuple[KKTState, Outcome]:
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
        x, y, multipliers = flat.split(parents[: flat.size, 0])
        ours = task.leader(x, y, multipliers)
        rows = [
            _violations(ours[1:], flat.leader.inequalities),
            _violations(task.follower(x, y)[len(flat.players) :], flat.inequalities),
        ]
        outcome = Outcome(
            point=parents[: flat.size, 0],
            leader_value=ours[0],
            violation=concatenate(rows).max(initial=0),
            evaluations=self.population_size,
            follower_solves=0,
            status=status,
        )
        return KKTState(parents, values, stall), outcome

    def _population(self, task: Task, state: KKTState) -> Array:
        return state.parents[: task.flat.x.size]


def _violations(rows: Array, inequalities: int) -> Array:
    return jnp.where(np.arange(len(rows)) < inequalities, jnp.maximum(rows, 0), abs(rows))


def _bounded(flat: Flat) -> tuple[np.ndarray, np.ndarray]:
    """The entries of y with a lower and with an upper bound. Each such bound has a multiplier."""
    return np.flatnonzero(flat.y.has_low), np.flatnonzero(flat.y.has_high)


def bounds(flat: Flat) -> tuple[Numeric, Numeric]:
    """The box of z = (x, y, the rows' multipliers, the lower and the upper bounds' multipliers)."""
    count = sum(map(len, _bounded(flat)))
    return Bounds.joined(flat.bounds, Bounds.of_multipliers(count, count))[:2]


def fitness(task: Task, z: Array, penalty: float) -> Array:
    """H(z) of equation (19), with the NCP function (20). Higher is better; NaN loses."""
    flat, (below, above) = task.flat, _bounded(task.flat)
    x, y, multipliers = flat.split(z[: flat.size])
    lower, upper = split_at(z[flat.size :], [len(below)])
    ours = task.leader(x, y, multipliers)
    theirs, gradient = task.lagrangian_gradient(x, y, multipliers)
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


def estimate(parents: Array) -> tuple[Array, Array]:
    """The mean (23) and the standard deviation (24) of each variable."""
    mean = parents.mean(1)
    return mean, jnp.sqrt(jnp.sum((parents - mean[:, None]) ** 2, 1) / (parents.shape[1] - 1))


def sample(mean: Array, deviation: Array, low: Numeric, high: Numeric, uniform: Array) -> Array:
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


def _with_bound_multipliers(task: Task, points: Array) -> Array:
    """The points z for these [x; y; multipliers]. The bounds take up what is left of ∇L."""
    gradient_at = lanewise(lambda *point: task.lagrangian_gradient(*point)[1])
    gradient, (below, above) = (
        gradient_at(*task.flat.split(points)),
        _bounded(task.flat),
    )
    return concatenate([points, jnp.maximum(gradient[below], 0), jnp.maximum(-gradient[above], 0)])
