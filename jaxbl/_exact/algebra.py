"""A model as polynomials, if it is one that can be proven. Otherwise, the reason why not."""

import collections
import math
from collections.abc import Container, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxbl._analysis import curvature
from jaxbl._analysis.structure import is_semidefinite
from jaxbl._exact import polynomial
from jaxbl._exact.expansion import Expansion
from jaxbl._exact.polynomial import Monomial, Polynomial, gradient, minus, variable
from jaxbl._exact.symbols import Curve, Kink, Symbols, Unknown
from jaxbl._model.flat import Flat, Multipliers
from jaxbl._model.formula import Formula
from jaxbl._model.layout import Layout
from jaxbl._model.problem import followers

_LINEAR_HINT = " Write it with jnp.maximum, jnp.minimum or jnp.abs if you can."
_SWITCHES = ("select_n", "convert_element_type", "sign", "cond")
_ADVICE = (
    "It proves a linear or convex quadratic follower with rows of those kinds, under a leader "
    "of degree two or less. Use method=jaxbl.NestedEDA() for other models."
)


class Functions(NamedTuple):
    objective: Polynomial  # minimised
    inequalities: list[Polynomial]
    equalities: list[Polynomial]

    @property
    def rows(self) -> list[Polynomial]:
        return self.inequalities + self.equalities

    @property
    def outputs(self) -> list[Polynomial]:
        return [self.objective, *self.rows]


class Player(NamedTuple):
    """A follower. Each kink in its own variables is one more of them, above each of its pieces."""

    functions: Functions  # the rows for those pieces come after the user's inequalities
    choices: list[int]  # its entries of y
    kinks: list[int]
    multipliers: tuple[list[int], list[int]]  # the variables for the user's rows of each kind
    integer: bool  # whether any of its choices is

    @property
    def curved(self) -> list[int]:
        """The multipliers of its quadratic rows."""
        own, pairs = (
            {*self.choices, *self.kinks},
            zip(self.functions.inequalities, self.multipliers[0], strict=False),
        )
        return [multiplier for row, multiplier in pairs if polynomial.degree(row, own) > 1]


class Algebra(NamedTuple):
    """The first symbols are x, y and the multipliers."""

    symbols: Symbols
    leaders: int  # how many entries x has
    leader: Functions
    players: list[Player]
    eps: float  # of the precision in which a point is returned

    def at(self, x: np.ndarray) -> "Algebra":
        """With the leader's choice fixed."""
        symbols = self.symbols.copy()
        symbols.low[: len(x)] = symbols.high[: len(x)] = x.tolist()
        symbols.integer[: len(x)] = [False] * len(x)
        return self._replace(symbols=symbols)


class Refusal(ValueError):
    """A model that cannot be proven."""

    def __init__(self, cause: str, advice: str = _ADVICE) -> None:
        super().__init__(f"Exact cannot take this model: {cause} {advice}")
        self.cause = cause


def _refusal(subject: str, fault: str, operation: str | None = None) -> Refusal:
    cause = f", because of its `{operation}`" if operation else ""
    return Refusal(f"{subject} {fault}{cause}.{_LINEAR_HINT * (operation in _SWITCHES)}")


