"""Move a point that meets a system only within SCIP's tolerances onto it, if it lies near."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxbl._exact import polynomial
from jaxbl._exact.polynomial import Table, gradient, minus, variable
from jaxbl._exact.system import System

# A row's error is measured against the size of its terms.
_EXACT = 1e-14  # with no larger error, a point is left as it is
_MET = 1e-11  # with a larger one in the end, it is given up
_ACTIVE = 1e-7  # an optimum with no more slack than this lies on the row
_SMALLEST = 1e-2  # the size, in its units, that a variable counts as having at least
_DUAL_RIDGE = 1e-12  # keeps a step's system solvable where rows are dependent
_RIDGE = 1e-6  # and where the objective is flat
_STEPS = 25
_DESCENTS = 3


class Polisher:
    """Newton's method on the rows that a point has chosen, with its integers fixed."""

    def __init__(self, system: System) -> None:
        self.system, symbols = system, system.symbols
        self.low, self.high = np.array(symbols.low), np.array(symbols.high)
        self.unit, self._whole = system.scales.variables, np.array(symbols.integer)
        (self._free,) = np.nonzero((self.low < self.high) & ~self._whole)
        sides = symbols.sides(range(len(symbols)))
        options = [minus({}, option) for group in system.choices for option in group]
        rows = [*options, *system.inequalities, *sides, *system.equalities]
        self._rows = Table(rows, len(symbols))
        self._groups = np.cumsum([0, *map(len, system.choices)])
        first_equality = len(rows) - len(system.equalities)
        self._equality = np.arange(len(rows) + len(system.curves)) >= first_equality
        slopes = gradient(system.objective, range(len(symbols)))
        self._slopes = Table([slopes.get(v, {}) for v in range(len(symbols))], len(symbols))

    def _tables(self, point: np.ndarray) -> tuple[Table, Table]:
        """The rows, and then the curves' tangents."""
        tangents = [minus(variable(v), c.tangent(point)) for v, c in self.system.curves.items()]
        return self._rows, Table(tangents, len(point))

    def _snapped(self, point: np.ndarray) -> np.ndarray:
        point = np.where(self._whole, point.round() + 0.0, point).clip(self.low, self.high)
        for bound in (self.low, self.high):
            point = np.where(abs(point - bound) <= _EXACT * _SMALLEST * self.unit, bound, point)
        return point

    def _errors(self, point: np.ndarray, smallest: float = _SMALLEST) -> np.ndarray:
        tables, least = self._tables(point), np.maximum(abs(point), smallest * self.unit)
        sizes = np.concatenate([table.sizes(least) for table in tables])
        return np.concatenate([table.values(point) for table in tables]) / np.where(sizes, sizes, 1)

    def _chosen(self, point: np.ndarray) -> np.ndarray:
        """The rows to hold: the equalities, and the option of each choice that is nearest to 0."""
        errors, held = self._errors(point, smallest=1), self._equality.copy()
        for start, stop in zip(self._groups, self._groups[1:], strict=False):
            held[start + errors[start:stop].argmax()] = True
        return held

    def _step(self, point: np.ndarray, held: np.ndarray, descending: bool) -> np.ndarray:
        """The shortest step onto the held rows, or the one to the least objective on them."""
        free, tables = self._free, self._tables(point)
        unit = sparse.diags_array(np.maximum(self.unit, abs(point))[free])
        jacobian = sparse.vstack([t.jacobian(point) for t in tables], "csr")[held][:, free] @ unit
        norms = np.sqrt(jacobian.multiply(jacobian).sum(1))
        weights = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        jacobian = sparse.diags_array(weights) @ jacobian
        values = weights * np.concatenate([table.values(point) for table in tables])[held]
        hessian, slope = sparse.eye_array(len(free)), np.zeros(len(free))
        if descending:
            curvature = unit @ self._slopes.jacobian(point)[free][:, free] @ unit
            scale = abs(curvature).max() or 1
            hessian = curvature / scale + _RIDGE * hessian
            slope = unit @ self._slopes.values(point)[free] / scale
        ridge = -_DUAL_RIDGE * sparse.eye_array(len(values))
        matrix = sparse.block_array([[hessian, jacobian.T], [jacobian, ridge]], format="csc")
        step = np.zeros_like(point)
        step[free] = -unit @ splu(matrix).solve(np.append(slope, values))[: len(free)]
        return step

    def _settled(self, point: np.ndarray, held: np.ndarray, descents: int = 0) -> np.ndarray | None:
        """Rows that a step violates are held from then on."""
        best, least = None, _MET
        for count in range(_STEPS):
            errors = self._errors(snapped := self._snapped(point))
            error = np.where(held, abs(errors), errors).max(initial=0)
            if count >= descents and error < least:
                best, least = snapped, error
            elif best is not None:
                break
            if least <= _EXACT or not (self._free.size and np.isfinite(error)):
                break
            held = held | (self._errors(point) > _EXACT)
            try:
                point = point + self._step(point, held, count < descents)
            except RuntimeError:  # a singular system
                break
        return best

    def polished(self, point: np.ndarray) -> np.ndarray | None:
        """A nearby point that meets every row to the last digits, or None."""
        with np.errstate(all="ignore"):
            point = self._completed(point)
            return self._settled(point, self._chosen(point))

    def _completed(self, point: np.ndarray) -> np.ndarray:
        self.system.symbols.complete(point := self._snapped(point), self.system.defined)
        return point

    def is_near(self, point: np.ndarray) -> bool:
        """Whether a point nearly meets the rows, once its defined variables follow the others."""
        with np.errstate(all="ignore"):
            errors = self._errors(self._completed(point))
        return bool(np.where(self._equality, abs(errors), errors).max(initial=0) <= _ACTIVE)

    def improved(self, point: np.ndarray) -> np.ndarray | None:
        """SCIP bounds a curved objective by tangents, which gives its minimum half the digits."""
        if polynomial.degree(self.system.objective) < 2:
            return None
        with np.errstate(all="ignore"):
            held = self._chosen(point) | (self._errors(point) > -_ACTIVE)
            return self._settled(point, held, _DESCENTS)
