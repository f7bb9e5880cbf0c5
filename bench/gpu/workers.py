"""Run measurements in new processes, which compile side by side and are then timed one by one."""

import multiprocessing
import os
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import NamedTuple
from unittest import mock

import jax

from bench.common import Row
from jaxbl._runtime import meshes

Measurement = Callable[[], Row]

_PATIENCE = 600  # seconds, after which a process that has not answered is ended


class Side(NamedTuple):
    """Where a job runs."""

    platform: str
    accelerated: bool  # whether jaxbl plans for an accelerator, even if a CPU runs the plan


HOST = Side("cpu", accelerated=False)


class Job(NamedTuple):
    """`prepare(*arguments)` compiles, and returns the measurement that is to run alone."""

    prepare: Callable[..., Measurement]
    arguments: tuple
    side: Side
    dtype: str


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _serve(job: Job, pipe: Connection) -> None:
    jax.config.update("jax_enable_x64", job.dtype == "float64")
    jax.config.update("jax_enable_compilation_cache", False)
    if job.side.platform == "cpu":
        jax.config.update("jax_platforms", "cpu")
        # In a GPU's place, calls block as they do there.
        jax.config.update("jax_cpu_enable_async_dispatch", not job.side.accelerated)
    try:
        with mock.patch.object(meshes, "is_accelerator", lambda *_: job.side.accelerated):
            began = time.perf_counter()
            measure = job.prepare(*job.arguments)
            pipe.send({"first s": time.perf_counter() - began})
            pipe.recv()
            pipe.send(measure())
    except Exception as error:  # one row that fails must not cost the others
        traceback.print_exc()
        pipe.send({"error": f"{type(error).__name__}: {error}".splitlines()[0][:200]})


class _Worker:
    def __init__(self, job: Job) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(job, theirs), daemon=True)
        self._process.start()
        theirs.close()
        self.row: Row = {}

    def listen(self) -> None:
        try:
            answered = self._pipe.poll(_PATIENCE)
            self.row |= self._pipe.recv() if answered else {"error": f"silent for {_PATIENCE} s"}
        except EOFError:
            self.row["error"] = "its process died"
        if "error" in self.row:
            self.end()

    def measured(self) -> Row:
        if "error" not in self.row:
            self._pipe.send(None)
            self.listen()
        self.end()
        return self.row

    def end(self) -> None:
        self._process.kill()
        self._process.join()


def results(jobs: Sequence[Job]) -> Iterator[Row]:
    """Yield each job's row, with its `first s` or an `error`. Nothing runs beside a timing."""
    size = cores() + cores() // 4
    for first in range(0, len(jobs), size):
        wave = [_Worker(job) for job in jobs[first : first + size]]
        for worker in wave:
            worker.listen()
        yield from (worker.measured() for worker in wave)
