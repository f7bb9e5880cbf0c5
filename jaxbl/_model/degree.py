"""Recognise linear and quadratic programs from their jaxprs. They need far less work."""

import math
from collections.abc import Sequence
from typing import Any

from jax.extend import core

# Primitives that are linear in all of their floating operands together.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "concatenate", "stack"),
    *("reshape", "squeeze", "transpose", "broadcast_in_dim", "rev", "pad", "split", "unstack"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add"),
    *("select_n", "convert_element_type", "tile"),
}


def degrees(jaxpr: Any, inputs: Sequence[float]) -> list[float]:
    """An upper bound on each output's polynomial degree; inf if it may be no polynomial."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[float]:
        return [0 if isinstance(a, core.Literal) else known.get(a, 0) for a in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if equation.primitive.name == "jit":
            results = degrees(equation.params["jaxpr"].jaxpr, operands)
        else:
            results = [_degree(equation, operands)] * len(equation.outvars)
        known |= zip(equation.outvars, results, strict=True)
    return read(jaxpr.outvars)


def _degree(equation: Any, operands: list[float]) -> float:
    name = equation.primitive.name
    if not any(operands):
        return 0
    if equation.outvars[0].aval.dtype.kind != "f":  # a comparison or an index
        return math.inf
    if name in _LINEAR:
        return max(operands)
    if name in ("mul", "dot_general"):
        return sum(operands)
    if name == "div" and not operands[1]:
        return operands[0]
    if name == "square":
        return 2 * operands[0]
    if name == "integer_pow" and equation.params["y"] > 0:
        return equation.params["y"] * operands[0]
    return math.inf
