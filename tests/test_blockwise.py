"""Integer followers that are enumerated block by block, and bounds that their rows give."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import assert_solved

import jaxbl
from jaxbl import Box, Level, Problem
from jaxbl._model.flatten import flat_form
from jaxbl._runtime.binding import setup_of

SIZES = np.array([3.0, 2, 2, 1])
BUNDLES = np.array([y for y in itertools.product(range(3), repeat=4) if SIZES @ y <= 5])


def shops(count):
    """Each of `count` customers fills a bag, and tires of a good that it takes twice."""
    customers = Level(
        Box(0, 2, (count, 4), integer=True),
        lambda p, y, worth: jnp.sum((worth - p[None]) * y - y**2),
        lambda p, y, worth: y @ SIZES - 5,
        maximize=True,
    )
    return Problem(Level(Box(0, 9, 4), lambda p, y, worth: y.sum(0) @ p, maximize=True), customers)


def choosers(worth, rows=None):
    """A list of followers that each take one of two paid options or a free one."""

    def chooser(i):
        return Level(
            Box(0, 1, 3, integer=True),
            lambda p, y: (worth[i] - jnp.append(p, 0)) @ y[i],
            equalities=lambda p, y: y[i].sum() - 1,
            maximize=True,
        )

    seller = Level(Box(0, 9, 2), lambda p, y: sum(y)[:2] @ p, rows, maximize=True)
    return Problem(seller, [chooser(i) for i in range(len(worth))])


def test_rows_of_its_own_leave_a_block_few_candidates():
    follower = Level(
        Box(0, 1, (500, 30), integer=True),
        lambda x, y: x * y[:, 0].sum(),
        None,
        lambda x, y: y.sum(1) - 1,
    )
    candidates = flat_form(
        Problem(Level(Box(0, 1), lambda x, y: x), follower), ()
    ).integers.candidates
    assert (candidates.blocks.number, candidates.table.shape) == (500, (15_000, 30))
    assert (candidates.table[:30].sum(1) == 1).all()


def test_comparison_joins_two_variables_into_a_block():
    follower = Level(Box(0, 3, 3, integer=True), lambda x, y: (y[0] > y[1]).astype(float) + y[2])
    flat = flat_form(Problem(Level(Box(0, 1), lambda x, y: x), follower), ())
    assert flat.players[0].blocks.of_variable.tolist() == [0, 0, 1]


def test_response_is_each_blocks_best_and_ties_favour_the_leader(dtype):
    random, problem = np.random.default_rng(0), shops(40)
    worth, prices = random.integers(1, 9, (40, 4)) / 1.0, random.integers(1, 5, (8, 4)) / 1.0
    found = jax.vmap(lambda p: jaxbl.respond(problem, p, args=(worth,)))(prices)
    utility = (worth - prices[:, None]) @ BUNDLES.T - (BUNDLES**2).sum(1)
    revenue = np.where(utility == utility.max(2, keepdims=True), (prices @ BUNDLES.T)[:, None], -1)
    assert found.success.all()
    np.testing.assert_allclose(found.follower_value, utility.max(2).sum(1))
    np.testing.assert_allclose((found.y * prices[:, None]).sum(2), revenue.max(2))


def test_large_block_hides_no_gain_of_a_small_one(dtype):
    problem = choosers(np.array([[3e9, 1e9, 0], [2, 2.5, 0]]))
    right, wrong = (jaxbl.certify(problem, np.ones(2), (np.eye(3)[0], y)) for y in np.eye(3)[1::-1])
    assert (bool(right.feasible), right.evidence.name, bool(wrong.feasible)) == (
        True,
        "ENUMERATION",
        False,
    )


def test_ties_keep_to_the_leaders_rows():
    problem = choosers(np.tile([3.0, 2, 0], (9, 1)), rows=lambda p, y: sum(y)[0])
    response = jaxbl.respond(problem, np.array([2.0, 1]))
    np.testing.assert_array_equal(response.y, np.tile([0, 1, 0], (9, 1)))


def test_value_has_a_derivative_in_the_prices():
    problem, worth = shops(20), np.random.default_rng(1).uniform(1, 9, (20, 4))

    def value(prices):
        response = jaxbl.respond(problem, prices, args=(worth,))
        return response.follower_value, response.y

    slope, y = jax.grad(value, has_aux=True)(jnp.ones(4))
    np.testing.assert_allclose(slope, -y.sum(0))


OPEN = Box(low=0, shape=2, integer=True)
BOUNDS = {
    "one row": (Level(OPEN, lambda x, y: -y.sum(), lambda x, y: 2 * y[0] + 3 * y[1] - x), [5, 3]),
    "two rows together": (
        Level(OPEN, lambda x, y: -y.sum(), lambda x, y: [y[0] - y[1] - 1, 2 * y[1] - y[0] - 3]),
        [5, 4],
    ),
    "its cost": (Level(OPEN, lambda x, y: y.sum(), lambda x, y: x - 2 * y[0] - y[1]), [6, 11]),
}


@pytest.mark.parametrize("name", BOUNDS)
def test_bounds_follow_from_the_rows(name):
    """Only a row of the leader's keeps x to 10."""
    follower, high = BOUNDS[name]
    leader = Level(Box(low=0), lambda x, y: -x, lambda x, y: x - 10)
    space = setup_of(Problem(leader, follower), (), jaxbl.NestedEDA()).flat.y
    assert (space.low.tolist(), space.high.tolist()) == ([0, 0], high)


def test_leaders_row_bounds_no_integer_of_the_followers():
    leader = Level(Box(0, 1), lambda x, y: x, lambda x, y: y - 3)
    with pytest.raises(ValueError, match="lacks finite bounds"):
        jaxbl.solve(Problem(leader, Level(OPEN, lambda x, y: -y.sum())))


@pytest.mark.slow
def test_prices_end_where_choosers_are_indifferent(dtype):
    worth = np.pad(np.random.default_rng(2).integers(1, 10, (12, 2)), ((0, 0), (0, 1))) / 1.0

    def revenue(prices):
        utility = worth - [*prices, 0]
        return np.where(utility == utility.max(1, keepdims=True), [*prices, 0], 0).max(1).sum()

    best = max(map(revenue, itertools.product(range(10), repeat=2)))
    assert_solved(jaxbl.solve(choosers(worth)), best, 1e-3)
