"""Newton systems solved by Krylov methods, for programs too large for dense matrices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import concatenate, lanewise, largest, total
from jaxbl._solvers.nonlinear import Program, Stage

_EXACT_ROWS = 8  # up to this many rows are measured one by one, and more by random probes
_ITERATIONS = 200
_MEMORY = 10  # the directions that are kept for a game's matrix
_ACCURACY = 1e-3  # of a step; the next Newton step corrects the rest


class MatrixFree:
    """`Derivatives` applied through Jacobian- and Hessian-vector products."""

    def __init__(
        self, program: Program, z: Array, unit: Array, data: Any, stage: Stage, duals: Array
    ) -> None:
        self.count, self.unit = program.objectives, unit
        self._krylov = _conjugate_gradients if program.owners is None else _conjugate_residuals
        ones = jnp.ones((self.count, z.shape[1]))

        def outputs(z: Array, others: Array) -> Array:
            return lanewise(program.evaluate)(z, others, data, stage)

        def lagrangian_gradient(z: Array) -> Array:
            return jax.vjp(lambda own: outputs(own, z), z)[1](concatenate([ones, duals]))[0]

        self.values, self._jvp = jax.linearize(lambda z: outputs(z, z), z)
        self._vjp = jax.vjp(lambda own: outputs(own, z), z)[1]
        self._hvp = jax.linearize(lagrangian_gradient, z)[1]
        self.gradient = self._vjp(concatenate([ones, jnp.zeros_like(duals)]))[0] * unit
        signs = jnp.sign(_random.normal(np.uint32(1), (len(z), 1))) + jnp.zeros_like(z)
        # For a matrix with a dominant diagonal, this is about the diagonal.
        diagonal = abs(self.hessian_times(signs))
        self.curvature = largest(diagonal)
        self.typical = jnp.maximum(diagonal, diagonal.mean(0)[None] / 10)
        if program.rows <= _EXACT_ROWS:
            picks = jnp.eye(program.rows)[..., None] + jnp.zeros_like(duals)[None]
            self.norms = jnp.linalg.norm(jax.vmap(self.transposed_times)(picks), axis=1)
        else:
            probes = _random.normal(np.uint32(2), (4, len(z), 1)) + jnp.zeros_like(z)[None]
            self.norms = jnp.linalg.norm(jax.vmap(self.times)(probes), axis=0) / 2

    def times(self, step: Array) -> Array:
        return self._jvp(step * self.unit)[self.count :]

    def transposed_times(self, multipliers: Array) -> Array:
        nothing = jnp.zeros((self.count, multipliers.shape[1]))
        return self._vjp(concatenate([nothing, multipliers]))[0] * self.unit

    def hessian_times(self, step: Array) -> Array:
        return self._hvp(step * self.unit) * self.unit

    def solver(self, row_weights: Array) -> Callable[[Array, Array], Array]:
        typical = self.typical
        if len(row_weights) > _EXACT_ROWS:  # a few stiff rows cost a few iterations; many need this
            probes = (
                _random.normal(np.uint32(3), (4, len(row_weights), 1)) * jnp.sqrt(row_weights)[None]
            )
            typical += jnp.mean(jax.vmap(self.transposed_times)(probes) ** 2, axis=0)

        def solve(diagonal: Array, rhs: Array) -> Array:
            def multiply(v: Array) -> Array:
                return (
                    self.hessian_times(v)
                    + self.transposed_times(row_weights * self.times(v))
                    + diagonal * v
                )

            return self._krylov(multiply, typical + diagonal, rhs)

        return solve


def _conjugate_gradients(multiply: Callable[[Array], Array], diagonal: Array, rhs: Array) -> Array:
    """Preconditioned by `diagonal`; NaN in the lanes that meet negative curvature."""

    def iterate(carry: tuple) -> tuple:
        iteration, step, residual, direction, size, running = carry
        product = multiply(direction)
        curvature = total(direction * product)
        length = jnp.where(running, jnp.where(curvature > 0, size / curvature, jnp.nan), 0)[None]
        step, residual = step + length * direction, residual - length * product
        # Judged by the correction still wanted, since stiff bounds dominate the residual itself.
        wanted = residual / diagonal
        new_size = total(residual * wanted)
        running &= total(wanted**2) > _ACCURACY**2 * total(step**2)
        direction = jnp.where(running[None], wanted + (new_size / size)[None] * direction, 0)
        return iteration + 1, step, residual, direction, new_size, running

    size = total(rhs * rhs / diagonal)
    start = (0, jnp.zeros_like(rhs), rhs, rhs / diagonal, size, size > 0)
    return jax.lax.while_loop(lambda c: (c[0] < _ITERATIONS) & c[5].any(), iterate, start)[1]


def _conjugate_residuals(multiply: Callable[[Array], Array], diagonal: Array, rhs: Array) -> Array:
    """The same for a game's matrix, which is not symmetric: `krylov.solve`'s method, in lanes."""
    scale = jax.lax.rsqrt(diagonal)
    rhs *= scale

    def iterate(carry: tuple) -> tuple:
        iteration, step, residual, directions, images, running = carry
        image = scale * multiply(scale * residual)
        monotone = total(residual * image) > 0
        overlaps = (images * image[None]).sum(1, keepdims=True)
        direction, image = residual - total(overlaps * directions), image - total(overlaps * images)
        length = jnp.where(monotone, jax.lax.rsqrt(total(image**2)), jnp.nan)
        direction, image = (
            jnp.where(running[None], length[None] * v, 0) for v in (direction, image)
        )
        share, slot = jnp.where(running, total(residual * image), 0)[None], iteration % _MEMORY
        step, residual = step + share * direction, residual - share * image
        running &= total(residual**2) > _ACCURACY**2 * total(rhs**2)
        memory = directions.at[slot].set(direction), images.at[slot].set(image)
        return iteration + 1, step, residual, *memory, running

    none = jnp.zeros((_MEMORY, *rhs.shape))
    start = (0, jnp.zeros_like(rhs), rhs, none, none, total(rhs**2) > 0)
    return (
        scale * jax.lax.while_loop(lambda c: (c[0] < _ITERATIONS) & c[5].any(), iterate, start)[1]
    )
