"""The flat, minimising form of a problem. Signs, pytrees and games are dealt with here, once."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh
from numpy.typing import NDArray

from jaxbl._arrays import PyTree, concatenate, split_at
from jaxbl._jaxpr.composition import Composition
from jaxbl._jaxpr.fingerprint import digest
from jaxbl._jaxpr.outline import Outline
from jaxbl._model.formula import Formula
from jaxbl._model.integers import Integers
from jaxbl._model.layout import Layout, Space, join
from jaxbl._model.problem import Problem, followers
from jaxbl._model.tracing import sign_of
from jaxbl._solvers.nonlinear import Bounds


class Multipliers(NamedTuple):
    """The follower's multipliers, from L = f + λ·g + ν·h with the follower as a minimiser.

    Each field has the structure that the follower's function returns, or is None where there is
    no such function. With several followers it is a tuple with one entry for each.
    """

    inequalities: PyTree
    equalities: PyTree


class Numbers(NamedTuple):
    """All that a compiled program takes as data."""

    data: tuple[Any, ...]  # the leaves of the user's args, then `Flat.hidden`; these have tangents
    constants: tuple[Any, ...]
    x: tuple[Any, Any, Any]  # `Space.numbers`
    y: tuple[Any, Any, Any]
    weights: Array | None = None  # `Flat.weights`

    @property
    def args(self) -> tuple[Any, ...]:
        """What a `Formula` takes after its variables."""
        return self.data + self.constants


def as_array(leaf: Any) -> Any:
    """A leaf of `args`, with floats in the working dtype."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    if (
        isinstance(leaf, Array | jax.ShapeDtypeStruct)
        and leaf.dtype == dtype
        and not leaf.weak_type
    ):
        return leaf
    if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
        return leaf
    return jnp.asarray(leaf, dtype) if isinstance(leaf, Array) else np.asarray(leaf, dtype)


class Source(NamedTuple):
    """A problem, and the context in which its functions are traced."""

    problem: Problem
    structure: Any  # of the pytree `args`
    shapes: tuple[Any, ...]  # of its leaves
    dtype: np.dtype
    precision: str  # of matrix products
    mesh: AbstractMesh = AbstractMesh((), ())
    apart: bool = False  # whether a list of followers stays a game even if they do not interact
    reductions: tuple[Callable[["Flat"], "Flat"], ...] = ()  # applied in this order
    edition: object = None  # tells apart traces between which closed-over values have changed


class Stated(NamedTuple):
    """The way back to the user's followers, from one that joins them or has their kinks lifted.

    The variables of kinks come after the user's y, and their rows before the user's.
    """

    outputs: Formula  # [each follower's objective, inequalities, equalities]
    kinks: Formula | None = None  # the values of those variables at the user's y
    divisors: Formula | None = None  # by which each of the user's rows is divided, if any is
    # If the leader was rewritten, this is the user's, of the user's y and multipliers.
    leader: Formula | None = None
    cones: tuple[int, ...] = ()  # the rows that are convex by construction


