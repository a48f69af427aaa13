"""The fallback when there is no plan: the network file's own level controls, or else default ones."""

from collections.abc import Mapping

from controller.network.level_control import Trigger, calling_trigger, default_trigger
from controller.site.influence import PumpTankInfluence
from controller.site.model import Site


def level_triggers(site: Site, influence: PumpTankInfluence) -> dict[str, tuple[Trigger, ...]]:
    """Each link's triggers. A pump that fills no tank, and a valve with no level controls, have none."""
    triggers = {}
    for link in site.scheduled:
        found = _from_file(site, link)
        if not found and link in site.pumps:
            found = tuple(
                default_trigger(site.network.tanks[tank], _rank(site, influence, link, tank))
                for tank in influence.fills[link]
            )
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


def _rank(site: Site, influence: PumpTankInfluence, pump: str, tank: str) -> int:
    return [link for link in influence.fillers(tank) if link in site.scheduled].index(pump)


def triggered(triggers: list[Trigger], levels_m: Mapping[str, float], is_on: bool) -> tuple[float, str]:
    """The setting that the rules ask for, and why."""
    if not (calling := calling_trigger(triggers, levels_m, is_on)):
        return 0.0, f"tank {triggers[0].tank} is above {triggers[0].start_m:.2f} m"
    if levels_m[calling.tank] <= calling.start_m:
        return calling.setting, f"tank {calling.tank} is below {calling.start_m:.2f} m"
    return calling.setting, f"tank {calling.tank} is filling to {calling.stop_m:.2f} m"
