"""What a follower's operations say of it, array by array.

Unlike a `Graph`, this never writes out a matrix, so it costs the same for data of any size.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbl._jaxpr import primitives
from jaxbl._jaxpr.listing import (
    Listing,
    Loop,
    Operation,
    is_interp,
    is_jaxs_rule,
    origin_of_rule,
    rules_in,
    truncates,
)
from jaxbl._jaxpr.lowering import is_entrywise, map_name
from jaxbl._jaxpr.splines import splines

_SUMS = {"add", "add_any", "sub", "neg", "convert_element_type"}
_SCALINGS = primitives.PRODUCTS | {"mul", "div"}
_MIXING = primitives.PRODUCTS | {"reduce_sum", "cumsum", "scatter-add", "scan"}
_ROUGH = primitives.KINKS | primitives.STEPS | primitives.RANKINGS | primitives.COMPARISONS
_BASIC = primitives.LINEAR | primitives.SCATTERS | primitives.RANKINGS
# JAX's functions that have kinks and may have a derivative rule, with their numbers of operands.
_KINKED_RULES = ((jax.nn.relu, 1), (jax.nn.relu6, 1), (jnp.hypot, 2))


class Kink(NamedTuple):
    """An operation that is the largest of the linear functions `slope × argument`."""

    result: int
    name: str  # abs, relu, max, min, norm, reduce_max or reduce_min
    operands: tuple[int, ...]  # for a norm, the values whose squares it sums
    axes: tuple[int, ...]  # of the argument, that a norm or a ranking runs over
    shape: tuple[int, ...]  # of the argument, and so of the slopes
    separable: bool  # whether each entry of the argument is affine in one variable

    @property
    def is_ranking(self) -> bool:
        return self.name.startswith("reduce")


class Outline(NamedTuple):
    """The numbers in it are those of a `Listing`'s values.

    Attributes:
        kinks: Those whose slopes a solver can treat as multipliers.
        rough: Whether there are other kinks or jumps.
        squares: The terms of the outputs that are squares of single variables.
        ridge: Whether those have an entry for each variable.
        losses: (value, its source, whether it is convex in the variables) for each smooth spline.
        degree: An upper bound on that of the objective.
        linear_rows: Whether the rows are known to be linear.
        work: About how many operations an evaluation takes.
        products: How many of those are in products with matrices or filters.
        coupled: Whether it has such a product, a loop or a factorization.
    """

    kinks: tuple[Kink, ...]
    rough: bool
    squares: tuple[int, ...]
    ridge: bool
    losses: tuple[tuple[int, int, bool], ...]
    degree: float
    linear_rows: bool
    work: int
    products: int
    coupled: bool

    @property
    def slopes(self) -> int:
        return sum(math.prod(kink.shape) for kink in self.kinks)


def is_float(listing: Listing, value: int) -> bool:
    return bool(jnp.issubdtype(listing.avals[value].dtype, jnp.floating))


def _eps(listing: Listing, value: int) -> float:
    """Return a value's machine epsilon, at most float32's so that half precision hides no jump."""
    return min(float(jnp.finfo(listing.avals[value].dtype).eps), float(jnp.finfo("float32").eps))


def maximum_behind(listing: Listing, value: int, moving: set[int]) -> int | None:
    """Return the `reduce_max` that a shift comes from, past the guards against infinities."""
    maker = listing.makers.get(value)
    if maker is None or maker.name not in primitives.RESHAPES | {"max", "select_n"}:
        return value if maker and maker.name == "reduce_max" else None
    own = {v for v in maker.operands if v in moving and is_float(listing, v)}
    return maximum_behind(listing, own.pop(), moving) if len(own) == 1 else None


def is_linear(listing: Listing, operation: Operation, moving: set[int]) -> bool:
    """Whether an operation is affine in those of its operands that are `moving`."""
    name, varies = operation.name, [value in moving for value in operation.operands]
    if not all(is_float(listing, value) for value in operation.operands if value in moving):
        return False
    if name == "scan":
        loop = Loop.of(operation)
        body, carried = Listing(loop.body), range(loop.consts, loop.consts + loop.carry)
        inner = body.reached(
            value
            for place, value in enumerate(body.inputs)
            if varies[place] or (place in carried and is_float(body, value))
        )
        steps = (step for step in body.operations if inner.intersection(step.operands))
        return all(is_linear(body, step, inner) for step in steps)
    if name in _SCALINGS:
        return sum(varies) == 1 and (name != "div" or varies[0])
    linear = _SUMS | primitives.LINEAR | primitives.SCATTERS | {"select_n"}
    return name in linear and is_float(listing, operation.results[0])


def squared(listing: Listing, operation: Operation, moving: set[int]) -> list[int] | None:
    """For a product of u with itself: u, and then any fixed factor that one of the two has."""
    name, operands, params = operation.name, operation.operands, operation.equation.params
    if name == "square" or (name == "integer_pow" and params["y"] == 2):
        return list(operands)
    if name == "dot_general":
        (left, right), (batch, other) = params["dimension_numbers"]
        if (left, batch) != (right, other) or len(left + batch) < listing.avals[operands[0]].ndim:
            return None
    elif name != "mul":
        return None
    if operands[0] == operands[1]:
        return [operands[0]]
    for plain, scaled in (operands, operands[::-1]):
        maker = listing.makers.get(scaled)
        if maker and maker.name in ("mul", "div") and is_linear(listing, maker, moving):
            factors = [value for value in maker.operands if value not in moving]
            if plain in maker.operands and plain in moving:
                return [plain, *factors]
    return None


def parts(listing: Listing, value: int) -> Iterator[int]:
    """The arrays that were joined into a vector, in order."""
    maker = listing.makers.get(value)
    if maker is None or maker.name != "concatenate" or listing.avals[value].ndim != 1:
        yield value
    else:
        yield from (part for operand in maker.operands for part in parts(listing, operand))


def _work(listing: Listing, operation: Operation) -> tuple[int, int]:
    """An operation's `Outline.work` and `Outline.products`."""
    params, avals = operation.equation.params, listing.avals
    size = max(avals[value].size for value in (*operation.operands, *operation.results))
    if operation.name == "scan":
        body = Listing(params["jaxpr"])
        each = [_work(body, step) for step in body.operations]
        return params["length"] * sum(w for w, _ in each), params["length"] * sum(
            p for _, p in each
        )
    if operation.name == "dot_general":
        shape, result = avals[operation.operands[0]].shape, avals[operation.results[0]]
        terms = math.prod(shape[axis] for axis in params["dimension_numbers"][0][0])
        return terms * result.size, terms * result.size if min(terms, result.size) > 1 else 0
    return size, size if operation.name in primitives.PRODUCTS else 0


