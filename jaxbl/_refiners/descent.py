"""A refiner for a smooth response: quasi-Newton steps in x, with implicit gradients.

Each step solves a quadratic model of the leader's problem in a trust region, answers the new x, and
updates the model by Powell's damped BFGS formula. Lanes go at their own pace.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxbl._analysis.structure import Structure
from jaxbl._arrays import concatenate, lanewise, largest, total, where_lanes
from jaxbl._certificate.members import Members
from jaxbl._followers import sparse_convex
from jaxbl._followers.convex import Solved
from jaxbl._model.task import Rounding, Task
from jaxbl._parts import Evaluated, Generation, Offers, Refiner, Trials
from jaxbl._solvers import looping, mehrotra
from jaxbl._solvers.coloring import Jacobian
from jaxbl._solvers.form import Form
from jaxbl._solvers.pattern import Pattern, take
from jaxbl._solvers.quadratic import Quadratic
from jaxbl._tolerances import tolerances

_FULL_HESSIAN = 300  # with more variables than this, the model keeps only its diagonal
_MAX_STEPS = 200
_FIRST_STEP = 0.2  # in units
_TRUSTED = 0.1  # the least ratio of actual to predicted gain at which the trust region grows
_WIDER, _NARROWER = 2, 3  # its radius is then this many steps, and otherwise one over this many
_DAMPED = 0.2  # Powell's: the least share of the model's curvature that an update keeps
_BARRIER = 1e-2  # the barrier weight of a solve that starts near its solution
_OTHER_WORK = 15  # a step's model and its derivatives cost about this many of the follower's steps


class Site(NamedTuple):
    """A response, with the leader's [objective, rows] there and their derivatives in x."""

    answer: Solved
    values: Array
    gradient: Array
    jacobian: Array


class Descents(NamedTuple):
    """The state of each lane's descent."""

    site: Site  # the best so far; its values are NaN before the first step
    hessian: Array  # the entries of the model's, in the units of x
    radius: Array  # of the trust region, in units
    prices: Array  # of the rows' violations
    steps: Array
    busy: Array
    fresh: Array  # whether it began anywhere in the box


@functools.lru_cache(maxsize=64)
def form_of(structure: Structure) -> tuple[Form, Jacobian]:
    """The leader's problem in x alone, and the Jacobian of its [objective, rows]."""
    space, own = structure.flat.x, np.append(False, structure.own_rows)
    direct = structure.leader.jacobian[: len(own)][:, : space.size]
    through = sparse.csr_array(~own[:, None]) @ sparse.csr_array(np.ones((1, space.size), bool))
    form = Form(
        jacobian=(direct + through)[1:],
        hessian=np.ones((space.size,) * 2)
        if space.size <= _FULL_HESSIAN
        else sparse.eye_array(space.size),
        bounded=np.ones(space.size, bool),
        equality=np.arange(len(own) - 1) >= structure.flat.leader.inequalities,
        constant=(False, False),
    )
    return form, Jacobian(Pattern(direct + through))


def begun(task: Task, start: Members, busy: Array, fresh: Array) -> Descents:
    form, lanes = form_of(task.known)[0], len(busy)
    site = Site(
        answer=Solved.at(start.x, start.y, start.multipliers),
        values=jnp.full((1 + form.jacobian.shape[0], lanes), jnp.nan, start.x.dtype),
        gradient=jnp.zeros_like(start.x),
        jacobian=jnp.zeros((form.jacobian.size, lanes)),
    )
    return Descents(
        site=site,
        hessian=jnp.zeros((form.hessian.size, lanes)),
        radius=jnp.ones(lanes),
        prices=jnp.zeros_like(site.values[1:]),
        steps=jnp.zeros(lanes, jnp.int32),
        busy=busy,
        fresh=fresh,
    )


def _unit(task: Task) -> Array:
    return task.x_unit[:, None]


def _reach(task: Task, x: Array) -> Array:
    """What steps from x are measured in: its units, or its distance from the origin."""
    return jnp.maximum(_unit(task), abs(x - task.flat.x.origin[:, None]))


