"""Counter-based random numbers that cost almost nothing to compile.

Each call to `jax.random` adds about half a second to compilation on a CPU, and a solve draws in a
dozen places. An integer hash fuses into the kernel that uses it. The multipliers are those of
Chris Wellons's `lowbias32`.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

_STORED = 2**16  # the most random numbers that become constants of a program


def _scramble(bits: Array) -> Array:
    bits = (bits ^ (bits >> 16)) * np.uint32(0x7FEB352D)
    bits = (bits ^ (bits >> 15)) * np.uint32(0x846CA68B)
    return bits ^ (bits >> 16)


def fold(seed: Any, counter: Any) -> Array:
    """A new 32-bit seed from a seed and an integer."""
    counter = jnp.asarray(counter).astype(jnp.uint32)
    return _scramble(seed ^ _scramble(counter + np.uint32(0x9E3779B9)))


def uniform(seed: Any, shape: tuple[int, ...]) -> Array:
    """Uniform numbers strictly between 0 and 1."""
    bits = fold(seed, jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))
    return ((bits >> 9).astype(float) + 0.5) * 2.0**-23


def normal(seed: Any, shape: tuple[int, ...]) -> Array:
    """Nearly normal numbers: the quantile of Tukey's lambda distribution at 1/8, to variance 1."""
    u = uniform(seed, shape)
    low, high = (jnp.sqrt(jnp.sqrt(jnp.sqrt(side))) for side in (1 - u, u))
    return 5.3867 * (high - low)


def signed_constants(*shape: int) -> Array | np.ndarray:
    """Fixed numbers of either sign, and of sizes from 0.4 to 1. Many are computed, not stored."""
    library: Any = np if math.prod(shape) <= _STORED else jnp
    draws: Any = 2 * (constants(*shape) if library is np else uniform(np.uint32(0), shape)) - 1
    return library.sign(draws) * (0.4 + 0.6 * abs(draws))


def constants(*shape: int) -> np.ndarray:
    """Fixed numbers in (0, 1), for probes that must not depend on the key."""
    return np.random.default_rng(shape).uniform(size=shape).astype(jnp.result_type(float))
