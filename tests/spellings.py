"""Ways to write max(z, 0) for a vector z."""

import jax
import jax.numpy as jnp
from jax import lax


def _beside_zero(z):
    return jnp.stack([jnp.zeros_like(z), z], -1)


def _by_while(z):
    def clear(carry):
        return carry[0] + 1, carry[1].at[carry[0]].max(0)

    return lax.while_loop(lambda carry: carry[0] < len(z), clear, (0, z))[1]


def _by_argmax(z):
    return jnp.take_along_axis(_beside_zero(z), _beside_zero(z).argmax(-1)[:, None], -1)[:, 0]


@jax.custom_jvp
def _with_own_rule(z):
    return jnp.maximum(z, 0)


_with_own_rule.defjvps(lambda tangent, _, z: tangent * (z > 0))

ROUNDED = {
    "maximum": lambda z: jnp.maximum(z, 0),
    "abs": lambda z: (z + abs(z)) / 2,
    "where": lambda z: jnp.where(z > 0, z, 0),
    "where-reversed": lambda z: jnp.where(z <= 0, 0, z),
    "select": lambda z: jnp.select([z > 0, z <= 0], [z, 0 * z]),
    "piecewise": lambda z: jnp.piecewise(z, [z > 0], [lambda z: z, 0]),
    "cond": jax.vmap(lambda z: lax.cond(z > 0, lambda: z, lambda: 0 * z)),
    "mask": lambda z: z * (z > 0),
    "heaviside": lambda z: z * jnp.heaviside(z, 0.5),
    "sign": lambda z: z * (1 + jnp.sign(z)) / 2,
    "interp": lambda z: jnp.interp(z, jnp.array([-99.0, 0, 99]), jnp.array([0.0, 0, 99])),
    "sort": lambda z: jnp.sort(_beside_zero(z))[:, 1],
    "top-k": lambda z: lax.top_k(_beside_zero(z), 1)[0][:, 0],
    "max": lambda z: _beside_zero(z).max(-1),
    "cummax": lambda z: lax.cummax(_beside_zero(z), 1)[:, 1],
    "clamp": lambda z: lax.clamp(0.0, z, 99.0),
    "relu": jax.nn.relu,
    "leaky-relu": lambda z: (jax.nn.leaky_relu(z, 0.2) - 0.2 * z) / 0.8,
    "root": lambda z: (z + jnp.sqrt(z**2)) / 2,
    "complex": lambda z: (z + abs(z * 1j)) / 2,
    "scan": lambda z: lax.scan(lambda _, v: (None, jnp.where(v > 0, v, 0)), None, z)[1],
    "checkpoint": jax.checkpoint(lambda z: jnp.maximum(z, 0)),
    "own-rule": _with_own_rule,
}
UNROUNDED = {
    "while": _by_while,
    "argmax": _by_argmax,
    "hypot": lambda z: (z + jnp.hypot(z, 0)) / 2,
    "softplus": lambda z: jax.nn.softplus(1e12 * z) / 1e12,
}
SPELLINGS = ROUNDED | UNROUNDED
