"""The steps of the main loops, each alone and with no solve."""

import jax.numpy as jnp
import numpy as np
import pytest
from models import TRACKING

from jaxbl._local import updates
from jaxbl._local.line_search import Move
from jaxbl._local.newton import Barrier, Direction, Rows
from jaxbl._local.program import Bounds, Program
from jaxbl._model.flat import flat_form
from jaxbl._response import rounds
from jaxbl._response.members import REFUTED, RESPONSE, Members
from jaxbl._search import evaluate


def record(kind, rows=(), **fields):
    """One lane. The fields in `rows` have one row, and all that are not given are 1."""
    shapes = {name: (1, 1) if name in rows else (1,) for name in kind._fields}
    return kind(**{name: jnp.full(shapes[name], fields.get(name, 1), float) for name in shapes})


def barrier(**fields):
    return record(Barrier, Barrier._fields[:5], **{"level": 1e-2} | fields)


def direction(**fields):
    return record(Direction, Direction._fields[:5], **fields)


def move(**fields):
    return record(Move, **{"model_error": 0} | fields)


def one_inequality():
    free = Bounds.of_multipliers(0, 1)
    return Rows(Program(None, 1, 1, 0, free, None, False), jnp.ones((1, 1)))


@pytest.mark.parametrize(
    ("step", "slack", "length"), [(1, -2, 0.99 / 2), (40, 1, 0.1), (0, 1, 1e3)]
)
def test_length_stops_before_a_slack_is_gone_or_the_point_strays(step, slack, length):
    to = direction(step=step, slack=slack)
    assert updates.longest_length(barrier(), to, jnp.ones((1, 1))) == pytest.approx(length)


def test_slacks_and_duals_stay_positive():
    moved = updates.moved_rows(one_inequality(), barrier(), direction(slack=-5, duals=-5), move())
    np.testing.assert_allclose(moved, 0.01)
    moved = updates.moved_rows(
        one_inequality(), barrier(), direction(), move(length=0.5, share=0.25)
    )
    np.testing.assert_allclose(np.ravel(moved), [1.5, 1.25])


def test_complementarity_is_relative_to_the_objective_and_the_duals():
    at = barrier(scale=2, dual_scale=8)
    assert updates.complementarity(one_inequality(), at, 3 * at.slack, at.duals, 6.0) == 1 / 8


def test_level_follows_the_gap_but_waits_for_the_step_and_never_rises():
    def level(gap, gradual=False, **fields):
        return updates.next_level(barrier(level=1e-4), move(**fields), gap, gradual).item()

    assert level(1e-4) == pytest.approx(1e-6)
    assert level(1e-9, gradual=True) == pytest.approx(1e-5)
    assert level(1e-4, length=0.5, decrement=1e-3) == pytest.approx(2.5e-5)
    assert level(9.0) == 1e-4


def test_convergence_needs_a_still_point_and_no_gap():
    def converged(decrement, gap):
        return updates.has_converged(
            barrier(), direction(), move(decrement=decrement), gap, 1, False
        )

    assert [converged(0, 0), converged(1e-9, 0), converged(0, 1e-9)] == [True, False, False]


@pytest.mark.parametrize(
    ("dual_scale", "setbacks", "far", "expected"),
    [
        (1e9, 3, False, updates.RUNNING),
        (1e9, 4, False, updates.FAILED),
        (1, 4, False, updates.SETTLED),
        (1, 0, True, updates.DIVERGED),
    ],
)
def test_outcome(dual_scale, setbacks, far, expected):
    assert updates.outcome(barrier(dual_scale=dual_scale), move(), False, setbacks, far) == expected


@pytest.mark.parametrize(
    ("first", "used", "share", "expected"),
    [(0.1, 0.1, 0.01, 3), (0.1, 0.1, 0.5, 0.1), (0.1, 0.1, 1, 0.01), (0, 1e-5, 1, 0)],
)
def test_shift_rises_after_a_short_step_and_falls_after_a_full_one(first, used, share, expected):
    assert updates.next_shift(first, 1e-2, used, share) == pytest.approx(expected)


def test_only_a_raised_shift_under_calm_duals_shows_negative_curvature():
    cases = [(barrier(), 0.0), (barrier(), 1.0), (barrier(dual_scale=99), 0.0)]
    shown = [updates.shows_negative_curvature(at, first, 1.0).item() for at, first in cases]
    assert shown == [True, False, False]


def flat():
    return flat_form(TRACKING, (3.0, 4.0))


def members(*values, standing=RESPONSE):
    """With these leader values, which serve as their y too."""
    value, one = jnp.array(values, float), jnp.ones(len(values))
    return Members.blank(flat(), len(values)).replace(
        y=value[None], leader_value=value, standing=standing * one, margin=one / 10
    )


def test_audit_starts_few_lanes_warm_and_a_population_all():
    warm = [
        [int(plan.warm.sum()) for plan in plans]
        for plans in (
            [rounds.of_population(flat(), number, 64) for number in range(3)],
            [rounds.of_audit(flat(), number, 64, False) for number in range(3)],
        )
    ]
    assert warm == [[0, 64, 0], [0, 8, 0]]


def test_proposal_stays_only_if_it_is_worth_something_and_audits_pool():
    old, new = members(5, 5, 5), members(4, 5.05, 6)
    for plan, expected in (
        (rounds.of_population(flat(), rounds.WARM, 3), [4, 5.05, 5]),
        (rounds.of_audit(flat(), rounds.WARM, 3, True), [4, 4, 4]),
    ):
        assert rounds.winners(flat(), plan, rounds.WARM, old, new).leader_value.tolist() == expected


def test_only_an_audit_crowns_and_a_refuted_best_point_falls():
    no, yes = np.False_, np.True_
    known = evaluate.Knowledge(members(5), jnp.zeros((1, 8)), no, no, no, no)
    found = rounds.Found(members(3), members(3), no, no, no, 2)

    def after(**flags):
        return evaluate.learnt(
            flat(), known, found, **{"refuted": no, "audit": no, "first": no} | flags
        )

    assert [after(audit=flag)[0].best.leader_value for flag in (no, yes)] == [5, 3]
    fallen, crowned = after(refuted=yes, first=yes)
    assert (crowned, fallen.contested, fallen.pool.max()) == (False, True, 3)
    assert fallen.best.standing > REFUTED


def test_audits_wait_for_a_thorough_generation_or_a_vacancy():
    no, yes, vacant = np.False_, np.True_, Members.blank(flat(), 1)
    assert evaluate.deserves_audit(members(3), members(5), thorough=yes, again=no)
    assert not evaluate.deserves_audit(members(3), members(5), thorough=no, again=no)
    assert not evaluate.deserves_audit(members(5), members(5), thorough=yes, again=no)
    assert evaluate.deserves_audit(members(3, standing=REFUTED), vacant, thorough=no, again=yes)
