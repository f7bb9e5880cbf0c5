"""One level's functions, traced once into one vector function."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxbl._analysis.blocks import Blocks, blocks_of
from jaxbl._analysis.degree import degrees
from jaxbl._analysis.domain import Domain
from jaxbl._arrays import split_at
from jaxbl._jaxpr import indices, rewriting, stops
from jaxbl._jaxpr.fingerprint import fingerprint
from jaxbl._jaxpr.graph import Graph
from jaxbl._jaxpr.listing import Listing, prints
from jaxbl._jaxpr.lowering import lower
from jaxbl._jaxpr.outline import parts
from jaxbl._jaxpr.rounder import FIXED, INNER, OUTER, Rounder, is_smooth
from jaxbl._jaxpr.rounding import Widths, at_one_probe, flattened
from jaxbl._jaxpr.skeleton import Pool, is_hidden, without_numbers
from jaxbl._model import tracing
from jaxbl._model.layout import Layout, Space

MAX_ROWS = 100_000


def check_size(what: str, size: int, limit: int, advice: str = "Reduce the model.") -> None:
    """Past its limits a solve would run for hours or exhaust memory, so it is refused at once."""
    if size > limit:
        raise ValueError(f"The problem has {size:,} {what}, and jaxbl stops at {limit:,}. {advice}")


class Degree(NamedTuple):
    """Of a level in y."""

    linear_rows: bool
    quadratic: bool  # over such rows, as is the next
    linear: bool
    fixed_slopes: bool  # whether its rows are linear in all variables together


class Formula:
    """One level as a traced function from (x, y, multipliers, *args) to [objective, g, h].

    `args` are the leaves of the user's, and then the numbers of the whole model.

    y may be given as a list with each player's part. A player's derivative then touches only its
    own part, which keeps the program of a game from growing with the square of its players.

    Attributes:
        written: The level as the user wrote it.
        listing: What is solved with. Its last inputs are the `args` that it reads.
        original: The listing of `written`, which knows the lines of the user's code.
        fingerprint: Equal for levels that differ only in their numbers, or None if unknown.
        differentiable: Whether its derivatives cost about as much as its values.

    All that follows from its `graph` is read when it is first asked for, since that writes out
    every entry of the data.
    """

    def __init__(self, written: tracing.Written, pool: Pool) -> None:
        self.written, self.role, self.sign = written, written.role, written.sign
        self.inequalities = Layout(written.outputs["inequalities"]).size
        self.equalities = Layout(written.outputs["equalities"]).size
        check_size("constraints", self.inequalities + self.equalities, MAX_ROWS)
        self._roles = [OUTER, *[INNER] * written.players, OUTER]
        avals = written.jaxpr.in_avals
        self._sizes = [aval.size for aval in avals[: len(self._roles)]]
        self._given = len(avals) - len(self._roles)  # the leaves of the user's args

        skeleton, places = without_numbers(written.jaxpr, pool)
        self._reads = [*range(self._given), *(self._given + place for place in places)]
        self._numbers = [None if is_hidden(v := pool.values[place]) else v for place in places]
        self._roles += [FIXED] * len(self._reads)
        self.fingerprint = None if written.jaxpr.effects else fingerprint(skeleton)
        self._skeleton, self.jaxpr = skeleton, rewriting.rewritten(skeleton)
        self.listing, self.original = Listing(self.jaxpr), Listing(written.jaxpr)
        self._exact = jax.jit(lambda *leaves: core.jaxpr_as_fun(self.jaxpr)(*leaves)[0])
        self._rounded = jax.jit(lambda sizes, memory, *a: self._round(Widths(sizes, memory), a))

        self._strays = indices.strays(self.original)
        self.differentiable = rewriting.has_cheap_derivatives(
            self.original, self._inputs(self.original, OUTER, INNER)
        )

    @property
    def key(self) -> tuple:
        """All that a compiled program knows of this level, beside its plan's facts."""
        return self.fingerprint, self.sign, self.inequalities, self._reads

    @property
    def numbers(self) -> dict[int, Any]:
        """The values of the listing that are known before any `args` are."""
        own = zip(self.listing.inputs[::-1], self._numbers[::-1], strict=False)
        return self.listing.constants | {name: value for name, value in own if value is not None}

    @property
    def variables(self) -> list[list[int]]:
        """The inputs of the listing that are y, and those that are x and the multipliers."""
        return [self._inputs(self.listing, role) for role in (INNER, OUTER)]

    def exact(self, *inputs: Any) -> Array:
        return self._exact(*self.leaves(*inputs))

    def rounded(self, sizes: Array, memory: Array | None, *inputs: Any) -> Array:
        """The outputs with kinks rounded over these `sizes`, given their slopes a step earlier."""
        return self._rounded(sizes, memory, *self.leaves(*inputs))

    def data(self, args: Sequence[Any]) -> list[Any]:
        """Those of the `args` that the listing takes."""
        return [args[place] for place in self._reads]

    def lowered(self, data: Sequence[Any] = ()) -> tuple[Graph, dict[int, int]]:
        """The graph with the model's numbers, and with the leaves of the user's args if given."""
        return lower(self.listing, [*(data or [None] * self._given), *self._numbers])

    def domain(self, low: np.ndarray, high: np.ndarray) -> Domain:
        """Return what is known to be defined while x and y are in this box, for any `args`."""
        return Domain(self.listing, [*[None] * self._given, *self._numbers], low, high)

    @functools.cached_property
    def _lowered(self) -> tuple[Graph, dict[int, int]]:
        return self.lowered()

    @property
    def graph(self) -> Graph:
        return self._lowered[0]

    @property
    def values(self) -> dict[int, int]:
        """For the graph's nodes, the values of the listing that they stand for."""
        return self._lowered[1]

    @functools.cached_property
    def role_of(self) -> np.ndarray:
        """For each variable."""
        sizes = [self._sizes[0], sum(self._sizes[1:-1]), self._sizes[-1]]
        return np.repeat(["x", "y", "multipliers"], sizes)

    @functools.cached_property
    def degree(self) -> Degree:
        in_y, in_all = (degrees(self.graph, m) for m in (self.role_of == "y", self.role_of != ""))
        rows = bool((in_y[1:] <= 1).all())
        objective = (rows and bool(in_y[0] <= most) for most in (2, 1))
        return Degree(rows, *objective, bool((in_all[1:] <= 1).all()))  # type: ignore[call-arg]

    @functools.cached_property
    def curved_rows(self) -> np.ndarray:
        """The rows that are not linear in y."""
        return degrees(self.graph, self.role_of == "y")[1:] > 1

    @functools.cached_property
    def blocks(self) -> Blocks:
        """Those of y."""
        return blocks_of(self.graph, self.role_of == "y")

    @functools.cached_property
    def smooth(self) -> bool:
        """Whether it is known to have no kink in y, rounded or not."""
        return is_smooth(self.listing, self._inputs(self.listing, INNER)) or self.degree.quadratic

    @functools.cached_property
    def kinks(self) -> int:
        """How many widths its rounded kinks take."""
        return self._count_kinks(OUTER, INNER)

    @functools.cached_property
    def kinks_in_y(self) -> int:
        """How many of those y reaches."""
        return self.kinks and self._count_kinks(INNER)

    @property
    def rows_read_response(self) -> bool:
        """Whether y or the multipliers reach a row."""
        reached = self.listing.reached(self.listing.inputs[1 : len(self._sizes)])
        return not reached.isdisjoint([*parts(self.listing, self.listing.outputs[0])][1:])

    def original_inputs(self) -> list[int]:
        """The values of `original` that are y."""
        return self._inputs(self.original, INNER)

    def _inputs(self, listing: Listing, *roles: int) -> list[int]:
        return [n for n, role in zip(listing.inputs, self._roles, strict=False) if role in roles]

    def check_gradient(self) -> None:
        """A follower's gradient must be exact: a certificate cannot rest on differences."""
        if self.differentiable:
            return
        if name := rewriting.without_gradient(self.original, self.original_inputs()):
            raise TypeError(
                f"JAX cannot differentiate the {self.role}'s functions in y, because of a {name}. "
                "Write that step with jax.numpy, or give it a jax.custom_jvp or jax.custom_vjp."
            )

    def check_stops(self, player: int, x: Space, y: Space) -> None:
        """Refuse a `stop_gradient` that changes a player's slopes in its own variables."""
        if not stops.in_reach(self.original, [self.original.inputs[1 + player]]):
            return
        points = [x.examples(), *np.split(y.examples(), np.cumsum(self._sizes[1:-2]), axis=-1)]
        rest = [None] * (1 + self._given) + self._numbers  # multipliers and args are not known
        if stops.harms(self._skeleton, 1 + player, points, rest):
            raise ValueError(
                f"The {self.role}'s functions hold a stop_gradient of its own variables, so their "
                "values have one minimum and their derivatives another. Remove it. To freeze a "
                "term, give it to a second follower that copies y."
            )

    def check_indices(self, args: Sequence[Any]) -> None:
        """Refuse a constant index past the end of an array, unless its value is masked out."""
        if stray := indices.first_used(self.original, self._strays, args):
            raise ValueError(
                f"One of the {self.role}'s functions reads index {stray.position} of an axis of "
                f"size {stray.size}. Indices count from 0; fix it, or the shape of the Box."
            )

    def announce(self, *inputs: Array) -> None:
        """Run the user's `jax.debug.print` calls at one point. The search leaves them out."""
        jaxpr = self.written.jaxpr
        if prints(jaxpr):
            x, y, multipliers, *args = jax.lax.stop_gradient(inputs)
            core.jaxpr_as_fun(jaxpr)(x, *self.split(y), multipliers, *args[: self._given])

    def split(self, y: Array | list[Array]) -> list[Array]:
        """Each player's part of y."""
        return y if isinstance(y, list) else split_at(y, np.cumsum(self._sizes[1:-2]))

    def leaves(self, x: Array, y: Array | list[Array], multipliers: Array, *args: Any) -> list[Any]:
        """The inputs of the listing."""
        return [x, *self.split(y), multipliers, *self.data(args)]

    def _round(self, widths: Widths, leaves: Sequence[Array], roles: Any = None) -> Array:
        return Rounder(self.listing, roles or self._roles, widths).run(leaves)[0]

    def _count_kinks(self, *moving: int) -> int:
        if is_smooth(self.listing, self._inputs(self.listing, *moving)):
            return 0

        def taken(*leaves: Array) -> Array:
            roles = [role if role in moving else FIXED for role in self._roles]
            self._round(widths := Widths(), leaves, roles)
            return flattened(widths.taken)

        return int(jax.eval_shape(at_one_probe(taken), *self.jaxpr.in_avals).size)

    def measured_widths(self, *inputs: Array) -> Array:
        """Each kink's typical width. Call it at several points, along the axis `PROBES`."""
        self._round(widths := Widths(), self.leaves(*inputs))
        return flattened(widths.taken)

    def slopes(self, sizes: Array, *inputs: Array) -> Array:
        """The slope of each kink at a point, once it is rounded over these `sizes`."""
        if not self.kinks:
            return sizes
        self._round(widths := Widths(sizes), self.leaves(*inputs))
        return flattened(widths.slopes)
