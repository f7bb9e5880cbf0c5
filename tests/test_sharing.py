"""Models that differ only in their numbers share one program, and no program is ever stale."""

import collections
import gc
import os
import re
import weakref
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core
from models import assert_solved

import jaxbl
from jaxbl import Box, Level, Problem
from jaxbl._api import stepping
from jaxbl._model.flatten import flat_form
from jaxbl._runtime import cache, compiled
from jaxbl._runtime.binding import setup_of


def tracking(k, bend=lambda z: z**2):
    """The optimum is 2 k², at x = y = 2 k."""
    return Problem(
        Level(Box(-5 * k, 5 * k), lambda x, y: (x - 3 * k) ** 2 + (y - k) ** 2),
        Level(Box(-5 * k, 4 * k), lambda x, y: bend(y - x)),
    )


def rich(k):
    """Numbers in arrays, exponents, kinks, loops and branches, at both levels."""
    mix, order = k * np.array([[2.0, 1], [1, 3]]), np.array([0, 1] if k < 2 else [1, 0])

    def cost(x, y):
        total = lax.scan(lambda sum_, v: (sum_ + k * v**2, None), 0.0, y)[0]
        total += lax.cond(x > k, lambda: k * x, lambda: x / k)
        return total + y @ mix @ y + jnp.where(y > k, y - k, 0).sum() + (y[0] + 1) ** (1.3 * k)

    return Problem(
        Level(Box(low=k, start=2 * k), lambda x, y: jnp.maximum(x, k) + y[order][0]),
        Level(Box(0, [k, 2 * k]), cost, lambda x, y: y.sum() - k * x),
    )


def market(k):
    wish = k * np.linspace(4, 9.5, 12)
    return Problem(
        Level(Box(k, 20 * k, 12), lambda x, y: x @ y - k * y.max(), maximize=True),
        Level(Box(0, 9 * k, 12), lambda x, y: k * y @ y + (x - wish) @ y, lambda x, y: y.sum() - k),
    )


def key(problem):
    return setup_of(problem, ()).key


def program_text(problem):
    """The whole search as this very model would trace it."""
    setup = setup_of(problem, (), jaxbl.NestedEDA())

    def search(numbers):
        run = stepping._start.function(setup, numbers, np.zeros(2, np.uint32), None)
        run = stepping._advance.function(setup, numbers, run, 9)
        checked = stepping._check.function(setup, numbers, run.units, run.point, None)
        return stepping._finish.function(setup, numbers, run, checked)

    return jax.jit(search).lower(setup.flat.numbers(())).as_text()


@pytest.mark.parametrize("build", [rich, market])
@pytest.mark.slow
def test_no_number_gets_into_the_program(build):
    first, second = build(1.1), build(2.7)
    assert key(first) == key(second)
    same = program_text(first) == program_text(second)
    assert same


def test_numbers_that_happen_to_be_equal_change_nothing():
    assert key(tracking(1)) == key(tracking(1.0)) == key(tracking(2.5))


def test_search_compiles_once_and_a_rebuilt_model_gets_its_own_answer(caplog):
    with jax.log_compiles():
        assert_solved(jaxbl.solve(tracking(1.5), callback=lambda _: False), 4.5)
        assert caplog.text.count("Compiling jit(_advance)") == 1
        caplog.clear()
        assert_solved(jaxbl.solve(tracking(0.2)), 0.08)
    assert "Compiling" not in caplog.text


def with_rule(slope, second=2.0):
    @jax.custom_jvp
    def double(z):
        return 2 * z

    @jax.custom_jvp
    def square(z):
        return z**2

    double.defjvps(lambda tangent, _, z: second * tangent)
    square.defjvps(lambda tangent, _, z: slope * double(z) * tangent)
    return square


def with_backward_pass(slope):
    square = jax.custom_vjp(lambda z: z**2)
    square.defvjp(lambda z: (z**2, z), lambda z, force: (2 * slope * z * force,))
    return square


