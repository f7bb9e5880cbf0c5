"""The order in which a symmetric matrix's pivots are eliminated. This runs once, in NumPy."""

from typing import Any, NamedTuple

import numpy as np

from jaxbl._analysis.sparsity import TooDense

MAX_UPDATES = 2 * 10**7  # each takes 17 bytes of the compiled program
MAX_DENSE = 3000
_MIN_DENSE = 24  # a smaller matrix is not worth a call to LAPACK
_DENSE_SPEED = 25  # how many times faster LAPACK's arithmetic is than indexed arithmetic
_BATCHED = 64  # the rows up to which an accelerator's dense block grows
_LEVELS = 8  # whose launches pay for those of a dense block


class Ordering(NamedTuple):
    """The pivots that are eliminated one by one, and the dense block that they leave."""

    pivots: list[int]
    neighbours: list[list[int]]  # of each pivot, when its turn comes
    dense: list[int]

    @property
    def levels(self) -> np.ndarray:
        """Each pivot's height in the elimination tree. Those of one level can go at once."""
        levels = np.zeros(len(self.pivots) + len(self.dense), np.int32)
        for pivot, others in zip(self.pivots, self.neighbours, strict=True):
            levels[others] = np.maximum(levels[others], levels[pivot] + 1)
        return levels[self.pivots]

    def with_dense_top(self, weak: np.ndarray) -> "Ordering":
        """For an accelerator: the top levels hold few pivots, so one dense call replaces them.

        The block begins with its variables, so each `weak` one needs a neighbour that went before.
        """
        levels, unfilled = self.levels, np.where(weak, np.inf, 0)
        for level, others in zip(levels, self.neighbours, strict=True):
            unfilled[others] = np.minimum(unfilled[others], level + 1)
        above = np.cumsum(np.bincount(levels)[::-1])[::-1] + len(self.dense)
        top = max((above > _BATCHED).sum(), unfilled[unfilled < np.inf].max(initial=0))
        if len(above) - top < (1 if self.dense else _LEVELS):
            return self
        kept, moved = np.flatnonzero(levels < top), np.array(self.pivots)[levels >= top]
        pivots, neighbours = [self.pivots[i] for i in kept], [self.neighbours[i] for i in kept]
        return Ordering(pivots, neighbours, sorted(self.dense + moved.tolist()))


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
