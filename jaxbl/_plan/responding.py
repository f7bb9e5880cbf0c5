"""The rules for one response: the follower's solver, and what breaks its ties."""

import numpy as np

from jaxbl._analysis import curvature, structure
from jaxbl._analysis.degree import degrees
from jaxbl._analysis.structure import Structure
from jaxbl._certificate.evidence import Evidence
from jaxbl._followers.blockwise import Blockwise
from jaxbl._followers.convex import DenseConvex
from jaxbl._followers.multistart import MultiStart
from jaxbl._followers.newton_cg import NewtonCG
from jaxbl._followers.simplex import Simplex
from jaxbl._followers.sparse_convex import SparseConvex
from jaxbl._followers.ties import DenseTies, SparseTies
from jaxbl._jaxpr.outline import Outline
from jaxbl._model.flat import Flat
from jaxbl._model.tilting import Tilt
from jaxbl._parts import FollowerSolver, Ties
from jaxbl._plan.reading import Facts
from jaxbl._plan.searching import wants_paths
from jaxbl._plan.sizes import LARGE, LU, SLOW, SMALL, Newton, follower_size, is_dense
from jaxbl._refiners import paths

_ACTIVE_SET = 64  # of the follower's, up to which the active-set method beats the sparse solver
_CHOLESKY, _CHOLESKY_WORK = 128, 3e7  # variables, and those times `Outline.work`, for a dense step
_STRICT = 512  # variables, up to which a dense Hessian's eigenvalues may prove a response unique


def _newton_cg(flat: Flat, facts: Facts, found: Outline) -> tuple[FollowerSolver, str]:
    dense = flat.y.size <= _CHOLESKY and flat.y.size * found.work <= _CHOLESKY_WORK
    convex = bool(facts.convexity) or facts.composed
    cause = "proven convex" if facts.convexity else "convex while its weights are not negative"
    steps = "Cholesky steps" if dense else "conjugate gradients"
    reason = f"Newton's method with {steps}, from the last response, since it has few rows or none "
    if convex:
        reason += f"and is {cause}"
    elif flat.y.started:
        reason += "and is large. Its Box has a start, so one local solve stands for a response"
    else:
        reason += "and is large. It gets several starts; give its Box a start for one local solve"
    if found.rough or (found.kinks and not convex):
        reason += ". It may stall at its kinks; a smooth form, such as softplus for relu, is safer"
    dense_kkt = dense and follower_size(flat) + found.slopes <= LU
    unproven = Evidence.LOCAL if flat.y.started else Evidence.STARTS
    solver = NewtonCG(
        evidence=Evidence.BOUND if convex else unproven,
        unproven=unproven,
        crossing=flat.y.size * found.work <= _CHOLESKY_WORK,
        proven=bool(facts.convexity),
        dense=dense,
        dense_kkt=dense_kkt,
    )
    return solver, reason


def follower_solver(flat: Flat, facts: Facts, proposals: bool) -> tuple[FollowerSolver, str]:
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
        return DenseConvex(proposals, tries=1 if follower_size(flat) > LARGE else 4), reason
    reason = "local solves from several starts, since it is not proven convex over linear rows"
    return MultiStart(Evidence.STARTS), reason


def ties_of(
    flat: Flat, facts: Facts, known: Structure | None, newton: Newton
) -> tuple[Ties | None, str]:
    if facts.outline:
        return (
            None,
            "not broken, since this solver finds one response. A ridge term makes it unique",
        )
    if known is not None:
        if wants_paths(known):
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


def tilt_of(flat: Flat, facts: Facts) -> tuple[Tilt | None, str]:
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
        linear=bool(
            facts.outline or (facts.sparse and follower_size(flat) >= SLOW and not concave)
        ),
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


def tries_active_set(flat: Flat, facts: Facts) -> bool:
    """Whether `respond` does so first: for a small quadratic program that is not linear."""
    degree = None if facts.outline else flat.players[0].degree
    if degree is None or not degree.quadratic or degree.linear:
        return False
    if flat.is_game or flat.uses_multipliers or flat.integers or flat.added_rows:
        return False
    if facts.sparse:
        return follower_size(flat) <= _ACTIVE_SET
    return is_dense(flat.y.size, flat.rows + 2 * flat.y.size)
