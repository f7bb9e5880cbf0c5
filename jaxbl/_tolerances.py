"""The tolerances that follow the precision. Relative ones refer to a function's own variation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Tolerances(NamedTuple):
    """The tolerances of one dtype."""

    eps: float
    # The certificate. A value must pass the absolute and the relative test, so that neither
    # small nor large units can hide an error.
    absolute: float  # on a row, and on the follower's gap over max(1, |f|)
    relative: float  # on the same, over the change across one unit of the variables
    probe: float  # the step, in units, over which that change is measured
    strict: float  # the search accepts this share of that, so it cannot live off the slack
    tie: float  # and no larger a relative gap than this, since a gap of g moves y by its root
    stationary: float  # the KKT residual that multipliers may leave when the leader uses them
    reduced_cost: float  # a slope below this share of its own terms is not followed far
    # The pessimistic reading.
    tilt: float  # the weight of the leader's loss in a hostile follower's objective, and the margin
    lowest_tilt: float  # the least that a solver still follows away from a flat minimum
    worst: float  # on the bound for the worst response, over the change that y can make
    # The local solver.
    barrier: float  # the last barrier weight; its root is the error at a degenerate bound
    tight: float  # a refined point proposes its y only if its steps got this small
    regularization: float  # the least of a row's dual, or rounding swamps the curvature beside it
    decrement: float  # a Newton step that promises less than this is the last
    stalled: float  # a solve that ends with a larger residual than this has not found a minimum
    kink: float  # the least rounding of a kink: a few floats wide
    dual_limit: float  # multipliers this many times the objective's slope mean infeasibility
    # The convex solver. Its variables, rows and objective have size 1.
    solved: float  # residuals and a duality gap this small end a solve
    close: float  # below this error, only rounding can stop it from falling
    rough: float  # enough for a program that only shows the way to the next
    loose: float  # the regularisation of a system that is then refined
    zoom: float  # if less than 1, a solution is solved for again in units this much smaller
    proximal: float  # the regularisation of each variable and row
    pivot: float  # and of each pivot, relative to the terms that made it
    reach: float  # a program is infeasible or unbounded as far as this many units can tell
    # The matrix-free solver. Its errors are distances, over each variable's size.
    settled: float  # the error that ends a search's solve
    polished: float  # and the solve behind `respond` or a certificate
    stiffest: float  # the most curvature that it gives a kink or a row, over the objective's
    # Derivatives of solutions.
    sticky: float  # a point this close to a kink, relatively, moves along with it
    ridge: float  # keeps a dense preconditioner invertible at ties and dependent rows
    residual: float  # a linear solve that leaves more of its right side has failed
    # The report.
    binding: float  # a row or a bound with less slack than this, over its size, binds
    # The search.
    distinct: float  # answers farther apart than this, in units, are different answers
    still: float  # a descent ends once its step in x is this short, in units
    progress: float  # a smaller gain, over the leader's variation, is no gain
    collapse: float  # an island narrower than this, in units, has converged
    horizon: float  # a point this many units away has run off to infinity


_DOUBLE = Tolerances(
    eps=2.0**-52,
    absolute=5e-7,
    relative=1e-7,
    probe=1e-2,
    strict=1e-3,
    tie=1e-12,
    stationary=1e-6,
    reduced_cost=1e-10,
    tilt=3e-5,
    lowest_tilt=5e-10,
    worst=1e-5,
    barrier=1e-17,
    tight=1e-15,
    regularization=1e-10,
    decrement=1e-17,
    stalled=1e-11,
    kink=1e-14,
    dual_limit=1e8,
    solved=1e-12,
    close=1e-8,
    rough=1e-5,
    loose=1e-7,
    zoom=1.0,
    proximal=1e-10,
    pivot=1e-14,
    reach=1e7,
    settled=1e-8,
    polished=1e-12,
    stiffest=1e6,
    sticky=1e-9,
    ridge=1e-11,
    residual=1e-5,
    binding=1e-6,
    distinct=1e-3,
    still=1e-7,
    progress=1e-8,
    collapse=1e-9,
    horizon=1e10,
)
_SINGLE = Tolerances(
    eps=2.0**-23,
    absolute=5e-5,
    relative=1e-4,
    probe=3e-2,
    strict=0.2,
    tie=2e-5,
    stationary=1e-3,
    reduced_cost=3e-5,
    tilt=3e-3,
    lowest_tilt=6e-6,
    worst=1e-2,
    barrier=1e-10,
    tight=1e-7,
    regularization=3e-5,
    decrement=1e-9,
    stalled=1e-5,
    kink=1e-6,
    dual_limit=1e5,
    solved=1e-6,
    close=1e-4,
    rough=1e-4,
    loose=1e-3,
    zoom=1e-2,
    proximal=1e-4,
    pivot=3e-7,
    reach=1e3,
    settled=1e-5,
    polished=3e-7,
    stiffest=1e3,
    sticky=1e-4,
    ridge=1e-6,
    residual=1e-2,
    binding=1e-4,
    distinct=1e-2,
    still=1e-5,
    progress=1e-5,
    collapse=1e-6,
    horizon=1e6,
)


def full_precision() -> Any:
    """A context for tracing. The tolerances assume every bit, and a GPU's default keeps 10."""
    return jax.default_matmul_precision("highest")


def tolerances() -> Tolerances:
    """The tolerances of JAX's current default float type."""
    return _DOUBLE if jnp.result_type(float) == jnp.float64 else _SINGLE
