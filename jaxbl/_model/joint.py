"""The single-level problem, in which the follower's KKT conditions stand for the follower."""

import functools
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxbl._analysis import sparsity
from jaxbl._analysis.structure import Structure
from jaxbl._arrays import concatenate, split_at
from jaxbl._jaxpr.graph import selection
from jaxbl._model.flat import Flat
from jaxbl._solvers.form import Form
from jaxbl._solvers.nonlinear import Bounds
from jaxbl._solvers.pattern import Pattern, collect, take

Part = TypeVar("Part")

_ENTRIES = 10_000  # that curved rows may add to the Hessian
_SHARE = 4  # or else this many for each variable


class Parts(NamedTuple, Generic[Part]):
    """The variables of the single-level problem, in order."""

    x: Part
    y: Part
    sums: Part  # the follower's lifted sums
    multipliers: Part  # of the follower's inequalities and equalities
    sum_prices: Part  # those of the rows that define its sums
    lower: Part  # those of its finite lower bounds
    upper: Part
    leader_sums: Part


class Curved(NamedTuple):
    """Some of the leader's rows. Their form has their own patterns, and room for a ridge in x."""

    rows: np.ndarray
    form: Form


class Joint:
    """The single-level problem without complementarity, which is left to its users.

    Its outputs are the leader's, the follower's rows, and the gradient of the follower's
    Lagrangian. Complementarity pairs the follower's inequalities, lower bounds and upper bounds
    with their multipliers.

    Attributes:
        places: The indices of each part of the variables.
        duals: The variable that is each pair's multiplier.
        inequalities: The rows that are the follower's inequalities.
        linear_kkt: Whether the follower's conditions are linear once the integers are fixed.
        curved: In that case the leader's rows that are not linear, if all of them are convex.
        convex: Whether all rows are linear, apart from those.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure, flat = structure, structure.flat
        follower, leader, y = structure.follower, structure.leader, flat.y
        self.below = np.flatnonzero(y.has_low & y.free)
        self.above = np.flatnonzero(y.has_high & y.free)
        sizes = Parts(
            x=flat.x.size,
            y=y.size,
            sums=follower.sums,
            multipliers=flat.rows,
            sum_prices=follower.sums,
            lower=len(self.below),
            upper=len(self.above),
            leader_sums=leader.sums,
        )
        self.size, self._cuts = sum(sizes), np.cumsum(sizes)[:-1]
        self.places = at = Parts(*np.split(np.arange(self.size), self._cuts))
        self.duals = np.concatenate([at.multipliers[: flat.inequalities], at.lower, at.upper])
        self._moving = np.flatnonzero(np.append(y.free, np.ones(follower.sums, bool)))
        self.inequalities = leader.jacobian.shape[0] - 1 + np.arange(flat.inequalities)
        self.linear_kkt, linear = self._are_affine(~flat.x.integer)
        self.curved = self._convex_rows(np.flatnonzero(~linear)) if self.linear_kkt else None
        self.convex = self.linear_kkt and bool(linear.all() or self.curved)

    def _are_affine(self, counted_x: np.ndarray) -> tuple[bool, np.ndarray]:
        """The follower's conditions, and each of the leader's rows."""
        theirs, ours = (
            reading.degrees_in(
                np.append(counted_x, np.ones(len(reading.roles) - len(counted_x), bool))
            )
            for reading in (self.structure.follower, self.structure.leader)
        )
        return bool(theirs[0] <= 2 and (theirs[1:] <= 1).all()), ours[1:] <= 1

    @property
    def _ours(self) -> Any:
        """Takes the leader's variables to those of this problem."""
        at = self.places
        return selection(np.concatenate([at.x, at.y, at.multipliers, at.leader_sums]), self.size)

    @property
    def _leader_equality(self) -> np.ndarray:
        own = np.arange(len(self.structure.own_rows)) >= self.structure.flat.leader.inequalities
        return np.append(own, self.structure.leader.function.equality).astype(bool)

    def _leader_hessian(self, outputs: Any) -> Any:
        leader, ours = self.structure.leader, self._ours
        every = np.ones(len(leader.roles), bool)
        return ours.T @ sparsity.hessian(leader.graph.outputs(outputs), every, every) @ ours

    def _convex_rows(self, rows: np.ndarray) -> Curved | None:
        """None unless all of these are convex inequalities, whose curvature is sparse or small."""
        if not (len(rows) and (self.structure.convex_rows & ~self._leader_equality)[rows].all()):
            return None
        try:
            hessian = self._leader_hessian(1 + rows)
        except sparsity.TooDense:
            return None
        if hessian.nnz > max(_ENTRIES, _SHARE * self.size):
            return None
        form = Form(
            jacobian=self.structure.leader.jacobian[1 + rows] @ self._ours,
            hessian=hessian + sparse.diags_array(1.0 * (np.arange(self.size) < len(self.places.x))),
            bounded=np.zeros(self.size, bool),
            equality=np.zeros(len(rows), bool),
            constant=(False, False),
        )
        return Curved(rows, form)

    def bounds(self, flat: Flat) -> Bounds:
        """Those of all variables, for a model of this structure."""
        at, signs = self.places, Bounds.of_multipliers
        pairs = len(at.lower) + len(at.upper)
        return Bounds.joined(
            flat.x.bounds,
            flat.y.bounds,
            signs(0, len(at.sums)),
            signs(flat.inequalities, flat.rows + len(at.sum_prices)),
            signs(pairs, pairs + len(at.leader_sums)),
        )

    def split(self, point: Array) -> Parts[Array]:
        return Parts(*split_at(point, self._cuts))

    def outputs(self, point: Array, args: Any) -> Array:
        """At one point: the leader's objective, and all rows."""
        parts = self.split(point)
        rows, gradient = self.stationarity(parts, args)
        size = len(gradient)
        gradient -= collect(parts.lower, self.below, size) - collect(parts.upper, self.above, size)
        return concatenate([self.leader(parts, args), rows, take(gradient, self._moving)])

    def leader(self, parts: Parts[Array], args: Any) -> Array:
        """The first of those."""
        inputs = (parts.x, parts.y, parts.multipliers, parts.leader_sums, args)
        if not self.structure.flat.leader.differentiable:
            inputs = jax.lax.stop_gradient(inputs)
        return self.structure.leader(*inputs)

    def stationarity(self, parts: Parts[Array], args: Any) -> tuple[Array, Array]:
        """The follower's rows, and its Lagrangian's gradient in (y, sums) apart from the bounds."""
        values, pullback = jax.vjp(
            lambda y, sums: self.structure.follower(parts.x, y, jnp.zeros(0), sums, args),
            parts.y,
            parts.sums,
        )
        weights = concatenate([jnp.ones(1), parts.multipliers, parts.sum_prices])
        return values[1:], concatenate(pullback(weights))

    def complete(self, x: Array, y: Array, multipliers: Array, args: Any) -> Array:
        """The one point of this problem that a response stands for."""
        parts = self.split(jnp.zeros(self.size))._replace(x=x, y=y, multipliers=multipliers)
        flat = self.structure.flat
        weights = concatenate([jnp.ones(1), multipliers])
        gradient = jax.grad(lambda y: flat.follower(x, y, args) @ weights)(y)
        prices = self.stationarity(parts, args)[1][len(y) :]
        lower, upper = take(gradient, self.below), take(-gradient, self.above)
        parts = parts._replace(sum_prices=prices, lower=lower.clip(0), upper=upper.clip(0))
        return concatenate(parts)

    def slacks(self, flat: Flat, point: Array, rows: Array) -> Array:
        """Each pair's slack at one point, given all rows there."""
        y = self.split(point).y
        below, above = take(y - flat.y.low, self.below), take(-(y - flat.y.high), self.above)
        return concatenate([-take(rows, self.inequalities), below, above])

    def split_pairs(self, array: Array) -> list[Array]:
        """The parts for the follower's inequalities, lower bounds and upper bounds."""
        return split_at(array, np.cumsum([len(self.inequalities), len(self.below)]))

    def hessian_places(self, pattern: Pattern, first: int = 0) -> np.ndarray:
        """Where the entries of a Hessian from this variable on lie among those of `form`."""
        own = self.form.hessian
        keys = [
            (p.rows + shift).astype(int) * self.size + p.columns + shift
            for p, shift in ((own, 0), (pattern, first))
        ]
        return np.searchsorted(*keys)

    @functools.cached_property
    def form(self) -> Form:
        follower, leader, at = self.structure.follower, self.structure.leader, self.places
        flat, bounds = self.structure.flat, self.bounds(self.structure.flat)
        theirs = selection(np.concatenate([at.x, at.y, at.sums]), self.size)
        own, every = follower.mask("y", "sum"), follower.mask("x", "y", "sum")
        prices = selection(np.append(at.multipliers, at.sum_prices), self.size)
        second = sparsity.hessian(follower.graph, own, every)[own]
        stationarity = second @ theirs
        stationarity += follower.jacobian[1:][:, own].T @ prices
        for entries, places in ((self.below, at.lower), (self.above, at.upper)):
            stationarity += selection(entries, int(own.sum())).T @ selection(places, self.size)
        blocks = [
            leader.jacobian[1:] @ self._ours,
            follower.jacobian[1:] @ theirs,
            sparse.csr_array(stationarity)[self._moving],
        ]
        equality = np.arange(blocks[1].shape[0] + blocks[2].shape[0]) >= flat.inequalities
        hessian = theirs[own].T @ second[:, own] @ theirs[own]
        if self.structure.convex_leader:
            hessian += self._leader_hessian([0])
        if self.curved:
            hessian += self.curved.form.hessian.matrix
        linear_kkt, linear = self._are_affine(np.ones(flat.x.size, bool))
        return Form(
            jacobian=sparse.vstack(blocks),
            hessian=hessian,
            bounded=bounds.has_low | bounds.has_high,
            equality=np.append(self._leader_equality, equality),
            constant=(
                linear_kkt and bool(linear.all()),
                leader.degrees("x", "y", "multipliers", "sum")[0] <= 2,
            ),
        )


joint_of = functools.lru_cache(maxsize=64)(Joint)
