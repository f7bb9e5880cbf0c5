"""The implicit function theorem on the active set of one program's solution."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import gmres

from jaxbl._arrays import concatenate, split_at
from jaxbl._solvers.ldl import Elimination
from jaxbl._solvers.quadratic import Quadratic, Scaled
from jaxbl._tolerances import tolerances

_REFINEMENTS = 4  # of a solve, against the matrix without its regularisation
_KRYLOV = 40  # GMRES steps between restarts, and restarts
Linear = Callable[[Array], Array]
Conditions = Callable[[Array, Array], tuple[Array, Array]]  # (z, duals) -> (∇Lagrangian, rows)


def _refined(inverse: Linear, multiply: Linear, rhs: Array) -> Array:
    def refine(_: Any, step: Array) -> Array:
        return step + inverse(rhs - multiply(step))

    return jax.lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros_like(rhs))


def _preconditioned(inverse: Linear, multiply: Linear, rhs: Array) -> Array:
    """For a matrix that differs from the factored one. NaN if the system has no solution."""
    tol = tolerances()
    found = gmres(
        lambda v: multiply(inverse(v)), rhs, tol=tol.close, restart=_KRYLOV, maxiter=_KRYLOV // 4
    )
    step = inverse(found[0])
    return jnp.where(
        abs(multiply(step) - rhs).max() <= tol.distinct * abs(rhs).max(), step, jnp.nan
    )


class ActiveSet:
    """A program of one lane, with some variables pinned and some rows held as equalities."""

    def __init__(self, system: Elimination, program: Quadratic, pinned: Array, held: Array) -> None:
        active = program._replace(
            low=jnp.where(pinned, program.point, -jnp.inf),
            high=jnp.where(pinned, program.point, jnp.inf),
            rows=jnp.where(held, program.rows, -jnp.inf),
        )
        self.scaled = Scaled(system, active, None)

    @staticmethod
    def by_forces(system: Elimination, program: Quadratic, duals: Array) -> "ActiveSet":
        """Hold each row and bound whose force outweighs its slack."""
        scaled = Scaled(system, program, None)
        duals = duals[:, None] * scaled.inverse(scaled.row_scale) / scaled.scale
        force = scaled.gradient + scaled.transposed_times(duals)
        pinned = (scaled.unit == 0) | (abs(force) > jnp.where(force > 0, -scaled.low, scaled.high))
        return ActiveSet(system, program, pinned, program.equality | (duals > -scaled.offsets))

    @staticmethod
    def by_slacks(system: Elimination, program: Quadratic, fixed: Any, slack: float) -> "ActiveSet":
        """Hold the `fixed` variables, and each row and bound that has no more than this slack."""
        scaled = Scaled(system, program, None)
        pinned = fixed | (jnp.minimum(-scaled.low, scaled.high) <= slack)
        return ActiveSet(system, program, pinned, program.equality | (-scaled.offsets <= slack))

    def _inverse(self) -> Linear:
        """Nearly solves the scaled Newton system. Of many solutions it picks a short one."""
        scaled, loose = self.scaled, tolerances().loose
        stiffness = jnp.where(scaled.unit > 0, scaled.ridge + loose, 1)
        give = jnp.where(scaled.row_scale > 0, loose, 1)
        factors = scaled.system.factor(scaled.hessian, scaled.jacobian, stiffness, give)

        def solve(rhs: Array) -> Array:
            parts = split_at(rhs[:, None], [len(stiffness)])
            return concatenate(scaled.system.solve(factors, *parts))[:, 0]

        return solve

    def multipliers(self) -> tuple[Array, Array]:
        """The rows' multipliers that fit best, and the scaled slope that they leave."""
        scaled, inverse = self.scaled, self._inverse()

        def imbalance(duals: Array) -> Array:
            return (scaled.gradient + scaled.transposed_times(duals[:, None]))[:, 0]

        def refine(_: Any, duals: Array) -> Array:
            return duals - inverse(jnp.pad(imbalance(duals), (0, len(duals))))[len(scaled.unit) :]

        duals = jax.lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros(len(scaled.offsets)))
        return duals * scaled.row_scale[:, 0] * scaled.scale[0, 0], abs(imbalance(duals)).max()

    def follow(
        self, conditions: Conditions, z: Array, duals: Array, exact: bool = True
    ) -> tuple[Array, Array]:
        """(z, duals) unchanged, but with derivatives in whatever `conditions` closes over.

        `exact` says whether the program's matrices are the derivatives of those conditions.
        """
        scaled = self.scaled
        unit, row_scale, scale = scaled.unit[:, 0], scaled.row_scale[:, 0], scaled.scale[0, 0]

        def moved(step: Array) -> tuple[Array, Array]:
            return z + step[: len(z)] * unit, duals + step[len(z) :] * row_scale * scale

        def residual(step: Array) -> Array:
            gradient, rows = conditions(*moved(step))
            gradient = jnp.where(unit > 0, gradient * unit / scale, step[: len(z)])
            rows = jnp.where(row_scale > 0, rows * row_scale, -step[len(z) :])
            return concatenate([gradient, rows])

        def tangent(multiply: Linear, rhs: Array) -> Array:
            solve = functools.partial(_refined if exact else _preconditioned, self._inverse())
            return jax.lax.custom_linear_solve(multiply, rhs, solve, symmetric=True)

        zero = jnp.zeros(len(z) + len(duals))
        return moved(jax.lax.custom_root(residual, zero, lambda _, step: step, tangent))
