"""Evaluate a listing with each kink replaced by a function of its slopes.

A kink is the largest of `slope × argument` over a set of slopes: an interval, a ball for a
norm, or a simplex for the largest entry of an array. So its slopes act as multipliers, and a
solver can treat kinks and rows alike.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbl._arrays import split_at
from jaxbl._jaxpr.listing import Listing, Operation
from jaxbl._jaxpr.outline import Kink, Outline

_FAR = 1e18  # stands in for an infinite side of `clip`
_ROUNDINGS = 32  # by which a vector that was scaled to a length of 1 may fall short of it

# (a kink's place, the kink, its argument) -> what replaces it, for each entry of the argument
Rule = Callable[[int, Kink, Array], Array]


def argument(kink: Kink, operands: Sequence[Array]) -> Array:
    if kink.name == "norm":
        return jnp.stack(operands)
    if len(operands) == 1:
        return -operands[0] if kink.name == "reduce_min" else operands[0]
    return jnp.clip(operands[0] - operands[1], -_FAR, _FAR)


def pieces(outline: Outline, vector: Array) -> list[Array]:
    """A vector with an entry for each slope, as an array for each kink."""
    edges = list(itertools.accumulate(math.prod(kink.shape) for kink in outline.kinks))
    parts = split_at(vector, edges[:-1])
    return [part.reshape(kink.shape) for part, kink in zip(parts, outline.kinks, strict=False)]


def is_inside(kink: Kink, slopes: Array) -> Array:
    """Where slopes lie strictly inside their set, so that they hold the argument in place."""
    if kink.is_ranking:
        return (slopes > 0) & ((slopes > 0).sum(kink.axes, keepdims=True) > 1)
    if kink.name == "norm":
        squares = (slopes**2).sum(kink.axes, keepdims=True)
        return jnp.broadcast_to(squares < 1 - _ROUNDINGS * jnp.finfo(slopes.dtype).eps, kink.shape)
    return (slopes < 1) & (slopes > (-1 if kink.name == "abs" else 0))


def offset(kink: Kink, slopes: Array, u: Array) -> Array:
    """What these slopes hold at 0: the argument, or the differences among its largest entries."""
    inside = is_inside(kink, slopes)
    if kink.is_ranking:
        u -= _mean(kink, inside, u)
    return jnp.where(inside, u, 0)


def _mean(kink: Kink, among: Array, values: Array) -> Array:
    count = among.sum(kink.axes, float, keepdims=True).clip(1)
    return jnp.where(among, values, 0).sum(kink.axes, keepdims=True) / count


def _on_simplex(kink: Kink, slopes: Array) -> Array:
    """Drop the entries that would be negative until none is (Michelot, 1986)."""

    def shifted(among: Array, values: Array) -> Array:
        return values - _mean(kink, among, values) + 1 / among.sum(kink.axes, float, keepdims=True)

    top = jax.lax.stop_gradient(slopes).max(kink.axes, keepdims=True)
    fixed = jax.lax.stop_gradient(slopes := slopes - top)
    among = jax.lax.while_loop(
        lambda sets: (sets[0] != sets[1]).any(),
        lambda sets: (sets[0] & (shifted(sets[0], fixed) > 0), sets[0]),
        (fixed > -1, fixed > 0),
    )[0]
    return jnp.where(among, shifted(among, slopes), 0)


def projected(kink: Kink, slopes: Array) -> Array:
    """The nearest slopes that a kink can have."""
    if kink.is_ranking:
        return _on_simplex(kink, slopes)
    if kink.name == "norm":
        squares = (slopes**2).sum(kink.axes, keepdims=True)
        return slopes * jax.lax.rsqrt(jnp.where(squares < 1, 1, squares))
    edge = jnp.where(slopes < 0.5, -1.0 if kink.name == "abs" else 0.0, 1.0)
    return jnp.where(is_inside(kink, slopes), slopes, edge)


def steepest(kink: Kink, argument: Array) -> Array:
    """The slopes that give the kink's own value."""
    if kink.is_ranking:
        largest = argument == argument.max(kink.axes, keepdims=True)
        return largest.astype(float) / largest.sum(kink.axes, float, keepdims=True)
    if kink.name == "norm":
        squares = (argument**2).sum(kink.axes, keepdims=True)
        return argument * jax.lax.rsqrt(jnp.where(squares > 0, squares, 1))
    return jnp.sign(argument) if kink.name == "abs" else (argument > 0).astype(argument.dtype)


def _result(kink: Kink, operands: Sequence[Array], u: Array, value: Array) -> Array:
    """The operation's result, when its kink in the argument u has this `value`."""
    if kink.name not in ("max", "min"):
        value = -value if kink.name == "reduce_min" else value
        return value.sum(kink.axes) if kink.axes else value
    # Start from the operand that wins, so that a far larger loser cannot swallow it.
    added, (first, second) = jnp.where(u > 0, value - u, value), operands
    if kink.name == "max":
        return jnp.where(u > 0, first, second) + added
    return jnp.where(u > 0, second, first) - added


def run(
    listing: Listing,
    outline: Outline,
    inputs: Sequence[Any],
    rule: Rule,
    added: dict[int, Array] | None = None,
) -> Array:
    """The output, with `added` to some values. Its derivative in those gives their weights."""
    places = {kink.result: place for place, kink in enumerate(outline.kinks)}
    values = listing.constants | dict(zip(listing.inputs, inputs, strict=True))

    def step(operation: Operation, operands: list[Any]) -> list[Array]:
        result = operation.results[0]
        if result in places:
            kink = outline.kinks[places[result]]
            own = [jnp.asarray(values[value]) for value in kink.operands]
            u = argument(kink, own)
            results = [_result(kink, own, u, rule(places[result], kink, u))]
            results[0] = results[0].reshape(listing.avals[result].shape)
        else:
            results = operation.apply(operands)
        if added and result in added:
            results[0] += added[result]
        values.update(zip(operation.results, results, strict=True))
        return results

    return listing.run(inputs, step)[0]


def arguments(listing: Listing, kinks: Sequence[Kink], inputs: Sequence[Any]) -> list[Array]:
    """Those of these kinks, in the function as it was written."""
    values = iter(listing.run(inputs, wanted=[v for kink in kinks for v in kink.operands]))
    return [argument(kink, [jnp.asarray(next(values)) for _ in kink.operands]) for kink in kinks]
