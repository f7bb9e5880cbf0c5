"""Digests that are equal only for jaxprs that compute the same values and the same derivatives.

They hold from one process to the next. Whatever cannot be read to the end, such as a callback or a
primitive from another library, has no digest.
"""

import functools
import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import primitives as exported

from jaxbl._jaxpr import primitives
from jaxbl._jaxpr.listing import Operation
from jaxbl._jaxpr.skeleton import is_hidden

_ORDER = 4  # the Hessian of an optimum takes the follower's fourth derivative
_RULES = {"custom_jvp_call", "custom_vjp_call"}
_GENERATORS = {"threefry2x32", "rbg", "unsafe_rbg"}
_LIBRARIES = {"builtins", "jax", "jaxlib", "ml_dtypes", "numpy"}  # whose `repr` tells all
_KNOWN = (
    primitives.ELEMENTWISE | primitives.LINEAR | _RULES | {"call_hi_primitive", "platform_index"}
)
_KNOWN |= {
    value.name
    for module in (exported, jax.lax, jax.lax.linalg)
    for value in vars(module).values()
    if isinstance(value, core.Primitive)
}


class _Unreadable(Exception):
    """A jaxpr holds something whose meaning it does not show."""


def digest(parts: Iterable[Any]) -> str:
    """Of arrays, by their content, and of other values, by their `repr`."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hashed.update(repr((part.dtype, part.shape)).encode() + part.tobytes())
        else:
            hashed.update(f"{part!r};".encode())
    return hashed.hexdigest()


def fingerprint(closed: Any) -> str | None:
    """The digest of a jaxpr, if it has one."""
    try:
        return digest(_jaxpr(closed, _ORDER))
    except _Unreadable:
        return None


def of_equation(equation: Any) -> str | None:
    """The same for one equation, apart from its operands."""
    try:
        return digest(_equation(equation, _ORDER))
    except _Unreadable:
        return None


def _jaxpr(closed: Any, order: int) -> Iterator[Any]:
    jaxpr, numbers = getattr(closed, "jaxpr", closed), dict[Any, int]()

    def atoms(group: Iterable[Any]) -> Iterator[Any]:
        for atom in group:
            yield str(atom.aval)
            if isinstance(atom, core.Literal):
                yield np.asarray(atom.val)
            else:
                yield numbers.setdefault(atom, len(numbers))
        yield "end"

    yield from _value(tuple(getattr(closed, "consts", ())), order)
    yield from atoms([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield from atoms(equation.invars)
        yield from _equation(equation, order)
        yield from atoms(equation.outvars)
    yield from atoms(jaxpr.outvars)


def _equation(equation: Any, order: int) -> Iterator[Any]:
    name, params = equation.primitive.name, equation.params
    # A rule that is told which tangents are zero may differ for each choice of them.
    if name not in _KNOWN or params.get("symbolic_zeros"):
        raise _Unreadable(name)
    yield name
    if name not in _RULES:
        yield from _value(tuple(sorted(params.items())), order)
        return
    yield from _jaxpr(params["call_jaxpr"], order)
    if order:
        yield from _jaxpr(_derivative(equation), order - 1)


def _derivative(equation: Any) -> Any:
    """The jaxpr of an equation's own derivative rule."""
    avals, fixed = [atom.aval for atom in equation.invars], equation.params["num_consts"]
    places = [i for i, a in enumerate(avals) if i >= fixed and jnp.issubdtype(a.dtype, jnp.inexact)]

    def function(operands: list[Any], moving: list[Any]) -> list[Any]:
        given = dict(zip(places, moving, strict=True))
        values = [given.get(place, operand) for place, operand in enumerate(operands)]
        results = Operation(equation, (), ()).apply(values)
        return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

    def derivative(operands: list[Any], tangents: list[Any]) -> Any:
        own, moving = functools.partial(function, operands), [operands[i] for i in places]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(own, (moving,), (tangents,))
        results, pullback = jax.vjp(own, moving)
        return results, pullback(jax.lax.stop_gradient(results))

    try:
        return jax.make_jaxpr(derivative)(avals, [avals[i] for i in places])
    except Exception as error:  # a rule of the user's may raise anything
        raise _Unreadable from error


def _value(value: Any, order: int) -> Iterator[Any]:
    if hasattr(value, "eqns"):
        yield from _jaxpr(value, order)
    elif getattr(value, "name", None) in _GENERATORS and hasattr(value, "random_bits"):
        yield value.name
    elif type(value).__module__.startswith("jax.") and hasattr(value, "out_aval"):
        yield type(value).__name__  # one of JAX's high-level primitives
        yield from _value(sorted(value.params.items()), order)
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _value(item, order)
    elif hasattr(value, "__array__") and not isinstance(value, type):
        if is_hidden(value) or not isinstance(value.dtype, np.dtype):
            raise _Unreadable
        yield np.asarray(value)
    elif isinstance(value, str | jax.sharding.Mesh) or (
        type(value).__module__.partition(".")[0] in _LIBRARIES
        and not callable(value)
        and " at 0x" not in repr(value)
    ):
        yield value
    else:
        raise _Unreadable(value)