def _slope(task: Task, site: Site) -> Array:
    return largest(abs(site.gradient) * _unit(task))


def _visit(task: Task, x: Array, y: Array, active: Array) -> Site:
    """Answer each x, and differentiate the leader's functions along the response."""
    answer = sparse_convex.solve(task, x, y, barrier=_BARRIER, active=active)

    def derivatives(x: Array, y: Array, multipliers: Array) -> Array:
        def along(x: Array) -> Array:
            moving = task.plan.follower.differentiable(task, x, y, multipliers, checked=False)[:2]
            return task.leader(x, *moving, Rounding(jnp.asarray(tolerances().rough)))

        return form_of(task.known)[1](along, x)

    values, entries = (lanewise(f)(*answer[:3]) for f in (task.leader, derivatives))
    values = jnp.where((answer.plausible & jnp.isfinite(entries).all(0))[None], values, jnp.nan)
    return Site(
        answer=answer, values=values, gradient=entries[: len(x)], jacobian=entries[len(x) :]
    )


def _model_step(task: Task, state: Descents) -> mehrotra.Optimum:
    """The minimum of each lane's model in its trust region."""
    form, space, site, unit = form_of(task.known)[0], task.flat.x, state.site, _unit(task)
    x = site.answer.x
    reach = jnp.where(space.integer[:, None], 0, state.radius[None] * _reach(task, x))
    program = Quadratic(
        point=x,
        gradient=site.gradient,
        hessian=form.hessian.scaled(state.hessian, 1 / unit, 1 / unit),
        rows=site.values[1:],
        jacobian=site.jacobian,
        equality=form.equality[:, None],
        low=jnp.maximum(space.low[:, None], x - reach),
        high=jnp.minimum(space.high[:, None], x + reach),
        unit=unit,
    )
    system, active = form.system.on(task.accelerated), state.busy & (state.steps > 0)
    return mehrotra.minimize(system, program, barrier=_BARRIER, active=active)


def _merit(form: Form, values: Array, prices: Array) -> Array:
    violation = jnp.where(form.equality[:, None], abs(values[1:]), values[1:].clip(0))
    return values[0] + total(prices * violation)


def _updated(pattern: Pattern, hessian: Array, step: Array, change: Array, first: Array) -> Array:
    """The Hessian that maps `step` to the gradient's `change`, damped if it must be."""

    def outer(vector: Array) -> Array:
        return take(vector, pattern.rows) * take(vector, pattern.columns)

    curvature = total(step * change)
    if pattern.size < pattern.shape[0] ** 2:
        first = jnp.ones_like(first)
    scale = jnp.where(curvature > 0, curvature, 0) / total(step * pattern.times(hessian, step))
    hessian *= jnp.where(first & (scale > 0), scale, 1)[None]
    expected = pattern.times(hessian, step)
    predicted = total(step * expected)
    damped = (1 - _DAMPED) * predicted / (predicted - curvature)
    share = jnp.where(curvature < _DAMPED * predicted, damped, 1)[None]
    change = share * change + (1 - share) * expected
    new = hessian - outer(expected) / predicted[None] + outer(change) / total(step * change)[None]
    return jnp.where(jnp.isfinite(new).all(0)[None], new, hessian)


def _next_hessian(task: Task, state: Descents, new: Site, multipliers: Array) -> Array:
    """The BFGS update for the Lagrangian; at a lane's first site, a multiple of the identity."""
    form, old, unit = form_of(task.known)[0], state.site, _unit(task)
    change = new.gradient - old.gradient
    change += form.jacobian.transposed_times(new.jacobian - old.jacobian, multipliers)
    step = (new.answer.x - old.answer.x) / unit
    updated = _updated(form.hessian, state.hessian, step, change * unit, state.steps == 1)
    slope, diagonal = _slope(task, new), form.hessian.rows == form.hessian.columns
    first = jnp.where(diagonal[:, None], jnp.where(slope > 0, slope, 1)[None] / _FIRST_STEP, 0)
    return jnp.where((state.steps == 0)[None], first, updated)


