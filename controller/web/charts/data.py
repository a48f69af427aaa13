"""What static/charts.js draws, for the page and the reports alike. Times are Unix seconds."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import pairwise
from typing import Self

import numpy as np

from controller.network.conditions import QUARTER_HOUR_S, Conditions, file_demand_lps
from controller.network.model import Network
from controller.network.series import StepSeries
from controller.site.model import Site
from controller.text import some

Point = tuple[float, float | None]
_MOST_TARIFFS = 4


@dataclass(frozen=True)
class Line:
    times_s: tuple[int, ...] = ()
    values: tuple[float | None, ...] = ()  # None makes a gap

    @classmethod
    def of(cls, points: Iterable[Point], origin_s: float = 0) -> Self:
        kept = {round(origin_s + time_s): None if value is None else round(value, 5) for time_s, value in points}
        times_s = tuple(sorted(kept))
        return cls(times_s, tuple(kept[time_s] for time_s in times_s))


@dataclass(frozen=True)
class Span:
    from_s: float
    until_s: float
    speed: float
    kind: str  # "ran", "planned", "baseline", or the abnormal source of its command


@dataclass(frozen=True)
class TankChart:
    id: str
    min_m: float
    max_m: float
    top_m: float | None
    reserve: Line
    actual: Line = Line()
    planned: Line = Line()
    baseline: Line = Line()


@dataclass(frozen=True)
class DemandChart:
    actual: Line = Line()
    forecast: Line = Line()
    low: Line = Line()
    high: Line = Line()


@dataclass(frozen=True)
class ChartData:
    """All the data of one set of charts."""

    timezone: str | None  # None where there is only the network file's clock, with day 1 at time 0
    currency: str
    from_s: float
    until_s: float
    tanks: Sequence[TankChart]
    links: Sequence[tuple[str, Sequence[Span]]]
    prices: Sequence[tuple[str, Line]]
    demand: DemandChart = field(default_factory=DemandChart)
    now_s: float | None = None


def steps(series: StepSeries, origin_s: float, from_s: float, until_s: float) -> list[tuple[float, float]]:
    """The series between two times, with a point at each end."""
    within = [(origin_s + time_s, value) for time_s, value in series.points() if from_s < origin_s + time_s < until_s]
    return [(from_s, series.at(from_s - origin_s)), *within, (until_s, series.at(until_s - origin_s - 1))]


def spans(points: Sequence[tuple[float, float]], kind: str) -> list[Span]:
    """The runs in what `steps` gives."""

    return [Span(from_s, until_s, speed, kind) for (from_s, speed), (until_s, _) in pairwise(points) if speed > 0]


def tariffs(by_pump: Mapping[str, Line]) -> list[tuple[str, Line]]:
    """One line for each different price, the most widely paid first. None where all are zero."""
    payers: dict[Line, list[str]] = {}
    for pump, line in by_pump.items():
        if any(line.values):
            payers.setdefault(line, []).append(pump)
    widest = sorted(payers.items(), key=lambda each: -len(each[1]))[:_MOST_TARIFFS]
    return [("Price" if len(payers) == 1 else some(pumps, 2), line) for line, pumps in widest]


def site_reserve(site: Site, tank: str, from_s: float, until_s: float) -> Line:
    step_s = QUARTER_HOUR_S if site.tanks[tank].reserve_window else max(int(until_s - from_s), 1)
    times_s = range(int(from_s) // step_s * step_s, int(until_s), step_s)
    series = StepSeries.of((time_s, site.reserve_m(tank, datetime.fromtimestamp(time_s, UTC))) for time_s in times_s)
    return Line.of(steps(series, 0, from_s, until_s))


def total_demand(network: Network, conditions: Conditions) -> StepSeries:
    """The total demand. A demand that lies within an earlier one only shares it out."""
    parts, covered = [], set[str]()
    for demand in conditions.demands:
        if not covered.issuperset(demand.junctions):
            parts.append(demand.flow_lps)
            covered.update(demand.junctions)
    rest = [name for name in network.customers if name not in covered]
    parts.append(file_demand_lps(network, rest, conditions.clock, conditions.horizon_s))
    times_s = sorted({time_s for part in parts for time_s in part.times_s})
    return StepSeries.of(zip(times_s, np.sum([part.sample(times_s) for part in parts], axis=0).tolist(), strict=True))
