"""Take the numbers out of a jaxpr, so that models which differ only in them share one program."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._jaxpr.listing import Listing, Loop, Operation


def is_hidden(value: Any) -> bool:
    """Whether this process cannot read an array now."""
    if not isinstance(value, Array):
        return False
    return isinstance(value, jax.core.Tracer) or not value.is_fully_addressable


def _snapshot(value: Any, aval: Any) -> Any:
    """A copy that no later change can reach, and that is bound to no device."""
    if is_hidden(value) or not isinstance(aval.dtype, np.dtype):
        return value
    return np.array(value, aval.dtype)


class Pool:
    """The numbers of all of a model's functions. The hidden ones come first."""

    def __init__(self, jaxprs: Sequence[Any]) -> None:
        self.values: list[Any] = []
        self._places: dict[int, tuple[int, Any]] = {}
        for value in filter(is_hidden, (value for jaxpr in jaxprs for value in jaxpr.consts)):
            self.add(value, jax.typeof(value))
        self.hidden = len(self.values)

    def add(self, value: Any, aval: Any) -> int:
        """The place of a value. Scalars get one each: that two are equal is an accident."""
        if id(value) not in self._places or not (aval.shape or is_hidden(value)):
            self._places[id(value)] = len(self.values), value
            self.values.append(_snapshot(value, aval))
        return self._places[id(value)][0]


def _is_number(listing: Listing, operation: Operation | None, value: int) -> bool:
    """Whether a constant is data. Indices, flags and simple exponents are part of the program."""
    constant, aval = listing.constants[value], listing.avals[value]
    if is_hidden(constant) or not isinstance(aval.dtype, np.dtype):
        return True
    if operation is not None and operation.name == "pow" and value == operation.operands[1]:
        return bool(np.any(2 * np.asarray(constant) % 1))
    if operation is not None and operation.name == "convert_element_type":
        aval = listing.avals[operation.results[0]]
    return aval.size > 1 or bool(aval.size and jnp.issubdtype(aval.dtype, jnp.inexact))


def _bodies(operation: Operation) -> list[Any]:
    params = operation.equation.params
    if operation.name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    return [params["jaxpr"]] if operation.name == "scan" else list(params.get("branches", ()))


class _Skeleton:
    """A listing whose numbers are read from a pool.

    Attributes:
        places: Those of the pool that it reads, its loops and branches included.
    """

    def __init__(self, closed: Any, pool: Pool) -> None:
        self.listing = listing = Listing(closed)
        self._slots: dict[tuple[int, frozenset[int]], int] = {}
        self._bodies = []
        for operation in listing.operations:
            self._take(pool, operation, operation.operands)
            self._bodies.append([_Skeleton(body, pool) for body in _bodies(operation)])
        self._take(pool, None, listing.outputs)
        inner = (body.places for bodies in self._bodies for body in bodies)
        self.places: set[int] = set(self._slots.values()).union(*inner)

    def _take(self, pool: Pool, operation: Operation | None, values: Sequence[int]) -> None:
        """Operations on the same operands share a slot, as `y > 2` and `y <= 2` must."""
        listing = self.listing
        for value in values:
            slot = (value, frozenset(values))
            new = value in listing.constants and slot not in self._slots
            if new and _is_number(listing, operation, value):
                self._slots[slot] = pool.add(listing.constants[value], listing.avals[value])

    def run(self, numbers: dict[int, Array], inputs: Sequence[Any]) -> list[Any]:
        bodies = iter(self._bodies)

        def read(names: Sequence[int], values: list[Any]) -> list[Any]:
            group = frozenset(names)
            slots = (self._slots.get((name, group), -1) for name in names)
            return list(map(numbers.get, slots, values))

        def step(operation: Operation, operands: list[Any]) -> list[Any]:
            inner = [functools.partial(body.run, numbers) for body in next(bodies)]
            return _apply(operation, inner, read(operation.operands, operands))

        return read(self.listing.outputs, self.listing.run(inputs, step))


def _apply(operation: Operation, bodies: list[Any], values: list[Any]) -> list[Any]:
    if not bodies:
        return operation.apply(values)
    if operation.name == "scan":
        return Loop.of(operation).run(values, bodies[0])
    if operation.name == "cond":
        return jax.lax.switch(values[0], bodies, values[1:])
    (test, body), params = bodies, operation.equation.params
    middle, start = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return jax.lax.while_loop(
        lambda carry: test(values[:middle] + carry)[0],
        lambda carry: body(values[middle:start] + carry),
        values[start:],
    )


def without_numbers(closed: Any, pool: Pool) -> tuple[Any, list[int]]:
    """A jaxpr that takes its numbers as further inputs, and their places in the pool.

    The numbers inside a function with its own derivative rule stay where they are.
    """
    skeleton = _Skeleton(closed, pool)
    places, count = sorted(skeleton.places), len(closed.in_avals)

    def function(*inputs: Array) -> list[Array]:
        return skeleton.run(dict(zip(places, inputs[count:], strict=True)), inputs[:count])

    shapes = [jax.ShapeDtypeStruct(pool.values[i].shape, pool.values[i].dtype) for i in places]
    return jax.make_jaxpr(function)(*closed.in_avals, *shapes), places
