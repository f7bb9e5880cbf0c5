"""A user's file as lines of text, whatever its compression, byte-order mark and line ends."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

LIMIT = 128 * 2**20  # bytes of text in one file
_GZIP = b"\x1f\x8b"
_MARKS = {  # the longer marks begin like the shorter ones
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def existing(argument: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{argument} must be the path of a file, not {path!r}.")
    if not (file := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"There is no file {file}. Check the path given as {argument}.")
    return file


def fault(file: Path, line: int, cause: str) -> ValueError:
    return ValueError(f"{file}, line {line}: {cause}")


def _content(file: Path) -> bytes:
    with file.open("rb") as raw:
        try:
            source = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP) else raw
            blocks, size = [], 0
            while size <= LIMIT and (block := source.read(2**20)):
                blocks.append(block)
                size += len(block)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{file} is a damaged gzip file: {error}. Fetch it again.") from None
    if size > LIMIT:
        raise ValueError(
            f"{file} is too large: read_mps has a limit of {LIMIT // 2**20} MiB of text in a file. "
            "Reduce the model."
        )
    return b"".join(blocks)


def lines(file: Path) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, with its number."""
    content = _content(file)
    encoding = next((name for name in _MARKS if content.startswith(_MARKS[name])), "utf-8-sig")
    stream = io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace")
    for number, line in enumerate(stream, 1):
        if "\ufffd" in line or "\0" in line:
            if line.lstrip().startswith(("*", "#")):
                continue
            raise fault(file, number, "this is not text in UTF-8. Save the file as UTF-8.")
        if line := line.rstrip():
            yield number, line
