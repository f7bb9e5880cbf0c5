"""The flat, minimising form of a problem. Signs, pytrees and games are dealt with here, once."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, use_abstract_mesh
from numpy.typing import NDArray

from jaxbl._arrays import PyTree, split_at
from jaxbl._jaxpr.composition import Composition
from jaxbl._jaxpr.fingerprint import digest
from jaxbl._jaxpr.outline import Outline
from jaxbl._jaxpr.skeleton import Pool
from jaxbl._model.formula import MAX_ROWS, Formula, check_size
from jaxbl._model.integers import Integers, integers_of
from jaxbl._model.layout import Layout, Space, join, space_of
from jaxbl._model.problem import Level, Problem, followers
from jaxbl._model.static import unwrapped
from jaxbl._model.tracing import Written, detached, trace
from jaxbl._solvers.nonlinear import Bounds

MAX_VARIABLES = 2**20  # at either level; the plan has lower limits for most solvers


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

    @property
    def args(self) -> tuple[Any, ...]:
        """What a `Formula` takes after its variables."""
        return self.data + self.constants


def _as_array(leaf: Any) -> Any:
    """A leaf of `args`, with floats in the working dtype."""
    if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
        return leaf
    dtype = jnp.result_type(float)
    return jnp.asarray(leaf, dtype) if isinstance(leaf, Array) else np.asarray(leaf, dtype)


class Source(NamedTuple):
    """A problem, and the context in which its functions are traced."""

    problem: Problem
    structure: Any  # of the pytree `args`
    shapes: tuple[Any, ...]  # of its leaves
    dtype: np.dtype
    precision: str  # of matrix products
    mesh: AbstractMesh = AbstractMesh((), ())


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
    player_of: NDArray[np.int_]  # who moves each entry of y
    several: bool  # whether the user gave a list of followers
    uses_multipliers: bool
    integers: Integers | None  # the followers', if they have any
    hidden: tuple[Array, ...]  # what the functions close over that is traced, or on other hosts
    constants: tuple[Any, ...]  # their other numbers
    outline: Outline | None = None  # the follower's, if its solver keeps slopes for its kinks

    @functools.cached_property
    def key(self) -> str | None:
        """Equal for models that can share a compiled program; None if this one cannot."""
        formulas = (*self.players, self.leader)
        if not all(formula.fingerprint for formula in formulas):
            return None
        source = self.source
        shapes = (self.multipliers.shapes, self.several, self.uses_multipliers)
        setting = (
            source.dtype,
            source.precision,
            source.mesh,
            len(source.shapes),
            len(self.hidden),
        )
        variables = [*self.x.key, *self.y.key, *(self.integers or ())]
        return digest([setting, shapes, *variables, *(formula.key for formula in formulas)])

    def numbers(self, args: tuple) -> Numbers:
        """The model's numbers, and those of the user's `args`."""
        data = (*map(_as_array, jax.tree.leaves(args)), *self.hidden)
        return Numbers(data=data, constants=self.constants, x=self.x.numbers, y=self.y.numbers)

    def given(self, numbers: Numbers) -> "Flat":
        """The model with these bounds."""
        return dataclasses.replace(self, x=self.x.given(*numbers.x), y=self.y.given(*numbers.y))

    @property
    def inequalities(self) -> int:
        return sum(player.inequalities for player in self.players)

    @property
    def rows(self) -> int:
        """The number of follower constraints, bounds aside."""
        return self.multipliers.size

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
        self.leader.announce(x, y, multipliers[: self.rows], *args)
        for player in self.players:
            player.announce(x, y, jnp.zeros(0), *args)

    def signed(self, values: Array) -> Any:
        """The players' minimised objectives, in the user's signs and structure."""
        signed = tuple(player.sign * values[i] for i, player in enumerate(self.players))
        return signed if self.several else signed[0]

    def shown(self, multipliers: Any) -> Any:
        """The leaves of the multipliers that users get. An integer follower has none."""
        return self.multipliers.pieces(multipliers + np.nan if self.integers else multipliers)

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
        for i, player in enumerate(self.players):
            inputs = (x, [*rivals[:i], own[i], *rivals[i + 1 :]], jnp.zeros(0), *args)
            rounded = rounding and player.kinks
            outputs.append(
                player.rounded(*rounding[i], *inputs) if rounded else player.exact(*inputs)
            )
        if not self.is_game:
            return outputs[0]
        parts = [
            split_at(o, [1, 1 + p.inequalities]) for o, p in zip(outputs, self.players, strict=True)
        ]
        return join([part[kind] for kind in range(3) for part in parts])


def flat_form(problem: Problem, args: tuple, anew: bool = False) -> Flat:
    """The flat problem for `args` of this structure and these shapes.

    Traced `anew`, it has the values that closed-over arrays hold now.
    """
    leaves, structure = jax.tree.flatten(args)
    avals = (jax.typeof(_as_array(leaf)) for leaf in leaves)
    shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals)
    precision = jax.config.values["jax_default_matmul_precision"] or "highest"
    dtype = jnp.result_type(float)
    return (flatten.__wrapped__ if anew else flatten)(
        Source(
            problem=problem, structure=structure, shapes=shapes, dtype=dtype, precision=precision
        )
    )


@functools.lru_cache(maxsize=64)
def flatten(source: Source) -> Flat:
    """Trace a problem."""
    with jax.default_matmul_precision(source.precision), use_abstract_mesh(source.mesh):
        return _flatten(source)


def _per_player(problem: Problem, items: list[Any]) -> Any:
    """One item for each follower, as the user gave those: in a tuple, or alone."""
    return tuple(items) if isinstance(problem.follower, tuple) else items[0]


def _traced(source: Source, x: Space, layouts: list[Layout]) -> tuple[list[Written], Layout]:
    """Each follower's functions and then the leader's, on vectors; and the multipliers' layout."""
    problem, structure = source.problem, source.structure

    def traced(role: str, level: Level, multipliers: Layout) -> Written:
        def unpack(
            with_multipliers: bool, own: Array, parts: list[Array], duals: Array, *rest: Array
        ) -> tuple:
            ys = [layout.unpack(part) for layout, part in zip(layouts, parts, strict=True)]
            shown = [multipliers.unpack(duals)] if with_multipliers else []
            args = unwrapped(structure.unflatten(rest))
            return (x.layout.unpack(own), _per_player(problem, ys), *shown, *args)

        vectors = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((a.size,), source.dtype), [x, layouts, multipliers]
        )
        return trace(role, level, unpack, [*vectors, *source.shapes], len(structure.children()))

    written = [traced(role, level, Layout(None)) for role, level in followers(problem).items()]
    kinds = (_per_player(problem, [w.outputs[k] for w in written]) for k in Multipliers._fields)
    multipliers = Layout(Multipliers(*kinds))
    return detached([*written, traced("leader", problem.leader, multipliers)]), multipliers


def _flatten(source: Source) -> Flat:
    problem = source.problem
    boxes = [level.variables for level in followers(problem).values()]
    layouts = list(map(Layout, boxes))
    check_size("leader variables", Layout(problem.leader.variables).size, MAX_VARIABLES)
    check_size("follower variables", sum(part.size for part in layouts), MAX_VARIABLES)
    x = space_of(problem.leader.variables, source.dtype)
    y = space_of(_per_player(problem, boxes), source.dtype)

    written, multipliers = _traced(source, x, layouts)
    pool = Pool([level.jaxpr for level in written])
    *players, leader = (Formula(level, pool) for level in written)
    for player in players:
        player.check_gradient()
    check_size("constraints", multipliers.size + leader.inequalities + leader.equalities, MAX_ROWS)
    return Flat(
        source=source,
        x=x,
        y=y,
        multipliers=multipliers,
        leader=leader,
        players=tuple(players),
        player_of=np.arange(len(layouts)).repeat([layout.size for layout in layouts]),
        several=isinstance(problem.follower, tuple),
        uses_multipliers=problem.leader.uses_multipliers,
        integers=integers_of(players, x, y),
        hidden=tuple(pool.values[: pool.hidden]),
        constants=tuple(pool.values[pool.hidden :]),
    )
