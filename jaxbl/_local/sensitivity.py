"""Derivatives of a program's solution, by the implicit function theorem on its KKT conditions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import gmres

from jaxbl._arrays import concatenate
from jaxbl._local.interior import is_dense, linearize
from jaxbl._local.program import Program, Stage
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
    lane = jax.tree.map(
        lambda a: jnp.asarray(a)[..., None], jax.lax.stop_gradient((z, unit, data, stage, duals))
    )
    here = linearize(program, *lane)
    norms = jnp.where(here.norms > 0, here.norms, 1)[:, 0]
    scale = jnp.maximum(abs(here.gradient).max(), here.curvature[0] * tol.sticky)
    scale = jnp.where(scale > 0, scale, 1)

    # Hold each row or bound where its force outweighs its slack.
    force = (here.gradient + here.pull(lane[4]))[:, 0] / scale
    room = jnp.where(
        force > 0, lane[0][:, 0] - program.bounds.low, program.bounds.high - lane[0][:, 0]
    )
    pinned = (unit == 0) | (abs(force) * unit > room)
    slack = -here.values[program.objectives :, 0] / norms
    held = (np.arange(program.rows) >= program.inequalities) | (
        lane[4][:, 0] * norms / scale > slack
    )
    held &= here.norms[:, 0] > 0

    def residual(step: Array, parameters: Any) -> Array:
        program, data = build(parameters)
        point = z + jnp.where(pinned, 0, step[:size] * unit)
        forces = duals + jnp.where(held, step[size:] * scale / norms, 0)
        values, pull = jax.vjp(lambda own: program.evaluate(own, point, data, stage), point)
        gradient = pull(concatenate([jnp.ones(program.objectives), forces]))[0] * unit / scale
        # The small terms in `step` pick one answer where ties or dependent rows allow many.
        return concatenate(
            [
                jnp.where(pinned, step[:size], gradient + tol.ridge * step[:size]),
                jnp.where(
                    held,
                    values[program.objectives :] / norms - tol.ridge * step[size:],
                    step[size:],
                ),
            ]
        )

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
