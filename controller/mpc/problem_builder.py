"""Builds the planner's problem from a site's rules and its present state."""

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial

from controller.estimation.interface import Estimate
from controller.mpc.meter_problem import planned_meters, surcharges
from controller.mpc.meter_series import meter_series
from controller.mpc.prices import PriceForecast, price_pumps
from controller.mpc.request import PlanRequest
from controller.mpc.works_problem import source_limits, step_headroom_m, with_water_quality
from controller.network.conditions import DAY_S, Conditions, Demand, PatternClock
from controller.network.series import StepSeries
from controller.planning.evaluation.penalties import rated_kw
from controller.planning.from_inp import ProblemOptions
from controller.planning.problem import (
    LinkLimits,
    PricedFloor,
    Problem,
    SuctionLimit,
    TankLimits,
)
from controller.planning.tuning import MOST_DAYS_AHEAD
from controller.site.data_files import read_data
from controller.site.influence import compute_influence, lowest_m
from controller.site.inlet_controls import late_inlets
from controller.site.model import Site
from controller.site.outages import customers_without_storage
from controller.site.reserves import MOST_BUFFER
from controller.site.settings.time_windows import local_series
from controller.timing import utc, whole_minute_s

_MOST_RIDE_THROUGH = 0.15  # of the room above the reserve, by default, so that a small tank can still follow prices
_BUFFER_COST = 0.04  # of the water's cost, for each hour that it is missing from those two
_LATE_INLET_COST = 0.2  # likewise, below a reserve that the tank's inlet does not keep
_RIDE_THROUGH_S = 3600
_RECOVERY_S = 1800  # for a level that starts within a margin to leave it
_LONGEST_RECOVERY_S = 6 * 3600
_NIGHT_DEMAND = 0.25  # of the mean
_STEADY_M = 0.003
START_MINUTES = 4  # of a pump's energy: the default cost of a start. `python -m benchmarks.starts` measures it
_LEAST_ROOM = 0.2  # of that room, which no margins may take


def offline_problem(site: Site, start: datetime, hours: float | None = None) -> tuple[Problem, tuple[str, ...]]:
    """The site's problem from the network file's levels, with no history; and notices about its prices."""
    horizon_s = int(site.settings.control.horizon.total_seconds()) if hours is None else ProblemOptions(hours).horizon_s
    request = PlanRequest(
        site, compute_influence(site), utc(whole_minute_s(start.timestamp())), horizon_s, read_data(site)
    )
    priced = forecast_prices(request)
    return build_problem(request, priced.prices), priced.notices


def outlook_s(request: PlanRequest) -> int:
    """How far demands have to reach: the look-ahead repeats a whole day of them."""
    return max(request.horizon_s, DAY_S)


def _price_outlook_s(request: PlanRequest) -> int:
    return request.horizon_s + MOST_DAYS_AHEAD * DAY_S


def forecast_prices(request: PlanRequest) -> PriceForecast:
    return price_pumps(
        request.site, request.data, request.market_prices, request.start, _price_outlook_s(request), outlook_s(request)
    )


def build_problem(
    request: PlanRequest,
    prices: Mapping[str, StepSeries],
    estimate: Estimate | None = None,
    demands: tuple[Demand, ...] = (),
    ride_through: bool = False,
) -> Problem:
    """The problem for one request.

    `demands` are used where there is no estimate. `ride_through` adds the default one, for plans that will be run.
    """
    site, control, outlook = request.site, request.site.settings.control, prices
    prices = {pump: series.until(outlook_s(request)) for pump, series in outlook.items()}
    links = {name: _link_limits(request, name, prices) for name in site.scheduled if name not in request.local_links}
    extra_m = dict(estimate.extra_reserve_m) if estimate else dict.fromkeys(site.tanks, 0.0)
    ride_m = {
        name: _ride_through_m(request, name) * (ride_through or rules.ride_through is not None)
        for name, rules in site.tanks.items()
    }
    groups = [tuple(link for link in group.pumps if link in links) for group in site.settings.exclusive]
    isolated, levels_m = isolated_spans_s(request), _start_levels_m(request, estimate)
    link_open = {**request.link_open, **(estimate.link_open if estimate else {})}
    tanks = {
        name: _tank_limits(
            request,
            name,
            extra_m[name] + ride_m[name],
            0.0 if rules.ride_through is None else ride_m[name],
            levels_m.get(name),
            estimate.high_demand_mph.get(name, 0.0) if estimate else 0.0,
        )
        for name, rules in site.tanks.items()
    }
    for name, inlet in late_inlets(site).items():
        tanks[name] = _behind_late_inlet(request, name, tanks[name], link_open.get(inlet.link, True))
    pumped = [*request.influence.pumped_customers]
    pumped += [name for customers in customers_without_storage(site, isolated).values() for name in customers]
    series = meter_series(site, request.data, request.generation, outlook, request.start, _price_outlook_s(request))
    return Problem(
        network=site.network,
        conditions=Conditions(
            horizon_s=request.horizon_s,
            clock=PatternClock(request.start, site.settings.timezone),
            hydraulic_step_s=int(control.hydraulic_step.total_seconds()),
            levels_m=levels_m,
            demands=estimate.demands if estimate else demands,
            flow_factors=estimate.flow_factors if estimate else {},
            power_factors=estimate.power_factors if estimate else {},
            area_factors=estimate.area_factors if estimate else {},
            friction_factors=estimate.friction_factors if estimate else {},
            link_open={name: is_open for name, is_open in link_open.items() if name not in links},
            isolated=isolated,
        ),
        links=links,
        tanks={name: with_water_quality(request, name, limits) for name, limits in tanks.items()},
        prices=prices,
        min_pressure_m={**dict.fromkeys(pumped, 0.0), **site.min_pressure_m},
        exclusive=tuple(group for group in groups if len(group) > 1),
        sources={name: source_limits(request, name, _price_outlook_s(request)) for name in site.settings.source},
        meters=planned_meters(request, series, _price_outlook_s(request)),
        step_s=int(control.step.total_seconds()),
        forbid_dead_head=True,
        previous=request.previous if request.previous and request.previous.keys() >= links.keys() else None,
        previous_until_s=request.previous_until_s,
        outlook_prices=outlook,
        outlook_s=_price_outlook_s(request),
        surcharges=surcharges(request, series, _price_outlook_s(request)),
        meter_pumps={name: meter.pumps for name, meter in site.power_meters.items() if meter.pumps},
        bounds=site.bounds,
        ages_h=request.works.ages_h,
    )


