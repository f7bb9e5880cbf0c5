"""Why a search ended."""

from typing import Any, ClassVar

import jax
import numpy as np

_MESSAGES = {
    "RUNNING": (
        "The search was stopped before its end, by time_limit, Ctrl-C, a callback or stepping. "
        "Let it run longer for a better answer."
    ),
    "CONVERGED": "The search stopped finding better points.",
    "MAX_GENERATIONS": "The search ran out of generations. Raise max_generations to go on.",
    "INFEASIBLE": (
        "The problem looks infeasible: no best response of the follower met the leader's "
        "constraints. Check their signs (<= 0), and whether they belong to the follower."
    ),
    "FOLLOWER_INFEASIBLE": (
        "The follower's constraints were infeasible at every x that was tried. Check their signs "
        "(<= 0), or give the Boxes a start."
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
        "With several followers there may be no equilibrium. Otherwise try NestedEDA, float64 or "
        "tighter bounds, and write kinks with jnp.maximum, jnp.abs or jnp.where."
    ),
    "OPTIMAL": "The point is proven optimal: its value is within the gap of the bound.",
}
_NAMES = list(_MESSAGES)


@jax.tree_util.register_pytree_node_class
class Status:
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

    def __init__(self, code: Any) -> None:
        self.code = code

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.code,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any]) -> "Status":
        return cls(*leaves)

    @property
    def name(self) -> Any:
        """The constant's name; for a batch, a list of them."""
        return np.array(_NAMES)[np.asarray(self.code)].tolist()

    @property
    def message(self) -> Any:
        """What happened and what to try; for a batch, a list of messages."""
        return np.array(list(_MESSAGES.values()))[np.asarray(self.code)].tolist()

    def __eq__(self, other: object) -> Any:
        return self.code == (other.code if isinstance(other, Status) else other)

    def __ne__(self, other: object) -> Any:
        return self.code != (other.code if isinstance(other, Status) else other)

    def __hash__(self) -> int:
        return hash(int(self))

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype=dtype)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __repr__(self) -> str:
        if not is_concrete(self.code):
            return f"Status({self.code!r})"
        return f"{self.name}: {self.message}" if np.ndim(self.code) == 0 else f"Status({self.name})"


def is_concrete(value: Any) -> bool:
    """Whether `value` is an array whose numbers can be read now."""
    return isinstance(value, jax.Array | np.ndarray | np.generic | int | float) and not isinstance(
        value, jax.core.Tracer
    )
