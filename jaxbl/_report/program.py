"""A single-level program on the host, and the linear programs that model it at a point."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from jaxbl._solvers.highs import Outcome, minimum
from jaxbl._tolerances import tolerances

LEADER, FOLLOWER, OPTIMALITY = range(3)  # whose a row is


def largest(matrix: Any, axis: int = 1) -> np.ndarray:
    """The largest magnitude in each row of a sparse matrix, or in each column."""
    if 0 in matrix.shape:
        return np.zeros(matrix.shape[1 - axis])
    return abs(matrix).max(axis=axis).toarray().ravel()


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Minimise an objective over rows and a box.

    Its constraints are numbered as the rows, then the lower bounds, then the upper bounds.

    Attributes:
        evaluate: From a point to [objective, rows] and their sparse Jacobian.
        point: The one that is reported on. It begins with x and y.
        unit: The size of each variable.
        equality: The rows that are to be 0. The others are to be 0 or less.
        owner: Whose each row is. The user's rows of a level are `own_rows`.
        pairs: Two rows of constraints: each slack of the follower, and its multiplier's sign.
        duals: The variables that are the follower's multipliers.
        lifted: Those that stand for a sum or a kink of the others.
        kept: The rows that count.
        minimises: Whether the objective counts. If not, any feasible point will do.
    """

    evaluate: Callable[[np.ndarray], tuple[np.ndarray, Any]]
    point: np.ndarray
    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray
    integer: np.ndarray
    equality: np.ndarray
    owner: np.ndarray
    own_rows: tuple[np.ndarray, np.ndarray]
    pairs: np.ndarray
    duals: np.ndarray
    lifted: np.ndarray
    kept: np.ndarray
    minimises: bool = True

    def replace(self, **changes: Any) -> "Program":
        return dataclasses.replace(self, **changes)

    def holding(self, variables: Any) -> "Program":
        """With these variables fixed where they are."""
        low, high = self.low.copy(), self.high.copy()
        low[variables] = high[variables] = self.point[variables]
        return self.replace(low=low, high=high)

    def of(self, *owners: int) -> "Program":
        """With only these rows, and none of the follower's optimality."""
        return self.holding(self.duals).replace(kept=self.kept & np.isin(self.owner, owners))

    def at(self, point: np.ndarray, unit: np.ndarray | None = None) -> "Linearization":
        values, jacobian = self.evaluate(point)
        unit = self.unit if unit is None else unit
        scaled = sparse.csr_array(jacobian @ sparse.diags_array(unit))
        faulty = np.zeros(len(values), bool)
        faulty[scaled.tocoo().row[~np.isfinite(scaled.data)]] = True
        scaled.data[~np.isfinite(scaled.data)] = 0
        sizes = largest(scaled[1:])
        sizes = np.where(sizes > 0, sizes, 1)
        return Linearization(
            program=self,
            point=point,
            unit=unit,
            objective=values[0] if self.minimises else 0.0,
            gradient=self.minimises * scaled[[0]].toarray().ravel(),
            rows=np.where(self.kept, values[1:], -np.inf) / sizes,
            jacobian=sparse.csr_array(sparse.diags_array(self.kept / sizes) @ scaled[1:]),
            sizes=sizes,
            faulty=faulty & np.append(self.minimises, self.kept),
        )

    @functools.cached_property
    def here(self) -> "Linearization":
        return self.at(self.point)


@dataclasses.dataclass(frozen=True, eq=False)
class Linearization:
    """A program to first order. Steps are in units, and each row is divided by its size."""

    program: Program
    point: np.ndarray
    unit: np.ndarray
    objective: float
    gradient: np.ndarray
    rows: np.ndarray
    jacobian: Any
    sizes: np.ndarray
    faulty: np.ndarray  # which of [objective, rows] had derivatives that are not finite, now 0

    @property
    def equality(self) -> np.ndarray:
        return self.program.equality & self.program.kept

    @property
    def errors(self) -> np.ndarray:
        """By how much each row is broken."""
        return np.where(self.equality, abs(self.rows), self.rows.clip(0))

    @property
    def is_feasible(self) -> bool:
        return bool((self.errors <= tolerances().binding).all())

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """That of a step."""
        low, high = self.program.low, self.program.high
        return (low - self.point) / self.unit, (high - self.point) / self.unit

    @functools.cached_property
    def normals(self) -> Any:
        """Of all constraints."""
        eye = sparse.eye_array(len(self.point))
        return sparse.vstack([self.jacobian, -eye, eye], "csr")

    @functools.cached_property
    def slacks(self) -> np.ndarray:
        """Of all constraints."""
        low, high = self.box
        return np.concatenate([np.where(self.equality, 0, -self.rows), -low, high])

    def best_step(self, cost: Any, matrix: Any, rows: tuple, box: tuple) -> Outcome:
        """A `minimum` in which the integers stay whole. Any further variables come last."""
        extra = (0, len(cost) - len(self.point))
        whole = np.pad(self.program.integer, extra)
        scale = np.where(whole, np.pad(self.unit, extra), 1)
        low, high = (side * scale for side in box)
        low, high = np.where(whole, np.ceil(low - 1e-6), low), np.where(whole, high + 1e-6, high)
        box = low, np.where(whole, np.floor(high), high)
        found = minimum(cost / scale, matrix @ sparse.diags_array(1 / scale), rows, box, whole)
        return found if found.step is None else found._replace(step=found.step / scale)
