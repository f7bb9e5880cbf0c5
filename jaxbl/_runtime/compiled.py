"""The compiled programs. Models that differ only in their numbers share them."""

import contextlib
import functools
import gc
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any
from weakref import WeakKeyDictionary

import jax
from jax.extend.core import get_opaque_trace_state

from jaxbl._model.flat import Flat, Numbers
from jaxbl._runtime import cache, meshes
from jaxbl._runtime.binding import Setup
from jaxbl._tolerances import full_precision

KEPT = 64  # programs in memory; a solve has four or five, of about 40 MiB together
_FEW = 1024  # with up to this many numbers in a model, no work on them is worth saving
_OLD_XLA = jax.__version_info__ < (0, 11)

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()
_programs: "OrderedDict[Any, Callable[..., Any]]" = OrderedDict()
_uploads: "WeakKeyDictionary[Flat, dict[object, Numbers]]" = WeakKeyDictionary()
_lock = threading.Lock()


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    return bool(get_opaque_trace_state() != _UNTRACED)


def _is_unoptimised() -> bool:
    return bool(jax.config.read("jax_disable_most_optimizations"))


def _skipped_passes(setup: Setup) -> list[str]:
    small, sparse, flat, passes = setup.plan.facts.small, setup.plan.facts.sparse, setup.flat, []
    if (small or sparse) and not is_tracing():
        # Handing part of a small kernel to another thread takes longer than running it.
        passes.append("cpu-parallel-task-assigner")
    numbers = sum(a.size for a in (*flat.source.shapes, *flat.hidden, *flat.constants))
    tiny = small and numbers <= _FEW
    if tiny or (sparse and flat.source.dtype == "float64"):
        # It makes two or three kernels of each long sum, for digits that only float32 needs.
        passes.append("tree_reduction_rewriter")
    if tiny:
        # What these move out of a loop becomes a kernel of its own, which costs more than it saves.
        passes += ["while-loop-invariant-code-motion", "while-loop-constant-sinking"]
    if _OLD_XLA:
        # It drops every `optimization_barrier` before fusing, so their work is done once per use.
        passes.append("cse_barrier_expander")
    return passes


def _optimisation_level(setup: Setup) -> int:
    facts = setup.plan.facts
    if facts.padding and not is_tracing():  # these programs take one point, and each edit's time
        return 0
    return 1 if facts.sparse or facts.standard else 2


