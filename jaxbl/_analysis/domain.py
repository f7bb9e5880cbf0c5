"""Prove by intervals that a function's terms stay in their domains."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbl._analysis.curvature import ranges
from jaxbl._jaxpr.graph import Node
from jaxbl._jaxpr.listing import Listing
from jaxbl._jaxpr.lowering import lower
from jaxbl._jaxpr.primitives import EXPONENTIALS
from jaxbl._jaxpr.undefined import restricted

_LOWER_ENDS = {"log": 0.0, "log2": 0.0, "log1p": -1.0}


def _is_inside(node: Node, intervals: list[np.ndarray]) -> bool:
    """Whether every entry of a node is defined all over the intervals of its operands."""
    if node.kind != "map":
        return False
    (name, exponent), (low, high) = node.detail, intervals[node.operands[-1]]
    if name == "power":
        inside = (low > 0) | (low == 0) & (exponent > 0)
        return bool((inside | (exponent % 1 == 0) & ((exponent >= 0) | (high < 0))).all())
    if name in EXPONENTIALS:
        size = high if name.startswith("exp") else np.maximum(high, -low)
        return bool((size < np.log(float(jnp.finfo(jnp.result_type(float)).max))).all())
    if name == "div":
        return bool(((low > 0) | (high < 0)).all())
    return name == "logaddexp" or bool((low > _LOWER_ENDS.get(name, np.inf)).all())


class Domain:
    """Tells which values of a listing are defined all over a box.

    `data` are its last inputs, as `lower` takes them. The box bounds its first variables, and any
    further ones are free.
    """

    def __init__(
        self, listing: Listing, data: Sequence[ArrayLike | None], low: np.ndarray, high: np.ndarray
    ) -> None:
        self._listing, self._data, self._box = listing, data, np.array([low, high], float)

    def is_defined(self, value: int) -> bool:
        return value not in self._exposed or value not in self._undefined

    @functools.cached_property
    def _terms(self) -> set[int]:
        """The results of the operations that a variable may push out of their domains."""
        listing = self._listing
        moving = listing.reached(listing.inputs[: len(listing.inputs) - len(self._data)])
        partial = (own for own in listing.operations if moving.intersection(restricted(own)))
        return {value for operation in partial for value in operation.results}

    @functools.cached_property
    def _exposed(self) -> set[int]:
        """The values that follow from those. Only they need the graph, which is dear."""
        return self._listing.reached(self._terms)

    @functools.cached_property
    def _undefined(self) -> set[int]:
        graph, values = lower(self._listing, self._data)
        free = np.repeat([[-np.inf], [np.inf]], graph.variables, axis=1)
        box = np.hstack([self._box, free])[:, : graph.variables]
        intervals = ranges(graph, np.ones(graph.variables, bool), *box)
        terms = ((graph.nodes[i], value) for i, value in values.items() if value in self._terms)
        inside = {value for node, value in terms if _is_inside(node, intervals)}
        return self._listing.reached(self._terms - inside)
