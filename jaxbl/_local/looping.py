"""The loop of an iterative solver, with as many steps between its tests as suit the device."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Carry = TypeVar("Carry")

# On an accelerator each test of a `while_loop` waits for the host. A loop of known length has none.
_STEPS_PER_TEST = 4


def iterate(
    unfinished: Callable[[Carry], Any],
    step: Callable[[Carry], Carry],
    first: Carry,
    accelerated: bool,
) -> Carry:
    """As `lax.while_loop`, and with the same result on any device."""
    if not accelerated:
        return jax.lax.while_loop(unfinished, step, first)

    def step_if_needed(_: Any, carry: Carry) -> Carry:
        needed = unfinished(carry)
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), step(carry), carry)

    return jax.lax.while_loop(
        unfinished,
        lambda carry: jax.lax.fori_loop(0, _STEPS_PER_TEST, step_if_needed, carry),
        first,
    )
