"""Results are of the user's functions as they are written, and as their data is at the call."""

import functools
import mmap
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxbl
from jaxbl import Box, Exact, Level, Problem
from jaxbl._api.inputs import checked_args
from jaxbl._jaxpr import hinges, multinomials
from jaxbl._model import reductions
from jaxbl._model.flatten import flat_form
from jaxbl._runtime.binding import setup_of

pytestmark = pytest.mark.filterwarnings("ignore:This follower has")

IDLE = Level(Box(0, 1), lambda x, y: x)
GLOBAL = {"target": np.ones(2)}


def delay(flow):
    return jnp.where(flow > 0, flow * (1 + 0.15 * (flow / 5000) ** 4), 0)


def test_congestion_curve_is_not_read_as_a_hinge():
    leader = Level(Box(0, 20_000), lambda x, v: 2 * v - delay(v), maximize=True)
    with pytest.raises(ValueError, match="Exact cannot take"):
        jaxbl.solve(
            Problem(leader, Level(Box(0, 20_000), lambda x, v: (v - x) ** 2)), method=Exact()
        )
    follower = Level(Box(0, 20_000, 30), lambda x, v: (delay(v) - 2 * v).sum())
    assert not setup_of(Problem(IDLE, follower)).flat.source.reductions


@pytest.mark.slow
def test_checkpoint_of_the_misread_curve_resumes_to_the_right_answer(tmp_path):
    """Its search gave each flow a kink's variable, and had sent all flows to their limit."""
    stored = Path(__file__).parent / "data" / "checkpoint-4-congestion.npz"
    (path := tmp_path / "run").write_bytes(stored.read_bytes())
    leader = Level(Box(1.5, 2), lambda x, v: v.sum(), maximize=True)
    follower = Level(Box(0, 20_000, 30), lambda x, v: (delay(v) - x * v).sum())
    seen = []
    found = jaxbl.solve(Problem(leader, follower), checkpoint=path, callback=seen.append)
    assert seen[0].generation == 2 and found.success
    np.testing.assert_allclose(found.y, 5000 / 0.75**0.25, rtol=1e-6)


def test_hinge_is_not_written_where_its_weight_is_undefined():
    entropy = Level(Box(0, 1), lambda x, y: jnp.where(y > 0, y * jnp.log(y), 0).sum())
    flat = flat_form(Problem(entropy, Level(Box(0, 1, 30), lambda x, y: y @ y)), ())
    assert reductions.hinged(flat) is flat


@pytest.fixture
def misreading(monkeypatch):
    """Every jump is dropped from a `where`, as a fault in the reading might drop it."""
    powers = multinomials.Multinomial.in_powers_of

    def without_jump(self, symbol):
        found = powers(self, symbol)
        return {k: v for k, v in found.items() if k or symbol != hinges._DISTANCE}

    monkeypatch.setattr(multinomials.Multinomial, "in_powers_of", without_jump)


def test_final_check_catches_a_misread_model(misreading):
    def fee(y):
        return jnp.where(y > 5, 7 + (y - 5), 0).sum()

    follower = Level(Box(0, 9, 30), lambda x, y: fee(y) - 1.25 * y.sum())
    problem = Problem(Level(Box(0, 1), lambda x, y: x, lambda x, y: fee(y) - 200), follower)
    assert setup_of(problem).plan.facts.sparse
    found = jaxbl.certify(problem, 0.5, np.full(30, 9.0))
    assert (bool(found.feasible), found.evidence.name) == (False, "NONE")
    assert found.violation == pytest.approx(30 * 11 - 200)

    leader = Level(Box(0, 9), lambda x, y: fee(y) - 1.25 * y)
    copying = Level(Box(0, 9), lambda x, y: (y - x) ** 2)
    solution = jaxbl.solve(Problem(leader, copying), method=Exact())
    assert (solution.status.name, solution.bound) == ("CONVERGED", -np.inf)


class Model:
    def __init__(self):
        self.data, self.calls = np.ones((2, 2)), []

    def target(self):
        return 2 * self.data[0] - 1


