"""A jaxpr as one straight list of operations on numbered values, and its one interpreter."""

import functools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util

from jaxbl._jaxpr.primitives import PRINTS, SPELLINGS

# Primitives that only call the jaxpr in their parameter `jaxpr`.
_CALLS = {"jit", "checkpoint", "remat2"}
_JAX = os.path.dirname(jax.__file__) + os.sep
_LONGEST_LOOP = 10_000  # that is unrolled


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, nested ones included."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def _mutates(closed: Any) -> bool:
    """Whether a jaxpr holds references. What flows through those, its equations do not show."""
    atoms = (atom for e in getattr(closed, "jaxpr", closed).eqns for atom in e.invars)
    return any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in atoms)


def _origin(body: Any) -> str:
    """Return the name of the function that a jaxpr was traced from, with its file and line."""
    return str(getattr(body, "jaxpr", body).debug_info.func_src_info)


def _is_jaxs_own(body: Any) -> bool:
    return _JAX in _origin(body)


def is_interp(equation: Any) -> bool:
    """`jnp.interp` is kept whole: its kinks are its table, which its inner search hides."""
    named = equation.primitive.name == "jit" and equation.params["name"] == "_interp"
    return named and _is_jaxs_own(equation.params["jaxpr"])


def truncates(equation: Any) -> bool:
    """Whether it turns floats into integers or flags, and so jumps as `floor` does."""
    if equation.primitive.name != "convert_element_type":
        return False
    before, after = (atoms[0].aval.dtype for atoms in (equation.invars, equation.outvars))
    return jnp.issubdtype(before, jnp.inexact) and not jnp.issubdtype(after, jnp.inexact)


def origin_of_rule(equation: core.JaxprEqn) -> str | None:
    """Return the name and the place of a function that has a derivative rule of its own."""
    body = equation.params.get("call_jaxpr")
    return None if body is None else _origin(body)


def is_jaxs_rule(equation: core.JaxprEqn) -> bool:
    return _JAX in (origin_of_rule(equation) or "")


@functools.cache
def rules_in(function: Callable[..., object], operands: int = 1) -> frozenset[str]:
    """Return the origins of the rules that the installed version of a library function uses."""
    with jax.core.eval_context():
        traced = jax.make_jaxpr(function)(*[np.ones(2, np.float32)] * operands)
    return frozenset(filter(None, map(origin_of_rule, equations(traced))))


def _inlined(equation: Any) -> Any:
    """Return the jaxpr that takes an equation's place, or None if the equation stays.

    The body of `logsumexp` shows that it is convex, and has the same derivatives as its rule.
    """
    if (origin := origin_of_rule(equation)) and origin in rules_in(jax.nn.logsumexp):
        return equation.params["call_jaxpr"]
    called = equation.primitive.name in _CALLS and not is_interp(equation)
    return equation.params["jaxpr"] if called and not _mutates(equation.params["jaxpr"]) else None


class Operation(NamedTuple):
    """One equation of the jaxpr. Its operands and results are the numbers of values."""

    equation: Any  # JAX gives its avals no public type
    operands: tuple[int, ...]
    results: tuple[int, ...]
    call: core.JaxprEqn | None = None  # of the function of JAX's that it is inlined from

    @property
    def name(self) -> str:
        return str(self.equation.primitive.name)

    def written(self) -> tuple[str, str]:
        """What the user calls this operation, and the file and the line that they wrote it in."""
        equation = self.call or self.equation
        body = equation.params.get("call_jaxpr")
        name = str(body.jaxpr.debug_info.func_name if body else equation.params.get("name") or "")
        summary = source_info_util.summarize(equation.source_info, 9)
        frames = re.findall(r"^(.+?):(\d+)", summary, re.MULTILINE)[::-1]
        places = [f"{file}, line {line}" for file, line in frames] or ["an unknown line"]
        own = (place for place in places if "-packages" not in place)
        return name.lstrip("_") or SPELLINGS.get(self.name, self.name), next(own, places[0])

    def apply(self, values: Sequence[Any], **changed: Any) -> list[Any]:
        """The results for these operands, with any of the parameters `changed`."""
        primitive = self.equation.primitive
        results = primitive.bind(
            *values, **primitive.get_bind_params(self.equation.params | changed)
        )
        return list(results) if primitive.multiple_results else [results]


class Loop(NamedTuple):
    """A `scan`, apart from how JAX's versions record it. Its operands are consts, carry and xs."""

    body: core.ClosedJaxpr
    consts: int
    carry: int
    length: int
    reverse: bool

    @staticmethod
    def of(operation: Operation) -> "Loop":
        equation = operation.equation
        body = equation.params["jaxpr"]

        def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

        carry = unstacked(equation.outvars, body.out_avals)
        return Loop(
            body=body,
            consts=unstacked(equation.invars, body.in_avals) - carry,
            carry=carry,
            length=equation.params["length"],
            reverse=equation.params["reverse"],
        )

    def run(
        self, values: Sequence[Any], body: Callable[..., list[Any]], scan: Any = jax.lax.scan
    ) -> list[Any]:
        """The loop's results with another body. It gets its inputs, then what `scan` adds."""
        consts, rest = values[: self.consts], list(values[self.consts :])

        def step(carry: list[Any], xs: list[Any], *more: Any) -> tuple[list[Any], list[Any]]:
            results = body([*consts, *carry, *xs], *more)
            return results[: self.carry], results[self.carry :]

        carry, ys = scan(step, rest[: self.carry], rest[self.carry :], self.length, self.reverse)
        return [*carry, *ys]


