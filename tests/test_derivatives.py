"""Implicit derivatives against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import TRACKING, tracking_value

import jaxbl
from jaxbl import Box, Level, Problem, problems

# A curved row, an equality stated twice, a bound and a kink, each active somewhere.
CURVED = Problem(
    Level(Box(-3, 3, 2), lambda x, y, radius: x.sum()),
    Level(
        Box([-5, 0, -5, -5], 5),
        lambda x, y, radius: (
            jnp.sum((y[:2] - x) ** 2) + jnp.exp(y[2]) + (y[3] - x[0]) ** 2 + jnp.abs(y[3])
        ),
        lambda x, y, radius: jnp.sum(y[:2] ** 2) - radius**2,
        lambda x, y, radius: jnp.array([1, 2]) * (y[2] - x[0] * y[0] / 4),
    ),
)


def test_respond_in_forward_and_reverse_mode(dtype):
    def answer(point):
        response = jaxbl.respond(CURVED, point[:2], args=(point[2],))
        return jnp.hstack([response.y, response.multipliers.inequalities, response.follower_value])

    @jax.jit
    def everything(point):
        value, linear = jax.linearize(answer, point)
        reverse = jax.vmap(jax.linear_transpose(linear, point))(jnp.eye(6))[0]
        return value, jax.vmap(linear, out_axes=1)(jnp.eye(3)), reverse

    step, tolerance = (1e-5, 1e-5) if dtype == "float64" else (1e-2, 3e-3)
    for point in np.array([[2, 1, 1], [0.3, 0.5, 2], [2, -1, 1]], dtype):
        _, forward, reverse = everything(point)
        moves = step * np.eye(3, dtype=dtype)
        differences = [everything(point + d)[0] - everything(point - d)[0] for d in moves]
        np.testing.assert_allclose(forward, np.transpose(differences) / (2 * step), atol=tolerance)
        np.testing.assert_allclose(reverse, forward, atol=tolerance)


def test_gradient_of_the_optimum():
    def value(args):
        solution = jaxbl.solve(TRACKING, args=args)
        return solution.leader_value, solution.success

    gradient, step = jax.grad(value, has_aux=True), 1e-2
    # The cap is slack, binds beyond the kink, and binds again for a lower target.
    for args in ((3.0, 4.0), (4.0, 0.5), (0.2, 0.4)):
        expected = [
            (tracking_value(*(np.add(args, d))) - tracking_value(*(np.subtract(args, d))))
            / (2 * step)
            for d in step * np.eye(2)
        ]
        np.testing.assert_allclose(gradient(args)[0], expected, atol=1e-6)
    assert gradient((3.0, -20.0)) == ((0, 0), False)
    assert gradient((np.nan, 1.0)) == ((0, 0), False)


@pytest.mark.slow
def test_no_gradient_is_claimed_where_a_jump_holds_the_optimum():
    jump = problems.get("jump").problem
    problem = Problem(
        Level(jump.leader.variables, lambda x, y, a: jump.leader.objective(x, y)),
        Level(jump.follower.variables, lambda x, y, a: jump.follower.objective(x, y) + a * y),
    )
    value, slope = jax.value_and_grad(lambda a: jaxbl.solve(problem, args=(a,)).leader_value)(0.0)
    assert value == pytest.approx(0.25)
    assert np.isnan(slope)


@pytest.mark.slow
def test_pullback_of_a_bare_solve_runs_under_jit():
    """The search got compiler settings, which JAX refuses inside a `jit`."""
    _, pull = jax.vjp(lambda target: jaxbl.solve(TRACKING, args=(target, 4.0)).leader_value, 3.0)
    assert jax.jit(pull)(1.0)[0] == pytest.approx(2, abs=1e-5)