def _next_prices(task: Task, state: Descents, new: Site, model: mehrotra.Optimum) -> Array:
    """Prices above the model's multipliers; where it was infeasible, far above the objective."""
    norms = form_of(task.known)[0].jacobian.norms(state.site.jacobian, _unit(task))
    steep = _slope(task, new)[None] / norms / tolerances().rough
    usual = jnp.maximum(2 * abs(model.multipliers), state.prices / 2)
    return jnp.where((model.outcome == mehrotra.INFEASIBLE)[None], steep, usual)


def _modelled(task: Task, state: Descents, move: Array) -> Array:
    """The model's [objective, rows] after a move in x."""
    form, site, step = form_of(task.known)[0], state.site, move / _unit(task)
    change = total(site.gradient * move) + total(step * form.hessian.times(state.hessian, step)) / 2
    return site.values + concatenate([change[None], form.jacobian.times(site.jacobian, move)])


def _step(task: Task, state: Descents) -> tuple[Descents, Array]:
    form, old, tol = form_of(task.known)[0], state.site, tolerances()
    model, fresh = _model_step(task, state), state.steps == 0
    new = _visit(task, jnp.where(fresh[None], old.answer.x, model.point), old.answer.y, state.busy)

    move, prices = new.answer.x - old.answer.x, _next_prices(task, state, new, model)
    merits = (old.values, _modelled(task, state, move), new.values)
    before, predicted, after = (_merit(form, values, prices) for values in merits)
    length = largest(abs(move) / _reach(task, old.answer.x))
    trusted = (before - after) / (before - predicted) > _TRUSTED
    radius = jnp.where(trusted, jnp.maximum(state.radius, _WIDER * length), length / _NARROWER)

    size = abs(old.values[0])
    small = tol.progress * (size * tol.rough**0.5 + _slope(task, new)) + 4 * tol.eps * size
    resting = (before - predicted <= small) | (length <= tol.still) | (state.steps >= _MAX_STEPS)
    multipliers = jnp.where((model.outcome == mehrotra.INFEASIBLE)[None], 0, model.multipliers)
    later = state._replace(
        site=where_lanes(fresh | (after <= before), new, old),
        hessian=_next_hessian(task, state, new, multipliers),
        radius=jnp.where(fresh, 1, radius),
        prices=jnp.nan_to_num(prices, nan=0, posinf=0),
        steps=state.steps + 1,
        busy=jnp.where(fresh, jnp.isfinite(after), ~resting),
    )
    return where_lanes(state.busy, later, state), new.answer.iterations + _OTHER_WORK


def advance(task: Task, state: Descents, steps: int) -> tuple[Descents, Array]:
    """Take up to `steps` steps in each lane. Also returns their work, in the follower's steps."""

    def one_step(carry: tuple[Descents, Array]) -> tuple[Descents, Array]:
        state, iterations = _step(task, carry[0])
        return state, carry[1] + iterations

    first = (state, jnp.zeros_like(state.steps))
    return looping.at_most(steps, lambda carry: carry[0].busy.any(), one_step, first)


@dataclasses.dataclass(frozen=True)
class Descent(Refiner):
    """A generation takes its `lanes` some `steps` further. A lane's Newton step has this `cost`."""

    lanes: int
    steps: int
    cost: float

    def init(self, task: Task) -> Descents:
        none = jnp.zeros(self.lanes, bool)
        return begun(task, Members.blank(task.flat, self.lanes), none, none)

    def step(
        self, task: Task, state: Descents, evaluated: Evaluated, now: Generation
    ) -> tuple[Descents, Trials]:
        seeds, everyone = evaluated.leaders(self.lanes), jnp.ones(self.lanes, bool)
        state = where_lanes(state.busy, state, begun(task, seeds.members, everyone, seeds.fresh))
        state, iterations = task.across_devices(functools.partial(advance, steps=self.steps), state)
        found = sparse_convex.proven(task, state.site.answer, everyone)
        work, offers = iterations.sum(dtype=float) * self.cost, Offers(found, seeds.levels)
        ran = jnp.isfinite(state.site.values[0])
        return state, Trials(found, ~state.busy, state.fresh, work, offers=offers, ran=ran)
