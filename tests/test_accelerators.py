"""The plan for accelerators, run on the CPU."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import MARKET, TRACKING, WISH, assert_solved, market_value

import jaxbl
from jaxbl import Box, Level, Problem, problems
from jaxbl._followers import local
from jaxbl._jaxpr.listing import equations
from jaxbl._runtime.binding import unread


def test_local_solver_gets_the_same_answer_with_fewer_loops_to_test():
    wavy = Level(Box(-4, 4, 3), lambda x, y: jnp.sum(jnp.cos(3 * y) + (y - x) ** 2))
    model, lanes = unread(Problem(Level(Box(-1, 1), lambda x, y: x), wavy)), np.ones(8)
    start = np.random.default_rng(0).uniform(-4, 4, (3, 8))

    def solve(accelerated):
        task = model._replace(plan=model.plan._replace(accelerated=accelerated)).task()
        return local.solve(task, (start[:1] / 4, start, lanes < 0), start, lanes / 99, lanes > 0, 0)

    traced = [jax.jit(solve, static_argnums=0).trace(flag) for flag in (False, True)]
    assert [sum(e.primitive.name == "while" for e in equations(t.jaxpr)) for t in traced] == [2, 1]
    plain, wide = (t.lower().compile()() for t in traced)
    assert plain.curved.any()
    chex.assert_trees_all_close(plain[:2], wide[:2], atol=1e-9)
    np.testing.assert_array_equal(plain.outcome, wide.outcome)


@pytest.mark.slow
def test_non_convex_follower(accelerator):
    example = problems.get("local-minimum")
    solution = jaxbl.solve(example.problem)
    assert_solved(solution, example.optimum)
    assert solution.stats.evaluations == 1024 * solution.stats.generations


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "args", "value"),
    [(TRACKING, (3.0, 4.0), 2), (MARKET, (WISH, 30.0), market_value(WISH, 30))],
    ids=["general", "sparse"],
)
def test_search_moves_from_a_cpu_to_an_accelerator(problem, args, value, tmp_path, request):
    options = {"args": args, "checkpoint": tmp_path / "run"}
    early = jaxbl.solve(problem, callback=lambda state: True, **options)
    request.getfixturevalue("accelerator")
    seen = []
    solution = jaxbl.solve(problem, callback=lambda s: seen.append(int(s.generation)), **options)
    assert (seen[0], solution.history.leader_value[0]) == (2, early.leader_value)
    assert_solved(solution, value)
