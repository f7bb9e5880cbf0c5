"""Large problems, large populations, several devices, and lowering for a GPU."""

import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import TRACKING, assert_solved

import jaxbl
from jaxbl import Box, Level, Problem, problems
from jaxbl._front import binding
from jaxbl._local.interior import is_dense
from jaxbl.problems import large


@pytest.fixture
def general(monkeypatch):
    """Keep a convex model on the general solvers."""
    monkeypatch.setattr(binding, "SMALL", np.inf)


def test_matrix_free_follower_and_its_derivative(general):
    example = large.chain(800, 2)
    assert not is_dense(800, 0)
    answer = jax.jit(
        lambda x: jax.jvp(lambda x: jaxbl.respond(example.problem, x).y, (x,), (jnp.ones(2),))
    )
    y, slope = answer(example.x)
    np.testing.assert_allclose(y, example.y, atol=1e-6)
    np.testing.assert_allclose((answer(example.x + 1e-6)[0] - y) / 1e-6, slope, atol=1e-3)


def test_many_leader_variables(general):
    wish = np.linspace(-2, 2, 60)
    problem = Problem(
        Level(Box(-5, 5, 60), lambda x, y: jnp.sum((x - wish) ** 2) + 60 * (y - 1) ** 2),
        Level(Box(-5, 5), lambda x, y: (y - x.mean()) ** 2),
    )
    assert_solved(jaxbl.solve(problem), 30)


def test_population_in_chunks():
    solution = jaxbl.solve(
        TRACKING, args=(3.0, 4.0), method=jaxbl.NestedEDA(population_size=3000, max_generations=1)
    )
    assert_solved(solution, 2, 1e-3)
    assert solution.stats.evaluations == 3000
    assert solution.status == jaxbl.Status.MAX_GENERATIONS


@pytest.mark.parametrize("method", [jaxbl.NestedEDA(), jaxbl.KKTEDA()], ids=["nested", "kkt"])
def test_lowers_for_cuda_as_a_loop_with_no_host_callback(method):
    solve = jax.jit(
        lambda key: jaxbl.solve(problems.get("ex2").problem, key, method=method).leader_value
    )
    text = jax.export.export(solve, platforms=["cuda"])(jax.random.key(0)).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text.replace(
        "test_lowers_for_cuda_as_a_loop_with_no_host_callback", ""
    )
    assert "lapack" not in text


SHARDED = """
import sys, jax
if len(sys.argv) > 1:
    jax.distributed.initialize(sys.argv[1], num_processes=2, process_id=int(sys.argv[2]),
                               coordinator_bind_address=sys.argv[1])
import jaxbl, models
solution = jaxbl.solve(models.TRACKING, args=(3.0, 4.0), devices=jax.devices())
devices = solution.success.sharding.device_set
print("result", solution.success, round(float(solution.leader_value), 6), len(devices))
limit = 999 * jax.process_index()  # only the first process runs out of time
early = jaxbl.solve(models.TRACKING, args=(3.0, 4.0), devices=jax.devices(), time_limit=limit)
print("stopped after", early.stats.generations)
"""


@pytest.mark.slow
def test_several_devices(python):
    output, errors = python("-c", SHARDED, JAX_NUM_CPU_DEVICES="3").communicate(timeout=300)
    assert "result True 2.0 3" in output, errors


def test_two_processes(python):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [python("-c", SHARDED, address, rank) for rank in range(2)]
    try:
        for process in processes:
            output, errors = process.communicate(timeout=300)
            assert "result True 2.0 2" in output, errors
            assert "stopped after 1" in output, errors
    finally:
        for process in processes:
            process.kill()