def sources():
    """Ways to hold the target [1, 1], each with an edit that makes it [3, 1]."""
    array, scalars, model, module = np.ones(2), [1.0], Model(), types.ModuleType("data")
    table, module.target = pd.DataFrame({"a": [1.0, 1.0]}), np.ones(2)
    GLOBAL["target"] = np.ones(2)
    masked, counts = np.ma.array([1.0, 1], mask=[0, 0]), bytearray([1, 1])
    memory = mmap.mmap(-1, 2)
    memory[:] = counts
    mapped = np.ndarray(2, np.uint8, memory)
    mapped.flags.writeable = False
    return {
        "mask": (lambda: masked.filled(3), lambda: masked.mask.put(0, True)),
        "buffer": (lambda: np.array(counts), lambda: counts.__setitem__(0, 3)),
        "mapped": (lambda: mapped, lambda: memory.__setitem__(0, 3)),
        "array": (lambda: array, lambda: array.put(0, 3)),
        "entry": (lambda: np.array([float(array[0]), 1]), lambda: array.put(0, 3)),
        "list": (lambda: np.array([scalars[0], 1]), lambda: scalars.insert(0, 3.0)),
        "method": (model.target, lambda: model.data.put(0, 2)),
        "partial": (functools.partial(np.abs, array), lambda: array.put(0, 3)),
        "global": (lambda: GLOBAL["target"], lambda: GLOBAL.update(target=jnp.array([3.0, 1]))),
        "module": (lambda: module.target, lambda: module.target.put(0, 3)),
        "table": (lambda: table["a"].to_numpy(), lambda: table.iloc.__setitem__((0, 0), 3.0)),
    }


@pytest.mark.parametrize("name", sources())
def test_closed_over_data_is_read_as_it_is_at_the_call(name, dtype):
    target, edit = sources()[name]
    problem = Problem(IDLE, Level(Box(0, 9, 2), lambda x, y: ((y - target()) ** 2).sum()))
    np.testing.assert_allclose(jaxbl.respond(problem, 0.0).y, [1, 1], atol=1e-4)
    edit()
    np.testing.assert_allclose(jaxbl.respond(problem, 0.0).y, [3, 1], atol=1e-4)


def test_only_a_change_traces_again_and_only_a_new_model_is_read_again():
    model, traces = Model(), []

    def cost(x, y):
        traces.append(None)
        return ((y - model.target()) ** 2).sum()

    problem = Problem(IDLE, Level(Box(0, 9, 2), cost))
    first = flat_form(problem, checked_args(problem, ()))
    assert flat_form(problem, checked_args(problem, ())) is first and len(traces) == 1
    model.calls.append("a log that the functions never read")
    assert flat_form(problem, checked_args(problem, ())) is first and len(traces) == 2


def members(kind):
    """A plant of any size, and a home that should buy nothing at a price above 4."""
    large, small = Box(0, 1, integer=kind != "continuous"), Box(0, 1, integer=kind == "integer")
    return [
        Level(large, lambda price, y, units: (price - 20) * units * y[0]),
        Level(small, lambda price, y, units: (price - 4) * y[1]),
    ]


SELLER = Level(
    Box(9, 10),
    lambda price, y, units: price * sum(y),
    lambda price, y, units: sum(y) - 2,
    maximize=True,
)


@pytest.mark.parametrize("kind", ["integer", pytest.param("mixed", marks=pytest.mark.slow)])
def test_each_member_is_judged_on_its_own_scale(kind, dtype):
    problem = Problem(SELLER, members(kind))
    for units in (1.0, 1e6, 1e9, 1e14):
        np.testing.assert_allclose(jaxbl.respond(problem, 10.0, args=(units,)).y, [1, 0], atol=1e-4)
        wrong, right = (jaxbl.certify(problem, 10.0, (1.0, y), args=(units,)) for y in (1.0, 0.0))
        assert right.feasible and not wrong.feasible
        assert wrong.follower_gap == pytest.approx(6, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxbl.NestedEDA(), Exact()], ids=["nested", "exact"])
def test_small_member_chooses_for_itself_in_a_solve(method):
    with jax.enable_x64(False):
        found = jaxbl.solve(Problem(SELLER, members("integer")), args=(1e9,), method=method)
    assert found.success and found.y == (1, 0) and found.leader_value == pytest.approx(10)


def wells(box):
    random = np.random.default_rng(0)
    mixing, tilt = random.normal(size=(30, 30)) / 30, random.choice([-0.5, 0.5], 30)
    cost = lambda x, y: ((y**2 - 1) ** 2 + tilt * y).sum() + x * ((mixing @ y) ** 2).sum()  # noqa: E731
    return Problem(Level(Box(0, 1), lambda x, y: tilt @ y, maximize=True), Level(box, cost)), tilt


