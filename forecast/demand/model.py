"""Forecasts one district's hourly demand, with a 90% band, from its own history.

Exponential smoothing gives a baseline. A least-absolute-deviations regression, fitted to the baseline's errors on every
earlier day, then corrects it for the last hours, the calendar and the weather.
"""

from collections.abc import Container
from dataclasses import dataclass
from datetime import date, datetime, tzinfo

import numpy as np

from forecast.demand.day_grid import SATURDAY, DayGrid, Floats, Ints, day_grid
from forecast.demand.smoothing import SeasonalBaseline, fit_baseline

MOST_HISTORY_HOURS = 3 * 366 * 24
_MEMORY_DAYS = 240.0  # the half-life of a day's weight in the regression
_BAND_DAYS = 70
_RIDGE = 0.6
_REWEIGHTINGS = 6
_FEW_ERRORS = 72  # with fewer, the band leans on the default
_DEFAULT_BAND = 0.25
_OUT_OF_SAMPLE = 1.06


@dataclass(frozen=True)
class Weather:
    """Hourly from the history's first hour, into the forecast as far as it is known. Units do not matter."""

    temperature: Floats | None = None
    rainfall: Floats | None = None


@dataclass(frozen=True)
class QuantileForecast:
    """For each hour: the median, and the 5% and 95% quantiles."""

    median: Floats
    low: Floats
    high: Floats


def forecast_demand(
    history: Floats,
    start: datetime,
    hours: int,
    zone: tzinfo,
    holidays: Container[date] = (),
    weather: Weather | None = None,
) -> QuantileForecast:
    """`history` is hourly and ends at `start`, with NaN in its gaps. With no reading at all, the forecast is NaN."""
    history = np.where(np.isfinite(history), history, np.nan)
    readings = history[~np.isnan(history)]
    if not readings.size:
        return QuantileForecast(*np.full((3, hours), np.nan))
    skipped = max(int(np.argmax(~np.isnan(history))), len(history) - MOST_HISTORY_HOURS)
    past, recent = len(history) - skipped, readings[-24 * 28 :]
    centre, size = float(np.median(recent)), float(np.median(np.abs(recent)) or np.abs(recent).mean() or 1e-9)
    days = day_grid(start, past, hours, zone, holidays)
    demand = 1 + (days.laid(history[skipped:]) - centre) / size
    baseline = fit_baseline(demand, days)
    weather_features = _weather_features(weather or Weather(), skipped, days)
    table = np.zeros((3, *demand.shape))
    for lead in range(len(demand) - days.today):
        table[:, days.today + lead] = _forecast_day(demand, days, baseline, weather_features, lead)
    median, low, high = centre + size * (table.reshape(3, -1)[:, days.cells[past:]] - 1)
    floor = 0 if np.quantile(readings, 0.02) >= 0 else -np.inf
    return QuantileForecast(*np.maximum([median, low, high], floor))


def _forecast_day(
    demand: Floats, days: DayGrid, baseline: SeasonalBaseline, weather_features: list[Floats], lead: int
) -> Floats:
    """The median, low and high for the day `lead` days ahead, learnt from forecasts as far ahead on earlier days."""
    guess, terms, defaults = _features(days, baseline, weather_features, lead)
    origins = np.arange(max(days.today - lead, 0))
    residuals = demand[origins + lead] - guess[origins]
    usable = ~np.isnan(residuals) & (origins[:, None] >= 2)
    ages = np.broadcast_to(days.today - origins[:, None], residuals.shape)[usable]
    inputs, residuals, errors = terms[origins][usable], residuals[usable], baseline.error[origins][usable]
    factors = _least_absolute(inputs, residuals, errors, 0.5 ** (ages / _MEMORY_DAYS), defaults)
    median = guess[-1] + terms[-1] @ factors
    scores = ((residuals - inputs @ factors) / errors)[-24 * _BAND_DAYS :]
    default = _DEFAULT_BAND * np.array([[-1], [1]]) * np.maximum(np.abs(median), 0.3)
    learnt = _OUT_OF_SAMPLE * np.quantile(scores, [[0.05], [0.95]]) * baseline.error[-1] if scores.size else default
    trust = scores.size**2 / (scores.size**2 + _FEW_ERRORS**2)
    low, high = median + trust * learnt + (1 - trust) * default
    return np.array([median, np.minimum(low, median), np.maximum(high, median)])


def _least_absolute(inputs: Floats, residuals: Floats, errors: Floats, weights: Floats, defaults: Floats) -> Floats:
    """Least absolute deviations by iteratively reweighted least squares, shrunk towards the defaults."""
    if not len(residuals):
        return defaults
    usual = float(errors.mean())
    ridge = np.diag(_RIDGE * 24 * (np.abs(inputs).mean(axis=0) + usual) ** 2 / usual)
    factors = defaults
    for _ in range(_REWEIGHTINGS):
        weighted = inputs.T * (weights / np.maximum(np.abs(residuals - inputs @ factors), 0.3 * errors))
        factors = defaults + np.linalg.solve(weighted @ inputs + ridge, weighted @ (residuals - inputs @ defaults))
    return factors