@dataclasses.dataclass(frozen=True, eq=False)
class Flat:
    """A problem in vectors. A single follower is a game of one player.

    The followers' outputs are ordered [objectives, inequalities, equalities], and so are the
    leader's. The multipliers are ordered [inequalities, equalities].
    """

    source: Source
    x: Space
    y: Space
    multipliers: Layout
    leader: Formula
    players: tuple[Formula, ...]
    player_of: NDArray[np.int_]  # which of the user's followers moves each entry of their y
    several: bool  # whether the user gave a list of followers
    uses_multipliers: bool
    integers: Integers | None  # the followers', if they have any
    hidden: tuple[Array, ...]  # what the functions close over that is traced, or on other hosts
    constants: tuple[Any, ...]  # their other numbers
    stated: Stated | None = None
    original: "Flat | None" = None  # the model before any reduction
    weights: Array | None = None  # Joined followers' objectives have these weights, or all have 1.
    outline: Outline | None = None  # the follower's, if its solver keeps slopes for its kinks

    @functools.cached_property
    def key(self) -> str | None:
        """Equal for models that can share a compiled program; None if this one cannot."""
        formulas = (*self.players, self.leader, *filter(None, (self.stated or ())[:-1]))
        original = self.original is None or self.original.key
        if not (original and all(formula.fingerprint for formula in formulas)):
            return None
        source = self.source
        shapes = (self.multipliers.shapes, self.several, self.uses_multipliers, self.signs)
        setting = (
            source.dtype,
            source.precision,
            source.mesh,
            len(source.shapes),
            len(self.hidden),
        )
        variables = [*self.x.key, *self.y.key, self.player_of]
        variables += self.integers.key if self.integers else []
        return digest([setting, shapes, *variables, *(formula.key for formula in formulas)])

    def equals(self, other: "Flat") -> bool:
        """Whether another trace of the same problem gave the same functions and numbers."""
        if self.key is None or self.key != other.key:
            return False
        if self.multipliers.structure != other.multipliers.structure:
            return False
        pairs = zip(self.constants, other.constants, strict=False)
        same = (a is b or (isinstance(a, np.ndarray) and np.array_equal(a, b)) for a, b in pairs)
        return all(same) and all(map(operator.is_, self.hidden, other.hidden))

    def numbers(self, args: tuple) -> Numbers:
        """The model's numbers, and those of the user's `args`."""
        data = (*map(as_array, jax.tree.leaves(args)), *self.hidden)
        return Numbers(data=data, constants=self.constants, x=self.x.numbers, y=self.y.numbers)

    def given(self, numbers: Numbers) -> "Flat":
        """Return the model with these bounds and weights."""
        x, y = self.x.given(*numbers.x), self.y.given(*numbers.y)
        return dataclasses.replace(self, x=x, y=y, weights=numbers.weights)

    @property
    def inequalities(self) -> int:
        return sum(player.inequalities for player in self.players)

    @property
    def rows(self) -> int:
        """The number of follower constraints, bounds aside."""
        return sum(player.inequalities + player.equalities for player in self.players)

    @property
    def added_rows(self) -> int:
        """How many of them are not the user's."""
        return self.rows - self.multipliers.size

    @functools.cached_property
    def signs(self) -> tuple[float, ...]:
        """Those of the user's followers."""
        return tuple(map(sign_of, followers(self.source.problem).values()))

    @property
    def is_joined(self) -> bool:
        """Whether its one follower stands for several of the user's."""
        return len(self.signs) > len(self.players)

    @property
    def member_of_row(self) -> NDArray[np.int_]:
        """Return, for each row of followers that were joined, the follower that it belongs to."""
        assert self.stated is not None
        kinds = (self.stated.outputs.written.outputs[kind] for kind in Multipliers._fields)
        counts = [Layout(rows).size for kind in kinds for rows in kind]
        return np.tile(np.arange(len(self.signs)), 2).repeat(counts)

    @property
    def duals(self) -> int:
        """The number of multipliers in a point: one for each row, and then any slopes of kinks."""
        return self.rows + (self.outline.slopes if self.outline else 0)

    @property
    def size(self) -> int:
        """That of a point [x; y; multipliers]."""
        return self.x.size + self.y.size + self.duals

    def split(self, point: Array) -> list[Array]:
        """A point's x, y and multipliers."""
        return split_at(point, [self.x.size, self.x.size + self.y.size])

    @property
    def is_game(self) -> bool:
        return len(self.players) > 1

    @property
    def only_integers(self) -> bool:
        """Whether the followers have no continuous variable to move."""
        return self.integers is not None and not self.integers.mixed

    @property
    def quadratic(self) -> bool:
        """Whether every follower solves a linear or a quadratic program."""
        return all(player.degree.quadratic for player in self.players)

    @property
    def kinked(self) -> bool:
        """Whether a follower's functions have kinks in y."""
        return any(player.kinks_in_y for player in self.players)

    @property
    def smooth(self) -> bool:
        """Whether they are known to have none, not even one that is not rounded."""
        return all(player.smooth for player in self.players)

    @property
    def closes_over_shards(self) -> bool:
        values = (v for f in (*self.players, self.leader) for v in f.written.jaxpr.consts)
        return any(isinstance(v, Array) and not jax.typeof(v).sharding.mesh.empty for v in values)

    @property
    def bounds(self) -> Bounds:
        """Those of [x; y; multipliers]."""
        signs = Bounds.of_multipliers(self.inequalities, self.rows)
        return Bounds.joined(self.x.bounds, self.y.bounds, signs)

    @property
    def owners(self) -> NDArray[np.bool_] | None:
        """For a game: which entries of y belong to the player of each follower output."""
        if not self.is_game:
            return None
        order = np.arange(len(self.players))
        rows = [
            order.repeat([getattr(p, kind) for p in self.players]) for kind in Multipliers._fields
        ]
        return np.concatenate([order, *rows])[:, None] == self.player_of

    def composition(self, outline: Outline) -> Composition:
        """A single follower, for a proof of convexity. The signs of its bounds count too."""
        listing = self.players[0].listing
        return Composition(listing, listing.inputs[1], outline, self.y.positive, self.inequalities)

    def check_indices(self, args: Sequence[Any]) -> None:
        for formula in (*self.players, self.leader):
            formula.check_indices(args)

    def announce(self, x: Array, y: Array, multipliers: Array, args: Sequence[Array]) -> None:
        """Run the user's prints at one point."""
        leader, players = (self.original or self).leader, (self.original or self).players
        own = multipliers[self.added_rows : self.rows] / self.divisors(x, y, args)
        leader.announce(x, y[: self.y.layout.size], own, *args)
        for player in players:
            player.announce(x, y[: self.y.layout.size], own[:0], *args)

    def as_written(self, x: Array, y: Array, args: Sequence[Array]) -> Array:
        """The user's followers' [minimised objectives, inequalities, equalities]."""
        if self.stated is None:
            return self.follower(x, y, args)
        return self.stated.outputs.exact(x, y, jnp.zeros(0), *args)

    def leader_as_written(
        self, x: Array, y: Array, multipliers: Array, args: Sequence[Array]
    ) -> Array:
        """Return the user's leader's [minimised objective, inequalities, equalities]."""
        if self.stated is None or self.stated.leader is None:
            return self.leader.exact(x, y, multipliers[: self.rows], *args)
        own = multipliers[self.added_rows : self.rows] / self.divisors(x, y, args)
        return self.stated.leader.exact(x, y[: self.y.layout.size], own, *args)

    def values(self, x: Array, y: Array, args: Sequence[Array]) -> Array:
        """Those objectives."""
        return self.as_written(x, y, args)[: len(self.signs)]

    @property
    def value_layout(self) -> Layout:
        scalar = jax.ShapeDtypeStruct((), self.source.dtype)
        return Layout((scalar,) * len(self.signs) if self.several else scalar)

    def signed(self, values: Array) -> Any:
        """The parcel of those objectives, in the user's signs."""
        return self.value_layout.parcel(values * np.array(self.signs, self.source.dtype))

    def completed(self, x: Array, y: Array, args: Sequence[Array]) -> Array:
        """The user's y, with the variables of any kinks."""
        if self.stated is None or self.stated.kinks is None:
            return y
        padded = jnp.pad(y, (0, self.y.size - len(y)))
        return concatenate([y, self.stated.kinks.exact(x, padded, jnp.zeros(0), *args)])

    def divisors(self, x: Array, y: Array, args: Sequence[Array]) -> Array | float:
        """The ratios of the multipliers of the user's rows, here and as they were written."""
        if self.stated is None or self.stated.divisors is None:
            return 1.0
        return self.stated.divisors.exact(x, y, jnp.zeros(0), *args)

    def shown(self, x: Any, y: Any, multipliers: Any, args: Sequence[Array]) -> Any:
        """The parcel of the multipliers that users get. An integer follower has none."""
        own = multipliers[self.added_rows : self.rows] / self.divisors(x, y, args)
        return self.multipliers.parcel(own + np.nan if self.integers else own)

    def follower(
        self,
        x: Array,
        y: Array,
        args: Sequence[Array],
        others: Array | None = None,
        rounding: Sequence[tuple[Array, Array | None]] = (),
    ) -> Array:
        """The followers' outputs, each player seeing its rivals at `others` if that is given.

        `rounding` holds the widths and the remembered slopes of each player's kinks.
        """
        outputs, own = [], self.leader.split(y)
        rivals = own if others is None or not self.is_game else self.leader.split(others)
        separate = (self.stated.outputs,) if self.stated and self.weights is not None else None
        for i, player in enumerate(separate or self.players):
            inputs = (x, [*rivals[:i], own[i], *rivals[i + 1 :]], jnp.zeros(0), *args)
            rounded = rounding and player.kinks
            outputs.append(
                player.rounded(*rounding[i], *inputs) if rounded else player.exact(*inputs)
            )
        if self.weights is not None:
            objectives, rows = split_at(outputs[0], [len(self.weights)])
            return concatenate([(self.weights * objectives).sum(keepdims=True), rows])
        if not self.is_game:
            return outputs[0]
        parts = [
            split_at(o, [1, 1 + p.inequalities]) for o, p in zip(outputs, self.players, strict=True)
        ]
        return join([part[kind] for kind in range(3) for part in parts])
