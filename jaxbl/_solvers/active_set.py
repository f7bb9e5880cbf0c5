"""Strictly convex quadratic programs, by the dual method of Goldfarb and Idnani (1983).

It begins at the unconstrained minimum and takes up one violated row at a time, each for the price
of a rank-one update. Unlike the rest of this package it works on one program, not on lanes.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate, split_at
from jaxbl._solvers import looping
from jaxbl._tolerances import tolerances

_EXCHANGES = 4  # for each variable and row; more would be a cycle
_VIOLATED = 4  # a row is taken up if it is off by more than this many rounding errors
_CHECKED = 32  # and the KKT conditions must hold within this many


class Minimum(NamedTuple):
    """If neither flag is set, the program is not strictly convex, or is too ill-conditioned."""

    z: Array
    duals: Array
    optimal: Array  # whether the KKT conditions were checked and hold
    infeasible: Array  # whether a row cannot be met together with those that are held


class _Normalized(NamedTuple):
    """With a unit diagonal and unit rows, so that the user's units drop out."""

    hessian: Array
    inverse: Array
    gradient: Array
    rows: Array
    offsets: Array


class _Held(NamedTuple):
    """The minimum on the rows that are held. Each of n slots holds one row, or none."""

    state: Array  # z, then each slot's dual
    inverse_kkt: Array  # (2n, n): how the state falls under a force on z
    slots: Array  # -1 where empty
    taken: Array  # for each row, whether a slot holds it
    entering: Array  # the row being taken up, or -1 when none is violated
    dual: Array  # its dual so far
    stuck: Array


def _most_violated(program: _Normalized, z: Array, taken: Array) -> Array:
    noise = _VIOLATED * tolerances().eps * (abs(program.offsets) + abs(z).max())
    violation = jnp.where(taken, 0, program.rows @ z + program.offsets - noise)
    return jnp.where(violation.max() > 0, violation.argmax(), -1).astype(jnp.int32)


def _unconstrained(program: _Normalized, convex: Array) -> _Held:
    size = len(program.hessian)
    z, taken = -program.inverse @ program.gradient, jnp.zeros(len(program.rows), bool)
    return _Held(
        state=jnp.pad(z, (0, size)),
        inverse_kkt=jnp.pad(program.inverse, ((0, size), (0, 0))),
        slots=jnp.full(size, -1, jnp.int32),
        taken=taken,
        entering=_most_violated(program, z, taken),
        dual=jnp.zeros(()),
        stuck=~convex,
    )


def _exchange(program: _Normalized, at: _Held) -> _Held:
    """Raise the entering row's dual until the row is met, or an active row's dual reaches 0."""
    size, small = len(program.hessian), tolerances().eps ** 0.7
    row, (z, duals) = program.rows[at.entering], split_at(at.state, [size])
    fall = at.inverse_kkt @ row
    descent, dual_fall = jnp.sum(row * fall[:size]), fall[size:]

    # The ratio test.
    free = (descent > small * jnp.diag(program.inverse).max()) & (at.slots < 0).any()
    meeting = jnp.where(free, (jnp.sum(row * z) + program.offsets[at.entering]) / descent, jnp.inf)
    limits = jnp.where((at.slots >= 0) & (dual_fall > small), duals / dual_fall, jnp.inf)
    joins, length = meeting <= limits.min(), jnp.minimum(meeting, limits.min())
    slot = jnp.where(joins, at.slots.argmin(), limits.argmin())
    chosen = jnp.arange(2 * size) == size + slot

    # The rank-one update, for a row that joins or for one that leaves.
    released = at.inverse_kkt[size + slot]
    product = program.hessian @ released
    leaving = concatenate([-released, at.inverse_kkt[size:] @ product])
    column = jnp.where(joins, jnp.where(chosen, -1, fall), leaving)
    across = jnp.where(joins, fall[:size] / descent, released / jnp.sum(released * product))
    update = jnp.where(chosen & ~joins, 0, column)[:, None] * across[None]

    stuck, dual = ~jnp.isfinite(length), at.dual + length
    state = jnp.where(chosen, jnp.where(joins, dual, 0), at.state - length * fall)
    changed = jnp.where(joins, at.entering, at.slots[slot])
    taken = jnp.where(np.arange(len(at.taken), dtype=np.int32) == changed, joins, at.taken)
    return _Held(
        state=jnp.where(stuck, at.state, state),
        inverse_kkt=jnp.where(chosen[:, None], 0, at.inverse_kkt) - update,
        slots=jnp.where(chosen[size:], jnp.where(joins, at.entering, -1), at.slots),
        taken=taken,
        entering=jnp.where(joins, _most_violated(program, state[:size], taken), at.entering),
        dual=jnp.where(joins, 0, dual),
        stuck=stuck,
    )


def _checked(program: _Normalized, end: _Held) -> Minimum:
    """The answer after one step of iterative refinement, which removes the updates' rounding."""
    hessian, _, gradient, rows, offsets = program
    size, eps = len(hessian), tolerances().eps
    member = (end.slots[:, None] == np.arange(len(rows), dtype=np.int32)[None]).astype(float)

    def errors(z: Array, duals: Array) -> tuple[Array, Array]:
        return hessian @ z + gradient + rows.T @ (member.T @ duals), rows @ z + offsets

    (last, duals), (moves, bears) = split_at(end.state, [size]), split_at(end.inverse_kkt, [size])
    imbalance, before = errors(last, duals)
    step = -moves @ imbalance - bears.T @ (member @ before)
    z, duals = last + step, jnp.maximum(duals - bears @ (imbalance + hessian @ step), 0)

    imbalance, values = errors(z, duals)
    slack = _CHECKED * eps * (abs(z).max() + abs(gradient).max())
    violation = jnp.where(member.any(0), abs(values), values)
    optimal = (abs(imbalance) <= slack).all() & (violation <= slack).all()
    return Minimum(
        z=jnp.where(end.stuck & ~optimal, last, z),
        duals=member.T @ duals,
        optimal=optimal,
        infeasible=end.stuck & (before.max() > eps**-0.4 * slack),
    )


def minimize(hessian: Array, gradient: Array, rows: Array, offsets: Array) -> Minimum:
    """Minimise z·hessian·z / 2 + gradient·z subject to rows·z + offsets <= 0."""
    size, unit = len(gradient), jnp.diag(hessian) ** -0.5
    hessian, rows = hessian * jnp.outer(unit, unit), rows * unit[None]
    norms = jnp.linalg.norm(rows, axis=1)
    norms = jnp.where(norms > 0, norms, 1)
    program = _Normalized(
        hessian=hessian,
        inverse=jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(hessian), True), jnp.eye(size)),
        gradient=gradient * unit,
        rows=rows / norms[:, None],
        offsets=offsets / norms,
    )
    convex = jnp.diag(program.inverse).max() < tolerances().eps ** -0.5
    end = looping.at_most(
        _EXCHANGES * (size + len(rows)),
        lambda at: (at.entering >= 0) & ~at.stuck,
        functools.partial(_exchange, program),
        _unconstrained(program, convex),
    )
    found = _checked(program, end)
    return Minimum(
        z=found.z * unit,
        duals=found.duals / norms,
        optimal=convex & found.optimal,
        infeasible=convex & found.infeasible,
    )
