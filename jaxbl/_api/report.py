"""`report`: what binds at a point, what that is worth, and why a solve failed."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxbl._api.inputs import checked_args
from jaxbl._api.pointwise import certify, respond
from jaxbl._api.solution import Response, Solution
from jaxbl._model.flat import Flat
from jaxbl._model.flatten import flat_form
from jaxbl._model.layout import Layout
from jaxbl._model.problem import Problem
from jaxbl._plan import reading
from jaxbl._report import findings
from jaxbl._report.findings import Names
from jaxbl._report.measures import Point
from jaxbl._report.study import Scalars, Study
from jaxbl._report.table import Report
from jaxbl._report.ties import Ties
from jaxbl._runtime.binding import planned_at
from jaxbl._runtime.compiled import is_tracing
from jaxbl._search.status import Status
from jaxbl._tolerances import tolerances


def report(problem: Problem, point: Any, *, args: tuple = ()) -> Report:
    """Each variable and row by name: its value, whether it binds, and what loosening it earns.

    The report also has the leader's value if ties go against it and if it chose y itself. Printed,
    it says when the answer rests on a tie, when x is not unique, and what is broken.

    Args:
        problem: The problem.
        point: A `Solution` of it, or any x, to which the follower then responds.
        args: Passed on to the problem's functions.
    """
    if is_tracing():
        raise TypeError("report works on the host. Call it outside jit, vmap and grad.")
    args = checked_args(problem, args)
    with np.errstate(all="ignore"):
        study, answered, said = _located(problem, point, args)
        names = Names.of(study.flat)
        if not answered:
            study, why = _without_response(study, names)
            said += why
        said += findings.not_finite(study, names) if not answered or _is_nan(study) else []
        return _report(problem, study, names, answered, said + findings.broken(study, names))


def _vector(layout: Layout, name: str, tree: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, layout.arrays(name, tree))])


def _study(problem: Problem, args: tuple, point: Point) -> Study:
    return Study(planned_at(problem, args, [point.x]), args, point)


def _point(flat: Flat, x: np.ndarray, found: Solution | Response) -> Point:
    multipliers = _vector(flat.multipliers, "point.multipliers", found.multipliers)
    return Point(x, _vector(flat.y.layout, "point.y", found.y), multipliers)


def _located(problem: Problem, given: Any, args: tuple) -> tuple[Study, bool, list[str]]:
    """The point; whether its y is a best response; and what there is to say of its origin."""
    flat, said = flat_form(problem, args), []
    if not isinstance(given, Solution):
        x = _vector(flat.x.layout, "point", given)
        if not np.isfinite(x).all():
            raise ValueError("point has NaN or infinite entries. Give a finite x, or a Solution.")
    elif np.ndim(given.success):
        raise ValueError("point is a batch of solutions. Report on one of them, as in batch[0].")
    else:
        x = _vector(flat.x.layout, "point.x", given.x)
        if not given.success:
            said.append(findings.paragraph(f"The solve failed: {given.status!r}"))
        if np.isfinite(x).all():
            study = _study(problem, args, _point(flat, x, given))
            if given.success:
                _check_belongs(study, given)
            return study, bool(given.success or given.status == Status.INFEASIBLE), said
        origin = Point(flat.x.origin, flat.y.origin, np.zeros(flat.multipliers.size))
        x = _study(problem, args, jax.tree.map(np.float64, origin)).nearest_x()
        said.append("It gave no point. This x comes nearest to meeting the rows of both levels.")
    response = respond(problem, flat.x.layout.unpack(x), args=args)
    return _study(problem, args, _point(flat, x, response)), bool(response.success), said


def _check_belongs(study: Study, solution: Solution) -> None:
    """Under other `args` its y may be no response, and the report would mislead."""
    flat, found, rows = study.flat, study.found, study.rows
    stored = np.array([solution.leader_value, *jax.tree.leaves(solution.follower_value)], float)
    values, sizes = found.values[study.objectives], np.nan_to_num(found.sizes[study.objectives])
    far = tolerances().binding ** 0.5
    allowed = far * (abs(values) + sizes)
    moved = abs(values - stored * [flat.leader.sign, *flat.signs]) > allowed
    own = slice(study.leader_rows, None)
    idle = abs(study.point.multipliers * rows.value[own])[np.isfinite(rows.value[own])]
    unmet = rows.error[own] > far * np.delete(found.sizes, study.objectives)[own]
    if moved.any() or unmet.any() or (idle > far + allowed[1:].sum()).any():
        raise ValueError(
            "point is a Solution of another problem, or of other args. Pass the args that it was "
            "solved with, or pass its x, to which the follower then responds."
        )


def _is_nan(study: Study) -> bool:
    return not (study.found.values < np.inf).all()


def _without_response(study: Study, names: Names) -> tuple[Study, list[str]]:
    """At the y that comes nearest to the follower's rows, and with no multipliers."""
    flat, (x, y, multipliers) = study.flat, study.point
    y = np.where(np.isfinite(y), y, flat.y.origin[: len(y)])
    study = Study(study.setup, study.args, Point(x, y, np.zeros_like(multipliers)))
    y, rows, bounds = study.follower_conflict()
    said = findings.conflicting(study, names, rows, bounds)
    said = said or ["No best response was found at this x."]
    return Study(study.setup, study.args, study.point._replace(y=y)), said


