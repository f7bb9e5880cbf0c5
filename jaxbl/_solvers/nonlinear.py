"""The form of problem that the local solver takes.

Arrays hold a batch of lanes on their last axis, so that arithmetic on tiny problems vectorises.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxbl._arrays import Numeric, PyTree, joined


class Stage(NamedTuple):
    """How far a solve has come."""

    barrier: Array  # falls from about 1 to about 0; a program may relax itself by this much
    memory: PyTree = None  # what `Program.remember` returned at the previous iterate
    width: Array | None = None  # if given, how far kinks are rounded, whatever the barrier


class Bounds(NamedTuple):
    """A box. Its numbers may be traced, but which of them are finite is known."""

    low: Numeric
    high: Numeric
    origin: Numeric
    has_low: NDArray[np.bool_]
    has_high: NDArray[np.bool_]

    @staticmethod
    def of_multipliers(inequalities: int, rows: int) -> "Bounds":
        signed, zeros = np.arange(rows) < inequalities, np.zeros(rows, jnp.result_type(float))
        low = np.where(signed, zeros, -np.inf)
        return Bounds(
            low=low, high=zeros + np.inf, origin=zeros, has_low=signed, has_high=zeros > 0
        )

    @staticmethod
    def joined(*boxes: "Bounds") -> "Bounds":
        return Bounds(*map(joined, zip(*boxes, strict=True)))


class Program(NamedTuple):
    """Minimise over z in a box, subject to rows that are `<= 0` and then rows that are `== 0`."""

    # (z, others, data, stage) -> [objectives, inequalities, equalities] for one lane.
    # In a game each player sees its own entries of z and its rivals' entries of `others`.
    evaluate: Callable[[Array, Array, Any, Stage], Array]
    objectives: int
    inequalities: int
    equalities: int
    bounds: Bounds
    owners: NDArray[np.bool_] | None  # for a game: the variables of each output's player
    gradual: bool  # whether `evaluate` depends on the barrier, which must then fall slowly
    quadratic: bool = False  # a quadratic objective and linear rows need no line search
    remember: Callable[[Array, Any, Array], Any] = lambda z, data, barrier: None
    smooth: bool = True  # if not, it may have kinks that `evaluate` does not round
    dense: bool = True  # whether its Newton systems are explicit matrices
    accelerated: bool = False  # whether it runs on an accelerator
    narrow: bool = False  # whether its kernels are too small to keep the accelerator busy

    @property
    def rows(self) -> int:
        return self.inequalities + self.equalities


class Derivatives(Protocol):
    """A program's derivatives at one point for each lane, with variables measured in units."""

    values: Array  # the program's outputs
    gradient: Array  # the objective's; in a game, each player's along its own variables
    norms: Array  # the size of each row's gradient
    curvature: Array  # the size of the Lagrangian's Hessian

    def times(self, step: Array) -> Array:
        """The change in each row along `step`."""

    def transposed_times(self, multipliers: Array) -> Array:
        """The gradient of the rows weighted by `multipliers`."""

    def hessian_times(self, step: Array) -> Array:
        """The Hessian times `step`."""

    def solver(self, row_weights: Array) -> Callable[[Array, Array], Array]:
        """A function of (diagonal, rhs) that solves with H + Jᵀ diag(weights) J + diag(diagonal).

        It returns NaN in the lanes where that matrix proves not to be positive definite.
        """
