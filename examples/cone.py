"""A firm sets the fee on its ten funds. An investor picks among thirty, within a limit on risk.

The limit is a second-order cone, and its multiplier is the investor's price of risk.
"""

import jax.numpy as jnp
import numpy as np

import jaxbl

RETURN, RISK = np.random.default_rng(0).uniform([[3], [5]], [[9], [20]], (2, 30))
OURS = np.arange(30) < 10
LIMIT = 4.0

problem = jaxbl.Problem(
    leader=jaxbl.Level(jaxbl.Box(0, 8), lambda fee, held: fee * held[OURS].sum(), maximize=True),
    follower=jaxbl.Level(
        jaxbl.Box(low=0, shape=30),
        lambda fee, held: (RETURN - fee * OURS) @ held,
        inequalities=lambda fee, held: jnp.linalg.norm(RISK * held) - LIMIT,
        maximize=True,
    ),
)


def main() -> jaxbl.Solution:
    print(solution := jaxbl.solve(problem))
    print(f"A unit of risk earns the investor {solution.multipliers.inequalities:.3f}.")
    return solution


if __name__ == "__main__":
    main()