def _ties(problem: Problem, study: Study) -> Ties:
    """By linear programs if they can tell, and otherwise by the pessimistic reading's response."""
    flat, args, x = study.flat, study.args, study.point.x
    if problem.pessimistic:
        return Ties(study.leader_value)
    if (found := study.ties()) is not None:
        return found
    hostile = dataclasses.replace(problem, pessimistic=True)
    if reading.pessimistic_obstacle(flat):
        return Ties(np.nan)
    if planned_at(hostile, args, [x]).plan.tilt is None:  # no tie matters, so compile nothing
        return Ties(study.leader_value)
    response = respond(hostile, given := flat.x.layout.unpack(x), args=args)
    other = Study(study.setup, args, _point(flat, x, response))
    value = max(other.leader_value, study.leader_value)
    if response.success:
        return Ties(value, np.flatnonzero(other.rows.error[: other.leader_rows]).tolist())
    # A best response that is not proven to be the worst still shows a tie.
    if value > study.leader_value and certify(problem, given, response.y, args=args).feasible:
        return Ties(value, is_worst=False)
    return Ties(np.nan)


def _records(names: list, scalars: Scalars, *known: np.ndarray | None) -> list[dict[str, Any]]:
    """`known` has the multipliers of the leader and of the follower, if there are any."""
    gains, ours = np.full(len(names), np.nan), np.array([n[0] == "leader" for n in names], bool)
    for places, own in zip((ours, ~ours), known, strict=True):
        gains[places] = np.nan if own is None else own
    idle = ~scalars.binding & (scalars.error == 0) & ~np.isnan(scalars.value)
    columns = (a.tolist() for a in (scalars.value, scalars.binding, np.where(idle, 0, gains) + 0.0))
    return [
        {"level": level, **label._asdict(), "value": value, "binding": binds, "multiplier": gain}
        for (level, label), value, binds, gain in zip(names, *columns, strict=True)
    ]


def _report(problem: Problem, study: Study, names: Names, answered: bool, said: list) -> Report:
    variables, rows, sign = study.variables, study.rows, study.flat.leader.sign
    ours: tuple = (None, None)
    theirs, worst = ours, np.nan
    if answered and not _is_nan(study):
        theirs, ties = study.follower_gains(), _ties(problem, study)
        worst = ties.value if ties.is_worst else np.nan
        said += findings.ties(study, names, ties)
        if not (rows.error.any() or variables.error.any()):
            ours = study.leader_gains(problem.pessimistic)
            said += findings.loose(names, study.loose_variables())
    unmet = np.flatnonzero((rows.error > 0) | np.isnan(rows.value))
    return Report(
        variables=_records(names.variables, variables, ours[0], theirs[0]),
        rows=_records(names.rows, rows, ours[1], theirs[1]),
        leader_value=float(sign * study.leader_value) + 0.0,
        worst_value=float(sign * worst) + 0.0,
        central_value=float(sign * study.central_value()) + 0.0,
        _findings=tuple(said),
        _broken=frozenset((names.rows[i][0], names.rows[i][1].name) for i in unmet),
    )
