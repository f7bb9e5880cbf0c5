"""The plan: every rule and size threshold that picks a solver, each with its reason."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxbl._analysis import curvature, structure
from jaxbl._analysis.degree import degrees
from jaxbl._analysis.sparsity import TooDense
from jaxbl._analysis.structure import Structure
from jaxbl._arrays import round_up
from jaxbl._certificate.evidence import Evidence
from jaxbl._followers import sparse_convex
from jaxbl._followers.blockwise import Blockwise
from jaxbl._followers.convex import DenseConvex
from jaxbl._followers.multistart import MultiStart
from jaxbl._followers.newton_cg import NewtonCG
from jaxbl._followers.simplex import Simplex
from jaxbl._followers.sparse_convex import SparseConvex
from jaxbl._followers.ties import DenseTies, SparseTies
from jaxbl._jaxpr.fingerprint import digest
from jaxbl._jaxpr.outline import Outline, outline
from jaxbl._model.flat import Flat
from jaxbl._model.formula import Degree, check_size
from jaxbl._model.joint import joint_of
from jaxbl._model.padding import Padding
from jaxbl._model.standard import Shape, SizeClass
from jaxbl._model.tilting import Tilt
from jaxbl._parts import FollowerSolver, Refiner, Sampler, Ties
from jaxbl._refiners import descent, paths
from jaxbl._refiners.branching import BranchAndBound
from jaxbl._refiners.descent import Descent
from jaxbl._refiners.hypergradient import Hypergradient
from jaxbl._refiners.indifference import Indifference
from jaxbl._refiners.linearized import Linearized
from jaxbl._refiners.penalty import PenaltyPath
from jaxbl._refiners.pieces import Pieces
from jaxbl._refiners.relaxed_kkt import RelaxedKKT
from jaxbl._refiners.safe_side import SafeSide
from jaxbl._search.driver import Method
from jaxbl._search.elite import Elite
from jaxbl._search.gaussian import Gaussian
from jaxbl._search.nested import NestedEDA
from jaxbl._search.stopping import Descents, Patience, StoppingRule, Work
from jaxbl._solvers.form import Form

# Sizes of a model.
SMALL = 24  # variables and follower rows: sampling covers the box, and dense steps cost little
SLOW = 50  # of the follower's, from which several starts for each x take minutes
LARGE = 128  # of the follower's, past which a solve is too dear to spend freely
_ACTIVE_SET = 64  # of the follower's, up to which the active-set method beats the sparse solver
_SUBGRADIENT = 128  # variables, up to which the subgradient method's metric is affordable
_DENSE_WORK = 4e8  # variables² × (variables + rows), up to which a Newton system is written out
_JACOBIAN = 1e7  # the most entries of a dense derivative of the response
_PAIRS = 4  # complementary pairs for each leader variable, beyond which the pieces are tiny
_BRANCHING = 128  # such pairs in all, up to which branch and bound gains more than it costs
_MOST_X, _MOST_Y = 10_000, 100_000  # variables, past which only the matrix-free solver will do
_WIDE = 5000  # of the follower's, from which products with its Hessian beat a sparse factorization
_FEW = 16  # of the leader's, up to which many descents can cover its box
_COVERED = 3  # and up to which samples find the best of many small pieces sooner than paths do
_ROW_SHARE = 8  # variables for each row, down to which the method of multipliers is quick
_CHOLESKY, _CHOLESKY_WORK = 128, 3e7  # variables, and those times `Outline.work`, for a dense step
_RIVALS = 64  # the candidates nearest to being chosen that a refinement holds off, at least
_LU = 256  # the most rows of a derivative's matrix that the matrix-free solver writes out
_CLASSES = Shape(4, 6, 2), Shape(8, 12, 4)  # to which both levels of a standard form are padded
_ROUNDED = 8  # past those, each count is rounded up to a multiple of this
_STRICT = 512  # variables, up to which a dense Hessian's eigenvalues may prove a response unique
_LEADER_ROWS = 64  # the most of a standard form
# Costs of one evaluation of the follower, as its `Outline` counts them.
_DATA = 500  # products, from which it is dense in its data
_HEAVY = 1e4  # from which a population of responses is too dear
_GRAPH = 2e6  # up to which its entries are written out for a proof
_ROUNDS, _ROUND_WORK = 10, 3e7  # the most responses in a lane's generation, and their work together
# Costs of a sparse Newton step, in the unit of `Elimination.cost`.
_CHEAP = 1e5  # a smooth follower's penalty paths are worth a try
_DEAR = 3e5  # it gets fewer lanes, and shorter generations
_SOLVE = 30  # steps, about, in a response
# Lanes.
WIDER = 8  # times as many on an accelerator, where a kernel costs its launch
_CHUNK_NUMBERS = 2**22  # about how many numbers one chunk's largest array may hold
_CHUNK_LANES = 1024  # wider chunks leave a CPU's cache, and wait longer for their slowest lane
_SPARSE_CHUNK = 32  # the same for the sparse solver
_SPARSE_NUMBERS = 2**27  # that its lanes may hold together on one device
_MAX_NUMBERS = 2**29  # in a whole population
_SOLVES = 1024  # that the members of a population should take together
_ISLANDS, _ISLAND_LANES = 4, 24  # the most islands, and the lanes that each needs to learn from
_PIVOTED = 32  # in the population of a standard form
_SAMPLES_PER_TRIAL = 32  # where samples do the searching, this many count as one refinement

Reasons = dict[str, str]  # for each line of `explain`: what was picked, and why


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


class Newton(NamedTuple):
    """Settings of the general interior-point method. What is not dense uses conjugate gradients."""

    dense: bool  # on the follower's problem
    dense_joint: bool  # on the single-level problem
    dense_leader: bool  # on the leader's, along a linearised response
    dense_reduced: bool  # on the same along the true response, for the derivative of an optimum
    subgradient: bool  # whether a subgradient method finishes its stalls at kinks
    starts: int  # the fewest local solves behind a multi-start certificate


class Budget(NamedTuple):
    lanes: int = 1  # in a generation: a whole number of chunks
    chunk: int = 1  # answered at once


class Search(NamedTuple):
    """The parts of `NestedEDA`."""

    sampler: Sampler
    refiners: tuple[Refiner, ...]
    stopping: StoppingRule
    period: int  # generations between two that refine, and check their best sample
    step_cost: float  # of a Newton step in one sample's lane
    rounds: int = 1  # of samples in a generation


class Plan(NamedTuple):
    """All choices for one model, method and kind of device. It is the key of a compiled program."""

    facts: Facts
    follower: FollowerSolver
    ties: Ties | None  # what breaks them in the leader's favour
    tilt: Tilt | None  # or against it
    newton: Newton
    active_set: bool  # whether `respond` first tries the active-set method
    sequential: bool  # whether a `vmap` of `respond` solves one instance after another
    envelope: bool  # whether the envelope theorem gives the derivative of the follower's value
    accelerated: bool  # whether lanes are cheap, and the tests of loops dear
    budget: Budget
    searching: Search | None

    @property
    def search(self) -> Search:
        assert self.searching is not None
        return self.searching


def _size(flat: Flat) -> int:
    return flat.y.size + flat.rows


def _is_dense(variables: int, rows: int) -> bool:
    return variables**2 * (variables + rows) <= _DENSE_WORK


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
    fitting = [(shape, shape) for shape in _CLASSES if (np.array(own.shapes) <= shape).all()]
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


def is_slow(flat: Flat, plan: Plan) -> bool:
    """Whether a large model has fallen to a solver that will take long on it."""
    return _size(flat) >= SLOW and not (plan.facts.sparse or plan.facts.outline or flat.integers)


def _newton(flat: Flat) -> Newton:
    rows = flat.leader.inequalities + flat.leader.equalities
    return Newton(
        dense=_is_dense(flat.y.size, flat.rows),
        dense_joint=_is_dense(flat.size, rows + 2 * _size(flat)),
        dense_leader=_is_dense(flat.x.size, rows),
        dense_reduced=flat.x.size + rows <= _LU,
        subgradient=flat.y.size <= _SUBGRADIENT,
        starts=1 if flat.only_integers else 8 if _size(flat) > LARGE else 64,
    )


def _newton_cg(flat: Flat, facts: Facts, found: Outline) -> tuple[FollowerSolver, str]:
    dense = flat.y.size <= _CHOLESKY and flat.y.size * found.work <= _CHOLESKY_WORK
    convex = bool(facts.convexity) or facts.composed
    cause = "proven convex" if facts.convexity else "convex while its weights are not negative"
    steps = "Cholesky steps" if dense else "conjugate gradients"
    reason = f"Newton's method with {steps}, from the last response, since it has few rows or none "
    reason += f"and is {cause}" if convex else "and is too dear for several starts"
    if found.rough or (found.kinks and not convex):
        reason += ". It may stall at its kinks; a smooth form, such as softplus for relu, is safer"
    dense_kkt = dense and _size(flat) + found.slopes <= _LU
    evidence = Evidence.BOUND if convex else Evidence.LOCAL
    return NewtonCG(evidence, bool(facts.convexity), dense, dense_kkt), reason


def _follower(flat: Flat, facts: Facts, proposals: bool) -> tuple[FollowerSolver, str]:
    if facts.outline:
        return _newton_cg(flat, facts, facts.outline)
    if flat.integers and (own := flat.integers.candidates):
        sizes = f"{own.blocks.number:,} blocks with up to {own.table.shape[1]:,} candidates"
        return Blockwise(), f"enumeration by block, since its integers fall into {sizes}"
    if flat.integers:
        evidence = (
            Evidence.ENUMERATION if flat.only_integers or facts.convexity else Evidence.STARTS
        )
        count = f"{flat.integers.combinations:,.0f}"
        return MultiStart(evidence), f"enumeration, since its integers have {count} combinations"
    if facts.standard or facts.padding:
        return Simplex(), "pivoting, since it is proven convex and its matrices are small and fixed"
    if facts.sparse:
        reason = "sparse interior point, since it is proven convex"
        return SparseConvex(proposals, tries=1), reason
    if facts.convexity:
        size = (
            f"the model has at most {SMALL} variables and rows"
            if facts.small
            else "no sparse solver takes it"
        )
        reason = f"general interior point, since it is proven convex and {size}"
        return DenseConvex(proposals, tries=1 if _size(flat) > LARGE else 4), reason
    reason = "local solves from several starts, since it is not proven convex over linear rows"
    return MultiStart(Evidence.STARTS), reason


def _wants_paths(known: Structure) -> bool:
    """Whether paths can find what descents cannot: a vertex, or a tie that the leader cares about.

    A large smooth follower's programs are dear, so it gets paths only for such ties.
    """
    flat, form = known.flat, sparse_convex.form_of(known)
    polyhedron = flat.rows > 0 and flat.players[0].degree.linear_rows
    vertices = flat.quadratic or (polyhedron and form.system.cost < _CHEAP)
    return (vertices or paths.minds_ties(known)) and has_sparse_kkt(known)


def _paths_suffice(known: Structure) -> bool:
    """Whether the paths' programs model the problem well enough that descents would add nothing.

    Over a mostly curved follower that takes a convex leader, and few pieces to cross.
    """
    joint, flat = joint_of(known), known.flat
    quadratic = known.leader.degrees("x", "y", "multipliers", "sum")[0] <= 2
    curved = sparse_convex.form_of(known).hessian.matrix.diagonal().mean() > 0.5
    curved |= known.follower.sums > 0
    easy = not curved or (known.convex_leader and len(joint.duals) <= _PAIRS * flat.x.size)
    return bool(joint.polyhedral and quadratic and easy)


def _can_branch(known: Structure) -> bool:
    """Whether a relaxation of complementarity gives a bound, and the tree is likely to end."""
    joint = joint_of(known)
    convex = known.convex_leader and _paths_suffice(known) and not known.flat.x.integer.any()
    return bool(convex and 0 < len(joint.duals) <= _BRANCHING)


def _descents_suffice(known: Structure) -> bool:
    """Whether paths would only add to the compilation: x is few, and the response is curved."""
    flat = known.flat
    if flat.quadratic or flat.x.size > _FEW or flat.x.integer.any():
        return False
    vertices = flat.players[0].degree.linear_rows  # at which multipliers are not unique
    return not (paths.reads_flat_response(known) or (flat.uses_multipliers and vertices))


def _can_descend(known: Structure) -> bool:
    try:
        return bool(known.flat.x.continuous.any()) and descent.form_of(known)[0].system.size > 0
    except TooDense:
        return False


def _ties(
    flat: Flat, facts: Facts, known: Structure | None, newton: Newton
) -> tuple[Ties | None, str]:
    if facts.outline:
        return (
            None,
            "not broken, since this solver finds one response. A ridge term makes it unique",
        )
    if known is not None:
        if _wants_paths(known):
            return SparseTies(), "a sparse program on the response's piece, to favour the leader"
        if paths.minds_ties(known):
            return None, "not broken, since the single-level problem is too dense"
        return None, "not broken, since the leader reads only what the follower's objective curves"
    if flat.only_integers:
        return None, "the enumeration breaks them, to favour the leader"
    plain = facts.small and facts.convexity and not (flat.uses_multipliers or flat.integers)
    if plain and flat.quadratic and structure.is_strictly_convex(flat):
        return None, "none, since the follower is strictly convex"
    if flat.is_game or not newton.dense_joint:
        cause = "there are several followers" if flat.is_game else "the model is too large"
        return None, f"not broken by respond, since {cause}"
    return DenseTies(), "a local solve of the single-level problem, to favour the leader"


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


def _tilt(flat: Flat, facts: Facts) -> tuple[Tilt | None, str]:
    """How ties are turned against the leader."""
    leader = flat.leader
    outputs = np.arange(1 + leader.inequalities + leader.equalities)
    if facts.outline:
        reads = (outputs == 0) | leader.rows_read_response
        concave = straight = priced = False
    else:
        in_y = leader.role_of == "y"
        degree = degrees(leader.graph, in_y)
        curved = curvature.curvatures(leader.graph, in_y, *map(np.asarray, flat.bounds[:2]))[-1][1]
        concave = bool(np.where(outputs > leader.inequalities, degree <= 1, curved <= 0).all())
        reads, plain = degree > 0, flat.quadratic and not flat.integers and flat.y.size <= _STRICT
        if not reads.any():
            return None, "none matter, since the leader does not read y"
        if plain and structure.is_strictly_convex(flat):
            return None, "none, since the follower is strictly convex"
        player, sliding = flat.players[0], np.append(flat.x.continuous, flat.y.free)
        straight = bool(player.degree.linear or not flat.y.continuous.any())
        priced = straight and bool(degrees(player.graph, sliding)[0] > 1)
    rows = outputs[reads & (outputs > 0)].tolist()
    tilt = Tilt(
        inequalities=tuple(row for row in rows if row <= leader.inequalities),
        equalities=tuple(row for row in rows if row > leader.inequalities),
        linear=bool(facts.outline or (facts.sparse and _size(flat) >= SLOW and not concave)),
        curved=not straight,
        priced=priced,
    )
    if tilt.linear:
        return tilt, (
            "the worst response is sought only at the search's best x, by a local ascent, since "
            "the follower is large and the leader is not proven concave in y"
        )
    copies = f"; its rows in y get copies of their own ({len(tilt.outputs) - 1:,})" * bool(rows)
    return tilt, f"a hostile follower works against the leader, since it is pessimistic{copies}"


def _safe_side(facts: Facts, tilt: Tilt | None) -> Callable[[PenaltyPath], Refiner] | None:
    """Paths end among ties. One hostile follower keeps them safe, but none or several do not."""
    if facts.copied or (tilt and tilt.priced):
        return functools.partial(SafeSide, hostile=facts.copied)
    return None


def _dense_budget(flat: Flat, population: int, devices: int, accelerated: bool) -> Budget:
    """Chunks that divide the population about evenly, and keep memory bounded."""
    columns = flat.y.size if _is_dense(flat.y.size, flat.rows) else 16
    if flat.integers and flat.integers.candidates:
        columns = int(flat.integers.combinations) + 10
    widest = max(1, min(_CHUNK_LANES, _CHUNK_NUMBERS // (columns * _size(flat) + 8 * flat.x.size)))
    chunks = -(-population // (widest * (WIDER if accelerated else 1) * devices))
    chunk = round_up(-(-population // chunks), devices)
    return Budget(round_up(population, chunk), chunk)


def _usual_population(flat: Flat) -> int:
    """The dearer a response, the fewer."""
    size = flat.y.size
    usual = 16 if size > 1000 else 32 if _size(flat) > LARGE else 64 if size >= 8 else 128
    if flat.integers and (own := flat.integers.candidates):  # a response is a few evaluations
        return int(np.clip(_CHUNK_NUMBERS // own.table.size, 32, 128))
    if flat.integers and flat.integers.mixed:  # each member takes a solve for each combination
        return int(min(usual, max(32, _SOLVES // flat.integers.combinations)))
    return usual


def _dense_refiners(flat: Flat, lanes: int, islands: int) -> tuple[tuple[Refiner, ...], str]:
    if flat.only_integers and not flat.x.continuous.any():
        return (), "none, since no variable is continuous"
    leading = 1 + min(islands, lanes - 1)
    if flat.integers and (own := flat.integers.candidates):
        if flat.x.size * own.table.size > _JACOBIAN:
            return (), "none, since the leader's variables and the candidates are too many"
        rows = min(own.table.shape[1] * own.blocks.number, max(_RIVALS, 8 * flat.x.size))
        reason = "x moves until blocks are indifferent, since fixed choices make that a local solve"
        return (Indifference(lanes, leading, rows),), reason
    if _newton(flat).dense_joint:
        reason = "relaxed KKT conditions, since the single-level problem fits dense Newton steps"
        return (RelaxedKKT(lanes, leading),), reason
    reverse = flat.x.size * _size(flat) > _JACOBIAN
    if reverse and (1 + flat.leader.inequalities + flat.leader.equalities) * flat.size > _JACOBIAN:
        return (), "none, since the leader has too many variables and rows to linearise"
    reason = "a linearised response, since the single-level problem is too large for dense steps"
    return (Linearized(lanes, reverse),), reason


def _dense_search(
    flat: Flat, method: NestedEDA, devices: int, accelerated: bool, why: Reasons
) -> tuple[Budget, Search]:
    width = WIDER if accelerated and _size(flat) <= LARGE else 1
    usual = max(width * _usual_population(flat), 16 * (method.islands or 1))
    population = method.population_size or usual
    islands = method.islands or max(1, min(width * _ISLANDS, population // _ISLAND_LANES))
    lanes = 16 if flat.size <= 32 and flat.y.size < 8 else 8 if flat.size <= 128 else 4
    lanes = max(1, min(width * lanes, population // 4))
    blockwise = bool(flat.integers and flat.integers.candidates)
    lanes = max(1, min(width * 16, population // 4)) if blockwise else lanes
    refiners, why["refiners"] = _dense_refiners(flat, lanes, islands)
    # Linearised steps are cheap and need repeating, so they run in every generation.
    period, patience = 1, 4
    if _newton(flat).dense_joint or blockwise:
        period = 2 if blockwise else 4
        patience = min(8 + 2 * flat.x.size + 2 * int(flat.x.integer.sum()), 40)
    why["sampler"] = "normal distributions, since the general solvers refine few samples"
    why["stopping"] = f"after up to {2 * patience} generations with no gain; early if solves agree"
    sampler = Gaussian(islands, (population - 2 - lanes) // islands, lanes, 4 + patience // 4)
    stopping = Patience(patience, hits=max(6, int(1.6 * lanes)))  # more than one round can give
    budget = _dense_budget(flat, population, devices, accelerated)
    return budget, Search(sampler, refiners, stopping, period, step_cost=0.0)


def _standard_search(
    flat: Flat, method: NestedEDA, devices: int, accelerated: bool, why: Reasons
) -> tuple[Budget, Search]:
    """Half of the lanes are refined, since that costs little more than a response."""
    width = WIDER if accelerated else 1
    population = method.population_size or max(width * _PIVOTED, 16 * (method.islands or 1))
    islands, lanes = method.islands or max(1, population // _PIVOTED), population // 2
    smallest = flat.size <= sum(_CLASSES[0]) + _CLASSES[0].variables
    leading, patience = min(1 + 2 * islands, lanes // 2), 3 if smallest else 5
    why["refiners"] = "pivots from piece to piece of the response, since all rows are linear"
    why["sampler"] = "normal distributions, since their best samples seed some refinements"
    why["stopping"] = f"after up to {2 * patience} generations with no gain; early if solves agree"
    sampler = Gaussian(islands, (population - 2 - lanes) // islands, lanes, lifetime=2)
    search = Search(sampler, (Pieces(lanes, leading),), Patience(patience, hits=24), 1, 0.0)
    return _dense_budget(flat, population, devices, accelerated), search


def _fitting_lanes(form: Form, accelerated: bool) -> int:
    return max(1, _SPARSE_NUMBERS // form.system.on(accelerated).numbers)


def _sparse_search(
    known: Structure,
    method: NestedEDA,
    devices: int,
    accelerated: bool,
    why: Reasons,
    safe: Callable[[PenaltyPath], Refiner] | None,
) -> tuple[Budget, Search]:
    flat, islands, width = known.flat, method.islands or 1, WIDER if accelerated else 1
    combinatorial = bool(flat.x.integer.any() and not flat.x.continuous.any())
    walking = _wants_paths(known)
    descending = not (walking and _paths_suffice(known)) and _can_descend(known)
    walking &= not (descending and _descents_suffice(known))
    cost = float(sparse_convex.form_of(known).system.cost)
    if not (walking or flat.players[0].degree.linear_rows or flat.leader.rows_read_response):
        # Curved rows make the follower's solver dear to compile, and this search has one copy.
        found = Cost(_SOLVE * cost, cost, kinks=False)
        return _gradient_search(flat, found, method, devices, accelerated, why)
    walking |= not (descending or combinatorial) and has_sparse_kkt(known)
    path_cost = float(joint_of(known).form.system.cost) if walking else 0.0
    dear, multiple = max(path_cost, cost) > _DEAR, int(np.lcm(islands, devices))
    room = devices * _fitting_lanes(sparse_convex.form_of(known), accelerated)
    path_room = devices * _fitting_lanes(joint_of(known).form, accelerated) if walking else room
    lanes = round_up(min(width * (2 if dear else 4), room, path_room), multiple)
    usual = width * (4 if dear else _SAMPLES_PER_TRIAL) if combinatorial else lanes
    if flat.x.size <= _COVERED and flat.quadratic and not combinatorial:
        usual = width * _SPARSE_CHUNK
    samples = method.population_size or usual
    chunks = -(-samples // min(width * _SPARSE_CHUNK * devices, room))
    chunk = round_up(max(lanes, -(-samples // chunks)), multiple)

    def share(lanes: int) -> float:
        """Lanes share the cost of indexing. An accelerator runs `width` for the price of one."""
        return 0.4 / width + 2.4 / lanes

    refiners: dict[str, Refiner] = {}
    if walking:
        steps = 2 if combinatorial else 3 if dear else 6
        refiner = PenaltyPath(lanes, steps, path_cost * share(lanes), combinatorial)
        reason = "penalty paths, since the optimum may be a vertex or a tie"
        if safe:
            reason += ", and steps to the safe side of their ties, since it is pessimistic"
            refiners[reason], descending = safe(refiner), False
        elif not dear and _can_branch(known):
            reason += ", and branch and bound, since the leader is convex and the pairs are few"
            refiners[reason] = BranchAndBound(refiner)
        else:
            refiners[reason] = refiner
    if descending:
        reason = "quasi-Newton descent on implicit gradients, since the objective may be curved"
        refiners[reason] = Descent(lanes, 3 if dear else 8, cost * share(lanes))
    why["refiners"] = "; ".join(refiners) or "none, since x is integer or the model is too dense"
    why["sampler"] = "a mixture about the best points, since that keeps most of a vertex"
    why["stopping"] = "after a counted amount of work with no gain; less if refinements agree"
    stopping = Work(chunk * chunks / _SAMPLES_PER_TRIAL if combinatorial or not refiners else None)
    parts = Elite(islands, combinatorial), tuple(refiners.values()), stopping
    return Budget(chunk * chunks, chunk), Search(*parts, period=1, step_cost=cost * share(chunk))


class Cost(NamedTuple):
    """What a search by hypergradients must know of the follower's solver."""

    work: float  # of one evaluation, as an `Outline` counts it
    step: float  # of one of its steps
    kinks: bool

    @staticmethod
    def of(flat: Flat, found: Outline) -> "Cost":
        product = found.work - 0.75 * found.products + 4 * flat.y.size + 4000  # with its Hessian
        return Cost(found.work, product, bool(found.kinks))


