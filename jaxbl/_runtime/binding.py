"""Choose between the general solvers and the sparse ones, and bind a problem to its `args`."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxbl._analysis import structure
from jaxbl._analysis.sparsity import TooDense
from jaxbl._followers import sparse_convex
from jaxbl._model import balancing as convex_units
from jaxbl._model import units
from jaxbl._model.flat import Flat, Numbers, flat_form, flatten
from jaxbl._model.joint import joint_of
from jaxbl._model.layout import Space
from jaxbl._model.problem import Problem
from jaxbl._model.task import Task, mesh_in_force
from jaxbl._model.units import Units

# Up to this many variables and follower rows, sampling covers the box and dense steps cost little.
SMALL = 24

Key = tuple[Any, ...]  # its first entry is a string if it holds in other processes too


class Model(NamedTuple):
    """A traced problem, with what is proven of its follower."""

    flat: Flat
    proof: str | None = None  # of convexity, where the sparse solvers are to be used
    boxed: bool = False  # whether x is not known yet, and the proof needs it to be in its box

    @property
    def sparse(self) -> bool:
        return self.proof is not None

    @property
    def small(self) -> bool:
        return self.flat.x.size + self.flat.y.size + self.flat.rows <= SMALL

    @property
    def key(self) -> Key:
        """Models with equal keys share their compiled programs."""
        shape = self.proof and _structure(self.flat, self.proof).key
        return self.flat.key or self.flat, shape, self.boxed

    def on(self, mesh: AbstractMesh) -> "Model":
        """The model traced under a mesh.

        A `vmap` over a sharded batch needs that on every equation, and closed-over shards on none.
        """
        if self.flat.closes_over_shards:
            return self
        return self._replace(flat=flatten(self.flat.source._replace(mesh=mesh)))

    def bind(self, numbers: Numbers, known: Units | None = None) -> Task:
        """The task for these numbers. Its units are measured unless they are `known`."""
        flat, reading = self.flat.given(numbers), None
        if self.proof is not None:
            reading = _structure(self.flat, self.proof)
        if known is None:
            args = jax.lax.stop_gradient(numbers.data) + numbers.constants
            known = (
                units.measure(flat, args)
                if reading is None
                else convex_units.measure(flat, joint_of(reading), args)
            )
        return Task(flat=flat, numbers=numbers, units=known, structure=reading)

    def task(self, args: tuple = ()) -> Task:
        """The task for the user's `args`, outside a compiled program."""
        return self.bind(self.flat.numbers(args))


class Setup(NamedTuple):
    """What a compiled function is specialised on."""

    model: Model
    method: Any = None  # of a search
    mesh: Mesh | None = None  # the devices that share its lanes
    accelerated: bool = False

    @property
    def flat(self) -> Flat:
        return self.model.flat

    @property
    def key(self) -> Key:
        return *self.model.key, self.method, self.mesh, self.accelerated

    def bind(self, numbers: Numbers, known: Units | None = None) -> Task:
        task = self.model.bind(numbers, known)
        return dataclasses.replace(task, mesh=self.mesh, accelerated=self.accelerated)

    def replicate(self, tree: Any) -> Any:
        """Put a whole copy on every device, so that every process can read it."""
        if self.mesh is None:
            return tree
        everywhere = NamedSharding(mesh_in_force(self.mesh), PartitionSpec())
        return jax.lax.with_sharding_constraint(tree, everywhere)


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
            _ = sparse_convex.form_of(reading).system, joint_of(reading).form
    except TooDense:
        return None
    return proof


def unread(problem: Problem, args: tuple = ()) -> Model:
    """The model for the general solvers."""
    return Model(flat_form(problem, args))


def _read(problem: Problem, args: tuple, reach: Callable[[Space], list[Any]]) -> Model:
    """Only where convexity hangs on `args` are their values looked at."""
    flat, leaves = flat_form(problem, args), jax.tree.leaves(args)
    if Model(flat).small or flat.integers or not flat.players[0].linear_rows:
        return Model(flat)
    proof = _proof(flat, _Data([*reach(flat.x), *[None] * len(leaves)]))
    if proof is None and leaves:
        proof = _proof(flat, _Data([*reach(flat.x), *leaves]))
    return Model(flat, proof)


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