def test_one_local_solve_stands_only_for_a_follower_with_a_start(dtype):
    problem, tilt = wells(Box(-1.5, 2, 30))
    found = jaxbl.respond(problem, 0.5)
    assert (bool(found.success), found.evidence.name) == (True, "STARTS")
    np.testing.assert_array_equal(np.sign(found.y), -np.sign(tilt))
    local = jaxbl.respond(wells(Box(-1.5, 2, 30, start=1.0))[0], 0.5)
    assert (bool(local.success), local.evidence.name) == (True, "LOCAL") and (local.y > 0).all()
    assert not jaxbl.certify(problem, 0.5, local.y).feasible


@pytest.mark.slow
def test_search_keeps_only_responses_that_several_starts_confirm():
    problem, tilt = wells(Box(-1.5, 2, 30))
    found = jaxbl.solve(problem)
    assert (bool(found.success), found.certificate.evidence.name) == (True, "STARTS")
    np.testing.assert_array_equal(np.sign(found.y), -np.sign(tilt))


def test_unbounded_integer_gets_its_bound_from_the_costs():
    def rows(x, y):
        load = np.array([3.0, 2]) @ y["v"]
        return [x - 2 * y["n"] + load - 1, 3 * x - load - 4]

    variables = {"n": Box(low=0, integer=True), "v": Box(low=0, shape=2)}
    follower = Level(variables, lambda x, y: y["n"] + y["v"].sum(), rows)
    space = setup_of(Problem(Level(Box(0, 5), lambda x, y: x), follower)).flat.y
    assert 8 <= space.high[0] < 50 and (space.high[1:] == np.inf).all()  # at x = 5 it takes 8


def cumulative(y):
    return jax.lax.scan(lambda total, v: (total + jax.lax.stop_gradient(v) * v, None), 0.0, y)[0]


def frozen(y):
    return jax.lax.stop_gradient(y - 1500) @ y


def repeated(y):
    def add(carry):
        return carry[0] + 1, carry[1] + frozen(y)

    return jax.lax.while_loop(lambda carry: carry[0] < 2, add, (0, 0.0))[1]


@pytest.mark.parametrize(
    ("box", "method"),
    [(Box(0, 5, 2), Exact()), (Box(0, 2000, 2), jaxbl.NestedEDA()), (Box(shape=2), Exact())],
)
@pytest.mark.parametrize(
    "cost",
    [
        frozen,
        cumulative,
        repeated,
        lambda y: jax.lax.cond(y[0] > -1, frozen, jnp.sum, y),
        lambda y: y @ y - 3 * jax.lax.stop_gradient(y.max()),
    ],
)
def test_stop_gradient_that_changes_the_followers_slope_is_refused(cost, box, method):
    with pytest.raises(ValueError, match="follower's functions hold a stop_gradient"):
        jaxbl.solve(Problem(IDLE, Level(box, lambda x, y: cost(y))), method=method)


def squared_hinge(u):
    return jnp.where(u > 1, 30 * (u - 1) ** 2, 0)


# Each takes y and a term that is not finite past y = 3, where the cost has its lowest value.
HIDDEN_NAN = {
    "isfinite": lambda y, term: jnp.where(jnp.isfinite(0 * term), 0, -30),
    "isnan": lambda y, term: jnp.where(jnp.isnan(0 * term), -30, 0),
    "comparison": lambda y, term: jnp.where(0 * term <= 0, 0, -30),
    "difference": lambda y, term: jnp.where(term - term <= 0, 0, -30),
    "product": lambda y, term: jnp.where(np.zeros((y.size, y.size)) @ term <= 0, 0, -30),
    "integer": lambda y, term: 30 * (0 * term + 1).astype(int),
    "cond": lambda y, term: jax.lax.cond((0 * term).sum() <= 0, lambda: 0.0, lambda: -900.0),
    "hinge": lambda y, term: jnp.where(y + 0 * term > 1, 10 * (y - 1), 0),
    "spline": lambda y, term: squared_hinge(y + 0 * term),
}


