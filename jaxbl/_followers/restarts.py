"""Several starts for the matrix-free solver, one after another, with one copy of its local solve.

The starts are fixed, so a search and its final check look in the same places.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import Flag, either
from jaxbl._model.task import Task
from jaxbl._model.units import spread
from jaxbl._parts import Start
from jaxbl._solvers import looping, updates
from jaxbl._solvers.augmented import Minimum
from jaxbl._tolerances import tolerances

# For each fresh start: how far out a variable with no bounds is drawn, in units.
_REACHES = (1.0, 1.0, 1.0, 0.25, 1.0, 4.0, 0.25, 1.0)
_CORNER = 0.1  # The first two starts lie this share of the box from its lowest and highest corner.


class _Progress(NamedTuple):
    number: Array  # The next solve has this number.
    best: Minimum
    last: Array  # The last solve ended here.
    onward: Array  # whether any start but the first is wanted


def least_gain(task: Task, value: Array) -> Array:
    """Return the least fall in the follower's value that makes one minimum better than another."""
    tol = tolerances()
    least = jnp.minimum(tol.relative * task.scales.objective / 100, tol.absolute / 10)
    return least + 4 * tol.eps * abs(value)


def _fresh(task: Task, number: Array) -> Array:
    drawn = _random.uniform(_random.fold(np.uint32(5), number), (task.flat.y.size, 1))
    # Starts that are exactly alike in all variables could never break a model's symmetry.
    fractions = jnp.where(number < 2, abs(number - _CORNER * (0.5 + drawn)), drawn)
    return spread(task.flat.y, task.units.y, fractions, jnp.array(_REACHES)[number])[:, 0]


def _crossed(task: Task, x: Array, best: Array, other: Array) -> tuple[Array, Array]:
    """Return `best` with each entry of `other` that alone lowers the cost, and whether one does.

    Where variables have wells of their own, this finds the best of their combinations.
    """
    swapped = jnp.where(jnp.eye(len(best) + 1, len(best), dtype=bool), other[None], best[None])
    values = jax.vmap(lambda y: task.follower(x, y)[0])(swapped)
    lower = values[:-1] < values[-1] - least_gain(task, values[-1])
    return jnp.where(lower, other, best), lower.any()


def _is_better(task: Task, new: Minimum, best: Minimum) -> Array:
    """Whether a new local solve replaces the best one so far.

    One that did not converge counts too where there are no rows, since its point is feasible.
    """
    lead, least = best.value - new.value, least_gain(task, new.value)
    settled, diverged = new.outcome == updates.SETTLED, new.outcome == updates.DIVERGED
    lower = (lead > least) & (settled | (not task.flat.rows))
    failed = (best.outcome != updates.SETTLED) & ((task.flat.rows > 0) | ~(lead < -least))
    return (lower | diverged | settled & failed) & (best.outcome != updates.DIVERGED)


def best_minimum(
    task: Task,
    x: Array,
    solve: Callable[[Start, Flag], Minimum],
    start: Start,
    wanted: Callable[[Minimum], Flag],
    crossing: bool,
) -> Minimum:
    """Return the best of the local minima from `start` and from the fixed starts.

    Args:
        task: The follower's problem.
        x: The leader's choice.
        solve: Finds a local minimum from a start, unless its flag is false.
        start: The first start.
        wanted: Whether the minimum from the first start calls for the others.
        crossing: Whether an evaluation for each variable is affordable after each fresh start.
    """
    period, zero = 1 + crossing, jnp.zeros(())
    duals = jnp.pad(start.duals, (0, task.flat.duals - len(start.duals)))

    def attempt(progress: _Progress) -> _Progress:
        number, best, last, onward = progress
        first, active = number == 0, jnp.bool_(True)
        y = jnp.where(first, start.y, _fresh(task, jnp.maximum(number - 1, 0) // period))
        if crossing:
            turn = ~first & (number % period == 0)
            # A loop of no trips is skipped under `vmap` too, where `lax.cond` runs both branches.
            y, active = jax.lax.fori_loop(
                0, turn.astype(int), lambda *_: _crossed(task, x, best.z, last), (y, active)
            )
        new = solve(Start(y, jnp.where(first, duals, 0)), active)
        kept = either(first | active & _is_better(task, new, best), new, best)
        kept = kept._replace(products=best.products + new.products)
        return _Progress(number + 1, kept, new.z, jnp.where(first, wanted(new), onward))

    nothing = Minimum(start.y, duals, zero + np.inf, zero, zero)
    return looping.while_loop(
        lambda progress: progress.onward & (progress.number <= period * len(_REACHES)),
        attempt,
        _Progress(jnp.int32(0), nothing, start.y, jnp.bool_(True)),
    ).best
