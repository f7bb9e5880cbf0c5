"""Find a constant index past the end of an array, which JAX would silently clamp."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbl._jaxpr.listing import Listing, Loop, Operation
from jaxbl._jaxpr.lowering import lower


class Stray(NamedTuple):
    """A read past the end."""

    position: int
    size: int


def _constant_index(listing: Listing, makers: dict[int, Operation], start: int) -> int:
    """The index as the user wrote it, or 0. JAX wraps it as select_n(index < 0, index, ...)."""
    wrap = makers.get(start)
    if wrap is None or wrap.name != "select_n" or wrap.operands[0] not in makers:
        return 0
    index = listing.constants.get(makers[wrap.operands[0]].operands[0])
    literal = makers[wrap.operands[0]].name == "lt" and index is not None and np.ndim(index) == 0
    return int(index) if literal and not isinstance(index, jax.core.Tracer) else 0  # type: ignore[arg-type]


def strays(listing: Listing) -> dict[int, Stray]:
    """The values that come from such a read. A branch of `cond` is taken to be guarded."""
    makers = {operation.results[0]: operation for operation in listing.operations}
    found = {}
    for value, operation in makers.items():
        if operation.name == "dynamic_slice":
            shape = listing.avals[operation.operands[0]].shape
            for size, start in zip(shape, operation.operands[1:], strict=True):
                if size and not -size <= (index := _constant_index(listing, makers, start)) < size:
                    found[value] = Stray(index, size)
        elif operation.name == "scan":
            body = Listing(Loop.of(operation).body)
            if stray := first_used(body, strays(body), []):
                found |= dict.fromkeys(operation.results, stray)
    return found


def first_used(listing: Listing, reads: dict[int, Stray], data: Sequence[Any]) -> Stray | None:
    """A stray read that no mask keeps from the outputs.

    `data` has the last inputs. Where one is traced it may be a mask, so it is tried as 0 and as 1.
    """
    if not reads:
        return None
    avals = [listing.avals[value] for value in listing.inputs[len(listing.inputs) - len(data) :]]
    used = set(reads)
    for fill in (0, 1):
        known = [
            np.full(aval.shape, fill) if isinstance(value, jax.core.Tracer) else value
            for aval, value in zip(avals, data, strict=True)
        ]
        graph, values = lower(listing, known, hidden=reads)
        used &= {values.get(node) for node, live in enumerate(graph.live()) if live.any()}
    return reads[min(used)] if used else None
