"""Evaluate both levels at given points, with tolerances that follow each function's own scale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import Numeric, concatenate, lanewise, largest, split_at, total
from jaxbl._certificate import members
from jaxbl._certificate.members import Members
from jaxbl._model.flat import Flat
from jaxbl._model.task import Task
from jaxbl._model.units import probes
from jaxbl._solvers import interior, updates
from jaxbl._tolerances import tolerances

_PROBES = 3  # neighbours at each of three distances
_NOISIEST = 1e-2  # of the change across a probe; more is a jump, as in `jnp.floor`, and no rounding
_COARSEST = 4  # a solver's resolution excuses at most this many of a function's rounding errors
_FARTHEST = 1e3  # in units: the distance to a row that has no slope
_NEARLY_MET = 0.01  # the largest excess at which a runaway y shows an unbounded follower
_OUT_OF_REACH = 20  # the probes overstate rounding error by up to about this factor
MARGIN = 0.9  # the most of a tolerance that a search uses, since the final check rounds otherwise
HEADROOM = 0.2  # the search's share of the absolute tolerance, which only huge units come near


class Outputs(NamedTuple):
    """Where things are among [leader's objective, its rows, players' objectives, their rows]."""

    objective: np.ndarray  # masks, as columns
    equality: np.ndarray
    following: np.ndarray
    leader: slice
    follower: slice
    players: slice

    @staticmethod
    def of(flat: Flat) -> "Outputs":
        ours = [1, flat.leader.inequalities, flat.leader.equalities]
        theirs = [len(flat.players), flat.inequalities, flat.rows - flat.inequalities]
        kind = np.repeat(["objective", "inequality", "equality"] * 2, ours + theirs)[:, None]
        return Outputs(
            objective=kind == "objective",
            equality=kind == "equality",
            following=np.arange(len(kind))[:, None] >= sum(ours),
            leader=slice(sum(ours)),
            follower=slice(sum(ours), None),
            players=slice(sum(ours), sum(ours) + len(flat.players)),
        )


class Probed(NamedTuple):
    """Each output in each lane."""

    values: Array
    slope: Array  # its change across one unit of the variables
    noise: Array  # its change across the finest step that a solver resolves in those units
    rounding: Array  # its own rounding error, which is far less where a variable is nearly 0


def _neighbourhood(task: Task, point: Array) -> Array:
    """The points [x; y; multipliers], then neighbours a probe, a finest step and a float away."""
    flat, tol = task.flat, tolerances()
    low, high, origin = (bound[:, None, None] for bound in flat.bounds[:3])
    primal = (np.arange(len(point)) < flat.x.size + flat.y.size)[:, None, None]
    low = jnp.where(primal, low, -np.inf)
    whole = np.concatenate([flat.x.integer, flat.y.integer, np.zeros(flat.rows, bool)])
    unit = concatenate([task.units.x, task.y_extent, task.multiplier_units])[:, None, None]
    again = np.r_[: 1 + 2 * _PROBES, 1 + _PROBES : 1 + 2 * _PROBES]
    draws = _random.signed_constants(len(point), 1 + 2 * _PROBES)[:, again, None]
    place, point = np.arange(1 + 3 * _PROBES)[None, :, None], point[:, None]
    probe = tol.probe * jnp.maximum(unit, abs(point - origin))
    size = 2 * abs(point) + jnp.where(place <= 2 * _PROBES, unit / 2, 0)
    fine = tol.eps * size * (~whole).astype(point.dtype)[:, None, None]
    steps = draws * jnp.where(place <= _PROBES, probe, fine)
    inside = (point + steps >= low) & (point + steps <= high)
    moved = jnp.clip(point + jnp.where(inside, steps, -steps), low, high)
    return jnp.where(place == 0, point, moved)


def _probed(task: Task, point: Array, rivals: Array) -> Probed:
    flat, tol = task.flat, tolerances()

    def outputs(point: Array, rivals: Array) -> Array:
        x, y, multipliers = flat.split(point)
        theirs = task.follower(x, y, rivals)
        if flat.source.reductions and flat.stated:  # the user's rows hold as they were written
            rows = flat.as_written(x, y, task.args)[len(flat.signs) :]
            theirs = concatenate([theirs[: 1 + flat.added_rows], rows])
        return concatenate([flat.leader_as_written(x, y, multipliers, task.args), theirs])

    table = jax.vmap(lanewise(outputs), (1, None))(_neighbourhood(task, point), rivals)
    values = table[0]
    changes = abs(table[1:] - values[None])
    changes = jnp.where(jnp.isfinite(changes), changes, 0)
    far, *near = map(largest, split_at(changes, [_PROBES, 2 * _PROBES]))
    noise, rounding = (jnp.minimum(c, _NOISIEST * far) + 2 * tol.eps * abs(values) for c in near)
    return Probed(values=values, slope=far / tol.probe, noise=noise, rounding=rounding)


def allowed(slope: Array, noise: Array | float = 0.0, size: Numeric | float = 1.0) -> Array:
    """The one rule for the error that a certificate allows in a function.

    `slope` is the function's change across the variables' units, and `size` is 1 for a row. Its
    rounding `noise` excuses more than the absolute tolerance only where that is out of reach.
    """
    absolute: Numeric | float = tolerances().absolute * size
    excused = jnp.where(noise > _OUT_OF_REACH * absolute, noise, jnp.minimum(noise, absolute))
    return jnp.maximum(jnp.minimum(absolute, tolerances().relative * slope), excused)


def limits(flat: Flat, probed: Probed, strict: float) -> tuple[Array, Array]:
    """The error that a certificate allows in each output, and the one that is allowed here."""
    tol, outputs = tolerances(), Outputs.of(flat)
    size = jnp.where(outputs.objective, jnp.maximum(1, abs(probed.values)), 1)
    noise = jnp.minimum(probed.noise, jnp.maximum(_COARSEST * probed.rounding, tol.absolute * size))
    noise = jnp.where(outputs.objective, 2 * noise, noise)
    certified = allowed(probed.slope, noise, size)
    if strict > tol.strict:
        return certified, strict * certified
    # Where the follower's feasible set shrinks to a point, a violation of v moves y by its root.
    # So the search grants the follower's rows little more than rounding error.
    rows = strict**3 if flat.integers is None else strict  # the probes see no noise in integers
    theirs = np.where(outputs.objective, tol.tie / tol.relative, rows)
    share = np.where(outputs.following, theirs, strict).astype(size.dtype)
    granted = allowed(share * probed.slope, size=HEADROOM * size)
    return certified, jnp.maximum(granted, allowed(jnp.zeros(()), noise, size))


def _violations(outputs: Outputs, values: Array) -> Array:
    rows = jnp.where(outputs.equality, abs(values), jnp.maximum(values, 0))
    return jnp.where(outputs.objective, 0, rows)


def _are_broken(outputs: Outputs, values: Array) -> Array:
    """A row may be infinitely well met, and an infinitely good value means no minimum exists."""
    return jnp.isnan(values) | (values == jnp.inf) | outputs.equality & jnp.isinf(values)


def _excess(distances: Array) -> Array:
    """Map the rows' sum into [0, 1) in order, without flattening out as fast as d / (1 + d)."""
    root = jnp.sqrt(jnp.minimum(total(distances), 1e12))
    return root / (1 + root)


