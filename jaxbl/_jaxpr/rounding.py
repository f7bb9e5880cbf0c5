"""The rounded form of each kind of kink, and the widths that they are rounded over.

The local solver shrinks the widths to nothing as it converges. Ranking and certificates always use
the function as the user wrote it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate

PROBES = "jaxbl_probes"  # the name of the axis of points at which widths are measured
_FAR = 1e9  # a kink farther than this, as in `clip(y, 0, inf)`, is out of reach


def typical(distance: Array) -> Array:
    """The mean of a distance over the probes, or 1 if that says nothing."""
    mean = jax.lax.pmean(jnp.where(jnp.isfinite(distance), abs(distance), 0), PROBES)
    return jnp.where(mean > 0, mean, 1)


class Widths:
    """Hands each kink of one evaluation its widths, in the order of asking.

    With no `widths`, the evaluation runs at several points along `PROBES`, and measures them.

    Attributes:
        taken: The widths handed out so far.
        slopes: For each of those, the rounded kink's slope between -1 and 1, or 0 if it has none.
    """

    def __init__(self, widths: Array | None = None, memory: Array | None = None) -> None:
        self._widths, self._memory, self._span = widths, memory, slice(0, 0)
        self.taken: list[Array] = []
        self.slopes: list[Array] = []

    def take(self, like: Array, measure: Callable[[], Array] | None = None) -> Array:
        """A width for each entry of `like`. By default they follow its typical size."""
        self._span = slice(self._span.stop, self._span.stop + like.size)
        self.slopes.append(jnp.zeros_like(like))
        if self._widths is not None:
            self.taken.append(self._widths[self._span].reshape(like.shape))
            return self.taken[-1]
        self.taken.append(measure() if measure else typical(like))
        return self.taken[-1] * jnp.finfo(like.dtype).eps  # later kinks see the exact function

    def hinge(self, margin: Array, side: Array, width: Array) -> Array:
        """What rounding adds to the larger of two pieces, which leads by `margin` on this `side`.

        `width` is the last one taken. Newton's method overshoots a rounded kink, whose curvature
        vanishes on both sides. Given the slope at the previous iterate, the curvature is raised to
        that of a primal-dual method (Chan, Golub and Mulet, 1999), by a term whose value and
        gradient are 0.
        """
        radius = jnp.sqrt(margin**2 + width**2)
        added = width * (width / (radius + margin)) / 2
        still, radius = jax.lax.stop_gradient((margin, radius))
        self.slopes[-1] = slope = jnp.where(side, still, -still) / radius
        if self._memory is None:
            return added
        surprise = jnp.maximum(slope * (slope - self._memory[self._span].reshape(slope.shape)), 0)
        return added + surprise / (4 * radius) * (margin - still) ** 2

    def scan(self, step: Any, carry: Any, xs: Any, length: int, reverse: bool = False) -> Any:
        """`lax.scan`, with a step that gets a `Widths` of its own as a third argument."""

        def counted(carry: Any, x: Any, given: tuple = ()) -> tuple[Any, Any]:
            inner = Widths(*given)
            carry, y = step(carry, x, inner)
            return carry, (y, flattened(inner.taken), flattened(inner.slopes))

        first = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), xs)
        count = jax.eval_shape(at_one_probe(counted), carry, first)[1][1].size
        span = self._span = slice(self._span.stop, self._span.stop + length * count)
        given = jax.tree.map(lambda a: a[span].reshape(length, count), (self._widths, self._memory))
        carry, (ys, taken, slopes) = jax.lax.scan(
            lambda carry, both: counted(carry, *both), carry, (xs, given), length, reverse
        )
        self.taken.append(taken)
        self.slopes.append(slopes)
        return carry, ys


def flattened(parts: list[Array]) -> Array:
    return concatenate([jnp.zeros(0), *(part.ravel() for part in parts)])


def at_one_probe(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that measures, made fit for `jax.eval_shape`."""
    return jax.vmap(function, in_axes=None, out_axes=0, axis_name=PROBES, axis_size=1)


