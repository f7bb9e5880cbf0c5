"""By default tests run in float64, and without optimisation, which compiles faster."""

import gc
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest

from jaxbl._runtime import meshes

ROOT = Path(__file__).parent.parent

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
gc.set_threshold(100_000, 50, 100)  # tracing makes many objects and little garbage


def pytest_configure(config):
    """All processes of a run share one compilation cache, which the first of them makes."""
    if not hasattr(config, "workerinput"):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="jaxbl-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


@pytest.fixture
def accelerator(monkeypatch):
    """Plan for an accelerator, though the CPU runs the plan."""
    monkeypatch.setattr(meshes, "is_accelerator", lambda *_: True)


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def optimised():
    """For tests that spend longer running than compiling."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def interruptible():
    """Let Ctrl-C through, which a process that was started in the background ignores."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    yield
    jax.clear_caches()


@pytest.fixture(scope="session")
def python(tmp_path_factory):
    """Start a Python process."""
    environment = os.environ | {
        "PYTHONPATH": str(ROOT / "tests"),
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_X64": "1",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "XDG_CACHE_HOME": str(tmp_path_factory.mktemp("cache")),
    }

    def start(*arguments, **variables):
        return subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            env={k: v for k, v in (environment | variables).items() if v is not None},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    return start
