"""Applies a run's conditions to an open project."""

import math
from collections.abc import Mapping
from functools import lru_cache

import epanet
import numpy as np
from epanet_plus import EpanetConstants as Code
from numpy.typing import NDArray

from controller.network.conditions import (
    DAY_S,
    Conditions,
    PatternClock,
    drawn_lps,
    pattern_factors,
    pattern_grid_s,
    pattern_periods,
    timer_cycle_s,
)
from controller.network.model import Curve
from controller.network.series import Floats
from controller.network.toolkit.project import Project
from controller.network.topology import district_pipes

ROUGHNESS_POWERS = {"H-W": -1 / 1.852, "D-W": 5.0, "C-M": 0.5}  # of a factor on the friction loss


def prepare(project: Project, conditions: Conditions) -> None:
    """Applies all but the tank levels."""
    api, network = project.api, project.network
    api.settimeparam(Code.EN_DURATION, conditions.horizon_s)
    if conditions.clock or conditions.demands:
        _expand_patterns(project, conditions)
    if conditions.clock:
        _expand_timed_controls(project, conditions.clock, conditions.horizon_s)
    if conditions.hydraulic_step_s:
        api.settimeparam(Code.EN_HYDSTEP, conditions.hydraulic_step_s)
    scale_pump_flows(project, conditions.flow_factors)
    for district, factor in conditions.friction_factors.items():
        scale_friction(project, district, factor)
    for tank, factor in conditions.area_factors.items():
        _scale_area(project, tank, factor)
    for link, is_open in conditions.link_open.items():
        index = project.link(link)
        if pump := network.pumps.get(link):
            speed = pump.on_speed if pump.on_speed != 1 else pump.initial_speed or 1.0
            api.setlinkvalue(index, Code.EN_INITSETTING, speed * is_open)
        if pump or is_open != bool(api.getlinkvalue(index, Code.EN_INITSTATUS)):
            api.setlinkvalue(index, Code.EN_INITSTATUS, int(is_open))


def add_pattern(project: Project, factors: Floats) -> int:
    api = project.api
    index: int = api.getcount(Code.EN_PATCOUNT) + 1
    api.addpattern(free_id(index, project.network.text))
    api.setpattern(index, factors.tolist(), len(factors))
    return index


def add_curve(project: Project, points: Curve) -> int:
    api = project.api
    index: int = api.getcount(Code.EN_CURVECOUNT) + 1
    api.addcurve(free_id(index, project.network.text))
    api.setcurve(index, [x for x, _ in points], [y for _, y in points], len(points))
    return index


@lru_cache(maxsize=256)
def free_id(index: int, text: str) -> str:
    name = f"pumphouse{index}"
    while name in text:
        name += "_"
    return name


def scale_pump_flows(project: Project, factors: Mapping[str, float]) -> None:
    """Multiplies the flow of each pump's curves by its factor."""
    for name, factor in factors.items():
        pump, link = project.network.pumps[name], project.link(name)
        if pump.power_kw:
            project.api.setlinkvalue(link, Code.EN_PUMP_POWER, round(pump.power_kw * factor, 12))
        elif factor != 1:
            curve = add_curve(project, tuple((flow * factor, head) for flow, head in pump.head_curve))
            project.api.setlinkvalue(link, Code.EN_PUMP_HCURVE, curve)
            if len(pump.efficiency_curve) > 1:  # the best efficiency moves with the head curve
                curve = add_curve(project, tuple((flow * factor, 100 * share) for flow, share in pump.efficiency_curve))
                project.api.setlinkvalue(link, Code.EN_PUMP_ECURVE, curve)


def scale_friction(project: Project, district: str, factor: float) -> None:
    """Multiplies the friction loss of the district's pipes by the factor; with Darcy-Weisbach, only roughly."""
    scale = factor ** ROUGHNESS_POWERS[project.network.head_loss]
    for pipe in map(project.network.pipes.__getitem__, district_pipes(project.network)[district]):
        link = epanet.EN_getlinkindex(project.handle, pipe.id)[1]
        epanet.EN_setlinkvalue(project.handle, link, Code.EN_ROUGHNESS, pipe.roughness * scale)


def _scale_area(project: Project, name: str, factor: float) -> None:
    api, node = project.api, project.node(name)
    if api.getnodevalue(node, Code.EN_VOLCURVE):
        points = tuple((level, volume * factor) for level, volume in project.network.tanks[name].volume_curve)
        api.setnodevalue(node, Code.EN_VOLCURVE, add_curve(project, points))
    else:
        api.setnodevalue(node, Code.EN_TANKDIAM, api.getnodevalue(node, Code.EN_TANKDIAM) * math.sqrt(factor))


