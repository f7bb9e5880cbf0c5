"""The result of `report`, and how it prints."""

import dataclasses
import math
from collections.abc import Container, Sequence
from typing import Any

from jaxbl._model.labels import Label

_LINES = 12  # the most that one list prints
_NAMES = 6  # and the most names in one sentence


def listed(names: Sequence[Any], most: int = _NAMES) -> str:
    """The first few, and a count of the others."""
    shown = ", ".join(map(str, names[:most]))
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def _span(values: list[float]) -> str:
    known = [value + 0.0 for value in values if not math.isnan(value)]
    if not known:
        return "nan"
    low, high = f"{min(known):.4g}", f"{max(known):.4g}"
    return (low if low == high else f"{low} to {high}") + ", some nan" * (len(known) < len(values))


def _binding(
    kind: str, entries: list[dict[str, Any]], broken: Container[tuple[str, str]] = ()
) -> list[str]:
    """One line for each name that has a binding entry, with the leader's first."""
    groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for entry in entries:
        groups.setdefault((entry["level"], entry["name"]), []).append(entry)
    lines, slack = [], []
    for (level, name), group in groups.items():
        if not (bound := [entry for entry in group if entry["binding"]]):
            slack += [name] * ((level, name) not in broken)
            continue
        gains = [entry["multiplier"] for entry in bound]
        worth = max((abs(gain) for gain in gains if not math.isnan(gain)), default=0)
        name = str(Label(name, bound[0]["index"])) if len(bound) == 1 else name
        cells = level, name, f"{len(bound):,} of {len(group):,}", _span(gains)
        lines.append((level != "leader", -worth, cells))
    table = [("", kind, "binding", "multiplier")]
    table += [line[2] for line in sorted(lines, key=lambda line: line[:2])[:_LINES]]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    text = ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table] if lines else []
    if len(lines) > _LINES:
        text.append(f"and {len(lines) - _LINES:,} more names that bind")
    if slack and kind == "rows":
        text.append(f"not binding: {listed(slack)}")
    return text


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What `report` gives. Its two lists go into `pandas.DataFrame` as they are.

    Attributes:
        variables: One dict for each scalar, with its `level`, `name`, `index`, `value`, whether a
            bound is `binding`, and that bound's `multiplier`.
        rows: The same for each scalar row. Its value is its function's.
        leader_value: The leader's objective, in its own sign.
        worst_value: The same, if the follower's ties go against the leader.
        central_value: The best that was found if the leader also chooses y, under all rows.
    """

    variables: list[dict[str, Any]]
    rows: list[dict[str, Any]]
    leader_value: float
    worst_value: float
    central_value: float
    _findings: tuple[str, ...] = ()
    _broken: frozenset[tuple[str, str]] = frozenset()  # the levels and names of rows not met

    def __repr__(self) -> str:
        values = [
            f"leader value   {self.leader_value:.6g}",
            f"worst value    {self.worst_value:<12.6g} if ties go against the leader",
            f"central value  {self.central_value:<12.6g} if the leader also chose y",
        ]
        findings = [line for finding in self._findings for line in finding.splitlines()]
        rows = _binding("rows", self.rows, self._broken)
        parts = values, findings, rows, _binding("bounds", self.variables)
        return "Report\n" + "\n\n".join("\n".join(f"  {line}" for line in p) for p in parts if p)
