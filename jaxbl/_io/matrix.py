"""The linear program in an MPS file, read by HiGHS."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxbl._io import text

_SECTIONS = {"NAME", "OBJSENSE", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_NOT_LINEAR = {"QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "INDICATORS"}
_MARKER = re.compile(r"'(marker|intorg|intend)'", re.IGNORECASE)
_SMALLEST = 1e-12  # HiGHS drops coefficients up to this size, and takes no lower setting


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


def _tidied(file: Path, declared: set[str]) -> Iterator[str]:
    """The lines, with keywords in the capitals that HiGHS needs. Adds columns to `declared`."""
    section = ""
    for number, line in text.lines(file):
        if line.startswith("*"):
            continue
        first, *rest = line.split(None, 1)
        word = first.upper().removesuffix(":")
        if not rest or not section or (word in ("OBJSENSE", "QCMATRIX") and line[0] == first[0]):
            if word in _NOT_LINEAR:
                raise text.fault(file, number, f"read_mps takes linear models, with no {word}.")
            if word in _SECTIONS:
                section = word
                yield f"{word} {rest[0].upper()}" if rest and word == "OBJSENSE" else word
                continue
        if section == "COLUMNS":
            declared.add(first)
            line = _MARKER.sub(lambda found: found[0].upper(), line) if "'" in line else line
        elif section in ("OBJSENSE", "ROWS", "BOUNDS"):
            line = line.replace(first, word, 1)
        elif section in ("", "NAME"):
            raise text.fault(file, number, f"expected ROWS, not {first[:40]!r}. Is this MPS?")
        yield line
    if section != "ENDATA":
        raise ValueError(f"{file} does not end with ENDATA. Is it an MPS file, and whole?")


def _line_of(file: Path, words: list[str]) -> int | None:
    """The last line that holds all of these words."""
    found = [n for n, line in text.lines(file) if all(word in line for word in words)]
    return found[-1] if words and found else None


def _refusal(file: Path, cause: str) -> ValueError:
    """HiGHS counts no lines, but it quotes what it found."""
    line = _line_of(file, re.findall(r'"([^"]+)"', cause))
    cause = f"{cause}. Correct the MPS file."
    return ValueError(f"{file}: {cause}") if line is None else text.fault(file, line, cause)


def _parsed(file: Path, declared: set[str]) -> Any:
    try:
        import highspy
    except ImportError as error:
        raise ImportError(
            "read_mps needs HiGHS. Run `pip install highspy`, or install jaxbl's extra `mps`."
        ) from error
    reader, messages = highspy.Highs(), list[str]()
    reader.setOptionValue("log_to_console", False)
    reader.setOptionValue("small_matrix_value", _SMALLEST)
    reader.cbLogging.subscribe(lambda event: messages.append(event.message.strip()))
    with tempfile.TemporaryDirectory() as folder:
        tidy = Path(folder, "model.mps")
        with tidy.open("w", encoding="utf-8") as stream:
            stream.writelines(f"{line}\n" for line in _tidied(file, declared))
        failed = reader.readModel(str(tidy)) == highspy.HighsStatus.kError
    # What HiGHS would ignore with a warning is part of the model.
    for message in messages:
        if message.startswith("ERROR") or re.search(r": ignored$|same name", message):
            cause = message.partition(":")[2].removesuffix(": ignored").strip()
            raise _refusal(file, cause.replace(str(tidy), file.name))
    if failed:
        raise _refusal(file, "HiGHS cannot read it")
    return reader.getLp()


def read(file: Path) -> Matrix:
    declared: set[str] = set()
    model = _parsed(file, declared)
    columns, low, high = model.col_names_, np.array(model.col_lower_), np.array(model.col_upper_)
    kinds = np.array([int(kind) for kind in model.integrality_] or [0] * len(columns))
    whole = kinds == 1
    empty = np.where(whole, np.ceil(low) > np.floor(high), low > high) | (low == np.inf)
    faults = {
        "has a bound, but is not in COLUMNS": [name.split()[0] not in declared for name in columns],
        "is semi-continuous, which read_mps does not take": kinds > 1,
        "has bounds that leave no value": empty | (high == -np.inf),
        "has an infinite cost": ~np.isfinite(model.col_cost_),
    }
    for cause, found in faults.items():
        if np.any(found):
            raise _refusal(file, f'column "{columns[np.argmax(found)]}" {cause}')
    stored, shape = model.a_matrix_, (model.num_row_, model.num_col_)
    return Matrix(
        columns=columns,
        low=low,
        high=high,
        whole=whole,
        cost=np.array(model.col_cost_),
        offset=model.offset_,
        maximize=model.sense_.name == "kMaximize",
        rows=model.row_names_,
        entries=sparse.csc_array((stored.value_, stored.index_, stored.start_), shape).tocsr(),
        row_low=np.array(model.row_lower_),
        row_high=np.array(model.row_upper_),
    )
