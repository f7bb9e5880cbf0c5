"""The plan: every rule and size threshold that picks a solver, each with its reason."""

import functools
from typing import NamedTuple

from jaxbl._analysis import structure
from jaxbl._certificate.evidence import Evidence
from jaxbl._followers.newton_cg import NewtonCG
from jaxbl._model.flat import Flat
from jaxbl._model.tilting import Tilt
from jaxbl._parts import FollowerSolver, Ties
from jaxbl._plan import responding, searching
from jaxbl._plan.reading import Facts, check_pessimistic
from jaxbl._plan.searching import Budget, Reasons, Search, is_narrow
from jaxbl._plan.sizes import SLOW, Hardware, Newton, follower_size, newton_of
from jaxbl._search.driver import Method
from jaxbl._search.nested import NestedEDA


class Plan(NamedTuple):
    """All choices for one model, method and kind of device. It is the key of a compiled program."""

    facts: Facts
    follower: FollowerSolver
    ties: Ties | None  # what breaks them in the leader's favour
    tilt: Tilt | None  # or against it
    newton: Newton
    active_set: bool  # whether `respond` first tries the active-set method
    sequential: bool  # whether a `vmap` of `respond` solves one instance after another
    envelope: bool  # whether the envelope theorem gives the derivative of the follower's value
    accelerated: bool  # whether it runs on an accelerator
    narrow: bool  # whether kernels leave the accelerator idle, so that spare iterations are free
    budget: Budget
    searching: Search | None

    @property
    def tries_scalings(self) -> bool:
        """Whether to compare two diagonal preconditioners before the search begins.

        The comparison pays only if the search takes many steps of conjugate gradients.
        """
        solver, outline = self.follower, self.facts.outline
        if not (isinstance(solver, NewtonCG) and outline and self.searching):
            return False
        convex = solver.evidence == Evidence.BOUND
        return convex and outline.ridge and not (solver.dense or outline.kinks)

    @property
    def search(self) -> Search:
        assert self.searching is not None
        return self.searching


def is_slow(flat: Flat, plan: Plan) -> bool:
    """Whether a large model has fallen to a solver that will take long on it."""
    quick = plan.facts.sparse or plan.facts.outline or flat.integers
    return follower_size(flat) >= SLOW and not quick


@functools.lru_cache(maxsize=256)
def plan(
    flat: Flat, facts: Facts, method: Method | None, hardware: Hardware
) -> tuple[Plan, Reasons]:
    """The plan and its reasons. With no `method`, it is for questions about one x."""
    known = structure.read(flat, facts.lifted) if facts.sparse else None
    newton, budget, search = newton_of(flat), Budget(), None
    why: Reasons = {}
    searching.check_population(flat, population := method.population_size if method else None)
    follower, why["follower"] = responding.follower_solver(flat, facts, proposals=known is None)
    ties = tilt = None
    if flat.source.problem.pessimistic:
        check_pessimistic(flat, method)
        tilt, why["ties"] = responding.tilt_of(flat, facts)
    else:
        ties, why["ties"] = responding.ties_of(flat, facts, known, newton)
    if isinstance(method, NestedEDA) and not facts.padding:
        budget, search = searching.search_of(flat, facts, tilt, method, hardware, why)
    elif population:
        budget = searching.dense_budget(flat, population, hardware)

    active_set, accelerated = responding.tries_active_set(flat, facts), hardware.accelerated
    # One dense solve already fills a CPU's lanes. Batched, all would wait for the slowest.
    sequential = not accelerated and (active_set or not facts.sparse)
    envelope = not facts.outline.rough if facts.outline else flat.smooth and not flat.is_game
    envelope &= not flat.is_joined
    choices = facts, follower, ties, tilt, newton, active_set, sequential, envelope, accelerated
    return Plan(*choices, is_narrow(flat, facts, hardware), budget, search), why
