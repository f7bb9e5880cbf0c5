"""The evidence that a program is unbounded: a ray that keeps its rows and lowers its objective."""

from collections.abc import Container

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from jaxbl._exact import polynomial
from jaxbl._exact.algebra import Functions, Player
from jaxbl._exact.polynomial import Polynomial, Table
from jaxbl._exact.system import System

_ROUNDING = 1e-11  # a row is level along a ray if its terms cancel to this share of their size


def _slopes(rows: list[Polynomial], units: np.ndarray) -> sparse.csr_array:
    """Those of linear rows, in these units, each over its largest."""
    matrix = Table(rows, len(units)).jacobian(np.zeros(len(units))) @ sparse.diags_array(units)
    tops = abs(matrix).max(axis=1).toarray().ravel() if rows else np.zeros(0)
    return sparse.csr_array(sparse.diags_array(1 / np.where(tops > 0, tops, 1)) @ matrix)


def _has_ray(system: System, program: Functions, moving: Container[int]) -> bool:
    """For linear rows, and an objective of degree two at most, which must be straight along it."""
    units, symbols = system.scales.variables, system.symbols
    straight = list(polynomial.gradient(program.objective, moving).values())
    slope, below, level = (
        _slopes(rows, units)
        for rows in ([program.objective], program.inequalities, program.equalities + straight)
    )
    sides = np.isinf([symbols.low, symbols.high]) * [v in moving for v in range(len(units))]
    bounds = sides.T * [-1.0, 1.0]
    zeros = [np.zeros(matrix.shape[0]) for matrix in (below, level)]
    found = linprog(slope.toarray()[0], below, zeros[0], level, zeros[1], bounds)
    if not found.success:
        return False
    ray = found.x.clip(*bounds.T)
    rise, up, off = ((m @ ray, _ROUNDING * (abs(m) @ abs(ray))) for m in (slope, below, level))
    return bool(rise[0] < -rise[1] and (up[0] <= up[1]).all() and (abs(off[0]) <= off[1]).all())


def of_leader(system: System, point: np.ndarray) -> bool | None:
    """Whether one starts at a solution, on its piece. None where the model is not linear."""
    rows = [*system.inequalities, *system.equalities]
    if system.curves or system.lazy or max(map(polynomial.degree, [{}, *rows])) > 1:
        return None
    tight = [min(group, key=lambda p: abs(polynomial.value(p, point))) for group in system.choices]
    piece = Functions(system.objective, system.inequalities, system.equalities + tight)
    found = _has_ray(system, piece, range(len(point)))
    return found if found or polynomial.degree(system.objective) == 1 else None


def of_follower(system: System, player: Player, point: np.ndarray) -> bool:
    """Whether the follower has one at the x of a point that meets its rows."""
    if player.curved:
        return False
    own = {*player.choices, *player.kinks}
    given = {v: value for v, value in enumerate(point.tolist()) if v not in own}
    objective, inequalities, equalities = player.functions
    (objective,), inequalities, equalities = (
        [polynomial.substituted(terms, given) for terms in group]
        for group in ([objective], inequalities, equalities)
    )
    return _has_ray(system, Functions(objective, inequalities, equalities), own)
