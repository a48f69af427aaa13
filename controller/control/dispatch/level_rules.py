"""Level rules, for when there is no plan: the network file's own where it has them, or else plain ones."""

from collections.abc import Mapping
from dataclasses import dataclass

from controller.site.influence import Layout
from controller.site.model import Site

# Shares of the tank's range.
_START, _STOP = 0.6, 0.9
_EACH_FURTHER = 0.1  # a station's next pump starts this much lower, and stops half as much lower
_ABOVE_RESERVE = 0.05
_LEAST_BAND = 0.05


@dataclass(frozen=True)
class Trigger:
    """The link runs from when the tank falls to `start_m` until it has risen to `stop_m`."""

    tank: str
    start_m: float
    stop_m: float
    setting: float = 1.0


def level_triggers(site: Site, layout: Layout) -> dict[str, tuple[Trigger, ...]]:
    """A pump that fills no tank, and a valve with no level controls in the file, have none."""
    triggers = {}
    for link in site.scheduled:
        found = _from_file(site, link)
        if not found and link in site.pumps:
            found = tuple(_plain(site, layout, link, tank) for tank in layout.fills[link])
        if found:
            triggers[link] = found
    return triggers


def _from_file(site: Site, link: str) -> tuple[Trigger, ...]:
    own = [control for control in site.network.controls if control.link == link and control.node in site.tanks]
    return tuple(
        Trigger(start.node, start.value, stop.value, min(start.setting or 1.0, 1.0) if link in site.pumps else 1.0)
        for start in own
        for stop in own
        if start.node and start.node == stop.node and start.value < stop.value
        if (start.when, start.opens, stop.when, stop.opens) == ("below", True, "above", False)
    )


def _plain(site: Site, layout: Layout, pump: str, name: str) -> Trigger:
    tank = site.network.tanks[name]
    rank = [link for link in layout.fillers(name) if link in site.scheduled].index(pump)
    start, stop = max(_START - rank * _EACH_FURTHER, 0), max(_STOP - rank * _EACH_FURTHER / 2, _START)
    return Trigger(name, tank.min_m + start * tank.range_m, tank.min_m + stop * tank.range_m)


def within_limits(trigger: Trigger, range_m: float, reserve_m: float, ceiling_m: float) -> Trigger:
    """The trigger, moved so that it keeps the site's reserve and top."""
    start_m = min(max(trigger.start_m, reserve_m + _ABOVE_RESERVE * range_m), ceiling_m - _LEAST_BAND * range_m)
    stop_m = min(trigger.stop_m + max(start_m - trigger.start_m, 0), ceiling_m)
    return Trigger(trigger.tank, start_m, stop_m, trigger.setting)


def triggered(triggers: list[Trigger], levels_m: Mapping[str, float], is_on: bool) -> tuple[float, str]:
    """The setting that the rules ask for, and why. Any one tank may start a pump, and all have to agree to stop it."""
    for trigger in triggers:
        if levels_m[trigger.tank] <= trigger.start_m:
            return trigger.setting, f"tank {trigger.tank} is below {trigger.start_m:.2f} m"
    for trigger in triggers:
        if is_on and levels_m[trigger.tank] < trigger.stop_m:
            return trigger.setting, f"tank {trigger.tank} is filling to {trigger.stop_m:.2f} m"
    return 0.0, f"tank {triggers[0].tank} is above {triggers[0].start_m:.2f} m"
