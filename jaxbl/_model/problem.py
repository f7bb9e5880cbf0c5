"""The three classes in which a user states a bilevel problem."""

import dataclasses
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbl._arrays import PyTree

_CHECKED = 10**7  # no solve takes a larger Box, so its bounds are not even compared
_ADDRESSABLE = 2**59  # the most float64 entries that NumPy can count


def _numbers(name: str, value: ArrayLike) -> NDArray[np.float64]:
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"Box: {name} is a traced value, but bounds are fixed when the problem is built. "
            "Pass the value through `args` and write the bound as a row of `inequalities`."
        ) from None
    except (TypeError, ValueError):
        raise TypeError(
            f"Box: {name} must be a real number, a list or an array, but got {value!r}. "
            "Use -inf or inf for a side with no bound."
        ) from None
    if np.isnan(array).any():
        raise ValueError(f"Box: {name} holds NaN or None. Use -inf or inf for a missing bound.")
    return array


def _shape(shape: Any) -> tuple[int, ...]:
    try:
        sizes = tuple(map(operator.index, shape if np.iterable(shape) else (shape,)))
    except TypeError:
        sizes = (-1,)
    if any(size < 0 for size in sizes):
        raise ValueError(f"Box: shape must be a whole number or a tuple of them, not {shape!r}.")
    if math.prod(sizes) > _ADDRESSABLE:
        raise ValueError(f"Box: shape={shape!r} has more entries than any array. Reduce it.")
    return sizes


def _text(bound: np.ndarray) -> str:
    """A bound as one number if all its entries are equal."""
    uniform = bound.size > 0 and not any(bound.strides)
    uniform = uniform or (0 < bound.size <= _CHECKED and bound.min() == bound.max())
    return np.array2string(np.asarray(bound.flat[0]) if uniform else bound, separator=", ")


class Box:
    """An array variable between bounds.

    Args:
        low: The lower bound: a number, a list or an array. It may be `-inf`.
        high: The upper bound. It may be `inf`, or equal `low` to fix the variable.
        shape: The variable's shape. By default the bounds are broadcast together.
        start: Where to begin looking. Never required.
        integer: Whether the variable takes whole values only.

    Example:
        >>> Box(low=0, high=[1, 2]).shape
        (2,)
    """

    def __init__(
        self,
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
        shape: int | Sequence[int] | None = None,
        *,
        start: ArrayLike | None = None,
        integer: bool = False,
    ) -> None:
        given = {"low": _numbers("low", low), "high": _numbers("high", high)}
        if start is not None:
            given["start"] = _numbers("start", start)
        if not isinstance(integer, bool | np.bool_):
            raise TypeError(
                f"Box: integer must be True or False, not {integer!r}. "
                "For mixed variables use one Box of each kind, in a dict."
            )
        shapes = {name: array.shape for name, array in given.items()}
        wanted = None if shape is None else _shape(shape)
        try:
            self.shape = np.broadcast_shapes(*shapes.values()) if wanted is None else wanted
            # These are views, so that a Box of any size costs nothing until it is refused.
            views = {name: np.broadcast_to(array, self.shape) for name, array in given.items()}
        except ValueError:
            raise ValueError(
                f"Box: the shapes {shapes} and shape={shape} do not match. "
                "Give each bound as one number, or with one entry for each variable."
            ) from None
        self.low, self.high, self.start = views["low"], views["high"], views.get("start")
        self.integer, self._among_others = bool(integer), False
        if 0 < self.low.size <= _CHECKED:
            self._check_order(*np.broadcast_arrays(*given.values()))

    @classmethod
    def like(cls, tree: PyTree, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> PyTree:
        """`tree`, with a Box in place of each array of floats, which starts at that array.

        It takes Equinox modules, Flax parameters and any other pytree. Other leaves stay as they
        are, here and in what the problem's functions and the `Solution` get.

        Example:
            >>> Box.like({"w": np.ones(3), "act": np.tanh}, low=0)
            {'act': <ufunc 'tanh'>, 'w': Box(low=0., high=inf, shape=(3,))}
        """

        def boxed(leaf: Any) -> Any:
            if not (hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, np.floating)):
                return leaf
            bounds = cls(low, high, leaf.shape)
            start = np.clip(_numbers("start", leaf), bounds.low, bounds.high)
            box = cls(low, high, leaf.shape, start=start)
            box._among_others = True
            return box

        variables = jax.tree.map(boxed, tree)
        if not boxes_of(variables):
            raise ValueError("Box.like: tree holds no array of floats. Make its variables arrays.")
        return variables

    def _check_order(self, low: np.ndarray, high: np.ndarray, start: Any = None) -> None:
        empty = (low > high) | (low == np.inf) | (high == -np.inf)
        if empty.any():
            raise ValueError(
                f"Box: low={low[empty][0]} and high={high[empty][0]} leave no value. "
                "Make low <= high; are they swapped?"
            )
        if self.integer and (np.ceil(low) > np.floor(high)).any():
            raise ValueError("Box: no integer lies between low and high. Widen the bounds.")
        if start is not None and not (np.isfinite(start) & (low <= start) & (start <= high)).all():
            raise ValueError("Box: start must be finite and between low and high, or left out.")

    def __repr__(self) -> str:
        low, high = _text(self.low), _text(self.high)
        return f"Box(low={low}, high={high}, shape={self.shape}{', integer=True' * self.integer})"


