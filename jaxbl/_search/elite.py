"""A sampler for many variables: a mixture about the best distinct points.

A sample copies a member of its island's elite and draws a few variables anew: from a normal
distribution about its value, or from the whole box. In many dimensions that keeps what refinement
has put on a vertex, which one normal over all variables would not.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import concatenate, lanewise, largest, pick_lanes, side_by_side
from jaxbl._certificate import members
from jaxbl._certificate.members import Members
from jaxbl._model.task import Task
from jaxbl._model.units import spread
from jaxbl._parts import Batch, Evaluated, Generation, Guess, Knowledge, Offers, Samples
from jaxbl._search import gaussian, repair
from jaxbl._tolerances import tolerances

SIZE = 12  # members on each island
_WIDEST = 0.5  # a normal draw's deviation, in units
_NARROWING = 0.02  # and the least share of that
_ANYWHERE = 0.5  # the share of lanes that draw from the whole box instead
_FOCUSED = 0.5  # the share of lanes that change only integers which the follower feels
_ROUGH = 0.1  # in units: the largest deviation of a Box's entries from their level
_TWIN = 10  # in margins: members that are this close in value may be one point
_FRESH = 0.4  # the share of samples from the whole box, after the opening
_FRESH_INTEGERS = 0.05  # less, since no refinement takes them far
_SPARE_DRAWS = 4  # integer draws for each sample, so that those seen before can be passed over
_MEMORY = 2**15  # the integer points that are remembered


class Draws(NamedTuple):
    """Samples of x, with lanes last. Lane i belongs to island i modulo their number."""

    x: Array
    changed: Array  # the variables that were drawn anew
    parent: Array  # the member that each copies
    fresh: Array  # whether it came from the whole box instead


def fingerprint(task: Task, x: Array) -> Array:
    """A 32-bit hash of the integers in each lane."""
    whole = jnp.where(task.flat.x.integer[:, None], x, 0).astype(jnp.int32)
    salt = _random.fold(np.uint32(0), np.arange(len(x)))[:, None]
    return _random.fold(salt, whole).sum(0, jnp.uint32) | np.uint32(1)


def merged(task: Task, elite: Offers, newcomers: list[Offers]) -> Offers:
    """Each island's best members, of which no two are one point found twice.

    A newcomer goes ahead of an equal, so that the elite can drift across a plateau.
    """
    islands = len(elite.levels) // SIZE
    pool = side_by_side(*newcomers, elite)
    found, count = pool.members, len(pool.levels) - len(elite.levels)
    home = np.append(np.arange(count) % islands, np.arange(islands).repeat(SIZE))
    lanes = jnp.asarray(np.argsort(home, kind="stable").reshape(islands, -1), jnp.int32)
    keys = (
        found.badness,
        found.leader_value,
        found.margin,
        fingerprint(task, jnp.where(task.seen[:, None], found.x, 0)),
    )
    *keys, lanes = jax.lax.sort([*(key[lanes] for key in keys), lanes], num_keys=2)  # type: ignore[assignment]
    bad, value, margin, mark = ((key[:, :, None], key[:, None]) for key in keys)
    same = (
        (bad[0] == bad[1]) & (abs(value[0] - value[1]) <= _TWIN * margin[0]) & (mark[0] == mark[1])
    )
    twin = (same & np.tri(lanes.shape[1], k=-1, dtype=bool)[None]).any(2)
    kept = jax.lax.sort([twin, lanes], num_keys=1)[1][:, :SIZE].ravel()
    return Offers(found.take(kept), pool.levels[kept])


def _redrawn(task: Task, base: Array, anywhere: Array, seed: Array) -> Array:
    """A new value for every variable. Each lane draws all of its values in one style."""
    space, unit = task.flat.x, task.x_unit[:, None]
    style, width = _random.uniform(seed, (2, 1, base.shape[1]))
    noise = _random.normal(~seed, base.shape)
    deviation = jnp.maximum(unit, abs(base - space.origin[:, None])) * _WIDEST * _NARROWING**width
    drawn = space.snap(jnp.where(style < _ANYWHERE, anywhere, base + noise * deviation))
    # An integer must change, and turns back at its bound.
    rising = (noise > 0) & (base < space.high[:, None]) | (base <= space.low[:, None])
    stuck = space.integer[:, None] & (drawn == base)
    return space.clip(jnp.where(stuck, base + jnp.where(rising, 1.0, -1.0), drawn))


def _felt(task: Task, parents: Members) -> Array:
    """The variables that the follower's value depends on here: the links it uses, say."""

    def lagrangian(x: Array, y: Array, multipliers: Array) -> Array:
        return jnp.sum(
            task.follower(x, y) * concatenate([jnp.ones(1), multipliers[: task.flat.rows]])
        )

    slopes = abs(lanewise(jax.grad(lagrangian))(parents.x, parents.y, parents.multipliers))
    return slopes > tolerances().rough * largest(slopes)[None]


def _changing(task: Task, parents: Members, seed: Array) -> Array:
    """The variables to draw anew: at least one, and a number with a long tail."""
    space, seen = task.flat.x, task.seen
    breadth, focus = _random.uniform(seed, (2, 1, parents.x.shape[1]))
    chance = _random.uniform(~seed, parents.x.shape)
    if space.integer.any():
        chance = jnp.where((focus < _FOCUSED) & ~_felt(task, parents), 1 + chance, chance)
    # What the follower never sees, refinement sets.
    eligible = space.free & (seen | space.integer | ~seen.any())
    chance = jnp.where(eligible[:, None], chance, 3)
    rate = float(max(eligible.sum(), 1)) ** (breadth**2 - 1) / 2
    return (chance < rate) | (chance == chance.min(0, keepdims=True))


