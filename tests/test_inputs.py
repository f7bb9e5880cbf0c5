"""Bad input is refused before compiling, with a message that names the argument and the fix."""

import math
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from models import TRACKING
from scipy import sparse

import jaxbl
from jaxbl import KKTEDA, Box, Level, NestedEDA, Problem

FINE = Level(Box(0, 1, 2), lambda x, y: jnp.sum((x - y) ** 2))
PROBLEM = Problem(FINE, FINE)


def with_follower(**fields):
    return lambda: jaxbl.solve(Problem(FINE, Level(**(vars(FINE) | fields))))


def opaque(x, y):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), y.dtype), y, vmap_method="sequential")


CASES = {
    "low=2.0 and high=1.0.*swapped": lambda: Box([0, 2], 1),
    "high holds NaN.*inf": lambda: Box(0, np.nan),
    "low must be a real number.*inf": lambda: Box(None, 1),
    "shapes .* do not match": lambda: Box([0, 0], [1, 1, 1]),
    "shape=3 do not match": lambda: Box([0, 0], 1, shape=3),
    "shape must be a whole number": lambda: Box(shape=2.5),
    "start must be finite and between": lambda: Box(0, 1, start=2),
    "no integer lies": lambda: Box(0.2, 0.8, integer=True),
    "high is a traced value.*args": lambda: jax.jit(lambda a: Box(0, a).low)(1.0),
    r"follower's variables must be a Box.*jaxbl.Box\(low": with_follower(variables=(0, 1)),
    "follower's variables are empty": with_follower(variables={}),
    "follower has uses_multipliers": with_follower(uses_multipliers=True),
    "follower's maximize must be True or False": with_follower(maximize="yes"),
    "follower's inequalities must be one function": with_follower(inequalities=[lambda x, y: y]),
    "follower's objective must return a scalar.*jnp.sum": with_follower(objective=lambda x, y: y),
    "follower's objective returned None": with_follower(objective=lambda x, y: None),
    "follower's inequalities returned booleans.*y - 1": with_follower(
        inequalities=lambda x, y: y <= 1
    ),
    "follower's objective passes.*NumPy.*jnp": with_follower(objective=lambda x, y: np.sin(y[0])),
    "follower's objective needs.*`math`.*jnp": with_follower(objective=lambda x, y: math.exp(y[0])),
    "follower's equalities uses a Python `if`.*jnp.where": with_follower(
        equalities=lambda x, y: y if y[0] > 0 else x
    ),
    r"follower's objective takes \(y\).*2 arguments": with_follower(objective=lambda y: y[0]),
    r"follower's objective failed on x of shape \(2,\)": with_follower(variables=Box(0, 1, 3)),
    "follower's functions reads index 2 of an axis of size 2": with_follower(
        objective=lambda x, y: y[1] + y[2]
    ),
    "cannot differentiate the follower": with_follower(objective=opaque),
    "2,000,000 follower variables.*stops at 1,048,576": with_follower(
        variables=Box(shape=2 * 10**6)
    ),
    r"follower\[1\] must be a jaxbl.Level": lambda: Problem(FINE, [FINE, None]),
    "follower is an empty list": lambda: Problem(FINE, []),
    "problem must be a jaxbl.Problem": lambda: jaxbl.solve(FINE),
    r"args must be a tuple.*args=\(value,\)": lambda: jaxbl.solve(PROBLEM, args=jnp.ones(2)),
    r"args\[1\] holds a str": lambda: jaxbl.solve(TRACKING, args=(1.0, "cap")),
    r"args\[0\] holds a DataFrame that is not all numbers": lambda: jaxbl.solve(
        TRACKING, args=(pd.DataFrame({"name": ["coal"], "cost": [1]}), 1.0)
    ),
    "sparse matrix.*too large.*segment_sum": lambda: jaxbl.solve(
        TRACKING, args=(sparse.eye_array(10**5), 1.0)
    ),
    r"called with 3 arguments.*args\[0\]": lambda: jaxbl.solve(TRACKING, args=(1.0,)),
    "key must be one int or one JAX key": lambda: jaxbl.solve(PROBLEM, 0.5),
    "several keys, use jax.vmap": lambda: jaxbl.solve(PROBLEM, jax.random.split(jax.random.key(0))),
    "method must be.*parentheses": lambda: jaxbl.solve(PROBLEM, method=NestedEDA),
    "devices must be a Mesh": lambda: jaxbl.solve(PROBLEM, devices=2),
    "guess must have the structure": lambda: jaxbl.solve(PROBLEM, guess=[1, 2, 3]),
    "time_limit must be a number": lambda: jaxbl.solve(PROBLEM, time_limit=-1),
    "every must be an int": lambda: jaxbl.solve(PROBLEM, every=0),
    "callback must be a function": lambda: jaxbl.solve(PROBLEM, callback=3),
    "do not work under jit": lambda: jax.jit(lambda: jaxbl.solve(PROBLEM, progress=True))(),
    "too large for this problem": lambda: jaxbl.solve(
        PROBLEM, method=NestedEDA(population_size=10**9)
    ),
    "population_size must be an int of at least 8": lambda: NestedEDA(population_size=2),
    "max_generations must be an int": lambda: NestedEDA(max_generations=1e3),
    "selected=20 must be less than": lambda: KKTEDA(population_size=10, selected=20),
    "penalty must be a positive number": lambda: KKTEDA(penalty=-1),
    "x must have the structure.*jax.vmap": lambda: jaxbl.respond(PROBLEM, jnp.ones((3, 2))),
    "y must have the structure": lambda: jaxbl.certify(PROBLEM, [0, 0], 0),
    "state must come from jaxbl.init": lambda: jaxbl.step(PROBLEM),
}


@pytest.mark.parametrize("message", CASES)
def test_refused(message):
    with pytest.raises((TypeError, ValueError), match=message):
        CASES[message]()


def test_huge_box_is_refused_before_it_is_built():
    tracemalloc.start()
    with pytest.raises(ValueError, match="1,000,000,000 leader variables"):
        jaxbl.solve(Problem(Level(Box(0, 1, 10**9, start=0), FINE.objective), FINE))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


def test_bounds_broadcast_and_may_be_integers_or_lists():
    box = Box([[0], [1]], jnp.array([2, 3, 4]))
    assert box.shape == (2, 3)
    assert box.high.tolist() == [[2.0, 3.0, 4.0]] * 2
    assert Box().shape == ()
    assert repr(Box(0, 1, 2)) == "Box(low=0., high=1., shape=(2,))"
