"""The single-level programs that stand for a model near a point. Each compiles one Jacobian."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import spsolve

from jaxbl._analysis import structure
from jaxbl._arrays import concatenate, split_at
from jaxbl._model.flat import Flat, Numbers
from jaxbl._model.joint import Joint, joint_of
from jaxbl._plan.reporting import FORWARD
from jaxbl._report import descent, measures
from jaxbl._report.measures import Measures, Point, units_of
from jaxbl._report.program import FOLLOWER, LEADER, OPTIMALITY, Program, largest
from jaxbl._runtime.binding import Setup
from jaxbl._runtime.compiled import Compiled
from jaxbl._tolerances import tolerances

_ROUNDINGS = 16  # A sum of prices times slopes may hold this many rounding errors.
compiled = functools.partial(Compiled, derivatives=False)
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, Any]]


def _with_jacobian(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    values, change = jax.linearize(function, point)
    if len(point) > max(len(values), FORWARD):
        pullback = jax.linear_transpose(change, point)
        return values, jax.vmap(pullback)(jnp.eye(len(values)))[0]
    return values, jax.vmap(change, out_axes=1)(jnp.eye(len(point)))


def _on_host(kernel: Compiled, setup: Setup, args: tuple, *rest: Any) -> Evaluate:
    def evaluate(point: np.ndarray) -> tuple[np.ndarray, Any]:
        values, jacobian = kernel(setup, args, point.astype(setup.flat.source.dtype), *rest)
        return np.asarray(values, float), sparse.csr_array(np.asarray(jacobian, float))

    return evaluate


def _equality(*counts: tuple[int, int]) -> np.ndarray:
    """For groups of inequalities and then equalities."""
    return np.concatenate([np.arange(a + b) >= a for a, b in counts])


def _program(flat: Flat, point: Point, evaluate: Evaluate, followers: bool = True) -> Program:
    """In the user's x and y, over the rows of the leader and, if asked, of the followers."""
    ours, size = (flat.leader.inequalities, flat.leader.equalities), len(point.y)
    equalities = flat.rows - flat.inequalities
    theirs = (len(point.multipliers) - equalities, equalities) if followers else (0, 0)
    owner = np.repeat([LEADER, FOLLOWER], [sum(ours), sum(theirs)])
    low, high, integer = (
        np.append(getattr(flat.x, side), getattr(flat.y, side)[:size])
        for side in ("low", "high", "integer")
    )
    return Program(
        evaluate=evaluate,
        point=np.append(point.x, point.y),
        low=low.astype(float),
        high=high.astype(float),
        unit=np.append(units_of(flat.x, point.x), units_of(flat.y, point.y)),
        integer=integer,
        equality=_equality(ours, theirs),
        owner=owner,
        own_rows=(np.flatnonzero(owner == LEADER), np.flatnonzero(owner == FOLLOWER)),
        pairs=np.zeros((2, 0), int),
        duals=np.zeros(0, int),
        lifted=np.zeros(len(low), bool),
        kept=np.ones(len(owner), bool),
    )


def _rows(flat: Flat, x: Array, y: Array, multipliers: Array, args: Any) -> Array:
    """The leader's objective, and the rows of both levels."""
    cut = 1 + flat.leader.inequalities + flat.leader.equalities
    values = measures.outputs(flat, x, y, multipliers, args)
    return concatenate([values[:cut], values[cut + len(flat.signs) :]])


@compiled
def _plain(setup: Setup, numbers: Numbers, point: Array) -> tuple[Array, Array]:
    flat = setup.flat

    def rows(point: Array) -> Array:
        x, y = split_at(point, [flat.x.size])
        return _rows(flat, x, y, jnp.zeros(flat.rows), numbers.args)

    return _with_jacobian(rows, point)


def plain(setup: Setup, args: tuple, point: Point) -> Program:
    """The functions as they were written, with a dense Jacobian and no optimality conditions."""
    return _program(setup.flat, point, _on_host(_plain, setup, args))


@compiled
def _reduced(setup: Setup, numbers: Numbers, moved: Array, point: Point) -> tuple[Array, Array]:
    task = setup.bind(numbers, x=point.x)
    y, duals = point.y, jnp.pad(point.multipliers, (0, task.flat.duals - task.flat.rows))
    if task.flat.duals > task.flat.rows:  # the slopes of kinks are in no result
        duals = task.plan.follower.check(task, point.x, y, None).multipliers[:, 0]

    def leader(moved: Array) -> Array:
        x, own = split_at(moved, [len(point.x)])
        answer, multipliers, _ = task.plan.follower.differentiable(task, x, y, duals)
        return task.leader(x, answer + own - y, multipliers)

    return _with_jacobian(leader, moved)


