"""Evaluate a listing so that operations which repeat on different values run once, under `vmap`.

A Python loop over a thousand households leaves a thousand copies of each operation. Operations are
of one kind if they do the same to operands of the same kinds, and each kind is one batch.
"""

import collections
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxbl._arrays import concatenate
from jaxbl._jaxpr.fingerprint import of_equation
from jaxbl._jaxpr.listing import Listing, Operation
from jaxbl._jaxpr.lowering import map_name
from jaxbl._jaxpr.skeleton import is_hidden

_MANY = 8  # operands, from which a sum or a concatenation is taken from the batches as a whole
_JOINS = {"concatenate": np.concatenate, "stack": np.stack}


def gathered(array: Array, places: np.ndarray) -> Array:
    """`array[places]`, as a slice if it is one."""
    first = int(places.flat[0]) if places.size else 0
    if np.array_equal(places.ravel(), first + np.arange(places.size)):
        return array[first : first + places.size].reshape(places.shape + array.shape[1:])
    return array.at[places.astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def _is_window(operation: Operation) -> bool:
    return operation.name == "slice" and set(operation.equation.params["strides"] or ()) <= {1}


def _action(operation: Operation, digests: dict[int, Hashable]) -> Hashable:
    """Equal for operations that do the same. Slices may begin anywhere, as in `data[i]`."""
    equation = operation.equation
    if _is_window(operation):
        return "slice", equation.outvars[0].aval.shape
    if not any(core.jaxprs_in_params(equation.params)):
        action = (equation.primitive, *equation.params.items())
        try:
            hash(action)
        except TypeError:
            return object()
        return action
    if id(equation) not in digests:
        name = map_name(operation)
        known = name if name not in (None, "custom") else of_equation(equation)
        digests[id(equation)] = known or object()
    return digests[id(equation)]


class Batches:
    """One evaluation of a listing.

    Args:
        listing: What to evaluate.
        single: The inputs that are given one by one.
        stacked: The others, as pairs of several inputs and an array with a row for each.
    """

    def __init__(
        self, listing: Listing, single: dict[int, Any], stacked: list[tuple[list[int], Array]]
    ) -> None:
        self.listing = listing
        self._single = listing.constants | single
        self._rows: dict[int, tuple[int, int]] = {}  # a value's batch, and its row there
        self._batches: list[Array] = []
        for values, batch in stacked:
            self._keep(values, batch)
        groups = self._groups()
        terms = self._long_sums([group[0] for group in groups if len(group) == 1])
        for first, *others in groups:
            if others:
                self._apply_to_all([first, *others])
            elif first.results[0] not in terms:
                self._single |= zip(first.results, self._apply(first), strict=True)
            elif own := terms[first.results[0]]:
                shape = listing.avals[own[0]].shape
                self._single[first.results[0]] = self.joined(own).reshape(-1, *shape).sum(0)

    def _keep(self, values: Sequence[int], batch: Array) -> None:
        self._rows |= {value: (len(self._batches), row) for row, value in enumerate(values)}
        self._batches.append(batch)

    def _is_number(self, value: int) -> bool:
        known = value in self.listing.constants and not is_hidden(self._single[value])
        return known and isinstance(self.listing.avals[value].dtype, np.dtype)

    def _groups(self) -> list[list[Operation]]:
        """The operations of each kind. A kind comes after those of its operands."""
        avals, digests = self.listing.avals, dict[int, Hashable]()
        kinds: dict[int, Hashable] = {value: row[0] for value, row in self._rows.items()}
        for value in self._single:
            number = self._is_number(value)
            kinds[value] = (avals[value].shape, avals[value].dtype) if number else object()
        groups: dict[Hashable, list[Operation]] = {}
        for operation in self.listing.operations:
            kind = (_action(operation, digests), *(kinds[value] for value in operation.operands))
            (group := groups.setdefault(kind, [])).append(operation)
            kinds |= {value: (id(group), place) for place, value in enumerate(operation.results)}
        return list(groups.values())

    def _long_sums(self, lone: list[Operation]) -> dict[int, list[int]]:
        """The terms of each long chain of additions, and no terms for its partial sums."""
        listing, terms, partial = self.listing, dict[int, list[int]](), dict[int, list[int]]()
        uses = collections.Counter(v for o in listing.operations for v in o.operands)
        uses.update(listing.outputs)
        for operation in lone:
            (result, *_), avals = operation.results, listing.avals
            if operation.name != "add" or not jnp.issubdtype(avals[result].dtype, jnp.floating):
                continue
            if any(avals[value].shape != avals[result].shape for value in operation.operands):
                continue
            terms[result], partial[result] = [], []
            for value in operation.operands:
                inner = value in terms and uses[value] == 1
                terms[result] += terms.pop(value) if inner else [value]
                partial[result] += [*partial.pop(value), value] if inner else []
        long = {result: own for result, own in terms.items() if len(own) >= _MANY}
        return long | {value: [] for result in long for value in partial[result]}

    def _value(self, value: int) -> Any:
        if value not in self._single:
            batch, row = self._rows[value]
            self._single[value] = self._batches[batch][row]
        return self._single[value]

    def _apply(self, operation: Operation) -> list[Any]:
        operands, params = operation.operands, operation.equation.params
        if operation.name not in _JOINS or len(operands) < _MANY:
            return operation.apply(list(map(self._value, operands)))
        vector, places = self._places(operands)
        axis = params["dimension" if operation.name == "concatenate" else "axis"]
        return [gathered(vector, _JOINS[operation.name](places, axis))]  # type: ignore[operator]

    def _operand(self, values: Sequence[int]) -> tuple[Any, int | None]:
        """What a group takes in one place, and its batch axis."""
        if len(set(values)) == 1:
            return self._value(values[0]), None
        if self._is_number(values[0]):
            dtype = self.listing.avals[values[0]].dtype
            return np.array([np.asarray(self._single[value]) for value in values], dtype), 0
        batches, rows = np.array([self._rows[value] for value in values]).T
        return gathered(self._batches[batches[0]], rows), 0

    def _apply_to_all(self, group: list[Operation]) -> None:
        first, columns = group[0], zip(*(operation.operands for operation in group), strict=True)
        operands, function = list(map(self._operand, columns)), first.apply
        if _is_window(first):
            starts = np.array([o.equation.params["start_indices"] for o in group], np.int32)
            if (starts != starts[0]).any():
                operands.append((starts, 0))
                function = functools.partial(_window, first.equation.outvars[0].aval.shape)
        axes = [axis for _, axis in operands]
        results = jax.vmap(function, (axes,), axis_size=len(group))([a for a, _ in operands])
        for place, batch in enumerate(results):
            self._keep([operation.results[place] for operation in group], batch)

    def _places(self, values: Sequence[int]) -> tuple[Array, list[np.ndarray]]:
        """A vector that holds these values, and where the entries of each lie in it."""
        numbers = [value for value in values if self._is_number(value)]
        if numbers[1:]:
            by_shape = collections.defaultdict(list)
            for value in dict.fromkeys(numbers):
                by_shape[self.listing.avals[value].shape].append(value)
            for alike in (alike for alike in by_shape.values() if alike[1:]):
                self._keep(alike, jnp.asarray(self._operand(alike)[0]))
        parts: dict[Hashable, tuple[int, Array]] = {}
        places, end = [], 0
        for value in values:
            batch, row = self._rows.get(value, (None, 0))
            if (source := ("single", value) if batch is None else batch) not in parts:
                array = self._single[value] if batch is None else self._batches[batch]
                parts[source] = end, jnp.ravel(array)
                end += np.size(array)
            aval = self.listing.avals[value]
            entries = parts[source][0] + row * aval.size + np.arange(aval.size)
            places.append(entries.reshape(aval.shape))
        return concatenate([part for _, part in parts.values()]), places

    def joined(self, values: Sequence[int]) -> Array:
        """These values, raveled and concatenated."""
        vector, places = self._places(values)
        return gathered(vector, np.concatenate([entries.ravel() for entries in places]))


def _window(shape: tuple[int, ...], operands: Sequence[Any]) -> list[Array]:
    array, starts = operands
    return [jax.lax.dynamic_slice(array, list(starts), shape, allow_negative_indices=False)]
