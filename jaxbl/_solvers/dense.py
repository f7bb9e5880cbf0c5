"""Newton systems with explicit Jacobians and Hessians."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxbl._arrays import concatenate, lanewise, largest, total
from jaxbl._solvers.nonlinear import Program, Stage

_TINY = 12  # up to this size, arithmetic across lanes beats one LAPACK call for each lane


def eliminate(matrix: Array, rhs: Array) -> Array:
    """Solve (n, n, lanes) systems without pivoting; NaN where a pivot is not positive."""
    size = len(rhs)
    index = np.arange(size)[:, None]

    def at(array: Array, j: Array, axis: int = 0) -> Array:
        return jax.lax.dynamic_index_in_dim(array, j, axis, False, allow_negative_indices=False)

    def forward(j: Array, system: Array) -> Array:
        row = at(system, j)
        factor = jnp.where(index > j, at(system, j, 1) / at(row, j)[None], 0)
        return system - factor[:, None] * row[None]

    system = concatenate([matrix, rhs[:, None]], 1)
    system = jax.lax.fori_loop(0, size - 1, forward, system)

    def backward(i: Array, known: Array) -> Array:
        j = size - 1 - i
        above = at(system, j, 1)
        value = jnp.where(at(above, j) > 0, at(known, j) / at(above, j), jnp.nan)[None]
        return jnp.where(index == j, value, jnp.where(index < j, known - above * value, known))

    return jax.lax.fori_loop(0, size, backward, system[:, size], unroll=size <= 2)


def solve_positive(matrix: Array, rhs: Array, symmetric: bool = True) -> Array:
    """Solve (n, n, lanes) systems; NaN where the matrix is not positive definite."""
    if len(rhs) <= _TINY or not symmetric:
        return eliminate(matrix, rhs)
    factor = jnp.linalg.cholesky(jnp.moveaxis(matrix, 2, 0), symmetrize_input=False)
    return cho_solve((factor, True), rhs.T[..., None])[..., 0].T


class Dense:
    """`Derivatives` held as matrices."""

    def __init__(
        self, program: Program, z: Array, unit: Array, data: Any, stage: Stage, duals: Array
    ) -> None:
        count = program.objectives

        def derivatives(z: Array, unit: Array, data: Any, stage: Stage, duals: Array) -> tuple:
            def first(z: Array) -> tuple[Array, Array]:
                values, pullback = jax.vjp(lambda own: program.evaluate(own, z, data, stage), z)
                return values, pullback(concatenate([jnp.ones(count), duals]))[0] * unit

            (values, _), linear = jax.linearize(first, z)
            if not program.quadratic:
                # Without this, XLA evaluates each sin and exp again for every direction.
                linear = jax.lax.optimization_barrier(linear)
            basis = np.eye(len(z), dtype=z.dtype)
            return values, *jax.vmap(lambda d: linear(d * unit), out_axes=1)(basis)

        self.values, jacobian, hessian = lanewise(derivatives)(z, unit, data, stage, duals)
        # An infinite derivative along a fixed variable must not poison the others.
        free = unit > 0
        own = jacobian = jnp.where(free[None], jacobian, 0)
        self.hessian = jnp.where(free[None] & free[:, None], hessian, 0)
        self.symmetric = program.owners is None
        if program.owners is not None:
            own = jnp.where(program.owners[..., None], jacobian, 0)
        self.gradient, self.jacobian, self.own = total(own[:count]), jacobian[count:], own[count:]
        self.norms = largest(abs(jnp.swapaxes(self.own, 0, 1)))
        self.curvature = largest(abs(self.hessian).reshape(-1, z.shape[1]))

    def times(self, step: Array) -> Array:
        return total(jnp.swapaxes(self.jacobian, 0, 1) * step[:, None])

    def transposed_times(self, multipliers: Array) -> Array:
        return total(self.own * multipliers[:, None])

    def hessian_times(self, step: Array) -> Array:
        return total(jnp.swapaxes(self.hessian, 0, 1) * step[:, None])

    def solver(self, row_weights: Array) -> Callable[[Array, Array], Array]:
        size, weighted = len(self.gradient), self.own * row_weights[:, None]
        if size <= _TINY:
            rows = total(weighted[:, :, None] * self.jacobian[:, None])
        else:
            rows = jnp.einsum("rib,rjb->ijb", weighted, self.jacobian)
        matrix, eye = self.hessian + rows, np.eye(size, dtype=bool)[..., None]

        def solve(diagonal: Array, rhs: Array) -> Array:
            # Lifting the diagonal by its own rounding error keeps singular systems solvable.
            lifted = matrix * (1 + 4 * jnp.finfo(rhs.dtype).eps) + diagonal[None]
            return solve_positive(jnp.where(eye, lifted, matrix), rhs, self.symmetric)

        return solve
