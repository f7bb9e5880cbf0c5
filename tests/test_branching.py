"""Branch and bound: its store of nodes, its stopping rule, and the optima that paths miss."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_steps import KNOWN

import jaxbl
from jaxbl import Box, Level, Problem
from jaxbl._refiners import branching, paths
from jaxbl._search.stopping import Tally, Work

INF = np.inf


def nodes(*bounds):
    """Each one's point repeats its bound."""
    bound, none = jnp.array(bounds, float), jnp.zeros((3, len(bounds)), bool)
    return branching.Nodes(bound, bound[None], none, none)


def test_free_lanes_take_the_least_bounds_below_the_cutoff():
    free = np.array([False, True, True, False, True])
    taken, waiting = branching.taken(nodes(5, 2, INF, 9, 1, 7), free, cutoff=4)
    assert taken.bound.tolist() == [INF, 1, 2, INF, INF]
    assert taken.point[0, 1:3].tolist() == [1, 2]
    assert waiting.bound.tolist() == [5, INF, INF, 9, INF, 7]


@pytest.mark.parametrize(
    ("new", "cutoff", "kept", "whole"),
    [
        ((3, INF), 10, [1, 3, 5, 8], True),
        ((3, 4), 10, [1, 3, 4, 5], False),
        ((3, 4), 6, [1, 3, 4, 5], True),
        ((9, 3), 10, [1, 3, 5, 8], False),
    ],
)
def test_full_store_drops_the_worst_and_says_so(new, cutoff, kept, whole):
    waiting, fits = branching.stored(nodes(8, INF, 1, 5), nodes(*new), cutoff)
    assert (sorted(waiting.bound.tolist()), fits) == (kept, whole)
    assert (waiting.point[0] == waiting.bound).all()


def test_node_is_split_or_closed_or_pruned():
    """In the lanes: two violated pairs, none, a value past the cutoff, no solution, no node."""
    products = jnp.array([[0.5, 0, 1, 1, 1], [0.2, 0, 1, 1, 1], [0, 0, 0, 0, 0]])
    step = mock.Mock(
        value=jnp.array([1.0, 2, 9, 1, 1]),
        solved=jnp.array([True, True, True, False, True]),
        products=products,
        slack=products.at[1, 0].set(3),
        point=jnp.ones((1, 5)),
    )
    lanes = paths.Paths(*[jnp.zeros(5, int) + paths.HELD] * len(paths.Paths._fields))
    lanes, children = branching._branched(
        lanes._replace(point=jnp.zeros((1, 5))), nodes(0, 0, 0, 0, INF), step, cutoff=5
    )
    assert lanes.phase.tolist() == [paths.IDLE, paths.EXACT, paths.IDLE, paths.IDLE, paths.HELD]
    assert children.bound.tolist() == [1, INF, INF, INF, INF] * 2
    assert children.loose[:, 0].tolist() == children.tight[:, 5].tolist() == [False, True, False]
    assert not (children.tight[:, 0].any() or children.loose[:, 5].any())


def test_search_waits_for_a_tree_and_ends_soon_after_it():
    idle = Tally.first()._replace(ran=1.0, idle_trials=10.0, idle_work=1e8 * jnp.arange(30))
    known, rule = KNOWN._replace(best=mock.Mock(penalty=np.zeros(1))), Work(None)
    assert not rule.is_done(idle._replace(pending=1.0), known).any()
    assert rule.is_done(idle._replace(exhausted=1.0), known).argmax() == 1
    assert rule.is_done(idle, known).argmax() == 20


LINEAR = Problem(
    Level(Box(0, 10, 20), lambda x, y, costs, *_: costs[0] @ x + costs[1] @ y),
    Level(
        Box(0, 10, 20),
        lambda x, y, costs, *_: costs[2] @ y,
        lambda x, y, _, slopes, limit: slopes[0] @ x + slopes[1] @ y - limit,
    ),
)


def drawn(seed):
    random = np.random.default_rng(seed)
    costs, slopes = random.normal(0, 30, (3, 20)), random.normal(2, 6, (2, 20, 20))
    return costs, slopes, random.uniform(60, 260, 20)


@pytest.mark.slow
def test_lowers_for_cuda_under_vmap_and_strict_promotion(accelerator):
    assert "branch and bound" in str(jaxbl.explain(LINEAR, args=drawn(0)))
    values = jax.vmap(lambda key: jaxbl.solve(LINEAR, key, args=drawn(0)).leader_value)
    with jax.enable_x64(False):
        keys = jax.random.split(jax.random.key(0))
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            text = jax.export.export(jax.jit(values), platforms=["cuda"])(keys).mlir_module()
    assert "callback" not in text


@pytest.mark.slow
def test_dense_linear_programs_reach_the_proven_optimum(dtype, optimised):
    found, best = [], []
    for args in map(drawn, range(12)):
        found.append(jaxbl.solve(LINEAR, args=args).leader_value)
        best.append(jaxbl.solve(LINEAR, args=args, method=jaxbl.Exact()).bound)
    np.testing.assert_allclose(found, best, rtol=1e-5 if dtype == "float64" else 1e-2)
