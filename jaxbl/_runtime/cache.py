"""Programs on disk. JAX's cache saves compiling them, and the files here save tracing them.

A file is named by a digest of all that its program follows from. It holds a checksum, then the
program as `jax.export` stores it. Whatever goes wrong with one costs only the time to trace again.
"""

import ast
import contextlib
import functools
import hashlib
import importlib
import os
import sys
import threading
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import optax
import scipy
from jax import export

from jaxbl._jaxpr.fingerprint import digest

LIMIT = 256 * 2**20  # bytes of compiled programs, where the command line chooses the folder
TRACED_LIMIT = 64 * 2**20  # bytes of traced ones
_CHECKSUM = hashlib.sha256().digest_size
_ZSTANDARD = bytes.fromhex("28b52ffd")  # how its data begin
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_IDLE_SETTINGS = ("cache", "log", "explain", "traceback")  # these change no program

_SOURCE = digest(file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py")))
_lock = threading.Lock()
_thresholds: list[float] = []  # the user's, and then 0 for each further compilation under way


class NotExportable(Exception):
    """`jax.export` cannot store a program."""


def folder() -> Path | None:
    """Where traced programs are kept, if JAX keeps compiled ones on a local disk."""
    settings = jax.config.values
    place = settings["jax_compilation_cache_dir"]
    if not place or "://" in str(place) or not settings["jax_enable_compilation_cache"]:
        return None
    return Path(place, "jaxbl-traced")


@contextlib.contextmanager
def in_use() -> Iterator[None]:
    """For the command line: keep programs between runs. A folder of the user's is left to JAX."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        yield
        return
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxbl")
    jax.config.update("jax_compilation_cache_dir", str(own))
    try:
        yield
    finally:
        prune(own, LIMIT)


def _is_whole(content: bytes) -> bool:
    """Of an entry of JAX's, which zlib or Zstandard has compressed."""
    with contextlib.suppress(Exception):  # each library has errors of its own
        if not content.startswith(_ZSTANDARD):
            return bool(zlib.decompress(content))
        name = "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"
        return bool(importlib.import_module(name).decompress(content))
    return False


@functools.cache
def _drop_damaged(place: Path) -> None:
    """JAX never replaces an entry that a full disk has cut short. Each of ours is checked once."""
    stamp, began = place / "jaxbl-checked", time.time()
    with contextlib.suppress(OSError):
        since = stamp.stat().st_mtime if stamp.exists() else 0.0
        for file in place.glob("jit__*-cache"):
            if file.stat().st_mtime >= since and not _is_whole(file.read_bytes()):
                file.unlink()
        stamp.touch()
        os.utime(stamp, (began - 1, began - 1))  # a file's clock may lag


@contextlib.contextmanager
def keeping_all() -> Iterator[None]:
    """By default JAX keeps no program that compiled in under a second, as two of a solve's do."""
    if (place := folder()) is None:
        yield
        return
    _drop_damaged(place.parent)
    with _lock:  # several threads may be compiling
        _thresholds.append(jax.config.values[_THRESHOLD])
        jax.config.update(_THRESHOLD, 0)
    try:
        yield
    finally:
        with _lock:
            jax.config.update(_THRESHOLD, _thresholds.pop())


def prune(place: Path, limit: int) -> None:
    """Delete the programs used longest ago. JAX's own limit would need another package."""
    entries = []
    for file in place.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process may be pruning too
            stat = file.stat()
            entries.append((max(stat.st_atime, stat.st_mtime), stat.st_size, file))
    for _, size, file in sorted(entries, reverse=True):
        limit -= size
        if limit < 0:
            with contextlib.suppress(OSError):
                file.unlink()


def _environment() -> list[Any]:
    settings = sorted(jax.config.values.items())
    return [
        _SOURCE,
        [library.__version__ for library in (jax, jaxlib, np, optax, scipy)],
        jax.default_backend(),
        [pair for pair in settings if not any(word in pair[0] for word in _IDLE_SETTINGS)],
    ]


def _read(file: Path) -> bytes | None:
    try:
        content = file.read_bytes()
    except OSError:
        return None
    checksum, body = content[:_CHECKSUM], content[_CHECKSUM:]
    return body if hashlib.sha256(file.name.encode() + body).digest() == checksum else None


def _write(file: Path, body: bytes) -> None:
    draft = file.with_name(f"{uuid.uuid4().hex}-cache")  # so that it is pruned if it is left behind
    with contextlib.suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(hashlib.sha256(file.name.encode() + body).digest() + body)
        draft.replace(file)
        prune(file.parent, TRACED_LIMIT)


def _outline(structure: Any) -> Any:
    """A pytree's structure as plain values. It holds sequences, and our records or optax's."""
    if (node := structure.node_data()) is None:
        return 0
    kind, static = node
    return kind.__module__, kind.__name__, static or (), list(map(_outline, structure.children()))


def _example(outline: Any) -> Any:
    """A pytree that has this outline."""
    if outline == 0:
        return 0
    module, name, static, children = outline
    children = list(map(_example, children))
    if module.startswith(("jaxbl._", "optax.")):
        return getattr(sys.modules[module], name)(*children, *static)
    return {"list": children, "tuple": tuple(children), "NoneType": None}[name]


def _platforms(inputs: tuple) -> list[str] | None:
    """Where a call runs: the CPU, or None for the default backend."""
    arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))
    placed = (device for array in arrays if array.committed for device in array.devices())
    device = next(placed, jax.config.values["jax_default_device"])
    return (
        ["cpu"] if getattr(device, "platform", device) == "cpu" != jax.default_backend() else None
    )


def _traced(function: Callable[..., Any], inputs: tuple, platforms: list[str] | None) -> bytes:
    """A line with the outline of a function's results, and then its program over leaves."""
    leaves, structure = jax.tree.flatten(inputs)
    outlines = []

    def over_leaves(*leaves: Any) -> list[Any]:
        results, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        outlines.append(_outline(shape))
        return results

    try:
        program = export.export(jax.jit(over_leaves), platforms=platforms)(*leaves).serialize()
    except (ValueError, NotImplementedError) as error:
        raise NotExportable from error
    return f"{outlines[0]!r}\n".encode() + bytes(program)


def exported(name: Any, function: Callable[..., Any], inputs: tuple) -> Callable[..., Any]:
    """The function for inputs like these, from its file if there is one."""
    place = folder()
    assert place is not None
    platforms = _platforms(inputs)
    file = place / f"{digest([name, platforms, *_environment()])}-cache"
    if (body := _read(file)) is None:
        _write(file, body := _traced(function, inputs, platforms))
    outline, _, content = body.partition(b"\n")
    structure = jax.tree.structure(_example(ast.literal_eval(outline.decode())))
    program = export.deserialize(bytearray(content))
    return lambda *inputs: jax.tree.unflatten(structure, program.call(*jax.tree.leaves(inputs)))
