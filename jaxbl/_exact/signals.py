"""Keep the exceptions of signal handlers out of SCIP's callbacks, where they would be lost."""

import contextlib
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

_SIGNALS = sorted(signal.valid_signals())


class _Held(threading.local):
    def __init__(self) -> None:
        self.errors: list[BaseException] | None = None  # while the handlers are wrapped


_held = _Held()


def pending() -> bool:
    """Whether a handler has raised, so that SCIP should stop."""
    return bool(_held.errors)


def _holding(handler: Callable[..., Any], errors: list[BaseException], *signalled: Any) -> None:
    try:
        handler(*signalled)
    except BaseException as error:
        errors.append(error)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Handlers still run at once. What the first of them raises is raised after the block.

    A block inside another raises it too, so that no result of a stopped solve is used.
    """
    if threading.current_thread() is not threading.main_thread():  # no handler runs here
        yield
        return
    outermost = _held.errors is None
    errors = _held.errors = [] if _held.errors is None else _held.errors
    numbers = _SIGNALS if outermost else ()
    handlers = {number: own for number in numbers if callable(own := signal.getsignal(number))}
    try:
        for number, handler in handlers.items():
            signal.signal(number, functools.partial(_holding, handler, errors))
        yield
    finally:
        if outermost:
            _held.errors = None
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if errors:
        raise errors[0]
