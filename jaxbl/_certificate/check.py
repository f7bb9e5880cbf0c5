"""The check of one point: every constraint is met, and the follower can do no better."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import largest
from jaxbl._certificate import members
from jaxbl._certificate.evidence import Evidence
from jaxbl._certificate.judge import allowed
from jaxbl._certificate.members import Members
from jaxbl._followers import local
from jaxbl._model.layout import Space
from jaxbl._model.task import Task
from jaxbl._tolerances import tolerances


class _Figures(NamedTuple):
    violation: Array
    kkt_residual: Array
    follower_gap: Array
    feasible: Array


@jax.tree_util.register_pytree_with_keys_class
class Certificate(_Figures):
    """The evidence that a point is bilevel feasible, in the user's units.

    It is a named tuple of its first four attributes.

    Attributes:
        violation: The largest violation of any constraint, bound or integrality, at either level.
        kkt_residual: The largest error in the follower's KKT conditions. It need not vanish at a
            kink or where no multipliers exist. It is NaN for an integer follower.
        follower_gap: How much better the follower could do at this x; with several followers, the
            most that one gains by deviating alone. It is infinite if no feasible response was
            found.
        feasible: Whether the violation and the gap are within tolerance, with evidence.
        evidence: What the gap rests on. It has a `name` and a `message`. Under the pessimistic
            reading it is the weaker of what the two gaps rest on.
        tie_gap: Under that reading, how much worse for the leader another best response can be.
            Otherwise it is None, and so is the next.
        margin: If x stays just clear of a tie, what the follower would lose by the other y. The
            optimum is then approached, and not attained. Otherwise it is infinite.
    """

    evidence = Evidence(np.int32(Evidence.UNKNOWN))
    tie_gap: Any = None
    margin: Any = None

    def __new__(
        cls,
        violation: Array,
        kkt_residual: Array,
        follower_gap: Array,
        feasible: Array,
        evidence: Evidence = evidence,
        tie_gap: Any = None,
        margin: Any = None,
    ) -> Self:
        self = super().__new__(cls, violation, kkt_residual, follower_gap, feasible)
        self.evidence, self.tie_gap, self.margin = evidence, tie_gap, margin
        return self

    @property
    def _extras(self) -> dict[str, Any]:
        """The attributes that are no part of the tuple."""
        second = {} if self.tie_gap is None else {"tie_gap": self.tie_gap, "margin": self.margin}
        return {"evidence": self.evidence, **second}

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**{**self._asdict(), **self._extras, **changes})

    def __repr__(self) -> str:
        extras = "".join(f", {name}={value!r}" for name, value in self._extras.items())
        return f"{super().__repr__()[:-1]}{extras})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = (*self._fields, *self._extras)
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Any]) -> Self:
        return cls(*children)


def _outside(space: Space, unit: Array, point: Array) -> tuple[Array, Array]:
    """The distance to the box and its integers, and whether that is tolerable."""
    distance = abs(point - space.snap(point))
    return largest(distance), (distance <= allowed(unit) + 2 * tolerances().eps * abs(point)).all()


def checked_point(task: Task, x: Array, y: Array, multipliers: Array | None) -> Members:
    """One member: the user's y, and their multipliers if given, as the follower solver sees it."""
    y = task.flat.completed(x, y, task.args)
    duals = None if multipliers is None else multipliers * task.flat.divisors(x, y, task.args)
    return task.plan.follower.check(task, x, y, duals)


def certificate_of(task: Task, checked: Members, evidence: Array | int) -> Certificate:
    """The certificate of one member that a follower solver has checked."""
    x, y, best_cost = checked.x[:, 0], checked.y[:, 0], checked.best_cost[:, 0]
    x_distance, x_inside = _outside(task.flat.x, task.units.x, x)
    y_distance, y_inside = _outside(task.flat.y, task.y_extent, y)
    gaps = jnp.where(best_cost < jnp.inf, checked.follower_value[:, 0] - best_cost, jnp.inf)
    sound = (checked.verdict[0] == members.RESPONSE) & (checked.admissible[0] > 0)
    # A bound holds whether or not a solve has converged.
    vouched = (checked.verdict[0] != members.UNSETTLED) | (evidence == Evidence.BOUND)
    vouched &= (checked.verdict[0] < members.UNBOUNDED) & jnp.isfinite(best_cost).all()
    residual = local.kkt_residual(task, x, y, checked.multipliers[:, 0])
    residual = jnp.full_like(residual, np.nan) if task.flat.integers else residual
    return Certificate(
        violation=jnp.maximum(checked.violation[0], jnp.maximum(x_distance, y_distance)),
        kkt_residual=residual,
        follower_gap=largest(gaps),
        feasible=sound & x_inside & y_inside,
        evidence=Evidence.only_if(vouched, evidence),
    )
