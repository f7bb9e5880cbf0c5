"""What `make test-lowest` runs, with the required packages and SCIP alone."""

import jax
from models import MARKET, WISH, assert_solved, market_value

import jaxbl
from jaxbl import Box, Level, Problem, problems

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)

kinked = problems.get("kink")
assert_solved(jaxbl.solve(kinked.problem), kinked.optimum, 1e-4)
assert_solved(jaxbl.solve(MARKET, args=(WISH, 30.0)), market_value(WISH, 30))

training = Level(Box(shape=40), lambda x, w: ((w - 2) ** 2 / 2 + x * abs(w)).sum())
lasso = Problem(Level(Box(0, 3), lambda x, w: ((w - 0.5) ** 2).sum()), training)
assert_solved(jaxbl.solve(lasso), 0)

linear = problems.get("ex2")
assert_solved(jaxbl.solve(linear.problem, method=jaxbl.Exact()), linear.optimum)
whole = Box(0, 5, integer=True)
buyer = Level(whole, lambda x, y: -y, lambda x, y: y - 2 * x)
depot = Problem(Level(whole, lambda x, y: 3 * x - 2 * y), buyer)
assert_solved(jaxbl.solve(depot, method=jaxbl.Exact()), -2)
print("Solved on JAX", jax.__version__)
