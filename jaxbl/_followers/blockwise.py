"""The solver of an integer follower that falls into blocks: each tries its own candidates."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import Flag, lanewise, largest, total
from jaxbl._certificate import members
from jaxbl._certificate.evidence import Evidence
from jaxbl._certificate.judge import HEADROOM, allowed, judge
from jaxbl._certificate.members import Members, first_of, precedes
from jaxbl._followers.enumeration import NEARLY
from jaxbl._model.task import Task
from jaxbl._model.units import probes
from jaxbl._parts import Answers, Batch, Generation, Knowledge, Start
from jaxbl._solvers import interior
from jaxbl._solvers.pattern import collect
from jaxbl._tolerances import tolerances

_PASSES = 3  # over the ties, each along the leader's slope at the last choice


class Sizes(NamedTuple):
    """How far y moves each block's cost, and each row."""

    costs: Array
    rows: Array


def costs(task: Task, x: Array, y: Array) -> Array:
    """Each block's, up to a constant. The midpoint rule is exact for a quadratic objective."""
    table, blocks, quadratic, _ = task.candidates
    if not quadratic:
        return task.flat.values(x, y, task.args)
    slope = jax.grad(lambda y: task.follower(x, y)[0])((y + table[:, 0]) / 2)
    return collect(slope * (y - table[:, 0]), blocks.of_variable, blocks.number)


def sizes_of(task: Task) -> Sizes:
    def change(x: Array, y: Array, other: Array) -> Sizes:
        rows = task.follower(x, y) - task.follower(x, other)
        return Sizes(costs(task, x, y) - costs(task, x, other), rows[1:])

    x, y = probes(task.flat, task.units.x, task.y_extent)
    changes = jax.vmap(change, 1)(x, y, jnp.roll(y, 1, 1))
    return Sizes(*(largest(jnp.where(jnp.isfinite(c), abs(c), 0)) for c in changes))


def excess(task: Task, sizes: Sizes, x: Array, y: Array, share: Array | np.ndarray) -> Array:
    """Each block's worst violation, over this `share` of the certificate's tolerance."""
    flat, blocks, rows = task.flat, task.candidates.blocks, task.follower(x, y)[1:]
    violation = jnp.where(np.arange(flat.rows) < flat.inequalities, rows, abs(rows))
    share = np.broadcast_to(share, flat.rows).astype(rows.dtype)
    span = jnp.where(sizes.rows > 0, sizes.rows, 1)
    limit = allowed(share * span, size=np.maximum(share, HEADROOM)) + 2 * tolerances().eps * span
    ratios = jnp.where(jnp.isnan(violation), jnp.inf, violation / limit)
    return collect(ratios, blocks.of_row, blocks.number, "max")


def _tolerance(sizes: Sizes, cost: Array, strict: float) -> Array:
    """By how much a block's cost may exceed its least."""
    tol, size = tolerances(), jnp.maximum(1, abs(cost))
    if strict == 1:
        return allowed(sizes.costs, size=size) + 8 * tol.eps * sizes.costs
    tie = jnp.minimum(HEADROOM * tol.absolute * size, tol.tie * sizes.costs)
    return tie + 2 * tol.eps * sizes.costs


def _leaders_view(task: Task, x: Array, y: Array) -> Array:
    """[the violation of its rows, its value]."""
    values, count = task.leader(x, y, jnp.zeros(task.flat.rows)), task.flat.leader.inequalities
    broken = jnp.where(np.arange(len(values) - 1) < count, values[1:].clip(0), abs(values[1:]))
    return jnp.stack([total(broken), values[0]])