class Listing:
    """A jaxpr with its calls inlined, and with what it computes twice computed once.

    Attributes:
        avals: Each value's shape and dtype.
        constants: The literals and closed-over arrays, by number.
        inputs: The numbers of the arguments.
        outputs: The numbers of the results. Only the operations that they need are kept.
        makers: The operation that gives each value.
    """

    def __init__(self, closed: Any) -> None:
        self.avals: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self._seen: dict[Any, Any] = {}
        if _mutates(closed):
            closed = jax.make_jaxpr(jax.jit(core.jaxpr_as_fun(closed)))(*closed.in_avals)
        self.inputs = [self._number(aval) for aval in closed.in_avals]
        self.outputs = self._inline(closed, self.inputs)
        self.operations = self.needed(self.outputs)
        self.makers = {value: op for op in self.operations for value in op.results}

    def _number(self, aval: Any) -> int:
        self.avals.append(aval)
        return len(self.avals) - 1

    def _constant(self, value: Any, aval: Any, literal: bool) -> int:
        key = (np.asarray(value).tobytes(), str(aval)) if literal else id(value)
        if key not in self._seen:
            self._seen[key] = self._number(aval)
            self.constants[self._seen[key]] = value
        return int(self._seen[key])

    def _inline(
        self, closed: Any, inputs: Sequence[int], call: core.JaxprEqn | None = None
    ) -> list[int]:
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
            if (body := _inlined(equation)) is not None:
                outer = call or (equation if _is_jaxs_own(body) else None)
                results = self._inline(body, operands, outer)
            else:
                results = self._record(equation, operands, call)
            numbers |= zip(equation.outvars, results, strict=True)
        return list(map(read, jaxpr.outvars))

    def _record(
        self, equation: Any, operands: tuple[int, ...], call: core.JaxprEqn | None
    ) -> list[int]:
        key: Any = (equation.primitive, operands, tuple(equation.params.items()))
        try:
            hash(key)
        except TypeError:
            key = object()
        if key not in self._seen:
            self._seen[key] = tuple(self._number(result.aval) for result in equation.outvars)
            self.operations.append(Operation(equation, operands, self._seen[key], call))
        return list(self._seen[key])

    def reached(self, sources: Iterable[int]) -> set[int]:
        """The values that depend on these, which are included."""
        reached = set(sources)
        for operation in self.operations:
            if reached.intersection(operation.operands):
                reached.update(operation.results)
        return reached

    def needed(self, wanted: Iterable[int]) -> list[Operation]:
        """The operations that these values follow from, in order."""
        needed, kept = set(wanted), []
        for operation in reversed(self.operations):
            if needed.intersection(operation.results):
                needed.update(operation.operands)
                kept.append(operation)
        return kept[::-1]

    def run(
        self,
        inputs: Sequence[Any],
        step: Callable[[Operation, list[Any]], list[Any]] = Operation.apply,
        wanted: Sequence[int] | None = None,
    ) -> list[Any]:
        """The outputs, or the `wanted` values, when `step` gives each operation's results."""
        values = self.constants | dict(zip(self.inputs, inputs, strict=True))
        for operation in self.operations if wanted is None else self.needed(wanted):
            results = step(operation, [values[number] for number in operation.operands])
            values |= zip(operation.results, results, strict=True)
        return [values[number] for number in (self.outputs if wanted is None else wanted)]


def prints(jaxpr: core.ClosedJaxpr) -> bool:
    return any(equation.primitive.name in PRINTS for equation in equations(jaxpr))


def _written_out(step: Any, carry: Any, xs: Any, length: int, reverse: bool) -> Any:
    results = {}
    for index in reversed(range(length)) if reverse else range(length):
        carry, results[index] = step(carry, [part[index] for part in xs])
    return carry, [jnp.stack(parts) for parts in zip(*map(results.get, range(length)), strict=True)]


def _unrolling(operation: Operation, operands: list[Any]) -> list[Any]:
    if operation.name != "scan" or not 0 < (loop := Loop.of(operation)).length <= _LONGEST_LOOP:
        return operation.apply(operands)
    body = functools.partial(Listing(loop.body).run, step=_unrolling)
    return loop.run(operands, body, _written_out)


def unrolled(listing: Listing) -> Listing:
    """The listing with its scans written out."""
    if not any(operation.name == "scan" for operation in listing.operations):
        return listing
    traced = jax.make_jaxpr(lambda *inputs: listing.run(inputs, _unrolling))
    return Listing(traced(*(listing.avals[number] for number in listing.inputs)))
