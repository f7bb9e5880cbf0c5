"""Kinks and cones of a convex follower, which stay with the sparse solver."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import assert_solved

import jaxbl
from jaxbl import Box, Level, Problem
from jaxbl._jaxpr.hinges import with_hinges
from jaxbl._jaxpr.listing import Listing
from jaxbl._runtime.binding import setup_of

pytestmark = pytest.mark.filterwarnings("ignore:This follower has")

SIZE = 12
LOW, HIGH = np.linspace(0.2, 1, SIZE), np.linspace(1.5, 3, SIZE)

# Functions of y, of data t and of known numbers, and whether they are continuous.
SWITCHES = {
    "flat above": (lambda y, t, low: jnp.where(y < t, (y - t) ** 2, 0.0), True),
    "flat below": (lambda y, t, low: jnp.where(y <= low, 0.0, t * (low - y) ** 2), True),
    "two prices": (
        lambda y, t, low: jnp.where(y - low > 0, 3 * t * (y - low), t * (y - low)),
        True,
    ),
    "saturating": (lambda y, t, low: jnp.where(y < t, t * y - y**2 / 2, t**2 / 2), True),
    "dead band": (lambda y, t, low: jnp.where(abs(y) > t, (abs(y) - t) ** 2, 0.0), True),
    "band": (
        lambda y, t, low: jnp.where(
            y < low, (low - y) ** 2, jnp.where(y > low + 1, y - low - 1, 0.0)
        ),
        True,
    ),
    "jump": (lambda y, t, low: jnp.where(y < t, (y - t) ** 2, 0.01), False),
    "other threshold": (lambda y, t, low: jnp.where(y < t, (y - low) ** 2, 0.0), False),
    "jump in one entry": (lambda y, t, low: jnp.where(y < low, y, low + (low == 1)), False),
}


@pytest.mark.parametrize("name", SWITCHES)
def test_only_a_continuous_where_becomes_a_hinge(name, dtype):
    function, continuous = SWITCHES[name]
    function = functools.partial(function, low=LOW.astype(dtype))
    y, t = jnp.asarray(np.random.default_rng(0).uniform(-5, 5, (2, 50, SIZE)), float)
    listing = Listing(jax.make_jaxpr(function)(y[0], t[0]))
    hinged = with_hinges(listing, [listing.inputs[:1]], listing.constants, lambda _: True)
    assert (hinged is not None) == continuous
    if continuous:
        np.testing.assert_allclose(jax.vmap(hinged)(y, t)[0], function(y, t), atol=1e-4)
        assert "select_n" not in {
            o.name for o in Listing(jax.make_jaxpr(hinged)(y[0], t[0])).operations
        }


def model(objective, rows=None, low=-9.0, leader=lambda x, y: jnp.sum((y - 1) ** 2)):
    return Problem(Level(Box(0.1, 4, SIZE), leader), Level(Box(low, 9, SIZE + 1), objective, rows))


def total(x, y):
    return y.sum() - 100


def halves(y):
    return y[:6], y[6:12]


# A follower's objective and rows, its lowest y, and whether it is convex.
SHAPES = {
    "abs": (lambda x, y: x @ abs(y[1:] - LOW), total, -9, True),
    "peak": (lambda x, y: (y[1:] * x).max() - y.sum(), total, -9, True),
    "concave minimum": (lambda x, y: -jnp.minimum(y[1:], x).sum(), total, -9, True),
    "hinge in a row": (total, lambda x, y: jax.nn.relu(x - y[1:]).sum() - 1, -9, True),
    "ball": (total, lambda x, y: y @ y - x[0], -9, True),
    "matrix": (total, lambda x, y: y @ (np.eye(SIZE + 1) + 1) @ y - x[0], -9, True),
    "norm": (total, lambda x, y: jnp.linalg.norm(y[1:] - x) - y[0], -9, True),
    "rotated cone": (
        total,
        lambda x, y: (y[0] - x[:6]) ** 2 - jnp.multiply(*halves(y[1:])),
        0,
        True,
    ),
    "squared cone": (total, lambda x, y: jnp.sum((y[1:] - x) ** 2) - y[0] ** 2, 0, True),
    "concave kink": (lambda x, y: -x @ abs(y[1:]), total, -9, False),
    "weight of either sign": (lambda x, y: (x - 1) @ abs(y[1:]), total, -9, False),
    "both nappes": (total, lambda x, y: jnp.sum((y[1:] - x) ** 2) - y[0] ** 2, -9, False),
    "hyperboloid": (total, lambda x, y: jnp.sum(y[1:] ** 2) - y[0] ** 2 - 1, 0, False),
    "cone and a linear term": (total, lambda x, y: y[0] ** 2 + y[3] - y[1] * y[2], 0, False),
    "outside a ball": (total, lambda x, y: 1 - jnp.linalg.norm(y), -9, False),
}


@pytest.mark.parametrize("name", SHAPES)
def test_only_what_is_convex_gets_the_sparse_solver(name):
    *follower, convex = SHAPES[name]
    setup = setup_of(model(*follower, leader=lambda x, y: y[0]), (), jaxbl.NestedEDA())
    assert setup.plan.facts.sparse == convex


def band(x, y):
    """At a price x, its best y is LOW - x / 2."""
    pain = jnp.where(y[1:] < LOW, (LOW - y[1:]) ** 2, jnp.where(y[1:] > HIGH, y[1:] - HIGH, 0.0))
    return pain.sum() + x @ y[1:] + y[0]


def ball(x, y):
    return y[0] - x @ y[1:]


def on_ball(x):
    return np.append(-9, 2 * x / np.linalg.norm(x))


def hyperbola(x, y):
    """The cheapest a and b with a × b >= 1."""
    return y[0] + x[:6] @ y[1:7] + x[6:] @ y[7:]


# A model, its response, and the multipliers of its rows.
ANSWERS = {
    "band": (model(band, total), lambda x: np.append(-9, LOW - x / 2), lambda x: 0),
    "quadratic row": (
        model(ball, lambda x, y: y[1:] @ y[1:] - 4),
        on_ball,
        lambda x: np.linalg.norm(x) / 4,
    ),
    "norm": (model(ball, lambda x, y: jnp.linalg.norm(y[1:]) - 2), on_ball, np.linalg.norm),
    "rotated cone": (
        model(hyperbola, lambda x, y: 1 - y[1:7] * y[7:], low=0),
        lambda x: np.append(0, np.sqrt(np.roll(x, 6) / x)),
        lambda x: np.sqrt(x[:6] * x[6:]),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    [*((name, "float64") for name in ANSWERS), ("band", "float32"), ("norm", "float32")],
    indirect=["dtype"],
)
def test_response_prices_and_derivative(name, dtype):
    (problem, best, prices), x = ANSWERS[name], np.linspace(0.5, 2, SIZE)
    error, step = 1e-5 if dtype == "float64" else 2e-2, np.cos(np.arange(SIZE))
    response, change = jax.jvp(
        lambda x: jaxbl.respond(problem, x), (jnp.asarray(x),), (jnp.asarray(step),)
    )
    assert response.success
    np.testing.assert_allclose(response.y, best(x), atol=error)
    np.testing.assert_allclose(response.multipliers.inequalities, prices(x), atol=error)
    for found, known in ((change.y, best), (change.multipliers.inequalities, prices)):
        slope = (known(x + 1e-6 * step) - known(x - 1e-6 * step)) / 2e-6
        np.testing.assert_allclose(found, slope, atol=10 * error)


@pytest.mark.parametrize("name", ["band", "norm"])
def test_certificate_is_of_the_users_own_point(name):
    (problem, best, _), x = ANSWERS[name], np.linspace(0.5, 2, SIZE)
    right, wrong = (jaxbl.certify(problem, x, best(at)) for at in (x, x[::-1]))
    assert (bool(right.feasible), right.evidence.name, bool(wrong.feasible)) == (
        True,
        "BOUND",
        False,
    )
    gain = problem.follower.objective(x, best(x[::-1])) - problem.follower.objective(x, best(x))
    assert wrong.follower_gap == pytest.approx(float(gain), rel=1e-5)


@pytest.mark.slow
def test_solve_over_a_band():
    """The seller earns x × (LOW - x / 2) in each hour."""
    leader = Level(Box(0.1, 4, SIZE), lambda x, y: x @ y[1:], maximize=True)
    solution = jaxbl.solve(Problem(leader, ANSWERS["band"][0].follower))
    assert solution.y.shape == (SIZE + 1,)
    assert_solved(solution, LOW @ LOW / 2, 1e-3)
