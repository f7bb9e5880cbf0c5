"""The order in which a symmetric matrix's pivots are eliminated. This runs once, in NumPy."""

from typing import Any, NamedTuple

import numpy as np

from jaxbl._analysis.sparsity import TooDense

MAX_UPDATES = 2 * 10**7  # each takes 17 bytes of the compiled program
MAX_DENSE = 3000
_MIN_DENSE = 24  # a smaller matrix is not worth a call to LAPACK
_DENSE_SPEED = 25  # how many times faster LAPACK's arithmetic is than indexed arithmetic


class Ordering(NamedTuple):
    """The pivots that are eliminated one by one, and the dense block that they leave."""

    pivots: list[int]
    neighbours: list[list[int]]  # of each pivot, when its turn comes
    dense: list[int]


def _is_dense_faster(degree: int, remaining: int) -> bool:
    """Whether a pivot's updates cost more than one more row and column of the dense block."""
    return remaining >= _MIN_DENSE and degree**2 > remaining**2 / _DENSE_SPEED + 6 * remaining


def minimum_degree(matrix: Any, weak: np.ndarray) -> Ordering:
    """Eliminate rounds of independent pivots of nearly least degree (Liu, 1985).

    Rounds keep the elimination tree shallow, so that many updates can run at once. A `weak` pivot
    has nothing on its diagonal, and waits until the elimination of a neighbour has put it there.
    """
    size = matrix.shape[0]
    adjacent = [set(row.tolist()) for row in np.split(matrix.indices, matrix.indptr[1:-1])]
    for node, others in enumerate(adjacent):
        others.discard(node)
    degree = np.array([len(others) for others in adjacent])
    left, waiting = np.ones(size, bool), weak & (degree > 0)
    pivots, neighbours, updates = [], [], 0
    while left.any():
        ready = left & ~waiting if (left & ~waiting).any() else left
        least = int(degree[ready].min())
        if _is_dense_faster(least, int(left.sum())):
            break
        (candidates,) = np.nonzero(ready & (degree <= least + 1 + least // 8))
        touched: set[int] = set()
        for pivot in candidates[np.argsort(degree[candidates], kind="stable")].tolist():
            if pivot in touched:
                continue
            clique = adjacent[pivot]
            for other in clique:
                adjacent[other] |= clique
                adjacent[other].discard(other)
                adjacent[other].discard(pivot)
            touched |= clique
            pivots.append(pivot)
            neighbours.append(list(clique))
            left[pivot] = False
            updates += len(clique) * (len(clique) + 1) // 2
            if updates > MAX_UPDATES:
                raise TooDense
        changed = list(touched)
        degree[changed], waiting[changed] = [len(adjacent[node]) for node in changed], False
    if left.sum() > MAX_DENSE:
        raise TooDense
    return Ordering(pivots, neighbours, np.flatnonzero(left).tolist())
