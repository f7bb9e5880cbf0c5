"""What `print(problem)` shows: variables and rows, by name and count."""

import inspect
import math
from collections import Counter
from typing import Any

import jax
import numpy as np

from jaxbl._model.flat import Multipliers
from jaxbl._model.labels import labels
from jaxbl._model.layout import Layout
from jaxbl._model.problem import Level, Problem, boxes_of, followers

_NAMES = 8  # the most on one line
_FOLLOWERS = 3  # the most of a list that are shown


def _counted(tree: Any, bare: str, source: Any = None) -> str:
    counts = Counter(label.name for label in labels(tree, bare, source))
    parts = [name + f" ({count:,})" * (count > 1) for name, count in counts.items()]
    more = f" and {len(parts) - _NAMES:,} more" * (len(parts) > _NAMES)
    named = "" if list(counts) == [bare] else f": {', '.join(parts[:_NAMES])}{more}"
    return f"{counts.total():,}{named}"


def _arguments(level: Level, function: Any) -> int:
    """How many `args` a function needs."""
    parameters = inspect.signature(function).parameters.values()
    count = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    return max(0, count - 2 - level.uses_multipliers)


def _row_shapes(problem: Problem, level: Level, kind: str, duals: Any = None) -> Any:
    """What one function returns if each of `args` is a scalar."""
    levels, function = list(followers(problem).values()), getattr(level, kind)
    layouts = [Layout(own.variables) for own in (problem.leader, *levels)]

    def call(vectors: list[Any], duals: Any, args: list[Any]) -> Any:
        x, *ys = (layout.unpack(v) for layout, v in zip(layouts, vectors, strict=True))
        y = tuple(ys) if isinstance(problem.follower, tuple) else ys[0]
        return function(x, y, *[duals] * level.uses_multipliers, *args)

    vectors = [np.zeros(layout.size) for layout in layouts]
    return jax.eval_shape(call, vectors, duals, [1.0] * _arguments(level, function))


def _duals(problem: Problem) -> Multipliers:
    def shapes(kind: str) -> Any:
        own = [
            getattr(level, kind) and _row_shapes(problem, level, kind)
            for level in followers(problem).values()
        ]
        return tuple(own) if isinstance(problem.follower, tuple) else own[0]

    return Multipliers(*map(shapes, Multipliers._fields))


def _rows(problem: Problem, level: Level, kind: str) -> tuple[str, bool]:
    """Their names and counts, and whether `args` had to be made up for that."""
    try:
        duals = _duals(problem) if level.uses_multipliers else None
        shapes, function = _row_shapes(problem, level, kind, duals), getattr(level, kind)
    except Exception:  # of any kind, from the user's code; a solve explains it
        return "not known without args", False
    return _counted(shapes, kind, function), _arguments(level, function) > 0


def overview(problem: Problem) -> str:
    theirs, guessed = list(followers(problem).items()), False
    lines = ["Problem" + ", pessimistic" * problem.pessimistic]
    for role, level in [("leader", problem.leader), *theirs[:_FOLLOWERS]]:
        whole = sum(math.prod(box.shape) for box in boxes_of(level.variables) if box.integer)
        variables = _counted(level.variables, "x" if role == "leader" else "y")
        lines.append(f"  {role} {'maximizes' if level.maximize else 'minimizes'}")
        lines.append(f"    {'variables':13} {variables}" + f"; {whole:,} integer" * bool(whole))
        for kind in (kind for kind in Multipliers._fields if getattr(level, kind)):
            rows, made_up = _rows(problem, level, kind)
            lines.append(f"    {kind:13} {rows}")
            guessed |= made_up
    if len(theirs) > _FOLLOWERS:
        lines.append(f"  and {len(theirs) - _FOLLOWERS:,} more followers")
    return "\n".join(lines + ["  Rows are counted with a scalar for each of args."] * guessed)
