"""`read_mps`: the two files as a `Problem`."""

import os
import re
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jax import Array
from scipy import sparse

from jaxbl._arrays import concatenate
from jaxbl._io import matrix, text
from jaxbl._io.auxiliary import Auxiliary
from jaxbl._io.matrix import Matrix
from jaxbl._model.named import Named, NamedRows, Names
from jaxbl._model.problem import Box, Level, Problem

ENDING = re.compile(r"\.mps(\.gz)?$", re.IGNORECASE)
_BESIDE = (".aux", ".AUX", ".aux.gz", ".txt", ".TXT")

Function = Callable[[Named, Named], Array]


def _beside(file: Path) -> Path:
    stem = ENDING.sub("", file.name) if ENDING.search(file.name) else file.stem
    for ending in _BESIDE:
        if (found := file.with_name(stem + ending)).is_file():
            return found
    raise FileNotFoundError(
        f"There is no {stem}.aux or {stem}.txt beside {file}. Put the AUX file there, or give "
        "its path as aux."
    )


def _interdicted(file: Path, inner: Matrix, costs: np.ndarray, budget: float) -> Matrix:
    """The whole model of a file that holds only the follower. Binaries and a budget come first."""
    size, reach = len(inner.columns), inner.high
    if not np.isfinite(reach).all():
        raise ValueError(
            f"{file}: column {inner.columns[np.argmax(reach)]!r} has no upper bound, which an "
            "interdiction needs. Add one under BOUNDS."
        )
    blocks = [
        [sparse.csr_array(costs[None]), None],
        [None, inner.entries],
        [sparse.diags_array(reach), sparse.eye_array(size)],
    ]
    sense = 1 if inner.maximize else -1
    return Matrix(
        columns=inner.columns * 2,
        low=np.append(np.zeros(size), inner.low),
        high=np.append(np.ones(size), reach),
        whole=np.append(np.ones(size, bool), inner.whole),
        cost=np.append(np.zeros(size), sense * inner.cost),
        offset=sense * inner.offset,
        maximize=False,
        rows=["", *inner.rows, *[""] * size],
        entries=sparse.block_array(blocks, format="csr"),
        row_low=np.concatenate([[-np.inf], inner.row_low, np.full(size, -np.inf)]),
        row_high=np.concatenate([[budget], inner.row_high, reach]),
    )


def _variables(model: Matrix, columns: np.ndarray) -> tuple[Named, np.ndarray]:
    """The Boxes of these columns, and the columns in the order of those Boxes' entries."""
    names = Names(tuple(model.columns[i] for i in columns), tuple(model.whole[columns].tolist()))
    parts = [columns[model.whole[columns] == (kind == "integer")] for kind in names.groups]
    boxes = [Box(model.low[part], model.high[part], integer=model.whole[part[0]]) for part in parts]
    return Named(names, boxes), np.concatenate(parts)


def _affine(entries: sparse.csr_array, offsets: np.ndarray) -> Function:
    """Rows over [x; y], as a gather and a scatter, so that they stay sparse."""
    terms = entries.tocoo()

    def rows(x: Named, y: Named) -> Array:
        products = terms.data * concatenate(jax.tree.leaves((x, y)))[terms.col]
        return jax.ops.segment_sum(products, terms.row, len(offsets)) + offsets

    return rows


def _constraints(model: Matrix, rows: np.ndarray, order: np.ndarray) -> list[Function | None]:
    """These rows as inequalities, upper sides first, and as equalities."""
    entries, low, high = model.entries[rows][:, order], model.row_low[rows], model.row_high[rows]
    equal = low == high
    upper, lower = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    sides = sparse.vstack([entries[upper], -entries[lower]]), np.append(-high[upper], low[lower])
    names = np.array([model.rows[row] or f"row {row}" for row in rows], object)
    ranged = np.where(upper & lower, " (low)", "").astype(object)
    parts = (
        (*sides, np.append(names[upper], (names + ranged)[lower])),
        (entries[equal], -high[equal], names[equal]),
    )
    return [NamedRows(_affine(a, b), tuple(own)) if len(own) else None for a, b, own in parts]


def _objective(cost: np.ndarray, offset: float) -> Function:
    return lambda x, y: cost @ concatenate(jax.tree.leaves((x, y))) + offset


def read_mps(mps: str | os.PathLike[str], aux: str | os.PathLike[str] | None = None) -> Problem:
    """The mixed-integer linear bilevel problem in an MPS file and its AUX file.

    Its x and y are mappings from the names of columns to scalars. It takes no `args`.

    Args:
        mps: The rows and columns of both levels, and the leader's objective. It may be gzipped.
        aux: What belongs to the follower, in either dialect of MibS. By default the file beside
            `mps` that has the same stem and ends in .aux or .txt.
    """
    file = text.existing("mps", mps)
    model = matrix.read(file)
    auxiliary = Auxiliary(_beside(file) if aux is None else text.existing("aux", aux))
    if (interdiction := auxiliary.interdiction(len(model.columns))) is not None:
        model = _interdicted(file, model, *interdiction)
    theirs = auxiliary.follower(model.columns, model.rows)
    if interdiction is not None:  # the rows that block its columns have no names to be listed by
        blocking = np.arange(len(model.rows))[-len(interdiction[0]) :]
        theirs = theirs._replace(rows=np.union1d(theirs.rows, blocking))

    x, x_order = _variables(model, np.setdiff1d(np.arange(len(model.columns)), theirs.columns))
    y, y_order = _variables(model, np.sort(theirs.columns))
    order, cost = np.append(x_order, y_order), np.zeros(len(model.columns))
    cost[theirs.columns] = theirs.cost
    our_rows = np.setdiff1d(np.arange(len(model.rows)), theirs.rows)

    def level(boxes: Named, objective: Function, rows: np.ndarray, maximize: bool) -> Level:
        inequalities, equalities = _constraints(model, rows, order)
        return Level(
            boxes, objective, inequalities=inequalities, equalities=equalities, maximize=maximize
        )

    return Problem(
        level(x, _objective(model.cost[order], model.offset), our_rows, model.maximize),
        level(y, _objective(cost[order], 0.0), np.sort(theirs.rows), theirs.maximize),
    )
