"""Pictures of a search. Needs matplotlib, which the `plot` extra installs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbl._front.binding import model_of
from jaxbl._front.inputs import checked_args
from jaxbl._front.pointwise import respond
from jaxbl._front.solution import Solution
from jaxbl._front.stepping import State, finish
from jaxbl._model.layout import join
from jaxbl._model.problem import Problem
from jaxbl._model.task import Task
from jaxbl._search.plan import round_up

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch
except ImportError:
    raise ImportError("jaxbl.plot needs matplotlib. Run `pip install matplotlib`.") from None

__all__ = ["convergence", "landscape"]

_NO_RESPONSE, _FORBIDDEN = "0.72", "#f3d9d3"
_BATCH = 100  # points answered at once


def _solution(result: Solution | State) -> Solution:
    solution = finish(result) if isinstance(result, State) else result
    if not isinstance(solution, Solution) or np.ndim(solution.success):
        raise ValueError(
            "result must be one Solution or State. Pick one from a batch with jax.tree.map."
        )
    return solution


def convergence(result: Solution | State, *, ax: Axes | None = None) -> Axes:
    """Draw the best leader value after each generation, crossed where that point is infeasible.

    For `Exact`, draw the best value and the bound as the proof goes on.
    """
    solution = _solution(result)
    axes = ax or pyplot.subplots(layout="constrained")[1]
    count = int(solution.stats.generations)
    generations = np.arange(1, count + 1)
    values, violations = (np.asarray(a)[:count] for a in solution.history)
    proving = solution.bound_history is not None
    style: Any = {"marker": "o", "markersize": 4, "drawstyle": "steps-post"}
    axes.plot(generations, values, label="best" if proving else None, **style)
    infeasible = (violations > np.finfo(values.dtype).eps ** 0.5) & (not proving)
    if proving:
        axes.plot(generations, np.asarray(solution.bound_history), label="bound", **style)
        axes.legend()
    if infeasible.any():
        axes.plot(
            generations[infeasible], values[infeasible], "x", color="tab:red", label="infeasible"
        )
        axes.legend()
    axes.set(xlabel="step" if proving else "generation", ylabel="best leader value")
    axes.locator_params(axis="x", integer=True)
    return axes


def _grid(task: Task, best: np.ndarray, resolution: int) -> list[np.ndarray]:
    """Ticks along each leader variable: across its box, or about the optimum if that is loose."""
    space, unit = task.flat.x, np.maximum(task.units.x, abs(best - task.flat.x.origin))
    low = np.where(space.loose, np.maximum(space.low, best - unit), space.low)
    high = np.where(space.loose, np.minimum(space.high, best + unit), space.high)
    ticks = [np.linspace(a, b, resolution) for a, b in zip(low, high, strict=True)]
    return [
        np.unique(t.round()) if whole else t for t, whole in zip(ticks, space.integer, strict=True)
    ]


def landscape(
    problem: Problem,
    result: Solution | State,
    *,
    args: tuple = (),
    resolution: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the leader's objective along the response, for one or two leader variables.

    Args:
        problem: The problem.
        result: Its solution. Pass a `State` to see the population as well.
        args: The problem's `args`.
        resolution: Grid points along each variable.
        ax: Where to draw. By default, a new figure.
    """
    args = checked_args(problem, args)
    solution, task = _solution(result), model_of(problem, args).task(args)
    flat = task.flat
    if flat.x.size > 2:
        raise ValueError(
            f"landscape needs 1 or 2 leader variables, and this problem has {flat.x.size}. "
            "Use convergence."
        )
    best = np.asarray(join(jax.tree.leaves(solution.x)))
    ticks = _grid(task, best, resolution or (400 if flat.x.size == 1 else 70))

    def look(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        response = respond(problem, flat.x.layout.unpack(x), args=args)
        y, multipliers = (
            join(jax.tree.leaves(tree)) for tree in (response.y, response.multipliers)
        )
        outputs = task.leader(x, y, multipliers)
        rows = jnp.where(
            np.arange(len(outputs) - 1) < flat.leader.inequalities, outputs[1:], abs(outputs[1:])
        )
        return (
            flat.leader.sign * outputs[0],
            response.success,
            (rows <= jnp.finfo(x.dtype).eps ** 0.4).all(),
        )

    def survey(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The leader's value where the point is feasible, and 0, 1 or 2 for why it is not."""
        sweep = jax.jit(lambda xs: jax.lax.map(look, xs, batch_size=_BATCH))
        values, answered, allowed = map(np.asarray, sweep(jnp.asarray(points, float)))
        return np.where(answered & allowed, values, np.nan), np.where(
            answered, np.where(allowed, 0, 1), 2
        )

    mesh = np.meshgrid(*ticks)
    points, population = np.stack(mesh, -1).reshape(-1, flat.x.size), np.zeros((0, flat.x.size))
    if isinstance(result, State):
        population = np.asarray(result._setup.method._population(task, result._run.inner)).T
    count = len(points)
    values, faults = survey(
        np.resize(
            np.concatenate([points, population]),
            (
                round_up(count + len(population), _BATCH),
                flat.x.size,
            ),  # a remainder would compile again
        )
    )
    axes = ax or pyplot.subplots(layout="constrained")[1]
    dots: dict[str, Any] = {
        "s": 9,
        "color": "tab:orange",
        "edgecolors": "black",
        "linewidths": 0.3,
        "zorder": 3,
        "label": "population",
    }
    star: dict[str, Any] = {
        "marker": "*",
        "s": 260,
        "color": "red",
        "edgecolors": "white",
        "zorder": 4,
        "clip_on": False,
    }
    star["label"] = "optimum" if solution.success else "best point (failed)"
    members: tuple
    optimum: tuple
    if flat.x.size == 1:
        _draw_curve(axes, ticks[0], values[:count], faults[:count])
        members, optimum = (
            (population[:, 0], values[count : count + len(population)]),
            (best[0], solution.leader_value),
        )
    else:
        _draw_map(
            axes, mesh, values[:count].reshape(mesh[0].shape), faults[:count].reshape(mesh[0].shape)
        )
        members, optimum = tuple(population.T), tuple(best)
    handles: list[Any] = [axes.scatter(*members, **dots)] if len(population) else []
    handles.append(axes.scatter(*optimum, **star))
    for fault, color, label in (
        (1, _FORBIDDEN, "leader infeasible"),
        (2, _NO_RESPONSE, "no response"),
    ):
        handles += [Patch(color=color, label=label)] * bool((faults[:count] == fault).any())
    axes.legend(handles=handles, fontsize="small", markerscale=0.8)
    return axes


def _draw_curve(axes: Axes, x: np.ndarray, values: np.ndarray, faults: np.ndarray) -> None:
    axes.plot(x, values, ".", markersize=3)  # dots, since a line would bridge jumps in the response
    for fault, color in ((1, _FORBIDDEN), (2, _NO_RESPONSE)):
        axes.fill_between(
            x,
            0,
            1,
            where=faults == fault,
            color=color,
            transform=axes.get_xaxis_transform(),
            linewidth=0,
        )
    axes.set(xlabel="x", ylabel="leader value at the response", xlim=(x[0], x[-1]))


def _draw_map(axes: Axes, mesh: Any, values: np.ndarray, faults: np.ndarray) -> None:
    axes.pcolormesh(
        *mesh,
        np.ma.masked_equal(faults, 0),
        cmap=ListedColormap([_FORBIDDEN, _NO_RESPONSE]),
        vmin=1,
        vmax=2,
    )
    axes.figure.colorbar(
        axes.pcolormesh(*mesh, values), ax=axes, label="leader value at the response"
    )
    axes.set(xlabel="x[0]", ylabel="x[1]", xlim=axes.get_xlim(), ylim=axes.get_ylim())
