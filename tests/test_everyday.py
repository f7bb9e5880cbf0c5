"""Whole searches over convex followers, and their stops, files and transformations."""

import signal
import threading
import time
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import MARKET, WISH, assert_solved, market_value

import jaxbl
from jaxbl import Box, Level, Problem, Status
from jaxbl._api import pacing
from jaxbl._model.flatten import flat_form
from jaxbl._runtime.binding import setup_of
from jaxbl._search import elite, repair
from jaxbl.problems import families

DATA = Path(__file__).parent / "data"


def solve(key=0, stock=30.0, **options):
    return jaxbl.solve(MARKET, key, args=(WISH, stock), **options)


@pytest.mark.slow
def test_revenue_over_a_quadratic_follower_compiles_once(caplog):
    assert_solved(solve(), market_value(WISH, 30))
    with jax.log_compiles():
        plenty = solve(1, 99.0)
    assert not caplog.records
    assert_solved(plenty, WISH @ WISH / 4)


@pytest.mark.slow
def test_gradient_of_the_optimum():
    def value(wish, stock):
        solution = jaxbl.solve(MARKET, args=(wish, stock))
        return solution.leader_value + solution.x[0]

    def exact(wish, stock):
        return market_value(wish, stock) + wish[0] / 2 + (wish.sum() / 2 - stock) / 12

    found, expected = (jax.grad(f, (0, 1))(WISH, 30.0) for f in (value, exact))
    chex.assert_trees_all_close(found, expected, atol=1e-4)


@pytest.mark.slow
def test_infeasible_follower_is_named_only_once_the_search_has_ended():
    assert solve(stock=-1.0).status == Status.FOLLOWER_INFEASIBLE
    early = solve(stock=-1.0, time_limit=0)
    assert not early.success
    assert early.status == Status.RUNNING


def test_first_generation_is_certified_and_a_guess_comes_first():
    assert solve(time_limit=0).success
    best = solve()
    assert_solved(solve(3, guess=best, time_limit=0), best.leader_value)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_stored_checkpoints_resume(version, tmp_path):
    """Format 1 held this model in the general search. Never regenerate these files."""
    (path := tmp_path / "run").write_bytes((DATA / f"checkpoint-{version}-market.npz").read_bytes())
    stored, seen = np.load(path)["history"][0, 0], []
    resumed = solve(checkpoint=path, callback=seen.append)
    assert seen[0].generation == 2
    assert resumed.history.leader_value[0] == -stored
    assert seen[0].leader_value >= -stored
    assert_solved(resumed, market_value(WISH, 30))
    chex.assert_trees_all_equal(solve(checkpoint=path), resumed)


def test_an_old_checkpoints_best_point_is_kept_whole(tmp_path):
    (path := tmp_path / "run").write_bytes((DATA / "checkpoint-1-market.npz").read_bytes())
    state = jaxbl._api.stepping.prepare(MARKET, 0, (WISH, 30.0), jaxbl.NestedEDA(), None, None)
    kept = jaxbl.finish(jaxbl._io.checkpoint.Checkpoint(path, state, 0, (WISH, 30.0)).resume())
    assert kept.success
    np.testing.assert_array_equal(kept.x, np.load(path)["inner.knowledge.best.table"][:12, 0])


@pytest.fixture
def endless_second_slice(monkeypatch):
    """After the first generation, a slice never becomes ready."""
    patience = time.monotonic() + 300

    class Pending:
        @property
        def generation(self):
            return self

        def is_ready(self):
            assert time.monotonic() < patience, "the search was not stopped"
            return False

        def block_until_ready(self):
            while not self.is_ready():
                time.sleep(0.01)

    solve()
    step = pacing.step
    pacing._pace_of.cache_clear()
    monkeypatch.setattr(pacing, "step", lambda s, **k: Pending() if s.generation else step(s, **k))


def test_time_limit_leaves_a_dear_generation_behind(endless_second_slice):
    began = time.monotonic()
    solution = solve(time_limit=1.5)
    assert time.monotonic() - began >= 1.5
    assert (solution.success, solution.status, solution.stats.generations) == (
        True,
        Status.RUNNING,
        1,
    )


