"""When an island of `NestedEDA` has nothing left to find, and where it begins again."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._model.task import Task
from jaxbl._response.members import Members, precedes
from jaxbl._search import gaussian
from jaxbl._search.gaussian import Islands
from jaxbl._search.plan import Plan
from jaxbl._tolerances import tolerances

_HOME_WIDTH = 0.05  # in units, of an island about a best point that refinement found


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


def restarted(
    task: Task, plan: Plan, islands: Islands, records: Records, best: Members, homeless: Array
) -> tuple[Islands, Array]:
    """Spent islands draw from the whole box again. Also returns the records, stacked.

    A best point that no island found is `homeless`, and gets the first island.
    """
    home = homeless & (np.arange(plan.islands) == 0) & (plan.islands > 1)
    ended = home | are_spent(plan, gaussian.widths(task, islands), records)
    new = gaussian.placed(task, jnp.tile(best.x.T, (plan.islands, 1)), _HOME_WIDTH)
    islands = gaussian.choose(ended, new._replace(fresh=~home), islands)
    return islands, jnp.where(ended[None], jnp.stack(Records.none(plan)), jnp.stack(records))
