"""A small set of constraints that no point meets together (Chinneck and Dravnieks, 1991)."""

import numpy as np

from jaxbl._report.program import Linearization

_TRIALS = 300  # the most linear programs
_WORK = 3e6  # and the most non-zeros in all of them


def conflict(here: Linearization, candidates: np.ndarray) -> np.ndarray:
    """Those candidates that stay after a deletion filter, at a point of least violation.

    All other constraints always count. The result is empty if the linearised ones can be met.
    """
    rows, size = len(here.rows), len(here.point)
    floor = np.where(here.equality, -here.rows, -np.inf)

    def is_infeasible(chosen: np.ndarray) -> bool:
        dropped = np.zeros(rows + 2 * size, bool)
        dropped[np.setdiff1d(candidates, chosen)] = True
        gone, below, above = dropped[:rows], dropped[rows:-size], dropped[-size:]
        sides = np.where(gone, -np.inf, floor), np.where(gone, np.inf, -here.rows)
        box = np.where(below, -np.inf, here.box[0]), np.where(above, np.inf, here.box[1])
        return here.best_step(np.zeros(size), here.jacobian, sides, box).infeasible

    # What has slack at a least violation plays no part, unless integers keep it from binding.
    tight = candidates[here.slacks[candidates] <= 1e-3]
    needed = next((own for own in (tight, candidates) if is_infeasible(own)), candidates[:0])
    trials, chunk = min(_TRIALS, _WORK / (here.jacobian.nnz + size)), len(needed)
    while chunk > 1 and trials > 0:
        chunk, first = (chunk + 1) // 2, 0
        while first < len(needed) and (trials := trials - 1) > 0:
            rest = np.delete(needed, slice(first, first + chunk))
            needed, first = (rest, first) if is_infeasible(rest) else (needed, first + chunk)
    return needed
