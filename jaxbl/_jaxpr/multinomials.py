"""Expand array values into polynomials, entry by entry, to decide identities between them.

A symbol stands for entries of a value that is not expanded further. An identity between
polynomials holds whatever the symbols are, so no value is ever sampled.

Constants reach a jaxpr rounded, as `t ** 2 / 2` does for a NumPy array t. So each coefficient
carries a bound on the error that this rounding has left in it (running error analysis; Wilkinson,
1963), and counts as 0 only within that bound. Terms that cancel exactly leave no error.
"""

import collections
import functools
import operator
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbl._jaxpr import primitives
from jaxbl._jaxpr.listing import Listing, Operation
from jaxbl._jaxpr.lowering import run_now

_DEPTH = 24  # At most this many operations are expanded on any one path.
_TERMS = 64  # A value with more terms becomes a symbol.
_HIGHEST_POWER = 8
_ARITHMETIC = primitives.POLYNOMIAL | {"div"}


class Coefficient(NamedTuple):
    """A number for each entry, and a bound on its rounding error."""

    value: np.ndarray
    error: np.ndarray

    def plus(self, other: "Coefficient") -> "Coefficient":
        value = self.value + other.value
        return Coefficient(value, np.where(value == 0, 0, self.error + other.error))

    def times(self, other: "Coefficient") -> "Coefficient":
        error = abs(self.value) * other.error + self.error * (abs(other.value) + other.error)
        return Coefficient(self.value * other.value, error)

    @property
    def vanishes(self) -> bool:
        """Whether every entry is 0 within its error."""
        return bool((np.isfinite(self.value) & (abs(self.value) <= self.error)).all())


Monomial = tuple[tuple[int, int], ...]  # sorted pairs of a symbol's number and its exponent


def _multiplied(first: Monomial, second: Monomial) -> Monomial:
    exponents = collections.Counter(dict(first))
    exponents.update(dict(second))
    return tuple(sorted(pair for pair in exponents.items() if pair[1]))


class Multinomial:
    """A sum of coefficients times monomials, whose exponents may be negative."""

    def __init__(self, terms: Mapping[Monomial, Coefficient]) -> None:
        self.terms = {monomial: c for monomial, c in terms.items() if c.value.any()}

    @staticmethod
    def term(monomial: Monomial = (), value: ArrayLike = 1.0, eps: float = 0.0) -> "Multinomial":
        """Return one term, whose coefficient has the relative error `eps`."""
        value = np.asarray(value, float)
        return Multinomial({monomial: Coefficient(value, eps * abs(value))})

    def __add__(self, other: "Multinomial") -> "Multinomial":
        shared = self.terms.keys() & other.terms.keys()
        sums = {monomial: self.terms[monomial].plus(other.terms[monomial]) for monomial in shared}
        return Multinomial(self.terms | other.terms | sums)

    def __neg__(self) -> "Multinomial":
        return Multinomial({m: Coefficient(-c.value, c.error) for m, c in self.terms.items()})

    def __sub__(self, other: "Multinomial") -> "Multinomial":
        return self + -other

    def __mul__(self, other: "Multinomial") -> "Multinomial":
        rows = (
            Multinomial({_multiplied(a, b): p.times(q) for b, q in other.terms.items()})
            for a, p in self.terms.items()
        )
        return sum(rows, Multinomial({}))

    def inverse(self) -> "Multinomial | None":
        """Return the reciprocal of a single term that is nowhere 0, and None for anything else."""
        if len(self.terms) != 1:
            return None
        ((monomial, (value, error)),) = self.terms.items()
        if not (abs(value) > 2 * error).all():
            return None
        inverted = tuple((symbol, -exponent) for symbol, exponent in monomial)
        return Multinomial({inverted: Coefficient(1 / value, 2 * error / value**2)})

    def in_powers_of(self, symbol: int) -> dict[int, "Multinomial"]:
        """Return the factor of each power of a symbol, without the terms that vanish."""
        powers = collections.defaultdict[int, dict[Monomial, Coefficient]](dict)
        for monomial, coefficient in self.terms.items():
            if not coefficient.vanishes:
                rest = tuple(pair for pair in monomial if pair[0] != symbol)
                powers[dict(monomial).get(symbol, 0)][rest] = coefficient
        return {exponent: Multinomial(terms) for exponent, terms in powers.items()}

    @property
    def symbols(self) -> set[int]:
        return {symbol for monomial in self.terms for symbol, _ in monomial}

    @property
    def constant(self) -> np.ndarray | None:
        """Its entries if it has no symbol, and otherwise None."""
        if self.symbols:
            return None
        return self.terms[()].value if self.terms else np.zeros(())


class Entries(NamedTuple):
    """Some entries of a listing's value, by their indices in its flattened array."""

    value: int
    indices: np.ndarray

    @property
    def key(self) -> Hashable:
        return self.value, self.indices.shape, self.indices.tobytes()