def _levelled(task: Task, seed: Array, lanes: int) -> Array:
    """Draws from the whole box in which the entries of each Box lie about one level.

    Many independent draws all look alike, since they average out.
    """
    space = task.flat.x
    box = np.searchsorted(space.layout.edges, np.arange(space.size), side="right") - 1
    level, width = _random.uniform(seed, (2, len(space.layout.shapes), lanes))[
        :, box.astype(np.int32)
    ]
    fractions = level + _ROUGH * width**2 * _random.normal(~seed, level.shape)
    return spread(space, task.units.x, fractions.clip(0, 1))


def _sample(
    task: Task, elite: Offers, seed: Array, lanes: int, fresh_share: Array, levelled: bool
) -> Draws:
    """Draw from the mixture, and a share of the lanes from the whole box."""
    island = np.arange(lanes, dtype=np.int32) % (len(elite.levels) // SIZE)
    known = (elite.members.verdict <= members.NOT_FINITE).reshape(-1, SIZE).sum(1, float)[island]
    rank, origin = _random.uniform(_random.fold(seed, 0), (2, lanes))
    parent = (known * rank).astype(jnp.int32) + island * SIZE
    parents = elite.members.take(parent)
    anywhere = (_levelled if levelled else gaussian.explore)(task, _random.fold(seed, 2), lanes)
    drawn = _redrawn(task, parents.x, anywhere, _random.fold(seed, 3))
    changed = _changing(task, parents, _random.fold(seed, 4))
    fresh = (origin < fresh_share) | (known == 0)
    x = jnp.where(fresh[None], anywhere, jnp.where(changed, drawn, parents.x))
    return Draws(x=x, changed=changed & ~fresh[None], parent=parent, fresh=fresh)


def unseen(
    task: Task, memory: Array, x: Array, islands: int, count: int
) -> tuple[Array, Array, Array]:
    """`count` lanes of x, new ones first; which of them are new; and the memory with them in it."""
    marks = fingerprint(task, x)
    slots, lanes = (marks >> 1) % _MEMORY, jnp.arange(len(marks), dtype=jnp.int32)
    first = jnp.full(_MEMORY, len(marks), jnp.int32).at[slots].min(lanes)[slots] == lanes
    old = (memory[slots] == marks) | ~first
    old, lanes = (
        a[: count // islands].ravel()
        for a in jax.lax.sort([old.reshape(-1, islands), lanes.reshape(-1, islands)], 0, num_keys=1)
    )
    return lanes, ~old, memory.at[slots[lanes]].set(marks[lanes])


class EliteState(NamedTuple):
    elite: Offers  # each island's members in order, island after island
    memory: Array | None  # hashes of the integer points that were answered lately


@dataclasses.dataclass(frozen=True)
class Elite:
    """Attributes:
    combinatorial: Whether refinement has little to move, so that samples do the searching.
    opening: Until this many refinements have finished, all samples come from the whole box.
    levelled: Whether those keep the entries of one Box alike.
    """

    islands: int
    combinatorial: bool
    opening: int = 6
    levelled: bool = False

    def init(self, task: Task, guess: Guess) -> EliteState:
        count = self.islands * SIZE
        elite = Offers(Members.blank(task.flat, count), jnp.ones(count) / 2)
        return EliteState(elite, jnp.zeros(_MEMORY, jnp.uint32) if self.combinatorial else None)

    def sample(
        self, task: Task, state: EliteState, known: Knowledge, now: Generation
    ) -> tuple[EliteState, Samples]:
        """The first sample of a search is its guess. All meet the rows in the integers alone."""
        lanes = count = task.plan.budget.lanes
        share, new = jnp.where(now.trials < self.opening, 1, _FRESH), jnp.ones(lanes, bool)
        if self.combinatorial:
            count, share = lanes * _SPARE_DRAWS, jnp.asarray(_FRESH_INTEGERS)
        draws = _sample(task, state.elite, _random.fold(now.seed, 0), count, share, self.levelled)
        x = jnp.where((now.first & (np.arange(count) == 0))[None], known.best.x, draws.x)
        x = repair.repaired(task, x, draws.changed.astype(float), _random.fold(now.seed, 1))
        draws = draws._replace(x=x)
        if state.memory is not None:
            picked, new, memory = unseen(task, state.memory, x, self.islands, lanes)
            draws, state = pick_lanes(draws, picked), state._replace(memory=memory)
        parents = known.best.where(now.first, state.elite.members.take(draws.parent))
        points = concatenate([draws.x, parents.y, parents.multipliers])
        batch = Batch(points, proposed=jnp.zeros(lanes, bool), active=new)
        return state, Samples(batch, draws.x, draws.fresh, state.elite.levels[draws.parent])

    def ranked(self, population: Members) -> Array:
        lanes = jnp.arange(population.x.shape[1], dtype=jnp.int32)
        keys = (population.badness, population.leader_value, lanes)
        return jax.lax.sort([k.reshape(-1, self.islands) for k in keys], 0, num_keys=2)[2].ravel()

    def update(
        self, task: Task, state: EliteState, evaluated: Evaluated, offers: list[Offers]
    ) -> EliteState:
        sampled = Offers(evaluated.answers.population, evaluated.samples.levels)
        sampled = pick_lanes(sampled, evaluated.order[: 2 * self.islands * SIZE])
        return state._replace(elite=merged(task, state.elite, [*offers, sampled]))
