"""Evaluate a listing with every kink that can be recognised rounded off."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbl._jaxpr import primitives, rounding
from jaxbl._jaxpr.listing import Listing, Loop, Operation, is_interp, truncates
from jaxbl._jaxpr.rounding import Widths
from jaxbl._jaxpr.switches import Switches

# What a value depends on: no variable, only the leader's or the multipliers, or the follower's.
FIXED, OUTER, INNER = range(3)

_PIECEWISE = primitives.KINKS | primitives.COMPARISONS | primitives.RANKINGS
_ARITHMETIC = primitives.POLYNOMIAL | primitives.LINEAR | primitives.LOGIC | {"div"}
_SMOOTH = _ARITHMETIC | primitives.ANALYTIC | primitives.SCATTERS
_SQUARES = {"square", "reduce_sum", "dot_general"}
_LONGEST_SORT = 256  # a longer one would need too many layers of comparisons


def possible_kinks(listing: Listing, sources: Sequence[int]) -> Iterator[Operation]:
    """The operations that are not known to be free of kinks in these inputs, or of near ones."""
    reached = listing.reached(sources)
    for operation in listing.operations:
        moving = [number in reached for number in operation.operands]
        if any(moving) and not _is_smooth_step(operation, moving):
            yield operation


def is_smooth(listing: Listing, sources: Sequence[int]) -> bool:
    return next(possible_kinks(listing, sources), None) is None


def is_piecewise(operation: Operation) -> bool:
    return operation.name in _PIECEWISE or is_interp(operation.equation) or bool(_opened(operation))


def _is_smooth_step(operation: Operation, moving: Sequence[bool]) -> bool:
    if operation.name == "scan":
        return _is_smooth_loop(Loop.of(operation), moving)
    if truncates(operation.equation):
        return False
    return operation.name in _SMOOTH or (operation.name == "select_n" and not moving[0])


def _is_smooth_loop(loop: Loop, moving: Sequence[bool]) -> bool:
    body, carried = Listing(loop.body), range(loop.consts, loop.consts + loop.carry)
    sources = [
        number
        for place, number in enumerate(body.inputs)
        if moving[place] or (place in carried and _is_inexact(body.avals[number]))
    ]
    return is_smooth(body, sources)


def _is_inexact(aval: Any) -> bool:
    return bool(jnp.issubdtype(aval.dtype, jnp.inexact))


def _opened(operation: Operation) -> Listing | None:
    """The body of a function with its own derivative rule, if the rule only picks a subgradient.

    Other bodies, such as that of softplus, may be smooth as a whole.
    """
    if "call_jaxpr" not in operation.equation.params:
        return None
    body = Listing(operation.equation.params["call_jaxpr"])
    simple = all(o.name in _PIECEWISE | _ARITHMETIC or _opened(o) for o in body.operations)
    return body if simple else None


class Rounder:
    """One evaluation of a listing. Only the kinks that a variable can reach are rounded."""

    def __init__(self, listing: Listing, roles: Sequence[int], widths: Widths) -> None:
        self.listing, self.widths = listing, widths
        self.roles = dict(zip(listing.inputs, roles, strict=True))
        self.switches = Switches(listing, widths)
        self.switches.stepped.update(n for n in listing.inputs if not _is_inexact(listing.avals[n]))
        self.squares: set[int] = set()  # the values whose root may be a norm

    def run(self, inputs: Sequence[Any]) -> list[Array]:
        def step(operation: Operation, operands: list[Any]) -> list[Array]:
            role = max(self._roles(operation), default=FIXED)
            self.roles |= dict.fromkeys(operation.results, role)
            return self._step(operation, operands, role) if role else operation.apply(operands)

        return list(map(self.switches.settle, self.listing.outputs, self.listing.run(inputs, step)))

    def _roles(self, operation: Operation) -> list[int]:
        return [self.roles.get(number, FIXED) for number in operation.operands]

    def _step(self, operation: Operation, operands: list[Any], role: int) -> list[Array]:
        switches, avals = self.switches, self.listing.avals
        moving = [n for n in operation.operands if self.roles.get(n, FIXED)]
        smooth = [n for n in moving if n not in switches.stepped]
        switching = operation.name in primitives.COMPARISONS | {"sign"}
        switches.stepped.update(
            number
            for number in operation.results
            if switching or not smooth or not _is_inexact(avals[number])
        )
        operands = switches.operands(operation, [jnp.asarray(value) for value in operands])
        working = all(
            avals[n].dtype in (jnp.result_type(float), jnp.result_type(complex)) for n in smooth
        )
        if smooth and working and switching:
            return [switches.compare(operation, operands, strictly=role == INNER)]
        results = self._rounded(operation, operands) if smooth and working else None
        if results is None:
            results = operation.apply(operands)
            switches.carry(operation, operands, results)
        if self._is_square(operation):
            self.squares.update(operation.results)
        return results

    def _is_square(self, operation: Operation) -> bool:
        name, (first, *rest) = operation.name, operation.operands
        if name == "integer_pow":
            return bool(operation.equation.params["y"] == 2)
        scaled = name in ("add", "mul", "div") and bool(self.squares & {first, *rest})
        return name in _SQUARES or scaled or (name == "mul" and rest == [first])

    def _rounded(self, operation: Operation, values: list[Array]) -> list[Array] | None:
        """The results of an operation that holds kinks, or None for any other."""
        name, params = operation.name, operation.equation.params
        widths, first = self.widths, values[0]
        sense = -1.0 if name.endswith("min") else 1.0
        if name == "scan":
            return self._looped(operation, values)
        if body := _opened(operation):
            return Rounder(body, self._roles(operation), widths).run(values)
        if is_interp(operation.equation) and first.size:
            return [rounding.interpolated(widths, operation.apply, *values)]
        if jnp.iscomplexobj(first):
            return [rounding.norm(widths, first.real**2 + first.imag**2)] if name == "abs" else None
        if name == "abs":
            return [rounding.absolute(widths, first)]
        if name in ("max", "min"):
            return [rounding.extreme(widths, first, values[1], sense)]
        if name == "clamp":
            low, value, high = values
            return [rounding.extreme(widths, rounding.extreme(widths, value, low, 1), high, -1)]
        if name == "sqrt" and operation.operands[0] in self.squares:
            return [rounding.norm(widths, first)]
        if name in ("reduce_max", "reduce_min"):
            return [rounding.reduced(widths, first, params["axes"], sense)]
        if name in ("cummax", "cummin"):
            turn = functools.partial(jnp.flip, axis=params["axis"] if params["reverse"] else ())
            return [turn(rounding.running(widths, turn(first), params["axis"], sense))]
        if name in ("sort", "top_k") and len(values) == 1:
            return self._ranked(operation, first)
        return None

    def _ranked(self, operation: Operation, values: Array) -> list[Array] | None:
        params = operation.equation.params
        axis = params["dimension" if operation.name == "sort" else "axis"]
        if values.shape[axis] > _LONGEST_SORT:
            return None
        if operation.name == "sort":
            return [rounding.ascending(self.widths, values, axis)]
        descending = -rounding.ascending(self.widths, -values, axis)
        top = jax.lax.slice_in_dim(descending, 0, params["k"], axis=axis)
        return [top, operation.apply([values])[1]]

    def _looped(self, operation: Operation, values: list[Array]) -> list[Array] | None:
        loop, roles = Loop.of(operation), self._roles(operation)
        if _is_smooth_loop(loop, list(map(bool, roles))):
            return None
        body = Listing(loop.body)
        roles[loop.consts : loop.consts + loop.carry] = [max(roles)] * loop.carry
        return loop.run(
            values,
            lambda inputs, widths: Rounder(body, roles, widths).run(inputs),
            self.widths.scan,
        )
