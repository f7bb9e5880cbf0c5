"""From a function of known sparsity to the quadratic program that models it at a point."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbl._arrays import lanewise
from jaxbl._solvers.coloring import Jacobian
from jaxbl._solvers.ldl import Elimination
from jaxbl._solvers.pattern import Pattern

Function = Callable[[Array, Any], Array]  # (point, data) -> [objective, rows], for one lane


class Form:
    """The patterns of a function's rows and of its objective's Hessian.

    Args:
        jacobian: The rows' pattern.
        hessian: The objective's.
        bounded: The variables that have a bound.
        equality: The rows that are equalities.
        constant: Whether the Jacobian, and the Hessian, are the same in every lane.
    """

    def __init__(
        self,
        *,
        jacobian: Any,
        hessian: Any,
        bounded: np.ndarray,
        equality: np.ndarray,
        constant: tuple[bool, bool],
    ) -> None:
        self.jacobian, self.hessian = Pattern(jacobian), Pattern(hessian)
        self.equality, self._bounded, self._constant = equality, bounded, constant

    @functools.cached_property
    def system(self) -> Elimination:
        weak = ~self._bounded & ~self.hessian.matrix.diagonal()
        return Elimination(self.hessian, self.jacobian, np.append(weak, self.equality))

    @functools.cached_property
    def _colourings(self) -> tuple[Jacobian, Jacobian]:
        return Jacobian(self.jacobian), Jacobian(self.hessian)

    def _entries(self, which: int, function: Function, points: Array, data: Any) -> Array:
        if self._constant[which]:
            points, data = jax.tree.map(lambda a: a[..., :1], (points, data))
        colouring = self._colourings[which]
        return lanewise(lambda z, own: colouring(lambda z: function(z, own), z))(points, data)

    def rows(self, function: Function, points: Array, data: Any) -> tuple[Array, Array]:
        """The rows' values, and the entries of their Jacobian."""

        def rows(point: Array, own: Any) -> Array:
            return function(point, own)[1:]

        return lanewise(rows)(points, data), self._entries(0, rows, points, data)

    def objective(self, function: Function, points: Array, data: Any) -> tuple[Array, Array]:
        """The objective's gradient, and the entries of its Hessian."""
        gradient = jax.grad(lambda point, own: function(point, own)[0])
        return lanewise(gradient)(points, data), self._entries(1, gradient, points, data)
