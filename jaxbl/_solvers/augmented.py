"""The method of multipliers over a projected Newton method, for one lane.

Rows and kinks enter the objective as smooth envelopes about their duals (Rockafellar, 1976), and
bounds are kept by projection (Bertsekas, 1982). Nothing is needed but gradients and their
products with vectors, and a start near the answer saves nearly all of the work.

Each pass of the one loop evaluates the function once. It then shortens the step, or takes it and
finds the next, or moves the duals. So a program holds one copy of the function's derivatives.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import Flag, Numeric, either, largest
from jaxbl._solvers import conjugate, looping
from jaxbl._solvers.krylov import Linear
from jaxbl._solvers.updates import DIVERGED, FAILED, RUNNING, SETTLED
from jaxbl._tolerances import tolerances

_PASSES = 2000
_ARMIJO = 1e-4
_ROUNDINGS = 30  # a smaller change in the value, in rounding errors, is read off the slopes instead
_LONGEST = 100  # step, in sizes
_NEAR = 1e-3  # in sizes: a variable this near to a bound that it is pushed against moves alone
_ROUGHEST = 0.1  # the largest error at which the duals may move
_STALLS = 4  # steps, or moves of the duals, that gain nothing
_LENIENT = 1 / 8  # what such a step counts for, where it is likely that later ones will gain
_SOFTEST, _STIFFER = 10.0, 4.0  # the first stiffness, and the factor on one that is too low
_SLOW = 0.1  # it is, if a move of the duals leaves more than this share of their residual
_DAMPING, _RELIEF = 1e-2, 4.0  # the first Levenberg shift over the error, and its change in a step


class Envelope(NamedTuple):
    """What an augmented Lagrangian gives at a point, beside its gradient."""

    value: Array
    duals: Array  # those at which the plain Lagrangian has that gradient
    residual: Array  # the largest change in a dual, as a distance in sizes
    violation: Array  # the same for the rows alone, in their own units
    diagonal: Array | float = 0.0  # of the Hessian, as far as it is cheap to know


class Augmented(NamedTuple):
    """A program. Its stiffness is about the envelopes' curvature over that of the objective."""

    evaluate: Callable[[Array, Array, Array], tuple[Array, Envelope]]  # (z, duals, stiffness)
    low: Numeric
    high: Numeric
    size: Array  # of each variable
    curvature: Array  # typical of each variable
    dense: bool  # whether the Hessian is written out
    narrow: bool

    def solve(
        self, system: conjugate.System, rhs: Array, accuracy: Array | float, needed: Flag = True
    ) -> conjugate.Step:
        if self.dense:
            return conjugate.cholesky(system, rhs, needed)
        return conjugate.conjugate_gradients(system, rhs, accuracy, needed, self.narrow)


class Minimum(NamedTuple):
    z: Array
    duals: Array
    value: Array
    outcome: Array  # one of `updates`'s
    products: Array  # the work, in products with the Hessian


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def envelope(project: Linear, u: Array, duals: Array, weight: Array) -> Array:
    """The largest of t u - (t - duals)² / 2 weight, over the t that `project` maps onto."""
    t = project(duals + weight * u)
    return t * u - (t - duals) ** 2 / (2 * weight)


