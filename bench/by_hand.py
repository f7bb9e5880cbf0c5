"""What a training script does without jaxbl: an oracle for the hypergradient, under L-BFGS-B.

An oracle takes a flat x and the last y. It gives the leader's minimised value and the next y, and
JAX differentiates it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg

import jaxbl

Oracle = Callable[[Array, Array], tuple[Array, Array]]
Objective = Callable[[Array, Array], Array]


def flattened(problem: Any, args: tuple) -> tuple[Objective, Objective, Array]:
    """Both minimised objectives of a flat x and y, and a y of zeros."""
    levels: list[jaxbl.Level] = [problem.leader, problem.follower]
    (_, as_x), (zeros, as_y) = (
        ravel_pytree(jax.tree.map(lambda box: jnp.zeros(box.shape), level.variables))
        for level in levels
    )

    def minimised(level: jaxbl.Level) -> Objective:
        sign = -1 if level.maximize else 1
        return lambda x, y: sign * level.objective(as_x(x), as_y(y), *args)

    return minimised(levels[0]), minimised(levels[1]), zeros


def _tolerance() -> float:
    return float(np.finfo(jnp.result_type(float)).eps ** 0.5) / 10


def smooth(upper: Objective, lower: Objective) -> Oracle:
    """optax's L-BFGS for the response, and conjugate gradients for the adjoint."""
    solver = optax.lbfgs()

    def respond(x: Array, y: Array) -> Array:
        def cost(y: Array) -> Array:
            return lower(x, y)

        def step(carry: tuple) -> tuple:
            y, state, _, count = carry
            value, slope = optax.value_and_grad_from_state(cost)(y, state=state)
            change, state = solver.update(slope, state, y, value=value, grad=slope, value_fn=cost)
            return y + change, state, abs(slope).max(), count + 1

        first = y, solver.init(y), jnp.full((), jnp.inf, float), 0
        return jax.lax.while_loop(lambda c: (c[2] > _tolerance()) & (c[3] < 500), step, first)[0]

    def oracle(x: Array, last: Array) -> tuple[Array, Array]:
        y = jax.lax.custom_root(
            lambda y: jax.grad(lower, 1)(x, y),
            last,
            lambda _, y: respond(x, y),
            lambda hessian, rhs: jax.lax.custom_linear_solve(
                hessian, rhs, lambda h, b: cg(h, b)[0], symmetric=True
            ),
        )
        return upper(x, y), y

    return oracle


def with_optimistix(upper: Objective, lower: Objective) -> Oracle:
    """Its L-BFGS, and its default implicit adjoint."""
    import optimistix  # the other loops run without it

    solver: Any = optimistix.LBFGS(rtol=_tolerance(), atol=_tolerance())

    def oracle(x: Array, last: Array) -> tuple[Array, Array]:
        found: Any = optimistix.minimise(
            lambda y, x: lower(x, y), solver, last, x, max_steps=2000, throw=False
        )
        return upper(x, found.value), found.value

    return oracle


def proximal(upper: Objective, step: Objective) -> Oracle:
    """A proximal gradient `step` is repeated until it rests, and so is its derivative."""

    def fixed_point(function: Callable[[Array], Array], start: Array) -> Array:
        def moving(carry: tuple) -> Array:
            return (abs(carry[0] - carry[1]).max() > _tolerance()) & (carry[2] < 20_000)

        first = function(start), start, 0
        return jax.lax.while_loop(moving, lambda c: (function(c[0]), c[0], c[2] + 1), first)[0]

    def repeated(linear: Callable[[Array], Array], rhs: Array) -> Array:
        return fixed_point(lambda v: v - linear(v) + rhs, rhs)

    def oracle(x: Array, last: Array) -> tuple[Array, Array]:
        y = jax.lax.custom_root(
            lambda y: y - step(x, y),
            last,
            lambda _, y: fixed_point(lambda y: step(x, y), y),
            lambda linear, rhs: jax.lax.custom_linear_solve(linear, rhs, repeated, repeated),
        )
        return upper(x, y), y

    return oracle


def shrunk(values: Array, amount: Array) -> Array:
    """The proximal map of an l1 penalty."""
    return jnp.sign(values) * jnp.maximum(abs(values) - amount, 0)


def on_simplex(rows: Array) -> Array:
    """Each row's projection."""
    return jax.vmap(optax.projections.projection_simplex)(rows)
