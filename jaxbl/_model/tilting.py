"""The pessimistic reading as an optimistic problem, whose follower is slightly hostile.

A follower that minimises f - δF breaks its ties against the leader (Molodtsov, 1976). Whatever it
then picks is at least as bad for the leader as any best response to f. Where the leader's choice
rests on a tie of that tilted follower, the true one prefers the leader's y by a margin of δ times
the loss that it spares the leader.

Each leader row that reads y gets a copy of the follower, which works against that row.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate, lanewise, split_at
from jaxbl._model.flat import Flat
from jaxbl._model.layout import join
from jaxbl._model.problem import Box, Level, Problem
from jaxbl._model.task import Task
from jaxbl._model.units import probes
from jaxbl._tolerances import tolerances

_SPREAD = 30  # times the tilt and its size: how far apart two copies may leave an equality


class Tilt(NamedTuple):
    """The leader's outputs that the follower's ties can raise, which are its targets."""

    inequalities: tuple[int, ...] = ()  # their places among the outputs
    equalities: tuple[int, ...] = ()  # each is a target twice, once with each sign
    linear: bool = False  # whether the follower works against the targets' tangents instead

    @property
    def outputs(self) -> np.ndarray:
        return np.array([0, *self.inequalities, *self.equalities, *self.equalities])

    @property
    def signs(self) -> np.ndarray:
        return np.where(np.arange(len(self.outputs))[::-1] < len(self.equalities), -1, 1)

    def targets(self, outputs: Array) -> Array:
        """From the leader's outputs at one point, or at one for each copy on the first axis."""
        copies = (np.arange(len(self.outputs)),) * (outputs.ndim - 1)
        return outputs[*copies, self.outputs] * self.signs.astype(outputs.dtype)


class Exchange(NamedTuple):
    """What makes a tilt independent of the user's units."""

    sizes: Array  # how far y moves each target
    rates: Array  # how far it moves the follower's objective, over that


def exchange_of(task: Task, tilt: Tilt) -> Exchange:
    flat, tol = task.flat, tolerances()

    def outputs(x: Array, y: Array) -> Array:
        ours = tilt.targets(task.leader(x, y, jnp.zeros(flat.rows)))
        return concatenate([flat.values(x, y, task.args).sum()[None], ours])

    def typical(values: Array) -> Array:
        return jnp.nan_to_num(jnp.nanmean(jnp.where(jnp.isfinite(values), abs(values), np.nan), 1))

    x, y = probes(flat, task.units.x, task.y_extent)
    first, second = (lanewise(outputs)(x, own) for own in (y, jnp.roll(y, 1, 1)))
    # A large constant in a function must not round its tilt away.
    sizes = jnp.maximum(typical(first - second), tol.eps / tol.tie * typical(first))
    theirs, ours = split_at(jnp.where(sizes > 0, sizes, 1), [1])
    return Exchange(sizes=ours, rates=theirs / ours)


def places_of(flat: Flat, tilt: Tilt) -> np.ndarray:
    """(copies, variables): where the user's y lies in that of the tilted problem."""
    whole = np.tile(flat.y.integer[: flat.y.layout.size], len(tilt.outputs))
    return np.argsort(np.argsort(whole, kind="stable")).reshape(len(tilt.outputs), -1)


def _copies(flat: Flat, count: int) -> dict[str, Box]:
    y, kinds = flat.y, {"continuous": ~flat.y.integer, "integer": flat.y.integer}
    return {
        name: Box(
            *(side[own] for side in (y.low, y.high)),
            shape=(count, own.sum()),
            start=y.origin[own],
            integer=name == "integer",
        )
        for name, own in kinds.items()
        if own.any()
    }


@functools.lru_cache(maxsize=64)
def tilted(flat: Flat, tilt: Tilt) -> Problem:
    """The tilted problem of a model with no reductions. 

    Its `args` are the leaves of the user's, the weights, and the targets' sizes. A copy's weight is
    the root of its δ, so that a proof of convexity knows δ's sign. In a linear tilt it is δ times
    its target's slopes.
    """
    count, places, split = len(tilt.outputs), places_of(flat, tilt), 1 + flat.inequalities
    below, equal = np.array(tilt.inequalities, int), np.array(tilt.equalities, int)
    copy_of = np.zeros((2, 1 + flat.leader.inequalities + flat.leader.equalities), int)
    copy_of[:, below] = 1 + np.arange(len(below))
    copy_of[:, equal] = 1 + len(below) + np.arange(2 * len(equal)).reshape(2, -1)

    def each(function: Callable[..., Array], x: Any, y: Any, leaves: list[Any]) -> Array:
        x, args = join(flat.x.layout.own(jax.tree.leaves(x))), flat.numbers(tuple(leaves)).args
        if count == 1:
            return function(x, vectors(y)[0], args)[None]
        return jax.vmap(lambda own: function(x, own, args))(vectors(y))

    def vectors(y: dict[str, Array]) -> Array:
        return join(jax.tree.leaves(y))[places] if len(y) > 1 else next(iter(y.values()))

    theirs = functools.partial(each, flat.follower)
    ours = functools.partial(each, lambda x, y, a: flat.leader.exact(x, y, jnp.zeros(flat.rows), *a))

    def objective(x: Any, y: Any, leaves: list[Any], weights: Array, _: Array) -> Array:
        harm = weights * vectors(y) if tilt.linear else weights**2 * tilt.targets(ours(x, y, leaves))
        return theirs(x, y, leaves)[:, 0].sum() - harm.sum()

    def inequalities(x: Any, y: Any, leaves: list[Any], _: Array, sizes: Array) -> list[Array]:
        outputs, rows = ours(x, y, leaves), np.arange(1, 1 + flat.leader.inequalities)
        spreads = outputs[copy_of[0, equal], equal] - outputs[copy_of[1, equal], equal]
        widths = _SPREAD * tolerances().tilt * sizes[copy_of[0, equal]]
        return [outputs[copy_of[0, rows], rows], spreads - widths]

    def equalities(x: Any, y: Any, leaves: list[Any], *_: Array) -> Array:
        """Between two copies the tilts cancel."""
        rows = np.arange(1 + flat.leader.inequalities, copy_of.shape[1])
        return ours(x, y, leaves)[copy_of[:, rows], rows[None]].mean(0)

    follower = Level(
        _copies(flat, count),
        objective,
        (lambda *a: theirs(*a[:3])[:, 1:split]) if flat.inequalities else None,
        (lambda *a: theirs(*a[:3])[:, split:]) if flat.rows > flat.inequalities else None,
    )
    variables = flat.source.problem.leader.variables
    if tilt.linear:  # it is never searched, and its leader only gives the slopes
        return Problem(Level(variables, lambda *a: tilt.targets(ours(*a[:3])).sum()), follower)
    leader = Level(
        variables,
        lambda *a: flat.leader.sign * ours(*a[:3])[0, 0],
        inequalities if flat.leader.inequalities or len(equal) else None,
        equalities if flat.leader.equalities else None,
        maximize=flat.leader.sign < 0,
    )
    return Problem(leader, follower)
