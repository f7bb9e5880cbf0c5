"""A guess is judged once, apart from the search, and is the result unless the search beats it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._api.pessimistic import Judged
from jaxbl._api.solution import Solution
from jaxbl._certificate.check import Certificate, certificate_of, checked_point
from jaxbl._certificate.evidence import Evidence
from jaxbl._certificate.members import Members
from jaxbl._followers import response
from jaxbl._model.flat import Flat, Numbers
from jaxbl._model.layout import join
from jaxbl._model.units import Units
from jaxbl._runtime.binding import Setup
from jaxbl._runtime.compiled import Compiled
from jaxbl._tolerances import tolerances

_ROUNDINGS = 32  # by which two evaluations of the follower's value may differ
_SLIGHT = 1e-4  # or else by this share of the tolerance on its gap


class Given(NamedTuple):
    """The leaves of a user's guess. An x alone has no others."""

    x: list[Array]
    y: list[Array] | None = None
    multipliers: list[Array] | None = None  # only if the leader reads them
    follower_values: Sequence[Array] = ()

    @staticmethod
    def of(flat: Flat, guess: Any) -> "Given":
        if not isinstance(guess, Solution):
            return Given(flat.x.layout.arrays("guess", guess))
        x, y = flat.x.layout.arrays("guess", guess.x), flat.y.layout.arrays("guess.y", guess.y)
        multipliers = jax.tree.leaves(guess.multipliers)
        # The solution of another model may have other rows.
        fits = flat.uses_multipliers and list(map(np.shape, multipliers)) == flat.multipliers.shapes
        return Given(x, y, multipliers if fits else None, jax.tree.leaves(guess.follower_value))


class Checked(NamedTuple):
    """The point that is to be the result."""

    best: Members
    certificate: Certificate
    guessed: Array  # whether it is the guess
    worst: Judged | None = None  # at the same x, if ties go against the leader


class Contender(NamedTuple):
    """A guess that has been judged."""

    member: Members
    certificate: Certificate
    lead: Any  # by which it must beat the search


def no_contender(setup: Setup) -> Contender:
    """One that is not feasible, so that states with and without a guess have one structure."""
    flat = dataclasses.replace(setup.flat, outline=setup.plan.facts.outline)
    zero: Any = np.zeros((), flat.source.dtype)
    certificate = Certificate(zero, zero, zero, zero > 0, Evidence(np.int32(Evidence.NONE)))
    return Contender(Members.zeros(flat), certificate, lead=zero)


def is_judged(setup: Setup, given: Given) -> bool:
    """The search's first sample answers an x alone, but may not break its ties."""
    return given.y is not None or setup.plan.ties is not None


@functools.partial(Compiled, derivatives=False)
def contender(setup: Setup, numbers: Numbers, units: Units, given: Given) -> Contender:
    """The y of other `args` may pass as a response, and gain from the tolerance on its gap.

    That gain is about the tolerance's root. So it must lead by more, unless the follower's value is
    still the one that it was found with.
    """
    task = setup.unpadded.bind(numbers) if setup.plan.facts.padding else setup.bind(numbers, units)
    task = dataclasses.replace(task.frozen(), mesh=None, rechecking=True)
    flat, follower, tol = task.flat, task.plan.follower, tolerances()
    given = jax.lax.stop_gradient(given)
    x, lead = flat.x.mended(join(given.x)), jnp.zeros(())
    if given.y is None:
        found = follower.check(task, x, *response.respond(task, x)[:2])
    else:
        multipliers = join(given.multipliers) if given.multipliers else None
        found = checked_point(task, x, join(given.y), multipliers)
        values = join(flat.signed(flat.values(x, found.y[:, 0], task.args)))
        noise = _ROUNDINGS * tol.eps * abs(values).sum() + _SLIGHT * found.tie.sum()
        unchanged = abs(values.sum() - join(given.follower_values).sum()) <= noise
        lead = jnp.where(unchanged, 0, found.margin[0] * (tol.relative**0.5 / tol.progress))
    certificate = certificate_of(task, found, follower.evidence_at(task, x))
    return setup.replicate(Contender(found, certificate, lead))


def _either(first: Array, *trees: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, first), *trees)


def _wins(guess: Certificate, searched: Certificate, ahead: Array) -> Array:
    return guess.feasible & (ahead | ~searched.feasible)


def better_of(best: Members, certificate: Certificate, guess: Contender | None) -> Checked:
    """The search's best point with its certificate, or the guess."""
    if guess is None:
        return Checked(best, certificate, guessed=jnp.bool_(False))
    ahead = guess.member.leader_value[0] + guess.lead < best.leader_value[0]
    wins = _wins(guess.certificate, certificate, ahead)
    best, certificate = _either(wins, guess[:2], (best, certificate))
    return Checked(best, certificate, guessed=wins)


@jax.jit
def better_at_worst(checked: Checked, guess: Judged) -> Checked:
    """The same where ties go against the leader. The search's derivatives are not the guess's."""
    best, certificate, _, worst = checked
    assert worst is not None
    ahead = guess.leader_value + best.margin[0] < worst.leader_value
    wins = _wins(guess.certificate, worst.certificate, ahead)
    return Checked(
        best=best.replace(x=jnp.where(wins, guess.point[: len(best.x), None], best.x)),
        certificate=certificate._replace(feasible=certificate.feasible & ~wins),
        guessed=wins,
        worst=_either(wins, guess, worst),
    )