def test_ctrl_c_interrupts_a_plain_call_inside_a_generation(endless_second_slice, interruptible):
    main = threading.main_thread().ident
    timer = threading.Timer(2, signal.pthread_kill, (main, signal.SIGINT))
    timer.start()
    with pytest.raises(jaxbl.Interrupted) as caught:
        solve()
    assert caught.value.solution.success
    assert caught.value.state.generation == 1


@pytest.mark.slow
def test_lowers_for_cuda_under_vmap_and_strict_promotion(accelerator):
    def values(stocks):
        return jax.vmap(lambda stock: solve(stock=stock).leader_value)(stocks)

    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        text = jax.export.export(jax.jit(values), platforms=["cuda"])(jnp.ones(2)).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "lapack" not in text


SHARDED = """
import jax, jaxbl
from jaxbl.problems import families
solution = jaxbl.solve(families.offers(4), devices=jax.devices())
devices = solution.success.sharding.device_set
print("result", solution.success, round(float(solution.leader_value), 4), len(devices))
"""


@pytest.mark.slow
def test_offers_on_several_devices_reach_the_proven_optimum(python):
    """The optimum is SCIP's, from bench.scip."""
    output, errors = python("-c", SHARDED, JAX_NUM_CPU_DEVICES="2").communicate(timeout=300)
    assert "result True 13482.0 2" in output, errors


@pytest.mark.slow
def test_leaders_own_dispatch_and_binaries_under_vmap():
    """Buyers pay at most `worth`. The seller meets their demand from two exclusive sources."""
    worth, cost = np.linspace(3, 8, 6), np.array([[1, 2, 1, 2, 1, 2], [2, 1, 2, 1, 2, 1.0]])

    def rows(x, y, cap):
        return [x["price"].sum() - cap, x["made"] - jnp.stack([x["first"], 1 - x["first"]])]

    variables = {
        "price": Box(0, 9, 6),
        "made": Box(0, 1, (2, 6)),
        "first": Box(0, 1, 6, integer=True),
    }
    problem = Problem(
        Level(
            variables,
            lambda x, y, cap: x["price"] @ y - jnp.sum(cost * x["made"]),
            rows,
            lambda x, y, cap: x["made"].sum(0) - y,
            maximize=True,
        ),
        Level(Box(0, 1, 6), lambda x, y, cap: (x["price"] - worth) @ y),
    )
    solutions = jax.vmap(lambda cap: jaxbl.solve(problem, args=(cap,)))(jnp.array([99.0, 32]))
    assert_solved(solutions, [27, 26])
    np.testing.assert_allclose(solutions.x["price"][0], worth, atol=1e-8)
    np.testing.assert_array_equal(solutions.x["first"][0], cost[0] == 1)


def test_integer_samples_keep_the_budget_and_remembered_ones_are_passed_over():
    problem = families.interdiction(8)
    model = setup_of(problem, ())

    @jax.jit
    def draw(memory, x, changed):
        task = model.task()
        x = repair.repaired(task, x, changed, np.uint32(0))
        lanes, new, memory = elite.unseen(task, memory, x, 1, 64)
        return x, x[:, lanes], new, memory

    changed = np.eye(32, 64) + np.eye(32, 64, 32)
    x, picked, new, memory = draw(np.zeros(2**15, np.uint32), np.ones((32, 64)), changed)
    spare = jax.vmap(problem.leader.inequalities, (1, None))(x, None)
    assert (spare <= 0).all() and (spare > -3).all()
    assert (x[changed == 1] == 1).all()
    assert np.unique(picked[:, new], axis=1).shape[1] == new.sum() > 50
    assert not draw(memory, x, changed)[2].any()


@pytest.mark.parametrize("family", families.__all__)
def test_families_are_seeded_and_convex(family):
    build = getattr(families, family)

    def probe(seed):
        flat = flat_form(build(8, seed=seed), ())
        return flat.follower(np.ones(flat.x.size), np.ones(flat.y.size), flat.constants).tolist()

    assert probe(1) == probe(1) != probe(2)
    assert setup_of(build(9)).plan.facts.sparse
    with pytest.raises(ValueError, match="must be an int of at least"):
        build(0)
