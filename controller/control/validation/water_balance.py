"""The water balance of each tank, from the network file as it was given and from flow meters.

It takes nothing from the estimator or from forecasts, so a faulty level cannot teach it to agree.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from controller.control.snapshot_model import SiteFlows, SnapshotModel
from controller.network.conditions import DAY_S, PatternClock, drawn_lps
from controller.network.model import Tank
from controller.network.toolkit.session import FULLY_OPEN
from controller.network.topology import districts
from controller.site.influence import PumpTankInfluence
from controller.site.model import Site
from controller.timing import utc

_MODEL_ERROR, _METER_ERROR, _EXCHANGE_ERROR = 0.3, 0.05, 0.5  # the most that each kind of flow is expected to be out
_HEAD_ERROR_M = 0.3  # between tanks that float on one district
_PUMP_RATIOS, _DEMAND_RATIOS = (0.5, 1.5), (0.2, 5.0)  # of meter to model; a meter outside them is not used
_LEVEL_STEP = 0.1  # of a tank's range, for finite differences
_MOST_UNKNOWN = 4  # links whose states are tried in every combination
_MOST_CACHED = 512


class Terms(NamedTuple):
    """The terms of a tank's balance, as rates of its level in m/s, or summed over a time in m."""

    net: float = 0.0  # the model's, corrected by the meters
    model_net: float = 0.0  # the model's alone
    demand: float = 0.0  # the file's, where no meter measures it
    metered_demand: float = 0.0
    inflow: float = 0.0  # by pumps with no flow meter
    metered_inflow: float = 0.0
    outflow: float = 0.0
    metered_outflow: float = 0.0
    exchange: float = 0.0  # with sources, and with other tanks by gravity
    coupling: float = 0.0  # what an error in head would add to that
    unreported: float = 0.0  # what the other state of a valve or pipe would change, where the file's controls move it

    @property
    def error(self) -> float:
        """A bound on the error of `net`."""
        modelled = self.demand + self.inflow + self.outflow
        metered = self.metered_demand + self.metered_inflow + self.metered_outflow
        return _MODEL_ERROR * modelled + _METER_ERROR * metered + _EXCHANGE_ERROR * abs(self.exchange) + self.coupling


class HeadReading(NamedTuple):
    """A level's error, as the flow of the pumps that fill the tank implies it. A higher level lowers their flow."""

    error_m: float  # the reading less the level at which the model gives the measured flow
    scale_m: float  # the change of level that would change their flow by all of it
    running: str  # the pumps that run in and next to the district


class Possible(NamedTuple):
    """The rates of a level, in m/s, over all states of the links that are unknown."""

    lowest: float = 0.0
    highest: float = 0.0
    slowest: float = 0.0  # in either direction


@dataclass(frozen=True)
class Expectation:
    """How a tank's level should move from now on."""

    terms: Terms
    unknown: Possible | None = None  # where some link's state is unknown
    head: HeadReading | None = None
    timing_s: float = 0.0  # how late a start or a stop may be known

    @property
    def is_certain(self) -> bool:
        return self.unknown is None


@dataclass(frozen=True)
class _District:
    tanks: tuple[str, ...]
    customers: tuple[str, ...]
    meters: tuple[str, ...]  # those that lie wholly inside it and do not overlap
    pumps_in: tuple[str, ...]
    pumps_out: tuple[str, ...]
    neighbours: tuple[str, ...]  # the pumps whose running changes the head of those that fill it
    unreported: tuple[str, ...]  # the valves and pipes in it that only the file's controls move
    is_coupled: bool  # it has more than one tank or reservoir


