"""The command line, and the plots behind it."""

import contextlib
import json
import os
import re
import sys

import numpy as np
import pytest
from matplotlib import image
from matplotlib.figure import Figure
from test_mps import MPS, NAMED, RANGED

from jaxbl import problems
from jaxbl._api import cli
from jaxbl._runtime import cache

MODEL = """
import jaxbl
print("noise")
problem = jaxbl.Problem(
    jaxbl.Level({"a": jaxbl.Box(0, 5)}, lambda x, y: -x["a"], lambda x, y: y),
    jaxbl.Level(jaxbl.Box(high=2), lambda x, y: y, maximize=True),
)
"""


@pytest.fixture
def run(monkeypatch, capsys):
    monkeypatch.setattr(cache, "in_use", contextlib.nullcontext)
    return lambda *arguments: (cli.main([*map(str, arguments)]), *capsys.readouterr())


@pytest.mark.slow
def test_second_process_finds_the_first_ones_compilation(python):
    for hit in (False, True):
        process = python(
            "-m", "jaxbl", "solve", "ex2", JAX_LOG_COMPILES="1", JAX_COMPILATION_CACHE_DIR=None
        )
        output, log = process.communicate()
        assert process.returncode == 0, log
        assert "leader value    -29.2\n" in output
        assert ("cache hit for 'jit__advance'" in log) == hit
        assert ("over_leaves for" in log) != hit  # it traced the search


def test_list(run):
    code, output, _ = run("list")
    assert code == 0
    assert [line.split()[0] for line in output.splitlines()[1:]] == problems.names()


def test_failed_model_from_a_windows_file_as_json(run, tmp_path):
    (file := tmp_path / "my model.py").write_text(MODEL, encoding="utf-8-sig", newline="\r\n")
    code, output, _ = run("solve", f"{file}:problem", "--json", "--seed", 3)
    result = json.loads(output)
    assert (code, result["success"], result["status"]["name"]) == (1, False, "INFEASIBLE")
    assert result["y"] == pytest.approx(2)
    assert list(result["x"]) == ["a"]


def test_mps_file_with_its_aux_file_beside_it_or_named(run, tmp_path):
    mps, aux, picture = (tmp_path / name for name in ("m.mps", "m.aux", "m.png"))
    mps.write_text(MPS.replace(" UP BND       use       5", " PL BND       use"))
    aux.write_text(NAMED)
    code, output, _ = run("solve", mps, "--plot", picture)
    assert code == 0 and picture.stat().st_size
    assert re.search(r"OPTIMAL.*build = 2\n.*use = 2\n", output, re.S)
    aux = aux.rename(tmp_path / "other")
    assert run("solve", mps)[0] == 2
    code, output, _ = run("solve", mps, "--aux", aux, "--json")
    assert code == 0 and json.loads(output)["y"] == {"use": 2}


@pytest.mark.slow
def test_a_report_goes_to_stderr_beside_json(run, tmp_path):
    (mps := tmp_path / "m.mps").write_text(RANGED)
    mps.with_suffix(".aux").write_text(NAMED)
    code, output, errors = run("solve", mps, "--report", "--json")
    assert code == 0 and json.loads(output)["success"]
    assert re.search(r"follower +RIGHT \(low\) +1 of 1", errors)


def test_bad_input(run, tmp_path):
    (file := tmp_path / "model.py").write_text(MODEL)
    (broken := tmp_path / "broken.py").write_text("import jaxbl\njaxbl.Box(2, 1)")
    for arguments, message in (
        (["ex99"], "jaxbl list"),
        (["absent.py:problem"], "no file absent.py"),
        ([f"{file}:other"], "It has: problem"),
        ([broken], "line 2: ValueError: Box"),
        (["ex2", "--plot", tmp_path / "picture.txt"], "End it in .png"),
    ):
        code, _, errors = run("solve", *arguments)
        assert code == 2
        assert message in errors


@pytest.mark.slow
def test_paper_table_time_limit_and_plots(run, tmp_path, monkeypatch):
    code, output, _ = run("paper", "--only", "ex6", "--seeds", 2)
    assert code == 0
    *row, best, median = output.splitlines()[2].split()[:7]
    assert row == ["ex6", "100", "100.01", "|", "2/2"]
    assert [float(best), float(median)] == pytest.approx([100, 100])

    with monkeypatch.context() as terminal:
        terminal.setattr(sys.stderr, "isatty", lambda: True)
        code, output, progress = run("solve", "ex6", "--time-limit", 0)
    assert "RUNNING" in output
    assert "generation 1: best" in progress
    with pytest.raises(SystemExit):
        run("solve", "ex6", "--time-limit", "soon")

    figure = Figure()
    monkeypatch.setattr(cli, "_blank_figure", lambda file: figure)
    assert run("solve", "ex6", "--plot", tmp_path / "ex6.png")[0] == 0
    assert image.imread(tmp_path / "ex6.png").shape[:2] == (440, 1100)
    landscape, convergence = (axes.lines[0].get_data() for axes in figure.axes)
    x, values = landscape
    np.testing.assert_allclose(values, np.where(x >= 10, x**2 + (10 - x) ** 2, np.nan), rtol=1e-6)
    assert convergence[1][-1] == pytest.approx(100)


def test_cache_drops_the_programs_that_were_used_longest_ago(tmp_path):
    for age, name in enumerate(["new-cache", "used-cache", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1e9 - age, 1e8))
    cache.prune(tmp_path, 250)
    assert sorted(os.listdir(tmp_path)) == ["new-cache", "notes.txt", "used-cache"]
