"""Strictly convex quadratic programs, by the dual method of Goldfarb and Idnani (1983).

It begins at the unconstrained minimum and takes up one violated row at a time, each for the price
of a rank-one update. Unlike the rest of this package it works on one program, not on lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate, split_at
from jaxbl._tolerances import tolerances


class Answer(NamedTuple):
    """If neither flag is set, the program is not strictly convex, or is too ill-conditioned."""

    z: Array
    duals: Array
    optimal: Array  # whether the KKT conditions were checked and hold
    infeasible: Array  # whether a row cannot be met together with those that are held


class _Held(NamedTuple):
    """The minimum on the rows that are held. Each of n slots holds one row, or none."""

    state: Array  # z, then each slot's dual
    response: Array  # (2n, n): how the state falls under a force on z
    slots: Array  # -1 where empty
    entering: Array  # the row being taken up, or -1 when none is violated
    force: Array  # its dual so far
    stuck: Array


def _most_violated(rows: Array, offsets: Array, z: Array, slots: Array) -> Array:
    noise = 4 * tolerances().eps * (abs(offsets) + abs(z).max())
    held = (slots[None] == np.arange(len(rows), dtype=np.int32)[:, None]).any(1)
    violation = jnp.where(held, 0, rows @ z + offsets - noise)
    return jnp.where(violation.max() > 0, violation.argmax(), -1).astype(jnp.int32)


def _exchange(hessian: Array, inverse: Array, rows: Array, offsets: Array, at: _Held) -> _Held:
    """Push on the entering row until it is met and held, or until a held row lets go."""
    size, small = len(hessian), tolerances().eps ** 0.7
    row, (z, duals) = rows[at.entering], split_at(at.state, [size])
    fall = at.response @ row
    give, relief = jnp.sum(row * fall[:size]), fall[size:]
    free = (give > small * jnp.diag(inverse).max()) & (at.slots < 0).any()
    meeting = jnp.where(free, (jnp.sum(row * z) + offsets[at.entering]) / give, jnp.inf)
    limits = jnp.where((at.slots >= 0) & (relief > small), duals / relief, jnp.inf)
    joins, length = meeting <= limits.min(), jnp.minimum(meeting, limits.min())
    slot = jnp.where(joins, at.slots.argmin(), limits.argmin())
    chosen = jnp.arange(2 * size) == size + slot

    released = at.response[size + slot]
    pushed = hessian @ released
    leaving = concatenate([-released, at.response[size:] @ pushed])
    column = jnp.where(joins, jnp.where(chosen, -1, fall), leaving)
    across = jnp.where(joins, fall[:size] / give, released / jnp.sum(released * pushed))
    stuck = ~jnp.isfinite(length)
    force = at.force + length
    state = jnp.where(chosen, jnp.where(joins, force, 0), at.state - length * fall)
    slots = jnp.where(chosen[size:], jnp.where(joins, at.entering, -1), at.slots)
    return _Held(
        jnp.where(stuck, at.state, state),
        jnp.where(chosen[:, None], 0, at.response)
        - jnp.where(chosen & ~joins, 0, column)[:, None] * across[None],
        slots,
        jnp.where(joins, _most_violated(rows, offsets, state[:size], slots), at.entering),
        jnp.where(joins, 0, force),
        stuck,
    )


def minimize(hessian: Array, gradient: Array, rows: Array, offsets: Array) -> Answer:
    """Minimise z·hessian·z / 2 + gradient·z subject to rows·z + offsets <= 0."""
    size, eps = len(gradient), tolerances().eps
    # With a unit diagonal and unit rows, the user's units drop out.
    unit = jnp.diag(hessian) ** -0.5
    hessian, gradient, rows = hessian * jnp.outer(unit, unit), gradient * unit, rows * unit[None]
    norms = jnp.linalg.norm(rows, axis=1)
    norms = jnp.where(norms > 0, norms, 1)
    rows, offsets = rows / norms[:, None], offsets / norms
    inverse = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(hessian), True), jnp.eye(size))
    convex = jnp.diag(inverse).max() < eps**-0.5

    z, slots = -inverse @ gradient, jnp.full(size, -1, jnp.int32)
    first = _Held(
        jnp.pad(z, (0, size)),
        jnp.pad(inverse, ((0, size), (0, 0))),
        slots,
        _most_violated(rows, offsets, z, slots),
        jnp.zeros(()),
        ~convex,
    )
    _, end = jax.lax.while_loop(
        lambda c: (c[0] < 4 * (size + len(rows))) & (c[1].entering >= 0) & ~c[1].stuck,
        lambda c: (c[0] + 1, _exchange(hessian, inverse, rows, offsets, c[1])),
        (0, first),
    )

    # One step of iterative refinement removes the rounding that the updates gathered.
    member = (end.slots[:, None] == np.arange(len(rows), dtype=np.int32)[None]).astype(float)

    def errors(z: Array, duals: Array) -> tuple[Array, Array]:
        pull = rows.T @ (member.T @ duals)
        return hessian @ z + gradient + pull, rows @ z + offsets

    (z, duals), (moves, bears) = split_at(end.state, [size]), split_at(end.response, [size])
    imbalance, values = errors(z, duals)
    step = -moves @ imbalance - bears.T @ (member @ values)
    z = z + step
    duals = jnp.maximum(duals - bears @ (imbalance + hessian @ step), 0)
    imbalance, values = errors(z, duals)
    slack = 32 * eps * (abs(z).max() + abs(gradient).max())
    violation = jnp.where(member.any(0), abs(values), values)
    optimal = (abs(imbalance) <= slack).all() & (violation <= slack).all()
    violation = rows @ end.state[:size] + offsets
    infeasible = end.stuck & (violation.max() > eps**-0.4 * slack)
    z = jnp.where(end.stuck, end.state[:size], z)
    duals = jnp.where(end.stuck, 0, member.T @ duals)
    return Answer(z * unit, duals / norms, convex & optimal, convex & infeasible)
