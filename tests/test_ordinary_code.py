"""Code and data that JAX accepts become functions that the solvers can batch and differentiate."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from models import MARKET, TRACKING, WISH, assert_solved
from scipy import sparse, stats

import jaxbl
from jaxbl import Box, Level, Problem
from jaxbl._api.inputs import checked_args, key_words
from jaxbl._model.flatten import flat_form

IDLE = Level(Box(-5, 5), lambda x, y, *args: x)


@jax.custom_vjp
def reverse_only_cube(y):
    return y**3


reverse_only_cube.defvjp(lambda y: (y**3, y), lambda y, force: (3 * y**2 * force,))


def in_numpy(function, y):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(y.shape, y.dtype), y)


@jax.custom_jvp
def once_differentiable_cube(y):
    return in_numpy(lambda y: y**3, y)


once_differentiable_cube.defjvps(lambda tangent, _, y: in_numpy(lambda y: 3 * y**2, y) * tangent)


def printing_cube(y):
    jax.debug.print("y is {}", y)
    return y**3


def narrow_cube(y):
    layer = np.array([[1], [2]], np.float32) @ y.astype(jnp.float32)[None]
    return jax.nn.relu(layer).prod() * y / 2


def masked_cube(y):
    powers = jnp.stack([y, y**3])
    return sum(jnp.where(i < 1, powers[i + 1], 0) for i in range(2))


CUBES = {
    "print": printing_cube,
    "print in a scan": lambda y: lax.scan(lambda y, _: (printing_cube(y), None), y, length=1)[0],
    "complex": lambda y: abs(y * (0.6 + 0.8j)) ** 3,
    "float32": narrow_cube,
    "reverse mode only": reverse_only_cube,
    "one derivative": once_differentiable_cube,
    "masked index": masked_cube,
}


def taylor(function, points):
    """The value and two derivatives of a follower's objective, batched as the solvers do it."""
    problem = Problem(IDLE, Level(Box(0, 5), lambda x, y: function(y)))
    flat = flat_form(problem, checked_args(problem, ()))

    def value(y):
        return flat.follower(jnp.zeros(1), y[None], flat.constants)[0]

    return jax.jit(jax.vmap(lambda y: (value(y), jax.grad(value)(y), jax.hessian(value)(y))))(
        points
    )


@pytest.mark.parametrize("name", CUBES)
def test_function_keeps_its_value_and_gets_all_derivatives(name, capfd):
    y = np.array([0.7, 1.9])
    value, slope, curvature = taylor(CUBES[name], y)
    np.testing.assert_allclose([value, slope], [y**3, 3 * y**2], rtol=1e-13)
    np.testing.assert_allclose(curvature, 6 * y, rtol=1e-6)
    assert not capfd.readouterr().out


def test_second_derivative_that_jax_lacks_comes_from_differences():
    shape, step = np.array([1.5, 3.0]), 1e-3
    low, middle, high = (stats.gamma.cdf(2, shape + s) for s in (-step, 0, step))
    expected = middle, (high - low) / (2 * step), (high - 2 * middle + low) / step**2
    found = taylor(lambda y: jax.scipy.stats.gamma.cdf(2.0, y), shape)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_prints_run_once_at_the_answer(capfd):
    problem = Problem(IDLE, Level(Box(0, 5), lambda x, y: printing_cube(y) - 12 * y))
    assert jaxbl.certify(problem, 0.0, 2.0).feasible
    jax.effects_barrier()
    assert capfd.readouterr().out == "y is 2.0\n"


def test_index_past_the_end_is_refused_only_if_the_mask_in_args_lets_it_through():
    problem = Problem(IDLE, Level(Box(0, 1, 2), lambda x, y, used: jnp.where(used, y[2], y[0])))
    assert checked_args(problem, (False,)) == (False,)
    with pytest.raises(ValueError, match="reads index 2 of an axis of size 2"):
        checked_args(problem, (True,))


@pytest.mark.parametrize(
    "table",
    [
        pd.Series([0.0, 2], ["coal", "gas"]),
        pd.Series([0, 2], dtype="Int64"),
        pd.DataFrame({"coal": [0], "gas": [2.0]}),
        pd.DataFrame({"coal": pd.array([0], "Int64"), "gas": [2.0]}),
        sparse.csr_array([[0.0, 2]]),
        sparse.coo_matrix([[0.0, 2]]),
    ],
    ids=lambda table: type(table).__name__,
)
def test_tables_and_sparse_matrices_are_taken_as_arrays(table):
    ((array,),) = checked_args(Problem(IDLE, IDLE), ([table],))
    assert type(array) is np.ndarray
    assert array.shape == table.shape
    assert array.ravel().tolist() == [0, 2]


@pytest.mark.slow
def test_key_table_and_sparse_matrix_in_args_with_a_checkpoint(tmp_path):
    def target(key, costs):
        return jax.random.normal(key) + costs.sum()

    problem = Problem(
        Level(Box(-9, 9), lambda x, y, key, costs, _: (x - target(key, costs)) ** 2 + y**2),
        Level(Box(-9, 9), lambda x, y, *args: jnp.sum((args[2] @ jnp.stack([x, y])) ** 2)),
    )
    key, costs, path = jax.random.key(1), pd.Series([1.0, 2]), tmp_path / "run"
    args = (key, costs, sparse.csr_array([[1.0, -1], [0, 0]]))
    assert_solved(jaxbl.solve(problem, args=args, checkpoint=path), target(key, costs) ** 2 / 2)
    with pytest.raises(ValueError, match="its args"):
        jaxbl.solve(problem, args=(jax.random.key(2), *args[1:]), checkpoint=path)


@pytest.mark.parametrize("seed", [7, -7, 2**40 + 7])
def test_seed_keeps_all_of_its_bits_as_an_array(seed):
    for key in (np.int64(seed), np.array(seed), jnp.array(seed), jax.random.key(seed)):
        np.testing.assert_array_equal(key_words(key), key_words(seed))
    np.testing.assert_array_equal(jax.jit(key_words)(seed), divmod(seed % 2**64, 2**32))


def products(function, *inputs):
    """The float32 matrix products in a function's program for a GPU."""
    with jax.enable_x64(False):
        text = jax.jit(function).trace(*inputs).lower(lowering_platforms=("cuda",)).as_text()
    return [line for line in text.splitlines() if "dot_general" in line and "f32" in line]


@pytest.mark.parametrize(
    ("problem", "args"), [(TRACKING, (3.0, 4.0)), (MARKET, (WISH, 30.0))], ids=["general", "sparse"]
)
def test_products_of_a_solve_and_its_gradient_ask_for_full_precision(problem, args, accelerator):
    found = products(jax.grad(lambda args: jaxbl.solve(problem, args=args).leader_value), args)
    assert found
    assert all("HIGHEST" in line for line in found)


def test_precision_that_the_user_chose_is_kept():
    def cost(x, y):
        return jnp.dot(y, y, precision="high") + y @ np.arange(3.0)

    def outputs(y):
        flat = flat_form(Problem(IDLE, Level(Box(0, 1, 3), cost)), ())
        return flat.follower(y[:1], y, flat.constants)

    chosen, plain = products(outputs, np.ones(3, np.float32))
    assert "[HIGH, HIGH]" in chosen
    assert "[HIGHEST, HIGHEST]" in plain
