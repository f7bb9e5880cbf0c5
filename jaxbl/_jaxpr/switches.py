"""Kinks that are written with a comparison: `where`, `cond`, masks, signs.

Each value that follows from a comparison carries what it would be if that came out the other way.
Where the entrywise steps end, the value and its alternative are the two pieces of a maximum or a
minimum, and are rounded as one. Probes tell which; if neither, as at a jump, the value stays.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._jaxpr import primitives
from jaxbl._jaxpr.listing import Listing, Operation
from jaxbl._jaxpr.rounding import PROBES, Widths, typical

_SMOOTH = primitives.POLYNOMIAL | primitives.ANALYTIC | primitives.SHARP | {"stop_gradient"}
_LINEAR = primitives.RESHAPES | {"add", "add_any", "sub", "neg", "stop_gradient"}
_CHOICES = {"select_n", "cond", "gather", "dynamic_slice"}
_NEAR = 1e3  # pieces that cross this many times nearer than their switch make no kink there
_NOISE = 8  # the least width, in rounding errors of the value


class Flip(NamedTuple):
    """One value's alternative under one switch."""

    other: Array  # for a float the change, which keeps more digits; otherwise the value
    gap: Array  # between the operands of the comparison


def _is_float(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.floating))


def _fitted(gap: Array, shape: tuple[int, ...]) -> Array | None:
    """The gap for each entry of a value of this shape, if there is one."""
    if gap.size == np.prod(shape):
        return gap.reshape(shape)
    fits = gap.ndim <= len(shape) and all(
        a in (1, b) for a, b in zip(gap.shape[::-1], shape[::-1], strict=False)
    )
    return jnp.broadcast_to(gap, shape) if fits else None


class Switches:
    """The alternatives of a listing's values, as its operations run.

    Attributes:
        stepped: The values that change only where a switch does, such as a mask.
    """

    def __init__(self, listing: Listing, widths: Widths) -> None:
        self.avals, self.widths = listing.avals, widths
        self.stepped: set[int] = set()
        self._flips: dict[int, dict[Hashable, Flip]] = {}
        self._sides: dict[Hashable, Array] = {}
        self._settled: dict[int, Array] = {}
        # `vmap` of `cond` stops the gradient of idle branches. A switch whose alternative is
        # lost behind that would be rounded with the wrong slope, so it is not rounded.
        self._guarded: set[int] = set()
        self._lost: set[Hashable] = set()

    def compare(self, operation: Operation, values: Sequence[Array], strictly: bool) -> Array:
        """A new switch. If `strictly`, all comparisons of one pair pick the same side of a tie."""
        (result,), (exact,) = operation.results, operation.apply(values)
        if operation.name == "sign":
            side = values[0] > 0
            exact = jnp.where(side, 1, -1).astype(exact.dtype) if strictly else exact
            self._flips[result] = {operation.operands: Flip(-2 * exact, values[0])}
            return exact
        key = tuple(sorted(operation.operands))
        upward = (operation.name in ("gt", "ge")) == (key == operation.operands)
        side = self._sides.setdefault(key, exact if upward else ~exact)
        exact = (side if upward else ~side) if strictly else exact
        gap = values[0] - values[1] if key == operation.operands else values[1] - values[0]
        self._flips[result] = {key: Flip(~exact, gap)}
        return exact

    def operands(self, operation: Operation, values: Sequence[Array]) -> list[Array]:
        """The operands, each one settled unless its alternatives pass through the operation."""
        return [
            value if self._passes(operation, number) else self.settle(number, value)
            for number, value in zip(operation.operands, values, strict=True)
        ]

    def _passes(self, operation: Operation, number: int) -> bool:
        if number in self.stepped or operation.name in _SMOOTH | primitives.RESHAPES:
            return True
        if operation.name != "select_n":
            return operation.name in primitives.LOGIC
        # The tiers of a nested `where` are rounded from the inside out.
        own = self._flips.get(operation.operands[0], {}).keys()
        return not own or not own.isdisjoint(self._flips.get(number, {}))

    def carry(self, operation: Operation, values: Sequence[Array], results: list[Array]) -> None:
        """Give the results of an operation their alternatives."""
        name, numbers = operation.name, operation.operands
        stopped = name == "stop_gradient" and numbers[0] not in self.stepped
        if stopped or self._guarded.intersection(numbers):
            self._guarded.update(operation.results)
        flips = [self._flips.get(n, {}) if self._passes(operation, n) else {} for n in numbers]
        if name in primitives.LOGIC and not self.stepped.intersection(numbers):
            return
        stepwise = name in primitives.ELEMENTWISE and operation.results[0] in self.stepped
        if any(map(_is_float, results)) and not (stepwise or name in _SMOOTH | _LINEAR | _CHOICES):
            self._lose(numbers, flips)
            return
        for key in dict.fromkeys(key for own in flips for key in own):
            own = [of_operand.get(key) for of_operand in flips]
            gap = next(flip.gap for flip in own if flip is not None)
            if name in primitives.RESHAPES and gap.shape == values[0].shape:
                (gap,) = operation.apply([gap, *values[1:]])
            others = _alternatives(operation, values, results, [f and f.other for f in own])
            for number, other in zip(operation.results, others, strict=True):
                self._flips.setdefault(number, {})[key] = Flip(other, gap)

    def _lose(self, numbers: Sequence[int], flips: Sequence[dict[Hashable, Flip]]) -> None:
        for number, own in zip(numbers, flips, strict=True):
            self._lost.update(own if number in self._guarded else ())

    def settle(self, number: int, value: Array) -> Array:
        """The value with the kinks of its switches rounded."""
        if (
            number not in self._flips
            or number in self.stepped
            or value.dtype != jnp.result_type(float)
        ):
            return value
        if number not in self._settled:
            rounded = value
            for key, flip in self._flips[number].items():
                gap = _fitted(flip.gap, value.shape)
                if gap is not None and key not in self._lost:
                    rounded += _rounding(self.widths, value, -flip.other, gap)
            self._settled[number] = rounded
            self._lose([number], [self._flips[number]])
        return self._settled[number]


