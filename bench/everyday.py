"""The families of everyday size, beside SCIP. Each function measures one point in a new process."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxbl
from bench import scip
from bench.common import Row, repeated, timed
from jaxbl._model.flatten import flat_form
from jaxbl.problems import families

SIZES = {
    "tariff": [4, 16, 64],
    "tolls": [10, 20, 40],
    "offers": [24, 72, 168],
    "interdiction": [12, 24, 48],
    "traffic": [6, 12, 24],
}
HOUSEHOLDS = [40, 400, 4000]


def family(name: str, size: int, repeats: int, seconds: float) -> Row:
    """A default solve, and SCIP's within `seconds`. Shortfalls are from the better value."""
    problem = getattr(families, name)(size)
    flat = flat_form(problem, ())
    compiling, _ = timed(lambda: jaxbl.finish(jaxbl.init(problem)))
    runs = [timed(jaxbl.solve, problem, seed) for seed in range(repeats)]
    values = [flat.leader.sign * float(s.leader_value) if s.success else np.inf for _, s in runs]
    peer = scip.solve(problem, seconds)
    best = float(np.nanmin([*values, flat.leader.sign * peer.value]))
    ours = float(np.median([took for took, _ in runs]))
    return {
        "family": name,
        "size": size,
        "x": flat.x.size,
        "y": flat.y.size,
        "compile s": compiling,
        "jaxbl s": ours,
        "jaxbl short %": round(100 * (float(np.median(values)) - best) / abs(best), 3),
        "SCIP s": peer.seconds,
        "SCIP found s": peer.found,
        "SCIP short %": round(100 * (flat.leader.sign * peer.value - best) / abs(best), 3),
        "SCIP proves": peer.proven,
        "SCIP / jaxbl": peer.seconds / ours,
    }


def report(name: str, size: int) -> Row:
    """A first solve and a first report on it, both with their compiling; and a second report."""
    problem = getattr(families, name)(size)
    solving, solution = timed(jaxbl.solve, problem)
    first, later = (timed(jaxbl.report, problem, solution)[0] for _ in range(2))
    return {
        "family": name,
        "size": size,
        "solve s": solving,
        "report s": first,
        "later s": later,
        "report / solve": first / solving,
    }


def response(households: int, repeats: int) -> Row:
    """One response of the tariff's households, and the memory that XLA plans for it."""
    problem, price = families.tariff(households), jnp.linspace(8, 20, 24)
    first, seconds, answers = repeated(lambda _: jaxbl.respond(problem, price), 5 * repeats)
    function = jax.jit(lambda price: jaxbl.respond(problem, price))
    memory = function.lower(price).compile().memory_analysis()
    return {
        "households": households,
        "success": bool(answers[0].success),
        "first s": first,
        "ms": 1e3 * seconds,
        "working MiB": None if memory is None else memory.temp_size_in_bytes / 2**20,
    }
