"""The contract that every follower solver keeps, and false claims that it rules out."""

import dataclasses
import re
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import assert_solved

import jaxbl
from jaxbl import Box, Level, Problem, _plan
from jaxbl._api import stepping
from jaxbl._certificate import members
from jaxbl._certificate.check import certificate_of
from jaxbl._certificate.judge import MARGIN
from jaxbl._followers import convex
from jaxbl._parts import Batch, Generation, Guess, Knowledge
from jaxbl._refiners.hypergradient import Hypergradient
from jaxbl._refiners.linearized import Linearized
from jaxbl._refiners.relaxed_kkt import RelaxedKKT
from jaxbl._runtime.binding import setup_of, unread
from jaxbl._search.elite import Elite
from jaxbl._search.gaussian import Gaussian
from jaxbl._search.stopping import Descents


def capped(size, integer=False, extra=lambda y: 0, cap=lambda y: y - 2, power=2):
    """Each y tracks x up to a cap of 2. Where x is below -1, the follower is infeasible."""
    follower = Level(
        Box(0, 4, size, integer=integer),
        lambda x, y: jnp.sum((y - x) ** 2 + extra(y - x)),
        lambda x, y: [cap(y), -1 - x],
    )
    return Problem(
        Level(Box(-3, 3), lambda x, y: (x - 3) ** 2 + (x - 3) ** power + y.mean()), follower
    )


# A new follower solver adds a line here.
SOLVERS = {
    ("DenseConvex", "BOUND"): capped(2, power=4),
    ("SparseConvex", "BOUND"): capped(12),
    ("NewtonCG", "BOUND"): capped(32, extra=lambda d: abs(d) / 99, cap=lambda y: y.mean() - 2),
    ("MultiStart", "STARTS"): capped(2, extra=lambda d: jnp.sin(d / 4) ** 2),
    ("MultiStart", "ENUMERATION"): capped(1, integer=True),
    ("Blockwise", "ENUMERATION"): capped(12, integer=True),
}


@pytest.mark.parametrize(("name", "evidence"), SOLVERS)
@pytest.mark.parametrize(
    "dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)], indirect=True
)
def test_contract(name, evidence, dtype):
    setup = setup_of(SOLVERS[name, evidence], (), jaxbl.NestedEDA(population_size=8))
    solver, error = setup.plan.follower, 1e-6 if dtype == "float64" else 5e-3
    flat = dataclasses.replace(setup.flat, outline=setup.plan.facts.outline)
    assert type(solver).__name__ == name
    one = jnp.ones(flat.y.size)

    @jax.jit
    def answer(x):
        task, yes, lanes = setup.task(), jnp.bool_(True), jnp.ones(8, bool)
        batch = Batch(jnp.zeros((flat.size, 8)).at[0].set(x), ~lanes, lanes)
        known = Knowledge.first(task, Guess(x[:1], one, ~yes))
        return solver.answer(task, known, batch, Generation(jnp.uint32(0), yes, yes, yes, 0))

    # It answers each lane, tells an infeasible one, and takes the best as the incumbent.
    population, known, *_ = answer(jnp.array([-2.0, -1 / 2, 0, 1, 1, 2, 3, 3]))
    assert population.verdict[0] >= members.INFEASIBLE
    assert population.verdict[1:].tolist() == [members.RESPONSE] * 7
    np.testing.assert_allclose(population.y[0, 1:], [0, 0, 1, 1, 2, 2, 2], atol=error)
    np.testing.assert_allclose(known.best.leader_value, 2, atol=error)

    @jax.jit
    def certify(x, y):
        task = setup.task()
        checked = solver.check(task, x[None], y, known.best.multipliers[:, 0] * (x == 3))
        return certificate_of(task, checked, solver.evidence)

    # Its check passes a response, with its evidence, and nothing else.
    for x, y in ((3.0, known.best.y[:, 0]), (1.0, one)):
        assert certify(x, y).feasible
        assert certify(x, y).evidence.name == evidence
    worse, outside = certify(1.0, 0 * one), certify(3.0, 3 * one)
    assert not any(c.feasible for c in (worse, outside, certify(-2.0, one), certify(np.nan, one)))
    assert worse.follower_gap == pytest.approx(flat.y.size, rel=0.07)
    assert outside.violation == pytest.approx(1)

    @jax.jit
    @jax.jacfwd
    def slope(x):
        return solver.differentiable(setup.task(), x, one, jnp.zeros(flat.duals))[0]

    np.testing.assert_allclose(slope(jnp.ones(1)), evidence != "ENUMERATION", atol=error)


def network(tolls):
    """One unit goes from the first node to the last. The best revenue is 4, on two arcs."""
    ends = np.eye(3)[[0, 1, 0, 0]] - np.eye(3)[[1, 2, 2, 1]]
    cost = np.array([1.0, 2, 7, 6])
    return Problem(
        Level(tolls, lambda x, y: x @ y[:2], maximize=True),
        Level(
            Box(low=0, shape=4),
            lambda x, y: cost @ y + x @ y[:2],
            equalities=lambda x, y: y @ ends - np.array([1.0, 0, -1]),
        ),
    )


@pytest.mark.slow
def test_small_toll_network_has_no_false_revenue(dtype):
    problem = network(Box(low=0, shape=2))
    for key in range(10):
        assert_solved(
            solution := jaxbl.solve(problem, key), 4, 1e-6 if dtype == "float64" else 1e-3
        )
        assert solution.certificate.evidence.name == "BOUND"


