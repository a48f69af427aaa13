"""The last day's levels, switches and prices, for the charts."""

from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypeVar

from controller.control.status import Status
from controller.monitoring.daemon_view import StoredReading
from controller.mpc.request import ActivePlan

KEPT_S = 86400
_LEVEL_EVERY_S = 300
_GAP_S = 3600  # a line is not drawn across a longer silence
_MOST_POINTS = 2000  # bounds a link that chatters

_Value = TypeVar("_Value")
Past = defaultdict[str, deque[tuple[float, _Value]]]


def _past() -> Past[_Value]:
    return defaultdict(lambda: deque(maxlen=_MOST_POINTS))


@dataclass
class TrendBuffer:
    """The trend data. Times are Unix seconds by the site's clock. Settings and prices hold until the next entry."""

    levels_m: Past[float | None] = field(default_factory=_past)
    settings: Past[tuple[float, str | None]] = field(default_factory=_past)  # with the command's source
    prices: Past[float] = field(default_factory=_past)

    def recall(self, readings: Iterable[StoredReading]) -> None:
        for reading in readings:
            if reading.signal == "level":
                self._note_level(reading.asset, reading.time.timestamp(), reading.value)
            elif reading.signal == "on":
                _note_change(self.settings[reading.asset], reading.time.timestamp(), (reading.value, None))

    def note(self, status: Status, plan: ActivePlan | None) -> None:
        now_s = status.time.timestamp()
        for name, tank in status.tanks.items():
            self._note_level(name, now_s, tank.level_m)
        for name, link in status.links.items():
            _note_change(self.settings[name], now_s, (link.speed or 0.0, link.source))
        if plan and status.plan:
            for pump, series in plan.plan.prices.items():
                _note_change(self.prices[pump], now_s, series.at(plan.elapsed_s(now_s)))

    def _note_level(self, tank: str, time_s: float, level_m: float | None) -> None:
        points = self.levels_m[tank]
        _forget(points, time_s)
        if points and time_s - points[-1][0] > _GAP_S:
            points.append((points[-1][0] + 1, None))
        if not points or time_s - points[-1][0] >= _LEVEL_EVERY_S:
            points.append((time_s, level_m))


def _note_change(points: deque[tuple[float, _Value]], time_s: float, value: _Value) -> None:
    _forget(points, time_s)
    if not points or points[-1][1] != value:
        points.append((time_s, value))


def _forget(points: deque[tuple[float, _Value]], now_s: float) -> None:
    while points and points[-1][0] > now_s:  # the clock was set back
        points.pop()
    while len(points) > 1 and points[1][0] < now_s - KEPT_S:
        points.popleft()
