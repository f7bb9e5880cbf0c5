"""The scalable problems SMD1-12 of Sinha, Malo and Deb (2014).

The letters follow the usual statement: x = (a, b), y = (c, d), and b and d have r entries each.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import Box, Level, Problem
from jaxbl.problems.example import Example

SIZES = {5: (2, 3), 10: (5, 5), 20: (10, 10)}  # the usual splits into leader's and follower's
_EPS = 1e-5
_WIDE = (-5.0, 10.0)
_TAN = (_EPS - math.pi / 2, math.pi / 2 - _EPS)
_LOG = (_EPS, math.e)


def _square(v: Array) -> Array:
    return jnp.sum(v**2)


def _rastrigin(c: Array) -> Array:
    return c.size + jnp.sum(c**2 - jnp.cos(2 * math.pi * c))


def _valley(c: Array) -> Array:
    return _square(c[1:] - c[:-1] ** 2) + _square(c[:-1] - 1)


def _griewank(a: Array) -> Array:
    return 1 + _square(a) / 400 - jnp.prod(jnp.cos(a / jnp.sqrt(jnp.arange(1.0, a.size + 1))))


def _ackley(a: Array) -> Array:
    spread = jnp.linalg.norm(a) / math.sqrt(a.size)
    return 20 + math.e - 20 * jnp.exp(-0.2 * spread) - jnp.exp(jnp.mean(jnp.cos(2 * math.pi * a)))


def _split(c: Array) -> tuple[Array, Array]:
    cut = c.size - (c.size // 2 + 1)
    return c[:cut], c[cut:]


def _pairs(c: Array) -> Array:
    u, w = _split(c)
    return _square(u) + _square(w[1::2] - w[: w.size // 2 * 2 : 2])


def _cubes(v: Array) -> Array:
    return jnp.sum(v**3) - v**3 - v


def _rings(v: Array) -> Array:
    return jnp.floor(_square(v) + 0.5) - _square(v)


class _Terms(NamedTuple):
    """F = leader_a + |b - centre|² + leader_c ± D, and f = follower_a + follower_c + D."""

    mismatch: Callable[[Array, Array], Array]  # D is its squared norm
    b_range: tuple[float, float]
    d_range: tuple[float, float]
    leader_c: Callable[[Array], Array] = lambda c: -_square(c)
    follower_c: Callable[[Array], Array] = _square
    leader_a: Callable[[Array], Array] = _square
    follower_a: Callable[[Array], Array] = _square
    sign: float = -1
    centre: float = 0


_OFFSET: dict[str, Any] = {
    "leader_c": _square,
    "follower_c": lambda c: _square(c - 2),
    "leader_a": lambda a: _square(a - 2),
    "centre": 2,
}
_TERMS = {
    1: _Terms(lambda b, d: b - jnp.tan(d), _WIDE, _TAN, _square, sign=1),
    2: _Terms(lambda b, d: b - jnp.log(d), (-5, 1), _LOG),
    3: _Terms(lambda b, d: b**2 - jnp.tan(d), _WIDE, _TAN, _square, _rastrigin, sign=1),
    4: _Terms(lambda b, d: jnp.abs(b) - jnp.log1p(d), (-1, 1), (0, math.e), follower_c=_rastrigin),
    5: _Terms(lambda b, d: jnp.abs(b) - d**2, _WIDE, _WIDE, lambda c: -_valley(c), _valley),
    6: _Terms(
        lambda b, d: b - d,
        _WIDE,
        _WIDE,
        lambda c: _square(_split(c)[1]) - _square(_split(c)[0]),
        _pairs,
    ),
    7: _Terms(
        lambda b, d: b - jnp.log(d),
        (-5, 1),
        _LOG,
        leader_a=_griewank,
        follower_a=lambda a: jnp.sum(a**3),
    ),
    8: _Terms(
        lambda b, d: b - d**3,
        _WIDE,
        _WIDE,
        lambda c: -_valley(c),
        _valley,
        _ackley,
        lambda a: jnp.sum(jnp.abs(a)),
    ),
    9: _Terms(lambda b, d: b - jnp.log1p(d), (-5, 1), (_EPS - 1, math.e - 1)),
    10: _Terms(lambda b, d: b - jnp.tan(d), _WIDE, _TAN, **_OFFSET),
    11: _Terms(lambda b, d: b - jnp.log(d), (-1, 1), (1 / math.e, math.e)),
    12: _Terms(
        lambda b, d: b - jnp.tan(d), (-1, 1), (_EPS - math.pi / 4, math.pi / 4 - _EPS), **_OFFSET
    ),
}


def _optimum(number: int, n: int, q: int, r: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The best known x, y and F. They are the published ones, but for SMD12 with r > 1."""
    if number not in (10, 12):
        d = {2: 1, 7: 1, 11: math.exp(-(r**-0.5))}.get(number, 0)
        return np.zeros(n), np.repeat([float(number in (5, 8)), d], [q, r]), -float(number == 11)
    b = (n - 1) ** -0.5
    tangents, value = np.full(r, b), n * (2 - b) ** 2 + q / (q - 1)
    if number == 12:
        # The follower is indifferent on the sphere |b - tan d| = 1. The published point spreads
        # tan d evenly over it, but the leader pays less for putting it all in one entry.
        tangents = np.zeros(r)
        tangents[0] = b - math.sqrt(1 - (r - 1) * b**2)
        value += abs(tangents[0]) - 1
    return np.full(n, b), np.concatenate([np.full(q, (q - 1) ** -0.5), np.arctan(tangents)]), value


