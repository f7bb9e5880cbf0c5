"""A generator bids strategically into a three-bus power market with line limits.

Its revenue is the price at its own bus, which is a multiplier of the market's problem.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbl

COST = 10.0  # of the leader's generator, at bus 0
RIVAL_BIDS = np.array([20.0, 50.0])  # at buses 1 and 2
DEMAND = np.array([0.0, 0.0, 150.0])
# Three equal lines, 0-1, 0-2 and 1-2. Each row gives a line's flow from the angles of buses 0, 1.
FLOWS = np.array([[1.0, -1.0], [1.0, 0.0], [0.0, 1.0]])
LIMITS = np.array([100.0, 100.0, 50.0])
OUTFLOWS = np.array([[1.0, 1.0, 0.0], [-1.0, 0.0, 1.0], [0.0, -1.0, -1.0]]) @ FLOWS


def profit(bid: Array, market: dict, multipliers: jaxbl.Multipliers) -> Array:
    prices = multipliers.equalities
    return (prices[0] - COST) * market["output"][0]


problem = jaxbl.Problem(
    leader=jaxbl.Level(jaxbl.Box(COST, 100), profit, maximize=True, uses_multipliers=True),
    follower=jaxbl.Level(
        {"output": jaxbl.Box(0, [200, 100, 200]), "angles": jaxbl.Box(shape=2)},
        lambda bid, market: jnp.append(bid, RIVAL_BIDS) @ market["output"],
        inequalities=lambda bid, market: [
            sign * FLOWS @ market["angles"] - LIMITS for sign in (1, -1)
        ],
        # Written as demand minus supply, so that the multiplier is the price and not its negative.
        equalities=lambda bid, market: DEMAND + OUTFLOWS @ market["angles"] - market["output"],
    ),
)


def main() -> jaxbl.Solution:
    solution = jaxbl.solve(problem)
    print(f"Bid {solution.x:.2f} for a profit of {solution.leader_value:.2f}.")
    print(
        f"Output {solution.y['output'].round(2)} at prices "
        f"{solution.multipliers.equalities.round(2)}."
    )
    return solution


if __name__ == "__main__":
    main()
