"""The pessimistic reading's check: no best response is worse for the leader than y.

If z minimises f - δT to within a gap, then every best response has T <= T(z) + gap / δ. A large δ
gives that bound the most digits, but may tempt the follower away from its best responses. So a
ladder of tilts is tried, down to the certificate's tolerance. A lower rung counts only if all of
those tempt it away, as they do from a flat minimum. Arrays are (rungs, targets).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import largest
from jaxbl._certificate.check import Certificate
from jaxbl._certificate.evidence import Evidence
from jaxbl._certificate.judge import allowed
from jaxbl._certificate.members import first_of
from jaxbl._model.tilting import Exchange
from jaxbl._tolerances import tolerances

_RUNGS = (1 / 256, 1 / 16, 1 / 2, 2.0, 16.0)  # in the search's tilt
_BELOW, _ABOVE = -3, -2  # the two beside that
_JUMP = 8  # a smooth response moves only 4 times as far on the second of those as on the first
_ROUNDINGS = 4  # that the tilted objective may hold


def ladder() -> np.ndarray:
    """The tilts, rising from 0, before their rates."""
    tol = tolerances()
    tilts = tol.tilt * np.array(_RUNGS)
    return np.array([0, tol.lowest_tilt, *tilts[tilts >= tol.relative]], jnp.result_type(float))


class Hostile(NamedTuple):
    """The responses of the tilted followers."""

    values: Array  # the true follower's, or inf where a solve found no feasible point
    targets: Array
    gaps: Array  # of the tilted problem, or inf where nothing vouches for it


class Worst(NamedTuple):
    """For each target."""

    reached: Array  # by the worst best response that was found, less what a tilt may have added
    bound: Array  # no best response has a higher one
    margin: Array  # what the follower would lose by a much worse y nearby, or inf


def worst_of(found: Hostile, exchange: Exchange, tie: Array) -> tuple[Worst, Array]:
    """And the rung of the worst y for the objective. All within `tie` of the least are best."""
    weights, least = ladder()[:, None] * exchange.rates[None], found.values.min()
    noise = _ROUNDINGS * tolerances().eps * abs(least)
    losses, gaps = found.values - least, found.gaps + noise
    tilting = (weights > 0) & (found.values < jnp.inf) & ~jnp.isnan(found.targets)
    tilting = tilting.at[1].set(tilting[1] & ~(tilting & (losses <= tie))[2:].any(0))
    errors = jnp.where(tilting & (losses <= tie), (losses + gaps) / weights, jnp.inf)
    rung = first_of(jnp.nan_to_num(errors, nan=jnp.inf, posinf=jnp.inf))
    reached = found.targets - jnp.where(tilting, 2 * (losses + noise) / weights, 0)
    below, above = (found.targets[place] - found.targets[2] for place in (_BELOW, _ABOVE))
    jumps = tilting[_ABOVE] & (above > _JUMP * abs(below) + tolerances().worst * exchange.sizes)
    worst = Worst(
        reached=jnp.take_along_axis(reached, rung[None], 0)[0],
        bound=jnp.where(tilting, found.targets + gaps / weights, jnp.inf).min(0),
        margin=jnp.where(jumps & (losses[_ABOVE] > tie), losses[_ABOVE], jnp.inf),
    )
    return worst, rung[0]


def with_no_ties(first: Certificate) -> Certificate:
    """For a model in which no tie can matter to the leader."""
    never = jnp.full_like(first.violation, np.inf)
    return first._replace(tie_gap=jnp.where(first.follower_gap < never, 0, never), margin=never)


def checked_twice(
    first: Certificate, value: Array, worst: Worst, sizes: Array, evidence: Array | int
) -> Certificate:
    """The certificate of a point with this leader's value, which rests on the weaker evidence."""
    ceilings = jnp.where(np.arange(len(sizes)) == 0, value, 0)
    reached, bound = worst.reached - ceilings, jnp.fmax(worst.bound, worst.reached) - ceilings
    safe = reached <= allowed(sizes, size=jnp.maximum(1, abs(ceilings)))
    safe &= bound <= tolerances().worst * sizes
    evidence = jnp.where((worst.bound < jnp.inf).all(), evidence, Evidence.NONE)
    return first._replace(
        violation=jnp.fmax(first.violation, largest(reached[1:])),
        feasible=first.feasible & safe.all(),
        evidence=Evidence(jnp.maximum(first.evidence.code, evidence).astype(jnp.int32)),
        tie_gap=jnp.maximum(bound[0], 0),
        margin=worst.margin.min(),
    )
