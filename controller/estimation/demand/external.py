"""Combines external forecasts, by junction, zone or total, with the estimator's own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controller.estimation.interface import ExternalDemandForecast
from controller.estimation.zones import ZoneMap
from controller.network.series import Floats, StepSeries


@dataclass(frozen=True)
class Parts:
    """The zones, cut so that each forecast covers a part wholly or not at all. Arrays are part × slot."""

    junctions: list[tuple[str, ...]]
    zones: NDArray[np.int64]  # each part's; −1 for junctions that draw nothing in the file
    flow_lps: Floats
    is_given: NDArray[np.bool_]

    def by_zone(self, values: Floats, zones: int) -> Floats:
        return np.asarray((self.zones == np.arange(zones)[:, None]) @ values)


def overlay(zone_map: ZoneMap, edges_s: Floats, own_lps: Floats, forecasts: Sequence[ExternalDemandForecast]) -> Parts:
    """The combined forecast. A narrow forecast is used as it is. A wider one is shared among its other parts."""
    ranked = sorted(forecasts, key=lambda forecast: (len(forecast.junctions), -forecast.received.timestamp()))
    cut = _cut(zone_map, ranked)
    junctions, zones = [tuple(part) for part in cut.values()], np.array([zone for zone, _ in cut], dtype=np.int64)
    flow_lps = _shared_out(zone_map, edges_s, own_lps, junctions, zones)
    is_given = np.zeros(flow_lps.shape, dtype=bool)
    members: dict[int, list[int]] = {}
    for part, (_, ranks) in enumerate(cut):
        for rank in ranks:
            members.setdefault(rank, []).append(part)
    for rank, parts in sorted(members.items()):
        given_lps = _sampled(ranked[rank], edges_s)
        free = ~is_given[parts] & np.isfinite(given_lps)
        rest_lps = np.maximum(given_lps - (flow_lps[parts] * is_given[parts]).sum(axis=0), 0)
        weights = (flow_lps[parts] + 1e-9 * (zones[parts, None] >= 0) + 1e-18) * free
        shares = np.divide(weights, weights.sum(axis=0), out=np.zeros_like(weights), where=free)
        flow_lps[parts] = np.where(free, shares * rest_lps, flow_lps[parts])
        is_given[parts] |= free
    return Parts(junctions, zones, flow_lps, is_given)


def _cut(
    zone_map: ZoneMap, forecasts: Sequence[ExternalDemandForecast]
) -> dict[tuple[int, tuple[int, ...]], list[str]]:
    """The junctions, by their zone and the forecasts that cover them."""
    zone_of = {junction: zone for zone, junctions in enumerate(zone_map.zones.values()) for junction in junctions}
    covering: dict[str, list[int]] = {junction: [] for junction in zone_of}
    for rank, forecast in enumerate(forecasts):
        for junction in zone_map.network.junctions.keys() & forecast.junctions:
            covering.setdefault(junction, []).append(rank)
    cut: dict[tuple[int, tuple[int, ...]], list[str]] = {}
    for junction in sorted(covering):
        cut.setdefault((zone_of.get(junction, -1), tuple(covering[junction])), []).append(junction)
    return cut


def _shared_out(
    zone_map: ZoneMap, edges_s: Floats, own_lps: Floats, junctions: list[tuple[str, ...]], zones: NDArray[np.int64]
) -> Floats:
    weights = zone_map.file_lps(edges_s, junctions) + 1e-9
    flow_lps = np.zeros_like(weights)
    for zone, zone_lps in enumerate(own_lps):
        flow_lps[zones == zone] = zone_lps * (weights[zones == zone] / weights[zones == zone].sum(axis=0))
    return flow_lps


def _sampled(forecast: ExternalDemandForecast, edges_s: Floats) -> Floats:
    """Its mean in each slot whose middle it reaches, and NaN in the others."""
    start_s, count = int(forecast.start.timestamp()), len(forecast.flow_lps)
    if not count:
        return np.full(len(edges_s) - 1, np.nan)
    series = StepSeries(tuple(range(start_s, start_s + count * forecast.step_s, forecast.step_s)), forecast.flow_lps)
    middles_s = (edges_s[:-1] + edges_s[1:]) / 2
    return np.where(
        (middles_s >= start_s) & (middles_s < start_s + count * forecast.step_s), series.means(edges_s), np.nan
    )
