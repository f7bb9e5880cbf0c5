"""Shor's r-algorithm (1971), which gets past kinks that nothing has rounded.

It needs only a function's values and gradients, so it works however the function is written. Each
time that a line is followed past its minimum, space is stretched along the change in the gradient,
which turns later steps along the kink. It takes tens of steps for each variable, so it only
finishes or checks what Newton's method has begun. Variables and values have size 1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import largest, total, where_lanes
from jaxbl._solvers import looping
from jaxbl._tolerances import tolerances

_SHRINK = 1 / 3  # of a step across a kink, each time that it is crossed
_FIRST_STEP = 1e-3
_GROWTH = 1.2  # of a step that did not reach the minimum on its line
_STEPS = 200  # for each variable, and for two more
_ASTRAY = 40  # likewise: this many in a row, far above the best value, show that a jump was crossed


class Lowest(NamedTuple):
    """The best point that each lane saw."""

    point: Array
    value: Array
    converged: Array  # whether its steps had nothing left to gain


class _Line(NamedTuple):
    point: Array
    metric: Array  # (variables, variables, lanes): takes a step in stretched space to a real one
    slope: Array  # the gradient at the start of this line, in stretched space
    direction: Array
    length: Array
    astray: Array  # steps since it was last near its best value
    best: Lowest


def _length(vectors: Array) -> Array:
    return jnp.sqrt(total(vectors**2))


def _unit(vectors: Array) -> Array:
    length = _length(vectors)[None]
    return vectors / jnp.where(length > 0, length, 1)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None], axis=1)


def _new_line(it: _Line, gradient: Array) -> _Line:
    """Stretch space along the change in the gradient, and head down the new slope."""
    slope = total(it.metric * gradient[:, None])
    across = _unit(slope - it.slope)
    metric = it.metric + (_SHRINK - 1) * _times(it.metric, across)[:, None] * across[None]
    slope += (_SHRINK - 1) * total(across * slope)[None] * across
    size = largest(largest(abs(metric)))  # kept at 1, so that nothing underflows
    metric, slope = metric / size[None, None], slope / size[None]
    return it._replace(
        metric=metric, slope=slope, direction=-_times(metric, _unit(slope)), length=it.length * size
    )


def _is_running(it: _Line) -> Array:
    return ~it.best.converged & (it.astray < _ASTRAY * (len(it.point) + 2))


def _step(function: Callable[[Array], tuple[Array, Array]], it: _Line) -> _Line:
    point = it.point + it.length[None] * it.direction
    value, gradient = function(point)
    defined = jnp.isfinite(value + largest(abs(gradient)))
    onward = it._replace(point=point, length=_GROWTH * it.length)
    turned = _new_line(it._replace(point=point), gradient)
    new = where_lanes(total(gradient * it.direction) >= 0, turned, onward)
    new = where_lanes(defined, new, it._replace(length=it.length / 2))
    best = where_lanes(value < it.best.value, it.best._replace(point=point, value=value), it.best)
    gain = new.length * _length(new.slope)
    converged = defined & (gain <= tolerances().eps / 4)
    astray = jnp.where(value <= best.value + tolerances().rough, 0, it.astray + 1)
    new = new._replace(astray=astray, best=best._replace(converged=converged))
    return where_lanes(_is_running(it), new, it)


def minimize(function: Callable[[Array], tuple[Array, Array]], active: Array, size: int) -> Lowest:
    """Descend from 0 in each active lane. `function` gives the values and gradients at points."""
    zero = jnp.zeros((size, len(active)))
    first = _Line(
        # On a kink itself, the gradient that JAX gives may be NaN or belong to neither side.
        point=zero + tolerances().eps ** 0.5 * (_random.constants(size, 1) - 0.5),
        metric=zero[None] + np.eye(size, dtype=zero.dtype)[..., None],
        slope=zero,
        direction=zero,
        length=zero[0] + _FIRST_STEP,
        astray=zero[0],
        best=Lowest(point=zero, value=zero[0] + jnp.inf, converged=~active),
    )
    step = functools.partial(_step, function)
    return looping.at_most(_STEPS * (size + 2), lambda it: _is_running(it).any(), step, first).best
