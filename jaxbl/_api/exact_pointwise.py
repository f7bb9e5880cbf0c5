"""`respond` and `certify` on SCIP, for integer followers that cannot be enumerated."""

from typing import Any

import jax
import numpy as np

from jaxbl._api import exact, verdicts
from jaxbl._api.solution import Response
from jaxbl._certificate.check import Certificate
from jaxbl._certificate.evidence import Evidence
from jaxbl._exact import algebra, polynomial
from jaxbl._model.flat import Flat
from jaxbl._model.problem import Problem
from jaxbl._runtime.binding import unread
from jaxbl._runtime.compiled import is_tracing


def _read(
    flat: Flat, args: tuple, x: list[Any], obstacle: str, leader: bool
) -> algebra.Algebra | None:
    """The model at this x, unless that is not finite."""
    preface = f"This call needs SCIP, since {obstacle}."
    if is_tracing():
        raise ValueError(
            f"{preface} SCIP does not run under jit, vmap or grad. Call it outside them, or narrow "
            "the follower's Boxes."
        )
    exact.require_scip()
    if not np.isfinite(point := verdicts.vector(x)).all():
        return None
    try:
        return exact.algebra_of(flat, args, x=point, leader=leader)
    except algebra.Refusal as error:
        raise ValueError(f"{preface} But {error.cause} Narrow the follower's Boxes.") from None


def respond(problem: Problem, args: tuple, x: list[Any], obstacle: str) -> Response:
    """The leader's best among the responses, among those that meet its rows if any do.

    Under the pessimistic reading it is the worst.
    """
    setup = unread(problem, args)
    flat, verdict = setup.flat, verdicts.no_point(setup.flat)
    if (model := _read(flat, args, x, obstacle, leader=True)) is not None:
        from jaxbl._exact.proof import at_one_x

        def check(*found: np.ndarray) -> verdicts.Verdict | None:
            return next((v for v in verdicts.of(setup, args, *found) if v.responds), None)

        objective = model.leader.objective
        leaders = [model.leader, algebra.Functions(objective, [], [])]
        if setup.plan.tilt:
            leaders = [algebra.Functions(polynomial.minus({}, objective), [], [])]
        for leader in leaders:
            proof = at_one_x(model._replace(leader=leader), check)
            if proof.best is not None and (proof.closed or not setup.plan.tilt):
                verdict = proof.best.verdict
                break
    own, y, multipliers = verdict.parts(flat)
    response = Response(
        y=flat.y.layout.parcel(y),
        multipliers=flat.shown(own, y, multipliers, ()),
        success=verdict.responds,
        follower_value=flat.signed(verdict.follower_values),
        evidence=Evidence.only_if(verdict.responds, Evidence.BOUND),
    )
    return jax.device_put(response)


def certify(
    problem: Problem, args: tuple, x: list[Any], y: list[Any], obstacle: str
) -> Certificate:
    setup = unread(problem, args)
    flat, verdict = setup.flat, verdicts.no_point(setup.flat)
    model = _read(flat, args, x, obstacle, leader=setup.plan.tilt is not None)
    point = verdicts.vector([*x, *y, np.zeros(flat.rows)])
    if model is not None and np.isfinite(point).all():
        from jaxbl._exact.oracle import gaps_at
        from jaxbl._exact.pessimistic import worst_case

        sizes = np.minimum(flat.bounds.high - flat.bounds.low, np.maximum(abs(point), 1))
        verdict = next(verdicts.of(setup, args, point, sizes, gaps_at(model, point)))
        if setup.plan.tilt:
            verdict = verdicts.rechecked(verdict, worst_case(model))
    return jax.device_put(verdicts.certificate_in(problem, verdict))
