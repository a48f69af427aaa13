"""On/off level control with hysteresis, as the planner's initial schedule, the fallback and the plant all use it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from controller.network.model import Tank

# Shares of the tank's range.
_START, _STOP = 0.6, 0.9
_EACH_ASSIST = 0.1  # each assist pump starts this much lower, and stops half as much lower
_ABOVE_RESERVE = 0.05
_LEAST_BAND = 0.05


@dataclass(frozen=True)
class Trigger:
    """A pair of switch levels: the link runs from when the tank falls to `start_m` until it has risen to `stop_m`."""

    tank: str
    start_m: float
    stop_m: float
    setting: float = 1.0

    def within(self, range_m: float, reserve_m: float, ceiling_m: float) -> "Trigger":
        """This trigger, moved so that it keeps the tank's reserve and top."""
        start_m = min(max(self.start_m, reserve_m + _ABOVE_RESERVE * range_m), ceiling_m - _LEAST_BAND * range_m)
        stop_m = min(self.stop_m + max(start_m - self.start_m, 0), ceiling_m)
        return Trigger(self.tank, start_m, stop_m, self.setting)


def default_trigger(tank: Tank, rank: int) -> Trigger:
    """The switch levels of a pump that has none of its own. `rank` is 0 for the duty pump, then 1 for its assist."""
    start, stop = max(_START - rank * _EACH_ASSIST, 0), max(_STOP - rank * _EACH_ASSIST / 2, _START)
    return Trigger(tank.id, tank.min_m + start * tank.range_m, tank.min_m + stop * tank.range_m)


def calling_trigger(triggers: Iterable[Trigger], levels_m: Mapping[str, float], is_on: bool) -> Trigger | None:
    """The trigger that calls for the link to run, if any. One tank can start it, and all must be full to stop it."""
    calling = [
        each
        for each in triggers
        if levels_m[each.tank] <= each.start_m or (is_on and levels_m[each.tank] < each.stop_m)
    ]
    return min(calling, key=lambda each: levels_m[each.tank] > each.start_m, default=None)
