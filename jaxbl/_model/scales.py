"""The units of a follower that is solved matrix-free, from a few dozen of its evaluations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import Numeric
from jaxbl._model.composite import Composite, Scales
from jaxbl._model.flat import Flat
from jaxbl._model.units import Units
from jaxbl._solvers import conjugate
from jaxbl._tolerances import tolerances

_SWEEPS, _PROBES = 3, 4  # of the equilibration, and the products with the Hessian in each
_NOISE = np.log(4).item()  # a curvature within this factor of the mean is taken for the mean
_TRIAL_STEPS = 6  # Two scalings are compared over this many steps of conjugate gradients.
_RUNGS = 4.0 ** np.arange(-9, 10)  # the multiples of a scaled gradient step that are tried
_ASIDE = 0.05  # in units, from the origin of x, where many a follower is at rest
_INSIDE = 1e-2  # from a bound of y, where many a function is not defined


def _mean_square(values: Array) -> Array:
    return jnp.mean(values**2, axis=0)


def _usable(values: Numeric, other: Array | float) -> Array:
    return jnp.where((values > 0) & (values < jnp.inf), values, other)


def _mean_log(values: Array) -> Array:
    """Over the usable values, and 0 if there are none."""
    return jnp.nan_to_num(jnp.nanmean(jnp.log(_usable(values, jnp.nan))))


def _curvature(multiply: Callable[[Array], Array], size: int) -> Array:
    """A diagonal that gives the Hessian rows of length 1 (Ruiz, 2001), from random products."""

    def sweep(number: Array, diagonal: Array) -> Array:
        draws = _random.normal(_random.fold(np.uint32(0), number), (_PROBES, size))
        probes = (jnp.sign(draws) + draws / 8) * jax.lax.rsqrt(diagonal)[None]
        found = jnp.sqrt(_mean_square(jax.vmap(multiply)(probes))) * jnp.sqrt(diagonal)
        return _usable(found, jnp.exp(_mean_log(found)))

    logs = jnp.log(jax.lax.fori_loop(0, _SWEEPS, sweep, jnp.ones(size)))
    return jnp.exp(logs - jnp.clip(logs - logs.mean(), -_NOISE, _NOISE))


def _levelled(multiply: Callable[[Array], Array], gradient: Array, curvature: Array) -> Array:
    """Return the curvature, or its mean if conjugate gradients get farther with that.

    A ridge term gives many equal eigenvalues where the data is silent, and scaling parts them.
    """
    level = jnp.full_like(curvature, jnp.exp(_mean_log(curvature)))

    def gain(diagonal: Array) -> Array:
        system = conjugate.System(multiply, np.ones(len(diagonal), bool), 0 * diagonal, diagonal)
        found = conjugate.conjugate_gradients(system, gradient, 0.0, True, False, _TRIAL_STEPS)
        return jnp.sum(gradient * found.solution)

    scaled, plain = jax.lax.map(gain, jnp.stack([curvature, level]))
    return jnp.where(plain > scaled, level, curvature)


def _scales(follower: Composite, trial: bool) -> Scales:
    space = follower.flat.y
    margin = _INSIDE * jnp.minimum(space.high - space.low, 1)
    y = jnp.clip(space.origin, space.low + margin, space.high - margin)

    def objective(y: Array) -> Array:
        return follower.plain(y)[0][0]

    gradient, multiply = jax.linearize(jax.grad(objective), y)
    curvature = _curvature(multiply, space.size)
    curvature = _levelled(multiply, gradient, curvature) if trial else curvature
    step = jnp.nan_to_num(-gradient / curvature, posinf=0, neginf=0)
    rungs = jnp.asarray(np.append(0, _RUNGS), float)
    values = jax.lax.map(lambda t: objective(space.clip(y + t * step)), rungs)
    lower = values < values[0] - 100 * tolerances().eps * abs(values[0])
    best = jnp.where(lower, values, jnp.inf).argmin()
    # A step that reaches the bounds, or never turns uphill, says nothing of the curvature.
    curvature /= jnp.where(best > 0, jnp.minimum(rungs[best], _RUNGS[-1] ** 0.5), 1)
    energy = jnp.maximum(
        *(jnp.mean(curvature * v**2) for v in (gradient / curvature, space.origin))
    )
    size = jnp.sqrt(_usable(energy, jnp.exp(_mean_log(curvature))) / curvature)
    size = jnp.minimum(size, _usable(space.high - space.low, jnp.inf))

    probes = _random.normal(np.uint32(1), (2 * _PROBES, space.size)) * size[None]
    outputs, arguments = jax.vmap(lambda v: jax.jvp(follower.plain, (y,), (v,))[1])(probes)
    kinks = jnp.array([jnp.mean(u**2) for u in arguments], float)
    rows, kinks = (_usable(jnp.sqrt(s), 1) for s in (_mean_square(outputs[:, 1:]), kinks))
    # An objective that is at rest says nothing of how far the rows will move y.
    values = follower.plain(y)[0][1:]
    unmet = jnp.where(np.arange(len(rows)) < follower.flat.inequalities, values.clip(0), values)
    factor = jnp.fmax(1, jnp.sqrt(jnp.sum((unmet / rows) ** 2) / space.size))
    return Scales(factor * size, curvature, factor * rows, factor * kinks)


def measure(flat: Flat, args: tuple[Array, ...], x: Array | None, trial: bool) -> Units:
    """Return the model's units, measured at this x or else near its origin.

    An x with no bounds has the size of its start, or else 1.
    With `trial`, a few more products choose the better scaling for conjugate gradients.
    """
    x_unit = jnp.where(
        flat.x.loose, jnp.maximum(jnp.abs(flat.x.origin), 1), flat.x.high - flat.x.low
    )
    if x is None:
        x = flat.x.snap(
            _ASIDE * x_unit * _random.normal(np.uint32(2), x_unit.shape) + flat.x.origin
        )
    scales = _scales(Composite(flat, args, x), trial)
    y_unit = jnp.where(flat.y.loose, 2 * scales.size, flat.y.high - flat.y.low)
    return Units(x_unit, y_unit, kinks=(), scales=scales)
