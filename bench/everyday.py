"""The families of everyday size, beside SCIP. Each function measures one point in a new process."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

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
_SAME = 1e-4  # values closer than this, relatively, are one answer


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


def plot(rows: list[Row], path: Path) -> None:
    """Time to the answer against size. A hollow mark fell short of the best value."""
    figure = Figure(figsize=(11, 3), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(SIZES), sharey=True), SIZES, strict=True):
        own = [row for row in rows if row["family"] == name]
        sizes = [row["size"] for row in own]
        for solver, colour in (("jaxbl", "C0"), ("SCIP", "C1")):
            seconds = [row[f"{solver} s"] for row in own]
            faces = [colour if row[f"{solver} short %"] <= 100 * _SAME else "white" for row in own]
            axes.loglog(sizes, seconds, colour, label=solver)
            axes.scatter(sizes, seconds, facecolors=faces, edgecolors=colour, zorder=3)
        axes.loglog(sizes, [row["compile s"] for row in own], "C0:", label="jaxbl compiling")
        axes.set(title=name, xlabel="size", ylabel="seconds (hollow: fell short)")
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.label_outer()
    axes.legend()
    figure.savefig(path, dpi=90)
