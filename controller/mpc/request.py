"""The input and the result of an MPC step, and the plan that the fast loop keeps from it."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Self

from controller.billing.account import MeterAccount, MeterSeries
from controller.estimation.interface import Burst, Estimate, ExternalDemandForecast, Learnt, ZoneDemand
from controller.estimation.measurement_log import MeasurementLog
from controller.network.conditions import Conditions, Demand
from controller.network.model import Network
from controller.network.schedule import Schedule
from controller.network.series import StepSeries
from controller.planning.plan import Plan, PlannedPeak
from controller.planning.problem import Forced, LinkHistory, Problem
from controller.site.data_files import PriceRow, SiteData
from controller.site.influence import PumpTankInfluence
from controller.site.model import Site


@dataclass(frozen=True)
class WorksHistory:
    """What the limits of the works and the water need of the past."""

    source_lps: Mapping[str, StepSeries] = field(default_factory=dict)  # by source: its flow up to the start
    today_m: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by tank: its lowest and highest level
    ages_h: Mapping[str, float] = field(default_factory=dict)  # by node
    peak_ages_h: Mapping[str, float] = field(default_factory=dict)  # by tank: the highest of the last day or so


@dataclass(frozen=True)
class PlanRequest:
    """All that one MPC step needs. It is pickled for the solver's process."""

    site: Site
    influence: PumpTankInfluence
    start: datetime  # on a whole minute
    horizon_s: int
    data: SiteData
    trigger: str = ""
    levels_m: Mapping[str, float] = field(default_factory=dict)
    trusted_m: Mapping[str, tuple[datetime, float]] = field(default_factory=dict)
    lost_tanks: frozenset[str] = frozenset()
    local_links: frozenset[str] = frozenset()  # scheduled as a rule, but for now left to the file's controls
    link_open: Mapping[str, bool] = field(default_factory=dict)
    histories: Mapping[str, LinkHistory] = field(default_factory=dict)
    forced: Mapping[str, tuple[Forced, ...]] = field(default_factory=dict)
    previous: Schedule | None = None
    previous_until_s: int = 0
    market_prices: tuple[PriceRow, ...] = ()
    forecasts: tuple[ExternalDemandForecast, ...] = ()
    # By power meter: its account, the generation forecasts from MQTT, and each event's start, end and cap.
    accounts: Mapping[str, MeterAccount] = field(default_factory=dict)
    generation: Mapping[str, tuple[PriceRow, ...]] = field(default_factory=dict)
    events: Mapping[str, tuple[tuple[datetime, datetime, float], ...]] = field(default_factory=dict)
    drawn_m3: Mapping[str, float] = field(default_factory=dict)  # so far today, by source
    works: WorksHistory = field(default_factory=WorksHistory)
    log: MeasurementLog = field(default_factory=MeasurementLog)
    learnt: Learnt = field(default_factory=dict)
    # The rest are by tank.
    margins_m: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # the level may be so far below, above
    switch_bands_m: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    outages: Mapping[str, tuple[tuple[datetime, datetime], ...]] = field(default_factory=dict)  # past and to come
    retracted: Mapping[str, datetime] = field(default_factory=dict)  # since when its readings were wrong
    steps: Mapping[str, tuple[datetime, ...]] = field(default_factory=dict)  # when its reading changed datum
    has_deadline: bool = True  # False on a virtual clock, where only work limits the search


@dataclass(frozen=True)
class PlanResult:
    """The result of one MPC step."""

    problem: Problem
    plan: Plan
    start: datetime
    trigger: str
    demand_source: str  # "mqtt", "learnt" or "patterns"; or several, joined by +
    estimate: Estimate | None
    prices_estimated_from: datetime | None
    notices: tuple[str, ...]
    meter_series: Mapping[str, MeterSeries] = field(default_factory=dict)


