"""The steps of the interior-point method, each alone and with no solve."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.custom_batching import custom_vmap

from jaxbl._solvers import looping, newton, updates
from jaxbl._solvers.line_search import Move
from jaxbl._solvers.newton import Direction, Rows, Subproblem
from jaxbl._solvers.nonlinear import Bounds, Program


def record(kind, rows=(), **fields):
    """One lane. The fields in `rows` have one row, and all that are not given are 1."""
    shapes = {name: (1, 1) if name in rows else (1,) for name in kind._fields}
    return kind(**{name: jnp.full(shapes[name], fields.get(name, 1), float) for name in shapes})


def barrier(**fields):
    return record(Subproblem, Subproblem._fields[:5], **{"barrier": 1e-2} | fields)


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


def test_complementarity_is_relative_to_the_size_of_the_duals():
    at = barrier(scale=2, dual_scale=8)
    assert updates.complementarity(one_inequality(), at, 3 * at.slack, at.duals) == 3 / 8


def test_barrier_weight_follows_the_gap_but_waits_for_the_step_and_never_rises():
    def weight(gap, gradual=False, **fields):
        return updates.next_barrier(barrier(barrier=1e-4), move(**fields), gap, gradual).item()

    assert weight(1e-4) == pytest.approx(1e-6)
    assert weight(1e-9, gradual=True) == pytest.approx(1e-5)
    assert weight(1e-4, length=0.5, decrement=1e-3) == pytest.approx(2.5e-5)
    assert weight(9.0) == 1e-4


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


def test_only_a_shift_that_was_raised_past_rounding_shows_negative_curvature():
    cases = [(0.0, 1.0), (1.0, 1.0), (0.0, 1e-5)]
    shown = [updates.shows_negative_curvature(first, 1e-9, used) for first, used in cases]
    assert shown == [True, False, False]


def test_a_row_is_as_stiff_as_its_dual_over_its_slack_and_a_centred_one_pulls_nothing():
    at = barrier(barrier=0, values=-2, slack=2, duals=3, weight=6, rest=np.inf)
    row_weights, dual_drift, estimate = newton.condensed(one_inequality(), at, jnp.ones((1, 1)))
    np.testing.assert_allclose(
        np.ravel([row_weights, dual_drift, estimate]), [1.5, 0, 3], atol=1e-8
    )
    violated = newton.condensed(one_inequality(), at._replace(values=at.slack), jnp.ones((1, 1)))
    assert violated.dual_drift == pytest.approx(6)


def test_counted_loop_ends_at_its_test_or_its_count():
    ends = [looping.at_most(steps, lambda n: n < 20, lambda n: 2 * n, 1) for steps in (3, 9)]
    assert ends == [8, 32]


def test_vmap_traces_a_body_fewer_times_than_for_a_plain_loop():
    def batched(loop):
        passes = []
        counted = custom_vmap(lambda a: a)
        counted.def_vmap(lambda _, batched, a: passes.append(1) or (a, batched[0]))

        def run(a):  # a plain loop finds one more entry batched in each pass
            return loop(lambda c: c[3] == 0, lambda c: (counted(c[0]), *c[:3]), (a, 0, 0, 0))[3]

        return jax.vmap(run)(jnp.arange(1, 4)).tolist(), len(passes)

    (ours, few), (theirs, many) = batched(looping.while_loop), batched(jax.lax.while_loop)
    assert ours == theirs == [1, 2, 3]
    assert few < many


@pytest.mark.parametrize("shape", [(0,), (3,), (8,), (11,), (5, 6)])
def test_groups_give_what_a_plain_vmap_gives(shape):
    def doubled(limit, start):
        return {"end": jax.lax.while_loop(lambda n: n < limit, lambda n: 2 * n, start)}, limit

    plain, grouped = doubled, looping.in_groups(doubled, 4)
    for _ in shape:
        plain, grouped = (jax.vmap(f, (None, 0)) for f in (plain, grouped))
    starts = 1 + np.arange(np.prod(shape)).reshape(shape)
    chex.assert_trees_all_equal(grouped(20, starts), plain(20, starts))
