"""Set tolls on the nine-node network of Hearn and Ramana (1998) to minimise total travel time."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbl

# From, to, free-flow time, capacity.
LINKS = np.array([
    (1, 5, 5, 12), (1, 6, 6, 18), (2, 5, 3, 35), (2, 6, 9, 35), (5, 6, 9, 20), (6, 5, 4, 11),
    (5, 7, 2, 11), (5, 9, 8, 26), (6, 8, 6, 33), (6, 9, 7, 32), (9, 7, 4, 26), (9, 8, 8, 30),
    (7, 8, 2, 19), (8, 7, 4, 36), (7, 3, 3, 25), (7, 4, 6, 24), (8, 3, 8, 39), (8, 4, 6, 43),
], float)  # fmt: skip
TAIL, HEAD, TIME, CAPACITY = LINKS.T
NODES = np.arange(1, 10)
INCIDENCE = np.equal.outer(TAIL, NODES) * 1.0 - np.equal.outer(HEAD, NODES)
SUPPLY = np.zeros((2, 9))  # the trips that start (+) and end (-) at each node, for each origin
SUPPLY[:, :4] = [(30, 0, -10, -20), (0, 70, -30, -40)]


def travel_time(tolls: Array, flows: Array) -> Array:
    load = flows.sum(0)
    return jnp.sum(load * TIME * (1 + 0.15 * (load / CAPACITY) ** 4))


def potential(tolls: Array, flows: Array) -> Array:
    """Drivers are in equilibrium where this integral of time plus toll is least."""
    load = flows.sum(0)
    return jnp.sum(load * (TIME * (1 + 0.03 * (load / CAPACITY) ** 4) + tolls))


problem = jaxbl.Problem(
    leader=jaxbl.Level(jaxbl.Box(low=0, shape=18), travel_time),
    follower=jaxbl.Level(
        jaxbl.Box(low=0, shape=(2, 18)),
        potential,
        equalities=lambda tolls, flows: flows @ INCIDENCE - SUPPLY,
    ),
)


def main() -> tuple[Array, jaxbl.Solution]:
    free = jnp.zeros(18)
    untolled = travel_time(free, jaxbl.respond(problem, free).y)
    solution = jaxbl.solve(problem)
    print(f"Total travel time: {untolled:.3f} without tolls, {solution.leader_value:.3f} with.")
    return untolled, solution


if __name__ == "__main__":
    main()
