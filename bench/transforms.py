"""What the caller's own `jit` or `vmap` adds to a first solve."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxbl
from bench.common import Row, in_fresh_process, timed
from jaxbl import problems

CALLS: dict[str, Callable[[Callable[..., Any]], Any]] = {
    "plain": lambda solve: solve(0),
    "jit": lambda solve: jax.jit(solve)(0),
    "vmap": lambda solve: jax.vmap(solve)(np.arange(2)),
}


def first_call(call: str) -> Row:
    """Ex. 2, with nothing compiled yet."""
    problem = problems.get("ex2").problem
    return {"first s": timed(CALLS[call], lambda key: jaxbl.solve(problem, key))[0]}


def compare(repeats: int) -> Row:
    """Medians over new processes. The calls take turns, so that drift meets them alike."""
    runs = [[in_fresh_process(first_call, c)["first s"] for c in CALLS] for _ in range(repeats)]
    plain, jit, vmap = np.median(runs, 0).tolist()
    return {"plain s": plain, "jit / plain": jit / plain, "vmap / plain": vmap / plain}
