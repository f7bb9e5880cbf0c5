"""The blocks of a follower: groups of variables that no row and no curved term joins."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxbl._analysis import sparsity
from jaxbl._jaxpr.graph import Graph, row_maxima


class Blocks(NamedTuple):
    """Each is a problem of its own. A row that reads no variable belongs to the first."""

    of_variable: np.ndarray
    of_row: np.ndarray

    @property
    def number(self) -> int:
        return int(self.of_variable.max()) + 1


def blocks_of(graph: Graph, counted: np.ndarray) -> Blocks:
    """For the `counted` variables of a function that gives [objective, rows]."""
    try:
        rows = sparsity.jacobian(graph, counted)[1:][:, counted]
        links = sparse.vstack([rows, sparsity.curved_terms(graph, counted)[:, counted]])
    except sparsity.TooDense:
        return Blocks(
            np.zeros(counted.sum(), np.int32), np.zeros(graph.nodes[-1].size - 1, np.int32)
        )
    labels = connected_components(sparse.block_array([[None, links.T], [links, None]]), False)[1]
    labels = np.unique(labels[: rows.shape[1]], return_inverse=True)[1].astype(np.int32)
    return Blocks(labels, row_maxima(sparse.csr_array(rows), labels, 0).astype(np.int32))
