"""Evaluated points (x, y, multipliers), and the order in which they are preferred."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import Numeric, concatenate, side_by_side
from jaxbl._model.flat import Flat
from jaxbl._tolerances import tolerances

# The verdict on a member's y, best first. An infeasible one adds its excess.
RESPONSE, UNSETTLED, REFUTED, INFEASIBLE, UNBOUNDED, NOT_FINITE = 0.0, 1.0, 2.0, 3.0, 5.0, 6.0
BLANK = 7.0  # a lane that holds no member
_DOUBT = 0.01  # an unsettled response ranks like this violation, and a refuted one like twice it
_CHARGED = 10  # tolerances of violation that cost a margin, and the most margins that they cost
_NEARER = 0.9  # a penalty must fall to this share for that to count as progress


class _Field:
    """Some rows of the table: one for a scalar, and otherwise as many as `Members.sizes` says."""

    def __init__(self, scalar: bool = False) -> None:
        self.scalar = scalar

    def __set_name__(self, _: type, name: str) -> None:
        self.name, self.place = name, len(_FIELDS)
        _FIELDS.append(self)

    def rows(self, sizes: tuple[int, ...]) -> slice | int:
        first = sum(sizes[: self.place]) + max(0, self.place - len(sizes))
        return first if self.scalar else slice(first, first + sizes[self.place])

    def __get__(self, members: "Members", _: type) -> Array:
        return members.table[self.rows(members.sizes)]


_FIELDS: list[_Field] = []


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Members:
    """A table with one column for each member, so that selecting members is one kernel."""

    table: Array
    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    x = _Field()
    y = _Field()
    multipliers = _Field()
    multiplier_units = _Field()
    follower_value = _Field()  # one entry for each player, as are the next three
    cost = _Field()  # the follower's value, plus the price of any violation that it enjoys
    tie = _Field()  # the tolerance on the follower's gap
    best_cost = _Field()  # at this x: a lower bound, or else the lowest cost that was found
    leader_value = _Field(scalar=True)
    margin = _Field(scalar=True)  # the least gain in the leader's value that counts as progress
    follower_scale = _Field(scalar=True)  # as its solver saw it
    follower_slope = _Field(scalar=True)  # as the probes saw it
    verdict = _Field(scalar=True)
    excess = _Field(scalar=True)  # of the leader's rows, in units; 0 within the search's tolerance
    violation = _Field(scalar=True)  # the largest of any row, in the user's units
    admissible = _Field(scalar=True)  # 1 if every row passes the certificate's tolerance

    @staticmethod
    def of(**fields: Array) -> "Members":
        parts = [fields[f.name][None] if f.scalar else fields[f.name] for f in _FIELDS]
        sizes = tuple(len(fields[f.name]) for f in _FIELDS if not f.scalar)
        return Members(concatenate([part.astype(float) for part in parts]), sizes)

    @staticmethod
    def zeros(flat: Flat) -> "Members":
        """One member of zeros, on the host."""
        sizes = (flat.x.size, flat.y.size, flat.duals, flat.rows) + (len(flat.players),) * 4
        table: Any = np.zeros((sum(sizes) + len(_FIELDS) - len(sizes), 1), flat.source.dtype)
        return Members(table, sizes)

    @staticmethod
    def blank(flat: Flat, lanes: int) -> "Members":
        """Members that every other member beats."""
        zeros = Members.zeros(flat)
        sizes, rest = zeros.sizes, np.ravel(zeros.table)
        for field in _FIELDS:
            rest[field.rows(sizes)] = {"verdict": BLANK, "best_cost": np.inf}.get(field.name, 0)
        column = concatenate([flat.x.origin, flat.y.origin, rest[sum(sizes[:2]) :]])
        return Members(jnp.broadcast_to(column[:, None], (len(column), lanes)), sizes)

    @property
    def points(self) -> Array:
        """[x; y; multipliers]."""
        return self.table[: sum(self.sizes[:3])]

    def replace(self, **fields: Array) -> "Members":
        return Members.of(**{f.name: fields.get(f.name, getattr(self, f.name)) for f in _FIELDS})

    def span(self, start: int, stop: int | None = None) -> "Members":
        return Members(self.table[:, start:stop], self.sizes)

    def take(self, columns: Array | np.ndarray) -> "Members":
        return Members(jnp.take(self.table, columns, axis=1, mode="clip"), self.sizes)

    def where(self, keep: Numeric, other: "Members") -> "Members":
        """These members where `keep` is true, and the others elsewhere."""
        return Members(jnp.where(jnp.reshape(keep, (1, -1)), self.table, other.table), self.sizes)

    @property
    def penalty(self) -> Array:
        """0 for a bilevel-feasible member, and larger the farther it is from being one.

        Violations of the two levels add up, so that the search can cross from one to the other.
        """
        outside = (self.verdict >= INFEASIBLE) & (self.verdict < UNBOUNDED)
        doubt = jnp.where(self.verdict < INFEASIBLE, _DOUBT * self.verdict, self.verdict)
        return jnp.where(outside, self.verdict - INFEASIBLE + 1e-12, doubt) + self.excess

    @property
    def badness(self) -> Array:
        """The same, but any member whose follower is feasible goes ahead of all others."""
        return self.penalty + jnp.where(self.verdict >= INFEASIBLE, 2, 0)


def precedes(first: tuple[Array, ...], second: tuple[Array, ...]) -> Array:
    """Whether the first keys are lexicographically smaller."""
    smaller = first[-1] < second[-1]
    for a, b in zip(first[-2::-1], second[-2::-1], strict=True):
        smaller = (a < b) | (a == b) & smaller
    return smaller


def is_nearer(penalty: Array, before: Array) -> Array:
    """Whether an infeasible point has come clearly nearer to being feasible."""
    return penalty < _NEARER * before


def first_of(*keys: Array) -> Array:
    """The index along the first axis of the lexicographically smallest keys, none of them NaN."""
    index = jax.lax.broadcasted_iota(jnp.int32, keys[0].shape, 0)
    worst = (*(np.array(np.inf, key.dtype) for key in keys), np.int32(len(index)))

    def smaller(a: tuple, b: tuple) -> tuple:
        return tuple(jnp.where(precedes(a, b), p, q) for p, q in zip(a, b, strict=True))

    return jax.lax.reduce((*keys, index), worst, smaller, (0,))[-1]


def truncate(points: Array, values: Array, count: int) -> tuple[Array, Array]:
    """The `count` columns of highest value, and their values, highest first."""
    # XLA selects quickly only in float32. Measured from the best, that keeps 7 digits of each gap.
    gaps = jnp.nan_to_num(values - values.max(), nan=0.0, neginf=-jnp.inf).astype(jnp.float32)
    order = jax.lax.top_k(gaps, count)[1]
    return jnp.take(points, order, axis=1, mode="clip"), jnp.take(values, order, mode="clip")


def against(candidates: Members, best_cost: Array) -> Members:
    """The members, marked as refuted where `best_cost` lies below their own."""
    refuted = (candidates.cost - best_cost > candidates.tie).any(0)
    verdict = jnp.maximum(candidates.verdict, jnp.where(refuted, REFUTED, 0))
    return candidates.replace(best_cost=best_cost, verdict=verdict)


def preference(candidates: Members) -> tuple[Array, ...]:
    """The order among answers to one x: the follower decides, and the leader breaks ties.

    Answers that all run off to infinity stay ahead of the local minima that they refute.
    """
    verdict = jnp.where(candidates.verdict == UNBOUNDED, REFUTED - 0.5, candidates.verdict)
    return verdict, candidates.excess, candidates.leader_value


def preferred(candidates: Members) -> Members:
    """The first in that order."""
    return candidates.take(first_of(*preference(candidates))[None])


def best_of(*groups: Members, tightest: bool = False) -> Members:
    """The member that is best for the leader. Among equals, the first.

    Rounding excuses more than the tolerance in a large row. The point that uses most of that has
    the best value, so it is charged a few margins. With `tightest`, a duality gap is charged up to
    one margin too.
    """
    found = side_by_side(*groups)
    excused = jnp.clip((found.violation / tolerances().absolute - 1) / _CHARGED, 0, _CHARGED)
    value = found.leader_value + jnp.where(excused > 0, excused * found.margin, 0)
    if tightest:
        used = (found.cost - found.best_cost)[0] / (_CHARGED * found.tie[0])
        value += jnp.where(used > 0, jnp.minimum(used, 1) * found.margin, 0)
    return found.take(first_of(found.badness, value)[None])


def outdoes(rival: Members, solved: Members) -> Array:
    """The solver's own answer is the more exact, so a rival must be worth something."""
    verdict, excess, value = preference(solved)
    return precedes(preference(rival), (verdict, excess, value - solved.margin))
