"""Turn a small JAX function into straight-line Python, so that the peers pay nothing for JAX.

The same source runs on floats, for SciPy, and on CasADi's symbols.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

_FUNCTIONS = ("fabs", "exp", "log", "log1p", "sin", "cos", "tan", "sqrt")
_TEMPLATES = {
    "add": "{} + {}", "add_any": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}",
    "neg": "-{}", "square": "{} ** 2", "abs": "fabs({})", "ge": "{} >= {}",
    **{name: name + "({})" for name in _FUNCTIONS},
}  # fmt: skip
_MOVES = {"slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "stack", "pad", "split"}


class _Writer:
    """Evaluates a jaxpr on arrays of variable names, and writes a line for each new scalar."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def emit(self, template: str, *operands: np.ndarray) -> np.ndarray:
        def one(*names: str) -> str:
            self.lines.append(f"t{len(self.lines)} = {template.format(*names)}")
            return f"t{len(self.lines) - 1}"

        return np.vectorize(one, otypes=[object])(*operands)

    def apply(self, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        name, params = equation.primitive.name, equation.params
        if name == "jit":
            return self.run(params["jaxpr"], operands)
        if name in ("convert_element_type", "copy"):
            return operands
        if name in _MOVES:  # see where the primitive sends each entry
            names = np.concatenate([operand.ravel() for operand in operands])
            pieces = np.split(np.arange(names.size), np.cumsum([o.size for o in operands])[:-1])
            moved = equation.primitive.bind(
                *(p.reshape(o.shape) for p, o in zip(pieces, operands, strict=True)), **params
            )
            return [np.asarray(names[np.asarray(m)], object) for m in jax.tree.leaves(moved)]
        if name == "reduce_sum":
            terms = np.asarray((operands[0] + np.array(" + ", object)), object).sum(params["axes"])
            return [self.emit("{}0.0", terms)]
        if name == "integer_pow":
            return [self.emit(f"{{}} ** {params['y']}", *operands)]
        if name == "select_n":
            return [self.emit("{1} + {0} * ({2} - {1})", *operands)]
        return [self.emit(_TEMPLATES[name], *operands)]

    def run(self, closed: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
        def constant(value: Any) -> np.ndarray:
            return np.vectorize(lambda v: f"({float(v)!r})", otypes=[object])(np.asarray(value))

        def read(atoms: Any) -> list[np.ndarray]:
            return [constant(a.val) if isinstance(a, core.Literal) else known[a] for a in atoms]

        jaxpr = closed.jaxpr
        known = dict(
            zip(
                [*jaxpr.constvars, *jaxpr.invars],
                [*map(constant, closed.consts), *inputs],
                strict=True,
            )
        )
        for equation in jaxpr.eqns:
            known |= zip(equation.outvars, self.apply(equation, read(equation.invars)), strict=True)
        return read(jaxpr.outvars)


def scalarize(
    function: Callable[..., Any], n: int, m: int, library: Any = math
) -> Callable[..., list[Any]]:
    """A function of two sequences that returns the entries of `function(x, y)` as a list."""
    writer = _Writer()
    names = [
        np.array([f"{v}[{i}]" for i in range(size)], object) for v, size in (("x", n), ("y", m))
    ]
    outputs = writer.run(jax.make_jaxpr(function)(np.zeros(n), np.zeros(m)), names)
    result = ", ".join(name for output in outputs for name in output.ravel())
    scope = {name: getattr(library, name) for name in _FUNCTIONS}
    exec("\n    ".join(["def function(x, y):", *writer.lines, f"return [{result}]"]), scope)
    return scope["function"]
