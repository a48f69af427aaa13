"""Forecasts every column of a history table."""

from collections.abc import Container
from datetime import date, datetime, tzinfo

import numpy as np

from forecast.demand.model import MOST_HISTORY_HOURS, QuantileForecast, Weather, forecast_demand
from forecast.readers.table import TimeSeriesTable
from forecast.weather import weather_columns


def forecast_table(
    history: TimeSeriesTable,
    start: datetime,
    hours: int,
    zone: tzinfo,
    holidays: Container[date],
    weather: TimeSeriesTable | None,
) -> list[QuantileForecast]:
    """No demand from `start` on is used. Weather after it is taken as a forecast."""
    start_s = start.timestamp()
    columns = [column.before(start_s) for column in history.columns]
    first_s = min((column.starts_s[0] for column in columns if len(column.values)), default=start_s)
    past = min(int(np.ceil((start_s - first_s) / 3600)), MOST_HISTORY_HOURS)
    edges_s = np.linspace(start_s - 3600 * past, start_s + 3600 * hours, past + hours + 1, dtype=np.float64)
    by_name = {column.name: column for column in weather.columns} if weather else {}
    sky = Weather(*(by_name[name].means(edges_s) if name else None for name in weather_columns(by_name)))
    return [forecast_demand(column.means(edges_s[: past + 1]), start, hours, zone, holidays, sky) for column in columns]
