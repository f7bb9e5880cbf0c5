"""A sparse Jacobian from a few directional derivatives (Curtis, Powell and Reid, 1974).

Columns that share no row get one colour, and one forward pass serves them all. Long rows would
force many colours, so they are coloured among themselves and take reverse passes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxbl._arrays import concatenate
from jaxbl._solvers.pattern import Pattern, take


def _colour(matrix: Any) -> np.ndarray:
    """Greedy colours for the columns, with no two alike in a row; -1 for an empty column."""
    matrix = sparse.csc_array(matrix)
    taken = [0] * matrix.shape[0]  # for each row, one bit for each colour in it
    colours = np.full(matrix.shape[1], -1, np.int32)
    for column in np.flatnonzero(np.diff(matrix.indptr)):
        rows = matrix.indices[matrix.indptr[column] : matrix.indptr[column + 1]].tolist()
        used = 0
        for row in rows:
            used |= taken[row]
        free = ~used & (used + 1)
        for row in rows:
            taken[row] |= free
        colours[column] = free.bit_length() - 1
    return colours


def _long_rows(pattern: Pattern) -> np.ndarray:
    """The rows to take in reverse, so that the least possible number of colours is smallest."""
    lengths = np.diff(pattern.matrix.indptr)

    def colours(limit: int) -> int:
        crowding = np.bincount(pattern.columns[lengths[pattern.rows] > limit], minlength=1)
        return int(limit + crowding.max())

    return lengths > min([*np.unique(lengths)[::-1], 0], key=colours)


class Jacobian:
    """Evaluates the Jacobians of functions that have this pattern."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, long = pattern, _long_rows(pattern)
        self.forward = _colour(pattern.matrix[~long])
        self.reverse = np.full(len(long), -1, np.int32)
        self.reverse[long] = _colour(pattern.matrix[long].T)
        (height, width), rows, columns = pattern.shape, pattern.rows, pattern.columns
        first_reverse = (self.forward.max(initial=-1) + 1) * height
        self.places = np.where(
            long[rows],
            first_reverse + self.reverse[rows] * width + columns,
            self.forward[columns] * height + rows,
        )

    def __call__(self, function: Callable[[Array], Array], point: Array) -> Array:
        """The non-zeros at one point."""
        if not self.pattern.size:
            return jnp.zeros(0, point.dtype)
        _, jvp = jax.linearize(function, point)
        vjp = jax.linear_transpose(jvp, point)
        passes = []
        for colours, derivative in ((self.forward, jvp), (self.reverse, lambda v: vjp(v)[0])):
            if count := colours.max() + 1:
                seeds = jnp.arange(count, dtype=np.int32)[:, None] == colours[None]
                passes.append(jax.vmap(derivative)(seeds.astype(point.dtype)).ravel())
        return take(concatenate(passes), self.places)
