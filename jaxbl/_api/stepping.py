"""`init`, `step` and `finish`: a search as pure functions of a pytree."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxbl import _random
from jaxbl._api import derivatives, inputs
from jaxbl._api.solution import History, Solution, Stats, in_users_structure
from jaxbl._certificate import members
from jaxbl._certificate.check import Certificate, certificate_of
from jaxbl._model.flat import Numbers
from jaxbl._model.layout import join
from jaxbl._model.problem import Problem
from jaxbl._model.units import Units
from jaxbl._parts import Guess
from jaxbl._runtime import meshes
from jaxbl._runtime.binding import Setup, setup_of
from jaxbl._runtime.compiled import Compiled
from jaxbl._search import driver
from jaxbl._search.driver import Method, Run
from jaxbl._search.nested import NestedEDA
from jaxbl._search.status import Status

DEFAULT_METHOD = NestedEDA()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class State:
    """A search in progress: a pytree that carries its own problem, method and `args`."""

    _setup: Setup = dataclasses.field(metadata={"static": True})
    _args: tuple
    _run: Run

    @property
    def generation(self) -> Array:
        """The generations run so far."""
        return self._run.generation

    @property
    def done(self) -> Array:
        """Whether the method has stopped. Further steps change nothing."""
        return self._run.status != Status.RUNNING

    @property
    def leader_value(self) -> Array:
        """The leader's objective at the best point so far, in its own sign."""
        return self._run.history[..., 0, -1] * self._setup.flat.leader.sign

    @property
    def violation(self) -> Array:
        """The largest constraint violation at that point."""
        return self._run.history[..., 1, -1]

    def __repr__(self) -> str:
        return (
            f"State(generation={self.generation}, leader_value={self.leader_value}, "
            f"done={self.done})"
        )


def prepare(
    problem: Problem, key: Any, args: tuple, method: Method, guess: Any, devices: Any
) -> State:
    """The state before its first generation."""
    inputs.check_method(method)
    mesh, words, start = meshes.mesh_of(devices), inputs.key_words(key), None
    args = inputs.checked_args(problem, args)
    meshes.check_agreement(mesh, args)
    setup = setup_of(problem, args, method, mesh)
    flat = setup.flat
    if guess is not None:
        solved = isinstance(guess, Solution)
        x = flat.x.layout.arrays("guess", guess.x if solved else guess)
        start = (x, flat.y.layout.arrays("guess.y", guess.y) if solved else None)
    return State(setup, args, _start(setup, args, words, start))


def seed_of(words: Any) -> Array:
    return functools.reduce(_random.fold, words, jnp.uint32(0))


@functools.partial(Compiled, derivatives=False)
def _start(setup: Setup, numbers: Numbers, words: Array, start: Any) -> Run:
    task, start = setup.bind(numbers).frozen(), jax.lax.stop_gradient(start)
    flat, (x, y) = task.flat, start or (None, None)
    x = flat.x.mended(flat.x.origin if x is None else join(x))
    y = flat.y.mended(flat.y.origin if y is None else flat.completed(x, join(y), task.args))
    guess = Guess(x, y, jnp.bool_(start is not None))
    return setup.replicate(driver.start(task, setup.search, seed_of(words), guess))


@functools.partial(Compiled, derivatives=False)
def _advance(setup: Setup, numbers: Numbers, run: Run, generations: Array) -> Run:
    run = jax.lax.stop_gradient(run)
    task = setup.bind(numbers, run.units).frozen()
    return setup.replicate(driver.advance(task, setup.search, run, run.generation + generations))


def init(
    problem: Problem,
    key: Any = 0,
    *,
    args: tuple = (),
    method: Method = DEFAULT_METHOD,
    guess: Any = None,
    devices: Sequence[Any] | Mesh | None = None,
) -> State:
    """Begin a search and run its first generation. The arguments are those of `solve`."""
    return step(prepare(problem, key, args, method, guess, devices))


