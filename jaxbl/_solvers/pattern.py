"""Sparse matrices whose pattern is fixed, and whose entries are (non-zeros, lanes) arrays."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

# Indices that come from a pattern need no checks.
TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(array: Array, indices: Any) -> Array:
    """Entries along the first axis."""
    if not len(indices):
        return array[:0].reshape(*np.shape(indices), *array.shape[1:])
    return jnp.asarray(array).at[indices].get(**TRUSTED)


def collect(terms: Array, indices: np.ndarray, size: int, how: str = "add") -> Array:
    """The sum, or the `max` with 0, of the terms that share each index."""
    zeros = jnp.zeros((size, *terms.shape[1:]), terms.dtype)
    return getattr(zeros.at[indices], how)(terms, **TRUSTED) if len(indices) else zeros


class Pattern:
    """Where a matrix's non-zeros are, row after row."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = sparse.csr_array(matrix).astype(bool)
        self.matrix.eliminate_zeros()
        self.matrix.sum_duplicates()
        self.shape: tuple[int, int] = self.matrix.shape
        self.size: int = self.matrix.nnz
        self.rows = np.arange(self.shape[0], dtype=np.int32).repeat(np.diff(self.matrix.indptr))
        self.columns = self.matrix.indices.astype(np.int32)

    def times(self, entries: Array, vectors: Array) -> Array:
        return collect(entries * take(vectors, self.columns), self.rows, self.shape[0])

    def transposed_times(self, entries: Array, vectors: Array) -> Array:
        return collect(entries * take(vectors, self.rows), self.columns, self.shape[1])

    def norms(self, entries: Array, by_column: Array | None = None) -> Array:
        """The largest absolute entry of each row, once the columns are scaled."""
        scaled = entries if by_column is None else entries * take(by_column, self.columns)
        return collect(abs(scaled), self.rows, self.shape[0], "max")

    def scaled(self, entries: Array, by_row: Array, by_column: Array) -> Array:
        return entries * take(by_row, self.rows) * take(by_column, self.columns)
