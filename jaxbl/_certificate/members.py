"""Evaluated points (x, y, multipliers), and the order in which they are preferred."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate
from jaxbl._model.flat import Flat

# How a member stands with the follower, best first. An infeasible one adds its excess.
RESPONSE, UNSETTLED, REFUTED, INFEASIBLE, UNBOUNDED, NOT_FINITE = 0.0, 1.0, 2.0, 3.0, 5.0, 6.0
BLANK = 7.0  # a lane that holds no member
_DOUBT = (
    0.01  # an unsettled response ranks like a violation of this size, and a refuted one of twice
)
_NEARER = 0.9  # a penalty must fall to this share for that to count as progress

_VECTORS = (
    "x",
    "y",
    "multipliers",
    "multiplier_units",
    "follower_value",  # one entry for each player, as are the next three
    "cost",  # the follower's value, plus the price of any violation that it enjoys
    "tie",  # the tolerance on the follower's gap
    "best_cost",  # the lowest cost found at this x
)
_SCALARS = (
    "leader_value",
    "margin",  # the least gain in the leader's value that counts as progress
    "follower_scale",  # as the local solver saw it
    "follower_slope",  # as the probes saw it
    "verdict",
    "excess",  # the violation of the leader's rows, in units; 0 within the search's tolerance
    "violation",  # the largest violation of any row, in the user's units
    "admissible",  # 1 if every row passes the certificate's tolerance
)


def _rows(sizes: tuple[int, ...], name: str) -> Any:
    if name in _SCALARS:
        return sum(sizes) + _SCALARS.index(name)
    i = _VECTORS.index(name)
    return slice(sum(sizes[:i]), sum(sizes[: i + 1]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Members:
    """A table with one column for each member, so that selecting members is one kernel.

    Its rows are read as attributes, by the names listed above.
    """

    table: Array
    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(**fields: Array) -> "Members":
        parts = [fields[name] for name in _VECTORS] + [fields[name][None] for name in _SCALARS]
        sizes = tuple(len(fields[name]) for name in _VECTORS)
        return Members(concatenate([part.astype(float) for part in parts]), sizes)

    @staticmethod
    def blank(flat: Flat, lanes: int) -> "Members":
        """Members that every other member beats."""
        sizes = (flat.x.size, flat.y.size, flat.rows, flat.rows) + (len(flat.players),) * 4
        rest = np.zeros(sum(sizes) + len(_SCALARS), flat.source.dtype)
        rest[_rows(sizes, "verdict")], rest[_rows(sizes, "best_cost")] = BLANK, np.inf
        column = concatenate([flat.x.origin, flat.y.origin, rest[sum(sizes[:2]) :]])
        return Members(jnp.broadcast_to(column[:, None], (len(column), lanes)), sizes)

    def __getattr__(self, name: str) -> Array:
        if name not in _VECTORS + _SCALARS:
            raise AttributeError(name)
        return self.table[_rows(self.sizes, name)]

    def replace(self, **fields: Array) -> "Members":
        return Members.of(
            **{name: fields.get(name, getattr(self, name)) for name in _VECTORS + _SCALARS}
        )

    def take(self, columns: Array | np.ndarray) -> "Members":
        return Members(jnp.take(self.table, columns, axis=1, mode="clip"), self.sizes)

    def where(self, keep: Array, other: "Members") -> "Members":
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
    """The members, marked as refuted where the floor lies below their cost."""
    refuted = (candidates.cost - best_cost > candidates.tie).any(0)
    verdict = jnp.maximum(candidates.verdict, jnp.where(refuted, REFUTED, 0))
    return candidates.replace(best_cost=best_cost, verdict=verdict)


def preference(candidates: Members) -> tuple[Array, ...]:
    """The order among answers to one x: the follower decides, and the leader breaks ties.

    Answers that all run off to infinity stay ahead of the local minima that they refute.
    """
    verdict = jnp.where(candidates.verdict == UNBOUNDED, REFUTED - 0.5, candidates.verdict)
    return verdict, candidates.excess, candidates.leader_value


def outdoes(rival: Members, solved: Members) -> Array:
    """The solver's own answer is the more exact, so a rival must be worth something."""
    verdict, excess, value = preference(solved)
    return precedes(preference(rival), (verdict, excess, value - solved.margin))