class _Reader:
    """Attributes:
    degree: An upper bound on that of each value that the variables reach.
    single: The values in which each entry is affine in one variable.
    """

    def __init__(self, listing: Listing, variables: int) -> None:
        self.listing, self.moving = listing, listing.reached([variables])
        self.steps = [op for op in listing.operations if self.moving.intersection(op.operands)]
        self.degree, self.single = {variables: 1.0}, {variables}
        for operation in self.steps:
            own = [value for value in operation.operands if value in self.moving]
            degrees, degree = [self.degree[value] for value in own], math.inf
            if is_linear(listing, operation, self.moving):
                degree, joined = max(degrees), operation.name in _SUMS and len(own) > 1
                if self.single.issuperset(own) and not (joined or operation.name in _MIXING):
                    self.single.update(operation.results)
            elif operation.name in primitives.PRODUCTS | {"mul"}:
                degree = sum(degrees)
            elif squared(listing, operation, self.moving):
                degree = 2 * degrees[0]
            self.degree |= dict.fromkeys(operation.results, degree)

    def _terms(self, value: int) -> list[int] | None:
        """The arrays whose squares add up to a value, entry by entry."""
        if (maker := self.listing.makers.get(value)) is None or value not in self.moving:
            return None
        if maker.name == "add":
            left, right = map(self._terms, maker.operands)
            return left + right if left and right else None
        square = maker.name != "dot_general" and squared(self.listing, maker, self.moving)
        return square if square and len(square) == 1 else None

    def _norm(self, root: Operation) -> Kink | None:
        """The argument of a norm stacks the arrays that it squares."""
        maker, value = self.listing.makers[root.operands[0]], root.operands[0]
        axes: tuple[int, ...] = ()
        if maker.name == "broadcast_in_dim":  # as `keepdims` does
            value = maker.operands[0]
            if self.listing.avals[value].size != self.listing.avals[root.operands[0]].size:
                return None
            maker = self.listing.makers.get(value, maker)
        if maker.name == "reduce_sum":
            value, axes = maker.operands[0], maker.equation.params["axes"]
        terms = self._terms(value)
        if maker.name == "dot_general" and len(set(maker.operands)) == 1:
            terms = squared(self.listing, maker, self.moving)
            axes = maker.equation.params["dimension_numbers"][0][0]
        if not terms or len({self.listing.avals[term].shape for term in terms}) > 1:
            return None
        shape = (len(terms), *self.listing.avals[terms[0]].shape)
        inner = (0, *(1 + int(axis) for axis in axes))
        return Kink(root.results[0], "norm", tuple(terms), inner, shape, self.single >= set(terms))

    def kink(self, operation: Operation) -> Kink | None:
        name, result = map_name(operation), operation.results[0]
        own = [value for value in operation.operands if value in self.moving]
        if not all(is_float(self.listing, value) for value in operation.operands):
            return None
        if name == "sqrt" and own[0] in self.listing.makers:
            return self._norm(operation)
        if operation.name in ("reduce_max", "reduce_min"):
            axes, shape = operation.equation.params["axes"], self.listing.avals[own[0]].shape
            return Kink(result, operation.name, (own[0],), tuple(map(int, axes)), shape, False)
        if name not in ("abs", "relu", "max", "min"):
            return None
        shape, separable = self.listing.avals[result].shape, own in ([v] for v in self.single)
        return Kink(result, name, operation.operands, (), shape, separable)

    def is_positive(self, value: int) -> bool:
        """Whether it is a sum of exponentials, whose `abs` `logsumexp` takes."""
        maker = self.listing.makers.get(value)
        if maker and maker.name in primitives.RESHAPES | {"reduce_sum"}:
            return self.is_positive(maker.operands[0])
        return maker is not None and maker.name == "exp"


