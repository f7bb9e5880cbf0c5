"""Tune both penalties of a non-negative elastic net on the diabetes data that scikit-learn ships.

The data are from Efron, Hastie, Johnstone and Tibshirani (2004).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_diabetes

import jaxbl


def load() -> dict[str, tuple]:
    """A small training set, so that the penalties matter. It alone sets the standardisation."""
    table = np.random.default_rng(0).permutation(np.column_stack(load_diabetes(return_X_y=True)))
    table = (table - table[:60].mean(0)) / table[:60].std(0)
    parts = zip(("train", "validation", "test"), np.split(table, [60, 250]), strict=True)
    return {name: (part[:, :-1], part[:, -1]) for name, part in parts}


def error(weights: Array, features: Array, targets: Array) -> Array:
    return jnp.mean((features @ weights - targets) ** 2)


def training_loss(logs: dict, weights: Array, data: dict) -> Array:
    penalty = 10 ** logs["l1"] * weights.sum() + 10 ** logs["l2"] * jnp.sum(weights**2) / 2
    return error(weights, *data["train"]) / 2 + penalty


problem = jaxbl.Problem(
    leader=jaxbl.Level(
        {"l1": jaxbl.Box(-4, 1), "l2": jaxbl.Box(-4, 1)},
        lambda logs, weights, data: error(weights, *data["validation"]),
    ),
    follower=jaxbl.Level(jaxbl.Box(low=0, shape=10), training_loss),
)


def main() -> jaxbl.Solution:
    data = load()
    solution = jaxbl.solve(problem, args=(data,))
    print(f"Penalties: l1 = {10 ** solution.x['l1']:.4f}, l2 = {10 ** solution.x['l2']:.4f}")
    print(
        f"Validation error {solution.leader_value:.4f}, "
        f"test error {error(solution.y, *data['test']):.4f}"
    )
    return solution


if __name__ == "__main__":
    main()
