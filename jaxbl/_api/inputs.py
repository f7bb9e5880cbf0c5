"""Checks on the arguments of the public functions, made before anything compiles."""

import math
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxbl._exact.method import Exact
from jaxbl._model.flatten import flat_form
from jaxbl._model.problem import Problem
from jaxbl._model.static import Static
from jaxbl._search.driver import Method

_MAX_DENSE = 2**27  # the entries of a sparse matrix that may be written out: 1 GiB in float64


def checked_args(problem: Any, args: Any) -> tuple:
    """The `args`, with tables and sparse matrices as arrays, once they fit the problem."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a jaxbl.Problem, not {type(problem).__name__}. "
            "Build one with Problem(leader, follower)."
        )
    args = as_arrays(args)
    flat_form(problem, args, refresh=True).check_indices(jax.tree.leaves(args))
    return args


def as_arrays(args: tuple) -> tuple:
    """Return the `args` with their tables and sparse matrices as arrays."""
    if type(args) is not tuple:
        raise TypeError(
            f"args must be a tuple, not {type(args).__name__}. Write args=(value,) for one value."
        )
    return tuple(_arrays(f"args[{i}]", entry) for i, entry in enumerate(args))


def _arrays(name: str, tree: Any) -> Any:
    """A leaf that is no array is static, beside arrays. In a network, so are ints and flags."""
    leaves = jax.tree.leaves(tree)
    mixed, network = any(hasattr(leaf, "shape") for leaf in leaves), any(map(callable, leaves))

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array | int | float | complex):
            return Static(leaf) if network and isinstance(leaf, int) else leaf
        if mixed and isinstance(leaf, Hashable) and not hasattr(leaf, "shape"):
            return Static(leaf)
        array = _dense(name, leaf) if sparse.issparse(leaf) else _numbers(leaf)
        if array is None:
            raise TypeError(
                f"{name} holds a {type(leaf).__name__} that is not all numbers, but args may hold "
                "only numbers, arrays, keys and pytrees with arrays in them. Select its numbers, "
                "or let the functions close over it."
            )
        return array

    return jax.tree.map(convert, tree)


def _dense(name: str, matrix: Any) -> np.ndarray:
    if math.prod(matrix.shape) > _MAX_DENSE:
        raise ValueError(
            f"{name} holds a sparse matrix of shape {matrix.shape}, too large to take as a dense "
            "array. Close over its indices, pass its .data, and multiply with jax.ops.segment_sum."
        )
    return np.asarray(matrix.toarray())


def _numbers(leaf: Any) -> np.ndarray | None:
    """Whatever NumPy can read, such as a pandas table, as an array; None if it is no numbers."""
    if not hasattr(leaf, "__array__"):
        return None
    array = np.asarray(leaf)
    # Columns of mixed or nullable types come out as objects.
    if array.dtype == object and all(isinstance(v, int | float | np.number) for v in array.flat):
        return array.astype(float)
    numeric = array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.inexact)
    return array if numeric else None


def check_method(method: Any) -> None:
    if isinstance(method, Exact):
        raise ValueError("method=Exact() cannot be stepped. Call jaxbl.solve, with a time_limit.")
    if not isinstance(method, Method):
        raise TypeError(
            "method must be jaxbl.NestedEDA(), jaxbl.Exact() or jaxbl.KKTEDA(), with the "
            f"parentheses, not {method!r}."
        )


def key_words(key: Any) -> Any:
    """A key as unsigned 32-bit words. An int, an array of it and `jax.random.key` of it agree."""
    if isinstance(key, np.ndarray) and key.shape == ():
        key = key[()]
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jax.random.key_data(key)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            high = key >> 16 >> 16  # in two steps, since the type may have only 32 bits
            return jnp.stack([high.astype(np.uint32), key.astype(np.uint32)])
        if key.dtype == np.uint32 and key.shape == (2,):
            return key
    raise TypeError(
        f"key must be one int or one JAX key, not {key!r}. For several keys, use jax.vmap."
    )
