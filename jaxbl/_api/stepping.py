"""`init`, `step` and `finish`: a search as pure functions of a pytree."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxbl import _random
from jaxbl._api import derivatives, guessing, inputs, pessimistic
from jaxbl._api.guessing import Checked, Contender, Given
from jaxbl._api.pessimistic import Judged
from jaxbl._api.solution import History, Solution, Stats, in_users_structure
from jaxbl._certificate import domain
from jaxbl._certificate.check import certificate_of
from jaxbl._certificate.worst import with_no_ties
from jaxbl._model.flat import Numbers
from jaxbl._model.flatten import flat_form
from jaxbl._model.layout import join
from jaxbl._model.problem import Problem
from jaxbl._model.standard import Coefficients
from jaxbl._model.units import Units
from jaxbl._parts import Guess
from jaxbl._runtime import meshes
from jaxbl._runtime.binding import Setup, hardware_of, setup_of, stated_setup, tilted_setup
from jaxbl._runtime.compiled import Compiled
from jaxbl._search import driver
from jaxbl._search.driver import Method, Run
from jaxbl._search.nested import NestedEDA
from jaxbl._search.status import Status, cause_of

DEFAULT_METHOD = NestedEDA()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class State:
    """A search in progress: a pytree that carries its own problem, method and `args`."""

    _setup: Setup = dataclasses.field(metadata={"static": True})
    _args: tuple
    _run: Run
    _coefficients: Coefficients | None = None  # of the standard form, if that is searched
    # Under the pessimistic reading: the user's problem, for which `_setup` stands.
    _stated: Setup | None = dataclasses.field(default=None, metadata={"static": True})
    _guess: Contender | None = None  # None only if ties go against the leader
    _worst_guess: Judged | None = None  # in that case, the guess at its worst response

    @property
    def _given(self) -> Any:
        """The user's `args`, or their leaves."""
        return self._args[0] if self._stated and self._stated.is_tilted else self._args

    @property
    def _is_hostile(self) -> bool:
        """Whether there can be ties, and they go against the leader."""
        return self._stated is not None and self._stated.plan.tilt is not None

    @property
    def _to_check(self) -> tuple:
        """The inputs of `_check`."""
        return self._setup, self._args, self._run.units, self._run.point, self._guess

    @property
    def _searched(self) -> tuple[Setup, tuple]:
        """The model that `_run` belongs to, and its `args`."""
        args = self._args if self._coefficients is None else (self._coefficients,)
        return self._setup.searched, args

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
    problem: Problem,
    key: Any,
    args: tuple,
    method: Method,
    guess: Any,
    devices: Any,
    whole: bool = False,
) -> State:
    """The state before its first generation. For a `whole` solve, all of it begins to compile."""
    inputs.check_method(method)
    mesh, words = meshes.mesh_of(devices), inputs.key_words(key)
    args = inputs.checked_args(problem, args)
    meshes.check_agreement(mesh, args)
    stated = stated_setup(problem, args, method) if problem.pessimistic else None
    flat = stated.flat if stated else flat_form(problem, args)
    given = None if guess is None else Given.of(flat, guess)
    start = given and (given.x, given.y)
    hardware = hardware_of(mesh, (args, words, given, flat.hidden))
    if stated and stated.is_tilted:
        setup = tilted_setup(stated, args, method, hardware)
        args, start = pessimistic.tilted_args(stated, args)[0], start and (start[0], None)
    else:
        setup = setup_of(problem, args, method, hardware)
    if mesh is None and meshes.callers_mesh(args) is None:
        args = meshes.uploaded(args)

    def started(call: Callable[..., Any]) -> State:
        state = dataclasses.replace(_started(setup, args, words, start, call), _stated=stated)
        return state if state._is_hostile else _with_contender(state, given, call)

    first = (_reduce, (start,)) if setup.plan.facts.padding else (_start, (words, start))
    anywhere = mesh is None and meshes.is_anywhere((args, words, given, flat.hidden))
    if whole and anywhere and not first[0].is_known(setup, args, *first[1]):
        # Each program is traced from the shapes that the last one gives, while that one compiles.
        state = started(lambda program, *inputs: program.ahead(*inputs)())
        _finish.ahead(setup, args, state._run._replace(inner=None), compile_ahead(state)())
    state = started(lambda program, *inputs: program(*inputs))
    if stated and given and state._is_hostile:
        x = [flat.x.mended(join(given.x))[:, None]]
        return dataclasses.replace(state, _worst_guess=pessimistic.judged(stated, state._given, x))
    return state


