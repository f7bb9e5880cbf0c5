"""Find where a NaN can arise in a function, and where it can turn back into a number.

Algebra cancels `0 * sqrt(u)` and `log(u) - log(u)`, but both are NaN for a negative u. That does no
harm while the NaN reaches the output, where the final check sees it. A comparison turns it into
False, and the function then has a finite value that its algebra does not show.
"""

import jax.numpy as jnp
from jax.extend import core

from jaxbl._jaxpr import primitives
from jaxbl._jaxpr.listing import Operation

_LINEAR = primitives.LINEAR | primitives.SCATTERS
_KNOWN = primitives.ELEMENTWISE | _LINEAR | primitives.RANKINGS | primitives.ACCUMULATIONS
_PASS_NAN = primitives.ELEMENTWISE | _LINEAR | {"reduce_max", "reduce_min", "relu", "logaddexp"}


def _is_total(equation: core.JaxprEqn) -> bool:
    """Whether an equation is finite for all operands of moderate size."""
    name, bodies = equation.primitive.name, list(core.jaxprs_in_params(equation.params))
    if bodies:
        return all(_is_total(inner) for body in bodies for inner in body.eqns)
    if name == "integer_pow":
        return bool(equation.params["y"] >= 0)
    return name in _KNOWN and name not in primitives.PARTIAL


def restricted(operation: Operation) -> tuple[int, ...]:
    """Return the operands that can leave an operation's domain."""
    if _is_total(operation.equation):
        return ()
    return operation.operands[1:] if operation.name in ("div", "rem") else operation.operands


def hides_nan(operation: Operation, name: str) -> bool:
    """Whether an operation, which is known by this name, may give a number for a NaN."""
    dtype = getattr(operation.equation.outvars[0].aval, "dtype", bool)
    return name not in _PASS_NAN or not jnp.issubdtype(dtype, jnp.floating)
