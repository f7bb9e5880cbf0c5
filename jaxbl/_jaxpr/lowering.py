"""From JAX's primitives to a `Graph`. A primitive that is not known here is opaque, which is safe.

Constants are folded, so that the zeros of a closed-over matrix become structure.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxbl._jaxpr.graph import Graph, Node, selection
from jaxbl._jaxpr.linearity import affine_maps
from jaxbl._jaxpr.listing import Listing, Operation
from jaxbl._jaxpr.primitives import ELEMENTWISE
from jaxbl._jaxpr.undefined import hides_nan, restricted

MAX_TERMS = 10**7  # the most terms of one operation that are written out
_MAX_PROBED = 2**22  # the most entries of a matrix that is found by differentiating
_LOOPS = ("scan", "while")

# Functions with their own derivative rules, by their number of operands; known by their bodies.
_CUSTOM: dict[int, Any] = {1: ("relu", jax.nn.relu), 2: ("logaddexp", jnp.logaddexp)}
_SIGNS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1), "neg": (-1,)}
# Primitives that only move entries, and which operands those come from. The others are indices.
_MOVES = {
    **dict.fromkeys(("reshape", "squeeze", "transpose", "broadcast_in_dim", "rev"), slice(1)),
    **dict.fromkeys(("slice", "dynamic_slice", "gather", "split", "unstack"), slice(1)),
    **dict.fromkeys(("copy", "tile"), slice(1)),
    **dict.fromkeys(("concatenate", "stack", "pad"), slice(None)),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
    "select_n": slice(1, None),
}


def _broadcast(array: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(array, new), shape)


def _slice(array: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


# JAX compiles each operation that it runs alone, so the most common ones are left to NumPy.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda a, dimensions: a.squeeze(dimensions),
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(
        dimensions or range(a.ndim)
    ).reshape(new_sizes),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b, **_: a * b,
    "neg": lambda a: -a,
    "lt": lambda a, b: a < b,
}


def run_now(operation: Operation, values: Sequence[Any]) -> list[np.ndarray]:
    """An operation's results now, even while something else is being traced."""
    if operation.name in _IN_NUMPY:
        with np.errstate(all="ignore"):
            return [np.asarray(_IN_NUMPY[operation.name](*values, **operation.equation.params))]
    with jax.core.eval_context():
        return [np.asarray(result) for result in operation.apply(values)]


def _is_float(aval: Any) -> bool:
    return bool(jnp.issubdtype(aval.dtype, jnp.floating))


def _is_real(aval: Any) -> bool:
    return isinstance(getattr(aval, "dtype", None), np.dtype) and aval.dtype.kind in "biuf"


def is_entrywise(operation: Operation) -> bool:
    """Whether an operation works entry by entry, be it one with a derivative rule of its own."""
    if operation.name == "broadcast_in_dim":
        return not operation.equation.invars[0].aval.shape
    if "call_jaxpr" not in operation.equation.params:
        return operation.name in ELEMENTWISE
    inner = Listing(operation.equation.params["call_jaxpr"]).operations
    return len(operation.results) == 1 and all(map(is_entrywise, inner))


def map_name(operation: Operation) -> str | None:
    """The name of an operation that works entry by entry."""
    if operation.name != "custom_jvp_call":
        return operation.name if operation.name in ELEMENTWISE else None
    body = operation.equation.params["call_jaxpr"]
    if not is_entrywise(operation):
        return None
    name, model = _CUSTOM.get(len(body.in_avals), (None, None))
    if model is not None and all(map(_is_float, body.in_avals)):
        ours = Listing(jax.make_jaxpr(model)(*body.in_avals)).operations[-1].equation
        if str(ours.params.get("call_jaxpr")) == str(body):
            return name
    return "custom"


def _hides_nan(operation: Operation) -> bool:
    return hides_nan(operation, map_name(operation) or operation.name)


