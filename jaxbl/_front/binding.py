"""Choose between the general solvers and the sparse ones, and bind a problem to its `args`."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxbl._convex import response
from jaxbl._convex import units as convex_units
from jaxbl._convex.joint import joint_of
from jaxbl._model import structure, units
from jaxbl._model.flat import Flat, Setting
from jaxbl._model.layout import Space
from jaxbl._model.problem import Problem
from jaxbl._model.task import Task, flat_form, users_precision
from jaxbl._model.units import Units
from jaxbl._structure.sparsity import TooDense

# Up to this many variables and follower rows, sampling covers the box and dense steps cost little.
SMALL = 24


class Model(NamedTuple):
    """A problem, with what is proven of its follower. Each distinct one compiles once."""

    problem: Problem
    precision: str  # of the matrix products in the user's functions
    proof: str | None = None  # of convexity, where the sparse solvers are to be used
    boxed: bool = False  # whether x is not known yet, and the proof needs it to be in its box

    @property
    def sparse(self) -> bool:
        return self.proof is not None

    def bind(self, args: tuple, known: Units | None = None, mesh: Mesh | None = None) -> Task:
        """The task for these `args`. Its units are measured unless they are `known`."""
        flat, arrays = flat_form(self.problem, args, Setting(self.precision))
        # A `vmap` over a sharded batch needs the mesh on every equation. Our own `shard_map` and
        # closed-over shards need it on none.
        ambient = jax.sharding.get_abstract_mesh()
        if mesh is None and ambient.are_all_axes_auto and not flat.closes_over_shards:
            flat = flat_form(self.problem, args, Setting(self.precision, ambient))[0]
        frozen = jax.lax.stop_gradient(arrays)
        if self.proof is None:
            return Task(flat, arrays, known or units.measure(flat, frozen), mesh)
        reading = _structure(flat, self.proof)
        return Task(
            flat, arrays, known or convex_units.measure(joint_of(reading), frozen), mesh, reading
        )


def _structure(flat: Flat, proof: str) -> structure.Structure:
    # A quadratic that is convex only as a whole need not be so in its lifted sums.
    return structure.read(flat, lift=proof == "terms")


class _Data:
    """The values of `args` that can be read now, hashed by their content."""

    def __init__(self, leaves: list[Any]) -> None:
        self.values = [np.asarray(leaf) if _is_readable(leaf) else None for leaf in leaves]
        self.key = tuple(
            v if v is None else hashlib.sha256(v.tobytes()).digest() for v in self.values
        )

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Data) and self.key == other.key


def _is_readable(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array):
        return leaf is not None
    return (
        not isinstance(leaf, jax.core.Tracer)
        and leaf.is_fully_addressable
        and isinstance(leaf.dtype, np.dtype)
    )


@functools.lru_cache(maxsize=64)
def _proof(flat: Flat, data: _Data) -> str | None:
    """`data` holds the lowest and the highest x, and then the `args`."""
    try:
        proof = structure.convexity(flat, *data.values)
        if proof is not None:
            reading = _structure(flat, proof)
            _ = response.form_of(reading).system, joint_of(reading).form
    except TooDense:
        return None
    return proof


def unread(problem: Problem) -> Model:
    """The model for the general solvers."""
    return Model(problem, users_precision())


def _read(problem: Problem, args: tuple, reach: Callable[[Space], list[Any]]) -> Model:
    """Only where convexity hangs on `args` are their values looked at."""
    flat, leaves = flat_form(problem, args)[0], jax.tree.leaves(args)
    if flat.x.size + flat.y.size + flat.rows <= SMALL or not flat.players[0].linear_rows:
        return unread(problem)
    proof = _proof(flat, _Data([*reach(flat.x), *[None] * len(leaves)]))
    if proof is None and leaves:
        proof = _proof(flat, _Data([*reach(flat.x), *leaves]))
    return unread(problem)._replace(proof=proof)


def model_of(problem: Problem, args: tuple) -> Model:
    """Read a problem, for every x in its box."""
    return _read(problem, args, lambda space: [space.low, space.high])


def model_at(problem: Problem, args: tuple, leaves: list[Any]) -> Model:
    """Read a problem for one x, which may lie outside its box."""
    anywhere = _read(
        problem, args, lambda space: [np.full(space.size, far) for far in (-np.inf, np.inf)]
    )
    if anywhere.sparse or not (model := model_of(problem, args)).sparse:
        return anywhere
    if not all(map(_is_readable, leaves)):
        return model._replace(boxed=True)
    x = np.concatenate([np.ravel(leaf) for leaf in leaves])
    return _read(problem, args, lambda space: [np.fmin(space.low, x), np.fmax(space.high, x)])
