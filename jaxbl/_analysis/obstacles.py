"""What keeps a follower from the fast solvers, in the words of the user's own code."""

import inspect
import itertools
import os
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxbl._analysis.curvature import are_convex, curvatures, ranges
from jaxbl._analysis.degree import node_degrees
from jaxbl._analysis.lifting import epigraphs
from jaxbl._jaxpr.graph import Graph
from jaxbl._jaxpr.listing import Operation
from jaxbl._jaxpr.lowering import lower
from jaxbl._jaxpr.rounder import is_piecewise
from jaxbl._model.flat import Flat

_KINK = (
    "If the follower wants it small, give the kink a variable of its own: for max(a, b), a t with "
    "the rows a <= t and b <= t; for abs(a), the rows a <= t and -a <= t. Or use a smooth form, "
    "such as jnp.logaddexp."
)
_ROW = (
    "If the model allows it, write the row linearly in y. In a larger model an inequality may also "
    "be convex, or a cone."
)
_CURVE = (
    "If it is convex, write it as a sum of squares, powers, exp, -log and logaddexp of linear "
    "terms, with weights that are not negative anywhere in their Boxes."
)
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_warned: "weakref.WeakSet[Flat]" = weakref.WeakSet()


def _first(
    flat: Flat, graph: Graph, values: dict[int, int], marked: list[np.ndarray]
) -> Operation | None:
    """The first operation with a marked entry that reaches the graph's output."""
    makers = flat.players[0].original.makers
    nodes = [i for i, live in enumerate(graph.live()) if (marked[i] & live).any()]
    return next((makers[values[i]] for i in nodes if values.get(i) in makers), None)


def obstacle(flat: Flat, convexity: str | None, data: Sequence[Any], lifting: bool = True) -> str:
    """Why the sparse solvers do not take the follower, and what to write instead.

    `data` has the leaves of `args`, with None for each that cannot be read. With `lifting`,
    convex rows and kinks are no obstacle.
    """
    if convexity:
        return (
            "Too many variables are coupled for a sparse factorization. Give each long sum that "
            "enters a nonlinear function a variable of its own, with an equality."
        )
    if flat.is_game:
        return (
            "Followers are solved as one only if none reads another's y, and each is proven convex."
        )
    player = flat.players[0]
    graph, values = lower(player.original, data)
    in_y = player.role_of == "y"
    box = [np.append(*sides) for sides in zip(flat.x.bounds[:2], flat.y.bounds, strict=False)]
    convex = are_convex(graph, in_y, *box)[1:]
    convex[player.inequalities :] = False
    if (~player.curved_rows | convex & lifting).all():
        graph, fault, fix = graph.outputs([0]), "keeps its objective from a proof", _CURVE
        intervals = curvatures(graph, in_y, *box)
        unknown = [(c[0] < 0) & (c[1] > 0) for c in intervals]
        lifted = epigraphs(graph, 1, values, ranges(graph, in_y, *box)) if lifting else []
        causes = [
            own & (index not in lifted and not any(unknown[i].any() for i in node.operands))
            for index, (node, own) in enumerate(zip(graph.nodes, unknown, strict=True))
        ]
        tests = [causes, unknown, [c.any(0) for c in intervals]]
    else:
        graph, fault, fix = graph.outputs(slice(1, None)), "makes a row nonlinear in y", _ROW
        tests = [[degree > 1 for degree in node_degrees(graph, in_y)]]
    operation = next(filter(None, (_first(flat, graph, values, test) for test in tests)), None)
    if operation is None:
        return f"An operation {fault}. {fix}"
    if fix is _CURVE and any(value is None for value in data):
        fix += (
            " Under jit, vmap or grad the signs of args are hidden: write w * y**2 as (r * y)**2."
        )
    name, place = operation.written()
    return f"The follower's {name} at {place} {fault}. {_KINK if is_piecewise(operation) else fix}"


def warn(flat: Flat, convexity: str | None, data: Callable[[], Sequence[Any]]) -> None:
    """Once for each model, at the user's own call."""
    if flat in _warned:
        return
    _warned.add(flat)
    stack = (frame.filename for frame in inspect.stack(0))
    depth = len(list(itertools.takewhile(lambda name: name.startswith(_PACKAGE), stack)))
    warnings.warn(
        f"This follower has {flat.y.size:,} variables, and misses jaxbl's fast solvers. "
        f"{obstacle(flat, convexity, data())} See jaxbl.explain(problem).",
        stacklevel=depth + 1,
    )
