"""`explain`: the plan for a problem, in words."""

import dataclasses

import jax

from jaxbl import _plan
from jaxbl._analysis import structure
from jaxbl._analysis.obstacles import obstacle
from jaxbl._api import inputs
from jaxbl._api.stepping import DEFAULT_METHOD
from jaxbl._certificate.evidence import Evidence
from jaxbl._exact.method import Exact
from jaxbl._jaxpr.outline import Outline
from jaxbl._model.flat import Flat
from jaxbl._model.flatten import flat_form
from jaxbl._model.problem import Problem
from jaxbl._model.standard import form_of
from jaxbl._plan import reading
from jaxbl._runtime.binding import facts_of, hardware_of, readable, tilted_facts
from jaxbl._runtime.compiled import no_collection
from jaxbl._search.driver import Method


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    """A plan as text, with one choice and its reason on each line."""

    _lines: dict[str, str]

    def __repr__(self) -> str:
        return "\n".join(f"{name:11}{text}" for name, text in self._lines.items())


def _model(flat: Flat, outline: Outline | None = None) -> str:
    rows = flat.leader.inequalities + flat.leader.equalities
    if outline is None:
        kind = (
            "linear"
            if flat.players[0].degree.linear
            else "quadratic"
            if flat.quadratic
            else "smooth"
        )
        kind = kind if flat.smooth else "non-smooth"
    else:
        kind = "quadratic" if outline.degree <= 2 and outline.linear_rows else "smooth"
        kind = "non-smooth" if outline.kinks or outline.rough else kind
    follower = f"{len(flat.signs):,} followers" if flat.signs[1:] else f"a {kind} follower"
    return (
        f"a leader (variables: {flat.x.size:,}, rows: {rows:,}) and "
        f"{follower} (variables: {flat.y.size:,}, rows: {flat.rows:,})"
    )


def _reductions(flat: Flat, facts: reading.Facts) -> str:
    if facts.outline and facts.outline.kinks:
        slopes = facts.outline.slopes
        return f"the slopes of {slopes:,} kinks become multipliers, since that makes them exact"
    done = []
    if flat.is_joined:
        done.append(f"{len(flat.signs):,} followers are solved as one, since they do not interact")
    if facts.blocks:
        done.append(
            f"{flat.players[0].blocks.number:,} blocks get a check each, since they share nothing"
        )
    if flat.integers and flat.source.reductions:
        done.append("integers get bounds from the rows, since their Boxes give none")
    if kinks := flat.y.size - flat.y.layout.size:
        done.append(f"{kinks:,} kinks of the follower become variables, since it is then smooth")
    if flat.stated and flat.stated.cones:
        done.append(
            f"{len(flat.stated.cones):,} cones become convex rows, since that gives a bound"
        )
    if facts.padding:
        x, y = facts.padding.padded.point[:2]
        done.append(
            f"its coefficients are padded to {x} and {y} variables, since all linear and "
            "quadratic models of that class then share one compiled search"
        )
    known = structure.read(flat, facts.lifted) if facts.sparse else None
    if count := known and known.follower.sums + known.leader.sums:
        done.append(
            f"{count:,} long sums or kinks become variables, since that keeps the matrices sparse"
        )
    if done:
        return "; ".join(done)
    cause = (
        "there is no long sum or kink to lift"
        if known
        else "only the sparse solvers gain from them"
    )
    return f"none, since {cause}"


def explain(
    problem: Problem, *, args: tuple = (), method: Method | Exact = DEFAULT_METHOD
) -> Explanation:
    """How `solve` would treat a problem, and why. It compiles no search.

    Where the model misses a faster solver, the text names the operation and the line that decided
    it, and how to write it otherwise.

    Example:
        >>> import jaxbl
        >>> leader = jaxbl.Level(jaxbl.Box(0, 5), lambda x, y: (x - 3) ** 2 + (y - 1) ** 2)
        >>> follower = jaxbl.Level(jaxbl.Box(0, 5), lambda x, y: (y - x) ** 2)
        >>> "proven convex" in str(explain(jaxbl.Problem(leader, follower)))
        True
    """
    with no_collection():
        args = inputs.checked_args(problem, args)
    flat = flat_form(problem, args)
    if isinstance(method, Exact):
        reason = "branch and bound in SCIP, since Exact was asked for"
        ties = {"ties": "turned against the leader, since it is pessimistic"}
        lines = {"model": _model(flat), "method": reason}
        return Explanation(lines | ties if problem.pessimistic else lines)
    inputs.check_method(method)
    hardware = hardware_of()
    try:
        solved, facts = facts_of(problem, args, method)
        model = _model(flat, facts.outline)
        plan, reasons = _plan.plan(solved, facts, method, hardware)
        tilt, ties = plan.tilt, {"ties": reasons["ties"]}
        if tilt and not tilt.linear:
            solved, facts = tilted_facts(flat, tilt, args, method)
            plan, reasons = _plan.plan(solved, facts, method, hardware)
    except reading.IntegerRefusal as refusal:
        return Explanation({"model": _model(flat), "method": f"none. {refusal}"})
    if facts.padding:
        standard = form_of(facts.padding.padded, solved), reading.STANDARD
        plan, searched = _plan.plan(*standard, method, hardware)
        reasons = searched | reasons
    lines = {
        "model": model,
        "reductions": _reductions(solved, facts),
        **reasons | ties,
    }
    origin = "as was asked" if method.population_size else "by the cost of a response"
    lines["budget"] = f"{plan.budget.lanes} samples, {plan.budget.chunk} at a time, {origin}"
    lines["evidence"] = Evidence(
        Evidence.LOCAL if tilt and tilt.linear else plan.follower.evidence
    ).message
    if not (facts.sparse or facts.outline or flat.integers or (facts.small and facts.convexity)):
        values = readable(jax.tree.leaves(args)) + [None, None] * bool(tilt and not tilt.linear)
        lines["faster"] = obstacle(solved, facts.convexity, values, not facts.small)
    return Explanation(lines)
