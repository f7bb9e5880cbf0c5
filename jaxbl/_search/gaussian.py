"""A sampler: islands of normal distributions over x.

Each island re-estimates its covariance from its best samples, measured from the old mean so that
it stretches along a slope, and adapts its overall width from the path of its mean. The rates are
those of Hansen's CMA-ES tutorial (2016).
"""

import dataclasses
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxbl import _random
from jaxbl._arrays import concatenate
from jaxbl._certificate import members
from jaxbl._certificate.members import Members, precedes
from jaxbl._model.task import Task
from jaxbl._model.units import scattered
from jaxbl._parts import Batch, Evaluated, Generation, Guess, Knowledge, Offers, Samples
from jaxbl._tolerances import tolerances

FULL_COVARIANCE = 40  # with more variables than this, an island learns only their variances
_OPENING_WIDTH = 0.2  # of an island about the best of its draws from the whole box, in units
_FASTEST = 0.7  # the most of a covariance that one generation replaces
_GROWTH = (-0.5, 0.7)  # the range of the change in a width's logarithm, in one generation
_NEAR, _MARGIN = 0.6, 0.05  # of `scattered`, for draws from the whole box
_GUESS_WIDTH = 0.02  # in units, of the island about the user's guess
_COUNTED = 32  # up to this many samples, counting who is ahead of whom beats XLA's sort


class Islands(NamedTuple):
    """One distribution on each entry of the first axis. Lengths are in the variables' units."""

    mean: Array  # in the user's units
    root: Array  # the lower Cholesky factor of the covariance, or the standard deviations
    path: Array  # the recent steps of the mean, whitened
    fresh: Array  # whether the island still draws from the whole box


def placed(task: Task, mean: Array, width: Array | float) -> Islands:
    """Round islands about (islands, variables) means; wider where a loose mean lies far out."""
    space = task.flat.x
    far = jnp.maximum(1, abs(mean - space.origin[None]) / task.x_unit[None])
    root = width * far
    if space.size <= FULL_COVARIANCE:
        root = root[:, None] * np.eye(space.size, dtype=space.origin.dtype)[None]
    fresh = jnp.zeros(len(mean), bool)
    return Islands(mean=mean, root=root, path=jnp.zeros_like(mean), fresh=fresh)


def _choose(first: Array, a: Islands, b: Islands) -> Islands:
    """Islands from `a` where `first` is true, and from `b` elsewhere."""
    return jax.tree.map(lambda p, q: jnp.where(first.reshape(-1, *[1] * (p.ndim - 1)), p, q), a, b)


def explore(task: Task, seed: Array, lanes: int) -> Array:
    """(variables, lanes) draws from the whole box and its faces; at many scales where loose."""
    draws = _random.uniform(seed, (task.flat.x.size + 1, lanes))
    return scattered(task.flat.x, task.units.x, draws[:-1], draws[-1:], _NEAR, _MARGIN)


def sample(task: Task, islands: Islands, seed: Array, size: int) -> Array:
    """(variables, islands * size) draws. Clipping puts mass on the faces and corners of the box."""
    count, variables = islands.mean.shape
    noise = _random.normal(seed, (count, variables, size))
    steps = islands.root @ noise if islands.root.ndim == 3 else islands.root[..., None] * noise
    points = islands.mean[..., None] + task.x_unit[None, :, None] * steps
    return task.flat.x.clip(jnp.swapaxes(points, 0, 1).reshape(variables, -1))


def widths_of(task: Task, islands: Islands) -> Array:
    """Each island's largest standard deviation along a variable that can move."""
    root = abs(islands.root).max(2) if islands.root.ndim == 3 else islands.root
    return jnp.where(task.units.x[None] > 0, root, 0).max(1)