def verdict(outcome: Array, values: Array, excess: Array, broken: Array) -> Array:
    """From how a solve ended, the players' values there, and the excess of their rows."""
    endless = (outcome == updates.DIVERGED) | (values == -jnp.inf).any(0)
    code = jnp.where(outcome == updates.SETTLED, members.RESPONSE, members.UNSETTLED)
    code = jnp.where(excess > 0, members.INFEASIBLE + excess, code)
    code = jnp.where(endless & (excess < _NEARLY_MET), members.UNBOUNDED, code)
    return jnp.where(broken, members.NOT_FINITE, code)


def _is_misread(task: Task, x: Array, y: Array, tolerance: Array) -> Array:
    """Whether the objective that a bound is of differs from the user's own, in each lane."""

    def difference(x: Array, y: Array) -> Array:
        y = task.flat.completed(x, y[: task.flat.y.layout.size], task.args)
        return task.follower(x, y)[0] - task.flat.values(x, y, task.args).sum()

    return ~(abs(lanewise(difference)(x, y)) <= tolerance)


def member_tolerances(task: Task, x: Array, y: Array) -> Array:
    """Return the gap that each of the user's followers is allowed, near the points in the lanes."""
    values = lanewise(lambda x, y: task.flat.values(x, y, task.args))
    xs, ys = probes(task.flat, task.units.x, task.y_extent)
    spans, sizes = (
        largest(jnp.where(jnp.isfinite(own), abs(own), 0).T)
        for own in (values(xs, ys) - values(xs, jnp.roll(ys, 1, 1)), values(x, y))
    )
    return allowed(spans, _OUT_OF_REACH * tolerances().eps * sizes, jnp.maximum(1, sizes))


