"""`respond` and `certify`: questions about one x."""

from typing import Any

import jax

from jaxbl._convex import pointwise as convex
from jaxbl._front import derivatives
from jaxbl._front.binding import Model, model_at
from jaxbl._front.compiled import compiled
from jaxbl._front.inputs import checked_args
from jaxbl._front.solution import Response
from jaxbl._model.flat import Multipliers
from jaxbl._model.layout import join
from jaxbl._model.problem import Problem
from jaxbl._model.task import flat_form
from jaxbl._response import members, optimistic
from jaxbl._response.certificate import Certificate, audit, certificate_of, fit_multipliers


def respond(problem: Problem, x: Any, *, args: tuple = ()) -> Response:
    """The follower's best response to `x`; among several, the one that the leader prefers.

    It works under `jit` and `vmap`, and has implicit derivatives in `x` and `args`.

    Args:
        problem: The problem.
        x: A value in the structure of the leader's variables.
        args: Passed on to the problem's functions.
    """
    args = checked_args(problem, args)
    leaves = flat_form(problem, args)[0].x.layout.arrays("x", x)
    return _respond(model_at(problem, args, leaves), leaves, args)


@compiled
def _respond(model: Model, leaves: list[Any], args: tuple) -> Response:
    task, x = model.bind(args), join(leaves)
    flat, answer = task.flat, convex.respond if model.sparse else optimistic.searched
    response = optimistic.respond(task.frozen(), jax.lax.stop_gradient(x), answer)
    success = response.standing[0] == members.RESPONSE
    if model.boxed:
        success &= (x == flat.x.clip(x)).all()
    y, multipliers, values = derivatives.of_response(task, x, response, success)
    flat.announce(x, y, multipliers, task.args)
    return Response(
        flat.y.layout.unpack(y), flat.multipliers.unpack(multipliers), success, flat.signed(values)
    )


def certify(
    problem: Problem, x: Any, y: Any, *, args: tuple = (), multipliers: Multipliers | None = None
) -> Certificate:
    """Check any point, whoever found it: is it feasible, and would the follower choose it?

    Args:
        problem: The problem.
        x: A value in the structure of the leader's variables.
        y: A value in the structure of the follower's.
        args: Passed on to the problem's functions.
        multipliers: The follower's multipliers. By default, those that fit the point best. Give
            them if the leader uses multipliers that are not unique.
    """
    args = checked_args(problem, args)
    flat = flat_form(problem, args)[0]
    given = None if multipliers is None else flat.multipliers.arrays("multipliers", multipliers)
    leaves = flat.x.layout.arrays("x", x)
    return _certify(
        model_at(problem, args, leaves), leaves, flat.y.layout.arrays("y", y), given, args
    )


@compiled
def _certify(model: Model, *inputs: Any) -> Certificate:
    x_leaves, y_leaves, given, args = jax.lax.stop_gradient(inputs)
    task, x, y = model.bind(args), join(x_leaves), join(y_leaves)
    if model.sparse:
        point = convex.audit(task, x, y, None if given is None else join(given))
    else:
        point = audit(task, x, y, fit_multipliers(task, x, y) if given is None else join(given))
    task.flat.announce(x, y, point.multipliers[:, 0], task.args)
    return certificate_of(task, point)
