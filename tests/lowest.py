"""What `make test-lowest` runs, with the required packages alone."""

import jax
from models import MARKET, WISH, assert_solved, market_value

import jaxbl
from jaxbl import problems

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)

kinked = problems.get("kink")
assert_solved(jaxbl.solve(kinked.problem), kinked.optimum, 1e-4)
assert_solved(jaxbl.solve(MARKET, args=(WISH, 30.0)), market_value(WISH, 30))
print("Solved on JAX", jax.__version__)
