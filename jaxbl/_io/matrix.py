"""The linear program in an MPS file. Every entry is either used, or refused with its line."""

import math
import re
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxbl._io import text
from jaxbl._io.cards import Card, Fault, cards

_INFINITE = 1e20  # a limit of this size stands for none
_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([ED][+-]?[0-9]+)?|INF|INFINITY)")
_SENSES = dict.fromkeys(("MIN", "MINIMIZE", "MINIMISE"), False)
_SENSES |= dict.fromkeys(("MAX", "MAXIMIZE", "MAXIMISE"), True)
# For each type of bound: what it makes the lower and the upper one. NaN stands for its number.
_BOUNDS: dict[str, tuple[float | None, float | None]] = {
    **dict.fromkeys(("LO", "LI"), (math.nan, None)),
    **dict.fromkeys(("UP", "UI"), (None, math.nan)),
    "FX": (math.nan, math.nan),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "FR": (-math.inf, math.inf),
    "BV": (0.0, 1.0),
}


class Matrix(NamedTuple):
    """Rows `row_low <= entries @ z <= row_high`, over a box, with an objective."""

    columns: list[str]
    low: np.ndarray
    high: np.ndarray
    whole: np.ndarray
    cost: np.ndarray
    offset: float
    maximize: bool
    rows: list[str]
    entries: sparse.csr_array
    row_low: np.ndarray
    row_high: np.ndarray


