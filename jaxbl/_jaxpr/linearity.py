"""Ask JAX whether an operation is linear, and for its matrix."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

_ROUNDINGS = 1e3  # that a product with the matrix may differ by from the operation itself


class Affine(NamedTuple):
    """One result, flat, as `matrix @ (the operands, joined) + offset`."""

    matrix: np.ndarray
    offset: np.ndarray


def _flat(arrays: Sequence[Any]) -> np.ndarray:
    return np.concatenate([np.ravel(array) for array in arrays]).astype(float)


def affine_maps(function: Callable[..., list[Any]], avals: Sequence[Any]) -> list[Affine] | None:
    """Those of a function's results, if JAX can transpose it and they reproduce its values.

    Only linear operations have transposes. The values guard against a rule that says otherwise.
    """
    zeros = [np.zeros(aval.shape, aval.dtype) for aval in avals]
    with jax.core.eval_context():
        try:
            jax.eval_shape(jax.linear_transpose(function, *zeros), jax.eval_shape(function, *zeros))
        except Exception:  # a rule that is missing, or that refuses, may raise anything
            return None
        slopes = jax.jacfwd(function, range(len(zeros)))(*zeros)
        maps = [
            Affine(np.hstack([np.reshape(s, (at.size, -1)) for s in row]), _flat([at]))
            for row, at in zip(slopes, function(*zeros), strict=True)
        ]
        random, eps = np.random.default_rng(0), max(np.finfo(aval.dtype).eps for aval in avals)
        for size in (1e-3, 1.0, 1e3):
            point = [(size * random.normal(size=a.shape)).astype(a.dtype) for a in avals]
            for (matrix, offset), result in zip(maps, function(*point), strict=True):
                error = abs(matrix @ _flat(point) + offset - _flat([result]))
                terms = abs(matrix) @ abs(_flat(point)) + abs(offset)
                if not (error <= _ROUNDINGS * eps * terms).all():
                    return None
    return maps