def test_derivative_rules_are_part_of_the_key():
    rules = [with_rule(1), with_rule(3), with_rule(1, 5), *map(with_backward_pass, (1, 3))]
    assert len({key(tracking(1, rule)) for rule in rules}) == len(rules)
    assert key(tracking(1, with_rule(3))) == key(tracking(2, with_rule(3)))
    assert key(tracking(1, with_backward_pass(3))) == key(tracking(2, with_backward_pass(3)))


def test_what_cannot_be_read_is_never_shared():
    foreign = core.Primitive("foreign")
    foreign.def_abstract_eval(lambda aval: aval)

    def callback(z):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), z.dtype), z)

    for function in (foreign.bind, callback, lambda z: jax.debug.print("{}", z) or z):
        leader = Level(Box(0, 1), lambda x, y, function=function: function(x))
        assert flat_form(Problem(leader, tracking(1).follower), ()).key is None


@pytest.mark.parametrize(
    "function",
    [
        jax.nn.softplus,
        jax.nn.relu,
        lambda z: jnp.interp(z, np.arange(3.0), np.ones(3)),
        lambda z: jnp.linalg.solve(np.eye(2) + z, np.ones(2)).sum(),
        lambda z: z * jax.random.normal(jax.random.key(0)),
        lambda z: jnp.diag(np.eye(2) + z).sum() + jnp.linalg.slogdet(np.eye(4) + z)[1],
        lambda z: jnp.log2(z) + jnp.polyval(np.ones(3), z) + jnp.hypot(z, 1),
        lambda z: jnp.zeros(3).at[np.array([0, 2])].add(z).cumsum().sort()[1],
    ],
)
def test_ordinary_code_is_shared(function):
    assert isinstance(key(tracking(1, function))[0], str)
    assert key(tracking(1, function)) == key(tracking(2, function))


def test_structure_that_numbers_decide_is_part_of_the_key():
    def bent(curvature, high=1.0):
        follower = Level(Box(0, high), lambda x, y: curvature * y**2 + y)
        return Problem(tracking(1).leader, follower)

    variants = [bent(1.0), bent(-1.0), bent(0.0), bent(1.0, np.inf), bent(1.0, 0.0)]
    assert len(set(map(key, variants))) == len(variants)


def test_zeros_of_a_matrix_are_structure_for_the_sparse_solvers():
    def capped(rows):
        follower = Level(Box(0, 1, 30), lambda x, y: y @ y - x * y.sum(), lambda x, y: rows @ y - 1)
        return key(Problem(Level(Box(0, 1), lambda x, y: x), follower))

    assert capped(np.eye(30)) == capped(-2 * np.eye(30)) != capped(np.eye(30)[::-1])


def test_closed_over_array_is_read_once():
    target = np.array([1.0, 2])
    follower = Level(Box(0, 5, 2), lambda x, y: (y - target) @ y)
    flat = flat_form(Problem(Level(Box(0, 1), lambda x, y: x), follower), ())
    target[:] = 0
    assert flat.follower(np.ones(1), np.ones(2), flat.constants)[0] == -1


@pytest.mark.slow
def test_gradient_reaches_a_value_that_the_model_closes_over():
    def response(target):
        follower = Level(Box(-9, 9), lambda x, y: (y - x * target) ** 2)
        return jaxbl.respond(Problem(tracking(1).leader, follower), 3.0).y

    assert jax.grad(response)(0.5) == pytest.approx(3)


@pytest.fixture
def doubling(monkeypatch):
    """A small compiled function that counts its traces, with no program in memory."""
    monkeypatch.setattr(compiled, "_programs", collections.OrderedDict())
    monkeypatch.setattr(cache, "folder", lambda: None)

    @compiled.Compiled
    def outputs(setup, numbers):
        call.traces += 1
        task = setup.bind(numbers)
        return jax.grad(lambda y: task.follower(task.flat.x.high, y)[0])(jnp.ones(1))

    def call(problem):
        return float(outputs(setup_of(problem), ())[0])

    call.traces = 0
    return call


def test_memory_keeps_the_programs_that_were_used_last(doubling, monkeypatch):
    monkeypatch.setattr(compiled, "KEPT", 2)
    doubling(tracking(1, with_rule(1)))
    oldest = weakref.ref(next(iter(compiled._programs.values())))
    for slope in (2, 3, 2):
        doubling(tracking(1, with_rule(slope)))
    gc.collect()
    assert (doubling.traces, oldest()) == (3, None)