def _is_rough(operation: Operation, moving: set[int]) -> bool:
    if operation.name in ("scan", "cond", "while"):
        bodies = [operation.equation.params.get(key) for key in ("jaxpr", "body_jaxpr")]
        bodies = [
            body for body in (*bodies, *operation.equation.params.get("branches", ())) if body
        ]
        if operation.name == "cond" and operation.operands[0] in moving:
            return True
        return any(_has_rough_step(Listing(body)) for body in bodies)
    if operation.name == "select_n":
        return operation.operands[0] in moving
    if origin := origin_of_rule(operation.equation):
        # JAX's smooth functions, such as softplus, compare and choose only to avoid overflow.
        if is_jaxs_rule(operation.equation):
            return any(origin in rules_in(*kinked) for kinked in _KINKED_RULES)
        return _has_rough_step(Listing(operation.equation.params["call_jaxpr"]))
    return (
        operation.name in _ROUGH or truncates(operation.equation) or is_interp(operation.equation)
    )


def _has_rough_step(body: Listing) -> bool:
    moving = body.reached(value for value in body.inputs if is_float(body, value))
    return any(_is_rough(op, moving) for op in body.operations if moving.intersection(op.operands))


def outline(listing: Listing, variables: int, numbers: Mapping[int, Any]) -> Outline:
    """Of [objective, rows] in the input `variables`, given the `numbers` that are known."""
    reader = _Reader(listing, variables)
    moving, kinks, squares, losses, rough = reader.moving, [], [], [], False
    curves = splines(listing, moving, numbers)
    # From the outputs back: the values that they feel, and those that they feel nonlinearly.
    live, curved = set(listing.outputs), set[int]()
    for operation in reversed(reader.steps):
        if live.isdisjoint(operation.results) or operation.name == "stop_gradient":
            continue
        result, operands = operation.results[0], list(operation.operands)
        linear = is_linear(listing, operation, moving)
        curve = curves.get(result) if is_float(listing, result) else None
        if curve and curve.knots and curve.source and curve.is_smooth(_eps(listing, result)):
            convex = curve.is_convex and reader.degree[curve.source] <= 1
            losses.append((result, curve.source, convex))
            operands, linear = [curve.source], False
        elif operation.name == "abs" and reader.is_positive(operands[0]):
            pass
        elif kink := reader.kink(operation):
            kinks.append(kink)
            operands = list(kink.operands)
        elif (square := squared(listing, operation, moving)) and square[0] in reader.single:
            squares += [] if result in curved else [result]
        else:
            rough |= _is_rough(operation, moving)
        live.update(operands)
        if not linear or curved.intersection(operation.results):
            curved.update(operands)
    objective, *rows = (reader.degree.get(part, 0) for part in parts(listing, listing.outputs[0]))
    sizes: Sequence[int] = [listing.avals[listing.makers[s].operands[0]].size for s in squares]
    work, products = map(sum, zip((0, 0), *(_work(listing, s) for s in reader.steps), strict=True))
    return Outline(
        kinks=tuple(kinks[::-1]),
        rough=rough,
        squares=tuple(squares),
        ridge=sum(sizes) >= listing.avals[variables].size,
        losses=tuple(losses),
        degree=objective,
        linear_rows=max(rows, default=0) <= 1,
        work=work,
        products=products,
        coupled=products > 0 or not all(s.name in _BASIC or is_entrywise(s) for s in reader.steps),
    )
