"""Learn a shopper's tastes from what it bought at various prices, with optax and `respond`."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxbl

TRUE_TASTES = (3.0, 2.0, 1.5)

problem = jaxbl.Problem(
    leader=jaxbl.Level(
        jaxbl.Box(0, 2, 3), lambda prices, basket, tastes: prices @ basket, maximize=True
    ),
    follower=jaxbl.Level(
        jaxbl.Box(low=0, shape=3),
        lambda prices, basket, tastes: (tastes - prices) @ basket - basket @ basket / 2,
        inequalities=lambda prices, basket, tastes: prices @ basket - 3,  # the budget
        maximize=True,
    ),
)


def baskets(tastes: Array, prices: Array) -> Array:
    return jax.vmap(lambda row: jaxbl.respond(problem, row, args=(tastes,)).y)(prices)


def main() -> Array:
    prices = jax.random.uniform(jax.random.key(0), (32, 3), minval=0.2, maxval=2)
    observed = baskets(jnp.array(TRUE_TASTES), prices)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 300))

    @jax.jit
    def update(tastes: Array, state: optax.OptState) -> tuple[Array, optax.OptState]:
        gradient = jax.grad(lambda t: jnp.mean((baskets(t, prices) - observed) ** 2))(tastes)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(tastes, change), state

    tastes = jnp.ones(3)
    state = optimizer.init(tastes)
    for _ in range(300):
        tastes, state = update(tastes, state)
    print(f"Learnt {tastes.round(3)}; the truth is {TRUE_TASTES}.")
    return tastes


if __name__ == "__main__":
    main()
