"""`solve`: the whole search in one call, plain or watched."""

import contextlib
import math
import numbers
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.sharding import Mesh

from jaxbl._api import exact, inputs
from jaxbl._api.pacing import Pacer
from jaxbl._api.solution import Solution
from jaxbl._api.stepping import DEFAULT_METHOD, State, finish, prepare, step
from jaxbl._exact.method import Exact
from jaxbl._io.checkpoint import Checkpoint
from jaxbl._model.problem import Problem
from jaxbl._runtime.compiled import is_tracing
from jaxbl._search.driver import Method


def solve(
    problem: Problem,
    key: Any = 0,
    *,
    args: tuple = (),
    method: Method | Exact = DEFAULT_METHOD,
    guess: Any = None,
    devices: Sequence[Any] | Mesh | None = None,
    progress: bool = False,
    callback: Callable[[State], Any] | None = None,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    every: int = 1,
) -> Solution:
    """Find the leader's best choice.

    The search is one compiled loop, and works under `jit`, `vmap` and `grad`. Outside those
    transformations the loop pauses now and then, for Ctrl-C, `progress`, `callback`, `time_limit`
    and `checkpoint`. Pauses do not change the result. `Exact` runs outside JAX, and takes neither
    `devices` nor `callback`, `checkpoint` or `every`.

    Args:
        problem: The problem. Those that differ only in their numbers share one compiled program.
        key: An int or a JAX key.
        args: A tuple of pytrees of arrays for the problem's functions. New values do not recompile.
        method: `NestedEDA()`, `Exact()` or `KKTEDA()`, with their settings.
        guess: A value of x, or an earlier `Solution`, to begin from. The search stays global,
            and its result is no worse than a feasible guess.
        devices: A list of devices or a mesh, over which the population is sharded.
        progress: Whether to show a progress bar. Needs tqdm.
        callback: Called with the `State` as the search goes. Return True to stop.
        time_limit: Stop after this many seconds, compilation included, with the best point so far.
            The first generation gets that long to itself, and at least a second.
        checkpoint: A file that is written as the search goes, and resumed from if it exists.
        every: The generations between calls of `callback`, checkpoints and updates of the bar.

    Raises:
        Interrupted: On Ctrl-C. It carries the best point so far.

    Example:
        >>> import jaxbl
        >>> leader = jaxbl.Level(jaxbl.Box(0, 5), lambda x, y: (x - 3) ** 2 + (y - 1) ** 2)
        >>> follower = jaxbl.Level(jaxbl.Box(0, 5), lambda x, y: (y - x) ** 2)
        >>> round(float(solve(jaxbl.Problem(leader, follower)).x), 3)
        2.0
    """
    began = time.monotonic()
    watched = progress or callback is not None or time_limit is not None or checkpoint is not None
    if isinstance(method, Exact):
        _check_exact(
            devices=devices,
            callback=callback,
            checkpoint=checkpoint,
            every=None if every == 1 else every,
        )
    _check_watching(watched, callback, time_limit, every)
    if isinstance(method, Exact):
        deadline = math.inf if time_limit is None else began + float(time_limit)
        with _bar(progress, "nodes") as show:
            return exact.solve(
                problem, key, args=args, method=method, guess=guess, deadline=deadline, show=show
            )
    if checkpoint is not None:
        args = inputs.as_arrays(args)
    whole = checkpoint is None and not is_tracing()  # a checkpoint may hold a search that has ended
    state = prepare(problem, key, args, method, guess, devices, whole)
    if is_tracing():
        return finish(step(state, generations=method.max_generations))

    store = None if checkpoint is None else Checkpoint(checkpoint, state, key, args)
    pacer = Pacer(state if store is None else store.resume(), began, time_limit)
    if not watched:
        return pacer.run(method.max_generations, None)
    with _bar(progress, "generations") as show:

        def pause(state: State) -> Any:
            if store is not None:
                store.write(state)
            if progress:
                show(
                    int(state.generation),
                    best=f"{state.leader_value:.8g}",
                    violation=f"{state.violation:.0e}",
                )
            return callback is not None and callback(state)

        return pacer.run(every, pause)


def _check_exact(**options: Any) -> None:
    if is_tracing():
        raise ValueError(
            "method=Exact() runs SCIP, so it does not work under jit, vmap or grad. Call it "
            "outside them, or use NestedEDA()."
        )
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"method=Exact() cannot honour {name}. Leave it out; progress, time_limit and "
                "guess do work, and so does saving the Solution."
            )


def _check_watching(watched: bool, callback: Any, time_limit: Any, every: Any) -> None:
    if watched and is_tracing():
        raise ValueError(
            "progress, callback, time_limit and checkpoint do not work under jit, vmap or grad. "
            "Leave them out, or write the loop with jaxbl.init and jaxbl.step."
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the State, not {callback!r}.")
    if time_limit is not None and not (
        isinstance(time_limit, numbers.Real) and float(time_limit) >= 0
    ):
        raise ValueError(f"time_limit must be a number of seconds, 0 or more, not {time_limit!r}.")
    if not isinstance(every, numbers.Integral) or every < 1:
        raise ValueError(f"every must be an int of at least 1, not {every!r}.")


@contextlib.contextmanager
def _bar(wanted: bool, unit: str) -> Iterator[Callable[..., None]]:
    if not wanted:
        yield lambda count, **figures: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm. Run `pip install tqdm`.") from None
    with tqdm(desc="jaxbl", unit=f" {unit}") as bar:

        def show(count: int, **figures: str) -> None:
            bar.set_postfix(figures, refresh=False)
            bar.update(count - bar.n)

        yield show
