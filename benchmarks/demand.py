"""Scores the demand forecast on the Battle of Water Demand Forecasting.

python -m benchmarks.demand FOLDER [other|contest]

FOLDER holds bwdf_inflow.csv and bwdf_weather.csv. `other` scores the dates on which the method was chosen.
"""

import sys
import time
from datetime import date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from forecast.demand.batch import forecast_table
from forecast.holidays import public_holidays
from forecast.readers.options import ReadOptions
from forecast.readers.table import read_table

ZONE = ZoneInfo("Europe/Rome")
CONTEST = [date(2022, 7, 25), date(2022, 10, 31), date(2023, 1, 16), date(2023, 3, 6)]
_CANDIDATES = [date(2021, 11, 1) + timedelta(weeks=week) for week in range(0, 70, 2)]
OTHER = [day for day in _CANDIDATES if all(abs((day - week).days) >= 7 for week in CONTEST)]


def four_week_median(column, start, hours):
    def week_before(weeks):
        return column.before(start.timestamp()).means(
            (start - timedelta(weeks=weeks)).timestamp() + 3600.0 * np.arange(hours + 1)
        )

    past = np.ma.masked_invalid([week_before(weeks) for weeks in range(1, 5)])
    return np.ma.median(past, axis=0).filled(np.nan)


def score(history, weather, days, hours):
    rows, seconds = [], []
    for day in days:
        start, began = datetime(day.year, day.month, day.day, tzinfo=ZONE), time.perf_counter()
        forecasts = forecast_table(history, start, hours, ZONE, public_holidays("IT"), weather)
        seconds.append(time.perf_counter() - began)
        for column, forecast in zip(history.columns, forecasts, strict=True):
            truth = np.ma.masked_invalid(column.means(start.timestamp() + 3600.0 * np.arange(hours + 1)))
            errors, inside = abs(truth - forecast.median), (truth >= forecast.low) & (truth <= forecast.high)
            baseline = abs(truth - np.ma.masked_invalid(four_week_median(column, start, hours)))
            if errors[:24].count():
                figures = errors[:24].mean(), errors[:24].max(), errors[24:].mean(), inside[:24].mean(), inside.mean()
                rows.append([np.ma.filled(figure, np.nan) for figure in (*figures, baseline[:24].mean())])
    return np.ma.masked_invalid(rows).mean(axis=0), max(seconds)


def main():
    folder, options = Path(sys.argv[1]), ReadOptions(ZONE.key)
    history, weather = (read_table(folder / name, options) for name in ("bwdf_inflow.csv", "bwdf_weather.csv"))
    days, hours = (OTHER, 48) if sys.argv[2:] == ["other"] else (CONTEST, 168)
    print(
        f"{len(days)} starts. Weather | first day: mean, largest | later: mean | in band: first day, all | median of 4"
    )
    for label, sky in (("with", weather), ("without", None)):
        figures, seconds = score(history, sky, days, hours)
        print(f"{label:8}", *(f"{figure:7.3f}" for figure in figures), f" slowest fit {seconds:.1f} s")


if __name__ == "__main__":
    main()
