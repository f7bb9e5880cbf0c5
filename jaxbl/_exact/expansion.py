"""Expand one level's functions into polynomials."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxbl._analysis.domain import Domain
from jaxbl._exact import polynomial
from jaxbl._exact.polynomial import Monomial, Polynomial, combined, times
from jaxbl._exact.symbols import CURVES, Curve, Kink, Symbols, Unknown
from jaxbl._jaxpr.graph import Node
from jaxbl._jaxpr.hinges import with_hinges
from jaxbl._jaxpr.listing import Listing, unrolled
from jaxbl._jaxpr.lowering import lower
from jaxbl._model.formula import Formula

_HIGHEST_DEGREE = 8
_MOST_TERMS = 10**7  # of all products in one level
TOO_LARGE = "product of too many terms"


def _hinged(listing: Listing, data: Sequence[Any], symbols: Symbols) -> Listing:
    """With each continuous `where` as a kink. Its inputs are x, y, the multipliers and `data`."""
    count = len(listing.inputs) - len(data)
    x, *y, multipliers = listing.inputs[:count]
    numbers = listing.constants | dict(zip(listing.inputs[count:], data, strict=True))
    domain = Domain(listing, data, np.array(symbols.low), np.array(symbols.high))
    if not (function := with_hinges(listing, [y, [x, multipliers]], numbers, domain.is_defined)):
        return listing
    return Listing(jax.make_jaxpr(function)(*(listing.avals[value] for value in listing.inputs)))


class Expansion:
    """One level's outputs as polynomials. Whatever is no polynomial becomes a new symbol.

    Attributes:
        graph: The level's graph.
        outputs: [objective, inequalities, equalities].
        made_by: The operation that first gave each monomial of a product.
    """

    def __init__(self, formula: Formula, args: Sequence[Any], symbols: Symbols) -> None:
        self.symbols, self._budget = symbols, _MOST_TERMS
        self.made_by: dict[Monomial, str] = {}
        data = formula.data(args)
        listing = _hinged(unrolled(formula.listing), data, symbols)
        self.graph, values = lower(listing, data)
        names = {r: operation.name for operation in listing.operations for r in operation.results}
        nodes: list[list[Polynomial]] = []
        for index, node in enumerate(self.graph.nodes):
            name = names.get(values.get(index, -1), "dot_general")
            nodes.append(self._expand(node, [nodes[i] for i in node.operands], name))
        self.outputs = nodes[-1]

    def _expand(self, node: Node, operands: list[list[Polynomial]], name: str) -> list[Polynomial]:
        if node.kind == "variable":
            return [polynomial.variable(node.detail + i) for i in range(node.size)]
        if node.kind == "constant":
            return list(map(polynomial.constant, node.detail.tolist()))
        if node.kind == "map":
            function, exponent = node.detail
            exponents = np.broadcast_to(np.nan if exponent is None else exponent, node.size)
            entries = zip(exponents.tolist(), *operands, strict=True)
            return [self._entry(name, function, power, parts) for power, *parts in entries]
        joined = [entry for operand in operands for entry in operand]
        if node.kind == "linear":
            terms = list(zip(node.detail.data.tolist(), node.detail.indices.tolist(), strict=True))
            spans = zip(node.detail.indptr, node.detail.indptr[1:], strict=False)
            return [combined((w, joined[i]) for w, i in terms[a:b]) for a, b in spans]
        if node.kind == "opaque" and node.detail:
            groups: list[list[Polynomial]] = [[] for _ in range(node.size)]
            for home, entry in zip(node.detail[1].tolist(), joined, strict=True):
                groups[home].append(entry)
            return [self._extreme(name, group, name == "reduce_max") for group in groups]
        cause = Unknown(TOO_LARGE if node.kind == "product" else name)
        movers = self.symbols.movers_of(joined)
        return [self.symbols.define(cause, movers) for _ in range(node.size)]

    def _entry(self, name: str, function: str, power: float, parts: list[Polynomial]) -> Polynomial:
        first = parts[0]
        if function == "stop_gradient":
            return first
        if function == "mul":
            return self._product(name, *parts)
        if function == "div":
            return self._product(name, first, self._power(name, parts[1], -1))
        if function == "power":
            return self._power(name, first, power)
        if function == "log2":
            return combined([(1 / math.log(2), self._curve(Curve(name, (first,), "log")))])
        if function in CURVES:
            return self._curve(Curve(name, (first,), function))
        if function in ("abs", "relu"):
            other = combined([(-1, first)]) if function == "abs" else {}
            return self._extreme(function, [first, other], largest=True)
        if function in ("max", "min"):
            return self._extreme(name, parts, function == "max")
        if function == "clamp":
            raised = self._extreme(name, parts[:2], largest=True)
            return self._extreme(name, [raised, parts[2]], largest=False)
        return self.symbols.define(Unknown(name), self.symbols.movers_of(parts))

    def _product(self, name: str, first: Polynomial, second: Polynomial) -> Polynomial:
        self._budget -= len(first) * len(second)
        if (
            self._budget < 0
            or polynomial.degree(first) + polynomial.degree(second) > _HIGHEST_DEGREE
        ):
            cause = Unknown(TOO_LARGE if self._budget < 0 else name)
            return self.symbols.define(cause, self.symbols.movers_of([first, second]))
        product = times(first, second)
        for monomial in product:
            self.made_by.setdefault(monomial, name)
        return product

    def _power(self, name: str, base: Polynomial, exponent: float) -> Polynomial:
        if exponent not in range(_HIGHEST_DEGREE + 1):
            return self._curve(Curve(name, (base,), exponent))
        product = functools.partial(self._product, name)
        return functools.reduce(product, [base] * int(exponent), polynomial.constant(1))

    def _curve(self, curve: Curve) -> Polynomial:
        if not polynomial.degree(curve.pieces[0]):
            return polynomial.constant(curve.at(np.zeros(0)))
        return self.symbols.define(curve)

    def _extreme(self, name: str, pieces: list[Polynomial], largest: bool) -> Polynomial:
        """Pieces that the bounds show never to win are left out."""
        sense = 1 if largest else -1
        pieces = [combined([(sense, piece)]) for piece in pieces]
        ends = list(map(self.symbols.interval, pieces))
        sure = max(range(len(pieces)), key=ends.__getitem__)
        rivals = [p for i, p in enumerate(pieces) if i != sure and not ends[i][1] <= ends[sure][0]]
        top = self.symbols.define(Kink(name, (pieces[sure], *rivals))) if rivals else pieces[sure]
        return combined([(sense, top)])
