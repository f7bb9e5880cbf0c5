"""Find the losses that are written with kinks but have none, such as Huber's and a squared hinge.

Steps that act entry by entry on one array and on known numbers make a piecewise polynomial. It is
followed in exact rational arithmetic, with its value on each knot, so that neither a far knot nor
a small jump is lost to rounding.
"""

import bisect
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbl._jaxpr.listing import Listing, Operation
from jaxbl._jaxpr.lowering import map_name

# Rounded constants may part two pieces that are to meet by this many rounding errors.
_ROUNDINGS = 4
_ROOT_BITS = 128  # An irrational knot is placed to this many bits.
_MOST_KNOTS = 64
_LINEAR: dict[str, Callable[..., Fraction]] = {
    "add": operator.add,
    "sub": operator.sub,
    "neg": operator.neg,
}
_SAME = {"convert_element_type", "copy"}
_ORDERS = {"lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge}

Quadratic = tuple[Fraction, ...]  # the coefficients of 1, u and u²


def _level(number: float | Fraction) -> Quadratic:
    return Fraction(number), Fraction(0), Fraction(0)


def _value(piece: Quadratic, u: Fraction) -> Fraction:
    return piece[0] + u * (piece[1] + u * piece[2])


class Spline(NamedTuple):
    """A piecewise quadratic function of each entry of the value `source`, or a constant.

    Its pieces alternate: the one below the first knot, the one on that knot, the one above it.
    """

    source: int | None
    knots: tuple[Fraction, ...]
    pieces: tuple[Quadratic, ...]

    @staticmethod
    def constant(number: float | Fraction) -> "Spline":
        return Spline(None, (), (_level(number),))

    def piece_at(self, u: Fraction) -> Quadratic:
        return self.pieces[bisect.bisect_left(self.knots, u) + bisect.bisect_right(self.knots, u)]

    def is_smooth(self, eps: float) -> bool:
        """Whether its value and its slope are continuous, for constants of this precision."""
        for place, knot in enumerate(self.knots):
            left, _, right = around = self.pieces[2 * place : 2 * place + 3]
            values = [_value(piece, knot) for piece in around]
            slopes = [piece[1] + 2 * knot * piece[2] for piece in (left, right)]
            for own in (values, slopes):
                if max(own) - min(own) > Fraction(_ROUNDINGS * eps) * max(map(abs, own)):
                    return False
        return True

    @property
    def is_convex(self) -> bool:
        """Whether it is convex, given that it is smooth."""
        return all(piece[2] >= 0 for piece in self.pieces[::2])


def _points(knots: list[Fraction]) -> list[Fraction]:
    """Return a point in each piece, in their order."""
    if not knots:
        return [Fraction(0)]
    inner = (u for a, b in itertools.pairwise(knots) for u in (a, (a + b) / 2))
    return [knots[0] - 1, *inner, knots[-1], knots[-1] + 1]


def _combined(
    rule: Callable[..., Quadratic], parts: list[Spline], more: Iterable[Fraction] = ()
) -> Spline:
    """Return the spline that is `rule(a point, each part's piece there)` on every piece."""
    knots = sorted({*more, *(knot for part in parts for knot in part.knots)})
    pieces = (rule(u, *(part.piece_at(u) for part in parts)) for u in _points(knots))
    source = next((part.source for part in parts if part.source is not None), None)
    return Spline(source, tuple(knots), tuple(pieces))


def _linear(name: str, *parts: Spline) -> Spline:
    return _combined(lambda _, *pieces: tuple(map(_LINEAR[name], *pieces)), list(parts))


def _product(a: Spline, b: Spline) -> Spline | None:
    full = _combined(lambda _, p, q: tuple(np.convolve(np.array(p), np.array(q))), [a, b])
    if any(any(piece[3:]) for piece in full.pieces):
        return None
    return full._replace(pieces=tuple(piece[:3] for piece in full.pieces))


def _roots(piece: Quadratic) -> list[Fraction]:
    """Return its real roots, which are exact if they are rational."""
    c, b, a = piece
    if not a:
        return [-c / b] if b else []
    if (discriminant := b * b - 4 * a * c) < 0:
        return []
    top, bottom = discriminant.as_integer_ratio()
    root = Fraction(math.isqrt(top * bottom << 2 * _ROOT_BITS), bottom << _ROOT_BITS)
    return [(-b - root) / (2 * a), (-b + root) / (2 * a)]


def _ordered(order: Callable[[Fraction, int], bool], a: Spline, b: Spline) -> Spline:
    """Return the spline that is 1 where `order(a, b)` holds, and 0 elsewhere."""
    gap = _linear("sub", a, b)
    roots = {u for piece in gap.pieces for u in _roots(piece) if gap.piece_at(u) == piece}
    return _combined(
        lambda u, piece: _level(order(Fraction(0) if u in roots else _value(piece, u), 0)),
        [gap],
        roots,
    )


def _chosen(test: Spline, no: Spline, yes: Spline) -> Spline:
    return _combined(lambda _, t, p, q: q if t[0] else p, [test, no, yes])


def _step(operation: Operation, parts: list[Spline]) -> Spline | None:
    name, first = map_name(operation) or operation.name, parts[0]
    if name in _ORDERS:
        return _ordered(_ORDERS[name], *parts)
    if not jnp.issubdtype(operation.equation.outvars[0].aval.dtype, jnp.floating):
        return None
    if name in _LINEAR:
        return _linear(name, *parts)
    if name in _SAME or (name == "broadcast_in_dim" and first.source is None):
        return first
    if name == "square" or (name == "integer_pow" and operation.equation.params["y"] == 2):
        return _product(first, first)
    if name == "mul":
        return _product(*parts)
    if name == "div" and parts[1].source is None and (divisor := parts[1].pieces[0][0]):
        return _product(first, Spline.constant(1 / divisor))
    if name == "select_n" and len(parts) == 3:
        return _chosen(*parts)
    if name in ("abs", "relu"):
        parts = [first, _linear("neg", first) if name == "abs" else Spline.constant(0)]
    if name in ("abs", "relu", "max", "min"):
        return _chosen(_ordered(operator.gt if name == "min" else operator.lt, *parts), *parts)
    return None


def splines(
    listing: Listing, moving: set[int], numbers: Mapping[int, ArrayLike]
) -> dict[int, Spline]:
    """Return the splines of `moving` values, and the scalars that follow from `numbers`."""
    found = {
        value: Spline.constant(float(np.ravel(number)[0]))
        for value, number in numbers.items()
        if isinstance(number, np.ndarray | np.generic | float | int)
        and np.size(number) == 1
        and np.isrealobj(number)
        and np.isfinite(number).all()
    }

    def part(value: int) -> Spline | None:
        if value in found or value not in moving:
            return found.get(value)
        real = jnp.issubdtype(listing.avals[value].dtype, jnp.floating)
        return Spline(value, (), ((Fraction(0), Fraction(1), Fraction(0)),)) if real else None

    for operation in listing.operations:
        parts = [spline for spline in map(part, operation.operands) if spline is not None]
        sources = {spline.source for spline in parts} - {None}
        if parts and len(parts) == len(operation.operands) and len(sources) <= 1:
            spline = _step(operation, parts)
            if spline is not None and len(spline.knots) <= _MOST_KNOTS:
                found[operation.results[0]] = spline
    return found
