"""The file format: a NumPy .npz archive of arrays and one JSON header, with no pickle."""

import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 2


def path_of(name: str, path: Any) -> Path:
    """A user's path, checked early so that no work is lost to it later."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file's path, not {type(path).__name__}.")
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{name}={str(path)!r} is a folder. Name a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"{name}: the folder {str(path.parent)!r} does not exist. Create it first."
        )
    return path


def write(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace the file in one step: a reader finds the old one or the new one, whole."""
    text = json.dumps({"format": "jaxbl", "version": VERSION, "kind": kind, **header})
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, header=np.array(text), allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file of this kind."""
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays.pop("header")))
            ours, newer, found = (
                header["format"] == "jaxbl",
                header["version"] > VERSION,
                header["kind"],
            )
        except (
            zipfile.BadZipFile,
            OSError,
            EOFError,
            ValueError,
            KeyError,
            TypeError,
            RuntimeError,
        ):
            ours = False
    if not ours:
        raise ValueError(
            f"{path} is truncated, damaged or not a jaxbl {kind}. It was left as it is; "
            "restore it, delete it or use another path."
        )
    if newer:
        raise ValueError(
            f"{path} has format version {header['version']}, from a newer jaxbl. Upgrade jaxbl."
        )
    if found != kind:
        raise ValueError(
            f"{path} holds a {found}, not a {kind}. It was left as it is; use another path."
        )
    return header, arrays
