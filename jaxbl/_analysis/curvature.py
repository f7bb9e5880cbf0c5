"""Prove that a function is smooth and convex, by intervals for its second derivative on any line.

An entry that depends on the variables through one affine quantity, its source, also carries its
slope along that quantity. That settles products such as flow × (1 + flow⁴).
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxbl._jaxpr.graph import Graph, Node, row_maxima

_NONE, _SEVERAL = -2.0, -1.0  # the source of a constant, and of an entry with no single source
# An interval is an array of (low and high, entries).
_ANY, _ZERO = np.array([[-np.inf], [np.inf]]), np.zeros((2, 1))
_POSITIVE, _UNIT = np.array([[0], [np.inf]]), np.array([[0.0], [1]])
RISING: dict[str, Callable[..., np.ndarray]] = {
    "exp": np.exp,
    "expm1": np.expm1,
    "exp2": np.exp2,
    "log": np.log,
    "log2": np.log2,
    "log1p": np.log1p,
    "logaddexp": np.logaddexp,
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "tanh": np.tanh,
    "relu": lambda a: np.maximum(a, 0),
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, a, high: np.clip(a, low, high),
}


class _Jet(NamedTuple):
    """What is known of each entry of a node."""

    value: np.ndarray
    slope: np.ndarray  # along its source
    curvature: np.ndarray  # along any line, at any speed; so each end is 0 or infinite
    source: np.ndarray
    log_convex: np.ndarray


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    products = np.nan_to_num(a[:, None] * b[None], nan=0, posinf=np.inf, neginf=-np.inf)
    return np.stack([products.min((0, 1)), products.max((0, 1))])


def _power(a: np.ndarray, exponent: Any) -> np.ndarray:
    whole, straddles = exponent % 1 == 0, (a[0] < 0) & (a[1] > 0)
    ends = np.sort(np.where(a == 0, np.where(a[0] < 0, -0.0, 0.0), a) ** exponent, axis=0)
    ends[0] = np.where(straddles & (exponent % 2 == 0) & (exponent > 0), 0, ends[0])
    return np.where(straddles & (exponent < 0) | (a[0] < 0) & np.logical_not(whole), _ANY, ends)


def _jet(
    value: np.ndarray, slope: Any, curvature: Any, source: Any, log_convex: Any = False
) -> _Jet:
    fixed = np.broadcast_to(source, value.shape[1:]) == _NONE
    value, slope, curvature = (np.where(np.isnan(a), _ANY, a) for a in (value, slope, curvature))
    return _Jet(
        value=value,
        slope=np.where(fixed, 0, np.where(source == _SEVERAL, _ANY, slope)),
        curvature=np.where(fixed, 0, curvature),
        source=np.broadcast_to(source, fixed.shape),
        log_convex=log_convex | fixed & (value[0] >= 0),
    )


def _shared_source(operands: list[_Jet]) -> np.ndarray:
    sources = np.array([operand.source for operand in operands])
    top = sources.max(0)
    return np.where(((sources == top) | (sources == _NONE)).all(0), top, _SEVERAL)


def _linear(matrix: Any, operands: list[_Jet], fresh: np.ndarray) -> _Jet:
    joined = _Jet(*(np.concatenate(field, axis=-1) for field in zip(*operands, strict=True)))
    up, down = matrix.maximum(0), matrix.minimum(0)
    value, slope, curvature = ((up @ a.T + down @ a[::-1].T).T for a in joined[:3])
    top = row_maxima(matrix, joined.source, _NONE)
    bottom = -row_maxima(matrix, np.where(joined.source == _NONE, -np.inf, -joined.source), -np.inf)
    source = np.where((top == _NONE) | (top == bottom), top, _SEVERAL)
    new = (source == _SEVERAL) & (curvature == 0).all(0)
    log_convex = (up @ ~joined.log_convex == 0) & (np.diff(down.indptr) == 0)
    return _jet(value, np.where(new, 1, slope), curvature, np.where(new, fresh, source), log_convex)


def _composed(inner: _Jet, value: np.ndarray, slope: Any, curvature: Any, **more: Any) -> _Jet:
    """The chain rule, for an outer function with these derivatives."""
    total = _times(curvature, _POSITIVE) + _times(slope, inner.curvature)
    return _jet(value, _times(slope, inner.slope), total, inner.source, **more)


def _raised(base: _Jet, exponent: Any) -> _Jet:
    slope, curvature = (
        _times(np.broadcast_to(factor, base.value.shape), _power(base.value, exponent - order))
        for order, factor in ((1, exponent), (2, exponent * (exponent - 1)))
    )
    return _composed(base, _power(base.value, exponent), slope, curvature)


def _multiplied(a: _Jet, b: _Jet) -> _Jet:
    source = _shared_source([a, b])
    apart = (source == _SEVERAL) & (a.source != _NONE) & (b.source != _NONE)
    cross = np.where(apart, _ANY, _times(_times(a.slope, b.slope), _POSITIVE))
    slope = _times(a.slope, b.value) + _times(a.value, b.slope)
    curvature = _times(a.curvature, b.value) + cross + _times(a.value, b.curvature)
    return _jet(_times(a.value, b.value), slope, curvature, source, a.log_convex & b.log_convex)


def _map(operands: list[_Jet], name: str, exponent: Any) -> _Jet:
    first, source = operands[0], _shared_source(operands)
    if name == "power":
        return _raised(first, exponent)
    if name == "mul":
        return _raised(first, 2) if first is operands[1] else _multiplied(*operands)
    if name == "div":
        return _multiplied(first, _raised(operands[1], -1))
    if name == "select_n":
        cases = np.array([case[:3] for case in operands[1:]])
        value, slope, curvature = np.stack([cases[:, :, 0].min(0), cases[:, :, 1].max(0)], 1)
        switching = first.source != _NONE
        return _jet(value, slope, np.where(switching, _ANY, curvature), source)
    value = np.broadcast_to(_ANY, first.value.shape)
    if name in RISING:
        value = RISING[name](*(operand.value for operand in operands))
    elif name in ("abs", "cosh"):
        value = _power(first.value, 2) ** 0.5
        value = np.cosh(value) if name == "cosh" else value
    if name in ("exp", "exp2", "expm1"):
        log_convex = (first.curvature[0] >= 0) & (name != "expm1")
        return _composed(first, value, _POSITIVE, _POSITIVE, log_convex=log_convex)
    if name == "cosh":
        return _composed(first, value, np.sinh(first.value), _POSITIVE)
    if name in ("log", "log2", "log1p"):
        concave = _composed(first, value, _POSITIVE, -_POSITIVE[::-1])
        curvature = np.where(first.log_convex, _POSITIVE, concave.curvature)
        return _jet(value, concave.slope, np.where(np.isnan(value[0]), _ANY, curvature), source)
    if name == "logaddexp":
        slope, curvature = (sum(_times(_UNIT, operand[i]) for operand in operands) for i in (1, 2))
        return _jet(value, slope, curvature + _POSITIVE, source)
    return _jet(value, _ANY, _ANY, source)


def _is_entropy(graph: Graph, node: Node) -> int | None:
    """For a product u × log u, the place of u among its operands."""
    if node.detail[0] == "mul":
        for place, (u, other) in enumerate(itertools.permutations(node.operands)):
            if graph.nodes[other][:3:2] == ("map", (u,)) and graph.nodes[other].detail[0] == "log":
                return place
    return None


def are_convex(graph: Graph, counted: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Whether each output is proven convex in the `counted` variables, all over a box."""
    return curvatures(graph, counted, low, high)[-1][0] >= 0


