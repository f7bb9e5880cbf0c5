"""The worst of the follower's best responses to one x, and the results that rest on it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._api import derivatives
from jaxbl._api.solution import Response, Solution
from jaxbl._arrays import concatenate, split_at
from jaxbl._certificate import members
from jaxbl._certificate.check import Certificate, certificate_of, checked_point
from jaxbl._certificate.evidence import Evidence
from jaxbl._certificate.judge import judge
from jaxbl._certificate.worst import Hostile, checked_twice, ladder, worst_of
from jaxbl._followers.response import Answer
from jaxbl._model import tilting
from jaxbl._model.flat import Flat, Numbers
from jaxbl._model.layout import join
from jaxbl._model.task import Task
from jaxbl._model.tilting import Exchange, Tilt
from jaxbl._runtime.binding import Setup, opposed_setup
from jaxbl._runtime.compiled import Compiled, is_tracing
from jaxbl._search.status import Status, cause_of
from jaxbl._solvers import interior
from jaxbl._tolerances import tolerances

_ASIDE = 1 / 8  # of the search's tilt: the rungs below are the first
_SAME = 100  # times the tilt, in units: a derivative holds for a response this near to its own


class Attempts(NamedTuple):
    """The hostile follower's responses. The first axes are the targets and the ladder's rungs."""

    y: Array
    multipliers: Array
    weights: Array  # as its `args` had them
    feasible: Array
    gaps: Array
    evidence: Array


class Judged(NamedTuple):
    """A point under the pessimistic reading."""

    point: Array  # [x; y; multipliers]
    leader_value: Array
    certificate: Certificate
    responds: Array  # whether y is a best response, and the worst
    cause: Array  # the status of a failure
    rung: Array  # that gave y


def _tilt(setup: Setup) -> Tilt:
    assert setup.plan.tilt is not None
    return setup.plan.tilt


@functools.partial(Compiled, derivatives=False)
def _exchange(setup: Setup, numbers: Numbers) -> tuple[Exchange, Array]:
    """And the search's weights."""
    exchange = tilting.exchange_of(setup.bind(numbers).frozen(), _tilt(setup))
    roots = jnp.sqrt(tolerances().tilt * exchange.rates)
    return exchange, jnp.zeros(setup.flat.y.layout.size) if _tilt(setup).linear else roots


def tilted_args(setup: Setup, args: Any) -> tuple[tuple, Exchange]:
    """Those at which the tilted problem is searched."""
    exchange, weights = _exchange(setup, args)
    return (jax.tree.leaves(args), weights, exchange.sizes), exchange


def _aimed(task: Task, weights: Array, shares: Array) -> Task:
    """An opposed task, with other weights and shares of its targets."""
    place, data = len(task.flat.source.shapes) - 2, task.numbers.data
    return task.with_data((*data[:place], weights, shares, *data[place + 2 :]))


def _attempts(task: Task, x: Array, rates: Array, places: Array | None) -> Attempts:
    """With `places`, the tilt is linear: each rung takes its tangent where the last one ended."""
    flat = task.flat

    def attempt(shares: Array, y: Array, tilt: Array) -> tuple[Array, Attempts]:
        weights = jnp.sqrt(tilt * rates) * shares
        if places is not None:
            aimed = _aimed(task, jnp.zeros(len(places)), shares)
            # A response may lie where the target is least, so the first tangents are taken aside.
            aside = jnp.where(tilt < _ASIDE * tolerances().tilt, tolerances().probe, 0)
            at = flat.y.clip(y + aside * task.units.y * _random.signed_constants(len(y)))
            slopes = jax.grad(lambda y: aimed.leader(x, y, jnp.zeros(flat.rows))[0])(at)
            weights = jnp.nan_to_num(tilt * (rates @ shares) * slopes[places], posinf=0, neginf=0)
        found = task.plan.follower.respond(own := _aimed(task, weights, shares), x)
        evidence, verdict = task.plan.follower.evidence_at(own, x), found.verdict[0]
        gap = (found.follower_value - found.best_cost).sum()
        # A bound holds whether or not a solve has converged.
        vouched = (verdict == members.RESPONSE) | (evidence == Evidence.BOUND)
        feasible = verdict < members.INFEASIBLE
        return jnp.where(feasible, found.y[:, 0], y), Attempts(
            y=found.y[:, 0],
            multipliers=found.multipliers[:, 0],
            weights=weights,
            feasible=feasible,
            gaps=jnp.where(vouched & jnp.isfinite(gap), gap.clip(0), jnp.inf),
            evidence=jnp.asarray(evidence, jnp.int32),
        )

    def climb(target: Array) -> Attempts:
        step = functools.partial(attempt, jax.nn.one_hot(target, len(rates)))
        return jax.lax.scan(step, jnp.asarray(flat.y.origin), ladder())[1]

    return jax.lax.map(climb, np.arange(len(rates), dtype=np.int32))


