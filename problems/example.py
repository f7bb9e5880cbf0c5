"""A problem together with what is known about its solution."""

import dataclasses
from typing import Any

import numpy as np

from jaxbl import Problem


@dataclasses.dataclass(frozen=True, eq=False)
class Example:
    """A test problem. The solver is given `problem` alone.

    Attributes:
        name: What the command line calls it.
        problem: The problem.
        x: One optimal choice of the leader.
        y: The follower's response to it.
        optimum: The leader's optimal value.
        source: Where the problem comes from.
    """

    name: str
    problem: Problem
    x: Any
    y: Any
    optimum: float
    source: str

    def is_solved(self, leader_value: Any, success: Any) -> Any:
        """Whether a run succeeded, within 1e-4 * max(1, |optimum|) of the optimum."""
        error = abs(np.asarray(leader_value) - self.optimum)
        return np.asarray(success) & (error <= 1e-4 * max(1, abs(self.optimum)))
