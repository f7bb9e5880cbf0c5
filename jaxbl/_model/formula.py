"""One level's functions, traced once into one vector function."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxbl._arrays import split_at
from jaxbl._kinks.rounder import FIXED, INNER, OUTER, Rounder, is_gentle
from jaxbl._kinks.rounding import Widths, at_one_probe, flattened
from jaxbl._model import indices, rewriting, tracing
from jaxbl._model.layout import Layout, join
from jaxbl._model.problem import Level
from jaxbl._structure.degree import degrees
from jaxbl._structure.listing import Listing, equations
from jaxbl._structure.lowering import lower
from jaxbl._structure.primitives import PRINTS

MAX_ROWS = 100_000


def check_size(what: str, size: int, limit: int) -> None:
    """Past its limits a solve would run for hours or exhaust memory, so it is refused at once."""
    if size > limit:
        raise ValueError(
            f"The problem has {size:,} {what}, and jaxbl stops at {limit:,}. Reduce the model, "
            "or use a local method that follows hypergradients."
        )


class Formula:
    """One level as a traced function from (x, y, multipliers, *args) to [objective, g, h].

    y may be given as a list with each player's part. A player's derivative then touches only its
    own part, which keeps the program of a game from growing with the square of its players.

    Attributes:
        outputs: The shapes of what each of the level's functions returns.
        written: The jaxpr as the user wrote it.
        jaxpr: The one that is solved with.
        differentiable: Whether its derivatives cost about as much as its values.
        gentle: Whether it is known to have no kink in y, rounded or not.
        kinks: How many widths its rounded kinks take.
        kinked: Whether y reaches one of those.
        kinked_in_x: Whether there is one that it does not reach.
    """

    def __init__(
        self, role: str, level: Level, unpack: Callable[..., tuple], inputs: list[Any], extra: int
    ) -> None:
        self.role, self.sign = role, -1.0 if level.maximize else 1.0
        self.cuts = np.cumsum([part.size for part in inputs[1]])[:-1].tolist()
        self.outputs: dict[str, Any] = {"inequalities": None, "equalities": None}
        self.written = self._trace(level, unpack, inputs, extra)
        self.inequalities = Layout(self.outputs["inequalities"]).size
        self.equalities = Layout(self.outputs["equalities"]).size
        check_size("constraints", self.inequalities + self.equalities, MAX_ROWS)
        self._roles = [OUTER, *[INNER] * len(inputs[1]), OUTER, *[FIXED] * (len(inputs) - 3)]
        self.jaxpr = rewriting.rewritten(self.written)
        self.listing = Listing(self.jaxpr)
        self._original = self.listing if self.jaxpr is self.written else Listing(self.written)
        self._strays = indices.strays(self._original)
        self.differentiable = rewriting.has_cheap_derivatives(
            self._original, self._inputs(self._original, OUTER, INNER)
        )
        self._read_degrees(inputs)
        self.gentle = self.quadratic or is_gentle(self.listing, self._inputs(self.listing, INNER))
        self.kinks = self._count_kinks(OUTER, INNER)
        inner = self.kinks and self._count_kinks(INNER)
        self.kinked, self.kinked_in_x = inner > 0, self.kinks > inner
        self.exact = jax.jit(lambda *a: core.jaxpr_as_fun(self.jaxpr)(*self._leaves(*a))[0])
        self.rounded = jax.jit(
            lambda widths, memory, *a: self._round(Widths(widths, memory), self._leaves(*a))
        )

    def _trace(self, level: Level, unpack: Callable[..., tuple], inputs: list, extra: int) -> Any:
        names = ["x", "y"] + ["multipliers"] * level.uses_multipliers
        names += [f"args[{i}]" for i in range(extra)]

        def function(*vectors: Array) -> list[Array]:
            arguments, parts = unpack(level.uses_multipliers, *vectors), []
            for name in ("objective", "inequalities", "equalities"):
                if (user := getattr(level, name)) is not None:
                    label, scalar = f"The {self.role}'s {name}", name == "objective"
                    output = tracing.trace(label, user, names, arguments, scalar)
                    parts += [self.sign * output] if scalar else jax.tree.leaves(output)
                    self.outputs[name] = jax.tree.map(_abstract, output)
            return [join(parts)]

        return jax.make_jaxpr(function)(*inputs)

    def _read_degrees(self, inputs: list[Any]) -> None:
        self.graph, self.values = lower(self.listing, [None] * (len(inputs) - 3))
        sizes = [sum(part.size for part in jax.tree.leaves(entry)) for entry in inputs[:3]]
        self.role_of = np.repeat(["x", "y", "multipliers"], sizes)  # for each variable
        degree = degrees(self.graph, self.role_of == "y")
        self.linear_rows = bool((degree[1:] <= 1).all())  # in y, as are the next two
        self.quadratic = self.linear_rows and bool(degree[0] <= 2)
        self.linear = self.linear_rows and bool(degree[0] <= 1)

    def _inputs(self, listing: Listing, *roles: int) -> list[int]:
        return [n for n, role in zip(listing.inputs, self._roles, strict=True) if role in roles]

    def check_gradient(self) -> None:
        """A follower's gradient must be exact: a certificate cannot rest on differences."""
        if self.differentiable:
            return
        if name := rewriting.without_gradient(self._original, self._inputs(self._original, INNER)):
            raise TypeError(
                f"JAX cannot differentiate the {self.role}'s functions in y, because of a {name}. "
                "Write that step with jax.numpy, or give it a jax.custom_jvp or jax.custom_vjp."
            )

    def check_indices(self, args: Sequence[Any]) -> None:
        """Refuse a constant index past the end of an array, unless its value is masked out."""
        if stray := indices.first_used(self._original, self._strays, args):
            raise ValueError(
                f"One of the {self.role}'s functions reads index {stray.position} of an axis of "
                f"size {stray.size}. Indices count from 0; fix it, or the shape of the Box."
            )

    def announce(self, *inputs: Array) -> None:
        """Run the user's `jax.debug.print` calls at one point. The search leaves them out."""
        if any(equation.primitive.name in PRINTS for equation in equations(self.written)):
            core.jaxpr_as_fun(self.written)(*self._leaves(*jax.lax.stop_gradient(inputs)))

    def split(self, y: Array | list[Array]) -> list[Array]:
        """Each player's part of y."""
        return y if isinstance(y, list) else split_at(y, self.cuts)

    def _leaves(self, x: Array, y: Array | list[Array], *rest: Array) -> list[Array]:
        return [x, *self.split(y), *rest]

    def _round(self, widths: Widths, leaves: Sequence[Array], roles: Any = None) -> Array:
        return Rounder(self.listing, roles or self._roles, widths).run(leaves)[0]

    def _count_kinks(self, *moving: int) -> int:
        if is_gentle(self.listing, self._inputs(self.listing, *moving)):
            return 0

        def taken(*leaves: Array) -> Array:
            roles = [role if role in moving else FIXED for role in self._roles]
            self._round(widths := Widths(), leaves, roles)
            return flattened(widths.taken)

        return int(jax.eval_shape(at_one_probe(taken), *self.jaxpr.in_avals).size)

    def measured_widths(self, *inputs: Array) -> Array:
        """Each kink's typical width. Call it at several points, along the axis `PROBES`."""
        self._round(widths := Widths(), self._leaves(*inputs))
        return flattened(widths.taken)

    def slopes(self, sizes: Array, *inputs: Array) -> Array:
        """The slope of each kink at a point, once it is rounded over these `sizes`."""
        if not self.kinks:
            return sizes
        self._round(widths := Widths(sizes), self._leaves(*inputs))
        return flattened(widths.slopes)


def _abstract(array: Any) -> jax.ShapeDtypeStruct:
    """The shape and dtype of an array."""
    return jax.ShapeDtypeStruct(array.shape, array.dtype)
