"""How many lanes `NestedEDA` gives to each job, for a problem of a given size."""

from typing import NamedTuple

from jaxbl._local.interior import is_dense
from jaxbl._model.flat import Flat
from jaxbl._model.task import Task
from jaxbl._response import refine
from jaxbl._response.search import is_large

_CHUNK_NUMBERS = 2**22  # about how many numbers one chunk's largest array may hold
_CHUNK_LANES = 1024  # wider chunks leave a CPU's cache, and wait longer for their slowest lane
_MAX_NUMBERS = 2**29  # in a whole population
_SOLVES = 1024  # that the members of a population should take together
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
    if population * (refine.size(flat) + 16) > _MAX_NUMBERS:
        raise ValueError(
            f"population_size={population:,} is too large for this problem. "
            f"Use at most {_MAX_NUMBERS // (refine.size(flat) + 16):,}."
        )


def plan(task: Task, population: int | None, islands: int | None) -> Plan:
    """Fill in the settings that the user left open."""
    flat, joint = task.flat, refine.size(task.flat)
    width = WIDER if task.accelerated and not is_large(flat) else 1
    if population is None:
        usual = (
            16 if flat.y.size > 1000 else 32 if is_large(flat) else 64 if flat.y.size >= 8 else 128
        )
        if flat.integers and flat.integers.mixed:  # each member takes a solve for each combination
            usual = int(min(usual, max(32, _SOLVES // flat.integers.combinations)))
        population = max(usual * width, 16 * (islands or 1))
    check_population(flat, population)
    if islands is None:
        islands = max(1, min(4 * width, population // 24))
    scouts = 16 if joint <= 32 else 8 if joint <= 128 else 4
    scouts = max(1, min(width * min(scouts, 8 if flat.y.size >= 8 else 16), population // 4))
    size = (population - 2 - scouts) // islands
    chunk = chunk_lanes(task, population)
    patience = min(8 + 2 * flat.x.size + 2 * int(flat.x.integer.sum()), 40)
    if not refine.is_affordable(flat):
        patience = 4  # doubled, since nothing confirms such refinements
    return Plan(islands, size, scouts, chunk, round_up(population, chunk), patience)
