"""What the network does at one instant, as one vector that can be differenced."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.network import topology
from controller.network.series import Floats
from controller.network.toolkit.extended_period import Trace
from controller.network.toolkit.steady_state import Probe
from controller.planning.evaluation.objective import DEAD_HEAD_LPS, TOUCH_M, Judge, pressure_shortfall
from controller.planning.evaluation.penalties import rated_kw
from controller.planning.evaluation.suction import suction_level_m, suction_tanks

_NUDGE = 0.02  # of a tank's range
_BELOW_TOP_M = 0.005
_REFIT = 0.15  # slopes are reused until a level has moved this share of its range
_LARGE = 2000  # nodes times tanks; above it, one set of slopes serves a whole step
_HUGE = 20_000  # nodes times scheduled links; above it, a switch keeps its effect throughout a step
_ABSURD = 20  # times the largest rating: a power that shows EPANET has found no real answer
_AMPLE_MARGIN_M = 1000.0
_SLOPES_KEPT = 4000


@dataclass(frozen=True)
class Instant:
    time_s: int
    levels_m: Floats
    settings: tuple[float, ...]
    ruled: tuple[float, ...] | None = None

    def with_setting(self, link: int, setting: float) -> "Instant":
        settings = (*self.settings[:link], setting, *self.settings[link + 1 :])
        return Instant(self.time_s, self.levels_m, settings, self.ruled)


class Effects:
    """The vector holds tanks' rises in m/h, pumps' kW and L/s, sources' m³/h, and the least pressure margin."""

    def __init__(self, judge: Judge) -> None:
        self.judge = judge
        problem, network = judge.problem, judge.problem.network
        self._probe = Probe(network, problem.conditions, problem.links, problem.min_pressure_m, judge.topless)
        self._probe.excused_pressures = judge.losses.pressures
        self.ruled, self.suctions = self._probe.ruled, suction_tanks(problem)
        self._tanks = list(network.tanks.values())
        ends = np.cumsum([0, len(self._tanks), len(network.pumps), len(network.pumps), len(network.reservoirs)])
        self.rise, self.power, self.flow, self.source = (slice(*ends[i : i + 2]) for i in range(4))
        self.margin, self.failed, self.size = int(ends[-1]), int(ends[-1]) + 1, int(ends[-1]) + 2
        self.range_m = np.array([max(tank.range_m, 0.1) for tank in self._tanks])
        self.brim_m = np.array([math.inf if tank.id in judge.topless else tank.max_m for tank in self._tanks])
        self._areas_m2 = np.array([tank.area_m2 for tank in self._tanks])
        self._shaped = [index for index, tank in enumerate(self._tanks) if len(tank.volume_curve) > 2]
        self.water_price = np.zeros(len(network.reservoirs))
        for name, source in problem.sources.items():
            self.water_price[judge.sources[name]] = source.price_per_m3
        links = list(problem.links)
        self._pump_links = [(links.index(name), index) for index, name in enumerate(judge.pumps) if name in links]
        self._exclusive = [[links.index(name) for name in group if name in links] for group in problem.exclusive]
        self.has_instant_limits = any(
            (problem.min_pressure_m, problem.meters, problem.exclusive, problem.conditions.isolated)
        )
        self._is_large = len(network.junctions) * len(self._tanks) > _LARGE
        self.is_huge = len(network.junctions) * len(links) > _HUGE
        # No search sets out to fill these: a constant-power pump against a full tank has no finite answer, and on a
        # huge network every full tank costs further snapshots.
        fed = topology.tanks_fed_by(network) if any(pump.power_kw for pump in network.pumps.values()) else {}
        unbounded = {tank for pump in network.pumps.values() if pump.power_kw for tank in fed[pump.id]}
        self.is_shy = np.array([self.is_huge or tank.id in unbounded for tank in self._tanks], dtype=bool)
        self._absurd_kw = _ABSURD * max(map(rated_kw, network.pumps.values()), default=0)
        self._neighbours = [
            [links.index(p) for s in stations if name in s for p in s if p in links] or [links.index(name)]
            for stations in [topology.stations(network) if self.is_huge else []]
            for name in links
        ]
        self._pairs: dict[object, tuple[Floats, Floats, Floats]] = {}
        self._turnings: dict[tuple[int, int], Floats] = {}
        self._slopes: dict[object, tuple[Floats, Floats]] = {}

    def close(self) -> None:
        self._probe.close()

    def _areas_at(self, levels_m: Floats) -> Floats:
        areas_m2 = self._areas_m2.copy() if self._shaped else self._areas_m2
        for index in self._shaped:
            tank, reach_m = self._tanks[index], 0.05 * self.range_m[index]
            if tank.min_m <= levels_m[index] <= tank.max_m:
                low, high = max(levels_m[index] - reach_m, tank.min_m), min(levels_m[index] + reach_m, tank.max_m)
                areas_m2[index] = max(tank.volume_m3(high) - tank.volume_m3(low), 1e-6) / max(high - low, 1e-6)
        return areas_m2

    def _solve(self, instant: Instant, levels_m: Floats) -> Floats:
        probe = self._probe
        solved = probe.solve(instant.time_s, levels_m.tolist(), instant.settings, instant.ruled)
        margin_m = min(probe.least_pressure_margin_m(), _AMPLE_MARGIN_M)
        found = probe.inflows_lps() + probe.powers_kw() + probe.flows_lps() + probe.sources_lps()
        effects = np.array([*found, margin_m, not solved])
        if not solved or effects[self.power].max(initial=0) > self._absurd_kw:
            effects[self.failed] = True
            effects = np.nan_to_num(effects).clip(-1e4, 1e4)
        effects[self.rise] *= 3.6 / self._areas_at(levels_m)
        effects[self.source] = 3.6 * np.maximum(effects[self.source], 0)
        return effects

    def at(self, instant: Instant, full: Sequence[int] = ()) -> Floats:
        """With every inlet open, but for the `full` tanks, whose inlets open only enough to keep them so."""
        effects = inlets_open = self._solve(instant, np.minimum(instant.levels_m, self.brim_m - _BELOW_TOP_M))
        for tank in full:
            if effects[tank] > 0:
                effects = effects + effects[tank] * self.turning_away(instant, tank, inlets_open)
        return effects

    def turning_away(self, instant: Instant, tank: int, inlet_open: Floats) -> Floats:
        """What changes for each metre of rise that a full tank refuses."""
        key = instant.time_s // 3600, tank
        if key in self._turnings:
            return self._turnings[key]
        levels_m = np.minimum(instant.levels_m, self.brim_m - _BELOW_TOP_M)
        levels_m[tank] = self.brim_m[tank]
        change = self._solve(instant, levels_m) - inlet_open
        if change[self.failed] or change[tank] > -1e-6:  # it overflows, or nothing was coming in
            change[:], change[tank] = 0, -1
        elif self.is_huge:
            self._turnings[key] = change
        change[self.margin :] = 0
        change /= -change[tank]
        return change

    def remembered(
        self, step: int, usual: Instant, instead: Instant, measure: Callable[[], tuple[Floats, Floats]]
    ) -> tuple[Floats, Floats]:
        """The effects of two instants. On a huge network, those measured for the same change at the same station."""
        if not self.is_huge:
            return measure()
        link = next(link for link, setting in enumerate(usual.settings) if setting != instead.settings[link])
        states = [tuple(instant.settings[other] for other in self._neighbours[link]) for instant in (usual, instead)]
        is_swapped = states[0] > states[1]
        key = step, link, *sorted(states)
        known = self._pairs.get(key)
        if not known or (np.abs(known[0] - usual.levels_m) > 2 * _REFIT * self.range_m).any():
            one, other = measure()
            known = self._pairs[key] = (usual.levels_m, other, one) if is_swapped else (usual.levels_m, one, other)
        return (known[2], known[1]) if is_swapped else (known[1], known[2])

    def slopes(self, step: int, instant: Instant) -> Floats:
        """The change in each effect for a metre more in each tank: a column for each tank."""
        key = step if self._is_large else (step, tuple(setting > 0 for setting in instant.settings), instant.ruled)
        known = self._slopes.get(key)
        if known and (np.abs(known[0] - instant.levels_m) < _REFIT * self.range_m).all():
            return known[1]
        levels_m = np.minimum(instant.levels_m, self.brim_m - _BELOW_TOP_M)
        base, slopes = self.at(instant), np.zeros((self.size, len(levels_m)))
        for tank, nudge_m in enumerate(_NUDGE * self.range_m):
            lower_m = levels_m.copy()
            lower_m[tank] -= nudge_m
            nudged = self.at(replace(instant, levels_m=lower_m))
            if not base[self.failed] and not nudged[self.failed]:
                slopes[:, tank] = (base - nudged) / nudge_m
                slopes[tank, tank] = min(slopes[tank, tank], 0)
        slopes[self.margin] = slopes[self.margin].clip(0, 1)
        if len(self._slopes) > _SLOPES_KEPT:
            self._slopes.clear()
        self._slopes[key] = instant.levels_m, slopes
        return slopes

    def of_step(self, trace: Trace, row: int) -> Floats:
        rise = 3.6 * trace.inflow_lps[row] / self._areas_at(trace.levels_m[row])
        sources = 3.6 * np.maximum(trace.source_lps[row], 0)
        return np.concatenate([rise, trace.power_kw[row], trace.flow_lps[row], sources, [0, 0]])

    def tariff(self, prices: Floats) -> Floats:
        """The vector whose product with effects is their cost for an hour."""
        tariff = np.zeros(self.size)
        tariff[self.power], tariff[self.source] = prices, self.water_price
        return tariff

    def fine(self, instant: Instant, effects: Floats, peaks_kw: dict[str, float] | None = None) -> float:
        """The penalty for an hour spent like this. With `peaks_kw`, meters are held to their caps and those peaks."""
        problem, weights = self.judge.problem, self.judge.weights
        forbidden = effects[self.failed]
        forbidden += sum(sum(instant.settings[link] > 0 for link in group) > 1 for group in self._exclusive)
        if problem.forbid_dead_head:
            flows = effects[self.flow]
            forbidden += sum(
                instant.settings[link] > 0 and flows[pump] < DEAD_HEAD_LPS for link, pump in self._pump_links
            )
        fine = weights.forbidden_hour * forbidden
        for link, name, tank in self.suctions:
            if instant.settings[link] and instant.levels_m[tank] < suction_level_m(problem, name, instant.time_s):
                fine += weights.suction[name]
        if self.judge.emptying:
            fine += self.judge.loss_costs.idle(instant.time_s, instant.levels_m, instant.settings)
        if effects[self.margin] < 0:
            fine += weights.min_pressure * pressure_shortfall(effects[self.margin])
        for name, peak_kw in (peaks_kw or {}).items():
            meter, drawn_kw = problem.meters[name], effects[self.power][self.judge.meters[name]].sum()
            if meter.cap_kw and 0 <= (cap_kw := meter.cap_kw.at(instant.time_s)) < drawn_kw:
                fine += weights.power_cap * (drawn_kw - cap_kw)
            fine += 10 * meter.peak_price_per_kw * max(drawn_kw - 1.02 * peak_kw, 0)
        return float(fine)

    def is_full(self, trace: Trace) -> "np.ndarray[tuple[int, int], np.dtype[np.bool_]]":
        """For each time of a trace and each tank, whether it is at its brim."""
        return trace.levels_m >= self.brim_m - TOUCH_M
