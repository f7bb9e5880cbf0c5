"""Rewrite a user's traced function into one that the solvers can batch and differentiate.

Prints are dropped, float32 steps of a float64 model are widened, missing derivatives are supplied,
fused arithmetic is written out, and shardings and empty arrays are taken out. A function that
needs none of that is left as it is.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate
from jaxbl._jaxpr import completion, primitives
from jaxbl._jaxpr.listing import Listing, Loop, Operation, equations, is_interp
from jaxbl._jaxpr.lowering import is_entrywise

_PLAIN = primitives.ELEMENTWISE | primitives.LINEAR | primitives.RANKINGS
_ANY_FLOAT = _PLAIN | primitives.ACCUMULATIONS
_COMPLETE = (_PLAIN | primitives.SCATTERS) - primitives.SPECIAL - primitives.FUSED
_NESTING = {"jit", "scan", "cond"}  # these are complete if what they hold is


def _is_narrow(dtype: Any) -> bool:
    """Half precision is not: to widen it would change the function by more than any tolerance."""
    return isinstance(dtype, np.dtype) and dtype == np.float32 != jnp.result_type(float)


def rewritten(closed: Any) -> Any:
    """The jaxpr to solve with."""

    def is_odd(equation: Any) -> bool:
        avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        return equation.primitive.name not in _COMPLETE | _NESTING or any(
            _is_narrow(aval.dtype) or not aval.size for aval in avals
        )

    if not any(map(is_odd, equations(closed))):
        return closed
    return jax.make_jaxpr(lambda *inputs: _replay(closed, inputs))(*closed.in_avals)


def _widened(value: Any) -> Any:
    if not _is_narrow(jax.typeof(value).dtype):
        return value
    return value.astype(float) if isinstance(value, jax.Array) else np.asarray(value, float)


def _replay(closed: Any, inputs: Sequence[Any]) -> list[Array]:
    def step(operation: Operation, operands: list[Any]) -> list[Array]:
        return list(map(_widened, _apply(operation, list(map(_widened, operands)))))

    return list(map(_widened, Listing(closed).run(inputs, step)))


def _unfused(name: str, first: Array, *rest: Array) -> Array:
    if name == "polynomial":  # its coefficients rise from the constant one
        return functools.reduce(lambda total, term: total * first + term, reversed(rest))
    return (1 - first) * (1 + first) if name == "one_minus_square" else first * rest[0] + rest[1]


def _apply(operation: Operation, values: list[Any]) -> list[Array]:
    name, params = operation.name, operation.equation.params
    results = [variable.aval for variable in operation.equation.outvars]
    if not any(result.size for result in results):
        return [jnp.zeros(result.shape, result.dtype) for result in results]
    if name == "concatenate":
        return [concatenate(values, params["dimension"])]
    if name in primitives.FUSED:
        return [jnp.broadcast_to(_unfused(name, *values), results[0].shape)]
    if name == "scan":
        loop = Loop.of(operation)
        return loop.run(values, functools.partial(_replay, loop.body))
    if name == "cond":
        branches = [functools.partial(_replay, branch) for branch in params["branches"]]
        return jax.lax.switch(values[0], branches, values[1:])
    narrow = any(_is_narrow(result.dtype) for result in results)
    if name == "custom_jvp_call" and narrow and is_entrywise(operation):
        return _replay(params["call_jaxpr"], values)
    if name not in _ANY_FLOAT:  # its own types hold
        types = [atom.aval.dtype for atom in operation.equation.invars]
        values = [v.astype(t) if _is_narrow(t) else v for v, t in zip(values, types, strict=True)]
    return _differentiable(operation, [jax.typeof(value) for value in values])(*values)


def _plain(operation: Operation) -> completion.Function:
    """The operation as a function of widened, unsharded and batched values."""
    params, changed = operation.equation.params, dict[str, Any]()
    if operation.name in _ANY_FLOAT:
        changed = {
            key: jnp.result_type(float) for key, value in params.items() if _is_narrow(value)
        }
    changed |= {key: None for key in ("sharding", "out_sharding") if key in params}
    if params.get("vmap_method", "") is None:
        changed["vmap_method"] = "sequential"
    return lambda *values: operation.apply(values, **changed)


def _complete(operation: Operation, operands: Sequence[Any]) -> completion.Function | None:
    """The operation, if JAX's own rules give all of its derivatives."""
    function = _plain(operation)
    if operation.name in _COMPLETE or is_interp(operation.equation):
        return function
    if operation.name == "custom_vjp_call":
        function = completion.with_forward_mode(function, _replay)
    varies = any(map(completion.is_real, operands))
    return function if not varies or completion.is_complete(function, operands) else None


def _differentiable(operation: Operation, operands: Sequence[Any]) -> completion.Function:
    return _complete(operation, operands) or completion.completed(
        _plain(operation), is_entrywise(operation)
    )


def _dense(listing: Listing, sources: Sequence[int]) -> Iterator[tuple[Operation, list[int]]]:
    """The operations that get whole Jacobians, and their operands that depend on `sources`."""
    reached = listing.reached(sources)
    for operation in listing.operations:
        operands = [listing.avals[number] for number in operation.operands]
        places = [i for i, number in enumerate(operation.operands) if number in reached]
        places = [i for i in places if completion.is_real(operands[i])]
        params = operation.equation.params
        if places and operation.name in ("scan", "cond"):
            for body in map(Listing, params.get("branches") or [params["jaxpr"]]):
                yield from _dense(body, body.inputs)
        elif places and not is_entrywise(operation) and not _complete(operation, operands):
            yield operation, places


def has_cheap_derivatives(listing: Listing, sources: Sequence[int]) -> bool:
    """Whether derivatives in these inputs cost about as much as the function."""
    return next(_dense(listing, sources), None) is None


def without_gradient(listing: Listing, sources: Sequence[int]) -> str | None:
    """The name of an operation that has not even a first derivative in these inputs."""
    for operation, places in _dense(listing, sources):
        operands = [listing.avals[number] for number in operation.operands]
        for place in places:
            if not completion.exact_slopes(_plain(operation), operands, place, entrywise=False):
                return operation.name
    return None
