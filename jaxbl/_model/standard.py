"""The standard form of a small linear or quadratic model: its coefficients, padded to a size class.

All models of a class are one problem with other `args`, so they share one compiled search. The
padding is inert: variables that are fixed at 0, and rows that always hold.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate, largest
from jaxbl._model import units
from jaxbl._model.flat import Flat, Numbers, Source
from jaxbl._model.flatten import flatten
from jaxbl._model.layout import join
from jaxbl._model.problem import Box, Level, Problem
from jaxbl._model.units import Units


class Shape(NamedTuple):
    """The counts of one level."""

    variables: int
    inequalities: int
    equalities: int

    @property
    def rows(self) -> int:
        return self.inequalities + self.equalities


class SizeClass(NamedTuple):
    leader: Shape
    follower: Shape
    uses_multipliers: bool

    @staticmethod
    def of(flat: Flat) -> "SizeClass":
        """The model's own counts."""
        levels = zip((flat.x, flat.y), (flat.leader, *flat.players), strict=True)
        leader, follower = (Shape(s.size, f.inequalities, f.equalities) for s, f in levels)
        return SizeClass(leader, follower, flat.uses_multipliers)

    @property
    def shapes(self) -> tuple[Shape, Shape]:
        return self.leader, self.follower

    @property
    def point(self) -> tuple[int, ...]:
        """The parts of [x; y; multipliers]."""
        return self.leader.variables, *self.follower

    @property
    def reads(self) -> tuple[int, int]:
        """How much of such a point each level reads."""
        primal = sum(self.point[:2])
        return sum(self.point) if self.uses_multipliers else primal, primal


class Quadratic(NamedTuple):
    """One level. Its objective is expanded about a centre, so that its terms cancel less."""

    box: Array  # the three `Space.numbers`
    centre: Array
    value: Array
    gradient: Array
    hessian: Array
    offsets: Array  # the rows at 0
    slopes: Array

    @property
    def gradient_at_zero(self) -> Array:
        return self.gradient - self.hessian @ self.centre

    def objective(self, point: Array) -> Array:
        step = point - self.centre
        return self.value + jnp.sum(step * (self.gradient + _times(self.hessian, step) / 2))

    def rows(self, point: Array, rows: slice) -> Array:
        return self.offsets[rows] + _times(self.slopes[rows], point)

    def widened(self, size: int) -> "Quadratic":
        """As a function of more variables, which it does not read."""
        more = (0, size - len(self.centre))
        return self._replace(
            centre=jnp.pad(self.centre, more),
            gradient=jnp.pad(self.gradient, more),
            hessian=jnp.pad(self.hessian, more),
            slopes=jnp.pad(self.slopes, ((0, 0), more)),
        )


class Coefficients(NamedTuple):
    """The one entry of a standard form's `args`."""

    leader: Quadratic
    follower: Quadratic


def _times(matrix: Array, vector: Array) -> Array:
    """Unlike a product of matrices, this fuses with the arithmetic around it."""
    return jnp.sum(matrix * vector[None], 1)


def coefficients_of(flat: Flat, args: Sequence[Any]) -> Coefficients:
    """Those of a standard form, from the leaves of its `args`."""
    return flat.source.structure.unflatten(args[: len(flat.source.shapes)])[0]


@dataclasses.dataclass(frozen=True, eq=False)
class _Standard(Flat):
    """Its boxes are among its `args`."""

    @staticmethod
    def of(flat: Flat) -> "_Standard":
        return _Standard(**{f.name: getattr(flat, f.name) for f in dataclasses.fields(flat)})

    def given(self, numbers: Numbers) -> Flat:
        leader, follower = coefficients_of(self, numbers.data)
        x, y = self.x.within(*leader.box), self.y.within(*follower.box)
        return dataclasses.replace(self, x=x, y=y)


def _level(place: int, shape: Shape, uses_multipliers: bool = False) -> Level:
    def reading(part: Callable[..., Array], **options: Any) -> Callable[..., Array]:
        return lambda *inputs: part(
            inputs[-1][place], join(jax.tree.leaves(inputs[:-1])), **options
        )

    inequalities, equalities = (
        reading(Quadratic.rows, rows=slice(first, last)) if first < last else None
        for first, last in ((0, shape.inequalities), (shape.inequalities, shape.rows))
    )
    box, objective = Box(shape=shape.variables), reading(Quadratic.objective)
    return Level(box, objective, inequalities, equalities, uses_multipliers=uses_multipliers)


@functools.cache
def _problem(sizes: SizeClass) -> Problem:
    return Problem(_level(0, sizes.leader, sizes.uses_multipliers), _level(1, sizes.follower))


@functools.cache
def _shapes(sizes: SizeClass, dtype: np.dtype) -> Coefficients:
    def blank(shape: Shape, size: int) -> Quadratic:
        parts = (3, shape.variables), size, (), size, (size, size), shape.rows, (shape.rows, size)
        shapes: list[Any] = [jax.ShapeDtypeStruct(np.empty(part).shape, dtype) for part in parts]
        return Quadratic(*shapes)

    return Coefficients(*map(blank, sizes.shapes, sizes.reads))


def form_of(sizes: SizeClass, like: Flat) -> Flat:
    """The one model of a class, traced in the same precision as another."""
    shapes, structure = jax.tree.flatten((_shapes(sizes, like.source.dtype),))
    context = like.source.dtype, like.source.precision
    source = Source(_problem(sizes), structure, tuple(shapes), *context)
    return flatten(source._replace(reductions=(_Standard.of,)))


def measure(flat: Flat, args: tuple[Array, ...]) -> Units:
    """A multiplier's unit is the objective's change across the units of y, over that of its row."""
    found, level = units.measure(flat, args), coefficients_of(flat, args).follower
    reach = abs(concatenate([flat.x.origin, flat.y.origin])) + concatenate([found.x, found.y])
    gradient = (abs(level.gradient_at_zero) + abs(level.hessian) @ reach)[flat.x.size :]
    scale = largest(gradient * found.y)
    norms = largest(abs(level.slopes.T[flat.x.size :]) * found.y[:, None])
    return found._replace(
        multipliers=jnp.where(scale > 0, scale, 1) / jnp.where(norms > 0, norms, 1)
    )
