"""How often the default search reaches the optimum that `Exact` proves, on new draws."""

import argparse

import jax
import numpy as np

import jaxbl
from bench.common import Row, table, timed
from jaxbl.problems import families

SIZES = {"linear": 25, "quadratic": 20, "tariff": 4, "tolls": 10, "offers": 24}
_SAME = 1e-4  # of max(1, the optimum)


def measured(name: str, seeds: range, seconds: float) -> Row:
    """A draw that is not proven in time counts only if the proof has found a better point."""
    shortfalls, times = [], []
    for seed in seeds:
        problem = getattr(families, name)(SIZES[name], seed=seed)
        took, found = timed(jaxbl.solve, problem, seed)
        proof = jaxbl.solve(problem, method=jaxbl.Exact(), guess=found.x, time_limit=seconds)
        best, sign = float(proof.leader_value), -1 if problem.leader.maximize else 1
        value = sign * float(found.leader_value) if found.success else np.inf
        short = (value - sign * best) / max(1, abs(best))
        shortfalls += [short] * bool(proof.status == jaxbl.Status.OPTIMAL or short > _SAME)
        times.append(took)
    return {
        "family": name,
        "size": SIZES[name],
        "decided": len(shortfalls),
        "reached": sum(short <= _SAME for short in shortfalls),
        "worst short %": round(100 * max(shortfalls, default=0), 3),
        "median s": float(np.median(times)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.draws", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--draws", type=int, default=20, help="of each family")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=60, help="for each proof")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds = range(options.first_seed, options.first_seed + options.draws)
    print(table([measured(name, seeds, options.seconds) for name in options.only]))


if __name__ == "__main__":
    main()
