"""`respond` and `certify` on SCIP, for integer followers that cannot be enumerated."""

import contextlib
import math
from typing import Any

import jax
import numpy as np

from jaxbl._api import exact, verdicts
from jaxbl._api.solution import Response
from jaxbl._certificate.check import Certificate
from jaxbl._exact import algebra
from jaxbl._model.flat import Flat
from jaxbl._model.problem import Problem
from jaxbl._runtime.binding import unread
from jaxbl._runtime.compiled import is_tracing

_GAP = 1e-8  # on the leader's value, as it breaks ties


def _read(flat: Flat, args: tuple, x: list[Any], leader: bool) -> algebra.Algebra | None:
    """The model at this x, unless that is not finite."""
    assert flat.integers is not None
    preface = f"This call needs SCIP, since {flat.integers.obstacle}."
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


def respond(problem: Problem, args: tuple, x: list[Any]) -> Response:
    """The leader's best among the responses; among those that meet its rows, if any do."""
    setup = unread(problem, args)
    flat, verdict = setup.flat, verdicts.no_point(setup.flat)
    if (model := _read(flat, args, x, leader=True)) is not None:
        from jaxbl._exact.proof import Caller, Proof

        def check(*found: np.ndarray) -> verdicts.Verdict | None:
            return next((v for v in verdicts.of(setup, args, *found) if v.responds), None)

        caller = Caller(certify=check, search=None, tick=lambda _: False)
        for leader in (model.leader, model.leader._replace(inequalities=[], equalities=[])):
            proof = Proof(
                model._replace(leader=leader), caller, gap=_GAP, seed=0, deadline=math.inf
            )
            with contextlib.closing(proof):
                proof.run()
            if proof.best is not None:
                verdict = proof.best.verdict
                break
    own, y, multipliers = verdict.parts(flat)
    response = Response(
        y=flat.y.layout.parcel(y),
        multipliers=flat.shown(own, y, multipliers, ()),
        success=verdict.responds,
        follower_value=flat.signed(verdict.follower_values),
    )
    return jax.device_put(response)


def certify(problem: Problem, args: tuple, x: list[Any], y: list[Any]) -> Certificate:
    setup = unread(problem, args)
    flat, verdict = setup.flat, verdicts.no_point(setup.flat)
    model, point = (
        _read(flat, args, x, leader=False),
        verdicts.vector([*x, *y, np.zeros(flat.rows)]),
    )
    if model is not None and np.isfinite(point).all():
        from jaxbl._exact.oracle import gaps_at

        sizes = np.minimum(flat.bounds.high - flat.bounds.low, np.maximum(abs(point), 1))
        verdict = next(verdicts.of(setup, args, point, sizes, gaps_at(model, point)))
    return jax.device_put(verdict.certificate)
