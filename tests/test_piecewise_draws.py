"""Random piecewise costs and rows, with jumps, far knots and terms of very different sizes.

Each follower is separable, so brute force on a grid that holds every knot gives its response.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbl
from jaxbl import Box, Exact, Level, Problem
from jaxbl._jaxpr.hinges import with_hinges
from jaxbl._jaxpr.listing import Listing
from jaxbl._jaxpr.splines import splines

pytestmark = pytest.mark.filterwarnings("ignore:This follower has")


class Piecewise(NamedTuple):
    """A parabola, to which a polynomial in the distance to the knot is added beyond that."""

    knot: float
    width: float  # of the box on each side of the knot
    scale: float
    jump: float
    spike: float  # added on the knot alone
    kink: float
    bend: float
    quartic: float
    spelling: int

    @staticmethod
    def drawn(seed):
        random = np.random.default_rng(seed)

        def sometimes(chance, low, high, negative=0.3):
            size = 10 ** random.uniform(low, high) * (random.random() < chance)
            return float(np.float32(-size if random.random() < negative else size))

        knot = float(random.choice([0, 0.5, 3, 500, 20_000]))
        return Piecewise(
            knot=knot,
            width=max(4.0, knot / 2),
            scale=2.0 ** int(random.integers(-8, 12)),
            jump=sometimes(0.3, -2, 1, 0.6),
            spike=-abs(sometimes(0.15, -1, 1)),
            kink=sometimes(0.5, -1, 1),
            bend=sometimes(0.6, -1, 1, 0.2),
            quartic=sometimes(0.25, -1, 0.5),
            spelling=int(random.integers(3)),
        )

    def __call__(self, y, xp=jnp):
        d = (y - self.knot) / self.width
        terms = zip((self.jump, self.kink, self.bend, self.quartic), (0, 1, 2, 4), strict=True)
        below = d**2
        above = sum((c * d**power if power else c for c, power in terms if c), below)
        if self.spike:
            below = xp.where(y >= self.knot, below + self.spike, below)
        if self.spelling == 0:
            return self.scale * xp.where(y > self.knot, above, below)
        if self.spelling == 1:
            return xp.where(y <= self.knot, self.scale * below, self.scale * above)
        return self.scale * xp.where(self.knot - y < 0, above, below)

    @property
    def is_hinge(self):
        return not (self.jump or self.spike or self.quartic)

    @property
    def box(self):
        return self.knot - self.width, self.knot + self.width

    @property
    def grid(self):
        offsets = np.append(np.linspace(-1, 1, 4001), [-1e-5, 1e-5])
        return np.float32(self.knot + self.width * offsets).astype(float)

    def priced(self, price, y, xp=jnp):
        return self(y, xp) - price * self.scale * (y - self.knot) / self.width


@pytest.mark.parametrize("block", range(4))
def test_a_where_is_rewritten_or_called_smooth_only_if_it_is(block, dtype):
    for seed in range(40 * block, 40 * block + 40):
        curve = Piecewise.drawn(seed)
        listing = Listing(jax.make_jaxpr(curve)(jnp.zeros(3)))
        hinged = with_hinges(listing, [listing.inputs], listing.constants, lambda _: True)
        assert (hinged is not None) == curve.is_hinge, curve
        if hinged:
            y = curve.grid[[700, 2000, 3900]]
            found = hinged(jnp.asarray(y, float))[0]
            np.testing.assert_allclose(found, curve(y, np), rtol=1e-4, atol=1e-5 * curve.scale)
        found = splines(listing, listing.reached(listing.inputs), listing.constants)
        spline = found.get(listing.outputs[0])
        whole = spline is not None and spline.source == listing.inputs[0]
        smooth = whole and spline.is_smooth(float(np.finfo(dtype).eps))
        assert smooth == (curve.is_hinge and not curve.kink), curve


def follower_of(curve, size):
    return Level(Box(*curve.box, size), lambda price, y: curve.priced(price, y).sum())


def check_claims(seed, dtype):
    """The best point on each side of the knot is offered to `certify`, under a piecewise row."""
    curve, row, size, price = Piecewise.drawn(seed), Piecewise.drawn(seed + 1000), 30, 0.375
    costs, noise = curve.priced(price, curve.grid, np), 2e-3 * curve.scale

    def load(y):
        return row.knot + row.width * (y.mean() - curve.knot) / curve.width

    leader = Level(Box(0, 1), lambda x, y: row(load(y)), lambda x, y: row(load(y)) - row.scale / 4)
    problem = Problem(leader, follower_of(curve, size))
    for side in (curve.grid < curve.knot, curve.grid > curve.knot):
        place = np.where(side, costs, np.inf).argmin()
        y, gain = np.full(size, curve.grid[place]), costs[place] - costs.min()
        found = jaxbl.certify(problem, price, y)
        broken = max(0, row(load(y), np) - row.scale / 4)
        if abs(load(y) - row.knot) > 1e-3 * row.width:
            assert found.violation == pytest.approx(broken, rel=1e-2, abs=1e-3 * row.scale), row
        if found.evidence.name == "BOUND":
            assert found.follower_gap >= size * (gain - noise), curve
        elif not curve.spike:  # no start lands on a single point
            assert not (found.feasible and gain > 0.05 * curve.scale), curve
        assert not (found.feasible and broken > 1e-2 * row.scale), row


@pytest.mark.parametrize("seed", [1, *(pytest.param(s, marks=pytest.mark.slow) for s in (0, 2, 3))])
def test_certificates_agree_with_brute_force(seed, dtype):
    check_claims(2 * seed + (dtype == "float32"), dtype)


@pytest.mark.parametrize("seed", range(12))
def test_exact_proves_the_best_value_or_refuses(seed, dtype):
    """The follower copies x, so the leader minimises the piecewise cost itself."""
    curve = Piecewise.drawn(seed + 500 * (dtype == "float32"))
    leader = Level(Box(*curve.box), lambda x, y: curve.priced(1.5, y))
    problem = Problem(leader, Level(Box(*curve.box), lambda x, y: (y - x) ** 2))
    if not curve.is_hinge:
        with pytest.raises(ValueError, match="Exact cannot take"):
            jaxbl.solve(problem, method=Exact())
        return
    found, best = jaxbl.solve(problem, method=Exact()), curve.priced(1.5, curve.grid, np).min()
    assert found.status.name == "OPTIMAL"
    assert found.leader_value == pytest.approx(best, abs=1e-3 * curve.scale)
    assert found.bound <= best + 1e-4 * curve.scale