def rank(penalty: Array, value: Array) -> Array:
    """The lanes of each island's best third, in order, from (islands, size) keys."""
    count, size = value.shape
    selected = max(2, size // 3)
    lanes = jnp.arange(count * size, dtype=np.int32).reshape(count, size)
    if size > _COUNTED:
        return jax.lax.sort([penalty, value, lanes], num_keys=2)[2][:, :selected]
    keys = (penalty, value, lanes)
    ahead = precedes(tuple(k[:, :, None] for k in keys), tuple(k[:, None] for k in keys))
    place = (
        ahead.sum(1, dtype=jnp.int32)[..., None] == np.arange(selected, dtype=np.int32)[None, None]
    )
    return jnp.where(place, lanes[..., None], 0).sum(1, dtype=jnp.int32)


class _Rates(NamedTuple):
    weights: np.ndarray  # of the selected samples, best first
    mass: float  # their effective number
    covariance: float  # the share of it that a generation replaces
    path: float  # likewise


def _rates(variables: int, selected: int, dtype: np.dtype) -> _Rates:
    weights = np.log(selected + 0.5) - np.log(np.arange(1, selected + 1))
    weights = (weights / weights.sum()).astype(dtype)
    mass = float(1 / np.sum(weights**2))
    haste = 2 if variables <= FULL_COVARIANCE else (variables + 2) / 3
    return _Rates(
        weights=weights,
        mass=mass,
        covariance=min(_FASTEST, 2 * mass / ((variables + 2) ** 2 + mass) * haste),
        path=(mass + 2) / (variables + mass + 5),
    )


def _next_path(islands: Islands, shift: Array, rates: _Rates) -> Array:
    if islands.root.ndim == 3:
        whitened = solve_triangular(islands.root, shift[..., None], lower=True)[..., 0]
    else:
        whitened = shift / islands.root
    gain = (rates.path * (2 - rates.path) * rates.mass) ** 0.5
    return (1 - rates.path) * islands.path + gain * whitened


def _growth(path: Array, rates: _Rates) -> Array:
    """An island widens if its mean has gone farther than a random walk would."""
    surplus = jnp.sum(path**2, 1) / path.shape[1] - 1
    return jnp.exp(jnp.clip(rates.path * surplus / 2, *_GROWTH))[:, None]


def _least_variances(task: Task) -> Array:
    """A rounded normal freezes once it is narrow. Keep about one integer changing in a sample."""
    integer = task.flat.x.integer
    wide = 0.5 / NormalDist().inv_cdf(1 - 1 / (integer.sum() + 3))
    return jnp.where(integer, wide / task.x_unit, tolerances().collapse / 10)[None] ** 2


def _next_root(root: Array, steps: Array, growth: Array, least: Array, rates: _Rates) -> Array:
    weighted, rate = steps * rates.weights[None, None], rates.covariance
    if root.ndim == 2:
        variance = (1 - rate) * root**2 + rate * jnp.sum(weighted * steps, 2)
        return jnp.sqrt(jnp.maximum(variance * growth**2, least))
    covariance = (1 - rate) * (root @ root.mT) + rate * weighted @ steps.mT
    covariance *= growth[..., None] ** 2
    diagonal = np.eye(root.shape[1], dtype=bool)[None]
    lifted = jnp.maximum(covariance * (1 + 100 * tolerances().eps), least[:, None])
    return jnp.linalg.cholesky(jnp.where(diagonal, lifted, covariance), symmetrize_input=False)


def updated(task: Task, islands: Islands, samples: Array, order: Array) -> Islands:
    """Re-estimate each island from the (variables, lanes) samples that `rank` selected."""
    unit, rates = task.x_unit, _rates(len(samples), order.shape[1], samples.dtype)
    elite = jnp.swapaxes(jnp.take(samples, order, axis=1, mode="clip"), 0, 1)
    steps = (elite - islands.mean[..., None]) / unit[None, :, None]
    shift = jnp.sum(steps * rates.weights[None, None], 2)
    path = _next_path(islands, shift, rates)
    root = _next_root(islands.root, steps, _growth(path, rates), _least_variances(task), rates)
    moved = islands._replace(mean=islands.mean + shift * unit[None], root=root, path=path)
    return _choose(islands.fresh, placed(task, elite[..., 0], _OPENING_WIDTH), moved)


class GaussianState(NamedTuple):
    islands: Islands
    records: Array  # each island's best penalty and value so far, and the generations since
    leading: Array  # the last generation's best x, which stays until it is beaten or checked


def aged(records: Array, leaders: Members, margin: Array) -> Array:
    """The records after a generation in which these were the islands' best samples."""
    penalty, value = leaders.penalty, leaders.leader_value
    beaten = precedes((penalty, value + margin), (records[0], records[1]))
    later = records + np.array([[0], [0], [1]], records.dtype)
    return jnp.where(beaten[None], jnp.stack([penalty, value, jnp.zeros_like(value)]), later)


@dataclasses.dataclass(frozen=True)
class Gaussian:
    """Its lanes are [incumbent, explorers, the islands' samples, more explorers, best sample].

    Attributes:
        islands: The distributions.
        size: The samples of each.
        explorers: Lanes that draw from the whole box, and that a refiner may take over.
        lifetime: The generations without a gain after which an island begins again.
    """

    islands: int
    size: int
    explorers: int
    lifetime: int

    @property
    def _span(self) -> slice:
        return slice(1 + self.explorers, 1 + self.explorers + self.islands * self.size)

    def init(self, task: Task, guess: Guess) -> GaussianState:
        islands = placed(task, jnp.tile(guess.x[None], (self.islands, 1)), _GUESS_WIDTH)
        return GaussianState(
            islands=islands._replace(fresh=(jnp.arange(self.islands) > 0) | ~guess.given),
            records=jnp.full((3, self.islands), jnp.inf, float),
            leading=guess.x[:, None],
        )

    def sample(
        self, task: Task, state: GaussianState, known: Knowledge, now: Generation
    ) -> tuple[GaussianState, Samples]:
        flat, best, lane = task.flat, known.best, np.arange(task.plan.budget.lanes)
        spare = (self._span.start, len(lane) - self._span.stop)
        sampled = sample(task, state.islands, _random.fold(now.seed, 0), self.size)
        fresh = jnp.pad(jnp.repeat(state.islands.fresh, self.size), spare, constant_values=True)
        explored = explore(task, _random.fold(now.seed, 1), len(lane))
        drawn = jnp.where(fresh[None], explored, jnp.pad(sampled, ((0, 0), spare)))
        drawn = jnp.where(lane[None] == lane[-1], state.leading, drawn)
        x, rest = jnp.where(lane[None] == 0, best.x, flat.x.snap(drawn)), best.points[flat.x.size :]
        batch = Batch(
            points=concatenate([x, jnp.broadcast_to(rest, (len(rest), len(lane)))]),
            # Where the follower has ties, the incumbent's y may be the choice at other x too.
            proposed=(known.tied | (lane == 0)) & (best.verdict[0] == members.RESPONSE),
            active=jnp.ones(len(lane), bool),
        )
        return state, Samples(batch, drawn, fresh, levels=jnp.full(len(lane), 0.5))

    def ranked(self, population: Members) -> Array:
        keys = (population.penalty, population.leader_value)
        order = rank(*(key[self._span].reshape(self.islands, -1) for key in keys))
        return order.T.ravel() + self._span.start

    def update(
        self, task: Task, state: GaussianState, evaluated: Evaluated, offers: list[Offers]
    ) -> GaussianState:
        """An island that has collapsed, blown up or stalled draws from the whole box again."""
        (population, known, *_), order = evaluated.answers, evaluated.order
        selected = order.reshape(-1, self.islands).T
        islands = updated(task, state.islands, evaluated.samples.drawn, selected)
        records = aged(state.records, population.take(order[: self.islands]), known.best.margin)
        widths = widths_of(task, islands)
        alive = (
            (widths > tolerances().collapse) & (widths < jnp.inf) & ~(records[2] > self.lifetime)
        )
        leading = members.first_of(population.penalty, population.leader_value)
        return GaussianState(
            islands=islands._replace(fresh=~alive),
            records=jnp.where(alive[None], records, jnp.inf),
            leading=population.take(leading[None]).x,
        )
