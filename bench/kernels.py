"""jaxbl's inner loops against libraries that do just that one thing."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import qpax
from evosax.algorithms import CMA_ES
from jax import Array
from scipy import special

import jaxbl
from bench.common import Row, repeated, timed
from jaxbl import Box, Level, Problem, _random, problems
from jaxbl._runtime.binding import unread
from jaxbl._search import gaussian

_GENERATIONS = 100


def _row(task: str, peer: str, ours: tuple, theirs: tuple, count: int) -> Row:
    times = {"jaxbl µs": 1e6 * ours[1] / count, "peer µs": 1e6 * theirs[1] / count}
    return {
        "task": task,
        "peer": peer,
        **times,
        "speed-up": theirs[1] / ours[1],
        "jaxbl first s": ours[0],
    }


def paper_loop(repeats: int) -> Row:
    """Generations of the paper's method on Ex. 3, from the same first parents."""
    method = jaxbl.KKTEDA(max_generations=_GENERATIONS + 1, patience=_GENERATIONS + 1)
    first, state = timed(lambda: jaxbl.init(problems.get("ex3").problem, method=method))
    low = np.array([0, 0, -10, -10] + [0] * 6)[:, None]
    high = np.array([50, 50, 20, 20] + [np.inf] * 6)[:, None]

    def fitness(z: np.ndarray) -> np.ndarray:
        x, y, lam = z[:2], z[2:4], z[4:]
        g = np.concatenate([2 * y - x + 10, -10 - y, y - 20])
        gradient = 2 * (y - x + 20) + 2 * lam[:2] - lam[2:4] + lam[4:]
        errors = np.maximum(x.sum(0) + y[0] - 2 * y[1] - 40, 0) + abs(gradient).sum(0)
        return -(2 * x.sum(0) - 3 * y.sum(0) - 60) - 1e4 * (
            errors + abs(np.minimum(-g, lam)).sum(0)
        )

    def in_numpy(seed: int) -> np.ndarray:
        random, parents = np.random.default_rng(seed), np.asarray(state._run.inner.parents)
        values = fitness(parents)
        for _ in range(_GENERATIONS):
            mean, width = parents.mean(1)[:, None], parents.std(1, ddof=1)[:, None] + 1e-30
            start, end = special.ndtr((low - mean) / width), special.ndtr((high - mean) / width)
            offspring = mean + width * special.ndtri(
                start + (end - start) * random.random((10, 1000))
            )
            values = np.concatenate([values, fitness(offspring)])
            order = np.argpartition(-values, 400)[:400]
            parents, values = np.concatenate([parents, offspring], 1)[:, order], values[order]
        return values

    ours = first, repeated(lambda _: jaxbl.step(state, generations=_GENERATIONS), repeats)[1]
    return _row("KKTEDA generation", "NumPy", ours, repeated(in_numpy, repeats), _GENERATIONS)


def model_overhead(repeats: int, size: int, population: int = 128) -> Row:
    """Sampling, ranking and updating, with a sphere as the fitness."""
    level = Level(Box(-5, 5, size), lambda x, y: jnp.sum(x**2))
    task, count = unread(Problem(level, level)).task(), 4

    @jax.jit
    def ours(seed: Array) -> Array:
        def generation(i: Array, islands: gaussian.Islands) -> gaussian.Islands:
            x = gaussian.sample(
                task, islands, _random.fold(seed.astype(jnp.uint32), i), population // count
            )
            values = jnp.sum(x**2, 0).reshape(count, -1)
            return gaussian.updated(task, islands, x, gaussian.rank(jnp.zeros_like(values), values))

        return jax.lax.fori_loop(
            0, _GENERATIONS, generation, gaussian.placed(task, jnp.ones((count, size)), 0.1)
        ).mean

    strategy = CMA_ES(population_size=population, solution=jnp.zeros(size))
    params = strategy.default_params

    @jax.jit
    def theirs(seed: Array) -> Array:
        def generation(state: object, key: Array) -> tuple[object, None]:
            x, state = strategy.ask(key, state, params)
            return strategy.tell(key, x, jnp.sum(x**2, 1), state, params)[0], None

        key = jax.random.key(seed)
        return jax.lax.scan(
            generation,
            strategy.init(key, jnp.ones(size), params),
            jax.random.split(key, _GENERATIONS),
        )[0].mean

    runs = [repeated(run, repeats) for run in (ours, theirs)]
    return _row(f"NestedEDA model, {size} variables", "evosax", runs[0], runs[1], _GENERATIONS)


def quadratic_followers(repeats: int, size: int, batch: int = 1024) -> Row:
    """Strictly convex programs with twice as many rows as variables, built around known answers."""
    random = np.random.default_rng(size)
    root, rows = random.normal(size=(size, size)), random.normal(size=(2 * size, size))
    hessian, best = root @ root.T / size + np.eye(size), random.normal(size=(batch, size))
    active = random.permuted(np.tile(np.arange(2 * size) < size // 2, (batch, 1)), axis=1)
    margins = random.uniform(0.1, 1, active.shape)
    x = {"q": -best @ hessian - (active * margins) @ rows, "h": best @ rows.T + ~active * margins}
    hessian, rows, x = jax.tree.map(jnp.asarray, (hessian, rows, x))
    problem = Problem(
        Level({"q": Box(-100, 100, size), "h": Box(-100, 100, 2 * size)}, lambda x, y: y.sum()),
        Level(
            Box(shape=size),
            lambda x, y: y @ hessian @ y / 2 + x["q"] @ y,
            lambda x, y: rows @ y - x["h"],
        ),
    )
    tolerance = 1e-9 if hessian.dtype == jnp.float64 else 1e-4
    nothing = (jnp.zeros((0, size)), jnp.zeros(0))

    @jax.jit
    @partial(jax.vmap, in_axes=(0, None))
    def peer(x: dict[str, Array], steps: int) -> Array:
        settings = {"solver_tol": tolerance, "max_iter": steps}
        return qpax.solve_qp(hessian, x["q"], *nothing, rows, x["h"], **settings)[0]

    # qpax's own test stops it late at this accuracy, so it gets just the steps that it needs.
    steps = next((n for n in range(30) if abs(peer(x, n) - best).max() <= tolerance), 30)
    ours = jax.jit(jax.vmap(lambda x: jaxbl.respond(problem, x).y))
    runs = [repeated(run, repeats) for run in (lambda _: ours(x), lambda _: peer(x, steps))]
    errors = {
        f"{name} error": float(np.max(abs(run[2][0] - best)))
        for name, run in zip(("jaxbl", "peer"), runs, strict=True)
    }
    return _row(f"Quadratic follower, {size} variables", "qpax", runs[0], runs[1], batch) | errors
