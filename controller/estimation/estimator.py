"""The estimator's entry point: from the measurement log to the planner's initial state, demands and margins."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from controller.estimation.demand.forecast import ZoneForecast, forecast_zones, sources, summary
from controller.estimation.demand.scoring import REACH_HOURS
from controller.estimation.demand.zone_forecast import Grid
from controller.estimation.evidence import select_valid_readings
from controller.estimation.interface import Burst, Estimate, EstimationInput
from controller.estimation.memory import EstimatorMemory, restore, store
from controller.estimation.mhe.moving_horizon import StateEstimate, estimate_state
from controller.estimation.retraction import retract
from controller.estimation.zones import ZoneMap, map_zones
from controller.network.conditions import HOUR_S

_FACTOR_DEAD_BAND = 0.01
_ONE_SIDED_SDS = 1.645  # 95%, as the top of the demand's band is
_LARGEST_RESERVE = 0.15  # of a tank's range
_RESERVE_STEP_M = 0.005


def estimate(request: EstimationInput) -> Estimate:
    now, horizon_s = request.clock.start, request.horizon_s
    zone_map = map_zones(request.network, request.clock.timezone, request.meters)
    grid = Grid(int(now.timestamp()), max(horizon_s // HOUR_S, REACH_HOURS) + 2)
    memory, notices = restore(request.learnt, zone_map)
    retract(zone_map, memory, request)
    state = estimate_state(zone_map, select_valid_readings(request, memory.retractions), memory, grid.now_s)
    if not state.converged:
        notices.append("The level estimator stopped short of its optimum; its last answer is used.")
    fresh = [f for f in request.forecasts if (now - f.received).total_seconds() <= request.forecast_max_age_s]
    if len(fresh) < len(request.forecasts):
        notices.append("A demand forecast from the broker is too old, so the estimator's own is used.")
    forecast = forecast_zones(zone_map, grid, memory, state, request, fresh)
    zones, zone_forecasts = list(memory.zones.values()), forecast.zone_forecasts
    return Estimate(
        levels_m=state.levels_m,
        level_sd_m=state.level_sd_m,
        demands=forecast.demands,
        own_demands=forecast.own_demands,
        flow_factors=_flow_factors(zone_map, state),
        extra_reserve_m=_extra_reserve_m(zone_map, grid, state, zone_forecasts, request.reaction_s),
        demand_source="+".join(sources(zone_forecasts)),
        total=summary(grid, horizon_s, zones, zone_forecasts),
        zones={
            name: summary(grid, horizon_s, [zones[k]], [zone_forecasts[k]]) for k, name in enumerate(zone_map.zones)
        },
        demand_factors=dict(zip(zone_map.zones, state.demand_factors.round(3).tolist(), strict=True)),
        bursts=_open_bursts(memory),
        notices=tuple(notices),
        learnt=store(memory),
    )


def _flow_factors(zone_map: ZoneMap, state: StateEstimate) -> dict[str, float]:
    """The flow factors that differ from 1 by more than their own uncertainty, by pump."""
    stations = zip(zone_map.stations, state.flow_factors.tolist(), state.flow_factor_sds.tolist(), strict=True)
    return {
        pump: round(factor, 3)
        for pumps, factor, sd in stations
        for pump in pumps
        if abs(factor - 1) > max(sd, _FACTOR_DEAD_BAND)
    }


def _extra_reserve_m(
    zone_map: ZoneMap, grid: Grid, state: StateEstimate, zone_forecasts: Sequence[ZoneForecast], reaction_s: int
) -> dict[str, float]:
    """What a tank could lose before a new plan answers: to demand at the top of its band, and to its level's error.

    The band's share is taken of the mean demand, so that the reserve does not swing with the time of day.
    """
    if not reaction_s:
        return dict.fromkeys(zone_map.network.tanks, 0.0)
    seconds = grid.seconds_within(reaction_s)
    shares = np.array([(o.high_lps - o.flow_lps) @ seconds / (o.high_lps @ seconds + 1e-9) for o in zone_forecasts])
    litres = state.draws @ (shares * [zone_forecast.high_lps.mean() for zone_forecast in zone_forecasts] * reaction_s)
    reserves_m = {}
    for tank, volume_l in zip(zone_map.network.tanks.values(), litres.tolist(), strict=True):
        needed_m = float(np.hypot(volume_l / 1000 / tank.area_m2, _ONE_SIDED_SDS * state.level_sd_m[tank.id]))
        reserves_m[tank.id] = round(
            min(needed_m, _LARGEST_RESERVE * tank.range_m) // _RESERVE_STEP_M * _RESERVE_STEP_M, 3
        )
    return reserves_m


def _open_bursts(memory: EstimatorMemory) -> tuple[Burst, ...]:
    return tuple(
        Burst(name, round(loss.flow_lps, 2), datetime.fromtimestamp(loss.from_hour * HOUR_S, UTC))
        for name, zone in memory.zones.items()
        for loss in zone.losses
        if loss.until_hour is None
    )
