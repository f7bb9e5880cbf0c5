"""Seeded random problems against exact answers, and what the certificate accepts."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from models import assert_solved

import jaxbl
from jaxbl import Box, Level, Problem, problems

N, M, ROWS, BOUND = 2, 2, 3, 3.0


def leader(x, y, data):
    z = jnp.concatenate([x, y])
    return data["bend"] * z @ z / 2 + data["c"] @ z


def follower(x, y, data):
    return y @ data["Q"] @ y / 2 + (data["d"] + data["C"] @ x) @ y


def rows(x, y, data):
    return data["A"] @ jnp.concatenate([x, y]) - data["b"]


MINIMISING = Problem(
    Level(Box(-BOUND, BOUND, N), leader), Level(Box(-BOUND, BOUND, M), follower, rows)
)
MAXIMISING = Problem(
    Level(Box(-BOUND, BOUND, N), lambda *a: -leader(*a), maximize=True),
    Level(Box(-BOUND, BOUND, M), lambda *a: -follower(*a), rows, maximize=True),
)


def instance(seed, quadratic):
    normal = np.random.default_rng(seed).normal
    root = normal(size=(M, M))
    return {
        "bend": float(quadratic),
        "c": normal(size=N + M),
        "Q": quadratic * (root @ root.T + np.eye(M) / 5),
        "C": quadratic * normal(size=(M, N)),
        "d": normal(size=M),
        "A": normal(size=(ROWS, N + M)),
        "b": abs(normal(size=ROWS)) + 0.5,
    }


def exact(data):
    """The optimum, from every active set of the follower and every face of that piece."""
    best, eye = np.inf, np.eye(N + M)
    a = np.vstack([data["A"], eye[N:], -eye[N:]])
    b = np.concatenate([data["b"], np.full(2 * M, BOUND)])
    for active in (list(s) for k in range(M + 1) for s in itertools.combinations(range(len(b)), k)):
        k = len(active)  # the unknowns are (x, y, the active rows' multipliers)
        equal = np.block([[data["C"], data["Q"], a[active, N:].T], [a[active], np.zeros((k, k))]])
        equal_to = np.concatenate([-data["d"], b[active]])
        sides = np.vstack([np.delete(a, active, 0), eye[:N], -eye[:N]])
        below = np.block([[sides, np.zeros((len(sides), k))], [np.zeros((k, N + M)), -np.eye(k)]])
        below_to = np.concatenate([np.delete(b, active), np.full(2 * N, BOUND), np.zeros(k)])
        hessian, slope = np.diag([data["bend"]] * (N + M) + [0] * k), np.pad(data["c"], (0, k))
        for face in (
            list(s) for j in range(N + 1) for s in itertools.combinations(range(len(below)), j)
        ):
            held, held_to = (
                np.vstack([equal, below[face]]),
                np.concatenate([equal_to, below_to[face]]),
            )
            system = np.block([[hessian, held.T], [held, np.zeros((len(held),) * 2)]])
            z = np.linalg.lstsq(system, np.concatenate([-slope, held_to]))[0][: N + M + k]
            if np.allclose(held @ z, held_to, atol=1e-9, rtol=0) and np.all(
                below @ z <= below_to + 1e-9
            ):
                best = min(best, z @ hessian @ z / 2 + slope @ z)
    return best


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_random_problem_matches_enumeration(seed, quadratic):
    data = instance(seed, quadratic)
    assert_solved(jaxbl.solve(MINIMISING, seed, args=(data,)), exact(data))


@pytest.mark.parametrize("seed", range(10, 14))
def test_maximising_the_negative_is_the_same_problem(seed):
    args = (instance(seed, True),)
    low, high = jaxbl.solve(MINIMISING, args=args), jaxbl.solve(MAXIMISING, args=args)
    assert_solved(high, -low.leader_value)
    assert high.follower_value == pytest.approx(-float(low.follower_value), abs=1e-5)
    np.testing.assert_allclose(
        high.multipliers.inequalities, low.multipliers.inequalities, atol=1e-5
    )
    assert high.history.leader_value[-1] == pytest.approx(float(high.leader_value), abs=1e-14)


@pytest.mark.parametrize("seed", range(14, 18))
def test_scaling_and_permuting_change_nothing(seed):
    data, order = instance(seed, seed % 2 == 0), [1, 0, 3, 2]
    scale = 10.0 ** np.random.default_rng(seed).uniform(-7, 7, ROWS + 1)
    other = data | {
        "c": data["c"][order],
        "Q": scale[0] * data["Q"][::-1, ::-1],
        "C": scale[0] * data["C"][::-1, ::-1],
        "d": scale[0] * data["d"][::-1],
        "A": (scale[1:, None] * data["A"])[::-1, order],
        "b": (scale[1:] * data["b"])[::-1],
    }
    assert_solved(jaxbl.solve(MINIMISING, args=(other,)), exact(data))


@pytest.mark.parametrize("seed", range(4))
def test_certify_accepts_the_optimum_and_rejects_its_neighbours(seed):
    args = (instance(seed, True),)
    solution = jaxbl.solve(MINIMISING, args=args)
    certificate = jaxbl.certify(MINIMISING, solution.x, solution.y, args=args)
    assert certificate.feasible
    assert max(certificate.violation, certificate.follower_gap, certificate.kkt_residual) < 1e-5
    for step in 1e-2 * np.vstack([np.eye(M), -np.eye(M)]):
        assert not jaxbl.certify(MINIMISING, solution.x, solution.y + step, args=args).feasible
    outside = jaxbl.certify(MINIMISING, [BOUND + 1, 0], solution.y, args=args)
    assert not outside.feasible
    assert outside.violation >= 1
    assert not jaxbl.certify(MINIMISING, [np.nan, 0], solution.y, args=args).feasible


def test_certify_rejects_points_that_are_merely_stationary(dtype):
    problem = problems.get("local-minimum").problem
    assert jaxbl.certify(problem, 0.5, 0.5).feasible
    for y, gap in ((-0.5, 0.5), (-3 / 32, 0.7846603)):  # the other minimum, and the maximum
        certificate = jaxbl.certify(problem, 0.5, y)
        assert not certificate.feasible
        assert certificate.kkt_residual < 1e-6
        assert certificate.follower_gap == pytest.approx(gap, abs=1e-3)


def test_respond_breaks_ties_for_the_leader():
    problem = problems.get("tie").problem
    np.testing.assert_allclose(jaxbl.respond(problem, 0.2).y, [0.2, 0.8], atol=1e-7)
    np.testing.assert_allclose(jaxbl.respond(problem, 0).y, [0, 1], atol=1e-7)
    assert not jaxbl.respond(problem, 2).success
