"""Problems that several test files share."""

import jax.numpy as jnp
import numpy as np

from jaxbl import Box, Level, Problem

# The follower tracks x up to a cap, so y = min(x, cap).
TRACKING = Problem(
    Level({"x": Box(-5, 5)}, lambda x, y, target, cap: (x["x"] - target) ** 2 + (y[0] - 1) ** 2),
    Level(
        [Box(-10, 10)],
        lambda x, y, target, cap: (y[0] - x["x"]) ** 2,
        lambda x, y, target, cap: {"cap": y[0] - cap},
    ),
)

# Ten drivers take the toll road for 1 + x, or the free one for 5. At x = 4 they are indifferent.
DRIVERS = Level(
    Box(low=0, shape=2),
    lambda x, y: (1 + x) * y[0] + 5 * y[1],
    equalities=lambda x, y: y.sum() - 10,
)
TOLL = Problem(Level(Box(0, 9), lambda x, y: x * y[0], maximize=True), DRIVERS)


def tracking_value(target, cap):
    """The optimum, from the two pieces x <= cap and x >= cap."""
    below, above = jnp.minimum((target + 1) / 2, cap), jnp.maximum(target, cap)
    return jnp.minimum(
        (below - target) ** 2 + (below - 1) ** 2, (above - target) ** 2 + (cap - 1) ** 2
    )


def assert_solved(solution, value, tolerance=1e-6):
    assert np.all(solution.success), solution
    np.testing.assert_allclose(solution.leader_value, value, rtol=tolerance, atol=tolerance)


# Large enough for the sparse solvers. Twelve buyers share `stock` and each takes what it wants at
# its price, so y = wish - x - the shortage price. The seller's revenue is at most |wish|² / 4.
WISH = np.linspace(4, 9.5, 12)
MARKET = Problem(
    Level(Box(low=0, shape=12), lambda x, y, wish, stock: x @ y, maximize=True),
    Level(
        Box(low=0, shape=12),
        lambda x, y, wish, stock: jnp.sum(y**2) / 2 + (x - wish) @ y,
        lambda x, y, wish, stock: y.sum() - stock,
    ),
)


def market_value(wish, stock):
    """The optimum, as long as every buyer is served."""
    sold = wish / 2 - jnp.maximum(wish.sum() / 2 - stock, 0) / len(wish)
    return (wish - sold) @ sold
