"""Check jaxbl's answers on a GPU, and time it beside the CPU. Write JSON, a table and a picture."""

import argparse
import json
import os
import sys
from pathlib import Path

import jax
from matplotlib.figure import Figure
from tqdm import tqdm

from bench import common
from bench.common import Row
from bench.gpu import cases, checks, workers
from bench.gpu.workers import Job, Side

_COLUMNS = {
    "Speed": (
        "dtype",
        "device s",
        "device per s",
        "CPU per s",
        "device / CPU",
        "device / all cores",
        "peer",
        "device / peer",
    ),
    "Relative errors, and first calls with their compiling": tuple(
        f"{side} {figure}" for figure in ("off by", "first s") for side in ("device", "CPU", "peer")
    ),
}


def _text(results: dict[str, list[Row]]) -> str:
    tables = {"Machine": results["machine"], "Checks": results["checks"]}
    for title, columns in _COLUMNS.items():
        shown = ("row", *columns, "error")
        tables[title] = [{c: row[c] for c in shown if c in row} for row in results["timings"]]
    return "\n\n".join(
        f"## {title}\n\n{common.table(rows)}" for title, rows in tables.items() if rows
    )


def _draw(results: dict[str, list[Row]], path: Path) -> None:
    (machine,), rows = results["machine"], results["timings"]
    figure = Figure((9, 1.8 + 0.45 * len(rows)), layout="constrained")
    right = sum(bool(check.get("right")) for check in results["checks"])
    figure.suptitle(
        f"{machine['device']}, beside {machine['host']}\n"
        f"JAX {jax.__version__}; {right} of {len(results['checks'])} checks hold"
    )
    axes = figure.subplots()
    for offset, side, label in (
        (-0.2, "CPU", "one process on the CPU"),
        (0.2, "peer", "a peer on the device"),
    ):
        shown = [(place, row) for place, row in enumerate(rows) if f"device / {side}" in row]
        ratios = [row[f"device / {side}"] for _, row in shown]
        places = [place + offset * ("device / peer" in row) for place, row in shown]
        bars = axes.barh(places, [ratio - 1 for ratio in ratios], 0.4, left=1, label=label)
        peers = [f" {row['peer']}" * (side == "peer") for _, row in shown]
        axes.bar_label(
            bars,
            [
                f" {r:.2f}×{peer} " if r < 10 else f" {r:.0f}×{peer} "
                for r, peer in zip(ratios, peers, strict=True)
            ],
        )
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(range(len(rows)), [row["row"] for row in rows])
    axes.set(
        xscale="log", xlabel="jaxbl's speed on the device, over that of:", ylim=(len(rows), -1)
    )
    axes.margins(x=0.3)
    axes.use_sticky_edges = False
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)


def _write(results: dict[str, list[Row]], folder: Path) -> None:
    (folder / "gpu.json").write_text(json.dumps(results, indent=1))
    (folder / "gpu.md").write_text(_text(results) + "\n", encoding="utf-8")
    _draw(results, folder / "gpu.png")


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.gpu", description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("bench/out"), help="the folder to write to"
    )
    parser.add_argument(
        "--device", choices=("gpu", "cpu"), default="gpu", help="cpu runs a GPU's plan on the CPU"
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to test the command")
    options = parser.parse_args()
    if options.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    elif jax.default_backend() != "gpu":
        parser.error('JAX finds no GPU. Run `pip install "jax[cuda13]"`, or pass --device cpu.')
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a folder that can be written to: {error}")
    return options


def main() -> int:
    """Return 1 if a check does not hold or a row fails."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes share the device
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads would spin beside a timing
    options = _options()
    device, machine = Side(options.device, accelerated=True), common.machine()
    del machine["dtype"]
    machine["device"] += " with a GPU's plan" * (options.device == "cpu")
    results: dict[str, list[Row]] = {"machine": [machine], "checks": [], "timings": []}

    jobs = [
        Job(checks.solver, (name,), device, dtype)
        for name in checks.MODELS
        for dtype in ("float32", "float64")
    ]
    for job, row in zip(jobs, tqdm(workers.results(jobs), "checks", len(jobs)), strict=True):
        results["checks"].append({"solver": job.arguments[0], "dtype": job.dtype, **row})
    _write(results, options.out)

    timed = cases.cases(device, options.quick)
    rows = workers.results([job for case in timed for job in case.jobs.values()])
    for case in tqdm(timed, "timings"):
        results["timings"].append(cases.compared(case, {side: next(rows) for side in case.jobs}))
        _write(results, options.out)
    print(_text(results))
    wrong = not all(check.get("right") for check in results["checks"])
    return int(
        wrong
        or not all("device off by" in row and "error" not in row for row in results["timings"])
    )


if __name__ == "__main__":
    sys.exit(main())
