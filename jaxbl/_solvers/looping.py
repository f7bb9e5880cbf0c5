"""Loops that are quick to batch, with as many steps between their tests as suit the device."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

Carry = TypeVar("Carry")

# On an accelerator each test of a `while_loop` waits for the host. A loop of known length has none.
_STEPS_PER_TEST = 4


@custom_vmap
def _together(carry: Any) -> Any:
    """The same arrays. If `vmap` batches one of them, it batches all."""
    return carry


@_together.def_vmap
def _batch_all(size: int, batched: Any, carry: Any) -> tuple[Any, Any]:
    def batch(array: Any, already: bool) -> Any:
        return array if already else jax.lax.broadcast(array, (size,))

    return _together(jax.tree.map(batch, carry, batched[0])), jax.tree.map(lambda _: True, carry)


def while_loop(
    unfinished: Callable[[Carry], Any], step: Callable[[Carry], Carry], first: Carry
) -> Carry:
    """As `lax.while_loop`, for loops that nest.

    `vmap` traces a body again each time it finds more of the carry batched, and nested loops
    multiply those passes. A carry that is batched whole needs one.
    """
    return jax.lax.while_loop(unfinished, step, _together(first))


def at_most(
    steps: Any, unfinished: Callable[[Carry], Any], step: Callable[[Carry], Carry], first: Carry
) -> Carry:
    """The same, for no more than this many steps."""
    return while_loop(
        lambda counted: (counted[0] < steps) & unfinished(counted[1]),
        lambda counted: (counted[0] + 1, step(counted[1])),
        (jnp.int32(0), first),
    )[1]


def in_groups(function: Callable[..., Any], size: int) -> Callable[..., Any]:
    """The same function of arrays. `vmap` runs it on one group of instances after another.

    A loop then waits only for the slowest instance of its group, and its arrays stay in the cache.
    """
    grouped = custom_vmap(function)

    @grouped.def_vmap
    def rule(_: int, batched: list[bool], *arrays: Any) -> tuple[Any, Any]:
        def instance(own: dict[int, Any]) -> Any:
            return function(*(own.get(i, shared) for i, shared in enumerate(arrays)))

        varying = {i: array for i, array in enumerate(arrays) if batched[i]}
        results = jax.lax.map(instance, varying, batch_size=size)
        return results, jax.tree.map(lambda _: True, results)

    return grouped


def iterate(
    unfinished: Callable[[Carry], Any],
    step: Callable[[Carry], Carry],
    first: Carry,
    narrow: bool,
) -> Carry:
    """Run the loop of an iterative solver, and return its last carry, the same on any device.

    `narrow` steps leave an accelerator idle, so a few spare ones cost less than testing after each.
    """
    if not narrow:
        return while_loop(unfinished, step, first)

    def step_if_needed(_: Any, carry: Carry) -> Carry:
        needed = unfinished(carry)
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), step(carry), carry)

    return while_loop(
        unfinished,
        lambda carry: jax.lax.fori_loop(0, _STEPS_PER_TEST, step_if_needed, carry),
        first,
    )
