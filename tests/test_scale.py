"""Large problems, large populations, several devices, and lowering for a GPU."""

import os
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import TRACKING, assert_solved

import jaxbl
from jaxbl import Box, Level, Problem, _plan, problems
from jaxbl._runtime.binding import unread
from jaxbl.problems import large


@pytest.fixture
def general(monkeypatch):
    """Keep a convex model on the general solvers."""
    monkeypatch.setattr(_plan.reading, "_patterns", lambda *_: None)


@pytest.mark.filterwarnings("ignore:This follower has")
def test_matrix_free_follower_and_its_derivative(general):
    example = large.chain(800, 2)
    assert not unread(example.problem).plan.newton.dense
    answer = jax.jit(
        lambda x: jax.jvp(lambda x: jaxbl.respond(example.problem, x).y, (x,), (jnp.ones(2),))
    )
    y, slope = answer(example.x)
    np.testing.assert_allclose(y, example.y, atol=1e-6)
    np.testing.assert_allclose((answer(example.x + 1e-6)[0] - y) / 1e-6, slope, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This follower has")
@pytest.mark.parametrize("size", [2, 400], ids=["dense", "matrix-free"])
def test_game_whose_matrix_is_far_from_symmetric(size):
    """One player chases the other, who flees: y0 = 2 y1 + x and y1 = -2 y0."""
    wish = np.linspace(1, 2, size)
    players = [
        Level(Box(shape=size), lambda x, y: jnp.sum((y[0] - 2 * y[1] - x * wish) ** 2)),
        Level(Box(shape=size), lambda x, y: jnp.sum((y[1] + 2 * y[0]) ** 2)),
    ]
    problem = Problem(Level(Box(0, 9), lambda x, y: x), players)
    assert unread(problem).plan.newton.dense == (size == 2)
    response = jaxbl.respond(problem, 5.0)
    assert response.success
    np.testing.assert_allclose(response.y, [wish, -2 * wish], atol=1e-6)


@pytest.mark.slow
def test_many_leader_variables(general):
    wish = np.linspace(-2, 2, 60)
    problem = Problem(
        Level(Box(-5, 5, 60), lambda x, y: jnp.sum((x - wish) ** 2) + 60 * (y - 1) ** 2),
        Level(Box(-5, 5), lambda x, y: (y - x.mean()) ** 2),
    )
    assert_solved(jaxbl.solve(problem), 30)


@pytest.mark.slow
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
import os, sys, tempfile, jax
if len(sys.argv) > 1:
    jax.distributed.initialize(sys.argv[1], num_processes=2, process_id=int(sys.argv[2]),
                               coordinator_bind_address=sys.argv[1])
import jaxbl, models
solution = jaxbl.solve(models.TRACKING, args=(3.0, 4.0), devices=jax.devices())
devices = solution.success.sharding.device_set
print("result", solution.success, round(float(solution.leader_value), 6), len(devices))
limit = 999 * jax.process_index()  # only the first process runs out of time
with tempfile.TemporaryDirectory() as folder:  # each process has a disk of its own
    shared = dict(args=(3.0, 4.0), devices=jax.devices(), checkpoint=folder + "/run")
    early = jaxbl.solve(models.TRACKING, time_limit=limit, **shared)
    print("stopped after", early.stats.generations, "and wrote", os.listdir(folder))
    later = jaxbl.solve(models.TRACKING, time_limit=limit, **shared)
    print("resumed for generation", later.stats.generations)
"""

MESHES = """
import jax, jaxbl, models, numpy as np
mesh = jax.make_mesh((2,), ("data",))
targets = jax.device_put(np.array([3.0, 5.0]), jax.NamedSharding(mesh, jax.P("data")))
def value(problem, *args, **options):
    return np.round(jaxbl.solve(problem, args=args, **options).leader_value, 6)
with jax.set_mesh(mesh):
    print("under a mesh", value(models.TRACKING, 3.0, 4.0, devices=mesh))
print("sharded batch", jax.vmap(lambda target: value(models.TRACKING, target, 4.0))(targets))
wish = jax.device_put(models.WISH, targets.sharding)
print("sharded args", np.isclose(value(models.MARKET, wish, 99.0), models.WISH @ models.WISH / 4))
"""


@pytest.mark.slow
def test_several_devices(python):
    output, errors = python("-c", SHARDED, JAX_NUM_CPU_DEVICES="3").communicate(timeout=300)
    assert "result True 2.0 3" in output, errors


@pytest.mark.slow
def test_meshes_of_the_callers(python):
    output, errors = python("-c", MESHES, JAX_NUM_CPU_DEVICES="2").communicate(timeout=600)
    assert output == "under a mesh 2.0\nsharded batch [2. 8.]\nsharded args True\n", errors


ONE_CPU = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from jaxbl._api import cli
raise SystemExit(cli.main(["solve", "ex5"]))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_one_cpu(python):
    process = python("-c", ONE_CPU, JAX_DISABLE_MOST_OPTIMIZATIONS="0")
    output, errors = process.communicate(timeout=300)
    assert (process.returncode, "81.3278" in output) == (0, True), errors


@pytest.mark.slow
def test_two_processes(python):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [python("-c", SHARDED, address, rank) for rank in range(2)]
    try:
        for process, files in zip(processes, (["run"], []), strict=True):
            output, errors = process.communicate(timeout=300)
            assert "result True 2.0 2" in output, errors
            assert f"stopped after 1 and wrote {files}" in output, errors
            assert "resumed for generation 2" in output, errors
    finally:
        for process in processes:
            process.kill()
