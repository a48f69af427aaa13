"""Range checks on forecasts, prices and measured flows and powers. Each returns what is wrong, or None."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import cache

import numpy as np
from numpy.typing import NDArray

from controller.estimation.interface import ExternalDemandForecast
from controller.network.conditions import DAY_S, PatternClock, drawn_lps, pattern_grid_s, pattern_periods
from controller.network.series import Floats
from controller.site.influence import Rating
from controller.site.model import Site

_JUDGED_S = 7 * DAY_S  # of a forecast, from its start
_SHORT_S, _SHORT_ALLOWANCE = 12 * 3600, 2  # a few night hours may lie twice as far below a coarse pattern
_MATERIAL = 0.25  # of the mean demand of the zones that a forecast covers; a smaller difference does no harm
_MOST_PEAK = 10  # times the file's peak, for any one value
_MOST_PRICE_RATIO = 50  # of typical prices; cents for euros is 100
_MOST_SPIKE_RATIO = 2000  # of one price to the typical one; scarcity prices have reached some hundreds
_LEAST_PRICES_S = 6 * 3600  # a shorter series may be all spike
_MOST_OF_RATING = 3.0
_UNITS = {"m³/h": 3.6, "US gallons a minute": 15.85, "L/min": 60, "m³/d": 86.4, "Ml/d": 0.0864, "m³/s": 0.001}


def forecast_fault(site: Site, forecasts: Mapping[str, ExternalDemandForecast], learnt_factor: float) -> str | None:
    """Compares each series, and all together, with the file's demand and with that times the learnt factor."""
    network, rows = site.network, []
    day = np.arange(max(DAY_S // network.times.pattern_step_s, 1))
    zones = [(set(zone), float(drawn_lps(network, zone, day).mean())) for zone in site.zones.values()]

    @cache
    def grid(start: datetime, span_s: int) -> tuple[NDArray[np.int64], Floats]:
        """The file's pattern periods over that span, and the seconds for which each holds."""
        clock = PatternClock(start.replace(second=0, microsecond=0), site.settings.timezone)
        grid_s = pattern_grid_s(network, clock, span_s)
        return pattern_periods(network, clock, grid_s[:-1]), np.diff(np.clip(grid_s.astype(float), 0, span_s))

    for name, forecast in forecasts.items():
        count = max(min(len(forecast.flow_lps), _JUDGED_S // forecast.step_s), 1)
        span_s = min(count * forecast.step_s, _JUDGED_S)
        periods, seconds = grid(forecast.start, span_s)
        flows_lps = drawn_lps(network, forecast.junctions, periods)
        zone_lps = min((lps for zone, lps in zones if zone.issuperset(forecast.junctions)), default=zones[-1][1])
        mean_lps, file_lps = float(np.mean(forecast.flow_lps[:count])), float(flows_lps @ seconds / span_s)
        rows.append((f"'{name[:80]}'", mean_lps, file_lps, zone_lps, span_s))
        most_lps = _MOST_PEAK * max(flows_lps.max(), zone_lps) * max(learnt_factor, 1)
        if zone_lps and (peak_lps := max(forecast.flow_lps)) > most_lps:
            return f"'{name[:80]}' reaches {peak_lps:.4g} L/s, where the network file's peak is {flows_lps.max():.4g}"
    if len(rows) > 1:
        _, means_lps, files_lps, zones_lps, spans_s = zip(*rows, strict=True)
        rows.append(("the sum of its series", sum(means_lps), sum(files_lps), max(zones_lps), max(spans_s)))
    tolerance = site.settings.demand.forecast_tolerance
    for what, mean_lps, file_lps, zone_lps, span_s in rows:
        low_lps = min(learnt_factor, 1) * file_lps / tolerance / (_SHORT_ALLOWANCE if span_s < _SHORT_S else 1)
        high_lps = max(learnt_factor, 1) * file_lps * tolerance
        if zone_lps and not low_lps <= mean_lps <= high_lps and abs(mean_lps - file_lps) > _MATERIAL * zone_lps:
            units = [unit for unit, ratio in _UNITS.items() if 0.7 * file_lps < mean_lps / ratio < 1.4 * file_lps]
            hint = f", as if it were in {' or '.join(units)}" if units else ""
            return f"{what} averages {mean_lps:.4g} L/s, where the network file has {file_lps:.4g}{hint}"
    return None


def price_fault(site: Site, prices: Sequence[float], step_s: int, earlier: Sequence[float]) -> str | None:
    """`earlier` are the prices that are known already, from the site's own tariff and from the broker."""
    if not prices:
        return None
    if bounds := site.settings.tariff.price_range:
        outside = [price for price in prices if not bounds[0] <= price <= bounds[1]]
        return f"{outside[0]:g} is outside price_range, {bounds[0]:g} to {bounds[1]:g}" if outside else None
    sizes, usual = np.abs(prices), _typical(earlier)
    typical = _typical(prices)
    if sizes.max() > _MOST_SPIKE_RATIO * (usual or np.inf):
        return f"one price is {sizes.max():g}, where {usual:g} is usual"
    is_long = len(prices) * step_s >= _LEAST_PRICES_S
    if usual and is_long and (typical > _MOST_PRICE_RATIO * usual or 0 < sizes.max() < usual / _MOST_PRICE_RATIO**1.5):
        return f"they are about {typical:g} a kWh, where {usual:g} is usual"
    return None


def _typical(prices: Sequence[float]) -> float:
    """The upper quartile of their sizes, which hours at about zero do not move."""
    return float(np.quantile(np.abs(prices), 0.75, method="lower")) if len(prices) else 0.0


def pump_reading_fault(rating: Rating, quantity: str, value: float) -> str | None:
    rated, unit = (rating.flow_lps, "L/s") if quantity == "flow" else (rating.power_kw, "kW")
    if not rated or -rated <= value <= _MOST_OF_RATING * rated:
        return None
    return f"its {quantity} read {value:,.6g} {unit}, where the network file gives it about {rated:.3g}"


def meter_limits_lps(site: Site) -> dict[str, float]:
    """By flow meter: the most that it can plausibly read, with a burst as large as the whole network's demand."""
    network = site.network
    periods = np.arange(max(7 * DAY_S // network.times.pattern_step_s, 1))
    total_lps = drawn_lps(network, network.customers, periods).max() if site.flow_meters else 0.0
    return {
        name: float(2 * drawn_lps(network, junctions, periods).max() + total_lps) or np.inf
        for name, junctions in site.flow_meters.items()
    }
