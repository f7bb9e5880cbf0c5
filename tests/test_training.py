"""Stepping, batching, watching, resuming and saving. Most tests share one compiled program.

test_docs.py covers the same ground in float32, by running docs/training.md.
"""

import dataclasses
import os
import pickle
import signal
from collections import namedtuple
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import TRACKING, assert_solved, tracking_value

import jaxbl
from jaxbl import Box, Level, Problem, Status
from jaxbl._api import stepping
from jaxbl._io import archive
from jaxbl._io.checkpoint import Checkpoint

ARGS = (3.0, 4.0)
DATA = Path(__file__).parent / "data"


def solve(key=0, args=ARGS, **options):
    return jaxbl.solve(TRACKING, key, args=args, **options)


def stop_at(generation):
    return lambda state: state.generation >= generation


def test_new_keys_and_args_do_not_compile_again(caplog):
    solve()
    with jax.log_compiles():
        solutions = [solve(1), solve(2**40, (4.0, 0.5))]
    assert not caplog.records
    assert_solved(solutions[1], tracking_value(4.0, 0.5))
    assert solutions[1].multipliers.inequalities["cap"] == pytest.approx(7)


def test_all_kinds_of_key_agree():
    for key in (jax.random.key(7), jax.random.PRNGKey(7), np.int64(7), jnp.int32(7)):
        chex.assert_trees_all_equal(solve(key), solve(7))
    first, second = (jaxbl.init(TRACKING, key, args=ARGS)._run.inner.shown for key in (7, 8))
    assert (first != second).any()


def test_stepping_by_hand_gives_the_result_of_solve():
    state = jaxbl.init(TRACKING, 3, args=ARGS)
    early = jaxbl.finish(state)
    assert early.success
    assert early.status == Status.RUNNING
    while not state.done:
        state = jaxbl.step(state)
    chex.assert_trees_all_equal(jaxbl.finish(jaxbl.step(state)), solve(3))
    assert_solved(solve(3), 2)


def test_guess_is_tried_first_and_does_not_trap_the_search():
    for guess in (None, {"x": 1.25}):
        tried = jaxbl.init(TRACKING, args=ARGS, guess=guess)._run.inner.shown[0]
        assert (1.25 in tried) == (guess is not None)
    assert_solved(solve(guess={"x": -5}), 2)
    assert_solved(solve(args=(3.1, 4.0), guess=solve()), tracking_value(3.1, 4.0))


@pytest.mark.slow
def test_vmap_over_keys_and_float32_args_inside_scan():
    def drift(guess, targets):
        keys = jax.random.split(jax.random.key(0), 3)
        solutions = jax.vmap(lambda k, t, g: solve(k, (t, 1.5), guess=g))(keys, targets, guess)
        return solutions.x, solutions

    targets = jnp.linspace(-2, 4, 6, dtype=jnp.float32).reshape(2, 3)
    _, solutions = jax.jit(lambda t: jax.lax.scan(drift, {"x": jnp.zeros(3)}, t))(targets)
    assert_solved(solutions, tracking_value(targets, 1.5))
    assert "shape (2, 3): 6 of 6 succeeded" in str(solutions)


def test_callback_can_log_and_stop():
    seen = []
    chex.assert_trees_all_equal(
        solve(callback=lambda s: seen.append(int(s.generation)), every=2), solve()
    )
    last = int(solve().stats.generations)
    assert seen == [*range(2, last, 2), last]
    assert solve(callback=stop_at(2)).stats.generations == 2


def test_time_limit_still_gives_a_certified_point():
    solution = solve(time_limit=0)
    assert solution.success
    assert solution.stats.generations == 1


def test_progress_bar(capsys):
    solve(progress=True)
    assert "best=2" in capsys.readouterr().err


def test_ctrl_c_keeps_the_best_point():
    def press(state):
        if state.generation == 2:
            signal.default_int_handler(signal.SIGINT, None)

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(callback=press)
    assert_solved(caught.value.solution, 2)
    chex.assert_trees_all_equal(
        jaxbl.finish(jaxbl.step(caught.value.state, generations=99)), solve()
    )


KILLED = """
import os, signal, sys, jaxbl, models
kill = lambda state: state.generation == 2 and os.kill(os.getpid(), signal.SIGKILL)
jaxbl.solve(models.TRACKING, args=(3.0, 4.0), checkpoint=sys.argv[1], callback=kill)
"""


