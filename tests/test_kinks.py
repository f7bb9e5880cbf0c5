"""A kink is rounded or stepped past however it is written, and a stall is never certified."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import assert_solved
from spellings import ROUNDED, SPELLINGS, UNROUNDED

import jaxbl
from jaxbl import Box, Level, Problem, _plan
from jaxbl._jaxpr import rounding
from jaxbl._model.task import Rounding
from jaxbl._runtime.binding import unread
from jaxbl._solvers import subgradient

DATA = Path(__file__).parent / "data"
IDLE = Level(Box(-1, 1), lambda x, y: x)


def exact_and_rounded(function, points, width):
    """At each point: a function of two variables, and its rounded value and gradient."""
    problem = Problem(IDLE, Level(Box(-2, 2, 2), lambda x, y: function(y).sum()))

    @jax.jit
    def evaluate(points):
        task, x = unread(problem).task(), jnp.zeros(1)
        rounded = jax.value_and_grad(lambda y: task.follower(x, y, None, Rounding(width))[0])
        return jax.vmap(lambda y: (task.follower(x, y)[0], *rounded(y)))(points)

    return evaluate(np.array(points, float))


@pytest.mark.parametrize("name", ROUNDED)
def test_rounded_slope_passes_smoothly_from_one_piece_to_the_other(name):
    points = [[z, 1] for z in (-1, -1e-7, 1e-7, 1)]
    exact, rounded, slope = exact_and_rounded(ROUNDED[name], points, 1e-3)
    np.testing.assert_allclose(rounded, exact, atol=1e-2)
    np.testing.assert_allclose(slope[:, 0], [0, 0.5, 0.5, 1], atol=1e-3)


def test_a_jump_is_not_rounded():
    points = [[z, 1] for z in (-1e-7, 1e-7)]
    exact, rounded, _ = exact_and_rounded(lambda z: jnp.where(z > 0, z + 1, 0), points, 1e-3)
    np.testing.assert_allclose(rounded, exact, atol=1e-5)


@pytest.mark.parametrize("size", [1, 2, 5, 13])
def test_networks_of_rounded_comparisons_sort_and_accumulate(size):
    values = np.random.default_rng(size).normal(size=(3, size))

    @jax.jit
    def networks(values):
        widths = rounding.Widths(jnp.full(1000, 1e-9))
        return rounding.ascending(widths, values, 1), rounding.running(widths, values, 1, 1.0)

    expected = np.sort(values), np.maximum.accumulate(values, 1)
    np.testing.assert_allclose(networks(values), expected, atol=1e-8)


def test_subgradient_method_follows_a_sharp_valley(dtype):
    random = np.random.default_rng(0)
    mix, least = random.normal(size=(12, 6)), random.normal(size=(6, 3))

    def function(points):
        rows = mix @ (points - least)
        return abs(rows).sum(0), mix.T @ jnp.sign(rows)

    found = jax.jit(lambda: subgradient.minimize(function, jnp.ones(3, bool), 6))()
    assert found.converged.all()
    np.testing.assert_allclose(found.point, least, atol=1e3 * np.finfo(dtype).eps)


def fused(excess, size):
    """Neighbours are pulled together so hard that every y is the mean of their wishes, x."""
    wish = np.linspace(-0.1, 0.1, size)

    def cost(x, y):
        steps = jnp.diff(y)
        return jnp.sum((y - x - wish) ** 2) + size * jnp.sum(2 * excess(steps) - steps)

    return Problem(IDLE, Level(Box(-2, 2, size), cost))


@pytest.mark.slow
def test_stall_in_an_old_checkpoint_is_judged_anew(tmp_path):
    """The first release wrote this file, and took its stall for a response. Never regenerate it."""
    (path := tmp_path / "run").write_bytes((DATA / "checkpoint-1-stall.npz").read_bytes())
    stored = np.load(path)
    assert stored["inner.knowledge.best.table"][1, 0] < -1.001
    found = jaxbl.solve(fused(ROUNDED["where"], 4), checkpoint=path)
    assert found.stats.generations > stored["generation"]
    assert_solved(found, -1)
    np.testing.assert_allclose(found.y, -1, atol=1e-6)


@pytest.mark.slow
def test_unrounded_kink_is_solved_and_has_no_derivative():
    problem = fused(UNROUNDED["argmax"], 4)
    response, change = jax.jit(
        lambda x: jax.jvp(lambda x: jaxbl.respond(problem, x), (x,), (1.0,))
    )(0.3)
    assert response.success
    np.testing.assert_allclose(response.y, 0.3, atol=1e-6)
    assert np.isnan(change.y).all()


@pytest.mark.slow
def test_stall_that_is_too_large_to_finish_is_no_success(monkeypatch):
    monkeypatch.setattr(_plan.sizes, "_SUBGRADIENT", 5)
    assert not jaxbl.respond(fused(UNROUNDED["argmax"], 6), 0.3).success


class Piecewise:
    """A family of convex followers whose response is y = best + x · drift.

    Each draw picks that point, the kinks and rows that pass through it, and a subgradient of each.
    The linear term is then what makes them balance.
    """

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.size, self.rows = int(random.integers(2, 9)), int(random.integers(0, 3))
        self.names = [str(name) for name in random.choice(list(SPELLINGS), 3, replace=False)]
        self.problem = Problem(
            Level(Box(-1, 1), lambda x, y, data: (x - 0.3) ** 2 + data["pull"] @ y),
            Level(Box(-9, 9, self.size), self.cost, self.limits if self.rows else None),
        )

    def cost(self, x, y, data, spelling=SPELLINGS.get):
        offset = y - data["best"] - x * data["drift"]
        arguments = data["normals"] @ offset + data["gaps"]
        kinks = [spelling(name)(z) for name, z in zip(self.names, arguments, strict=True)]
        smooth = offset @ data["curvature"] @ offset / 2 + data["slope"] @ offset
        return smooth + jnp.sum(data["jumps"] * jnp.stack(kinks))

    def limits(self, x, y, data):
        return data["rows"] @ (y - data["best"] - x * data["drift"]) - data["room"]

    def draw(self):
        random, size, kinks = self.random, self.size, (len(self.names), 2)
        root, normals = random.normal(size=(size, size)), random.normal(size=(*kinks, size))
        gaps = random.normal(size=kinks) * (random.random(kinks) < 0.4)
        shares = np.where(gaps == 0, random.uniform(0.1, 0.9, kinks), gaps > 0)
        jumps, rows = random.uniform(0.5, 5, kinks), random.normal(size=(self.rows, size))
        room = random.random(self.rows) * (random.random(self.rows) < 0.5)
        prices = random.uniform(0.5, 2, self.rows) * (room == 0)
        return {
            "best": random.uniform(-3, 3, size),
            "drift": random.uniform(-1, 1, size),
            "pull": random.normal(size=size) / size,
            "curvature": root @ root.T / size + np.eye(size) / 5,
            "slope": -np.tensordot(jumps * shares, normals, 2) - prices @ rows,
            "normals": normals,
            "gaps": gaps,
            "jumps": jumps,
            "rows": rows,
            "room": room,
        }

    def gap(self, x, y, data):
        """What the follower could gain, over max(1, |f|)."""
        least, cost = (
            self.cost(x, point, data, lambda _: ROUNDED["maximum"])
            for point in (data["best"] + x * data["drift"], y)
        )
        return (cost - least) / max(1, abs(least))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("KINK_FAMILIES", 2))))
def test_piecewise_followers_in_mixed_spellings(seed):
    """KINK_FAMILIES=30 makes this 300 draws."""
    family, brief = Piecewise(seed), jaxbl.NestedEDA(population_size=16, max_generations=4)
    for key in range(10):
        data = family.draw()
        found = jaxbl.solve(family.problem, key, args=(data,), method=brief)
        assert not found.success or family.gap(found.x, found.y, data) <= 5e-7, "a false claim"
        assert found.success, (family.names, key)


@pytest.mark.slow
def test_optimum_at_the_edge_of_a_dead_band():
    """Up to x = 1.5 the follower does not care, so the leader may have y = 3."""
    problem = Problem(
        Level(Box(-4, 4), lambda x, y: x + 2 * y, maximize=True),
        Level(Box(-3, 3), lambda x, y: (jax.nn.relu(x - 1.5) - jax.nn.relu(-0.5 - x)) * y),
    )
    for key in range(20):
        assert_solved(jaxbl.solve(problem, key), 7.5, 1e-4)
