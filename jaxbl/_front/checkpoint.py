"""Save a search between generations, and resume it only into the same search."""

import dataclasses
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._arrays import concatenate
from jaxbl._front import archive
from jaxbl._front.compiled import compiled
from jaxbl._front.stepping import Setup, State
from jaxbl._model.units import spread
from jaxbl._response import refine
from jaxbl._search import structured
from jaxbl._search.driver import Run
from jaxbl._search.status import Status

_GENERAL_BEST = "inner.knowledge.best.table"  # in version 1, every `NestedEDA` search had this


@compiled
def _probe(setup: Setup, args: tuple, run: Run) -> Array:
    """The problem's values at a few fixed points. Unlike its jaxpr, they outlive JAX upgrades."""
    task = setup.bind(args, run)
    flat = task.flat
    draws = _random.uniform(np.uint32(0), (flat.x.size + flat.y.size, 16))
    reach = np.tile(np.array([1, 1e-2], draws.dtype), 8)[None]
    x = spread(flat.x, task.units.x, draws[: flat.x.size], reach)
    y = spread(flat.y, task.units.y, draws[flat.x.size :], reach)

    def outputs(x: Array, y: Array) -> Array:
        return concatenate([task.leader(x, y, jnp.ones(flat.rows)), task.follower(x, y)])

    return jax.vmap(outputs, 1)(x, y)


@compiled
def _adopt(setup: Setup, args: tuple, run: Run, column: Array) -> Run:
    """The run with this member as its best point, judged anew. A search that had ended goes on."""
    task = setup.bind(args, run)
    inner = structured.adopt(
        task, run.inner, *refine.split(task.flat, column[: refine.size(task.flat)])
    )
    spent = run.generation >= setup.method.max_generations
    status = jnp.where(spent, Status.MAX_GENERATIONS, Status.RUNNING).astype(jnp.int32)
    return setup.replicate(run._replace(inner=inner, status=status))


def _digest(arrays: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(arrays):
        typed_key = isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(leaf) if typed_key else leaf, np.float64)
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()


def _named(run: Run) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(run)
    }


class Checkpoint:
    """The checkpoint file of the search that begins at `state`."""

    def __init__(self, path: Any, state: State) -> None:
        self.path, self.state = archive.path_of("checkpoint", path), state
        setup, run = state._setup, state._run
        flat = setup.bind(state._args, run).flat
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
        if not self.path.exists():
            return self.state
        header, arrays = archive.read(self.path, "checkpoint")
        differing = [name for name, value in self.identity.items() if header.get(name) != value]
        if not differing and not self._same_functions(arrays):
            differing = ["problem"]
        fresh, setup = _named(self.state._run), self.state._setup
        if not differing and setup.sparse and _GENERAL_BEST in arrays:
            return self._migrated(arrays)
        if not differing and any(
            name not in arrays or arrays[name].shape != a.shape for name, a in fresh.items()
        ):
            differing = ["devices"]
        if differing:
            raise ValueError(
                f"{self.path} is a checkpoint of another search: "
                f"it differs in its {' and '.join(differing)}. "
                "It was left as it is; repeat the original call, or use another path."
            )
        leaves = [
            jax.device_put(arrays[name], leaf.sharding if leaf.committed else None)
            for name, leaf in fresh.items()
        ]
        return dataclasses.replace(
            self.state, _run=jax.tree.unflatten(jax.tree.structure(self.state._run), leaves)
        )

    def _migrated(self, arrays: dict[str, Any]) -> State:
        """The sparse search, from the best point, counts and history of a general one."""
        kept = {
            name: arrays[name]
            for name in ("generation", "evaluations", "follower_solves", "history")
        }
        setup, args, run = self.state._setup, self.state._args, self.state._run._replace(**kept)
        return dataclasses.replace(
            self.state, _run=_adopt(setup, args, run, arrays[_GENERAL_BEST][:, 0])
        )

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
        if jax.process_index() == 0:
            archive.write(
                self.path,
                "checkpoint",
                self.identity,
                {"probes": self.probes, **_named(state._run)},
            )
