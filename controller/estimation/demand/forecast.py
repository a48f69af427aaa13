"""The demand that the planner is given, its 90% band, and the record of how earlier forecasts fared."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from controller.estimation import bursts
from controller.estimation.demand import scoring
from controller.estimation.demand.external import Parts, overlay
from controller.estimation.demand.zone_forecast import Grid, Outlook, ZoneForecaster, hourly
from controller.estimation.interface import DemandHour, GivenForecast, Request, Source, ZoneDemand
from controller.estimation.memory import Hourly, Memory, ZoneMemory
from controller.estimation.mhe.moving_horizon import State
from controller.estimation.zones import HOUR_S, Layout, swing_lps
from controller.network.conditions import Demand
from controller.network.series import Floats, StepSeries

_HISTORY_HOURS = 8 * 7 * 24
_SHOWN_HOURS = 24


@dataclass(frozen=True)
class ZoneOutlook:
    """By slot."""

    flow_lps: Floats
    low_lps: Floats
    high_lps: Floats
    litres: Mapping[Source, float]  # over the horizon, by where the forecast of them came from


@dataclass(frozen=True)
class Forecast:
    """The demands that differ from the file's, with and without forecasts from outside, and every zone's outlook."""

    demands: tuple[Demand, ...]
    own_demands: tuple[Demand, ...]
    outlooks: list[ZoneOutlook]


def foresee(
    layout: Layout, grid: Grid, memory: Memory, state: State, request: Request, forecasts: Sequence[GivenForecast]
) -> Forecast:
    """The forecast of every zone. The memory notes it, and any losses."""
    own = _own_outlooks(layout, grid, memory, state, request)
    own_lps = np.array([outlook.flow_lps for outlook in own]).reshape(len(own), len(grid.leads_s))
    parts = overlay(layout, grid.edges_s, own_lps, forecasts)
    own_parts = overlay(layout, grid.edges_s, own_lps, ()) if forecasts else parts
    flows_lps, given_lps, given_parts = (
        parts.by_zone(values, len(own))
        for values in (parts.flow_lps, parts.flow_lps * parts.is_given, parts.is_given.astype(float))
    )
    seconds, outlooks = grid.seconds_within(request.horizon_s), []
    for zone, outlook, flow_lps, from_outside_lps, is_given, mean_lps in zip(
        memory.zones.values(), own, flows_lps, given_lps, given_parts > 0, layout.mean_lps, strict=True
    ):
        low_lps, high_lps = outlook.band_lps or _band_lps(grid, zone, scoring.OWN, outlook.flow_lps, mean_lps)
        _note(grid, zone, scoring.OWN, outlook.flow_lps, low_lps, high_lps)
        if is_given.any():
            given_band_lps = _band_lps(grid, zone, scoring.GIVEN, flow_lps, mean_lps)
            low_lps, high_lps = np.where(is_given, given_band_lps, (low_lps, high_lps))
            _note(grid, zone, scoring.GIVEN, flow_lps, low_lps, high_lps)
        else:
            scoring.forget(zone, scoring.GIVEN)
        litres: dict[Source, float] = {
            outlook.source: float((flow_lps - from_outside_lps) @ seconds),
            "mqtt": float(from_outside_lps @ seconds),
        }
        outlooks.append(ZoneOutlook(flow_lps, low_lps, high_lps, litres))
    return Forecast(_demands(grid, parts, own), _demands(grid, own_parts, own), outlooks)


def _band_lps(
    grid: Grid, zone: ZoneMemory, record: scoring.Record, flow_lps: Floats, mean_lps: float
) -> tuple[Floats, Floats]:
    half_lps = scoring.band_shares(zone, record.middle, grid.leads_s / HOUR_S) * swing_lps(flow_lps, mean_lps)
    return np.maximum(flow_lps - half_lps, 0), flow_lps + half_lps


def _note(
    grid: Grid, zone: ZoneMemory, record: scoring.Record, flow_lps: Floats, low_lps: Floats, high_lps: Floats
) -> None:
    scoring.note(zone, record.middle, grid.hour, hourly(flow_lps))
    scoring.note(zone, record.low, grid.hour, hourly(low_lps), (scoring.NEAR_HOURS,))
    scoring.note(zone, record.high, grid.hour, hourly(high_lps), (scoring.NEAR_HOURS,))


def _own_outlooks(layout: Layout, grid: Grid, memory: Memory, state: State, request: Request) -> list[Outlook]:
    for zone in memory.zones.values():
        zone.demand_lps = scoring.between(zone.demand_lps, grid.hour - _HISTORY_HOURS, grid.hour)
    oldest = min((min(zone.demand_lps) for zone in memory.zones.values() if zone.demand_lps), default=grid.hour)
    first, last = min(max(oldest, grid.hour - 2 * bursts.HISTORY_HOURS), grid.hour - 24), grid.hour + grid.hours
    past_lps, file_lps = layout.file_lps(np.arange(first, last + 1.0) * HOUR_S), layout.file_lps(grid.edges_s)
    timezone = ZoneInfo(layout.timezone)
    of_day = np.array([datetime.fromtimestamp(hour * HOUR_S, timezone).hour for hour in range(first, last)])
    outlooks = []
    for index, zone in enumerate(memory.zones.values()):
        hours = bursts.Hours(first, scoring.in_a_row(zone.demand_lps, first, last), past_lps[index], of_day)
        if zone.checked_hour != grid.hour:
            zone.losses, zone.checked_hour = bursts.review(hours, zone.losses, grid.hour), grid.hour
        forecaster = ZoneForecaster(request, grid, zone, file_lps[index], layout.mean_lps[index])
        outlooks.append(forecaster.outlook(hours, state.demand_factors[index], state.deviations[index]))
    return outlooks


def _demands(grid: Grid, parts: Parts, own: Sequence[Outlook]) -> tuple[Demand, ...]:
    times_s = np.maximum(grid.edges_s[:-1] - grid.now_s, 0).astype(int).tolist()
    return tuple(
        Demand(junctions, StepSeries.of(zip(times_s, flow_lps.round(5).tolist(), strict=True)))
        for junctions, zone, flow_lps, is_given in zip(
            parts.junctions, parts.zones, parts.flow_lps, parts.is_given, strict=True
        )
        if (is_given.any() and (zone >= 0 or flow_lps.max() > 1e-6)) or (zone >= 0 and own[zone].source != "patterns")
    )


def sources(outlooks: Sequence[ZoneOutlook]) -> list[Source]:
    """Those that any water is forecast by, most water first."""
    litres: dict[Source, float] = {}
    for outlook in outlooks:
        for source, volume in outlook.litres.items():
            litres[source] = litres.get(source, 0.0) + volume
    return sorted((source for source in litres if litres[source] > 1), key=lambda s: -litres[s]) or ["patterns"]


def summary(grid: Grid, horizon_s: int, zones: Sequence[ZoneMemory], outlooks: Sequence[ZoneOutlook]) -> ZoneDemand:
    """These zones together. Their bands are added, as if they always erred the same way."""
    in_use = [scoring.in_use(zone) for zone in zones]
    used, low, high = (_added([said[part] for said in in_use]) for part in range(3))
    measured = _measured(zones, [said[0] for said in in_use])
    hours = [
        DemandHour(_time(hour), measured.get(hour), used.get(hour), low.get(hour), high.get(hour))
        for hour in range(grid.hour - _SHOWN_HOURS, grid.hour)
        if hour in measured or hour in used
    ]
    if outlooks:
        bands = np.sum([[hourly(o.flow_lps), hourly(o.low_lps), hourly(o.high_lps)] for o in outlooks], axis=0).round(4)
        ahead = zip(range(grid.hour, -(-(grid.now_s + horizon_s) // HOUR_S)), bands.T.tolist(), strict=False)
        hours += [DemandHour(_time(hour), None, *band) for hour, band in ahead]
    score = scoring.score(measured, used)
    return ZoneDemand(sources(outlooks)[0], score.error if score else None, tuple(hours))


def _measured(zones: Sequence[ZoneMemory], used: Sequence[Hourly]) -> Hourly:
    """Where most of an hour's water was measured, the forecast stands in for the rest."""
    total: Hourly = {}
    for hour in sorted({hour for said in used for hour in said}):
        seen_lps = sum(zone.demand_lps.get(hour, 0.0) for zone in zones)
        rest_lps = sum(said.get(hour, 0.0) for z, said in zip(zones, used, strict=True) if hour not in z.demand_lps)
        if seen_lps > rest_lps:
            total[hour] = round(seen_lps + rest_lps, 4)
    return total


def _added(series: Sequence[Hourly]) -> Hourly:
    hours = series[0] if series else ()
    return {hour: round(sum(one[hour] for one in series), 4) for hour in hours if all(hour in one for one in series)}


def _time(hour: int) -> datetime:
    return datetime.fromtimestamp(hour * HOUR_S, UTC)