@envelope.defjvp
def _(project: Linear, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    u, duals, weight = primals
    return envelope(project, *primals), project(duals + weight * u) * tangents[0]


def priced(rows: Array, inequalities: int, duals: Array, weight: Array, size: Array) -> Envelope:
    """The envelopes of rows that change by about `size`, inequalities first."""
    signed = np.arange(len(rows)) < inequalities

    def project(t: Array) -> Array:
        return jnp.where(signed & (t <= 0), 0, t)

    error = abs(jnp.where(signed, jnp.maximum(rows, -duals / weight), rows))
    value = envelope(project, rows, duals, weight).sum()
    return Envelope(value, project(duals + weight * rows), largest(error / size), largest(error))


class _Search(NamedTuple):
    """The last point that was taken, and the step from it that is being tried."""

    z: Array
    value: Array  # infinite if the function has changed since
    gradient: Array
    estimate: Array  # `Envelope.duals`
    direction: Array
    length: Array
    damping: Array
    error: Array  # the least since the duals moved, as is the next
    lowest: Array  # value
    stalls: Array
    curved: Array  # whether the Hessian there is indefinite


class _Prices(NamedTuple):
    duals: Array
    stiffness: Array
    residual: Array  # when they last moved
    stalls: Array


class _State(NamedTuple):
    search: _Search
    prices: _Prices
    value: Array  # at the last point that was taken
    outcome: Array
    passes: Array
    products: Array


def _shortened(at: _Search, slope: Array, change: Array, moved: Array) -> _Search:
    """After a step that failed. One that is lost in rounding counts as a stall."""
    share = jnp.clip(jnp.nan_to_num(slope / (2 * (slope - change)), nan=0.2), 0.1, 0.5)
    lost = ~(moved > 4 * tolerances().eps) | (at.length < tolerances().eps)
    again = at._replace(
        value=jnp.full_like(at.value, jnp.inf),
        length=0 * at.length,
        damping=at.damping * _RELIEF**2,
        stalls=at.stalls + 1,
    )
    return either(lost, again, at._replace(length=at.length * share))


def _repriced(prices: _Prices, here: Envelope, tolerance: float) -> _Prices:
    """Stiffness multiplies the rounding error in the duals, so it falls again once they rest."""
    tol = tolerances()
    rests = here.residual <= max(tolerance, _ROUNDINGS * tol.eps)
    factor = jnp.where(here.residual > _SLOW * prices.residual, _STIFFER, 1)
    stuck = (prices.stiffness >= tol.stiffest) & (here.residual >= 0.9 * prices.residual)
    stiffness = prices.stiffness * jnp.where(rests, 1 / _STIFFER, factor)
    return _Prices(
        duals=here.duals,
        stiffness=jnp.clip(stiffness, _SOFTEST, tol.stiffest),
        residual=here.residual,
        stalls=prices.stalls + (rests | stuck).astype(float),
    )


def _pass(program: Augmented, tolerance: float, state: _State) -> _State:
    at, prices, tol = state.search, state.prices, tolerances()
    low, high, curvature = program.low, program.high, program.curvature
    z = jnp.clip(at.z + at.length * at.direction, low, high)
    gradient, multiply, here = jax.linearize(
        lambda z: program.evaluate(z, prices.duals, prices.stiffness), z, has_aux=True
    )

    # Is the step good? Where values are too close to tell, the slopes at both ends decide.
    reach, step, change = jnp.maximum(program.size, abs(z)), z - at.z, here.value - at.value
    slope, last = jnp.sum(at.gradient * step), jnp.sum(gradient * step)
    noise = _ROUNDINGS * tol.eps * (abs(here.value) + jnp.sum(curvature * reach**2))
    falls = jnp.where(abs(change) > noise, change, (slope + last) / 2) <= _ARMIJO * slope
    anew = at.value == jnp.inf
    taken = jnp.isfinite(here.value + last) & (anew | falls & (slope < 0))

    # Is the point good enough for these duals, and are they final?
    error = largest(abs(jnp.clip(gradient / curvature, z - high, z - low)) / reach)
    gained = (error < at.error / 2) | (here.value < at.lowest - 2 * tol.eps * abs(here.value))
    # Away from a saddle point the error grows, for some steps, before the value visibly falls.
    leaving = at.curved | (error > tol.stationary / 10)
    stalls = jnp.where(gained, 0, at.stalls + jnp.where(leaving, _LENIENT, 1))
    here = here._replace(residual=here.residual / jnp.mean(reach / program.size))
    wanted = jnp.maximum(tolerance, jnp.minimum(here.residual / 2, _ROUGHEST))
    rests = taken & ((error <= jnp.where(anew, tolerance, wanted)) | (stalls >= _STALLS))
    met = (here.residual <= tolerance) & (here.violation <= tol.absolute / 10)
    met &= prices.stiffness * tol.eps <= _ROUNDINGS * tolerance
    ends = rests & (met | (prices.stalls >= _STALLS))

    # Newton's step in the variables that no bound holds.
    near = jnp.minimum(error, _NEAR) * reach
    free = (low < high) & (jnp.where(gradient > 0, z - low, high - z) > near)
    relief = jnp.where(anew, 1, jnp.where(at.length < 1, _RELIEF, 1 / _RELIEF))
    damping = jnp.maximum(at.damping * relief, tol.eps)
    shift = jnp.maximum(damping * error, tol.eps) * curvature
    system = conjugate.System(multiply, free, shift, curvature + here.diagonal)
    accuracy = jnp.minimum(jnp.maximum(jnp.sqrt(error), wanted / error / 4), 0.1)
    newton = program.solve(system, -gradient, accuracy, taken & ~rests)
    direction = jnp.where(free, newton.solution, -gradient / system.diagonal)
    direction = jnp.where(rests, 0, jnp.nan_to_num(direction))
    onward = _Search(
        z=z,
        value=jnp.where(rests, jnp.inf, here.value),
        gradient=gradient,
        estimate=here.duals,
        direction=direction / jnp.maximum(1, largest(abs(direction) / reach) / _LONGEST),
        length=jnp.ones(()),
        damping=damping * newton.raised,
        error=jnp.where(rests, jnp.inf, jnp.minimum(error, at.error)),
        lowest=jnp.where(rests, jnp.inf, jnp.minimum(here.value, at.lowest)),
        stalls=jnp.where(rests, 0, stalls),
        curved=newton.raised > 1,
    )
    search = either(taken, onward, _shortened(at, slope, change, largest(abs(step) / reach)))

    good = jnp.maximum(error, here.residual) <= tol.stationary
    outcome = jnp.where(ends, jnp.where(good, SETTLED, FAILED), RUNNING)
    outcome = jnp.where(search.stalls > 2 * _STALLS, FAILED, outcome)
    far = taken & (largest(abs(z) / program.size) > tol.horizon) | (here.value == -jnp.inf)
    return _State(
        search=search,
        prices=either(rests, _repriced(prices, here, tolerance), prices),
        value=jnp.where(taken, here.value, state.value),
        outcome=jnp.where(far, DIVERGED, outcome).astype(float),
        passes=state.passes + 1,
        products=state.products + 1 + newton.products,
    )


def minimize(
    program: Augmented, start: Array, duals: Array, tolerance: float, active: Flag = True
) -> Minimum:
    """Until the gradient and the duals' residual are within `tolerance`, in sizes, or stop falling.

    Where the function is not finite at `start`, the search backs off to a point inside the bounds.
    """
    zero, one, far = (jnp.full((), value, float) for value in (0, 1, np.inf))
    margin = jnp.minimum(program.size, program.high - program.low) / 10
    inside = jnp.clip(start, program.low + margin, program.high - margin)
    search = _Search(
        z=inside,
        value=far,
        gradient=0 * start,
        estimate=duals,
        direction=start - inside,
        length=one,
        damping=_DAMPING * one,
        error=far,
        lowest=far,
        stalls=zero,
        curved=one < 0,
    )
    prices = _Prices(duals, _SOFTEST * one, residual=far, stalls=zero)
    end = looping.while_loop(
        lambda state: active & (state.outcome == RUNNING) & (state.passes < _PASSES),
        functools.partial(_pass, program, tolerance),
        _State(search, prices, value=far, outcome=RUNNING * one, passes=zero, products=zero),
    )
    return Minimum(end.search.z, end.search.estimate, end.value, end.outcome, end.products)
