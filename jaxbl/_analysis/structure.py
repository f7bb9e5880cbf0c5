"""The one reading of a model whose follower is proven convex. Users declare nothing."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxbl._analysis import curvature, sparsity, terms
from jaxbl._analysis.degree import degrees, has_constant_hessian
from jaxbl._analysis.lifting import Lifted, epigraphs, long_sums
from jaxbl._jaxpr.fingerprint import digest
from jaxbl._model.flat import Flat
from jaxbl._model.formula import Formula
from jaxbl._solvers.coloring import Jacobian
from jaxbl._solvers.pattern import Pattern

_MATRICES = 1000  # the most quadratic functions of a follower that are factored for a proof


class Reading:
    """One level's functions of (x, y, multipliers, lifted sums), and their patterns.

    Attributes:
        function: Gives [objective, inequalities, equalities, the rows that define the sums].
        roles: For each variable: "x", "y", "multipliers" or "sum". A lifted kink counts as a sum.
        jacobian: The pattern of the outputs' first derivatives.
    """

    def __init__(self, formula: Formula, sums: bool, box: Sequence[Any] | None = None) -> None:
        self.formula, in_y = formula, formula.role_of == "y"
        chosen = long_sums(formula.graph, in_y, formula.values) if sums else []
        if box is not None:  # of all variables, in which its kinks are lifted
            ranges = curvature.ranges(formula.graph, in_y, *box)
            chosen += epigraphs(formula.graph, 1 + formula.inequalities, formula.values, ranges)
        self.function = Lifted(formula.listing, formula.graph, formula.values, chosen)
        self._traced = jax.jit(self.function)  # so that each derivative is traced once
        self.graph, self.sums = self.function.graph, self.function.size
        self.roles = np.append(formula.role_of, ["sum"] * self.sums)
        self.jacobian = sparsity.jacobian(self.graph, np.ones(len(self.roles), bool))

    def shape(self) -> list[Any]:
        """All that patterns and degrees follow from."""
        return [self.function.lifted, self.function.equality, *self.graph.shape()]

    def mask(self, *roles: str) -> np.ndarray:
        """The variables that have one of these roles."""
        return np.isin(self.roles, roles)

    def degrees(self, *roles: str) -> np.ndarray:
        """Each output's degree in the variables that have these roles."""
        return self.degrees_in(self.mask(*roles))

    def degrees_in(self, counted: np.ndarray) -> np.ndarray:
        return degrees(self.graph, counted)

    def __call__(self, x: Array, y: Array, multipliers: Array, sums: Array, args: Any) -> Array:
        return self._traced(self.formula.leaves(x, y, multipliers, *args), sums)


class Structure:
    """What the sparse solvers need to know of a model.

    Attributes:
        follower: The follower's functions.
        leader: The leader's.
        own_rows: Which of the leader's inequalities and equalities involve x alone.
        seen: The entries of x that reach the follower.
        convex_leader: Whether its objective is proven convex in all of its variables.
        convex_rows: The same for each of its rows.
        key: Equal for structures that lead to the same program.
    """

    def __init__(self, flat: Flat, lift: bool) -> None:
        self.flat = flat
        self.follower = Reading(flat.players[0], sums=lift)
        lifted = flat.leader.differentiable
        self.leader = Reading(flat.leader, lifted, flat.bounds[:2] if lifted else None)
        rows = flat.leader.inequalities + flat.leader.equalities
        self.own_rows = self.leader.degrees("y", "multipliers", "sum")[1:][:rows] == 0
        self.seen = np.isin(np.arange(flat.x.size), self.follower.jacobian.indices)
        low, high = (
            np.append(bound, np.full(self.leader.sums, far))
            for bound, far in zip(flat.bounds, (-np.inf, np.inf), strict=False)
        )
        convex = curvature.are_convex(self.leader.graph, np.ones(len(low), bool), low, high)
        self.convex_leader, self.convex_rows = bool(convex[0]), convex[1:]
        self.key = digest([convex, *self.follower.shape(), *self.leader.shape()])


