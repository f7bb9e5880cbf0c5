"""Evaluate both levels at given points, with tolerances that follow each function's own scale."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import concatenate, split_at
from jaxbl._local import interior, updates
from jaxbl._local.program import lanewise, largest, total
from jaxbl._model.task import Task
from jaxbl._response import members
from jaxbl._response.members import Members
from jaxbl._tolerances import tolerances

_PROBES = 3
OUT_OF_REACH = 20  # the probes overstate rounding error by up to about this factor
HEADROOM = 0.2  # the search's share of the absolute tolerance, which only huge units come near


def _neighbourhood(task: Task, point: Array, dual_unit: Array) -> Array:
    """The points [x; y; multipliers], then neighbours a probe away, then others a float away."""
    flat, tol = task.flat, tolerances()
    low, high, origin = (bound[:, None, None] for bound in flat.bounds[:3])
    primal = (np.arange(len(point)) < flat.x.size + flat.y.size)[:, None, None]
    low = jnp.where(primal, low, -np.inf)
    whole = np.concatenate([flat.x.integer, flat.y.integer, np.zeros(flat.rows, bool)])
    unit = concatenate([task.units.x, task.y_extent, dual_unit])[:, None, None]
    draws = 2 * _random.constants(len(point), 1 + 2 * _PROBES)[..., None] - 1
    draws = np.sign(draws) * (0.4 + 0.6 * abs(draws))
    kind = np.repeat([0, 1, 2], [1, _PROBES, _PROBES])[None, :, None]
    point = point[:, None]
    probe = tol.probe * jnp.maximum(unit, abs(point - origin))
    rounding = tol.eps * (2 * abs(point) + unit / 2) * (~whole).astype(point.dtype)[:, None, None]
    steps = draws * jnp.where(kind == 1, probe, rounding)
    inside = (point + steps >= low) & (point + steps <= high)
    return jnp.where(
        kind == 0, point, jnp.clip(point + jnp.where(inside, steps, -steps), low, high)
    )


def _squash(distance: Array) -> Array:
    """Map [0, inf] into [0, 1) in order, without flattening out as fast as d / (1 + d)."""
    root = jnp.sqrt(jnp.minimum(distance, 1e12))
    return root / (1 + root)


def judge(
    task: Task, x: Array, result: interior.Result, strict: float, others: Array | None = None
) -> Members:
    """The members (x, result.z, result.duals), held to `strict` times the certificate's tolerances.

    In a game, rivals may be held at `others`.
    """
    flat, tol, y = task.flat, tolerances(), result.z
    players, leader = len(flat.players), flat.leader
    cuts = [flat.x.size, flat.x.size + flat.y.size]

    def outputs(point: Array, rivals: Array) -> Array:
        x, y, multipliers = split_at(point, cuts)
        ours, theirs = task.leader(x, y, multipliers), task.follower(x, y, rivals)
        return concatenate([ours, theirs])

    # Only a model's structure gives the multipliers a size that is the same in every lane.
    dual_unit = jnp.zeros(flat.rows) if task.structure is None else task.multiplier_units
    points = _neighbourhood(task, concatenate([x, y, result.duals]), dual_unit)
    table = jax.vmap(lanewise(outputs), (1, None))(points, y if others is None else others)
    values = table[0]
    changes = abs(table[1:] - values[None])
    changes = jnp.where(jnp.isfinite(changes), changes, 0)
    slope = largest(changes[:_PROBES]) / tol.probe
    # A jump, as in `floor`, is no rounding error: noise may be only a small part of the slope.
    noise = jnp.minimum(largest(changes[_PROBES:]), 1e-2 * tol.probe * slope)
    noise += 2 * tol.eps * abs(values)

    counts = [
        1,
        leader.inequalities,
        leader.equalities,
        players,
        flat.inequalities,
        flat.rows - flat.inequalities,
    ]
    kind = np.repeat(np.arange(6), counts)[:, None]
    objective, start = kind % 3 == 0, sum(counts[:3])
    absolute = tol.absolute * jnp.where(objective, jnp.maximum(1, abs(values)), 1)
    allowed = jnp.minimum(absolute, tol.relative * slope)
    # Rounding excuses more than the absolute tolerance only where that is out of reach.
    excused = jnp.where(objective, 2 * noise, noise)
    excused = jnp.where(excused > OUT_OF_REACH * absolute, excused, jnp.minimum(excused, absolute))
    violation = jnp.where(
        objective, 0, jnp.where(kind % 3 == 2, abs(values), jnp.maximum(values, 0))
    )
    granted = allowed
    if strict < 1:
        # Where the follower's feasible set shrinks to a point, a violation of v moves y by its
        # root. So the search grants the follower's rows little more than rounding error.
        rows = strict**3 if flat.integers is None else strict  # the probes see no noise in integers
        share = np.select([kind > 3, kind == 3], [rows, tol.tie / tol.relative], strict)
        granted = jnp.minimum(HEADROOM * absolute, (share * tol.relative).astype(y.dtype) * slope)
    over = violation > jnp.maximum(granted, excused)
    distance = jnp.where(over, violation / (slope + 1e-3 * violation), 0)
    excess, follower_excess = _squash(total(distance[:start])), _squash(total(distance[start:]))

    theirs = slice(start, start + players)
    # A row may be infinitely well met, and an infinitely good value means no minimum exists.
    broken = jnp.isnan(values) | (values == jnp.inf) | (kind % 3 == 2) & jnp.isinf(values)
    follower_broken = (
        broken[start:].any(0) | ~jnp.isfinite(result.duals).all(0) & flat.uses_multipliers
    )
    standing = jnp.where(result.outcome == updates.SETTLED, members.RESPONSE, members.UNSETTLED)
    endless = (result.outcome == updates.DIVERGED) | (values[theirs] == -jnp.inf).any(0)
    standing = jnp.where(follower_excess > 0, members.INFEASIBLE + follower_excess, standing)
    standing = jnp.where(endless & (follower_excess < 0.01), members.UNBOUNDED, standing)
    standing = jnp.where(follower_broken, members.NOT_FINITE, standing)
    leader_broken = broken[:start].any(0)
    price = total(jnp.nan_to_num(abs(result.duals)) * violation[start + players :])
    cost = values[theirs] + price[None]
    return Members.of(
        x=x,
        y=y,
        multipliers=result.duals,
        multiplier_units=result.dual_units,
        follower_value=values[theirs],
        cost=cost,
        tie=jnp.maximum(granted, excused)[theirs],
        floor=jnp.where(((follower_excess == 0) & ~follower_broken)[None], cost, jnp.inf),
        leader_value=jnp.where(leader_broken, jnp.inf, values[0]),
        margin=tol.progress * slope[0] + 2 * jnp.where(jnp.isfinite(noise[0]), noise[0], 0),
        follower_scale=result.scale,
        follower_slope=total(slope[theirs]),
        standing=standing,
        excess=jnp.where(leader_broken, members.NOT_FINITE, jnp.where(follower_broken, 0, excess)),
        violation=largest(violation),
        admissible=(violation <= jnp.maximum(allowed, excused)).all(0) & ~broken.any(0),
    )
