"""What strong duality adds to the KKT conditions. Neither part changes the solutions.

A leader's price × quantity terms often cancel against it. And the duality gap is at most 0, which
tightens the relaxations (Kleinert, Labbé, Plein and Schmidt, 2021).
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from jaxbl._exact import polynomial
from jaxbl._exact.algebra import Algebra
from jaxbl._exact.polynomial import Monomial, Polynomial, combined
from jaxbl._exact.symbols import Symbols
from jaxbl._exact.system import System

_EXACT = 1e-12  # products cancel if no more than this share of the largest is left


def _is_mixed(monomial: Monomial, algebra: Algebra, symbols: Symbols) -> bool:
    """Whether it is a product, other than one of two entries of x or of y."""
    in_x, in_y = (
        max(monomial, default=0) < algebra.leaders,
        all(symbols.movers[v] for v in monomial),
    )
    return len(monomial) > 2 or (len(monomial) == 2 and not (in_x or in_y))


def _cancelled(
    objective: Polynomial, zeros: list[Polynomial], mixed: set[Monomial]
) -> Polynomial | None:
    """The objective plus the multiples of the `zeros` that cancel its mixed products, or None."""
    place = {monomial: i for i, monomial in enumerate(sorted(mixed))}
    entries = [
        (coefficient, place[monomial], column)
        for column, terms in enumerate([*zeros, objective])
        for monomial, coefficient in terms.items()
        if monomial in mixed
    ]
    values, *places = zip(*entries, strict=True)
    both = sparse.csc_array((values, places), (len(place), len(zeros) + 1))
    both = sparse.diags_array(1 / abs(both).max(1).toarray().ravel()) @ both
    matrix, target, factors = both[:, :-1], -both[:, [-1]].toarray().ravel(), np.zeros(len(zeros))
    for _ in range(3):
        factors += lsqr(matrix, target - matrix @ factors, atol=1e-12, btol=1e-12, iter_lim=5000)[0]
        if abs(target - matrix @ factors).max() > 1e-4 * abs(target).max():
            return None
    factors[abs(factors) < _EXACT * abs(factors).max()] = 0
    if abs(target - matrix @ factors).max() > _EXACT * abs(target).max():
        return None
    parts = [(1.0, objective), *zip(factors.tolist(), zeros, strict=True)]
    sizes = combined((abs(w), {m: abs(c) for m, c in terms.items()}) for w, terms in parts)
    total = combined(parts).items()
    return {m: c for m, c in total if m not in mixed and abs(c) > 10 * _EXACT * sizes[m]}


def block_gaps(zeros: list[Polynomial], symbols: Symbols, leaders: int) -> list[Polynomial]:
    """The duality gap of each part of a follower's problem that shares nothing with the rest."""
    shared = [
        (row, v)
        for row, terms in enumerate(zeros)
        for v in polynomial.variables([terms])
        if symbols.movers[v] or (v >= leaders and v not in symbols.definitions)
    ]
    if not shared:
        return []
    incidence = sparse.csr_array(
        (np.ones(len(shared)), np.transpose(shared)), (len(zeros), len(symbols))
    )
    graph = sparse.block_array([[None, incidence], [incidence.T, None]])
    blocks: dict[int, list[tuple[float, Polynomial]]] = {}
    for label, terms in zip(connected_components(graph)[1].tolist(), zeros, strict=False):
        blocks.setdefault(label, []).append((1, terms))
    return list(map(combined, blocks.values()))


def restated(system: System, algebra: Algebra, zeros: list[Polynomial]) -> Polynomial | None:
    """The objective with no mixed products, if multiples of the `zeros` cancel them."""
    objective = polynomial.substituted(system.objective, system.symbols.fixed())
    monomials = {monomial for terms in [*zeros, objective] for monomial in terms}
    mixed = {m for m in monomials if _is_mixed(m, algebra, system.symbols)}
    return _cancelled(objective, zeros, mixed) if zeros and mixed.intersection(objective) else None
