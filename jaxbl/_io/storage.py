"""`save` and `load` for solutions."""

import dataclasses
import os
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._api.inputs import checked_args
from jaxbl._api.solution import History, Solution, Stats
from jaxbl._certificate.check import Certificate
from jaxbl._certificate.evidence import Evidence
from jaxbl._certificate.judge import Outputs
from jaxbl._io import archive
from jaxbl._model.flat import Flat, Multipliers
from jaxbl._model.flatten import flat_form
from jaxbl._model.layout import join
from jaxbl._model.named import Named, Names
from jaxbl._model.problem import Problem
from jaxbl._search.status import Status

_OWN: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Solution, Multipliers, Certificate, Evidence, Stats, History, Status)
}


# Results that were pickled name the modules of their release.
for _old, _class in {"_front.solution": Solution, "_response.certificate": Certificate}.items():
    for _name in (_old.partition(".")[0], _old):
        sys.modules[f"jaxbl.{_name}"] = sys.modules[_class.__module__]


def _is_stored(leaf: Any) -> bool:
    """What is no number, such as a network's activation, comes back only with its problem."""
    return np.asarray(leaf).dtype.kind not in "OSU"


def _encode(tree: Any, arrays: dict[str, Any]) -> Any:
    """Describe a pytree in JSON, and move its leaves into `arrays`."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        if not _is_stored(tree):
            return None
        arrays[name := f"leaf{len(arrays)}"] = np.asarray(tree)
        return name
    if isinstance(tree, Named):
        items = [_encode(array, arrays) for array in tree.arrays.values()]
        return {"type": "Named", **dataclasses.asdict(tree.names), "items": items}
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    keys = [getattr(key, "key", getattr(key, "name", i)) for i, ((key,), _) in enumerate(children)]
    keys = [key if isinstance(key, str | int) else str(key) for key in keys]
    known = type(tree) in (list, tuple, *_OWN.values())
    return {
        "type": type(tree).__name__ if known else "dict",
        "keys": keys,
        "items": [_encode(child, arrays) for _, child in children],
    }


def _decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if node is None or isinstance(node, str):
        return node and arrays[node]
    items = [_decode(item, arrays) for item in node["items"]]
    if node["type"] in _OWN:
        return _OWN[node["type"]](*items)
    if node["type"] == "Named":
        return Named(Names(tuple(node["names"]), tuple(node["whole"])), items)
    if node["type"] == "dict":
        return dict(zip(node["keys"], items, strict=True))
    return items if node["type"] == "list" else tuple(items)


def _in_order(tree: Any) -> list[Any]:
    """The leaves in the order of saving; `jax.tree.leaves` would sort dicts."""
    if isinstance(tree, dict | list | tuple):
        return [
            leaf
            for child in (tree.values() if isinstance(tree, dict) else tree)
            for leaf in _in_order(child)
        ]
    return jax.tree.leaves(tree)


def save(path: str | os.PathLike[str], solution: Solution) -> None:
    """Write a solution, or a batch of them, to `path`.

    The write is atomic. It replaces an earlier solution, and refuses to replace any other file.
    """
    if not isinstance(solution, Solution):
        raise TypeError(
            f"solution must be a Solution, not {type(solution).__name__}. Call save(path, "
            "solution)."
        )
    file = archive.path_of("path", path)
    if file.exists() and file.stat().st_size:
        archive.read(file, "solution")
    arrays: dict[str, Any] = {}
    archive.write(file, "solution", {"tree": _encode(solution, arrays)}, arrays)


def _has_risen(solution: Solution) -> bool:
    """Whether the leader's value rose among feasible points: an old file's only sign of it."""
    values, violations = (np.asarray(part, float) for part in solution.history)
    feasible = violations <= np.finfo(solution.leader_value.dtype).eps ** 0.5
    with np.errstate(invalid="ignore"):
        changes = np.diff(values)[feasible[..., 1:] & feasible[..., :-1]]
    return bool(np.nansum(np.sign(changes)) > 0)


def _belongs(flat: Flat, solution: Solution, point: list[Array], args: tuple) -> bool:
    """Whether a successful solution has these values in this model, and meets its rows."""
    ours, theirs = flat.leader.exact(*point, *args), flat.as_written(point[0], point[1], args)
    slack = max(jnp.finfo(ours.dtype).eps, np.finfo(solution.leader_value.dtype).eps) ** 0.5
    values = np.hstack(
        [flat.leader.sign * ours[0], theirs[: len(flat.signs)] * np.array(flat.signs)]
    )
    stored = np.hstack([solution.leader_value, solution.follower_value])
    rows = np.hstack([ours[1:], theirs[len(flat.signs) :]])
    equality = Outputs.of(flat).equality[~Outputs.of(flat).objective]
    outside = [v - space.snap(v) for space, v in zip((flat.x, flat.y), point, strict=False)]
    violation = np.hstack([np.where(equality, abs(rows), rows), *map(abs, outside)])
    size = max(1, *(abs(v).max(initial=0) for v in point[:2]))
    met = (violation <= 2 * solution.certificate.violation + 10 * slack * size).all()
    return bool(met and np.allclose(values, stored, rtol=slack, atol=slack))


def load(
    path: str | os.PathLike[str], *, problem: Problem | None = None, args: tuple = ()
) -> Solution:
    """Read a solution that `save` wrote. Its arrays are NumPy's, in the precision saved.

    Args:
        path: The file.
        problem: If given, the solution is checked to belong to it, and custom containers such as
            named tuples are restored. Otherwise those come back as dicts.
        args: The problem's `args`; for a batch, those of any one instance.
    """
    header, arrays = archive.read(archive.path_of("path", path), "solution")
    solution: Solution = _decode(header["tree"], arrays)
    if "bound" not in header["tree"]["keys"]:
        maximised = _has_risen(solution) if problem is None else problem.leader.maximize
        nothing = np.full_like(solution.leader_value, np.inf if maximised else -np.inf)
        solution = dataclasses.replace(solution, bound=nothing)
    if problem is None:
        return solution
    if solution.pessimistic != problem.pessimistic:
        raise ValueError(
            f"{path} holds a solution with pessimistic={solution.pessimistic}, and `problem` has "
            f"pessimistic={problem.pessimistic}. Pass the problem that was solved, or none."
        )
    flat = flat_form(problem, args := checked_args(problem, args))
    leaves = flat.numbers(args).args
    error = ValueError(
        f"{path} holds a solution of another problem, or of other args. Load it without `problem`."
    )
    batch, trees, vectors = np.shape(solution.success), {}, []
    for name, layout in (
        ("x", flat.x.layout),
        ("y", flat.y.layout),
        ("multipliers", flat.multipliers),
    ):
        saved = _in_order(getattr(solution, name))
        for place in sorted(place for place, leaf in layout.kept.items() if not _is_stored(leaf)):
            saved.insert(place, None)
        saved = layout.own(saved)
        if [leaf.shape for leaf in saved] != [batch + shape for shape in layout.shapes]:
            raise error
        trees[name] = layout.tree(saved)
        vectors.append(join(saved))
    if not batch and solution.success and not _belongs(flat, solution, vectors, leaves):
        raise error
    return dataclasses.replace(solution, **trees)
