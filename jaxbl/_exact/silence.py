"""SCIP prints its errors, also those that it recovers from, whatever a model's own settings.

The switch for them is global, and PySCIPOpt does not wrap it. SoPlex, which solves SCIP's linear
programs, has none: it warns on C++'s `std::cerr`. That stream is muted, and not the process's
standard error, on which Python's other threads may write.
"""

import contextlib
import ctypes
import threading
from collections.abc import Iterator

import pyscipopt

# The names of `std::cerr` and `std::ios::clear` in GNU's C++ library, and two states of a stream.
_CERR, _CLEAR = "_ZSt4cerr", "_ZNSt9basic_iosIcSt11char_traitsIcEE5clearESt12_Ios_Iostate"
_GOOD, _FAILED = 0, 4

_scip = ctypes.CDLL(pyscipopt.scip.__file__)
_lock = threading.Lock()
_blocks = 0  # that are open now; they nest, and threads share them


def _mute_scip(muted: bool) -> None:
    if not hasattr(_scip, "SCIPmessageSetErrorPrinting"):
        return
    if muted:
        _scip.SCIPmessageSetErrorPrinting(None, None)
    else:
        _scip.SCIPmessageSetErrorPrintingDefault()


def _mute_soplex(muted: bool) -> None:
    """A stream that has failed writes nothing."""
    if not (hasattr(_scip, _CERR) and hasattr(_scip, _CLEAR)):
        return
    # By the Itanium ABI, the offset of its virtual base `ios` lies 3 words before its vtable.
    vtable = ctypes.POINTER(ctypes.c_ssize_t).in_dll(_scip, _CERR)
    base = ctypes.c_void_p(ctypes.addressof(vtable) + vtable[-3])
    getattr(_scip, _CLEAR)(base, _FAILED if muted else _GOOD)


def _count(change: int) -> None:
    global _blocks
    with _lock:
        _blocks += change
        _mute_scip(_blocks > 0)
        _mute_soplex(_blocks > 0)


@contextlib.contextmanager
def errors_hidden(wanted: bool) -> Iterator[None]:
    """They still print on a platform where the switches cannot be looked up through PySCIPOpt."""
    if not wanted:
        yield
        return
    _count(1)
    try:
        yield
    finally:
        _count(-1)
