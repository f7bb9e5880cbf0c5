"""How a model is read: as a graph or as an outline, what that tells, and what is refused."""

import functools
from typing import NamedTuple

import numpy as np

from jaxbl._analysis import structure
from jaxbl._analysis.degree import degrees
from jaxbl._analysis.sparsity import TooDense
from jaxbl._analysis.structure import Structure
from jaxbl._arrays import round_up
from jaxbl._followers import sparse_convex
from jaxbl._jaxpr.fingerprint import digest
from jaxbl._jaxpr.outline import Outline, outline
from jaxbl._model.flat import Flat
from jaxbl._model.formula import Degree, check_size
from jaxbl._model.joint import joint_of
from jaxbl._model.padding import Padding
from jaxbl._model.standard import Shape, SizeClass
from jaxbl._plan.sizes import LARGE, SMALL
from jaxbl._search.driver import Method
from jaxbl._search.nested import NestedEDA

# Sizes of a model.
_MOST_X, _MOST_Y = 10_000, 100_000  # variables, past which only the matrix-free solver will do
_WIDE = 5000  # of the follower's, from which products with its Hessian beat a sparse factorization
_ROW_SHARE = 8  # variables for each row, down to which the method of multipliers is quick
CLASSES = Shape(4, 6, 2), Shape(8, 12, 4)  # to which both levels of a standard form are padded
_ROUNDED = 8  # past those, each count is rounded up to a multiple of this
_LEADER_ROWS = 64  # the most of a standard form
# Costs of one evaluation of the follower, as its `Outline` counts them.
_DATA = 500  # products, from which it is dense in its data
_HEAVY = 1e4  # from which a population of responses is too dear
_GRAPH = 2e6  # up to which its entries are written out for a proof


class IntegerRefusal(ValueError):
    """A follower's integers are more than a method can take."""


class Facts(NamedTuple):
    """What is known of a model beyond its `Flat` form."""

    convexity: str | None  # how the follower is proven convex
    patterns: str | None  # the key of its `Structure`, if the sparse solvers are to use that
    small: bool
    rivals: bool  # whether a stationary point of a continuous follower's may be no minimum
    boxed: bool  # whether x is not known yet, and the proof needs it to be in its box
    degrees: tuple[Degree, ...] = ()  # of each level, where a solver reads those
    outline: Outline | None = None  # the follower's, if it is solved matrix-free
    composed: bool = False  # whether its weights' signs can then prove it convex
    positive: bool = False  # whether that proof knows y to be at 0 or above
    blocks: str | None = None  # the digest of a convex follower's blocks, if it has several
    padding: Padding | None = None  # if a standard form is searched in its place
    standard: bool = False  # whether it is such a form
    copied: bool = False  # whether y is several hostile copies of a priced follower

    @property
    def sparse(self) -> bool:
        return self.patterns is not None

    @property
    def lifted(self) -> bool:
        """A quadratic that is convex only as a whole need not be so in its lifted sums."""
        return self.convexity == "terms"


@functools.lru_cache(maxsize=64)
def _patterns(flat: Flat, lift: bool) -> str | None:
    try:
        known = structure.read(flat, lift)
        _ = sparse_convex.form_of(known).system, joint_of(known).form
    except TooDense:
        return None
    return known.key


@functools.lru_cache(maxsize=64)
def _outlined(flat: Flat, nested: bool) -> Facts | None:
    """The facts for the matrix-free solver, if it can take the follower at all."""
    player = flat.players[0]
    if not nested or flat.is_game or flat.integers or flat.uses_multipliers or flat.stated:
        return None
    if flat.size <= SMALL and not any(a.ndim > 1 for a in player.listing.avals):  # it has no data
        return None
    found = outline(player.listing, player.listing.inputs[1], player.numbers)
    if found.degree <= 1 or not player.differentiable:
        return None
    composed = not found.rough and flat.composition(found).may_be_convex(player.numbers)
    return Facts(None, None, False, not composed, False, outline=found, composed=composed)


def _has_few_rows(flat: Flat, found: Outline) -> bool:
    """Without a ridge, rows make vertices and ties, which the interior-point methods are for."""
    return not flat.rows or (found.ridge and _ROW_SHARE * flat.rows <= flat.y.size)


def _prefers_products(flat: Flat, found: Outline, composed: bool) -> bool:
    """Whether the follower is solved matrix-free, whatever its graph might prove."""
    if flat.x.size > _MOST_X or flat.y.size > _MOST_Y:
        return True
    if flat.x.integer.any() or not _has_few_rows(flat, found):
        return False
    if not composed:
        return found.work > _GRAPH and not flat.rows
    data, heavy = found.products >= _DATA, found.work >= _HEAVY
    if flat.size <= SMALL or flat.rows:
        return data and heavy
    return flat.y.size >= _WIDE or (data and (found.ridge or found.degree > 2 or heavy))


def _falls_to_products(flat: Flat, found: Outline, composed: bool, convexity: str | None) -> bool:
    """Whether it is, given what its graph has proven."""
    if convexity:
        return not flat.rows and found.products >= _HEAVY and not flat.x.integer.any()
    if composed:
        curved = found.ridge or found.coupled or not found.kinks
        return curved and _has_few_rows(flat, found) and (flat.size > SMALL or found.products > 0)
    # Several starts find a better minimum than one does, for as long as they are affordable.
    dear = flat.y.size > (LARGE if found.rough or found.degree <= 2 else SMALL)
    return not flat.rows and ((found.coupled and dear) or flat.y.size > _WIDE)


