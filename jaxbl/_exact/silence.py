"""SCIP prints its errors, also those that it recovers from, whatever a model's own settings.

The switch for them is global, and PySCIPOpt does not wrap it.
"""

import contextlib
import ctypes
import threading
from collections.abc import Iterator

import pyscipopt

_scip = ctypes.CDLL(pyscipopt.scip.__file__)
_lock = threading.Lock()
_blocks = 0  # that are open now; they nest, and threads share them


def _count(change: int) -> None:
    global _blocks
    with _lock:
        _blocks += change
        if _blocks:
            _scip.SCIPmessageSetErrorPrinting(None, None)
        else:
            _scip.SCIPmessageSetErrorPrintingDefault()


@contextlib.contextmanager
def errors_hidden(wanted: bool) -> Iterator[None]:
    """They still print on a platform where the switch cannot be looked up through PySCIPOpt."""
    if not (wanted and hasattr(_scip, "SCIPmessageSetErrorPrinting")):
        yield
        return
    _count(1)
    try:
        yield
    finally:
        _count(-1)
