"""The one implicit derivative: the implicit function theorem on a solution's KKT conditions.

The bounds and rows that hold the solution stay active. Where the point is not stationary, or the
linear system is not solved, the derivative is NaN.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxbl._arrays import Numeric, PyTree, concatenate, largest, split_at
from jaxbl._solvers import krylov
from jaxbl._solvers.kkt_matrix import DenseMatrix, Gradients, KKTMatrix, ProbedMatrix
from jaxbl._solvers.nonlinear import Program, Stage
from jaxbl._tolerances import full_precision, tolerances

_ROUGH_STEPS = 4  # of a linear solve that only gives a search its direction
_REFINEMENTS = 4  # of a least-squares fit, against its regularisation
_DRAWS = 3  # of random combinations of rows


class ActiveSet(NamedTuple):
    """What holds a solution in place."""

    pinned: Array  # the variables on a bound
    held: Array  # the rows
    clear: Array  # whether the point is stationary on these, and really lies on them


class Conditions(NamedTuple):
    """A program, as far as the derivative of one solution needs it."""

    # (z, others) -> [objectives, inequalities, equalities]. In a game rivals stand at `others`.
    outputs: Callable[[Array, Array], Array]
    equality: np.ndarray  # for each row
    low: Numeric
    high: Numeric
    unit: Array  # 0 for a variable that cannot move
    matrix: Callable[[Gradients, Array, Array], KKTMatrix]  # at (z, multipliers)
    objectives: int = 1
    slack: float | None = None  # if given, all that has no more slack than this is active

    @staticmethod
    def of(program: Program, data: PyTree, unit: Array) -> "Conditions":
        """Those of a program for the general solver. A point that is on a kink stays on it."""
        tol = tolerances()
        stage = Stage(jnp.asarray(tol.barrier), width=jnp.asarray(tol.sticky))
        return Conditions(
            outputs=lambda z, others: program.evaluate(z, others, data, stage),
            equality=np.arange(program.rows) >= program.inequalities,
            low=program.bounds.low,
            high=program.bounds.high,
            unit=unit,
            matrix=DenseMatrix if program.dense else ProbedMatrix,
            objectives=program.objectives,
        )

    def gradients(self, z: Array, duals: Array) -> tuple[Array, Array]:
        """The Lagrangian's gradient, and the rows."""
        values, pullback = jax.vjp(lambda own: self.outputs(own, z), z)
        gradient = pullback(concatenate([jnp.ones(self.objectives), duals]))[0]
        return gradient, values[self.objectives :]


