"""What the plant's instruments report, noise and faults included."""

from collections.abc import Iterator

import numpy as np

from controller.control.inputs import Level, LinkState, MeteredFlow
from controller.plant.faults import SENSOR_KINDS, Fault
from controller.plant.plant import Plant
from controller.service.telemetry import Measurement

_DIGITS = 4


class Sensors:
    """Their faults reach the telemetry only. Local control has level switches of its own."""

    def __init__(self, plant: Plant) -> None:
        self._plant, reality = plant, plant.world.reality
        self._noise, self._chance = reality.sensor_noise, np.random.default_rng([reality.seed, 1])
        self._faults = [fault for fault in reality.faults if fault.kind in SENSOR_KINDS]
        self._last_m: dict[str, float] = {}
        self._read_s = -1

    def read(self) -> Iterator[Measurement]:
        plant, site = self._plant, self._plant.world.site
        time = plant.world.time(plant.time_s)
        for tank, true_m in plant.levels_m.items():
            if (level_m := self._level_m(tank, true_m)) is not None:
                yield Level(tank, level_m, time)
        self._read_s = plant.time_s
        yield from self.link_states()
        for meter, junctions in site.flow_meters.items():
            yield MeteredFlow(meter, self._measured(plant.drawn_lps(junctions)), time)

    def link_states(self) -> Iterator[LinkState]:
        plant, flows = self._plant, self._plant.flows
        time = plant.world.time(plant.time_s)
        duties = dict(zip(plant.world.site.pumps, zip(flows.flow_lps, flows.power_kw, strict=True), strict=True))
        for link, setting in flows.settings.items():
            available = not plant.suffers("trip", link)
            if link in duties:
                flow_lps, power_kw = map(self._measured, duties[link])
                yield LinkState(link, setting > 0, available, setting, flow_lps, power_kw, time)
            else:
                yield LinkState(link, setting > 0, available, time=time)

    def _error(self) -> float:
        return self._noise and self._noise * self._chance.standard_normal()

    def _measured(self, value: float) -> float:
        return round(max(value * (1 + self._error()), 0.0), _DIGITS)

    def _level_m(self, tank: str, true_m: float) -> float | None:
        level_m = true_m + self._error() * self._plant.world.site.network.tanks[tank].range_m
        faults = [fault for fault in self._faults if fault.asset == tank and self._shows(fault)]
        kinds = {fault.kind for fault in faults}
        if "freeze" in kinds:
            level_m = self._last_m.get(tank, level_m)
        else:
            level_m += sum(fault.size for fault in faults if fault.kind == "spike")
            level_m += sum(f.size * (self._plant.time_s - f.from_s) / 3600 for f in faults if f.kind == "drift")
        self._last_m[tank] = round(level_m, _DIGITS)
        return None if "dropout" in kinds else self._last_m[tank]

    def _shows(self, fault: Fault) -> bool:
        """One that falls between two readings spoils the second."""
        return fault.holds(self._plant.time_s) or self._read_s < fault.from_s <= self._plant.time_s
