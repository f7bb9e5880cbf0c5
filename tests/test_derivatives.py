"""Implicit derivatives against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import TRACKING, tracking_value

import jaxbl
from jaxbl import Box, Level, Problem, problems
from jaxbl._solvers.implicit import Conditions, follow
from jaxbl._solvers.kkt_matrix import DenseMatrix, ProbedMatrix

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


@pytest.mark.slow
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


@pytest.mark.slow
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


def layer(follower, size):
    return Problem(Level(Box(-9, 9, size), lambda x, y: x.sum()), follower)


@pytest.mark.slow
def test_gradients_on_a_simplex_are_those_of_the_assets_held():
    """The equality is two dependent rows to the active-set method."""
    random = np.random.default_rng(7)
    factors, (forecasts, returns) = random.normal(size=(8, 2)), random.normal(size=(2, 64, 8))
    risk = factors @ factors.T / 4 + np.eye(8)
    shares = Level(
        Box(low=0, shape=8), lambda x, y: y @ (risk @ y / 2 - x), None, lambda x, y: y.sum() - 1
    )
    problem = layer(shares, 8)

    def earned(x, returns):
        y = jaxbl.respond(problem, x).y
        return returns @ y, y

    slopes, shares = jax.jit(jax.vmap(jax.grad(earned, has_aux=True)))(forecasts, returns)
    for slope, held, earning in zip(slopes, np.asarray(shares) > 1e-7, returns, strict=True):
        one = np.ones((1, held.sum()))
        matrix = np.block([[risk[held][:, held], one.T], [one, 0]])
        expected = np.zeros(8)
        expected[held] = np.linalg.solve(matrix, np.append(earning[held], 0))[:-1]
        np.testing.assert_allclose(slope, expected, atol=1e-6)


def derivative(objective, z, matrix=DenseMatrix):
    """Of a stationary z of `objective(z, t)`, in t at 0."""

    def build(t):
        rows, unit = np.zeros(0, bool), jnp.ones(len(z))
        return Conditions(
            lambda z, _: objective(z, t)[None], rows, -9 * unit, 9 * unit, unit, matrix
        )

    return jax.jit(jax.jacfwd(lambda t: follow(build, t, z, jnp.zeros(0), True)[0]))(0.0)


@pytest.mark.parametrize("matrix", [DenseMatrix, ProbedMatrix])
def test_weak_curvature_biases_no_derivative(matrix, dtype):
    weights = np.logspace(0, -4, 6)
    slopes = derivative(lambda z, t: jnp.sum(weights * (z - t) ** 2), jnp.zeros(6), matrix)
    np.testing.assert_allclose(slopes, 1, rtol=1e-3)


@pytest.mark.parametrize(
    "objective",
    [lambda z, t: z[0] ** 2 + t * z[1], lambda z, t: jnp.sum((z - t - 1) ** 2)],
    ids=["no solution", "not stationary"],
)
def test_derivative_is_nan_where_the_linear_system_says_nothing(objective, dtype):
    assert np.isnan(derivative(objective, jnp.zeros(2))).all()


@pytest.mark.slow
def test_gradient_of_a_batch_of_sparse_responses():
    x = np.random.default_rng(0).normal(0.5, 1, (3, 30))
    problem = layer(Level(Box(0, 1, 30), lambda x, y: jnp.sum((y - x) ** 2)), 30)

    def total(x):
        responses = jax.vmap(lambda row: jaxbl.respond(problem, row))(x)
        return responses.y.sum() + responses.follower_value.sum()

    expected = ((x > 0) & (x < 1)) + 2 * (x - x.clip(0, 1))
    np.testing.assert_allclose(jax.grad(total)(x), expected, atol=1e-6)
