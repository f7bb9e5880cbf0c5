"""Two large problems, built around known optima."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import Box, Level, Problem
from jaxbl.problems.example import Example

_SOURCE = "Constructed for jaxbl"


def rotated(size: int = 100) -> Example:
    """`size` variables at each level, and as many dense follower constraints.

    In rotated coordinates u = Px and v = Qy the follower answers v = min(u, 1), so the leader's
    problem separates into one-dimensional ones. About a third of their optima lie on the kink.
    """
    random = np.random.default_rng(size)
    p, q = (np.linalg.qr(random.normal(size=(size, size)))[0] for _ in range(2))
    wish = random.uniform(-0.5, 1.5, size)
    target = wish + random.uniform(0, 2, size)
    problem = Problem(
        Level(
            Box(-10, 10, size),
            lambda x, y: jnp.sum(
                (jnp.asarray(p) @ x - jnp.asarray(wish)) ** 2
                + (jnp.asarray(q) @ y - jnp.asarray(target)) ** 2
            ),
        ),
        Level(
            Box(-10, 10, size),
            lambda x, y: jnp.sum((jnp.asarray(q) @ y - jnp.asarray(p) @ x) ** 2),
            lambda x, y: jnp.asarray(q) @ y - 1,
        ),
    )
    u = np.where(wish > 1, wish, np.minimum((wish + target) / 2, 1))
    v = np.minimum(u, 1)
    optimum = float(np.sum((u - wish) ** 2 + (v - target) ** 2))
    return Example(f"rotated-{size}", problem, p.T @ u, q.T @ v, optimum, _SOURCE)


def chain(followers: int = 5000, leaders: int = 10) -> Example:
    """A chain of box-bounded follower variables, each tied to its neighbours and to every x.

    The follower's linear term is chosen to make a given y, half of it on the bounds, the response
    to a given x. The leader wants exactly that pair.
    """
    random = np.random.default_rng(followers)
    coupling = random.normal(size=(followers, leaders)) / leaders**0.5
    x_best, loose = random.uniform(-1, 1, leaders), random.uniform(-0.5, 1.5, followers)
    y_best = np.clip(loose, 0, 1)
    offset = loose - np.diff(np.diff(y_best), prepend=0, append=0) - coupling @ x_best

    def leader(x: Array, y: Array) -> Array:
        return jnp.sum((x - jnp.asarray(x_best)) ** 2) + 10 * jnp.mean(
            (y - jnp.asarray(y_best)) ** 2
        )

    def follower(x: Array, y: Array) -> Array:
        return jnp.sum((y - jnp.asarray(coupling) @ x - jnp.asarray(offset)) ** 2) + jnp.sum(
            jnp.diff(y) ** 2
        )

    problem = Problem(Level(Box(-3, 3, leaders), leader), Level(Box(0, 1, followers), follower))
    return Example(f"chain-{followers}", problem, x_best, y_best, 0.0, _SOURCE)


EXAMPLES = (rotated(), chain())
