import csv
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from forecast.demand.model import Weather, forecast_demand

ROME = ZoneInfo("Europe/Rome")
WEDNESDAY = datetime(2027, 6, 1, 22, tzinfo=UTC)  # 2 June begins in Rome
PAST = 24 * 70


def town(start, holidays=(), noise=0.02, hours=168):
    """A town that rises at 7 on working days and at 10 on others: its true demand, and as metered."""
    times = [(start + timedelta(hours=hour)).astimezone(ROME) for hour in range(-PAST, hours)]
    rises = np.array([10 if time.weekday() > 4 or time.date() in holidays else 7 for time in times])
    true = 20 + 15 * np.exp(-((np.array([time.hour for time in times]) - rises) ** 2) / 2)
    return true, true * np.random.default_rng(0).normal(1, noise, len(true))


def error(forecast, true):
    return np.abs(forecast.median - true[PAST : PAST + len(forecast.median)]).mean()


@pytest.mark.parametrize(
    "start", [WEDNESDAY, datetime(2027, 3, 26, 9, tzinfo=UTC), datetime(2027, 10, 29, 9, tzinfo=UTC)]
)
def test_it_knows_weekdays_and_follows_the_local_clock(start):
    true, metered = town(start)
    assert np.abs(forecast_demand(metered[:PAST], start, 168, ROME).median - true[PAST:]).max() < 1.5


def test_a_holiday_is_like_a_sunday():
    holidays = {date(2027, 6, 2)}
    true, metered = town(WEDNESDAY, holidays)
    knowing, unknowing = (forecast_demand(metered[:PAST], WEDNESDAY, 24, ROME, days) for days in (holidays, ()))
    assert error(knowing, true) < 0.4 < 2 < error(unknowing, true)


def test_gaps_and_spikes_do_little_harm():
    true, metered = town(WEDNESDAY)
    dice = np.random.default_rng(1)
    metered[dice.choice(PAST - 3, 30)] = 5000
    metered[dice.choice(PAST, 200)] = metered[PAST - 200 : PAST - 100] = np.nan
    assert error(forecast_demand(metered[:PAST], WEDNESDAY, 24, ROME), true) < 0.4


def test_it_corrects_itself_from_the_last_hours():
    true, _ = town(WEDNESDAY)
    drift = np.convolve(np.random.default_rng(2).normal(0, 0.5, len(true)), 0.9 ** np.arange(60))[:PAST]
    first_hours = []
    for last in (-2, 2):
        drift[-6:] = last
        first_hours.append(forecast_demand(true[:PAST] + drift, WEDNESDAY, 24, ROME).median[0])
    assert first_hours[1] - first_hours[0] > 2.5


def test_weather_helps_where_demand_follows_it():
    true, metered = town(WEDNESDAY)
    warmth = np.repeat(np.random.default_rng(3).normal(0, 4, len(true) // 24), 24)
    errors = [
        error(forecast_demand((metered + warmth / 2)[:PAST], WEDNESDAY, 168, ROME, (), sky), true + warmth / 2)
        for sky in (Weather(20 + warmth), None)
    ]
    assert errors[0] < 0.5 * errors[1]


def test_the_band_holds_about_nine_outcomes_in_ten():
    _, metered = town(WEDNESDAY, noise=0.08, hours=336)
    forecast = forecast_demand(metered[:PAST], WEDNESDAY, 336, ROME)
    assert 0.85 <= np.mean((forecast.low <= metered[PAST:]) & (metered[PAST:] <= forecast.high)) <= 0.95


@given(st.lists(st.floats(0, 1e6) | st.just(np.nan), max_size=120), st.integers(0, 10**6), st.integers(1, 60))
def test_any_history_gives_an_ordered_band(readings, minutes, hours):
    forecast = forecast_demand(np.array(readings), WEDNESDAY + timedelta(minutes=minutes), hours, ROME)
    assert len(forecast.median) == hours
    if np.isnan(readings).all():
        assert np.isnan(forecast.median).all()
    else:
        assert ((forecast.low >= 0) & (forecast.low <= forecast.median) & (forecast.median <= forecast.high)).all()


def test_the_command_keeps_columns_and_units_and_ignores_the_future(tmp_path):
    true, metered = town(WEDNESDAY)
    outputs = []
    for future in (1, 50):
        lines = ["Zeit;Nord (m³/h);=Süd"]
        for hour, value in enumerate(metered, -PAST):
            cell = f"{value * (future if hour >= 0 else 1):.2f}".replace(".", ",")
            lines += [
                f"{(WEDNESDAY + timedelta(hours=hour, minutes=m)).astimezone(ROME):%d.%m.%Y %H:%M};{cell};"
                for m in (0, 30)
            ]
        (tmp_path / "history.csv").write_text("\n".join(lines), encoding="cp1252")
        flags = [
            "--timezone",
            "Europe/Rome",
            "--start",
            "2027-06-02T00:00",
            "--hours",
            "30",
            "--holidays",
            "none",
            "--csv",
            "out.csv",
        ]
        subprocess.run(
            [sys.executable, "-m", "controller", "forecast", "history.csv", *flags],
            cwd=tmp_path,
            check=True,
            capture_output=True,
        )
        outputs.append(list(csv.reader((tmp_path / "out.csv").read_text(encoding="utf-8").splitlines())))
    header, *rows = outputs[0]
    assert outputs[0] == outputs[1]
    assert (header, rows[0][0], rows[0][2]) == (["time", "Nord (m³/h)", "'=Süd"], "2027-06-01T22:00:00+00:00", "")
    assert [float(row[1]) for row in rows] == pytest.approx(true[PAST : PAST + 30], abs=1.5)
