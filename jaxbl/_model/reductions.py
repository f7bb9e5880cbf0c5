"""Reductions that make a convex follower smooth, so that the sparse solvers take it.

A kink that the follower wants small becomes a variable that lies above each of its pieces. A cone
becomes a row whose function is convex: a norm t is |u|² / 2t - t / 2 <= 0, and squares <= a × b is
divided by a + b (Vanderbei and Yurttan, 1998).
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._analysis import cones, curvature, lifting
from jaxbl._analysis.cones import Cone
from jaxbl._analysis.degree import node_degrees
from jaxbl._arrays import concatenate, split_at
from jaxbl._jaxpr.graph import Graph
from jaxbl._jaxpr.hinges import with_hinges
from jaxbl._jaxpr.listing import Operation
from jaxbl._model.flat import Flat, Stated
from jaxbl._model.flatten import formulas_of
from jaxbl._model.formula import Formula
from jaxbl._model.layout import Space, join
from jaxbl._model.tracing import Written

Function = Callable[[Array, Array, Array, Sequence[Any]], Array]  # of (x, y, multipliers, args)


def _written(flat: Flat, like: Formula, function: Function, y: int, rows: int = 0) -> Written:
    """A function of vectors of these sizes, traced in the place of a level of this model."""

    def traced(x: Array, y: list[Array], multipliers: Array, *given: Array) -> list[Array]:
        return [function(x, y[0], multipliers, (*given, *flat.hidden, *flat.constants))]

    x, own, duals = (jax.ShapeDtypeStruct((n,), flat.source.dtype) for n in (flat.x.size, y, rows))
    return like.written._replace(jaxpr=jax.make_jaxpr(traced)(x, [own], duals, *flat.source.shapes))


def _as_written(flat: Flat, size: int) -> list[Written]:
    """Return the user's followers as a function of a y of this size, and the user's leader."""

    def outputs(x: Array, y: Array, _: Array, args: Sequence[Any]) -> Array:
        return flat.as_written(x, y[: flat.y.size], args)

    return [
        _written(flat, flat.players[0], outputs, size),
        _written(flat, flat.leader, flat.leader_as_written, flat.y.size, flat.rows),
    ]


def hinged(flat: Flat) -> Flat:
    """The model with each continuous `where` of both levels written with a hinge."""
    levels = (flat.players[0], flat.leader)
    box = np.append(flat.x.low, flat.y.low), np.append(flat.x.high, flat.y.high)
    functions = [
        with_hinges(own.listing, own.variables, own.numbers, own.domain(*box).is_defined)
        for own in levels
    ]
    if not any(functions):
        return flat

    def rewritten(own: Formula, function: Any, rows: int) -> Written:
        def outputs(x: Array, y: Array, multipliers: Array, args: Sequence[Any]) -> Array:
            leaves = own.leaves(x, y, multipliers, *args)
            return (function(*leaves) if function else own.listing.run(leaves))[0]

        return _written(flat, own, outputs, flat.y.size, rows)

    written = [*map(rewritten, levels, functions, (0, flat.rows)), *_as_written(flat, flat.y.size)]
    (player, leader, theirs, ours), numbers = formulas_of(written)
    stated = Stated(theirs, leader=ours)
    return dataclasses.replace(flat, players=(player,), leader=leader, stated=stated, **numbers)


class Kink(NamedTuple):
    """An operation of the follower's listing that becomes a variable."""

    value: int
    name: str  # as in `lifting.SENSES`
    bound: int | None  # the operand that is a constant piece, and so a bound and not a row
    squared: bool  # whether only its square is read, so that a bound of 0 can be left out


def _kink(formula: Formula, graph: Graph, index: int, value: int) -> Kink:
    node, listing = graph.nodes[index], formula.listing
    name = lifting.kink_name(node) or "norm"
    fixed = formula.graph.nodes[{v: i for i, v in formula.values.items()}[value]].operands
    constant = [formula.graph.nodes[operand].kind == "constant" for operand in fixed]
    bound = constant.index(True) if name in ("max", "min") and any(constant) else None
    readers = (operation for operation in listing.operations if value in operation.operands)
    squared = all(
        own.name == "square" or (own.name == "integer_pow" and own.equation.params["y"] == 2)
        for own in readers
    )
    return Kink(value, name, bound, squared)


def lift_of(flat: Flat, low: Any, high: Any, *data: Any) -> "Lift | None":
    """What can be lifted for x between these bounds, and for the `args` that `data` gives."""
    player = flat.players[0]
    graph, values = player.lowered(data)
    in_y, degrees = player.role_of == "y", node_degrees(graph, player.role_of == "y")
    box = np.append(low, flat.y.low), np.append(high, flat.y.high)
    ranges = curvature.ranges(graph, in_y, *box)
    moving = {index for index in values if degrees[index].any()}
    norms = cones.norms(graph, in_y, ranges)
    pressed = lifting.epigraphs(graph, 1 + player.inequalities, moving, ranges, norms)
    found = cones.rotated(graph.outputs(slice(1, 1 + player.inequalities)), in_y, ranges)
    lift = Lift(
        kinks=tuple(_kink(player, graph, index, values[index]) for index in sorted(pressed)),
        cones=tuple(c._replace(product=values[c.product]) for c in found if c.product in values),
    )
    return lift if lift.kinks or lift.cones else None


def _divisor(total: Array) -> Array:
    """At a cone's apex a row stays as it was written."""
    return jnp.where(total > 0, total, 1)


