"""Trace each user function once, and explain what is wrong with it if that fails."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxbl._model.layout import join
from jaxbl._model.problem import Level


class Written(NamedTuple):
    """One level as the user wrote it."""

    role: str
    sign: float  # -1 if it maximises
    jaxpr: Any  # (x, each player's y, multipliers, *args) -> [minimised objective, g, h]
    outputs: dict[str, Any]  # the shapes of what each of its functions returns
    players: int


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


def _call(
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


def detached(levels: list[Written]) -> list[Written]:
    """With copies of the NumPy arrays that JAX narrowed to 32 bits.

    While one of those lives, JAX uses it again for the same array: after the user has changed
    that array, and in float64 too.
    """
    values = {id(value): value for level in levels for value in level.jaxpr.consts}
    narrow = (v for v in values.values() if isinstance(v, np.ndarray) and v.itemsize == 4)
    values |= {id(value): np.array(value) for value in narrow}

    def copied(closed: Any) -> Any:
        return core.ClosedJaxpr(closed.jaxpr, [values[id(value)] for value in closed.consts])

    return [level._replace(jaxpr=copied(level.jaxpr)) for level in levels]


def sign_of(level: Level) -> float:
    return -1.0 if level.maximize else 1.0


def outputs(role: str, level: Level, arguments: tuple) -> dict[str, Any]:
    """What each of a level's functions returns, with the objective minimised."""
    names = ["x", "y"] + ["multipliers"] * level.uses_multipliers
    names += [f"args[{i}]" for i in range(len(arguments) - len(names))]
    results: dict[str, Any] = dict.fromkeys(("objective", "inequalities", "equalities"))
    for name in results:
        if (user := getattr(level, name)) is not None:
            scalar = name == "objective"
            output = _call(f"The {role}'s {name}", user, names, arguments, scalar)
            results[name] = -output if scalar and level.maximize else output
    return results


def shapes_of(tree: Any) -> Any:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), tree)


def trace(role: str, level: Level, unpack: Callable[..., tuple], inputs: list[Any]) -> Written:
    """Trace a level on vectors, which `unpack` turns into the arguments of its functions."""
    shapes = {}

    def function(*vectors: Array) -> list[Array]:
        results = outputs(role, level, unpack(*vectors))
        shapes.update(shapes_of(results))
        return [join(jax.tree.leaves(list(results.values())))]

    jaxpr = jax.make_jaxpr(function)(*inputs)
    return Written(role, sign_of(level), jaxpr, outputs=shapes, players=len(inputs[1]))
