"""Give a problem its plan, and bind it to its `args`."""

import dataclasses
import functools
import hashlib
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxbl import _plan
from jaxbl._analysis import obstacles, structure
from jaxbl._arrays import PyTree
from jaxbl._model import balancing, reductions, scales, standard, tightening, tilting, units
from jaxbl._model.flat import Flat, Numbers
from jaxbl._model.flatten import flat_form, flatten, reduced, unreduced
from jaxbl._model.joint import joint_of
from jaxbl._model.problem import Problem
from jaxbl._model.task import Task, mesh_in_force
from jaxbl._model.units import Units
from jaxbl._plan import Plan, reading
from jaxbl._plan.sizes import Hardware
from jaxbl._runtime import meshes
from jaxbl._search.driver import Method


class Setup(NamedTuple):
    """What a compiled function is specialised on."""

    flat: Flat
    plan: Plan
    method: Method | None = None
    hardware: Hardware = Hardware()

    @property
    def mesh(self) -> Mesh | None:
        return self.hardware.mesh

    @property
    def key(self) -> tuple:
        """Equal keys share programs; in other processes too, if the first entry is a string."""
        return self.flat.key or self.flat, self.plan, self.method, self.mesh

    @property
    def search(self) -> Method:
        assert self.method is not None
        return self.method

    @property
    def searched(self) -> "Setup":
        """What the search runs on: the standard form of the model's class, if it has one."""
        if (padding := self.plan.facts.padding) is None:
            return self
        flat = standard.form_of(padding.padded, self.flat)
        return _planned(flat, reading.STANDARD, self.method, self.hardware)

    @property
    def unpadded(self) -> "Setup":
        """With a follower solver for the model's own functions, which a standard form lacks."""
        facts = self.plan.facts._replace(padding=None)
        return _planned(self.flat, facts, self.method, self.hardware)

    @property
    def is_tilted(self) -> bool:
        """Whether a search runs on the problem of a hostile follower."""
        return self.plan.tilt is not None and not self.plan.tilt.linear

    def own(self, point: Array) -> Array:
        """The model's [x; y; multipliers], from a point of the search."""
        return padding.point(point) if (padding := self.plan.facts.padding) else point

    def on(self, mesh: AbstractMesh) -> "Setup":
        """With the model traced under a mesh.

        A `vmap` over a sharded batch needs that on every equation, and closed-over shards on none.
        """
        if self.flat.closes_over_shards:
            return self
        return self._replace(flat=flatten(self.flat.source._replace(mesh=mesh)))

    def bind(self, numbers: Numbers, known: Units | None = None, x: Array | None = None) -> Task:
        """The task for these numbers. Its units are measured unless they are `known`.

        A question about one `x` names it, so that they may be measured there.
        """
        facts = self.plan.facts
        flat = dataclasses.replace(self.flat.given(numbers), outline=facts.outline)
        reading = structure.read(self.flat, facts.lifted) if facts.sparse else None
        if known is not None and facts.padding:
            known = facts.padding.units(known)
        if known is None:
            args = jax.lax.stop_gradient(numbers.data) + numbers.constants
            if facts.outline is not None:
                known = scales.measure(flat, args, x, self.plan.tries_scalings)
            elif facts.standard:
                known = standard.measure(flat, args)
            elif reading is None:
                known = units.measure(flat, args)
            else:
                known = balancing.measure(flat, joint_of(reading), args)
        return Task(flat, numbers, known, self.plan, mesh=self.mesh, structure=reading)

    def task(self, args: tuple = ()) -> Task:
        """The task for the user's `args`, outside a compiled program."""
        return self.bind(self.flat.numbers(args))

    def replicate(self, tree: PyTree) -> PyTree:
        """Put a whole copy on every device, so that every process can read it."""
        if self.mesh is None:
            return tree
        everywhere = NamedSharding(mesh_in_force(self.mesh), PartitionSpec())
        return jax.lax.with_sharding_constraint(tree, everywhere)


class _Data:
    """The values of `args` that can be read now, hashed by their content."""

    def __init__(self, leaves: list[Any]) -> None:
        self.values = readable(leaves)
        self.key = tuple(
            v if v is None else hashlib.sha256(v.tobytes()).digest() for v in self.values
        )

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Data) and self.key == other.key


def readable(leaves: list[Any]) -> list[np.ndarray | None]:
    return [np.asarray(leaf) if _is_readable(leaf) else None for leaf in leaves]


def _is_readable(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array):
        return not isinstance(leaf, jax.ShapeDtypeStruct | None)
    return (
        not isinstance(leaf, jax.core.Tracer)
        and leaf.is_fully_addressable
        and isinstance(leaf.dtype, np.dtype)
    )


class Form(NamedTuple):
    """A model as it is solved, and how its follower is proven convex."""

    flat: Flat
    convexity: str | None = None


@functools.lru_cache(maxsize=256)
def _proven(flat: Flat, data: _Data, curved: bool) -> Form | None:
    """`data` holds the lowest and the highest x, and then the `args`.

    If rows may be `curved`, kinks and cones are lifted where that gives a proof.
    """
    plain = curved or flat.players[0].degree.linear_rows
    if plain and (proof := structure.convexity(flat, *data.values)):
        return Form(flat, proof)
    if not curved:
        return None
    flat = reduced(flat, reductions.hinged)
    if lift := reductions.lift_of(flat, *data.values):
        flat = reduced(flat, lift)
    proof = structure.convexity(flat, *data.values) if flat.source.reductions else None
    return Form(flat, proof) if proof else None


