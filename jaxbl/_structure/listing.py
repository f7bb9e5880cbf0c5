"""A jaxpr as one straight list of operations on numbered values."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.extend import core

# Primitives that only call the jaxpr in their parameter `jaxpr`.
_CALLS = {"jit", "checkpoint", "remat2"}


class Operation(NamedTuple):
    """One equation of the jaxpr. Its operands and results are the numbers of values."""

    equation: Any
    operands: tuple[int, ...]
    results: tuple[int, ...]

    @property
    def name(self) -> str:
        return str(self.equation.primitive.name)

    def apply(self, values: Sequence[Any], **changed: Any) -> list[Any]:
        """The results for these operands, with any of the parameters `changed`."""
        primitive = self.equation.primitive
        results = primitive.bind(
            *values, **primitive.get_bind_params(self.equation.params | changed)
        )
        return list(results) if primitive.multiple_results else [results]


class Listing:
    """A jaxpr with its calls inlined, and with what it computes twice computed once.

    Attributes:
        avals: Each value's shape and dtype.
        constants: The literals and closed-over arrays, by number.
        inputs: The numbers of the arguments.
        output: The number of the first result. Only the operations that it needs are kept.
    """

    def __init__(self, closed: Any) -> None:
        self.avals: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self._seen: dict[Any, Any] = {}
        self.inputs = [self._number(variable.aval) for variable in closed.jaxpr.invars]
        self.output = self._inline(closed, self.inputs)[0]
        needed, kept = {self.output}, []
        for operation in reversed(self.operations):
            if needed.intersection(operation.results):
                needed.update(operation.operands)
                kept.append(operation)
        self.operations = kept[::-1]

    def _number(self, aval: Any) -> int:
        self.avals.append(aval)
        return len(self.avals) - 1

    def _constant(self, value: Any, aval: Any, literal: bool) -> int:
        key = (np.asarray(value).tobytes(), str(aval)) if literal else id(value)
        if key not in self._seen:
            self._seen[key] = self._number(aval)
            self.constants[self._seen[key]] = value
        return int(self._seen[key])

    def _inline(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            numbers[variable] = self._constant(value, variable.aval, literal=False)

        def read(atom: Any) -> int:
            if isinstance(atom, core.Literal):
                return self._constant(atom.val, atom.aval, literal=True)
            return numbers[atom]

        for equation in jaxpr.eqns:
            operands = tuple(map(read, equation.invars))
            if equation.primitive.name in _CALLS:
                results = self._inline(equation.params["jaxpr"], operands)
            else:
                results = self._record(equation, operands)
            numbers |= zip(equation.outvars, results, strict=True)
        return list(map(read, jaxpr.outvars))

    def _record(self, equation: Any, operands: tuple[int, ...]) -> list[int]:
        key: Any = (equation.primitive, operands, tuple(equation.params.items()))
        try:
            hash(key)
        except TypeError:
            key = object()
        if key not in self._seen:
            self._seen[key] = tuple(self._number(result.aval) for result in equation.outvars)
            self.operations.append(Operation(equation, operands, self._seen[key]))
        return list(self._seen[key])

    def evaluate(self, inputs: Sequence[Array], intercept: Callable[..., Array]) -> Array:
        """The output. Each value is replaced by `intercept(its number, it, its operands)`."""
        values = self.constants | dict(zip(self.inputs, inputs, strict=True))
        for operation in self.operations:
            operands = [values[number] for number in operation.operands]
            for number, result in zip(operation.results, operation.apply(operands), strict=True):
                values[number] = intercept(number, result, operands)
        return values[self.output]