def extreme(widths: Widths, first: Array, second: Array, sense: Any) -> Array:
    """The maximum where `sense` is 1, and the minimum where it is -1."""
    gap = jnp.clip(sense * (first - second), -_FAR, _FAR)
    # Start from the operand that wins, so that a far larger loser cannot swallow it.
    winner, margin = jnp.where(gap > 0, first, second), jnp.where(gap > 0, gap, -gap)
    return winner + sense * widths.hinge(margin, gap > 0, widths.take(gap))


def absolute(widths: Widths, value: Array) -> Array:
    margin = jnp.where(value > 0, value, -value)
    return margin + 2 * widths.hinge(margin, value > 0, widths.take(value))


def norm(widths: Widths, squares: Array) -> Array:
    """The root of a sum of squares."""
    return jnp.sqrt(squares + widths.take(squares, lambda: typical(jnp.sqrt(squares))) ** 2)


def reduced(widths: Widths, values: Array, axes: tuple[int, ...], sense: float) -> Array:
    """The maximum or minimum along some axes."""
    width = widths.take(jax.lax.stop_gradient(jnp.ptp(values, axes)))
    top = jax.lax.stop_gradient(jnp.max(sense * values, axes, keepdims=True))
    weights = jnp.exp((sense * values - top) / jnp.expand_dims(width, axes))
    return sense * (jnp.squeeze(top, axes) + width * jnp.log(weights.sum(axes)))


def _network(widths: Widths, values: Array, axis: int, partners: Any, senses: Any) -> Array:
    """In each layer, every entry becomes the `extreme` of itself and its partner, or stays."""

    def layer(values: Array, wiring: tuple[Array, Array], widths: Widths) -> tuple[Array, None]:
        partner, sense = wiring
        return extreme(widths, values[..., partner], values, sense), None

    if not len(partners):
        return values
    wiring = np.array(partners, np.int32), np.array(senses, values.dtype)
    last = widths.scan(layer, jnp.moveaxis(values, axis, -1), wiring, len(partners))[0]
    return jnp.moveaxis(last, -1, axis)


def ascending(widths: Widths, values: Array, axis: int) -> Array:
    """The values sorted by Batcher's merge exchange (Knuth, Algorithm 5.2.2M)."""
    places, partners = np.arange(values.shape[axis]), []
    powers = [2**k for k in reversed(range((len(places) - 1).bit_length()))]
    for p in powers:
        for distance, half in [(p, 0)] + [(q - p, p) for q in powers if q > p]:
            low = places[(places & p == half) & (places + distance < len(places))]
            partners.append(places.copy())
            partners[-1][low], partners[-1][low + distance] = low + distance, low
    return _network(widths, values, axis, partners, [np.sign(places - row) for row in partners])


def running(widths: Widths, values: Array, axis: int, sense: float) -> Array:
    """The cumulative maximum or minimum, by doubling."""
    places = np.arange(values.shape[axis])
    behind = [places - 2**k for k in range((len(places) - 1).bit_length())]
    partners, senses = [row.clip(0) for row in behind], [sense * (row >= 0) for row in behind]
    return _network(widths, values, axis, partners, senses)


def interpolated(widths: Widths, interp: Any, points: Array, knots: Array, *rest: Array) -> Array:
    """`interp([points, knots, *rest])`, whose slope changes at the `knots`."""

    def function(points: Array) -> Array:
        return interp([points, knots, *rest])[0]

    still = jax.lax.stop_gradient(knots)
    reach = 1 + abs(still[:1]) + abs(still[-1:])
    between = concatenate([still[:1] - reach, (still[1:] + still[:-1]) / 2, still[-1:] + reach])

    def slope(point: Array) -> Array:
        everywhere = jnp.full_like(points, point)
        return jax.jvp(function, (everywhere,), (jnp.ones_like(points),))[1].ravel()[0]

    offset = points[..., None] - knots
    # On a knot, `interp` takes the piece to its right, but on the last one that to its left.
    side = jnp.where(np.arange(len(knots)) < len(knots) - 1, offset >= 0, offset > 0)
    added = widths.hinge(jnp.where(side, offset, -offset), side, widths.take(offset))
    return function(points) + (added * jnp.diff(jax.vmap(slope)(between))).sum(-1)
