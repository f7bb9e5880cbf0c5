"""What `Exact` says of models that have no optimum, or extreme numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import TRACKING
from test_exact import assert_proven, follower, leading, plain, prove, tracks

from jaxbl import Box, Level, Problem, Status
from jaxbl._exact import algebra, kkt, rays
from jaxbl._model.flatten import flat_form


def test_row_that_is_switched_off_by_infinity():
    assert_proven(prove(TRACKING, 3.0, np.inf), 2)


FAILURES = {
    "INFEASIBLE": (leading(plain, lambda x, y: y[0] - x + 1), follower(tracks)),
    "FOLLOWER_INFEASIBLE": (leading(plain), follower(tracks, lambda x, y: 9 - y.sum() - x)),
    "FOLLOWER_UNBOUNDED": (leading(plain), Level(Box(), lambda x, y: (x + 3) * y)),
    "LEADER_UNBOUNDED": (Level(Box(), plain), Level(Box(), tracks)),
}


@pytest.mark.parametrize("name", FAILURES)
def test_failure_names_its_cause(name):
    solution = prove(Problem(*FAILURES[name]))
    assert (solution.status.name, bool(solution.success)) == (name, False)
    assert solution.bound == (-np.inf if name == "LEADER_UNBOUNDED" else np.inf)


def test_ray_is_taken_before_scip_fails_on_still_larger_values():
    normal = np.random.default_rng(0).normal
    slopes, costs = normal(size=(3, 5)), np.array([0.5, 1, 2])
    leader = Level(Box(low=0, shape=2), lambda x, y: -x.sum() / 3 - y.sum() / 7)
    rows = Level(
        Box(low=0, shape=3),
        lambda x, y: costs @ y,
        lambda x, y: slopes[:, :2] @ x - abs(slopes[:, 2:]) @ y,
    )
    solution = prove(Problem(leader, rows))
    assert solution.status == Status.LEADER_UNBOUNDED
    assert -1e9 < solution.leader_value < -1e5


@pytest.mark.parametrize(
    ("cap", "endless"), [(lambda x: 1e-13 * x - 1, False), (lambda x: -1e-13 * x - 1, True)]
)
def test_leader_is_unbounded_only_along_a_ray(cap, endless):
    """SCIP takes a slope of 1e-13 beside one of 1 for none."""
    leader = Level(Box(low=0), lambda x, y: -x, lambda x, y: cap(x) + y[0])
    solution = prove(Problem(leader, Level(Box(0, 1, 2), lambda x, y: y.sum())), time_limit=10)
    assert (solution.status == Status.LEADER_UNBOUNDED) == endless


@pytest.mark.parametrize(
    ("objective", "high", "endless"),
    [
        (lambda x, y: (y[0] - y[1]) ** 2 - x * y[0], np.inf, True),
        (lambda x, y: (y[0] - y[1]) ** 2 - x * y[0], 1e15, False),
        (lambda x, y: y @ y - x * y[0], np.inf, False),
    ],
)
def test_ray_of_a_follower_is_straight_and_meets_no_bound(objective, high, endless):
    flat = flat_form(Problem(Level(Box(1, 2), plain), Level(Box(0, high, 2), objective)), ())
    form = kkt.Reformulation(algebra.read(flat, flat.numbers(()).args))
    point = np.ones(len(form.system.symbols))
    assert rays.of_follower(form.system, form.algebra.players[0], point) == endless


@pytest.mark.parametrize("unit", [1e-12, 1e9])
@pytest.mark.parametrize("curve", [jnp.log, jnp.sqrt])
def test_argument_of_a_log_or_a_power_is_scaled(curve, unit):
    tracking = Level(Box(-1e5, 1e5), lambda x, y: (y - curve(unit * x)) ** 2)
    solution = prove(Problem(Level(Box(1, 9), lambda x, y: y), tracking), time_limit=10)
    assert_proven(solution, curve(unit))


def test_unbounded_relaxation_of_a_bounded_problem():
    problem = Problem(
        Level(Box(0, 1), lambda x, y: -y), Level(Box(), lambda x, y: y, lambda x, y: x - y)
    )
    assert_proven(prove(problem), -1)


def test_numbers_are_read_in_float64_whatever_jaxs_precision():
    """In float32, 7 times 0.1 exceeds 0.7."""
    size = np.array([0.1, 0.01])
    follower = Level(
        Box(0, 20, integer=True), lambda x, y: y, lambda x, y: size * y - 0.7 - x, maximize=True
    )
    problem = Problem(Level(Box(0, 1, integer=True), lambda x, y: x + y), follower)
    with jax.enable_x64(False):
        solution = prove(problem)
    assert (solution.status, solution.y, solution.y.dtype) == (Status.OPTIMAL, 7, np.float32)


def test_array_that_changed_is_read_anew(dtype):
    target = np.array([3.0, 1.0])
    leader = Level(Box(-5, 5), lambda x, y: jnp.sum((jnp.stack([x, y]) - target) ** 2))
    problem = Problem(leader, Level(Box(-5, 5), lambda x, y: (y - x) ** 2))
    assert prove(problem).leader_value == pytest.approx(2)
    target[:] = 1
    assert prove(problem).leader_value == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("high", [1e15, 1e30])
def test_huge_bound_that_a_row_keeps_out_of_reach(high):
    follower = Level(Box(0, high), lambda x, y: -y, lambda x, y: y - x - 1)
    assert_proven(prove(Problem(Level(Box(0, 4), lambda x, y: x - 2 * y), follower)), -6)


EXTREMES = {
    "large value": (Level(Box(0, 1e6), lambda x, y: -x * y), Level(Box(low=0), tracks), -1e12),
    "log near 0": (
        Level(Box(1e-12, 1), lambda x, y: y),
        Level(Box(-99, 99), lambda x, y: (y - jnp.log(x)) ** 2),
        np.log(1e-12),
    ),
    "costs far apart": (
        Level(Box(0, 1), lambda x, y: x + y[1]),
        Level(
            Box(0, [3, 1e3]), lambda x, y: 1e9 * y[0] + 1e-3 * y[1], lambda x, y: 1 + x - y.sum()
        ),
        1,
    ),
}


@pytest.mark.parametrize("name", EXTREMES)
def test_extreme_numbers_get_no_false_verdict(name):
    *levels, best = EXTREMES[name]
    solution, slack = prove(Problem(*levels), time_limit=10), 1e-5 * abs(best)
    assert solution.bound <= best + slack
    assert solution.status.name in ("OPTIMAL", "CONVERGED", "NOT_CERTIFIED", "RUNNING")
    assert solution.status != Status.OPTIMAL or solution.leader_value <= best + slack
