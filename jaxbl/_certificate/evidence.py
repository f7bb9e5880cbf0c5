"""What the follower's gap rests on."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxbl._codes import Code


@jax.tree_util.register_pytree_node_class
class Evidence(Code):
    """What a certificate's `follower_gap` rests on: a traceable code with a name and a message."""

    UNKNOWN: ClassVar[int] = 0
    BOUND: ClassVar[int] = 1
    ENUMERATION: ClassVar[int] = 2
    STARTS: ClassVar[int] = 3
    LOCAL: ClassVar[int] = 4
    NONE: ClassVar[int] = 5

    _MESSAGES: ClassVar[dict[str, str]] = {
        "UNKNOWN": "It is unknown what the gap rests on: the result does not record it.",
        "BOUND": "A lower bound on the follower's optimal value limits what it can gain.",
        "ENUMERATION": "An enumeration tried every combination of the follower's integers.",
        "STARTS": (
            "Local solves from several starts gave the gap. A better response may lie where none "
            "of them went."
        ),
        "LOCAL": "The check is only for a local minimum. A better response may lie farther away.",
        "NONE": "There is none: no solve of the follower's problem converged.",
    }

    @staticmethod
    def only_if(vouched: ArrayLike, code: ArrayLike) -> "Evidence":
        """Return the evidence with this code where it is `vouched` for, and `NONE` elsewhere."""
        return Evidence(jnp.where(vouched, code, Evidence.NONE).astype(jnp.int32))