@functools.lru_cache(maxsize=64)
def read(flat: Flat, lift: bool) -> Structure:
    """The structure of a model; with `lift`, its follower's long sums become variables."""
    return Structure(flat, lift)


def convexity(flat: Flat, low: Any, high: Any, *data: Any) -> str | None:
    """How the follower's objective and rows are proven convex: "terms", "matrix" or not at all.

    The proof holds for x between `low` and `high`. `data` has the leaves of `args`, with None for
    each that may be anything.
    """
    player = flat.players[0]
    if flat.is_game or player.curved_rows[player.inequalities :].any():
        return None
    if player.degree.linear:
        return "terms"
    known = any(value is not None for value in data)
    graph = player.lowered(data)[0] if known else player.graph
    low, high = np.append(low, flat.y.low), np.append(high, flat.y.high)
    in_y, curved = player.role_of == "y", np.append(True, player.curved_rows)
    curved[1 + np.array(flat.stated.cones if flat.stated else (), int)] = False
    unproven = np.flatnonzero(curved & ~curvature.are_convex(graph, in_y, low, high))
    if not len(unproven):
        return "terms"
    rest = graph.outputs(unproven)
    if len(unproven) > _MATRICES or degrees(rest, in_y).max() > 2:
        return None
    convex = (is_semidefinite(_hessian(flat, data, tuple(unproven), int(i))) for i in unproven)
    return "matrix" if has_constant_hessian(rest, in_y) and all(convex) else None


def is_strictly_convex(flat: Flat) -> bool:
    """Whether a small quadratic follower is so, by a clear margin, for any x and `args`."""
    player = flat.players[0]
    matrix = terms.hessian(player.graph.outputs([0]), player.role_of == "y")
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        return False
    least = np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[0]
    return bool(least > np.finfo(flat.source.dtype).eps ** 0.5)


@functools.lru_cache(maxsize=64)
def _hessian_function(flat: Flat, outputs: tuple[int, ...]) -> tuple[Pattern, Callable[..., Array]]:
    player = flat.players[0]
    in_y, graph = player.role_of == "y", player.graph.outputs(list(outputs))
    pattern = Pattern(sparsity.hessian(graph, in_y, in_y)[in_y][:, in_y])

    def entries(output: Array, *args: Array) -> Array:
        gradient = jax.grad(lambda y: player.exact(flat.x.origin, y, jnp.zeros(0), *args)[output])
        return Jacobian(pattern)(gradient, jnp.asarray(flat.y.origin))

    return pattern, jax.jit(entries)


def _hessian(flat: Flat, data: Sequence[Any], outputs: tuple[int, ...], output: int) -> Any:
    """That of one of these outputs, which must depend neither on x nor on data that is None."""
    pattern, entries = _hessian_function(flat, outputs)
    avals, data = (*flat.source.shapes, *flat.hidden), (*data, *[None] * len(flat.hidden))
    with jax.core.eval_context():
        args = [
            jnp.ones(a.shape, a.dtype) if v is None else np.asarray(v, a.dtype)
            for a, v in zip(avals, data, strict=True)
        ]
        values = np.asarray(entries(output, *args, *flat.constants), float)
    return sparse.csc_array((values, (pattern.rows, pattern.columns)), pattern.shape)


def is_semidefinite(matrix: Any) -> bool:
    """Whether every pivot is positive once the diagonal is raised by its own rounding error."""
    diagonal, size = matrix.diagonal(), matrix.shape[0]
    empty = abs(matrix).sum(0) == 0
    if not (np.isfinite(matrix.data).all() and ((diagonal > 0) | empty).all()):
        return False
    lift = np.where(empty, 1, diagonal * 4 * size**0.5 * np.finfo(jnp.result_type(float)).eps)
    try:
        factors = splu(
            sparse.csc_array(matrix + sparse.diags_array(lift)),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # a pivot was exactly 0
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
