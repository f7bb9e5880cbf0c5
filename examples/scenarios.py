"""A supplier fixes four prices before the weather is known. A home then heats to suit the day.

The follower is stochastic: it has a block of variables for each of 200 scenarios, and minimises its
expected cost. jaxbl finds the blocks, and certifies each on its own.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbl

COST = np.array([1.0, 2, 1.5, 3])  # at night, in the morning, at noon and in the evening
POWER = 4.0
NEED = np.array([3.0, 4, 2.5, 5]) * np.random.default_rng(0).uniform(0.6, 1.4, (200, 1))


def expected_cost(price: Array, heat: Array) -> Array:
    cold = jnp.where(heat < NEED, (NEED - heat) ** 2, 0.0)
    return jnp.mean(heat @ price + cold.sum(1))


problem = jaxbl.Problem(
    leader=jaxbl.Level(
        jaxbl.Box(0.5, 12, shape=4),
        lambda price, heat: (price - COST) @ heat.mean(0),
        maximize=True,
    ),
    follower=jaxbl.Level(jaxbl.Box(0, POWER, shape=NEED.shape), expected_cost),
)


def main() -> jaxbl.Solution:
    print(jaxbl.explain(problem))
    print(solution := jaxbl.solve(problem))
    return solution


if __name__ == "__main__":
    main()
