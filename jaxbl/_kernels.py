"""Loops that a CPU runs as one kernel.

On small arrays, XLA spends longer passing from one kernel to the next than inside them. A loop that
is marked as a small call becomes one native function. XLA offers no promise to keep that mark, so
the caller that turns it on must be able to compile again without it.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxbl._structure import primitives
from jaxbl._structure.listing import equations

Carry = TypeVar("Carry")

_FUSING = contextvars.ContextVar("jaxbl_fusing", default=False)
_LARGEST = 2**16  # entries of an array; with more, threads and library calls pay off
_BITS = {"shift_right_logical", "shift_right_arithmetic", "shift_left"}
_REDUCTIONS = {"reduce", "reduce_and", "reduce_or", "reduce_prod"}
_NESTING = {
    "jit",
    "while",
    "scan",
    "cond",
    "custom_jvp_call",
    "closed_call",
    "optimization_barrier",
}
# Any other primitive may need a call to a library, which such a kernel cannot make.
_NATIVE = primitives.ELEMENTWISE | primitives.LINEAR | primitives.RANKINGS
_NATIVE = (_NATIVE - {"sort", "top_k", "conv_general_dilated"}) | _BITS | _REDUCTIONS | _NESTING


@contextlib.contextmanager
def fusing(wanted: bool) -> Iterator[None]:
    token = _FUSING.set(wanted)
    try:
        yield
    finally:
        _FUSING.reset(token)


def _fits(equation: Any) -> bool:
    small = all(getattr(atom.aval, "size", 0) <= _LARGEST for atom in equation.outvars)
    return small and equation.primitive.name in _NATIVE


def while_loop(
    unfinished: Callable[[Carry], Any], body: Callable[[Carry], Carry], first: Carry
) -> Carry:
    """`lax.while_loop`, as one kernel where that is wanted and possible."""

    def loop() -> Carry:
        return jax.lax.while_loop(unfinished, body, first)

    if not _FUSING.get():
        return loop()
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)()
    run = core.jaxpr_as_fun(closed)
    if all(map(_fits, equations(closed))):
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            leaves = jax.jit(run)()
    else:
        leaves = run()
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
