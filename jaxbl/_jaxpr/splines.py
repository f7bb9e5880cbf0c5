"""Find the losses that are written with kinks but have none, such as Huber's and a squared hinge.

Steps that act entry by entry on one array and on known numbers make a piecewise polynomial, which
is followed exactly.
"""

import itertools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbl._jaxpr.listing import Listing, Operation
from jaxbl._jaxpr.lowering import map_name

_JOINED = 1e-6  # pieces that agree this well differ by the rounding of their constants
_LINEAR = {"add": np.add, "sub": np.subtract, "neg": np.negative}
_SAME = {"convert_element_type", "copy"}
_ORDERS = {"lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge}


class Spline(NamedTuple):
    """A piecewise quadratic function of each entry of the value `source`, or a constant."""

    source: int | None
    knots: tuple[float, ...]
    pieces: tuple[np.ndarray, ...]  # the coefficients of 1, u and u² between the knots

    @staticmethod
    def constant(number: float) -> "Spline":
        return Spline(None, (), (np.array([number, 0.0, 0.0]),))

    def piece_at(self, point: float) -> np.ndarray:
        return self.pieces[np.searchsorted(self.knots, point)]

    @property
    def is_smooth(self) -> bool:
        """Whether the value and the slope are continuous at every knot."""
        for knot, (left, right) in zip(self.knots, itertools.pairwise(self.pieces), strict=True):
            powers = np.array([[1, knot, knot**2], [0, 1, 2 * knot]])
            if (abs(powers @ (left - right)) > _JOINED * abs(powers) @ abs(left)).any():
                return False
        return True

    @property
    def is_convex(self) -> bool:
        """Whether a smooth one is."""
        return all(piece[2] >= 0 for piece in self.pieces)


def _points(knots: list[float]) -> list[float]:
    """One inside each piece."""
    ends = [knots[0] - 1 - abs(knots[0]), *knots, knots[-1] + 1 + abs(knots[-1])] if knots else [0]
    return [(a + b) / 2 for a, b in itertools.pairwise(ends)] or [0.0]


def _combined(
    rule: Callable[..., np.ndarray], parts: list[Spline], more: tuple[float, ...] = ()
) -> Spline:
    """`rule(a point, each part's piece there)` on every piece."""
    knots = sorted({*more, *(knot for part in parts for knot in part.knots)})
    pieces = (rule(u, *(part.piece_at(u) for part in parts)) for u in _points(knots))
    source = next((part.source for part in parts if part.source is not None), None)
    return Spline(source, tuple(knots), tuple(pieces))


def _product(a: Spline, b: Spline) -> Spline | None:
    full = _combined(lambda _, p, q: np.convolve(p, q), [a, b])
    if any(piece[3:].any() for piece in full.pieces):
        return None
    return full._replace(pieces=tuple(piece[:3] for piece in full.pieces))


def _ordered(order: Any, a: Spline, b: Spline) -> Spline:
    """1 where `order(a, b)` holds, and 0 elsewhere."""
    gaps = _combined(lambda _, p, q: p - q, [a, b]).pieces
    roots = (root for gap in gaps for root in np.roots(gap[::-1]) if not np.imag(root))
    return _combined(
        lambda u, p, q: np.array([order((p - q) @ [1, u, u**2], 0), 0.0, 0.0]),
        [a, b],
        tuple(float(np.real(root)) for root in roots),
    )


def _chosen(test: Spline, no: Spline, yes: Spline) -> Spline:
    return _combined(lambda _, t, p, q: q if t[0] else p, [test, no, yes])


def _step(operation: Operation, parts: list[Spline]) -> Spline | None:
    name, first, result = (
        map_name(operation) or operation.name,
        parts[0],
        operation.equation.outvars,
    )
    if name in _LINEAR:
        return _combined(lambda _, *pieces: _LINEAR[name](*pieces), parts)
    if name in _SAME or (name == "broadcast_in_dim" and first.source is None):
        return first if jnp.issubdtype(result[0].aval.dtype, jnp.floating) else None
    if name == "square" or (name == "integer_pow" and operation.equation.params["y"] == 2):
        return _product(first, first)
    if name == "mul":
        return _product(*parts)
    if name == "div" and parts[1].source is None and (divisor := parts[1].pieces[0][0]):
        return _product(first, Spline.constant(1 / divisor))
    if name in _ORDERS:
        return _ordered(_ORDERS[name], *parts)
    if name == "select_n" and len(parts) == 3:
        return _chosen(*parts)
    if name in ("abs", "relu"):
        parts = [first, _combined(lambda _, p: -p if name == "abs" else 0 * p, parts)]
    if name in ("abs", "relu", "max", "min"):
        return _chosen(_ordered(operator.gt if name == "min" else operator.lt, *parts), *parts)
    return None


def splines(listing: Listing, moving: set[int], numbers: Mapping[int, Any]) -> dict[int, Spline]:
    """The values that are splines of a `moving` value, or scalars that follow from `numbers`."""
    found = {
        value: Spline.constant(float(np.ravel(number)[0]))
        for value, number in numbers.items()
        if isinstance(number, np.ndarray | np.generic | float | int)
        and np.size(number) == 1
        and np.isrealobj(number)
        and np.isfinite(number).all()
    }

    def part(value: int) -> Spline | None:
        itself = Spline(value, (), (np.array([0.0, 1, 0]),)) if value in moving else None
        return found.get(value, itself)

    for operation in listing.operations:
        parts = [spline for spline in map(part, operation.operands) if spline is not None]
        sources = {spline.source for spline in parts} - {None}
        if parts and len(parts) == len(operation.operands) and len(sources) <= 1:
            with np.errstate(all="ignore"):
                spline = _step(operation, parts)
            if spline is not None and np.isfinite([*spline.knots, *np.ravel(spline.pieces)]).all():
                found[operation.results[0]] = spline
    return found
