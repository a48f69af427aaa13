"""The recent readings and link settings, as the fast loop recorded them. Times are POSIX seconds."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from operator import itemgetter
from statistics import median

Points = tuple[tuple[float, float], ...]  # (time, value), oldest first

_BIN_S = 60
_SETTLING_S = 60  # a pump's reading is not used so near a start or stop
_MOST_CHANGES = 500  # of one link's setting: far more than any pump survives in the time kept


def settled_reading(points: Points, from_s: float, until_s: float) -> float:
    """The median of a pump's readings in a span with no switch, or NaN. Those near its ends are left out."""
    first = bisect_left(points, from_s + _SETTLING_S, key=itemgetter(0))
    last = bisect_right(points, until_s - _SETTLING_S, key=itemgetter(0))
    return median(value for _, value in points[first:last]) if first < last else math.nan


@dataclass(frozen=True)
class MeasurementLog:
    levels_m: Mapping[str, Points] = field(default_factory=dict)  # by tank
    settings: Mapping[str, Points] = field(default_factory=dict)  # by link; each holds until the next; NaN is unknown
    pump_flows_lps: Mapping[str, Points] = field(default_factory=dict)
    metered_lps: Mapping[str, Points] = field(default_factory=dict)  # by demand meter
    pump_powers_kw: Mapping[str, Points] = field(default_factory=dict)


class _Samples:
    """The newest sample of each minute, for each signal. They may come late and in any order."""

    def __init__(self, keep_s: float) -> None:
        self._most = math.ceil(keep_s / _BIN_S)
        self._bins: dict[str, dict[int, tuple[float, float]]] = {}

    def add(self, name: str, time: datetime, value: float) -> None:
        if not math.isfinite(value):
            return
        bins, time_s = self._bins.setdefault(name, {}), time.timestamp()
        minute = int(time_s // _BIN_S)
        if minute not in bins or bins[minute][0] <= time_s:
            bins[minute] = time_s, value
        if len(bins) > self._most:
            del bins[next(iter(bins))]

    def forget(self, name: str, since_s: float) -> None:
        if name in self._bins:
            self._bins[name] = {minute: point for minute, point in self._bins[name].items() if point[0] < since_s}

    def between(self, from_s: float, until_s: float) -> dict[str, Points]:
        return {
            name: tuple(sorted(point for point in bins.values() if from_s <= point[0] <= until_s))
            for name, bins in self._bins.items()
        }


class MeasurementRecorder:
    """A bounded buffer of measurements. `keep` should be 3 hours longer than the time between plans."""

    def __init__(self, keep: timedelta = timedelta(hours=6)) -> None:
        self._keep_s = keep.total_seconds()
        self._levels, self._pump_flows, self._pump_powers, self._metered = (_Samples(self._keep_s) for _ in range(4))
        self._settings: dict[str, list[tuple[float, float]]] = {}

    def level(self, tank: str, measured: datetime, level_m: float) -> None:
        self._levels.add(tank, measured, level_m)

    def forget_levels(self, tank: str, since: datetime) -> None:
        """Drops the tank's readings from that time on."""
        self._levels.forget(tank, since.timestamp())

    def pump_flow(self, pump: str, measured: datetime, flow_lps: float) -> None:
        self._pump_flows.add(pump, measured, flow_lps)

    def pump_power(self, pump: str, measured: datetime, power_kw: float) -> None:
        self._pump_powers.add(pump, measured, power_kw)

    def metered(self, meter: str, measured: datetime, flow_lps: float) -> None:
        self._metered.add(meter, measured, flow_lps)

    def setting(self, link: str, since: datetime, setting: float | None) -> None:
        """0 is off or closed, 1 on or open, a fraction a pump's speed, and None unknown. Repeats cost nothing."""
        changes = self._settings.setdefault(link, [])
        value = math.nan if setting is None else setting
        if changes and (changes[-1][1] == value or (math.isnan(changes[-1][1]) and math.isnan(value))):
            return
        since_s = since.timestamp()
        while changes and changes[-1][0] >= since_s:  # the latest report wins, as after a clock is set back
            changes.pop()
        changes.append((since_s, value))
        while len(changes) > _MOST_CHANGES or (len(changes) > 1 and changes[1][0] < since_s - self._keep_s):
            del changes[0]

    def log(self, now: datetime) -> MeasurementLog:
        until_s = now.timestamp()
        span = until_s - self._keep_s, until_s
        return MeasurementLog(
            levels_m=self._levels.between(*span),
            settings={link: tuple(changes) for link, changes in self._settings.items()},
            pump_flows_lps=self._pump_flows.between(*span),
            metered_lps=self._metered.between(*span),
            pump_powers_kw=self._pump_powers.between(*span),
        )
