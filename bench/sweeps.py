"""How time and memory grow. Each function measures one point, in a process of its own."""

import numpy as np

import jaxbl
from bench.common import Row, repeated
from jaxbl import problems
from jaxbl.problems import large


def _example(example: problems.Example, repeats: int) -> Row:
    first, seconds, solutions = repeated(lambda seed: jaxbl.solve(example.problem, seed), repeats)
    errors = [
        abs(float(s.leader_value) - example.optimum) if s.success else np.inf for s in solutions
    ]
    return {"first s": first, "s": seconds, "error": float(np.median(errors))}


def named(name: str, repeats: int) -> Row:
    """A built-in problem, with default settings."""
    return _example(problems.get(name), repeats)


def leaders(size: int, repeats: int) -> Row:
    """A chain of 10 follower variables."""
    return _example(large.chain(10, size), repeats)


def followers(size: int, repeats: int) -> Row:
    """A chain with 10 leader variables."""
    return _example(large.chain(size, 10), repeats)


def population(size: int, repeats: int) -> Row:
    """Two generations on Ex. 6."""
    problem, method = (
        problems.get("ex6").problem,
        jaxbl.NestedEDA(population_size=size, max_generations=2),
    )
    first, seconds, _ = repeated(lambda seed: jaxbl.solve(problem, seed, method=method), repeats)
    return {"first s": first, "s": seconds}