def reduced(setup: Setup, args: tuple, point: Point) -> Program:
    """The leader's functions of x along the response, for a follower that has kinks or is large.

    Its y is fixed, and its derivatives hold at this x alone.
    """
    given = jax.tree.map(lambda a: a.astype(setup.flat.source.dtype), point)
    program = _program(setup.flat, point, _on_host(_reduced, setup, args, given), followers=False)
    return program.holding(slice(len(point.x), None))


def _paired(program: Program, inequalities: Any, below: Any, above: Any, duals: Any) -> Program:
    """With the pairs of these rows and bounds, and with units for its further variables."""
    rows, size = len(program.equality), len(program.point)
    slacks = np.concatenate([inequalities, rows + below, rows + size + above])
    values, jacobian = program.evaluate(program.point)
    jacobian.data[~np.isfinite(jacobian.data)] = 0
    unit, optimality = program.unit.copy(), np.append(False, program.owner == OPTIMALITY)

    def spread(variables: np.ndarray, matrix: Any, terms: np.ndarray) -> None:
        """Each gets the size at which it would match the largest term of one of these rows."""
        terms = np.maximum(terms, tolerances().binding ** 0.5 * (terms.max(initial=0) or 1))
        weights = largest(sparse.diags_array(1 / terms) @ matrix[:, variables], axis=0)
        unit[variables] = 1 / np.where(weights > 0, weights, 1)

    unit[program.lifted] = unit[program.duals] = 0
    matrix = jacobian[1:][~optimality[1:]]
    spread(np.flatnonzero(program.lifted), matrix, largest(matrix @ sparse.diags_array(unit)))
    # Multipliers that are not unique may be huge and cancel. The objective's terms set the scale.
    matrix, prices = jacobian[optimality], program.point[program.duals]
    slopes = values[optimality] - matrix[:, program.duals] @ prices
    # What that subtraction leaves of a level objective is rounding error, which sets no scale.
    noise = _ROUNDINGS * tolerances().eps * (abs(matrix[:, program.duals]) @ abs(prices))
    slopes = np.where(np.isfinite(slopes) & (abs(slopes) > noise), slopes, 0)
    terms = np.maximum(abs(slopes), largest(matrix @ sparse.diags_array(unit)))
    priced = largest(matrix[:, program.duals] @ sparse.diags_array(prices))
    spread(program.duals, matrix, np.maximum(terms, priced.clip(0, terms.max(initial=0))))
    return program.replace(pairs=np.stack([slacks, rows + duals]).astype(int), unit=unit)


@compiled
def _game(setup: Setup, numbers: Numbers, point: Array) -> tuple[Array, Array]:
    flat, args = setup.flat, numbers.args

    def rows(point: Array) -> Array:
        x, y, multipliers = flat.split(point)
        gradient = measures.forces(flat, x, y, multipliers, args)
        return concatenate([_rows(flat, x, y, multipliers, args), gradient])

    return _with_jacobian(rows, point)


def dense(setup: Setup, args: tuple, point: Point, found: Measures) -> Program:
    """With the KKT conditions of smooth followers, which may play a game."""
    flat, kernel = setup.flat, _on_host(_game, setup, args)
    base, y = _program(flat, point, kernel), flat.y
    below, above = np.flatnonzero(y.has_low & y.free), np.flatnonzero(y.has_high & y.free)
    eye, size, rows = sparse.eye_array(y.size, format="csc"), flat.size, len(base.owner)
    forces = sparse.hstack([-eye[:, below], eye[:, above]])
    forces = sparse.vstack([sparse.csr_array((1 + rows, forces.shape[1])), forces], "csr")

    def evaluate(point: np.ndarray) -> tuple[np.ndarray, Any]:
        values, jacobian = kernel(point[:size])
        return values + forces @ point[size:], sparse.hstack([jacobian, forces], "csr")

    duals = np.concatenate([point.multipliers, found.forces[below], -found.forces[above]])
    signed = ~np.isin(np.arange(len(duals)), np.arange(flat.inequalities, flat.rows))
    more, places = (0, len(duals)), len(base.point) + np.arange(len(duals))
    program = base.replace(
        evaluate=evaluate,
        point=np.append(base.point, np.where(signed, duals.clip(0), duals)),
        low=np.append(base.low, np.where(signed, 0, -np.inf)),
        high=np.pad(base.high, more, constant_values=np.inf),
        unit=np.pad(base.unit, more),
        integer=np.pad(base.integer, more),
        equality=np.append(base.equality, np.ones(y.size, bool)),
        owner=np.append(base.owner, np.full(y.size, OPTIMALITY)),
        duals=places,
        lifted=np.pad(base.lifted, more),
        kept=np.append(base.kept, y.free),
    )
    inequalities, first = base.own_rows[1][: flat.inequalities], flat.x.size
    return _paired(program, inequalities, first + below, first + above, places[signed])


