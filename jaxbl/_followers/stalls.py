"""Tell a stall of Newton's method from a minimum, and get past it.

At a kink that is not rounded, or is rounded badly, Newton's method stops with something still to
gain. Such a lane counts as settled only once a subgradient method has finished it, on the function
as the user wrote it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate, lanewise, largest, total, where_lanes
from jaxbl._model.task import Rounding, Task
from jaxbl._solvers import interior, looping, subgradient, updates
from jaxbl._tolerances import tolerances

_PENALTY = 100.0  # on a row's violation, over the force that the row was last seen to need
_BATCH_NUMBERS = 2**11  # about how many entries the metrics of one batch of lanes may have
_SAME = 1e-5  # a point that moved less than this many units keeps its multipliers


class _Lanes(NamedTuple):
    x: Array
    rivals: Array
    newton: interior.Result
    waiting: Array  # the lanes that the subgradient method has yet to take


def _rounding_shows(task: Task, x: Array, rivals: Array, newton: interior.Result) -> Array:
    """The lanes in which the function that was minimised is not the user's, however sharp."""
    tol, players = tolerances(), len(task.flat.players)

    def error(x: Array, y: Array, rivals: Array) -> Array:
        exact = task.follower(x, y, rivals)
        rounded = task.follower(x, y, rivals, Rounding(jnp.asarray(tol.kink)))
        return abs(rounded - exact) - 16 * tol.eps * abs(exact)

    errors = lanewise(error)(x, newton.z, rivals)
    worst = jnp.maximum(largest(errors[:players]), largest(errors[players:] * newton.dual_units))
    return worst > tol.relative * newton.scale


def _penalised(task: Task, lanes: _Lanes) -> Any:
    """A function of steps from where Newton's method ended, with the rows as exact penalties."""
    flat, unit, newton = task.flat, task.units.y[:, None], lanes.newton
    players, equality = len(flat.players), (np.arange(flat.rows) >= flat.inequalities)[:, None]
    weights = _PENALTY * jnp.fmax(newton.dual_units, abs(newton.duals))

    def function(steps: Array) -> tuple[Array, Array]:
        free = newton.z + steps * unit
        y = flat.y.clip(free)
        values, pullback = jax.vjp(lambda y: lanewise(task.follower)(lanes.x, y, lanes.rivals), y)
        rows = values[players:]
        signed = weights * jnp.where(equality, jnp.sign(rows), rows > 0)
        cost = total(values[:players]) + total(jnp.where(signed == 0, 0, signed * rows))
        gradient = pullback(concatenate([jnp.ones_like(values[:players]), signed]))[0] * unit
        # Outside the box the function is level, so any slope leads back.
        outside = (free - y) / jnp.where(unit > 0, unit, 1)
        gradient = jnp.where(outside == 0, gradient / newton.scale[None], jnp.sign(outside))
        return cost / newton.scale + total(abs(outside)), jnp.where(unit > 0, gradient, 0)

    return function


def _finished(task: Task, lanes: _Lanes) -> interior.Result:
    """The waiting lanes, after the subgradient method."""
    flat, tol, newton = task.flat, tolerances(), lanes.newton
    function = _penalised(task, lanes)
    found = subgradient.minimize(function, lanes.waiting, flat.y.size)
    before = function(jnp.zeros_like(newton.z))[0]
    better = found.value < before - tol.tie / 4 - 4 * tol.eps * abs(before)
    y = jnp.where(
        better[None], flat.y.clip(newton.z + found.point * task.units.y[:, None]), newton.z
    )
    # That method gives no multipliers. Only those of rows with room to spare are known: they are 0.
    lost = (newton.outcome != updates.SETTLED) | better & (largest(abs(found.point)) > _SAME)
    rows = lanewise(task.follower)(lanes.x, y, lanes.rivals)[len(flat.players) :]
    unknown = lost[None] & (rows * newton.dual_units >= -_SAME * newton.scale[None])
    duals = jnp.where(lost[None], jnp.where(unknown, jnp.nan, 0), newton.duals)
    settled = found.converged | ~better & (newton.outcome == updates.SETTLED)
    if flat.uses_multipliers:
        settled, duals = settled & ~unknown.any(0), jnp.where(unknown, newton.duals, duals)
    outcome = jnp.where(settled, updates.SETTLED, updates.RUNNING)
    return where_lanes(lanes.waiting, newton._replace(z=y, duals=duals, outcome=outcome), newton)


def resolved(
    task: Task,
    data: tuple,
    newton: interior.Result,
    stragglers: Array,
    checked: Array,
    ceiling: Array,
) -> interior.Result:
    """Newton's results, with each stall either finished or marked as not settled.

    Args:
        task: The problem.
        data: (x, rivals, frozen), as for `local.solve`.
        newton: Its result.
        stragglers: Up to this many stalls are not worth finishing.
        checked: The lanes to take on even if they have not stalled, for a second opinion.
        ceiling: A stall at a higher cost than this is not worth finishing either.
    """
    flat, (x, rivals, frozen) = task.flat, data
    rivals = jnp.where(frozen[None], rivals, newton.z)
    stalled = ~(newton.residual <= tolerances().stalled)
    if flat.kinked:
        stalled |= _rounding_shows(task, x, rivals, newton)
    stalled = stalled & (newton.outcome == updates.SETTLED) | (newton.outcome == updates.RUNNING)
    newton = newton._replace(outcome=jnp.where(stalled, updates.RUNNING, newton.outcome))
    if not task.plan.newton.subgradient:
        return newton
    if not flat.is_game:
        stalled &= ~(lanewise(task.follower)(x, newton.z)[0] > ceiling)
    waiting = stalled & (stalled.sum() > stragglers)
    waiting |= checked & (newton.outcome == updates.SETTLED)
    if flat.is_game:  # an equilibrium is no minimum, but a deviation from one is
        waiting &= frozen
    count = int(np.clip(_BATCH_NUMBERS // flat.y.size**2, 1, len(waiting)))

    def batch(lanes: _Lanes) -> _Lanes:
        picked = jnp.nonzero(lanes.waiting, size=count, fill_value=len(waiting))[0]
        some = jax.tree.map(lambda a: jnp.take(a, picked, axis=-1, mode="clip"), lanes)
        some = some._replace(waiting=picked < len(waiting))
        done = some._replace(newton=_finished(task, some), waiting=jnp.zeros(count, bool))
        return jax.tree.map(lambda a, b: a.at[..., picked].set(b, mode="drop"), lanes, done)

    lanes = _Lanes(x=x, rivals=rivals, newton=newton, waiting=waiting)
    return looping.while_loop(lambda lanes: lanes.waiting.any(), batch, lanes).newton
