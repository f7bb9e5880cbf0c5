"""The matrix-free follower solver, through `respond` and `certify`."""

from unittest import mock

import chex
import jax
import jax.numpy as jnp
import losses
import numpy as np
import optax
import pytest
from jax.experimental import sparse
from losses import KINKED, SIZE, SMOOTH, data, fit, ridge, tuning
from scipy.optimize import minimize
from sklearn.linear_model import ElasticNet

import jaxbl
from jaxbl import Box, Level, Problem
from jaxbl._followers import newton_cg
from jaxbl._followers.newton_cg import NewtonCG
from jaxbl._parts import Start
from jaxbl._runtime.binding import setup_of
from jaxbl._solvers.augmented import Minimum
from jaxbl._solvers.updates import SETTLED

X, ARGS = np.array([-2.0, -1.0]), data()
LASSO, RIDGE = tuning(KINKED["lasso"]), tuning(lambda x, w, a, b: fit(w, a, b) + ridge(x, w))


def layer(follower, shape=None):
    return Problem(Level(Box(shape=shape), lambda x, *_: jnp.sum(x)), follower)


def elastic_net(x, a, b):
    l1, l2 = np.exp(x[1]) / 2, np.exp(x[0])
    model = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), fit_intercept=False, tol=1e-13)
    return model.fit(a, b).coef_


def test_lasso_has_exact_zeros_and_a_bound(dtype):
    response, right = jaxbl.respond(LASSO, X, args=ARGS), elastic_net(X, *ARGS)
    assert response.success
    np.testing.assert_array_equal(response.y == 0, right == 0)
    np.testing.assert_allclose(response.y, right, atol=1e-9 if dtype == "float64" else 1e-5)
    good, bad = (jaxbl.certify(LASSO, X, y, args=ARGS) for y in (right, 0.9 * right))
    assert (good.feasible, bad.feasible, bad.evidence.name) == (True, False, "BOUND")
    worse = KINKED["lasso"](X, 0.9 * right, *ARGS) - KINKED["lasso"](X, right, *ARGS)
    assert bad.follower_gap == pytest.approx(float(worse), rel=1e-3)


def test_start_near_the_answer_saves_work():
    setup = setup_of(LASSO, ARGS)

    @jax.jit
    def solve(x, start):
        return setup.plan.follower._solve(setup.task(ARGS), x, start, 1e-8, nudge=0.0)

    cold = solve(X, Start(jnp.zeros(SIZE), jnp.zeros(SIZE)))
    assert solve(X + 1e-4, Start(cold.z, cold.duals)).products < cold.products / 2


@pytest.mark.slow
def test_guess_is_carried_through_a_scan():
    def step(last, x):
        response = jaxbl.respond(LASSO, x, args=ARGS, guess=last)
        return response, (response.y, response.success)

    path = np.linspace(X, X - 1, 4)
    spoilt = jaxbl.respond(LASSO, X, args=ARGS)._replace(y=jnp.full(SIZE, np.nan))
    found, success = jax.lax.scan(step, spoilt, path)[1]
    assert success.all()
    np.testing.assert_allclose(found, [elastic_net(x, *ARGS) for x in path], atol=1e-9)


def test_guess_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"guess must have the structure and shapes \(30,\)"):
        jaxbl.respond(LASSO, X, args=ARGS, guess=np.zeros(3))


@pytest.mark.parametrize("ridge_rules", [True, False])
def test_search_takes_the_scaling_that_suits_conjugate_gradients(ridge_rules):
    """Five rows leave most curvature to the ridge, and many to the features' own sizes."""
    random = np.random.default_rng(0)
    a = random.normal(size=(5 if ridge_rules else 600, 200)) * np.geomspace(0.03, 3, 200)
    b = random.normal(size=len(a))
    follower = Level(Box(shape=200), lambda x, w: fit(w, a, b) + jnp.exp(x) * w @ w / 100)
    task = setup_of(
        Problem(Level(Box(-1, 1), lambda x, w: w @ w), follower), (), jaxbl.NestedEDA()
    ).task()
    assert (np.ptp(task.scales.curvature) == 0) == ridge_rules


def wells(x, w, a, b):
    """Each weight has a minimum near -1 and one near 1, and a saddle lies at 0."""
    return jnp.sum((w**2 - 1) ** 2) + 1e-3 * jnp.sum((a @ w) ** 2) * jnp.exp(x[0])


