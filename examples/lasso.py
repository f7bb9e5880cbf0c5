"""Tune the penalty of a lasso with more features than rows, by its held-out error."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbl
from jaxbl import Box, Level

LOW, HIGH = -5.0, 1.0  # of the penalty's logarithm


def load(rows: int = 150, features: int = 300, seed: int = 0) -> dict[str, tuple]:
    """Only the first 12 features matter."""
    random = np.random.default_rng(seed)
    inputs = random.normal(size=(2, rows, features))
    targets = inputs[..., :12] @ random.uniform(0.5, 2, 12) + random.normal(size=(2, rows))
    return {"train": (inputs[0], targets[0]), "validation": (inputs[1], targets[1])}


def error(weights: Array, inputs: Array, targets: Array) -> Array:
    return jnp.mean((inputs @ weights - targets) ** 2)


def training_loss(log_penalty: Array, weights: Array, data: dict) -> Array:
    return error(weights, *data["train"]) / 2 + jnp.exp(log_penalty) * jnp.abs(weights).sum()


def build(features: int = 300) -> jaxbl.Problem:
    return jaxbl.Problem(
        Level(Box(LOW, HIGH), lambda _, weights, data: error(weights, *data["validation"])),
        Level(Box(shape=features), training_loss),
    )


def main() -> jaxbl.Solution:
    solution = jaxbl.solve(build(), args=(load(),))
    print(f"The best penalty is {np.exp(solution.x):.4f}.")
    print(f"It keeps {np.count_nonzero(solution.y)} features; the other weights are exactly 0.")
    return solution


if __name__ == "__main__":
    main()
