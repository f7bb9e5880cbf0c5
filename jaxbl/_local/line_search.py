"""How far to follow a Newton direction: several lengths are tried at once in every lane.

The merit of a length is the gain that the quadratic model promises, less the amount by which the
true functions miss that model. A linear or quadratic program therefore always takes the full
step, and curved rows do not slow convergence as they do under a stiff penalty.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import concatenate
from jaxbl._local.newton import Barrier, Direction, Rows
from jaxbl._local.program import Derivatives, Program, Stage, lanewise, total

# The full step comes first and wins ties. The long ones cross flat minima such as y⁴ and walls
# such as exp(y²), on which Newton steps crawl.
_LENGTHS = (1.0, 20.0, 3.0, 0.35, 0.07, 5e-3)
_PENALTY = 10.0  # the weight of a row's error, over the present forces


class Move(NamedTuple):
    """The outcome of a line search."""

    length: Array  # 0 if no length gains anything
    promise: Array  # the Newton decrement
    miss: Array  # the model's error at that length


def _changes(
    program: Program, z: Array, values: Array, trials: Array, data: Any, level: Array
) -> Array:
    """The change in the outputs from z to each of the (variables, lengths, lanes) trials."""

    def change(trial: Array, z: Array, values: Array, data: Any, level: Array) -> Array:
        changes = program.evaluate(trial, trial, data, Stage(level)) - values
        if program.owners is None:
            return changes
        # A game has no objective. Integrate each player's own slope, rivals held halfway.
        middle, count = (z + trial) / 2, program.objectives
        ends = jax.vmap(lambda end: program.evaluate(end, middle, data, Stage(level)))(
            jnp.stack([z, trial])
        )
        return concatenate([(ends[1] - ends[0])[:count], changes[count:]])

    return jax.vmap(lanewise(change), (1, None, None, None, None), 1)(
        trials, z, values, data, level
    )


def search(
    program: Program,
    rows: Rows,
    derivatives: Derivatives,
    at: Barrier,
    newton: Direction,
    advance: Callable[[Array], Array],
    z: Array,
    data: Any,
    longest: Array,
    noise: Array,
) -> Move:
    """The best length up to `longest`. `advance` maps (lengths, lanes) to the points there."""
    force = _PENALTY * at.pressure[None] / jnp.where(at.norms > 0, at.norms, 1)
    soft = jnp.minimum(newton.stiffness, jnp.where(rows.general, force / at.norms, jnp.inf))
    promise = jnp.maximum(abs(newton.bent) + total(soft * newton.moved * newton.moved), newton.gain)
    full = jnp.minimum(1, longest)
    if program.quadratic:
        return Move(jnp.where(jnp.isfinite(promise), full, 0), promise, jnp.zeros_like(full))

    options = np.array(_LENGTHS, z.dtype)[:, None]
    lengths = jnp.where(options > 1, jnp.minimum(options, longest[None]), options * full[None])
    changes = _changes(program, z, derivatives.values, advance(lengths), data, at.level)
    count, general = program.objectives, slice(rows.count)
    duals = jnp.clip(at.duals + newton.duals, jnp.where(rows.equality, -force, 0), force)
    errors = changes[count:] - lengths[None] * newton.moved[general, None]
    slope = total(derivatives.gradient * newton.step)
    miss = total(changes[:count]) - lengths * (slope[None] + lengths * newton.bent[None] / 2)
    miss += total(errors * (duals[general, None] + soft[general, None] * errors / 2))
    violation = jnp.where(rows.equality, abs(at.values), jnp.maximum(at.values, 0))
    repair = total(abs(duals) * jnp.minimum(violation, abs(newton.moved)))
    merit = miss - lengths * (1 - lengths / 2) * (promise + repair)[None]
    # A shorter step must be clearly better than the full one.
    score = jnp.where((options < 1) & (merit < 0), 0.7 * merit, merit)
    score = jnp.where(jnp.isfinite(score), score - jnp.where(options == 1, noise[None], 0), jnp.inf)

    def better(a: tuple, b: tuple) -> tuple:
        first = (a[0] < b[0]) | (a[0] == b[0]) & (a[1] > b[1])
        return tuple(jnp.where(first, p, q) for p, q in zip(a, b, strict=True))

    worst = tuple(np.array(v, z.dtype) for v in (np.inf, 0, 0))
    score, length, miss = jax.lax.reduce((score, lengths, miss), worst, better, (0,))
    gains = score <= 0
    return Move(
        jnp.where(gains, length, 0), promise, jnp.where(gains, jnp.maximum(abs(miss) - noise, 0), 0)
    )
