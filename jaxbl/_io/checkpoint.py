"""Save a search between generations, and resume it only into the same search."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._api import inputs
from jaxbl._api.stepping import State, seed_of
from jaxbl._arrays import Numeric, concatenate
from jaxbl._io import archive
from jaxbl._model.flat import Flat, Numbers
from jaxbl._model.flatten import unreduced
from jaxbl._model.units import Units, spread
from jaxbl._parts import Guess
from jaxbl._runtime.binding import Setup
from jaxbl._runtime.compiled import Compiled
from jaxbl._runtime.processes import Team, whole
from jaxbl._search.driver import Run
from jaxbl._search.nested import NestedEDA
from jaxbl._search.status import Status

_PROGRESS = ("generation", "evaluations", "follower_solves", "history")


@Compiled
def _probe(setup: Setup, numbers: Numbers, units: Units, point: Array) -> Array:
    """The problem's values at a few fixed points and the best. Unlike a jaxpr, they outlive JAX."""
    task = setup.bind(numbers, units)
    flat = task.flat
    added = flat.y.size - flat.y.layout.size
    draws = _random.uniform(np.uint32(0), (flat.x.size + flat.y.layout.size, 16))
    reach = np.tile(np.array([1, 1e-2], draws.dtype), 8)[None]
    x = spread(flat.x, task.units.x, draws[: flat.x.size], reach)
    y = spread(flat.y, task.units.y, jnp.pad(draws[flat.x.size :], ((0, added), (0, 0))), reach)

    def outputs(x: Array, y: Array) -> Array:
        ones = jnp.pad(
            jnp.ones(flat.multipliers.size) * flat.divisors(x, y, task.args), (flat.added_rows, 0)
        )
        return concatenate([task.leader(x, y, ones), flat.as_written(x, y, task.args)])

    best = flat.split(setup.own(point)[:, None])
    points = concatenate([x, best[0]], 1), concatenate([y, best[1]], 1)
    return setup.replicate(jax.vmap(outputs, 1)(*points))


@Compiled
def _adopt(setup: Setup, numbers: Numbers, run: Run, point: Array) -> Run:
    """The run, begun again from this point, checked anew. A search that had ended goes on."""
    task = setup.bind(numbers, run.units)
    x, y, multipliers = task.flat.split(point)
    y = task.flat.completed(x, y[: task.flat.y.layout.size], task.args)
    point = concatenate([x, y, multipliers])
    alone = dataclasses.replace(task, mesh=None, rechecking=True)
    best = task.plan.follower.check(alone, x, y, multipliers)
    inner = setup.search._init(task, run.seed, Guess(x, y, jnp.bool_(True)))[0]
    inner = inner._replace(knowledge=inner.knowledge._replace(best=best))
    spent = run.generation >= setup.search.max_generations
    status = jnp.where(spent, Status.MAX_GENERATIONS, Status.RUNNING).astype(jnp.int32)
    return setup.replicate(run._replace(point=point, inner=inner, status=status))


def _placed(flat: Flat, point: np.ndarray) -> np.ndarray:
    """The user's [x; y; multipliers], with zeros for all that a reduction or a solver adds."""
    front, multipliers = np.split(point, [flat.x.size + flat.y.layout.size])
    front = np.pad(front, (0, flat.y.size - flat.y.layout.size + flat.added_rows))
    return np.pad(np.append(front, multipliers), (0, flat.duals - flat.rows))


def _old_point(arrays: dict[str, np.ndarray], size: int) -> np.ndarray:
    """The best point of a checkpoint from before version 4, which is the top of some table."""
    table = arrays.get("inner.knowledge.best.table", arrays.get("inner.parents"))
    if table is not None:
        return table[:size, 0]
    table = arrays["inner.elite.members.table"]
    value, verdict, excess = table[[-8, -4, -3]]
    return table[:size, np.lexsort([value, excess, verdict])[0]]


