"""Whole searches over the matrix-free solver."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from losses import KINKED, SIZE, data, fit, tuning
from models import assert_solved
from scipy.optimize import minimize

import jaxbl
from jaxbl import Box, Level, Problem

ARGS = A, B = data()
HELD = A[:20], B[:20] / 2


def trained(x, b=B):
    return jnp.linalg.solve(A.T @ A / len(A) + jnp.diag(x), A.T @ b / len(A))


def penalties(leader=lambda x, w, a, b: fit(w, *HELD), box=None, **rows):
    """A ridge penalty for each feature. `trained` is the response."""
    follower = Level(Box(shape=SIZE), lambda x, w, a, b: fit(w, a, b) + x @ w**2)
    return Problem(Level(box or Box(0.1, 2, SIZE), leader, **rows), follower)


def reference(inequalities=None, equalities=None, b=B):
    rules = [
        {
            "type": kind,
            "fun": (f := jax.jit(lambda x, g=g: -g(x, trained(x)))),
            "jac": jax.jit(jax.jacrev(f)),
        }
        for kind, g in (("ineq", inequalities), ("eq", equalities))
        if g
    ]
    both = jax.jit(jax.value_and_grad(lambda x: fit(trained(x, b), *HELD)))
    options = {"method": "SLSQP", "tol": 1e-14, "options": {"maxiter": 2000}}
    return minimize(
        both, np.ones(SIZE), jac=True, bounds=[(0.1, 2)] * SIZE, constraints=rules, **options
    )


@pytest.mark.slow
def test_many_penalties_and_a_checkpoint(tmp_path):
    problem, file = penalties(), tmp_path / "run"
    early = jaxbl.solve(problem, args=ARGS, checkpoint=file, callback=lambda state: True)
    resumed, whole = (jaxbl.solve(problem, args=ARGS, checkpoint=f) for f in (file, None))
    assert_solved(whole, reference().fun, 1e-5)
    assert (early.success, early.stats.generations) == (True, 1)
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert whole.certificate.evidence.name == "BOUND"


ROWS = {
    "a budget": {
        "equalities": lambda x, w, *_: x.sum() - 12,
        "inequalities": lambda x, w, *_: x[0] - x[1],
    },
    "a ball": {"inequalities": lambda x, w, *_: x @ x - 6},
    "on the response": {"inequalities": lambda x, w, *_: jnp.array([w @ w - 0.8, w[7] - 1])},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ROWS)
def test_leaders_rows(name, dtype):
    with jax.enable_x64(True):
        right = reference(**ROWS[name]).fun
        assert right > reference().fun + 1e-3
    assert_solved(jaxbl.solve(penalties(**ROWS[name]), args=ARGS), right, 2e-4)


@pytest.mark.slow
def test_derivative_of_the_optimum():
    problem, change = penalties(), np.random.default_rng(0).normal(size=len(B))

    def solve(b):
        solution = jaxbl.solve(problem, args=(A, b))
        return solution.leader_value, solution.y

    value, y = jax.jvp(solve, (B,), (change,))[1]
    below, above = (reference(b=B + h * change) for h in (-1e-3, 1e-3))
    assert value == pytest.approx((above.fun - below.fun) / 2e-3, rel=1e-2)
    moved = trained(above.x, B + 1e-3 * change) - trained(below.x, B - 1e-3 * change)
    np.testing.assert_allclose(y, moved / 2e-3, atol=5e-3)


@pytest.mark.slow
def test_few_variables_keep_a_global_search():
    """The leader has a minimum near each of 25 points, and its origin lies in a poor one."""

    def leader(x, w, a, b):
        return jnp.sum((x + 3) ** 2 / 9 - jnp.cos(2 * np.pi * (x + 3) / 1.5)) + 1e-9 * w.sum()

    problem = Problem(Level(Box(-4, 4, 2), leader), tuning(KINKED["lasso"]).follower)
    assert_solved(
        jax.vmap(lambda key: jaxbl.solve(problem, key, args=ARGS))(jnp.arange(4)), -2, 1e-5
    )


@pytest.mark.slow
def test_lanes_of_an_accelerator_and_their_lowering(accelerator):
    problem = tuning(KINKED["fused lasso"])
    solution = jaxbl.solve(problem, args=ARGS)
    assert solution.success
    assert solution.stats.evaluations % 8 == 0
    solve = jax.jit(lambda a, b: jaxbl.solve(problem, args=(a, b)))
    slope = jax.jit(jax.grad(lambda b: solve(A, b).leader_value))
    text = jax.export.export(slope, platforms=["cuda"])(B).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "lapack"))


@pytest.mark.slow
def test_leader_with_no_bounds_goes_far_or_is_unbounded(dtype):
    def leader(x, w, a, b, curvature):
        return jnp.sum(curvature * x**2 / 2 - x) + w.sum() / 1e6

    follower = Level(Box(shape=SIZE), lambda x, w, a, b, _: fit(w, a, b) + jnp.sum((w - x) ** 2))
    problem = Problem(Level(Box(shape=SIZE), leader), follower)
    far, endless = (jaxbl.solve(problem, args=(A, B, c)) for c in (1e-3, 0.0))
    assert_solved(far, -SIZE * 500, 1e-4)
    assert endless.status.name == "LEADER_UNBOUNDED"


@pytest.mark.slow
def test_integers_of_the_leader():
    box = {"l1": Box(-4, 1, integer=True), "l2": Box(-4, 1)}
    problem = tuning(KINKED["lasso"])
    follower = Level(Box(shape=SIZE), lambda x, *rest: KINKED["lasso"]([x["l2"], x["l1"]], *rest))
    solution = jaxbl.solve(Problem(Level(box, problem.leader.objective), follower), args=ARGS)
    grid = np.stack(np.meshgrid(np.linspace(-4, 1, 40), np.arange(-4.0, 2)), -1).reshape(-1, 2)
    values = jax.vmap(lambda x: fit(jaxbl.respond(problem, x, args=ARGS).y, *HELD))(grid)
    assert solution.success
    assert solution.x["l1"] == grid[values.argmin(), 1]
    assert solution.leader_value <= values.min() + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("activation", [jax.nn.tanh, jax.nn.relu], ids=["tanh", "relu"])
def test_networks_as_variables_and_as_data(activation, dtype, tmp_path):
    student, teacher = (
        eqx.nn.MLP(2, "scalar", 8, 1, activation, key=jax.random.key(k)) for k in (0, 1)
    )
    seen, held = np.random.default_rng(0).normal(size=(2, 50, 2))

    def error(net, teacher, points):
        return jnp.mean((jax.vmap(net)(points) - jax.vmap(teacher)(points)) ** 2)

    def train(x, net, teacher):
        weights = jax.tree.leaves(eqx.filter(net, eqx.is_array))
        return error(net, teacher, seen) + jnp.exp(x) * sum(jnp.sum(w**2) for w in weights)

    leader = Level(Box(-8, -2), lambda x, net, teacher: error(net, teacher, held))
    problem = Problem(leader, Level(Box.like(student), train))
    solution = jaxbl.solve(problem, args=(teacher,))
    assert solution.success
    assert error(solution.y, teacher, held) < error(student, teacher, held) / 10
    assert "LOCAL: The check is only for a local minimum" in repr(solution)
    jaxbl.save(tmp_path / "best", solution)
    again = jaxbl.load(tmp_path / "best", problem=problem, args=(teacher,))
    assert error(again.y, teacher, held) == error(solution.y, teacher, held)


def test_leaves_that_are_no_arrays_stay_as_they_are():
    tree = {
        "w": np.array([3.0, -3]),
        "act": jnp.square,
        "name": "a",
        "order": np.array([1, 0]),
        "by": 2,
    }
    boxes = Box.like(tree, -1, 1)
    assert all(boxes[key] is tree[key] for key in ("act", "name", "order", "by"))
    assert boxes["w"].start.tolist() == [1, -1]

    def cost(x, y, other):
        assert (y["name"], other["name"]) == ("a", "a")
        return y["act"](y["w"][y["order"]] - x * other["w"] / other["by"]).sum()

    response = jaxbl.respond(
        Problem(Level(Box(), lambda x, *_: x), Level(boxes, cost)), 0.5, args=(tree,)
    )
    np.testing.assert_allclose(response.y["w"], [-0.75, 0.75], atol=1e-6)
    assert response.y["act"] is jnp.square
    with pytest.raises(ValueError, match="tree holds no array of floats"):
        Box.like({"act": jnp.square})


def test_search_with_no_point_yet_claims_no_value():
    state = jaxbl._api.stepping.prepare(penalties(), 0, ARGS, jaxbl.NestedEDA(), None, None)
    solution = jaxbl.finish(state)
    assert np.isnan([state.leader_value, *solution.history.leader_value]).all()
    assert not solution.success
    assert solution.leader_value == pytest.approx(fit(solution.y, *HELD))


def test_refusal_of_a_size_that_only_this_solver_takes():
    follower = Level(Box(0, 1, 200_000), lambda x, y: x * y.sum())
    with pytest.raises(ValueError, match=r"200,000 follower variables.*100,000.*not linear"):
        jaxbl.solve(Problem(Level(Box(), lambda x, y: x), follower))
