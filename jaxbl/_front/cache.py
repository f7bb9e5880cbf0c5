"""The command line's folder of compiled programs."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax

LIMIT = 256 * 2**20  # bytes; a program takes a few MiB


@contextlib.contextmanager
def in_use() -> Iterator[None]:
    """Keep compiled programs between runs. A folder that the user has set up is left to JAX."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        yield
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxbl")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    try:
        yield
    finally:
        prune(folder, LIMIT)


def prune(folder: Path, limit: int) -> None:
    """Delete the programs used longest ago. JAX's own limit would need another package."""
    entries = []
    for file in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process may be pruning too
            stat = file.stat()
            entries.append((max(stat.st_atime, stat.st_mtime), stat.st_size, file))
    for _, size, file in sorted(entries, reverse=True):
        limit -= size
        if limit < 0:
            with contextlib.suppress(OSError):
                file.unlink()