class _Frame:
    """The active set at a point, and the scales that give its KKT matrix entries of about 1."""

    def __init__(self, conditions: Conditions, z: Array, duals: Array) -> None:
        self.conditions, self.z, self.duals = conditions, z, duals
        self.matrix = conditions.matrix(conditions.gradients, z, duals)
        self.moving = conditions.unit > 0
        self.unit = jnp.where(self.moving, conditions.unit, 1)
        self.curvature = jnp.nan_to_num(self.matrix.diagonal * self.unit**2, nan=jnp.inf)
        gradient = conditions.gradients(z, jnp.zeros_like(duals))[0]
        self.slopes = jnp.nan_to_num(abs(gradient) * conditions.unit, posinf=0)
        # At rest an objective has no slope. Its size then shows in its curvature.
        least = jnp.where(self.moving & (self.curvature > 0), self.curvature, jnp.inf).min()
        size = jnp.maximum(largest(self.slopes), jnp.where(least < jnp.inf, least, 0))
        self.size = jnp.where(size > 0, size, 1)
        self.active = self._active_set()

        bounded = jnp.maximum(self.curvature, tolerances().rough * self.size)
        scales = self.unit * jax.lax.rsqrt(jnp.where(self.curvature > 0, bounded, self.size))
        self.columns = jnp.where(self.active.pinned, 0, scales)
        norms = self.matrix.row_norms(self.columns)
        self.rows = jnp.where(self.active.held & (norms > 0), 1 / norms, 0)

    def _active_set(self) -> ActiveSet:
        """A bound or a row is active if a Newton step on its own would cross it."""
        conditions, z, tol = self.conditions, self.z, tolerances()
        force, rows = conditions.gradients(z, self.duals)
        norms = self.matrix.row_norms(conditions.unit)
        slack = -rows / jnp.where(norms > 0, norms, 1)
        below, above = (z - conditions.low) / self.unit, (conditions.high - z) / self.unit
        if conditions.slack is not None:
            pinned = ~self.moving | (jnp.minimum(below, above) <= conditions.slack)
            held = (slack <= conditions.slack) | conditions.equality
            return ActiveSet(pinned, held, clear=jnp.bool_(True))
        terms = self.slopes + self.matrix.terms(abs(self.duals)) * self.unit
        step = abs(force) * self.unit / (self.curvature + terms + tol.solved**0.5 * self.size)
        room = jnp.where(force > 0, below, above)
        pinned = ~self.moving | (jnp.minimum(below, above) <= 0) & ~(step < jnp.inf) | (step > room)
        pressed = (self.duals * norms / self.size > slack) & ~conditions.equality
        errors = [
            jnp.where(self.moving, jnp.where(pinned, room, step), 0),
            jnp.where(pressed, slack, 0),
        ]
        clear = ~(concatenate(errors) > tol.distinct).any() & jnp.isfinite(self.duals).all()
        return ActiveSet(pinned, pressed | conditions.equality, clear)

    def moves(self, step: Array) -> tuple[Array, Array]:
        """The changes in z and in the multipliers that a scaled step stands for."""
        primal, dual = split_at(step, [len(self.z)])
        return _scaled(primal, self.columns), _scaled(dual, self.rows)

    def scaled(self, gradient: Array, rows: Array) -> Array:
        return concatenate([_scaled(gradient, self.columns), _scaled(rows, self.rows)])

    def solve(self, multiply: krylov.Linear, rhs: Array, checked: bool) -> Array:
        inverse = self.matrix.inverse(self.columns, self.rows)

        def solver(transposed: bool, multiply: krylov.Linear, rhs: Array) -> Array:
            limit = self.matrix.steps if checked else _ROUGH_STEPS
            found, solved = krylov.solve(
                multiply, functools.partial(inverse, transposed), rhs, limit
            )
            right = solved & self.active.clear | (rhs == 0).all() | (not checked)
            return jnp.where(right, found, jnp.nan)

        plain, transposed = (functools.partial(solver, flag) for flag in (False, True))
        symmetric = self.conditions.objectives == 1
        return jax.lax.custom_linear_solve(multiply, rhs, plain, transposed, symmetric=symmetric)


def _scaled(values: Array, scales: Array) -> Array:
    """What is not active may have an infinite derivative, which must not spoil the rest."""
    return jnp.where(scales > 0, values, 0) * scales


def _refined(frame: _Frame, residual: Callable[[Array], Array], duals: Array) -> Array:
    """The nearest multipliers that make a gradient least. It is affine in them."""
    inverse, zeros = frame.matrix.inverse(frame.columns, frame.rows), jnp.zeros(len(frame.rows))

    def refine(_: Array, duals: Array) -> Array:
        return duals - frame.moves(inverse(False, frame.scaled(residual(duals), zeros)))[1]

    return jax.lax.fori_loop(0, _REFINEMENTS, refine, duals)


def one_sided(
    build: Callable[[PyTree], Conditions], data: PyTree, z: Array, duals: Array
) -> PyTree:
    """The entries of `data` that move dependent active rows apart, as a capacity of 0 does.

    The active set must then change, and no derivative exists. Equalities that depend on each other
    alone, as a network's do, are left out: a valid change of the data moves them together.
    """
    frame, tol = _Frame(conditions := build(data), z, duals), tolerances()
    pinned, held, _ = frame.active
    nearest = jnp.where(z - conditions.low < conditions.high - z, conditions.low, conditions.high)
    z = jnp.where(pinned & frame.moving & jnp.isfinite(nearest), nearest, z)
    norms = frame.matrix.row_norms(conditions.unit)
    # A row of pinned variables alone depends on their bounds.
    idle = jnp.where(held & (frame.rows == 0) & (norms > 0), 1 / norms, 0)

    def rows(z: Array, data: PyTree) -> Array:
        return jnp.where(held, build(data).outputs(z, z)[conditions.objectives :], 0)

    along, pullback = jax.linearize(lambda z: rows(z, data), z)[1], jax.vjp(rows, z, data)[1]

    def effects(own: Array, bounds: Array) -> tuple[PyTree, PyTree]:
        """Those on a random combination of rows, and on its part whose gradient is 0."""
        pushed = _scaled(along(jnp.where(pinned, conditions.unit * bounds, 0)), frame.rows)
        drawn = frame.rows * (jnp.where(conditions.equality, 0, own) + pushed)
        null = _refined(frame, lambda weights: pullback(weights)[0], drawn)
        left = largest(abs(_scaled(pullback(null)[0], frame.columns)))
        length = largest(abs(null / jnp.where(frame.rows > 0, frame.rows, 1)))
        null = jnp.where(left <= tol.residual * length, null, 0)
        pair = (pullback(weights + idle * own)[1] for weights in (drawn, null))
        return jax.tree.map(lambda a: abs(a) if a.dtype == z.dtype else 0.0, tuple(pair))

    def is_moved(leaf: Array, usual: Array, found: Array) -> Array:
        floor = tol.close / jnp.maximum(abs(leaf), 1) if jnp.result_type(leaf) == z.dtype else 0
        return found.max(0) > tol.distinct * usual.max(0) + floor

    random = np.random.default_rng(0)
    draws = [jnp.asarray(random.normal(size=(_DRAWS, len(a))), z.dtype) for a in (duals, z)]
    return jax.tree.map(is_moved, data, *jax.vmap(effects)(*draws))


