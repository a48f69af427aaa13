"""The levels at which the plant's float switches act and reset."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

from controller.network.conditions import Conditions
from controller.network.toolkit.interactive import InteractiveSimulator
from controller.simulation.local_control import SCAN_S, LocalControl
from controller.site.influence import PumpTankInfluence
from controller.site.model import Site

# Shares of the tank's range.
_HIGHEST_LOW = 0.1
_LOW_BAND, _HIGH_BAND, _DRY_RUN_BAND = 0.1, 0.05, 0.05  # from a switch to its reset level
_LEAST_ROOM = 1e-3  # between a default switch and the tank's limit

_HIGH = 0.75  # of the way from the top to full; the guard acts half-way
_ROUNDING_M = 1e-6

Ranges = Mapping[str, tuple[float, float]]  # by tank: the lowest and the highest level


@dataclass(frozen=True)
class PlantFloatSwitch:
    """A float switch, and the level at which the PLC lets go of what it latched."""

    tank: str
    sign: int  # 1 where it acts above its level, and -1 where it acts below
    level_m: float
    reset_m: float

    def is_active(self, level_m: float) -> bool:
        return self.sign * (level_m - self.level_m) >= -_ROUNDING_M

    def is_reset(self, level_m: float) -> bool:
        return self.sign * (level_m - self.reset_m) <= _ROUNDING_M


@dataclass(frozen=True)
class FloatSwitches:
    """Those that the plant has."""

    low: Mapping[str, PlantFloatSwitch]  # by tank, like the next
    high: Mapping[str, PlantFloatSwitch]
    dry_run: Mapping[str, PlantFloatSwitch]  # by pump, in its suction tank


def float_switches(site: Site, influence: PumpTankInfluence, start: datetime, healthy_m: Ranges) -> FloatSwitches:
    """The site's own, or else defaults that lie outside the levels of a healthy run."""
    low, high, dry_run = {}, {}, {}
    for name, rules in site.tanks.items():
        tank, top_m = site.network.tanks[name], influence.top_m[name]
        reserves = (rules.reserve, *(window.reserve for window in rules.reserve_window))
        reserve_m = min(site.reserve_m(name, start), *(reserve.level_m(tank) for reserve in reserves))
        usual_m = min(tank.min_m + _HIGHEST_LOW * tank.range_m, (tank.min_m + reserve_m) / 2)
        if rules.low_switch:
            low_m: float | None = rules.low_switch.level_m(tank)
        else:
            low_m = _outside(usual_m, healthy_m[name][0], tank.min_m, tank.range_m, -1)
        if low_m is not None:
            reset_m = min(max(low_m + _LOW_BAND * tank.range_m, reserve_m), (low_m + tank.max_m) / 2)
            low[name] = PlantFloatSwitch(name, -1, low_m, reset_m)
        high_m = rules.high_switch.level_m(tank) if rules.high_switch else None
        if high_m is None and top_m is not None:
            high_m = _outside(top_m + _HIGH * (tank.max_m - top_m), healthy_m[name][1], tank.max_m, tank.range_m, 1)
        if high_m is not None:
            high[name] = PlantFloatSwitch(
                name, 1, high_m, max(high_m - _HIGH_BAND * tank.range_m, (tank.min_m + high_m) / 2)
            )
    for pump, limit in influence.suction.items():
        tank = site.network.tanks[limit.tank]
        trip_m = _outside((tank.min_m + limit.level_m) / 2, healthy_m[limit.tank][0], tank.min_m, tank.range_m, -1)
        if trip_m is not None:
            reset_m = min(limit.level_m + _DRY_RUN_BAND * tank.range_m, (limit.level_m + tank.max_m) / 2)
            dry_run[pump] = PlantFloatSwitch(limit.tank, -1, trip_m, reset_m)
    return FloatSwitches(low, high, dry_run)


def _outside(usual_m: float, reached_m: float, limit_m: float, range_m: float, sign: int) -> float | None:
    """The usual level, or half-way from a healthy run's to the limit if that is further. None if there is no room."""
    level_m = sign * max(sign * usual_m, sign * (reached_m + limit_m) / 2)
    return level_m if range_m > 0 and sign * (limit_m - level_m) >= _LEAST_ROOM * range_m else None


def healthy_ranges(site: Site, conditions: Conditions, local: LocalControl) -> Ranges:
    """The levels that local control reaches with no faults and no interlocks."""
    with InteractiveSimulator(site.network, conditions, site.links, {}) as simulator:
        lowest_m = highest_m = simulator.present_m
        settings = simulator.flows().settings
        while simulator.time_s < conditions.horizon_s:
            levels_m = dict(zip(site.tanks, simulator.present_m, strict=True))
            for pump in local.triggers:
                simulator.hold(pump, local.setting(pump, levels_m, settings[pump] > 0, False))
            for interval in simulator.advance(simulator.time_s + SCAN_S if local.triggers else conditions.horizon_s):
                lowest_m = list(map(min, lowest_m, interval.levels_m))
                highest_m = list(map(max, highest_m, interval.levels_m))
                settings = interval.flows.settings
    return dict(zip(site.tanks, zip(lowest_m, highest_m, strict=True), strict=True))
