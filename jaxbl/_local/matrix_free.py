"""Newton systems solved by conjugate gradients, for programs too large for dense matrices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import concatenate
from jaxbl._local.program import Program, Stage, lanewise, largest, total

_EXACT_ROWS = 8  # up to this many rows are measured one by one, and more by random probes
_ITERATIONS = 200
_ACCURACY = 1e-3  # of a step; the next Newton step corrects the rest


class MatrixFree:
    """`Derivatives` applied through Jacobian- and Hessian-vector products."""

    def __init__(
        self, program: Program, z: Array, unit: Array, data: Any, stage: Stage, duals: Array
    ) -> None:
        self.count, self.unit = program.objectives, unit
        ones = jnp.ones((self.count, z.shape[1]))

        def outputs(z: Array, others: Array) -> Array:
            return lanewise(program.evaluate)(z, others, data, stage)

        def lagrangian_gradient(z: Array) -> Array:
            return jax.vjp(lambda own: outputs(own, z), z)[1](concatenate([ones, duals]))[0]

        self.values, self._push = jax.linearize(lambda z: outputs(z, z), z)
        self._pull = jax.vjp(lambda own: outputs(own, z), z)[1]
        self._bend = jax.linearize(lagrangian_gradient, z)[1]
        self.gradient = self._pull(concatenate([ones, jnp.zeros_like(duals)]))[0] * unit
        signs = jnp.sign(_random.normal(np.uint32(1), (len(z), 1))) + jnp.zeros_like(z)
        # For a matrix with a dominant diagonal, this is about the diagonal.
        bent = abs(self.bend(signs))
        self.curvature = largest(bent)
        self.typical = jnp.maximum(bent, bent.mean(0)[None] / 10)
        if program.rows <= _EXACT_ROWS:
            picks = jnp.eye(program.rows)[..., None] + jnp.zeros_like(duals)[None]
            self.norms = jnp.linalg.norm(jax.vmap(self.pull)(picks), axis=1)
        else:
            probes = _random.normal(np.uint32(2), (4, len(z), 1)) + jnp.zeros_like(z)[None]
            self.norms = jnp.linalg.norm(jax.vmap(self.push)(probes), axis=0) / 2

    def push(self, step: Array) -> Array:
        return self._push(step * self.unit)[self.count :]

    def pull(self, forces: Array) -> Array:
        nothing = jnp.zeros((self.count, forces.shape[1]))
        return self._pull(concatenate([nothing, forces]))[0] * self.unit

    def bend(self, step: Array) -> Array:
        return self._bend(step * self.unit) * self.unit

    def solver(self, stiffness: Array) -> Callable[[Array, Array], Array]:
        typical = self.typical
        if len(stiffness) > _EXACT_ROWS:  # a few stiff rows cost a few iterations; many need this
            probes = (
                _random.normal(np.uint32(3), (4, len(stiffness), 1)) * jnp.sqrt(stiffness)[None]
            )
            typical += jnp.mean(jax.vmap(self.pull)(probes) ** 2, axis=0)

        def solve(diagonal: Array, rhs: Array) -> Array:
            def multiply(v: Array) -> Array:
                return self.bend(v) + self.pull(stiffness * self.push(v)) + diagonal * v

            return _conjugate_gradients(multiply, typical + diagonal, rhs)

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
