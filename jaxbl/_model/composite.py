"""A follower at one x, as a smooth function of y and of its duals.

The duals are the rows' multipliers and then the slopes of the kinks in its `Outline`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbl._arrays import concatenate, split_at
from jaxbl._jaxpr import envelopes
from jaxbl._jaxpr.composition import Flag
from jaxbl._jaxpr.outline import Kink
from jaxbl._model.flat import Flat
from jaxbl._model.layout import join
from jaxbl._solvers.augmented import Envelope, envelope, priced
from jaxbl._tolerances import tolerances

_YIELDING = 30.0  # the stiffness of a kink that is not held sharply


class Scales(NamedTuple):
    """The natural sizes of a follower's parts."""

    size: Array  # of each variable
    curvature: Array  # of the objective in each
    rows: Array  # how much each changes over those sizes
    kinks: Array  # the same for the argument of each kink

    @property
    def objective(self) -> Array:
        """How much it changes over the size of one variable."""
        return jnp.mean(self.curvature * self.size**2)


class _Weights(NamedTuple):
    """The derivatives of a Lagrangian in the values of its kinks and of its separable squares."""

    kinks: list[Array]
    squares: list[Array]


def _diagonal(separable: Callable[[Array], Any], y: Array) -> Array:
    """The Hessian of a sum of functions of one variable each."""
    return jax.jvp(jax.grad(lambda y: jnp.zeros(()) + separable(y)), (y,), (jnp.ones_like(y),))[1]


def _with_slopes(kink: Kink, u: Array, slopes: Array) -> Array:
    """The kink's own value, but with these slopes as its derivative."""
    return jax.lax.stop_gradient((envelopes.steepest(kink, u) - slopes) * u) + slopes * u


