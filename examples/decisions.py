"""Decision-focused learning in an optax loop of your own, with `respond` as a layer.

A linear model forecasts returns, and an investor turns each forecast into a long-only portfolio.
The model is trained on what those portfolios earn, not on its forecasts' error.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxbl
from jaxbl import Box, Level

ASSETS, SIGNALS, DAYS = 16, 4, 128
LOADINGS = np.random.default_rng(0).normal(size=(ASSETS, 2)) / 2


def load(seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Each day's signals, and returns that no linear model can match."""
    random = np.random.default_rng(seed)
    signals = random.normal(size=(DAYS, SIGNALS))
    drift = np.tanh(signals @ random.normal(size=(SIGNALS, ASSETS)) / 2) ** 3
    return signals, drift + 0.2 * random.normal(size=drift.shape)


def utility(shares: Array, returns: Array) -> Array:
    risk = jnp.sum((shares @ LOADINGS) ** 2) + jnp.sum(shares**2)
    return (jnp.sum(returns * shares) - risk / 2) / DAYS


problem = jaxbl.Problem(
    Level(
        Box(-3, 3, (SIGNALS, ASSETS)),
        lambda model, shares, signals, returns: utility(shares, returns),
        maximize=True,
    ),
    Level(
        Box(low=0, shape=(DAYS, ASSETS)),
        lambda model, shares, signals, returns: utility(shares, signals @ model),
        equalities=lambda model, shares, *_: shares.sum(axis=1) - 1,
        maximize=True,
    ),
)


def main() -> Array:
    signals, returns = args = load()
    optimizer = optax.adam(0.02)

    def loss(model: Array, last: jaxbl.Response) -> tuple[Array, jaxbl.Response]:
        response = jaxbl.respond(problem, model, args=args, guess=last)
        return -utility(response.y, jnp.asarray(returns)), response

    def step(carry: tuple, _: None) -> tuple[tuple, Array]:
        model, state, last = carry
        (value, response), gradient = jax.value_and_grad(loss, has_aux=True)(model, last)
        update, state = optimizer.update(gradient, state)
        return (optax.apply_updates(model, update), state, response), -value

    fitted = jnp.asarray(np.linalg.lstsq(signals, returns)[0])
    first = fitted, optimizer.init(fitted), jaxbl.respond(problem, fitted, args=args)
    earned = jax.lax.scan(step, first, length=100)[1]
    print(f"Least squares earns {earned[0]:.4f} a day; training on decisions, {earned[-1]:.4f}.")
    return earned


if __name__ == "__main__":
    main()
