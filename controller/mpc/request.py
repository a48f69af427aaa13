"""What travels to the solver's process and back, and what the core keeps of it."""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Self

import numpy as np

from controller.estimation.interface import Burst, Estimate, GivenForecast, Learnt, ZoneDemand
from controller.estimation.measurement_log import Log
from controller.network.conditions import Conditions, Demand
from controller.network.model import Network
from controller.network.schedule import Schedule
from controller.planning.plan import Plan
from controller.planning.problem import Forced, LinkHistory, Problem
from controller.site.data_files import PriceRow, SiteData
from controller.site.influence import Layout
from controller.site.model import Site


@dataclass(frozen=True)
class PlanRequest:
    """What is left out is as the site's files have it."""

    site: Site
    layout: Layout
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
    forecasts: tuple[GivenForecast, ...] = ()
    peak_kw: Mapping[str, float] = field(default_factory=dict)  # so far in the billing period, by power meter
    drawn_m3: Mapping[str, float] = field(default_factory=dict)  # so far today, by source
    log: Log = field(default_factory=Log)
    learnt: Learnt = field(default_factory=dict)
    # The rest are by tank.
    margins_m: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # the level may be so far below, above
    switch_bands_m: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    outages: Mapping[str, tuple[tuple[datetime, datetime], ...]] = field(default_factory=dict)  # past and to come
    retracted: Mapping[str, datetime] = field(default_factory=dict)  # since when its readings were wrong
    steps: Mapping[str, tuple[datetime, ...]] = field(default_factory=dict)  # when its reading changed datum


@dataclass(frozen=True)
class Outcome:
    problem: Problem
    plan: Plan
    start: datetime
    trigger: str
    demand_source: str  # "mqtt", "learnt" or "patterns"; or several, joined by +
    estimate: Estimate | None
    prices_estimated_from: datetime | None
    notices: tuple[str, ...]


@dataclass(frozen=True)
class PlanInForce:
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

    @classmethod
    def of(cls, plan_id: str, outcome: Outcome, now: datetime, sensed_m: Mapping[str, float]) -> Self:
        estimate, planned_m = outcome.estimate, outcome.plan.trajectory.levels_m
        return cls(
            id=plan_id,
            plan=outcome.plan,
            start=outcome.start,
            made_at=now,
            trigger=outcome.trigger,
            network_digest=outcome.problem.network.digest,
            conditions=outcome.problem.conditions,
            offsets_m={tank: level_m - planned_m[tank][0] for tank, level_m in sensed_m.items()},
            demand_source=outcome.demand_source,
            demand=estimate.total if estimate else None,
            bursts=estimate.bursts if estimate else (),
            prices_estimated_from=outcome.prices_estimated_from,
            notices=outcome.notices,
            hydraulic_digest=outcome.problem.network.hydraulic_digest,
            own_demands=(estimate.own_demands if estimate else ()) if "mqtt" in outcome.demand_source else None,
        )

    def fits(self, network: Network) -> bool:
        return self.network_digest == network.digest or self.hydraulic_digest == network.hydraulic_digest

    @property
    def own_conditions(self) -> Conditions:
        """For the guard's model, which no forecast from outside may change."""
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

    def next_switch_s(self, link: str, time_s: float) -> float | None:
        times_s = self.plan.schedule[link].times_s if link in self.plan.schedule else ()
        index = bisect_right(times_s, self.elapsed_s(time_s))
        return self.start.timestamp() + times_s[index] if index < len(times_s) else None

    def level_m(self, tank: str, time_s: float) -> float:
        trajectory = self.plan.trajectory
        index = max(bisect_right(trajectory.times_s, elapsed_s := self.elapsed_s(time_s)), 1)
        near = slice(index - 1, index + 1)
        return float(np.interp(elapsed_s, trajectory.times_s[near], trajectory.levels_m[tank][near]))
