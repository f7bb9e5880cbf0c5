"""Seeded families of the models that people publish, at any size. Their optima are not known.

Example:
    >>> from jaxbl.problems import families
    >>> families.tariff(10).follower.variables.shape
    (10, 24)
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl import Box, Level, Multipliers, Problem

__all__ = ["interdiction", "linear", "offers", "quadratic", "tariff", "tolls", "traffic"]


def _random(size: int, seed: int, name: str, least: int) -> np.random.Generator:
    if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < least:
        raise ValueError(f"{name} must be an int of at least {least}, not {size!r}.")
    return np.random.default_rng([size, seed])


def _roads(random: np.random.Generator, towns: int) -> tuple[np.ndarray, np.ndarray]:
    """A ring of towns with short cuts: its (links, towns) incidence matrix, and the links' lengths.

    Every road has a link each way. The first 2 × `towns` links are the ring's.
    """
    ring = np.arange(towns)
    hops = np.concatenate([np.ones(towns, int), random.integers(2, max(3, towns // 3), towns)])
    start = np.tile(ring, 2)
    ends = np.stack([start, (start + hops) % towns], 1)
    tail, head = np.stack([ends, ends[:, ::-1]], 1).reshape(-1, 2).T
    length = (random.uniform(4, 12, len(hops)) * hops**0.5).round().repeat(2)
    return (tail[:, None] == ring) * 1.0 - (head[:, None] == ring), length


def linear(size: int, *, seed: int = 0) -> Problem:
    """Dense linear programs at both levels, with `size` variables each and `size` rows."""
    random = _random(size, seed, "size", 1)
    ours, theirs = random.normal(0, 30, (2, size)), random.normal(0, 30, size)
    slopes = random.normal(2, 6, (2, size, size))
    limit = size * random.uniform(3, 13, size)
    return Problem(
        Level(Box(0, 10, size), lambda x, y: ours[0] @ x + ours[1] @ y),
        Level(
            Box(0, 10, size),
            lambda x, y: theirs @ y,
            lambda x, y: slopes[0] @ x + slopes[1] @ y - limit,
        ),
    )


def quadratic(size: int, *, seed: int = 0) -> Problem:
    """The follower projects a mix of x onto dense rows that x moves. The leader has targets."""
    random = _random(size, seed, "size", 1)
    targets, limit = random.normal(0, 2.5, (2, size)), random.uniform(1, 3, size)
    mix, *slopes = random.normal(0, 0.55, (3, size, size))

    def miss(x: Array, y: Array) -> Array:
        return jnp.sum((x - targets[0]) ** 2) / 5 + jnp.sum((y - targets[1]) ** 2)

    follower = Level(
        Box(-3, 3, size),
        lambda x, y: jnp.sum((y - mix @ x) ** 2),
        lambda x, y: slopes[0] @ x + slopes[1] @ y - limit,
    )
    return Problem(Level(Box(-3, 3, size), miss), follower)


def tariff(households: int, *, seed: int = 0) -> Problem:
    """A supplier sets 24 hourly prices, whose mean is capped. Each household charges a car.

    A household needs a given energy, at no more than its charger's power, and minds waiting.
    """
    random, hour = _random(households, seed, "households", 1), np.arange(24)
    cost = (9 - 4 * np.cos((hour - 3) * np.pi / 12) + random.normal(0, 0.7, 24)).round(1)
    waited = (hour - random.integers(0, 24, (households, 1))) % 24
    nuisance = (random.uniform(0.2, 0.8, (households, 1)) * waited).round(2)
    power = random.choice([2.3, 3.7, 7.4], (households, 1))
    energy = (power[:, 0] * random.uniform(2, 7, households)).round(1)
    supplier = Level(
        Box(3, 30, 24),
        lambda price, charge: (price - cost) @ charge.sum(0),
        lambda price, charge: price.mean() - 14,
        maximize=True,
    )
    drivers = Level(
        Box(0, power, (households, 24)),
        lambda price, charge: jnp.sum((price[None] + nuisance) * charge),
        equalities=lambda price, charge: energy - charge.sum(1),
    )
    return Problem(supplier, drivers)


def tolls(towns: int, *, seed: int = 0) -> Problem:
    """An operator tolls the short cuts of a ring road. Trips from half the towns avoid or pay."""
    random = _random(towns, seed, "towns", 5)
    links, length = _roads(random, towns)
    origin = random.choice(towns, towns // 2, replace=False)
    destination = (origin + random.integers(2, towns - 1, len(origin))) % towns
    supply = np.eye(towns)[origin] - np.eye(towns)[destination]
    vehicles = random.integers(5, 50, len(origin)).astype(float)

    def revenue(toll: Array, route: Array) -> Array:
        return (vehicles @ route)[2 * towns :] @ toll

    drivers = Level(
        Box(low=0, shape=(len(origin), len(links))),
        lambda toll, route: vehicles @ route @ length + revenue(toll, route),
        equalities=lambda toll, route: supply - route @ links,
    )
    return Problem(Level(Box(0, 6 * towns, 2 * towns), revenue, maximize=True), drivers)


def offers(hours: int, *, seed: int = 0) -> Problem:
    """A plant with a ramp limit offers a quantity for each hour, and earns the clearing price."""
    random = _random(hours, seed, "hours", 2)
    bids = np.cumsum(random.integers(8, 30, 6)).astype(float)
    capacity = random.integers(25, 70, 6).astype(float)
    daily = 0.68 - 0.2 * np.cos(np.arange(hours) * np.pi / 12)
    demand = (capacity.sum() * (daily + random.uniform(-0.08, 0.08, hours))).round()

    def profit(offer: Array, output: dict, prices: Multipliers) -> Array:
        return (prices.equalities - 6) @ output["plant"]

    plant = Level(
        Box(0, 100, hours),
        profit,
        lambda offer, output, prices: [jnp.diff(offer) - 15, -jnp.diff(offer) - 15],
        maximize=True,
        uses_multipliers=True,
    )
    market = Level(
        {"plant": Box(low=0, shape=hours), "others": Box(0, capacity, (hours, 6))},
        lambda offer, output: output["others"].sum(0) @ bids,
        lambda offer, output: output["plant"] - offer,
        lambda offer, output: demand - output["plant"] - output["others"].sum(1),
    )
    return Problem(plant, market)


def interdiction(towns: int, *, seed: int = 0) -> Problem:
    """Checkpoints, within a budget, delay the links of the quickest way across a ring road."""
    random = _random(towns, seed, "towns", 5)
    links, length = _roads(random, towns)
    delay, staff = random.integers([[4], [1]], [[20], [4]], (2, len(links))).astype(float)
    supply = np.eye(towns)[0] - np.eye(towns)[towns // 2]

    def journey(checkpoint: Array, route: Array) -> Array:
        return route @ (length + delay * checkpoint)

    police = Level(
        Box(0, 1, len(links), integer=True),
        journey,
        lambda checkpoint, route: staff @ checkpoint - (6 + towns // 2),
        maximize=True,
    )
    smuggler = Level(
        Box(low=0, shape=len(links)), journey, equalities=lambda _, route: supply - route @ links
    )
    return Problem(police, smuggler)


def traffic(towns: int, *, seed: int = 0) -> Problem:
    """A planner widens short cuts, at a price, to cut the time that drivers in equilibrium spend.

    A link's time is that of the Bureau of Public Roads, and its integral is Beckmann's potential.
    """
    random = _random(towns, seed, "towns", 5)
    links, length = _roads(random, towns)
    trips = random.uniform(0, 40 / towns, (towns, towns))
    supply = np.diag(trips.sum(1)) - trips
    capacity, price = random.uniform(5, 15, len(links)), random.uniform(0.5, 3, len(links))

    def delay(width: Array, load: Array, share: float) -> Array:
        widened = capacity + jnp.concatenate([jnp.zeros(2 * towns), width])
        return load @ (length * (1 + share * (load / widened) ** 4))

    planner = Level(
        Box(0, 20, 2 * towns),
        lambda width, flow: delay(width, flow.sum(0), 0.15) + price[2 * towns :] @ width**2,
    )
    drivers = Level(
        Box(low=0, shape=(towns, len(links))),
        lambda width, flow: delay(width, flow.sum(0), 0.15 / 5),
        equalities=lambda width, flow: supply - flow @ links,
    )
    return Problem(planner, drivers)
