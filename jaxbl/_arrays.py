"""Array operations in the forms that suit XLA. A batch has its lanes on the last axis.

Joining and cutting leave no empty piece.
XLA's import rewrites an empty slice of a concatenation wrongly, at an operand that is empty too. It
then skips the functions that it has not reached, and their LAPACK calls fail to link. With one CPU
that always shows, and with more it is a race. A cut's derivative is a concatenation, so both count.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Numeric = Array | np.ndarray  # NumPy's where it is known while tracing
Flag = Array | np.ndarray | bool
Count = Array | int
PyTree = Any  # in a structure that the user, or one part of a plan, chooses
Tree = TypeVar("Tree")


def concatenate(parts: Sequence[Any], axis: int = 0) -> Array:
    """As `jnp.concatenate`."""
    filled = [part for part in parts if part.shape[axis]] or parts[:1]
    return jnp.concatenate(filled, axis, jnp.result_type(*parts))  # noqa: TID251


def joined(parts: Sequence[Numeric]) -> Any:
    """The same for vectors. The result is known while tracing if all of them are."""
    known = all(isinstance(part, np.ndarray) for part in parts)
    return np.concatenate(parts) if known else concatenate(parts)


def log_between(first: float, last: float, share: Array) -> Array:
    """A share of the way on a logarithmic scale. A CPU would compute powers one at a time."""
    return jnp.exp(math.log(first) + math.log(last / first) * share)


def split_at(array: Array, cuts: Any) -> list[Array]:
    """As `jnp.split` at these indices of the first axis."""
    spans = list(itertools.pairwise([0, *map(int, cuts), len(array)]))
    starts = [start for start, stop in spans if start < stop]
    filled = iter(jnp.split(array, starts[1:]) if len(starts) > 1 else [array])  # noqa: TID251
    empty = (0, *array.shape[1:])
    return [next(filled) if a < b else jnp.zeros(empty, array.dtype) for a, b in spans]


def lanewise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map a function over the last axis of its arguments."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def each_lane(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `lanewise`. One lane is not batched, so that its loops and branches skip what they can."""

    def mapped(*trees: Any) -> Any:
        if jax.tree.leaves(trees)[0].shape[-1] > 1:
            return lanewise(function)(*trees)
        results = function(*jax.tree.map(lambda array: array[..., 0], trees))
        return jax.tree.map(lambda array: array[..., None], results)

    return mapped


def possibly(mask: Numeric) -> np.ndarray:
    """The entries that may be true: all, if the mask is traced."""
    return mask if isinstance(mask, np.ndarray) else np.ones(mask.shape, bool)


def either(condition: Array, first: Tree, second: Tree) -> Tree:
    """The first pytree if a scalar condition holds, and otherwise the second."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def where_lanes(lanes: Array, first: Any, second: Any) -> Any:
    """The first pytree in these lanes and the second in the others, with the second's dtypes."""

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(lanes.reshape((1,) * (b.ndim - 1) + (-1,)), a.astype(b.dtype), b)

    return jax.tree.map(choose, first, second)


def total(array: Array) -> Array:
    """The sum over the first axis."""
    return jnp.sum(array, axis=0)


def largest(array: Array) -> Array:
    """The maximum over the first axis, and at least 0."""
    return jnp.max(array, axis=0, initial=0.0)


def pick_lanes(tree: PyTree, picked: Numeric | slice) -> PyTree:
    return jax.tree.map(lambda array: array[..., picked], tree)


def side_by_side(*trees: PyTree) -> PyTree:
    """One pytree with the lanes of all."""
    return jax.tree.map(lambda *parts: concatenate(parts, -1), *trees)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
