"""The pessimistic reading as an optimistic problem, whose follower is slightly hostile.

A follower that minimises f - δF breaks its ties against the leader (Molodtsov, 1976). Whatever it
then picks is at least as bad for the leader as any best response to f. Where the leader's choice
rests on a tie of that tilted follower, the true one prefers the leader's y by a margin of δ times
the loss that it spares the leader.

In a search, each leader row that reads y gets a copy of the follower, which works against it.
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

_ROUNDINGS = 16  # of the follower's objective, which that bound must have room for
_SPREAD = 30  # times the tilt and its size: how far apart two copies may leave an equality


class Tilt(NamedTuple):
    """The leader's outputs that the follower's ties can raise, which are its targets."""

    inequalities: tuple[int, ...] = ()  # their places among the outputs
    equalities: tuple[int, ...] = ()  # each is a target twice, once with each sign
    linear: bool = False  # whether the follower works against the targets' tangents instead
    curved: bool = True  # whether a tilt may move even a unique response a little
    priced: bool = False  # whether the follower is linear, and a continuous x moves its costs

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
    # A large constant in a function must not round away its tilt, nor the bound that rests on it.
    least = np.full(len(first), tol.eps / tol.tie, first.dtype)
    least[0] = max(least[0], _ROUNDINGS * tol.eps / (tol.tilt * tol.worst))
    sizes = jnp.maximum(typical(first - second), least * typical(first))
    theirs, ours = split_at(jnp.where(sizes > 0, sizes, 1), [1])
    return Exchange(sizes=ours, rates=theirs / ours)


def places_of(flat: Flat, count: int = 1) -> np.ndarray:
    """(copies, variables): where the user's y lies in that of a problem with copies."""
    whole = np.tile(flat.y.integer[: flat.y.layout.size], count)
    return np.argsort(np.argsort(whole, kind="stable")).reshape(count, -1)


class _Copies(NamedTuple):
    """Several copies of a model's y. Functions take x, that y, and the leaves of `args`."""

    flat: Flat
    number: int

    def vectors(self, y: dict[str, Array]) -> Array:
        if len(y) == 1:
            return next(iter(y.values()))
        return join(jax.tree.leaves(y))[places_of(*self)]

    def _each(self, function: Callable[..., Array], x: Any, y: Any, leaves: list[Any]) -> Array:
        x = join(self.flat.x.layout.own(jax.tree.leaves(x)))
        args, copies = self.flat.numbers(tuple(leaves)).args, self.vectors(y)
        if self.number == 1:
            return function(x, copies[0], args)[None]
        return jax.vmap(lambda own: function(x, own, args))(copies)

    def ours(self, *inputs: Any) -> Array:
        """The leader's outputs at each copy."""
        leader, none = self.flat.leader, jnp.zeros(self.flat.rows)
        return self._each(lambda x, y, args: leader.exact(x, y, none, *args), *inputs[:3])

    def follower(self, harm: Callable[..., Array]) -> Level:
        """It minimises the sum of their objectives, less the harm."""
        flat, y, split = self.flat, self.flat.y, 1 + self.flat.inequalities
        boxes = {
            name: Box(
                y.low[own],
                y.high[own],
                shape=(self.number, own.sum()),
                start=y.origin[own] if y.started else None,
                integer=name == "integer",
            )
            for name, own in {"continuous": ~y.integer, "integer": y.integer}.items()
            if own.any()
        }

        def theirs(*inputs: Any) -> Array:
            return self._each(flat.follower, *inputs[:3])

        return Level(
            boxes,
            lambda *inputs: theirs(*inputs)[:, 0].sum() - harm(*inputs).sum(),
            (lambda *inputs: theirs(*inputs)[:, 1:split]) if flat.inequalities else None,
            (lambda *inputs: theirs(*inputs)[:, split:]) if flat.rows > flat.inequalities else None,
        )


@functools.lru_cache(maxsize=64)
def opposed(flat: Flat, tilt: Tilt) -> Problem:
    """The problem that a check answers, for a model with no reductions: one y, and any target.

    Its `args` are the leaves of the user's, the weights, and the share of each target in the
    leader's objective. A weight is the root of a target's δ, so that a proof of convexity knows
    δ's sign. A linear tilt has one for each variable instead.
    """
    one = _Copies(flat, 1)

    def targets(*inputs: Any) -> Array:
        return tilt.targets(one.ours(*inputs)[0])

    def harm(x: Any, y: Any, leaves: list[Any], weights: Array, _: Array) -> Array:
        return weights * one.vectors(y)[0] if tilt.linear else weights**2 * targets(x, y, leaves)

    variables = flat.source.problem.leader.variables
    return Problem(Level(variables, lambda *a: a[-1] @ targets(*a)), one.follower(harm))


@functools.lru_cache(maxsize=64)
def tilted(flat: Flat, tilt: Tilt) -> Problem:
    """The problem that is searched, with a copy of y for each target.

    Its `args` are the leaves of the user's, the roots of each δ, and the targets' sizes.
    """
    copies, leader = _Copies(flat, len(tilt.outputs)), flat.leader
    below, equal = np.array(tilt.inequalities, int), np.array(tilt.equalities, int)
    copy_of = np.zeros((2, 1 + leader.inequalities + leader.equalities), int)  # for each sign
    copy_of[:, below] = 1 + np.arange(len(below))
    copy_of[:, equal] = 1 + len(below) + np.arange(2 * len(equal)).reshape(2, -1)

    def inequalities(*inputs: Any) -> list[Array]:
        outputs, rows = copies.ours(*inputs), np.arange(1, 1 + leader.inequalities)
        spreads = outputs[copy_of[0, equal], equal] - outputs[copy_of[1, equal], equal]
        widths = tilt.curved * _SPREAD * tolerances().tilt * inputs[-1][copy_of[0, equal]]
        return [outputs[copy_of[0, rows], rows], spreads - widths]

    def equalities(*inputs: Any) -> Array:
        """Between two copies the tilts cancel."""
        rows = np.arange(1 + leader.inequalities, copy_of.shape[1])
        return copies.ours(*inputs)[copy_of[:, rows], rows[None]].mean(0)

    return Problem(
        Level(
            flat.source.problem.leader.variables,
            lambda *inputs: leader.sign * copies.ours(*inputs)[0, 0],
            inequalities if leader.inequalities or len(equal) else None,
            equalities if leader.equalities else None,
            maximize=leader.sign < 0,
        ),
        copies.follower(lambda *inputs: inputs[3] ** 2 * tilt.targets(copies.ours(*inputs))),
    )


def posed(flat: Flat, tilt: Tilt, args: Any, searched: bool) -> tuple[Problem, tuple]:
    """One of those two, with `args` that hide their numbers, since one plan serves all weights."""
    count = len(tilt.outputs)
    sizes = (flat.y.size if tilt.linear else count, count)
    hidden = (jax.ShapeDtypeStruct((size,), flat.source.dtype) for size in sizes)
    return (tilted if searched else opposed)(flat, tilt), (jax.tree.leaves(args), *hidden)
