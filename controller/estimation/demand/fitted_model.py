"""A zone's forecast by the regression model of the `forecast` package, with weekdays, holidays and weather."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from controller.estimation.demand import scoring
from controller.estimation.interface import EstimationInput
from controller.estimation.memory import RegressionForecast, ZoneMemory
from controller.network.conditions import HOUR_S
from controller.network.series import Floats
from forecast.demand.model import Weather, forecast_demand
from forecast.weather import weather_columns

_LEAST_HISTORY_HOURS = 24
_WEATHER_REACH_HOURS = 3  # a reading stands for the hours this near it


def fit(zone: ZoneMemory, request: EstimationInput, hour: int, hours: int) -> RegressionForecast | None:
    """The forecast from that hour on, or None with too little history. It is refitted once an hour."""
    if len(zone.demand_lps) < _LEAST_HISTORY_HOURS:
        return None
    if zone.fit and zone.fit.hour == hour and len(zone.fit.middle) == hours:
        return zone.fit
    first = min(zone.demand_lps)
    history = scoring.in_a_row(zone.demand_lps, first, hour)
    for loss in zone.losses:
        if loss.until_hour:  # a repaired burst says nothing of the days to come
            history[max(loss.from_hour - first, 0) : max(loss.until_hour - first, 0)] = np.nan
    weather = Weather(*(_hourly(request, name, first, hour + hours) for name in weather_columns(request.weather)))
    start, timezone = datetime.fromtimestamp(hour * HOUR_S, UTC), ZoneInfo(request.clock.timezone)
    found = forecast_demand(history, start, hours, timezone, request.holidays, weather)
    quantiles = np.array([found.median, found.low, found.high]).round(4)
    return RegressionForecast(hour, *quantiles.tolist()) if np.isfinite(quantiles).all() else None


def _hourly(request: EstimationInput, name: str | None, from_hour: int, until_hour: int) -> Floats | None:
    points = sorted((time.timestamp() / HOUR_S, value) for time, value in (request.weather[name] if name else ()))
    if not points:
        return None
    (times_h, values), wanted_h = np.array(points).T, np.arange(from_hour, until_hour)
    reach = np.searchsorted(times_h, [wanted_h - _WEATHER_REACH_HOURS, wanted_h + _WEATHER_REACH_HOURS])
    return np.where(reach[1] > reach[0], np.interp(wanted_h, times_h, values), np.nan)
