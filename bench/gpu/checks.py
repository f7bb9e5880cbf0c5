"""A model for each follower solver, whose optimum, response and derivative are known."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxbl
from bench.common import Row
from bench.gpu.workers import Measurement
from jaxbl import Box, Level, Problem
from jaxbl._runtime.binding import setup_of

_TOLERANCES = {"float64": 1e-5, "float32": 1e-2}


def _tracking(
    size: int,
    integer: bool = False,
    extra: Callable[[Array], Array | float] = lambda error: 0.0,
    cap: Callable[[Array], Array] = lambda y: y - 2,
    power: int = 2,
) -> Problem:
    """Each y tracks x up to a cap of 2. The optimum is x = target, y = 2, for a target above 2."""
    return Problem(
        Level(
            Box(-3, 4), lambda x, y, target: (x - target) ** 2 + (x - target) ** power + y.mean()
        ),
        Level(
            Box(0, 4, size, integer=integer),
            lambda x, y, target: jnp.sum((y - x) ** 2 + extra(y - x)),
            lambda x, y, target: [cap(y), -1 - x],
        ),
    )


# Each name begins with the class of the solver that its model must get.
MODELS: dict[str, Callable[[], Problem]] = {
    "Simplex": lambda: _tracking(2),
    "DenseConvex": lambda: _tracking(2, power=4),
    "SparseConvex": lambda: _tracking(12),
    "NewtonCG": lambda: _tracking(32, extra=lambda d: abs(d) / 99, cap=lambda y: y.mean() - 2),
    "MultiStart": lambda: _tracking(2, extra=lambda d: jnp.sin(d / 4) ** 2),
    "MultiStart, enumerating": lambda: _tracking(1, integer=True),
    "Blockwise": lambda: _tracking(12, integer=True),
}


def solver(name: str) -> Measurement:
    """Solve one model, and differentiate its response at an x below the cap."""
    problem, args = MODELS[name](), (3.0,)
    planned = type(setup_of(problem, args, jaxbl.NestedEDA()).plan.follower).__name__
    found = jaxbl.solve(problem, args=args)

    def mean_response(x: Array) -> Array:
        return jaxbl.respond(problem, x, args=args).y.mean()

    value, slope = jax.jit(jax.value_and_grad(mean_response))(1.25)
    whole = any(box.integer for box in jax.tree.leaves(problem.follower.variables))  # type: ignore[union-attr]
    errors = {
        "value error": abs(float(found.leader_value) - 2),
        "response error": abs(float(value) - (1 if whole else 1.25)),
        "slope error": abs(float(slope) - (0 if whole else 1)),
    }
    close = np.max(list(errors.values())) <= _TOLERANCES[str(found.x.dtype)]
    row: Row = {"right": bool(close and found.success and name.startswith(planned)), **errors}
    return lambda: row
