"""A linear solve that checks its own residual: generalised conjugate residuals.

The method is that of Eisenstat, Elman and Schultz (1983). A preconditioner may be regularised or
inexact, since every residual is that of the true matrix, which must have entries of about 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbl._tolerances import tolerances

Linear = Callable[[Array], Array]

_MEMORY = 40  # the directions that are kept; a symmetric matrix needs only the last two
_STAGNANT = 1e-2  # a step that removes less of the residual would be repeated by the next one


class _Space(NamedTuple):
    steps: Array
    solution: Array
    residual: Array
    source: Array  # of the next direction
    directions: Array
    images: Array  # of those under the matrix; orthonormal
    ended: Array  # whether no further step can gain anything


def solve(multiply: Linear, precondition: Linear, rhs: Array, limit: int) -> tuple[Array, Array]:
    """The solution after at most `limit` steps, and whether it solves the system.

    A singular system is solved if its right side is consistent.
    """
    tol, norm, size = tolerances(), jnp.linalg.norm, abs(rhs).max()
    rhs /= jnp.where(size > 0, size, 1)

    def step(at: _Space) -> _Space:
        direction = precondition(at.source)
        image, length = multiply(direction), norm(direction)
        for _ in range(2):  # one pass loses orthogonality
            overlaps = at.images @ image
            image, direction = image - overlaps @ at.images, direction - overlaps @ at.directions
        regular = norm(image) > tol.pivot * jnp.maximum(length, norm(direction))
        direction, image = (jnp.where(regular, v / norm(image), 0) for v in (direction, image))
        share, slot = image @ at.residual, at.steps % len(at.images)
        solution, residual = at.solution + share * direction, at.residual - share * image
        return _Space(
            steps=at.steps + 1,
            solution=solution,
            residual=residual,
            source=jnp.where(abs(share) > _STAGNANT * norm(residual), residual, image),
            directions=at.directions.at[slot].set(direction),
            images=at.images.at[slot].set(image),
            ended=~regular | (norm(residual) <= tol.ridge * norm(rhs) + tol.eps * norm(solution)),
        )

    none = jnp.zeros((min(_MEMORY, limit, len(rhs)), len(rhs)))
    first = _Space(jnp.int32(0), jnp.zeros_like(rhs), rhs, rhs, none, none, ~(size > 0))
    end = jax.lax.while_loop(lambda at: ~at.ended & (at.steps < limit), step, first)
    small = norm(multiply(end.solution) - rhs) <= tol.residual * norm(rhs)
    return end.solution * size, end.ended & small
