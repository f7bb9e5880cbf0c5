"""Give one operation derivatives of every order, in both modes, where JAX has only some.

Whatever JAX can compute is exact. The rest comes from central differences of that.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

Function = Callable[..., list[Array]]  # of an operation's operands


def is_real(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.floating))


def _is_inexact(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


def _traces(function: Callable[..., Any], operands: Sequence[Any]) -> bool:
    """Whether a function traces under `vmap`, which is where some missing rules first show."""
    try:
        jax.eval_shape(lambda *a: jax.vmap(function)(*(b[None] for b in a)), *operands)
    except Exception:  # a rule of the user's may raise anything
        return False
    return True


def _batchable(function: Callable[..., Any], *operands: Any) -> Callable[..., Any]:
    """The function, run lane by lane if it holds a callback that has no rule for `vmap`."""
    return function if _traces(function, operands) else sequential_vmap(function)


def _varying(function: Function, operands: Sequence[Any], place: int) -> Function:
    """The results that have derivatives, as a function of one operand."""
    return lambda value: list(
        filter(_is_inexact, function(*operands[:place], value, *operands[place + 1 :]))
    )


def is_complete(function: Function, operands: Sequence[Any]) -> bool:
    """Whether JAX takes all that a solve needs: forward mode, and that over two reverse passes."""
    places = [place for place, operand in enumerate(operands) if is_real(operand)]

    def derivatives(*operands: Array) -> Any:
        def size(values: list[Array]) -> Array:
            given = dict(zip(places, values, strict=True))
            results = function(*(given.get(place, a) for place, a in enumerate(operands)))
            return sum((abs(r) ** 2).sum() for r in results if _is_inexact(r)) + jnp.zeros(())

        def steepness(values: list[Array]) -> Array:
            return sum((slope**2).sum() for slope in jax.grad(size)(values)) + jnp.zeros(())

        values = [operands[place] for place in places]
        return [jax.jvp(f, (values,), (values,)) for f in (size, jax.grad(steepness))]

    return _traces(derivatives, operands)


# Each of the next three gives the slopes of `function` at `point`: one array for each result,
# with an axis for the point's entries in front unless the function is `entrywise`.


def _along_axes(slope: Function, point: Array, entrywise: bool) -> list[Array]:
    if entrywise:
        return slope(jnp.ones_like(point))
    return jax.vmap(slope)(jnp.eye(point.size, dtype=point.dtype).reshape(-1, *point.shape))


def _forward(function: Function, point: Array, entrywise: bool) -> list[Array]:
    return _along_axes(lambda axis: jax.jvp(function, (point,), (axis,))[1], point, entrywise)


def _reverse(function: Function, point: Array, entrywise: bool) -> list[Array]:
    def slopes(place: int) -> Array:
        result, pullback = jax.vjp(lambda point: function(point)[place], point)
        if entrywise:
            return pullback(jnp.ones_like(result))[0]
        axes = jnp.eye(result.size, dtype=result.dtype).reshape(-1, *result.shape)
        rows = _batchable(pullback, axes[:1].reshape(result.shape))
        return jax.vmap(rows)(axes)[0].reshape(result.size, -1).T.reshape(-1, *result.shape)

    return [slopes(place) for place in range(len(jax.eval_shape(function, point)))]


def _differences(function: Function, point: Array, entrywise: bool) -> list[Array]:
    # The fourth root balances truncation against rounding for second derivatives.
    steps = jax.lax.stop_gradient(jnp.finfo(point.dtype).eps ** 0.25 * (1 + abs(point)))

    def slope(axis: Array) -> list[Array]:
        step = axis * steps
        ends = jax.vmap(function)(jnp.stack([point + step, point - step]))
        return [(end[0] - end[1]) / (2 * (step if entrywise else step.sum())) for end in ends]

    return _along_axes(slope, point, entrywise)


def _slopes(method: Any, function: Function, place: int, entrywise: bool) -> Function:
    return lambda *operands: method(_varying(function, operands, place), operands[place], entrywise)


def exact_slopes(
    function: Function, operands: Sequence[Any], place: int, entrywise: bool
) -> Function | None:
    """JAX's first derivative in one operand, in whichever mode it has one."""
    forward, reverse = (_slopes(mode, function, place, entrywise) for mode in (_forward, _reverse))
    candidates = (forward, reverse, sequential_vmap(reverse))
    return next((slopes for slopes in candidates if _traces(slopes, operands)), None)


def _with_tangents(function: Function, tangents_of: Callable[..., list[Array]]) -> Function:
    """The function with a rule. `tangents_of` gets the operands, and the moving ones' tangents."""
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(operands: tuple, tangents: tuple) -> tuple[list[Array], list[Any]]:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
        results = wrapped(*operands)
        changes = iter(tangents_of(operands, moving))
        return results, [
            next(changes).astype(r.dtype)
            if _is_inexact(r)
            else np.zeros(r.shape, jax.dtypes.float0)
            for r in results
        ]

    return wrapped


def completed(function: Function, entrywise: bool) -> Function:
    """The function with derivatives of every order, each by a whole Jacobian of the last."""

    def values(*operands: Array) -> list[Array]:
        return _batchable(function, *operands)(*operands)

    def tangents_of(operands: tuple, moving: dict[int, Array]) -> list[Array]:
        terms = []
        for place, tangent in moving.items():
            slopes = exact_slopes(function, operands, place, entrywise)
            slopes = slopes or _slopes(_differences, values, place, entrywise)
            terms.append(
                [
                    slope * tangent if entrywise else jnp.tensordot(tangent.ravel(), slope, 1)
                    for slope in completed(slopes, entrywise)(*operands)
                ]
            )
        return [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]

    return _with_tangents(values, tangents_of)


def with_forward_mode(function: Function, replay: Callable[..., list[Array]]) -> Function:
    """A `custom_vjp` whose backward pass is transposed. `replay` runs the jaxpr of that."""

    def tangents_of(operands: tuple, moving: dict[int, Array]) -> list[Array]:
        def results(values: dict[int, Array], operands: tuple) -> list[Array]:
            given = [values.get(place, operand) for place, operand in enumerate(operands)]
            return list(filter(_is_inexact, function(*given)))

        def forward(operands: tuple, moving: dict[int, Array]) -> list[Array]:
            values = {place: operands[place] for place in moving}
            outputs, pullback = jax.vjp(lambda values: results(values, operands), values)
            return jax.linear_transpose(pullback, outputs)((moving,))[0]

        return replay(
            jax.make_jaxpr(forward)(operands, moving), jax.tree.leaves((operands, moving))
        )

    return _with_tangents(function, tangents_of)
