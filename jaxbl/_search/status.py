"""Why a search ended."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxbl._certificate import members
from jaxbl._codes import Code


@jax.tree_util.register_pytree_node_class
class Status(Code):
    """Why a search ended: a traceable code with a name and a message.

    Compare it with the constants, also under `jit`: `solution.status == Status.CONVERGED`.
    """

    RUNNING: ClassVar[int] = 0
    CONVERGED: ClassVar[int] = 1
    MAX_GENERATIONS: ClassVar[int] = 2
    INFEASIBLE: ClassVar[int] = 3
    FOLLOWER_INFEASIBLE: ClassVar[int] = 4
    FOLLOWER_UNBOUNDED: ClassVar[int] = 5
    LEADER_UNBOUNDED: ClassVar[int] = 6
    NOT_FINITE: ClassVar[int] = 7
    NOT_CERTIFIED: ClassVar[int] = 8
    OPTIMAL: ClassVar[int] = 9

    _MESSAGES: ClassVar[dict[str, str]] = {
        "RUNNING": (
            "The search was stopped before its end, by time_limit, Ctrl-C, a callback or "
            "stepping. Let it run longer for a better answer."
        ),
        "CONVERGED": "The search stopped finding better points.",
        "MAX_GENERATIONS": "The search ran out of generations. Raise max_generations to go on.",
        "INFEASIBLE": (
            "The problem looks infeasible: no best response of the follower met the leader's "
            "constraints. Check their signs (<= 0), and whether they belong to the follower."
        ),
        "FOLLOWER_INFEASIBLE": (
            "The follower's constraints were infeasible at every x that was tried. Check their "
            "signs (<= 0), or give the Boxes a start."
        ),
        "FOLLOWER_UNBOUNDED": (
            "The follower is unbounded: its objective improves without end. Bound its variables, "
            "or check its maximize flag."
        ),
        "LEADER_UNBOUNDED": (
            "The leader is unbounded: its objective improves without end. Bound its variables, "
            "or check its maximize flag."
        ),
        "NOT_FINITE": (
            "The functions gave NaN or infinity at every point that was tried. Bound the variables "
            "to the functions' domain, and check args for NaN."
        ),
        "NOT_CERTIFIED": (
            "No point passed the certificate: a follower could do better, or its solver stalled. "
            "With several followers there may be no equilibrium, and under Exact, SCIP may have "
            "failed on numbers of very different sizes. Otherwise try NestedEDA, float64 "
            "or tighter bounds, and write kinks with jnp.maximum, jnp.abs or jnp.where."
        ),
        "OPTIMAL": "The point is proven optimal: its value is within the gap of the bound.",
    }


def cause_of(best: members.Members) -> Array:
    """Why even the best member is not certified."""
    verdict = best.verdict[0]
    causes = {
        Status.NOT_FINITE: (verdict >= members.NOT_FINITE) | (best.excess[0] >= members.NOT_FINITE),
        Status.FOLLOWER_UNBOUNDED: verdict >= members.UNBOUNDED,
        Status.FOLLOWER_INFEASIBLE: verdict >= members.INFEASIBLE,
        Status.NOT_CERTIFIED: verdict > members.RESPONSE,
    }
    code = jnp.int32(Status.INFEASIBLE)
    for status, applies in reversed(causes.items()):
        code = jnp.where(applies, status, code)
    return code
