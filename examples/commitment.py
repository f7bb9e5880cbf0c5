"""A generator bids a price and a start-up cost into a market that commits whole units.

The market's choice of units is an integer follower. The search enumerates it, and SCIP proves it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbl

COST, START = 12.0, 60.0  # of the leader's unit, which is the first: for each MWh, and to start
RIVAL_PRICES, RIVAL_STARTS = np.array([18.0, 25.0, 40.0]), np.array([300.0, 150.0, 20.0])
LEAST, MOST = np.array([15.0, 25.0, 10.0, 0.0]), np.array([40.0, 50.0, 30.0, 45.0])
DEMAND = 85.0


def profit(bid: dict, plan: dict) -> Array:
    return (bid["price"] - COST) * plan["output"][0] + (bid["start"] - START) * plan["on"][0]


def payments(bid: dict, plan: dict) -> Array:
    energy = jnp.append(bid["price"], RIVAL_PRICES) @ plan["output"]
    return energy + jnp.append(bid["start"], RIVAL_STARTS) @ plan["on"]


problem = jaxbl.Problem(
    leader=jaxbl.Level(
        {"price": jaxbl.Box(0, 60), "start": jaxbl.Box(0, 100)}, profit, maximize=True
    ),
    follower=jaxbl.Level(
        {"on": jaxbl.Box(0, 1, 4, integer=True), "output": jaxbl.Box(0, MOST)},
        payments,
        inequalities=lambda bid, plan: [
            LEAST * plan["on"] - plan["output"],
            plan["output"] - MOST * plan["on"],
        ],
        equalities=lambda bid, plan: DEMAND - plan["output"].sum(),
    ),
)


def main() -> tuple[jaxbl.Solution, jaxbl.Solution]:
    found = jaxbl.solve(problem)
    print(f"Bid {found.x['price']:.2f} and {found.x['start']:.2f} to start.")
    print(f"Units {found.y['on']} run, for a profit of {found.leader_value:.2f}.")
    proven = jaxbl.solve(problem, method=jaxbl.Exact(), guess=found)
    print(f"{proven.status.name}: no bid earns more than {proven.bound:.2f}.")
    return found, proven


if __name__ == "__main__":
    main()
