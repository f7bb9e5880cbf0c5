"""Refinement over the pieces of a response: a penalty path that ends on a vertex.

A path pays for the follower's duality gap at a rising weight. It alternates between a step in all
variables and one with x held, each a convex program (Kleinert and Schmidt, 2021). Once the gap has
closed, it solves the leader's problem on that piece of the response, exactly. That gives the
vertex, breaks ties for the leader, and sets the variables that the follower never sees.

Lanes go at their own pace, and a path may span generations.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._analysis.structure import Structure
from jaxbl._arrays import lanewise, largest, total, where_lanes
from jaxbl._certificate import members
from jaxbl._certificate.members import Members
from jaxbl._followers import sparse_convex
from jaxbl._followers.convex import Solved
from jaxbl._model.joint import joint_of
from jaxbl._model.task import Task
from jaxbl._refiners import curved_rows, relaxation
from jaxbl._refiners.relaxation import Pairs
from jaxbl._search import repair
from jaxbl._solvers import looping, mehrotra
from jaxbl._solvers.pattern import take
from jaxbl._solvers.quadratic import Quadratic
from jaxbl._tolerances import tolerances

# What a lane does next. A lent one solves another refiner's program. The last, for float32, is a
# program on a piece in smaller units.
IDLE, LENT, FREE, HELD, EXACT, POLISH = range(6)

_SLOW_ROUNDS = 10  # of a free and a held step; after these the weight grows faster
MAX_ROUNDS = 15  # after these a path takes the piece that it is on
PIECES = 8  # the most programs on pieces; a curved leader needs several
_RESTORING = PIECES - 1  # from this one on, they only return to a leader's curved rows
_GROWTH = 1.5  # of the weight in a round; it is squared where nothing moved, and late
_PRICED_GROWTH = 1.15  # the path takes shape just above the weight at which prices cancel
_OPEN = 0.01  # a pair is open if its product is more than this share of the largest
_EMPHASIS = 2.0  # the growth of an open pair's weight, on a path with noise
_SELECTIVE = 0.25  # which raises the common weight by only this power of its growth
_PROXIMAL = 100.0  # a proximal term in x that outweighs the leader's objective
_BARRIER = 0.03  # the barrier weight at which a program starts from the last one's solution


class Paths(NamedTuple):
    """The state of each lane's path."""

    point: Array  # in the single-level problem
    phase: Array
    weight: Array  # of the gap against the leader's objective, both in their natural sizes
    priced: Array  # whether it is in the exchange rate instead, at which shared prices cancel
    emphasis: Array  # a further factor for each pair
    lost: Array  # whether the follower was infeasible at its start, and it has not moved yet
    noise: Array  # the spread of the weights' logarithms
    seed: Array  # of that noise
    relaxed: Array  # whether the integers may be fractions, as they may until the gap closes
    rounds: Array
    pieces: Array
    value: Array  # the leader's, at the end of the last round or program on a piece
    curvature: Array  # the curvature that the last program on a piece met, beyond its own


def minds_ties(structure: Structure) -> bool:
    """Whether the leader reads multipliers, or a y in which the follower is not curved."""
    return structure.flat.uses_multipliers or reads_flat_response(structure)


def reads_flat_response(structure: Structure) -> bool:
    """Whether it reads such a y. Doing so only in sums that the follower curves does not count."""
    leader, follower = structure.leader, structure.follower
    uncurved = ~sparse_convex.form_of(structure).hessian.matrix.diagonal()[: structure.flat.y.size]
    ours, theirs = (
        [frozenset(row) for row in reading.jacobian[:, reading.mask("y")][:, uncurved].tolil().rows]
        for reading in (leader, follower)
    )
    harmless = {frozenset(), *theirs[len(theirs) - follower.sums :]}
    count = 1 + len(structure.own_rows)
    direct, sums = ours[:count], ours[count:]
    return any(direct) or not harmless.issuperset(sums)


def idle(task: Task, lanes: int) -> Paths:
    zero, count = jnp.zeros(lanes), jnp.zeros(lanes, jnp.int32)
    return Paths(
        point=jnp.zeros((joint_of(task.known).size, lanes)),
        phase=count + IDLE,
        weight=zero,
        emphasis=jnp.ones((len(joint_of(task.known).duals), lanes)),
        priced=zero > 0,
        lost=zero > 0,
        noise=zero,
        seed=count.astype(jnp.uint32),
        relaxed=zero > 0,
        rounds=count,
        pieces=count,
        value=zero + jnp.inf,
        curvature=zero,
    )


def begun(task: Task, start: Members, **settings: Array) -> Paths:
    """Paths from these responses. The settings are fields of `Paths`."""
    joint = joint_of(task.known)
    lost = (start.verdict >= members.INFEASIBLE) & (start.verdict < members.UNBOUNDED)
    multipliers = jnp.where(lost[None], 0, start.multipliers)
    point = lanewise(functools.partial(joint.complete, args=task.args))(
        start.x, start.y, multipliers
    )
    point = jnp.where(jnp.isfinite(point), point, 0)
    paths = idle(task, point.shape[1])._replace(point=point, **settings)
    return paths._replace(lost=lost & (paths.noise > 0))


