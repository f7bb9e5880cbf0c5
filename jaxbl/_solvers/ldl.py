"""LDLᵀ factors of a batch of quasi-definite matrices [[H + D, Aᵀ], [A, -E]] with one pattern.

Such a matrix has stable enough factors in any order (Vanderbei, 1995), so the order is fixed once.
Every update of the elimination is then written on a tape of indices, and the program is a loop
over that tape: its size does not grow with the matrix. What fills in densely goes to LAPACK.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy import sparse

from jaxbl._solvers.ordering import Ordering, minimum_degree
from jaxbl._solvers.pattern import TRUSTED, Pattern, take
from jaxbl._solvers.tapes import Tape, played
from jaxbl._tolerances import tolerances

_OVERHEAD = 8000  # a lane's share of the cost of launching an interior-point step's kernels


class Factors(NamedTuple):
    """The factors of each lane."""

    lower: list[Array]  # the entries of -L, as they lie on the tape of a substitution
    pivots: Array  # with 1 for each row of the dense block
    dense: Array  # (lanes, size, size): that block's triangular factor; on a GPU, its inverse


def _cholesky(matrices: Array) -> Array:
    """Raising the diagonal by its rounding error keeps a singular matrix from breaking down."""
    size = matrices.shape[1]
    raised = 1 + tolerances().pivot * np.eye(size, dtype=matrices.dtype)[None]
    return jnp.linalg.cholesky(matrices * raised, symmetrize_input=False)


def _dense_factor(matrices: Array, positive: int) -> Array:
    """L of L diag(1, ..., 1, -1, ..., -1) Lᵀ, with as many ones as the matrices have variables."""
    if positive in (0, matrices.shape[1]):
        return _cholesky(matrices if positive else -matrices)
    first = _cholesky(matrices[:, :positive, :positive])
    border = solve_triangular(first, matrices[:, :positive, positive:], lower=True)
    schur = border.mT @ border - matrices[:, positive:, positive:]
    return jnp.block([[first, jnp.zeros_like(border)], [border.mT, _cholesky(schur)]])


class Elimination:
    """All that the patterns of H and A decide.

    Values lie in one array: the diagonal in the order of elimination, a spare entry on which idle
    updates fall, the columns of the sparse pivots, and the dense block's lower triangle.

    Attributes:
        cost: Of one lane's interior-point step in a batch of four, in updates. It is an estimate.
        numbers: About how many that step holds in memory.
        steps: Along the tape of a factorization.
        levels: Of the elimination tree below the dense block. No tape can have fewer steps.
    """

    def __init__(
        self, hessian: Pattern, jacobian: Pattern, weak: np.ndarray, wide: Ordering | None = None
    ) -> None:
        """`wide` is the ordering for an accelerator, which `on` supplies."""
        self.hessian, self.jacobian, self._weak = hessian, jacobian, weak
        self._inverts = wide is not None
        rows, variables = jacobian.shape
        matrix = sparse.block_array(
            [[hessian.matrix, jacobian.matrix.T], [jacobian.matrix, None]], format="csr"
        )
        self._ordering = ordering = wide or minimum_degree(matrix, weak)
        self.size, self.sparse = variables + rows, len(ordering.pivots)
        self.order = np.array(ordering.pivots + ordering.dense, np.int32)
        self.place = np.argsort(self.order).astype(np.int32)

        counts = np.array([len(others) for others in ordering.neighbours], int)
        below = self.place[[other for others in ordering.neighbours for other in others]]
        keys = np.sort(np.arange(self.sparse).repeat(counts) * self.size + below)
        self.column, self.row = (a.astype(np.int32) for a in np.divmod(keys, self.size))
        first, second = np.triu_indices(self.size - self.sparse, 1)
        self._keys = np.concatenate(
            [keys, (first + self.sparse) * self.size + second + self.sparse]
        )
        self.slots = self.size + 1 + len(self._keys)

        self._upper = np.flatnonzero(hessian.rows <= hessian.columns)
        # Where the entries of D, E, the spare entry, H and A go.
        own, theirs = np.split(self.place, [variables])
        self._homes = (
            own,
            theirs,
            np.array([self.size], np.int32),
            self._slot(own[hessian.rows], own[hessian.columns])[self._upper],
            self._slot(theirs[jacobian.rows], own[jacobian.columns]),
        )
        block = np.arange(self.sparse, self.size)
        self._block = self._slot(block[:, None], block[None])
        signs = np.where(self.order < variables, 1, -1)
        self._block_signs = signs[self.sparse :]
        self._write_tapes(counts, signs, accelerated=wide is not None)

    @functools.cached_property
    def _accelerated(self) -> "Elimination":
        variables = np.arange(self.size) < self.hessian.shape[0]
        ordering = self._ordering.with_dense_top(self._weak & variables)
        return Elimination(self.hessian, self.jacobian, self._weak, ordering)

    def on(self, accelerated: bool) -> "Elimination":
        """As it suits a kind of device."""
        return self._accelerated if accelerated else self

    def _slot(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        keys = np.minimum(i, j).astype(int) * self.size + np.maximum(i, j)
        off = self.size + 1 + np.searchsorted(self._keys, keys)
        return np.where(i == j, i, off).astype(np.int32)

    def _write_tapes(self, counts: np.ndarray, signs: np.ndarray, accelerated: bool) -> None:
        # Each entry of a pivot's column meets itself and those above it.
        entries = np.arange(len(self.row), dtype=np.int32)
        meetings = entries - (np.cumsum(counts) - counts)[self.column] + 1
        left = entries.repeat(meetings)
        right = left - (np.arange(len(left)) - (np.cumsum(meetings) - meetings).repeat(meetings))
        pivot, target = self.column[left], self._slot(self.row[left], self.row[right])
        signs = np.append(signs, 0).astype(np.int8)
        leaning = -signs[np.minimum(target, self.size)] * signs[pivot]

        first, levels = self.size + 1, self._ordering.levels
        updates, forward = (Tape(levels[own], accelerated) for own in (pivot, self.column))
        columns = target, left + first, right.astype(np.int32) + first, pivot
        self._updates = [updates.written(column, self.size) for column in columns]
        self._updates.append(updates.written(leaning, 0))
        self._entries, self._rows, self._columns = (
            forward.written(column, self.size)
            for column in (entries + first, self.row, self.column)
        )
        self.steps, self.levels = updates.steps, len(np.unique(levels[pivot]))

        block = self.size - self.sparse
        around = 6 * (self.jacobian.size + self.hessian.size) + 40 * self.size
        in_lapack = block**3 // 100 + 3 * block**2
        self.cost = float(updates.size + 4 * forward.size + in_lapack + around + _OVERHEAD)
        widest = max((run.shape[1] for run in self._updates[0]), default=0)
        self.numbers = self.slots + widest + 2 * forward.size + 4 * block**2 + around

    def factor(self, hessian: Array, jacobian: Array, primal: Array, dual: Array) -> Factors:
        """Factor the matrix with these entries of H and A, and these diagonals D and E."""
        lanes = primal.shape[1]
        values = jnp.zeros((self.slots, lanes))
        parts = (primal, -dual, jnp.ones((1, lanes)), take(hessian, self._upper), jacobian)
        for homes, part in zip(self._homes, parts, strict=True):
            values = values.at[homes].add(jnp.broadcast_to(part, (len(part), lanes)), **TRUSTED)

        def update(values: Array, *step: Array) -> Array:
            target, left, right, pivot, leaning = step
            # Dependent rows cancel a pivot to rounding noise. Each term leans away from that.
            weight = -1 - tolerances().pivot * leaning.astype(values.dtype)
            weight = jnp.where(target == self.size, 0, weight)
            terms = take(values, left) * take(values, right) / take(values, pivot)
            return values.at[target].add(weight[:, None] * terms, **TRUSTED)

        values = played(update, values, *self._updates)
        pivots = jnp.where(
            (np.arange(self.size + 1) < self.sparse)[:, None], values[: self.size + 1], 1
        )
        runs = zip(self._entries, self._columns, strict=True)
        lower = [-take(values, entries) / take(values, columns) for entries, columns in runs]
        if not len(self._block):
            return Factors(lower, pivots, pivots[:0])
        block = jnp.moveaxis(take(values, self._block), 2, 0)
        dense = _dense_factor(block, int((self._block_signs > 0).sum()))
        if self._inverts:  # a GPU takes as long to substitute for one vector as for all of them
            eye = jnp.broadcast_to(jnp.eye(len(self._block)), dense.shape)
            dense = solve_triangular(dense, eye, lower=True)
        return Factors(lower, pivots, dense)

    def _substituted(self, dense: Array, block: Array, transposed: bool) -> Array:
        """Solve with the dense block's factor, for (lanes, size, 1) right sides."""
        if self._inverts:
            return jnp.sum((dense.mT if transposed else dense) * block.mT, 2, keepdims=True)
        return solve_triangular(dense, block, lower=True, trans=int(transposed))

    def solve(self, factors: Factors, upper: Array, lower: Array) -> tuple[Array, Array]:
        """Solve each lane's system. Its right side and its result come in two parts."""

        def substitute(values: Array, target: Array, source: Array, entries: Array) -> Array:
            return values.at[target].add(entries * take(values, source), **TRUSTED)

        rows, columns, places = self._rows, self._columns, np.split(self.place, [len(upper)])
        values = jnp.zeros_like(factors.pivots)
        for place, part in zip(places, (upper, lower), strict=True):
            values = values.at[place].set(part, unique_indices=True, **TRUSTED)
        values = played(substitute, values, rows, columns, factors.lower)
        values /= factors.pivots
        if len(self._block):
            block = values[self.sparse : self.size].T[..., None]
            block = self._substituted(factors.dense, block, transposed=False)
            block *= self._block_signs[None, :, None].astype(block.dtype)
            block = self._substituted(factors.dense, block, transposed=True)
            values = values.at[self.sparse : self.size].set(block[..., 0].T)
        values = played(substitute, values, columns, rows, factors.lower, reverse=True)
        return take(values, places[0]), take(values, places[1])
