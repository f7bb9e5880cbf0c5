"""When an island of `NestedEDA` has nothing left to find, so that it begins again."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbl._certificate.members import Members, precedes
from jaxbl._model.task import Task
from jaxbl._search import gaussian
from jaxbl._search.gaussian import Islands
from jaxbl._search.plan import Plan
from jaxbl._tolerances import tolerances


class Records(NamedTuple):
    """Each island's best sample so far, and the generations since. A state holds them stacked."""

    penalty: Array
    value: Array
    age: Array

    @staticmethod
    def none(plan: Plan) -> "Records":
        far = jnp.full(plan.islands, jnp.inf, float)
        return Records(penalty=far, value=far, age=jnp.zeros_like(far))

    def after(self, leaders: Members, margin: Array) -> "Records":
        """After a generation in which these were the islands' best samples."""
        penalty, value = leaders.penalty, leaders.leader_value
        beaten = precedes((penalty, value + margin), (self.penalty, self.value))
        return Records(
            penalty=jnp.where(beaten, penalty, self.penalty),
            value=jnp.where(beaten, value, self.value),
            age=jnp.where(beaten, 0, self.age + 1),
        )


def are_spent(plan: Plan, widths: Array, records: Records) -> Array:
    """The islands that have collapsed, blown up or stalled."""
    alive = (widths > tolerances().collapse) & (widths < jnp.inf)
    return ~alive | (records.age > 4 + plan.patience // 4)


def restarted(task: Task, plan: Plan, islands: Islands, records: Records) -> tuple[Islands, Array]:
    """Spent islands draw from the whole box again. Also returns the records, stacked."""
    spent = are_spent(plan, gaussian.widths(task, islands), records)
    stacked = jnp.where(spent[None], jnp.stack(Records.none(plan)), jnp.stack(records))
    return islands._replace(fresh=spent), stacked
