"""Pictures of a search. Needs matplotlib, which the `plot` extra installs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbl._api.inputs import checked_args
from jaxbl._api.pointwise import certify, respond
from jaxbl._api.solution import Solution
from jaxbl._api.stepping import State, finish
from jaxbl._arrays import round_up, split_at
from jaxbl._model.flatten import flat_form
from jaxbl._model.layout import join
from jaxbl._model.problem import Problem
from jaxbl._model.task import Task
from jaxbl._runtime.binding import setup_of

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch
except ImportError:
    raise ImportError("jaxbl.plot needs matplotlib. Run `pip install matplotlib`.") from None

__all__ = ["convergence", "landscape"]

_FEASIBLE, _FORBIDDEN, _NO_RESPONSE = range(3)  # what an x turns out to be
_SHADES = {_FORBIDDEN: "#f3d9d3", _NO_RESPONSE: "0.72"}
_LABELS = {_FORBIDDEN: "leader infeasible", _NO_RESPONSE: "no response"}
_MEMBER: dict[str, Any] = {"s": 9, "color": "tab:orange", "edgecolors": "black", "linewidths": 0.3}
_OPTIMUM: dict[str, Any] = {"s": 260, "color": "red", "edgecolors": "white", "marker": "*"}
_BATCH = 100  # points answered at once


def _solution(result: Solution | State) -> Solution:
    solution = finish(result) if isinstance(result, State) else result
    if not isinstance(solution, Solution) or np.ndim(solution.success):
        raise ValueError(
            "result must be one Solution or State. Pick one from a batch, as batch[0]."
        )
    return solution


def convergence(result: Solution | State, *, ax: Axes | None = None) -> Axes:
    """Draw the best leader value after each generation, crossed where that point is infeasible.

    For `Exact`, draw the best value and the bound as the proof goes on. A batch gets a curve for
    each member.
    """
    if isinstance(result, Solution) and np.ndim(result.success):
        members = [result[index] for index in np.ndindex(np.shape(result.success))]
    else:
        members = [_solution(result)]
    axes = ax or pyplot.subplots(layout="constrained")[1]
    for member in members:
        _draw_history(axes, member)
    return axes


def _draw_history(axes: Axes, solution: Solution) -> None:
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
        label = None if "infeasible" in axes.get_legend_handles_labels()[1] else "infeasible"
        axes.plot(generations[infeasible], values[infeasible], "x", color="tab:red", label=label)
        axes.legend()
    axes.set(xlabel="step" if proving else "generation", ylabel="best leader value")
    axes.locator_params(axis="x", integer=True)


def _grid(task: Task, best: np.ndarray, resolution: int) -> list[np.ndarray]:
    """Ticks along each leader variable: across its box, or about the optimum if that is loose."""
    space, unit = task.flat.x, np.maximum(task.units.x, abs(best - task.flat.x.origin))
    low = np.where(space.loose, np.maximum(space.low, best - unit), space.low)
    high = np.where(space.loose, np.minimum(space.high, best + unit), space.high)
    ticks = [np.linspace(a, b, resolution) for a, b in zip(low, high, strict=True)]
    return [
        np.unique(t.round()) if whole else t for t, whole in zip(ticks, space.integer, strict=True)
    ]


def _survey(problem: Problem, args: tuple, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each (point, variables) x: the leader's value if it is feasible, and what it is."""
    flat = flat_form(problem, args)

    def look(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        response = respond(problem, flat.x.layout.unpack(x), args=args)
        y, multipliers = (join(jax.tree.leaves(t)) for t in (response.y, response.multipliers))
        value, below, equal = split_at(
            flat.leader.exact(x, y, multipliers, *flat.numbers(args).args),
            [1, 1 + flat.leader.inequalities],
        )
        slack = jnp.finfo(x.dtype).eps ** 0.4
        allowed = (below <= slack).all() & (abs(equal) <= slack).all()
        if problem.pessimistic and flat.leader.rows_read_response:
            allowed &= certify(problem, flat.x.layout.unpack(x), response.y, args=args).feasible
        kind = jnp.where(response.success, jnp.where(allowed, _FEASIBLE, _FORBIDDEN), _NO_RESPONSE)
        return jnp.where(kind == _FEASIBLE, flat.leader.sign * value[0], np.nan), kind

    # A remainder would compile again.
    padded = np.resize(points, (round_up(len(points), _BATCH), flat.x.size))
    sweep = jax.jit(lambda xs: jax.lax.map(look, xs, batch_size=_BATCH))
    values, kinds = jax.device_get(sweep(jnp.asarray(padded, float)))
    return values[: len(points)], kinds[: len(points)]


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
    solution, task = _solution(result), setup_of(problem, args).task(args)
    flat = task.flat
    if flat.x.size > 2:
        raise ValueError(
            f"landscape needs 1 or 2 leader variables, and this problem has {flat.x.size}. "
            "Use convergence."
        )
    best = np.asarray(join(jax.tree.leaves(solution.x)))
    ticks = _grid(task, best, resolution or (400 if flat.x.size == 1 else 70))
    mesh = np.meshgrid(*ticks)
    points, population = np.stack(mesh, -1).reshape(-1, flat.x.size), np.zeros((0, flat.x.size))
    if isinstance(result, State):
        drawn = result._setup.search._population(task, result._run.inner)
        population = np.asarray(drawn)[: flat.x.size].T
    values, kinds = _survey(problem, args, np.concatenate([points, population]))
    values, fitness, kinds = values[: len(points)], values[len(points) :], kinds[: len(points)]

    axes = ax or pyplot.subplots(layout="constrained")[1]
    if flat.x.size == 1:  # the value is then the second coordinate
        _draw_curve(axes, ticks[0], values, kinds)
        population = np.column_stack([population, fitness])
        best = np.append(best, solution.leader_value)
    else:
        _draw_map(axes, mesh, values.reshape(mesh[0].shape), kinds.reshape(mesh[0].shape))
    _draw_points(
        axes, population, best, "optimum" if solution.success else "best point (failed)", kinds
    )
    return axes


def _draw_curve(axes: Axes, x: np.ndarray, values: np.ndarray, kinds: np.ndarray) -> None:
    axes.plot(x, values, ".", markersize=3)  # dots, since a line would bridge jumps in the response
    band: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "linewidth": 0}
    for kind, color in _SHADES.items():
        axes.fill_between(x, 0, 1, where=kinds == kind, color=color, **band)
    axes.set(xlabel="x", ylabel="leader value at the response", xlim=(x[0], x[-1]))


