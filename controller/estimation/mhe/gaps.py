"""The parts of a window in which a tank's water balance or a station's flow is not known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controller.estimation.evidence import ValidReadings
from controller.estimation.measurement_log import Points, settled_reading
from controller.estimation.mhe.linearization import EstimationWindow
from controller.estimation.zones import ZoneMap, affected_by
from controller.network.series import Floats

_PLAUSIBLE_FLOW = 0.5, 1.5  # of the model's


@dataclass(frozen=True)
class Gaps:
    steps_s: Sequence[Sequence[float]]  # by tank
    balances: NDArray[np.bool_]  # slot × tank: the rise in its reading says nothing of any flow
    zones: NDArray[np.bool_]  # slot × zone: nothing is learnt of its demand
    stations: NDArray[np.bool_]  # slot × station: it may have delivered anything
    pump_lps: Floats  # span × pump: the measured flow, and NaN where there is no valid one


def find_gaps(
    zone_map: ZoneMap, window: EstimationWindow, evidence: ValidReadings, steps_s: Mapping[str, Sequence[float]]
) -> Gaps:
    """The gaps left by steps, by tanks out of service, and by pumps that run and measure far too little flow."""
    tanks, starts_s, ends_s = zone_map.network.tanks, window.edges_s[:-1], window.edges_s[1:]
    balances, zones, stations = (
        np.zeros((len(starts_s), len(parts)), dtype=bool) for parts in (tanks, zone_map.zones, zone_map.stations)
    )
    for index, tank in enumerate(tanks):
        for time_s in steps_s[tank]:
            balances[:, index] |= (starts_s < time_s) & (time_s <= ends_s)
        for from_s, until_s in evidence.isolated_s[tank]:
            if (slots := np.flatnonzero((starts_s < until_s) & (from_s < ends_s))).size:
                affected = affected_by(zone_map, tank)
                for gap, parts in ((balances, affected.tanks), (zones, affected.zones), (stations, affected.stations)):
                    gap[slots[:, None], np.array(parts, dtype=int)] = True
    pump_lps = measured_by_span(zone_map, window, evidence.log.pump_flows_lps)
    too_low, too_high = pump_lps < _PLAUSIBLE_FLOW[0] * window.pump_lps, pump_lps > _PLAUSIBLE_FLOW[1] * window.pump_lps
    for index, pumps in enumerate(zone_map.stations):
        columns = [column for column, pump in enumerate(zone_map.network.pumps) if pump in pumps]
        # Too high a flow can only be the meter's fault. Too low a flow may be the pump's.
        stations[window.span_slots[too_low[:, columns].any(axis=1)], index] = True
        pump_lps[np.ix_(stations[window.span_slots, index], columns)] = np.nan
    return Gaps([steps_s[tank] for tank in tanks], balances, zones, stations, np.where(too_high, np.nan, pump_lps))


def measured_by_span(zone_map: ZoneMap, window: EstimationWindow, readings: Mapping[str, Points]) -> Floats:
    """Each pump's median reading in each span in which the model runs it, or NaN: (spans, pumps)."""
    measured, edges_s = np.full(window.pump_lps.shape, np.nan), window.span_edges_s.tolist()
    for index, pump in enumerate(zone_map.network.pumps):
        for span in np.flatnonzero(window.pump_lps[:, index] > 0).tolist():
            measured[span, index] = settled_reading(readings.get(pump, ()), edges_s[span], edges_s[span + 1])
    return measured
