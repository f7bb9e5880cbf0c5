"""Linear programs on the host, by SciPy's HiGHS."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

_LIMITS = {"node_limit": 2000, "time_limit": 10.0}  # Each mixed-integer program gets these limits.
_SOLVED, _INFEASIBLE, _UNBOUNDED = 0, 2, 3  # SciPy's statuses


class Outcome(NamedTuple):
    step: np.ndarray | None  # None if none was found
    infeasible: bool  # whether it is proven that there is none
    unbounded: bool
    optimal: bool


def minimum(cost: Any, matrix: Any, rows: tuple, box: tuple, integer: Any = None) -> Outcome:
    """Return a linear program's minimum. `rows` and `box` each hold a lower and an upper side."""
    found = optimize.milp(
        cost / (abs(cost).max(initial=0) or 1),
        constraints=optimize.LinearConstraint(matrix, *rows) if matrix.shape[0] else None,
        bounds=optimize.Bounds(*box),
        integrality=integer,
        options=dict(_LIMITS, mip_rel_gap=1e-7),
    )
    if found.status == _INFEASIBLE and cost.any():
        # Presolve gives this status to some unbounded programs. With no cost, none is unbounded.
        level = minimum(np.zeros_like(cost), matrix, rows, box, integer)
        return Outcome(None, level.infeasible, unbounded=level.optimal, optimal=False)
    return Outcome(found.x, *(found.status == own for own in (_INFEASIBLE, _UNBOUNDED, _SOLVED)))
