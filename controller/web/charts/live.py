"""The page's charts: the trends up to now, the plan from now on, and the reason for each pump's state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

from controller.control.status import LinkStatus, Status, TankStatus
from controller.monitoring.trend_buffer import KEPT_S, TrendBuffer
from controller.mpc.request import ActivePlan
from controller.network.conditions import HOUR_S
from controller.network.series import StepSeries
from controller.site.model import Site
from controller.web.charts.data import (
    ChartData,
    DemandChart,
    Line,
    Span,
    TankChart,
    site_reserve,
    spans,
    steps,
    tariffs,
    total_demand,
)

_LEAST_PAST_S = 3 * HOUR_S


def live_chart_data(site: Site, status: Status, plan: ActivePlan | None, trends: TrendBuffer) -> ChartData:
    now_s = status.time.timestamp()
    plan = plan if plan and plan.until > status.time else None
    oldest_s = min((points[0][0] for points in trends.levels_m.values() if points), default=now_s)
    from_s = max(now_s - KEPT_S, min(oldest_s, now_s - _LEAST_PAST_S))
    until_s = now_s + site.settings.control.horizon.total_seconds()
    tanks = [
        _tank(name, tank, site_reserve(site, name, from_s, until_s), plan, trends, now_s)
        for name, tank in status.tanks.items()
        if name in site.tanks  # for a moment after a reload, the status is the old site's
    ]
    return ChartData(
        timezone=status.timezone,
        currency=status.currency,
        from_s=from_s,
        until_s=until_s,
        now_s=now_s,
        tanks=tanks,
        links=[(name, _runs(name, plan, trends, now_s)) for name in status.links],
        prices=tariffs({pump: _price(pump, plan, trends, now_s) for pump in site.pumps}),
        demand=_demand(site, plan) if plan else DemandChart(),
    )


def _tank(
    name: str, tank: TankStatus, reserve: Line, plan: ActivePlan | None, trends: TrendBuffer, now_s: float
) -> TankChart:
    actual = Line.of([*trends.levels_m[name], (now_s, tank.level_m)])
    chart = TankChart(name, tank.min_m, tank.max_m, tank.top_m, reserve, actual)
    if not (plan and name in plan.plan.trajectory.levels_m):
        return chart
    trajectory, elapsed_s = plan.plan.trajectory, plan.elapsed_s(now_s)
    ahead = [each for each in zip(trajectory.times_s, trajectory.levels_m[name], strict=True) if each[0] > elapsed_s]
    return replace(chart, planned=Line.of([(elapsed_s, plan.level_m(name, now_s)), *ahead], plan.start.timestamp()))


def _runs(link: str, plan: ActivePlan | None, trends: TrendBuffer, now_s: float) -> list[Span]:
    runs = []
    for (from_s, (speed, source)), (until_s, _) in pairwise([*trends.settings[link], (now_s, (0.0, None))]):
        if source == "override":
            runs.append(Span(from_s, until_s, speed, "override"))
        elif speed > 0:
            runs.append(Span(from_s, until_s, speed, "fallback" if source == "fallback" else "ran"))
    if plan and (moves := plan.plan.schedule.get(link)):
        runs += spans(steps(moves, plan.start.timestamp(), now_s, plan.until.timestamp()), "planned")
    return runs


def _price(pump: str, plan: ActivePlan | None, trends: TrendBuffer, now_s: float) -> Line:
    points = list(trends.prices[pump])
    if plan and (series := plan.plan.prices.get(pump)):
        points += steps(series, plan.start.timestamp(), now_s, plan.until.timestamp())
    return Line.of(points)


def _demand(site: Site, plan: ActivePlan) -> DemandChart:
    if plan.demand is None:
        start_s = plan.start.timestamp()
        expected = total_demand(site.network, plan.conditions)
        return DemandChart(forecast=Line.of(steps(expected, start_s, start_s, plan.until.timestamp())))

    def line(field: str) -> Line:
        hours = plan.demand.hours if plan.demand else ()
        points = [(hour.start.timestamp(), value) for hour in hours if (value := getattr(hour, field)) is not None]
        return Line.of(points + [(time_s + HOUR_S, value) for time_s, value in points[-1:]])

    return DemandChart(line("measured_lps"), line("forecast_lps"), line("low_lps"), line("high_lps"))


def plan_reasons(status: Status, plan: ActivePlan | None, fills: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """For the pumps that follow the plan. The others' commands carry their own reasons."""
    if plan is None:
        return {}
    return {
        name: _reason(link, plan, prices, fills.get(name, ()), status.time.timestamp())
        for name, link in status.links.items()
        if link.source == "plan" and link.on == link.planned_on and (prices := plan.plan.prices.get(name))
    }


def _reason(link: LinkStatus, plan: ActivePlan, prices: StepSeries, tanks: Sequence[str], now_s: float) -> str:
    price = prices.at(plan.elapsed_s(now_s))
    if not link.on:
        start = link.next_switch_at
        waits = start and prices.at(plan.elapsed_s(start.timestamp())) < price
        return "Waiting for a lower price" if waits else "Not needed now"
    work = f"Feeding {' and '.join(tanks[:2])}" if tanks else "Running"
    in_horizon = [value for time_s, value in prices.points() if time_s < plan.conditions.horizon_s] or [price]
    lowest, spread = min(in_horizon), max(in_horizon) - min(in_horizon)
    if spread == 0:
        return work
    height = (price - lowest) / spread
    return f"{work} at a {'low' if height < 1 / 3 else 'middling' if height < 2 / 3 else 'high'} price"
