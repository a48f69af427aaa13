"""How the search cuts up a problem: steps, units of identical pumps, and groups of units tried together."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from controller.network import topology
from controller.network.schedule import Schedule, change_times_s
from controller.network.series import Floats, Series
from controller.planning.evaluation.switching_limits import forced_edges_s, forced_setting, obeying
from controller.planning.problem import Problem

Ints = NDArray[np.int64]
_MOST_COMBINATIONS = 36  # in one group
_MOST_PRICE_STEPS = 56
_SPEED_DIGITS = 3
_COARSE_GRID_S = 900


def step_edges_s(problem: Problem) -> Ints:
    """Steps fall on the wall clock, and are cut where an override, isolation, cap, reserve or price changes."""
    horizon_s, grid_s, clock = problem.horizon_s, problem.switch_grid_s, problem.conditions.clock
    step_s = max(round(problem.step_s / grid_s), 1) * grid_s
    phase_s = int(clock.start.timestamp()) % step_s if clock else 0
    edges = set(range(-phase_s, horizon_s, step_s))
    price_edges = {time_s for price in problem.prices.values() for time_s in price.times_s if time_s < horizon_s}
    if len(edges | price_edges) <= max(_MOST_PRICE_STEPS, 1.25 * len(edges)):
        edges |= price_edges
    rules = [*(tank.reserve_m for tank in problem.tanks.values()), *(meter.cap_kw for meter in problem.meters.values())]
    edges.update(time_s for rule in rules if rule and len(rule.times_s) <= 12 for time_s in rule.times_s)
    edges.update(edge for limits in problem.links.values() for edge in forced_edges_s(limits, horizon_s))
    edges.update(a.until_s for source in problem.sources.values() for a in source.allowances)
    edges.update(problem.conditions.isolation_edges_s)
    on_grid = {round(edge / grid_s) * grid_s for edge in edges}
    return np.array(sorted({0, horizon_s, *(edge for edge in on_grid if 0 < edge < horizon_s)}))


def sum_of_steps(edges_s: Ints, times_s: Ints, excess_m: Floats) -> float:
    """The worst excess in each step, added up."""
    by_step = np.zeros(len(edges_s) + 1)
    np.maximum.at(by_step, np.searchsorted(edges_s, times_s), excess_m)
    return float(by_step.sum())


@dataclass(frozen=True)
class Group:
    units: tuple[int, ...]
    combinations: Ints  # a row for each: how many of each unit's links are on


@dataclass(frozen=True)
class Layout:
    problem: Problem
    edges_s: Ints
    units: tuple[tuple[str, ...], ...]
    groups: tuple[Group, ...]

    @property
    def hours(self) -> Floats:
        return np.diff(self.edges_s) / 3600

    @property
    def is_coarse(self) -> bool:
        """Whether the switching grid leaves polishing little to do."""
        return self.problem.switch_grid_s >= _COARSE_GRID_S

    def settings(self, counts: Sequence[int], time_s: float, speeds: Sequence[float] | None = None) -> list[float]:
        """The links' settings, in the problem's order, with that many of each unit on."""
        on = {name: speeds[u] if speeds else 1.0 for u, unit in enumerate(self.units) for name in unit[: counts[u]]}
        links = self.problem.links.items()
        return [(forced_setting(limits, time_s) or on[name]) if name in on else 0.0 for name, limits in links]

    def speeds(self, schedule: Schedule) -> Floats:
        """Each unit's speed in each step; where it does not run, that of the nearest steps in which it does."""
        speeds = np.ones((len(self.hours), len(self.units)))
        for unit, members in enumerate(self.units):
            if (slowest := self.problem.links[members[0]].min_speed) < 1:
                moves = [schedule[name] for name in members]
                totals = sum(move.means(self.edges_s) for move in moves)
                shares = sum(
                    Series(m.times_s, tuple(float(v > 0) for v in m.values)).means(self.edges_s) for m in moves
                )
                if (steps := np.flatnonzero(shares)).size:
                    known = np.divide(totals, np.maximum(shares, 1e-9))[steps]
                    speeds[:, unit] = np.interp(np.arange(len(speeds)), steps, known).clip(slowest, 1)
        return speeds

    def at_speeds(self, schedule: Schedule, speeds: Floats) -> Schedule:
        """The same runs, at these speeds by step and unit."""
        result, problem = dict(schedule), self.problem
        for unit, members in enumerate(self.units):
            limits = problem.links[members[0]]
            for name in members if limits.min_speed < 1 else ():
                times_s = np.union1d(schedule[name].times_s, self.edges_s[:-1])
                by_time = speeds[np.searchsorted(self.edges_s, times_s, side="right") - 1, unit].round(_SPEED_DIGITS)
                settings = (schedule[name].sample(times_s) > 0) * by_time.clip(limits.min_speed, 1)
                moves = Series.of(zip(times_s.tolist(), settings.tolist(), strict=True))
                result[name] = obeying(moves, limits, problem.horizon_s)
        return result

    def counts(self, schedule: Schedule) -> list[Series]:
        """How many of each unit are on."""
        times = [change_times_s({name: schedule[name] for name in unit}) for unit in self.units]
        return [
            Series.of((time_s, sum(schedule[name].at(time_s) > 0 for name in unit)) for time_s in times_s)
            for unit, times_s in zip(self.units, times, strict=True)
        ]

    def count_range(self, unit: int, from_s: int) -> tuple[int, int]:
        """The fewest and most of a unit that overrides leave on, in the step that starts then."""
        members = self.units[unit]
        forced = forced_setting(self.problem.links[members[0]], from_s)
        return (0, len(members)) if forced is None else (len(members) * (forced > 0),) * 2


def lay_out(problem: Problem) -> Layout:
    units = _units(problem)
    unit_of = {name: index for index, unit in enumerate(units) for name in unit}
    groups: list[list[int]] = []

    def units_in(links: Sequence[str]) -> list[int]:
        return list(dict.fromkeys(unit_of[name] for name in links))

    def fits(members: list[int]) -> bool:
        return math.prod(len(units[unit]) + 1 for unit in members) <= _MOST_COMBINATIONS

    for zone in topology.hydraulic_zones(problem.network, problem.links, problem.conditions.isolated):
        if fits(units_in(zone)):
            groups.append(units_in(zone))
            continue
        valves = [(name,) for name in zone if name not in problem.network.pumps]
        for station in [*topology.stations(problem.network), *valves]:
            for index, unit in enumerate(units_in([name for name in station if name in zone])):
                if index and fits([*groups[-1], unit]):
                    groups[-1].append(unit)
                else:
                    groups.append([unit])
    return Layout(
        problem,
        step_edges_s(problem),
        units,
        tuple(
            Group(tuple(members), np.array(list(itertools.product(*(range(len(units[u]) + 1) for u in members)))))
            for members in groups
        ),
    )


def _units(problem: Problem) -> tuple[tuple[str, ...], ...]:
    """Identical pumps form one unit where the problem also treats them alike."""
    twin_of = {name: twins[0] for twins in topology.identical_pumps(problem.network) for name in twins}
    units: dict[object, list[str]] = {}
    for name, limits in problem.links.items():
        is_singled_out = any(name in group for group in problem.exclusive)
        key = (
            name if is_singled_out else twin_of.get(name, name),
            is_singled_out,
            replace(limits, history=None),
            limits.history is None,
            problem.prices.get(name),
            round(problem.conditions.flow_factors.get(name, 1.0), 2),
            tuple(name in meter.pumps for meter in problem.meters.values()),
        )
        units.setdefault(key, []).append(name)
    return tuple(tuple(members) for members in units.values())
