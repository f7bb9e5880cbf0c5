"""Time jaxbl and its peers on whatever device JAX finds; write JSON, tables and plots."""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
from tqdm import tqdm

from bench import (
    batches,
    common,
    everyday,
    kernels,
    lowering,
    peers,
    picture,
    sweeps,
    training,
    transforms,
)
from bench.common import Row, in_fresh_process
from jaxbl import problems

SWEEPS = {
    "population": [100, 1_000, 10_000, 100_000, 1_000_000],
    "leaders": [2, 10, 100],
    "followers": [10, 100, 5_000],
}
NON_CONVEX = ["local-minimum", "jump", "smd3-5", "smd4-5"]  # followers with several local minima
PARTS = (
    "peers",
    "transforms",
    "kernels",
    "medium",
    "families",
    "reports",
    "responses",
    "training",
    "rows",
    "batch",
    "lowering",
    "factorization",
    *SWEEPS,
)


def _peers(name: str, repeats: int) -> Row:
    with tempfile.TemporaryDirectory() as cache:
        row = in_fresh_process(peers.compare, name, repeats, cache=cache)
        del row["peak MiB"]
        return row | {"cached s": in_fresh_process(peers.first_call, name, cache=cache)["first s"]}


def _sized(part: str, size: int, repeats: int) -> Row:
    largest = size == SWEEPS[part][-1]
    return {part: size} | in_fresh_process(getattr(sweeps, part), size, 1 if largest else repeats)


def _named(name: str, repeats: int) -> Row:
    return {"problem": name} | in_fresh_process(sweeps.named, name, repeats)


def _jobs(part: str, options: argparse.Namespace) -> list[tuple[Callable[..., Row], tuple]]:
    repeats, paper = options.repeats, problems.names("paper")
    if part == "peers":
        return [(_peers, (name, repeats)) for name in options.problems or paper[:11] + NON_CONVEX]
    if part == "transforms":
        return [(transforms.compare, (repeats,))]
    if part == "kernels":
        sized = [
            (job, (5 * repeats, size))
            for job in (kernels.model_overhead, kernels.quadratic_followers)
            for size in (2, 10)
        ]
        return [(kernels.paper_loop, (5 * repeats,)), *sized]
    if part == "families":
        sizes = [(name, size) for name, row in everyday.SIZES.items() for size in row]
        return [
            (in_fresh_process, (everyday.family, *case, repeats, options.seconds)) for case in sizes
        ]
    if part == "reports":
        return [
            (in_fresh_process, (everyday.report, name, sizes[1]))
            for name, sizes in everyday.SIZES.items()
        ]
    if part == "responses":
        return [
            (in_fresh_process, (everyday.response, size, repeats)) for size in everyday.HOUSEHOLDS
        ]
    if part == "training":
        return [(training.compare, (name, repeats)) for name in training.TASKS]
    if part == "rows":
        return [(in_fresh_process, (training.generation, rows)) for rows in training.ROWS]
    if part == "lowering":
        cases = [(name, flag) for name in lowering.NAMES for flag in (False, True)]
        return [(in_fresh_process, (lowering.plan, *case)) for case in cases]
    if part == "factorization":
        return [(in_fresh_process, (lowering.factorization, name)) for name in lowering.FAMILIES]
    if part == "batch":
        runs = [(name, size) for name, model in batches.MODELS.items() for size in model.sizes]
        return [(in_fresh_process, (batches.solves, *run, repeats)) for run in runs]
    if part == "medium":
        names = paper[11:] + problems.names("smd")[-12:] + ["rotated-100"]
        return [(_named, (name, repeats)) for name in options.problems or names]
    return [(_sized, (part, size, repeats)) for size in SWEEPS[part]]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.run", description=__doc__)
    parser.add_argument("--device", choices=("cpu", "gpu"), help="default: the best that JAX finds")
    parser.add_argument("--float32", action="store_true", help="default: float64")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=PARTS,
        default=PARTS,
        help="other parts keep their earlier results",
    )
    parser.add_argument(
        "--problems",
        nargs="+",
        choices=problems.names(),
        metavar="NAME",
        help="for peers and medium",
    )
    parser.add_argument("--repeats", type=int, choices=range(1, 101), default=3, metavar="N")
    parser.add_argument("--seconds", type=float, default=30, help="SCIP's limit; default: 30")
    parser.add_argument("--out", type=Path, default=Path("bench/out"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    if options.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if options.device == "gpu" and jax.default_backend() != "gpu":
        sys.exit(
            "--device gpu: JAX finds no GPU. Install one of its CUDA builds, such as jax[cuda13]."
        )

    results, file = {"machine": [common.machine()]}, options.out / "speed.json"
    print(common.table(results["machine"]))
    if file.exists() and (earlier := json.loads(file.read_text()))["machine"] == results["machine"]:
        results = earlier
    options.out.mkdir(parents=True, exist_ok=True)
    for part in options.only:
        results[part] = [
            job(*arguments) for job, arguments in tqdm(_jobs(part, options), desc=part)
        ]
        if part == "peers":
            results["summary"] = peers.summary(results[part])
        file.write_text(json.dumps(results, indent=1))
    text = "\n\n".join(f"## {name}\n\n{common.table(rows)}" for name, rows in results.items())
    file.with_suffix(".md").write_text(text + "\n", encoding="utf-8")
    picture.draw(results, SWEEPS, file.with_suffix(".png"))
    print(text)


if __name__ == "__main__":
    main()
