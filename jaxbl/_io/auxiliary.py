"""An AUX file, in either of MibS's dialects. It says what belongs to the follower."""

import collections
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxbl._io import text

# Each keyword that takes one value, by its name in the index-based dialect.
_KEYS = {key: key for key in ("N", "M", "LC", "LR", "LO", "OS", "IC", "IB")} | {
    "@NUMVARS": "N",
    "@NUMCONSTRS": "M",
    "@NUMCONSTR": "M",
    "@OBJSENSE": "OS",
}
_BEGIN = re.compile(r"@(VARS|CONSTRS|CONSTR|CONSTS)BEGIN")
_END = re.compile(r"@(VARS|CONSTRS|CONSTR|CONSTS)END")
_LABELS = ("@NAME", "@MPS", "@LP")  # a line of free text follows
_SENSES = {"MIN": 1, "MINIMIZE": 1, "MAX": -1, "MAXIMIZE": -1}
_WHOLE = re.compile(r"[+-]?[0-9]{1,18}")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


class Token(NamedTuple):
    word: str
    line: int
    is_name: bool = False  # if so it is no index, even if it is all digits

    def __str__(self) -> str:
        return repr(self.word[:40])


class Follower(NamedTuple):
    columns: np.ndarray
    rows: np.ndarray
    cost: np.ndarray  # of those columns
    maximize: bool


class Auxiliary:
    """The values of each key in a file. Their meaning is checked as they are asked for."""

    def __init__(self, file: Path) -> None:
        self.file = file
        self._values: dict[str, list[Token]] = collections.defaultdict(list)
        self._tokens = collections.deque(
            Token(word, number)
            for number, line in text.lines(file)
            if not line.lstrip().startswith(("*", "#"))
            for word in line.split()
        )
        self._last = self._tokens[-1].line if self._tokens else 1
        self._skipped: list[Token] = []
        while self._tokens:
            self._read_entry(self._tokens.popleft())

    def _fault(self, token: Token, cause: str) -> ValueError:
        return text.fault(self.file, token.line, cause)

    def _read_entry(self, token: Token) -> None:
        keyword = token.word.upper()
        if keyword in _KEYS:
            self._values[_KEYS[keyword]].append(self._value_after(token))
        elif section := _BEGIN.fullmatch(keyword):
            self._read_section(of_columns=section[1] == "VARS")
        elif keyword in _LABELS:
            label = self._tokens[0].line if self._has_more() else None
            while self._tokens and self._tokens[0].line == label:
                self._tokens.popleft()
        elif not _END.fullmatch(keyword):
            self._skipped.append(token)

    def _has_more(self) -> bool:
        """Whether a word comes before the next section."""
        return bool(self._tokens) and not self._tokens[0].word.startswith("@")

    def _value_after(self, token: Token) -> Token:
        if not self._has_more():
            raise self._fault(token, f"{token} has no value after it. Add one.")
        return self._tokens.popleft()

    def _read_section(self, of_columns: bool) -> None:
        """It needs no end marker. Once it is full, a keyword ends it too."""
        names, counts = (self._values[key] for key in (("LC", "N") if of_columns else ("LR", "M")))
        while self._has_more():
            full = counts and counts[0].word == str(len(names))
            if full and self._tokens[0].word.upper() in _KEYS:
                return
            names.append(name := self._tokens.popleft()._replace(is_name=True))
            if of_columns:
                self._values["LO"].append(cost := self._value_after(name))
                self._number(cost)

    def _single(self, key: str) -> Token | None:
        if len(found := self._values[key]) > 1:
            first, second, *_ = found
            raise self._fault(second, f"{key} was already given on line {first.line}. Keep one.")
        return found[0] if found else None

    def _required(self, key: str, meaning: str) -> Token:
        if (token := self._single(key)) is None:
            self._refuse_skipped()
            raise text.fault(self.file, self._last, f"the file ends with no {meaning}. Add it.")
        return token

    def _refuse_skipped(self) -> None:
        """Where something is missing, an unknown word is the likely cause."""
        for token in self._skipped:
            raise self._fault(token, f"{token} is no keyword of an AUX file. Correct or remove it.")

    def _number(self, token: Token) -> float:
        if not (_NUMBER.fullmatch(token.word) and math.isfinite(float(token.word))):
            raise self._fault(token, f"expected a finite number, not {token}.")
        return float(token.word)

    def _counted(self, key: str, count: Token, what: str) -> list[Token]:
        if not _WHOLE.fullmatch(count.word):
            raise self._fault(count, f"expected a whole number as a count, not {count}.")
        if int(count.word) != len(found := self._values[key]):
            self._refuse_skipped()
            raise self._fault(
                count,
                f"the count is {count.word}, but the file lists {len(found)} {what}. "
                "Correct the count or the list.",
            )
        return found

    def _indices(self, tokens: list[Token], names: Sequence[str], what: str) -> np.ndarray:
        by_index = all(_WHOLE.fullmatch(token.word) and not token.is_name for token in tokens)
        known = {} if by_index else {name: index for index, name in enumerate(names)}
        seen: dict[int, Token] = {}
        for token in tokens:
            if token.word in known:
                index = known[token.word]
            elif token.is_name or not _WHOLE.fullmatch(token.word):
                raise self._fault(token, f"unknown name: the MPS file has no {what} {token}.")
            elif not 0 <= (index := int(token.word)) < len(names):
                raise self._fault(
                    token,
                    f"{what} index {index} is out of range. The model has {len(names)} {what}s, "
                    "counted from 0 and without the objective.",
                )
            if seen.setdefault(index, token) is not token:
                raise self._fault(token, f"{what} {token} is listed twice. Keep one.")
        return np.array(list(seen), int)

    def _maximizes(self) -> bool:
        if (sense := self._single("OS")) is None:
            self._refuse_skipped()
            return False
        sign = (
            float(sense.word) if _NUMBER.fullmatch(sense.word) else _SENSES.get(sense.word.upper())
        )
        if sign not in (1, -1):
            raise self._fault(sense, f"the sense must be 1, -1, MIN or MAX, not {sense}.")
        return sign == -1

    def interdiction(self, columns: int) -> tuple[np.ndarray, float] | None:
        """The cost of interdicting each of the MPS file's columns, and the budget."""
        if not (self._values["IC"] or self._values["IB"]):
            return None
        budget, costs = self._required("IB", "budget (IB)"), self._values["IC"]
        if len(costs) != columns:
            self._refuse_skipped()
            raise self._fault(
                (costs or [budget])[-1],
                f"the count of IC is {len(costs)}, but the MPS file has {columns} columns. "
                "Give one cost for each.",
            )
        return np.array(list(map(self._number, costs))), self._number(budget)

    def follower(self, columns: Sequence[str], rows: Sequence[str]) -> Follower:
        """The follower's part of a model that has these columns and rows."""
        size = self._required("N", "count of the follower's variables (N or @NUMVARS)")
        height = self._required("M", "count of the follower's rows (M or @NUMCONSTRS)")
        follower = Follower(
            columns=self._indices(self._counted("LC", size, "variables"), columns, "column"),
            rows=self._indices(self._counted("LR", height, "rows"), rows, "row"),
            cost=np.array([self._number(t) for t in self._counted("LO", size, "coefficients")]),
            maximize=self._maximizes(),
        )
        if not 0 < len(follower.columns) < len(columns):
            raise self._fault(size, "each level needs a variable, and this leaves one with none.")
        for token in self._skipped[:1]:  # as MibS does, but not silently
            warnings.warn(str(self._fault(token, f"skipped unknown {token}.")), stacklevel=3)
        return follower