def undefined_where(mask: Array, change: Array) -> Array:
    """The identity on a tangent, but with NaN for these entries in either mode."""
    if not jnp.issubdtype(change.dtype, jnp.floating):
        return change
    return jax.lax.custom_linear_solve(
        lambda same: same,
        change,
        lambda _, forward: jnp.where(mask & (forward != 0), jnp.nan, forward),
        lambda _, backward: jnp.where(mask, jnp.nan, backward),
    )


def fitted_multipliers(conditions: Conditions, z: Array) -> tuple[Array, Array]:
    """Those that fit z best on its active set, and the share of the slope that they leave."""
    zeros = jnp.zeros(len(conditions.equality))
    frame = _Frame(conditions, z, zeros)
    duals = _refined(frame, lambda duals: conditions.gradients(z, duals)[0], zeros)
    left = _scaled(conditions.gradients(z, duals)[0], jnp.where(frame.active.pinned, 0, frame.unit))
    return duals, largest(abs(left)) / frame.size


def follow(
    build: Callable[[PyTree], Conditions], inputs: PyTree, z: Array, duals: Array, checked: bool
) -> tuple[Array, Array, Array]:
    """A solution (z, duals) unchanged, but with derivatives of every order in `inputs`.

    The third result is 0, with the derivatives of the optimal value by the envelope theorem. Those
    need no linear solve, so they exist even where z is not unique.

    Args:
        build: Gives the program at `inputs`, and closes over no traced value.
        inputs: All that it depends on.
        z: The solution.
        duals: Its multipliers.
        checked: If false, the derivative is cheap and may be inexact. It is for a search's steps.
    """
    leaves, structure = jax.tree.flatten(inputs)

    @jax.custom_jvp
    def solution(leaves: list[Array], z: Array, duals: Array) -> tuple[Array, Array, Array]:
        return z, duals, (z[0] > jnp.inf).astype(z.dtype)  # a 0 that `vmap` batches with z

    @functools.partial(solution.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        leaves, results = primals[0], solution(*primals)
        changes = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}

        def moved(values: dict[int, Array]) -> Conditions:
            return build(
                jax.tree.unflatten(structure, [values.get(*pair) for pair in enumerate(leaves)])
            )

        with full_precision():  # a rule is traced when the caller differentiates
            still, *point = jax.lax.stop_gradient((leaves, *results[:2]))
            frame = _Frame(build(jax.tree.unflatten(structure, still)), *point)
            values = {i: leaves[i] for i in changes}
            return results, _tangents(moved, values, changes, frame, *results[:2], checked)

    return solution(leaves, *jax.lax.stop_gradient((z, duals)))


def _tangents(
    build: Callable[[PyTree], Conditions],
    values: PyTree,
    changes: PyTree,
    frame: _Frame,
    z: Array,
    duals: Array,
    checked: bool,
) -> tuple[Array, Array, Array]:
    def residual(step: Array, values: PyTree) -> Array:
        primal, dual = frame.moves(step)
        return frame.scaled(*build(values).gradients(z + primal, duals + dual))

    def lagrangian(values: PyTree) -> Array:
        outputs = build(values).outputs(z, z)
        rows = jnp.where(frame.active.held, outputs[frame.conditions.objectives :], 0)
        return outputs[0] + rows @ duals

    origin = jnp.zeros(len(z) + len(duals))
    change, gain = jax.jvp(lambda v: (residual(origin, v), lagrangian(v)), (values,), (changes,))[1]
    multiply = jax.linearize(lambda step: residual(step, values), origin)[1]
    return *frame.moves(frame.solve(multiply, -change, checked)), gain
