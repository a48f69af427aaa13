"""The district meters' flows in each slot, less those that the tanks' levels contradict."""

from collections.abc import Iterator

import numpy as np

from controller.estimation.measurement_log import MeasurementLog
from controller.estimation.mhe.linearization import SLOT_S
from controller.estimation.mhe.residuals import Equations, Residuals, stacked
from controller.estimation.mhe.solver import least_squares, robust_weights
from controller.network.conditions import HOUR_S
from controller.network.series import Floats

_LOOSE = 0.01  # the weight left to the expected demand, so that the levels alone give it
_CONTRADICTION_SDS = 3.0
_TOLERANCE = 0.05  # of the mean demand behind the meter


def valid_flows_lps(equations: Equations, log: MeasurementLog, known: Residuals) -> dict[str, Floats]:
    """Each meter's valid flow by slot, or NaN. `known` is the arrival cost and the tanks' residuals.

    Where a meter and the levels disagree, the one that is nearer the usual demand is used.
    """
    zone_map, flows_lps = equations.unknowns.zone_map, _slot_flows_lps(equations, log)
    if not flows_lps:
        return {}
    deviations = stacked(equations.demand_residuals({}))

    def loosened(zones: list[int]) -> Residuals:
        by_zone = np.where(np.isin(np.arange(len(zone_map.zones)), zones), _LOOSE, 1.0)
        return stacked([known, deviations.scaled(np.tile(by_zone, equations.slots))])

    metered = sorted({zone for meter in flows_lps for zone in zone_map.meters[meter]})
    weights = robust_weights(loosened(metered))
    demands = [equations.demand(slot) for slot in range(equations.slots)]
    for meter, read_lps in flows_lps.items():
        zones = list(zone_map.meters[meter])
        mean, covariance = least_squares(loosened(zones).scaled(weights))
        rows, usual_lps = np.array([demand[zones].sum(axis=0) for demand in demands]), equations.usual_lps[zones].sum(0)
        wrong = np.zeros(equations.slots, dtype=bool)
        for slots in _runs(np.flatnonzero(np.isfinite(read_lps)).tolist()):
            row, meter_lps, expected_lps = rows[slots].mean(axis=0), read_lps[slots].mean(), usual_lps[slots].mean()
            levels_lps, sd_lps = row @ mean, np.sqrt(row @ covariance @ row)
            if abs(meter_lps - levels_lps) > _CONTRADICTION_SDS * sd_lps + _TOLERANCE * zone_map.mean_lps[zones].sum():
                wrong[slots] |= abs(meter_lps - expected_lps) > abs(levels_lps - expected_lps)
        read_lps[wrong] = np.nan
    return flows_lps


def _slot_flows_lps(equations: Equations, log: MeasurementLog) -> dict[str, Floats]:
    flows_lps: dict[str, Floats] = {}
    for meter, zones in equations.unknowns.zone_map.meters.items():
        times_s, read_lps = np.array(log.metered_lps.get(meter, ())).reshape(-1, 2).T
        slots = np.searchsorted(equations.edges_s, times_s, side="right") - 1
        for slot in np.flatnonzero(~equations.gaps.zones[:, list(zones)].any(axis=1)):
            if slot in slots:
                flows_lps.setdefault(meter, np.full(equations.slots, np.nan))[slot] = np.median(read_lps[slots == slot])
    return flows_lps


def _runs(slots: list[int]) -> Iterator[list[int]]:
    """Each slot, each hour and the whole window: a large error shows soonest, and a small one needs time."""
    for length in sorted({1, HOUR_S // SLOT_S, len(slots)}):
        yield from (slots[first : first + length] for first in range(len(slots) - length + 1))