def _rows(kink: Kink, operation: Operation, operands: list[Any], own: Array) -> list[Array]:
    """Those that keep a kink's variable beyond its pieces."""
    first = operands[0]
    if kink.name == "norm":
        return [first / _divisor(2 * own) - own / 2]
    if kink.name.startswith("reduce"):
        own = jnp.expand_dims(own, operation.equation.params["axes"])
    pieces = [first, -first] if kink.name == "abs" else operands
    sense = lifting.SENSES[kink.name]
    return [sense * (piece - own) for place, piece in enumerate(pieces) if place != kink.bound]


@dataclasses.dataclass(frozen=True)
class Lift:
    """A reduction. A cone's `product` is a value of the follower's listing."""

    kinks: tuple[Kink, ...]
    cones: tuple[Cone, ...]

    def _space(self, flat: Flat) -> Space:
        """y, and then the variables of the kinks."""
        player, nodes = flat.players[0], {v: i for i, v in flat.players[0].values.items()}
        boxes = []
        for kink in self.kinks:
            node = player.graph.nodes[nodes[kink.value]]
            box = np.repeat([[-np.inf], [np.inf], [float(kink.name == "norm")]], node.size, 1)
            side = 0.0 if kink.name in ("relu", "norm") else None
            if kink.bound is not None:
                side = player.graph.nodes[node.operands[kink.bound]].detail
            if side is not None and (not kink.squared or np.any(side) or kink.name == "norm"):
                box[int(lifting.SENSES[kink.name] < 0)] = side
            boxes.append(box)
        low, high, origin = np.hstack([np.zeros((3, 0)), *boxes])
        return flat.y.extended(low, high, origin.clip(low, high))

    def _divisors(self, flat: Flat, x: Array, y: Array, _: Array, args: Sequence[Any]) -> Array:
        player, divisors = flat.players[0], jnp.ones(flat.rows)
        listing, leaves = player.listing, player.leaves(x, y[: flat.y.size], jnp.zeros(0), *args)
        for product, rows, entries in self.cones:
            factors = listing.run(leaves, wanted=listing.makers[product].operands)
            total = jnp.broadcast_to(factors[0] + factors[-1], listing.avals[product].shape)
            divisors = divisors.at[np.array(rows)].set(_divisor(total.ravel()[np.array(entries)]))
        return divisors

    def _follower(self, flat: Flat, x: Array, y: Array, args: Sequence[Any]) -> list[Any]:
        """Its objective, the rows of each kink, and the user's rows."""
        player, kinks = flat.players[0], {kink.value: kink for kink in self.kinks}
        shapes = [player.listing.avals[value].shape for value in kinks]
        cuts = np.cumsum([flat.y.size, *map(math.prod, shapes)])[:-1]
        (own, *parts), rows = split_at(y, cuts), dict[int, Array]()
        variables = {v: a.reshape(s) for v, a, s in zip(kinks, parts, shapes, strict=True)}

        def step(operation: Operation, operands: list[Any]) -> list[Array]:
            if (value := operation.results[0]) not in kinks:
                return operation.apply(operands)
            rows[value] = join(_rows(kinks[value], operation, operands, variables[value]))
            return [variables[value]]

        outputs = player.listing.run(player.leaves(x, own, jnp.zeros(0), *args), step)[0]
        objective, theirs = split_at(outputs, [1])
        if self.cones:
            theirs /= self._divisors(flat, x, y, jnp.zeros(0), args)
        return [objective, [rows[value] for value in kinks], theirs]

    def __call__(self, flat: Flat) -> Flat:
        player, space, size = flat.players[0], self._space(flat), flat.y.size
        counts: list[int] = []

        def follower(x: Array, y: Array, _: Array, args: Sequence[Any]) -> Array:
            objective, added, theirs = self._follower(flat, x, y, args)
            counts.extend(map(len, added))
            return concatenate([objective, *added, theirs])

        def leader(x: Array, y: Array, multipliers: Array, args: Sequence[Any]) -> Array:
            own = multipliers[sum(counts) :]
            own = own / divisors(x, y, multipliers, args) if self.cones else own
            return flat.leader.listing.run(flat.leader.leaves(x, y[:size], own, *args))[0]

        def kinks(x: Array, y: Array, _: Array, args: Sequence[Any]) -> Array:
            leaves = player.leaves(x, y[:size], jnp.zeros(0), *args)
            return join(player.listing.run(leaves, wanted=[kink.value for kink in self.kinks]))

        def divisors(*inputs: Any) -> Array:
            return self._divisors(flat, *inputs)

        theirs = _written(flat, player, follower, space.size)
        added = jax.ShapeDtypeStruct((sum(counts),), flat.source.dtype)
        rows = theirs.outputs | {"inequalities": (added, theirs.outputs["inequalities"])}
        written = [
            theirs._replace(outputs=rows),
            _written(flat, flat.leader, leader, space.size, flat.rows + added.size),
            *_as_written(flat, space.size),
            *(_written(flat, player, own, space.size) for own in (kinks, divisors)),
        ]
        (lifted, ours, outputs, users_leader, values, ratios), numbers = formulas_of(written)
        norms = np.repeat([kink.name == "norm" for kink in self.kinks], counts).nonzero()[0]
        convex = (*norms.tolist(), *(added.size + row for c in self.cones for row in c.rows))
        stated = Stated(outputs, values, ratios if self.cones else None, users_leader, convex)
        return dataclasses.replace(
            flat, y=space, players=(lifted,), leader=ours, stated=stated, **numbers
        )
