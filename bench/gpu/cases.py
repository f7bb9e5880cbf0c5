"""The timed rows: what each side runs, and how their results are compared."""

import importlib.util
import math
from collections.abc import Callable
from typing import NamedTuple

from bench.common import Row
from bench.gpu import timings
from bench.gpu.workers import HOST, Job, Measurement, Side, cores

_CLOSE = 2e-3  # a descent has arrived once it is within this share of the best side's value


class Case(NamedTuple):
    """One row, with jobs for the `device`, for the `CPU`, and for any `peer` on the device."""

    name: str
    jobs: dict[str, Job]
    peer: str | None = None


def cases(device: Side, quick: bool) -> list[Case]:
    """Return the rows. A CPU gets the size of batch that suits it, since larger ones only wait."""

    def case(
        name: str, dtype: str, prepare: Callable[..., Measurement], wide: tuple, host: tuple
    ) -> Case:
        jobs = {"device": Job(prepare, wide, device, dtype), "CPU": Job(prepare, host, HOST, dtype)}
        return Case(name, jobs)

    def beside(own: Case, peer: str, prepare: Callable[..., Measurement], *given: object) -> Case:
        job = own.jobs["device"]._replace(prepare=prepare, arguments=given)
        return Case(own.name, own.jobs | {"peer": job}, peer)

    rows = []
    for model, size, host in (
        ("tariff", 16_384, 128),
        ("nonlinear", 16_384, 16),
        ("sparse", 1024, 2),
    ):
        size, host = (2, 2) if quick else (size, host)
        name = f"{size:,} {model} solves"
        rows.append(case(name, "float64", timings.solves, (model, size), (model, host)))

    count, assets = (8, 10) if quick else (4096, 50)
    name, given = f"gradient of {count:,} portfolios", (count, assets)
    layer = case(name, "float32", timings.portfolios, ("jaxbl", *given), ("jaxbl", *given))
    if importlib.util.find_spec("qpax"):
        layer = beside(layer, "qpax", timings.portfolios, "qpax", *given)

    labels = (2000, 10) if quick else (1_000_000, 60)  # and the most seconds
    cleaning = case(f"cleaning {labels[0]:,} labels", "float32", timings.cleaned, labels, labels)
    rows += [layer, beside(cleaning, "by hand", timings.cleaned_by_hand, *labels)]

    for family in [("tariff", 2)] if quick else [("tariff", 64), ("tolls", 40), ("traffic", 24)]:
        rows.append(case("{}({})".format(*family), "float64", timings.family, family, family))
    return rows


def _judged(sides: dict[str, Row]) -> dict[str, Row]:
    """Give each side its seconds, and the share by which it is off the best known answer."""
    costs = {
        name: min((v for v, _ in side.get("history", ())), default=side.get("cost", math.inf))
        for name, side in sides.items()
    }
    best, judged = min(costs.values()), {}
    for name, side in sides.items():
        arrivals = (
            at for value, at in side.get("history", ()) if value <= best + _CLOSE * abs(best)
        )
        off_by = (costs[name] - best) / abs(best) if costs[name] < math.inf else math.inf
        judged[name] = {"count": 1, "s": next(arrivals, math.inf), "off by": off_by} | side
    return judged


def compared(case: Case, sides: dict[str, Row]) -> Row:
    """Return a case's row. A side that failed, or that never arrived, has no figure."""
    row: Row = {"row": case.name, "dtype": case.jobs["device"].dtype, "peer": case.peer}
    rates = {}
    for name, side in _judged(sides).items():
        if side["s"] < math.inf:
            rates[name] = side["count"] / side["s"]
            row |= {f"{name} s": side["s"], f"{name} per s": rates[name]}
        if side["off by"] < math.inf:
            row[f"{name} off by"] = side["off by"]
        row[f"{name} first s"] = side.get("first s")
    if "device" in rates:
        row |= {f"device / {name}": rates["device"] / rates[name] for name in list(rates)[1:]}
    if "device / CPU" in row and sides["CPU"].get("count", 1) > 1:
        # One batch keeps about one core busy. This credits the CPU with one on each, at full speed.
        row["device / all cores"] = row["device / CPU"] / cores()
    errors = [f"{name}: {side['error']}" for name, side in sides.items() if "error" in side]
    return row | {"error": "; ".join(errors)} if errors else row