def _hypergradient(flat: Flat, found: Cost) -> Hypergradient:
    leader = flat.leader
    if coupled := leader.rows_read_response:
        slopes = (leader.inequalities + leader.equalities) * flat.x.size
        advice = "Give the leader fewer rows, or none that reads y."
        check_size("slopes of leader rows that read y", slopes, int(_JACOBIAN), advice)
    return Hypergradient(3 if flat.x.size <= _FEW else 1, coupled, graduated=found.kinks)


def _gradient_search(
    flat: Flat, found: Cost, method: NestedEDA, devices: int, accelerated: bool, why: Reasons
) -> tuple[Budget, Search]:
    islands, few, moves = method.islands or 1, flat.x.size <= _FEW, flat.x.continuous.any()
    width = WIDER if accelerated and found.work + flat.size < _CHUNK_NUMBERS / WIDER else 1
    lanes = round_up(method.population_size or width, int(np.lcm(islands, devices)))
    # Lanes that share a loop wait for the slowest, which costs a CPU more than it saves.
    chunk = int(np.gcd(lanes, width * devices))
    work = found.work * lanes // chunk + 100 * flat.y.size
    rounds = int(np.clip(_ROUND_WORK // work, 1, _ROUNDS))
    cost = found.step
    sampler = Elite(islands, combinatorial=not moves, opening=6 if few else 4, levelled=not few)
    why["sampler"] = "a mixture about the best points, since it only has to give descents a start"
    if not moves:
        why["refiners"] = "none, since x is integer"
        why["stopping"] = "after many samples with no gain"
        return Budget(lanes, chunk), Search(
            sampler, (), Patience(4 * flat.x.size + 40), 1, cost, rounds
        )
    # Each kink or row of the follower's puts kinks into the leader's objective, and so minima.
    stopping = Descents(40, hits=8) if found.kinks or flat.rows else Descents(16 if few else 10)
    why["refiners"] = "L-BFGS on the hypergradient, since that takes one linear solve a step"
    why["stopping"] = (
        f"after {stopping.count} descents with no gain; fewer if they agree or are dear"
    )
    refiners = (_hypergradient(flat, found),)
    return Budget(lanes, chunk), Search(sampler, refiners, stopping, 1, cost, rounds)


def _check_population(flat: Flat, population: int | None) -> None:
    if population and population * (flat.size + 16) > _MAX_NUMBERS:
        raise ValueError(
            f"population_size={population:,} is too large for this problem. "
            f"Use at most {_MAX_NUMBERS // (flat.size + 16):,}."
        )


@functools.lru_cache(maxsize=256)
def plan(
    flat: Flat, facts: Facts, method: Method | None, devices: int, accelerated: bool
) -> tuple[Plan, Reasons]:
    """The plan and its reasons. With no `method`, it is for questions about one x."""
    known = structure.read(flat, facts.lifted) if facts.sparse else None
    newton, budget, search = _newton(flat), Budget(), None
    why: Reasons = {}
    _check_population(flat, population := method.population_size if method else None)
    follower, why["follower"] = _follower(flat, facts, proposals=known is None)
    ties = tilt = None
    if flat.source.problem.pessimistic:
        check_pessimistic(flat, method)
        tilt, why["ties"] = _tilt(flat, facts)
    else:
        ties, why["ties"] = _ties(flat, facts, known, newton)
    if isinstance(method, NestedEDA) and not facts.padding:
        if facts.standard:
            budget, search = _standard_search(flat, method, devices, accelerated, why)
        elif facts.outline:
            budget, search = _gradient_search(
                flat, Cost.of(flat, facts.outline), method, devices, accelerated, why
            )
        elif known is None:
            budget, search = _dense_search(flat, method, devices, accelerated, why)
        else:
            safe = _safe_side(facts, tilt)
            budget, search = _sparse_search(known, method, devices, accelerated, why, safe)
        if flat.x.continuous.any() and not search.refiners:
            why["stopping"] = "after max_generations, since sampling alone shows no convergence"
            search = search._replace(stopping=Patience(method.max_generations + 1))
        if method.patience is not None:
            why["stopping"] = f"after {method.patience} generations with no gain, as was asked"
            search = search._replace(stopping=Patience(method.patience * search.rounds))
    elif population:
        budget = _dense_budget(flat, population, devices, accelerated)

    player, rows = flat.players[0], flat.rows + 2 * flat.y.size
    curved = not facts.outline and player.degree.quadratic and not player.degree.linear
    active_set = curved and not (flat.is_game or flat.uses_multipliers or flat.integers)
    active_set &= not flat.added_rows
    active_set &= _size(flat) <= _ACTIVE_SET if facts.sparse else _is_dense(flat.y.size, rows)
    # One dense solve already fills a CPU's lanes. Batched, all would wait for the slowest.
    sequential = not accelerated and (active_set or not facts.sparse)
    envelope = not facts.outline.rough if facts.outline else flat.smooth and not flat.is_game
    envelope &= not flat.is_joined
    choices = facts, follower, ties, tilt, newton, active_set, sequential, envelope, accelerated
    return Plan(*choices, budget, search), why
