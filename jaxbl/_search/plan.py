"""How many lanes `NestedEDA` gives to each job, for a problem of a given size."""

from typing import NamedTuple

from jaxbl._followers.multistart import is_large
from jaxbl._model.flat import Flat
from jaxbl._model.task import Task
from jaxbl._refiners import single_level
from jaxbl._solvers.interior import is_dense

_CHUNK_NUMBERS = 2**22  # about how many numbers one chunk's largest array may hold
_CHUNK_LANES = 1024  # wider chunks leave a CPU's cache, and wait longer for their slowest lane
_MAX_NUMBERS = 2**29  # in a whole population
_SOLVES = 1024  # that the members of a population should take together
_ISLANDS, _ISLAND_LANES = 4, 24  # the most islands, and the lanes that each needs to learn from
_PATIENCE = 40  # the most generations that a default search waits for progress
_SHORT_PATIENCE = 4  # where linearised steps stand in for refinement
WIDER = 8  # times as many lanes on an accelerator, where a kernel costs its launch
SHOWN = 1024  # the members kept for plots


class Plan(NamedTuple):
    """A generation's lanes are [best point, scouts, islands' samples, spares, best sample]."""

    islands: int
    island_size: int
    scouts: int  # lanes that explore the whole box, or that hold refined points
    chunk: int  # lanes solved at once
    lanes: int  # a whole number of chunks; any spare lanes explore
    patience: int

    @property
    def first_sample(self) -> int:
        return 1 + self.scouts


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _widest_chunk(task: Task) -> int:
    """The most lanes that one device answers at once, so that memory stays bounded."""
    flat, m, rows = task.flat, task.flat.y.size, task.flat.rows
    numbers = m * (m + rows) if is_dense(m, rows) else 16 * (m + rows)
    widest = max(1, min(_CHUNK_LANES, _CHUNK_NUMBERS // (numbers + 8 * flat.x.size)))
    return widest * (WIDER if task.accelerated else 1)


def chunk_lanes(task: Task, lanes: int) -> int:
    """A chunk that divides `lanes` about evenly."""
    devices = task.devices
    most = _widest_chunk(task) * devices
    return round_up(-(-lanes // -(-lanes // most)), devices)


def check_population(flat: Flat, population: int) -> None:
    if population * (single_level.size(flat) + 16) > _MAX_NUMBERS:
        raise ValueError(
            f"population_size={population:,} is too large for this problem. "
            f"Use at most {_MAX_NUMBERS // (single_level.size(flat) + 16):,}."
        )


def _usual_population(flat: Flat) -> int:
    """The dearer a response, the fewer."""
    usual = 16 if flat.y.size > 1000 else 32 if is_large(flat) else 64 if flat.y.size >= 8 else 128
    if flat.integers and flat.integers.mixed:  # each member takes a solve for each combination
        return int(min(usual, max(32, _SOLVES // flat.integers.combinations)))
    return usual


def _usual_scouts(flat: Flat) -> int:
    """The dearer a refinement, the fewer."""
    joint = single_level.size(flat)
    return 16 if joint <= 32 and flat.y.size < 8 else 8 if joint <= 128 else 4


def _patience(flat: Flat) -> int:
    if not single_level.is_affordable(flat):
        return _SHORT_PATIENCE
    return min(8 + 2 * flat.x.size + 2 * int(flat.x.integer.sum()), _PATIENCE)


def plan(task: Task, population: int | None, islands: int | None) -> Plan:
    """Fill in the settings that the user left open."""
    flat = task.flat
    width = WIDER if task.accelerated and not is_large(flat) else 1
    population = population or max(width * _usual_population(flat), 16 * (islands or 1))
    check_population(flat, population)
    islands = islands or max(1, min(width * _ISLANDS, population // _ISLAND_LANES))
    scouts = max(1, min(width * _usual_scouts(flat), population // 4))
    chunk = chunk_lanes(task, population)
    return Plan(
        islands=islands,
        island_size=(population - 2 - scouts) // islands,
        scouts=scouts,
        chunk=chunk,
        lanes=round_up(population, chunk),
        patience=_patience(flat),
    )
