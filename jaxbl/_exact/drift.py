"""How an integer follower's continuous variables follow a continuous x in its rows.

A clause for one y would hold only at one x. With the active rows kept active, as by a basis of the
simplex method, it holds over a region, and there are finitely many of those.
"""

import numpy as np
from scipy import linalg

from jaxbl._exact import polynomial
from jaxbl._exact.integer import IntegerFollower
from jaxbl._exact.polynomial import Polynomial, Table

_ACTIVE = 1e-7  # of a row's terms
_DEPENDENT = 1e-9  # of the first pivot
_FIRST = 1e3  # the weight that puts equalities into the basis first


def drifts(follower: IntegerFollower, y: np.ndarray, point: np.ndarray) -> dict[int, Polynomial]:
    """The change in each continuous variable of y, the response to the signals of this point."""
    moving, slides = [v for v in follower.own if not follower.symbols.integer[v]], follower.slides
    if not (moving and slides):
        return {}
    point = point.copy()
    point[follower.own] = y
    table = Table(
        follower.equalities + follower.inequalities + follower.symbols.sides(moving), len(point)
    )
    equality = np.arange(table.shape[0]) < len(follower.equalities)
    active = equality | (table.values(point) >= -_ACTIVE * np.maximum(1, table.sizes(point)))
    slopes = table.jacobian(point)[active]
    own, theirs = (slopes[:, columns].toarray() for columns in (moving, slides))
    if not own.any():
        return {}
    sizes = abs(own).max(1)
    weights = np.where(equality[active], _FIRST, 1) / np.where(sizes > 0, sizes, 1)
    triangle, order = linalg.qr(own.T * weights, mode="r", pivoting=True)
    basis = order[: (abs(triangle.diagonal()) > _DEPENDENT * abs(triangle[0, 0])).sum()]
    rates = -linalg.lstsq(own[basis], theirs[basis])[0]
    moves = [{(v,): 1.0, (): -float(point[v])} for v in slides]
    return {
        v: polynomial.combined(zip(row, moves, strict=True))
        for v, row in zip(moving, rates.tolist(), strict=True)
    }
