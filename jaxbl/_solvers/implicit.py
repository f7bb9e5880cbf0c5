"""Derivatives of a program's solution, by the implicit function theorem on its KKT conditions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import gmres

from jaxbl._arrays import concatenate
from jaxbl._solvers.interior import is_dense, linearize
from jaxbl._solvers.nonlinear import Program, Stage
from jaxbl._tolerances import full_precision, tolerances


def follow(
    build: Callable[[Any, Any], tuple[Program, Any]],
    parameters: Any,
    fixed: Any,
    z: Array,
    duals: Array,
    unit: Array,
) -> tuple[Array, Array]:
    """Return one solution (z, duals) unchanged, but differentiable in `parameters`.

    `build(parameters, fixed)` gives the program and its data, and closes over no traced value.
    """

    @jax.custom_jvp
    def solution(
        parameters: Any, fixed: Any, z: Array, duals: Array, unit: Array
    ) -> tuple[Array, Array]:
        return z, duals

    @solution.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        parameters, fixed, _, _, unit = primals
        z, duals = solution(*primals)
        with full_precision():  # a rule is traced when the caller differentiates
            changes = _tangents(lambda p: build(p, fixed), parameters, tangents[0], z, duals, unit)
        return (z, duals), changes

    return solution(parameters, *jax.lax.stop_gradient((fixed, z, duals, unit)))


class _ActiveSet(NamedTuple):
    """What holds a solution in place, and the sizes that its conditions are measured in."""

    pinned: Array  # the variables on a bound
    held: Array  # the rows
    norms: Array  # of the rows' gradients
    scale: Array  # of the objective's


def _active_set(
    program: Program, data: Any, stage: Stage, z: Array, duals: Array, unit: Array
) -> _ActiveSet:
    """Hold each row or bound where its force outweighs its slack."""
    z, unit, data, stage, duals = jax.lax.stop_gradient((z, unit, data, stage, duals))
    lane = jax.tree.map(lambda a: jnp.asarray(a)[..., None], (z, unit, data, stage, duals))
    here = linearize(program, *lane)
    movable = here.norms[:, 0] > 0
    norms = jnp.where(movable, here.norms[:, 0], 1)
    scale = jnp.maximum(abs(here.gradient).max(), here.curvature[0] * tolerances().sticky)
    scale = jnp.where(scale > 0, scale, 1)

    force = (here.gradient + here.transposed_times(duals[:, None]))[:, 0] / scale
    room = jnp.where(force > 0, z - program.bounds.low, program.bounds.high - z)
    slack = -here.values[program.objectives :, 0] / norms
    equality = np.arange(program.rows) >= program.inequalities
    return _ActiveSet(
        pinned=(unit == 0) | (abs(force) * unit > room),
        held=movable & (equality | (duals * norms / scale > slack)),
        norms=norms,
        scale=scale,
    )


def _tangents(
    build: Callable[[Any], tuple[Program, Any]],
    parameters: Any,
    tangent: Any,
    z: Array,
    duals: Array,
    unit: Array,
) -> tuple[Array, Array]:
    tol, size = tolerances(), len(z)
    stage = Stage(jnp.asarray(tol.barrier), width=jnp.asarray(tol.sticky))
    program, data = build(jax.lax.stop_gradient(parameters))
    pinned, held, norms, scale = _active_set(program, data, stage, z, duals, unit)

    def residual(step: Array, parameters: Any) -> Array:
        (program, data), primal, dual = build(parameters), step[:size], step[size:]
        point = z + jnp.where(pinned, 0, primal * unit)
        forces = duals + jnp.where(held, dual * scale / norms, 0)
        values, pullback = jax.vjp(lambda own: program.evaluate(own, point, data, stage), point)
        gradient = pullback(concatenate([jnp.ones(program.objectives), forces]))[0] * unit / scale
        # The ridge picks one answer where ties or dependent rows allow many.
        stationarity = jnp.where(pinned, primal, gradient + tol.ridge * primal)
        rows = jnp.where(held, values[program.objectives :] / norms - tol.ridge * dual, dual)
        return concatenate([stationarity, rows])

    origin = jnp.zeros(size + program.rows)
    error, change = jax.jvp(lambda p: residual(origin, p), (parameters,), (tangent,))
    solve = _solver(lambda step: residual(step, parameters), origin, is_dense(size, program.rows))
    step = solve(-change)
    if not program.smooth:
        # On a kink that is not rounded, the conditions fail and no small step would mend them.
        mend = jax.lax.stop_gradient(solve(error)[:size])
        stationary = (abs(error) <= tol.distinct).all() | (abs(mend) <= tol.distinct).all()
        step *= jnp.where(stationary, 1, jnp.nan)
    return step[:size] * unit, step[size:] * scale / norms


def _solver(
    function: Callable[[Array], Array], point: Array, dense: bool
) -> Callable[[Array], Array]:
    """A function that solves with the Jacobian at a point."""
    if dense:
        return functools.partial(jnp.linalg.solve, jax.jacfwd(function)(point))
    multiply = jax.linearize(function, point)[1]
    return lambda rhs: gmres(multiply, rhs, tol=tolerances().ridge, restart=50, maxiter=40)[0]
