"""The certificate of a point from SCIP, by the user's own functions."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._certificate import members
from jaxbl._certificate.check import Certificate, certificate_of
from jaxbl._certificate.evidence import Evidence
from jaxbl._certificate.judge import judge, member_tolerances
from jaxbl._certificate.worst import Worst, checked_twice, with_no_ties
from jaxbl._model.flat import Flat, Numbers
from jaxbl._model.problem import Problem
from jaxbl._model.units import Units
from jaxbl._runtime.binding import Setup
from jaxbl._runtime.compiled import Compiled
from jaxbl._solvers import interior
from jaxbl._tolerances import tolerances

if TYPE_CHECKING:
    from jaxbl._exact.pessimistic import WorstCase

_ROUNDINGS = 50  # ways in which a point is rounded to float32, until one meets the rows


class Verdict(NamedTuple):
    """A point as the user's own functions see it."""

    point: Array  # [x; y; multipliers]
    leader_value: Array  # minimised
    follower_values: Array
    certificate: Certificate
    responds: Array  # whether y is a response, whatever the leader's rows say
    margin: Array  # Rounding cannot explain a change in the leader's value of this size.

    def parts(self, flat: Flat) -> list[np.ndarray]:
        """x, y and the multipliers, on the host."""
        return np.split(self.point, [flat.x.size, flat.x.size + flat.y.size])


def vector(leaves: list[Any]) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(float)


def no_point(flat: Flat) -> Verdict:
    nothing: Any = np.full(flat.size, np.nan, flat.source.dtype)
    far: Any = np.array(np.inf, nothing.dtype)
    return Verdict(
        point=nothing,
        leader_value=nothing[0],
        follower_values=nothing[: len(flat.signs)],
        certificate=Certificate(
            far, far, far, feasible=far < 0, evidence=Evidence(np.int32(Evidence.NONE))
        ),
        responds=far < 0,
        margin=far,
    )


@Compiled
def _judged(setup: Setup, numbers: Numbers, point: Array, sizes: Array, gaps: Array) -> Verdict:
    x_size, y_size, _ = setup.flat.split(sizes)
    task = setup.bind(numbers, Units(x=x_size, y=y_size, kinks=()))
    x, y, multipliers = setup.flat.split(point[:, None])
    member = judge(task, x, interior.Result.at(y, multipliers), strict=1.0)

    if setup.flat.is_joined:
        beaten = (gaps > member_tolerances(task, x, y)).any()
        verdict = jnp.maximum(member.verdict, jnp.where(beaten, members.REFUTED, members.RESPONSE))
        member, gaps = member.replace(verdict=verdict), gaps.max(keepdims=True)
    member = members.against(member, member.follower_value - gaps[:, None])
    return Verdict(
        point=point,
        leader_value=member.leader_value[0],
        follower_values=setup.flat.values(x[:, 0], y[:, 0], task.args),
        certificate=certificate_of(task, member, Evidence.BOUND),
        responds=member.verdict[0] == members.RESPONSE,
        margin=member.margin[0],
    )


def rechecked(verdict: Verdict, case: "WorstCase") -> Verdict:
    """With the second check of the pessimistic reading."""
    value, tol = verdict.leader_value, tolerances()
    # The user's functions round the value by this much, and the polynomials do not.
    sizes = np.append(max(case.sizes[0], tol.eps / tol.tie * abs(value)), case.sizes[1:])
    sizes, *figures = (
        np.array(a, value.dtype) for a in (sizes, case.reached, case.bound, case.margin)
    )
    second = _checked_twice(verdict.certificate, value, Worst._make(figures), sizes, Evidence.BOUND)
    return verdict._replace(certificate=jax.device_get(second))


_checked_twice = jax.jit(checked_twice)


def certificate_in(problem: Problem, verdict: Verdict) -> Certificate:
    """One that says which reading it is of, also where no second check was needed."""
    unmarked = problem.pessimistic and verdict.certificate.tie_gap is None
    return with_no_ties(verdict.certificate) if unmarked else verdict.certificate


def _roundings(point: np.ndarray, dtype: Any) -> Iterator[np.ndarray]:
    """The nearest point in the working precision, and then others within a float of it."""
    random = np.random.default_rng(0)
    yield (nearest := point.astype(dtype))
    error = np.where(abs(point - nearest) > 1e-12 * abs(point), np.spacing(abs(nearest)), 0)
    for _ in range(_ROUNDINGS if error.any() else 0):
        yield (point + error * random.uniform(-0.5, 0.5, len(point))).astype(dtype)


def of(
    setup: Setup, args: tuple, point: np.ndarray, sizes: np.ndarray, gaps: np.ndarray
) -> Iterator[Verdict]:
    """One for each rounding of a point at which the followers can gain at most `gaps`."""
    count, dtype = setup.flat.size, setup.flat.source.dtype
    for rounded in _roundings(point[:count], dtype):
        arrays = (rounded, sizes[:count].astype(dtype), gaps.astype(dtype))
        yield jax.device_get(_judged(setup, args, *arrays))
