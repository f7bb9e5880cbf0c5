"""A peer for the families: the follower's KKT conditions in SCIP, with SOS1 complementarity.

Where strong duality cancels the leader's price × quantity terms, the model uses that, as an expert
would. It is built from the problem's own functions, and building it is not timed.
"""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pyscipopt
from jax import Array
from pyscipopt import Expr, quicksum
from scipy import sparse
from scipy.sparse.linalg import lsqr

from jaxbl import Problem
from jaxbl._jaxpr.graph import Node
from jaxbl._jaxpr.listing import Listing
from jaxbl._jaxpr.lowering import lower
from jaxbl._model.flat import Flat
from jaxbl._model.flatten import flat_form


class Outcome(NamedTuple):
    """Values are in the leader's own sign."""

    value: float  # NaN if no feasible point was found
    bound: float
    proven: bool
    seconds: float
    found: float  # the seconds until the best point was


def _expressions(flat: Flat, variables: list[Any]) -> list[Any]:
    """[The leader's outputs; the follower's rows; its Lagrangian's gradient] in SCIP's terms."""

    def outputs(x: Array, y: Array, multipliers: Array) -> Array:
        theirs, pull = jax.vjp(lambda y: flat.follower(x, y, flat.constants), y)
        (gradient,) = pull(jnp.append(1, multipliers))
        return jnp.concatenate(
            [flat.leader.exact(x, y, multipliers, *flat.constants), theirs[1:], gradient]
        )

    def rule(node: Node, operands: list[Any]) -> Any:
        if node.kind == "variable":
            return variables[node.detail :][: node.size]
        if node.kind == "constant":
            return node.detail.tolist()
        if node.kind == "linear":
            joined, rows = [term for operand in operands for term in operand], node.detail.tolil()
            return [
                quicksum(weight * joined[i] for i, weight in zip(*row, strict=True))
                for row in zip(rows.rows, rows.data, strict=True)
            ]
        name, exponent = node.detail
        apply: dict[str, Any] = {
            "mul": lambda a, b: a * b,
            "div": lambda a, b: a / b,
            "power": lambda a: a**exponent,
        }
        return list(map(apply[name], *operands))

    zeros = (jnp.zeros(size) for size in (flat.x.size, flat.y.size, flat.rows))
    return list(lower(Listing(jax.make_jaxpr(outputs)(*zeros)), [])[0].propagate(rule)[-1])


def _linearised(objective: Any, zeros: list[Any]) -> Any:
    """The objective plus the multiples of the `zeros` that cancel its products, if any do."""
    if not all(isinstance(e, Expr) for e in (objective, *zeros)) or objective.degree() < 2:
        return objective
    index: dict[Any, int] = {}
    entries = [
        (weight, index.setdefault(term, len(index)), column)
        for column, expression in enumerate([*zeros, objective])
        for term, weight in expression.terms.items()
        if len(term) > 1
    ]
    weights, *places = zip(*entries, strict=True)
    matrix = sparse.csc_array((weights, places), (len(index), len(zeros) + 1))
    target = -matrix[:, [-1]].toarray().ravel()
    factors = lsqr(matrix[:, :-1], target, atol=1e-14, btol=1e-14, iter_lim=10**5)[0]
    if abs(matrix[:, :-1] @ factors - target).max() > 1e-8:
        return objective
    total = objective + quicksum(float(f) * zero for f, zero in zip(factors, zeros, strict=True))
    return Expr({t: round(w, 8) for t, w in total.terms.items() if len(t) < 2})


def _model(flat: Flat) -> Any:
    model = pyscipopt.Model()
    model.hideOutput()

    def variable(low: float = 0, high: float = np.inf, integer: bool = False) -> Any:
        bounds = [float(bound) if np.isfinite(bound) else None for bound in (low, high)]
        return model.addVar(vtype="I" if integer else "C", lb=bounds[0], ub=bounds[1])

    def complement(room: Any) -> Any:
        slack, dual = variable(), variable()
        model.addCons(slack == room)
        model.addConsSOS1([slack, dual])
        return dual

    x, y = (
        list(map(variable, s.low.tolist(), s.high.tolist(), s.integer)) for s in (flat.x, flat.y)
    )
    multipliers = [variable(-np.inf) for _ in range(flat.rows)]
    objective, *rest = _expressions(flat, x + y + multipliers)
    count = flat.leader.inequalities + flat.leader.equalities
    rows, gradient = rest[count:][: flat.rows], rest[count + flat.rows :]
    for i, row in enumerate(rest[:count]):
        model.addCons(row <= 0 if i < flat.leader.inequalities else row == 0)
    for i, (row, multiplier) in enumerate(zip(rows, multipliers, strict=True)):
        model.addCons(multiplier == complement(-row) if i < flat.inequalities else row == 0)

    zeros = [row * multiplier for row, multiplier in zip(rows, multipliers, strict=True)]
    for own, slope, low, high in zip(y, gradient, flat.y.low, flat.y.high, strict=True):
        sides = [(float(b), sign) for b, sign in ((low, 1), (high, -1)) if np.isfinite(float(b))]
        forces = [(b, sign * complement(sign * (own - b))) for b, sign in sides]
        model.addCons(slope == quicksum(force for _, force in forces))
        zeros.append(own * slope - quicksum(bound * force for bound, force in forces))
    value = variable(-np.inf)
    model.addCons(value >= _linearised(objective, zeros))
    model.setObjective(value)
    return model


def solve(problem: Problem, seconds: float) -> Outcome:
    """The best that SCIP finds and proves in this time."""
    flat = flat_form(problem, ())
    model = _model(flat)
    model.setParam("limits/time", seconds)
    began = time.perf_counter()
    model.optimize()
    took, feasible = time.perf_counter() - began, model.getNSols() > 0
    return Outcome(
        value=flat.leader.sign * model.getObjVal() if feasible else np.nan,
        bound=flat.leader.sign * model.getDualbound(),
        proven=model.getStatus() == "optimal",
        seconds=took,
        found=model.getSolTime(model.getBestSol()) if feasible else np.nan,
    )
