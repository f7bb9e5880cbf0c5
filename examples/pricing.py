"""A maker sets a wholesale price and a shop sets the retail price, in 1,000 scenarios at once."""

import jax
from jax import Array

import jaxbl

COST = 2.0


def demand(retail: Array, market: dict) -> Array:
    return market["size"] - market["slope"] * retail


problem = jaxbl.Problem(
    leader=jaxbl.Level(
        jaxbl.Box(0, 100),
        lambda wholesale, retail, market: (wholesale - COST) * demand(retail, market),
        maximize=True,
    ),
    follower=jaxbl.Level(
        jaxbl.Box(low=0),
        lambda wholesale, retail, market: (retail - wholesale) * demand(retail, market),
        inequalities=lambda wholesale, retail, market: -demand(retail, market),
        maximize=True,
    ),
)


def main() -> tuple[dict, jaxbl.Solution]:
    draws = jax.random.uniform(jax.random.key(0), (2, 1000))
    markets = {"size": 50 + 50 * draws[0], "slope": 1 + draws[1]}
    method = jaxbl.NestedEDA(population_size=16)  # plenty for one variable
    solutions = jax.vmap(lambda market: jaxbl.solve(problem, args=(market,), method=method))(
        markets
    )
    print(solutions)
    return markets, solutions


if __name__ == "__main__":
    main()
