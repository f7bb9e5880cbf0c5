"""A flat problem bound to its `args`, with the natural sizes of its variables measured."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxbl._analysis.structure import Structure
from jaxbl._arrays import Flag, concatenate, pick_lanes
from jaxbl._model.candidates import Candidates
from jaxbl._model.composite import Composite, Scales
from jaxbl._model.flat import Flat, Numbers
from jaxbl._model.integers import Integers
from jaxbl._model.units import Units

if TYPE_CHECKING:
    from jaxbl._plan import Plan


class Rounding(NamedTuple):
    """How kinks are rounded."""

    width: Array  # over their typical distance
    memory: tuple[Array, ...] | None = None  # `Task.slopes` at the previous iterate


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """What the compiled core works on. Its methods take one point, not a batch."""

    flat: Flat
    numbers: Numbers
    units: Units
    plan: "Plan"
    mesh: Mesh | None = None  # the devices that share the lanes
    structure: Structure | None = None  # where the plan has sparse solvers
    rechecking: bool = False  # whether its point was found by other kernels, which round otherwise
    sharp: Flag = True  # whether an unchecked derivative holds y firmly on the follower's kinks

    @property
    def accelerated(self) -> bool:
        return self.plan.accelerated

    @property
    def narrow(self) -> bool:
        return self.plan.narrow

    @property
    def args(self) -> tuple[Array, ...]:
        return self.numbers.args

    def given(self, numbers: Numbers, units: Units) -> "Task":
        """The task with these arrays. A derivative rule must not close over any of them."""
        flat = self.flat.given(numbers)
        return dataclasses.replace(self, flat=flat, numbers=numbers, units=units)

    @property
    def arrays(self) -> tuple[Numbers, Units]:
        """The arguments of `given`. Only the data among them has derivatives."""
        numbers, units = jax.lax.stop_gradient((self.numbers, self.units))
        return numbers._replace(data=self.numbers.data), units

    def with_data(self, data: tuple[Array, ...]) -> "Task":
        return dataclasses.replace(self, numbers=self.numbers._replace(data=data))

    @property
    def known(self) -> Structure:
        """The structure of a task that has one."""
        assert self.structure is not None
        return self.structure

    @property
    def scales(self) -> Scales:
        """Those of a follower that is solved matrix-free."""
        assert self.units.scales is not None
        return self.units.scales

    def composite(self, x: Array) -> Composite:
        """That follower at one x."""
        return Composite(self.flat, self.args, x)

    @property
    def seen(self) -> np.ndarray:
        """The entries of x that may reach the follower."""
        return np.ones(self.flat.x.size, bool) if self.structure is None else self.structure.seen

    @property
    def multiplier_units(self) -> Array:
        """0 where they are not known before a solve."""
        if self.units.multipliers is not None:
            return self.units.multipliers
        if self.units.scales is not None:
            return self.scales.objective / self.scales.rows
        if self.structure is None:
            return jnp.zeros(self.flat.rows)
        first = self.flat.x.size + self.flat.y.size + self.known.follower.sums
        return self.joint_units[first:][: self.flat.rows]

    @property
    def joint_units(self) -> Array:
        assert self.units.joint is not None
        return self.units.joint

    def frozen(self) -> "Task":
        """The same task, with no derivatives in its args."""
        task = self.with_data(jax.lax.stop_gradient(self.numbers.data))
        return dataclasses.replace(task, units=jax.lax.stop_gradient(self.units))

    @property
    def x_unit(self) -> Array:
        """The units of x, with 1 for a fixed variable, so that they can divide."""
        return jnp.where(self.units.x > 0, self.units.x, 1)

    @property
    def y_extent(self) -> Array:
        """The units of y, with the width of its box for an integer."""
        space, unit = self.flat.y, self.units.y
        if self.flat.integers is None:
            return unit
        return jnp.where(space.integer & (unit == 0), space.high - space.low, unit)

    @property
    def integers(self) -> Integers:
        """Those of a follower that has some."""
        assert self.flat.integers is not None
        return self.flat.integers

    @property
    def candidates(self) -> Candidates:
        """Those of one that is enumerated block by block."""
        assert self.integers.candidates is not None
        return self.integers.candidates

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def across_devices(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(task, *arrays)` on every device, each with its own lanes of the arrays."""
        if self.mesh is None:
            return function(self, *arrays)
        mesh = mesh_in_force(self.mesh)
        spec = PartitionSpec(mesh.axis_names)

        def flip(tree: Any) -> Any:
            return jax.tree.map(jnp.transpose, tree)

        def local(numbers: Numbers, units: Units, arrays: Any) -> Any:
            task = dataclasses.replace(self.given(numbers, units), mesh=None)
            return flip(function(task, *flip(arrays)))

        # Loops that start from constants and come to differ between devices need check_vma off.
        sharded = jax.shard_map(
            local,
            mesh=mesh,
            in_specs=(PartitionSpec(), PartitionSpec(), spec),
            out_specs=spec,
            check_vma=False,
        )
        return flip(sharded(self.numbers, self.units, flip(arrays)))

    def in_chunks(self, kernel: Callable[..., Any], *inputs: Any) -> Any:
        """`kernel(task, *inputs)` on one chunk of the budget's lanes after another."""
        lanes, chunk = self.plan.budget.lanes, self.plan.budget.chunk
        if chunk == lanes:
            return self.across_devices(kernel, *inputs)
        chunks = pick_lanes(inputs, np.arange(lanes).reshape(-1, chunk))
        results = jax.lax.map(
            lambda inputs: self.across_devices(kernel, *inputs),
            jax.tree.map(lambda a: jnp.moveaxis(a, -2, 0), chunks),
        )
        return jax.tree.map(
            lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], lanes), results
        )

    def _rounding(self, rounding: Rounding) -> list[tuple[Array, Array | None]]:
        memory = rounding.memory or (None,) * len(self.units.kinks)
        return [
            (rounding.width * unit, m) for unit, m in zip(self.units.kinks, memory, strict=False)
        ]

    def follower(
        self, x: Array, y: Array, others: Array | None = None, rounding: Rounding | None = None
    ) -> Array:
        """The followers' [objectives, g, h], with kinks rounded if `rounding` is given."""
        return self.flat.follower(
            x, y, self.args, others, self._rounding(rounding) if rounding else ()
        )

    def lagrangian_gradient(
        self, x: Array, y: Array, multipliers: Array, rounding: Rounding | None = None
    ) -> tuple[Array, Array]:
        """The followers' outputs, and ∇L along each player's own variables."""
        if self.flat.outline is not None:
            return self.composite(x).subgradient(y, multipliers)
        values, pullback = jax.vjp(lambda own: self.follower(x, own, y, rounding), y)
        return values, pullback(concatenate([jnp.ones(len(self.flat.players)), multipliers]))[0]

    def leader(
        self, x: Array, y: Array, multipliers: Array, rounding: Rounding | None = None
    ) -> Array:
        """The leader's [objective, G, H], with kinks rounded if `rounding` is given."""
        leader, inputs = self.flat.leader, (x, y, multipliers[: self.flat.rows], *self.args)
        if rounding is None or not leader.kinks:
            return leader.exact(*inputs)
        return leader.rounded(*self._rounding(rounding)[-1], *inputs)

    def slopes(
        self, width: Array, x: Array, y: Array, multipliers: Array | None = None
    ) -> tuple[Array, ...]:
        """The slopes of each player's rounded kinks and, given multipliers, of the leader's."""
        formulas = [(player, jnp.zeros(0)) for player in self.flat.players]
        formulas += [] if multipliers is None else [(self.flat.leader, multipliers)]
        return tuple(
            f.slopes(width * unit, x, y, m, *self.args)
            for (f, m), unit in zip(formulas, self.units.kinks, strict=False)
        )


def mesh_in_force(mesh: Mesh) -> Any:
    """The caller's mesh if there is one, since a program has only one. It has the same size."""
    theirs = jax.sharding.get_abstract_mesh()
    return mesh if theirs.empty else theirs