@pytest.fixture
def from_disk(doubling, monkeypatch, tmp_path):
    """The same, as a new process would call it."""
    monkeypatch.setattr(cache, "folder", lambda: tmp_path / "traced")

    def call(problem):
        compiled._programs.clear()
        return doubling(problem), doubling.traces

    return call


def test_disk_serves_other_numbers_but_no_other_rule_or_version(from_disk, monkeypatch):
    assert from_disk(tracking(1, with_rule(1))) == (-8, 1)
    assert from_disk(tracking(2, with_rule(1))) == (-18, 1)
    assert from_disk(tracking(1, with_rule(3))) == (-24, 2)
    monkeypatch.setattr(cache, "_SOURCE", "another release")
    assert from_disk(tracking(1, with_rule(1))) == (-8, 3)
    with jax.enable_x64(False):
        assert from_disk(tracking(1, with_rule(1))) == (-8, 4)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-99] + bytes(99), lambda b: b[::-1]]
)
def test_damaged_entry_is_traced_again(from_disk, tmp_path, damage):
    from_disk(tracking(1))
    (file,) = (tmp_path / "traced").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert from_disk(tracking(1)) == (-8, 2)
    assert from_disk(tracking(1)) == (-8, 2)


def test_program_for_the_cpu_of_a_gpu_machine_is_stored_as_one(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    (cpu, *_), free = jax.devices("cpu"), (np.ones(2),)
    assert cache._platforms(free) is None
    assert cache._platforms(jax.device_put(free, cpu)) == ["cpu"]
    with jax.default_device(cpu):
        assert cache._platforms(free) == ["cpu"]


def test_entry_of_jaxs_that_was_cut_short_is_dropped(tmp_path):
    whole = zlib.compress(bytes(range(256)) * 9)
    entries = {"jit__a-1": whole, "jit__b-2": whole[:-5], "jit__c-3": b"", "jit_theirs-4": b""}
    for name, content in entries.items():
        (tmp_path / f"{name}-cache").write_bytes(content)
    cache._drop_damaged(tmp_path)
    assert {file.name for file in tmp_path.glob("*-cache")} == {
        "jit__a-1-cache",
        "jit_theirs-4-cache",
    }


def test_folder_that_cannot_be_written_costs_only_time(from_disk, tmp_path):
    (tmp_path / "traced").write_text("a file in the way")
    assert [from_disk(tracking(1)) for _ in range(2)] == [(-8, 1), (-8, 2)]


def test_second_writer_in_the_middle_of_a_write(from_disk, tmp_path, monkeypatch):
    replace = os.replace

    def after_a_rival(*paths):
        monkeypatch.setattr(os, "replace", replace)
        assert from_disk(tracking(2)) == (-18, 2)
        replace(*paths)

    monkeypatch.setattr(os, "replace", after_a_rival)
    assert from_disk(tracking(1)) == (-8, 2)
    assert from_disk(tracking(3)) == (-28, 2)
    assert len(os.listdir(tmp_path / "traced")) == 1


def test_compiler_setting_that_xla_has_dropped(doubling, monkeypatch):
    monkeypatch.setattr(compiled, "_options", lambda *_: {"xla_no_such_option": True})
    assert doubling(tracking(1)) == -8


@pytest.mark.parametrize("kept", [False, True])
def test_programs_that_compile_ahead_compile_once(kept, caplog, monkeypatch):
    if not kept:
        monkeypatch.setattr(cache, "folder", lambda: None)
    monkeypatch.setattr(compiled, "_programs", collections.OrderedDict())
    with jax.log_compiles():
        assert_solved(jaxbl.solve(tracking(1.0), guess=1.0), 2)
    lowered = re.findall(r"Compiling (?:jit\()?(_\w+)", caplog.text)
    programs = ["_reduce", "_start", "_advance", "_check", "_finish"]
    assert [lowered.count(name) for name in programs] == [1] * 5
