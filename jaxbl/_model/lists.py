"""A list of followers that do not interact, traced as one follower that minimises their sum."""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxbl._analysis import sparsity
from jaxbl._arrays import concatenate, split_at
from jaxbl._jaxpr import indices
from jaxbl._jaxpr.batching import Batches, gathered
from jaxbl._jaxpr.listing import Listing
from jaxbl._jaxpr.lowering import lower
from jaxbl._model import tracing
from jaxbl._model.layout import Layout, join
from jaxbl._model.problem import Problem, followers
from jaxbl._model.tracing import Written

KINDS = ("inequalities", "equalities")


class Together(NamedTuple):
    """The levels of such a model."""

    follower: Written
    leader: Written
    each: Written  # gives the objective of each follower, and then all rows


class _Leaves:
    """The leaves of a vector that has a part for each follower. Each is traced as an input."""

    def __init__(self, layouts: Sequence[Layout], dtype: Any) -> None:
        self.shapes = [jax.ShapeDtypeStruct(s, dtype) for own in layouts for s in own.shapes]
        self.vector = jax.ShapeDtypeStruct((sum(own.size for own in layouts),), dtype)
        self._alike: dict[Any, list[int]] = collections.defaultdict(list)
        kinds = (kind for own in layouts for kind in enumerate(own.shapes))
        for leaf, kind in enumerate(kinds):
            self._alike[kind].append(leaf)

    def stacked(self, inputs: Sequence[int], vector: Array) -> list[tuple[list[int], Array]]:
        """As `Batches` takes them."""
        starts, stacks = np.cumsum([0, *(leaf.size for leaf in self.shapes)]), []
        for (_, shape), leaves in self._alike.items():
            places = starts[leaves, None] + np.arange(self.shapes[leaves[0]].size)
            stack = gathered(vector, places.reshape(len(leaves), *shape))
            stacks.append(([inputs[leaf] for leaf in leaves], stack))
        return stacks


def _batched(function: Callable[..., list[Array]], x: Any, leaves: list[_Leaves], args: Any) -> Any:
    """The jaxpr of `function(x, y's leaves, multipliers' leaves, *args)` on vectors.

    None if that would hide a print or an index past the end.
    """
    closed = jax.make_jaxpr(function)(x, *(own.shapes for own in leaves), *args)
    if closed.effects or indices.strays(listing := Listing(closed)):
        return None
    cuts = np.cumsum([1, *(len(own.shapes) for own in leaves)])
    first, *spans, last = (part.tolist() for part in np.split(listing.inputs, cuts))

    def on_vectors(x: Array, y: list[Array], multipliers: Array, *rest: Array) -> list[Array]:
        parts = zip(leaves, spans, (*y, multipliers), strict=True)
        stacked = [pair for own, inputs, vector in parts for pair in own.stacked(inputs, vector)]
        single = dict(zip(first + last, (x, *rest), strict=True))
        return [join([Batches(listing, single, stacked).joined(listing.outputs)])]

    return jax.make_jaxpr(on_vectors)(x, [leaves[0].vector], leaves[1].vector, *args)


def _is_separate(jaxpr: Any, sizes: Sequence[int], owners: np.ndarray) -> bool:
    """Whether each output reads only the y of its owner, given the size of each follower's."""
    listing = Listing(jaxpr)
    graph = lower(listing, [None] * (len(listing.inputs) - 3))[0]
    movers = np.repeat(np.arange(-1, len(sizes)), [graph.variables - sum(sizes), *sizes])
    try:
        outputs, variables = sparsity.jacobian(graph, movers >= 0).nonzero()
    except sparsity.TooDense:
        return False
    return bool((owners[outputs] == movers[variables]).all())


def together(
    problem: Problem,
    layouts: list[Layout],
    x: Any,
    args: Sequence[Any],
    unpack: Callable[..., tuple],
) -> Together | None:
    """The model with one follower, unless its followers interact.

    Args:
        problem: It has a list of them.
        layouts: Those of their variables.
        x: The shape of the leader's vector.
        args: The shapes of the leaves of `args`.
        unpack: From x's vector, y, the multipliers or None, and those leaves, to the arguments.
    """
    y, shapes = _Leaves(layouts, x.dtype), list[dict[str, Any]]()

    def trees(layouts: Sequence[Layout], leaves: Sequence[Array]) -> tuple:
        rest = iter(leaves)
        return tuple(layout.tree(rest) for layout in layouts)

    def theirs(x: Array, y: list[Array], _: list[Array], *rest: Array) -> list[Array]:
        arguments = unpack(x, trees(layouts, y), None, rest)
        outputs = [tracing.outputs(*level, arguments) for level in followers(problem).items()]
        shapes.extend(map(tracing.shapes_of, outputs))
        return jax.tree.leaves([[own[name] for own in outputs] for name in ("objective", *KINDS)])

    if (each := _batched(theirs, x, [y, _Leaves([], x.dtype)], args)) is None:
        return None
    count, rows = len(layouts), [[Layout(own[kind]) for own in shapes] for kind in KINDS]
    sizes = [1] * count + [layout.size for kind in rows for layout in kind]
    owners = np.tile(np.arange(count), 3).repeat(sizes)
    if not _is_separate(each, [layout.size for layout in layouts], owners):
        return None

    def ours(x: Array, y: list[Array], duals: list[Array], *rest: Array) -> list[Array]:
        both = trees([*rows[0], *rows[1]], duals)
        shown = (both[:count], both[count:]) if problem.leader.uses_multipliers else None
        outputs = tracing.outputs(
            "leader", problem.leader, unpack(x, trees(layouts, y), shown, rest)
        )
        shapes.append(tracing.shapes_of(outputs))
        return jax.tree.leaves(list(outputs.values()))

    def summed(*inputs: Any) -> list[Array]:
        (outputs,) = Listing(each).run(jax.tree.leaves(inputs))
        objectives, rest = split_at(outputs, [count])
        return [concatenate([objectives.sum(keepdims=True), rest])]

    if (leader := _batched(ours, x, [y, _Leaves([*rows[0], *rows[1]], x.dtype)], args)) is None:
        return None
    kinds = {kind: tuple(own[kind] for own in shapes[:count]) for kind in KINDS}
    return Together(
        follower=Written("follower", 1.0, jax.make_jaxpr(summed)(*each.in_avals), kinds, 1),
        leader=Written("leader", tracing.sign_of(problem.leader), leader, shapes[-1], 1),
        each=Written("follower", 1.0, each, kinds, 1),
    )
