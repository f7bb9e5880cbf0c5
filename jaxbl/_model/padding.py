"""The way from a small linear or quadratic model to the standard form of its class, and back."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxbl._arrays import Numeric, concatenate, split_at
from jaxbl._model.flat import Flat
from jaxbl._model.standard import Coefficients, Quadratic, SizeClass
from jaxbl._model.units import Units
from jaxbl._tolerances import tolerances

_ANYWHERE = 0.7  # where constant derivatives are read; at 0, those of x ** 1.0 are NaN
_RIDGE = 64  # in rounding errors, so that a singular Hessian has a factor


def _places(counts: Sequence[int], padded: Sequence[int]) -> np.ndarray:
    """Where the entries of some parts lie once each part is padded."""
    starts = np.cumsum([0, *padded])
    return np.concatenate([start + np.arange(n) for start, n in zip(starts, counts, strict=False)])


def _padded(array: Numeric, counts: Sequence[int], padded: Sequence[int]) -> Array:
    """With zeros after each part of the first axis."""
    parts = zip(split_at(jnp.asarray(array), np.cumsum(counts)[:-1]), padded, strict=True)
    rest = [(0, 0)] * (array.ndim - 1)
    return concatenate([jnp.pad(part, [(0, size - len(part)), *rest]) for part, size in parts])


def _lowest(gradient: Array, hessian: Array) -> Array:
    """The step to where a convex quadratic is least, in the variables that it curves; or NaN."""
    curved = jnp.diag(hessian) > 0
    ridge = jnp.where(curved, _RIDGE * tolerances().eps * jnp.diag(hessian), 1)
    factor = jnp.linalg.cholesky(hessian + jnp.diag(ridge), symmetrize_input=False)
    return -cho_solve((factor, True), jnp.where(curved, gradient, 0))


def _expanded(outputs: Callable[[Array], Array], size: int, centred: bool) -> Quadratic:
    """The coefficients of [objective, rows].

    About 0, the terms of (x - 1000)² cancel, and their rounding hides which point is the better. So
    an objective that is `centred` is expanded about its minimum, if it is nearer to 0 there.
    """

    def first_order(point: Array) -> tuple[Array, Array]:
        values, pullback = jax.vjp(outputs, point)
        return values, pullback(np.eye(1, len(values), dtype=values.dtype)[0])[0]

    linear = jax.linearize(first_order, jnp.full(size, _ANYWHERE))[1]
    jacobian, hessian = jax.vmap(linear, out_axes=1)(jnp.eye(size))
    values, gradient = first_order(centre := jnp.zeros(size))
    objective = centre, values[0], gradient
    if centred:
        there, slope = first_order(centre := _lowest(gradient, hessian))
        nearer, other = abs(there[0]) < abs(values[0]), (centre, there[0], slope)
        objective = jax.tree.map(lambda a, b: jnp.where(nearer, a, b), other, objective)
    return Quadratic(jnp.zeros(0), *objective, hessian, values[1:], jacobian[1:])


class Padding(NamedTuple):
    """A model's own counts, and those of its class."""

    own: SizeClass
    padded: SizeClass

    def point(self, padded: Array) -> Array:
        """The model's [x; y; multipliers], on the first axis."""
        return padded[_places(self.own.point, self.padded.point)]

    def units(self, padded: Units) -> Units:
        assert padded.multipliers is not None
        return padded._replace(
            x=padded.x[: self.own.leader.variables],
            y=padded.y[: self.own.follower.variables],
            multipliers=padded.multipliers[_places(*(sizes.follower[1:] for sizes in self))],
        )

    def padded_point(self, point: Numeric) -> Array:
        return _padded(point, self.own.point, self.padded.point)

    def coefficients(self, flat: Flat, args: Sequence[Any]) -> Coefficients:
        """Those of a model whose numbers are `given`."""

        def parts(point: Array) -> list[Array]:
            return flat.split(self.point(jnp.pad(point, (0, sum(self.padded.point) - len(point)))))

        def follower(point: Array) -> Array:
            x, y, _ = parts(point)
            return flat.follower(x, y, args)

        functions = lambda point: flat.leader.exact(*parts(point), *args), follower

        def level(place: int) -> Quadratic:
            own, padded = (sizes.shapes[place] for sizes in self)
            found = _expanded(functions[place], self.padded.reads[place], centred=place == 0)
            space = (flat.x, flat.y)[place]
            box = jnp.stack([space.low, space.high, space.origin])
            offsets, slopes = (_padded(a, own[1:], padded[1:]) for a in found[-2:])
            # An inequality that is padding, or that has no limit, becomes -1 <= 0.
            row = np.arange(padded.rows)
            idle = (row < padded.inequalities) & ((row >= own.inequalities) | (offsets == -np.inf))
            return found._replace(
                box=jnp.pad(box, ((0, 0), (0, padded.variables - own.variables))),
                offsets=jnp.where(idle, -1, offsets),
                slopes=jnp.where(idle[:, None], 0, slopes),
            )

        return Coefficients(level(0), level(1))