class Composite:
    def __init__(self, flat: Flat, args: Sequence[Array], x: Array) -> None:
        assert flat.outline is not None
        self.flat, self.outline, self.listing = flat, flat.outline, flat.players[0].listing
        self.kinks = self.outline.kinks
        self._inputs = lambda y: flat.players[0].leaves(x, y, jnp.zeros(0), *args)

    def is_convex(self) -> Flag:
        """Whether the rules of composition prove it so, at this x and these `args`."""
        return self.flat.composition(self.outline).is_convex(self._inputs(self.flat.y.origin))

    def _split(self, duals: Array) -> tuple[Array, list[Array]]:
        multipliers, slopes = split_at(duals, [self.flat.rows])
        return multipliers, envelopes.pieces(self.outline, slopes)

    def _run(
        self, y: Array, rule: envelopes.Rule, added: _Weights | None = None
    ) -> tuple[Array, list[Array]]:
        """The outputs with the kinks replaced, and the kinks' arguments."""
        arguments = []

        def replaced(place: int, kink: Kink, u: Array) -> Array:
            arguments.append(u)
            return rule(place, kink, u) + added.kinks[place] if added else rule(place, kink, u)

        squares = dict(zip(self.outline.squares, added.squares, strict=True)) if added else None
        outputs = envelopes.run(self.listing, self.outline, self._inputs(y), replaced, squares)
        return outputs, arguments

    def _nothing(self) -> _Weights:
        """To be added to those values, so that a derivative gives their weights."""
        squares = (self.listing.avals[value] for value in self.outline.squares)
        return _Weights(
            [jnp.zeros(kink.shape) for kink in self.kinks],
            [jnp.zeros(aval.shape, aval.dtype) for aval in squares],
        )

    def _ridge(self, y: Array, weights: _Weights) -> Any:
        """The separable squares."""
        values = self.listing.run(self._inputs(y), wanted=self.outline.squares)
        return sum(jnp.sum(w * v) for w, v in zip(weights.squares, values, strict=True))

    def _springs(self, y: Array, stiffness: Sequence[Array]) -> Any:
        """Half the squares of the separable kinks' arguments, each times its `stiffness`."""
        pairs = [pair for pair in zip(self.kinks, stiffness, strict=True) if pair[0].separable]
        found = envelopes.arguments(self.listing, [kink for kink, _ in pairs], self._inputs(y))
        return sum(jnp.sum(k * u**2) / 2 for (_, k), u in zip(pairs, found, strict=True))

    def _stiff_diagonal(self, y: Array, weights: _Weights, springs: list[Array]) -> Array:
        stiffness = [w * k for w, k in zip(weights.kinks, springs, strict=True)]
        return abs(_diagonal(lambda y: self._ridge(y, weights) + self._springs(y, stiffness), y))

    def plain(self, y: Array) -> tuple[Array, list[Array]]:
        """The outputs, with the derivative 0 on a kink; and the kinks' arguments."""

        def rule(_: int, kink: Kink, u: Array) -> Array:
            return jax.lax.stop_gradient(envelopes.steepest(kink, u)) * u

        return self._run(y, rule)

    def augmented(
        self, scales: Scales, y: Array, duals: Array, stiffness: Array
    ) -> tuple[Array, Envelope]:
        """The gradient of the augmented Lagrangian, and what else a solver needs of it."""
        (multipliers, slopes), sharpness = self._split(duals), stiffness / scales.kinks

        def rule(place: int, kink: Kink, u: Array) -> Array:
            project = functools.partial(envelopes.projected, kink)
            return envelope(project, u, slopes[place], sharpness[place])

        def lagrangian(y: Array, added: _Weights) -> tuple[Array, tuple[Envelope, list[Array]]]:
            outputs, arguments = self._run(y, rule, added)
            weight = stiffness * scales.objective / scales.rows**2
            rows = priced(outputs[1:], self.flat.inequalities, multipliers, weight, scales.rows)
            value = outputs[0] + rows.value
            return value, (rows._replace(value=value), arguments)

        (gradient, weights), (here, arguments) = jax.grad(lagrangian, (0, 1), has_aux=True)(
            y, self._nothing()
        )
        new, springs, residual = [], [], here.residual
        for i, (kink, u) in enumerate(zip(self.kinks, arguments, strict=True)):
            t, felt = envelopes.projected(kink, slopes[i] + sharpness[i] * u), weights.kinks[i] != 0
            residual = jnp.maximum(
                residual, jnp.where(felt, abs(t - slopes[i]), 0).max() / stiffness
            )
            springs.append(jnp.where(envelopes.is_inside(kink, t), sharpness[i], 0))
            new.append(jnp.where(felt, t, envelopes.steepest(kink, u)))
        return gradient, here._replace(
            duals=join([here.duals, *new]),
            residual=residual,
            diagonal=self._stiff_diagonal(y, weights, springs),
        )

    def snapped(self, y: Array, duals: Array) -> Array:
        """With each variable that a kink of its own holds put exactly on it."""
        if not any(kink.separable for kink in self.kinks):
            return y
        pairs = zip(self.kinks, self._split(duals)[1], strict=True)
        held = [envelopes.is_inside(*pair).astype(float) for pair in pairs]
        distance = functools.partial(self._springs, stiffness=held)
        curvature = _diagonal(distance, y)
        moved = y - jnp.where(curvature > 0, jax.grad(distance)(y) / curvature, 0)
        return self.flat.y.clip(jnp.where(abs(moved) <= 4 * tolerances().eps * abs(y), 0, moved))

    def _tangent(self, y: Array, duals: Array) -> tuple[Array, Array, _Weights, list[Array]]:
        multipliers, slopes = self._split(duals)

        def outputs(y: Array, added: _Weights) -> tuple[Array, list[Array]]:
            return self._run(y, lambda i, kink, u: _with_slopes(kink, u, slopes[i]), added)

        values, pullback, arguments = jax.vjp(outputs, y, self._nothing(), has_aux=True)
        gradient, weights = pullback(concatenate([jnp.ones(1), multipliers]))
        return values, gradient, weights, arguments

    def subgradient(self, y: Array, duals: Array) -> tuple[Array, Array]:
        """The outputs, and the Lagrangian's gradient when the kinks have these slopes."""
        return self._tangent(y, duals)[:2]

    def minorant(self, y: Array, duals: Array) -> tuple[Array, Array]:
        """By how much a convex Lagrangian may lie below its `subgradient`, and its least curvature.

        The curvature is that of the separable squares, and holds only if `is_convex`.
        """
        _, _, weights, arguments = self._tangent(y, duals)
        parts = zip(self.kinks, weights.kinks, arguments, self._split(duals)[1], strict=True)
        slack = sum(jnp.sum(abs(w) * (envelopes.steepest(k, u) - t) * u) for k, w, u, t in parts)
        return slack + jnp.zeros(()), _diagonal(lambda y: self._ridge(y, weights), y)

    def _piece(self, slopes: list[Array], place: int, kink: Kink, u: Array) -> Array:
        """A kink on the smooth piece that its slopes select."""
        if kink.name != "norm":
            return slopes[place] * u
        inside = envelopes.is_inside(kink, slopes[place])
        return (
            jnp.where(inside, slopes[place], envelopes.steepest(kink, jnp.where(inside, 1, u))) * u
        )

    def on_piece(self, y: Array, duals: Array) -> Array:
        """The outputs on the piece that the duals select, and the equalities that keep y on it."""
        slopes = self._split(duals)[1]
        outputs, arguments = self._run(y, functools.partial(self._piece, slopes))
        parts = zip(self.kinks, slopes, arguments, strict=True)
        return join([outputs, *(envelopes.offset(*part) for part in parts)])

    def penalised(self, scales: Scales, y: Array, duals: Array, sharp: Flag) -> tuple[Array, Array]:
        """A gradient whose derivatives at y nearly keep to that piece, and `Envelope.diagonal`."""
        (multipliers, slopes), flat = self._split(duals), self.flat
        stiffness = tolerances().stiffest ** (2 / 3)
        sharpness = jnp.where(sharp, tolerances().stiffest ** 0.8, _YIELDING) / scales.kinks
        springs = [
            jnp.where(envelopes.is_inside(kink, t), sharpness[i], 0)
            for i, (kink, t) in enumerate(zip(self.kinks, slopes, strict=True))
        ]

        def stretched(u: Array) -> Array:
            return (u - jax.lax.stop_gradient(u)) ** 2 / 2

        def rule(place: int, kink: Kink, u: Array) -> Array:
            offset = envelopes.offset(kink, slopes[place], u)
            return self._piece(slopes, place, kink, u) + springs[place] * stretched(offset)

        def lagrangian(y: Array, added: _Weights) -> Array:
            outputs = self._run(y, rule, added)[0]
            held = (jnp.arange(flat.rows) >= flat.inequalities) | (multipliers > 0)
            weight = jnp.where(held, stiffness * scales.objective / scales.rows**2, 0)
            return outputs[0] + jnp.sum(multipliers * outputs[1:] + weight * stretched(outputs[1:]))

        gradient, weights = jax.grad(lagrangian, (0, 1))(y, self._nothing())
        return gradient, self._stiff_diagonal(y, weights, springs)