@functools.partial(Compiled, derivatives=False)
def _climbed(opposed: Setup, numbers: Numbers, x: list[Any], rates: Array, places: Any) -> Attempts:
    point = jax.lax.stop_gradient(join(x))
    return _attempts(opposed.bind(numbers, x=point).frozen(), point, rates, places)


def _hostile(task: Task, x: Array, responses: Array, attempts: Attempts) -> Hostile:
    """`responses` holds the user's y of each attempt."""
    flat, tilt = task.flat, task.plan.tilt
    assert tilt is not None

    def outputs(y: Array) -> tuple[Array, Array]:
        y = flat.completed(x, y, task.args)
        return flat.values(x, y, task.args).sum(), task.leader(x, y, jnp.zeros(flat.rows))

    values, ours = jax.vmap(jax.vmap(outputs), 1)(responses)
    values = jnp.where(attempts.feasible.T & ~jnp.isnan(values), values, jnp.inf)
    return Hostile(values, jax.vmap(tilt.targets)(ours), attempts.gaps.T)


@functools.partial(Compiled, derivatives=False)
def _judged(setup: Setup, numbers: Numbers, *inputs: Any) -> Judged:
    x_leaves, given, multipliers, attempts, exchange = jax.lax.stop_gradient(inputs)
    task, tilt = setup.bind(numbers, x=(x := join(x_leaves))).frozen(), _tilt(setup)
    task, flat = dataclasses.replace(task, rechecking=given is None), task.flat
    responses = attempts.y[..., tilting.places_of(flat)[0]]
    plain = flat.completed(x, responses[0, 0], task.args)[:, None]
    result = interior.Result.at(plain, jnp.zeros((flat.duals, 1)))
    tie = judge(task, x[:, None], result, 1.0, gap=jnp.zeros(1)).tie.sum()
    worst, rung = worst_of(_hostile(task, x, responses, attempts), exchange, tie / 2)

    y = responses[0, rung] if given is None else join(given)
    point = checked_point(task, x, y, None if multipliers is None else join(multipliers))
    first = certificate_of(task, point, task.plan.follower.evidence_at(task, x))
    evidence = Evidence.LOCAL if tilt.linear else attempts.evidence.max()
    certificate = checked_twice(first, point.leader_value[0], worst, exchange.sizes, evidence)
    unproven = ~(certificate.tie_gap <= tolerances().worst * exchange.sizes[0])
    responds = (point.verdict[0] == members.RESPONSE) & ~unproven
    doubt = jnp.where(unproven, members.UNSETTLED, members.RESPONSE)
    cause = cause_of(point.replace(verdict=jnp.maximum(point.verdict, doubt)))
    return Judged(point.points[:, 0], point.leader_value[0], certificate, responds, cause, rung)


def _attempted(
    setup: Setup, args: Any, x: list[Any], boxed: bool
) -> tuple[Attempts, Exchange, Any]:
    """And the opposed problem with its `args`. Unless x is `boxed`, it may lie anywhere."""
    own, exchange = tilted_args(setup, args)
    opposed = opposed_setup(setup, args, None if boxed else x)
    places = tilting.places_of(setup.flat)[0].astype(np.int32) if _tilt(setup).linear else None
    return _climbed(opposed, own, x, exchange.rates, places), exchange, (opposed, own)


def judged(setup: Setup, args: Any, x: list[Any]) -> Judged:
    """The worst response to an x in its box."""
    return _judged(setup, args, x, None, None, *_attempted(setup, args, x, boxed=True)[:2])


def certify(setup: Setup, args: tuple, x: list[Any], y: list[Any], multipliers: Any) -> Certificate:
    found = _attempted(setup, args, x, boxed=False)[:2]
    return _judged(setup, args, x, y, multipliers, *found).certificate


@jax.custom_jvp
def _moving_like(value: Array, model: Array, alike: Array) -> Array:
    """The value, with the derivative of another one. That is NaN unless they are `alike`."""
    return value


@_moving_like.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _moving_like(*primals), tangents[1] * jnp.where(primals[2], 1.0, jnp.nan)


