"""Write a continuous `where` with a hinge, which the readers of kinks know.

If two branches differ by α d² + β d, then where(d > 0, yes, no) is no + α m² + β m with
m = max(d, 0). To decide that, both branches are expanded in powers of d, which is about their knot.
A constant term is then a jump, however far out the knot lies, and a higher power is another curve,
however small its coefficient.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbl._jaxpr import primitives
from jaxbl._jaxpr.batching import gathered
from jaxbl._jaxpr.listing import Listing, Operation
from jaxbl._jaxpr.multinomials import Entries, Expander, Multinomial

_DISTANCE = -1  # The symbol for d has this number.
_ALWAYS_FINITE = primitives.POLYNOMIAL | primitives.LINEAR | {"abs", "max", "min"}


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
    factors: dict[int, Multinomial]  # α under the exponent 2 and β under 1, unless they are 0
    bend: float  # about how much the branch `no` curves in d


class _Reader:
    """Finds the `where`s of a listing that are hinges.

    Attributes:
        hinges: For each `where` that has been proven continuous, its hinge.
    """

    def __init__(
        self,
        listing: Listing,
        variables: Sequence[Sequence[int]],
        numbers: Mapping[int, ArrayLike],
        is_defined: Callable[[int], bool],
    ) -> None:
        self.listing, self.expander = listing, Expander(listing, numbers)
        self.groups = [listing.reached(group) for group in variables]
        self.hinges: dict[int, _Hinge] = {}
        for value in listing.makers:
            if switch := self._switch(value):
                sides = (*self._of(value, switch), *self._of(value, switch.flipped()))
                # The flatter branch stays, so that a convex `where` becomes a sum of convex terms.
                hinge = min(sides, key=lambda hinge: hinge.bend, default=None)
                if hinge and is_defined(value):
                    self.hinges[value] = hinge

    def _switch(self, value: int) -> _Switch | None:
        own = self.listing.makers[value]
        if own.name != "select_n" or len(own.operands) != 3:
            return None
        test = self.listing.makers.get(own.operands[0])
        if test is None or test.name not in primitives.COMPARISONS:
            return None
        above, below = test.operands[:: 1 if test.name in ("gt", "ge") else -1]
        switch = _Switch(above, below, no=own.operands[1], yes=own.operands[2])
        return switch if all(map(self.expander.is_float, switch)) else None

    def _distance(
        self, read: Callable[[Entries], Multinomial], where: Entries, switch: _Switch
    ) -> Multinomial:
        above, below = (read(self.expander.operand(where, value)) for value in switch[:2])
        return above - below

    def _substitutes(self, distance: Multinomial, moving: set[int]) -> dict[int, Multinomial]:
        """Solve the equation of d for a moving symbol. The result is empty if none is linear."""
        for symbol in sorted(distance.symbols):
            powers = distance.in_powers_of(symbol)
            linear = self.expander.symbols[symbol].value in moving and powers.keys() - {0} == {1}
            if linear and (inverse := powers[1].inverse()):
                rest = powers.get(0, Multinomial({}))
                return {symbol: (Multinomial.term(((_DISTANCE, 1),)) - rest) * inverse}
        return {}

    def _taken(self, read: Callable[[Entries], Multinomial], inner: Entries) -> Entries | None:
        """Return the branch of an inner continuous `where`, if d > 0 decides which it takes."""
        if inner.value not in self.hinges:
            return None
        switch = self.hinges[inner.value].switch
        powers = self._distance(read, inner, switch).in_powers_of(_DISTANCE)
        factors = [factor.constant for factor in powers.values()]
        for sign, branch in ((1, switch.yes), (-1, switch.no)):
            if all(own is not None and (sign * own >= 0).all() for own in factors):
                return self.expander.operand(inner, branch)
        return None

    def _is_finite(self, factor: Multinomial, moving: set[int]) -> bool:
        """Whether a factor is finite on both sides of the knot, unlike a guarded `log(y)`."""
        pairs = ((self.expander.symbols[s].value, power) for m in factor.terms for s, power in m)
        own = [(value, power) for value, power in pairs if value in moving]
        steps = self.listing.needed(value for value, _ in own) if own else []
        return (
            all(power > 0 for _, power in own)
            and all(op.name in _ALWAYS_FINITE for op in steps if op.results[0] in moving)
            and all(np.isfinite(term.value).all() for term in factor.terms.values())
        )

    def _of(self, value: int, switch: _Switch) -> Iterator[_Hinge]:
        """Yield the hinge that keeps the branch `no`, if there is one."""
        expander, where = self.expander, self.expander.all_of(value)
        if not (moving := next((own for own in self.groups if own & {*switch[:2]}), None)):
            return
        distance = self._distance(expander.reader({}), where, switch)
        if not (substitutes := self._substitutes(distance, moving)):
            return
        read = expander.reader(
            substitutes, functools.partial(self._taken, expander.reader(substitutes))
        )
        no, yes = (read(expander.operand(where, branch)) for branch in switch[2:])
        factors = (yes - no).in_powers_of(_DISTANCE)
        if factors.keys() <= {1, 2} and all(self._is_finite(f, moving) for f in factors.values()):
            curved = no.in_powers_of(_DISTANCE).get(2, Multinomial({})).terms.values()
            yield _Hinge(switch, factors, sum(float(abs(term.value).max()) for term in curved))

    def evaluated(self, factor: Multinomial, values: Mapping[int, Array], like: Array) -> Array:
        """Return the value of α or β, in the type of the `where`."""

        def power(symbol: int, exponent: int) -> Array:
            value, indices = self.expander.symbols[symbol]
            array = jnp.asarray(values[value], like.dtype)
            array = array.reshape(()) if array.size == 1 else gathered(array.ravel(), indices)
            return array if exponent == 1 else array**exponent

        terms = (
            functools.reduce(operator.mul, [power(*pair) for pair in m], c.value.astype(like.dtype))
            for m, c in factor.terms.items()
        )
        return jnp.asarray(functools.reduce(operator.add, terms))


def with_hinges(
    listing: Listing,
    variables: Sequence[Sequence[int]],
    numbers: Mapping[int, ArrayLike],
    is_defined: Callable[[int], bool],
) -> Callable[..., list[Array]] | None:
    """Return the listing's function with every such `where` rewritten, or None if it has none.

    Args:
        listing: What to rewrite.
        variables: Groups of its inputs. The first group that moves a d is the hinge's argument.
        numbers: The values that are known. The function holds only where they are these.
        is_defined: Whether no NaN can reach a value. A `where` drops a NaN, and a hinge does not.
    """
    with np.errstate(all="ignore"):
        reader = _Reader(listing, variables, numbers, is_defined)

    def function(*inputs: Array) -> list[Array]:
        values = listing.constants | dict(zip(listing.inputs, inputs, strict=True))

        def step(operation: Operation, operands: list[Array]) -> list[Array]:
            results = operation.apply(operands)
            if hinge := reader.hinges.get(operation.results[0]):
                above, below, total, _ = (values[value] for value in hinge.switch)
                opening = jnp.maximum(above - below, 0)
                for exponent, factor in sorted(hinge.factors.items(), reverse=True):
                    weight = reader.evaluated(factor, values, results[0])
                    total = total + weight * (opening if exponent == 1 else opening**2)
                results = [jnp.asarray(total, results[0].dtype)]
            values.update(zip(operation.results, results, strict=True))
            return results

        return listing.run(inputs, step)

    return function if reader.hinges else None
