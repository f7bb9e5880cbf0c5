"""Find a `stop_gradient` that gives a function another slope than its values have.

Most do no harm: `logsumexp` subtracts a maximum that cancels, and `vmap` of `cond` guards idle
branches. So a function is refused only at a point that shows the difference.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxbl._jaxpr.listing import Listing, Loop, Operation, equations
from jaxbl._jaxpr.outline import maximum_behind
from jaxbl._jaxpr.rewriting import rewritten

_CONTROL = {"scan", "cond", "while"}
_DIFFERENT = 1e-3  # Two slopes differ if they are this share of the output's largest apart.
_LEVEL = 1e-3  # An output counts as no flatter than this share of the steepest.


def in_reach(listing: Listing, sources: Sequence[int]) -> bool:
    """Whether something other than JAX's own shifts may stop these inputs' gradient."""
    moving = listing.reached(sources)

    def may_stop(operation: Operation) -> bool:
        if operation.name == "stop_gradient":
            return not (operation.call and maximum_behind(listing, operation.operands[0], moving))
        bodies = core.jaxprs_in_params(operation.equation.params)
        inner = (equation.primitive.name for body in bodies for equation in equations(body))
        return operation.name in _CONTROL and "stop_gradient" in inner

    return any(may_stop(own) for own in listing.operations if moving.intersection(own.operands))


def _without_stops(jaxpr: core.ClosedJaxpr) -> Callable[[list[Array]], list[Array]]:
    """Return a jaxpr's function of a list of inputs, with no `stop_gradient` in it."""

    def step(operation: Operation, operands: list[Array]) -> list[Array]:
        params = operation.equation.params
        if operation.name == "scan":
            return Loop.of(operation).run(operands, _without_stops(params["jaxpr"]))
        if operation.name == "cond":
            branches = list(map(_without_stops, params["branches"]))
            return jax.lax.switch(operands[0], branches, operands[1:])
        if operation.name == "while":
            body = params["body_jaxpr"]
            traced = jax.make_jaxpr(_without_stops(body))(body.in_avals)
            return operation.apply(operands, body_jaxpr=traced)
        return operands if operation.name == "stop_gradient" else operation.apply(operands)

    return functools.partial(Listing(jaxpr).run, step=step)


def _ones(aval: jax.ShapeDtypeStruct) -> Array:
    if jnp.issubdtype(aval.dtype, jax.dtypes.prng_key):
        return jnp.zeros(aval.shape, aval.dtype)
    return jnp.ones(aval.shape, aval.dtype)


def harms(
    jaxpr: core.ClosedJaxpr, place: int, points: Sequence[np.ndarray], rest: Sequence[object]
) -> bool:
    """Whether a `stop_gradient` makes the slopes in the input at `place` wrong at some point.

    Args:
        jaxpr: The function, before it is rewritten for the solvers.
        place: The position of the input.
        points: (groups, points, entries) values for each of the first inputs. Slopes are compared
            with the largest in their group.
        rest: A value for each other input, or None to take ones.
    """
    unstopped = jax.make_jaxpr(_without_stops(jaxpr))(jaxpr.in_avals)
    functions = [core.jaxpr_as_fun(rewritten(own)) for own in (jaxpr, unstopped)]

    def along_line(*given: Array) -> tuple[list[Array], list[Array]]:
        others = zip(rest, jaxpr.in_avals[len(given) :], strict=True)
        inputs = [*given, *(_ones(aval) if value is None else value for value, aval in others)]
        direction = jnp.cos(jnp.arange(given[place].size, dtype=float))

        def outputs(own: Array) -> list[Array]:
            return [f(*inputs[:place], own, *inputs[place + 1 :])[0] for f in functions]

        return jax.jvp(outputs, (given[place],), (direction,))

    with jax.core.eval_context():
        found = np.asarray(jax.jit(jax.vmap(jax.vmap(along_line)))(*points))
    (values, _), (stopped, true) = np.where(np.isfinite(found).all((0, 1)), found, 0)
    sizes = np.maximum(abs(stopped), abs(true)).max(1, keepdims=True)
    sizes = sizes.clip(_LEVEL * sizes.max(2, keepdims=True))
    # Where an output is level, as a saturated softmax is, its slopes are rounding errors alone.
    change = abs(stopped - true) * np.ptp(points[place], axis=1).max(1)[:, None, None]
    felt = change > np.sqrt(np.finfo(found.dtype).eps) * abs(values).max(1, keepdims=True)
    return bool((felt & (abs(stopped - true) > _DIFFERENT * sizes)).any())
