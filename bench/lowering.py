"""What a GPU would be given, counted without one: operations, and loops that wait for the host."""

import re
from typing import Any
from unittest import mock

import jax

import jaxbl
from bench.common import Row
from jaxbl import problems
from jaxbl._runtime import meshes
from jaxbl.problems import families

NAMES = ("ex2", "ex8", "smd3-10", "tariff")
# Each of these ends a fusion, and so stands for about one kernel.
_KERNELS = re.compile(
    r"stablehlo\.(reduce|dot_general|scatter|sort|custom_call|cholesky|triangular_solve)\b"
)


def _loop_tests(function: Any) -> tuple[int, Any]:
    """How often a run tests a loop of unknown length, and its result."""
    tests, while_loop = [], jax.lax.while_loop

    def counted(unfinished: Any, body: Any, first: Any) -> Any:
        def test(carry: Any) -> Any:
            jax.debug.callback(lambda _: tests.append(1), more := unfinished(carry))
            return more

        return while_loop(test, body, first)

    with mock.patch.object(jax.lax, "while_loop", counted):
        result = jax.block_until_ready(function())
    jax.effects_barrier()
    return len(tests), result


def plan(name: str, accelerated: bool) -> Row:
    """One device's plan, run here and lowered for CUDA. Call it in a new process."""
    problem = families.tariff(4) if name == "tariff" else problems.get(name).problem
    solve = jax.jit(lambda key: jaxbl.solve(problem, key))
    with mock.patch.object(meshes, "is_accelerator", lambda *_: accelerated):
        text = solve.trace(0).lower(lowering_platforms=("cuda",)).as_text()
        jax.clear_caches()
        tests, solution = _loop_tests(lambda: solve(0))
    return {
        "problem": name,
        "plan": "accelerator" if accelerated else "CPU",
        "fusion ends": len(_KERNELS.findall(text)),
        "loops": text.count("stablehlo.while"),
        "loop tests": tests,
        "generations": int(solution.stats.generations),
        "evaluations": int(solution.stats.evaluations),
        "value": float(solution.leader_value) if solution.success else None,
    }