class Expander:
    """Expands the values of one listing, given the `numbers` that are known.

    Attributes:
        symbols: What each symbol stands for, by its number.
    """

    def __init__(self, listing: Listing, numbers: Mapping[int, ArrayLike]) -> None:
        self.listing, self.symbols = listing, list[Entries]()
        self._numbers = {
            value: np.asarray(number)
            for value, number in numbers.items()
            if not isinstance(number, jax.core.Tracer) and self._is_real(value)
        }
        self._symbol_numbers: dict[Hashable, int] = {}

    def _is_real(self, value: int) -> bool:
        dtype = getattr(self.listing.avals[value], "dtype", None)
        return isinstance(dtype, np.dtype) and dtype.kind in "biuf"

    def is_float(self, value: int) -> bool:
        return bool(jnp.issubdtype(self.listing.avals[value].dtype, jnp.floating))

    def all_of(self, value: int) -> Entries:
        shape = self.listing.avals[value].shape
        return Entries(value, np.arange(np.prod(shape, dtype=int)).reshape(shape))

    def operand(self, result: Entries, value: int) -> Entries:
        """Return the entries of an operand that give these entries of an entrywise result."""
        spread = np.broadcast_to(self.all_of(value).indices, self.listing.avals[result.value].shape)
        return Entries(value, spread.ravel()[result.indices])

    def reader(
        self,
        substitutes: Mapping[int, Multinomial],
        branch_of: Callable[[Entries], Entries | None] = lambda _: None,
    ) -> Callable[[Entries], Multinomial]:
        """Return a function that expands entries.

        Args:
            substitutes: Polynomials that replace some symbols, by their numbers.
            branch_of: For entries of a `where`, the branch that is known to be taken, or None.
        """
        seen: dict[Hashable, Multinomial] = {}

        def read(entries: Entries, depth: int = _DEPTH) -> Multinomial:
            if (key := entries.key) not in seen:
                branch, deeper = branch_of(entries), functools.partial(read, depth=depth - 1)
                found = deeper(branch) if branch else None
                if not found and key not in self._symbol_numbers:
                    found = self._known(entries)
                    found = found or (self._expanded(entries, deeper) if depth > 0 else None)
                if not found or len(found.terms) > _TERMS:
                    number = self._symbol_numbers.setdefault(key, len(self.symbols))
                    self.symbols += [entries] * (number == len(self.symbols))
                    found = substitutes.get(number, Multinomial.term(((number, 1),)))
                seen[key] = found
            return seen[key]

        return read

    def _known(self, entries: Entries) -> Multinomial | None:
        if (numbers := self._numbers.get(entries.value)) is None:
            return None
        dtype = self.listing.avals[entries.value].dtype
        eps = float(jnp.finfo(dtype).eps) if self.is_float(entries.value) else 0.0
        return Multinomial.term((), numbers.astype(dtype).ravel()[entries.indices], eps)

    def _expanded(
        self, entries: Entries, read: Callable[[Entries], Multinomial]
    ) -> Multinomial | None:
        if (operation := self.listing.makers.get(entries.value)) is None:
            return None
        first, *_ = operands = operation.operands or (entries.value,)
        if operation.name in primitives.RESHAPES:
            (moved,) = run_now(operation, [self.all_of(first).indices.astype(np.int32)])
            return read(Entries(first, moved.astype(int).ravel()[entries.indices]))
        exact = all(self.is_float(value) or value in self._numbers for value in operands)
        if operation.name not in _ARITHMETIC or not (exact and self.is_float(entries.value)):
            return None
        if self._narrows(operation):
            return None
        return _arithmetic(operation, [read(self.operand(entries, value)) for value in operands])

    def _narrows(self, operation: Operation) -> bool:
        """Whether it rounds an unknown value to fewer digits, which makes a staircase of it."""
        before, after = operation.operands[0], operation.results[0]
        sizes = [self.listing.avals[value].dtype.itemsize for value in (before, after)]
        return before not in self._numbers and sizes[0] > sizes[1]


def _arithmetic(operation: Operation, parts: list[Multinomial]) -> Multinomial | None:
    """Return the result of an arithmetic operation, or None if that is no small polynomial."""
    name, first, last = operation.name, parts[0], parts[-1]
    if name in ("add", "add_any", "sub"):
        return first - last if name == "sub" else first + last
    if name in ("neg", "convert_element_type"):
        return -first if name == "neg" else first
    if name == "div":
        return (inverse := last.inverse()) and first * inverse
    if name == "mul":
        return first * last
    exponent = 2 if name == "square" else operation.equation.params["y"]
    base = first if exponent >= 0 else first.inverse()
    if not base or abs(exponent) > _HIGHEST_POWER or len(base.terms) ** abs(exponent) > _TERMS**2:
        return None
    return functools.reduce(operator.mul, [base] * abs(exponent), Multinomial.term())
