"""The parts of the paper's method, against a plain NumPy reading of its equations."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbl
from jaxbl import problems
from jaxbl._runtime import compiled
from jaxbl._runtime.binding import unread
from jaxbl._search import kkt_eda

EX6 = problems.get("ex6").problem


def fitness(z):
    """Equation (19) for Ex. 6; z = (x, y, λ for x + y <= 20, for y >= 0 and for y <= 20)."""
    x, y, multipliers = z[0], z[1], z[2:]
    g = np.array([x + y - 20, -y, y - 20])
    gradient = 4 * (x + 2 * y - 30) + multipliers[0] - multipliers[1] + multipliers[2]
    penalties = np.maximum(0, y - x) + abs(gradient) + abs(np.minimum(-g, multipliers)).sum(0)
    return -(x**2 + (y - 10) ** 2) - 1e4 * penalties


def test_fitness():
    points, task = np.random.default_rng(0).uniform(0, 15, (5, 50)), unread(EX6).task()
    ours = jax.jit(jax.vmap(lambda z: kkt_eda.fitness(task, z, 1e4), 1))(points)
    np.testing.assert_allclose(ours, fitness(points), rtol=1e-12)


def test_estimate():
    parents = np.random.default_rng(0).normal(size=(3, 40))
    mean, deviation = kkt_eda.estimate(jnp.asarray(parents))
    np.testing.assert_allclose(mean, parents.sum(1) / 40)
    np.testing.assert_allclose(
        deviation**2, ((parents - np.asarray(mean)[:, None]) ** 2).sum(1) / 39
    )


def test_sampling_is_redrawing_until_within_bounds():
    random = np.random.default_rng(0)
    low, high = np.array([0, -np.inf, 0]), np.array([2, np.inf, np.inf])
    draws = kkt_eda.sample(
        jnp.array([0.3, 1, 0]), jnp.array([1.0, 2, 0]), low, high, random.uniform(size=(3, 20000))
    )
    redrawn = random.normal(0.3, 1, 40000)
    assert stats.ks_2samp(draws[0], redrawn[(redrawn >= 0) & (redrawn <= 2)]).pvalue > 0.01
    assert stats.kstest(draws[1], stats.norm(1, 2).cdf).pvalue > 0.01
    np.testing.assert_array_equal(draws[2], 0)


@pytest.mark.parametrize("selected", [4, 7])
def test_replacement_and_selection(selected):
    random = np.random.default_rng(0)
    parents, offspring = random.normal(size=selected), random.normal(size=10) + 2
    population = np.concatenate([parents, np.sort(offspring)[::-1][: 10 - selected]])
    points, values = kkt_eda.replace(parents[None], parents, offspring[None], offspring)
    np.testing.assert_array_equal(np.sort(values), np.sort(population)[-selected:])
    np.testing.assert_array_equal(points[0], values)
    assert values[0] == population.max()


def test_defaults_are_the_papers():
    method = jaxbl.KKTEDA()
    assert (method.population_size, method._parents, method.penalty, method.patience) == (
        1000,
        400,
        1e4,
        5,
    )


@pytest.mark.slow
def test_initialization_rules_and_stopping():
    state = jaxbl.init(EX6, method=jaxbl.KKTEDA())
    parents = np.asarray(state._run.inner.parents)
    x, y = parents[:2]
    np.testing.assert_allclose(y, np.minimum((30 - x) / 2, 20 - x), atol=1e-6)  # rule 2
    assert np.all(y <= x + 1e-9)  # rule 1
    np.testing.assert_allclose(fitness(parents), -(x**2 + (y - 10) ** 2), atol=1e-2)

    best = [fitness(parents).max()]
    while not state.done:
        state = jaxbl.step(state)
        best.append(fitness(np.asarray(state._run.inner.parents)).max())
    assert np.all(np.diff(best) >= 0)
    assert len(best) >= 5
    assert len(set(best[-5:])) == 1
    whole = jaxbl.solve(EX6, method=jaxbl.KKTEDA())
    assert whole.success
    assert whole.x == jaxbl.finish(state).x
    assert 100 <= whole.leader_value < 101


def test_compiler_draws_the_offspring_once():
    task, method = unread(EX6).task(), jaxbl.KKTEDA(population_size=50)
    state = kkt_eda.KKTState(jnp.ones((5, 20)), jnp.zeros(20), jnp.int32(0))
    options = compiled._options(unread(EX6))
    step = jax.jit(partial(method._step, task), compiler_options=options)
    text = step.lower(state, jnp.uint32(0), jnp.int32(0)).compile().as_text()
    assert len(re.findall(r"\[5,50\]\S* minimum\(", text)) == 1  # the draw ends by clipping