def _form(flat: Flat, args: tuple, low: Any, high: Any, method: Method | None = None) -> Form:
    """For x between these bounds. Only where it hangs on `args` are their values looked at."""
    if flat.is_game or not reading.reads_graph(flat, method):
        return Form(flat)
    leaves, curved = jax.tree.leaves(args), reading.takes_curved_rows(flat, method)
    found = _proven(flat, _Data([low, high, *[None] * len(leaves)]), curved)
    found = found or (_proven(flat, _Data([low, high, *leaves]), curved) if leaves else None)
    return found or Form(flat)


@functools.lru_cache(maxsize=64)
def _bounded(flat: Flat, data: _Data) -> Flat:
    return reduced(flat, tightening.bounds_of(flat, *data.values))


def _settled(
    form: Form, method: Method | None = None, boxed: bool = False
) -> tuple[Flat, reading.Facts]:
    flat, facts = form.flat, reading.facts(*form, method, boxed)
    if flat.is_joined and not reading.keeps_joined(flat, facts, method):
        flat = flatten(flat.source._replace(apart=True, reductions=()))
        return flat, reading.facts(flat, None, method)
    return flat, facts


def facts_of(problem: Problem, args: tuple, method: Method | None) -> tuple[Flat, reading.Facts]:
    """The form in which a problem is solved for every x in its box, and what is known of it."""
    flat = flat_form(problem, args)
    if flat.integers and math.inf in flat.integers.counts and not flat.is_game:
        flat = _bounded(flat, _Data(jax.tree.leaves(args)))
    if method is not None:
        reading.check_integers(flat, method)
    return _settled(_form(flat, args, flat.x.low, flat.x.high, method), method)


def hardware_of(mesh: Mesh | None = None, inputs: PyTree = ()) -> Hardware:
    """Return what a call with these inputs runs on: the mesh, or else the default device."""
    accelerated = meshes.is_accelerator(mesh)
    # A `vmap` around a `jit` batches a call after its trace, so any traced input may be a batch.
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs))
    return Hardware(mesh, accelerated, batched=accelerated and traced)


def _planned(
    flat: Flat, facts: reading.Facts, method: Method | None = None, hardware: Hardware | None = None
) -> Setup:
    hardware = hardware or hardware_of()
    return Setup(flat, _plan.plan(flat, facts, method, hardware)[0], method, hardware)


def _announced(setup: Setup, args: tuple) -> Setup:
    """With a warning if the user's model will be slow."""
    if _plan.is_slow(setup.flat, setup.plan):
        convexity = setup.plan.facts.convexity
        obstacles.warn(setup.flat, convexity, lambda: readable(jax.tree.leaves(args)))
    return setup


def unread(problem: Problem, args: tuple = ()) -> Setup:
    """Return a setup with no analysis of the follower, for a method that solves it by itself."""
    flat = flat_form(problem, args)
    return Setup(flat, _plan.plan(flat, reading.general_facts(flat, None), None, Hardware())[0])


def setup_of(
    problem: Problem,
    args: tuple = (),
    method: Method | None = None,
    hardware: Hardware | None = None,
) -> Setup:
    """Return the setup that holds for every x in its box."""
    return _announced(_planned(*facts_of(problem, args, method), method, hardware), args)


def stated_setup(problem: Problem, args: tuple, method: Method) -> Setup:
    """Of a pessimistic problem that this method is to search, for its responses and checks."""
    reading.check_pessimistic(flat_form(problem, args), method)
    flat, facts = facts_of(problem, args, None)
    reading.check_integers(flat, method)
    return _announced(_planned(flat, facts), args)


def planned_at(problem: Problem, args: tuple, leaves: list[Any]) -> Setup:
    """For one x, which may lie outside its box."""
    return _planned(*_facts_at(problem, args, leaves))


def setup_at(problem: Problem, args: tuple, leaves: list[Any]) -> Setup:
    """The same, for a caller that is to solve the follower."""
    return _announced(planned_at(problem, args, leaves), args)


def tilted_facts(
    flat: Flat, tilt: tilting.Tilt, args: Any, method: Method
) -> tuple[Flat, reading.Facts]:
    """Of the problem that is searched for a pessimistic one."""
    try:
        solved, facts = facts_of(*tilting.posed(unreduced(flat), tilt, args, searched=True), method)
    except reading.IntegerRefusal as refusal:
        raise reading.IntegerRefusal(
            "Under pessimistic=True the leader's objective joins the follower's, and each of its "
            f"rows that reads y adds a copy of y. {refusal}"
        ) from None
    return solved, facts._replace(copied=len(tilt.outputs) > 1 and tilt.priced)


def tilted_setup(stated: Setup, args: Any, method: Method, hardware: Hardware) -> Setup:
    assert stated.plan.tilt is not None
    return _planned(*tilted_facts(stated.flat, stated.plan.tilt, args, method), method, hardware)


def opposed_setup(stated: Setup, args: Any, x: list[Any] | None = None) -> Setup:
    """Of the problem that gives a pessimistic one's worst responses: to one x, or in its box."""
    assert stated.plan.tilt is not None
    posed = tilting.posed(unreduced(stated.flat), stated.plan.tilt, args, searched=False)
    return _planned(*(facts_of(*posed, None) if x is None else _facts_at(*posed, x)))


def _facts_at(problem: Problem, args: tuple, leaves: list[Any]) -> tuple[Flat, reading.Facts]:
    flat, boxed = flat_form(problem, args), False
    low, high = flat.x.low, flat.x.high
    form = _form(flat, args, np.full_like(low, -np.inf), np.full_like(high, np.inf))
    if form.convexity is None and (form := _form(flat, args, low, high)).convexity:
        boxed = not all(map(_is_readable, leaves))
        if not boxed:
            x = np.concatenate([np.ravel(leaf) for leaf in leaves])
            form = _form(flat, args, np.fmin(low, x), np.fmax(high, x))
    return _settled(form, boxed=boxed)