def _check_state(state: Any) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from jaxbl.init or jaxbl.step, but is a {type(state).__name__}."
        )
    if np.ndim(state.generation):
        raise ValueError(
            "state holds a batch. Use jax.vmap(jaxbl.step) and jax.vmap(jaxbl.finish)."
        )


def step(state: State, *, generations: int = 1) -> State:
    """Run up to `generations` more generations, in one compiled loop."""
    _check_state(state)
    if not isinstance(generations, jax.Array):
        if not isinstance(generations, int | np.integer) or generations < 1:
            raise ValueError(f"generations must be an int of at least 1, not {generations!r}.")
        generations = np.int32(min(generations, state._setup.search.max_generations))  # type: ignore[assignment]
    run = _advance(state._setup, state._args, state._run, generations)
    return State(state._setup, state._args, run)


Checked = tuple[members.Members, Certificate]


def check(state: State) -> Checked:
    """The best point, judged afresh from the user's functions. No verdict of the search is read."""
    return _check(state._setup, state._args, state._run.units, state._run.point)


@functools.partial(Compiled, derivatives=False)
def _check(setup: Setup, numbers: Numbers, units: Units, point: Array) -> Checked:
    task = dataclasses.replace(setup.bind(numbers, units).frozen(), mesh=None, rechecking=True)
    follower = task.plan.follower
    best = follower.check(task, *task.flat.split(jax.lax.stop_gradient(point)))
    return setup.replicate(
        (best, certificate_of(task, best, follower.evidence_at(task, best.x[:, 0])))
    )


def compile_ahead(state: State) -> None:
    """Compile the search and its final check side by side."""
    _advance.ahead(state._setup, state._args, state._run, np.int32(1))
    _check.ahead(state._setup, state._args, state._run.units, state._run.point)


def finish(state: State) -> Solution:
    """The best point of any state, as a certified `Solution`. The state can still be stepped."""
    _check_state(state)
    return solution_of(state, check(state))


def solution_of(state: State, checked: Checked) -> Solution:
    solution = _finish(state._setup, state._args, state._run._replace(inner=None), checked)
    return in_users_structure(state._setup.flat, solution)


@Compiled
def _finish(setup: Setup, numbers: Numbers, run: Run, checked: Checked) -> Solution:
    run, (best, certificate) = jax.lax.stop_gradient((run, checked))
    task = setup.bind(numbers, run.units).frozen()
    flat = task.flat
    success = certificate.feasible & (run.status != Status.LEADER_UNBOUNDED)
    # A search that was cut short says so, and blames nothing on the problem.
    excused = certificate.feasible | (run.status == Status.RUNNING)
    point, leader_value, follower_values = derivatives.of_optimum(
        task.with_data(numbers.data), best, success
    )
    x, y, multipliers = flat.split(point)
    flat.announce(x, y, multipliers, task.args)
    solution = Solution(
        x=flat.x.layout.parcel(x),
        y=flat.y.layout.parcel(y),
        leader_value=flat.leader.sign * leader_value,
        follower_value=flat.signed(follower_values),
        multipliers=flat.shown(x, y, multipliers, task.with_data(numbers.data).args),
        success=success,
        status=Status(jnp.where(excused, run.status, _cause(best))),
        certificate=certificate,
        stats=Stats(run.generation, run.evaluations, run.follower_solves),
        history=History(flat.leader.sign * run.history[0], run.history[1]),
        bound=jnp.full((), -flat.leader.sign * np.inf, float),
    )
    return setup.replicate(solution)


def _cause(best: members.Members) -> Array:
    """Why even the best member is not certified."""
    verdict = best.verdict[0]
    causes = {
        Status.NOT_FINITE: (verdict >= members.NOT_FINITE) | (best.excess[0] >= members.NOT_FINITE),
        Status.FOLLOWER_UNBOUNDED: verdict >= members.UNBOUNDED,
        Status.FOLLOWER_INFEASIBLE: verdict >= members.INFEASIBLE,
        Status.NOT_CERTIFIED: verdict > members.RESPONSE,
    }
    code = jnp.int32(Status.INFEASIBLE)
    for status, applies in reversed(causes.items()):
        code = jnp.where(applies, status, code)
    return code
