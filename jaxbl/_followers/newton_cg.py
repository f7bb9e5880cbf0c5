"""The matrix-free follower solver: one warm-started solve, at the cost of the user's function."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import Flag, PyTree, concatenate, each_lane, either, total
from jaxbl._certificate import members
from jaxbl._certificate.bound import bound_at
from jaxbl._certificate.evidence import Evidence
from jaxbl._certificate.judge import MARGIN, judge
from jaxbl._certificate.members import Members
from jaxbl._followers import local, restarts
from jaxbl._model.task import Task
from jaxbl._parts import Answers, Batch, Generation, Knowledge, Start
from jaxbl._solvers import augmented, conjugate, interior, looping, updates
from jaxbl._solvers.augmented import Augmented, Minimum
from jaxbl._solvers.implicit import Conditions, follow
from jaxbl._solvers.kkt_matrix import AugmentedMatrix, DenseMatrix
from jaxbl._tolerances import tolerances

_REPEATS = 10  # of a local solve, at most
# A search's response must withstand more than the nudge of `check`. Selection finds the shallowest
# minima, and rounding decides whether a solve leaves those.
_NUDGES = (1.0, 3.0)
_ROUGH = 1e-4  # the residual that the linear solve of a search's derivative may leave


def _judged(task: Task, x: Array, found: Minimum, strict: float, gap: Array | None) -> Members:
    """Lanes of solves as members. The slopes of the kinks stay behind their multipliers."""
    result = interior.Result.at(found.z, found.duals[: task.flat.rows])
    units = jnp.broadcast_to(task.multiplier_units[:, None], result.duals.shape)
    judged = judge(
        task, x, result._replace(outcome=found.outcome, dual_units=units), strict, gap=gap
    )
    return judged.replace(multipliers=found.duals, follower_scale=judged.follower_slope)


@dataclasses.dataclass(frozen=True)
class NewtonCG:
    """The matrix-free follower solver. A dual bound proves the response of a convex follower.

    Attributes:
        evidence: BOUND if the follower may prove convex, which the values of x and `args` decide.
        unproven: The evidence where it does not: LOCAL from one start, or STARTS from several.
        crossing: Whether several starts can afford to try each other's entries.
        proven: Whether it is known to be convex for all of those.
        dense: Whether the Hessian is small enough to factor, in place of conjugate gradients.
        dense_kkt: The same for the matrix of a derivative, with a row for each kink.
    """

    evidence: int
    unproven: int
    crossing: bool
    proven: bool
    dense: bool
    dense_kkt: bool

    def _is_convex(self, task: Task, x: Array) -> Flag:
        return self.proven or (self.evidence == Evidence.BOUND and task.composite(x).is_convex())

    def evidence_at(self, task: Task, x: Array) -> Array:
        return jnp.where(self._is_convex(task, x), Evidence.BOUND, self.unproven)

    def _program(self, task: Task, x: Array) -> Augmented:
        scales, space = task.scales, task.flat.y
        evaluate = functools.partial(task.composite(x).augmented, scales)
        return Augmented(
            evaluate,
            space.low,
            space.high,
            scales.size,
            scales.curvature,
            self.dense,
            task.narrow,
        )

    def _solve(
        self,
        task: Task,
        x: Array,
        start: Start,
        tolerance: float,
        nudge: Array | float,
        active: Flag = True,
    ) -> Minimum:
        """A `nudge` moves the start aside, so that a saddle point cannot hold it."""
        flat = task.flat
        y = jnp.where(jnp.isfinite(start.y).all(), start.y, flat.y.origin)
        aside = nudge * tolerances().distinct * task.scales.size
        y = flat.y.clip(y + aside * _random.normal(np.uint32(3), y.shape))
        duals = jnp.pad(start.duals, (0, flat.duals - len(start.duals)))
        duals = jnp.where(jnp.isfinite(duals), duals, 0)
        return augmented.minimize(self._program(task, x), y, duals, tolerance, active)

    def _local_minimum(
        self, task: Task, x: Array, start: Start, active: Flag = True, nudges: tuple = (1.0,)
    ) -> Minimum:
        """Solve until each nudge in turn gains nothing. Flat saddles may take several solves."""
        tol, zero = tolerances(), jnp.zeros(())

        def again(carry: tuple[Minimum, Array]) -> tuple[Minimum, Array]:
            last, calm = carry
            nudge = jnp.array(nudges)[calm]
            new = self._solve(task, x, Start(last.z, last.duals), tol.polished, nudge, active)
            new = new._replace(z=task.composite(x).snapped(new.z, new.duals))
            settled = new.outcome == updates.SETTLED
            gains = last.value - new.value > restarts.least_gain(task, new.value)
            found = either(gains | ~settled, new, last)
            calm = jnp.where(settled, jnp.where(gains, 0, calm + 1), len(nudges))
            return found._replace(products=last.products + new.products), calm

        duals = jnp.pad(start.duals, (0, task.flat.duals - len(start.duals)))
        first = Minimum(start.y, duals, zero + np.inf, zero, zero), jnp.int32(0)
        found, calm = looping.at_most(_REPEATS, lambda carry: carry[1] < len(nudges), again, first)
        return found._replace(outcome=jnp.where(calm < len(nudges), updates.RUNNING, found.outcome))

    def _best(
        self,
        task: Task,
        x: Array,
        solve: Callable[[Start, Flag], Minimum],
        start: Start,
        matters: Callable[[Minimum], Flag] = lambda _: True,
    ) -> Minimum:
        """Return the response, from several starts if one cannot stand for it and it `matters`."""
        convex = self._is_convex(task, x)
        if self.unproven == Evidence.LOCAL or convex is True:
            return solve(start, True)

        def wanted(first: Minimum) -> Flag:
            return jnp.logical_not(convex) & matters(first)

        # Weights of the wrong sign are rare, so a convex model does not wait for that to compile.
        crossing = self.crossing and self.evidence != Evidence.BOUND
        return restarts.best_minimum(task, x, solve, start, wanted, crossing)

    def _answered(
        self, task: Task, batch: Batch, first: Array, to_beat: Array
    ) -> tuple[Members, Array]:
        """Return each lane's member and its count of Hessian products. This is the fitness kernel.

        Only a sample whose leader's value is below `to_beat` can become the result.
        """
        x, y, duals = task.flat.split(batch.points)
        y = local.descend(task, x, y, jnp.where(first[0], local.DESCENT_STEPS, 0))

        def lane(x: Array, start: Start, active: Array) -> Minimum:
            def solve(start: Start, due: Flag) -> Minimum:
                if self.evidence != Evidence.BOUND:
                    return self._local_minimum(task, x, start, active & due, _NUDGES)
                found = self._solve(task, x, start, tolerances().settled, 0.0, active & due)
                return found._replace(z=task.composite(x).snapped(found.z, found.duals))

            def leads(found: Minimum) -> Array:
                return active & ~(task.leader(x, found.z, found.duals)[0] > to_beat[0])

            return self._best(task, x, solve, start, leads)

        found = each_lane(lane)(x, Start(y, duals), batch.active)
        blank = Members.blank(task.flat, len(first))
        return _judged(task, x, found, MARGIN, None).where(batch.active, blank), found.products

    def answer(self, task: Task, known: Knowledge, batch: Batch, now: Generation) -> Answers:
        to_beat = jnp.where(known.best.penalty == 0, known.best.leader_value, jnp.inf)[0]
        shared = (jnp.full(len(batch.active), value) for value in (now.first, to_beat))
        found, products = task.in_chunks(self._answered, batch, *shared)
        return Answers(
            population=found,
            knowledge=known._replace(best=members.best_of(found, known.best)),
            solves=batch.active.sum(dtype=jnp.int32),
            steps=products.sum(),
        )

    def _polished(self, task: Task, x: Array, start: Start, active: Flag) -> Minimum:
        nudge = jnp.where(self._is_convex(task, x), 0.0, 1.0)
        return self._solve(task, x, start, tolerances().polished, nudge, active)

    def _verified(self, task: Task, x: Array, y: Array, found: Minimum) -> Members:
        """The member at y, against a solve at the same x."""
        flat, follower, convex = task.flat, task.composite(x), self._is_convex(task, x)
        ours, theirs = jax.vmap(functools.partial(task.follower, x))(jnp.stack([y, found.z]))
        # The local solve gives the gap, with what its own violation may be worth.
        gap = -total(
            jnp.where(found.duals[: flat.rows] == 0, 0, found.duals[: flat.rows] * theirs[1:])
        )
        gap = jnp.where(found.outcome == updates.SETTLED, gap, jnp.inf)
        if self.evidence == Evidence.BOUND:
            slack, curvature = follower.minorant(found.z, found.duals)
            curvature = jnp.where(follower.is_convex(), curvature, 0)
            units = concatenate([task.multiplier_units, jnp.ones(flat.duals - flat.rows)])
            gap = jnp.where(
                convex, slack + bound_at(task, x, found.z, found.duals, units, curvature).gap, gap
            )
        gap = jnp.nan_to_num(ours[0] - theirs[0] + gap, nan=jnp.inf, posinf=jnp.inf)
        lanes = jax.tree.map(lambda array: array[..., None], (x, found._replace(z=y), gap))
        point = _judged(task, lanes[0], lanes[1], 1.0, lanes[2])
        refuted = (point.verdict == members.UNSETTLED) & (found.outcome == updates.SETTLED)
        return point.replace(verdict=jnp.where(refuted, members.REFUTED, point.verdict))

    def respond(self, task: Task, x: Array, start: Start | None = None) -> Members:
        start = start or Start(jnp.asarray(task.flat.y.origin), jnp.zeros(0))
        solve = self._polished if self.evidence == Evidence.BOUND else self._local_minimum
        found = self._best(task, x, functools.partial(solve, task, x), start)
        return self._verified(task, x, task.composite(x).snapped(found.z, found.duals), found)

    def check(self, task: Task, x: Array, y: Array, multipliers: Array | None) -> Members:
        start = Start(y, jnp.zeros(0) if multipliers is None else multipliers)
        found = self._best(task, x, functools.partial(self._polished, task, x), start)
        return self._verified(task, x, y, found)

    def differentiable(
        self, task: Task, x: Array, y: Array, multipliers: Array, checked: bool = True
    ) -> tuple[Array, Array, Array]:
        """On the piece of the follower's functions that the response lies on."""
        if not checked:
            return self._roughly(task, x, y, multipliers), multipliers, jnp.zeros(())
        rows, duals = task.flat.rows, jax.lax.stop_gradient(multipliers)

        def build(inputs: PyTree) -> Conditions:
            x, duals, *arrays = inputs
            bound = task.given(*arrays)
            follower, space = bound.composite(x), bound.flat.y
            probed = functools.partial(AugmentedMatrix, narrow=task.narrow)
            return Conditions(
                outputs=lambda z, _: follower.on_piece(z, duals),
                equality=np.arange(len(duals)) >= bound.flat.inequalities,
                low=space.low,
                high=space.high,
                unit=jnp.where(space.free, bound.scales.size, 0),
                matrix=DenseMatrix if self.dense_kkt else probed,
            )

        # The slopes are in the objective already, so the kinks' equalities have multipliers of 0.
        prices = jnp.where(np.arange(len(duals)) < rows, duals, 0)
        y, prices, gain = follow(build, (x, duals, *task.arrays), y, prices, checked=True)
        return y, concatenate([prices[:rows], duals[rows:]]), gain

    def _roughly(self, task: Task, x: Array, y: Array, duals: Array) -> Array:
        """y with a first derivative in x alone, from one linear solve with stiff penalties."""
        space, scales, tol = task.flat.y, task.scales, tolerances()

        def gradient(x: Array, y: Array) -> tuple[Array, Array]:
            return task.composite(x).penalised(scales, y, duals, task.sharp)

        fixed, free = jax.lax.stop_gradient(x), (space.low < y) & (y < space.high)
        _, multiply, diagonal = jax.linearize(functools.partial(gradient, fixed), y, has_aux=True)
        system = conjugate.System(
            multiply, free, tol.ridge * scales.curvature, scales.curvature + diagonal
        )

        def solve(_: PyTree, rhs: Array) -> Array:
            return self._program(task, fixed).solve(system, rhs, _ROUGH).solution

        @jax.custom_jvp
        def moved(y: Array, force: Array) -> Array:
            return y

        @moved.defjvp
        def slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            change = jax.lax.custom_linear_solve(multiply, -tangents[1], solve, symmetric=True)
            return primals[0], change

        return moved(y, gradient(x, y)[0])
