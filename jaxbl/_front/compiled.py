"""`jax.jit`, with the compiler settings that suit programs made of many tiny kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxbl._front.meshes import sharded_by_compiler
from jaxbl._tolerances import full_precision

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    return bool(get_opaque_trace_state() != _UNTRACED)


def _options(unoptimised: bool, sparse: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    # More optimisation, loop unrolling above all, takes longer to compile and runs no faster.
    options: dict[str, Any] = {"xla_llvm_disable_expensive_passes": True}
    if not unoptimised:
        options["xla_backend_optimization_level"] = 1
    if sparse:
        # Handing part of a small kernel to another thread takes longer than running it.
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    # The older emitters compile twice as fast, but scatter slowly. Later versions lack them.
    elif jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function whose first argument is static, and may say that it is `sparse`.

    JAX accepts compiler settings only on the outermost `jit`, so inside a trace they are left out.
    """

    @functools.wraps(function)
    def traced(static: Any, *arguments: Any) -> Any:
        with full_precision():
            return sharded_by_compiler(functools.partial(function, static), *arguments)

    # An unused argument may be all that says which devices the program runs on.
    inner = jax.jit(traced, static_argnums=0, keep_unused=True)

    @functools.cache
    def outer(unoptimised: bool, sparse: bool) -> Callable[..., Any]:
        options = _options(unoptimised, sparse)
        return jax.jit(traced, static_argnums=0, keep_unused=True, compiler_options=options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if is_tracing():
            return inner(*arguments)
        unoptimised = jax.config.read("jax_disable_most_optimizations")
        return outer(unoptimised, getattr(arguments[0], "sparse", False))(*arguments)

    return call
