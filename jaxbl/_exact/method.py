"""The settings of a proof."""

import dataclasses
import math
import numbers


@dataclasses.dataclass(frozen=True, kw_only=True)
class Exact:
    """Proves the optimum of a linear or quadratic model, on SCIP. Needs the extra `exact`.

    The follower must be a linear or convex quadratic program with linear rows, whose coefficients
    may depend on x, or a mixed-integer linear one. The leader's
    functions must have degree two or less.

    Attributes:
        gap: The status is `OPTIMAL` once the leader's value is within this share of
            max(1, |value|) of the bound.
        verbose: Whether SCIP prints its log and its errors.
    """

    gap: float = 1e-6
    verbose: bool = False

    def __post_init__(self) -> None:
        real = isinstance(self.gap, numbers.Real) and not isinstance(self.gap, bool)
        if not (real and 0 <= self.gap < math.inf):
            raise ValueError(f"Exact: gap must be a number, 0 or more, not {self.gap!r}.")
