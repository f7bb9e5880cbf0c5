"""Run a search in slices of its one compiled loop, so that a clock or Ctrl-C can stop it."""

import functools
import math
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax
import numpy as np

from jaxbl._api.guessing import Checked
from jaxbl._api.solution import Solution
from jaxbl._api.stepping import State, check, compile_ahead, load, solution_of, step
from jaxbl._runtime.compiled import in_background
from jaxbl._runtime.processes import Team, whole
from jaxbl._search.status import Status

_SLICE = 0.25  # the seconds that a slice should take
_GRACE = 0.5  # the seconds by which a slice may overrun the time limit before it is left behind
_FIRST = 1.0  # the least seconds that the first generation gets, without which there is no point
_POLL = 0.01  # the longest wait between two looks at a running slice


@functools.lru_cache(maxsize=64)
def _pace_of(key: Any) -> list[float]:
    """Holds the seconds that a generation of this program last took. They size the next slice."""
    return [_SLICE]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `solve`.

    Attributes:
        solution: The best point so far, with its certificate.
        state: The search, which `step` can continue. `Exact` has none, and pickling drops it.
    """

    def __init__(self, solution: Solution, state: State | None) -> None:
        super().__init__(
            "The best point so far is this exception's .solution (sys.last_value.solution)."
        )
        self.solution, self.state = solution, state

    def __reduce__(self) -> tuple:
        """A state holds the problem's functions, which cannot leave their process."""
        return type(self), (self.solution, None)


def _ready_by(later: State | futures.Future, deadline: float) -> State | None:
    """Wait for a state that is being computed, or give None at the deadline."""
    if isinstance(later, futures.Future):
        seconds = None if deadline == math.inf else max(0, deadline - time.monotonic())
        if not futures.wait([later], seconds).done:
            return None
        return _ready_by(later.result(), deadline)
    if deadline == math.inf:
        later.generation.block_until_ready()
        return later
    began = time.monotonic()
    while not later.generation.is_ready():  # type: ignore[attr-defined]
        if (now := time.monotonic()) > deadline:
            return None
        time.sleep(min((now - began) / 50, _POLL))
    return later


class Pacer:
    """Steps a search until it is done, out of time, or told to stop.

    XLA cannot cancel a computation, and later ones queue behind it. So the solution of each state
    is asked for before the next slice starts, and is at hand if that slice has to be left behind.

    A GPU runs a loop on the thread that called it, and so does a CPU without asynchronous dispatch.
    Slices then get a thread of their own, so that this one stays free for the clock and Ctrl-C.
    """

    def __init__(self, state: State, began: float, time_limit: float | None) -> None:
        self.state = state
        self.solution: Solution | None = None  # of that state, once it has been asked for
        self._checked: tuple[bytes, Checked] | None = None  # the last point that was
        self.limit = math.inf if time_limit is None else float(time_limit)
        self.deadline = began + self.limit
        self.team = Team(state.generation)
        self._pace = _pace_of(state._setup.searched.key)
        self.generation = int(state.generation)
        queued = jax.config.values["jax_cpu_enable_async_dispatch"]
        self._calls_block = state._setup.plan.accelerated or not queued

    @property
    def pace(self) -> float:
        return self._pace[0]

    @property
    def _running(self) -> bool:
        return int(self.state._run.status) == Status.RUNNING

    def _size(self, most: int) -> int:
        """The generations of the next slice. Processes that share a search must agree on it."""
        if not self.team.alone:
            return most
        if self.generation == 0 and self.limit < math.inf:
            return 1
        seconds = min(_SLICE, self.deadline - time.monotonic())
        return int(np.clip(seconds / self.pace, 1, most))

    def _finish(self) -> Solution:
        """As `finish`, but a point that has not moved is not checked again."""
        if self.solution is None:
            point = whole(self.state._run.point).tobytes()
            if self._checked is None or self._checked[0] != point:
                self._checked = point, check(self.state)
            self.solution = solution_of(self.state, self._checked[1])
        return self.solution

    def _advance(self, most: int) -> bool:
        """Run one slice, and say whether it ended in time."""
        if self.generation or self.limit < math.inf:
            self._finish()
        call = functools.partial(step, self.state, generations=self._size(most))
        coming = in_background(call) if self._calls_block else call()
        began = time.monotonic()  # any compilation is over
        deadline = self.deadline + _GRACE
        if self.generation == 0:
            deadline = max(deadline, began + max(self.limit, _FIRST))
        if (later := _ready_by(coming, deadline if self.team.alone else math.inf)) is None:
            return False
        count = int(later.generation) - self.generation
        self._pace[0] = max((time.monotonic() - began) / count, 1e-6)
        self.state, self.solution, self.generation = later, None, self.generation + count
        return True

    def _is_late(self) -> bool:
        return time.monotonic() + max(0, self.pace - _GRACE) >= self.deadline

    def run(self, every: int, pause: Callable[[State], Any] | None) -> Solution:
        """Call `pause` after `every` generations and at the end. It returns True to stop."""
        paused = self.generation
        try:
            if self._running:
                compile_ahead(self.state)
            if self._running and self._calls_block:
                load(self.state)
            while self._running:
                late = not self._advance(paused + every - self.generation) or self._is_late()
                stop = self.team.any(late)
                due = stop or not self._running or self.generation >= paused + every
                if due and self.generation > paused:
                    paused = self.generation
                    stop |= pause is not None and self.team.any(bool(pause(self.state)))
                if stop:
                    break
        except KeyboardInterrupt:
            if self.generation == 0:
                raise
            raise Interrupted(self._finish(), self.state) from None
        return self._finish()
