"""One round's work: in each lane, a judged local solve of the follower's problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbl._arrays import lanewise, largest
from jaxbl._certificate.judge import judge
from jaxbl._certificate.members import REFUTED, RESPONSE, UNSETTLED, Members
from jaxbl._followers import enumeration, local, stalls
from jaxbl._model.task import Task
from jaxbl._tolerances import tolerances

_CONVERGED = 10  # times the tolerance on stationarity: the most that a converged solve leaves
_NEARLY = 0.05  # the same, as a share of the slope, where there may be no multipliers
_LARGE = 0.5  # a KKT residual of this share of the objective's slope refutes a point
_STRAGGLERS = 32  # outside an audit, a round does not wait for one lane in this many


class Orders(NamedTuple):
    """What each lane is to do. Every field has the lanes on its last axis."""

    x: Array
    start: Array
    barrier: Array
    multipliers: Array  # those of a start that is only judged
    rivals: Array  # in a game: where the other players stay, in the lanes that are `frozen`
    frozen: Array
    solving: Array  # if not, the start is only judged; the same in all lanes, as are the next two
    descending: Array  # whether gradient descent goes first
    auditing: Array  # whether all lanes have one x
    checked: Array  # whether a second method confirms the solve
    ceiling: Array  # a stall at a higher cost is not worth finishing


def _stationary(task: Task, judged: Members, orders: Orders, strict: float) -> Members:
    """The members, held to the KKT conditions as far as a minimum must meet those."""
    flat, tol, slope, solving = task.flat, tolerances(), judged.follower_slope, orders.solving
    plain = flat.smooth and not (flat.is_game or flat.integers)
    if not (plain or flat.uses_multipliers):
        return judged
    imbalance = lanewise(lambda *point: local.imbalance(task, *point))
    error = largest(abs(imbalance(judged.x, judged.y, judged.multipliers)))
    stalled = refuted = jnp.zeros_like(error, bool)
    # Over linear rows multipliers exist at every minimum. Elsewhere a solve may only approach them.
    if plain:
        share = _CONVERGED * tol.stationary if flat.players[0].degree.linear_rows else _NEARLY
        stalled = (
            solving & orders.auditing & (error > share * jnp.maximum(slope, judged.follower_scale))
        )
    if plain and flat.players[0].degree.linear_rows:
        refuted = (
            (error > _LARGE * slope + judged.tie[0] / tol.probe) & (error < jnp.inf) & ~solving
        )
    if flat.uses_multipliers:  # they are part of the response. At a kink only a solver knows them.
        refuted |= ~((error <= strict * tol.stationary * slope) | solving & (not flat.smooth))
    verdict = jnp.where(refuted, REFUTED, jnp.where(stalled, UNSETTLED, RESPONSE))
    return judged.replace(verdict=jnp.maximum(judged.verdict, verdict))


def _solved(task: Task, orders: Orders, strict: float) -> tuple[Members, Array]:
    """With any integers as they are in the start."""
    x, solving, data = orders.x, orders.solving[0], (orders.x, orders.rivals, orders.frozen)
    steps = jnp.where(orders.descending[0], local.DESCENT_STEPS, 0)
    start = local.descend(task, x, orders.start, steps)
    stragglers = jnp.where(orders.auditing[0], 0, len(orders.barrier) // _STRAGGLERS)
    result = local.solve(task, data, start, orders.barrier, orders.solving, stragglers)
    if not task.flat.smooth:
        result = stalls.resolved(task, data, result, stragglers, orders.checked, orders.ceiling)
    outcome = local.as_given(task, x, start)
    given = result._replace(z=start, duals=orders.multipliers, outcome=outcome)
    result = jax.tree.map(lambda a, b: jnp.where(solving, a, b), result, given)
    others = jnp.where(orders.frozen[None], orders.rivals, result.z) if task.flat.is_game else None
    judged = judge(task, x, result, strict, others)
    return _stationary(task, judged, orders, strict), result.curved


def answer(task: Task, orders: Orders, strict: float, cautious: bool) -> tuple[Members, Array]:
    """Each lane's member, and whether it met negative curvature."""
    if task.flat.integers is None:
        return _solved(task, orders, strict)
    x, start, solving = orders.x, orders.start, orders.solving[0]
    if not task.integers.mixed:
        found = enumeration.evaluated(task, x, start, solving, strict, cautious)
        return found, jnp.zeros_like(orders.solving)

    def solve(starts: Array, tiled: Any) -> tuple[Members, Array]:
        return _solved(task, tiled(orders)._replace(start=starts), strict)

    return enumeration.solved(task, solve, x, start, solving, orders.auditing[0], cautious)


def answer_from(task: Task, x: Array, y: Array) -> Members:
    """One round from warm starts."""
    lanes = x.shape[1]
    no = jnp.zeros(lanes, bool)
    orders = Orders(
        x=x,
        start=y,
        barrier=jnp.full(lanes, local.WARM_BARRIER),
        multipliers=jnp.zeros((task.flat.rows, lanes)),
        rivals=y,
        frozen=no,
        solving=~no,
        descending=no,
        auditing=no,
        checked=no,
        ceiling=jnp.full(lanes, jnp.inf),
    )
    return answer(task, orders, tolerances().strict, cautious=False)[0]
