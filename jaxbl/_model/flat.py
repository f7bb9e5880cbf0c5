"""The flat, minimising form of a problem. Signs, pytrees and games are dealt with here, once."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from numpy.typing import NDArray

from jaxbl._arrays import split_at
from jaxbl._model import kinks, tracing
from jaxbl._model.layout import Layout, Space, join, space_of
from jaxbl._model.problem import Level, Problem, followers
from jaxbl._structure.degree import degrees
from jaxbl._structure.listing import Listing
from jaxbl._structure.lowering import lower

# Past these sizes a solve would run for hours or exhaust memory, so it is refused at once.
MAX_LEADER_VARIABLES = 10_000
MAX_FOLLOWER_VARIABLES = 100_000
MAX_ROWS = 100_000


class Multipliers(NamedTuple):
    """The follower's multipliers, from L = f + λ·g + ν·h with the follower as a minimiser.

    Each field has the structure that the follower's function returns, or is None where there is
    no such function. With several followers it is a tuple with one entry for each.
    """

    inequalities: Any
    equalities: Any


class Formula:
    """One level as a traced function from (x, y, multipliers, *args) to [objective, g, h].

    y may be given as a list with each player's part. A player's derivative then touches only its
    own part, which keeps the program of a game from growing with the square of its players.
    """

    def __init__(
        self, role: str, level: Level, unpack: Callable[..., tuple], inputs: list[Any], extra: int
    ) -> None:
        names = ["x", "y"] + ["multipliers"] * level.uses_multipliers
        names += [f"args[{i}]" for i in range(extra)]
        self.cuts = np.cumsum([part.size for part in inputs[1]])[:-1].tolist()
        self.sign = -1.0 if level.maximize else 1.0
        self.outputs: dict[str, Any] = {"inequalities": None, "equalities": None}

        def function(*vectors: Array) -> list[Array]:
            arguments, parts = unpack(level.uses_multipliers, *vectors), []
            for name in ("objective", "inequalities", "equalities"):
                if (user := getattr(level, name)) is not None:
                    label, scalar = f"The {role}'s {name}", name == "objective"
                    output = tracing.trace(label, user, names, arguments, scalar)
                    parts += [self.sign * output] if scalar else jax.tree.leaves(output)
                    self.outputs[name] = jax.tree.map(_abstract, output)
            return [join(parts)]

        self.jaxpr = jax.make_jaxpr(function)(*inputs)
        tracing.check_indices(role, self.jaxpr.jaxpr)
        position = [i for i, entry in enumerate(inputs) for _ in jax.tree.leaves(entry)]
        in_y = [i == 1 for i in position]
        self.listing = Listing(self.jaxpr)
        self.graph, self.values = lower(self.listing, [None] * (len(inputs) - 3))
        sizes = [sum(part.size for part in jax.tree.leaves(entry)) for entry in inputs[:3]]
        self.role_of = np.repeat(["x", "y", "multipliers"], sizes)  # for each variable
        degree = degrees(self.graph, self.role_of == "y")
        self.linear_rows = bool((degree[1:] <= 1).all())  # in y, as are the next two
        self.quadratic = self.linear_rows and bool(degree[0] <= 2)
        self.linear = self.linear_rows and bool(degree[0] <= 1)
        self.inequalities = Layout(self.outputs["inequalities"]).size
        self.equalities = Layout(self.outputs["equalities"]).size
        self.differentiable = tracing.is_differentiable(self.jaxpr, position.index(2))
        self.moving = [i < 3 for i in position]
        self.kinks = self._count_kinks(inputs, self.moving)
        self.kinked = bool(self.kinks and self._count_kinks(inputs, in_y))
        self.exact = jax.jit(lambda *a: core.jaxpr_as_fun(self.jaxpr)(*self._leaves(*a))[0])
        self.rounded = jax.jit(self._rounded)

    def _count_kinks(self, inputs: list[Any], moving: list[bool]) -> int:
        if not self.differentiable:
            return 0
        return jax.eval_shape(
            lambda *a: kinks.survey(self.jaxpr, self._leaves(*a), moving, None)[0], *inputs
        ).size

    def split(self, y: Array | list[Array]) -> list[Array]:
        """Each player's part of y."""
        return y if isinstance(y, list) else split_at(y, self.cuts) if self.cuts else [y]

    def _leaves(self, x: Array, y: Array | list[Array], *rest: Array) -> list[Array]:
        return [x, *self.split(y), *rest]

    def distances(self, *inputs: Array) -> Array:
        """How far a point is from each of the function's kinks."""
        return kinks.survey(self.jaxpr, self._leaves(*inputs), self.moving, None)[0]

    def slopes(self, widths: Array, *inputs: Array) -> Array:
        """The slope of each rounded kink at a point."""
        return (
            kinks.survey(self.jaxpr, self._leaves(*inputs), self.moving, widths)[1]
            if self.kinks
            else widths
        )

    def _rounded(self, widths: Array, memory: Array | None, *inputs: Array) -> Array:
        if not self.differentiable:
            return tracing.with_finite_differences(self.exact)(*inputs)
        rounder = kinks.Rounder(widths, memory)
        return rounder.run(self.jaxpr, self._leaves(*inputs), self.moving)[0][0]