def test_killed_run_resumes_to_the_same_result(python, tmp_path):
    process = python("-c", KILLED, tmp_path / "run")
    assert process.wait() == -signal.SIGKILL, process.stderr.read()
    seen = []
    resumed = solve(checkpoint=tmp_path / "run", callback=lambda s: seen.append(int(s.generation)))
    assert seen[0] == 3
    chex.assert_trees_all_equal(resumed, solve())
    chex.assert_trees_all_equal(solve(checkpoint=tmp_path / "run"), solve())
    assert os.listdir(tmp_path) == ["run"]


OTHER = Problem(Level(TRACKING.leader.variables, lambda x, y, *_: x["x"] + y[0]), TRACKING.follower)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("its key", lambda path: solve(1, checkpoint=path)),
        ("its args", lambda path: solve(args=(3.0, 4.5), checkpoint=path)),
        ("its method", lambda path: solve(method=jaxbl.NestedEDA(patience=3), checkpoint=path)),
        ("its problem", lambda path: jaxbl.solve(OTHER, args=ARGS, checkpoint=path)),
        ("holds a checkpoint, not a solution", lambda path: jaxbl.save(path, solve())),
    ],
)
def test_checkpoint_of_another_search_is_refused_and_kept(tmp_path, message, call):
    solve(checkpoint=(path := tmp_path / "run"), callback=stop_at(1))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        call(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b[:-1],
        lambda b: b"",
        lambda b: b"x,y\n1,2\n",
        lambda b: b[:300] + b"?" + b[301:],
    ],
)
def test_damaged_checkpoint_is_refused_and_kept(tmp_path, damage):
    solve(checkpoint=(path := tmp_path / "run"), callback=stop_at(1))
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(ValueError, match="truncated, damaged"):
        solve(checkpoint=path)
    assert path.read_bytes() == damaged


def test_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    jaxbl.save(path := tmp_path / "best", solve(1))

    def full(_):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        jaxbl.save(path, solve(2))
    chex.assert_trees_all_equal(jaxbl.load(path), solve(1))
    assert os.listdir(tmp_path) == ["best"]


def test_saving_again_keeps_the_link_and_the_permissions_and_syncs_the_folder(
    tmp_path, monkeypatch
):
    jaxbl.save(real := tmp_path / "real", solve(1))
    real.chmod(0o640)
    (link := tmp_path / "latest").symlink_to("real")
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    jaxbl.save(link, solve(2))
    assert link.is_symlink()
    assert real.stat().st_mode & 0o777 == 0o640
    assert synced == [real.stat().st_ino, tmp_path.stat().st_ino]
    chex.assert_trees_all_equal(jaxbl.load(real), solve(2))


def test_solutions_round_trip(tmp_path):
    path, solution = tmp_path / "best.npz", solve()
    for saved in (jax.tree.map(lambda a: np.stack([a, a]), solution), solution):
        jaxbl.save(path, saved)
        chex.assert_trees_all_equal(jaxbl.load(path), saved, strict=True)
        assert str(jaxbl.load(path, problem=TRACKING, args=ARGS)) == str(saved)
    with pytest.raises(ValueError, match="another problem"):
        jaxbl.load(path, problem=OTHER, args=ARGS)


def test_custom_containers_come_back_with_the_problem(tmp_path):
    pair = namedtuple("Pair", "z a")
    level = Level(pair(Box(), Box(shape=2)), lambda x, y: x.z)
    fields = vars(solve()) | {
        "x": pair(np.array(2.0), np.ones(2)),
        "y": np.array(0.0),
        "multipliers": jaxbl.Multipliers(None, None),
    }
    jaxbl.save(
        path := tmp_path / "best", jaxbl.Solution(**fields | {"follower_value": np.array(0.0)})
    )
    assert jaxbl.load(path).x["z"] == 2
    assert jaxbl.load(path, problem=Problem(level, Level(Box(), lambda x, y: y))).x.z == 2


def test_file_from_a_newer_release_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", archive.VERSION + 1)
        jaxbl.save(tmp_path / "best", solve())
    with pytest.raises(ValueError, match="Upgrade jaxbl"):
        jaxbl.load(tmp_path / "best")


