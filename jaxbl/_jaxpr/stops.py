"""Find a `stop_gradient` that gives a function another slope than its values have.

Most do no harm: `logsumexp` subtracts a maximum that cancels, and `vmap` of `cond` guards idle
branches. So a function is refused only at a point that shows the difference.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbl._jaxpr.listing import Listing, Loop, Operation
from jaxbl._jaxpr.outline import maximum_behind

_DIFFERENT = 1e-3  # of the largest slope of an output
_LEVEL = 1e-3  # an output counts as no flatter than this share of the steepest


def in_reach(listing: Listing, sources: Sequence[int]) -> Iterator[Operation]:
    """Yield each `stop_gradient` that these inputs reach, but for shifts."""
    moving = listing.reached(sources)
    for operation in listing.operations:
        if moving.isdisjoint(operation.operands):
            continue
        if operation.name == "scan":
            body = Listing(Loop.of(operation).body)
            yield from in_reach(body, body.inputs)
        elif operation.name == "stop_gradient" and not maximum_behind(
            listing, operation.operands[0], moving
        ):
            yield operation


def _unstopped(operation: Operation, operands: list[Array]) -> list[Array]:
    if operation.name == "scan":
        loop = Loop.of(operation)
        return loop.run(operands, functools.partial(Listing(loop.body).run, step=_unstopped))
    return operands if operation.name == "stop_gradient" else operation.apply(operands)


def _ones(aval: jax.ShapeDtypeStruct) -> Array:
    if jnp.issubdtype(aval.dtype, jax.dtypes.prng_key):
        return jnp.zeros(aval.shape, aval.dtype)
    return jnp.ones(aval.shape, aval.dtype)


def harms(
    listing: Listing, variables: int, points: Sequence[np.ndarray], numbers: Mapping[int, ArrayLike]
) -> bool:
    """Whether a `stop_gradient` makes the slopes in the input `variables` wrong at some point.

    `points` has a batch of values for each of the first inputs. The others take their `numbers`,
    or else ones.
    """
    place = listing.inputs.index(variables)

    def slopes(*given: Array) -> list[Array]:
        rest = listing.inputs[len(given) :]
        inputs = [*given, *(numbers[v] if v in numbers else _ones(listing.avals[v]) for v in rest)]
        direction = jnp.cos(jnp.arange(given[place].size, dtype=float))

        def outputs(own: Array) -> list[Array]:
            moved = [*inputs[:place], own, *inputs[place + 1 :]]
            return [listing.run(moved, step)[0] for step in (Operation.apply, _unstopped)]

        return jax.jvp(outputs, (inputs[place],), (direction,))[1]

    with jax.core.eval_context():
        stopped, true = np.asarray(jax.jit(jax.vmap(slopes))(*points))
    known = np.isfinite(stopped) & np.isfinite(true)
    stopped, true = np.where(known, stopped, 0), np.where(known, true, 0)
    sizes = np.maximum(abs(stopped), abs(true)).max(0)
    return bool((abs(stopped - true) > _DIFFERENT * sizes.clip(_LEVEL * sizes.max())).any())
