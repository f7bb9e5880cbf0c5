"""Which entries of a function's Jacobian and Hessian can be other than zero."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from jaxbl._jaxpr.graph import Graph, Node, selection
from jaxbl._jaxpr.lowering import MAX_TERMS


class TooDense(Exception):
    """A matrix has too many non-zeros for the sparse solver."""


def _check(entries: float) -> None:
    if entries > MAX_TERMS:
        raise TooDense


def _union(operands: list[Any]) -> Any:
    """One row, with every variable that any of the operands depends on."""
    reached = np.unique(np.concatenate([operand.indices for operand in operands]))
    shape = (1, operands[0].shape[1])
    return sparse.csr_array((np.ones(len(reached), bool), reached, [0, len(reached)]), shape)


def _outer(left: Any, right: Any) -> Any:
    """The pattern of leftᵀ right."""
    terms = np.diff(left.indptr).astype(float) @ np.diff(right.indptr)
    _check(min(terms, _union([left]).nnz * _union([right]).nnz))
    return sparse.csr_array(left.T @ right)


def dependence(node: Node, operands: list[Any], counted: np.ndarray) -> Any:
    """A node's pattern over the `counted` variables, from those of its operands."""
    if node.kind == "variable":
        entries = node.detail + np.arange(node.size)
        pattern = selection(entries, len(counted)).astype(bool)
        pattern.data = counted[entries]
        pattern.eliminate_zeros()
        return pattern
    if not any(operand.nnz for operand in operands):
        return sparse.csr_array((node.size, len(counted)), dtype=bool)
    if node.kind == "linear":
        stacked = sparse.vstack(operands, "csr") if operands[1:] else operands[0]
        terms = np.diff(stacked.indptr)[node.detail.indices].sum()
        _check(min(terms, node.size * len(counted)))
        return node.detail.astype(bool) @ stacked
    if node.kind == "map":
        return sum(operands[1:], operands[0])
    if node.kind == "opaque" and node.detail:
        return sparse.csr_array(selection(node.detail[1], node.size).astype(bool).T @ operands[0])
    return _outer(sparse.csr_array(np.ones((1, node.size), bool)), _union(operands))


def interacting(node: Node) -> Iterator[tuple[int, int]]:
    """The pairs of a node's operands in which it has second derivatives."""
    name = node.detail[0] if node.kind == "map" else node.kind
    pairs = itertools.combinations_with_replacement(range(len(node.operands)), 2)
    for first, second in () if name in ("linear", "select_n", "whole") else pairs:
        bilinear = name in ("mul", "product") and first == second
        linear = second < {"div": 1, "mixing": node.detail}.get(name, 0)
        if not (bilinear or linear):
            yield node.operands[first], node.operands[second]


def _dependences(graph: Graph, counted: np.ndarray, live: list[np.ndarray]) -> list[Any]:
    patterns: list[Any] = []
    for node, entries in zip(graph.nodes, live, strict=True):
        operands = [patterns[i] for i in node.operands] if entries.any() else []
        patterns.append(dependence(node, operands, counted))
    return patterns


def jacobian(graph: Graph, counted: np.ndarray) -> Any:
    """The (outputs, variables) pattern of first derivatives in the `counted` variables."""
    return _dependences(graph, counted, graph.live())[-1]


def curved_terms(graph: Graph, counted: np.ndarray) -> Any:
    """A row for each term that curves or jumps in the `counted` variables, with those it reads."""
    live = graph.live()
    patterns = _dependences(graph, counted, live)
    terms = [sparse.csr_array((1, len(counted)), dtype=bool)]
    for node, entries, own in zip(graph.nodes, live, patterns, strict=True):
        for pair in interacting(node) if own.nnz else ():
            reads = [np.diff(patterns[operand].indptr) > 0 for operand in pair]
            both = reads[0] & reads[1] if node.kind == "map" else reads[0].any() and reads[1].any()
            terms.append(own[entries & both])
        if node.kind == "map" and node.detail[0] == "select_n" and own.nnz:
            terms.append(own[entries & (np.diff(patterns[node.operands[0]].indptr) > 0)])
        elif node.kind == "map" and node.detail[0] == "whole":
            terms.append(own[entries])
    return sparse.vstack(terms, "csr")


def hessian(graph: Graph, rows: np.ndarray, columns: np.ndarray) -> Any:
    """The (variables, variables) pattern of all outputs' second derivatives, within two masks."""
    live = graph.live()
    left = _dependences(graph, rows, live)
    right = left if columns is rows else _dependences(graph, columns, live)
    total = sparse.csr_array((graph.variables, graph.variables), dtype=bool)
    for node, entries in zip(graph.nodes, live, strict=True):
        pairs = {order for a, b in interacting(node) for order in ((a, b), (b, a))}
        for a, b in pairs if entries.any() else ():
            if left[a].nnz and right[b].nnz:
                if node.kind == "map":
                    total += _outer(left[a][entries], right[b][entries])
                else:
                    total += _outer(_union([left[a]]), _union([right[b]]))
    return total
