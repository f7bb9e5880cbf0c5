"""Write a continuous `where` with a hinge, which the readers of kinks know.

If two branches differ by α d² + β d, then where(d > 0, yes, no) is no + α m² + β m with
m = max(d, 0). The branches are rational functions of a few atoms, so that identity holds everywhere
if it holds at random values of those.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._jaxpr import primitives
from jaxbl._jaxpr.listing import Listing, Operation

_RATIONAL = primitives.POLYNOMIAL | primitives.LINEAR | {"div"}
_DRAWS = 4
_ROUNDINGS = 200  # by which the two sides of an identity may differ

Values = Mapping[int, Any]


class _Switch(NamedTuple):
    """Values of a listing: `yes` where `above` exceeds `below`, and otherwise `no`."""

    above: int
    below: int
    no: int
    yes: int

    def flipped(self) -> "_Switch":
        return _Switch(self.below, self.above, self.yes, self.no)


class _Hinge(NamedTuple):
    switch: _Switch
    beneath: int  # what its `no` equals where `yes` is taken
    directions: dict[int, np.ndarray]  # of the atoms that move d
    terms: tuple[bool, bool] = (True, True)  # whether α, and β, is other than 0


class _Reader:
    def __init__(
        self, listing: Listing, variables: Sequence[Sequence[int]], numbers: Values
    ) -> None:
        self.listing, self.numbers = listing, numbers
        self.groups = [listing.reached(group) for group in variables]
        self.unknown = listing.reached({*listing.inputs, *listing.constants} - numbers.keys())

    def _is_float(self, value: int) -> bool:
        return bool(jnp.issubdtype(self.listing.avals[value].dtype, jnp.floating))

    def switch(self, value: int) -> _Switch | None:
        makers = self.listing.makers
        own = makers.get(value)
        if own is None or own.name != "select_n" or len(own.operands) != 3:
            return None
        test = makers.get(own.operands[0])
        if test is None or test.name not in primitives.COMPARISONS:
            return None
        above, below = test.operands[:: 1 if test.name in ("gt", "ge") else -1]
        switch = _Switch(above, below, no=own.operands[1], yes=own.operands[2])
        return switch if all(map(self._is_float, switch)) else None

    def _is_atom(self, value: int) -> bool:
        if value not in self.unknown or (own := self.listing.makers.get(value)) is None:
            return value in self.unknown
        varying = self.unknown.intersection((*own.operands, *own.results))
        return own.name not in _RATIONAL or not all(map(self._is_float, varying))

    def _steps(self, wanted: Sequence[int]) -> tuple[list[int], list[Operation]]:
        """The atoms that these values follow from, and the operations in between."""
        needed, steps = set(wanted), []
        for operation in reversed(self.listing.operations):
            if any(v in needed and not self._is_atom(v) for v in operation.results):
                needed.update(operation.operands)
                steps.append(operation)
        return sorted(filter(self._is_atom, needed)), steps[::-1]

    def _at(self, wanted: Sequence[int], given: Values) -> list[Array]:
        values = dict(given)
        for operation in self._steps(wanted)[1]:
            results = operation.apply([values[value] for value in operation.operands])
            values |= zip(operation.results, results, strict=True)
        return [jnp.asarray(values[value]) for value in wanted]

    def _sides(self, hinge: _Hinge, given: Values) -> list[Array]:
        above, below, _, yes = hinge.switch
        above_value, below_value, *branches = self._at([above, below, hinge.beneath, yes], given)
        return [above_value - below_value, *branches]

    def _along(self, hinge: _Hinge, given: Values) -> tuple[list[Array], ...]:
        """d and both branches where the moving atoms are 0, and their first two derivatives."""

        def moved(step: Array) -> list[Array]:
            return self._sides(
                hinge, {**given, **{a: step * v for a, v in hinge.directions.items()}}
            )

        def slope(step: Array) -> tuple[list[Array], list[Array]]:
            return jax.jvp(moved, (step,), (jnp.ones(()),))

        (values, slopes), (_, curvatures) = jax.jvp(slope, (jnp.zeros(()),), (jnp.ones(()),))
        return values, slopes, curvatures

    def coefficients(self, hinge: _Hinge, given: Values) -> tuple[Array, Array]:
        """α and β."""
        (offset, *_), (slope, *slopes), (_, *curvatures) = self._along(hinge, given)
        alpha = (curvatures[1] - curvatures[0]) / (2 * slope**2)
        beta = (slopes[1] - slopes[0]) / slope
        return alpha, beta - 2 * alpha * offset if hinge.terms[0] else beta

    def _drawn(self, wanted: Sequence[int], function: Callable[[Values], Any]) -> Any:
        """`function` of all values, at random values of the atoms that `wanted` follow from."""
        random, avals = np.random.default_rng(0), self.listing.avals
        draws = {
            atom: random.uniform(0.5, 2, (_DRAWS, *avals[atom].shape)).astype(avals[atom].dtype)
            for atom in self._steps(wanted)[0]
        }
        with jax.core.eval_context():
            batched = jax.vmap(lambda atoms: function({**self.numbers, **atoms}))
            return jax.device_get(jax.jit(batched)(draws))

    def _beneath(self, switch: _Switch) -> int:
        """Follow the switches of the branch `no`, for as long as d > 0 decides them."""
        value = switch.no
        while inner := self.switch(value):
            wanted = [*switch[:2], *inner[:2]]
            sides = np.broadcast_arrays(*self._drawn(wanted, functools.partial(self._at, wanted)))
            ours, theirs = sides[0] - sides[1], sides[2] - sides[3]
            noise = _ROUNDINGS * np.finfo(ours.dtype).eps * np.abs(sides).max((0, 1))
            leads = {inner.yes: theirs - ours, inner.no: -theirs - ours}
            sure = (
                v
                for v, lead in leads.items()
                if ((np.ptp(lead, 0) <= noise) & (lead >= -noise)).all()
            )
            if (decided := next(sure, None)) is None:
                break
            value = decided
        return value

    def _tested(self, hinge: _Hinge) -> _Hinge | None:
        """With the terms that it needs, if the identity holds and `no` is the flatter branch."""
        (distance, no, yes), (alpha, beta), (_, *bends) = self._drawn(
            [*hinge.switch[:2], hinge.beneath, hinge.switch.yes],
            lambda given: (
                self._sides(hinge, given),
                self.coefficients(hinge, given),
                self._along(hinge, given)[2],
            ),
        )
        with np.errstate(all="ignore"):
            parts = np.array(np.broadcast_arrays(alpha * distance**2, beta * distance, no, -yes))
            noise = _ROUNDINGS * np.finfo(parts.dtype).eps * abs(parts).max((0, 1))
            holds = (abs(parts.sum(0)) <= noise).all() and np.isfinite(parts).all()
        square, linear = (bool((abs(part) > noise).any()) for part in parts[:2])
        flatter = not square or (abs(bends[0]) <= abs(bends[1])).all()
        return hinge._replace(terms=(square, linear)) if holds and flatter else None

    def hinges(self, switch: _Switch) -> Iterator[_Hinge]:
        atoms, avals = self._steps(switch[:2])[0], self.listing.avals
        moving = next(filter(None, (group.intersection(atoms) for group in self.groups)), ())
        random = np.random.default_rng(1)
        directions = {
            atom: np.asarray(random.uniform(1, 2, avals[atom].shape), avals[atom].dtype)
            for atom in sorted(moving)
        }
        for side in (switch, switch.flipped()) if directions else ():
            if hinge := self._tested(_Hinge(side, self._beneath(side), directions)):
                yield hinge


def with_hinges(
    listing: Listing, variables: Sequence[Sequence[int]], numbers: Values
) -> Callable[..., list[Array]] | None:
    """The listing's function with every such `where` rewritten, or None if it has none.

    Args:
        listing: What to rewrite.
        variables: Groups of its inputs. The first group that moves a d is the hinge's argument.
        numbers: The values that are known.
    """
    reader, found = _Reader(listing, variables, numbers), {}
    for value in listing.makers:
        if (switch := reader.switch(value)) and (hinge := next(reader.hinges(switch), None)):
            found[value] = hinge

    def function(*inputs: Any) -> list[Array]:
        values = listing.constants | dict(zip(listing.inputs, inputs, strict=True))

        def step(operation: Operation, operands: list[Any]) -> list[Array]:
            results = operation.apply(operands)
            if hinge := found.get(operation.results[0]):
                above, below, results[0], _ = (values[value] for value in hinge.switch)
                opening = jnp.maximum(above - below, 0)
                (alpha, beta), (square, linear) = reader.coefficients(hinge, values), hinge.terms
                results[0] = results[0] + alpha * opening**2 if square else results[0]
                results[0] = results[0] + beta * opening if linear else results[0]
            values.update(zip(operation.results, results, strict=True))
            return results

        return listing.run(inputs, step)

    return function if found else None