def _draw_map(axes: Axes, mesh: Any, values: np.ndarray, kinds: np.ndarray) -> None:
    faults, shades = np.ma.masked_equal(kinds, _FEASIBLE), ListedColormap(list(_SHADES.values()))
    axes.pcolormesh(*mesh, faults, cmap=shades, vmin=_FORBIDDEN, vmax=_NO_RESPONSE)
    image = axes.pcolormesh(*mesh, values)
    axes.figure.colorbar(image, ax=axes, label="leader value at the response")
    axes.set(xlabel="x[0]", ylabel="x[1]", xlim=axes.get_xlim(), ylim=axes.get_ylim())


def _draw_points(
    axes: Axes, population: np.ndarray, best: np.ndarray, label: str, kinds: np.ndarray
) -> None:
    """The population, the best point, and a legend for them and for the shades in use."""
    handles: list[Any] = []
    if len(population):
        handles.append(axes.scatter(*population.T, label="population", zorder=3, **_MEMBER))
    handles.append(axes.scatter(*best, label=label, zorder=4, clip_on=False, **_OPTIMUM))
    handles += [Patch(color=_SHADES[k], label=_LABELS[k]) for k in _SHADES if (kinds == k).any()]
    axes.legend(handles=handles, fontsize="small", markerscale=0.8)
