"""The PLC logic that outranks a lease: dry-run protection, the high-high stop and the low-low start."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from controller.simulation.float_switches import PlantFloatSwitch
from controller.simulation.scenario import Scenario


@dataclass
class _Latch:
    switch: PlantFloatSwitch
    fault_kind: str | None  # that which makes its switch stick
    least_s: int  # it holds this long, so that the motors get their shortest run or rest
    until_s: int | None = None  # the earliest that it may reset; None while it is not set
    set_s: int = -1


def switch_contact(scenario: Scenario, kind: str | None, switch: PlantFloatSwitch, level_m: float, time_s: int) -> bool:
    """What a float switch tells the PLC and the telemetry alike."""
    stuck = scenario.fault(kind, switch.tank, time_s) if kind else None
    return bool(stuck.size) if stuck else switch.is_active(level_m)


class Interlocks:
    """The latches of all the plant's PLCs. A plant without interlocks has none."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._low: dict[str, _Latch] = {}
        self._high: dict[str, _Latch] = {}
        self._dry_run: dict[str, _Latch] = {}
        if scenario.disturbances.interlocks:
            switches, fillers = scenario.switches, scenario.influence.fillers
            for tank, switch in switches.low.items():
                self._low[tank] = _Latch(switch, "low_switch", self._longest_s("min_run", fillers(tank)))
            for tank, switch in switches.high.items():
                self._high[tank] = _Latch(switch, "high_switch", self._longest_s("min_rest", fillers(tank)))
            for pump, switch in switches.dry_run.items():
                self._dry_run[pump] = _Latch(switch, None, self._longest_s("min_rest", [pump]))
        self._latches = [*self._low.values(), *self._high.values(), *self._dry_run.values()]

    def _longest_s(self, rule: str, links: list[str]) -> int:
        spells = (getattr(self._scenario.site.links[link], rule) for link in links)
        return max((math.ceil(spell.total_seconds()) for spell in spells), default=0)

    def update(self, levels_m: Mapping[str, float], time_s: int) -> bool:
        """Sets and resets the latches, and says whether any changed."""
        has_changed = False
        for latch in self._latches:
            level_m = levels_m[latch.switch.tank]
            is_active = switch_contact(self._scenario, latch.fault_kind, latch.switch, level_m, time_s)
            if latch.until_s is None:
                if is_active:
                    latch.until_s, has_changed = time_s + latch.least_s, True
                    latch.set_s = time_s
            elif not is_active and time_s >= latch.until_s and latch.switch.is_reset(level_m):
                latch.until_s, has_changed = None, True
        return has_changed

    def changes_s(self, levels_m: Mapping[str, float], inflows_lps: Mapping[str, float], time_s: int) -> Iterator[int]:
        """When latches may next change, if the flows stay as they are."""
        for latch in self._latches:
            switch, is_set = latch.switch, latch.until_s is not None
            if latch.until_s is not None and latch.until_s > time_s:
                yield latch.until_s
            target_m = switch.reset_m if is_set else switch.level_m
            level_m, inflow_lps = levels_m[switch.tank], inflows_lps[switch.tank]
            if (target_m - level_m) * inflow_lps > 0:
                tank = self._scenario.site.network.tanks[switch.tank]
                yield time_s + math.ceil(1000 * (tank.volume_m3(target_m) - tank.volume_m3(level_m)) / inflow_lps)

    def has_acted(self, switch: PlantFloatSwitch, after_s: int) -> bool:
        """Whether the float has set its latch since then. The pumps may have turned the level at once."""
        latch = (self._high if switch.sign > 0 else self._low).get(switch.tank)
        return latch is not None and latch.set_s > after_s

    def is_dry(self, pump: str) -> bool:
        return pump in self._dry_run and self._dry_run[pump].until_s is not None

    def settings(self, fixed: Mapping[str, float], present: Mapping[str, float]) -> dict[str, float]:
        """Of the links that no lease or level control may move. `fixed` are those that the PLC cannot move either."""
        low, high = (
            {tank for tank, latch in latches.items() if latch.until_s is not None}
            for latches in (self._low, self._high)
        )
        forced, starting = dict(fixed), []
        for link, tanks in self._scenario.influence.fills.items():
            if link in fixed:
                continue
            if not self.is_dry(link) and (low - high).intersection(tanks):
                starting.append(link)
            elif self.is_dry(link) or high.intersection(tanks):
                forced[link] = 0.0
        for link in sorted(starting, key=lambda link: not present[link]):
            groups = (group.pumps for group in self._scenario.site.settings.exclusive if link in group.pumps)
            partners = [other for group in groups for other in group if other != link]
            if any(forced.get(other) for other in partners):
                forced[link] = 0.0
            else:
                forced = dict.fromkeys(partners, 0.0) | forced | {link: 1.0}
        return forced
