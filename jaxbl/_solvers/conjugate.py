"""Two ways to solve with a symmetric matrix that is known by its products with vectors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxbl._arrays import Flag, Numeric
from jaxbl._solvers import looping
from jaxbl._solvers.krylov import Linear

_MOST_STEPS = 2000
_RAISE, _RAISES = 4.0, 40  # the factor on a shift that leaves the matrix indefinite, and how often


class System(NamedTuple):
    """(H + diag(shift)) z = rhs in the `free` entries. The others of z are 0."""

    multiply: Linear
    free: Numeric
    shift: Array
    diagonal: Array  # roughly that of H, and positive


class Step(NamedTuple):
    solution: Array
    products: Array  # with H, or their worth
    raised: Array  # the factor by which the shift was too small


class _Iterate(NamedTuple):
    steps: Array
    solution: Array
    residual: Array
    direction: Array
    energy: Array  # the squared residual, in the preconditioner's norm
    curved: Array  # whether a direction had no positive curvature


def conjugate_gradients(
    system: System,
    rhs: Array,
    accuracy: Array | float,
    needed: Flag,
    narrow: bool,
    steps: int = _MOST_STEPS,
) -> Step:
    """Until the residual has fallen to the share `accuracy`, or H proves indefinite.

    A direction of negative curvature is followed downhill as if its curvature were positive.
    """
    inverse = jnp.where(system.free, 1 / (system.diagonal + system.shift), 0)
    size = abs(rhs := jnp.where(system.free, rhs, 0)).max()
    rhs /= jnp.where(size > 0, size, 1)
    energy = jnp.sum(inverse * rhs**2)

    def step(at: _Iterate) -> _Iterate:
        image = jnp.where(system.free, system.multiply(at.direction), 0)
        image += system.shift * at.direction
        curvature = jnp.sum(at.direction * image)
        length = jnp.where(abs(curvature) > 0, at.energy / abs(curvature), 0)
        residual = at.residual - length * image
        left = jnp.sum(inverse * residual**2)
        return _Iterate(
            steps=at.steps + 1,
            solution=at.solution + length * at.direction,
            residual=residual,
            direction=inverse * residual + left / at.energy * at.direction,
            energy=left,
            curved=~(curvature > 0),
        )

    def unfinished(at: _Iterate) -> Array:
        within = at.steps < min(steps, 10 * len(rhs))
        return within & ~at.curved & needed & (at.energy > accuracy**2 * energy)

    first = _Iterate(jnp.int32(0), jnp.zeros_like(rhs), rhs, inverse * rhs, energy, jnp.bool_(0))
    end = looping.iterate(unfinished, step, first, narrow)
    return Step(end.solution * size, end.steps.astype(float), jnp.where(end.curved, _RAISE, 1.0))


def cholesky(system: System, rhs: Array, needed: Flag) -> Step:
    """With H written out. The shift is raised until the matrix is positive definite."""
    free, size = system.free, len(rhs)

    def solved() -> Step:
        hessian = jax.vmap(system.multiply)(jnp.eye(size))
        hessian = jnp.where(free[:, None] & free[None], hessian, jnp.eye(size))

        def factored(last: tuple[Array, Array]) -> tuple[Array, Array]:
            shifted = hessian + jnp.diag(_RAISE * last[0] * system.shift)
            return _RAISE * last[0], jax.lax.linalg.cholesky(shifted, symmetrize_input=False)

        first = jnp.full((), 1 / _RAISE, float), jnp.full((size, size), jnp.nan, float)
        raised, factor = looping.at_most(
            _RAISES, lambda c: jnp.isnan(c[1][-1, -1]), factored, first
        )
        solution = cho_solve((factor, True), jnp.where(free, rhs, 0))
        return Step(solution, jnp.full((), size / 4, float), raised)

    return jax.lax.cond(needed, solved, lambda: Step(0 * rhs, jnp.zeros(()), jnp.ones(())))
