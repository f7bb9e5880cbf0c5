"""The built-in problems: their stated optima are right, and the default method finds them."""

import jax
import numpy as np
import pytest
from models import assert_solved

import jaxbl
from jaxbl import problems
from jaxbl.problems import variants


@pytest.mark.parametrize(
    "example",
    [*map(problems.get, problems.names()), variants.shifted(problems.get("smd4-5"))],
    ids=lambda example: example.name,
)
def test_stated_point_is_feasible_and_has_the_stated_value(example):
    levels = (example.problem.leader, example.problem.follower)

    @jax.jit
    def evaluate(x, y):
        rows = [level.inequalities(x, y) for level in levels if level.inequalities]
        equalities = [abs(level.equalities(x, y)) for level in levels if level.equalities]
        return levels[0].objective(x, y), rows + equalities

    value, rows = evaluate(example.x, example.y)
    assert value == pytest.approx(example.optimum, abs=1e-9)
    assert all(np.max(row) <= 1e-9 for row in jax.tree.leaves(rows))
    for level, point in zip(levels, (example.x, example.y), strict=True):
        assert np.all((level.variables.low <= point) & (point <= level.variables.high))


QUICK = ["local-minimum", "jump", "tie", "isolated-point"]
OTHERS = [name for name in ("ex10", "smd11-5", *problems.names("classic")) if name not in QUICK]


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in OTHERS)]
)
def test_defaults_find_the_optimum(name):
    """bench.accuracy runs every problem; each one here costs a compilation."""
    example = variants.unboxed(problems.get(name)) if name == "jump" else problems.get(name)
    for seed in range(3):
        assert_solved(jaxbl.solve(example.problem, seed), example.optimum, 1e-5)


@pytest.mark.parametrize("method", [jaxbl.NestedEDA(), jaxbl.KKTEDA()], ids=["nested", "kkt"])
@pytest.mark.slow
def test_float32_under_strict_promotion(method):
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        solution = jaxbl.solve(problems.get("ex7").problem, method=method)
    assert solution.x.dtype == solution.leader_value.dtype == np.float32
    assert_solved(solution, 0, 1e-3 if isinstance(method, jaxbl.NestedEDA) else 1)


def test_unknown_name_suggests_a_close_one():
    with pytest.raises(ValueError, match="Did you mean ex2"):
        problems.get("Ex2")
