"""How a search over a convex follower spends its work, and when it has done enough.

Work is counted, never timed, so that a key gives the same answer on any machine. Its unit is that
of `Elimination.cost`, a few nanoseconds of a CPU.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._analysis.structure import Structure
from jaxbl._certificate.members import Members, is_nearer
from jaxbl._followers import sparse_convex
from jaxbl._model.joint import joint_of
from jaxbl._model.task import Task
from jaxbl._refiners import paths
from jaxbl._search.elite import badness
from jaxbl._search.plan import WIDER, check_population, round_up
from jaxbl._tolerances import tolerances

_DEAR = 3e5  # a Newton step that costs more gets fewer lanes, and shorter generations
_PAIRS = 4  # complementary pairs for each leader variable, beyond which the pieces are tiny
_CHUNK = 32  # the most samples that one device answers at once
SAMPLES_PER_TRIAL = 32  # where samples do the searching, this many count as one refinement

# The search ends after this much without a gain, whichever comes first:
_IDLE_TRIALS = 100
_IDLE_WORK = 2e9
# or, once several refinements from the whole box have reached the best value, after this much
# over the square of their share:
_CONFIRMATIONS = 3
_CONFIRMED_WORK = 1e8
# Dear trials must still be this many, unless the search has done the budget's work in all:
_LEAST_TRIALS = 10
_BUDGET = 1e10
_LAST_TRIALS = 2


class Effort(NamedTuple):
    """The sizes of a generation."""

    islands: int
    samples: int
    chunk: int  # samples answered at once
    lanes: int  # of each refinement
    path_steps: int  # 0 where there are no paths
    descent_steps: int
    combinatorial: bool  # whether x is integer, so that refinement has little to move
    # The cost of one lane's Newton step:
    sample_cost: float
    path_cost: float
    descent_cost: float
    patience: int | None  # in generations, if the user gave one


def _paths_suffice(structure: Structure) -> bool:
    """Whether the paths' programs model the problem well enough that descents would add nothing.

    Over a mostly curved follower that takes a convex leader, and few pieces to cross.
    """
    joint, flat = joint_of(structure), structure.flat
    quadratic = structure.leader.degrees("x", "y", "multipliers", "sum")[0] <= 2
    curved = sparse_convex.form_of(structure).hessian.matrix.diagonal().mean() > 0.5
    curved |= structure.follower.sums > 0
    easy = not curved or (structure.convex_leader and len(joint.duals) <= _PAIRS * flat.x.size)
    return bool(joint.polyhedral and quadratic and easy)


def _per_lane(lanes: int, width: int) -> float:
    """Lanes share the cost of indexing, so each of many costs less than one of four.

    An accelerator runs `width` lanes for the price of one.
    """
    return 0.4 / width + 2.4 / lanes


def effort(task: Task, population: int | None, islands: int | None, patience: int | None) -> Effort:
    """Fill in the settings that the user left open."""
    flat, structure, joint = task.flat, task.known, joint_of(task.known)
    continuous = bool((~flat.x.integer & flat.x.free).any())
    combinatorial = bool(flat.x.integer.any()) and not continuous
    response_cost = sparse_convex.form_of(structure).system.cost
    path_cost = joint.form.system.cost if paths.is_useful(structure) else 0.0
    descending = continuous and not (path_cost and _paths_suffice(structure))

    dear, multiple = max(path_cost, response_cost) > _DEAR, int(np.lcm(islands or 1, task.devices))
    width = WIDER if task.accelerated else 1
    lanes = round_up(width * (2 if dear else 4), multiple)
    samples = population or (width * (4 if dear else SAMPLES_PER_TRIAL) if combinatorial else lanes)
    check_population(flat, samples)
    chunks = -(-samples // (width * _CHUNK * task.devices))
    chunk = round_up(max(lanes, -(-samples // chunks)), multiple)
    return Effort(
        islands=islands or 1,
        samples=chunk * chunks,
        chunk=chunk,
        lanes=lanes,
        path_steps=(2 if combinatorial else 3 if dear else 6) if path_cost else 0,
        descent_steps=(3 if dear else 8) if descending else 0,
        combinatorial=combinatorial,
        sample_cost=response_cost * _per_lane(chunk, width),
        path_cost=path_cost * _per_lane(lanes, width),
        descent_cost=response_cost * _per_lane(lanes, width),
        patience=patience,
    )


class Trials(NamedTuple):
    """The lanes of a refinement after a generation. Those with nothing to offer are blank."""

    found: Members
    finished: Array
    fresh: Array  # whether each began anywhere in the box, and not at the elite
    work: Array


class Tally(NamedTuple):
    """What a search has done, in all and since its last gain."""

    work: Array
    fresh: Array  # finished refinements that began anywhere in the box
    hits: Array  # those of them that reached the best value
    idle_generations: Array
    idle_trials: Array
    idle_work: Array


def first_tally() -> Tally:
    return Tally(*[jnp.zeros(())] * len(Tally._fields))


def counted(
    effort: Effort, tally: Tally, before: Members, best: Members, work: Array, refined: list[Trials]
) -> Tally:
    """The tally after a generation whose samples took this work."""
    close = best.margin * tolerances().rough / tolerances().progress
    gained = jnp.where(
        before.penalty > 0,
        is_nearer(badness(best), badness(before)),
        best.leader_value < before.leader_value - close,
    )[0]
    sampling = effort.combinatorial or not refined
    trials, fresh, hits = (jnp.zeros(()) for _ in range(3))
    for lanes in refined:
        reached = (lanes.found.penalty == 0) & (
            lanes.found.leader_value <= best.leader_value + close
        )
        trials += lanes.finished.sum(dtype=float)
        fresh += (lanes.finished & lanes.fresh).sum(dtype=float)
        hits += (lanes.finished & lanes.fresh & reached).sum(dtype=float)
        work += lanes.work
    trials = effort.samples / SAMPLES_PER_TRIAL if sampling else trials  # type: ignore[assignment]
    return Tally(
        work=tally.work + work,
        fresh=tally.fresh + fresh,
        hits=jnp.where(gained, 0, tally.hits) + hits,
        idle_generations=jnp.where(gained, 0, tally.idle_generations + 1),
        idle_trials=jnp.where(gained, 0, tally.idle_trials + trials),
        idle_work=jnp.where(gained, 0, tally.idle_work + work),
    )


def is_done(effort: Effort, tally: Tally) -> Array:
    if effort.patience is not None:
        return tally.idle_generations >= effort.patience
    share = jnp.where(tally.hits >= _CONFIRMATIONS, tally.hits / tally.fresh, 0)
    confirmed = tally.idle_work >= _CONFIRMED_WORK / share**2
    barren = (tally.idle_work >= _IDLE_WORK) & (tally.idle_trials >= _LEAST_TRIALS)
    barren |= tally.idle_trials >= _IDLE_TRIALS
    return barren | (confirmed | (tally.work >= _BUDGET)) & (tally.idle_trials >= _LAST_TRIALS)