def _started(setup: Setup, args: tuple, words: Any, start: Any, call: Callable[..., Any]) -> State:
    if setup.plan.facts.padding is None:
        return State(setup, args, call(_start, setup, args, words, start))
    coefficients, start = call(_reduce, setup, args, start)
    run = call(_start, setup.searched, (coefficients,), words, start)
    return State(setup, args, run, coefficients)


def _with_contender(state: State, given: Given | None, call: Callable[..., Any]) -> State:
    if given is None or not guessing.is_judged(state._setup, given):
        return dataclasses.replace(state, _guess=guessing.no_contender(state._setup))
    judged = call(guessing.contender, state._setup, state._args, state._run.units, given)
    return dataclasses.replace(state, _guess=judged)


@functools.partial(Compiled, derivatives=False)
def _reduce(setup: Setup, numbers: Numbers, start: Any) -> tuple[Coefficients, Any]:
    """A model's coefficients, and the leaves of a guess at x and y as its class takes them."""
    padding, (numbers, start) = setup.plan.facts.padding, jax.lax.stop_gradient((numbers, start))
    assert padding is not None

    def padded(leaves: list[Array] | None, size: int) -> list[Array] | None:
        return leaves and [jnp.pad(vector := join(leaves), (0, size - len(vector)))]

    start = start and tuple(map(padded, start, padding.padded.point))
    return setup.replicate((padding.coefficients(setup.flat.given(numbers), numbers.args), start))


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


def load(state: State) -> None:
    """Compile the search's loop and load it onto its device, by running no generation."""
    _advance(*state._searched, state._run, np.int32(0))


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
    return dataclasses.replace(state, _run=_advance(*state._searched, state._run, generations))


def check(state: State) -> Checked:
    """The best point, judged afresh from the user's functions. No verdict of the search is read."""
    checked = _check(*state._to_check)
    if state._stated is None:
        return checked
    if not state._is_hostile:
        return checked._replace(certificate=with_no_ties(checked.certificate))
    worst = pessimistic.judged(state._stated, state._given, [checked.best.x])
    checked, guess = checked._replace(worst=worst), state._worst_guess
    return checked if guess is None else guessing.better_at_worst(checked, guess)


@functools.partial(Compiled, derivatives=False)
def _check(
    setup: Setup, numbers: Numbers, units: Units, point: Array, guess: Contender | None
) -> Checked:
    task = dataclasses.replace(setup.bind(numbers, units).frozen(), mesh=None, rechecking=True)
    follower = task.plan.follower
    best = follower.check(task, *task.flat.split(setup.own(jax.lax.stop_gradient(point))))
    certificate = certificate_of(task, best, follower.evidence_at(task, best.x[:, 0]))
    return setup.replicate(guessing.better_of(best, certificate, jax.lax.stop_gradient(guess)))


def compile_ahead(state: State) -> Callable[[], Checked]:
    """Compile the search and its final check side by side. The result gives the check's shapes."""
    _advance.ahead(*state._searched, state._run, np.int32(1))
    return _check.ahead(*state._to_check)


def finish(state: State) -> Solution:
    """The best point of any state, as a certified `Solution`. The state can still be stepped."""
    _check_state(state)
    return solution_of(state, check(state))


def solution_of(state: State, checked: Checked) -> Solution:
    run, stated, worst = state._run._replace(inner=None), state._stated, checked.worst
    solution = _finish(state._setup, state._args, run, checked._replace(worst=None))
    if stated is None or worst is None:
        return in_users_structure(state._setup.flat, solution)
    solution = pessimistic.restated(stated, state._given, solution, worst, run.status)
    return in_users_structure(stated.flat, solution)


@Compiled
def _finish(setup: Setup, numbers: Numbers, run: Run, checked: Checked) -> Solution:
    run, (best, certificate, guessed, _) = jax.lax.stop_gradient((run, checked))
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
    ahead = jnp.stack([best.leader_value, best.violation])  # a guess was best from the start
    history = jnp.where(guessed & certificate.feasible, ahead, run.history)
    solution = Solution(
        x=flat.x.layout.parcel(x),
        y=flat.y.layout.parcel(y),
        leader_value=flat.leader.sign * leader_value,
        follower_value=flat.signed(follower_values),
        multipliers=flat.shown(x, y, multipliers, task.with_data(numbers.data).args),
        success=success,
        status=Status(jnp.where(excused, run.status, cause_of(domain.blamed(task, best)))),
        certificate=certificate,
        stats=Stats(run.generation, run.evaluations, run.follower_solves),
        history=History(flat.leader.sign * history[0], history[1]),
        bound=jnp.full((), -flat.leader.sign * np.inf, float),
    )
    return setup.replicate(solution)