@pytest.mark.parametrize("size", [2, 30], ids=["dense", "sparse"])
def test_bound_covers_a_wide_box(size):
    """A tiny gain on each of a million units is worth 1,000."""
    follower = Level(
        [Box(0, 3, size), Box(0, 1e6)],
        lambda x, y: 1e4 * y[0].sum() - 1e-3 * y[1],
        lambda x, y: x - y[0],
    )
    problem = Problem(Level(Box(1, 2), lambda x, y: x), follower)
    idle, busy = (jaxbl.certify(problem, 1.0, [np.ones(size), sold]) for sold in (0.0, 1e6))
    assert (idle.feasible, busy.feasible) == (False, True)
    assert idle.follower_gap == pytest.approx(1000, rel=1e-3)


def test_solves_that_all_stall_are_no_evidence(monkeypatch):
    monkeypatch.setattr("jaxbl._followers.local._ITERATIONS", 0)
    task = unread(SOLVERS["MultiStart", "STARTS"]).task()
    solver, one = task.plan.follower, jnp.ones(1)
    checked = jax.jit(lambda: solver.check(task, one, jnp.ones(2), jnp.zeros(3)))()
    certificate = certificate_of(task, checked, solver.evidence)
    assert (certificate.feasible, certificate.evidence.name) == (False, "NONE")


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 12])
def test_parts_mix(size):
    """Each follower solver, with the sampler and a refiner that the plan gives to the other."""
    state = stepping.prepare(
        capped(size, power=4 if size < 9 else 2),
        0,
        (),
        jaxbl.NestedEDA(max_generations=20),
        None,
        None,
    )
    plan = state._setup.plan
    sampler = Gaussian(1, 10, 4, 5) if plan.facts.sparse else Elite(1, combinatorial=False)
    plan = plan._replace(
        follower=dataclasses.replace(plan.follower, proposals=True),
        searching=plan.search._replace(sampler=sampler, refiners=(RelaxedKKT(4, 2),)),
        budget=_plan.Budget(16, 16),
    )
    setup = state._setup._replace(plan=plan)
    run = stepping._start(setup, (), np.zeros(2, np.uint32), None)
    assert_solved(jaxbl.finish(jaxbl.step(jaxbl.State(setup, (), run), generations=20)), 2)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 12])
def test_hypergradient_over_other_solvers(size):
    """Past x = 2 the cap holds y, so the leader's optimum is exactly 3."""
    state = stepping.prepare(
        capped(size, power=4 if size < 9 else 2), 0, (), jaxbl.NestedEDA(), None, None
    )
    search = _plan.Search(
        Elite(1, False), (Hypergradient(1, False, False),), Descents(4), 1, 1e9, 5
    )
    plan = state._setup.plan._replace(searching=search, budget=_plan.Budget(2, 2))
    setup = state._setup._replace(plan=plan)
    run = stepping._start(setup, (), np.zeros(2, np.uint32), None)
    assert_solved(jaxbl.finish(jaxbl.step(jaxbl.State(setup, (), run), generations=20)), 2, 1e-7)


def test_solver_from_the_docs_plugs_in(monkeypatch):
    page = (Path(__file__).parent.parent / "docs" / "architecture.md").read_text("utf-8")
    solver, rule = map(textwrap.dedent, re.findall(r"```py\n(.*?) *```", page, re.S))
    scope = vars(convex) | {"MARGIN": MARGIN, "jax": jax}
    exec(f"{solver}\ndef rule(flat, facts, proposals):\n{textwrap.indent(rule, '    ')}", scope)
    monkeypatch.setattr(_plan.responding, "follower_solver", scope["rule"])
    problem = Problem(
        Level(Box(-1, 2), lambda x, y: x**3), Level(Box(0, 1), lambda x, y: (y - x) ** 2)
    )
    assert "projected gradients" in str(jaxbl.explain(problem))
    assert [jaxbl.certify(problem, 0.5, y).feasible for y in (0.5, 0.6)] == [True, False]


@pytest.mark.slow
def test_rival_that_owes_its_lead_to_a_violation_refutes_nothing(dtype):
    """Only y = 0 meets the first row, and a violation of v is worth its root.

    The second row is broken within its tolerance, and y cannot move it. That excuses no gap.
    """
    follower = Level(
        Box(-10, 10, 2),
        lambda x, y: y[0] + (y[1] - 1) ** 2,
        lambda x, y: [y[0] ** 2, x],
    )
    problem = Problem(Level(Box(-1, 1), lambda x, y: x), follower)
    found = [jaxbl.certify(problem, 1e-8, np.array([0, y])).feasible for y in (1.0, 2.0)]
    assert found == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("reverse", [False, True])
def test_linearized_steps_near_the_optimum(reverse):
    """The response is y = 2 x, so the leader wants x = 0.3."""
    follower = Level(Box(-9, 9, 3), lambda x, y: jnp.sum((y - 2 * x) ** 2))
    problem = Problem(Level(Box(-1, 1, 3), lambda x, y: jnp.sum((y - 0.6) ** 2)), follower)
    task, x, lanes = unread(problem).task(), jnp.zeros(3), jnp.ones(5, bool)
    known = Knowledge.first(task, Guess(x, x, lanes[0]))
    batch, now = Batch(jnp.zeros((6, 5)), ~lanes, lanes), Generation(jnp.uint32(0), *lanes[:4])
    steps = jax.jit(lambda: Linearized(4, reverse).propose(task, None, known, batch, now))().points
    assert abs(steps[:3] - 0.3).max(0).min() < (0.25 if reverse else 1e-6)