class Step(NamedTuple):
    """What one program achieved."""

    point: Array
    solved: Array
    value: Array
    slack: Array  # of each pair, in its units
    products: Array  # of each slack and its dual, over the natural size of their sum
    slope: Array  # the natural size of the leader's objective
    predicted: Array  # the fall in its value, by the program
    model_error: Array  # the true change, less the program's
    curvature: Array
    iterations: Array


def _restores(task: Task) -> bool:
    """Whether only the leader's rows become tangents. To meet them, x may have to move."""
    return (joint := joint_of(task.known)).linear_kkt and not joint.convex


def _program(
    task: Task,
    paths: Paths,
    plain: Quadratic,
    pairs: Pairs,
    metric: Quadratic,
    move_x: bool,
    margin: float,
) -> Quadratic:
    """The program for each lane's phase."""
    flat, structure, tol = task.flat, task.known, tolerances()
    exact, slope = paths.phase >= EXACT, relaxation.slope(plain)
    rate = jnp.where(paths.priced, jnp.asarray(task.units.exchange), slope / pairs.scale)
    weight = jnp.where(exact, 0, paths.weight * rate)
    seeds = _random.fold(paths.seed, paths.rounds)
    noise = lanewise(lambda seed: _random.normal(seed, (2, len(pairs.slack))))(seeds)
    weights = (weight[None] * paths.emphasis)[None] * jnp.exp(paths.noise[None, None] * noise)
    program = relaxation.penalised(task, plain, pairs, weights)
    curvature = paths.curvature + weight * float(not flat.players[0].degree.linear)
    program = relaxation.with_curvature(program, metric, curvature)
    # Were a lost lane's first step free, all such lanes would meet in one point.
    program = relaxation.with_proximal(task, program, jnp.where(paths.lost, _PROXIMAL * slope, 0))

    # Curved rows are met only as Newton's method converges, which it surely does with x held.
    settling = (paths.pieces >= PIECES // 2) & (not joint_of(structure).linear_kkt)
    if _restores(task):
        program = relaxation.nearest(program, slope, paths.pieces >= _RESTORING)
    held = ((paths.phase == HELD) | settling)[None] & structure.seen[:, None]
    held |= flat.x.integer[:, None] & ~paths.relaxed[None]
    if not move_x:  # the leader's own rows are then none of the response's business
        held = jnp.ones_like(held)
        program = program._replace(rows=program.rows.at[np.flatnonzero(structure.own_rows)].set(0))
    tight = pairs.duals / pairs.dual_unit > pairs.slack / pairs.slack_unit
    zoom = jnp.where(paths.phase == POLISH, tol.zoom, 1)
    program = program._replace(unit=program.unit * zoom[None])
    if margin:
        program = relaxation.with_margin(
            task, program, (exact[None] & tight) * margin * pairs.dual_unit
        )
    return relaxation.confined(task, program, held, exact[None] & tight, exact[None] & ~tight)


def solve(
    task: Task,
    paths: Paths,
    move_x: bool = True,
    lent: Callable[[Quadratic, Pairs], Quadratic] | None = None,
    margin: float = 0.0,
) -> Step:
    """Solve each lane's next program, and compare its result with the true functions."""
    tol, plain = tolerances(), relaxation.linearized(task, paths.point)
    pairs, metric = relaxation.pairs_of(task, plain), relaxation.metric(task, plain)
    program = _program(task, paths, plain, pairs, metric, move_x, margin)
    accuracy = jnp.where(paths.phase >= EXACT, tol.solved, tol.rough)
    if lent is not None:
        borrowed = paths.phase == LENT
        choose = functools.partial(jnp.where, borrowed[None])
        program = jax.tree.map(choose, lent(plain, pairs), program)
        accuracy = jnp.where(borrowed, tol.close, accuracy)
    active = paths.phase != IDLE
    result = curved_rows.minimize(task, program, accuracy=accuracy, barrier=_BARRIER, active=active)
    before, after = (relaxation.outputs(task, point) for point in (paths.point, result.point))
    step = result.point - paths.point
    change = total(plain.gradient * step) + relaxation.curvature(task, plain, step) / 2
    unforeseen, length = after[0] - before[0] - change, relaxation.curvature(task, metric, step)
    if not (joint := joint_of(task.known)).convex:  # the leader's rows curve its Lagrangian
        missed = after[1:] - before[1:] - joint.form.jacobian.times(plain.jacobian, step)
        unforeseen += total((result.multipliers * missed)[: len(task.known.own_rows)])
    slack = relaxation.slacks(task, result.point, after[1:])
    return Step(
        point=result.point,
        solved=(result.outcome != mehrotra.INFEASIBLE) & (after < jnp.inf).all(0),
        value=after[0],
        slack=slack / pairs.slack_unit,
        products=slack * take(result.point, joint_of(task.known).duals) / pairs.scale[None],
        slope=relaxation.slope(plain),
        predicted=-change,
        model_error=unforeseen - paths.curvature * length / 2,
        curvature=jnp.where(length > 0, 2 * unforeseen / length, 0).clip(0),
        iterations=result.iterations,
    )


def _after_round(task: Task, paths: Paths, step: Step) -> Paths:
    """After a held step: raise the weights, or round the integers, or go on to a piece.

    A path with noise raises the weights of the open pairs above all, which leads it elsewhere.
    """
    small, count, selective = 10 * tolerances().rough, task.flat.x.size, paths.noise > 0
    over = (total(step.products) <= small) | (paths.rounds >= MAX_ROUNDS)
    still = abs(step.value - paths.value) <= small * step.slope
    growth = jnp.where(paths.priced, _PRICED_GROWTH, _GROWTH)
    growth **= jnp.where(selective, _SELECTIVE, jnp.where(still, 2.0, 1.0))
    open_pairs = selective[None] & (step.products > _OPEN * largest(step.products)[None])
    point = jnp.where(step.solved[None], step.point, paths.point)
    if task.flat.x.integer.any():
        whole = repair.rounded(task, point[:count], paths.seed[0])
        point = point.at[:count].set(jnp.where((over & paths.relaxed)[None], whole, point[:count]))
    return paths._replace(
        point=point,
        phase=jnp.where(over & ~paths.relaxed, EXACT, FREE),
        weight=paths.weight * jnp.where(paths.rounds >= _SLOW_ROUNDS, _GROWTH**2, growth),
        emphasis=paths.emphasis * jnp.where(open_pairs, _EMPHASIS, 1.0),
        relaxed=paths.relaxed & ~over,
        rounds=jnp.where(over, _SLOW_ROUNDS, paths.rounds + 1),
        value=step.value,
    )


def _after_piece(task: Task, paths: Paths, step: Step) -> Paths:
    """After a program on a piece: go on for as long as another can gain something.

    A curved leader makes a program overshoot. The next one then starts from the same point, with
    the curvature that this one met. Over a curved follower it may also cross into the next piece.
    """
    small, convex = tolerances().progress * step.slope, joint_of(task.known).convex
    foreseen = (abs(step.model_error) <= small) & convex
    overshot = (step.value > paths.value + small) & ~foreseen & (paths.pieces < PIECES // 2)
    accepted = step.solved & ~(overshot & convex)
    spent = (abs(step.predicted) <= small) & (paths.pieces > 0) | (paths.pieces >= PIECES)
    spent |= foreseen & task.flat.players[0].degree.linear
    pieces = paths.pieces + 1
    if _restores(task):
        pieces = jnp.where(spent, jnp.maximum(pieces, _RESTORING), pieces)
        spent &= paths.pieces >= _RESTORING
    ending = IDLE if tolerances().zoom == 1 else POLISH
    return paths._replace(
        point=jnp.where(accepted[None], step.point, paths.point),
        phase=jnp.where(step.solved, jnp.where(spent, ending, EXACT), IDLE),
        pieces=pieces,
        value=jnp.where(accepted, step.value, paths.value),
        curvature=step.curvature,
    )


def _after_free_step(paths: Paths, step: Step) -> Paths:
    phase = jnp.where(step.solved, HELD, IDLE)
    return paths._replace(point=step.point, phase=phase, lost=jnp.zeros_like(paths.lost))


def _after_polish(paths: Paths, step: Step) -> Paths:
    point = jnp.where(step.solved[None], step.point, paths.point)
    return paths._replace(point=point, phase=jnp.full_like(paths.phase, IDLE))


def after(task: Task, paths: Paths, step: Step) -> Paths:
    later = where_lanes(paths.phase == FREE, _after_free_step(paths, step), paths)
    later = where_lanes(paths.phase == HELD, _after_round(task, paths, step), later)
    later = where_lanes(paths.phase == EXACT, _after_piece(task, paths, step), later)
    return where_lanes(paths.phase == POLISH, _after_polish(paths, step), later)


def advance(
    task: Task, paths: Paths, steps: int, move_x: bool = True, margin: float | None = None
) -> tuple[Paths, Array]:
    """Solve up to `steps` programs in each lane. Also returns the solver's iterations.

    With a `margin`, a piece keeps clear of ties. A path ends on one, so it then stops there.
    """

    def one_step(carry: tuple[Paths, Array]) -> tuple[Paths, Array]:
        paths, iterations = carry
        step = solve(task, paths, move_x, margin=margin or 0.0)
        later = after(task, paths, step)
        if margin is not None:
            ended = (paths.phase == HELD) & (later.phase == EXACT)
            later = later._replace(phase=jnp.where(ended, IDLE, later.phase))
        return later, iterations + step.iterations

    first = (paths, jnp.zeros_like(paths.phase))
    return looping.at_most(steps, lambda carry: (carry[0].phase != IDLE).any(), one_step, first)


def answer(task: Task, paths: Paths) -> Solved:
    """Where the paths stand. Only the judge can say whether these are responses."""
    parts = joint_of(task.known).split(paths.point)
    return Solved.at(task.flat.x.snap(parts.x), parts.y, parts.multipliers)
