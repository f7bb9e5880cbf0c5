"""The plan for accelerators, run on the CPU."""

import signal
import threading
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import MARKET, TRACKING, WISH, assert_solved, market_value

import jaxbl
from bench import lowering
from jaxbl import Box, Level, Problem, problems
from jaxbl._api import pacing, stepping
from jaxbl._followers import local
from jaxbl._followers.sparse_convex import form_of
from jaxbl._jaxpr.listing import equations
from jaxbl._model.joint import joint_of
from jaxbl._runtime.binding import setup_of, unread
from jaxbl._search.stopping import Tally, Work
from jaxbl._solvers.ordering import Ordering
from jaxbl.problems import families


def test_local_solver_gets_the_same_answer_with_fewer_loops_to_test():
    wavy = Level(Box(-4, 4, 3), lambda x, y: jnp.sum(jnp.cos(3 * y) + (y - x) ** 2))
    model, lanes = unread(Problem(Level(Box(-1, 1), lambda x, y: x), wavy)), np.ones(8)
    start = np.random.default_rng(0).uniform(-4, 4, (3, 8))

    def solve(accelerated):
        task = model._replace(plan=model.plan._replace(narrow=accelerated)).task()
        return local.solve(task, (start[:1] / 4, start, lanes < 0), start, lanes / 99, lanes > 0, 0)

    traced = [jax.jit(solve, static_argnums=0).trace(flag) for flag in (False, True)]
    assert [sum(e.primitive.name == "while" for e in equations(t.jaxpr)) for t in traced] == [2, 1]
    plain, wide = (t.lower().compile()() for t in traced)
    assert plain.curved.any()
    chex.assert_trees_all_close(plain[:2], wide[:2], atol=1e-9)
    np.testing.assert_array_equal(plain.outcome, wide.outcome)


def test_only_a_lone_search_is_widened(accelerator):
    def lanes(transformed, targets):
        seen = []

        def start(target):
            state = stepping.prepare(TRACKING, 0, (target, 4.0), jaxbl.NestedEDA(), None, None)
            seen.append(state._setup.searched.plan.budget.lanes)

        jax.eval_shape(lambda: transformed(start)(targets))
        return seen[0]

    assert lanes(lambda start: start, 3.0) == 256
    assert lanes(jax.vmap, np.ones(2)) == lanes(lambda f: jax.vmap(jax.jit(f)), np.ones(2)) == 32


def test_data_is_uploaded_once(dtype):
    table, given = np.linspace(1, 2, 30), np.linspace(2, 3, 30)
    follower = Level(Box(0, 9), lambda x, y, given: jnp.sum((y * table - given - x) ** 2))
    problem = Problem(Level(Box(0, 1), lambda x, y, given: y), follower)
    state = stepping.prepare(problem, 0, (given,), jaxbl.NestedEDA(), None, None)
    first, second = (stepping._check._named(state._setup, state._args, ())[1] for _ in range(2))
    leaves = jax.tree.leaves(first)
    assert sum(leaf.size == 30 for leaf in leaves) == 2
    assert all(isinstance(leaf, jax.Array) for leaf in leaves)
    assert all(a is b for a, b in zip(leaves, jax.tree.leaves(second), strict=True))


@pytest.mark.parametrize("stop", ["time_limit", "Ctrl-C"])
def test_a_call_that_blocks_is_left_behind(stop, monkeypatch, interruptible):
    """As on a GPU, the second slice holds the thread that calls it."""
    released, returned = threading.Event(), []

    def blocking(state, generations):
        if state.generation == 1:
            if stop == "Ctrl-C":
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            returned.append(released.wait(30))
        return jaxbl.step(state)

    jaxbl.solve(TRACKING, args=(3.0, 4.0))  # so that compiling takes none of the time limit
    monkeypatch.setattr(pacing, "step", blocking)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    try:
        limit = 1 if stop == "time_limit" else None
        solution = jaxbl.solve(TRACKING, args=(3.0, 4.0), time_limit=limit)
    except jaxbl.Interrupted as interrupted:
        solution = interrupted.solution
    finally:
        jax.config.update("jax_cpu_enable_async_dispatch", True)
    assert not returned
    released.set()
    assert (bool(solution.success), solution.status.name) == (True, "RUNNING")
    assert solution.stats.generations == 1


def test_wide_search_waits_for_all_of_its_lanes():
    """Of 16 paths, the first 11 to finish may all be short ones that gained nothing."""
    tally = Tally.first()._replace(idle_work=3e9, idle_trials=11.0, ran=18.0, fresh=2.0)
    known = mock.Mock(best=mock.Mock(penalty=np.zeros(1)))
    assert Work(None, lanes=2).is_done(tally, known)
    assert not Work(None, lanes=16).is_done(tally, known)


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