@dataclasses.dataclass(frozen=True, eq=False)
class Flat:
    """A problem in vectors. A single follower is a game of one player.

    The followers' outputs are ordered [objectives, inequalities, equalities], and so are the
    leader's. The multipliers are ordered [inequalities, equalities].
    """

    x: Space
    y: Space
    multipliers: Layout
    leader: Formula
    players: tuple[Formula, ...]
    player_of: NDArray[np.int_]  # who moves each entry of y
    several: bool  # whether the user gave a list of followers
    uses_multipliers: bool

    @property
    def inequalities(self) -> int:
        return sum(player.inequalities for player in self.players)

    @property
    def rows(self) -> int:
        """The number of follower constraints, bounds aside."""
        return self.multipliers.size

    @property
    def is_game(self) -> bool:
        return len(self.players) > 1

    @property
    def quadratic(self) -> bool:
        """Whether every follower solves a linear or a quadratic program."""
        return all(player.quadratic for player in self.players)

    @property
    def kinked(self) -> bool:
        """Whether a follower's functions have kinks in y."""
        return any(player.kinked for player in self.players)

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

    def signed(self, values: Array) -> Any:
        """The players' minimised objectives, in the user's signs and structure."""
        signed = tuple(player.sign * values[i] for i, player in enumerate(self.players))
        return signed if self.several else signed[0]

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


def _abstract(array: Any) -> jax.ShapeDtypeStruct:
    """The shape and dtype of an array."""
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"The problem has {size:,} {what}, and jaxbl stops at {limit:,}. Reduce the model, "
            "or use a local method that follows hypergradients."
        )


@functools.lru_cache(maxsize=64)
def flatten(problem: Problem, structure: Any, shapes: tuple[Any, ...], dtype: Any) -> Flat:
    """Trace `problem` for `args` of this tree structure and these leaf shapes."""
    levels = followers(problem)
    several = isinstance(problem.follower, tuple)

    def per_player(items: list[Any]) -> Any:
        return tuple(items) if several else items[0]

    x = space_of(problem.leader.variables, dtype)
    y = space_of(per_player([level.variables for level in levels.values()]), dtype)
    _check_size("leader variables", x.size, MAX_LEADER_VARIABLES)
    _check_size("follower variables", y.size, MAX_FOLLOWER_VARIABLES)

    layouts = [Layout(level.variables) for level in levels.values()]

    def formula(role: str, level: Level, multipliers: Layout) -> Formula:
        def unpack(
            with_multipliers: bool, own: Array, parts: list[Array], duals: Array, *rest: Array
        ) -> tuple:
            theirs = per_player(
                [layout.unpack(part) for layout, part in zip(layouts, parts, strict=True)]
            )
            shown = [multipliers.unpack(duals)] if with_multipliers else []
            return (x.layout.unpack(own), theirs, *shown, *structure.unflatten(rest))

        vectors = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((a.size,), dtype), [x, layouts, multipliers]
        )
        return Formula(role, level, unpack, [*vectors, *shapes], len(structure.children()))

    players = tuple(formula(role, level, Layout(None)) for role, level in levels.items())
    for role, player in zip(levels, players, strict=True):
        if not player.differentiable:
            raise TypeError(
                f"JAX cannot differentiate the {role}'s functions twice. Replace callbacks and "
                "lax.while_loop by jax.numpy and lax.scan, or give them a jax.custom_jvp."
            )
    kinds = [per_player([p.outputs[kind] for p in players]) for kind in Multipliers._fields]
    multipliers = Layout(Multipliers(*kinds))
    leader = formula("leader", problem.leader, multipliers)
    _check_size("constraints", multipliers.size + leader.inequalities + leader.equalities, MAX_ROWS)
    player_of = np.arange(len(layouts)).repeat([layout.size for layout in layouts])
    return Flat(
        x, y, multipliers, leader, players, player_of, several, problem.leader.uses_multipliers
    )
