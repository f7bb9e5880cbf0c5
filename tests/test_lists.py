"""Followers that do not interact: one follower in the solver, and each on its own for the user."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import assert_solved

import jaxbl
from jaxbl import Box, Level, Problem
from jaxbl._model.flatten import flat_form, flatten
from jaxbl._runtime.binding import setup_of

IDLE = Level(Box(0, 1), lambda x, y, *_: x)


def shoppers(count):
    """Shopper i spends 1 + i % 3, half on each of two goods whose supply is limited."""

    def shopper(i):
        return Level(
            Box(0.01, 50, 2),
            lambda p, q: jnp.log(q[i]).sum(),
            lambda p, q: p @ q[i] - (1 + i % 3),
            maximize=True,
        )

    supply = count * np.array([1.0, 2])
    seller = Level(Box(0.1, 5, 2), lambda p, q: p.sum(), lambda p, q: sum(q) - supply)
    return Problem(seller, [shopper(i) for i in range(count)])


def motley(count):
    """Members of three shapes, which read their data in several ways."""
    table = np.random.default_rng(0).uniform(1, 2, (count, 3))

    def member(i):
        if i % 3 == 0:
            return Level(
                {"a": Box(0, 1, 3), "b": Box(0, 1)},
                lambda x, y, d: jax.nn.softplus(y[i]["a"] * d[i]).sum() + x[i % 2] * y[i]["b"],
                equalities=lambda x, y, d: {"sum": y[i]["a"] @ table[i] - y[i]["b"]},
            )
        if i % 3 == 1:
            return Level(
                Box(0, 1, 3),
                lambda x, y, d: sum(y[i][k] * d[i, k] for k in range(3)) - jax.nn.relu(y[i]).max(),
                lambda x, y, d: [y[i][:2] - x, y[i].sum() - i],
                maximize=True,
            )
        return Level(Box(0, 1), lambda x, y, d: (y[i] - table[i, 0] * x[0]) ** 2)

    def ours(x, y, m, d):
        prices = jnp.array([m.equalities[i]["sum"] for i in range(0, count, 3)])
        return prices @ d[::3, 0] + jnp.stack(y[1::3]).sum(0)[1] + sum(y[2::3]) * x[1]

    leader = Level(Box(0, 1, 2), ours, lambda x, y, m, d: list(y[1::3]), uses_multipliers=True)
    return Problem(leader, [member(i) for i in range(count)]), (table + 1,)


@pytest.mark.parametrize(("count", "dtype"), [(3, "float64"), (27, "float32")], indirect=["dtype"])
def test_joined_functions_are_those_that_were_written(count, dtype):
    problem, args = motley(count)
    joined = flat_form(problem, args)
    apart, random = flatten(joined.source._replace(apart=True)), np.random.default_rng(1)
    assert (joined.is_joined, apart.is_game) == (True, True)
    x, y, duals = joined.split(jnp.asarray(random.random(joined.size), float))
    found, expected = (
        np.hstack([flat.as_written(x, y, data), flat.leader.exact(x, y, duals, *data)])
        for flat in (joined, apart)
        for data in [flat.numbers(args).args]
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
    total = joined.follower(x, y, joined.numbers(args).args)[0]
    np.testing.assert_allclose(total, expected[:count].sum(), rtol=1e-5)


@pytest.mark.parametrize("build", [lambda count: (shoppers(count), ()), motley])
def test_program_has_no_operation_for_each_member(build):
    flat = flat_form(*build(240))
    assert all(len(level.listing.operations) < 100 for level in (*flat.players, flat.leader))


def pair(first, second=lambda x, y: (y[1] - x) ** 2, rows=None):
    return Problem(IDLE, [Level(Box(-2, 2), first, rows), Level(Box(-2, 2), second)])


GAMES = {
    "an objective reads a rival": pair(lambda x, y: (y[0] - y[1]) ** 2),
    "a row reads one": pair(lambda x, y: y[0] ** 2, rows=lambda x, y: y[0] + y[1]),
    "one is not convex": pair(lambda x, y: jnp.cos(9 * y[0])),
    "one prints": pair(lambda x, y: jax.debug.print("{}", x) or y[0] ** 2),
}


@pytest.mark.parametrize("name", GAMES)
def test_stays_a_game(name):
    assert setup_of(GAMES[name], (), jaxbl.NestedEDA()).flat.is_game


def test_own_entry_of_a_stack_is_no_interaction():
    assert setup_of(pair(lambda x, y: jnp.stack(y)[0] ** 2)).flat.is_joined


@pytest.mark.parametrize(
    ("listed", "dtype"), [(True, "float32"), (False, "float64")], indirect=["dtype"]
)
@pytest.mark.slow
def test_large_block_hides_no_gap_of_a_small_one(listed, dtype):
    weights = np.array([1e9, 1, 1])

    def cost(i):
        return lambda x, y: weights[i] * (y[i] @ np.array([1.0, 2, 3, 4, 5, 6, 7, 8]))

    def rows(i):
        return lambda x, y: x + 1 - y[i].sum()

    if listed:
        follower = [Level(Box(0, 1, 8), cost(i), rows(i)) for i in range(3)]
    else:
        total = Level(Box(0, 1, (3, 8)), lambda x, y: sum(cost(i)(x, y) for i in range(3)))
        follower = Level(total.variables, total.objective, lambda x, y: x + 1 - y.sum(1))
    problem, shaped = Problem(IDLE, follower), tuple if listed else np.array
    best, worse = np.pad([1, 0.5], (0, 6)), np.pad([0.5, 1], (0, 6))
    assert jaxbl.certify(problem, 0.5, shaped([best] * 3)).feasible
    assert not jaxbl.certify(problem, 0.5, shaped([best, best, worse])).feasible
    if dtype == "float64":
        np.testing.assert_allclose(jaxbl.respond(problem, 0.5).y, [best] * 3, atol=1e-6)


def test_gap_is_the_most_that_one_gains():
    certificate = jaxbl.certify(pair(lambda x, y: y[0] ** 2), 0.0, (1.0, 2.0))
    assert (bool(certificate.feasible), certificate.evidence.name) == (False, "BOUND")
    assert certificate.follower_gap == pytest.approx(4)


@pytest.mark.slow
def test_long_list_answers_in_the_users_structure():
    problem, prices, budgets = shoppers(70), jnp.array([1.0, 2]), 1 + np.arange(70) % 3
    response = jaxbl.respond(problem, prices)
    assert response.success and type(response.y) is tuple and response.y[0].shape == (2,)
    np.testing.assert_allclose(response.y, budgets[:, None] / prices / 2, rtol=1e-6)
    np.testing.assert_allclose(response.multipliers.inequalities, 2 / budgets, rtol=1e-6)
    np.testing.assert_allclose(response.follower_value, np.log(budgets**2 / 8), atol=1e-6)


def test_exact_tells_joined_followers_apart():
    def buyer(i):
        box = Box(0, 2, integer=i == 1)
        return Level(box, lambda p, q: (3 + i - p) * q[i], lambda p, q: 2 * q[i] - 3, maximize=True)

    seller = Level(Box(0, 9), lambda p, q: p * sum(q), maximize=True)
    solution = jaxbl.solve(Problem(seller, [buyer(i) for i in range(3)]), method=jaxbl.Exact())
    assert (solution.status.name, solution.leader_value) == ("OPTIMAL", pytest.approx(12))
    np.testing.assert_allclose(solution.follower_value, [0, 1, 3], atol=1e-6)
    with pytest.raises(ValueError, match=r"follower\[1\]'s objective"):
        jaxbl.solve(pair(lambda x, y: y[0], lambda x, y: -(y[1] ** 2)), method=jaxbl.Exact())


@pytest.mark.slow
def test_list_is_solved_saved_and_resumed(tmp_path):
    problem, file = shoppers(72), tmp_path / "search.npz"
    jaxbl.solve(problem, checkpoint=file, callback=lambda _: True)
    assert_solved(solution := jaxbl.solve(problem, checkpoint=file), 1.5)
    jaxbl.save(tmp_path / "best.npz", solution)
    assert len(jaxbl.load(tmp_path / "best.npz", problem=problem).follower_value) == 72