@pytest.mark.parametrize("partial", [jnp.sqrt, jnp.log, lambda u: jnp.exp(-1000 * u)])
@pytest.mark.parametrize("name", HIDDEN_NAN)
def test_a_term_with_no_weight_still_shows_its_nan(name, partial):
    def cost(x, y):
        return jnp.sum((y - 4) ** 2 + HIDDEN_NAN[name](y, partial(2 - y)))

    for box in (Box(0, 5, 30), Box(0, 5, 3000), Box(0, 5, 2)):
        problem = Problem(IDLE, Level(box, cost))
        facts = setup_of(problem).plan.facts
        assert facts.convexity is None and not facts.composed
    with pytest.raises(ValueError, match="Exact cannot take"):
        jaxbl.solve(problem, method=Exact())


def test_linear_map_of_a_quotient_stays_linear():
    def cost(x, y, scale):
        lower = np.tril(np.ones((4, 4)))
        return (jax.lax.linalg.triangular_solve(lower, y[None] / scale, lower=True) ** 2).sum()

    leader = Level(Box(0, 1), lambda x, y, scale: x)
    assert flat_form(Problem(leader, Level(Box(0, 1, 4), cost)), (2.0,)).players[0].degree.quadratic


@pytest.mark.parametrize("partial", [jnp.sqrt, lambda u: jnp.log(u + 1), lambda u: u**0.7])
def test_where_is_a_hinge_only_inside_the_domain_of_its_test(partial):
    def cost(x, y):
        size = partial(4 - x)
        return (y - jnp.where(size > 1, size - 1, 0)) ** 2

    leader = lambda x, y: (x - 7) ** 2 + y  # noqa: E731
    inside, beyond = (Problem(Level(Box(0, high), leader), Level(Box(), cost)) for high in (4, 9))
    assert reductions.hinged(flat := flat_form(inside, ())) is not flat
    assert reductions.hinged(flat := flat_form(beyond, ())) is flat
    found = jaxbl.solve(inside, method=Exact())
    assert found.status.name == "OPTIMAL" and found.leader_value == pytest.approx(9, abs=1e-4)
    with pytest.raises(ValueError, match="Exact cannot take"):  # its optimum is 0, at x = 7
        jaxbl.solve(beyond, method=Exact())


def rescaled_norm(x, y):
    size = jax.lax.stop_gradient(1 + y.sum())
    return size * jnp.linalg.norm(y / size)


def log_sum_exp(x, y):
    shift = jax.lax.stop_gradient(y.max())
    return shift + jnp.log(jnp.exp(y - shift).sum())


def sharp_choice(x, y):
    weights = jnp.exp(10 * (y - jax.lax.stop_gradient(y.max())))
    return weights @ np.array([3.0, 7]) / weights.sum()


@pytest.mark.parametrize("box", [Box(0, 1e6, 2), Box(shape=2), Box([0, 9], [5, 14])])
@pytest.mark.parametrize(
    "cost",
    [
        rescaled_norm,
        log_sum_exp,
        sharp_choice,
        lambda x, y: jax.lax.cond(x > 0, log_sum_exp, rescaled_norm, x, y),
        lambda x, y: jax.lax.stop_gradient(x) * y @ y,
        lambda x, y: optax.softmax_cross_entropy(y, np.array([1.0, 0])),
        lambda x, y: jax.vmap(lambda v: jax.lax.cond(v > 1, jnp.sqrt, jnp.square, v))(y).sum(),
    ],
)
def test_harmless_stop_gradient_is_taken(cost, box, dtype):
    assert flat_form(Problem(IDLE, Level(box, cost)), ()).y.size == 2


def test_report_finds_the_worst_tie_of_a_follower_with_no_cost(dtype):
    a = np.array([[2.0, 1, -1, -2], [-1, 2, -1, 0], [1, 0, 1, 1], [-2, 1, 1, 0]])
    limit = np.array([11.0, -2, 3, 1])
    leader = Level(Box(0, 5), lambda x, y, *_: np.array([2.0, 0, -1, -2]) @ y)
    follower = Level(Box(0, 5, 4), lambda x, y, c, a: c @ y, lambda x, y, c, a: a @ y - limit)
    found = jaxbl.report(Problem(leader, follower), 0.0, args=(np.zeros(4), a))
    assert found.worst_value == pytest.approx(6, abs=1e-2)


def test_report_does_not_list_a_broken_row_as_slack():
    leader = Level(Box(low=1), lambda x, y: x, lambda x, y: {"joint": x - y, "cap": x - 9})
    text = str(
        jaxbl.report(Problem(leader, Level(Box(), lambda x, y: y, lambda x, y: -x - y)), 1.0)
    )
    assert "joint, by 2" in text and "not binding: cap\n" in text + "\n"
