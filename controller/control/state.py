"""What the core knows of the site at this moment, which each of its parts reads."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from controller.control.layout import Layout, lowest_m, survey
from controller.control.links import LinkMemory, LinkTracker
from controller.control.orders import OrderBook, OrderMemory
from controller.control.request import PlanInForce
from controller.control.sensors import LevelSensor, SensorMemory
from controller.control.status import Quality
from controller.control.timing import Pace, utc
from controller.control.twin import Flows, Twin
from controller.site.model import Site

_MODEL_STEP_S = 30


@dataclass
class State:
    site: Site
    layout: Layout
    pace: Pace
    sensors: Mapping[str, LevelSensor]
    links: Mapping[str, LinkTracker]
    orders: OrderBook
    twin: Twin
    plan: PlanInForce | None = None
    quality: dict[str, Quality] = field(default_factory=dict)  # by tank, at the last tick
    settings: dict[str, float] = field(default_factory=dict)  # of every link that moves: known, or else guessed
    _modelled_s: float = 0.0
    _levels_m: dict[str, float] = field(default_factory=dict)
    _flows: dict[tuple[float, ...], Flows] = field(default_factory=dict)

    def current_plan(self, now_s: float) -> PlanInForce | None:
        plan = self.plan
        return plan if plan and 0 <= plan.elapsed_s(now_s) < plan.conditions.horizon_s else None

    def lowest_m(self, tank: str, time_s: float) -> float:
        return lowest_m(self.site, tank, self.site.reserve_m(tank, utc(time_s)))

    def known_tanks(self) -> list[str]:
        """Those with a level to act on, and room for it to change."""
        tanks = self.site.network.tanks
        return [tank for tank, quality in self.quality.items() if quality != "lost" and tanks[tank].range_m > 0]

    def missing_tank(self, link: str) -> str | None:
        """A lost tank that the link cannot be run without."""
        if self.quality and all(quality == "lost" for quality in self.quality.values()):
            return next(iter(self.layout.fills[link] or self.quality))
        return next((tank for tank in self.layout.fills[link] if self.quality[tank] == "lost"), None)

    def look(self, now_s: float) -> None:
        """Brings the levels up to this moment."""
        for name, sensor in self.sensors.items():
            sensor.advance(now_s)
            self.quality[name] = sensor.quality(now_s)
        if not 0 <= now_s - self._modelled_s < _MODEL_STEP_S or any(s.jumped for s in self.sensors.values()):
            self._modelled_s, self._flows = now_s, {}
            self._levels_m = {name: sensor.level_m for name, sensor in self.sensors.items()}
            known = {name: link.setting for name, link in self.links.items() if link.setting is not None}
            self.settings = self.twin.own_settings(self._levels_m, self.settings) | known

    def observe_links(self, now_s: float) -> bool:
        """Says whether any has switched."""
        switched = False
        for name, link in self.links.items():
            switched |= link.observe(now_s)
            if link.setting is not None:
                self.settings[name] = link.setting
        return switched

    def clock_set_back(self, now_s: float) -> None:
        for sensor in self.sensors.values():
            sensor.clock_set_back(now_s)
        for link in self.links.values():
            link.clock_set_back(now_s)

    def modelled_m(self, tank: str) -> float:
        return self._levels_m[tank]

    def flows(self, changes: Mapping[str, float] | None = None, levels_m: Mapping[str, float] | None = None) -> Flows:
        """What the model says of this moment, were these links or levels otherwise."""
        settings, levels_m = {**self.settings, **(changes or {})}, {**self._levels_m, **(levels_m or {})}
        key = (*settings.values(), *levels_m.values())
        if key not in self._flows:
            self._flows[key] = self.twin.flows(self._modelled_s, levels_m, settings)
        return self._flows[key]

    def set_expectations(self) -> None:
        """Tells each sensor how its level should move from now on."""
        unknown = [name for name, link in self.links.items() if link.setting is None]
        unsure = {tank for link in unknown for tank in (*self.layout.fills[link], *self.layout.draws[link])}
        for name, inflow_lps in self.flows().inflow_lps.items():
            self.sensors[name].expect(inflow_lps, certain=name not in unsure)


def restored_state(
    site: Site,
    pace: Pace,
    sensors: Mapping[str, SensorMemory | None],
    links: Mapping[str, LinkMemory],
    orders: OrderMemory | None,
    plan: PlanInForce | None,
) -> State:
    """What was saved of assets that the site no longer has is dropped, and so is a plan for another network."""
    layout, tanks = survey(site), site.network.tanks
    state = State(
        site=site,
        layout=layout,
        pace=pace,
        sensors={
            name: LevelSensor(tanks[name], rules, layout.fastest_mps[name], pace, sensors.get(name))
            for name, rules in site.tanks.items()
        },
        links={name: LinkTracker(rules, pace, links.get(name)) for name, rules in site.links.items()},
        orders=OrderBook(site, pace, orders),
        twin=Twin(site),
        settings={name: float(site.network.links[name].initially_open) for name in site.links},
    )
    if plan and plan.network_digest == site.network.digest:
        state.plan = plan
        state.twin.learn(plan.conditions)
    return state
