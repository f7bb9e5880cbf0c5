"""The file format: a NumPy .npz archive of arrays and one JSON header, with no pickle."""

import contextlib
import io
import json
import os
import shutil
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 4


def path_of(name: str, path: Any) -> Path:
    """A user's path, checked early so that no work is lost to it later."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file's path, not {type(path).__name__}.")
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{name}={str(path)!r} is a folder. Name a file.")
    target = Path(os.path.realpath(path))
    if target.is_symlink():
        raise OSError(f"{name}={str(path)!r} is a loop of symbolic links. Name a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"{name}: the folder {str(target.parent)!r} does not exist. Create it first."
        )
    return path


def write(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace the file in one step: a reader finds the old one or the new one, whole.

    A symbolic link is followed, and the old file's permissions and owner are kept.
    """
    text = json.dumps({"format": "jaxbl", "version": VERSION, "kind": kind, **header})
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".jaxbl-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if path.exists():
                _copy_access(path, draft)
            np.savez(file, header=np.array(text), allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    _sync(path.parent)


def _copy_access(old: Path, new: Path) -> None:
    stat = old.stat()
    # Only root may give a file away, and some systems know neither owners nor modes.
    for owners in ((-1, stat.st_gid), (stat.st_uid, -1)):
        with contextlib.suppress(OSError, AttributeError):
            os.chown(new, *owners)
    with contextlib.suppress(OSError):
        shutil.copymode(old, new)


def _sync(folder: Path) -> None:
    """Make a rename outlast a power cut, where the system can sync a folder."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def read(
    path: Path, kind: str, content: bytes | None = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file of this kind, whose `content` may be known already."""
    with path.open("rb") if content is None else io.BytesIO(content) as file:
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
