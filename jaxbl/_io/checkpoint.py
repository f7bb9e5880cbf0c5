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
from jaxbl._arrays import concatenate
from jaxbl._certificate.members import Members
from jaxbl._io import archive
from jaxbl._model.flat import Numbers
from jaxbl._model.units import spread
from jaxbl._refiners import single_level
from jaxbl._runtime.binding import Setup
from jaxbl._runtime.compiled import compiled
from jaxbl._runtime.processes import Team, whole
from jaxbl._search import elite
from jaxbl._search.driver import Run
from jaxbl._search.nested import NestedEDA
from jaxbl._search.status import Status

_GENERAL_BEST = "inner.knowledge.best.table"  # in version 1, every `NestedEDA` search had this
_PROGRESS = ("generation", "evaluations", "follower_solves", "history")


@compiled
def _probe(setup: Setup, numbers: Numbers, run: Run) -> Array:
    """The problem's values at a few fixed points. Unlike its jaxpr, they outlive JAX upgrades."""
    task = setup.bind(numbers, run.units)
    flat = task.flat
    draws = _random.uniform(np.uint32(0), (flat.x.size + flat.y.size, 16))
    reach = np.tile(np.array([1, 1e-2], draws.dtype), 8)[None]
    x = spread(flat.x, task.units.x, draws[: flat.x.size], reach)
    y = spread(flat.y, task.units.y, draws[flat.x.size :], reach)

    def outputs(x: Array, y: Array) -> Array:
        return concatenate([task.leader(x, y, jnp.ones(flat.rows)), task.follower(x, y)])

    return setup.replicate(jax.vmap(outputs, 1)(x, y))


@compiled
def _adopt(setup: Setup, numbers: Numbers, run: Run, column: Array) -> Run:
    """The run with this member as its best point, judged anew. A search that had ended goes on."""
    task = setup.bind(numbers, run.units)
    assert isinstance(setup.method, NestedEDA)
    point = single_level.split(task.flat, column[: single_level.size(task.flat)])
    inner = setup.method._adopt(task, run.inner, *point)
    spent = run.generation >= setup.method.max_generations
    status = jnp.where(spent, Status.MAX_GENERATIONS, Status.RUNNING).astype(jnp.int32)
    return setup.replicate(run._replace(inner=inner, status=status))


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

    def __init__(self, path: Any, state: State, key: Any = 0) -> None:
        self.path, self.state = archive.path_of("checkpoint", path), state
        self.team, self.key = Team(state.generation), key
        setup, run = state._setup, state._run
        flat = setup.flat
        self.smooth = flat.smooth
        self.probes = np.asarray(_probe(setup, state._args, run))
        boxes = [(space.low, space.high, space.integer) for space in (flat.x, flat.y)]
        counts = (flat.leader.inequalities, flat.inequalities, flat.player_of)
        settings = {
            name: value if value is None else float(value)
            for name, value in vars(setup.method).items()
        }
        self.identity = {
            "precision": str(self.probes.dtype),
            "problem": _digest((boxes, counts)),
            "args": _digest(state._args),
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
        self._check_identity(header, arrays)
        # Kinks are measured anew, since each release rounds more kinds of them.
        fresh = {n: a for n, a in _named(self.state._run).items() if "units.kinks" not in n}
        if any(name not in arrays or arrays[name].shape != a.shape for name, a in fresh.items()):
            # Other devices, or another release, ran a search of another size or kind.
            if not isinstance(self.state._setup.method, NestedEDA):
                raise self._refusal(["devices"])
            return self._with_best(self._restored(arrays, _PROGRESS), arrays)
        run = self._restored(arrays, list(fresh))
        if header["version"] < 3 and _GENERAL_BEST in arrays and not self.smooth:
            return self._with_best(run, arrays)  # its audits could take a stall for a minimum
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

    def _with_best(self, run: Run, arrays: dict[str, Any]) -> State:
        setup, table = self.state._setup, arrays.get(_GENERAL_BEST)
        if table is None:
            stored = Members(
                arrays["inner.elite.members.table"], Members.blank(setup.flat, 1).sizes
            )
            table = elite.best(elite.Elite(stored, arrays["inner.elite.levels"])).table
        run = _adopt(setup, self.state._args, run, np.asarray(table)[:, 0])
        return dataclasses.replace(self.state, _run=run)

    def _same_functions(self, arrays: dict[str, Any]) -> bool:
        """Probe where the file did: another release may have measured other units."""
        run, probes = self.state._run, arrays["probes"]
        units = run.units._replace(x=arrays["units.x"], y=arrays["units.y"])
        ours = np.asarray(_probe(self.state._setup, self.state._args, run._replace(units=units)))
        if probes.shape != ours.shape:
            return False
        size = np.median(abs(np.nan_to_num(probes, posinf=0, neginf=0)), axis=0)
        slack = 1e3 * np.finfo(probes.dtype).eps
        return bool(np.isclose(probes, ours, rtol=slack, atol=slack * size, equal_nan=True).all())

    def write(self, state: State) -> None:
        if self.team.leads:
            arrays = {"probes": self.probes, **_named(state._run)}
            archive.write(self.path, "checkpoint", self.identity, arrays)
