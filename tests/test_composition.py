"""What the outline of a follower shows, and which losses the rules of composition prove convex."""

import jax
import jax.numpy as jnp
import losses
import numpy as np
import pytest
from losses import KINKED, NOT_CONVEX, SIZE, SMOOTH, data, fit, ridge, tuning

from jaxbl import Box
from jaxbl._certificate.evidence import Evidence
from jaxbl._jaxpr import stops
from jaxbl._model.composite import Scales
from jaxbl._model.units import Units
from jaxbl._runtime.binding import setup_at, setup_of

X, ARGS = np.array([-2.0, -1.0]), data()


def follower_of(problem, x=X):
    setup = setup_of(problem, ARGS)
    task = setup.bind(setup.flat.numbers(ARGS), Units(np.ones(2), np.ones(SIZE), ()))
    return task.composite(x)


@pytest.mark.parametrize("name", [*SMOOTH, *KINKED, *NOT_CONVEX])
def test_convexity_with_traced_args(name):
    problem, seen = tuning((SMOOTH | KINKED | NOT_CONVEX)[name]), []
    jax.eval_shape(lambda x, *args: seen.append(setup_at(problem, args, [x])), X, *ARGS)
    plan, convex = seen[0].plan, name not in NOT_CONVEX
    assert plan.follower.evidence == (Evidence.BOUND if convex else Evidence.STARTS)
    if convex:
        assert bool(plan.facts.outline.kinks) == (name in KINKED)
        assert not plan.facts.outline.rough


def test_signs_of_the_weights_are_checked_at_each_x():
    problem = tuning(
        lambda x, w, a, b: fit(w, a, b) + (x[0] + 1) * abs(w).sum() + x[1] ** 2 * w @ w
    )
    assert [bool(follower_of(problem, np.array([x, 1.0])).is_convex()) for x in (0, -2)] == [1, 0]


def shifted(w, a, b):
    logits = losses.classes(w, a, b)[0]
    top = jax.lax.stop_gradient(logits.max(1, keepdims=True))
    return jnp.log(jnp.exp(logits - top).sum(1))


LOOKALIKES = {
    "a shift that is never added again": shifted,
    "a shift along another axis": lambda w, a, b: jax.nn.log_softmax(
        losses.classes(w, a, b)[0], axis=0
    ).sum(1),
    "a Huber loss with a jump": lambda w, a, b: jnp.where(
        abs(a @ w) < 1, (a @ w) ** 2, abs(a @ w) - 0.5
    ),
    "a Huber loss that bends back": lambda w, a, b: jnp.where(
        abs(a @ w) < 1, (a @ w) ** 2, abs(a @ w)
    ),
    "a clipped square": lambda w, a, b: jnp.clip(a @ w, -1, 1) ** 2,
    "an odd power": lambda w, a, b: (a @ w) ** 3,
    "the size of a convex term": lambda w, a, b: abs((a @ w) ** 2 - 1),
    "a root of a sum": lambda w, a, b: jnp.sqrt(abs(a @ w) + 1),
    "weights of both signs": lambda w, a, b: b * jnp.exp(a @ w),
}


@pytest.mark.filterwarnings("ignore:This follower has")
@pytest.mark.parametrize("name", LOOKALIKES)
def test_lookalike_is_not_proven(name, monkeypatch):
    # A harmful stop_gradient is refused earlier, from samples. The proof must not rely on that.
    monkeypatch.setattr(stops, "harms", lambda *_: False)
    problem = tuning(losses.penalised(LOOKALIKES[name]))
    facts = setup_of(problem, ARGS).plan.facts
    assert not facts.convexity
    assert not (facts.composed and follower_of(problem).is_convex())


@pytest.mark.parametrize("name", KINKED)
def test_any_slopes_give_a_lower_bound(name):
    """The certificate rests on this inequality, for slopes that no solver chose."""
    follower, random = follower_of(tuning(KINKED[name])), np.random.default_rng(0)

    @jax.jit
    @jax.vmap
    def margin(y, other, draws):
        scales = Scales(*map(jnp.ones, (SIZE, SIZE, 0, len(follower.kinks))))
        duals = follower.augmented(scales, other, draws, 1.0)[1].duals
        (values, slope), (slack, curvature) = (
            f(y, duals) for f in (follower.subgradient, follower.minorant)
        )
        below = values[0] - slack + slope @ (other - y) + curvature @ (other - y) ** 2 / 2
        exact = KINKED[name](X, other, *ARGS)
        return exact - below, follower.plain(other)[0][0] - exact

    y, step = random.normal(size=(2, 50, SIZE)) * np.geomspace(1e-3, 1, 50)[:, None]
    above, error = margin(y, y + step, random.normal(size=(50, follower.flat.duals)))
    assert above.min() >= -1e-12
    np.testing.assert_allclose(error, 0, atol=1e-12)


def test_ridge_counts_only_where_it_is_a_term_of_its_own():
    inside = tuning(lambda x, w, a, b: fit(w, a, b) + jnp.sqrt(1 + w @ w))
    beside = tuning(lambda x, w, a, b: fit(w, a, b) + ridge(x, w), Box(0, 1, SIZE))
    curvature = follower_of(beside).minorant(jnp.ones(SIZE), jnp.zeros(0))[1]
    np.testing.assert_allclose(curvature, 2 * np.exp(X[0]))
    assert not setup_of(inside, ARGS).plan.facts.outline.squares
