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

from jaxbl._arrays import split_at
from jaxbl._model.formula import MAX_ROWS, Formula, check_size
from jaxbl._model.layout import Layout, Space, join, space_of
from jaxbl._model.problem import Level, Problem, followers
from jaxbl._model.rewriting import is_sharded

MAX_LEADER_VARIABLES = 10_000
MAX_FOLLOWER_VARIABLES = 100_000


class Multipliers(NamedTuple):
    """The follower's multipliers, from L = f + λ·g + ν·h with the follower as a minimiser.

    Each field has the structure that the follower's function returns, or is None where there is
    no such function. With several followers it is a tuple with one entry for each.
    """

    inequalities: Any
    equalities: Any


class Setting(NamedTuple):
    """The context in which the user's functions are traced."""

    precision: str  # of matrix products
    mesh: AbstractMesh = AbstractMesh((), ())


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
    def gentle(self) -> bool:
        """Whether they are known to have none, not even one that is not rounded."""
        return all(player.gentle for player in self.players)

    @property
    def closes_over_shards(self) -> bool:
        formulas = (*self.players, self.leader)
        return any(is_sharded(value) for f in formulas for value in f.written.consts)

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

    def check_indices(self, args: Sequence[Any]) -> None:
        for formula in (*self.players, self.leader):
            formula.check_indices(args)

    def announce(self, x: Array, y: Array, multipliers: Array, args: Sequence[Array]) -> None:
        """Run the user's prints at one point."""
        self.leader.announce(x, y, multipliers, *args)
        for player in self.players:
            player.announce(x, y, jnp.zeros(0), *args)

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


@functools.lru_cache(maxsize=64)
def flatten(
    problem: Problem, structure: Any, shapes: tuple[Any, ...], dtype: Any, setting: Setting
) -> Flat:
    """Trace `problem` for `args` of this tree structure and these leaf shapes."""
    with jax.default_matmul_precision(setting.precision), use_abstract_mesh(setting.mesh):
        return _flatten(problem, structure, shapes, dtype)


def _flatten(problem: Problem, structure: Any, shapes: tuple[Any, ...], dtype: Any) -> Flat:
    levels = followers(problem)
    several = isinstance(problem.follower, tuple)

    def per_player(items: list[Any]) -> Any:
        return tuple(items) if several else items[0]

    layouts = [Layout(level.variables) for level in levels.values()]
    check_size("leader variables", Layout(problem.leader.variables).size, MAX_LEADER_VARIABLES)
    check_size("follower variables", sum(part.size for part in layouts), MAX_FOLLOWER_VARIABLES)
    x = space_of(problem.leader.variables, dtype)
    y = space_of(per_player([level.variables for level in levels.values()]), dtype)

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
    for player in players:
        player.check_gradient()
    kinds = [per_player([p.outputs[kind] for p in players]) for kind in Multipliers._fields]
    multipliers = Layout(Multipliers(*kinds))
    leader = formula("leader", problem.leader, multipliers)
    check_size("constraints", multipliers.size + leader.inequalities + leader.equalities, MAX_ROWS)
    player_of = np.arange(len(layouts)).repeat([layout.size for layout in layouts])
    return Flat(
        x, y, multipliers, leader, players, player_of, several, problem.leader.uses_multipliers
    )
