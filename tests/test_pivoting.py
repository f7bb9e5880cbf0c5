"""The pivoting solver alone, against SciPy and against enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxbl._solvers import mehrotra, pivoting

SIZE, ROWS, LANES = 6, 7, 40
EQUALITY = np.arange(ROWS) >= 5
PLAIN = {"presolve": False}  # which may call an unbounded program infeasible


@jax.jit
def minimize(gradient, hessian, offsets, slopes, low, high):
    unit = jnp.ones(SIZE)
    program = pivoting.Program(gradient, hessian, offsets, slopes, EQUALITY, low, high, unit, 1e4)
    return pivoting.minimize(program, jnp.zeros_like(gradient), jnp.uint32(0))


def drawn(seed, rank):
    """Small whole numbers make ties and degenerate vertices. One row is another's negative."""
    random = np.random.default_rng(seed)
    slopes, root = random.integers(-2, 3, (ROWS, SIZE)), random.integers(-2, 3, (rank, SIZE))
    slopes[1] = -slopes[0]
    offsets = -slopes @ random.integers(0, 3, (SIZE, LANES))
    offsets[:5] -= random.integers(-1, 5, (5, LANES))
    low, high = np.repeat([-np.inf, 0], [4, 2]), np.repeat([np.inf, 2], [5, 1])
    parts = random.integers(-3, 4, (SIZE, LANES)), root.T @ root, offsets, slopes, low, high
    return [np.asarray(part, float) for part in parts]


def test_linear_programs_of_every_kind(dtype):
    verdicts, seen = {0: mehrotra.SOLVED, 2: mehrotra.INFEASIBLE, 3: mehrotra.UNBOUNDED}, set()
    for seed in range(12):
        costs, _, offsets, slopes, low, high = parts = drawn(seed, rank=0)
        found = jax.device_get(minimize(*parts))
        for lane, (c, b) in enumerate(zip(costs.T, -offsets.T, strict=True)):
            exact = linprog(
                c, slopes[:5], b[:5], slopes[5:], b[5:], np.c_[low, high], options=PLAIN
            )
            assert found.outcome[lane] == verdicts[exact.status], (seed, lane)
            seen.add(exact.status)
            if exact.success:
                error = 1e-9 if dtype == "float64" else 1e-3
                assert c @ found.z[:, lane] == pytest.approx(exact.fun, error, error)
            elif exact.status == 3:
                assert c @ found.z[:, lane] < -1e3
    assert seen == set(verdicts)


@pytest.mark.parametrize("rank", [2, 8])
def test_quadratic_programs_end_where_the_kkt_conditions_hold(rank, dtype):
    gradient, hessian, offsets, slopes, low, high = drawn(rank, rank)
    low, high = low.clip(-9), high.clip(max=9)
    z, multipliers, outcome = jax.device_get(
        minimize(gradient, hessian, offsets, slopes, low, high)
    )
    solved, error = outcome == mehrotra.SOLVED, 1e-9 if dtype == "float64" else 2e-3
    assert solved.sum() > LANES / 2
    rows, costs = offsets + slopes @ z, gradient + hessian @ z + slopes.T @ multipliers
    moved = np.clip(z - costs, low[:, None], high[:, None]) - z
    residuals = [moved, rows[5:], np.minimum(-rows[:5], multipliers[:5])]
    assert abs(np.vstack(residuals)[:, solved]).max() < error


def test_complementary_pairs_hold_and_some_lane_finds_the_best_piece():
    """Each of three pairs asks that z >= 0, its row <= 0, and that one of the two be 0."""
    random = np.random.default_rng(0)
    costs, slopes, limits = random.normal(size=6), random.normal(size=(3, 6)), random.random(3)
    low, high = np.repeat([-2.0, 0], 3), np.repeat([2, np.inf], 3)
    slopes[:, 3:] = -np.eye(3)
    program = pivoting.Program(
        costs[:, None], np.zeros((6, 6)), limits[:, None], slopes, np.ones(3, bool), low, high,
        unit=np.ones(6), horizon=1e4, pairs=3,
    )  # fmt: skip
    start = random.uniform(-2, 2, (6, 16))
    z, _, outcome = jax.device_get(
        jax.jit(lambda: pivoting.minimize(program, start, np.uint32(0)))()
    )
    assert (outcome == mehrotra.SOLVED).all()
    assert abs(np.minimum(z[3:], -limits[:, None] - slopes @ z)).max() < 1e-12

    def piece(held):
        box = np.c_[low, np.where(np.r_[[True] * 3, held], high, 0)]
        found = linprog(costs, slopes, -limits, slopes[held], -limits[held], box)
        return found.fun if found.success else np.inf

    best = min(piece(np.array(held)) for held in itertools.product([False, True], repeat=3))
    assert (costs @ z).min() == pytest.approx(best)