class WaterBalance:
    def __init__(self, site: Site, influence: PumpTankInfluence) -> None:
        self._site, self.model = site, SnapshotModel(site)
        self._moving = {tank: [*influence.fillers(tank), *influence.drawers(tank)] for tank in site.tanks}
        self._fillers = {tank: influence.fillers(tank) for tank in site.tanks}
        self._districts = _districts(site)
        self._demands_lps: dict[tuple[tuple[str, ...], int], float] = {}
        self._slopes: dict[tuple[object, ...], tuple[float, float]] = {}
        self._unreported: dict[tuple[object, ...], dict[str, float]] = {}
        self._middle_m = {name: tank.middle_m for name, tank in site.network.tanks.items()}
        self._time_s, self._levels_m = 0.0, dict[str, float]()
        self._flows: dict[tuple[float, ...], SiteFlows] = {}

    def set_levels(self, time_s: float, levels_m: Mapping[str, float]) -> None:
        self._time_s, self._levels_m, self._flows = time_s, dict(levels_m), {}

    def flows(self, settings: Mapping[str, float]) -> SiteFlows:
        if (key := tuple(settings.values())) not in self._flows:
            self._flows[key] = self.model.flows(self._time_s, self._levels_m, settings)
        return self._flows[key]

    def rise_mps(self, tank: str, settings: Mapping[str, float]) -> float:
        return self.flows(settings).inflow_lps[tank] * self._metres_per_litre(tank)

    def file_lps(self, junctions: tuple[str, ...], time_s: float) -> float:
        """What the network file has these junctions draw at that time."""
        network = self._site.network
        file_s = PatternClock(utc(time_s), self._site.settings.timezone).file_time_s(network, 0)
        period = (file_s + network.times.pattern_start_s) // network.times.pattern_step_s
        if (key := (junctions, period)) not in self._demands_lps:
            if len(self._demands_lps) > _MOST_CACHED:
                self._demands_lps.clear()
            self._demands_lps[key] = float(drawn_lps(network, junctions, np.array([period]))[0])
        return self._demands_lps[key]

    def expectations(
        self,
        settings: Mapping[str, float],
        unknown: Collection[str],
        pump_lps: Mapping[str, float],
        demand_ratios: Mapping[str, float],
        timing_s: Mapping[str, float],
    ) -> dict[str, Expectation]:
        """By tank. `pump_lps` are measured flows, and `demand_ratios` are district meters' flows over the file's."""
        flows, found = self.flows(settings), {}
        metered_lps = {
            pump: flow_lps
            for pump, flow_lps in pump_lps.items()
            if 0 < _PUMP_RATIOS[0] * flows.pump_lps[pump] <= flow_lps <= _PUMP_RATIOS[1] * flows.pump_lps[pump]
        }
        ratios = {name: r for name, r in demand_ratios.items() if _DEMAND_RATIOS[0] <= r <= _DEMAND_RATIOS[1]}
        for district in self._districts:
            for tank, terms in self._terms(district, flows, metered_lps, ratios, settings).items():
                links = self._moving[tank]
                doubted = [link for link in links if link in unknown]
                found[tank] = Expectation(
                    terms,
                    unknown=self._possible(tank, settings, doubted) if doubted else None,
                    head=None if doubted else self._head(district, tank, flows, metered_lps, settings),
                    timing_s=max((timing_s[link] for link in links), default=0.0),
                )
        return found

    def _terms(
        self,
        district: _District,
        flows: SiteFlows,
        metered_lps: Mapping[str, float],
        ratios: Mapping[str, float],
        settings: Mapping[str, float],
    ) -> dict[str, Terms]:
        """A district's demand and pumping are shared among its tanks by area. The rest of each inflow is exchange."""

        def split(pumps: tuple[str, ...]) -> tuple[float, float, float]:
            """The unmetered flow, the metered flow, and the model's flow for both."""
            unmetered = sum(flows.pump_lps[pump] for pump in pumps if pump not in metered_lps)
            return unmetered, sum(metered_lps.get(p, 0.0) for p in pumps), sum(flows.pump_lps[p] for p in pumps)

        behind = {m: self.file_lps(self._site.flow_meters[m], self._time_s) for m in district.meters if m in ratios}
        file_lps = self.file_lps(district.customers, self._time_s)
        demand = max(file_lps - sum(behind.values()), 0), sum(ratios[m] * lps for m, lps in behind.items()), file_lps
        into, out = split(district.pumps_in), split(district.pumps_out)
        modelled_lps = into[2] - out[2] - demand[2]
        correction_lps = sum(into[:2]) - sum(out[:2]) - sum(demand[:2]) - modelled_lps
        tanks = [self._site.network.tanks[name] for name in district.tanks if name not in self.model.isolated]
        area_m2, terms = sum(tank.area_m2 for tank in tanks), {}
        for tank in tanks:
            share, net_lps = tank.area_m2 / area_m2, flows.inflow_lps[tank.id]
            coupling_lps = district.is_coupled and _HEAD_ERROR_M * abs(self._slope(district, tank, settings)[0])
            shared_lps = [share * flow_lps for flow_lps in (*demand[:2], *into[:2], *out[:2])]
            each = [net_lps + share * correction_lps, net_lps, *shared_lps, net_lps - share * modelled_lps]
            each += [coupling_lps, self._unreported_lps(district, settings)[tank.id]]
            per_litre = self._metres_per_litre(tank.id)
            terms[tank.id] = Terms(*(lps * per_litre if math.isfinite(lps) else 0.0 for lps in each))
        return terms

    def _unreported_lps(self, district: _District, settings: Mapping[str, float]) -> Mapping[str, float]:
        key = district.tanks, self.model.isolated, *(settings[pump] > 0 for pump in district.neighbours)
        if key not in self._unreported:
            if len(self._unreported) > _MOST_CACHED:
                self._unreported.clear()
            self._unreported[key] = dict.fromkeys(district.tanks, 0.0)
            for link in district.unreported:
                valve = self._site.network.valves.get(link)
                states = 0.0, (valve.setting or FULLY_OPEN) if valve else 1.0
                shut, opened = (self.model.flows(self._time_s, self._middle_m, {**settings, link: s}) for s in states)
                for tank in district.tanks:
                    self._unreported[key][tank] += abs(opened.inflow_lps[tank] - shut.inflow_lps[tank])
        return self._unreported[key]

    def _metres_per_litre(self, name: str) -> float:
        tank = self._site.network.tanks[name]
        if len(tank.volume_curve) > 2 and tank.range_m > 0:
            step_m = _LEVEL_STEP * tank.range_m
            low_m = min(max(self._levels_m[name] - step_m / 2, tank.min_m), tank.max_m - step_m)
            if (volume_m3 := tank.volume_m3(low_m + step_m) - tank.volume_m3(low_m)) > 0:
                return 1e-3 * step_m / volume_m3
        return 1e-3 / tank.area_m2

    def _slope(self, district: _District, tank: Tank, settings: Mapping[str, float]) -> tuple[float, float]:
        """The change in the tank's inflow, and in its district's pumped inflow, in L/s for a metre of its level."""
        key = tank.id, self.model.isolated, *(settings[pump] > 0 for pump in district.neighbours)
        if key not in self._slopes:
            if len(self._slopes) > _MOST_CACHED:
                self._slopes.clear()
            middle_m, step_m = self._middle_m, max(_LEVEL_STEP * tank.range_m, 1e-3)
            low, high = (
                self.model.flows(self._time_s, middle_m | {tank.id: middle_m[tank.id] + sign * step_m}, settings)
                for sign in (-1, 1)
            )
            pumped_lps = sum(high.pump_lps[pump] - low.pump_lps[pump] for pump in district.pumps_in)
            self._slopes[key] = (
                (high.inflow_lps[tank.id] - low.inflow_lps[tank.id]) / (2 * step_m),
                pumped_lps / (2 * step_m),
            )
        return self._slopes[key]

    def _head(
        self,
        district: _District,
        tank: str,
        flows: SiteFlows,
        metered_lps: Mapping[str, float],
        settings: Mapping[str, float],
    ) -> HeadReading | None:
        running = [pump for pump in district.pumps_in if settings[pump]]
        if district.is_coupled or not running or any(pump not in metered_lps for pump in running):
            return None
        slope = -self._slope(district, self._site.network.tanks[tank], settings)[1]
        if not slope > 0:
            return None
        model_lps = sum(flows.pump_lps[pump] for pump in running)
        names = " ".join(f"{pump}@{settings[pump]:.2f}" for pump in district.neighbours if settings[pump])
        return HeadReading((sum(metered_lps[pump] for pump in running) - model_lps) / slope, model_lps / slope, names)

    def _possible(self, tank: str, settings: Mapping[str, float], unknown: list[str]) -> Possible:
        """A drive can hold a level still, and so may some combination of many links."""
        pumps, is_few = self._site.pumps, len(unknown) <= _MOST_UNKNOWN
        raising = tuple(float(link in self._fillers[tank]) for link in unknown)
        tried = product((0.0, 1.0), repeat=len(unknown)) if is_few else (raising, tuple(1 - each for each in raising))
        rates_mps = [self.rise_mps(tank, {**settings, **dict(zip(unknown, each, strict=True))}) for each in tried]
        is_stepped = is_few and not any(link in pumps and pumps[link].min_speed < 1 for link in unknown)
        return Possible(min(rates_mps), max(rates_mps), min(map(abs, rates_mps)) * is_stepped)

    def has_pattern(self, tank: str) -> bool:
        """Whether the file's demand in the tank's district changes through the day."""
        network = self._site.network
        customers = next(district.customers for district in self._districts if tank in district.tanks)
        day_lps = drawn_lps(network, customers, np.arange(max(DAY_S // network.times.pattern_step_s, 1)))
        return bool(np.ptp(day_lps) > 0.1 * day_lps.mean())


def _districts(site: Site) -> list[_District]:
    network, part, found = site.network, districts(site.network), []
    controlled = [network.links[link] for link in sorted(site.locally_controlled - site.links.keys())]
    for name in dict.fromkeys(part[tank] for tank in network.tanks):
        customers = tuple(junction for junction in network.customers if part[junction] == name)
        meters, free = [], set(customers)
        for meter, junctions in sorted(site.flow_meters.items(), key=lambda item: -len(item[1])):
            if (behind := set(junctions).intersection(network.customers)) and behind <= free:
                meters.append(meter)
                free -= behind
        sides = {pump.id: (part[pump.start], part[pump.end]) for pump in network.pumps.values()}
        pumps_in = tuple(pump for pump, (start, end) in sides.items() if end == name != start)
        touched = {name, *(sides[pump][0] for pump in pumps_in)}
        found.append(
            _District(
                tanks=tuple(tank for tank in network.tanks if part[tank] == name),
                customers=customers,
                meters=tuple(meters),
                pumps_in=pumps_in,
                pumps_out=tuple(pump for pump, (start, end) in sides.items() if start == name != end),
                neighbours=tuple(pump for pump, both in sides.items() if touched.intersection(both)),
                unreported=tuple(k.id for k in controlled if name in (part[k.start], part[k.end])),
                is_coupled=sum(part[node] == name for node in (*network.tanks, *network.reservoirs)) > 1,
            )
        )
    return found