def _expand_patterns(project: Project, conditions: Conditions) -> None:
    """Writes each pattern out in full for this run, so that clock changes and forecasts fit into it."""
    api, network = project.api, project.network
    grid_s = pattern_grid_s(network, conditions.clock, conditions.horizon_s)
    periods = pattern_periods(network, conditions.clock, grid_s)
    step_s = int(grid_s[1] - grid_s[0])
    api.settimeparam(Code.EN_PATTERNSTEP, step_s)
    api.settimeparam(Code.EN_REPORTSTEP, step_s)
    api.settimeparam(Code.EN_PATTERNSTART, int(-grid_s[0]))
    for index, pattern in enumerate(network.patterns, 1):
        api.setpattern(index, pattern_factors(network, pattern, periods).tolist(), len(periods))
    edges_s = np.append(np.maximum(grid_s, 0), grid_s[-1] + step_s)
    settled: list[tuple[set[str], Floats]] = []
    for demand in reversed(conditions.demands):
        named, flow_lps = set(demand.junctions), demand.flow_lps.means(edges_s)
        for others, their_flow_lps in settled:
            flow_lps = flow_lps - their_flow_lps * len(others & named) / len(others)
        own = named.difference(*(others for others, _ in settled))
        if own:
            settled.append((own, np.maximum(flow_lps, 0)))
            _impose_demand(project, sorted(own), settled[-1][1], periods)


def _impose_demand(project: Project, junctions: list[str], flow_lps: Floats, periods: NDArray[np.int64]) -> None:
    api, network = project.api, project.network
    modelled_lps = drawn_lps(network, junctions, periods)
    is_modelled = modelled_lps > 0
    scale = np.divide(flow_lps, modelled_lps, out=np.zeros_like(flow_lps), where=is_modelled)
    scaled: dict[str | None, int] = {}
    for junction in junctions:
        for category, (base, pattern) in enumerate(network.junctions[junction].demands, 1):
            if base > 0:
                if pattern not in scaled:
                    scaled[pattern] = add_pattern(project, scale * pattern_factors(network, pattern, periods))
                api.setdemandpattern(project.node(junction), category, scaled[pattern])
    if (rest_lps := np.where(is_modelled, 0.0, flow_lps)).any():
        # The file gives no shares for these times, so the junctions draw alike.
        pattern_id = api.getpatternid(add_pattern(project, rest_lps))
        share = 1 / len(junctions) / api.getoption(Code.EN_DEMANDMULT)
        for junction in junctions:
            api.adddemand(project.node(junction), share, pattern_id, "")


def _expand_timed_controls(project: Project, clock: PatternClock, horizon_s: int) -> None:
    """Timed controls repeat in whole days, and the last one before the start sets its link's first state."""
    api, network = project.api, project.network
    now_s = clock.file_time_s(network, 0)
    api.settimeparam(Code.EN_STARTTIME, (now_s + network.times.start_clock_s) % DAY_S)
    timed: list[tuple[int, int, int, float]] = []
    cycle_s = timer_cycle_s(network.controls)
    for index in range(api.getcount(Code.EN_CONTROLCOUNT), 0, -1):
        kind, link, setting, _, when_s = api.getcontrol(index)
        if kind in (Code.EN_TIMER, Code.EN_TIMEOFDAY):
            period_s = cycle_s if kind == Code.EN_TIMER else DAY_S
            file_s = int(when_s) - (0 if kind == Code.EN_TIMER else network.times.start_clock_s)
            last_s = -((now_s - file_s) % period_s)
            timed += [(time_s, index, link, setting) for time_s in range(last_s, horizon_s, period_s)]
            api.deletecontrol(index)
    for time_s, _, link, setting in sorted(timed):
        api.addcontrol(Code.EN_TIMER, link, setting, 0, max(time_s, 0))


def extend_tank(project: Project, name: str, below_m: float, above_m: float, area_factor: float) -> None:
    """Extends a tank past its limits, so that a run shows how far it would go. Its floor drops by `below_m`."""
    api, tank, node = project.api, project.network.tanks[name], project.node(name)
    low, high, area = tank.min_m, tank.max_m + below_m + above_m, tank.area_m2
    curve_id = ""
    if api.getnodevalue(node, Code.EN_VOLCURVE):
        levels = {round(min(max(level, tank.min_m), tank.max_m), 6) for level, _ in tank.volume_curve}
        points = [(level + below_m, tank.volume_m3(level) + area * (below_m + 1)) for level in sorted(levels)]
        ends = (low - 1, tank.volume_m3(tank.min_m)), (high + 1, points[-1][1] + area * (above_m + 1))
        curve_id = api.getcurveid(
            add_curve(project, tuple((h, v * area_factor) for h, v in (ends[0], *points, ends[1])))
        )
    api.settankdata(
        node, tank.elevation_m - below_m, low, low, high, math.sqrt(4 * area * area_factor / math.pi), 0, curve_id
    )
    for rule in range(1, api.getcount(Code.EN_RULECOUNT) + 1):
        for premise in range(1, api.getrule(rule)[0] + 1):
            joiner, kind, index, variable, relation, status, value = api.getpremise(rule, premise)
            if (kind, index) == (Code.EN_R_NODE, node) and variable in (Code.EN_R_LEVEL, Code.EN_R_PRESSURE):
                api.setpremise(rule, premise, joiner, kind, index, variable, relation, status, value + below_m)
