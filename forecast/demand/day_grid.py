"""Hourly values as a table of days on the local clock, each of which begins at the forecast's own time of day."""

from collections.abc import Container
from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
SATURDAY, SUNDAY = 5, 6


@dataclass(frozen=True)
class DayGrid:
    """Arrays have a row for each day and a column for each of its 24 hours."""

    today: int  # the row with which the forecast begins
    cells: Ints  # for each real hour, past then future, its place in a flattened table
    hour: Ints  # of the local clock, for each column
    weekday: Ints  # with holidays as Sundays
    is_holiday: Floats
    is_bridge: Floats  # a working day between two days off
    is_eve: Floats  # of a holiday

    def laid(self, hourly: Floats) -> Floats:
        """From the first hour on. An hour that the clocks repeat is averaged; one that they skip is NaN."""
        cells, known = self.cells[: len(hourly)], ~np.isnan(hourly[: len(self.cells)])
        totals = np.bincount(cells[known], hourly[: len(cells)][known], minlength=self.weekday.size)
        counts = np.bincount(cells[known], minlength=self.weekday.size)
        return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan).reshape(self.weekday.shape)


def day_grid(start: datetime, past_hours: int, hours: int, zone: tzinfo, holidays: Container[date]) -> DayGrid:
    start_s, local = start.timestamp(), start.astimezone(zone)

    def offset_h(hour: int) -> float:
        return (datetime.fromtimestamp(start_s + 3600 * hour, zone).utcoffset() or timedelta()) / timedelta(hours=1)

    real = np.arange(-past_hours, hours)
    # Offsets seldom change, so single hours are looked up only on the days when they do.
    daily = [offset_h(hour) for hour in range(-past_hours, hours + 24, 24)]
    offsets = np.repeat(daily, 24)[: len(real)]
    for day in np.flatnonzero(np.diff(daily)):
        offsets[24 * day : 24 * day + 24] = [offset_h(int(hour)) for hour in real[24 * day : 24 * day + 24]]
    wall = real + np.round(offsets - offset_h(0)).astype(int)
    wall = np.where(real < 0, np.minimum(wall, -1), np.maximum(wall, 0))
    today = int(-(wall.min(initial=0) // 24))
    rows = today + int(wall.max()) // 24 + 1
    dates = [local.date() + timedelta(days=day - today - 1) for day in range(rows + 3)]
    is_holiday = np.array([day in holidays for day in dates])
    weekday = np.array([day.weekday() for day in dates])
    is_off = is_holiday | (weekday >= SATURDAY)
    is_bridge = ~is_off & np.roll(is_off, 1) & np.roll(is_off, -1)
    clock = local.hour + np.arange(24)
    index = 1 + np.arange(rows)[:, None] + clock // 24
    return DayGrid(
        today=today,
        cells=wall + 24 * today,
        hour=clock % 24,
        weekday=np.where(is_holiday, SUNDAY, weekday)[index],
        is_holiday=(is_holiday & (weekday < SATURDAY))[index].astype(float),
        is_bridge=is_bridge[index].astype(float),
        is_eve=(np.roll(is_holiday, -1) & ~is_off)[index].astype(float),
    )
