"""The interfaces of a plan's parts, and what the parts hand to each other.

Each part is a frozen dataclass of settings, so that a plan is the key of a compiled program.
Whatever changes during a search is a pytree that the loop carries. Lanes are on the last axis.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxbl._arrays import Flag, PyTree, pick_lanes
from jaxbl._certificate.members import Members
from jaxbl._model.task import Task

RECENT = 4  # responses of the last generation that are kept as warm starts


class Guess(NamedTuple):
    """A flat point to begin from."""

    x: Array
    y: Array
    given: Array  # false where these are only the boxes' origins


class Start(NamedTuple):
    """An earlier response, for a follower solver to begin from."""

    y: Array
    duals: Array  # the first of its multipliers, or all


class Generation(NamedTuple):
    """What all parts know of the generation that is running."""

    seed: Array
    first: Array  # whether nothing has been answered yet
    refining: Array  # whether the refiners that do not run in every generation are due
    thorough: Array  # whether the best sample must be checked now
    trials: Array  # refinements from the whole box that have finished so far


class Batch(NamedTuple):
    """Values of x for the follower to answer."""

    points: Array  # [x; y; multipliers], where y is at least a start
    proposed: Array  # the lanes whose y is to be kept if it is a best response
    active: Array  # the lanes that are worth a solve

    def lanes(self, offset: Array, count: int) -> "Batch":
        return Batch(*(jax.lax.dynamic_slice_in_dim(a, offset, count, -1) for a in self))

    def with_lanes(self, offset: Array, new: "Batch") -> "Batch":
        pairs = zip(self, new, strict=True)
        return Batch(*(jax.lax.dynamic_update_slice_in_dim(a, b, offset, -1) for a, b in pairs))


class Samples(NamedTuple):
    """A sampler's draws."""

    batch: Batch
    drawn: Array  # x before its integers were rounded
    fresh: Array  # the lanes that came from the whole box
    levels: Array  # the first penalty weight that each inherits, as a share of its range


class Knowledge(NamedTuple):
    """What a search has learnt about the follower."""

    best: Members  # the incumbent: one member that has passed the follower solver's check
    recent: Array  # (variables, RECENT) responses to the last generation's best samples
    rival: Array  # (variables, 1): the last response that refuted an incumbent
    has_rival: Array
    nonconvex: Array
    misled: Array  # whether warm starts led to a local minimum in the last generation
    tied: Array  # whether some x has shown several best responses

    @staticmethod
    def first(task: Task, guess: Guess) -> "Knowledge":
        blank, no = Members.blank(task.flat, 1), jnp.bool_(False)
        return Knowledge(
            best=blank.replace(x=guess.x[:, None], y=guess.y[:, None]),
            recent=jnp.tile(blank.y, RECENT),
            rival=blank.y,
            has_rival=no,
            nonconvex=no,
            misled=no,
            tied=no,
        )


class Answers(NamedTuple):
    """A follower solver's answers to a batch."""

    population: Members
    knowledge: Knowledge
    solves: Array
    steps: Array  # the work that they took, in Newton steps of one lane


class Offers(NamedTuple):
    """Members that are proven responses, or blank, and the `Samples.levels` that they pass on."""

    members: Members
    levels: Array


class Trials(NamedTuple):
    """A refiner's lanes after a generation."""

    found: Members
    finished: Array
    fresh: Array  # whether each is evidence about the whole box, and not only about the best points
    work: Array
    refuted: Flag = False  # whether one ended at a point that the follower would not choose
    offers: Offers | None = None  # unless `found` is part of the population
    ran: Flag = True  # false where one could not take a step
    pending: Flag = False  # whether it has places to look that may hold a better point
    exhausted: Flag = False  # whether it has looked in all of them


class Leaders(NamedTuple):
    """The best of a generation's `Samples`, answered."""

    members: Members
    fresh: Array
    levels: Array


class Evaluated(NamedTuple):
    """A generation's samples, answered and ranked."""

    samples: Samples
    answers: Answers
    order: Array  # the best lanes of each island, best first, with the islands in turn

    def leaders(self, count: int) -> Leaders:
        every = Leaders(self.answers.population, self.samples.fresh, self.samples.levels)
        return every if count == len(every.fresh) else pick_lanes(every, self.order[:count])


class FollowerSolver(Protocol):
    """Finds the follower's best responses, and the evidence that they are."""

    @property
    def evidence(self) -> int:
        """The code of the `Evidence` that `check` gives at best."""

    def evidence_at(self, task: Task, x: Array) -> Array | int:
        """The one that it gives at this x."""

    def answer(self, task: Task, known: Knowledge, batch: Batch, now: Generation) -> Answers:
        """A generation's responses. The best one, once it is checked, is the new incumbent."""

    def respond(self, task: Task, x: Array, start: Start | None = None) -> Members:
        """One member: a best response to `x`."""

    def check(self, task: Task, x: Array, y: Array, multipliers: Array | None) -> Members:
        """One member: this point, judged afresh to the certificate's tolerances."""

    def differentiable(
        self, task: Task, x: Array, y: Array, multipliers: Array, checked: bool = True
    ) -> tuple[Array, Array, Array]:
        """`implicit.follow` for one response, in x and the task's args."""


class Ties(Protocol):
    """Chooses among the follower's best responses."""

    def broken(self, task: Task, response: Members) -> Members:
        """The best response to the same x that the leader likes most."""


class Refiner:
    """A local method that improves samples. It acts before they are answered, or after, or both."""

    def init(self, task: Task) -> PyTree:
        return None

    def propose(
        self, task: Task, state: PyTree, known: Knowledge, batch: Batch, now: Generation
    ) -> Batch:
        """The batch, with refined points in some lanes."""
        return batch

    def step(
        self, task: Task, state: PyTree, evaluated: Evaluated, now: Generation
    ) -> tuple[PyTree, Trials | None]:
        return state, None


class Sampler(Protocol):
    """The probability model over x."""

    def init(self, task: Task, guess: Guess) -> PyTree: ...

    def sample(
        self, task: Task, state: PyTree, known: Knowledge, now: Generation
    ) -> tuple[PyTree, Samples]:
        """As many samples as the plan's budget has lanes."""

    def ranked(self, population: Members) -> Array:
        """`Evaluated.order`."""

    def update(
        self, task: Task, state: PyTree, evaluated: Evaluated, offers: list[Offers]
    ) -> PyTree:
        """The model, estimated anew from the best points."""
