"""Checks on the arguments of the public functions, made before anything compiles."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxbl._model.problem import Problem
from jaxbl._search.driver import Method


def check_problem(problem: Any, args: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a jaxbl.Problem, not {type(problem).__name__}. "
            "Build one with Problem(leader, follower)."
        )
    if type(args) is not tuple:
        raise TypeError(
            f"args must be a tuple, not {type(args).__name__}. Write args=(value,) for one value."
        )
    for i, entry in enumerate(args):
        for leaf in jax.tree.leaves(entry):
            number = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biuf"
            if not (number or isinstance(leaf, jax.Array | int | float)):
                raise TypeError(
                    f"args[{i}] holds a {type(leaf).__name__}, but args may hold only real numbers "
                    "and arrays. Convert it with jnp.asarray, or let the functions close over it."
                )


def check_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise TypeError(
            "method must be jaxbl.NestedEDA() or jaxbl.KKTEDA(), with the parentheses, "
            f"not {method!r}."
        )


def key_words(key: Any) -> Any:
    """A key as unsigned 32-bit words. `0` and `jax.random.key(0)` give the same."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jax.random.key_data(key)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jnp.stack([np.uint32(0), key.astype(np.uint32)])
        if key.dtype == np.uint32 and key.shape == (2,):
            return key
    raise TypeError(
        f"key must be one int or one JAX key, not {key!r}. For several keys, use jax.vmap."
    )


def mesh_of(devices: Sequence[Any] | Mesh | None) -> Mesh | None:
    """All of the given devices on one axis."""
    if devices is None:
        return None
    listed = np.array(
        devices.devices if isinstance(devices, Mesh) else devices, dtype=object
    ).ravel()
    if (
        not listed.size
        or not all(isinstance(d, jax.Device) for d in listed)
        or len(set(listed)) < listed.size
    ):
        raise TypeError(
            "devices must be a Mesh or a list of distinct devices, such as jax.devices(), "
            f"not {devices!r}."
        )
    return Mesh(listed, ("lanes",))