class _Reader:
    """One level's expansion, with the checks on it."""

    def __init__(self, role: str, expansion: Expansion, *outputs: Sequence[int]) -> None:
        """`outputs` has the places of its objective, its inequalities and its equalities."""
        self.role, self.expansion, self.symbols = role, expansion, expansion.symbols
        (objective,), *rows = ([expansion.outputs[i] for i in places] for places in outputs)
        self.functions, self.places = Functions(objective, *rows), outputs

    @staticmethod
    def of(formula: Formula, args: Sequence[Any], symbols: Symbols) -> "_Reader":
        ends = np.cumsum([0, 1, formula.inequalities, formula.equalities])
        return _Reader(formula.role, Expansion(formula, args, symbols), *map(range, ends, ends[1:]))

    def named(self) -> dict[str, list[Polynomial]]:
        objective, *rows = self.functions
        subjects = (f"the {self.role}'s {name}" for name in Functions._fields)
        return dict(zip(subjects, ([objective], *rows), strict=True))

    def check_numbers(self, subject: str, polynomials: list[Polynomial]) -> None:
        """A row may be infinitely well met."""
        for terms in polynomials:
            slack = subject.endswith("inequalities") and terms.get(()) == -math.inf
            if not slack and not all(map(math.isfinite, terms.values())):
                raise ValueError(
                    f"Exact found NaN or infinity among the coefficients of {subject}. "
                    "Check args, and the arrays that the function closes over."
                )

    def check_degree(
        self, subject: str, polynomials: list[Polynomial], limit: int, own: Container[int] | None
    ) -> None:
        """In the variables `own`, or in all. Only a coefficient may hold a smooth function."""
        fault = "is not linear" if limit == 1 else "is not linear or quadratic"
        fault += "" if own is None else " in y"
        pieces: list[Polynomial] = []
        for index in self.symbols.needed(polynomials):
            definition = self.symbols.definitions[index]
            counted = own is None or index in own
            if isinstance(definition, Unknown) and not counted:
                raise _refusal(
                    subject, "has a coefficient that SCIP cannot read", definition.operation
                )
            if counted and not isinstance(definition, Kink):
                raise _refusal(subject, fault, definition.operation)
            curved = any(polynomial.degree(p, own) > 1 for p in definition.pieces)
            if curved and own is not None and counted:
                raise _refusal(subject, "has a kink between curved pieces", definition.operation)
            pieces += definition.pieces
        for terms in polynomials + pieces:
            for monomial in terms:
                if polynomial.degree({monomial: 1.0}, own) > limit:
                    raise _refusal(subject, fault, self.expansion.made_by.get(monomial))


def unpressed(symbols: Symbols, kinks: Container[int], functions: Functions) -> set[int]:
    """The kinks whose rise may help the objective or a row. The others settle onto their pieces."""
    found = {v for v in polynomial.variables(functions.equalities) if v in kinks}
    for terms in [functions.objective, *functions.inequalities]:
        found |= {
            v for v, slope in gradient(terms, kinks).items() if symbols.interval(slope)[0] < 0
        }
    for index, definition in reversed(symbols.definitions.items()):
        for piece in definition.pieces if index in kinks or isinstance(definition, Curve) else ():
            exact = index in found or isinstance(definition, Curve)
            slopes = gradient(piece, kinks).items()
            found |= {v for v, slope in slopes if exact or symbols.interval(slope)[0] < 0}
    return found


def is_convex(objective: Polynomial, own: list[int], symbols: Symbols) -> bool:
    """Whether the Hessian is semidefinite at its least, and only grows from there."""
    place = {v: i for i, v in enumerate(own)}
    entries: dict[Monomial, list[tuple[float, int, int]]] = collections.defaultdict(list)
    for row, slope in gradient(objective, place).items():
        for column, second in gradient(slope, place).items():
            for factor, coefficient in second.items():
                entries[factor].append((coefficient, place[row], place[column]))
    least = sparse.csc_array((len(own), len(own)))
    for factor, triples in entries.items():
        values, *places = zip(*triples, strict=True)
        matrix = sparse.csc_array((values, places), least.shape)
        low, high = symbols.interval({factor: 1.0})
        rising = low == high or is_semidefinite(matrix)
        end = low if rising else high
        if not (math.isfinite(end) and (rising or is_semidefinite(-matrix))):
            return False
        least += end * matrix
    return is_semidefinite(least)


def _check_integer(level: _Reader, own: set[int]) -> None:
    """Only then do finitely many clauses state an integer follower."""
    symbols, (objective, *_) = level.symbols, level.functions
    for monomial in objective:
        factors = [v for v in monomial if v in own]
        if len(factors) > 1 and not symbols.are_whole(factors):
            fault = "is not linear in its continuous variables, which stand beside integers"
            cause = level.expansion.made_by.get(monomial)
            raise _refusal(f"the {level.role}'s objective", fault, cause)
    rows = [row for row in level.functions.rows if own.intersection(polynomial.variables([row]))]
    rows += [variable(v) for v in symbols.needed([objective]) if v in own]
    sliding = not symbols.are_whole(symbols.sources(rows) - own)
    products = (m for terms in level.functions.outputs for m in terms if not own.issuperset(m))
    if sliding and any(v in own and not symbols.integer[v] for m in products for v in m):
        raise Refusal(
            f"the {level.role} has integer variables, a continuous variable of the leader or of a "
            "rival enters its rows or kinks, and the others set a coefficient of one of its own "
            "continuous variables.",
            "Make that variable integer, in steps as fine as you need, or use "
            "method=jaxbl.NestedEDA() for a certified point.",
        )


