"""What a tariff promises, what it guarantees, and the tariff that is safe.

A supplier prices six hours, under a cap on their mean. Three drivers each charge in the hours that
cost them least, with the wait counted in. The best prices leave them indifferent between hours, and
the usual reading assumes that they then pick the supplier's favourite.

    python examples/ties.py
"""

import dataclasses

import jax
import numpy as np
from jax import Array

import jaxbl
from jaxbl import Box, Level, Problem

COST = np.array([14.0, 12, 8, 5, 4, 7])
WAIT = np.outer([0.5, 1.0, 2.0], np.arange(6))  # what each hour's delay costs each driver
NEED, POWER = np.array([12.0, 8, 10]), 5.0


def profit(price: Array, charge: Array) -> Array:
    return (price - COST) @ charge.sum(0)


supplier = Level(Box(0, 25, 6), profit, lambda price, charge: price.mean() - 12, maximize=True)
drivers = Level(
    Box(0, POWER, WAIT.shape),
    lambda price, charge: ((price[None] + WAIT) * charge).sum(),
    equalities=lambda price, charge: charge.sum(1) - NEED,
)
hopeful = Problem(supplier, drivers)
careful = dataclasses.replace(hopeful, pessimistic=True)


def main() -> tuple[jaxbl.Solution, Array, jaxbl.Solution]:
    promised = jaxbl.solve(hopeful)
    guaranteed = profit(promised.x, jaxbl.respond(careful, promised.x).y)
    print(f"The optimist's tariff promises {promised.leader_value:.2f}.")
    print(f"It guarantees {guaranteed:.2f}. The safe one:")
    print(safe := jaxbl.solve(careful))
    return promised, guaranteed, safe


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
