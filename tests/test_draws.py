"""Small awkward linear models by the hundred. Both methods must agree with a search of vertices."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxbl
from jaxbl import Box, Level, Problem

HIGH, DRAWS = 6.0, 50


def model(unit):
    """One x and three y, each from 0 to HIGH of its unit."""
    return Problem(
        Level(Box(0, HIGH * unit[0]), lambda x, y, ours, *_: ours @ jnp.append(x, y)),
        Level(
            Box(0, HIGH * unit[1:]),
            lambda x, y, _, theirs, *rows: theirs @ y,
            lambda x, y, _, __, rows, limits: rows @ jnp.append(x, y) - limits,
        ),
    )


def draw(random):
    """Small whole numbers make ties. The last row is the sum of two others, and 0 meets all."""
    ours, theirs, rows = (random.integers(-2, 3, shape) * 1.0 for shape in (4, 3, (3, 4)))
    limits = random.integers(0, 6, 3) * 1.0
    return ours, theirs, np.vstack([rows, rows[0] + rows[1]]), np.append(limits, limits[:2].sum())


def gain(point, theirs, rows, limits):
    """What the follower could gain at a point."""
    best = linprog(theirs, rows[:, 1:], limits - rows[:, 0] * point[0] + 1e-9, bounds=(0, HIGH))
    return theirs @ point[1:] - best.fun if best.success else 0.0


def optimum(ours, theirs, rows, limits):
    """A linear bilevel program has its optimum at a vertex of all of its rows."""
    faces, sides = np.vstack([rows, np.eye(4), -np.eye(4)]), np.r_[limits, [HIGH] * 4, [0] * 4]
    bases = np.array(list(itertools.combinations(range(len(faces)), 4)))
    bases = bases[abs(np.linalg.det(faces[bases])) > 1e-9]
    corners = np.linalg.solve(faces[bases], sides[bases, None])[..., 0]
    corners = sorted(corners[(corners @ faces.T <= sides + 1e-9).all(1)], key=ours.__matmul__)
    return next(ours @ c for c in corners if gain(c, theirs, rows, limits) < 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [[1, 1, 1, 1], [1e2, 1e-2, 1, 1e4]], ids=["plain", "mixed units"])
def test_methods_agree_with_the_vertices(unit, dtype):
    problem, random, missed = model(unit := np.array(unit, float)), np.random.default_rng(0), 0
    slack = 1e-4 if dtype == "float64" else 1e-2
    for key in range(DRAWS):
        ours, theirs, rows, limits = data = draw(random)
        args, best = (ours / unit, theirs / unit[1:], rows / unit, limits), optimum(*data)
        proof = jaxbl.solve(problem, args=args, method=jaxbl.Exact(), time_limit=10)
        assert proof.status.name == "OPTIMAL", key
        assert proof.leader_value == pytest.approx(best, abs=slack), key
        search = jaxbl.solve(problem, key, args=args)
        for found in (proof, search):
            point = np.append(found.x, found.y) / unit
            sound = (
                gain(point, theirs, rows, limits) <= slack and max(rows @ point - limits) <= slack
            )
            assert sound or not found.success, key
        missed += not (search.success and abs(search.leader_value - best) <= slack)
    assert missed <= 2
