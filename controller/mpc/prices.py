"""The price forecast for each pump, from bands, price files, the market and the network file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from controller.mpc.interval_rows import DAYS_BACK, estimated, published
from controller.network.conditions import DAY_S, PatternClock, file_prices
from controller.network.model import Network
from controller.network.series import StepSeries
from controller.site.data_files import PriceRow, SiteData, read_data
from controller.site.model import MAIN_METER, Site
from controller.site.settings.tariffs import TariffSettings
from controller.site.settings.time_windows import local_series
from controller.timing import utc


@dataclass(frozen=True)
class PriceForecast:
    """The prices over a horizon, and notices about those that were estimated."""

    prices: Mapping[str, StepSeries]  # by pump
    estimated_from: datetime | None  # the first time that has no published price
    notices: tuple[str, ...]


def site_prices(site: Site, start: datetime, horizon_s: int) -> Mapping[str, StepSeries]:
    """By pump, from the site's own tariff and files."""
    return price_pumps(site, read_data(site), (), start, horizon_s).prices


def price_pumps(
    site: Site,
    data: SiteData,
    market: Sequence[PriceRow],
    start: datetime,
    horizon_s: int,
    planned_s: int | None = None,
) -> PriceForecast:
    """Estimates are noticed only within `planned_s`, if that is given."""
    prices, unpublished_s = _pattern_prices(site, data, start, horizon_s)
    by_meter = {}
    for name, meter in site.power_meters.items():
        takes_market = name == MAIN_METER if meter.tariff.market is None else meter.tariff.market
        sources = [data.prices.get(name, ()), market if takes_market else ()]
        by_meter[name] = _meter_prices(site, meter.tariff, [rows for rows in sources if rows], start, horizon_s)
    tariffed, gaps_s, notices = dict[str, StepSeries](), list[int](), list(data.notices)
    for name, meter in site.power_meters.items():
        if meter.pumps and (found := by_meter[name] or by_meter[MAIN_METER]):
            tariffed |= dict.fromkeys(meter.pumps, found[0])
            gaps_s += [] if found[1] is None else [found[1]]
    gaps_s += [unpublished_s] if unpublished_s is not None and prices.keys() - tariffed.keys() else []
    gaps_s = [gap_s for gap_s in gaps_s if gap_s < (planned_s or horizon_s)]
    if not site.network.has_prices and (unpriced := [pump for pump in prices if pump not in tariffed]):
        if tariffed:
            like = next(iter(tariffed))
            tariffed |= dict.fromkeys(unpriced, tariffed[like])
            notices.append(f"{', '.join(unpriced)}: no price is given, so that of {like} is used. Add a [tariff].")
        else:
            notices.append("No prices are given, so the plan is for the least energy.")
    estimated_from = start + timedelta(seconds=min(gaps_s)) if gaps_s else None
    if estimated_from:
        notices.append(f"Prices are not all published from {site.local_text(estimated_from)}; the rest are estimates.")
    return PriceForecast(prices | tariffed, estimated_from, tuple(notices))


def _pattern_prices(
    site: Site, data: SiteData, start: datetime, horizon_s: int
) -> tuple[dict[str, StepSeries], int | None]:
    """The network file's prices, and the time of the first that is not published."""
    network, zone = site.network, site.settings.timezone
    prices = file_prices(network, PatternClock(start, zone), horizon_s)
    if not data.published_s or not (pumps := market_priced(network)):
        return prices, None
    until_s = int(data.published_s[1])
    from_s = max(int(data.published_s[0]), until_s - DAYS_BACK * DAY_S)
    known = file_prices(network, PatternClock(utc(from_s), zone), until_s - from_s)
    times_s = np.arange(0, horizon_s, 60)
    later_s = times_s[times_s + start.timestamp() >= until_s]
    forecasts: dict[StepSeries, StepSeries] = {}
    for pump in pumps:
        if (past := known[pump].until(until_s - from_s - 1)) not in forecasts:
            ends_s = [*past.times_s[1:], until_s - from_s]
            rows = [(from_s + a, from_s + b, price) for (a, price), b in zip(past.points(), ends_s, strict=True)]
            values = prices[pump].sample(times_s)
            values[len(times_s) - len(later_s) :] = estimated(
                site.zone, [rows], later_s.astype(float) + start.timestamp(), is_weekly=True
            )
            forecasts[past] = StepSeries.sampled(times_s, values)
        prices[pump] = forecasts[past]
    return prices, int(later_s[0]) if len(later_s) else None


def market_priced(network: Network) -> list[str]:
    """The pumps whose price pattern is longer than a week. That is no tariff, but a record of a market."""
    return [
        pump.id
        for pump in network.pumps.values()
        if pump.price_pattern and len(network.patterns[pump.price_pattern]) * network.times.pattern_step_s > 7 * DAY_S
    ]


def _meter_prices(
    site: Site, tariff: TariffSettings, sources: list[Sequence[PriceRow]], start: datetime, horizon_s: int
) -> tuple[StepSeries, int | None] | None:
    """The prices and the time of the first that is not published. Of the sources, the later holds."""
    own = _banded(site, tariff, start, horizon_s) if tariff.band or tariff.price is not None else None
    if tariff.urdb:
        own = local_series(tariff.urdb.price, start, site.settings.timezone, horizon_s, ())
    if not sources:
        return (own, None) if own else None
    times_s = np.arange(0, horizon_s, 60)
    moments_s = times_s.astype(float) + start.timestamp()
    prices = tariff.market_factor * published(sources, moments_s)
    gaps = np.isnan(prices)
    if own and not tariff.add_bands:
        prices[gaps] = own.sample(times_s[gaps])
    else:
        prices[gaps] = tariff.market_factor * estimated(site.zone, sources, moments_s[gaps], is_weekly=True)
        prices += own.sample(times_s) if own else 0
    return StepSeries.sampled(times_s, prices), int(times_s[gaps][0]) if gaps.any() else None


def _banded(site: Site, tariff: TariffSettings, start: datetime, horizon_s: int) -> StepSeries:
    # The site's checks find gaps between bands. One that they could not foresee costs the most, and never nothing.
    otherwise = max(band.price for band in tariff.band) if tariff.price is None else tariff.price

    def price_at(local: datetime) -> float:
        return next((band.price for band in reversed(tariff.band) if band.holds(local, site.holidays)), otherwise)

    return local_series(price_at, start, site.settings.timezone, horizon_s, tariff.band)