def _in_users_variables(state: State, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the point and the units of a search whose release gave other kinks variables."""
    flat, run = state._setup.flat, state._run
    own = flat.y.layout.size

    def head(name: str, count: int, fresh: Array) -> np.ndarray:
        count = min(count, len(arrays[name]))
        return np.append(arrays[name][:count], np.asarray(whole(fresh))[count:])

    point = head("point", flat.x.size + own, run.point)
    return {"point": point, "units.y": head("units.y", own, run.units.y)}


def _digest(arrays: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(arrays):
        if isinstance(leaf, Array):
            typed_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            leaf = whole(jax.random.key_data(leaf) if typed_key else leaf)
        array = np.asarray(leaf, np.complex128 if np.iscomplexobj(leaf) else np.float64)
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()


def _named(run: Run) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(run)
    }


class Checkpoint:
    """The checkpoint file of the search that begins at `state`."""

    def __init__(self, path: Any, state: State, key: Any, args: tuple) -> None:
        """`key` is the user's, and `args` are their arrays before any rounding to float32."""
        self.path, self.state = archive.path_of("checkpoint", path), state
        self.team, self.key = Team(state.generation), key
        setup, run = state._setup, state._run
        flat = unreduced(setup.flat)
        boxes = [(space.low, space.high, space.integer) for space in (flat.x, flat.y)]
        counts = (flat.leader.inequalities, flat.inequalities, flat.player_of)
        settings = {
            name: value if value is None else float(value)
            for name, value in vars(setup.method).items()
        }
        self.identity = {
            "precision": str(run.point.dtype),
            "problem": _digest((boxes, counts)),
            "reading": "optimistic" if state._stated is None else "pessimistic",
            "args": _digest(args),
            "method": {"name": type(setup.method).__name__, **settings},
            "key": int(run.seed),
        }

    def resume(self) -> State:
        """The saved state, or the first one if there is no file yet."""
        found = self.team.leads and self.path.exists()
        content = self.team.share(self.path.read_bytes() if found else None)
        if content is None:
            return self.state
        header, arrays = archive.read(self.path, "checkpoint", content)
        setup, header = self.state._setup, {"reading": "optimistic"} | header
        if header["reading"] != self.identity["reading"]:
            raise self._refusal(["reading of ties (pessimistic=)"])
        if header["version"] < 4:
            flat, units = setup.flat, arrays["units.y"]
            arrays["point"] = _placed(flat, _old_point(arrays, unreduced(flat).size))
            arrays["units.y"] = np.pad(units, (0, flat.y.size - len(units)), constant_values=1)
        if (padding := setup.plan.facts.padding) and len(arrays["point"]) == setup.flat.size:
            arrays["point"] = np.asarray(padding.padded_point(arrays["point"]))
        if len(arrays["point"]) != len(self.state._run.point):
            arrays |= _in_users_variables(self.state, arrays)
        self._check_identity(header, arrays)
        # Kinks are measured anew, since each release rounds more kinds of them.
        fresh = {n: a for n, a in _named(self.state._run).items() if "units.kinks" not in n}
        fits = all(name in arrays and arrays[name].shape == a.shape for name, a in fresh.items())
        if fits:
            return dataclasses.replace(self.state, _run=self._restored(arrays, list(fresh)))
        # Other devices, or another release, ran a search of another size or kind.
        if not isinstance(setup.method, NestedEDA):
            raise self._refusal(["devices"])
        run = _adopt(*self.state._searched, self._restored(arrays, _PROGRESS), arrays["point"])
        return dataclasses.replace(self.state, _run=run)

    def _refusal(self, differing: list[str]) -> ValueError:
        return ValueError(
            f"{self.path} is a checkpoint of another search: "
            f"it differs in its {' and '.join(differing)}. "
            "It was left as it is; repeat the original call, or use another path."
        )

    def _check_identity(self, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        differing = [name for name, value in self.identity.items() if header.get(name) != value]
        if "key" in differing and header["version"] < 3 and header.get("key") == self._cut_seed():
            differing.remove("key")
        if differing or not self._same_functions(arrays):
            raise self._refusal(differing or ["problem"])

    def _cut_seed(self) -> int | None:
        """Before version 3, an integer array lost its high half."""
        if not isinstance(self.key, Array | np.ndarray):
            return None
        return int(seed_of([np.uint32(0), inputs.key_words(self.key)[1]]))

    def _restored(self, arrays: dict[str, Any], names: Sequence[str]) -> Run:
        """The first run, with these of its arrays taken from the file."""
        leaves = _named(self.state._run)
        for name in names:
            leaf = leaves[name]
            leaves[name] = jax.device_put(arrays[name], leaf.sharding if leaf.committed else None)
        return jax.tree.unflatten(jax.tree.structure(self.state._run), leaves.values())

    def _probes(self, units: Units, point: Numeric) -> np.ndarray:
        return np.asarray(_probe(self.state._setup, self.state._args, units, point))

    def _same_functions(self, arrays: dict[str, Any]) -> bool:
        """Probe where the file did: another release may have measured other units."""
        run, probes = self.state._run, arrays["probes"]
        units = run.units._replace(x=arrays["units.x"], y=arrays["units.y"])
        ours = self._probes(units, arrays["point"])[: len(probes)]  # the best is new in version 4
        if probes.shape != ours.shape:
            return False
        size = np.median(abs(np.nan_to_num(probes, posinf=0, neginf=0)), axis=0)
        slack = 1e3 * np.finfo(probes.dtype).eps
        return bool(np.isclose(probes, ours, rtol=slack, atol=slack * size, equal_nan=True).all())

    def write(self, state: State) -> None:
        probes = self._probes(state._run.units, state._run.point)
        if self.team.leads:
            arrays = {"probes": probes, **_named(state._run)}
            archive.write(self.path, "checkpoint", self.identity, arrays)
