"""Local searches on a program, by SciPy. They compile nothing."""

import contextlib
import warnings

import numpy as np
from scipy import optimize, sparse

from jaxbl._report.program import Linearization, Program
from jaxbl._solvers.highs import Outcome
from jaxbl._tolerances import tolerances

_PENALTIES = (1e2, 1e4, 1e6)  # of a broken row, over the objective's slope
_ACCEPTED, _GOOD = 0.05, 0.5  # shares of the gain that a step promised
_GROWTH = 4.0  # of a move limit
_ITERATIONS = 200  # of a quasi-Newton method


def _elastic_step(here: Linearization, radius: np.ndarray, weight: float) -> Outcome:
    """Only the rows that are broken now may stay so, at this cost."""
    program, (low, high) = here.program, here.box
    rows = np.where(here.errors <= tolerances().eps, np.minimum(here.rows, 0), here.rows)
    broken = np.flatnonzero(here.errors > tolerances().eps)
    relief = sparse.csr_array(
        (-np.sign(rows[broken]), (broken, np.arange(len(broken)))), (len(rows), len(broken))
    )
    radius = np.where(program.lifted, np.inf, radius)
    return here.best_step(
        np.append(here.gradient, np.full(len(broken), weight)),
        sparse.hstack([here.jacobian, relief], "csr"),
        (np.where(here.equality, -rows, -np.inf), -rows),
        (
            np.pad(np.maximum(low, -radius), (0, len(broken))),
            np.append(np.minimum(high, radius), np.full(len(broken), np.inf)),
        ),
    )


def _at(program: Program, point: np.ndarray) -> Linearization:
    """Units grow with the point, so that a search can follow a ray far."""
    point = np.where(program.integer, point.round(), point).clip(program.low, program.high)
    point = np.where(program.lifted, 0, point)
    return program.at(point, np.maximum(program.unit, abs(point)))


def is_endless(found: Linearization) -> bool:
    """Whether a search has run off to infinity, on a side that has no bound."""
    program = found.program
    open_side = np.isinf(np.where(found.point > 0, program.high, program.low))
    horizon, first = tolerances().horizon, program.here
    reach = (abs(found.point) / program.unit)[open_side].max(initial=0)
    gain = (first.objective - found.objective) / (abs(first.gradient).max() or np.inf)
    return bool(reach > horizon or (reach > horizon**0.5 and gain > horizon))


def _better(held: Linearization, new: Linearization) -> Linearization:
    """The lower of two that are feasible, or else the one that is nearer to that."""
    if not np.isfinite(new.objective):
        return held
    if held.is_feasible and np.isfinite(held.objective):
        return new if new.is_feasible and new.objective < held.objective else held
    farther = new.errors @ new.sizes > held.errors @ new.sizes
    return held if farther and not new.is_feasible else new


def by_linear_programs(program: Program, start: np.ndarray, steps: int) -> Linearization:
    """Sequential linear programming, with an l1 penalty and a move limit for each variable.

    The first step has no limit, so a linear program is solved at once.
    """
    tol, penalties = tolerances(), list(_PENALTIES)
    best = here = _at(program, start)
    radius, last = np.full(len(start), np.inf), np.zeros(len(start))

    def merit(point: Linearization) -> float:
        errors = (point.errors * point.sizes / here.sizes - tol.binding / 4).clip(0)
        return point.objective + weight * errors.sum()

    for _ in range(steps):
        if not np.isfinite(here.errors).all() or is_endless(here):
            break
        slope = abs(here.gradient).max() or 1
        weight = penalties[0] * slope
        if (found := _elastic_step(here, radius, weight).step) is None:
            if np.isfinite(radius).all():
                break
            radius = np.ones(len(start))
            continue
        step, left = found[: len(start)], (found[len(start) :] - tol.binding / 4).clip(0)
        promised = merit(here) - (here.objective + here.gradient @ step + weight * left.sum())
        if not promised > tol.progress * slope:
            if here.is_feasible or not program.minimises or len(penalties) == 1:
                break
            penalties.pop(0)
            continue
        there = _at(program, here.point + step * here.unit)
        share, lengths = (merit(here) - merit(there)) / promised, abs(step) * ~program.lifted
        if not share > _ACCEPTED:
            radius = np.minimum(radius, min(1, lengths.max() / _GROWTH))
            continue
        grows = (lengths > 0.99 * radius) & (share > _GOOD)
        radius = np.where(step * last < 0, np.minimum(radius, lengths) / 2, radius)
        radius = np.where(grows & (step * last >= 0), np.minimum(_GROWTH * radius, 1e2), radius)
        here, last = there, step
        best = _better(best, here)
    return best


def by_quasi_newton(program: Program, start: np.ndarray) -> Linearization:
    """SLSQP, or L-BFGS-B if there are no rows. For a program with no integer or lifted variable."""
    first = _at(program, start)
    slope, seen = abs(first.gradient).max() or 1, dict[bytes, Linearization]()
    free = program.low < program.high

    def at(step: np.ndarray) -> Linearization:
        if (key := step.tobytes()) not in seen:
            point = first.point.copy()
            point[free] += step * first.unit[free]
            seen.clear()
            seen[key] = program.at(point, first.unit)
        return seen[key]

    def constraint(kind: str, rows: np.ndarray) -> dict:
        def scale(step: np.ndarray) -> np.ndarray:
            return -(at(step).sizes / first.sizes)[rows]

        return {
            "type": kind,
            "fun": lambda step: scale(step) * at(step).rows[rows],
            "jac": lambda step: scale(step)[:, None] * at(step).jacobian.toarray()[rows][:, free],
        }

    kinds = {"eq": first.equality, "ineq": ~first.equality & (first.rows > -np.inf)}
    constraints = [constraint(kind, rows) for kind, rows in kinds.items() if rows.any()]
    # SciPy warns of steps outside the bounds, and refuses more equalities than variables.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
        found = optimize.minimize(
            lambda step: (at(step).objective / slope, at(step).gradient[free] / slope),
            np.zeros(free.sum()),
            jac=True,
            method="SLSQP" if constraints else "L-BFGS-B",
            bounds=optimize.Bounds(*(side[free] for side in first.box)),
            constraints=constraints,
            tol=1e2 * tolerances().eps,
            options={"maxiter": _ITERATIONS},
        )
        return _better(first, _at(program, at(found.x).point))
    return first
