"""The rules for a search: its lanes, sampler, refiners and stopping rule."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxbl._analysis import structure
from jaxbl._analysis.sparsity import TooDense
from jaxbl._analysis.structure import Structure
from jaxbl._arrays import round_up
from jaxbl._followers import sparse_convex
from jaxbl._jaxpr.outline import Outline
from jaxbl._model.flat import Flat
from jaxbl._model.formula import check_size
from jaxbl._model.joint import joint_of
from jaxbl._model.tilting import Tilt
from jaxbl._parts import Refiner, Sampler
from jaxbl._plan.reading import CLASSES, Facts, has_sparse_kkt
from jaxbl._plan.sizes import LARGE, WIDER, Hardware, follower_size, is_dense, newton_of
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
from jaxbl._search.elite import Elite
from jaxbl._search.gaussian import Gaussian
from jaxbl._search.nested import NestedEDA
from jaxbl._search.stopping import Descents, Patience, StoppingRule, Work
from jaxbl._solvers.form import Form

# Sizes of a model.
_JACOBIAN = 1e7  # the most entries of a dense derivative of the response
_PAIRS = 4  # complementary pairs for each leader variable, beyond which the pieces are tiny
_BRANCHING = 128  # such pairs in all, up to which branch and bound gains more than it costs
_FEW = 16  # of the leader's, up to which many descents can cover its box
_COVERED = 3  # and up to which samples find the best of many small pieces sooner than paths do
_RIVALS = 64  # the candidates nearest to being chosen that a refinement holds off, at least
# Costs of evaluations of the follower, as its `Outline` counts them.
_ROUNDS, _ROUND_WORK = 10, 3e7  # the most responses in a lane's generation, and their work together
# Costs of a sparse Newton step, in the unit of `Elimination.cost`.
_CHEAP = 1e5  # a smooth follower's penalty paths are worth a try
_DEAR = 3e5  # it gets fewer lanes, and shorter generations
_SOLVE = 30  # steps, about, in a response
# Lanes.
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


def wants_paths(known: Structure) -> bool:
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
    return bool(joint.convex and quadratic and easy)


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


def _safe_side(facts: Facts, tilt: Tilt | None) -> Callable[[PenaltyPath], Refiner] | None:
    """Paths end among ties. One hostile follower keeps them safe, but none or several do not."""
    if facts.copied or (tilt and tilt.priced):
        return functools.partial(SafeSide, hostile=facts.copied)
    return None


def dense_budget(flat: Flat, population: int, hardware: Hardware) -> Budget:
    """Chunks that divide the population about evenly, and keep memory bounded."""
    columns = flat.y.size if is_dense(flat.y.size, flat.rows) else 16
    if flat.integers and flat.integers.candidates:
        columns = int(flat.integers.combinations) + 10
    widest = max(
        1, min(_CHUNK_LANES, _CHUNK_NUMBERS // (columns * follower_size(flat) + 8 * flat.x.size))
    )
    chunks = -(-population // (widest * (WIDER if hardware.accelerated else 1) * hardware.devices))
    chunk = round_up(-(-population // chunks), hardware.devices)
    return Budget(round_up(population, chunk), chunk)


def _usual_population(flat: Flat) -> int:
    """The dearer a response, the fewer."""
    size = flat.y.size
    usual = 16 if size > 1000 else 32 if follower_size(flat) > LARGE else 64 if size >= 8 else 128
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
    if newton_of(flat).dense_joint:
        reason = "relaxed KKT conditions, since the single-level problem fits dense Newton steps"
        return (RelaxedKKT(lanes, leading),), reason
    reverse = flat.x.size * follower_size(flat) > _JACOBIAN
    if reverse and (1 + flat.leader.inequalities + flat.leader.equalities) * flat.size > _JACOBIAN:
        return (), "none, since the leader has too many variables and rows to linearise"
    reason = "a linearised response, since the single-level problem is too large for dense steps"
    return (Linearized(lanes, reverse),), reason


def _dense_search(
    flat: Flat, method: NestedEDA, hardware: Hardware, why: Reasons
) -> tuple[Budget, Search]:
    width = hardware.width if follower_size(flat) <= LARGE else 1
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
    if newton_of(flat).dense_joint or blockwise:
        period = 2 if blockwise else 4
        patience = min(8 + 2 * flat.x.size + 2 * int(flat.x.integer.sum()), 40)
    why["sampler"] = "normal distributions, since the general solvers refine few samples"
    why["stopping"] = f"after up to {2 * patience} generations with no gain; early if solves agree"
    sampler = Gaussian(islands, (population - 2 - lanes) // islands, lanes, 4 + patience // 4)
    stopping = Patience(patience, hits=max(6, int(1.6 * lanes)))  # more than one round can give
    budget = dense_budget(flat, population, hardware)
    return budget, Search(sampler, refiners, stopping, period, step_cost=0.0)


def _standard_search(
    flat: Flat, method: NestedEDA, hardware: Hardware, why: Reasons
) -> tuple[Budget, Search]:
    """Half of the lanes are refined, since that costs little more than a response."""
    width = hardware.width
    population = method.population_size or max(width * _PIVOTED, 16 * (method.islands or 1))
    islands, lanes = method.islands or max(1, population // _PIVOTED), population // 2
    smallest = flat.size <= sum(CLASSES[0]) + CLASSES[0].variables
    leading, patience = min(1 + 2 * islands, lanes // 2), 3 if smallest else 5
    why["refiners"] = "pivots from piece to piece of the response, since all rows are linear"
    why["sampler"] = "normal distributions, since their best samples seed some refinements"
    why["stopping"] = f"after up to {2 * patience} generations with no gain; early if solves agree"
    sampler = Gaussian(islands, (population - 2 - lanes) // islands, lanes, lifetime=2)
    search = Search(sampler, (Pieces(lanes, leading),), Patience(patience, hits=24), 1, 0.0)
    return dense_budget(flat, population, hardware), search


def _fitting_lanes(form: Form, hardware: Hardware) -> int:
    numbers = form.system.on(hardware.accelerated).numbers
    return hardware.devices * max(1, _SPARSE_NUMBERS // numbers)


def _sparse_search(
    known: Structure,
    method: NestedEDA,
    hardware: Hardware,
    why: Reasons,
    safe: Callable[[PenaltyPath], Refiner] | None,
) -> tuple[Budget, Search]:
    flat, islands, width = known.flat, method.islands or 1, hardware.width
    combinatorial = bool(flat.x.integer.any() and not flat.x.continuous.any())
    walking = wants_paths(known)
    descending = not (walking and _paths_suffice(known)) and _can_descend(known)
    walking &= not (descending and _descents_suffice(known))
    cost = float(sparse_convex.form_of(known).system.cost)
    if not (walking or flat.players[0].degree.linear_rows or flat.leader.rows_read_response):
        # Curved rows make the follower's solver dear to compile, and this search has one copy.
        found = Cost(_SOLVE * cost, cost, kinks=False)
        return _gradient_search(flat, found, method, hardware, why)
    walking |= not (descending or combinatorial) and has_sparse_kkt(known)
    path_cost = float(joint_of(known).form.system.cost) if walking else 0.0
    dear, multiple = max(path_cost, cost) > _DEAR, int(np.lcm(islands, hardware.devices))
    room = _fitting_lanes(sparse_convex.form_of(known), hardware)
    path_room = _fitting_lanes(joint_of(known).form, hardware) if walking else room
    lanes = round_up(min(width * (2 if dear else 4), room, path_room), multiple)
    usual = width * (4 if dear else _SAMPLES_PER_TRIAL) if combinatorial else lanes
    if flat.x.size <= _COVERED and flat.quadratic and not combinatorial:
        usual = width * _SPARSE_CHUNK
    samples = method.population_size or usual
    chunks = -(-samples // min(width * _SPARSE_CHUNK * hardware.devices, room))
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
    sampling = combinatorial or not refiners
    stopping = Work(chunk * chunks / _SAMPLES_PER_TRIAL) if sampling else Work(None, lanes)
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


def _fills_device(flat: Flat, work: float) -> bool:
    """Whether one evaluation of a follower, which takes this much work, keeps a GPU busy."""
    return work + flat.size >= _CHUNK_NUMBERS / WIDER


def is_narrow(flat: Flat, facts: Facts, hardware: Hardware) -> bool:
    """Whether a kernel costs its launch and no more, as it does for one search on little data."""
    return hardware.width > 1 and not (facts.outline and _fills_device(flat, facts.outline.work))


def _hypergradient(flat: Flat, found: Cost) -> Hypergradient:
    leader = flat.leader
    if coupled := leader.rows_read_response:
        slopes = (leader.inequalities + leader.equalities) * flat.x.size
        advice = "Give the leader fewer rows, or none that reads y."
        check_size("slopes of leader rows that read y", slopes, int(_JACOBIAN), advice)
    return Hypergradient(3 if flat.x.size <= _FEW else 1, coupled, graduated=found.kinks)


def _gradient_search(
    flat: Flat, found: Cost, method: NestedEDA, hardware: Hardware, why: Reasons
) -> tuple[Budget, Search]:
    islands, few, moves = method.islands or 1, flat.x.size <= _FEW, flat.x.continuous.any()
    width = 1 if _fills_device(flat, found.work) else hardware.width
    lanes = round_up(method.population_size or width, int(np.lcm(islands, hardware.devices)))
    # Lanes that share a loop wait for the slowest, which costs a CPU more than it saves.
    chunk = int(np.gcd(lanes, width * hardware.devices))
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
    stopping = dataclasses.replace(stopping, width=width)
    why["refiners"] = "L-BFGS on the hypergradient, since that takes one linear solve a step"
    why["stopping"] = (
        f"after {stopping.count} descents with no gain; fewer if they agree or are dear"
    )
    refiners = (_hypergradient(flat, found),)
    return Budget(lanes, chunk), Search(sampler, refiners, stopping, 1, cost, rounds)


def check_population(flat: Flat, population: int | None) -> None:
    if population and population * (flat.size + 16) > _MAX_NUMBERS:
        raise ValueError(
            f"population_size={population:,} is too large for this problem. "
            f"Use at most {_MAX_NUMBERS // (flat.size + 16):,}."
        )


def search_of(
    flat: Flat,
    facts: Facts,
    tilt: Tilt | None,
    method: NestedEDA,
    hardware: Hardware,
    why: Reasons,
) -> tuple[Budget, Search]:
    """Its reasons are added to `why`."""
    setting = method, hardware, why
    if facts.standard:
        budget, search = _standard_search(flat, *setting)
    elif facts.outline:
        budget, search = _gradient_search(flat, Cost.of(flat, facts.outline), *setting)
    elif facts.sparse:
        known = structure.read(flat, facts.lifted)
        budget, search = _sparse_search(known, *setting, _safe_side(facts, tilt))
    else:
        budget, search = _dense_search(flat, *setting)
    if flat.x.continuous.any() and not search.refiners:
        why["stopping"] = "after max_generations, since sampling alone shows no convergence"
        search = search._replace(stopping=Patience(method.max_generations + 1))
    if method.patience is not None:
        why["stopping"] = f"after {method.patience} generations with no gain, as was asked"
        search = search._replace(stopping=Patience(method.patience * search.rounds))
    return budget, search
