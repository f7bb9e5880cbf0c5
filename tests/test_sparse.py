"""The sparse factorization and the convex solver, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from jaxbl._solvers import mehrotra
from jaxbl._solvers.ldl import Elimination
from jaxbl._solvers.pattern import Pattern
from jaxbl._solvers.quadratic import Quadratic


def entries(pattern, matrices):
    return matrices[:, pattern.rows, pattern.columns].T


@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize(("density", "dense"), [(0.02, 0), (0.08, None), (1, 100)])
def test_factors_solve_quasi_definite_systems(density, dense, accelerated, monkeypatch):
    monkeypatch.setattr("jaxbl._solvers.tapes._FREE", 0)  # so that a small tape has several runs
    random = np.random.default_rng(0)
    root, rows = (
        random.normal(size=(3, n, 60)) * (random.random((n, 60)) < density) for n in (20, 40)
    )
    hessian, diagonal = root.mT @ root, random.uniform(0.1, 9, (100, 3))
    system = Elimination(Pattern(hessian[0]), Pattern(rows[0]), np.zeros(100, bool))
    assert 0 < system.sparse < 100 if dense is None else system.size - system.sparse == dense
    system = system.on(accelerated)

    @jax.jit
    def solve(hessian, rows, rhs):
        return system.solve(
            system.factor(hessian, rows, diagonal[:60], diagonal[60:]), rhs[:60], rhs[60:]
        )

    rhs = random.normal(size=(100, 3))
    found = np.vstack(solve(entries(system.hessian, hessian), entries(system.jacobian, rows), rhs))
    for lane in range(3):
        matrix = np.block([[hessian[lane], rows[lane].T], [rows[lane], np.zeros((40, 40))]])
        matrix += np.diag(diagonal[:, lane] * np.repeat([1, -1], [60, 40]))
        np.testing.assert_allclose(matrix @ found[:, lane], rhs[:, lane], atol=1e-9)


def test_cost_follows_the_non_zeros_and_a_chain_needs_few_steps():
    def chain(size):
        band = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(size, size))
        return Elimination(Pattern(band), Pattern(np.ones((1, size))), np.zeros(size + 1, bool))

    short, long = chain(1000), chain(10_000)
    assert long.cost < 11 * short.cost
    assert long.steps < 500


def test_linear_programs_of_every_kind(dtype):
    """Small whole numbers make ties and degenerate vertices. Two rows depend on the others."""
    random, lanes, size, count = np.random.default_rng(1), 120, 14, 12
    rows = random.integers(-2, 3, (lanes, count, size)) * (random.random((count, size)) < 0.5) * 1.0
    rows[:, -1], rows[:, 1] = rows[:, -2] + rows[:, -3], -rows[:, 0]
    equality = np.arange(count) >= 8
    limits = np.einsum("lij,lj->li", rows, random.integers(0, 3, (lanes, size)))
    limits[:, 2:8] += random.integers(-1, 3, (lanes, 6))
    costs = random.integers(-1, 4, (lanes, size)) * 1.0
    low = np.where(random.random((lanes, size)) < 0.1, -np.inf, 0)
    high = np.where(random.random((lanes, size)) < 0.5, np.inf, 2)
    limits[::6, 0] -= 1

    system = Elimination(
        Pattern(np.zeros((size, size))), Pattern(rows.any(0)), np.append(low[0] < 0, equality)
    )
    program = Quadratic(
        point=np.zeros((size, lanes)),
        gradient=costs.T,
        hessian=np.zeros((0, 1)),
        rows=-limits.T,
        jacobian=entries(system.jacobian, rows),
        equality=equality[:, None],
        low=low.T,
        high=high.T,
        unit=np.ones((size, 1)),
    )
    result = jax.device_get(jax.jit(lambda program: mehrotra.minimize(system, program))(program))
    tolerance, settled = (1e-8 if dtype == "float64" else 2e-3), []
    for lane, (a, b) in enumerate(zip(rows, limits, strict=True)):
        exact = linprog(costs[lane], a[:8], b[:8], a[8:], b[8:], np.c_[low[lane], high[lane]])
        point, outcome = result.point[:, lane], result.outcome[lane]
        if outcome != mehrotra.STALLED:  # giving up is allowed now and then; a wrong verdict never
            settled.append(exact.status)
            verdicts = {0: mehrotra.SOLVED, 2: mehrotra.INFEASIBLE, 3: mehrotra.UNBOUNDED}
            assert outcome == verdicts[exact.status], lane
        if outcome == mehrotra.SOLVED:
            assert costs[lane] @ point == pytest.approx(exact.fun, abs=tolerance), lane
            assert np.where(equality, abs(a @ point - b), a @ point - b).max() < tolerance, lane
    assert len(settled) >= lanes * (0.98 if dtype == "float64" else 0.9)
    assert np.bincount(settled)[[0, 2, 3]].min() >= 3