def is_convex(graph: Graph, counted: np.ndarray, low: np.ndarray, high: np.ndarray) -> bool:
    """The same for the first output."""
    return bool(are_convex(graph, counted, low, high)[0])


def curvatures(
    graph: Graph, counted: np.ndarray, low: np.ndarray, high: np.ndarray
) -> list[np.ndarray]:
    """For each node, the intervals of its entries' second derivatives."""
    return [jet.curvature for jet in _jets(graph, counted, low, high)]


def ranges(
    graph: Graph, counted: np.ndarray, low: np.ndarray, high: np.ndarray
) -> list[np.ndarray]:
    """And those of their values."""
    return [jet.value for jet in _jets(graph, counted, low, high)]


def _jets(graph: Graph, counted: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[_Jet]:
    used = 0

    def rule(node: Node, operands: list[_Jet]) -> _Jet:
        nonlocal used
        fresh, used = used + np.arange(node.size, dtype=float), used + node.size
        if node.kind == "variable":
            span = slice(node.detail, node.detail + node.size)
            value = np.stack([low[span], high[span]]).astype(float)
            return _jet(value, np.ones((2, 1)), _ZERO, np.where(counted[span], fresh, _NONE))
        if node.kind == "constant":
            return _jet(np.stack([node.detail] * 2), _ZERO, _ZERO, _NONE)
        if node.kind == "linear":
            return _linear(node.detail, operands, fresh)
        if node.kind == "map":
            jet = _map(operands, *node.detail)
            if (place := _is_entropy(graph, node)) is None:
                return jet
            u = operands[place]
            plain = (u.curvature == 0).all(0) & (u.value[0] >= 0)
            return jet._replace(
                curvature=np.where(plain & (u.source != _NONE), _POSITIVE, jet.curvature)
            )
        return _unexamined(node, operands, fresh)

    with np.errstate(all="ignore"):
        return graph.propagate(rule)


def _unexamined(node: Node, operands: list[_Jet], fresh: np.ndarray) -> _Jet:
    """A node whose entries are not told apart. It may still be constant or affine."""
    value = np.broadcast_to(_ANY, (2, node.size))
    moving = [bool((operand.source != _NONE).any()) for operand in operands]
    if not any(moving):
        return _jet(value, _ZERO, _ZERO, _NONE)
    linear = node.kind == "product" and not all(moving)
    linear |= node.kind == "mixing" and not any(moving[node.detail :])
    if linear and not any(operand.curvature.any() for operand in operands):
        return _jet(value, np.ones((2, 1)), _ZERO, fresh)
    return _jet(value, _ANY, _ANY, _SEVERAL)
