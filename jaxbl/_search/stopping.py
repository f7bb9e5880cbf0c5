"""When a search has done enough.

Work is counted, never timed, so that a key gives the same answer on any machine. Its unit is that
of `Elimination.cost`, a few nanoseconds of a CPU.
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxbl._certificate.members import Members, is_nearer
from jaxbl._parts import Knowledge, Trials
from jaxbl._tolerances import tolerances

_WAIT, _NONCONVEX_WAIT = 2, 8  # generations without a gain, even if every refinement agrees

# `Work` ends a search after this much without a gain, whichever comes first:
_IDLE_TRIALS = 100
_IDLE_WORK = 2e9
# or, once several refinements from the whole box have reached the best value, after this much
# over the square of their share:
_CONFIRMATIONS = 3
_CONFIRMED_WORK = 1e8
# Dear trials must still be this many, unless the search has done this much work in all:
_LEAST_TRIALS = 10
_MOST_WORK = 1e10
_LAST_TRIALS = 2
_DESCENT_WORK = 3e9  # after which `Descents` begins no other


class Tally(NamedTuple):
    """What a search has done, in all and since its last gain."""

    work: Array
    fresh: Array  # finished refinements that are evidence about the whole box
    hits: Array  # those of them that reached the best value
    dissent: Array  # those that ended at a worse point, or at one that was refuted
    ran: Array  # refinements of any kind that could take a step
    idle_generations: Array
    idle_trials: Array
    idle_work: Array
    pending: Array  # refiners whose `Trials` say so
    exhausted: Array

    @staticmethod
    def first() -> "Tally":
        return Tally(*[jnp.zeros(())] * len(Tally._fields))


class StoppingRule(Protocol):
    @property
    def resolution(self) -> tuple[float, float]:
        """In margins: the least gain that counts, and how near a hit is to the best value."""

    def is_done(self, tally: Tally, known: Knowledge) -> Array: ...


@dataclasses.dataclass(frozen=True)
class Patience:
    """Wait some generations for a gain: few if all refinements agree, and more if few do."""

    generations: int
    hits: int | None = None  # that confirm the best value; None to wait exactly that long
    resolution = (10.0, 100.0)

    def is_done(self, tally: Tally, known: Knowledge) -> Array:
        if self.hits is None:
            return tally.idle_generations >= self.generations
        confirmed, idle = tally.hits >= self.hits, tally.idle_generations
        waited = idle >= jnp.where(known.nonconvex, _NONCONVEX_WAIT, _WAIT)
        tired = idle >= self.generations * jnp.where(confirmed & ~known.misled, 1, 2)
        return confirmed & (tally.dissent == 0) & waited | tired


@dataclasses.dataclass(frozen=True)
class Work:
    """Wait some work for a gain: less the more refinements have reached the best value."""

    trials: float | None  # where samples do the searching, what a generation counts as
    lanes: int = 1  # the refinements that run side by side

    @property
    def resolution(self) -> tuple[float, float]:
        return (tolerances().rough / tolerances().progress,) * 2

    def is_done(self, tally: Tally, known: Knowledge) -> Array:
        idle = tally.idle_trials if self.trials is None else tally.idle_generations * self.trials
        share = jnp.where(tally.hits >= _CONFIRMATIONS, tally.hits / tally.fresh, 0)
        confirmed = tally.idle_work >= _CONFIRMED_WORK / jnp.maximum(share, tally.exhausted) ** 2
        # Of many lanes, the first to finish are those that got nowhere. The others need their turn.
        least, last = max(_LEAST_TRIALS, 2 * self.lanes), max(_LAST_TRIALS, self.lanes // 2)
        barren = (tally.idle_work >= _IDLE_WORK) & (idle >= least) | (idle >= _IDLE_TRIALS)
        done = barren | (confirmed | (tally.work >= _MOST_WORK)) & (idle >= last)
        unrefined = (tally.ran == 0) & (known.best.penalty[0] == 0) & (self.trials is None)
        return done & ~unrefined & (tally.pending == 0)


@dataclasses.dataclass(frozen=True)
class Descents:
    """Wait some descents for a gain: fewer if they agree or are dear, more if they are cheap."""

    count: int
    hits: int = _CONFIRMATIONS  # that confirm the best value, if they are most of all descents
    width: int = 1  # the descents that a device runs for the price of one

    @property
    def resolution(self) -> tuple[float, float]:
        return (tolerances().rough / tolerances().progress,) * 2

    def is_done(self, tally: Tally, known: Knowledge) -> Array:
        agreed = (tally.hits >= self.hits) & (2 * tally.hits > tally.fresh)
        agreed &= tally.idle_work >= _CONFIRMED_WORK / 10
        spent = (tally.work >= _DESCENT_WORK * self.width) & (tally.idle_trials > 0)
        waited = (tally.idle_trials >= self.count) & (tally.idle_work >= _CONFIRMED_WORK)
        return agreed | spent | waited | (tally.idle_trials >= _IDLE_TRIALS)


def counted(
    rule: StoppingRule,
    tally: Tally,
    before: Members,
    best: Members,
    work: Array,
    refined: list[Trials],
) -> Tally:
    """The tally after a generation whose samples took this work.

    Until a feasible point is known, a gain is a clearly smaller violation. The loss of an incumbent
    counts as a gain too.
    """
    least, near = (share * best.margin for share in rule.resolution)
    moved = abs(best.leader_value - before.leader_value) > least
    nearer = is_nearer(best.penalty, before.penalty) | is_nearer(best.badness, before.badness)
    gained = jnp.where(before.penalty > 0, nearer, moved)[0]
    trials, fresh, hits, dissent, ran, pending, exhausted = jnp.zeros((7,))
    for lanes in refined:
        arrived = lanes.finished & lanes.fresh & (lanes.found.penalty == 0)
        agrees = lanes.found.leader_value <= best.leader_value + near
        trials += lanes.finished.sum(dtype=float)
        fresh += (lanes.finished & lanes.fresh).sum(dtype=float)
        hits += (arrived & agrees).sum(dtype=float)
        dissent += (arrived & ~agrees | lanes.refuted).sum(dtype=float)
        ran += (lanes.finished & lanes.ran).sum(dtype=float)
        pending += jnp.asarray(lanes.pending, float)
        exhausted += jnp.asarray(lanes.exhausted, float)
        work += lanes.work
    return Tally(
        work=tally.work + work,
        fresh=tally.fresh + fresh,
        hits=jnp.where(gained, 0, tally.hits) + hits,
        dissent=tally.dissent + dissent,
        ran=tally.ran + ran,
        idle_generations=jnp.where(gained, 0, tally.idle_generations + 1),
        idle_trials=jnp.where(gained, 0, tally.idle_trials + trials),
        idle_work=jnp.where(gained, 0, tally.idle_work + work),
        pending=pending,
        exhausted=exhausted,
    )