def one_by_one(task: Task, given: Members, rival: Members) -> Members:
    """For followers that were joined: the gap of the one that gains most by the `rival`.

    The small gain of one that a large one would hide in their sum refutes the point.
    """
    if not task.flat.is_joined:
        return given
    values = lanewise(lambda x, y: task.flat.values(x, y, task.args))
    ours, usable = values(given.x, given.y), rival.verdict < members.INFEASIBLE
    gains = jnp.where(usable[None], jnp.nan_to_num(ours - values(given.x, rival.y)).clip(0), 0)
    joint = total(gains if task.flat.weights is None else gains * task.flat.weights[:, None])
    gap = jnp.maximum(given.follower_value - given.best_cost - joint[None], 0)
    # Costs are counted from the point's own, since a small gain is lost beside a large sum.
    base = jnp.where(usable & jnp.isfinite(given.follower_value), given.follower_value, 0)
    given = given.replace(
        follower_value=given.follower_value - base,
        cost=given.cost - base,
        best_cost=jnp.where(usable, -gap - largest(gains), given.best_cost),
    )
    if task.flat.weights is None:  # a bound has a tolerance for each block already
        return given
    refuted = (gains > _OUT_OF_REACH * tolerances().absolute * jnp.maximum(1, abs(ours))).any(0)
    return given.replace(verdict=jnp.maximum(given.verdict, jnp.where(refuted, members.REFUTED, 0)))


def judge(
    task: Task,
    x: Array,
    result: interior.Result,
    strict: float,
    others: Array | None = None,
    gap: Array | None = None,
) -> Members:
    """The members (x, result.z, result.duals), held to `strict` times the certificate's tolerances.

    In a game, rivals may be held at `others`. Given a duality `gap`, that alone settles a member.
    """
    flat, y, duals, outputs = task.flat, result.z, result.duals, Outputs.of(task.flat)
    probed = _probed(task, concatenate([x, y, duals]), y if others is None else others)
    values, slope, noise, _ = probed
    certified, granted = limits(flat, probed, strict)

    measured, broken = _violations(outputs, values), _are_broken(outputs, values)
    violation = measured
    if task.rechecking:  # two evaluations of one row may differ by the rounding error of each
        doubt = jnp.fmin(2 * probed.rounding, _OUT_OF_REACH * tolerances().absolute)
        violation = jnp.maximum(measured - doubt, 0)
    distance = jnp.where(violation > granted, violation / (slope + (1 / _FARTHEST) * violation), 0)
    our_excess, their_excess = (_excess(distance[s]) for s in (outputs.leader, outputs.follower))
    ours_broken, theirs_broken = (broken[s].any(0) for s in (outputs.leader, outputs.follower))
    theirs_broken |= ~jnp.isfinite(duals).all(0) & flat.uses_multipliers

    their_violation = violation[outputs.players.stop :]
    price = total(jnp.nan_to_num(abs(duals)) * their_violation)
    cost, outcome = values[outputs.players] + price[None], result.outcome
    best_cost = jnp.where(((their_excess == 0) & ~theirs_broken)[None], cost, jnp.inf)
    if strict == 1:  # A rival may owe its lead to a violation, which can be worth its root.
        real = (violation > _COARSEST * probed.rounding)[outputs.players.stop :]
        worth = 2 * jnp.fmax(abs(duals), result.dual_units) * their_violation
        root = jnp.sqrt(tolerances().probe * their_violation / slope[outputs.players.stop :])
        worth = jnp.fmin(worth, 2 * root * total(slope[outputs.players])[None])
        best_cost += total(jnp.where(real, worth, 0))[None]
    if gap is not None:
        if strict == 1 and flat.original and flat.stated:
            gap = jnp.where(_is_misread(task, x, y, certified[outputs.players][0]), jnp.inf, gap)
        best_cost = values[outputs.players] - gap[None]
        limit = max(strict, MARGIN) * certified[outputs.players][0]
        proven = jnp.where(price + gap <= limit, updates.SETTLED, updates.RUNNING)
        outcome = jnp.where(outcome == updates.DIVERGED, outcome, proven)
    return Members.of(
        x=x,
        y=y,
        multipliers=duals,
        multiplier_units=result.dual_units,
        follower_value=values[outputs.players],
        cost=cost,
        tie=granted[outputs.players],
        best_cost=best_cost,
        leader_value=jnp.where(ours_broken, jnp.inf, values[0]),
        margin=tolerances().progress * slope[0] + 2 * jnp.where(noise[0] < jnp.inf, noise[0], 0),
        follower_scale=result.scale,
        follower_slope=total(slope[outputs.players]),
        verdict=verdict(outcome, values[outputs.players], their_excess, theirs_broken),
        excess=jnp.where(ours_broken, members.NOT_FINITE, jnp.where(theirs_broken, 0, our_excess)),
        violation=largest(measured),
        admissible=(violation <= certified).all(0) & ~broken.any(0),
    )