@pytest.mark.parametrize("version", [1, 3])
def test_files_of_earlier_formats_still_open(version, tmp_path):
    """The files in tests/data were written by earlier releases. Never regenerate them."""
    stored = jaxbl.load(file := DATA / f"solution-{version}.npz", problem=TRACKING, args=ARGS)
    assert_solved(stored, 2)
    assert (stored.status, stored.certificate.evidence.name) == (Status.CONVERGED, "UNKNOWN")
    assert stored.bound == jaxbl.load(file).bound == -np.inf
    (path := tmp_path / "run").write_bytes((DATA / f"checkpoint-{version}.npz").read_bytes())
    generation, seen = np.load(path)["generation"], []
    resumed = solve(checkpoint=path, callback=seen.append)
    assert_solved(resumed, 2)
    assert seen[0].generation == generation + 1
    assert resumed.history.leader_value[0] == stored.history.leader_value[0]


def test_pickled_solutions_open():
    stored = pickle.loads((DATA / "solution-3.pickle").read_bytes())
    chex.assert_trees_all_equal(stored, jaxbl.load(DATA / "solution-3.npz"))
    assert pickle.loads(pickle.dumps(solve())).certificate.evidence.name == "BOUND"


def test_certificate_is_still_a_tuple_of_four_that_keeps_its_evidence():
    certificate = jax.jit(lambda c: c._replace(violation=1.0))(solve().certificate)
    violation, *_, feasible = certificate
    assert (len(certificate), violation, feasible) == (4, 1, True)
    assert certificate.evidence.name == "BOUND"
    assert jaxbl.Certificate(*certificate).evidence.name == "UNKNOWN"


def test_finish_trusts_no_verdict_of_the_search():
    state = jaxbl.step(jaxbl.init(TRACKING, args=ARGS), generations=99)
    run = state._run._replace(
        point=state._run.point.at[state._setup.searched.flat.x.size].add(-0.5)
    )
    solution = jaxbl.finish(dataclasses.replace(state, _run=run))
    assert (solution.success, solution.status) == (False, Status.NOT_CERTIFIED)
    assert solution.certificate.follower_gap >= 0.25
    assert solution.leader_value == pytest.approx(1.25)


@pytest.mark.slow
def test_finish_measures_the_gap_of_a_general_model_afresh():
    leader = Level(Box(0, 5), lambda x, y: jnp.cosh(x - 3) + jnp.cosh(y - 1))
    problem = Problem(leader, Level(Box(0, 5), lambda x, y: (y - x) ** 2))
    state = jaxbl.step(jaxbl.init(problem), generations=99)
    run = state._run._replace(point=state._run.point.at[1].add(-0.5))
    solution = jaxbl.finish(dataclasses.replace(state, _run=run))
    assert solution.status == Status.NOT_CERTIFIED
    assert solution.certificate.follower_gap == pytest.approx(0.25)


def test_files_are_refused_by_a_model_that_differs_only_at_their_point(tmp_path):
    def model(width):
        def keep_out(x, y, *_):
            return jnp.maximum(width - abs(x["x"] - 2), 0)

        leader = dataclasses.replace(TRACKING.leader, inequalities=keep_out)
        return Problem(leader, TRACKING.follower)

    state = stepping.prepare(model(0.0), 0, ARGS, jaxbl.NestedEDA(), solve(), None)
    Checkpoint(tmp_path / "run", state, 0, ARGS).write(state)
    with pytest.raises(ValueError, match="its problem"):
        jaxbl.solve(model(0.01), args=ARGS, checkpoint=tmp_path / "run")
    jaxbl.save(tmp_path / "best", solve())
    assert jaxbl.load(tmp_path / "best", problem=model(0.0), args=ARGS).success
    with pytest.raises(ValueError, match="another problem"):
        jaxbl.load(tmp_path / "best", problem=model(0.01), args=ARGS)


@pytest.mark.slow
def test_checkpoint_of_the_papers_method_resumes_whole(tmp_path):
    (path := tmp_path / "run").write_bytes((DATA / "checkpoint-3-kkt.npz").read_bytes())
    method, stored = jaxbl.KKTEDA(population_size=20), np.load(path)
    state = Checkpoint(
        path, stepping.prepare(TRACKING, 0, ARGS, method, None, None), 0, ARGS
    ).resume()
    np.testing.assert_array_equal(state._run.inner.parents, stored["inner.parents"])
    assert jaxbl.finish(state).x["x"] == stored["inner.parents"][0, 0]
    assert solve(method=method, checkpoint=path).stats.generations > 1
