"""The programs that the convex solver takes, and the scaled form in which it solves them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import Numeric, PyTree, largest, possibly
from jaxbl._solvers.ldl import Elimination
from jaxbl._solvers.pattern import collect, take
from jaxbl._tolerances import tolerances

_NEAR = 0.1  # the distance from a bound, in units, within which a point is measured from it


class Quadratic(NamedTuple):
    """A convex quadratic program about a point, for each lane on the last axis.

    With d = z - point, it minimises gradient·d + d·(hessian + diag(ridge)) d / 2 between `low` and
    `high`, subject to rows + jacobian d, each `<= 0` or `== 0`. What all lanes share may have one.
    """

    point: Array
    gradient: Array
    hessian: Array
    rows: Array
    jacobian: Array
    equality: Numeric
    low: Numeric
    high: Numeric
    unit: Array  # each variable's natural size
    ridge: Array | float = 0.0


class Smooth(NamedTuple):
    """A convex program's Lagrangian, as functions of (variables, lanes) points and multipliers.

    Over linear rows it is the objective alone.
    """

    value: Callable[[Array, Array], Array]
    derivatives: Callable[[Array, Array], tuple[Array, Array]]  # gradient, entries of the Hessian
    rows: Callable[[Array], tuple[Array, Array]] | None = None  # and the entries of their Jacobian
    curved: np.ndarray | None = None  # those of them that are not linear


class Sides(NamedTuple):
    """An array for each kind of inequality, or None where a program has none of that kind."""

    rows: PyTree
    lower: PyTree
    upper: PyTree


def each(function: Callable[..., Array], first: Sides, *others: Sides) -> Sides:
    """Apply a function to each side that the first argument has."""
    sides = zip(first, *others, strict=True)
    return Sides(*(None if side[0] is None else function(*side) for side in sides))


class Scaled:
    """A program in steps from its point, with variables, rows and the objective of size 1.

    Attributes:
        paired: The inequalities and bounds that have a slack.
        pairs: How many they are in each lane, and at least 1.
        curved: The lanes whose objective is not linear.
        contradictory: The lanes with a violated row that no variable can move.
        scale: The size of the objective, for each variable's block if there are several.
        dual_unit: That of each row's multiplier.
    """

    def __init__(
        self,
        system: Elimination,
        program: Quadratic,
        smooth: Smooth | None,
        blocks: Sequence[np.ndarray] | None = None,
    ) -> None:
        self.system, self.program, self.smooth = system, program, smooth
        hessian, jacobian, width = system.hessian, system.jacobian, program.high - program.low
        moving = jnp.broadcast_to(width > 0, program.point.shape)
        self.unit = unit = jnp.where(moving, jnp.minimum(program.unit, width), 0)
        self.low, self.high = (
            jnp.where(moving, (bound - program.point) / unit, 0)
            for bound in (program.low, program.high)
        )

        entries = self._in_units(program.jacobian)
        norms = jacobian.norms(entries)
        if smooth is not None and smooth.curved is not None:  # such a row may start with no slope
            sizes = jnp.maximum(norms, jnp.nan_to_num(abs(program.rows), posinf=0))
            norms = jnp.where(smooth.curved[:, None], jnp.where(sizes > 0, sizes, 1), norms)
        self.row_scale = jnp.where(program.rows > -jnp.inf, self.inverse(norms), 0)
        self.jacobian = entries * take(self.row_scale, jacobian.rows)
        self.offsets = jnp.where(self.row_scale > 0, program.rows * self.row_scale, 0)
        violation = jnp.where(program.equality, abs(program.rows), program.rows)
        self.contradictory = ((norms == 0) & (violation > tolerances().absolute)).any(0)

        kinds = Sides(~program.equality, program.low > -np.inf, program.high < np.inf)
        self.paired = each(
            jnp.logical_and,
            Sides(*(kind if possibly(kind).any() else None for kind in kinds)),
            Sides(self.row_scale > 0, moving, moving),
        )
        counts = [side.sum(0, unit.dtype) for side in jax.tree.leaves(self.paired)]
        self.pairs = jnp.maximum(sum(counts), 1.0)

        entries, ridge = hessian.scaled(program.hessian, unit, unit), program.ridge * unit**2
        slope = jnp.where(moving, program.gradient * unit, 0)
        curvature = jnp.maximum(largest(abs(entries)), largest(ridge))
        scale = jnp.maximum(largest(abs(slope)), curvature)
        self.scale = self.largest_scale = jnp.where(scale > 0, scale, 1)[None]
        self.dual_unit = self.row_scale * self.scale
        if blocks is not None:  # each is solved as accurately as if it were alone
            sizes = jnp.maximum(abs(slope), hessian.norms(entries))
            sizes = collect(sizes, blocks[0], int(blocks[0].max()) + 1, "max")
            sizes = jnp.where(sizes > 0, sizes, self.scale)
            self.scale = take(sizes, blocks[0])
            self.dual_unit = self.row_scale * take(sizes, blocks[1])
        self.gradient, self.ridge = slope / self.scale, ridge / self.scale
        self.hessian = self._over_scale(entries)
        self.curved = (curvature > 0) | (smooth is not None)

    def _in_units(self, jacobian: Array) -> Array:
        unit = take(self.unit, self.system.jacobian.columns)
        return jnp.where(unit > 0, jacobian, 0) * unit

    def _over_scale(self, hessian: Array) -> Array:
        rows = self.system.hessian.rows
        return hessian / (self.scale if len(self.scale) == 1 else take(self.scale, rows))

    @staticmethod
    def inverse(values: Any) -> Array:
        """One over each positive value, and 0 for the others."""
        return jnp.where(values > 0, jnp.reciprocal(values), 0)

    def times(self, z: Array) -> Array:
        return self.system.jacobian.times(self.jacobian, z)

    def rows(self, z: Array, slack: Sides) -> tuple[Array, Array | None]:
        """The change in each row from z = 0, and the entries of their Jacobian if they vary."""
        if self.smooth is None or self.smooth.rows is None:
            return self.times(z), None
        rows, jacobian = self.smooth.rows(self.outward(z, slack))
        scale = take(self.row_scale, self.system.jacobian.rows)
        advance = jnp.where(self.row_scale > 0, rows * self.row_scale - self.offsets, 0)
        return advance, self._in_units(jacobian) * scale

    def derivatives(self, z: Array, slack: Sides, multipliers: Array) -> tuple[Array, Array | None]:
        """The gradient of `value`, and the entries of its Hessian if they vary."""
        pattern = self.system.hessian
        if self.smooth is None:
            return self.gradient + pattern.times(self.hessian, z) + self.ridge * z, None
        gradient, hessian = self.smooth.derivatives(
            self.outward(z, slack), multipliers * self.dual_unit
        )
        gradient = jnp.where(self.unit > 0, gradient * self.unit / self.scale, 0)
        hessian = jnp.nan_to_num(pattern.scaled(hessian, self.unit, self.unit), nan=0)
        return gradient, self._over_scale(hessian)

    def value(self, z: Array, slack: Sides, multipliers: Array) -> Array:
        """A smooth program's Lagrangian, over the `largest_scale`."""
        assert self.smooth is not None
        value = self.smooth.value(self.outward(z, slack), multipliers * self.dual_unit)
        return value / self.largest_scale[0]

    def _near_bounds(self, point: Array, slack: Sides, low: Any, high: Any, unit: Any) -> Array:
        """Near a bound, the slack holds more digits than the point does."""
        for room, bound, inward in ((slack.lower, low, unit), (slack.upper, high, -unit)):
            if room is not None:
                point = jnp.where(room < _NEAR, bound + room * inward, point)
        return point

    def anchored(self, z: Array, slack: Sides) -> Array:
        """z, made to agree with the slacks of the bounds that it is near."""
        return self._near_bounds(z, slack, self.low, self.high, 1)

    def outward(self, z: Array, slack: Sides) -> Array:
        """The point in the program's own units."""
        low, high = self.program.low, self.program.high
        inside = jnp.clip(self.program.point + z * self.unit, low, high)
        return self._near_bounds(inside, slack, low, high, self.unit)
