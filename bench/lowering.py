"""What a GPU would be given, counted without one: launches, waits for the host, and memory.

Each function measures one plan, and is meant for a new process.
"""

import collections
import itertools
import re
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

import jaxbl
from bench.common import Row
from jaxbl import problems
from jaxbl._followers import sparse_convex
from jaxbl._model.joint import joint_of
from jaxbl._runtime import meshes
from jaxbl._runtime.binding import setup_of
from jaxbl.problems import families

NAMES = ("ex2", "ex8", "smd3-10", "tariff(4)", "tolls(10)")
FAMILIES = ("tariff(64)", "tariff(1024)", "tolls(40)", "offers(168)", "traffic(24)")
POPULATION = 256
# Each of these primitives ends a fusion, and so stands for about one launch.
_KERNELS = re.compile("reduce|arg|cum|dot_general|scatter|sort|cholesky|triangular_solve|lu")
_TRIP = "trip-of-loop-"


def _problem(name: str) -> Any:
    family, _, size = name.rstrip(")").partition("(")
    return getattr(families, family)(int(size)) if size else problems.get(name).problem


def _planning_for(accelerated: bool) -> Any:
    return mock.patch.object(meshes, "is_accelerator", lambda *_: accelerated)


def _launches(jaxpr: Jaxpr, loops: dict[str, int]) -> int:
    """Those of one pass, with one for its elementwise work. `loops` gets those of each trip."""
    count = 1
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        inner = [_launches(own, loops) for own in jaxprs_in_params(params)]
        if name == "while":
            marks = (str(e.source_info.name_stack) for e in params["body_jaxpr"].eqns)
            loops |= {mark.rpartition(_TRIP)[2]: sum(inner) for mark in marks if _TRIP in mark}
        elif name == "scan":
            count += params["length"] * inner[0]
        else:
            count += max(inner) - 1 if inner else bool(_KERNELS.match(name))
    return count


def counted(function: Callable[[], Any]) -> tuple[int, int, Any]:
    """A run's launches, its tests of loops of unknown length, and its result."""
    trips: collections.Counter[str] = collections.Counter()
    numbers, while_loop = itertools.count(), jax.lax.while_loop

    def watched(unfinished: Any, body: Any, first: Any) -> Any:
        loop = str(next(numbers))

        def trip(carry: Any) -> Any:
            with jax.named_scope(_TRIP + loop):
                jax.debug.callback(lambda: trips.update([loop, "tests"]))
            return body(carry)

        jax.debug.callback(lambda: trips.update(["tests"]))
        return while_loop(unfinished, trip, first)

    with mock.patch.object(jax.lax, "while_loop", watched):
        traced = jax.jit(function).trace()
    result = jax.block_until_ready(traced.lower().compile()())
    jax.effects_barrier()
    loops: dict[str, int] = {}
    launches = _launches(traced.jaxpr.jaxpr, loops)
    launches += sum(trips[loop] * each for loop, each in loops.items())
    return launches, trips["tests"], result


def plan(name: str, accelerated: bool) -> Row:
    """A whole solve under one device's plan, run here."""
    problem = _problem(name)
    with _planning_for(accelerated):
        launches, waits, solution = counted(lambda: jaxbl.solve(problem))
    return {
        "problem": name,
        "plan": "accelerator" if accelerated else "CPU",
        "launches": launches,
        "host waits": waits,
        "generations": int(solution.stats.generations),
        "evaluations": int(solution.stats.evaluations),
        "value": float(solution.leader_value) if solution.success else None,
    }


def factorization(name: str) -> Row:
    """That of the single-level problem, and the memory that XLA plans for a wide search."""
    problem, method = _problem(name), jaxbl.NestedEDA(population_size=POPULATION)
    with _planning_for(True):
        task = setup_of(problem, (), method).task()
        state = jax.eval_shape(lambda: jaxbl.init(problem, method=method))
        memory = jax.jit(jaxbl.step).lower(state).compile().memory_analysis()
    system, follower = joint_of(task.known).form.system, sparse_convex.form_of(task.known)
    return {
        "problem": name,
        "levels": system.levels,
        "CPU's steps": system.steps,
        "accelerator's steps": system.on(True).steps,
        "lanes at once": task.plan.budget.chunk,
        "estimated MiB": task.plan.budget.chunk * follower.system.on(True).numbers * 8 / 2**20,
        "working MiB": None if memory is None else memory.temp_size_in_bytes / 2**20,
    }