def _options(setup: Setup) -> dict[str, Any]:
    """Settings that suit programs made of many tiny kernels. Only the outermost `jit` has any."""
    if meshes.is_accelerator(setup.mesh):
        # cuBLAS needs no tuning of its own kernels, and does not pad a long product at each call.
        return {"xla_gpu_enable_triton_gemm": False}
    # More optimisation, loop unrolling above all, takes far longer to compile than it saves.
    options: dict[str, Any] = {"xla_llvm_disable_expensive_passes": True}
    if not _is_unoptimised():
        options["xla_backend_optimization_level"] = _optimisation_level(setup)
    options["xla_cpu_parallel_codegen_split_count"] = min(32, 2 * (os.cpu_count() or 1))
    if passes := _skipped_passes(setup):
        options["xla_disable_hlo_passes"] = ",".join(passes)
    # Calling a library takes longer than a small kernel. Lanes fill a CPU's widest vectors.
    options |= {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_prefer_vector_width": 512}
    # The older emitters compile twice as fast, and run nearly as fast. Later versions lack them.
    if _OLD_XLA:
        options["xla_cpu_use_fusion_emitters"] = False
    return options


@contextlib.contextmanager
def no_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage. Collecting it takes a fifth of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def in_background(function: Callable[[], Any]) -> Future:
    """Call it on a new thread, under the caller's settings of JAX. Python's exit waits for it."""
    settings, mesh = jax.config.values, jax.sharding.get_mesh()

    def call() -> Any:
        with (
            jax.enable_x64(settings["jax_enable_x64"]),
            jax.default_device(settings["jax_default_device"]),
            jax.default_matmul_precision(settings["jax_default_matmul_precision"]),
            contextlib.nullcontext() if mesh.empty else jax.set_mesh(mesh),
        ):
            return function()

    pool = ThreadPoolExecutor(1)
    future = pool.submit(call)
    pool.shutdown(wait=False)
    return future


def _specialised(function: Callable[..., Any], setup: Setup) -> Callable[..., Any]:
    def traced(*inputs: Any) -> Any:
        with full_precision():
            return meshes.sharded_by_compiler(functools.partial(function, setup), *inputs)

    return traced


def _jit(body: Callable[..., Any], name: str, options: Any = None) -> Callable[..., Any]:
    body.__name__ = name
    # An unused argument may be all that says which devices the program runs on.
    return jax.jit(body, keep_unused=True, compiler_options=options)


def _plain(function: Callable[..., Any], setup: Setup) -> Callable[..., Any]:
    return _jit(_specialised(function, setup), function.__name__)


def _tuned_if_outermost(function: Callable[..., Any], setup: Setup) -> Callable[..., Any]:
    """Under a bare `vmap` or `grad` this `jit` is still the outermost. Otherwise JAX objects."""
    body = _specialised(function, setup)
    tuned, plain = (_jit(body, function.__name__, options) for options in (_options(setup), None))

    def call(*inputs: Any) -> Any:
        try:
            return tuned(*inputs)
        except (ValueError, jax.errors.JaxRuntimeError):
            return plain(*inputs)

    return call


def _is_kept(setup: Setup) -> bool:
    return isinstance(setup.key[0], str) and cache.folder() is not None


def _tuned(
    function: Callable[..., Any], setup: Setup, inputs: tuple, name: Any
) -> Callable[..., Any]:
    """A program for calls outside any trace."""
    local = setup.mesh is None and meshes.callers_mesh(inputs) is None
    body = _specialised(function, setup)
    if local and _is_kept(setup):
        with contextlib.suppress(cache.NotExportable):
            body = cache.exported(name, body, inputs)
    return _jit(body, function.__name__, _options(setup))


def _first_call(program: Callable[..., Any], plain: Callable[..., Any], inputs: tuple) -> tuple:
    """The program to keep, and its result."""
    try:
        with cache.keeping_all():
            return program, program(*inputs)
    except jax.errors.JaxRuntimeError:  # this XLA may have dropped one of the settings
        return plain, plain(*inputs)


def _recall(name: Any) -> Callable[..., Any] | None:
    with _lock:
        if name in _programs:
            _programs.move_to_end(name)
        return _programs.get(name)


def _remember(name: Any, program: Callable[..., Any]) -> None:
    with _lock:
        _programs[name] = program
        while len(_programs) > KEPT:
            _programs.popitem(last=False)


def _resident(flat: Flat, numbers: Numbers) -> Numbers:
    """Return a model's constants and bounds on the default device. They are uploaded once."""
    copies, device = _uploads.setdefault(flat, {}), jax.config.values["jax_default_device"]
    if device not in copies:
        copies[device] = meshes.uploaded(numbers._replace(data=()))
    return copies[device]


class _Compiling:
    """A program that another thread is compiling. Its first call waits for that."""

    def __init__(self, name: Any, program: Any, plain: Callable[..., Any], inputs: tuple) -> None:
        self.name, self.program, self.plain = name, program, plain
        self.eval_shape, lowered = program.eval_shape, program.lower(*inputs)

        def build() -> None:
            # A failure comes again in the first call, which deals with it.
            with cache.keeping_all(), contextlib.suppress(Exception):
                lowered.compile()

        self.built = in_background(build)

    def __call__(self, *inputs: Any) -> Any:
        self.built.result()
        kept, result = _first_call(self.program, self.plain, inputs)
        _remember(self.name, kept)
        return result


class Compiled:
    """`function(setup, numbers, ...)`, compiled. The caller gives the user's `args` for `numbers`.

    A function with `derivatives` gets no settings inside a trace: its pullback may meet a `jit`.
    """

    def __init__(self, function: Callable[..., Any], *, derivatives: bool = True) -> None:
        self.function, self.derivatives = function, derivatives

    def _named(self, setup: Setup, args: tuple, rest: tuple) -> tuple[Setup, tuple, tuple]:
        local = setup.mesh is None and meshes.callers_mesh((args, rest)) is None
        if setup.mesh is None and not local and (mesh := meshes.automatic_mesh((args, rest))):
            setup = setup.on(mesh)
        numbers = setup.flat.numbers(args)
        if local:
            numbers = _resident(setup.flat, numbers)._replace(data=numbers.data)
        inputs = (numbers, *rest)
        name: tuple = (self.function.__module__, self.function.__name__, setup.key)
        if not is_tracing():
            leaves, structure = jax.tree.flatten(inputs)
            name += (_is_unoptimised(), structure, tuple(map(jax.typeof, leaves)))
        return setup, inputs, name

    def __call__(self, setup: Setup, args: tuple, *rest: Any) -> Any:
        setup, inputs, name = self._named(setup, args, rest)
        if program := _recall(name):
            return program(*inputs)
        with no_collection():
            if is_tracing():
                program = (_plain if self.derivatives else _tuned_if_outermost)(
                    self.function, setup
                )
                result = program(*inputs)
            else:
                program = _tuned(self.function, setup, inputs, name)
                program, result = _first_call(program, _plain(self.function, setup), inputs)
        _remember(name, program)
        return result

    def is_known(self, setup: Setup, args: tuple, *rest: Any) -> bool:
        """Whether it has been compiled for such inputs, or is being compiled."""
        return _recall(self._named(setup, args, rest)[2]) is not None

    def ahead(self, setup: Setup, args: tuple, *rest: Any) -> Callable[[], Any]:
        """Trace now, and compile on another thread while the caller traces what comes next.

        The inputs may be mere shapes, and the result gives those of the outputs.
        """
        setup, inputs, name = self._named(setup, args, rest)
        program: Any = _recall(name)
        if program is None and setup.mesh is None and meshes.callers_mesh(inputs) is None:
            with no_collection():
                tuned = _tuned(self.function, setup, inputs, name)
                program = _Compiling(name, tuned, _plain(self.function, setup), inputs)
            _remember(name, program)
        # The results of a program from the cache folder are tied to their device.
        return lambda: meshes.placed_like(program.eval_shape(*inputs), inputs, _is_kept(setup))
