"""Batches of solutions: indexing, plain values, pictures, and leaving a process."""

import dataclasses
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxbl
from jaxbl import Box, Level, Problem, plot


@pytest.fixture(scope="module")
def singles():
    """The leader's best is x = y = target, until its row forbids that."""
    problem = Problem(
        Level({"x": Box(0, 5)}, lambda x, y, target: x["x"], lambda x, y, target: target - y[0]),
        Level(Box(0, 5, 2), lambda x, y, target: ((y - x["x"]) ** 2).sum()),
    )
    return [
        jaxbl.solve(problem, args=(target,), method=jaxbl.Exact()) for target in (1.0, 2.0, 9.0)
    ]


@pytest.fixture(scope="module")
def batch(singles):
    """As `vmap` gives it, whose histories have one length."""

    def stacked(*leaves):
        return jnp.stack([np.resize(leaf, np.shape(leaves[0])) for leaf in leaves])

    return jax.tree.map(stacked, *singles)


def test_a_batch_is_indexed_like_an_array(batch):
    assert batch[1].x["x"] == pytest.approx(2) and batch[1].y.shape == (2,)
    assert [member.status.name for member in batch] == ["OPTIMAL", "OPTIMAL", "INFEASIBLE"]
    assert batch[-1].status.name == "INFEASIBLE" and batch[:2].y.shape == (2, 2)
    np.testing.assert_allclose(batch[batch.success].leader_value, [1, 2])
    assert jax.jit(lambda batch, i: batch[i].leader_value)(batch, 1) == pytest.approx(2)
    assert batch[None][..., 1].y.shape == (1, 2)


def test_a_bad_index_is_an_error(batch):
    for index in (3, (0, 0)):
        with pytest.raises(IndexError):
            batch[index]
    with pytest.raises(TypeError, match="Only a batch"):
        batch[0][0]


def test_plain_values_pass_strict_json(singles, batch):
    good, _, bad, whole = (
        json.loads(json.dumps(found.to_dict(), allow_nan=False)) for found in (*singles, batch)
    )
    assert good["x"] == {"x": pytest.approx(1)} and good["success"] is True
    assert good["status"]["name"] == "OPTIMAL" and good["pessimistic"] is False
    assert bad["leader_value"] is None and bad["y"] == [None, None]
    assert whole["leader_value"] == [pytest.approx(1), pytest.approx(2), None]


def test_an_interruption_survives_pickling(singles):
    error = pickle.loads(pickle.dumps(jaxbl.Interrupted(singles[1], state=lambda: None)))
    assert str(error.solution) == str(singles[1]) and error.state is None


def test_a_batch_is_saved_and_drawn_whole(batch, tmp_path):
    jaxbl.save(tmp_path / "sweep", batch)
    assert jaxbl.load(tmp_path / "sweep")[1].to_dict() == batch[1].to_dict()
    stats = batch[:2].stats._replace(generations=np.ones(2, int))
    searched = dataclasses.replace(batch[:2], stats=stats, bound_history=None)
    axes = plot.convergence(searched, ax=Figure().add_subplot())
    assert len([line for line in axes.lines if line.get_marker() == "o"]) == 2