def reads_graph(flat: Flat, method: Method | None) -> bool:
    """Whether the plan depends on the follower's graph. A model too large for that is refused."""
    known = _outlined(flat, isinstance(method, NestedEDA | None))
    if known and known.outline and _prefers_products(flat, known.outline, known.composed):
        return False
    _check_sizes(flat)
    return True


def takes_curved_rows(flat: Flat, method: Method | None) -> bool:
    """Whether a proof may cover curved rows, and kinks that are lifted.

    In a small model several starts cost little, and need no multipliers. The matrix-free solver
    keeps the convex followers that have a ridge or are dense in their data.
    """
    if flat.size <= SMALL or flat.integers or not isinstance(method, NestedEDA | None):
        return False
    known = _outlined(flat, True)
    if not (known and known.outline and known.composed):
        return True
    dense = known.outline.ridge or known.outline.coupled
    return not (dense and _falls_to_products(flat, known.outline, True, None))


def keeps_joined(flat: Flat, facts: Facts, method: Method | None) -> bool:
    """Whether independent followers are solved as one. If not convex, each needs its own starts."""
    one = facts.convexity or flat.integers or flat.source.problem.pessimistic
    return isinstance(method, NestedEDA | None) and bool(one)


def check_integers(flat: Flat, method: Method) -> None:
    if flat.integers is None:
        return
    if not isinstance(method, NestedEDA):
        raise IntegerRefusal(
            "The follower has integer variables, and so no KKT conditions for this method. "
            "Use method=jaxbl.NestedEDA() or jaxbl.Exact()."
        )
    if obstacle := flat.integers.obstacle:
        raise IntegerRefusal(
            f"NestedEDA cannot take this model: {obstacle}. Narrow the follower's Boxes, or for a "
            "linear model use method=jaxbl.Exact() (on the command line, --method exact)."
        )


def _check_sizes(flat: Flat) -> None:
    advice = (
        "Reduce the model. Only NestedEDA goes further, over one follower that is continuous and "
        "not linear, and with a leader that uses no multipliers."
    )
    check_size("leader variables", flat.x.size, _MOST_X, advice)
    check_size("follower variables", flat.y.size, _MOST_Y, advice)


def facts(
    flat: Flat, convexity: str | None, method: Method | None = None, boxed: bool = False
) -> Facts:
    """With `boxed`, the proof of `convexity` holds only for an x in its box."""
    known = _outlined(flat, isinstance(method, NestedEDA | None))
    if known and known.outline:
        if not reads_graph(flat, method):
            return known._replace(positive=flat.y.positive)
        if _falls_to_products(flat, known.outline, known.composed, convexity):
            return known._replace(convexity=convexity, boxed=boxed, positive=flat.y.positive)
    return general_facts(flat, convexity, method, boxed)


def _padding(flat: Flat) -> Padding | None:
    """For a small model with a convex follower: if it has quadratic objectives over linear rows."""
    levels, own = (flat.leader, *flat.players), SizeClass.of(flat)
    if flat.integers or flat.x.integer.any() or own.leader.rows > _LEADER_ROWS:
        return None
    for level in levels:
        found = degrees(level.graph, level.role_of != "")
        if found[0] > 2 or (found[1:] > 1).any() or level.kinks:
            return None
    rounded = (Shape(*(round_up(count, _ROUNDED) for count in shape)) for shape in own.shapes)
    fitting = [(shape, shape) for shape in CLASSES if (np.array(own.shapes) <= shape).all()]
    leader, follower = fitting[0] if fitting else rounded
    return Padding(own, own._replace(leader=leader, follower=follower))


STANDARD = Facts("coefficients", None, small=True, rivals=False, boxed=False, standard=True)


def general_facts(
    flat: Flat, convexity: str | None, method: Method | None = None, boxed: bool = False
) -> Facts:
    """Those for any solver but the matrix-free one."""
    _check_sizes(flat)
    small = flat.size <= SMALL
    if small and boxed:  # several starts cost little, and serve any x
        convexity, boxed = None, False
    wanted = not (small or flat.integers) and isinstance(method, NestedEDA | None)
    patterns = _patterns(flat, convexity == "terms") if convexity and wanted else None
    rivals = not (convexity or flat.is_game or flat.integers)
    kinds = tuple(level.degree for level in (*flat.players, flat.leader))
    split = convexity and not flat.integers and flat.players[0].blocks.number > 1
    blocks = digest(flat.players[0].blocks) if split else None
    padding = _padding(flat) if small and convexity and isinstance(method, NestedEDA) else None
    return Facts(convexity, patterns, small, rivals, boxed, kinds, blocks=blocks, padding=padding)


@functools.lru_cache(maxsize=64)
def has_sparse_kkt(known: Structure | None) -> bool:
    """Whether the single-level problem can be differentiated, and is sparse enough to factor."""
    if known is None or not known.flat.leader.differentiable:
        return False
    try:
        return joint_of(known).form.system.size > 0
    except TooDense:
        return False


def pessimistic_obstacle(flat: Flat, method: Method | None = None) -> str | None:
    if flat.is_game:
        return "its followers interact, and the worst of their equilibria cannot be bounded"
    if flat.uses_multipliers:
        return "its leader uses multipliers, and only ties in y are turned against it"
    if not flat.leader.differentiable:
        return "the search for the worst response needs the gradient of the leader's functions"
    if not isinstance(method, NestedEDA | None):
        return f"{type(method).__name__} lets the leader choose y. Use NestedEDA or Exact"
    return None


def check_pessimistic(flat: Flat, method: Method | None = None) -> None:
    if cause := pessimistic_obstacle(flat, method):
        raise ValueError(f"pessimistic=True cannot take this model: {cause}. Or leave it out.")
