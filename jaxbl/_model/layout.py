"""Conversion between a pytree of arrays and one flat vector."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxbl._arrays import Numeric, concatenate
from jaxbl._jaxpr.skeleton import is_hidden
from jaxbl._model.named import Named
from jaxbl._model.problem import Box, boxes_of
from jaxbl._random import constants
from jaxbl._solvers.nonlinear import Bounds

WIDE = 1e3  # a box wider than this may be a stand-in for infinity, so its width is not trusted
_MANY = 64  # leaves, past which they cross the border of a compiled program as one vector
_SHAPED = (Box, jax.ShapeDtypeStruct)


def join(parts: Iterable[Any]) -> Array:
    """Ravel and concatenate, in the working dtype."""
    vectors = [jnp.ravel(jnp.asarray(part, dtype=float)) for part in parts]
    return concatenate(vectors) if vectors else jnp.zeros(0)


class Layout:
    """The structure and shapes of a pytree of Boxes or shapes. Its other leaves are `kept`."""

    def __init__(self, tree: Any) -> None:
        leaves = jax.tree.leaves(tree)
        self.structure: Any = jax.tree.structure(tree)
        self.kept = {i: a for i, a in enumerate(leaves) if not isinstance(a, _SHAPED)}
        self.shapes = [tuple(leaf.shape) for leaf in self.own(leaves)]
        self.edges = [0, *itertools.accumulate(map(math.prod, self.shapes))]
        self.size: int = self.edges[-1]

    def own(self, leaves: list[Any]) -> list[Any]:
        """Those of all leaves that are not kept."""
        return [leaf for place, leaf in enumerate(leaves) if place not in self.kept]

    def tree(self, own: Iterable[Any]) -> Any:
        """The pytree with these leaves, and the kept ones."""
        rest, places = iter(own), range(self.structure.num_leaves)
        return self.structure.unflatten(
            self.kept[i] if i in self.kept else next(rest) for i in places
        )

    def pieces(self, vector: Any) -> Any:
        """A list of the leaves held in the last axis of `vector`."""
        spans = zip(self.edges, self.edges[1:], self.shapes, strict=False)
        return [vector[..., a:b].reshape(vector.shape[:-1] + shape) for a, b, shape in spans]

    def parcel(self, vector: Any) -> Any:
        """What a compiled program returns for `opened`. Each array of it costs a kernel."""
        return [vector[..., : self.size]] if len(self.shapes) > _MANY else self.pieces(vector)

    def opened(self, parcel: list[Any]) -> Any:
        """The pytree."""
        if len(self.shapes) <= _MANY:
            return self.tree(parcel)
        (vector,) = parcel
        if is_hidden(vector):
            return self.unpack(vector)
        where = vector.sharding if getattr(vector, "committed", False) else None
        return self.tree(jax.device_put(self.pieces(np.asarray(vector)), where))

    def unpack(self, vector: Any) -> Any:
        """The pytree of those."""
        return self.tree(self.pieces(vector))

    def arrays(self, name: str, tree: Any) -> list[Array]:
        """The leaves of a user's `tree`, checked against this layout. Many come joined."""
        if (node := self.structure.node_data()) and node[0] is Named and isinstance(tree, dict):
            tree = Named.of(name, node[1], tree)
        try:
            leaves = [
                jnp.asarray(a, dtype=float) for a in self.own(self.structure.flatten_up_to(tree))
            ]
            found = f"shapes {[leaf.shape for leaf in leaves]}"
            if [leaf.shape for leaf in leaves] == self.shapes:
                if len(leaves) <= _MANY or any(map(is_hidden, leaves)):
                    return leaves
                return [jnp.asarray(np.concatenate([np.asarray(a).ravel() for a in leaves]))]
        except (TypeError, ValueError):
            found = repr(tree)
        raise ValueError(
            f"{name} must have the structure and shapes {self.tree(self.shapes)} "
            f"that the problem declares, but got {found}. For a batch, use jax.vmap."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """One level's variables as flat vectors. In a compiled program only the masks are known."""

    layout: Layout
    low: Numeric
    high: Numeric
    origin: Numeric  # where the search begins
    has_low: NDArray[np.bool_]
    has_high: NDArray[np.bool_]
    free: NDArray[np.bool_]  # its bounds differ
    loose: NDArray[np.bool_]  # they say nothing about its natural size
    integer: NDArray[np.bool_]
    positive: bool  # whether the bounds keep all of it at 0 or above
    started: bool = False  # whether the user gave any of its Boxes a start

    @property
    def size(self) -> int:
        """With any variables that a reduction has added after those of the layout."""
        return len(self.free)

    @property
    def continuous(self) -> NDArray[np.bool_]:
        """The variables that a local solver can move."""
        return self.free & ~self.integer

    @property
    def bounds(self) -> Bounds:
        return Bounds(
            low=self.low,
            high=self.high,
            origin=self.origin,
            has_low=self.has_low,
            has_high=self.has_high,
        )

    @property
    def key(self) -> list[Any]:
        """All that a compiled program knows of these variables."""
        return [
            self.layout.shapes,
            self.has_low,
            self.has_high,
            self.free,
            self.loose,
            self.integer,
        ]

    @property
    def numbers(self) -> tuple[Any, Any, Any]:
        """What it takes as data. A side with no bound at all is None."""
        low = self.low if self.has_low.any() else None
        return low, self.high if self.has_high.any() else None, self.origin

    def given(self, low: Any, high: Any, origin: Any) -> "Space":
        """The space with these `numbers`."""
        low, high = self.low if low is None else low, self.high if high is None else high
        return dataclasses.replace(self, low=low, high=high, origin=origin)

    def within(self, low: Array, high: Array, origin: Array) -> "Space":
        """In a box of which a compiled program knows nothing, so that the masks are traced too."""
        masks: dict[str, Any] = {
            "has_low": jnp.isfinite(low),
            "has_high": jnp.isfinite(high),
            "free": low < high,
            "loose": high - low > WIDE,
        }
        return dataclasses.replace(self, low=low, high=high, origin=origin, **masks)

    def between(self, low: np.ndarray, high: np.ndarray) -> "Space":
        """The same variables, within narrower bounds."""
        start = np.where(self.loose, np.clip(self.origin, low, high), self.origin)
        return _space(self.layout, low, high, start, self.integer, self.origin.dtype)

    def extended(self, low: np.ndarray, high: np.ndarray, origin: np.ndarray) -> "Space":
        """With more continuous variables, after those of the layout."""
        own, added = (self.low, self.high, self.origin), (low, high, origin)
        low, high, origin = (np.append(a, b) for a, b in zip(own, added, strict=True))
        integer = np.pad(self.integer, (0, len(low) - self.size))
        return _space(self.layout, low, high, origin, integer, self.origin.dtype)

    def examples(self, count: int = 8) -> np.ndarray:
        """Return fixed (2, count, variables) points: near the origin, and from all over the box."""
        near, width = 1 + np.abs(self.origin), np.asarray(self.high - self.low)
        reach = np.stack([near, np.where(np.isinf(width), 100 * near, np.inf)])
        reach = reach[:, None]
        low, high = np.fmax(self.low, self.origin - reach), np.fmin(self.high, self.origin + reach)
        shares = (constants(count, self.size).argsort(0) + 0.37) / count  # a Latin hypercube
        return (low + (high - low) * shares).astype(self.origin.dtype)

    def clip(self, points: Numeric) -> Array:
        """The nearest points in the box; variables lie on the first axis."""
        return jnp.clip(points, column(self.low, points), column(self.high, points))

    def reach(self, points: Array, unit: Array) -> Array:
        """How many units each of the (variables, lanes) points lies from the origin."""
        return (abs(points - self.origin[:, None]) / jnp.where(unit > 0, unit, 1)[:, None]).max(0)

    def mended(self, point: Numeric) -> Array:
        """A user's point, snapped, with the origin's entries where it is not finite."""
        return self.snap(jnp.where(jnp.isfinite(point), point, self.origin))

    def snap(self, points: Array) -> Array:
        """The nearest points in the box that are whole where they must be."""
        if self.integer.any():
            points = jnp.where(column(self.integer, points), jnp.round(points) + 0.0, points)
        return self.clip(points)


def column(vector: Any, like: Any) -> Any:
    """`vector` with trailing axes added, to broadcast along the first axis of `like`."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - vector.ndim))


def space_of(variables: Any, dtype: Any) -> Space:
    """Flatten a pytree of boxes."""
    boxes = boxes_of(variables)

    def gather(values: list[Any]) -> NDArray[Any]:
        return np.concatenate(
            [np.full(b.shape, v).ravel() for b, v in zip(boxes, values, strict=True)]
        )

    integer = gather([box.integer for box in boxes])
    low, high = gather([box.low for box in boxes]), gather([box.high for box in boxes])
    low, high = np.where(integer, np.ceil(low), low), np.where(integer, np.floor(high), high)
    start = gather([np.nan if box.start is None else box.start for box in boxes])
    space = _space(Layout(variables), low, high, start, integer, dtype)
    return dataclasses.replace(space, started=not np.isnan(start).all())


def _space(layout: Layout, low: Any, high: Any, start: Any, integer: Any, dtype: Any) -> Space:
    with np.errstate(all="ignore"):
        loose = high - low > WIDE
        origin = np.where(loose, np.clip(0, low, high), (low + high) / 2)
        origin = np.where(np.isnan(start), origin, start)
        low, high, origin = (a.astype(dtype) for a in (low, high, origin))
    return Space(
        layout=layout,
        low=low,
        high=high,
        origin=origin,
        has_low=np.isfinite(low),
        has_high=np.isfinite(high),
        free=low < high,
        loose=loose,
        integer=integer,
        positive=bool((low >= 0).all()),
    )
