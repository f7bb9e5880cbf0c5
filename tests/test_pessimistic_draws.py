"""The pessimistic reading on seeded models, against enumeration and linear programs."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxbl
from jaxbl import Box, Level, Problem, Status

pytestmark = pytest.mark.slow
METHODS = pytest.mark.parametrize("method", [jaxbl.NestedEDA, jaxbl.Exact])


def linear(x_box, y_box):
    """The follower's costs are d + e x. The leader has one row, g [x; y] <= h."""

    def both(x, y):
        return jnp.concatenate([x, y])

    return Problem(
        Level(
            x_box, lambda x, y, m: m["c"] @ both(x, y), lambda x, y, m: m["g"] @ both(x, y) - m["h"]
        ),
        Level(
            y_box,
            lambda x, y, m: (m["d"] + m["e"] @ x) @ y,
            lambda x, y, m: m["a"] @ both(x, y) - m["b"],
        ),
        pessimistic=True,
    )


def draw(seed, leaders):
    """Costs of -1, 0 and 1 make many ties. In every third model x moves them."""
    rng, size = np.random.default_rng(seed), leaders + 3
    spans = {"c": (-5, 6, size), "d": (-1, 2, 3), "e": (-1, 2, (3, leaders))}
    spans |= {"a": (-3, 4, (2, size)), "b": (0, 7, 2), "g": (-2, 3, size), "h": (0, 9)}
    model = {name: rng.integers(*span) / 1.0 for name, span in spans.items()}
    return model | {"e": model["e"] * (seed % 3 == 0)}


def enumerated(m):
    """The optimum under each reading."""
    points = np.array(list(itertools.product(*[range(4)] * 2, *[range(3)] * 3))).reshape(16, 27, 5)
    cost = ((m["d"] + points[..., :2] @ m["e"].T) * points[..., 2:]).sum(2)
    cost = np.where((points @ m["a"].T <= m["b"]).all(2), cost, np.inf)
    best = (cost == cost.min(1, keepdims=True)) & (cost < np.inf)
    value = np.where(points @ m["g"] <= m["h"], points @ m["c"], np.inf)
    worst = np.where(best, value, -np.inf).max(1)
    return worst[best.any(1)].min(initial=np.inf), value[best].min(initial=np.inf)


@METHODS
def test_integer_models_agree_with_enumeration(method, dtype):
    problem, differing = linear(Box(0, 3, 2, integer=True), Box(0, 2, 3, integer=True)), 0
    count = 300 if dtype == "float64" else 60
    for seed in range(count):
        worst, hoped = enumerated(model := draw(seed, 2))
        found = jaxbl.solve(problem, args=(model,), method=method())
        assert found.success == (worst < np.inf), seed
        if found.success:
            assert found.leader_value == worst and found.bound <= worst, seed
        if method is jaxbl.Exact:
            assert found.status == (Status.OPTIMAL if found.success else Status.INFEASIBLE), seed
        differing += worst != hoped
    assert differing > count / 3


def worst_by_programs(m, x, slack=1e-9):
    """The leader's objective and its row, at their highest over the best responses to x."""
    costs, rows, limits = m["d"] + m["e"] @ x, m["a"][:, 1:], m["b"] - m["a"][:, :1] @ x
    if not (least := linprog(costs, rows, limits + slack, bounds=(0, 2))).success:
        return np.inf, np.inf
    face = np.vstack([rows, costs]), np.append(limits + slack, least.fun + slack / 1e3)
    value, row = (t[:1] @ x - linprog(-t[1:], *face, bounds=(0, 2)).fun for t in (m["c"], m["g"]))
    return value, row - m["h"]


@METHODS
def test_continuous_models_agree_with_linear_programs(method, dtype, optimised):
    problem, double = linear(Box(0, 3, 1), Box(0, 2, 3)), dtype == "float64"
    error, short = (1e-5, 2e-3) if double else (5e-3, 0.2)
    for seed in range(100 if double else 30):
        model = draw(seed, 1)
        found = jaxbl.solve(problem, args=(model,), method=method())
        grid = np.array([worst_by_programs(model, x) for x in np.linspace(0, 3, 25)[:, None]])
        best = grid[grid[:, 1] <= 1e-7, 0].min(initial=np.inf)
        assert found.bound <= best + 1e-5, seed
        assert found.success or best == np.inf, seed
        if found.success:
            value, row = worst_by_programs(
                model, np.asarray(found.x, float), 1e-9 if double else 1e-6
            )
            assert abs(found.leader_value - value) <= error and row <= error, seed
            assert value <= best + short, seed
