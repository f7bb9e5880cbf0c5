"""The sentences of a report: what is broken, and what the answer rests on."""

import textwrap
from typing import NamedTuple

import jax
import numpy as np

from jaxbl._model.flat import Flat, Multipliers
from jaxbl._model.labels import Label, labels
from jaxbl._model.problem import followers
from jaxbl._report.study import Study
from jaxbl._report.table import listed
from jaxbl._report.ties import Ties
from jaxbl._tolerances import tolerances

_BROKEN = 8  # the most rows that are listed
_CONFLICTING = 12
_WIDTH = 96


class Names(NamedTuple):
    """The level and the label of each scalar, with the leader's first."""

    variables: list[tuple[str, Label]]
    rows: list[tuple[str, Label]]

    @staticmethod
    def of(flat: Flat) -> "Names":
        problem, kinds = flat.source.problem, Multipliers._fields
        leader, levels = problem.leader, list(followers(problem).values())
        members = [(i,) * flat.several for i in range(len(levels))]
        variables = [("leader", label) for label in labels(leader.variables, "x")]
        for level, member in zip(levels, members, strict=True):
            variables += [("follower", one) for one in labels(level.variables, "y", None, member)]
        written = flat.leader.written.outputs
        rows = [("leader", one) for k in kinds for one in labels(written[k], k, getattr(leader, k))]
        shapes = flat.multipliers.tree(
            jax.ShapeDtypeStruct(s, bool) for s in flat.multipliers.shapes
        )
        for kind, trees in zip(kinds, shapes, strict=True):
            trees = trees if flat.several else [trees]
            for tree, level, member in zip(trees, levels, members, strict=True):
                own = labels(tree, kind, getattr(level, kind), member)
                rows += [("follower", label) for label in own]
        return Names(variables, rows)


def paragraph(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)


def not_finite(study: Study, names: Names) -> list[str]:
    """The functions that are NaN, or infinite where that is no limit, or else have such a slope."""
    values, sizes, flat = study.found.values, study.found.sizes, study.flat
    roles = ["leader", *followers(flat.source.problem)]
    for faulty, what in (
        (np.isnan(values) | (values == np.inf), "NaN or infinite"),
        (np.isnan(sizes) & np.isfinite(values), "with a gradient that is not finite"),
    ):
        culprits = [f"the {roles[i]}'s objective" for i in np.flatnonzero(faulty[study.objectives])]
        for row in np.flatnonzero(np.delete(faulty, study.objectives)):
            level, label = names.rows[row]
            kind = Multipliers._fields[int(study.equality[row])]
            culprits.append(f"the {level}'s {kind} ({label})")
        if culprits:
            return [paragraph(f"At this point, {what}: {listed(culprits)}.")]
    return []


def broken(study: Study, names: Names) -> list[str]:
    """Rows and bounds, with the worst first."""
    errors = np.append(study.rows.error, study.variables.error)
    places = [*names.rows, *((level, f"a bound of {label}") for level, label in names.variables)]
    order = np.argsort(-errors, kind="stable")[: np.count_nonzero(errors)]
    lines = [f"  {places[i][0]:9} {places[i][1]}, by {errors[i]:.4g}" for i in order[:_BROKEN]]
    if len(order) > _BROKEN:
        lines.append(f"  and {len(order) - _BROKEN:,} more")
    return ["\n".join(["Broken, worst first:", *lines])] if lines else []


def conflicting(study: Study, names: Names, rows: np.ndarray, bounds: np.ndarray) -> list[str]:
    """The arguments are those that `Study.follower_conflict` gives."""
    leaders, size, y = len(study.point.x), len(study.point.y), study.flat.y
    parts = [str(names.rows[study.leader_rows + row][1]) for row in rows]
    for upper, i in zip(*np.divmod(bounds, size), strict=True):
        side = f"<= {y.high[i]:.6g}" if upper else f">= {y.low[i]:.6g}"
        parts.append(f"{names.variables[leaders + i][1]} {side}")
    whole = " in whole numbers" * bool(y.integer.any())
    text = (
        f"At this x the follower cannot meet these together{whole}: {listed(parts, _CONFLICTING)}."
    )
    return [paragraph(text)] if parts else []


def ties(study: Study, names: Names, found: Ties) -> list[str]:
    rows = [row for row in found.rows if not study.rows.error[row]]
    value, sign = study.leader_value, study.flat.leader.sign
    size = max(abs(value), np.nan_to_num(study.found.sizes[0]))
    harms = [f"breaks {listed([names.rows[row][1] for row in rows])}"] * bool(rows)
    if found.value - value > 10 * tolerances().binding * size:
        harms.insert(0, f"gives the leader {sign * found.value + 0.0:.6g}")
    text = (
        f"The answer rests on a tie: another best response {', and one '.join(harms)}. "
        "For an x that is safe from that, solve with Problem(..., pessimistic=True)."
    )
    return [paragraph(text)] if harms else []


def loose(names: Names, variables: np.ndarray) -> list[str]:
    moving = listed([names.variables[i][1] for i in variables])
    text = f"x is not unique to first order: {moving} can change, and the leader's value stays."
    return [paragraph(text)] if len(variables) else []
