"""Models on which solvers are known to go wrong, and models with no solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import assert_solved

import jaxbl
from jaxbl import Box, Level, Problem, Status


def test_unused_leader_variable():
    problem = Problem(Level(Box(), lambda x, y: y), Level(Box(0, 1), lambda x, y: y, maximize=True))
    solution = jaxbl.solve(problem)
    assert_solved(solution, 1)
    assert solution.follower_value == pytest.approx(1)


def test_follower_opposes_the_leader():
    problem = Problem(
        Level(Box(), lambda x, y: x + y, lambda x, y: 2 - x),
        Level(Box(0, 10), lambda x, y: y, lambda x, y: y - x - 3, maximize=True),
    )
    solution = jaxbl.solve(problem)
    assert_solved(solution, 7)
    np.testing.assert_allclose(
        [solution.x, solution.y, solution.multipliers.inequalities], [2, 5, 1]
    )


def test_leader_constraint_does_not_bind_the_follower():
    problem = Problem(
        Level(Box(0, 5), lambda x, y: -x, lambda x, y: y),
        Level(Box(high=2), lambda x, y: y, maximize=True),
    )
    solution = jaxbl.solve(problem)
    assert not solution.success
    assert solution.status == Status.INFEASIBLE
    assert solution.certificate.violation == pytest.approx(2)
    assert "infeasible" in str(solution)


@pytest.mark.slow
def test_each_instance_of_a_batch_fails_alone_and_names_its_cause(dtype):
    problem = Problem(
        Level(Box(), lambda x, y, a: a[0] * x**2 - 2 * x, lambda x, y, a: a[1] - y),
        Level(Box(low=0), lambda x, y, a: a[2] * y**2 - 2 * y, lambda x, y, a: a[3] * (y + 1)),
    )
    cases = {
        "CONVERGED": (1, 0, 1, -1),
        "LEADER_UNBOUNDED": (0, 0, 1, -1),
        "INFEASIBLE": (1, 2, 1, -1),
        "FOLLOWER_UNBOUNDED": (1, 0, 0, -1),
        "FOLLOWER_INFEASIBLE": (1, 0, 1, 1),
        "NOT_FINITE": (1, 0, np.nan, -1),
    }
    method = jaxbl.NestedEDA(population_size=32)
    batch = jnp.array([*cases.values(), (np.nan, 0, 1, -1)], dtype)
    solutions = jax.vmap(lambda a: jaxbl.solve(problem, args=(a,), method=method))(batch)
    assert solutions.status.name == [*cases, "NOT_FINITE"]
    assert solutions.success.tolist() == [True] + [False] * 6
    assert solutions.leader_value[0] == pytest.approx(-1, abs=1e-5)
    assert solutions.stats.generations.max() < 50
    assert "1 of 7 succeeded" in str(solutions)


def _in_units(function, factor, constant=None):
    def scaled(x, y, units):
        value = units[factor] * function(x / units["x"], y / units["y"])
        return value + units[constant] if constant else value

    return scaled


# Bard's (1988) problem with a local optimum at x = 5, unbounded and in any units.
UNITS = Problem(
    Level(
        Box(),
        _in_units(lambda x, y: (x - 5) ** 2 + (2 * y + 1) ** 2, "F", "F0"),
        _in_units(lambda x, y: -x, "G"),
    ),
    Level(
        Box(),
        _in_units(lambda x, y: (y - 1) ** 2 - 1.5 * x * y, "f", "f0"),
        lambda x, y, units: [
            _in_units(lambda x, y: y - 3 * x + 3, "g")(x, y, units),
            _in_units(lambda x, y: jnp.stack([x - y / 2 - 4, x + y - 7, -y]), "G")(x, y, units),
        ],
    ),
)


@pytest.mark.parametrize(
    "change",
    [{name: factor} for name in ("F", "G", "f", "g", "x", "y") for factor in (1e-7, 1e7)]
    + [{"F0": 1e7}, {"f0": 1e7}, {"x": 1e6, "y": 1e-6, "F": 1e-7, "f": 1e7}],
    ids=str,
)
def test_units_do_not_change_the_answer(change):
    units = dict.fromkeys("FGfgxy", 1.0) | {"F0": 0.0, "f0": 0.0} | change
    solution = jaxbl.solve(UNITS, args=(units,))
    assert solution.success, solution
    np.testing.assert_allclose(
        [solution.x / units["x"], solution.y / units["y"]], [1, 0], atol=1e-6
    )


@pytest.mark.slow
def test_optimum_at_a_jump_that_sampling_cannot_reach():
    """Mitsos and Barton (2007): y = 1 is a best response at x = 0 and nowhere near it."""
    problem = Problem(
        Level(Box(-1, 1), lambda x, y: x - y),
        Level(Box(-1, 1), lambda x, y: x * y**2 / 2 - x**3 * y),
    )
    assert_solved(jaxbl.solve(problem), -1, 1e-4)


@pytest.mark.slow
def test_optimum_at_a_jump_to_a_response_that_moves_with_x():
    """Ye and Zhu (2010): below x = 1 the follower leaves y = 1 for its row, y = x - 3."""
    problem = Problem(
        Level(Box(0, 4), lambda x, y: (x - 0.5) ** 2 + (y - 2) ** 2),
        Level(Box(), lambda x, y: y**3 - 3 * y, lambda x, y: x - 3 - y),
    )
    for seed in range(3):
        assert_solved(jaxbl.solve(problem, seed), 1.25, 1e-4)


def test_steep_follower_reaches_its_bound_in_float32():
    problem = Problem(
        Level(Box(0, 2), lambda x, y: x), Level(Box(0, 100), lambda x, y: (500 - x + y / 2) * y)
    )
    with jax.enable_x64(False):
        solution = jaxbl.solve(problem)
    assert solution.success
    assert solution.follower_value < 1e-5


@pytest.mark.slow
def test_leader_that_jax_cannot_differentiate():
    def simulate(x, y):
        def outside(x, y):
            return np.floor(4 * np.abs(x[..., 0] - 1.3)) + (x[..., 1] - 2) ** 2 + y**2

        result = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(outside, result, x, y, vmap_method="broadcast_all")

    problem = Problem(
        Level(Box(-5, 5, 2), simulate), Level(Box(-5, 5), lambda x, y: (y - x[1]) ** 2)
    )
    assert_solved(jaxbl.solve(problem), 2)


@pytest.mark.slow
def test_follower_with_max_relu_and_norm():
    """y[0] is the minimax of two lines; y[1:] is (3, 4) shrunk by x towards 0."""

    def follower(x, y):
        minimax = jnp.max(jnp.stack([y[0] - x, 2 * (1 - y[0])])) + jax.nn.relu(y[0] - 4)
        return minimax + jnp.sum((y[1:] - jnp.array([3, 4])) ** 2) / 2 + x * jnp.linalg.norm(y[1:])

    problem = Problem(Level(Box(0, 9), lambda x, y: x), Level(Box(-9, 9, 3), follower))
    for x, expected in ((1, [1, 2.4, 3.2]), (7, [3, 0, 0])):
        response = jaxbl.respond(problem, x)
        assert response.success
        np.testing.assert_allclose(response.y, expected, atol=1e-6)
