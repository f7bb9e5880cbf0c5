"""Timing, fresh processes and tables."""

import importlib.metadata
import json
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

Row = dict[str, Any]


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """The seconds until the result is ready, and the result."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - began, result


def repeated(function: Callable[[int], Any], repeats: int) -> tuple[float, float, list[Any]]:
    """The first call's seconds, the median of `repeats` later calls, and their results."""
    first, _ = timed(function, 0)
    seconds, results = zip(*(timed(function, seed) for seed in range(repeats)), strict=True)
    return first, statistics.median(seconds), list(results)


def in_fresh_process(function: Callable[..., Row], *arguments: Any, cache: str = "") -> Row:
    """Call a function of this package in a new process, and add that process's peak memory."""
    code = (
        f"import json, sys, {function.__module__} as module, bench.common as common\n"
        f"row = module.{function.__name__}(*json.loads(sys.argv[1]))\n"
        "print(json.dumps(row | {'peak MiB': common.peak_memory()}))"
    )
    environment = os.environ | {
        "JAX_ENABLE_X64": str(int(jnp.result_type(float) == jnp.float64)),
        "JAX_PLATFORM_NAME": jax.default_backend(),
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "JAX_ENABLE_COMPILATION_CACHE": str(int(bool(cache))),
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-c", code, json.dumps(arguments)]
    done = subprocess.run(
        command,
        env=environment,
        stdout=subprocess.PIPE,
        check=True,
        cwd=Path(__file__).parent.parent,
    )
    return dict(json.loads(done.stdout.splitlines()[-1]))


def peak_memory() -> float | None:
    """This process's peak use of host memory in MiB, where Linux reports it."""
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024 if status.exists() else None


def machine() -> Row:
    """The device, the precision and the versions."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    row = {
        "device": f"{jax.default_backend()} ({jax.devices()[0].device_kind})",
        "host": f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores",
        "dtype": str(jnp.result_type(float)),
        "python": platform.python_version(),
    }
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    wanted = (
        "jaxbl",
        "jax",
        "numpy",
        "scipy",
        "casadi",
        "evosax",
        "qpax",
        "pyscipopt",
        "optimistix",
        "scikit-learn",
    )
    return row | {name: installed[name] for name in wanted if name in installed}


def table(rows: list[Row]) -> str:
    """Rows as a Markdown table."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return "" if value is None else str(value)

    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(row.get(c)) for c in columns] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