def _shown(task: Task, x: Array, found: Judged, moved: list[Array], alike: Array) -> Response:
    """The response, with the derivatives of the user's y and multipliers in `moved`."""
    flat, (_, y, multipliers) = task.flat, task.flat.split(found.point)
    own = _moving_like(y[: flat.y.layout.size], moved[0], alike)
    shown = join(flat.shown(*jax.lax.stop_gradient((x, y, multipliers, task.args))))
    flat.announce(x, y, multipliers, task.args)
    return Response(
        y=flat.y.layout.parcel(own),
        multipliers=flat.multipliers.parcel(_moving_like(shown, moved[1], alike)),
        success=found.responds,
        follower_value=flat.signed(flat.values(x, flat.completed(x, own, task.args), task.args)),
        evidence=Evidence.only_if(found.responds, found.certificate.evidence.code),
    )


@Compiled
def _moved(
    opposed: Setup, numbers: Numbers, x: list[Any], attempts: Attempts, found: Judged
) -> Any:
    """The tilted response that was chosen, with its derivatives."""
    chosen = jax.tree.map(lambda array: array[0, found.rung], jax.lax.stop_gradient(attempts))
    task = opposed.bind(numbers, x=jax.lax.stop_gradient(join(x)))
    task = _aimed(task, chosen.weights, jnp.ones(1))
    answer = Answer(chosen.y, chosen.multipliers, found.responds)
    y, multipliers, _ = derivatives.of_response(task, join(x), answer, found.responds)
    return y, join(task.flat.shown(join(x), y, multipliers, task.args))


@Compiled
def _response(setup: Setup, numbers: Numbers, x: list[Any], found: Judged, moved: Any) -> Response:
    task, point = setup.bind(numbers, x=jax.lax.stop_gradient(join(x))), join(x)
    flat, places = task.flat, tilting.places_of(task.flat)[0]
    y, multipliers = moved or (jnp.zeros(len(places)), jnp.zeros(flat.multipliers.size))
    if task.plan.facts.boxed:
        found = found._replace(responds=found.responds & (point == flat.x.clip(point)).all())
    return _shown(task, point, found, [y[places], multipliers], jnp.bool_(True))


def respond(setup: Setup, args: tuple, x: list[Any]) -> Response:
    """The leader's rows are none of a response's business, so they are no targets."""
    setup = setup._replace(
        plan=setup.plan._replace(tilt=_tilt(setup)._replace(inequalities=(), equalities=()))
    )
    attempts, exchange, opposed = _attempted(setup, args, x, boxed=False)
    found = _judged(setup, args, x, None, None, attempts, exchange)
    moved = _moved(*opposed, x, attempts, found) if is_tracing() else None
    return _response(setup, args, x, found, moved)


def _first_copy(flat: Flat, tilt: Tilt, searched: Solution) -> list[Array]:
    """The user's y and multipliers, from those of the search."""
    y, multipliers = (join(jax.tree.leaves(part)) for part in (searched.y, searched.multipliers))
    count = len(tilt.outputs)
    if tilt.linear:
        return [y, multipliers]
    kinds = split_at(multipliers, [count * (flat.inequalities - flat.added_rows)])
    own = concatenate([kind[: len(kind) // count] for kind in kinds])
    return [y[tilting.places_of(flat, count)[0]], own]


@Compiled
def restated(
    setup: Setup, numbers: Numbers, searched: Solution, found: Judged, ended: Array
) -> Any:
    """The solution of the user's problem, from that of a search which `ended` with this status."""
    task, found = setup.bind(numbers), jax.lax.stop_gradient(found)
    flat, feasible = task.flat, found.certificate.feasible
    moved = _first_copy(flat, _tilt(setup), searched)
    distance = abs(moved[0] - flat.split(found.point)[1][: len(moved[0])])
    reach = _SAME * tolerances().tilt * task.frozen().units.y[: len(distance)]
    alike = (distance <= reach).all() & searched.success | ~feasible
    response = _shown(task, join(searched.x), found, moved, alike)
    value = flat.leader.sign * found.leader_value
    return dataclasses.replace(
        searched,
        x=jax.tree.map(lambda x: _moving_like(x, x, alike), searched.x),
        y=response.y,
        leader_value=_moving_like(value, searched.leader_value, alike),
        follower_value=response.follower_value,
        multipliers=response.multipliers,
        success=feasible & (ended != Status.LEADER_UNBOUNDED),
        status=Status(jnp.where(feasible | (ended == Status.RUNNING), ended, found.cause)),
        certificate=found.certificate,
    )
