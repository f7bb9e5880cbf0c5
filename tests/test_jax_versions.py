"""Functions that JAX's versions spell in different ways are read alike on all of them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxbl import Box, Level, Problem
from jaxbl._jaxpr.listing import Listing
from jaxbl._jaxpr.outline import outline
from jaxbl._model.flatten import flat_form
from jaxbl._runtime.binding import setup_of

DATA = np.random.default_rng(0).normal(size=(60, 10))


def model(cost):
    return Problem(Level(Box(0, 1), lambda x, y: x), Level(Box(1, 2, 30), lambda x, y: cost(y)))


@pytest.mark.parametrize(
    "cost",
    [
        lambda y: -jnp.log2(y).sum(),
        lambda y: jax.nn.logsumexp(DATA @ y.reshape(10, 3), 1).sum() + y @ y,
        lambda y: optax.softmax_cross_entropy_with_integer_labels(
            DATA @ y.reshape(10, 3), np.arange(60) % 3
        ).sum(),
    ],
    ids=["log2", "logsumexp", "softmax"],
)
def test_follower_keeps_its_bound(cost):
    facts = setup_of(model(cost)).plan.facts
    assert facts.convexity or facts.composed


@pytest.mark.parametrize("term", [jnp.log2, lambda y: jnp.polyval(np.array([1.0, -2, 0, 3]), y)])
def test_smooth_term_is_smooth_and_keeps_its_values(term):
    flat, y = flat_form(model(lambda y: term(y).sum()), ()), np.linspace(1, 2, 30)
    assert flat.smooth
    np.testing.assert_allclose(flat.follower(np.ones(1), y, flat.constants)[0], term(y).sum())


@jax.custom_jvp
def own_abs(z):
    return abs(z)


own_abs.defjvps(lambda tangent, _, z: tangent * jnp.sign(z))


@pytest.mark.parametrize(
    ("term", "kinked"),
    [
        (lambda y: jnp.hypot(y, y[::-1]), True),
        (jax.nn.relu6, True),
        (own_abs, True),
        (jax.nn.softplus, False),
    ],
)
def test_derivative_rule_hides_no_kink(term, kinked):
    listing = Listing(jax.make_jaxpr(lambda y: term(y).sum()[None])(np.ones(4)))
    found = outline(listing, listing.inputs[0], listing.constants)
    assert bool(found.rough or found.kinks) == kinked
