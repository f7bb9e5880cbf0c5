"""Tell whether anything that a model's functions close over has changed since they were traced.

Tracing again at every call would take longer than most compiled calls do. So the objects that the
functions can reach are listed once, and each call compares them by identity, and arrays by content.
"""

import array
import dis
import functools
import gc
import hashlib
import mmap
import operator
import sys
import types
from collections.abc import Iterable, Sequence

import jax
import numpy as np

_MOST = 200_000  # Past this many objects, tracing again is quicker than comparing them.
# The globals and classes of these packages hold none of a user's data.
_LIBRARIES = sys.stdlib_module_names - {"__main__"} | {
    *("jax", "jaxlib", "jaxbl", "numpy", "scipy", "pandas", "optax", "chex", "equinox", "flax")
}
Buffer = np.ndarray | array.array | bytearray  # numbers that can change in place
_IMMUTABLE = (int, float, complex, str, bytes, np.generic, jax.Array, types.CodeType)


def _package(module: object) -> str:
    return str(module).partition(".")[0]


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """Return the globals that some code and its inner functions read, and all names in them."""
    inner = [_names(own) for own in code.co_consts if isinstance(own, types.CodeType)]
    read = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return (
        frozenset(read).union(*(own[0] for own in inner)),
        frozenset(code.co_names).union(*(own[1] for own in inner)),
    )


def _read_by(function: types.FunctionType) -> list[object]:
    """Return what a function can read beside its arguments."""
    found = gc.get_referents(*function.__closure__ or ())
    found += [function.__code__, function.__defaults__, function.__kwdefaults__]
    if _package(function.__globals__.get("__name__")) in _LIBRARIES:
        return found
    read, names = _names(function.__code__)
    found += map(function.__globals__.get, read)
    found += [function.__globals__] * ("globals" in read)
    modules = set[types.ModuleType]()
    for own in found:  # the list grows, so that `package.module.array` is followed to its end
        users = isinstance(own, types.ModuleType) and _package(own.__name__) not in _LIBRARIES
        if users and own not in modules:
            modules.add(own)
            found += map(vars(own).get, names)
    return found


def _held_by(holder: object) -> Iterable[object]:
    """Return the objects that one refers to, as far as a user's data can be among them."""
    if isinstance(holder, types.FunctionType):
        return _read_by(holder)
    if isinstance(holder, dict):
        return [*holder, *holder.values()]
    if isinstance(holder, np.ndarray):
        attributes = getattr(holder, "__dict__", {}).values()  # such as a masked array's mask
        return [*attributes, *(holder.flat if holder.dtype == object else ())]
    if isinstance(holder, type):
        users = _package(holder.__module__) not in _LIBRARIES
        return [*vars(holder).values(), *holder.__bases__] if users else ()
    if isinstance(holder, types.ModuleType | types.BuiltinFunctionType):
        return [owner] if isinstance(owner := getattr(holder, "__self__", 0), dict) else ()
    if callable(holder) and hasattr(holder, "__wrapped__") and not hasattr(holder, "__self__"):
        return [holder.__wrapped__]  # the rest of a `jit` is its caches
    return gc.get_referents(holder)


def _reached(roots: Sequence[object]) -> list[object] | None:
    """Return every reference that leads on from the roots, or None if they are too many."""
    found, opened = list(roots), set[int]()
    for own in found:
        if id(own) not in opened and not isinstance(own, _IMMUTABLE):
            opened.add(id(own))
            found += _held_by(own)
            if len(found) > _MOST:
                return None
    return found


def _can_change(memory: object) -> bool:
    """Whether this array, or any memory that it is a view of, can be written to."""
    if isinstance(memory, np.ndarray):
        return memory.flags.writeable or _can_change(memory.base)
    return isinstance(memory, mmap.mmap)


def _content(buffer: Buffer) -> tuple[tuple[int, ...], bytes]:
    """Return an array's shape and the digest of its entries, which is empty if none can change."""
    view = np.asarray(buffer)
    if view.dtype.hasobject or not _can_change(view):
        return view.shape, b""
    entries = np.ascontiguousarray(view.T if view.flags.f_contiguous else view)
    return view.shape, hashlib.sha256(entries.reshape(-1).view(np.uint8).data).digest()


class Captures:
    """What some functions can reach now."""

    def __init__(self, roots: Sequence[object]) -> None:
        self._roots, self._objects = roots, _reached(roots)
        arrays = {id(own): own for own in self._objects or () if isinstance(own, Buffer)}
        self._contents = [(own, _content(own)) for own in arrays.values()]

    def may_have_changed(self) -> bool:
        if self._objects is None or (now := _reached(self._roots)) is None:
            return True
        same = len(now) == len(self._objects) and all(map(operator.is_, now, self._objects))
        return not same or any(_content(own) != before for own, before in self._contents)