def _joint_of(setup: Setup) -> Joint:
    return joint_of(structure.read(setup.flat, setup.plan.facts.lifted))


@compiled
def _joint(setup: Setup, numbers: Numbers, point: Array) -> tuple[Array, Array, Array]:
    joint = _joint_of(setup)

    def outputs(point: Array, _: Any = None) -> Array:
        return joint.outputs(point, numbers.args)

    def objective(point: Array) -> Array:
        return joint.leader(joint.split(point), numbers.args)[0]

    value, gradient = jax.value_and_grad(objective)(point)
    rows, entries = joint.form.rows(outputs, point[:, None], None)
    return concatenate([value[None], rows[:, 0]]), gradient, entries[:, 0]


def _with_duals(program: Program, joint: Joint) -> np.ndarray:
    """Its point, with the multipliers that follow from those of the follower's rows."""
    at, point, flat = joint.places, program.point.copy(), joint.structure.flat
    values, jacobian = program.evaluate(point)
    own = 1 + np.flatnonzero(program.owner == OPTIMALITY)
    slopes, prices = np.nan_to_num(values[own]), jacobian[own][:, at.sum_prices]
    if count := len(at.sums):
        point[at.sum_prices] = spsolve(sparse.csc_array(prices[-count:]), -slopes[-count:])
    forces = np.zeros(flat.y.size)
    forces[flat.y.free] = (slopes + prices @ point[at.sum_prices])[: len(own) - count]
    point[at.lower] = forces[joint.below].clip(0)
    point[at.upper] = -forces[joint.above].clip(None, 0)
    return point


def _with_kinks_priced(program: Program, joint: Joint) -> Program:
    """The multipliers of the rows of lifted kinks are those that make the point stationary."""
    at, flat = joint.places, joint.structure.flat
    slack, dual = program.pairs
    idle = dual[program.here.slacks[slack] > 10 * tolerances().binding] - len(program.equality)
    point = program.point.copy()
    point[idle] = 0
    held = [at.x, at.y, at.sums, at.multipliers[flat.added_rows :], at.leader_sums, idle]
    fit = program.replace(point=point, kept=program.owner == OPTIMALITY, minimises=False)
    found = descent.by_linear_programs(fit.holding(np.concatenate(held)), point, steps=2)
    return program.replace(point=found.point)


def sparse_joint(setup: Setup, args: tuple, point: Point, found: Measures) -> Program:
    """With the KKT conditions of one follower. Long sums and convex kinks are lifted.

    Raises:
        TooDense: If its patterns are.
    """
    joint, flat, plan = _joint_of(setup), setup.flat, setup.plan
    # Models that differ in their numbers share a program only if their zeros lie alike.
    facts = plan.facts._replace(patterns=joint.structure.key)
    setup = setup._replace(plan=plan._replace(facts=facts))
    at, pattern, leader = joint.places, joint.form.jacobian, joint.structure.leader

    def evaluate(point: np.ndarray) -> tuple[np.ndarray, Any]:
        outputs = _joint(setup, args, point.astype(flat.source.dtype))
        values, gradient, entries = (np.asarray(a, float) for a in outputs)
        rows = sparse.csr_array((entries, (pattern.rows, pattern.columns)), pattern.shape)
        return values, sparse.vstack([sparse.csr_array(gradient[None]), rows], "csr")

    ours, theirs = leader.jacobian.shape[0] - 1, flat.rows + len(at.sums)
    counts = [ours, theirs, pattern.shape[0] - ours - theirs]
    start, first = np.concatenate([point.x, found.y]), flat.x.size
    more, places = (0, joint.size - len(start)), np.arange(joint.size)
    low, high = (np.asarray(side, float) for side in joint.bounds(flat)[:2])
    program = Program(
        evaluate=evaluate,
        point=np.pad(start, more),
        low=low,
        high=high,
        unit=np.pad(np.append(units_of(flat.x, point.x), units_of(flat.y, found.y)), more),
        integer=np.pad(np.append(flat.x.integer, flat.y.integer), more),
        equality=joint.form.equality,
        owner=np.repeat([LEADER, FOLLOWER, OPTIMALITY], counts),
        own_rows=(
            np.arange(len(joint.structure.own_rows)),
            ours + np.arange(flat.added_rows, flat.rows),
        ),
        pairs=np.zeros((2, 0), int),
        duals=np.concatenate([at.multipliers, at.sum_prices, at.lower, at.upper]),
        lifted=np.isin(places, np.append(at.sums, at.leader_sums)),
        kept=np.ones(pattern.shape[0], bool),
    )
    program.point[at.multipliers] = found.multipliers
    program = program.replace(point=_with_duals(program, joint))
    pairs = joint.inequalities, first + joint.below, first + joint.above, joint.duals
    program = _paired(program, *pairs)
    return _paired(_with_kinks_priced(program, joint), *pairs) if flat.added_rows else program