def _start_levels_m(request: PlanRequest, estimate: Estimate | None) -> Mapping[str, float]:
    """The estimator knows nothing of a tank whose readings it has had to discard."""
    if estimate is None:
        return request.levels_m
    tanks = request.site.network.tanks
    return dict(estimate.levels_m) | {
        name: min(max(level_m, tanks[name].min_m), tanks[name].max_m)
        for name, level_m in request.levels_m.items()
        if name in request.retracted or _is_isolated_now(request, name)
    }


def isolated_spans_s(request: PlanRequest) -> dict[str, tuple[tuple[int, int], ...]]:
    """The tank outages within the horizon, in whole minutes from its start."""
    start_s, found = int(request.start.timestamp()), {}
    for tank, outages in request.outages.items():
        times_s = [(whole_minute_s(begins.timestamp()), whole_minute_s(ends.timestamp())) for begins, ends in outages]
        spans_s = [(max(from_s - start_s, 0), until_s - start_s) for from_s, until_s in sorted(times_s)]
        if within := tuple(span for span in spans_s if span[0] < min(span[1], request.horizon_s)):
            found[tank] = within
    return found


def _is_isolated_now(request: PlanRequest, tank: str) -> bool:
    return any(from_s == 0 for from_s, _ in isolated_spans_s(request).get(tank, ()))


def _suction_limit(request: PlanRequest, pump: str) -> SuctionLimit | None:
    limit = request.influence.suction.get(pump)
    if limit is None or (limit.tank in request.lost_tanks and not _is_isolated_now(request, limit.tank)):
        return None
    return replace(limit, level_m=limit.level_m + request.margins_m.get(limit.tank, (0, 0))[0])


def _link_limits(request: PlanRequest, name: str, prices: Mapping[str, StepSeries]) -> LinkLimits:
    site, rules, history = request.site, request.site.scheduled[name], request.histories.get(name)
    return LinkLimits(
        max_starts=rules.max_starts,
        min_run_s=int(rules.min_run.total_seconds()),
        min_rest_s=int(rules.min_rest.total_seconds()),
        start_cost=_default_start_cost(site, name, prices) if rules.start_cost is None else rules.start_cost,
        min_speed=site.pumps[name].min_speed if name in site.pumps else 1.0,
        forced=request.forced.get(name, ()),
        history=replace(history, run_hours=0.0) if history and not site.settings.control.even_wear else history,
        suction=_suction_limit(request, name),
    )


def _default_start_cost(site: Site, link: str, prices: Mapping[str, StepSeries]) -> float:
    """The default cost of a start: some minutes of the pump's energy, which prevents needless switching."""
    if link not in site.pumps:
        return 0.0
    has_prices = any(any(series.values) for series in prices.values())
    price = abs(float(prices[link].means([0, DAY_S])[0])) if has_prices else 1.0
    return price * rated_kw(site.network.pumps[link]) * START_MINUTES / 60


