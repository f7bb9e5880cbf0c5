"""Project onto the leader's Box and rows, with the response linearised where a row reads it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import _random
from jaxbl._model.task import Task
from jaxbl._solvers import augmented
from jaxbl._solvers.augmented import Augmented, Envelope
from jaxbl._tolerances import tolerances

_PROBES = 8  # random directions, which measure the rows


class Region(NamedTuple):
    """The steps, in units, that the leader may take from one point."""

    task: Task
    x: Array
    rows: Callable[[Array], Array]  # of a step

    @staticmethod
    def at(task: Task, point: Array, through: Array | None) -> "Region":
        """`through` is the rows' derivative by way of the response, for each unit of x."""
        x, y, multipliers = task.flat.split(point)

        def rows(step: Array) -> Array:
            values = task.leader(x + step * task.x_unit, y, multipliers)[1:]
            return values if through is None else values + through @ step

        return Region(task, x, rows)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """An integer stays where it is."""
        space, unit = self.task.flat.x, self.task.x_unit
        low, high = (jnp.where(space.integer, 0, (b - self.x) / unit) for b in space.bounds[:2])
        return low, high

    def violations(self, values: Array) -> Array:
        """The part of each row's value that breaks it, with its sign."""
        signed = np.arange(len(values)) < self.task.flat.leader.inequalities
        return jnp.where(signed, values.clip(0), values)

    def loosened(self) -> "Region":
        """With each row moved just so far that the point meets it."""
        excess = self.violations(self.rows(jnp.zeros_like(self.x)))
        return self._replace(rows=lambda step: self.rows(step) - excess)

    def nearest(self, target: Array) -> tuple[Array, Array]:
        """The nearest step to `target` that is allowed, and the rows' multipliers there."""
        leader, (low, high) = self.task.flat.leader, self.bounds
        duals, zero = jnp.zeros(leader.inequalities + leader.equalities), jnp.zeros_like(target)
        if not duals.size:
            return jnp.clip(target, low, high), duals
        probes = _random.normal(np.uint32(4), (_PROBES, len(target)))
        changes = jax.vmap(lambda v: jax.jvp(self.rows, (zero,), (v,))[1])(probes)
        size = jnp.sqrt(jnp.mean(changes**2, axis=0))
        size = jnp.where(size > 0, size, 1)

        def value(step: Array, duals: Array, stiffness: Array) -> tuple[Array, Envelope]:
            weight = stiffness / size**2
            rows = augmented.priced(self.rows(step), leader.inequalities, duals, weight, size)
            both = rows.value + jnp.sum((step - target) ** 2) / 2
            return both, rows._replace(value=both)

        evaluate, one = jax.grad(value, has_aux=True), jnp.ones_like(target)
        program = Augmented(evaluate, low, high, one, one, False, self.task.narrow)
        found = augmented.minimize(
            program, jnp.clip(target, low, high), duals, tolerances().polished
        )
        return found.z, found.duals