@dataclass(frozen=True)
class ActivePlan:
    """The plan that the fast loop follows. Its fields are saved state."""

    id: str
    plan: Plan
    start: datetime
    made_at: datetime
    trigger: str
    network_digest: str
    conditions: Conditions
    offsets_m: Mapping[str, float]  # by tank: how far the sensor was from the plan's first level
    demand_source: str = "patterns"
    demand: ZoneDemand | None = None
    bursts: tuple[Burst, ...] = ()
    prices_estimated_from: datetime | None = None
    notices: tuple[str, ...] = ()
    hydraulic_digest: str = ""
    own_demands: tuple[Demand, ...] | None = None  # without forecasts from outside, where the plan used any
    meter_series: Mapping[str, MeterSeries] = field(default_factory=dict)
    event_ids: tuple[str, ...] = ()  # of the demand-response events that it was made for

    @classmethod
    def of(cls, plan_id: str, result: PlanResult, now: datetime, sensed_m: Mapping[str, float]) -> Self:
        estimate, planned_m = result.estimate, result.plan.trajectory.levels_m
        return cls(
            id=plan_id,
            plan=result.plan,
            start=result.start,
            made_at=now,
            trigger=result.trigger,
            network_digest=result.problem.network.digest,
            conditions=result.problem.conditions,
            offsets_m={tank: level_m - planned_m[tank][0] for tank, level_m in sensed_m.items()},
            demand_source=result.demand_source,
            demand=estimate.total if estimate else None,
            bursts=estimate.bursts if estimate else (),
            prices_estimated_from=result.prices_estimated_from,
            notices=result.notices,
            hydraulic_digest=result.problem.network.hydraulic_digest,
            own_demands=(estimate.own_demands if estimate else ()) if "mqtt" in result.demand_source else None,
            meter_series=result.meter_series,
        )

    def fits(self, network: Network) -> bool:
        return self.network_digest == network.digest or self.hydraulic_digest == network.hydraulic_digest

    @property
    def own_conditions(self) -> Conditions:
        """The conditions without external forecasts, which must not change the guard's model."""
        if self.own_demands is None and "mqtt" not in self.demand_source:
            return self.conditions
        return replace(self.conditions, demands=self.own_demands or ())

    @property
    def until(self) -> datetime:
        return self.start + timedelta(seconds=self.conditions.horizon_s)

    def elapsed_s(self, time_s: float) -> float:
        return time_s - self.start.timestamp()

    def setting(self, link: str, time_s: float) -> float | None:
        moves = self.plan.schedule.get(link)
        return moves.at(self.elapsed_s(time_s)) if moves else None

    def peaks_at(self, meter: str, time_s: float) -> list[PlannedPeak]:
        """The meter's demand charges, in the billing period of that time."""
        return [
            peak
            for peak in self.plan.peaks
            if peak.meter == meter
            and (not peak.period_s or peak.period_s[0] <= self.elapsed_s(time_s) < peak.period_s[1])
        ]

    def next_switch_s(self, link: str, time_s: float) -> float | None:
        times_s = self.plan.schedule[link].times_s if link in self.plan.schedule else ()
        index = bisect_right(times_s, self.elapsed_s(time_s))
        return self.start.timestamp() + times_s[index] if index < len(times_s) else None

    def level_m(self, tank: str, time_s: float) -> float:
        times_s, levels_m = self.plan.trajectory.times_s, self.plan.trajectory.levels_m[tank]
        after = bisect_right(times_s, elapsed_s := self.elapsed_s(time_s))
        if not 0 < after < len(times_s):
            return levels_m[max(after - 1, 0)]
        share = (elapsed_s - times_s[after - 1]) / (times_s[after] - times_s[after - 1])
        return levels_m[after - 1] + share * (levels_m[after] - levels_m[after - 1])

    def headroom_m(self, tank: str, time_s: float, span_s: float) -> float:
        """The least by which the plan stays above its floor for high demand, in the span from that time."""
        if not (floor_m := self.plan.high_demand_floors_m.get(tank)):
            return math.inf
        times_s = [time_s + span_s * part / 8 for part in range(9)]
        return min(self.level_m(tank, each_s) - floor_m.at(self.elapsed_s(each_s)) for each_s in times_s)

    def level_range_m(self, tank: str, time_s: float, span_s: float) -> tuple[float, float]:
        """The lowest and the highest planned level in the span from that time."""
        first, last = (bisect_right(self.plan.trajectory.times_s, self.elapsed_s(time_s + s)) for s in (0, span_s))
        ends_m = self.level_m(tank, time_s), self.level_m(tank, time_s + span_s)
        levels_m = (*ends_m, *self.plan.trajectory.levels_m[tank][first:last])
        return min(levels_m), max(levels_m)