def _check_convex(level: _Reader, choices: list[int], kinks: list[int]) -> None:
    symbols, graph, own = level.symbols, level.expansion.graph, {*choices, *kinks}
    for (subject, polynomials), places in zip(level.named().items(), level.places, strict=True):
        for terms, place in zip(polynomials, places, strict=True):
            squares = [m for m in terms if polynomial.degree({m: 1.0}, own) == 2]
            if not squares or is_convex(terms, choices + kinks, symbols):
                continue
            box = (np.array(side[: graph.variables]) for side in (symbols.low, symbols.high))
            counted = np.isin(range(graph.variables), choices)
            if kinks or not curvature.is_convex(graph.outputs([place]), counted, *box):
                cause = level.expansion.made_by.get(min(squares, key=terms.__getitem__))
                raise _refusal(subject, "is not proven convex in y", cause)


def _player(level: _Reader, number: int, choices: list[int], multipliers: Any) -> Player:
    symbols, functions = level.symbols, level.functions
    own = {v for v, movers in enumerate(symbols.movers) if number in movers}
    # What the follower cannot change does not matter, whatever it is.
    objective = {m: c for m, c in functions.objective.items() if own.intersection(m)}
    level.functions = functions = functions._replace(objective=objective)
    integer = any(symbols.integer[v] for v in choices)
    limits = (2, 1 if integer else 2, 1)
    for (subject, polynomials), limit in zip(level.named().items(), limits, strict=True):
        level.check_numbers(subject, polynomials)
        level.check_degree(subject, polynomials, limit, own)
    kinks = [v for v in symbols.needed(functions.outputs) if v in own]
    if bad := unpressed(symbols, set(kinks), functions):
        subject = next(s for s, p in level.named().items() if max(bad) in symbols.needed(p))
        raise _refusal(subject, "is not convex in y", symbols.definitions[max(bad)].operation)
    if integer:
        _check_integer(level, own)
    else:
        _check_convex(level, choices, kinks)
    above = [minus(p, variable(v)) for v in kinks for p in symbols.definitions[v].pieces]
    functions = functions._replace(inequalities=functions.inequalities + above)
    return Player(
        functions=functions, choices=choices, kinks=kinks, multipliers=multipliers, integer=integer
    )


def _leader(level: _Reader) -> Functions:
    for subject, polynomials in level.named().items():
        level.check_numbers(subject, polynomials)
        level.check_degree(subject, polynomials, 2, None)
    return level.functions


def _followers(flat: Flat, args: Sequence[Any], symbols: Symbols) -> Iterator[_Reader]:
    """Those that were joined are expanded together, and then told apart."""
    if flat.stated is None:
        yield from (_Reader.of(formula, args, symbols) for formula in flat.players)
        return
    each, roles = flat.stated.outputs, list(followers(flat.source.problem))
    rows = (Layout(own).size for kind in Multipliers._fields for own in each.written.outputs[kind])
    ends = np.cumsum([0, *[1] * len(roles), *rows])
    expansion, spans = Expansion(each, args, symbols), list(map(range, ends, ends[1:]))
    yield from (_Reader(role, expansion, *spans[i :: len(roles)]) for i, role in enumerate(roles))


def read(
    flat: Flat, args: Sequence[Any], *, x: Any = None, leader: bool = True, eps: float = 0.0
) -> Algebra:
    """The model for these leaves of `args`: at any x or at one, with its leader or without."""
    symbols, box = Symbols(), (flat.x.low, flat.x.high) if x is None else (x, x)
    for bounds in zip(*box, flat.x.integer & (x is None), strict=True):
        symbols.add(*bounds)
    movers = [frozenset([player]) for player in flat.player_of.tolist()]
    for column in zip(
        flat.y.low.tolist(), flat.y.high.tolist(), flat.y.integer, movers, strict=True
    ):
        symbols.add(*column)
    signed = iter([symbols.add(0) for _ in range(flat.inequalities)])
    free = iter([symbols.add() for _ in range(flat.rows - flat.inequalities)])

    players = []
    for number, level in enumerate(_followers(flat, args, symbols)):
        choices = (flat.x.size + np.flatnonzero(flat.player_of == number)).tolist()
        kinds = zip((signed, free), level.places[1:], strict=True)
        multipliers = tuple([next(kind) for _ in places] for kind, places in kinds)
        players.append(_player(level, number, choices, multipliers))
    ours = _leader(_Reader.of(flat.leader, args, symbols)) if leader else Functions({}, [], [])
    return Algebra(symbols=symbols, leaders=flat.x.size, leader=ours, players=players, eps=eps)
