"""Round off `abs`, `max`, `min` and norms in a traced function, so Newton steps get past them.

The local solver shrinks the rounding to nothing as it converges. Ranking and certificates always
use the function as the user wrote it.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxbl._model.layout import join
from jaxbl._model.tracing import equations

_KINKS = {"abs", "max", "min", "reduce_max", "reduce_min"}
_FAR = 1e9  # a kink farther than this, as in `clip(y, 0, inf)`, is out of reach


def _body(equation: Any) -> Any:
    """The jaxpr that an equation merely calls, if it is safe to look inside."""
    if equation.primitive.name == "jit":
        return equation.params["jaxpr"]
    if equation.primitive.name == "custom_jvp_call":
        # relu is a bare max. Longer bodies, such as softplus, are smooth as a whole.
        body = equation.params["call_jaxpr"]
        if {e.primitive.name for e in equations(body.jaxpr)} <= {"jit", "max", "min"}:
            return body
    return None


class Rounder:
    """Evaluates a jaxpr with each kink rounded over its own width.

    Newton's method overshoots a rounded kink, whose curvature vanishes on both sides. Given each
    kink's slope at the previous iterate, the curvature is raised to that of a primal-dual method
    (Chan, Golub and Mulet, 1999). Values and gradients are unchanged, and so is a converged point.

    Attributes:
        distances: After a run, how far the point was from each kink.
        slopes: After a run, each rounded kink's slope, between -1 and 1.
    """

    def __init__(self, widths: Array | None, memory: Array | None = None) -> None:
        self.widths, self.memory, self.span = widths, memory, slice(0, 0)
        self.distances: list[Array] = []
        self.slopes: list[Array] = []

    def _width(self, distance: Array) -> Array:
        self.distances.append(distance)
        self.slopes.append(jnp.zeros_like(distance))
        self.span = slice(self.span.stop, self.span.stop + distance.size)
        if self.widths is None:
            return jnp.ones_like(distance)
        return self.widths[self.span].reshape(distance.shape)

    def _abs(self, value: Array) -> tuple[Array, Array, Array]:
        """The rounded |value|, the width, and a term that is 0 but adds curvature."""
        width = self._width(jnp.abs(value))
        rounded = jnp.sqrt(value**2 + width**2)
        fixed, radius = jax.lax.stop_gradient(value), jax.lax.stop_gradient(rounded)
        self.slopes[-1] = slope = fixed / radius
        if self.memory is None:
            return rounded, width, jnp.zeros_like(value)
        surprise = jnp.maximum(slope * (slope - self.memory[self.span].reshape(value.shape)), 0)
        return rounded, width, surprise / (2 * radius) * (value - fixed) ** 2

    def _round(self, equation: Any, values: list[Array]) -> Array:
        name, first = equation.primitive.name, values[0]
        sign = -1.0 if name.endswith("min") else 1.0
        if name == "abs":
            rounded, _, damping = self._abs(first)
            return rounded + damping
        if name == "sqrt":
            return jnp.sqrt(first + self._width(jnp.sqrt(first)) ** 2)
        if name in ("max", "min"):
            gap = jnp.clip(sign * (first - values[1]), -_FAR, _FAR)
            # Start from the operand that wins, so that a far larger loser cannot swallow it.
            winner, margin = jnp.where(gap > 0, first, values[1]), jnp.where(gap > 0, gap, -gap)
            rounded, width, damping = self._abs(gap)
            return winner + sign * (width * (width / (rounded + margin)) + damping) / 2
        axes = equation.params["axes"]
        width = self._width(jnp.ptp(first, axes))
        top = jax.lax.stop_gradient(jnp.max(sign * first, axes, keepdims=True))
        weights = jnp.exp((sign * first - top) / jnp.expand_dims(width, axes))
        return sign * (jnp.squeeze(top, axes) + width * jnp.log(weights.sum(axes)))

    def run(
        self, closed: Any, inputs: Sequence[Any], moving: Sequence[bool]
    ) -> tuple[list[Any], list[bool]]:
        """The outputs, and which of them depend on the `moving` inputs. Only those are rounded."""
        jaxpr = closed.jaxpr
        known = {v: (c, False) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}
        known |= zip(jaxpr.invars, zip(inputs, moving, strict=True), strict=True)
        sums = set()

        def read(atoms: Sequence[Any]) -> tuple[list[Any], list[bool]]:
            pairs = [(a.val, False) if isinstance(a, core.Literal) else known[a] for a in atoms]
            return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

        for equation in jaxpr.eqns:
            values, flags = read(equation.invars)
            primitive, target = equation.primitive, equation.outvars
            moves = [any(flags) and primitive.name != "stop_gradient"] * len(target)
            norm = primitive.name == "sqrt" and any(flags) and equation.invars[0] in sums
            if any(flags) and (body := _body(equation)) is not None:
                outputs, moves = self.run(body, values, flags)
            elif any(flags) and (norm or primitive.name in _KINKS) and _is_real(target[0]):
                outputs = [self._round(equation, [jnp.asarray(v) for v in values])]
            else:
                outputs = primitive.bind(*values, **primitive.get_bind_params(equation.params))
                outputs = outputs if primitive.multiple_results else [outputs]
            if primitive.name == "reduce_sum":
                sums.add(target[0])
            known |= zip(target, zip(outputs, moves, strict=True), strict=True)
        return read(jaxpr.outvars)


def _is_real(variable: Any) -> bool:
    return bool(jnp.issubdtype(variable.aval.dtype, jnp.floating))


def survey(
    closed: Any, inputs: Sequence[Any], moving: Sequence[bool], widths: Array | None
) -> tuple[Array, Array]:
    """The distance to each kink that the `moving` inputs can reach, and its rounded slope."""
    rounder = Rounder(widths)
    rounder.run(closed, inputs, moving)
    return join(rounder.distances), join(rounder.slopes)
