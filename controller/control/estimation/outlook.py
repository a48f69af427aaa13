"""Our own forecast of one zone: the file's pattern corrected, or the zone's own shape where that does better."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.control.estimation import bursts, tracking
from controller.control.estimation.equations import DEVIATION_TIME_S
from controller.control.estimation.estimate import Source
from controller.control.estimation.layout import HOUR_S, Layout, swing_lps
from controller.control.estimation.memory import ZoneMemory
from controller.control.estimation.window import SLOT_S
from controller.network.series import Floats

_SLOTS_AN_HOUR = HOUR_S // SLOT_S
_TRUE_PATTERN = 0.015  # a pattern whose error over the last day is less is left as it is
_LARGEST_DEVIATION = 1.0


@dataclass(frozen=True)
class Grid:
    """Slots in whole hours, from the start of the present hour."""

    now_s: int
    hours: int

    @property
    def hour(self) -> int:
        return self.now_s // HOUR_S

    @cached_property
    def edges_s(self) -> Floats:
        return self.hour * HOUR_S + np.arange(self.hours * _SLOTS_AN_HOUR + 1.0) * SLOT_S

    @cached_property
    def leads_s(self) -> Floats:
        return np.maximum(self.edges_s[:-1] + SLOT_S / 2 - self.now_s, 0)

    def seconds_within(self, span_s: int) -> Floats:
        """How much of each slot lies between now and that many seconds on."""
        return np.diff(np.clip(self.edges_s, self.now_s, self.now_s + span_s))


def hourly(slot_values: Floats) -> Floats:
    return np.asarray(slot_values.reshape(-1, _SLOTS_AN_HOUR).mean(axis=1))


def by_slot(hourly_values: Floats) -> Floats:
    return np.repeat(hourly_values, _SLOTS_AN_HOUR)


@dataclass(frozen=True)
class Outlook:
    """By slot."""

    source: Source
    flow_lps: Floats


class ZoneForecaster:
    def __init__(self, layout: Layout, grid: Grid, zone: ZoneMemory, file_lps: Floats, mean_lps: float) -> None:
        self._layout, self._grid, self._zone, self._file_lps, self._mean_lps = layout, grid, zone, file_lps, mean_lps

    def outlook(self, hours: bursts.Hours, factor: float, deviation: float) -> Outlook:
        """`hours` reach from the oldest that is kept to the end of the grid."""
        now = self._grid.hour - hours.first
        is_bursting = bool(self._zone.losses) and self._zone.losses[-1].until_hour is None
        if not is_bursting and _pattern_holds(hours, now, factor + deviation):
            return Outlook("patterns", self._file_lps)
        flow_lps = self._best(
            {"corrected": self._corrected_lps(factor, deviation), "shaped": self._shaped_lps(hours, now)}
        )
        if is_bursting:
            usual_lps = bursts.usual_lps(hours, self._zone.losses, self._zone.losses[-1].from_hour)
            flow_lps = np.maximum(flow_lps, by_slot(usual_lps[now:]) + self._zone.losses[-1].flow_lps)
        return Outlook("learnt", flow_lps)

    def _best(self, methods: Mapping[str, Floats]) -> Floats:
        """The forecast of the method that has erred least of late; the first, until they have been scored."""
        errors = {}
        for name, flow_lps in methods.items():
            tracking.note(self._zone, name, self._grid.hour, hourly(flow_lps))
            errors[name] = tracking.overall_error(self._zone, name)
        return methods[min(errors, key=errors.__getitem__)]

    def _shaped_lps(self, hours: bursts.Hours, now: int) -> Floats:
        """What the zone has usually drawn at each local hour, with the last hour's difference from it fading out."""
        usual_lps = bursts.usual_lps(hours, self._zone.losses, self._grid.hour)
        surprise_lps = min(
            np.nan_to_num(hours.demand_lps[now - 1] - usual_lps[now - 1]), _LARGEST_DEVIATION * usual_lps.mean()
        )
        fading_lps = surprise_lps * np.exp(-(self._grid.leads_s + HOUR_S / 2) / DEVIATION_TIME_S)
        return np.asarray(np.maximum(by_slot(usual_lps[now:]) + fading_lps, 0))

    def _corrected_lps(self, factor: float, deviation: float) -> Floats:
        """The file's pattern at the zone's lasting level, with the present deviation fading out."""
        fading = min(deviation, _LARGEST_DEVIATION) * np.exp(-self._grid.leads_s / DEVIATION_TIME_S)
        return np.asarray(np.maximum(factor * self._file_lps + fading * swing_lps(self._file_lps, self._mean_lps), 0))


def _pattern_holds(hours: bursts.Hours, now: int, present_factor: float) -> bool:
    demand_lps, file_lps = hours.demand_lps[now - 24 : now], hours.file_lps[now - 24 : now]
    seen = np.isfinite(demand_lps)
    held = np.abs(demand_lps - file_lps)[seen].sum() <= _TRUE_PATTERN * file_lps[seen].sum()
    return bool(held and abs(present_factor - 1) < 2 * _TRUE_PATTERN)
