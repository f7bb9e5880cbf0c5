"""`respond` and `certify`: questions about one x."""

from typing import Any

import jax

from jaxbl._api import derivatives, exact_pointwise, pessimistic
from jaxbl._api.inputs import checked_args
from jaxbl._api.solution import Response, Solution, in_users_structure
from jaxbl._certificate.check import Certificate, certificate_of, checked_point
from jaxbl._certificate.evidence import Evidence
from jaxbl._certificate.worst import with_no_ties
from jaxbl._followers import response
from jaxbl._model import tilting
from jaxbl._model.flat import Flat, Multipliers, Numbers
from jaxbl._model.flatten import flat_form
from jaxbl._model.layout import join
from jaxbl._model.problem import Problem
from jaxbl._parts import Start
from jaxbl._runtime.binding import Setup, setup_at
from jaxbl._runtime.compiled import Compiled


def respond(problem: Problem, x: Any, *, args: tuple = (), guess: Any = None) -> Response:
    """The follower's best response to `x`; among several, the one that the leader prefers.

    If the problem is pessimistic, it is the one that is worst for the leader's objective.

    It works under `jit` and `vmap`, and has implicit derivatives in `x` and `args`. Only an
    integer follower that is too large to enumerate goes to SCIP instead, and has none of these.

    Args:
        problem: The problem.
        x: A value in the structure of the leader's variables.
        args: Passed on to the problem's functions.
        guess: An earlier `Response` or `Solution`, or a value of y, to begin from. In a training
            loop the last response saves most of the work. It has no derivative.
    """
    args = checked_args(problem, args)
    flat = flat_form(problem, args)
    leaves, start = flat.x.layout.arrays("x", x), _start(flat, guess)
    if obstacle := _obstacle(problem, args, leaves):
        return in_users_structure(flat, exact_pointwise.respond(problem, args, leaves, obstacle))
    if (setup := setup_at(problem, args, leaves)).plan.tilt:
        return in_users_structure(flat, pessimistic.respond(setup, args, leaves))
    return in_users_structure(flat, _respond(setup, args, leaves, start))


def _obstacle(problem: Problem, args: tuple, x: list[Any]) -> str | None:
    """Why the follower's integers cannot be enumerated, also once it is hostile."""
    flat = flat_form(problem, args)
    if problem.pessimistic and flat.integers and not flat.integers.obstacle:
        setup = setup_at(problem, args, x)
        if tilt := setup.plan.tilt:
            flat = flat_form(*tilting.posed(flat, tilt, args, searched=False))
    return flat.integers.obstacle if flat.integers else None


def _start(flat: Flat, guess: Any) -> tuple[list[Any], list[Any]] | None:
    """The leaves of a guess's y and multipliers."""
    if not isinstance(guess, Response | Solution):
        return None if guess is None else (flat.y.layout.arrays("guess", guess), [])
    y = flat.y.layout.arrays("guess.y", guess.y)
    return y, flat.multipliers.arrays("guess.multipliers", guess.multipliers)


@Compiled
def _respond(setup: Setup, numbers: Numbers, leaves: list[Any], guess: Any) -> Response:
    fixed = jax.lax.stop_gradient(x := join(leaves))
    task, start = setup.bind(numbers, x=fixed), None
    if guess is not None:
        y, duals = map(join, jax.lax.stop_gradient(guess))
        start = Start(task.flat.y.mended(task.flat.completed(fixed, y, task.frozen().args)), duals)
    flat, answer = task.flat, response.respond(task.frozen(), fixed, start)
    success = answer.success
    if task.plan.facts.boxed:
        success &= (x == flat.x.clip(x)).all()
    y, multipliers, values = derivatives.of_response(task, x, answer, success)
    flat.announce(x, y, multipliers, task.args)
    return Response(
        y=flat.y.layout.parcel(y),
        multipliers=flat.shown(x, y, multipliers, task.args),
        success=success,
        follower_value=flat.signed(values),
        evidence=Evidence.only_if(success, task.plan.follower.evidence_at(task.frozen(), fixed)),
    )


def certify(
    problem: Problem, x: Any, y: Any, *, args: tuple = (), multipliers: Multipliers | None = None
) -> Certificate:
    """Check any point, whoever found it: is it feasible, and would the follower choose it?

    If the problem is pessimistic, no other best response may be worse for the leader than y, or
    break one of its rows.

    Args:
        problem: The problem.
        x: A value in the structure of the leader's variables.
        y: A value in the structure of the follower's.
        args: Passed on to the problem's functions.
        multipliers: The follower's multipliers. By default, those that fit the point best. Give
            them if the leader uses multipliers that are not unique.
    """
    args = checked_args(problem, args)
    flat = flat_form(problem, args)
    unused = multipliers is None or flat.integers
    given = None if unused else flat.multipliers.arrays("multipliers", multipliers)
    x, y = flat.x.layout.arrays("x", x), flat.y.layout.arrays("y", y)
    if obstacle := _obstacle(problem, args, x):
        return exact_pointwise.certify(problem, args, x, y, obstacle)
    if (setup := setup_at(problem, args, x)).plan.tilt:
        return pessimistic.certify(setup, args, x, y, given)
    certificate = _certify(setup, args, x, y, given)
    return with_no_ties(certificate) if problem.pessimistic else certificate


@Compiled
def _certify(setup: Setup, numbers: Numbers, *inputs: Any) -> Certificate:
    x_leaves, y_leaves, given = jax.lax.stop_gradient(inputs)
    task = setup.bind(numbers, x=(x := join(x_leaves))).frozen()
    point = checked_point(task, x, join(y_leaves), None if given is None else join(given))
    task.flat.announce(x, point.y[:, 0], point.multipliers[:, 0], task.args)
    return certificate_of(task, point, task.plan.follower.evidence_at(task, x))
