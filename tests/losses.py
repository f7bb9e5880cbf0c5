"""Followers that fit 30 weights to data, as functions of (x, w, a, b), where x has two entries."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxbl import Box, Level, Problem

SIZE = 30


def data(seed=0, rows=80):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(rows, SIZE))
    return a, a[:, :6] @ rng.normal(size=6) + 0.7 * rng.normal(size=rows)


def fit(w, a, b):
    return jnp.mean((a @ w - b) ** 2)


def ridge(x, w):
    return jnp.exp(x[0]) * w @ w


def weights(x, b):
    return jax.nn.sigmoid(x[1] * b)


def classes(w, a, b):
    return a[:, :10] @ w.reshape(10, 3), (b > -1).astype(int) + (b > 1).astype(int)


def penalised(loss):
    """A loss for each row, with weights that x sets, and a ridge."""
    return lambda x, w, a, b: jnp.mean(weights(x, b) * loss(w, a, b)) + ridge(x, w)


def log_softmax(w, a, b):
    logits, labels = classes(w, a, b)
    return -(jax.nn.log_softmax(logits) * jax.nn.one_hot(labels, 3)).sum(1)


def huber(w, a, b):
    error = a @ w - b
    return jnp.where(abs(error) < 1, error**2 / 2, abs(error) - 0.5)


def regularised(penalty):
    return lambda x, w, a, b: fit(w, a, b) + ridge(x, w) + jnp.exp(x[1]) * penalty(w)


SMOOTH = {
    "squares": penalised(lambda w, a, b: optax.l2_loss(a @ w, b)),
    "logsumexp": penalised(lambda w, a, b: jax.nn.logsumexp(classes(w, a, b)[0], 1) - a @ w / 9),
    "log_softmax": penalised(log_softmax),
    "optax's softmax": penalised(
        lambda *z: optax.softmax_cross_entropy_with_integer_labels(*classes(*z))
    ),
    "optax's sigmoid": penalised(lambda w, a, b: optax.sigmoid_binary_cross_entropy(a @ w, b > 0)),
    "optax's Huber": penalised(lambda w, a, b: optax.huber_loss(a @ w, b)),
    "optax's log cosh": penalised(lambda w, a, b: optax.log_cosh(a @ w, b)),
    "Huber": penalised(huber),
    "squared hinge": penalised(lambda w, a, b: jnp.maximum(0, 1 - jnp.sign(b) * (a @ w)) ** 2),
    "Poisson": penalised(lambda w, a, b: jnp.exp(a @ w) - b**2 * (a @ w)),
    "no ridge": lambda x, w, a, b: jnp.mean(weights(x, b) * jnp.cosh(a @ w / 3 - b / 3 + x[0] / 9)),
}
KINKED = {
    "lasso": regularised(lambda w: jnp.linalg.norm(w, 1)),
    "lasso alone": lambda x, w, a, b: fit(w, a, b + x[0] / 9) + jnp.exp(x[1]) * abs(w).sum(),
    "group lasso": regularised(lambda w: 2 * jnp.linalg.norm(w.reshape(10, 3), axis=1).sum()),
    "fused lasso": regularised(lambda w: abs(jnp.diff(w)).sum() + abs(w).sum()),
    "norm": lambda x, w, a, b: jnp.exp(x[1]) * jnp.linalg.norm(a @ w - b) + ridge(x, w),
    "hinge": penalised(lambda w, a, b: optax.hinge_loss(a @ w, jnp.sign(b))),
    "relu": penalised(lambda w, a, b: jax.nn.relu(abs(a @ w - b) - 0.3)),
    "largest": regularised(
        lambda w: jnp.linalg.norm(w, np.inf) - 2 * w.reshape(10, 3).min(1).mean()
    ),
    "multi-class hinge": penalised(lambda *z: optax.losses.multiclass_hinge_loss(*classes(*z))),
    "pinball": penalised(lambda w, a, b: jnp.maximum(0.8 * (b - a @ w), 0.2 * (a @ w - b))),
}
NOT_CONVEX = {
    "sigmoid": penalised(lambda w, a, b: (jax.nn.sigmoid(a @ w) - (b > 0)) ** 2),
    "Cauchy": penalised(lambda w, a, b: jnp.log1p((a @ w - b) ** 2)),
    "truncated": penalised(lambda w, a, b: jnp.minimum((a @ w - b) ** 2, 4)),
    "negative logsumexp": penalised(lambda *z: -jax.nn.logsumexp(classes(*z)[0], 1)),
    "root": regularised(lambda w: jnp.sqrt(abs(w) + 1).sum()),
    "bilinear": penalised(lambda w, a, b: ((a[:, :15] @ w[:15]) * (a[:, 15:] @ w[15:]) - b) ** 2),
    "square of a convex term": regularised(lambda w: (w @ w - 1) ** 2),
}


def tuning(objective, box=None, **rows):
    """The leader wants a low error on the first 20 rows, shifted."""
    leader = Level(Box(-4, 1, 2), lambda x, w, a, b: fit(w, a[:20], b[:20] / 2))
    return Problem(leader, Level(box or Box(shape=SIZE), objective, **rows))
