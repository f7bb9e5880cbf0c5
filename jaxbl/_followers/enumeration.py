"""An integer follower's response, from every combination of its integers in every lane.

Where a continuous x enters its rows, the leader's best may lie at the edge past which a better y
becomes feasible. That edge is not attained. So a `cautious` answer must also beat every y that is
nearly feasible, and then stands whatever tolerance another solver checks it with.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import Numeric, concatenate, lanewise, total
from jaxbl._certificate.judge import HEADROOM, allowed, judge
from jaxbl._certificate.members import INFEASIBLE, Members, against, first_of, preference
from jaxbl._model.task import Task
from jaxbl._model.units import probes
from jaxbl._solvers import interior
from jaxbl._tolerances import tolerances

NEARLY = 20  # times the certificate's tolerance: a y that breaks no row by more is nearly feasible
_BATCH_NUMBERS = 2**17  # about how many numbers one batch of evaluations has
_BATCH_LANES = 256  # and how many lanes one batch of local solves
_BATCH_ENTRIES = 2**22  # unless their matrices would have more entries than this
_STARTS = 32  # for each combination in a round of an audit, unless the follower is proven convex


class _Choice(NamedTuple):
    """Combinations on the first axis, and lanes on the last."""

    number: Numeric
    distance: Array  # from meeting the follower's rows
    cost: Array
    excess: Array  # the distance from meeting the leader's
    value: Array


def with_integers(task: Task, y: Any, indices: Any) -> Array:
    """(variables, lanes) values of y, with the combination that each lane's index numbers."""
    space, radix = task.flat.y, np.ones((task.flat.y.size, 1), np.int32)
    radix[space.integer, 0] = task.integers.counts
    digits = indices[None] // (np.cumprod(radix, 0, np.int32) // radix) % radix
    return jnp.where(space.integer[:, None], space.low[:, None] + digits.astype(y.dtype), y)


