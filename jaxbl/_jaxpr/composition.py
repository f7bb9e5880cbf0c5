"""Prove a follower convex by the rules of composition, array by array.

The rules are those of disciplined convex programming (Grant, Boyd and Ye, 2006). They ask for the
signs of the weights, which may follow from x and from traced `args`. So they are applied twice:
for the plan, which hopes that each weight of unknown sign is positive; and inside the compiled
check, with the weights' values. A flag is a Python bool, or in the check a traced one.
"""

import functools
import operator
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbl._jaxpr import primitives
from jaxbl._jaxpr.listing import Listing, Operation
from jaxbl._jaxpr.lowering import map_name
from jaxbl._jaxpr.outline import Outline, is_float, is_linear, maximum_behind, parts, squared

Flag = Any


def _all(*flags: Flag) -> Flag:
    if any(flag is False for flag in flags):
        return False
    traced = [flag for flag in flags if flag is not True]
    return functools.reduce(operator.and_, traced) if traced else True


def _any(*flags: Flag) -> Flag:
    if any(flag is True for flag in flags):
        return True
    traced = [flag for flag in flags if flag is not False]
    return functools.reduce(operator.or_, traced) if traced else False


class _Curve(NamedTuple):
    """What holds for every entry of an array.

    `logsumexp` subtracts its largest entry under `stop_gradient`, and adds it again later. Such a
    shift is followed by itself, and counts as 0 in the flags: they hold once it has cancelled.
    """

    convex: Flag = False
    concave: Flag = False
    positive: Flag = False  # or 0, as is the next
    negative: Flag = False
    log_convex: Flag = False
    norm_squared: Flag = False  # whether its root is convex
    shifts: tuple[tuple[int, int], ...] = ()  # (a maximum's number, how often it has been added)
    exponential: bool = False  # whether they stand in an exponent

    @staticmethod
    def fixed(positive: Flag, negative: Flag) -> "_Curve":
        return _Curve(True, True, positive, negative, positive, positive)

    @property
    def affine(self) -> Flag:
        return _all(self.convex, self.concave)

    @property
    def convex_size(self) -> Flag:
        """Whether its absolute value is convex."""
        sides = _all(self.convex, self.positive), _all(self.concave, self.negative)
        return _any(self.affine, *sides)

    def __neg__(self) -> "_Curve":
        shifts = tuple((maximum, -count) for maximum, count in self.shifts)
        return _Curve(self.concave, self.convex, self.negative, self.positive, shifts=shifts)

    def times(self, factor: "_Curve") -> "_Curve":
        """With a fixed factor."""
        up, down = factor.positive, factor.negative
        flags = (
            _any(_all(up, a), _all(down, b)) for a, b in zip(self[:6], (-self)[:6], strict=True)
        )
        curve = _Curve(*flags)
        return curve._replace(
            convex=_any(self.affine, curve.convex), concave=_any(self.affine, curve.concave)
        )


def _joined(curves: Sequence[_Curve]) -> _Curve:
    """A sum of these arrays, or a choice among their entries."""
    return _Curve(*(_all(*flags) for flags in zip(*(c[:6] for c in curves), strict=True)))


def _function(name: str | None, exponent: float | None, curves: list[_Curve]) -> _Curve:
    """A nonlinear function of each entry."""
    u, every = curves[0], _joined(curves)
    if exponent is not None and exponent > 0 and exponent % 2 == 0:
        return _Curve(u.convex_size, positive=True, norm_squared=u.convex_size)
    if exponent is not None and exponent >= 1:
        return _Curve(_all(u.convex, u.positive), positive=u.positive)
    if exponent == 0.5:
        return _Curve(u.norm_squared, _all(u.concave, u.positive), positive=True)
    if name == "abs":
        return _Curve(u.convex_size, positive=True, log_convex=u.log_convex)
    if name == "cosh":
        return _Curve(u.convex_size, positive=True)
    if name in ("exp", "exp2"):
        return _Curve(u.convex, positive=True, log_convex=u.convex)
    if name in ("log", "log2", "log1p"):
        return _Curve(u.log_convex, u.concave)
    if name in ("max", "logaddexp", "relu", "reduce_max"):
        return _Curve(every.convex, positive=_any(name == "relu", *(c.positive for c in curves)))
    if name in ("min", "reduce_min"):
        return -_function("max", None, [-curve for curve in curves])
    return _Curve()


