"""One side of each timed row. Each function compiles, and returns what is to be measured."""

import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxbl
from bench import batches, by_hand
from bench.common import Row, timed
from bench.gpu.workers import Measurement
from examples import cleaning
from jaxbl import Box, Level, Problem
from jaxbl.problems import families

_REPEATS, _ENOUGH = 5, 2.0  # timed calls, or as many as begin within these seconds
_SEEDS = 3  # of a single solve, whose time depends on its luck
_SETTLED = 3e-4  # a descent is ended once three steps gain less than this share of its value


def _median(call: Callable[[int], object]) -> tuple[float, list]:
    """Return the median seconds of calls with new seeds, and their results."""
    runs = [timed(call, 1)]
    while len(runs) < _REPEATS and sum(seconds for seconds, _ in runs) < _ENOUGH:
        runs.append(timed(call, len(runs) + 1))
    return statistics.median(seconds for seconds, _ in runs), [result for _, result in runs]


def solves(name: str, size: int) -> Measurement:
    """Time whole solves under `vmap`. The error is the largest, relative to the optimum."""
    model, markets = batches.MODELS[name], jnp.linspace(20, 60, size)
    optima = jax.vmap(model.optimum)(markets)
    batch = jax.vmap(lambda a, seed: jaxbl.solve(model.problem, seed, args=(a,)), (0, None))

    def errors(seed: int) -> Array:
        found = batch(markets, seed)
        return jnp.where(found.success, abs(found.leader_value / optima - 1), jnp.inf)

    timed(errors, 0)

    def measure() -> Row:
        seconds, found = _median(errors)
        return {"count": size, "s": seconds, "off by": float(np.max(found))}

    return measure


def _exact_slope(risk: np.ndarray, forecast: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """Return the gradient of a portfolio's return in its forecast, from its own active set."""
    hold, rate = np.full(len(risk), 1 / len(risk)), 1 / np.linalg.norm(risk, 2)
    for _ in range(3000):
        moved = hold - rate * (risk @ hold - forecast)
        levels = (np.sort(moved)[::-1].cumsum() - 1) / np.arange(1, len(hold) + 1)
        hold = (moved - levels.max()).clip(0)
    held, slope = hold > 0, np.zeros(len(hold))
    kkt = np.pad(risk[held][:, held], (0, 1), constant_values=1)
    kkt[-1, -1] = 0
    slope[held] = np.linalg.solve(kkt, np.append(returns[held], 0))[:-1]
    return slope


def portfolios(library: str, count: int, assets: int) -> Measurement:
    """Time the gradient of the returns of long-only portfolios in their forecasts."""
    random = np.random.default_rng(0)
    loadings = random.normal(size=(assets, 5)) / 2
    risk = np.eye(assets) + loadings @ loadings.T
    forecasts, returns = random.normal(size=(2, count, assets)) / 4
    if library == "qpax":
        import qpax

        rows = jnp.ones((1, assets)), jnp.ones(1), -jnp.eye(assets), jnp.zeros(assets)

        def hold(forecast: Array) -> Array:
            return qpax.solve_qp_primal(jnp.asarray(risk), -forecast, *rows)
    else:
        investor = Level(
            Box(low=0, shape=assets),
            lambda x, y: y @ risk @ y / 2 - x @ y,
            equalities=lambda x, y: y.sum() - 1,
        )
        problem = Problem(Level(Box(shape=assets), lambda x, y: y[0]), investor)

        def hold(forecast: Array) -> Array:
            return jaxbl.respond(problem, forecast).y

    gradient = jax.jit(jax.grad(lambda x, r: jnp.sum(jax.vmap(hold)(x) * r)))
    inputs = jnp.asarray(forecasts), jnp.asarray(returns)
    found = np.asarray(gradient(*inputs))
    exact = np.array([_exact_slope(risk, forecasts[i], returns[i]) for i in range(min(count, 8))])
    error = float(np.linalg.norm(found[: len(exact)] - exact) / np.linalg.norm(exact))
    error = error if np.isfinite(found).all() else np.inf

    def measure() -> Row:
        seconds = _median(lambda _: gradient(*inputs))[0]
        return {"count": count, "s": seconds, "off by": error}

    return measure


def _labels(rows: int) -> tuple[Problem, tuple]:
    return cleaning.build(rows), (jax.device_put(cleaning.load(rows)[0]),)


def _has_settled(history: list[tuple[float, float]]) -> bool:
    return len(history) > 3 and 0 <= history[-4][0] - history[-1][0] < _SETTLED * history[-1][0]


def cleaned(rows: int, seconds: float) -> Measurement:
    """Record (value, seconds) after each generation, with the time of one certificate added."""
    problem, args = _labels(rows)
    state = jaxbl.init(problem, args=args)
    timed(jaxbl.finish, state)

    def measure() -> Row:
        spent, state = timed(lambda: jaxbl.init(problem, 1, args=args))
        history = [(float(state.leader_value), spent)]
        while spent < seconds and not (state.done or _has_settled(history)):
            more, state = timed(jaxbl.step, state)
            history.append((float(state.leader_value), spent := spent + more))
        checking, solution = timed(jaxbl.finish, state)
        certified = [(value, at + checking) for value, at in history]
        return {"history": certified if solution.success else []}

    return measure


def cleaned_by_hand(rows: int, seconds: float) -> Measurement:
    """Record the same for projected L-BFGS, with each step in one jitted function on the device.

    It takes as few steps as SciPy's L-BFGS-B, whose own work would outweigh them at this size.
    """
    problem, args = _labels(rows)
    box, lbfgs = problem.leader.variables, optax.scale_by_lbfgs()
    low, high = box.low.min(), box.high.max()

    @jax.jit
    def advance(x: Array, y: Array, memory: Any, args: tuple) -> tuple[Array, tuple]:
        oracle = by_hand.smooth(*by_hand.flattened(problem, args)[:2])
        # With a GPU's default of 10 bits in products, the inner line search never settles.
        with jax.default_matmul_precision("highest"):
            (value, y), slope = jax.value_and_grad(oracle, has_aux=True)(x, y)
        slope = jnp.where(jnp.where(slope > 0, x > low, x < high), slope, 0)
        change, later = lbfgs.update(slope, memory, x)
        change /= jnp.where(memory.count == 0, jnp.sqrt(jnp.mean(change**2)), 1)
        return value, (jnp.clip(x - change, low, high), y, later)

    start = jnp.zeros(rows), by_hand.flattened(problem, args)[2], lbfgs.init(jnp.zeros(rows))
    timed(advance, *start, args)

    def measure() -> Row:
        history, spent, state = list[tuple[float, float]](), 0.0, start
        while spent < seconds and not _has_settled(history):
            more, (value, state) = timed(advance, *state, args)
            history.append((float(value), spent := spent + more))
        return {"history": history}

    return measure


def family(name: str, size: int) -> Measurement:
    """Time single solves with default settings. The leader's median value is given as a cost."""
    problem = getattr(families, name)(size)
    sign = -1 if problem.leader.maximize else 1
    timed(lambda: jaxbl.solve(problem, callback=lambda state: True))

    def measure() -> Row:
        runs = [timed(jaxbl.solve, problem, seed) for seed in range(_SEEDS)]
        costs = [sign * float(found.leader_value) if found.success else np.inf for _, found in runs]
        return {"s": statistics.median(s for s, _ in runs), "cost": statistics.median(costs)}

    return measure