class _Reader:
    """What the cards so far have said. The last of them is the one that a fault blames."""

    def __init__(self) -> None:
        self.card = Card(0, "", [])
        self.maximize: bool | None = None
        self.objective: str | None = None
        self.rows: dict[str, int] = {}  # with the objective, and any other row of type N
        self.kinds: list[str] = []
        self.columns: dict[str, int] = {}
        self.whole: list[bool] = []
        self.marked = False  # whether an integer marker is open
        self.entries = array("d"), array("q"), array("q")  # values, rows and columns
        self.in_column: set[int] = set()  # the rows of the last one
        self.sets: dict[str, str] = {}  # the one name that each section's entries may carry
        self.limits: dict[str, dict[int, float]] = {k: {} for k in ("RHS", "RANGES", "low", "high")}
        self.bound_lines: dict[int, int] = {}
        self.objective_line = 0

    def fault(self, cause: str) -> Fault:
        return Fault(self.card.line, cause)

    def _number(self, word: str) -> float:
        if not _NUMBER.fullmatch(word := word.upper()):
            raise self.fault(f"expected a number, not {word[:40]!r}.")
        value = float(word.replace("D", "E"))
        return value if abs(value) < _INFINITE else math.copysign(math.inf, value)

    def _pairs(self, fields: list[str]) -> Iterator[tuple[int, float]]:
        if not fields or len(fields) % 2:
            raise self.fault(f"expected rows, each with a number, under {self.card.section}.")
        for name, word in zip(fields[::2], fields[1::2], strict=True):
            if name not in self.rows:
                raise self.fault(f"row {name[:40]!r} is not defined under ROWS.")
            yield self.rows[name], self._number(word)

    def _check_set(self, name: str) -> None:
        section = self.card.section
        if self.sets.setdefault(section, name) != name:
            raise self.fault(f"{name[:40]!r} begins a second set under {section}. Keep one set.")

    def _give(self, table: str, place: int, value: float) -> None:
        if self.limits[table].setdefault(place, value) != value:
            raise self.fault(f"this contradicts an earlier entry of {self.card.section}. Keep one.")

    def _sense(self, fields: list[str]) -> None:
        if (sense := _SENSES.get(fields[0].upper())) is None:
            raise self.fault(f"OBJSENSE must be MIN or MAX, not {fields[0][:40]!r}.")
        if self.maximize not in (None, sense):
            raise self.fault("this OBJSENSE contradicts an earlier one. Keep one.")
        self.maximize = sense

    def _objective(self, fields: list[str]) -> None:
        if self.objective is not None:
            raise self.fault("OBJNAME names a second row. Keep one.")
        self.objective, self.objective_line = fields[0], self.card.line

    def _row(self, fields: list[str]) -> None:
        if fields[0].upper() not in ("N", "L", "G", "E") or len(fields) != 2:
            found = " ".join(fields)[:40]
            raise self.fault(f"expected N, L, G or E and a name under ROWS, not {found!r}.")
        if self.rows.setdefault(fields[1], len(self.kinds)) != len(self.kinds):
            raise self.fault(f"an earlier row has the same name, {fields[1][:40]!r}. Rename one.")
        self.kinds.append(fields[0].upper())

    def _column(self, fields: list[str]) -> None:
        name, words = fields[0], [field.upper() for field in fields[-2:]]
        if words[0] == "'MARKER'":
            if words[-1] not in ("'INTORG'", "'INTEND'"):
                raise self.fault("a MARKER must be 'INTORG' or 'INTEND'; read_mps takes no SOS.")
            self.marked = words[-1] == "'INTORG'"
            return
        if name not in self.columns:
            self.columns[name], self.in_column = len(self.whole), set()
            self.whole.append(self.marked)
        elif self.columns[name] != len(self.whole) - 1:
            raise self.fault(f"an earlier column has the same name, {name[:40]!r}. Join them.")
        values, rows, columns = self.entries
        for row, value in self._pairs(fields[1:]):
            if row in self.in_column or math.isinf(value):
                raise self.fault(f"column {name[:40]!r} needs one finite number for each row.")
            self.in_column.add(row)
            values.append(value)
            rows.append(row)
            columns.append(len(self.whole) - 1)

    def _side(self, fields: list[str]) -> None:
        """An entry of RHS or RANGES. The name of its set may be left out."""
        named, section = len(fields) % 2, self.card.section
        for row, value in self._pairs(fields[named:]):
            kind = self.kinds[row]
            open_side = {"L": math.inf, "G": -math.inf}.get(kind)
            if section == "RHS" and math.isinf(value) and value != open_side:
                raise self.fault(f"a row of type {kind} cannot have {value} under RHS.")
            if section == "RANGES" and kind == "N":
                raise self.fault("a row of type N can have no entry under RANGES.")
            self._give(section, row, value)
        self._check_set(fields[0] if named else "")

    def _bound(self, fields: list[str]) -> None:
        kind, *rest = fields
        if (kind := kind.upper()) not in _BOUNDS:
            if kind in ("SC", "SI"):
                raise self.fault("this column is semi-continuous, which read_mps does not take.")
            raise self.fault(f"{kind[:40]!r} is no type of bound. Use one of {', '.join(_BOUNDS)}.")
        numbered = any(side is not None and math.isnan(side) for side in _BOUNDS[kind])
        spare = len(rest) == 3 or (
            len(rest) == 2 and rest[1] not in self.columns and _NUMBER.fullmatch(rest[1])
        )
        value = self._number(rest.pop()) if rest and (numbered or spare) else math.nan
        if len(rest) not in (1, 2):
            raise self.fault(f"expected a set, a column and a number after {kind}.")
        if (column := self.columns.get(rest[-1])) is None:
            raise self.fault(f"column {rest[-1][:40]!r} has a bound, but is not in COLUMNS.")
        self._check_set(rest[0] if len(rest) == 2 else "")
        for table, side in zip(("low", "high"), _BOUNDS[kind], strict=True):
            if side is not None:
                self._give(table, column, value if math.isnan(side) else side)
        self.whole[column] |= kind in ("LI", "UI", "BV")
        self.bound_lines[column] = self.card.line

    def take(self, card: Card) -> None:
        """A field past the second that begins with $, and is no name, begins a comment."""
        self.card, fields = card, card.fields
        for place, field in enumerate(fields[2:], 2):
            if field[0] == "$" and field not in self.rows and field not in self.columns:
                fields = fields[:place]
                break
        if fields:
            steps = {"OBJSENSE": self._sense, "OBJNAME": self._objective, "ROWS": self._row}
            steps |= {"COLUMNS": self._column, "BOUNDS": self._bound}
            steps.get(card.section, self._side)(fields)

    def _vector(self, table: str, size: int, default: float) -> np.ndarray:
        vector = np.full(size, default)
        vector[list(self.limits[table])] = list(self.limits[table].values())
        return vector

    def _box(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An integer with no bound is binary. A negative upper bound alone leaves no lower one."""
        whole = np.array(self.whole, bool)
        low, high = (self._vector(table, len(whole), math.nan) for table in ("low", "high"))
        high[whole & np.isnan(low) & np.isnan(high)] = 1
        low = np.where(np.isnan(low), np.where(high < 0, -np.inf, 0), low)
        high[np.isnan(high)] = np.inf
        empty = np.where(whole, np.ceil(low) > np.floor(high), low > high)
        for column in np.flatnonzero(empty | (low == np.inf) | (high == -np.inf)).tolist():
            cause = f"column {list(self.columns)[column][:40]!r} has bounds that leave no value."
            raise Fault(self.bound_lines[column], cause)
        return low, high, whole

    def matrix(self) -> Matrix:
        kinds, names = np.array(self.kinds, str), list(self.rows)
        free, kept = np.flatnonzero(kinds == "N").tolist(), np.flatnonzero(kinds != "N")
        if self.objective is not None and self.rows.get(self.objective) not in free:
            raise Fault(self.objective_line, "OBJNAME must name a row of type N.")
        objective = free[:1] if self.objective is None else [self.rows[self.objective]]
        values, *places = map(np.array, self.entries)
        entries = sparse.csr_array((values, places), (len(names), len(self.columns)))
        entries.eliminate_zeros()
        side, span = (
            self._vector("RHS", len(names), 0.0),
            self._vector("RANGES", len(names), math.nan),
        )
        width = np.where(np.isnan(span), np.where(kinds == "E", 0, np.inf), abs(span))
        below = (kinds == "L") | (kinds == "E") & (span < 0)
        with np.errstate(invalid="ignore"):  # an infinite side has no other
            row_low = np.where(below, np.where(np.isinf(side), -np.inf, side - width), side)
            row_high = np.where(below, side, np.where(np.isinf(side), np.inf, side + width))
        return Matrix(
            list(self.columns),
            *self._box(),
            cost=entries[objective].sum(0),
            offset=-float(side[objective].sum()),
            maximize=bool(self.maximize),
            rows=[names[row] for row in kept],
            entries=entries[kept],
            row_low=row_low[kept],
            row_high=row_high[kept],
        )


def read(file: Path) -> Matrix:
    """In free format, or else in fixed. Of two faults, the later one is in the right format."""
    faults = []
    for fixed in (False, True):
        reader = _Reader()
        try:
            for card in cards(file, fixed):
                reader.take(card)
            return reader.matrix()
        except Fault as fault:
            faults.append((reader.card.line, fault))
    worst = max(faults, key=lambda pair: pair[0])[1]
    raise text.fault(file, worst.line, worst.cause)