def widest(size: int) -> int:
    """The most local solves in one batch, for programs with matrices of this size."""
    return min(_BATCH_LANES, _BATCH_ENTRIES // size**2)


def batches(task: Task, most: int) -> tuple[int, int]:
    """The size and the number of the batches that cover all combinations."""
    count = math.ceil(task.integers.combinations / max(1, most))
    return math.ceil(task.integers.combinations / count), count


def _outputs(task: Task, x: Array, y: Array) -> tuple[Array, Array]:
    """The follower's and the leader's (outputs, values of y, values of x)."""

    def both(x: Array, y: Array) -> tuple[Array, Array]:
        return task.follower(x, y), task.leader(x, y, jnp.zeros(task.flat.rows))

    return jax.vmap(jax.vmap(both, (1, None), -1), (None, 1), 1)(x, y)


def spans(task: Task, x: Array) -> tuple[Array, ...]:
    """For the follower and the leader: (outputs, 1, lanes), how far y moves each at this x."""
    y = probes(task.flat, task.units.x, task.y_extent)[1]
    changes = (abs(outputs - outputs[:, :1]) for outputs in _outputs(task, x, y))
    return tuple(jnp.where(jnp.isfinite(c), c, 0).max(1, keepdims=True) for c in changes)


def allowance(spans: Array, share: Any) -> Array:
    """This share of the certificate's tolerance on each row."""
    share = np.asarray(share, spans.dtype).reshape(-1, 1, 1)
    return allowed(share * spans[1:], size=jnp.maximum(share, HEADROOM))


def _distance(outputs: Array, inequalities: int, spans: Array, share: Any) -> Array:
    """How far the rows are broken, where that is more than their allowance."""
    rows, scale = outputs[1:], jnp.where(spans[1:] > 0, spans[1:], 1)
    violation = jnp.where(np.arange(len(rows))[:, None, None] < inequalities, rows, abs(rows))
    distance = total(jnp.where(violation <= allowance(spans, share), 0, violation / scale))
    return jnp.where((outputs[0] < jnp.inf) & (distance < jnp.inf), distance, jnp.inf)


def _best_cost(task: Task, outputs: Array, spans: Array, strict: float, cautious: bool) -> Array:
    """In each lane, the lowest cost of those values of y that count as rivals."""
    share = np.where(task.integers.sliding & cautious, NEARLY, strict)
    rivals = _distance(outputs, task.flat.inequalities, spans, share) == 0
    return jnp.where(rivals, outputs[0], jnp.inf).min(0)


def _preferred(choices: _Choice, span: Array) -> _Choice:
    """The follower decides, and the leader breaks its ties."""
    tol, nearest = tolerances(), choices.distance == choices.distance.min(0, keepdims=True)
    least = jnp.where(nearest, choices.cost, jnp.inf).min(0, keepdims=True)
    # A tenth of what `judge` grants, since that measures the objective's change in another way.
    tie = jnp.minimum(HEADROOM * tol.absolute * jnp.maximum(1, abs(least)), tol.tie * span) / 10
    tied = nearest & (choices.cost <= jnp.fmax(least, least + tie + 2 * tol.eps * abs(least)))
    winner = first_of((~tied).astype(span.dtype), choices.excess, choices.value)
    return jax.tree.map(lambda part: jnp.take_along_axis(part, winner[None], 0), choices)


def evaluated(
    task: Task, x: Array, given: Array, solving: Array, strict: float, cautious: bool
) -> Members:
    """The judged responses of a follower with integers alone; or the `given`, unless `solving`."""
    flat, lanes, (their_spans, our_spans) = task.flat, x.shape[1], spans(task, x)
    size, count = batches(task, _BATCH_NUMBERS // (lanes * (flat.rows + flat.y.size + 8)))
    fixed = flat.y.origin[:, None]

    def step(number: Array, carry: tuple[_Choice, Array]) -> tuple[_Choice, Array]:
        indices = number * size + np.arange(size, dtype=np.int32)
        theirs, ours = _outputs(task, x, with_integers(task, fixed, indices))
        batch = _Choice(
            number=jnp.broadcast_to(indices[:, None], (size, lanes)),
            distance=_distance(theirs, flat.inequalities, their_spans, strict),
            cost=jnp.where(jnp.isnan(theirs[0]), jnp.inf, theirs[0]),
            excess=_distance(ours, flat.leader.inequalities, our_spans, strict),
            value=jnp.where(jnp.isnan(ours[0]), jnp.inf, ours[0]),
        )
        both = jax.tree.map(lambda *parts: concatenate(parts), carry[0], batch)
        best_cost = _best_cost(task, theirs, their_spans, strict, cautious)
        return _preferred(both, their_spans[0]), jnp.minimum(carry[1], best_cost)

    far, trips = jnp.full((1, lanes), jnp.inf, float), jnp.where(solving, np.int32(count), 0)
    none = _Choice(
        number=np.zeros((1, lanes), np.int32), distance=far, cost=far, excess=far, value=far
    )
    best, best_cost = jax.lax.fori_loop(np.int32(0), trips, step, (none, far[0]))
    y = jnp.where(solving, with_integers(task, fixed, best.number[0]), given)
    result = interior.Result.at(y, jnp.zeros((flat.rows, lanes)))._replace(scale=their_spans[0, 0])
    judged = judge(task, x, result, strict)
    return judged.replace(best_cost=jnp.minimum(judged.best_cost, best_cost[None]))


def solved(
    task: Task,
    solve: Callable[[Array, Callable[[Any], Any]], tuple[Members, Array]],
    x: Array,
    start: Array,
    solving: Array,
    shared: Array,
    cautious: bool,
) -> tuple[Members, Array]:
    """The best local solve over all combinations, and the lanes that met negative curvature.

    `solve(starts, tiled)` takes several combinations side by side, and `tiled` repeats its other
    arrays to match. Unless `solving`, the integers stay as they are in `start`. If all lanes have
    one x that is `shared`, they divide the combinations among themselves.
    """
    lanes, their_spans = start.shape[1], spans(task, x)[0]
    size, count = batches(task, widest(task.flat.y.size + task.flat.rows) // lanes)
    lane = np.arange(lanes, dtype=np.int32)
    # Each combination gets this many neighbouring lanes, and so as many different starts.
    tries = jnp.where(
        shared, np.int32(min(lanes, 2 if task.plan.facts.convexity else _STARTS)), lanes
    )

    def tiled(arrays: Any) -> Any:
        return jax.tree.map(lambda a: jnp.tile(a, size), arrays)

    def apart(values: Array) -> Array:
        return values.reshape(*values.shape[:-1], -1, lanes)

    def step(number: Array, carry: tuple[Members, Array, Array]) -> tuple[Members, Array, Array]:
        (best, best_cost, curved), starts = carry, tiled(start)
        indices = (number * size * lanes + np.arange(size * lanes, dtype=np.int32)) // tries
        new, negative = solve(
            jnp.where(solving, with_integers(task, starts, indices), starts), tiled
        )
        both = Members(concatenate([best.table, new.table], 1), best.sizes)
        both = against(both, jnp.tile(apart(both.best_cost).min(1), size + 1))
        winner = first_of(*map(apart, preference(both)))
        outside = new.verdict >= INFEASIBLE
        theirs = jnp.where(outside[None], lanewise(task.follower)(new.x, new.y), jnp.inf)
        return (
            both.take(winner * lanes + lane),
            jnp.minimum(best_cost, _best_cost(task, apart(theirs), their_spans, 0, cautious)),
            curved | apart(negative & ~outside).any(0),
        )

    first = Members.blank(task.flat, lanes), jnp.full(lanes, jnp.inf, float), jnp.zeros(lanes, bool)
    trips = jnp.where(solving, -(-count * tries // lanes), 1)
    best, best_cost, curved = jax.lax.fori_loop(np.int32(0), trips, step, first)
    best_cost, pooled = jnp.minimum(best.best_cost, best_cost[None]), shared & solving
    best = against(best, jnp.where(pooled, best_cost.min(1, keepdims=True), best_cost))
    return best.take(jnp.where(pooled, first_of(*preference(best)), lane)), curved
