"""The matrix [[H, Aᵀ], [A, 0]] of a program's KKT conditions at one point, in several forms."""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jaxbl import _random
from jaxbl._arrays import concatenate, largest, split_at
from jaxbl._solvers import conjugate
from jaxbl._solvers.ldl import Elimination
from jaxbl._solvers.pattern import collect
from jaxbl._solvers.quadratic import Quadratic
from jaxbl._tolerances import tolerances

Gradients = Callable[[Array, Array], tuple[Array, Array]]  # (z, multipliers) -> (∇Lagrangian, rows)
Inverse = Callable[[bool, Array], Array]  # (whether transposed, a right side) -> nearly a solution

_PROBES = 4  # random vectors, which measure a matrix that is not written out
_INNER = 1e-4  # the residual that a preconditioner's own solve may leave


class KKTMatrix(Protocol):
    """All that an implicit derivative needs of it."""

    diagonal: Array  # the size of each entry on the diagonal of H
    steps: int  # the most that a solve with `inverse` may take

    def terms(self, weights: Array) -> Array:
        """|A|ᵀ weights."""

    def row_norms(self, columns: Array) -> Array:
        """The largest entry in each row of |A|, once its columns are scaled."""

    def inverse(self, columns: Array, rows: Array) -> Inverse:
        """A preconditioner for the matrix with these scales. A scale of 0 leaves a part out."""


def _times(entries: Array, scales: Array) -> Array:
    """An entry that is left out may be infinite."""
    return jnp.where(scales > 0, entries * scales, 0)


def _regularized(scales: Array, amount: float) -> Array:
    return jnp.where(scales > 0, amount, 1)


class DenseMatrix:
    """Written out, and factored by LU, so it may be indefinite or a game's."""

    steps = 200

    def __init__(self, gradients: Gradients, z: Array, duals: Array) -> None:
        def joined(point: Array) -> Array:
            return concatenate(gradients(*split_at(point, [len(z)])))

        self.matrix = jax.jacfwd(joined)(concatenate([z, duals]))
        self.diagonal = abs(jnp.diagonal(self.matrix)[: len(z)])
        self.jacobian = abs(self.matrix[len(z) :, : len(z)])

    def terms(self, weights: Array) -> Array:
        return _times(self.jacobian, weights[:, None]).sum(0)

    def row_norms(self, columns: Array) -> Array:
        return largest(_times(self.jacobian.T, columns[:, None]))

    def inverse(self, columns: Array, rows: Array) -> Inverse:
        scales, ridge = concatenate([columns, rows]), tolerances().ridge
        diagonal = concatenate([_regularized(columns, ridge), -_regularized(rows, ridge)])
        factors = lu_factor(_times(self.matrix, jnp.outer(scales, scales)) + jnp.diag(diagonal))
        return lambda transposed, rhs: lu_solve(factors, rhs, trans=int(transposed))


class SparseMatrix:
    """That of a convex quadratic program of one lane, which may only resemble the true one."""

    steps = 400

    def __init__(self, system: Elimination, program: Quadratic) -> None:
        self.system, self.program, pattern = system, program, system.hessian
        entries = jnp.where((pattern.rows == pattern.columns)[:, None], program.hessian, 0)
        self.diagonal = abs(collect(entries, pattern.rows, pattern.shape[0]) + program.ridge)[:, 0]

    def terms(self, weights: Array) -> Array:
        entries = abs(self.program.jacobian)
        return self.system.jacobian.transposed_times(entries, weights[:, None])[:, 0]

    def row_norms(self, columns: Array) -> Array:
        return self.system.jacobian.norms(self.program.jacobian, columns[:, None])[:, 0]

    def inverse(self, columns: Array, rows: Array) -> Inverse:
        system, program, loose = self.system, self.program, tolerances().loose
        columns, rows = columns[:, None], rows[:, None]
        factors = system.factor(
            jnp.nan_to_num(system.hessian.scaled(program.hessian, columns, columns)),
            jnp.nan_to_num(system.jacobian.scaled(program.jacobian, rows, columns)),
            program.ridge * columns**2 + _regularized(columns, loose),
            _regularized(rows, loose),
        )

        def solve(_: bool, rhs: Array) -> Array:
            return concatenate(system.solve(factors, *split_at(rhs[:, None], [len(columns)])))[:, 0]

        return solve


class ProbedMatrix:
    """Known only by its products with vectors. Its scales are its only preconditioner."""

    steps = 2000

    def __init__(self, gradients: Gradients, z: Array, duals: Array) -> None:
        self.linear = jax.linearize(gradients, z, duals)[1]
        self.zeros = jnp.zeros_like(z), jnp.zeros_like(duals)
        self.diagonal = self._sizes(jnp.ones_like(z), self.zeros[1])[0]

    def _sizes(self, *scales: Array) -> list[Array]:
        """About the largest that each entry of a product gets, for vectors of these sizes."""
        signs = (_random.signed_constants(_PROBES, len(scale)) for scale in scales)
        vectors = (sign * scale[None] for sign, scale in zip(signs, scales, strict=True))
        return [largest(abs(part)) for part in jax.vmap(self.linear)(*vectors)]

    def terms(self, weights: Array) -> Array:
        return self._sizes(self.zeros[0], weights)[0]

    def row_norms(self, columns: Array) -> Array:
        return self._sizes(columns, self.zeros[1])[1]

    def inverse(self, columns: Array, rows: Array) -> Inverse:
        return lambda _, rhs: rhs


class AugmentedMatrix(ProbedMatrix):
    """That of a minimum. A step of the method of multipliers preconditions it."""

    steps = 16

    def __init__(self, gradients: Gradients, z: Array, duals: Array, narrow: bool) -> None:
        super().__init__(gradients, z, duals)
        self.narrow = narrow
        # Random products miss some entries by chance, and none may look far flatter than it is.
        typical = jnp.exp(
            jnp.nanmean(jnp.log(jnp.where(self.diagonal > 0, self.diagonal, jnp.nan)))
        )
        near = abs(jnp.log(self.diagonal / typical)) < 2
        self.diagonal = jnp.where(near, typical, self.diagonal)

    def inverse(self, columns: Array, rows: Array) -> Inverse:
        tol, (no_step, no_prices) = tolerances(), self.zeros
        stiffness = tol.stiffest ** (2 / 3) if len(rows) else 0.0

        def product(step: Array, prices: Array) -> tuple[Array, Array]:
            force, change = self.linear(step * columns, prices * rows)
            return _times(force, columns), _times(change, rows)

        def multiply(step: Array) -> Array:
            return product(step, stiffness * product(step, no_prices)[1])[0]

        diagonal = 1 + stiffness * _times(self.terms(rows), columns) ** 2
        # That estimate is exact only where each row holds one variable.
        diagonal = jnp.where(diagonal > 1, diagonal.max(), 1)
        system = conjugate.System(multiply, columns > 0, tol.ridge + no_step, diagonal)

        def solve(_: bool, rhs: Array) -> Array:
            force, change = split_at(rhs, [len(columns)])
            pushed = force + product(no_step, stiffness * change)[0]
            accuracy = _INNER / max(stiffness, 1) ** 0.5
            step = conjugate.conjugate_gradients(system, pushed, accuracy, True, self.narrow)[0]
            return concatenate([step, stiffness * (product(step, no_prices)[1] - change)])

        return solve
