"""Reports on random small models, against differences of proven optima and against LPs."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxbl
from jaxbl import Box, Exact, Level, Problem

pytestmark = pytest.mark.slow

KINDS = ("linear", "quadratic", "priced", "curved leader", "degenerate")
X, Y, ROWS = 3, 3, 2
STEP = 1e-3


def numbers(seed):
    """Small whole numbers make many rows meet in one point, and many ties."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def draw(*shape):
        whole = random.integers(-1, 2, shape).astype(float)
        return whole if kind == "degenerate" else random.normal(size=shape)

    ours, theirs, start = draw(ROWS, X + Y), draw(3, X + Y), np.ones(X + Y)
    limits = (rows @ start + abs(draw(len(rows))) for rows in (ours, theirs))
    return kind, draw(X + Y), draw(Y), ours, theirs, *limits


def model(seed, rows=0.0, bounds=0.0):
    """With the leader's rows and both of its bounds loosened by these amounts."""
    kind, gain, cost, ours, theirs, our_limits, their_limits = numbers(seed)

    def leader(x, y):
        both = jnp.concatenate([x, y])
        extra = {"priced": -x @ y, "curved leader": both @ both / 4}
        return gain @ both + extra.get(kind, 0)

    def follower(x, y):
        return cost @ y + (x @ y if kind == "priced" else 0) + (y @ y / 2) * (kind == "quadratic")

    return Problem(
        Level(
            Box(-bounds, 2 + bounds, X),
            leader,
            lambda x, y: ours @ jnp.concatenate([x, y]) - (our_limits + rows),
        ),
        Level(Box(0, 3, Y), follower, lambda x, y: theirs @ jnp.concatenate([x, y]) - their_limits),
    )


def optimum(problem):
    return jaxbl.solve(problem, method=Exact(gap=1e-9))


def compared(seed):
    """For each binding row and bound of the leader: its multiplier, and the gain from a step."""
    if not (solution := optimum(problem := model(seed))).success:
        return None
    found, pairs = jaxbl.report(problem, solution), []
    for name, entries in (("rows", found.rows[:ROWS]), ("bounds", found.variables[:X])):
        for entry, step in zip(entries, STEP * np.eye(len(entries)), strict=True):
            if not entry["binding"]:
                assert entry["multiplier"] == 0
                continue
            gains = [
                (solution.leader_value - optimum(model(seed, **{name: k * step})).leader_value) / k
                for k in (1, 2)
            ]
            pairs.append((entry["multiplier"], float(2 * gains[0] - gains[1]) / STEP))
    return solution, found, pairs


def check_baselines(seed, solution, found):
    _, gain, cost, ours, theirs, our_limits, their_limits = numbers(seed)
    x, y, box = np.asarray(solution.x), np.asarray(solution.y), [(0, 2)] * X + [(0, 3)] * Y
    central = linprog(
        gain, np.vstack([ours, theirs]), np.append(our_limits, their_limits), bounds=box
    )
    assert found.central_value == pytest.approx(central.fun, abs=1e-6)
    limits = np.append(their_limits - theirs[:, :X] @ x, cost @ y) + 1e-10
    worst = linprog(-gain[X:], np.vstack([theirs[:, X:], cost]), limits, bounds=box[X:])
    assert found.worst_value == pytest.approx(gain[:X] @ x - worst.fun, abs=1e-5)


def test_the_leaders_multipliers_are_the_slopes_of_proven_optima_on_50_models():
    pairs, models, seeds = [], 0, iter(range(100))
    while models < 50:
        if (result := compared(seed := next(seeds))) is None:
            continue
        models, (solution, found, own) = models + 1, result
        for multiplier, slope in own:
            degenerate = numbers(seed)[0] == "degenerate"
            # Among several optima, another than this one may gain more.
            assert multiplier == pytest.approx(slope, abs=1e-3, rel=1e-3) or (
                degenerate and not multiplier > slope
            ), seed
        if numbers(seed)[0] in ("linear", "degenerate"):
            check_baselines(seed, solution, found)
        pairs += own
    multipliers, slopes = np.transpose(pairs)
    assert (slopes > 0.01).sum() > 80
    assert np.isclose(multipliers, slopes, atol=1e-3, rtol=1e-3).mean() > 0.95