def _features(
    days: DayGrid, baseline: SeasonalBaseline, weather_features: list[Floats], lead: int
) -> tuple[Floats, Floats, Floats]:
    """For a forecast made at the start of each day up to today: the first guess, its corrections and their defaults."""
    origins, hours = np.arange(days.today + 1), np.arange(24)
    target = origins + lead

    def on_the_day(by_weekday: Floats, weekday: Ints) -> Floats:
        return by_weekday[origins[:, None], weekday, hours]

    weekday = days.weekday[target]
    effect, (quick, level, slow) = on_the_day(baseline.effects, weekday), baseline.levels.transpose(1, 0, 2)
    guess = level + effect
    shape, surprises = guess / np.maximum(np.abs(guess).mean(axis=1, keepdims=True), 0.1), baseline.surprises
    ahead = 24 * lead + hours
    same_day = on_the_day(baseline.same_day, weekday) - guess
    is_weekend = 1.0 * (weekday >= SATURDAY)
    terms: list[tuple[Floats, float]] = [
        (surprises[:, -1:] * np.exp(-ahead / 1.5), 0.4),
        (surprises[:, -3:].mean(axis=1, keepdims=True) * np.exp(-ahead / 6), 0.2),
        (np.median(surprises[:, -8:], axis=1, keepdims=True) * np.exp(-ahead / 24), 0.1),
        (np.median(surprises, axis=1, keepdims=True) * np.ones(24), 0.1),
        (surprises, 0.0),
        (surprises * (is_weekend == 1.0 * (days.weekday[np.maximum(origins - 1, 0)] >= SATURDAY)), 0.0),
        (effect - on_the_day(baseline.kinds, weekday), 0.0),
        (effect * days.is_holiday[target], 0.0),
        ((baseline.effects[:, SATURDAY] - effect) * days.is_holiday[target], 0.0),
        ((baseline.effects[:, SATURDAY] - effect) * days.is_bridge[target], 0.3),
        ((baseline.effects[:, SATURDAY] - effect) * days.is_eve[target], 0.0),
        (0.1 * shape * days.is_holiday[target], 0.0),
        (same_day * is_weekend, 0.0),
        (_smoothed(guess) - guess, 0.0),
        (0.03 * shape, 0.0),
    ]
    # A level that has moved all day says more than one that has moved in a single hour.
    for change, default in ((quick - level, 0.2), (slow - level, 0.1), (same_day, 0.1)):
        terms += [(change, default), (_smoothed(change), 0.0), (change.mean(axis=1, keepdims=True) * shape, 0.0)]
    parts_of_day = [np.maximum(np.cos((days.hour - middle) * np.pi / 12), 0) ** 2 for middle in (2, 8, 14, 20)]
    for series in weather_features:
        unusual = np.nan_to_num(series[target] - _recent(series)[origins])
        terms += [(0.03 * unusual * part, 0.0) for part in parts_of_day]
        before = np.nan_to_num(series[np.maximum(origins - 1, 0)] - _recent(series)[origins])
        terms.append((0.03 * before, 0.0))
    return guess, np.stack([term for term, _ in terms], axis=2), np.array([default for _, default in terms])


def _smoothed(by_hour: Floats) -> Floats:
    return (np.roll(by_hour, 1, axis=1) + by_hour + np.roll(by_hour, -1, axis=1)) / 3


def _recent(series: Floats) -> Floats:
    """For each day, the mean of the week before it, which is about what the running means have absorbed."""
    totals, counts = (
        np.vstack([np.zeros((8, 24)), part]).cumsum(axis=0) for part in (np.nan_to_num(series), ~np.isnan(series))
    )
    known = counts[7:-1] - counts[:-8]
    return np.where(known > 0, (totals[7:-1] - totals[:-8]) / np.maximum(known, 1), np.nan)


def _weather_features(weather: Weather, skipped: int, days: DayGrid) -> list[Floats]:
    """Warmth, heat, and wet ground, which counts for more when it is warm. Each is in units of its own spread."""
    terms, heat = [], None
    if weather.temperature is not None and np.isfinite(temperature := weather.temperature[skipped:]).any():
        warmth = (temperature - np.nanmedian(temperature)) / (np.nanstd(temperature) or 1)
        heat = np.maximum(_fading(warmth, 12), 0)
        terms += [3 * warmth, 3 * np.maximum(warmth, 0), 3 * heat]
    if weather.rainfall is not None and (rainfall := weather.rainfall[skipped:])[rainfall > 0].size:
        showers = np.sqrt(np.maximum(rainfall, 0) / np.median(rainfall[rainfall > 0]))
        for hours in (2, 36):
            wet = np.tanh(_fading(showers, hours) * hours / 3)
            terms += [2 * wet] + ([] if heat is None or len(heat) != len(wet) else [2 * wet * heat])
    return [days.laid(term) for term in terms]


def _fading(hourly: Floats, hours: float) -> Floats:
    """The mean of the last hours, each weighing less than the next."""
    kernel, known = np.exp(-np.arange(int(5 * hours)) / hours), ~np.isnan(hourly)
    totals, weights = (np.convolve(part, kernel)[: len(hourly)] for part in (np.nan_to_num(hourly), 1.0 * known))
    return np.where(known, totals / np.maximum(weights, 1e-9), np.nan)
