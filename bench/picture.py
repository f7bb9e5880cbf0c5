"""One picture of a benchmark: a row for each part that has results, under the device's name."""

import functools
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from bench.common import Row

_SAME = 0.01  # per cent: values that are closer are one answer


def _grouped(rows: list[Row], key: str) -> dict[str, list[Row]]:
    return {name: [row for row in rows if row[key] == name] for name in (r[key] for r in rows)}


def _bars(axes: Axes, rows: list[Row], label: str, sides: dict[str, str]) -> None:
    """A bar for each side, from the column that `sides` names. A side that missed is hatched."""
    for offset, (side, column) in enumerate(sides.items(), -1):
        heights = np.nan_to_num([row.get(column, np.nan) for row in rows], posinf=0)
        hatches = ["" if row.get(f"{side} solved", 1) > 0.5 else "xxx" for row in rows]
        places = np.arange(len(rows)) + offset / 4
        axes.bar(places, heights, 0.25, label=side, hatch=hatches, log=True)
    axes.set_xticks(range(len(rows)), [row[label] for row in rows], rotation=20)


def _peers(panel: SubFigure, rows: list[Row]) -> None:
    axes = panel.subplots()
    _bars(axes, rows, "problem", {side: f"{side} ms" for side in ("jaxbl", "SciPy", "IPOPT")})
    axes.plot([1e3 * row["first s"] for row in rows], "k_", ms=14, label="jaxbl, first call")
    axes.set(ylabel="ms", title="Small problems (hatched: missed the optimum)")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _training(panel: SubFigure, rows: list[Row]) -> None:
    for axes, kind in zip(panel.subplots(1, 2), ("s", "compile s"), strict=True):
        _bars(axes, rows, "task", {side: f"{side} {kind}" for side in ("jaxbl", "by hand", "peer")})
        axes.set(
            ylabel="seconds", title=f"Training tasks, {'compiled' if kind == 's' else 'compiling'}"
        )
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _families(panel: SubFigure, rows: list[Row]) -> None:
    groups = _grouped(rows, "family")
    grid = panel.subplots(1, len(groups), sharey=True, squeeze=False)[0]
    for axes, (name, own) in zip(grid, groups.items(), strict=True):
        sizes = [row["size"] for row in own]
        for solver, colour in (("jaxbl", "C0"), ("SCIP", "C1")):
            seconds = [row[f"{solver} s"] for row in own]
            faces = [colour if row[f"{solver} short %"] <= _SAME else "white" for row in own]
            axes.loglog(sizes, seconds, colour, label=solver)
            axes.scatter(sizes, seconds, facecolors=faces, edgecolors=colour, zorder=3)
        axes.loglog(sizes, [row["compile s"] for row in own], "C0:", label="jaxbl compiling")
        axes.set(title=name, xlabel="size", ylabel="seconds (hollow: fell short)")
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.label_outer()
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _batches(panel: SubFigure, rows: list[Row]) -> None:
    axes = panel.subplots()
    for name, own in _grouped(rows, "model").items():
        axes.loglog(
            *([row[key] for row in own] for key in ("batch", "ms a solve")), "o-", label=name
        )
    axes.set(xlabel="solves under vmap", ylabel="ms a solve", title="Batches, compiled")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _sweep(part: str, panel: SubFigure, rows: list[Row]) -> None:
    axes = panel.subplots()
    axes.loglog([row[part] for row in rows], [row["s"] for row in rows], "o-")
    axes.set(xlabel=part, ylabel="seconds, compiled")


def draw(results: dict[str, list[Row]], sweeps: Iterable[str], path: Path) -> None:
    """Write the picture, unless no part has one."""
    machine = results["machine"][0]
    known: dict[str, Callable[[SubFigure, list[Row]], None]] = {
        "peers": _peers,
        "families": _families,
        "training": _training,
        "batch": _batches,
        **{part: functools.partial(_sweep, part) for part in sweeps},
    }
    if parts := [part for part in known if part in results]:
        figure = Figure((11, 2.7 * len(parts)), layout="constrained")
        figure.suptitle(", ".join(machine[key] for key in ("device", "host", "dtype")))
        grid = figure.add_gridspec(len(parts))
        for place, part in enumerate(parts):
            known[part](figure.add_subfigure(grid[place]), results[part])
        figure.savefig(path, dpi=80)