def test_local_response_follows_its_guess_and_no_saddle_passes(dtype):
    problem, signs = tuning(wells, Box(shape=SIZE, start=0.0)), np.resize([1.0, -1, -1], SIZE)
    response = jaxbl.respond(problem, X, args=ARGS, guess=signs)
    assert response.success
    np.testing.assert_allclose(response.y, signs, atol=0.02)
    low, saddle = (jaxbl.certify(problem, X, y, args=ARGS) for y in (response.y, 0 * signs))
    assert (low.feasible, low.evidence.name, saddle.feasible) == (True, "LOCAL", False)
    assert saddle.follower_gap == pytest.approx(SIZE, rel=0.02)


@pytest.mark.parametrize(("nudges", "depth"), [((1.0,), 0), (newton_cg._NUDGES, -1)])
def test_search_leaves_a_minimum_that_barely_holds(nudges, depth):
    """A solve finds the deeper minimum only from more than two nudges away."""

    def solve(task, x, start, tolerance, nudge, active):
        y = jnp.where(nudge > 2, -1.0, start.y)
        return Minimum(y, start.duals, y[0], jnp.zeros(()) + SETTLED, jnp.ones(()))

    task = mock.Mock(flat=mock.Mock(duals=0), scales=mock.Mock(objective=1.0))
    task.composite().snapped = lambda y, _: y
    start, solver = Start(jnp.zeros(1), jnp.zeros(0)), mock.Mock(_solve=solve)
    found = newton_cg.NewtonCG._local_minimum(solver, task, None, start, nudges=nudges)
    assert (found.value, found.outcome) == (depth, SETTLED)


@pytest.mark.slow
def test_failures_are_no_success(dtype):
    """Unbounded, infeasible and NaN, as the data have it; and none of those."""
    follower = Level(
        Box(shape=SIZE),
        lambda x, w, a, b: fit(w, a, b) + x[0] * w @ w + abs(w).sum(),
        lambda x, w, a, b: [w[0] - x[1], -w[0]],
    )
    xs = np.array([[-9.0, 1], [1, -1], [np.nan, 1], [1, 1]])
    found = jax.vmap(lambda x: jaxbl.respond(layer(follower, 2), x, args=ARGS))(xs)
    assert found.success.tolist() == [False, False, False, True]


@pytest.mark.slow
def test_rows_get_their_multipliers():
    def rows(x, w, a, b):
        return jnp.array([w @ w - 1, w[0] - 5])

    problem = tuning(SMOOTH["Huber"], inequalities=rows, equalities=lambda x, w, *_: w.sum() - 1)
    assert isinstance(setup_of(problem, ARGS).plan.follower, NewtonCG)
    response, cost = (
        jaxbl.respond(problem, X - 2, args=ARGS),
        lambda w: SMOOTH["Huber"](X - 2, w, *ARGS),
    )
    rules = [
        {"type": "ineq", "fun": lambda w: 1 - w @ w},
        {"type": "eq", "fun": lambda w: w.sum() - 1},
    ]
    right = minimize(
        jax.jit(jax.value_and_grad(cost)), np.zeros(SIZE), jac=True, constraints=rules, tol=1e-14
    )
    np.testing.assert_allclose(response.y, right.x, atol=1e-6)
    (ball, idle), total = response.multipliers
    assert (ball > 0, idle) == (True, 0)
    np.testing.assert_allclose(
        jax.grad(cost)(response.y) + 2 * ball * response.y + total, 0, atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [SIZE, 300], ids=["Cholesky", "CG"])
def test_units_of_the_features_do_not_matter(size, dtype):
    random = np.random.default_rng(0)
    a, b, units = (
        random.normal(size=(900, size)),
        random.normal(size=900),
        np.geomspace(1e-2, 1e4, size),
    )
    problem = layer(Level(Box(shape=size), lambda x, w, a: 1e6 * fit(w, a, x * b)))
    response = jaxbl.respond(problem, 1e-3, args=(a * units,))
    assert response.success
    np.testing.assert_allclose(1e3 * response.y * units, np.linalg.lstsq(a, b)[0], atol=1e-4)


@pytest.mark.slow
def test_derivatives_compose_in_any_order():
    (a, b), xs = ARGS, np.stack([X, X + 1])

    def ours(x):
        return jaxbl.respond(RIDGE, x, args=ARGS).y[0]

    def right(x):
        return jnp.linalg.solve(a.T @ a / 80 + jnp.exp(x[0]) * np.eye(SIZE), a.T @ b / 80)[0]

    for transform in (
        lambda f: jax.grad(lambda xs: jax.vmap(f)(xs).sum()),
        lambda f: jax.vmap(jax.hessian(f)),
        lambda f: jax.jacrev(jax.vmap(jax.jacrev(f))),
    ):
        chex.assert_trees_all_close(*(jax.jit(transform(f))(xs) for f in (ours, right)), atol=1e-8)