def boxes_of(variables: PyTree) -> list[Box]:
    return [leaf for leaf in jax.tree.leaves(variables) if isinstance(leaf, Box)]


@dataclasses.dataclass(frozen=True, eq=False)
class Level:
    """One decision maker. Each function is `fn(x, y, *args)`, written with `jax.numpy`.

    Attributes:
        variables: A `Box` or any pytree of them. The functions receive the same structure.
        objective: Returns a scalar.
        inequalities: Returns a scalar, an array or a pytree of them, to be kept `<= 0`.
        equalities: Likewise, to be kept `== 0`.
        maximize: Whether the objective is maximised.
        uses_multipliers: For the leader: its functions become `fn(x, y, multipliers, *args)`.
    """

    variables: PyTree
    objective: Callable[..., Any]
    inequalities: Callable[..., Any] | None = None
    equalities: Callable[..., Any] | None = None
    maximize: bool = False
    uses_multipliers: bool = dataclasses.field(default=False, kw_only=True)


def _check_level(role: str, level: Any) -> None:
    if not isinstance(level, Level):
        raise TypeError(f"Problem: {role} must be a jaxbl.Level, not {type(level).__name__}.")
    boxes = boxes_of(level.variables)
    others = len(jax.tree.leaves(level.variables)) > len(boxes)
    if others and not any(box._among_others for box in boxes):
        raise TypeError(
            f"The {role}'s variables must be a Box or a pytree of them, not {level.variables!r}. "
            "Write bounds as jaxbl.Box(low=..., high=...), or use jaxbl.Box.like(tree)."
        )
    if not sum(box.low.size for box in boxes):
        raise ValueError(f"The {role}'s variables are empty. Give it a Box of size 1 or more.")
    for name in ("objective", "inequalities", "equalities"):
        function = getattr(level, name)
        if not callable(function) and (function is not None or name == "objective"):
            raise TypeError(
                f"The {role}'s {name} must be one function fn(x, y), not {function!r}. "
                "For several constraints, return a list from one function."
            )
    for name in ("maximize", "uses_multipliers"):
        if not isinstance(flag := getattr(level, name), bool | np.bool_):
            raise TypeError(f"The {role}'s {name} must be True or False, not {flag!r}.")
    if role != "leader" and level.uses_multipliers:
        raise ValueError(f"The {role} has uses_multipliers=True. Set it on the leader alone.")


@dataclasses.dataclass(frozen=True, init=False)
class Problem:
    """A bilevel problem.

    Attributes:
        leader: Chooses x. Its constraints never bind the follower.
        follower: Answers with y. A list of levels plays a Nash game: y is then a tuple with one
            entry for each, and each follower moves only its own.
        pessimistic: Whether the follower's ties go against the leader. Its value at x is then its
            worst over the best responses, and its rows must hold for all of them. Otherwise the
            leader picks among them.
    """

    leader: Level
    follower: Level | tuple[Level, ...]
    pessimistic: bool = dataclasses.field(default=False, kw_only=True)

    def __init__(
        self, leader: Level, follower: Level | Sequence[Level], *, pessimistic: bool = False
    ) -> None:
        if not isinstance(pessimistic, bool | np.bool_):
            raise TypeError(f"Problem: pessimistic must be True or False, not {pessimistic!r}.")
        object.__setattr__(self, "pessimistic", bool(pessimistic))
        object.__setattr__(self, "leader", leader)
        several = isinstance(follower, list | tuple)
        object.__setattr__(self, "follower", tuple(follower) if several else follower)  # type: ignore[arg-type]
        _check_level("leader", leader)
        if not followers(self):
            raise ValueError("Problem: follower is an empty list. Give at least one Level.")
        for role, level in followers(self).items():
            _check_level(role, level)
            if leader.uses_multipliers and any(b.integer for b in boxes_of(level.variables)):
                raise ValueError(
                    f"The leader has uses_multipliers=True, but the {role} has integer variables "
                    "and so no multipliers. Make them continuous, or leave uses_multipliers out."
                )

    def __str__(self) -> str:
        from jaxbl._model.overview import overview  # which imports this module

        return overview(self)


def followers(problem: Problem) -> dict[str, Level]:
    """The followers, by the names that error messages give them."""
    if isinstance(problem.follower, tuple):
        return {f"follower[{i}]": level for i, level in enumerate(problem.follower)}
    return {"follower": problem.follower}
