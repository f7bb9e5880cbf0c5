"""The training tasks of examples/, beside hand-written loops and other libraries.

Every side is timed until it is within `_CLOSE` of the value at which the hand-written loop ends.
Each function measures one side of one task, and is meant for a new process.
"""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import Bounds, minimize
from sklearn.linear_model import LassoCV
from sklearn.model_selection import PredefinedSplit

import jaxbl
from bench import by_hand
from bench.common import Row, in_fresh_process, timed
from examples import cleaning, decisions, lasso

TASKS = {"cleaning": "Optimistix", "lasso": "scikit-learn", "decisions": None}  # and their peers
ROWS = [1000, 10_000]  # of `cleaning`, for the cost of a generation
_CLOSE = 2e-3


class Task(NamedTuple):
    problem: Any
    args: tuple
    step: by_hand.Objective | None = None  # of a proximal gradient method, if it is not smooth

    @property
    def sign(self) -> int:
        return -1 if self.problem.leader.maximize else 1


def _task(name: str) -> Task:
    if name == "cleaning":
        return Task(cleaning.build(), (jax.device_put(cleaning.load()[0]),))
    if name == "lasso":
        data = jax.device_put(lasso.load())
        inputs, targets = data["train"]
        rate = len(inputs) / np.linalg.norm(inputs, 2) ** 2

        def shrink(x: Array, y: Array) -> Array:
            slope = jax.grad(lasso.error)(y, inputs, targets) / 2
            return by_hand.shrunk(y - rate * slope, rate * jnp.exp(x))

        return Task(lasso.build(), (data,), shrink)
    args = jax.device_put(decisions.load())
    lower = by_hand.flattened(decisions.problem, args)[1]
    rate = decisions.DAYS / (1 + np.linalg.norm(decisions.LOADINGS, 2) ** 2)

    def project(x: Array, y: Array) -> Array:
        moved = y - rate * jax.grad(lower, 1)(x, y)
        return by_hand.on_simplex(moved.reshape(decisions.DAYS, -1)).ravel()

    return Task(decisions.problem, args, project)


def descent(name: str, library: bool, target: float | None) -> Row:
    """L-BFGS-B from the middle of the Box, to the target or else near to where it ends."""
    task = _task(name)
    upper, lower, zeros = by_hand.flattened(task.problem, task.args)
    smooth = by_hand.with_optimistix if library else by_hand.smooth
    oracle = smooth(upper, lower) if task.step is None else by_hand.proximal(upper, task.step)
    both, box = jax.jit(jax.value_and_grad(oracle, has_aux=True)), task.problem.leader.variables
    low, high, history, last = box.low.ravel(), box.high.ravel(), [], [zeros]
    cold, warm = (timed(both, (low + high) / 2, zeros)[0] for _ in range(2))
    began = time.perf_counter()

    def watched(x: np.ndarray) -> tuple[float, np.ndarray]:
        (value, last[0]), slope = both(x, last[0])
        history.append((float(value), time.perf_counter() - began))
        return float(value), np.asarray(slope, float)

    minimize(watched, (low + high) / 2, jac=True, bounds=Bounds(low, high), tol=1e-9)
    best = min(history)[0]
    target = best + _CLOSE * abs(best) if target is None else target
    seconds = next((seconds for value, seconds in history if value <= target), np.inf)
    return {"target": target, "s": seconds, "compile s": cold - warm}


def grid_search(target: float) -> Row:
    """scikit-learn's path of 100 penalties, on the same split. It always runs on the CPU."""
    data = lasso.load()
    inputs, targets = (np.concatenate(parts) for parts in zip(*data.values(), strict=True))
    split = PredefinedSplit(np.repeat([-1, 0], len(targets) // 2))
    grid = np.exp(np.linspace(lasso.LOW, lasso.HIGH, 100))
    search = LassoCV(alphas=grid, fit_intercept=False, cv=split)
    seconds = min(timed(search.fit, inputs, targets)[0] for _ in range(2))
    return {"s": seconds if search.mse_path_.min() <= target else np.inf, "compile s": 0.0}


def ours(name: str, target: float, repeats: int) -> Row:
    task = _task(name)

    def arrived(state: Any) -> bool:
        return bool(task.sign * state.leader_value <= target and state.violation <= 1e-4)

    def run(key: int) -> float:
        seconds, solution = timed(
            lambda: jaxbl.solve(task.problem, key, args=task.args, callback=arrived)
        )
        return (
            seconds if solution.success and task.sign * solution.leader_value <= target else np.inf
        )

    first, later = run(0), [run(key) for key in range(repeats)]
    return {"s": float(np.median(later)), "compile s": first - later[0]}


def compare(name: str, repeats: int) -> Row:
    """One task. A side that never arrives takes infinitely long."""
    hand = in_fresh_process(descent, name, False, None)
    sides = {"jaxbl": in_fresh_process(ours, name, hand["target"], repeats), "by hand": hand}
    if TASKS[name] == "Optimistix":
        sides["peer"] = in_fresh_process(descent, name, True, hand["target"])
    elif TASKS[name]:
        sides["peer"] = in_fresh_process(grid_search, hand["target"])
    row = {f"{side} {k}": times[k] for side, times in sides.items() for k in ("s", "compile s")}
    ratios = {f"{side} / jaxbl": sides[side]["s"] / row["jaxbl s"] for side in list(sides)[1:]}
    return {"task": name, "peer": TASKS[name], **row, **ratios}


def generation(rows: int) -> Row:
    """The time of a response in `cleaning`'s search, and the memory that XLA plans for it."""
    state = jaxbl.init(cleaning.build(rows), args=(jax.device_put(cleaning.load(rows)[0]),))
    seconds, later = timed(jaxbl.step, state)
    responses = jaxbl.finish(later).stats.evaluations - jaxbl.finish(state).stats.evaluations
    memory = jax.jit(jaxbl.step).lower(state).compile().memory_analysis()
    return {
        "rows": rows,
        "generation s": seconds,
        "responses": int(responses),
        "working MiB": None if memory is None else memory.temp_size_in_bytes / 2**20,
    }