def _alternatives(
    operation: Operation, values: Sequence[Array], results: list[Array], others: list[Any]
) -> list[Array]:
    """`Flip.other` of each result, from those of the operands. An operand with none has None."""
    name, changed = operation.name, [i for i, other in enumerate(others) if other is not None]
    if all(map(_is_float, [*values, *results])):
        if name in ("add", "add_any") and len(changed) == 1:
            return [jnp.broadcast_to(others[changed[0]], results[0].shape)]
        if name in _LINEAR:
            return operation.apply(
                [jnp.zeros_like(v) if o is None else o for v, o in zip(values, others, strict=True)]
            )
        if (name, changed) in (("mul", [0]), ("mul", [1]), ("div", [0])):
            return operation.apply(
                [v if o is None else o for v, o in zip(values, others, strict=True)]
            )
    flipped = [
        v if o is None else v + o if _is_float(v) else o
        for v, o in zip(values, others, strict=True)
    ]
    if name == "cond" or name in _SMOOTH - primitives.POLYNOMIAL:
        flipped = _in_domain(operation, flipped, values)
    return [
        jnp.where(jnp.isfinite(other - result), other - result, 0) if _is_float(result) else other
        for other, result in zip(operation.apply(flipped), results, strict=True)
    ]


def _in_domain(operation: Operation, flipped: list[Array], values: Sequence[Array]) -> list[Array]:
    """A switch may guard a domain. Outside it the gradient is NaN, even where it is not used."""
    finite = [jnp.isfinite(trial) for trial in operation.apply(jax.lax.stop_gradient(flipped))]
    safe = jnp.array([f.all() for f in finite]).all() if operation.name == "cond" else finite[0]
    return [v if f is v else jnp.where(safe, f, v) for f, v in zip(flipped, values, strict=True)]


def _sense(lead: Array, gap: Array) -> Array:
    """1 where the probes nearest to a switch show a maximum, -1 for a minimum, and otherwise 0."""
    senses, seen = [], []
    for side in (gap > 0, gap < 0):
        distance = jnp.where(side, abs(gap), jnp.inf)
        nearest = side & (distance == jax.lax.pmin(distance, PROBES))
        senses.append(jnp.sign(jax.lax.psum(jnp.where(nearest, jnp.sign(lead), 0), PROBES)))
        seen.append(jax.lax.psum(side.astype(jnp.int32), PROBES) > 0)
    agreed = jnp.where(senses[0] == senses[1], senses[0], 0)
    return jnp.nan_to_num(jnp.where(seen[0] & seen[1], agreed, senses[0] + senses[1]))


def _rounding(widths: Widths, value: Array, lead: Array, gap: Array) -> Array:
    """What rounding adds to a value that lies `lead` above its alternative."""
    gap_width = widths.take(gap)
    signed = widths.take(lead, lambda: _sense(lead, gap) * typical(lead))
    sense, asked = jnp.sign(signed), jnp.where(signed == 0, 1, abs(signed))
    noise = _NOISE * jnp.finfo(value.dtype).eps * abs(jax.lax.stop_gradient(value))
    width, margin = jnp.fmax(asked, noise), sense * lead
    kink = (margin > -width) & (abs(gap) / gap_width <= _NEAR * (abs(margin) + width) / asked)
    return jnp.where(kink, sense, 0) * widths.hinge(jnp.where(kink, margin, 0), gap > 0, width)