def _favoured(task: Task, x: Array, tied: Array, y: Array) -> Array:
    """In each block, the one of the (candidates, blocks) `tied` that the leader's slope prefers."""
    table, blocks, _, plain = task.candidates
    view = functools.partial(_leaders_view, task, x)

    def along(y: Array) -> Array:
        slopes = jnp.nan_to_num(jax.jacrev(view)(y))
        terms = slopes.T[:, :, None] * table[:, None]
        scores = collect(terms, blocks.of_variable, blocks.number).transpose(1, 2, 0)
        picks = first_of((~tied).astype(y.dtype), *scores)
        return jnp.take_along_axis(table, picks[blocks.of_variable][:, None], 1)[:, 0]

    def again(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        best, new = pair[0], along(pair[1])
        return jnp.where(precedes(tuple(view(new)), tuple(view(best))), new, best), new

    first = along(y)
    return first if plain else jax.lax.fori_loop(1, _PASSES, again, (first, first))[0]


def _response(
    task: Task, sizes: Sizes, strict: float, cautious: bool, x: Array, given: Array, kept: Array
) -> tuple[Array, Array, Array]:
    """At one x: y, each block's gain over it, and whether one of those is too large.

    The `given` y stays if it is to be `kept`: always in a final check, and otherwise if it is a
    response that the leader prefers. A `cautious` y must also beat what is nearly feasible.
    """
    table, shares = (
        task.candidates.table,
        np.where(task.integers.sliding & cautious, NEARLY, strict),
    )

    def examined(y: Any) -> tuple[Array, Array, Array]:
        cost = jnp.nan_to_num(costs(task, x, y), nan=jnp.inf, posinf=jnp.inf)
        outside, far = (excess(task, sizes, x, y, share) for share in (np.array(strict), shares))
        return cost, jnp.where(outside <= 1, 0, outside), far <= 1

    cost, distance, rival = jax.vmap(examined, 1)(table)
    nearest = distance == distance.min(0, keepdims=True)
    least, best = (jnp.where(among, cost, jnp.inf).min(0) for among in (nearest, rival))
    tie = _tolerance(sizes, least, strict)
    y = given
    if strict < 1:
        y = _favoured(task, x, nearest & ~(cost > (least + tie)[None]), given)
        own, outside, _ = examined(given)
        ahead = precedes(*(tuple(_leaders_view(task, x, point)) for point in (given, y)))
        y = jnp.where(kept & ahead & ((own <= least + tie) & (outside == 0)).all(), given, y)
    gains = jnp.where(best < jnp.inf, costs(task, x, y) - best, -jnp.inf)
    return y, gains, ~(gains <= 2 * tie if strict < 1 else gains <= tie).all()


def _judged(
    task: Task, x: Array, given: Array, kept: Flag, strict: float, cautious: bool
) -> Members:
    flat, lanes = task.flat, x.shape[1]
    respond = functools.partial(_response, task, sizes_of(task), strict, cautious)
    y, gains, beaten = lanewise(respond)(x, given, jnp.broadcast_to(kept, (lanes,)))
    found = judge(task, x, interior.Result.at(y, jnp.zeros((flat.rows, lanes))), strict)
    owners = np.zeros(len(gains), np.int32)
    owners[task.candidates.blocks.of_variable] = flat.player_of
    gap = largest(collect(gains.clip(0), owners, len(flat.signs)))
    return found.replace(
        best_cost=jnp.where((gains == -jnp.inf).any(0), jnp.inf, found.follower_value[0] - gap)[
            None
        ],
        verdict=jnp.maximum(found.verdict, jnp.where(beaten, members.REFUTED, members.RESPONSE)),
    )


@dataclasses.dataclass(frozen=True)
class Blockwise:
    """Each block is certified on its own."""

    evidence = Evidence.ENUMERATION

    def answer(self, task: Task, known: Knowledge, batch: Batch, now: Generation) -> Answers:
        def answered(task: Task, batch: Batch) -> Members:
            x, y, _ = task.flat.split(batch.points)
            return _judged(task, x, y, batch.proposed, tolerances().strict, cautious=True)

        found = task.in_chunks(answered, batch)
        known = known._replace(best=members.best_of(found, known.best))
        return Answers(found, known, solves=jnp.int32(len(batch.active)), steps=jnp.zeros(()))

    def evidence_at(self, task: Task, x: Array) -> int:
        return self.evidence

    def respond(self, task: Task, x: Array, start: Start | None = None) -> Members:
        y = jnp.asarray(task.candidates.table[:, :1])
        return _judged(task, x[:, None], y, False, tolerances().strict, cautious=False)

    def check(self, task: Task, x: Array, y: Array, multipliers: Array | None) -> Members:
        return _judged(task, x[:, None], y[:, None], True, 1.0, cautious=False)

    def differentiable(
        self, task: Task, x: Array, y: Array, multipliers: Array, checked: bool = True
    ) -> tuple[Array, Array, Array]:
        """Integers do not move, so only the value follows x."""
        value = task.follower(x, y := jax.lax.stop_gradient(y))[0]
        return y, multipliers, value - jax.lax.stop_gradient(value)
