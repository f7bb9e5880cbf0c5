"""The lines of an MPS file as fields, each under its section, in free or in fixed format."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxbl._io import text

_HEADING = ("NAME", "OBJSENSE", "OBJNAME")  # their value may stand on their own line
_TABLES = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_NOT_LINEAR = ("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "INDICATORS")
_SYNONYMS = {"OBJSENS": "OBJSENSE"}
_SENSE = re.compile(r"\*SENSE:\s*(\w+)", re.IGNORECASE)  # PuLP's only record of it
_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))  # of fixed format


class Card(NamedTuple):
    line: int
    section: str
    fields: list[str]


class Fault(ValueError):
    """What is wrong with one line."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line, self.cause = line, cause


def _fixed_fields(number: int, line: str) -> list[str]:
    """A name may hold spaces, so all that lies between the fields must be blank."""
    line = re.sub(r"^(.{14}|.{39})\$.*", r"\1", line)
    ends = zip((0, *(end for _, end in _FIELDS)), (*(a for a, _ in _FIELDS), None), strict=True)
    if any(line[a:b].strip() for a, b in ends):
        raise Fault(number, "this line does not keep to the columns of fixed format.")
    return [field for a, b in _FIELDS if (field := line[a:b].strip())]


def _section_begun(number: int, line: str, section: str) -> str | None:
    """The section that a line begins, if it is no entry of the current one."""
    first, *rest = line.split()
    word, flush = first.upper().removesuffix(":"), not line[0].isspace()
    word = _SYNONYMS.get(word, word)
    if word in _NOT_LINEAR and (not rest or (flush and word[0] in "QC" and len(rest) < 4)):
        raise Fault(number, f"read_mps takes linear models, with no {word}.")
    if section == "ENDATA":
        return None
    if word in (*_TABLES, "ENDATA") and not rest:
        return word
    if word in _HEADING and (not section or (flush and (section not in _TABLES or len(rest) < 2))):
        return word
    if word in _HEADING and not rest:
        return word
    if section in ("", "NAME"):
        raise Fault(number, f"expected ROWS, not {first[:40]!r}. Is this MPS?")
    if flush and not rest and section in _TABLES:
        raise Fault(number, f"read_mps knows no section {first[:40]!r}. Remove it.")
    return None


def cards(file: Path, fixed: bool) -> Iterator[Card]:
    """All entries up to ENDATA."""
    section = ""
    for (number, line), (following, _) in itertools.pairwise(
        itertools.chain(text.lines(file), [(0, "")])
    ):
        if line.startswith("*"):
            if not section and (sense := _SENSE.fullmatch(line)):
                yield Card(number, "OBJSENSE", [sense[1]])
        elif begun := _section_begun(number, line, section):
            section, value = begun, line.split(None, 1)[1:]
            if value and section != "NAME":
                yield Card(number, section, value)
        elif section in _HEADING:
            yield Card(number, section, [line.strip()])
        elif section != "ENDATA" and following:  # a last line may have been cut short
            marker = "'MARKER'" in line.upper()  # writers put its words in any column
            yield Card(
                number,
                section,
                _fixed_fields(number, line) if fixed and not marker else line.split(),
            )
    if section != "ENDATA":
        raise ValueError(f"{file} does not end with ENDATA. Is it an MPS file, and whole?")
