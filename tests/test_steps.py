"""The steps of the search and of the follower's audit, each alone and with no solve."""

import dataclasses
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import TRACKING

from jaxbl import Box, Level, Problem
from jaxbl._certificate import judge
from jaxbl._certificate.members import (
    INFEASIBLE,
    NOT_FINITE,
    REFUTED,
    RESPONSE,
    UNBOUNDED,
    UNSETTLED,
    Members,
)
from jaxbl._followers import multistart, rounds, starts
from jaxbl._model import units
from jaxbl._model.flatten import flat_form
from jaxbl._parts import Batch, Generation, Knowledge, Trials
from jaxbl._refiners.relaxed_kkt import RelaxedKKT
from jaxbl._runtime.binding import unread
from jaxbl._search import gaussian, nested
from jaxbl._search.stopping import Patience, Tally, Work, counted
from jaxbl._solvers import updates
from jaxbl._solvers.interior import Result

NO = np.False_
KNOWN = Knowledge(None, None, jnp.zeros((1, 1)), NO, NO, NO, NO)


def flat():
    return flat_form(TRACKING, (3.0, 4.0))


def members(*values, verdict=RESPONSE):
    """With these leader values, which serve as their y too."""
    value, one = jnp.array(values, float), jnp.ones(len(values))
    return Members.blank(flat(), len(values)).replace(
        y=value[None], leader_value=value, verdict=verdict * one, margin=one / 10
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


def test_only_an_audit_gives_an_incumbent_and_a_refuted_one_falls():
    no, yes = np.False_, np.True_
    known = KNOWN._replace(best=members(5))
    found = rounds.Found(members(3), members(3), no, no, no, 2)

    def after(**flags):
        return multistart.learnt(
            flat(), known, found, **{"refuted": no, "audit": no, "first": no} | flags
        )

    assert [after(audit=flag).best.leader_value for flag in (no, yes)] == [5, 3]
    fallen = after(refuted=yes, first=yes)
    assert (fallen.has_rival, fallen.rival.max()) == (True, 3)
    assert fallen.best.verdict > REFUTED


def test_audits_wait_for_a_thorough_generation_or_a_vacancy():
    no, yes, vacant = np.False_, np.True_, Members.blank(flat(), 1)
    assert multistart.deserves_audit(members(3), members(5), thorough=yes)
    assert not multistart.deserves_audit(members(3), members(5), thorough=no)
    assert not multistart.deserves_audit(members(5), members(5), thorough=yes)
    assert multistart.deserves_audit(members(3, verdict=REFUTED), vacant, thorough=no)


def test_search_is_stricter_than_the_certificate_and_only_great_noise_excuses_more():
    def limits(slope=1.0, noise=0.0, rounding=np.inf):
        """For the leader's objective, the follower's, and its row."""
        probed = judge.Probed(*(jnp.full((3, 1), a) for a in (1.0, slope, noise, rounding)))
        return np.array(judge.limits(flat(), probed, 1e-3))[:, 1:, 0]

    np.testing.assert_allclose(limits(), [[1e-7, 1e-7], [1e-12, 1e-16]])
    np.testing.assert_allclose(limits(slope=1e20), [[5e-7, 5e-7], [1e-7, 1e-7]])
    np.testing.assert_allclose(limits(noise=1e-6), 5e-7)
    np.testing.assert_allclose(limits(noise=1e-3), [[2e-3, 1e-3]] * 2)
    np.testing.assert_allclose(limits(noise=1e-3, rounding=1e-4), [[8e-4, 4e-4]] * 2)
    np.testing.assert_allclose(limits(noise=1e-3, rounding=1e-9), 5e-7)


def test_wide_box_does_not_excuse_a_row_that_a_tiny_variable_breaks(dtype):
    """Either variable is a few finest steps of its box above 0, where floats are far denser."""
    tiny = 8 * float(np.finfo(dtype).eps)
    problem = Problem(
        Level(Box(0, 1), lambda x, y: x),
        Level(Box(0, 1), lambda x, y: y, lambda x, y: (x + y) / tiny - 1),
    )
    x, y = jnp.array([[[1.02, 0, 0.98, 0]], [[0, 1.02, 0, 0.98]]]) * tiny
    task, result = unread(problem).task(), Result.at(y, jnp.zeros((1, 4)))
    judged = jax.jit(lambda x: judge.judge(task, x, result, 1.0))(x)
    np.testing.assert_allclose(judged.violation, [0.02, 0.02, 0, 0], atol=1e-6)
    assert judged.admissible.tolist() == [False, False, True, True]


def test_final_check_allows_a_row_its_own_rounding_error_and_no_more():
    """Near 2,000 a float32 has steps of 1.2e-4, twice the tolerance."""
    with jax.enable_x64(False):
        level = Level(Box(0, 5000), lambda x, y: x, lambda x, y: x - 2000)
        task = unread(Problem(level, Level(Box(0, 1), lambda x, y: y))).task()
        x, result = (
            jnp.array([[2000.0001, 2000.002]]),
            Result.at(jnp.zeros((1, 2)), jnp.zeros((0, 2))),
        )
        for rechecking in (False, True):
            judged = judge.judge(dataclasses.replace(task, rechecking=rechecking), x, result, 1.0)
            assert judged.admissible.tolist() == [rechecking, False]
            assert judged.violation[0] == 2.0**-13


@pytest.mark.parametrize(
    ("outcome", "value", "excess", "broken", "expected"),
    [
        (updates.SETTLED, 1, 0, False, RESPONSE),
        (updates.RUNNING, 1, 0, False, UNSETTLED),
        (updates.SETTLED, -np.inf, 0, False, UNBOUNDED),
        (updates.DIVERGED, 1, 0, False, UNBOUNDED),
        (updates.DIVERGED, 1, 0.5, False, INFEASIBLE + 0.5),
        (updates.SETTLED, 1, 0, True, NOT_FINITE),
    ],
)
def test_verdict(outcome, value, excess, broken, expected):
    assert judge.verdict(outcome, jnp.array([value], float), excess, broken) == expected


def test_start_is_the_forced_or_the_cheapest_candidate_and_never_an_undefined_one():
    scores = jnp.array([[3, 3, 3, np.nan], [2, 2, 2, 2], [1, 1, 1, np.inf]])
    considered = np.array([[1, 1, 1, 1], [1, 1, 1, 0], [1, 0, 1, 1]], bool)
    forced = np.array([[0, 0, 1, 1], [0] * 4, [0] * 4], bool)
    candidates = jnp.tile(jnp.arange(3.0)[None, :, None], (1, 1, 4))
    assert starts.cheapest(candidates, scores, considered, forced).tolist() == [[2, 1, 0, 1]]


def test_crossing_starts_on_the_far_side_of_a_jump():
    pool = jnp.zeros((1, starts.POOL)).at[0, starts.RIVAL].set(10)
    assert starts.other_side(pool, jnp.ones(1), jnp.array([[1.0, 8]])).tolist() == [[10, 0]]


def test_natural_size_follows_the_nearest_turn_or_crossing():
    y = jnp.asarray(units.LADDER[:, None])
    assert 100 < units.natural_size((y - 200) ** 2, y[:, :0]) < 1000
    assert 2.5e-3 < units.natural_size(y, y - 2e-3) < 2e-2
    assert np.isnan(units.natural_size(y, y[:, :0]))


def test_island_moves_to_its_best_samples_and_widens_on_a_slope():
    task = unread(TRACKING, (3.0, 4.0)).task((3.0, 4.0))
    islands = gaussian.placed(task, jnp.zeros((2, 1)), 0.01)
    samples = jnp.array([[0.3, 0.3, -0.3, -0.3, -0.4, 0.4, 0.0, 0.0]])
    order = gaussian.rank(jnp.zeros((2, 4)), jnp.array([[1.0, 2, 3, 4], [4, 3, 2, 1]]))
    assert order.tolist() == [[0, 1], [7, 6]]
    moved = gaussian.updated(task, islands, samples, order)
    np.testing.assert_allclose(moved.mean, [[0.3], [0]])
    assert (gaussian.widths_of(task, moved) > 0.01).tolist() == [True, False]


def test_island_ages_until_it_clearly_beats_its_record():
    records = jnp.full((3, 2), jnp.inf)
    for generation in range(9):
        records = gaussian.aged(records, members(5 - generation / 1000, -generation), 0.1)
    assert records[2].tolist() == [8, 0]


def tally(before, best, *trials):
    return counted(Patience(12), Tally.first()._replace(hits=3.0), before, best, 1.0, list(trials))


def test_progress_is_a_clear_gain_in_value_or_in_feasibility():
    assert [tally(members(5), members(value)).idle_generations for value in (4.5, 3)] == [1, 0]
    far, *nearer = (members(5, verdict=INFEASIBLE + excess) for excess in (0.5, 0.49, 0.4))
    assert [tally(far, member).idle_generations for member in nearer] == [1, 0]


def test_compiler_leaves_the_refinement_to_the_generations_that_refine():
    task, refiner = unread(TRACKING, (3.0, 4.0)).task((3.0, 4.0)), RelaxedKKT(4, 4)
    batch = Batch(jnp.zeros((3, 32)), *np.ones((2, 32), bool))

    def propose(seeds, best, refining):
        now = Generation(jnp.uint32(0), NO, refining, NO, 0)
        return refiner.propose(task, seeds, KNOWN._replace(best=best), batch, now)

    text = jax.jit(propose).lower(refiner.init(task), members(5), NO).compile().as_text()
    always = text.partition("\nENTRY")[2]
    assert always.count(" while(") + always.count(" call(") == 1  # a small loop becomes a call


def test_refinements_confirm_the_best_value_or_dissent():
    def after(before, *values):
        trials = Trials(members(*values), finished=np.arange(4) < 3, fresh=np.ones(4, bool), work=0)
        return tally(members(before), members(5), trials)[2:4]

    assert after(5, 5, 5, 6, 99) == (6, 0)
    assert after(9, 5, 5, 99, 5) == (2, 1)


@pytest.mark.parametrize(
    ("hits", "dissent", "nonconvex", "wait"),
    [(6, 0, False, 2), (6, 0, True, 8), (6, 1, False, 12), (5, 0, False, 24)],
)
def test_search_waits_longer_the_less_its_refinements_agree(hits, dissent, nonconvex, wait):
    known = KNOWN._replace(nonconvex=nonconvex)
    idle = Tally.first()._replace(
        hits=jnp.array(hits), dissent=dissent, idle_generations=np.arange(30)
    )
    assert Patience(12, hits=6).is_done(idle, known).argmax() == wait
    assert Patience(5).is_done(idle, known).argmax() == 5


def test_counted_work_ends_a_search_sooner_the_larger_the_share_of_hits():
    idle = Tally.first()._replace(fresh=12.0, idle_trials=10.0, idle_work=1e8 * jnp.arange(30))
    known, ran = KNOWN._replace(best=mock.Mock(penalty=np.zeros(1))), idle._replace(ran=1.0)
    waits = [Work(None).is_done(ran._replace(hits=hits), known).argmax() for hits in (12, 6, 2)]
    assert waits == [1, 4, 20]
    assert not Work(None).is_done(idle, known).any(), "no refinement could run"


@pytest.mark.parametrize(("high", "gone"), [(1e12, False), (np.inf, True)])
def test_variable_runs_off_only_on_a_side_with_no_bound(high, gone):
    level = Level(Box(0, high), lambda x, y: x + y)
    flat, one = flat_form(Problem(level, level), ()), jnp.ones(1)
    best = mock.Mock(x=one[None], y=1e12 * one[None], leader_value=one, penalty=0 * one)
    assert nested._ran_away(mock.Mock(flat=flat, units=mock.Mock(x=one, y=one)), best) == gone