def _ride_through_m(request: PlanRequest, name: str) -> float:
    """The fall in level over `ride_through` at the mean demand, for a tank that scheduled links fill."""
    site, rules, tank = request.site, request.site.tanks[name], request.site.network.tanks[name]
    if not any(link in site.scheduled for link in request.influence.fillers(name)):
        return 0.0
    reserve_m = site.reserve_m(name, request.start)
    span_s = _RIDE_THROUGH_S if rules.ride_through is None else rules.ride_through.total_seconds()
    volume_m3 = site.served_lps[name] / 1000 * span_s
    fall_m = tank.level_m(tank.volume_m3(reserve_m) + volume_m3) - reserve_m
    most = _MOST_RIDE_THROUGH if rules.ride_through is None else MOST_BUFFER
    return max(min(fall_m, most * (rules.highest_m(tank) - reserve_m)), 0.0)


def _tank_limits(
    request: PlanRequest, name: str, extra_m: float, firm_m: float, start_m: float | None, high_demand_mph: float
) -> TankLimits:
    """`extra_m` is the buffer above the margin. Plans must keep `firm_m` of it, and pay for using the rest."""
    site, rules, tank = request.site, request.site.tanks[name], request.site.network.tanks[name]
    is_handed_back = request.local_links.intersection(request.influence.fillers(name))
    if tank.range_m <= 0 or is_handed_back:
        return TankLimits(end_m=tank.min_m)
    below_m, above_m = request.margins_m.get(name, (0.0, 0.0))
    low_switch_m, high_switch_m = request.switch_bands_m.get(name, (None, None))
    top_m, usual_top_m = request.influence.top_m[name], request.influence.top_m[name] or tank.max_m
    least_room_m = _LEAST_ROOM * max(usual_top_m - site.reserve_m(name, request.start), 0)
    if top_m is not None:
        lowest_top_m = min(site.reserve_m(name, request.start) + below_m + 2 * least_room_m, top_m)
        top_m = max(min(top_m, high_switch_m or top_m) - above_m - step_headroom_m(request, name), lowest_top_m)

    def floor_m(extra_m: float, local: datetime) -> float:
        margin_m, ceiling_m = rules.margin.span_m(tank), top_m or tank.max_m
        usual_m = lowest_m(site, name, site.reserve_m(name, local)) + margin_m
        least_m = max(usual_m, (low_switch_m or 0) + margin_m) + below_m
        least_m += min(extra_m, MOST_BUFFER * max(ceiling_m - least_m, 0))
        return max(min(least_m, ceiling_m - least_room_m), usual_m)

    span_s = outlook_s(request) if rules.reserve_window else 0
    reserve_m, buffer_m = (
        local_series(partial(floor_m, each_m), request.start, site.settings.timezone, span_s, rules.reserve_window)
        for each_m in (firm_m, extra_m)
    )
    # The margins are there to be used by errors. Asking for them back at once would only break the limit again.
    if start_m is not None and reserve_m.at(0) - rules.margin.span_m(tank) <= start_m < reserve_m.at(0) + _STEADY_M:
        later = reserve_m.shifted(_RECOVERY_S).points()
        reserve_m = StepSeries.of([(0, start_m - _STEADY_M), *((t + _RECOVERY_S, level) for t, level in later)])
    return TankLimits(
        reserve_m=reserve_m,
        priced_floors=(PricedFloor(buffer_m, _BUFFER_COST),) if extra_m > firm_m else (),
        usual_m=tank.initial_m,
        high_demand_mph=high_demand_mph,
        first_top=_first_top(request, name, start_m, top_m),
        top_m=top_m,
        end_m=min(rules.end_level.level_m(tank), top_m or tank.max_m) if rules.end_level else None,
        end_tolerance_m=rules.end_tolerance.span_m(tank),
        turnover_m=rules.turnover.span_m(tank),
    )


def _first_top(request: PlanRequest, name: str, start_m: float | None, top_m: float | None) -> tuple[int, float] | None:
    """For a level that starts above its top: how long it may stay there. Only demand can bring it down."""
    tank = request.site.network.tanks[name]
    if top_m is None or start_m is None or not top_m - _STEADY_M < start_m < tank.max_m - 2 * _STEADY_M:
        return None
    night_lps = max(_NIGHT_DEMAND * request.site.served_lps[name], 1e-3)
    falling_s = 1000 * (start_m - top_m) * tank.area_m2 / night_lps
    return min(max(math.ceil(falling_s / _RECOVERY_S), 1) * _RECOVERY_S, _LONGEST_RECOVERY_S), start_m + _STEADY_M


def _behind_late_inlet(request: PlanRequest, name: str, limits: TankLimits, is_open: bool) -> TankLimits:
    """The reserve is only priced, and not while the inlet is shut: holding the level up would keep it shut."""
    reserve = PricedFloor(StepSeries.constant(request.site.reserve_m(name, request.start)), _LATE_INLET_COST)
    return TankLimits(
        top_m=limits.top_m, end_m=request.site.network.tanks[name].min_m, priced_floors=(reserve,) * is_open
    )
