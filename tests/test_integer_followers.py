"""Followers with integer variables, by enumeration and on SCIP."""

import itertools

import integers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import assert_solved
from test_exact import assert_proven, prove, prove_briefly

import jaxbl
from jaxbl import Box, Level, Problem, Status
from jaxbl._exact import algebra, interdiction, kkt, oracle
from jaxbl._exact.integer import common_step
from jaxbl._model import integers as limits
from jaxbl._model.flatten import flat_form

MODELS = {"pure": integers.model(0), "mixed": integers.model(1)}
KINDS = ["pure", pytest.param("mixed", marks=pytest.mark.slow)]
SEEDS = range(24)


def draws(kind):
    for seed in SEEDS:
        data = integers.draw(seed)
        yield seed, data, integers.optimum(data, kind == "mixed")


def test_draws_have_ties_coupling_rows_that_bind_and_infeasible_ones():
    points = list(itertools.product(range(integers.TOP + 1), repeat=integers.N))
    ties = coupled = 0
    for data in map(integers.draw, SEEDS):
        for x in map(np.array, points):
            _, within, best = integers.answer(data, x, 0)
            worst = -integers.answer(data | {"c": -data["c"]}, x, 0)[2]
            ties, coupled = ties + (worst > best), coupled + (within > best)
    assert min(ties, coupled) > 20
    assert 3 < sum(optimum == np.inf for *_, optimum in draws("pure")) < 12


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_exact_matches_enumeration(kind):
    for seed, data, optimum in draws(kind):
        solution = prove(MODELS[kind], data)
        if optimum == np.inf:
            assert "INFEASIBLE" in solution.status.name and solution.bound == np.inf, seed
        else:
            assert_proven(solution, optimum, 2e-6)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_search_matches_enumeration(kind):
    for seed, data, optimum in draws(kind):
        solution = jaxbl.solve(MODELS[kind], seed, args=(data,))
        found = solution.leader_value if solution.success else np.inf
        assert found == pytest.approx(optimum, abs=1e-6), seed


@pytest.mark.parametrize("on_scip", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_respond_and_certify_match_enumeration(kind, on_scip, monkeypatch):
    for name in ("MOST", "MOST_MIXED") * on_scip:
        monkeypatch.setattr(limits, name, 1)
    problem, x = MODELS[kind], np.array([1.0, 2])
    for seed in SEEDS:
        args = (data := integers.draw(seed),)
        value, best, _ = integers.answer(data, x, kind == "mixed")
        response = jaxbl.respond(problem, x, args=args)
        assert (response.follower_value if response.success else np.inf) == pytest.approx(
            value, abs=1e-7
        )
        assert jaxbl.certify(problem, x, response.y, args=args).feasible == (best < np.inf), seed
        if best < np.inf:
            assert problem.leader.objective(x, response.y, data) == pytest.approx(best, abs=1e-6)


def moore_bard(integer):
    """Moore and Bard (1990). Relaxing y gives -18 at (8, 1), and ignoring the follower -42."""
    return Problem(
        Level(Box(0, 10, integer=integer), lambda x, y: -x - 10 * y),
        Level(
            Box(0, 5, integer=True),
            lambda x, y: y,
            lambda x, y: [
                20 * y - 25 * x - 30,
                x + 2 * y - 10,
                2 * x - y - 15,
                15 - 2 * x - 10 * y,
            ],
        ),
    )


@pytest.mark.parametrize("on_scip", [False, True])
def test_certificate_holds_against_the_integer_optimum(on_scip, monkeypatch, dtype):
    monkeypatch.setattr(limits, "MOST", 1 if on_scip else limits.MOST)
    problem = moore_bard(True)
    assert jaxbl.certify(problem, 2, 2).feasible
    relaxed, worse = jaxbl.certify(problem, 2, 1.1), jaxbl.certify(problem, 2, 4)
    assert (relaxed.feasible, relaxed.violation) == (False, pytest.approx(0.1))
    assert (worse.feasible, worse.follower_gap) == (False, 2)
    assert not jaxbl.certify(problem, np.nan, 2).feasible
    assert np.isnan(jaxbl.respond(problem, 2).multipliers.inequalities).all()


@pytest.mark.slow
def test_edge_that_is_not_attained_is_approached_but_kept_clear(dtype):
    """At x = 2.5 the follower can take y = 1, so -22.5 is only a limit."""
    solution = jaxbl.solve(moore_bard(False))
    assert_solved(solution, -22.5, 1e-4)
    assert solution.y == 2 and 15 - 2 * solution.x - 10 > 1e-5


def shopper(seed, priced, items):
    random = np.random.default_rng(seed)
    return {"worth": random.uniform(5, 20, items), "size": random.uniform(1, 9, items)}, Problem(
        Level(Box(0, 20, priced), lambda x, y, d: x @ y[:priced], maximize=True),
        Level(
            Box(0, 1, items, integer=True),
            lambda x, y, d: d["worth"] @ y - x @ y[:priced],
            lambda x, y, d: d["size"] @ y - d["size"].sum() / 2.2,
            maximize=True,
        ),
    )


def best_prices(data, priced):
    """For each basket, a linear program gives the highest prices at which no other is better."""
    baskets = np.array(list(itertools.product([0, 1], repeat=len(data["size"]))))
    baskets = baskets[baskets @ data["size"] <= data["size"].sum() / 2.2]
    ours, worth = baskets[:, :priced], baskets @ data["worth"]
    programs = (
        integers.linprog(-own, own - ours, value - worth, bounds=(0, 20))
        for own, value in zip(ours, worth, strict=True)
    )
    return max(-program.fun for program in programs if program.success)


@pytest.mark.parametrize("seed", range(4))
def test_exact_prices_for_a_knapsack(seed):
    data, problem = shopper(seed, 4, 7)
    guess = np.full(4, 19.0) if seed % 2 else None
    assert_proven(prove(problem, data, guess=guess), best_prices(data, 4), 2e-6)


@pytest.mark.slow
def test_search_lands_on_the_prices_under_jit_and_vmap():
    batch, problems = zip(*(shopper(seed, 4, 7) for seed in range(4)), strict=True)
    solve = jax.jit(jax.vmap(lambda data: jaxbl.solve(problems[0], args=(data,))))
    with jax.numpy_dtype_promotion("strict"):
        solutions = solve(jax.tree.map(lambda *parts: np.stack(parts), *batch))
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.leader_value, [best_prices(d, 4) for d in batch], 1e-7)


