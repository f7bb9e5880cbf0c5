"""The same problem as another user would write it. For examples with one Box at each level."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbl import Box, Level, Problem
from jaxbl.problems.example import Example

_FUNCTIONS = ("objective", "inequalities", "equalities")


def _levels(example: Example) -> tuple[Level, Level]:
    follower = example.problem.follower
    if not isinstance(follower, Level):
        raise ValueError(f"{example.name} has several followers; variants need exactly one.")
    return example.problem.leader, follower


def _like(value: Any, constant: Any) -> Any:
    return np.asarray(constant, value.dtype)


def substituted(
    example: Example, *, scale: tuple[Any, Any] = (1, 1), shift: tuple[Any, Any] = (0, 0)
) -> Example:
    """With x and y each replaced by `scale * old + shift`, for positive scales."""

    def composed(function: Callable[..., Any]) -> Callable[..., Any]:
        def new(x: Any, y: Any) -> Any:
            return function(
                *(
                    (v - _like(v, b)) / _like(v, a)
                    for v, a, b in zip((x, y), scale, shift, strict=True)
                )
            )

        return new

    levels = []
    for level, a, b in zip(_levels(example), scale, shift, strict=True):
        functions: dict[str, Any] = {
            name: composed(f) for name in _FUNCTIONS if (f := getattr(level, name))
        }
        box = Box(a * level.variables.low + b, a * level.variables.high + b)
        levels.append(dataclasses.replace(level, variables=box, **functions))
    x, y = scale[0] * example.x + shift[0], scale[1] * example.y + shift[1]
    return dataclasses.replace(example, problem=Problem(*levels), x=x, y=y)


def shifted(example: Example) -> Example:
    """With the optimum moved off the origin, and its finite bounds moved along."""
    random = np.random.default_rng(0)
    shift = tuple(
        random.uniform(1, 4, np.shape(v)) * random.choice([-1, 1], np.shape(v))
        for v in (example.x, example.y)
    )
    return dataclasses.replace(
        substituted(example, shift=(shift[0], shift[1])), name=f"{example.name}-shifted"
    )


def unboxed(example: Example) -> Example:
    """With unbounded variables, and the bounds written as inequalities."""

    def unbox(level: Level, index: int) -> Level:
        box = level.variables

        def rows(*point: Any) -> list[Any]:
            v = point[index].ravel()
            own = [level.inequalities(*point)] if level.inequalities else []
            for sign, bound in ((-1, box.low.ravel()), (1, box.high.ravel())):
                finite = np.flatnonzero(np.isfinite(bound))
                own.append(sign * (v[finite] - _like(v, bound[finite])))
            return own

        return dataclasses.replace(level, variables=Box(shape=box.shape), inequalities=rows)

    leader, follower = _levels(example)
    return dataclasses.replace(example, problem=Problem(unbox(leader, 0), unbox(follower, 1)))