class _Prover:
    def __init__(
        self, listing: Listing, variables: int, known: Outline, fixed: Callable[[int], _Curve]
    ) -> None:
        self.listing, self.moving = listing, listing.reached([variables])
        self.fixed, self.curves = functools.cache(fixed), dict[int, _Curve]()
        self.losses = {value: (source, convex) for value, source, convex in known.losses}

    def curve(self, value: int) -> _Curve:
        return self.curves[value] if value in self.moving else self.fixed(value)

    def _exponent(self, operation: Operation) -> float | None:
        if operation.name == "integer_pow":
            return float(operation.equation.params["y"])
        if operation.name == "pow":
            given = self.listing.constants.get(operation.operands[1])
            return float(given) if given is not None and np.ndim(given) == 0 else None
        return {"square": 2.0, "sqrt": 0.5}.get(operation.name)

    def _shifted(self, operation: Operation, curves: list[_Curve], plain: _Curve) -> _Curve:
        """The `plain` curve with its operands' shifts, if the operation carries them through."""
        name, first, params = operation.name, curves[0], operation.equation.params
        if name in ("add", "sub") and not any(curve.exponential for curve in curves):
            counts = Counter(dict(first.shifts))
            counts.update(dict((curves[1] if name == "add" else -curves[1]).shifts))
            return plain._replace(shifts=tuple(pair for pair in counts.items() if pair[1]))
        if first.exponential:
            axes = (self.listing.makers[m].equation.params["axes"] for m, _ in first.shifts)
            along = name == "reduce_sum" and all(a == params["axes"] for a in axes)
            carried = along or name in ("abs", "log", "broadcast_in_dim")
        else:
            carried = name in primitives.RESHAPES | {"exp", "gather"}
        exponential = name == "exp" or (first.exponential and name != "log")
        return plain._replace(shifts=first.shifts, exponential=exponential) if carried else _Curve()

    def _linear(self, operation: Operation) -> _Curve:
        name, operands = operation.name, operation.operands
        floats = [value for value in operands if is_float(self.listing, value)]
        own = _joined([self.curves[value] for value in floats if value in self.moving])
        if name == "scan":
            return _Curve(own.affine, own.affine)
        if name in primitives.PRODUCTS | {"mul", "div"}:
            if own.affine is True and all(flag is False for flag in own[2:6]):  # no sign matters
                return own
            return own.times(self.fixed(next(v for v in operands if v not in self.moving)))
        curves = list(map(self.curve, floats))
        if name in ("neg", "sub"):
            curves[-1] = -curves[-1]
        return _joined(curves)

    def _plain(self, operation: Operation) -> _Curve:
        listing, name, operands = self.listing, operation.name, operation.operands
        if is_linear(listing, operation, self.moving):
            return self._linear(operation)
        if square := squared(listing, operation, self.moving):
            curve = _function(None, 2, [self.curves[square[0]]])
            return curve.times(self.fixed(square[1])) if square[1:] else curve
        if not all(is_float(listing, value) for value in (*operands, *operation.results)):
            return _Curve()
        if name == "mul":  # the entropy u log u
            for u, other in (operands, operands[::-1]):
                if (log := listing.makers.get(other)) and (log.name, log.operands) == ("log", (u,)):
                    return _Curve(_all(self.curves[u].affine, self.curves[u].positive))
        curves = list(map(self.curve, operands))
        return _function(map_name(operation) or name, self._exponent(operation), curves)

    def step(self, operation: Operation) -> _Curve:
        if (loss := self.losses.get(operation.results[0])) is not None:
            source = self.curves[loss[0]]
            return _Curve(_all(source.affine, loss[1], not source.shifts))
        if operation.name == "stop_gradient":
            maximum = maximum_behind(self.listing, operation.operands[0], self.moving)
            return _Curve() if maximum is None else _Curve(True, True, shifts=((maximum, 1),))
        curves = [self.curves.get(value, _Curve()) for value in operation.operands]
        plain = self._plain(operation)
        return self._shifted(operation, curves, plain) if any(c.shifts for c in curves) else plain


def _is_convex(prover: _Prover, variables: int, positive: bool, inequalities: int) -> Flag:
    listing, flags, place = prover.listing, [], 0
    prover.curves[variables] = _Curve(True, True, positive)
    for operation in listing.operations:
        if prover.moving.intersection(operation.operands):
            prover.curves |= dict.fromkeys(operation.results, prover.step(operation))
    for part in parts(listing, listing.outputs[0]):
        place += listing.avals[part].size
        curve = prover.curves.get(part, _Curve(True, True))
        flags += [curve.convex if place <= 1 + inequalities else curve.affine, not curve.shifts]
    return _all(*flags)


class Composition(NamedTuple):
    """A follower's [objective, inequalities, equalities], and the input that holds its y."""

    listing: Listing
    variables: int
    outline: Outline
    positive: bool  # whether the Box keeps all of y at 0 or above
    inequalities: int

    def _proof(self, fixed: Callable[[int], _Curve]) -> Flag:
        prover = _Prover(self.listing, self.variables, self.outline, fixed)
        return _is_convex(prover, self.variables, self.positive, self.inequalities)

    def may_be_convex(self, numbers: Mapping[int, Any]) -> bool:
        """Whether it is convex if each weight that does not follow from `numbers` is positive."""

        def fixed(value: int) -> _Curve:
            maker, number = self.listing.makers.get(value), numbers.get(value)
            if isinstance(number, np.ndarray | np.generic | float | int) and np.isrealobj(number):
                return _Curve.fixed(
                    *(bool(np.all(s * np.asarray(number, float) >= 0)) for s in (1, -1))
                )
            if maker and maker.name in ("mul", "div"):
                signs = fixed(maker.operands[0]).times(fixed(maker.operands[1]))
                return _Curve.fixed(signs.positive, signs.negative)
            if maker and maker.name in primitives.RESHAPES | {"neg", "convert_element_type"}:
                signs = fixed(maker.operands[0])
                return _Curve.fixed(*signs[2:4][:: -1 if maker.name == "neg" else 1])
            return _Curve.fixed(True, False)

        return bool(self._proof(fixed))

    def is_convex(self, inputs: Sequence[Any]) -> Flag:
        """Whether it is convex in y, when its other inputs have these values."""
        listing, moving = self.listing, self.listing.reached([self.variables])
        steps = (op for op in listing.operations if moving.intersection(op.operands))
        wanted = sorted({value for step in steps for value in step.operands} - moving)
        values = dict(zip(wanted, listing.run(inputs, wanted=wanted), strict=True))
        return self._proof(
            lambda value: _Curve.fixed(jnp.all(values[value] >= 0), jnp.all(values[value] <= 0))
        )
