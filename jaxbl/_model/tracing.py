"""Trace each user function once, and explain what is wrong with it if that fails."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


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