class _Lowering:
    """The graph so far.

    Attributes:
        node_of: The node of each value of the listing.
        watched: The values from which a NaN can reach an operation that may hide it.
        nan_causes: For those that can be NaN, a node that reads whatever decides where they are.
    """

    def __init__(self, listing: Listing) -> None:
        self.listing, self.avals = listing, listing.avals
        self.nodes: list[Node] = []
        self.node_of: dict[int, int] = {}
        self.known: dict[int, np.ndarray] = {}
        tested = (value for own in listing.operations if _hides_nan(own) for value in own.operands)
        self.watched = {value for own in listing.needed(tested) for value in own.results}
        self.nan_causes: dict[int, int] = {}

    def add(self, node: Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1

    def size(self, value: int) -> int:
        return math.prod(getattr(self.avals[value], "shape", ()))

    def places(self, value: int) -> np.ndarray:
        """Each entry's index in the flat vector, in the value's shape."""
        return np.arange(self.size(value)).reshape(self.avals[value].shape)

    def define(self, value: int, numbers: Any) -> None:
        """Give a value its numbers, if they can be read."""
        if numbers is None or isinstance(numbers, jax.core.Tracer) or not self.real(value):
            self.node_of[value] = self.add(Node("data", self.size(value)))
        else:
            self.known[value] = np.asarray(numbers, self.avals[value].dtype)

    def real(self, *values: int) -> bool:
        return all(_is_real(self.avals[value]) for value in values)

    def node(self, value: int) -> int:
        if value not in self.node_of:
            numbers = self.known[value].astype(float).ravel()
            self.node_of[value] = self.add(Node("constant", numbers.size, detail=numbers))
        return self.node_of[value]

    def linear(self, matrix: Any, *operands: int) -> int:
        matrix = sparse.csr_array(matrix)
        matrix.eliminate_zeros()
        return self.add(Node.linear(matrix, *operands))

    def take(self, node: int, places: np.ndarray) -> int:
        size = self.nodes[node].size
        if np.array_equal(places.ravel(), np.arange(size)):
            return node
        return self.linear(selection(places, size), node)

    def lower(self, operation: Operation) -> None:
        name, equation = operation.name, operation.equation
        rule = None
        if self.real(*operation.operands, *operation.results):
            pure = not equation.effects and "callback" not in name
            if pure and all(value in self.known for value in operation.operands):
                results = run_now(operation, [self.known[value] for value in operation.operands])
                for value, numbers in zip(operation.results, results, strict=True):
                    self.define(value, numbers)
                return
            rule = self._rule(operation)
        nodes = rule and (rule(operation) or self._transposable(operation))
        self.node_of |= zip(operation.results, nodes or self._opaque(operation), strict=True)
        self._follow_nan(operation)

    def _rule(self, operation: Operation) -> Callable[[Operation], list[int] | None]:
        name, floating = operation.name, _is_float(self.avals[operation.results[0]])
        if name in _MOVES and floating:
            return self._move
        if name in ("reduce_max", "reduce_min") and floating:
            return self._extreme
        if name in ("reduce_sum", "cumsum") and floating:
            return self._sum
        return self._product if name == "dot_general" and floating else self._map

    def _opaque(self, operation: Operation) -> list[int]:
        operands = tuple(map(self.node, operation.operands))
        return [self.add(Node("opaque", self.size(r), operands)) for r in operation.results]

    def _follow_nan(self, operation: Operation) -> None:
        """Let an operation that may hide a NaN read its causes, which algebra may cancel."""
        causes = [(v, self.nan_causes[v]) for v in operation.operands if v in self.nan_causes]
        affine = self.nodes[self.node(operation.results[0])].kind == "linear"
        if causes and not affine and _hides_nan(operation):
            for result in operation.results:
                own = (result, self.node(result))
                self.node_of[result] = self._reader(operation, result, [own, *causes])
        for result in self.watched.intersection(operation.results):
            own_causes = [(v, self.node(v)) for v in restricted(operation) if v not in self.known]
            if (causes or own_causes) and self.real(result) and _is_float(self.avals[result]):
                self.nan_causes[result] = self._reader(operation, result, causes + own_causes)

    def _reader(self, operation: Operation, result: int, sources: list[tuple[int, int]]) -> int:
        """Return an unknown function of some nodes, each given with a value of its shape."""
        size, shape = self.size(result), getattr(self.avals[result], "shape", ())
        if not is_entrywise(operation):
            return self.add(Node("opaque", size, tuple(node for _, node in sources)))
        nodes = (self.take(node, np.broadcast_to(self.places(v), shape)) for v, node in sources)
        return self.add(Node("map", size, tuple(nodes), ("whole", None)))

    def _transposable(self, operation: Operation) -> list[int] | None:
        """An operation with no rule here, such as a convolution, if it is linear and not large."""
        moving = [value for value in operation.operands if value not in self.known]
        sides = [[self.avals[v] for v in values] for values in (moving, operation.results)]
        terms = math.prod(sum(aval.size for aval in side) for side in sides)
        floating = all(_is_float(aval) and aval.size for side in sides for aval in side)
        plain = not (operation.equation.effects or "callback" in operation.name)
        if not (floating and plain and 0 < terms <= _MAX_PROBED) or operation.name in _LOOPS:
            return None

        def function(*given: Any) -> list[Any]:
            rest = iter(given)
            return operation.apply(
                [self.known[v] if v in self.known else next(rest) for v in operation.operands]
            )

        nodes = []
        for matrix, offset in affine_maps(function, sides[0]) or ():
            constant = self.add(Node("constant", offset.size, detail=offset))
            whole = sparse.hstack(
                [sparse.csr_array(matrix.astype(float)), sparse.eye_array(offset.size)]
            )
            nodes.append(self.linear(whole, *map(self.node, moving), constant))
        return nodes

    def _map(self, operation: Operation) -> list[int] | None:
        if (name := map_name(operation)) is None:
            return None
        result, values = self.avals[operation.results[0]], operation.operands
        size, floating = math.prod(result.shape), _is_float(result)
        spread = (np.broadcast_to(self.places(v), result.shape) for v in values)
        nodes = list(map(self.take, map(self.node, values), spread))
        numbers = [
            np.broadcast_to(self.known[v], result.shape).ravel() if v in self.known else None
            for v in values
        ]
        if not floating:
            name = "whole"
        elif name == "convert_element_type":
            return nodes
        elif name in _SIGNS:
            return [self.linear(sparse.kron([_SIGNS[name]], sparse.eye_array(size)), *nodes)]
        elif name in ("mul", "div") and (factor := numbers[1]) is not None:
            with np.errstate(all="ignore"):
                factor = factor if name == "mul" else 1 / factor
            return [self.linear(sparse.diags_array(factor, dtype=float), nodes[0])]
        elif name == "mul" and numbers[0] is not None:
            return [self.linear(sparse.diags_array(numbers[0], dtype=float), nodes[1])]
        exponent: Any = {"square": 2, "sqrt": 0.5, "rsqrt": -0.5}.get(name)
        exponent = operation.equation.params["y"] if name == "integer_pow" else exponent
        exponent = numbers[1] if name == "pow" else exponent
        if exponent is not None:
            name, nodes = "power", nodes[:1]
        return [self.add(Node("map", size, operands=tuple(nodes), detail=(name, exponent)))]

    def _move(self, operation: Operation) -> list[int] | None:
        """Run the operation on the entries' own indices, to see where each one goes."""
        positions = range(len(operation.operands))[_MOVES[operation.name]]
        moved = [operation.operands[i] for i in positions]
        indices = [v for i, v in enumerate(operation.operands) if i not in positions]
        nodes = tuple(map(self.node, moved))
        if not all(value in self.known for value in indices):
            if operation.name == "select_n":
                return self._map(operation)
            size, operands = self.size(operation.results[0]), (*nodes, *map(self.node, indices))
            return [self.add(Node("mixing", size, operands=operands, detail=len(nodes)))]
        values, count = [self.known.get(value) for value in operation.operands], 0
        for position, value in zip(positions, moved, strict=True):
            values[position] = (count + self.places(value)).astype(np.int32)
            count += self.size(value)
        if operation.name.startswith("scatter"):
            return [self.linear(self._scattering(operation), *nodes)]
        if operation.name == "gather":
            with jax.core.eval_context():
                results = [np.asarray(operation.apply(values, fill_value=-1)[0])]
            if (results[0] < 0).any():
                return None
        else:
            results = run_now(operation, values)
        return [self.linear(selection(places, count), *nodes) for places in results]

    def _scattering(self, operation: Operation) -> Any:
        """The matrix of a scatter. Its transpose tells each entry where it went."""
        target, indices, updates = operation.operands
        size, dtype = self.size(target), self.avals[target].dtype
        zeros = [np.zeros(self.avals[value].shape, dtype) for value in (target, updates)]
        with jax.core.eval_context():
            _, pullback = jax.vjp(
                lambda a, b: operation.apply([a, self.known[indices], b])[0], *zeros
            )
            homes = pullback((self.places(target) + 1).astype(dtype))
        rows = np.concatenate([np.ravel(home) for home in homes]).astype(int) - 1
        (kept,) = np.nonzero(rows >= 0)
        return sparse.coo_array((np.ones(len(kept)), (rows[kept], kept)), (size, len(rows)))

    def _extreme(self, operation: Operation) -> list[int]:
        (value,), (result,) = operation.operands, operation.results
        homes = np.expand_dims(self.places(result), operation.equation.params["axes"])
        detail = (operation.name, np.broadcast_to(homes, self.avals[value].shape).ravel())
        node = Node("opaque", self.size(result), operands=(self.node(value),), detail=detail)
        return [self.add(node)]

    def _sum(self, operation: Operation) -> list[int] | None:
        (value,), params = operation.operands, operation.equation.params
        places, size = self.places(value), self.size(operation.results[0])
        if operation.name == "reduce_sum":
            rows, columns = (
                np.expand_dims(self.places(operation.results[0]), params["axes"]),
                places,
            )
        else:
            lines = np.moveaxis(places, params["axis"], -1)
            if size * lines.shape[-1] > MAX_TERMS:
                return [self.add(Node("mixing", size, operands=(self.node(value),), detail=1))]
            later, earlier = np.tril_indices(lines.shape[-1])[:: -1 if params["reverse"] else 1]
            rows, columns = lines[..., later], lines[..., earlier]
        return [self.linear(_matrix(1.0, rows, columns, size, places.size), self.node(value))]

    def _product(self, operation: Operation) -> list[int]:
        contracted, batched = operation.equation.params["dimension_numbers"]
        values, size = operation.operands, self.size(operation.results[0])
        sides = []  # each factor's places, as (batch, contracted, free)
        for value, inner, batch in zip(values, contracted, batched, strict=True):
            places = self.places(value)
            groups = (batch, inner, [a for a in range(places.ndim) if a not in (*inner, *batch)])
            shape = [math.prod(places.shape[axis] for axis in group) for group in groups]
            sides.append(places.transpose([a for group in groups for a in group]).reshape(shape))
        out = np.arange(size).reshape(len(sides[0]), sides[0].shape[2], sides[1].shape[2])
        for fixed, other in ((0, 1), (1, 0)):
            if values[fixed] in self.known:
                numbers = self.known[values[fixed]].ravel()[sides[fixed]]
                batch, inner, free = np.nonzero(numbers)
                if len(batch) * sides[other].shape[2] <= MAX_TERMS:
                    matrix = _matrix(
                        numbers[batch, inner, free, None],
                        out.swapaxes(1, 1 + fixed)[batch, free],
                        sides[other][batch, inner],
                        size,
                        self.size(values[other]),
                    )
                    return [self.linear(matrix, self.node(values[other]))]
        if size * sides[0].shape[1] > MAX_TERMS:
            return [self.add(Node("product", size, tuple(map(self.node, values))))]
        *factors, rows = np.broadcast_arrays(
            sides[0][..., None], sides[1][:, :, None], out[:, None]
        )
        nodes = tuple(map(self.take, map(self.node, values), factors))
        terms = self.add(Node("map", rows.size, operands=nodes, detail=("mul", None)))
        return [self.linear(selection(rows, size).T, terms)]


def _matrix(numbers: Any, rows: np.ndarray, columns: np.ndarray, *shape: int) -> Any:
    numbers, rows, columns = map(np.ravel, np.broadcast_arrays(numbers, rows, columns))
    return sparse.coo_array((numbers.astype(float), (rows, columns)), shape)


def lower(
    listing: Listing, data: Sequence[Any], hidden: Collection[int] = ()
) -> tuple[Graph, dict[int, int]]:
    """The graph of a listing, and for each node that an operation gives, its value's number.

    The last inputs are `data`: numbers, or None where they are not known. The rest are variables.
    The `hidden` values count as data that is not known, however they were computed.
    """
    lowering, count = _Lowering(listing), 0
    cut = len(listing.inputs) - len(data)
    for value in listing.inputs[:cut]:
        size = lowering.size(value)
        lowering.node_of[value] = lowering.add(Node("variable", size, detail=count))
        count += size
    for value, numbers in (
        *zip(listing.inputs[cut:], data, strict=True),
        *listing.constants.items(),
    ):
        lowering.define(value, numbers)
    for operation in listing.operations:
        if any(value in hidden for value in operation.results):
            for value in operation.results:
                lowering.define(value, None)
        else:
            lowering.lower(operation)
    size = sum(map(lowering.size, listing.outputs))
    lowering.linear(sparse.eye_array(size), *map(lowering.node, listing.outputs))
    values = {node: value for value, node in reversed(lowering.node_of.items())}
    return Graph(tuple(lowering.nodes), count), values
