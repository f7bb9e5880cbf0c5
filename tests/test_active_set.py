"""Quadratic followers that are built around a known answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbl
from jaxbl import Box, Level, Problem
from jaxbl._runtime.binding import setup_of
from jaxbl._solvers import active_set

SIZE, ROWS, BATCH = 6, 14, 200


def programs(active, spread=0):
    """`active` rows hold at the answer, some with no force. Units span 10**±spread."""
    random = np.random.default_rng(active)
    root, rows = random.normal(size=(BATCH, SIZE, SIZE)), random.normal(size=(BATCH, ROWS, SIZE))
    rows[:, 1] = -2 * rows[:, 0]  # an equality, written as two rows
    hessian, best = root @ root.mT + np.eye(SIZE), random.normal(size=(BATCH, SIZE))
    held = np.arange(ROWS) < active
    duals = held * np.maximum(random.normal(0.5, size=(BATCH, ROWS)), 0)
    gradient = -np.matvec(hessian, best) - np.vecmat(duals, rows)
    offsets = -np.matvec(rows, best) - ~held * random.uniform(0.1, 1, (BATCH, ROWS))
    unit, weight = (10 ** random.uniform(-spread, spread, n) for n in (SIZE, ROWS))
    scaled = hessian * np.outer(unit, unit), gradient * unit, rows * np.outer(weight, unit)
    return (*scaled, offsets * weight), best / unit, unit


minimize = jax.jit(jax.vmap(active_set.minimize))


@pytest.mark.parametrize(("active", "spread"), [(2, 0), (4, 0), (7, 0), (4, 5), (11, 0)])
def test_finds_the_answer_or_says_that_it_did_not(active, spread, dtype):
    program, best, unit = programs(active, spread)
    answer = minimize(*program)
    found = np.asarray(answer.optimal)
    assert found.mean() >= (0.98 if active < SIZE else 0.8)
    assert not answer.infeasible.any()
    error = ((answer.z - best) * unit)[found]
    np.testing.assert_allclose(error, 0, atol=1e-10 if dtype == "float64" else 2e-3)


def test_flags_of_programs_with_no_unique_answer():
    (hessian, gradient, rows, offsets), _, _ = programs(4)
    infeasible = minimize(hessian, gradient, rows, offsets + (np.arange(ROWS) == 0))
    assert infeasible.infeasible.mean() >= 0.95  # the rest are left to the general search
    assert not infeasible.optimal.any()
    for bad in (-hessian, np.ones_like(hessian), np.nan * hessian):
        answer = minimize(bad, gradient, rows, offsets)
        assert not (answer.optimal | answer.infeasible).any()


@pytest.mark.slow
def test_respond_mixes_convex_concave_and_infeasible_instances():
    """y[2] is fixed at 1, so y[0] + y[1] = x; the row caps y[0]."""
    problem = Problem(
        Level(Box(-9, 9), lambda x, y, bend: y[0]),
        Level(
            Box([0, 0, 1], [9, 4, 1]),
            lambda x, y, bend: bend * y[:2] @ y[:2],
            lambda x, y, bend: y[0] - 1.5 * y[2],
            lambda x, y, bend: y.sum() - 1 - x,
        ),
    )
    x, bend = np.array([[2.0, 4, 9, 2, 5], [1, 1, 1, -1, 0]])
    responses = jax.vmap(lambda x, bend: jaxbl.respond(problem, x, args=(bend,)))(x, bend)
    assert responses.success.tolist() == [True, True, False, True, True]
    expected = [[1, 1, 1], [1.5, 2.5, 1], [0, 2, 1], [1, 4, 1]]
    np.testing.assert_allclose(responses.y[responses.success], expected, atol=1e-7)
    np.testing.assert_allclose(responses.multipliers.inequalities[:2], [0, 2], atol=1e-9)
    np.testing.assert_allclose(responses.multipliers.equalities[:2], [-2, -5])


def test_respond_follows_a_row_whose_slope_moves_with_x():
    """The batch is more than a group, and no multiple of one."""
    problem = Problem(
        Level(Box(1, 9), lambda x, y: y),
        Level(Box(), lambda x, y: (y - 1) ** 2 / 2, lambda x, y: x * y - 2),
    )
    x = np.linspace(1, 9, 150)
    responses = jax.vmap(lambda x: jaxbl.respond(problem, x))(x)
    best = np.minimum(1, 2 / x)
    assert responses.success.all()
    np.testing.assert_allclose(responses.y, best, atol=1e-12)
    np.testing.assert_allclose(responses.multipliers.inequalities, (1 - best) / x, atol=1e-12)


def test_models_share_no_program_if_a_number_decides_whether_slopes_move():
    def setup(weights):
        def row(x, y):
            return np.array(weights) @ jnp.stack([y, x * y]) - 2

        leader, follower = Level(Box(1, 9), lambda x, y: y), Level(Box(), lambda x, y: y**2, row)
        return setup_of(Problem(leader, follower))

    fixed, moving = setup([1.0, 0]), setup([1.0, 1])
    assert [s.flat.players[0].degree.fixed_slopes for s in (fixed, moving)] == [True, False]
    assert fixed.key != moving.key == setup([2.0, 3]).key
