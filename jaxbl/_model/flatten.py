"""Trace a problem into its flat form."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import use_abstract_mesh

from jaxbl._jaxpr.skeleton import Pool
from jaxbl._model import lists
from jaxbl._model.captures import Captures
from jaxbl._model.flat import Flat, Multipliers, Source, Stated, as_array
from jaxbl._model.formula import MAX_ROWS, Formula, check_size
from jaxbl._model.integers import integers_of
from jaxbl._model.layout import Layout, Space, space_of
from jaxbl._model.problem import Box, Level, Problem, followers
from jaxbl._model.static import unwrapped
from jaxbl._model.tracing import Written, detached, trace

MAX_VARIABLES = 2**20  # at either level; the plan has lower limits for most solvers


class _Latest:
    """The last trace of a problem, and what its functions closed over then."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._flat: Flat | None = None
        self._captures: Captures | None = None

    def _roots(self) -> list[object]:
        """Return the problem's functions, with any that its variables or its `args` hold."""
        roots: list[object] = [self._source.structure]
        for level in (self._source.problem.leader, *followers(self._source.problem).values()):
            roots += [level.objective, level.inequalities, level.equalities]
            roots += [own for own in jax.tree.leaves(level.variables) if not isinstance(own, Box)]
        return roots

    def flat(self, refresh: bool) -> Flat:
        """Trace again if need be. If that gives the same model, all that is known of it stays."""
        stale = refresh and (self._captures is None or self._captures.may_have_changed())
        if self._flat is None or stale:
            flat = flatten(self._source._replace(edition=object()))
            self._flat = self._flat if self._flat and flat.equals(self._flat) else flat
            self._captures = Captures(self._roots()) if refresh else None
        return self._flat


_latest = functools.lru_cache(maxsize=64)(_Latest)


def flat_form(problem: Problem, args: tuple, refresh: bool = False) -> Flat:
    """Return the flat problem for `args` of this structure and these shapes.

    With `refresh`, it has the values that its functions close over now. Each public function asks
    for that once, before anything else reads the problem.
    """
    leaves, structure = jax.tree.flatten(args)
    avals = (jax.typeof(as_array(leaf)) for leaf in leaves)
    shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals)
    precision = jax.config.values["jax_default_matmul_precision"] or "highest"
    source = Source(problem, structure, shapes, jnp.result_type(float), precision)
    return _latest(source).flat(refresh)


@functools.lru_cache(maxsize=64)
def flatten(source: Source) -> Flat:
    """Trace a problem."""
    with jax.default_matmul_precision(source.precision), use_abstract_mesh(source.mesh):
        if not source.reductions:
            return _flatten(source)
        before = flatten(source._replace(reductions=source.reductions[:-1]))
        after = source.reductions[-1](before)
        changed = dataclasses.replace(after, source=source, original=unreduced(before))
        return before if after is before else changed


def reduced(flat: Flat, reduction: Callable[[Flat], Flat]) -> Flat:
    """The model after one more reduction, which must be hashable."""
    return flatten(flat.source._replace(reductions=(*flat.source.reductions, reduction)))


def unreduced(flat: Flat) -> Flat:
    return flat.original or flat


def _per_player(problem: Problem, items: list[Any]) -> Any:
    """One item for each follower, as the user gave those: in a tuple, or alone."""
    return tuple(items) if isinstance(problem.follower, tuple) else items[0]


def _arguments(
    source: Source, layout: Layout, x: Array, y: Any, rows: Any, rest: Sequence
) -> tuple:
    shown = [] if rows is None else [Multipliers(*rows)]
    return (layout.unpack(x), y, *shown, *unwrapped(source.structure.unflatten(rest)))


def _apart(source: Source, x: Space, layouts: list[Layout]) -> tuple[list[Written], Layout]:
    """Each follower's functions and then the leader's, on vectors; and the multipliers' layout."""
    problem = source.problem

    def traced(role: str, level: Level, multipliers: Layout) -> Written:
        def unpack(own: Array, parts: list[Array], duals: Array, *rest: Array) -> tuple:
            ys = [layout.unpack(part) for layout, part in zip(layouts, parts, strict=True)]
            shown = multipliers.unpack(duals) if level.uses_multipliers else None
            return _arguments(source, x.layout, own, _per_player(problem, ys), shown, rest)

        vectors = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((a.size,), source.dtype), [x, layouts, multipliers]
        )
        return trace(role, level, unpack, [*vectors, *source.shapes])

    written = [traced(role, level, Layout(None)) for role, level in followers(problem).items()]
    kinds = (_per_player(problem, [w.outputs[k] for w in written]) for k in Multipliers._fields)
    multipliers = Layout(Multipliers(*kinds))
    return [*written, traced("leader", problem.leader, multipliers)], multipliers


def _together(source: Source, x: Space, layouts: list[Layout]) -> lists.Together | None:
    if source.apart or len(layouts) == 1:
        return None
    vector = jax.ShapeDtypeStruct((x.size,), source.dtype)
    unpack = functools.partial(_arguments, source, x.layout)
    return lists.together(source.problem, layouts, vector, source.shapes, unpack)


def formulas_of(written: list[Written]) -> tuple[list[Formula], dict[str, Any]]:
    """Their formulas, and the fields of a `Flat` that hold their numbers."""
    written = detached(written)
    pool = Pool([level.jaxpr for level in written])
    formulas = [Formula(level, pool) for level in written]
    hidden, constants = pool.values[: pool.hidden], pool.values[pool.hidden :]
    return formulas, {"hidden": tuple(hidden), "constants": tuple(constants)}


def _flatten(source: Source) -> Flat:
    problem, stated = source.problem, None
    boxes = [level.variables for level in followers(problem).values()]
    layouts = list(map(Layout, boxes))
    check_size("leader variables", Layout(problem.leader.variables).size, MAX_VARIABLES)
    check_size("follower variables", sum(part.size for part in layouts), MAX_VARIABLES)
    x = space_of(problem.leader.variables, source.dtype)
    y = space_of(_per_player(problem, boxes), source.dtype)

    if joined := _together(source, x, layouts):
        (*players, leader, each), numbers = formulas_of(list(joined))
        multipliers = Layout(Multipliers(*map(joined.each.outputs.get, Multipliers._fields)))
        stated = Stated(each)
    else:
        written, multipliers = _apart(source, x, layouts)
        (*players, leader), numbers = formulas_of(written)
    for number, player in enumerate(players):
        player.check_gradient()
        player.check_stops(number, x, y)
    check_size("constraints", multipliers.size + leader.inequalities + leader.equalities, MAX_ROWS)
    player_of = np.arange(len(layouts)).repeat([layout.size for layout in layouts])
    return Flat(
        source=source,
        x=x,
        y=y,
        multipliers=multipliers,
        leader=leader,
        players=tuple(players),
        player_of=player_of,
        several=isinstance(problem.follower, tuple),
        uses_multipliers=problem.leader.uses_multipliers,
        integers=integers_of(players, leader, x, y, player_of),
        stated=stated,
        **numbers,
    )