@pytest.mark.slow
def test_sparse_matrix_stays_sparse():
    """Written out, it would take 80 GB. Each weight meets one target twice."""
    size = 100_000
    places = np.stack([np.arange(2 * size), np.arange(2 * size) % size], 1)
    matrix = sparse.BCOO((np.ones(2 * size), places), shape=(2 * size, size))
    targets = np.random.default_rng(0).normal(size=2 * size)
    problem = layer(
        Level(Box(shape=size), lambda x, w, a, b: jnp.sum((a @ w - b) ** 2) + x * w @ w)
    )

    def squares(x):
        return jnp.sum(jaxbl.respond(problem, x, args=(matrix, targets)).y ** 2)

    pull = np.sum(targets.reshape(2, -1).sum(0) ** 2)
    np.testing.assert_allclose(jax.value_and_grad(squares)(2.0), [pull / 16, -pull / 32], 1e-8)


@pytest.mark.slow
def test_a_million_variables_at_both_levels(optimised):
    x = np.random.default_rng(0).normal(size=10**6)
    problem = layer(Level(Box(shape=10**6), lambda x, y: jnp.sum((y - x) ** 2 / 2 + abs(y))), 10**6)
    response = jaxbl.respond(problem, x)
    assert response.success
    np.testing.assert_allclose(response.y, np.sign(x) * (abs(x) - 1).clip(0), atol=1e-8)


@pytest.mark.slow
def test_isotropic_total_variation_against_its_dual(dtype):
    noisy = np.kron(np.eye(2), np.ones((6, 6))) + np.random.default_rng(0).normal(size=(12, 12)) / 5

    def slopes(u):
        return jnp.stack([jnp.diff(u, axis=0)[:, :-1], jnp.diff(u, axis=1)[:-1]])

    def energy(x, u):
        down, across = slopes(u)
        return jnp.sum((u - noisy) ** 2) / 2 + x * jnp.sqrt(down**2 + across**2).sum()

    response = jaxbl.respond(layer(Level(Box(shape=(12, 12)), energy)), 0.2)

    def picture(p):
        return noisy - 0.2 * jax.vjp(slopes, jnp.zeros((12, 12)))[1](p)[0]

    def ascend(_, p):
        p += slopes(picture(p)) / 1.6
        return p / jnp.maximum(1, optax.safe_norm(p, 1e-9, axis=0))

    assert response.success
    right = picture(jax.lax.fori_loop(0, 20_000, ascend, jnp.zeros((2, 11, 11))))
    np.testing.assert_allclose(response.y, right, atol=2e-3)


FAMILIES = {
    "DenseConvex": (3, lambda x, w, a, b: fit(w, a, b) + ridge(x, w) + x[1] * w.sum()),
    "SparseConvex": (SIZE, lambda x, w, a, b: jnp.sum(jnp.cosh(w - b[:SIZE] / 3) + x[1] * w / 4)),
    "MultiStart": (3, lambda x, w, a, b: fit(w, a, b) + ridge(x, w) + jnp.sin(w + x[1]).sum() / 9),
    "NewtonCG, smooth": (SIZE, SMOOTH["log_softmax"]),
    "NewtonCG, local": (SIZE, losses.NOT_CONVEX["Cauchy"]),
    **{f"NewtonCG, {k}": (SIZE, KINKED[k]) for k in ("fused lasso", "group lasso", "hinge")},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_derivative_is_right_or_nan(name):
    """Against differences in float64, wherever a step either way gives the same one."""
    (size, objective), random = FAMILIES[name], np.random.default_rng(1)
    problem = layer(Level(Box(-0.4, 1, size), objective), 2)
    draws = []
    for seed in range(16):
        a, b = data(seed)
        draws.append((random.uniform(-3, 0, 2), random.normal(size=2), a[:, :size], b))
    assert type(setup_of(problem, draws[0][2:]).plan.follower).__name__ == name.split(",")[0]

    @jax.jit
    def respond(x, change, a, b):
        return jax.jvp(lambda x: jaxbl.respond(problem, x, args=(a, b)).y, (x,), (change,))

    compared = 0
    for x, change, *args in draws:
        below, here, above = (respond(x + h * change, change, *args) for h in (-1e-3, 0, 1e-3))
        right, bend = (above[0] - below[0]) / 2e-3, (above[0] - 2 * here[0] + below[0]) / 1e-3
        if abs(bend).max() > 1e-2 * abs(right).max():
            continue
        with jax.enable_x64(False):
            single = respond(*(np.float32(array) for array in (x, change, *args)))[1]
        for slope in (np.asarray(here[1]), np.asarray(single)):
            known = ~np.isnan(slope)
            compared += known.all()
            np.testing.assert_allclose(
                slope[known], right[known], atol=2e-2 * abs(right).max() + 1e-5
            )
    assert compared >= 20
