"""What is read from a model's jaxprs. Nothing here compiles a solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO

from jaxbl import Box, Level, Problem
from jaxbl._analysis import sparsity, structure
from jaxbl._analysis.curvature import is_convex
from jaxbl._analysis.degree import degrees
from jaxbl._jaxpr.listing import Listing
from jaxbl._jaxpr.lowering import lower
from jaxbl._model.flatten import flat_form
from jaxbl._refiners import paths
from jaxbl._runtime.binding import setup_at, setup_of
from jaxbl._solvers.coloring import Jacobian
from jaxbl._solvers.pattern import Pattern
from jaxbl.problems import families

RANDOM = np.random.default_rng(0)
SPARSE = RANDOM.normal(size=(5, 12)) * (RANDOM.random((5, 12)) < 0.3)
STORED = BCOO.fromdense(SPARSE)
PICKS = np.array([3, 0, 3, 11])
EVERY = np.ones(12, bool)

# Each with its degree. The patterns of these are exact.
KNOWN = {
    "constant matrix": (lambda v: SPARSE @ v, 1),
    "batched product": (
        lambda v: jnp.einsum("bij,bj->ib", SPARSE.reshape(3, 5, 4), v.reshape(3, 4)),
        1,
    ),
    "moves": (lambda v: jnp.pad(jnp.roll(v, 2)[::-3], 1) + jnp.tile(v[:3], 2), 1),
    "sums": (lambda v: lax.cumsum(v.reshape(3, 4).T, 1, reverse=True).sum(0), 1),
    "diagonal": (lambda v: jnp.diag(jnp.outer(v[:4], np.arange(1.0, 5))), 1),
    "subtraction in place": (lambda v: v.at[PICKS].subtract(v[4:8]), 1),
    "convolution": (lambda v: jnp.convolve(v, np.array([1.0, 0, 2]), "same") ** 2, 2),
    "window": (lambda v: lax.reduce_window(v, 0.0, lax.add, (3,), (2,), "VALID"), 1),
    "solve": (lambda v: jnp.linalg.solve(np.tri(4) + np.eye(4), v[:4]), 1),
    "sparse matrix": (lambda v: STORED @ v, 1),
    "gather": (lambda v: v[PICKS] * v[:4], 2),
    "filled gather": (lambda v: v.at[np.array([1, 40])].get(mode="fill", fill_value=2) ** 2, 2),
    "segment sum": (lambda v: jax.ops.segment_sum(v[:4] ** 2, PICKS, 5), 2),
    "set": (lambda v: v.at[PICKS[1:]].set(v[4:7] ** 3), 3),
    "constant mask": (lambda v: jnp.where(np.arange(12) % 3 == 0, v, v[::-1]) ** 2, 2),
    "product of variables": (lambda v: v[:6].reshape(2, 3) @ v[6:].reshape(3, 2), 2),
    "quotient": (lambda v: v[:6] / v[6:], np.inf),
    "softplus": (lambda v: jax.nn.softplus(SPARSE @ v), np.inf),
    "checkpoint": (jax.checkpoint(lambda v: jnp.exp(jnp.diff(v))), np.inf),
}
# The patterns of these hold the true ones.
UNKNOWN = {
    "sort": (lambda v: jnp.sort(v[:5]) * v[5], np.inf),
    "largest in a window": (
        lambda v: lax.reduce_window(v, -np.inf, lax.max, (3,), (2,), "VALID"),
        np.inf,
    ),
    "solve with a moving matrix": (lambda v: jnp.linalg.solve(jnp.diag(v[:3]), v[3:6]), np.inf),
    "convolution with itself": (lambda v: jnp.convolve(v[:3], v[3:6]), np.inf),
    "scan": (lambda v: lax.scan(lambda c, a: (c * a, c), v[0], v[1:5])[1], np.inf),
    "moving index": (lambda v: v[jnp.argmax(v[:3]) + 4] ** 2, np.inf),
    "moving mask": (lambda v: jnp.where(v[:6] > 1, v[6:] ** 2, v[:6]), np.inf),
    "truncation": (lambda v: v * (3 * v).astype(int), np.inf),
}


@pytest.mark.parametrize("name", [*KNOWN, *UNKNOWN])
def test_patterns_degrees_and_coloured_jacobians(name):
    shaped, degree = (KNOWN | UNKNOWN)[name]

    def function(v):
        return shaped(v).ravel()

    point = RANDOM.uniform(0.5, 1.5, 12)
    graph = lower(Listing(jax.make_jaxpr(function)(point)), [])[0]
    first, second = sparsity.jacobian(graph, EVERY), sparsity.hessian(graph, EVERY, EVERY)
    pattern = Pattern(first)
    slopes, bends, entries = jax.jit(
        lambda v: (
            jax.jacfwd(function)(v),
            jax.hessian(function)(v),
            Jacobian(pattern)(function, v),
        )
    )(point)
    for found, true in ((first, np.array(slopes) != 0), (second, np.any(bends, 0))):
        assert (found.toarray() >= true).all()
        assert name in UNKNOWN or (found.toarray() == true).all()
    np.testing.assert_allclose(entries, np.array(slopes)[pattern.rows, pattern.columns])
    assert degrees(graph, EVERY).max() == degree


def test_truncation_is_a_kink():
    problem = with_follower(lambda x, y: jnp.sum(y**2 + y.astype(int)))
    assert not flat_form(problem, ()).smooth


def test_a_dense_row_and_a_dense_column_take_few_colours():
    arrow = np.eye(200, dtype=bool)
    arrow[0] = arrow[:, 0] = True
    jacobian = Jacobian(Pattern(arrow))
    assert jacobian.forward.max() + jacobian.reverse.max() + 2 == 3


def facts_of(problem, args):
    return setup_of(problem, args).plan.facts


def facts_at(problem, args, x):
    return setup_at(problem, args, x).plan.facts


def with_follower(objective, low=0, rows=None):
    leader = Level(Box(1, 2, 12), lambda x, y, *args: x.sum())
    return Problem(leader, Level(Box(low, 5, 13), objective, rows))


ROOT = RANDOM.normal(size=(13, 6))
CONVEX = {
    "weights that x sets": lambda x, y: x @ (y[1:] - x) ** 2 - jnp.sin(x[0]) * y[0],
    "traffic": lambda x, y: y[1:] @ (1 + 0.1 * (y[1:] / x) ** 4),
    "a sum that is computed twice": lambda x, y: y.sum() * (3 + y.sum() ** 1.5),
    "logistic": lambda x, y: -jax.nn.log_sigmoid(y @ ROOT).sum(),
    "logistic by hand": lambda x, y: jnp.log1p(jnp.exp(y @ ROOT)).sum(),
    "utility": lambda x, y: -x @ jnp.log(1 + y[1:]) - jnp.sqrt(y).sum(),
    "entropy": lambda x, y: y @ jnp.log(y),
    "queue": lambda x, y: jnp.sum(1 / (6 - y)),
    "singular matrix": lambda x, y: y @ (ROOT @ ROOT.T) @ y + x @ y[1:],
}
NOT_PROVEN = {
    "concave": lambda x, y: -y @ y,
    "saddle": lambda x, y: y @ y + 2.1 * y[0] * y[1],
    "a saddle of products": lambda x, y: y[0] * (y[0] + 1) - 0.5 * y[1] * (y[1] + 1),
    "barely indefinite": lambda x, y: y @ (ROOT @ ROOT.T - 1e-9 * np.eye(13)) @ y,
    "convex for some x": lambda x, y: (x - 1.5) @ y[1:] ** 2,
    "convex at the centre of the box": lambda x, y: y @ y + 5 * (x[0] - 1.5) * y[0] * y[1],
    "a cube across 0": lambda x, y: jnp.sum((y - 1) ** 3),
    "a product of convex terms": lambda x, y: jnp.sum(y**2 * (y - 4) ** 2),
    "a square of a convex term": lambda x, y: jnp.sum((y**2 - 4) ** 2),
    "a pole": lambda x, y: jnp.sum((y - 2) ** -2),
    "a root of a convex term": lambda x, y: jnp.sum((1 + y**2) ** 0.25),
    "a bell": lambda x, y: jnp.exp(-(y**2)).sum(),
    "a logarithm of a convex term": lambda x, y: jnp.log(1 + y**2).sum(),
    "a softplus of a concave term": lambda x, y: jax.nn.softplus(-(y**2)).sum(),
    "a concave kink": lambda x, y: -abs(y - 1).sum(),
    "a step": lambda x, y: y @ y + (y > 1).sum(),
    "rounding": lambda x, y: y @ y + y.astype(int).sum(),
    "a switch": lambda x, y: jnp.where(y > 1, y**2, 3 * y).sum(),
}


@pytest.mark.parametrize("name", [*CONVEX, *NOT_PROVEN])
def test_convexity(name):
    assert facts_of(with_follower((CONVEX | NOT_PROVEN)[name]), ()).sparse == (name in CONVEX)


def test_convexity_needs_linear_rows_and_holds_only_in_the_boxes():
    assert not facts_of(with_follower(lambda x, y: y @ y, rows=lambda x, y: 1 - y @ y), ()).sparse
    assert not facts_of(with_follower(CONVEX["traffic"], low=-1), ()).sparse
    problem = with_follower(CONVEX["weights that x sets"])
    assert facts_at(problem, (), [np.full(12, 0.5)]).sparse
    assert not facts_at(problem, (), [np.full(12, -0.5)]).sparse
    traced = []
    jax.eval_shape(lambda x: traced.append(facts_at(problem, (), [x])), np.ones(12))
    assert traced[0].boxed


@pytest.mark.parametrize(
    ("objective", "convex"),
    [(lambda x, y, a: a @ y**2, np.ones(13)), (lambda x, y, a: y @ a @ y, ROOT @ ROOT.T)],
)
def test_convexity_that_hangs_on_args_is_decided_for_each_value(objective, convex):
    problem = with_follower(objective)
    assert facts_of(problem, (convex,)).sparse
    assert not facts_of(problem, (-convex,)).sparse
    assert facts_of(problem, (2 * convex,)) == facts_of(problem, (convex,))
    traced = []
    jax.eval_shape(lambda a: traced.append(facts_of(problem, (a,))), convex)
    assert not traced[0].sparse


def test_zeros_in_args_are_no_structure():
    problem = with_follower(lambda x, y, a: y.sum(), rows=lambda x, y, a: a @ y)
    reading = structure.read(flat_form(problem, (np.eye(13),)), True)
    assert reading.follower.jacobian[1:].nnz == 13 * 13


def test_own_rows_and_unseen_variables():
    leader = Level(Box(0, 1, 20), lambda x, y: y.sum(), lambda x, y: [x.sum() - 3, x[0] - y[0]])
    problem = Problem(leader, Level(Box(0, 1, 8), lambda x, y: x[:8] @ y))
    reading = structure.read(flat_form(problem, ()), True)
    assert reading.own_rows.tolist() == [True, False]
    assert reading.seen.tolist() == [True] * 8 + [False] * 12


def test_link_loads_are_lifted_and_keep_their_values():
    flat = flat_form(families.traffic(12), ())
    reading = structure.read(flat, True)
    own = reading.follower.mask("y", "sum")
    assert sparsity.hessian(reading.follower.graph, own, own).nnz == reading.follower.sums == 48
    x, y = RANDOM.random(flat.x.size), RANDOM.random(flat.y.size)
    lifted = jax.jit(lambda: reading.follower(x, y, np.zeros(0), np.zeros(48), flat.constants))()
    np.testing.assert_allclose(lifted, np.append(flat.follower(x, y, flat.constants), np.zeros(48)))
    assert not paths.minds_ties(reading)


UNARY = [
    *(jnp.exp, jnp.log, jnp.log1p, jnp.sqrt, jnp.cosh, jnp.square, jnp.reciprocal, jnp.negative),
    *(jax.nn.softplus, jnp.flip, jnp.cumsum, lambda u: u**3, lambda u: u**1.5, lambda u: u**-2),
    *(lambda u: u + 1, lambda u: u - 1, lambda u: 0.3 * u, lambda u: u * jnp.log(u)),
]


def expression(random, depth):
    """A random function of x and y, each of size 2."""
    if depth == 0:
        leaf = int(random.random() < 0.8)
        return lambda *inputs: inputs[leaf]
    first = expression(random, depth - 1)
    if random.random() < 0.6:
        outer = UNARY[random.integers(len(UNARY))]
        return lambda *inputs: outer(first(*inputs))
    second = expression(random, random.integers(depth))
    join = (jnp.add, jnp.subtract, jnp.multiply, jnp.divide)[random.integers(4)]
    return lambda *inputs: join(first(*inputs), second(*inputs))


@pytest.mark.slow
def test_no_random_expression_is_wrongly_proven_convex(draws=150):
    proven = 0
    for seed in range(draws):
        random = np.random.default_rng(seed)
        function, low = expression(random, 2 + seed % 3), random.choice([-1, 0, 0.5], 2).repeat(2)

        def total(v, function=function):
            return function(v[:2], v[2:]).sum()

        graph = lower(Listing(jax.make_jaxpr(total)(np.ones(4))), [])[0]
        if is_convex(graph, np.arange(4) >= 2, low, low + 2):
            proven += 1
            points = low + 2 * random.random((200, 4))
            hessians = np.array(jax.jit(jax.vmap(jax.hessian(total)))(points))[:, 2:, 2:]
            values = np.linalg.eigvalsh(hessians[np.isfinite(hessians).all((1, 2))])
            assert (values[:, 0] >= -1e-6 * (1 + values[:, 1])).all(), seed
    assert proven > draws / 10


def test_only_kinks_that_are_kept_small_are_lifted():
    def lifted(objective, equalities=None):
        leader = Level(Box(0, 1, 3), objective, equalities=equalities)
        problem = Problem(leader, Level(Box(0, 1, 4), lambda x, y: y.sum()))
        return structure.read(flat_form(problem, ()), True).leader.sums

    assert lifted(lambda x, y: abs(y - 1).max() - x.min()) == 4 + 1 + 1
    assert lifted(lambda x, y: x.min() - abs(y).sum()) == 0
    assert lifted(lambda x, y: jnp.sin(y.max())) == 0
    assert lifted(lambda x, y: y.max(), lambda x, y: y.max() - 1) == 0
