"""Small linear and quadratic models share one search. All of these are of the smallest class."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import TRACKING, assert_solved

import jaxbl
from jaxbl import Box, Level, Problem, Status
from jaxbl._model.standard import coefficients_of
from jaxbl._runtime.binding import setup_of


def setup(problem, args=()):
    return setup_of(problem, args, jaxbl.NestedEDA())


def pricing(cap=np.inf, power=lambda y: y**2):
    """Demand is 5 - x / 2 in each of two markets, so the best price is 6, and earns 16."""
    return Problem(
        Level(Box(0, 20, 2), lambda x, y: (x - 2) @ y, lambda x, y: x - cap, maximize=True),
        Level(Box(low=0, shape=2), lambda x, y: (x - 10) @ y + power(y).sum()),
    )


def test_edited_model_compiles_no_search(caplog):
    jaxbl.solve(TRACKING, args=(3.0, 4.0))
    with jax.log_compiles():
        solution = jaxbl.solve(pricing(cap=4.0))
    compiled = " ".join(record.message for record in caplog.records)
    assert ("_check" in compiled, "_start" in compiled, "_advance" in compiled) == (
        True,
        False,
        False,
    )
    assert_solved(solution, 12)
    assert "share one compiled search" in str(jaxbl.explain(pricing()))


def test_standard_form_is_the_model_and_its_padding_is_inert():
    state = jaxbl.init(TRACKING, args=(3.0, 4.0))
    searched, args = state._searched
    leader, follower = coefficients_of(searched.flat, jax.tree.leaves(args))
    point = jnp.asarray(np.random.default_rng(0).normal(size=8))
    x, y = point[0], point[4]
    assert leader.objective(point) == pytest.approx((x - 3) ** 2 + (y - 1) ** 2)
    assert follower.objective(point) == pytest.approx((y - x) ** 2)
    np.testing.assert_allclose(follower.rows(point, slice(None)), [y - 4, *[-1] * 5, 0, 0])
    np.testing.assert_array_equal(leader.rows(point, slice(None)), [-1] * 6 + [0, 0])
    np.testing.assert_array_equal(follower.box[:2], [[-10, 0, 0, 0], [10, 0, 0, 0]])


def test_row_with_no_limit_and_a_power_with_no_curvature_at_zero(dtype):
    assert_solved(jaxbl.solve(pricing(power=lambda y: y * y**1.0)), 16, 1e-5)


def test_objective_whose_terms_cancel_far_from_zero_keeps_its_digits():
    problem = Problem(
        Level(Box(0, 2000), lambda x, y: (x - 1000.5) ** 2 + (y - 1000) ** 2),
        Level(Box(0, 2000), lambda x, y: (y - x) ** 2),
    )
    with jax.enable_x64(False):
        assert_solved(jaxbl.solve(problem), 0.125, 1e-3)


@pytest.mark.parametrize(
    ("leader", "follower", "rows", "status"),
    [
        (lambda x, y: x, lambda x, y: -y, None, Status.FOLLOWER_UNBOUNDED),
        (lambda x, y: -x, lambda x, y: -y, lambda x, y: x / 3 - y, Status.FOLLOWER_UNBOUNDED),
        (lambda x, y: x, lambda x, y: y, lambda x, y: y + x + 1, Status.FOLLOWER_INFEASIBLE),
        (lambda x, y: -y, lambda x, y: (y - x) ** 2, None, Status.LEADER_UNBOUNDED),
    ],
)
def test_failures_are_named(leader, follower, rows, status, dtype):
    solution = jaxbl.solve(Problem(Level(Box(low=0), leader), Level(Box(low=0), follower, rows)))
    assert (solution.success, solution.status) == (False, status)


def test_what_is_not_linear_or_quadratic_keeps_its_own_search():
    def padded(leader=lambda x, y: x * y, follower=lambda x, y: y**2, rows=None, integer=False):
        levels = Level(Box(0, 3, integer=integer), leader), Level(Box(0, 3), follower, rows)
        return setup(Problem(*levels)).plan.facts.padding is not None

    assert padded()
    assert not padded(leader=lambda x, y: x * y**2)
    assert not padded(leader=lambda x, y: abs(x - y))
    assert not padded(leader=lambda x, y: jnp.where(x > 1, y, x))
    assert not padded(follower=lambda x, y: -(y**2))
    assert not padded(rows=lambda x, y: x * y - 1)
    assert not padded(integer=True)


def test_lowers_for_cuda_under_vmap_and_strict_promotion(accelerator):
    solve = jax.jit(jax.vmap(lambda key: jaxbl.solve(pricing(), key).leader_value))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        text = solve.trace(jnp.arange(2)).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text


def test_lanes_that_find_a_ray_at_different_times_all_keep_it(dtype):
    follower = Level(Box(low=0, shape=3), lambda x, y, a: -y.sum(), lambda x, y, a: a @ y - 1 - x)
    problem = Problem(Level(Box(low=0), lambda x, y, a: x + y[0]), follower)
    for seed in range(10):
        slopes = np.random.default_rng(seed).normal(size=(3, 3))
        found = jaxbl.solve(problem, args=(slopes - slopes.mean(1, keepdims=True) - 0.1,))
        assert found.status == Status.FOLLOWER_UNBOUNDED