def smd(number: int, leaders: int = 2, followers: int = 3) -> Example:
    """SMD`number` with this many leader and follower variables."""
    r = leaders // 2
    p, q = leaders - r, followers - r
    if number not in _TERMS or r < 1 or q < 2:
        raise ValueError(
            "smd needs a number from 1 to 12, leaders >= 2 and followers >= leaders // 2 + 2, "
            f"not ({number}, {leaders}, {followers})."
        )
    terms = _TERMS[number]

    def mismatch(x: Array, y: Array) -> Array:
        return _square(terms.mismatch(x[p:], y[q:]))

    def leader(x: Array, y: Array) -> Array:
        value = terms.leader_a(x[:p]) + _square(x[p:] - terms.centre) + terms.leader_c(y[:q])
        value += terms.sign * mismatch(x, y)
        return value + jnp.sum(jnp.tan(jnp.abs(y[q:]))) if number == 12 else value

    def follower(x: Array, y: Array) -> Array:
        return terms.follower_a(x[:p]) + terms.follower_c(y[:q]) + mismatch(x, y)

    leader_rows, follower_rows = {
        9: (lambda x, y: _rings(x), lambda x, y: _rings(y)),
        10: (lambda x, y: _cubes(x), lambda x, y: _cubes(y[:q])),
        11: (lambda x, y: r**-0.5 + jnp.log(y[q:]) - x[p:], lambda x, y: 1 - mismatch(x, y)),
        12: (
            lambda x, y: [_cubes(x), jnp.tan(y[q:]) - x[p:]],
            lambda x, y: [_cubes(y[:q]), 1 - mismatch(x, y)],
        ),
    }.get(number, (None, None))
    problem = Problem(
        Level(Box(*np.repeat([_WIDE, terms.b_range], [p, r], axis=0).T), leader, leader_rows),
        Level(Box(*np.repeat([_WIDE, terms.d_range], [q, r], axis=0).T), follower, follower_rows),
    )
    source = f"Sinha, Malo and Deb (2014), SMD{number}"
    return Example(
        f"smd{number}-{leaders + followers}", problem, *_optimum(number, leaders, q, r), source
    )


EXAMPLES = tuple(smd(number, *split) for split in SIZES.values() for number in _TERMS)
