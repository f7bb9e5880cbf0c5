"""The check of one point: every constraint is met, and the follower can do no better."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import largest
from jaxbl._certificate import members
from jaxbl._certificate.members import Members
from jaxbl._followers import local
from jaxbl._followers.multistart import search_one
from jaxbl._model.layout import Space
from jaxbl._model.task import Task
from jaxbl._solvers import interior
from jaxbl._solvers.nonlinear import Bounds, Program, Stage
from jaxbl._tolerances import tolerances


class Certificate(NamedTuple):
    """The evidence that a point is bilevel feasible, in the user's units.

    Attributes:
        violation: The largest violation of any constraint, bound or integrality, at either level.
        kkt_residual: The largest error in the follower's KKT conditions. It need not vanish at a
            kink or where no multipliers exist, so `feasible` does not depend on it. It is NaN for
            an integer follower.
        follower_gap: How much better the follower could do at this x, as far as a multi-start
            search can tell; with several followers, the most that one gains by deviating alone.
            It is infinite if no feasible response was found.
        feasible: Whether the violation and the gap are within tolerance.
    """

    violation: Array
    kkt_residual: Array
    follower_gap: Array
    feasible: Array


def _outside(space: Space, unit: Array, point: Array) -> tuple[Array, Array]:
    """The distance to the box and its integers, and whether that is tolerable."""
    tol, distance = tolerances(), abs(point - space.snap(point))
    allowed = jnp.minimum(tol.absolute, tol.relative * unit) + 2 * tol.eps * abs(point)
    return largest(distance), (distance <= allowed).all()


def certificate_of(task: Task, audited: Members) -> Certificate:
    """The certificate of one member that has been through an audit."""
    x, y, best_cost = audited.x[:, 0], audited.y[:, 0], audited.best_cost[:, 0]
    x_distance, x_inside = _outside(task.flat.x, task.units.x, x)
    y_distance, y_inside = _outside(task.flat.y, task.y_extent, y)
    gaps = jnp.where(best_cost < jnp.inf, audited.follower_value[:, 0] - best_cost, jnp.inf)
    sound = (audited.verdict[0] == members.RESPONSE) & (audited.admissible[0] > 0)
    residual = local.kkt_residual(task, x, y, audited.multipliers[:, 0])
    residual = jnp.full_like(residual, np.nan) if task.flat.integers else residual
    return Certificate(
        violation=jnp.maximum(audited.violation[0], jnp.maximum(x_distance, y_distance)),
        kkt_residual=residual,
        follower_gap=largest(gaps),
        feasible=sound & x_inside & y_inside,
    )


def audit(task: Task, x: Array, y: Array, multipliers: Array) -> Members:
    """A given point, as a member that has faced a search of the follower's problem at its x."""
    found = search_one(task, x, strict=1.0, proposal=(y, multipliers))
    # If the search was still improving when it ended, it vouches for nothing.
    doubt = jnp.where(found.best.verdict == members.UNSETTLED, members.UNSETTLED, 0)
    doubt = jnp.where(found.best.verdict == members.UNBOUNDED, members.UNBOUNDED, doubt)
    return found.proposal.replace(verdict=jnp.maximum(found.proposal.verdict, doubt)).take(
        np.zeros(1, np.int32)
    )


def fit_multipliers(task: Task, x: Array, y: Array) -> Array:
    """The multipliers that come closest to making (x, y) a KKT point of the follower."""
    flat = task.flat
    if not flat.rows or flat.integers:
        return jnp.zeros(flat.rows)
    lane, one = (x[:, None], y[:, None], jnp.zeros(1, bool)), jnp.ones(1)
    here = interior.linearize(
        local.program(task),
        lane[1],
        task.units.y[:, None],
        lane,
        Stage(tolerances().kink * one),
        jnp.zeros((flat.rows, 1)),
    )
    scale = largest(abs(here.gradient))
    scale = jnp.where(scale > 0, scale, 1)
    unit = scale[None] / jnp.where(here.norms > 0, here.norms, 1)

    def misfit(multipliers: Array, *_: Any) -> Array:
        return jnp.sum((local.imbalance(task, x, y, multipliers) / scale) ** 2)[None]

    signs = Bounds.of_multipliers(flat.inequalities, flat.rows)
    program = Program(
        evaluate=misfit,
        objectives=1,
        inequalities=0,
        equalities=0,
        bounds=signs,
        owners=None,
        gradual=False,
    )
    settings: dict[str, Any] = {
        "barrier": 1e-2 * one,
        "active": one > 0,
        "iterations": 80,
        "horizon": tolerances().horizon,
    }
    return interior.minimize(program, jnp.zeros_like(unit), unit, one, **settings).z[:, 0]
