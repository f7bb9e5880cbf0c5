"""Solve everything in jaxbl.problems with default settings, and tabulate errors and work."""

import argparse
import json
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import jaxbl
from bench import common
from jaxbl import problems
from jaxbl.problems import variants

# Where many points are optimal they differ in the follower's value, so it has no error.
_MANY_OPTIMA = {"ex3", "ex7", "ex8", "ex9", "ex10", "ex11", "local-minimum"}


def measure(example: problems.Example, seeds: int) -> common.Row:
    """Medians over the seeds. A run without `success` counts as an infinite error."""
    runs = [jaxbl.solve(example.problem, seed) for seed in range(seeds)]
    solutions = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    follower: Any = example.problem.follower

    def error(values: np.ndarray, best: Any) -> float:
        return float(np.median(np.where(solutions.success, abs(values - best), np.inf)))

    follower_error = error(
        solutions.follower_value, float(follower.objective(example.x, example.y))
    )
    return {
        "problem": example.name,
        "solved": f"{example.is_solved(solutions.leader_value, solutions.success).sum()}/{seeds}",
        "leader error": error(solutions.leader_value, example.optimum),
        "follower error": None if example.name in _MANY_OPTIMA else follower_error,
        "evaluations": int(np.median(solutions.stats.evaluations)),
        "follower solves": int(np.median(solutions.stats.follower_solves)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy", description=__doc__)
    parser.add_argument("--seeds", type=int, choices=range(1, 1001), default=11, metavar="N")
    parser.add_argument("--only", default=".*", help="a regular expression for whole names")
    parser.add_argument("--float32", action="store_true", help="default: float64")
    parser.add_argument("--out", type=Path, default=Path("bench/out/accuracy.json"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    examples = [problems.get(name) for name in problems.names()]
    examples += [variants.shifted(e) for e in examples if re.fullmatch(r"smd[1-8]-\d+", e.name)]
    examples = [e for e in examples if re.fullmatch(options.only, e.name)]
    if not examples:
        parser.error(f"--only {options.only!r} matches no name in `jaxbl list`")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    rows = []
    for example in tqdm(examples):
        rows.append(measure(example, options.seeds))
        options.out.write_text(json.dumps({"machine": common.machine(), "rows": rows}, indent=1))
        jax.clear_caches()
    print(common.table([common.machine()]), common.table(rows), sep="\n\n")


if __name__ == "__main__":
    main()
