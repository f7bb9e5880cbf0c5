"""Trace each user function once, and explain what is wrong with it if that fails."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxbl._arrays import concatenate, split_at

# Primitives that reverse-mode differentiation may not get through.
_OPAQUE = {"while", "pure_callback", "io_callback", "ffi_call", "custom_vjp_call"}


def _check_signature(label: str, function: Callable[..., Any], names: list[str]) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*names)
    except TypeError:
        raise TypeError(
            f"{label} takes {signature}, but is called with {len(names)} arguments: "
            f"({', '.join(names)}). Every function receives x, y and each entry of `args`; "
            "change its signature, or `args`."
        ) from None


def _as_arrays(label: str, output: Any, scalar: bool) -> Any:
    def convert(leaf: Any) -> Array:
        if not isinstance(leaf, Array | np.ndarray | np.generic | int | float):
            raise TypeError(f"{label} returned {leaf!r}. Return real numbers or arrays.")
        if jnp.issubdtype(jnp.result_type(leaf), bool):
            fix = "Return a number." if scalar else "Write `y - 1` for y <= 1 or for y == 1."
            raise TypeError(f"{label} returned booleans. {fix}")
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"{label} returned complex numbers. Take `.real` or `jnp.abs`.")
        return jnp.asarray(leaf, dtype=float)

    if output is None:
        raise TypeError(f"{label} returned None. Is a `return` missing?")
    output = jax.tree.map(convert, output)
    if scalar and not (isinstance(output, Array) and output.ndim == 0):
        raise ValueError(
            f"{label} must return a scalar, but returned shape {jax.tree.map(jnp.shape, output)}. "
            "Reduce it, for example with jnp.sum."
        )
    return output


def trace(
    label: str, function: Callable[..., Any], names: list[str], inputs: tuple, scalar: bool
) -> Any:
    """Call `function` on traced `inputs`, and return its checked output."""
    _check_signature(label, function, names)
    try:
        output = function(*inputs)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{label} uses a Python `if`, `and`, `or`, `max` or `min` on a traced value. "
            "Use jnp.where, jnp.maximum or jnp.minimum."
        ) from error
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{label} passes a traced value to NumPy. Use jax.numpy (jnp) in its place."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{label} needs a Python number where it has a traced value, as `math`, `float` and "
            "`range` do. Use jax.numpy (jnp); close over sizes instead of passing them in `args`."
        ) from error
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        x, y = jax.tree.map(jnp.shape, inputs[:2])
        raise ValueError(
            f"{label} failed on x of shape {x} and y of shape {y}: {error!r}. "
            "Make the function and the shapes of the Boxes and `args` agree."
        ) from error
    return _as_arrays(label, output, scalar)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def check_indices(role: str, jaxpr: Any) -> None:
    """Refuse a constant index past the end of an array, which JAX would silently clamp."""
    constants = {}
    for equation in equations(jaxpr):
        name, operands = equation.primitive.name, equation.invars
        if name == "lt" and all(
            isinstance(a, core.Literal) and np.asarray(a.val).dtype.kind == "i" for a in operands
        ):
            constants[equation.outvars[0]] = int(
                operands[0].val
            )  # JAX asks if the index is negative
        elif name == "select_n" and isinstance(operands[0], core.Var) and operands[0] in constants:
            constants[equation.outvars[0]] = constants[operands[0]]
        elif name == "dynamic_slice":
            for size, start in zip(operands[0].aval.shape, operands[1:], strict=False):
                index = constants.get(start, 0) if isinstance(start, core.Var) else 0
                if size and not -size <= index < size:
                    raise ValueError(
                        f"One of the {role}'s functions reads index {index} of an axis of size "
                        f"{size}. Indices count from 0; fix it, or the shape of the Box."
                    )


def is_differentiable(closed: Any, count: int) -> bool:
    """Whether JAX can take second derivatives of a traced function in its first `count` inputs."""
    if not any(e.primitive.name in _OPAQUE for e in equations(closed.jaxpr)):
        return True
    function = core.jaxpr_as_fun(closed)
    inputs = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in closed.in_avals]
    try:
        jax.eval_shape(
            jax.hessian(lambda *a: function(*a)[0].sum(), argnums=tuple(range(count))), *inputs
        )
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def with_finite_differences(function: Callable[..., Array]) -> Callable[..., Array]:
    """Give a function of arrays derivatives of every order, by central differences."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value = wrapped(*primals)
        change = jnp.zeros_like(value)
        for i, tangent in enumerate(tangents[:3]):  # x, y and the multipliers
            if not tangent.size:
                continue
            point = primals[i]
            # The fourth root balances truncation against rounding for second derivatives.
            steps = jax.lax.stop_gradient(jnp.finfo(point.dtype).eps ** 0.25 * (1 + abs(point)))
            moved = point[None] + concatenate([jnp.diag(steps), -jnp.diag(steps)])
            values = jax.vmap(lambda p, i=i: wrapped(*primals[:i], p, *primals[i + 1 :]))(moved)
            ahead, behind = split_at(values, [point.size])
            change += (tangent / (2 * steps)) @ (ahead - behind)
        return value, change

    return wrapped
