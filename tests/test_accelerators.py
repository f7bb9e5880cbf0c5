"""The plan for accelerators, run on the CPU."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import MARKET, TRACKING, WISH, assert_solved, market_value

import jaxbl
from bench import lowering
from jaxbl import Box, Level, Problem, problems
from jaxbl._followers import local
from jaxbl._followers.sparse_convex import form_of
from jaxbl._jaxpr.listing import equations
from jaxbl._model.joint import joint_of
from jaxbl._runtime.binding import setup_of, unread
from jaxbl._solvers.ordering import Ordering
from jaxbl.problems import families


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


def sparse_task(problem, **method):
    return setup_of(problem, (), jaxbl.NestedEDA(**method)).task()


def test_factorization_takes_one_step_for_each_level():
    system = joint_of(sparse_task(families.tolls(20)).known).form.system
    wide = system.on(True)
    assert wide.steps == wide.levels <= system.levels < system.steps / 3
    assert wide.cost < 1.5 * system.cost


def test_narrow_top_of_the_tree_is_one_dense_block():
    system = form_of(sparse_task(families.interdiction(48)).known).system
    assert system.size == system.sparse
    assert system.on(True).steps < system.levels / 4


def test_free_variable_joins_the_dense_block_only_after_a_neighbour_has_gone():
    chain = Ordering(list(range(40)), [[i + 1] for i in range(39)] + [[]], [])
    assert chain.with_dense_top(np.zeros(40, bool)).pivots == []
    assert chain.with_dense_top(np.arange(40) == 9).pivots == list(range(9))


def test_sparse_lanes_are_bounded_by_memory(accelerator, monkeypatch):
    monkeypatch.setattr("jaxbl._plan.searching._SPARSE_NUMBERS", most := 2**19)
    task = sparse_task(families.tariff(9), population_size=256)
    plan, forms = task.plan, (form_of(task.known), joint_of(task.known).form)
    assert 256 <= plan.budget.lanes < 256 + plan.budget.chunk
    for lanes, form in zip((plan.budget.chunk, plan.search.refiners[0].lanes), forms, strict=True):
        assert most / 2 < lanes * form.system.on(True).numbers <= most


def test_launches_are_counted_with_the_trips_of_their_loops():
    def run():
        def trip(v):
            return jax.lax.scan(lambda v, _: (v + v.sum() / 20, None), v, length=5)[0]

        return jax.lax.while_loop(lambda v: v[0] < 4, trip, jnp.ones(2))

    launches, waits, _ = lowering.counted(run)
    assert (launches, waits) == (1 + 3 * (2 + 5 * 2), 4)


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
    ids=["standard", "sparse"],
)
def test_search_moves_from_a_cpu_to_an_accelerator(problem, args, value, tmp_path, request):
    options = {"args": args, "checkpoint": tmp_path / "run"}
    early = jaxbl.solve(problem, callback=lambda state: True, **options)
    request.getfixturevalue("accelerator")
    seen = []
    solution = jaxbl.solve(problem, callback=lambda s: seen.append(int(s.generation)), **options)
    assert seen[0] == 2
    assert solution.history.leader_value[0] == early.history.leader_value[0]
    assert_solved(solution, value)