@pytest.mark.slow
def test_smooth_follower_and_the_derivative_of_its_continuous_part():
    """It takes the whole number n nearest to x, and then z = n x."""
    problem = Problem(
        Level(Box(-2, 5), lambda x, y: (x - 2.2) ** 2 + 3 * (y["n"] - 1) ** 2),
        Level(
            {"n": Box(-3, 6, integer=True), "z": Box()},
            lambda x, y: jnp.cosh(y["n"] - x) + jnp.cosh(y["z"] - y["n"] * x),
        ),
    )
    assert_solved(jaxbl.solve(problem), 0.49)
    y, change = jax.jvp(lambda x: jaxbl.respond(problem, x).y, (2.2,), (1.0,))
    np.testing.assert_allclose([y["n"], y["z"], change["n"], change["z"]], [2, 4.4, 0, 2], 1e-6)


def knapsack(seed, block, items=7):
    random = np.random.default_rng(seed)
    worth, size, cost = random.integers(1, 30, (3, items))
    problem = Problem(
        Level(
            Box(0, 1, items, integer=True),
            lambda x, y: worth @ y,
            lambda x, y: cost @ x - cost.sum() // 3,
        ),
        Level(
            Box(0, 1, items, integer=True),
            lambda x, y: worth @ y,
            lambda x, y: [size @ y - size.sum() // 2, block(x, y)],
            maximize=True,
        ),
    )
    sets = np.array(list(itertools.product([0, 1], repeat=items)))
    packs, attacks = sets[sets @ size <= size.sum() // 2], sets[sets @ cost <= cost.sum() // 3]
    values = [max(worth @ y for y in packs if (block(x, y) <= 0).all()) for x in attacks]
    return problem, min(values)


BLOCKS = {
    "sum": (lambda x, y: x + y - 1, True),
    "product": (lambda x, y: x * y, True),
    "opening": (lambda x, y: y - 2 * x, True),
    "pairs": (lambda x, y: x + y + y[::-1] - 2, False),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_interdiction_is_recognised_and_solved(name):
    for seed in range(3):
        problem, optimum = knapsack(seed, BLOCKS[name][0])
        assert_proven(prove(problem), optimum)
    flat = flat_form(problem, ())
    (follower,) = kkt.Reformulation(algebra.read(flat, flat.constants)).followers
    assert (interdiction.find(follower) is not None) == BLOCKS[name][1]


def test_hard_follower_gets_all_of_scip(monkeypatch):
    monkeypatch.setattr(oracle, "_RUSHED", 0)
    problem, optimum = knapsack(0, BLOCKS["sum"][0])
    assert_proven(prove(problem), optimum)


def test_time_limit_leaves_a_point_and_a_bound():
    worth, size, cost = np.random.default_rng(0).integers(100, 1000, (3, 150))
    problem = Problem(
        Level(Box(0, 1, 150, integer=True), lambda x, y: worth @ y, lambda x, y: cost @ x - 9000),
        Level(
            Box(0, 1, 150, integer=True),
            lambda x, y: -worth @ y,
            lambda x, y: [size @ y - 30000, x + y - 1],
        ),
    )
    solution = prove_briefly(problem, np.zeros(150), seconds=4)
    assert (solution.status, bool(solution.success)) == (Status.RUNNING, True)
    assert 0 <= solution.bound < solution.leader_value
    assert jaxbl.certify(problem, solution.x, solution.y).feasible


def whole(high=5):
    return Box(0, high, integer=True)


SMALL = {
    "no upper bounds": (
        Level(whole(np.inf), moore_bard(True).leader.objective),
        Level(whole(np.inf), lambda x, y: y, moore_bard(True).follower.inequalities),
        -22,
    ),
    "unbounded without the follower's optimality": (
        Level(whole(), lambda x, y: -y),
        Level(whole(np.inf), lambda x, y: y, lambda x, y: 1.5 * x - y),
        -8,
    ),
    "equality": (
        Level(whole(9), lambda x, y: x - 4 * y[0]),
        Level([whole(), whole()], lambda x, y: y[0], None, lambda x, y: 2 * y[0] + 3 * y[1] - x),
        -4,
    ),
    "quadratic": (
        Level(Box(0, 5), lambda x, y: (x - 2.2) ** 2 + 3 * (y - 1) ** 2),
        Level(whole(), lambda x, y: (y - x) ** 2),
        0.49,
    ),
    "kink": (
        Level(whole(), lambda x, y: x - 3 * y),
        Level(whole(), lambda x, y: abs(2 * y - x)),
        -4,
    ),
    "rounding in a row": (
        Level(whole(), lambda x, y: x - 9 * y),
        Level(whole(3), lambda x, y: -y, lambda x, y: 0.1 * y - 0.15 * x),
        -25,
    ),
    "unbounded at some prices": (
        Level(Box(-1, 1), lambda x, y: x + y),
        Level(whole(np.inf), lambda x, y: x * y),
        0,
    ),
    "game": (
        Level(whole(12), lambda x, q: (12 - x - sum(q)) * x, maximize=True),
        [
            Level(whole(12), lambda x, q, i=i: (12 - x - sum(q)) * q[i], maximize=True)
            for i in range(2)
        ],
        16,  # at x = 8, where neither gains by making 2 in place of 1
    ),
}


@pytest.mark.parametrize("name", SMALL)
def test_exact_forms(name):
    *levels, value = SMALL[name]
    assert_proven(prove(Problem(*levels)), value, 2e-6)


def test_follower_that_is_unbounded():
    problem = Problem(Level(whole(), lambda x, y: x + y), Level(whole(np.inf), lambda x, y: -y))
    assert prove(problem).status == Status.FOLLOWER_UNBOUNDED


@pytest.mark.parametrize(
    ("coefficients", "step"),
    [([4, -6], 2), ([0.1, 0.25], 0.05), ([3e9, 1e9], 1e9), ([1, 2**0.5], None), ([1, 1e9], None)],
)
def test_common_step(coefficients, step):
    assert common_step(coefficients) == pytest.approx(step)


def summing(*variables, **leader):
    def total(x, y, *_):
        return x + sum(map(jnp.sum, y))

    return Problem(Level(Box(0, 1), total, **leader), Level(list(variables), total))


def over_one(objective, box, rows=None):
    return Problem(Level(Box(0, 1), lambda x, y: x), Level(box, objective, rows))


BITS = Box(0, 1, 17, integer=True)
COUPLED = over_one(lambda x, y: y.sum(), BITS, lambda x, y: y.sum() - 9 * x)
MISUSE = {
    "131,072 combinations.*at most 65,536.*Exact": lambda: jaxbl.solve(COUPLED),
    "at most 1,024.*beside continuous.*Exact": lambda: jaxbl.solve(summing(whole(1024), Box())),
    "lacks finite bounds.*Exact": lambda: jaxbl.solve(over_one(lambda x, y: -y, whole(np.inf))),
    "several followers.*Exact": lambda: jaxbl.solve(Problem(*SMALL["game"][:2])),
    "no KKT conditions": lambda: jaxbl.solve(summing(whole()), method=jaxbl.KKTEDA()),
    "uses_multipliers.*no multipliers": lambda: summing(whole(), uses_multipliers=True),
    "continuous variable of the leader.*set a coefficient": lambda: prove(
        over_one(lambda x, y: x * y[1] - y[0], [whole(), Box(0, 1)], lambda x, y: sum(y) - x)
    ),
    "needs SCIP.*under jit": lambda: jax.jit(lambda x: jaxbl.respond(COUPLED, x))(0.0),
    "needs SCIP.*`cosh`": lambda: jaxbl.respond(
        Problem(Level(Box(), lambda x, y: x), Level(BITS, lambda x, y: jnp.cosh(y).sum())), 0
    ),
    "not linear in its continuous variables": lambda: prove(
        Problem(Level(Box(), lambda x, y: x), Level([whole(), Box()], lambda x, y: y[1] ** 2))
    ),
}


@pytest.mark.parametrize("message", MISUSE)
def test_misuse(message):
    with pytest.raises(ValueError, match=message):
        MISUSE[message]()
