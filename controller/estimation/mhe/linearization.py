"""Replays the recent hours in EPANET as they were logged, and linearises the water balance about that run."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import isnan

import numpy as np
from numpy.typing import NDArray

from controller.estimation.measurement_log import MeasurementLog, Points, settled_reading
from controller.estimation.mhe.prefilter import LEAST_NOISE_M, Readings, fill_m, level_m
from controller.estimation.zones import FactorKind, ZoneMap
from controller.network.conditions import Conditions, Demand, pattern_grid_s
from controller.network.series import Floats, StepSeries
from controller.network.toolkit.sensitivity import SensitivityPoint, SensitivitySolver
from controller.network.toolkit.session import FULLY_OPEN

SLOT_S = 900
_CLEARANCE_M = 0.005  # keeps a snapshot off a tank's limits, where EPANET shuts its pipes
_VALVE_BAND = 0.2  # of a tank's range: how far below the top a real altitude valve may stay shut
_LEVEL_STEP_M = 0.05
_DEMAND_STEP = 0.2
_MODEL_ERROR = 0.01  # of a tank's inflow
_UNEVEN_SD = 0.15  # of the demand that one of several tanks serves
_LEAST_ERROR_M = 0.0003
_LEAST_UNCERTAIN_LPS = 0.01
_SWITCH_ERROR_S = 30.0  # in the reported time of a start or stop
_SHOWN_WITHIN = 0.3  # of the difference that a link's state makes: how near the levels have to be to one state
_LEAST_SHOWING_S, _SHOWING_SDS = 240, 8  # a shorter span, or a difference within so much noise, shows no state
_SHOWING_FLOW = 0.3  # of a pump's flow: wear and friction can explain a smaller difference
_UNKNOWN = 3.0  # an unknown state errs the same way slot after slot, which independent errors would understate


@dataclass(frozen=True)
class Prior:
    """The prior values of the unknowns, about which the window is linearised."""

    fills_m: Floats
    factors: Floats
    noise_m: Floats


@dataclass(frozen=True)
class EstimationWindow:
    """The linearised model of the estimation window.

    A slot is one step of the estimator. Spans are its parts, in each of which no setting or pattern changes.
    """

    edges_s: Floats  # of the slots
    file_lps: Floats  # zone × slot
    span_edges_s: Floats
    span_slots: NDArray[np.int64]
    path_m: Floats  # span edge × tank: the model's rise in fill since the window began
    pump_lps: Floats  # span × pump; NaN where the span is in doubt
    pump_kw: Floats  # likewise
    by_demand: Floats  # span × (tanks, then pumps) × zone: L/s for each L/s
    by_factor: Floats  # span × (tanks, then pumps) × model factor: L/s for each unit of the factor
    errors_m: Floats  # slot × tank × tank: the covariance of the model's error in each rise
    link_open: Mapping[str, bool]  # at the end: the states of unreported links, where the levels show them

    def rise_m(self, tank: int, times_s: Floats | float) -> Floats:
        return np.asarray(np.interp(times_s, self.span_edges_s, self.path_m[:, tank]))


@dataclass(frozen=True)
class _Span:
    seconds: float
    instant: SensitivityPoint
    flows_lps: Floats
    powers_kw: list[float]
    uncertain_lps: list[Floats]  # ways in which the tanks' inflows may have differed
    unread: tuple[bool, ...]  # by tank: its level is the model's, with no reading near


def linearise(
    zone_map: ZoneMap, log: MeasurementLog, readings: Sequence[Readings], edges_s: Floats, prior: Prior
) -> EstimationWindow:
    network, start_s = zone_map.network, edges_s[0]
    links = [*network.pumps, *(link for link in log.settings if link in network.links and link not in network.pumps)]
    file_lps = zone_map.file_lps(edges_s)
    conditions = _conditions(zone_map, edges_s, file_lps, prior)
    changes_s = [time_s for link in links for time_s, _ in log.settings.get(link, ())]
    knots_s = np.concatenate(
        [edges_s, changes_s, start_s + pattern_grid_s(network, conditions.clock, conditions.horizon_s)]
    )
    span_edges_s = np.unique(np.clip(knots_s.round(), start_s, edges_s[-1]))
    with SensitivitySolver(network, conditions, links) as solver:
        replay = _Replay(solver, readings, log.pump_flows_lps, prior)
        spans = [
            replay.span(from_s - start_s, until_s - from_s, [_setting(log.settings, link, from_s) for link in links])
            for from_s, until_s in zip(span_edges_s[:-1].tolist(), span_edges_s[1:].tolist(), strict=True)
        ]
        by_demand, by_factor, by_level = _slopes(zone_map, solver, spans, any(log.pump_flows_lps.values()))
    tanks, slots = len(network.tanks), np.searchsorted(edges_s, span_edges_s[:-1], side="right") - 1
    flows_lps = np.array([span.flows_lps for span in spans])
    rises_m = flows_lps[:, :tanks] * np.diff(span_edges_s)[:, None] * metres_per_litre(zone_map)
    in_doubt = np.array([any(uncertain.any() for uncertain in span.uncertain_lps) for span in spans])
    return EstimationWindow(
        edges_s=edges_s,
        file_lps=file_lps,
        span_edges_s=span_edges_s,
        span_slots=slots,
        path_m=np.vstack([np.zeros(tanks), rises_m.cumsum(axis=0)]),
        pump_lps=np.where(in_doubt[:, None], np.nan, flows_lps[:, tanks:]),
        pump_kw=np.where(in_doubt[:, None], np.nan, [span.powers_kw for span in spans]),
        by_demand=by_demand,
        by_factor=by_factor,
        errors_m=_errors_m(zone_map, spans, slots, by_level, prior.noise_m)
        + _uneven_demand_m(zone_map, by_demand[:, :tanks], file_lps, np.diff(span_edges_s), slots),
        link_open=replay.link_open,
    )


def metres_per_litre(zone_map: ZoneMap) -> Floats:
    return np.array([1e-3 / tank.area_m2 for tank in zone_map.network.tanks.values()])


def _conditions(zone_map: ZoneMap, edges_s: Floats, file_lps: Floats, prior: Prior) -> Conditions:
    since_s = (edges_s - edges_s[0]).astype(int).tolist()
    demand, _, _, friction, areas = (prior.factors[zone_map.factors_of(kind)] for kind in FactorKind)
    zones = zip(zone_map.zones.values(), file_lps * demand[:, None], strict=True)
    tanks = zip(zone_map.network.tanks.values(), prior.fills_m.tolist(), strict=True)
    flow_factors = 1 + zone_map.pump_factors @ (prior.factors - 1)
    return Conditions(
        horizon_s=since_s[-1],
        clock=zone_map.clock(edges_s[0]),
        levels_m={tank.id: level_m(tank, fill) for tank, fill in tanks},
        demands=tuple(
            Demand(junctions, StepSeries(tuple(since_s[:-1]), tuple(lps.tolist()))) for junctions, lps in zones
        ),
        flow_factors=dict(zip(zone_map.network.pumps, flow_factors.tolist(), strict=True)),
        area_factors=dict(zip(zone_map.network.tanks, areas.tolist(), strict=True)),
        friction_factors=dict(zip(zone_map.piped_districts, friction.tolist(), strict=True)),
    )


def _setting(settings: Mapping[str, Points], link: str, time_s: float) -> float:
    changes = settings.get(link, ())
    index = bisect_right(changes, time_s, key=lambda change: round(change[0]))
    return changes[index - 1][1] if index else np.nan


class _Replay:
    """Steps through the spans in order, at the levels that were read, and at the model's own where none was."""

    def __init__(
        self,
        solver: SensitivitySolver,
        readings: Sequence[Readings],
        pump_flows_lps: Mapping[str, Points],
        prior: Prior,
    ) -> None:
        assert solver.conditions.clock
        self._solver, self._readings, self._start_s = solver, readings, solver.conditions.clock.start.timestamp()
        self._tanks = list(solver.network.tanks.values())
        self._pump_flows_lps = [pump_flows_lps.get(pump, ()) for pump in solver.network.pumps]
        self._controlled = tuple(solver.controlled_states())
        self._shown: set[int] = set()  # the controlled links whose state the levels showed in the last span
        self._triggers = [
            (solver.controlled.index(control.link), list(solver.network.tanks).index(control.node), control)
            for control in solver.network.controls
            if control.link in solver.controlled and control.node and control.node in solver.network.tanks
        ]
        self._fills_m, self._margins_m = prior.fills_m.copy(), prior.noise_m
        self._limits_m = np.array([fill_m(tank, np.array([tank.min_m, tank.max_m])) for tank in self._tanks]).reshape(
            -1, 2
        )
        self._areas_m2 = np.array([tank.area_m2 for tank in self._tanks])

    def span(self, from_s: float, seconds: float, settings: list[float]) -> _Span:
        read_m = [readings.near(self._start_s + from_s + seconds / 2) for readings in self._readings]
        fills_m = np.array([own if fill is None else fill for own, fill in zip(self._fills_m, read_m, strict=True)])
        levels_m = (
            min(max(level_m(tank, fill), tank.min_m + _CLEARANCE_M), tank.max_m - _CLEARANCE_M)
            for tank, fill in zip(self._tanks, fills_m.tolist(), strict=True)
        )
        instant = SensitivityPoint(
            from_s, tuple(levels_m), tuple(0.0 if isnan(s) else s for s in settings), self._controlled
        )
        count, m_per_lps = len(self._tanks), seconds * 1e-3 / self._areas_m2
        instant, flows_lps, powers_kw, others_lps = self._solved(instant, settings, seconds)
        uncertain_lps = [np.nan_to_num(other - flows_lps)[:count] for other in others_lps]
        if np.isnan(flows_lps).any():
            flows_lps, uncertain_lps = (
                np.zeros_like(flows_lps),
                list(np.diag(np.ptp(self._limits_m, axis=1) / m_per_lps)),
            )
        # A reading is of the middle of the span, and the model's own level of its start.
        unread = np.array([fill is None for fill in read_m], dtype=bool)
        starts_m = np.where(unread, fills_m, fills_m - flows_lps[:count] * m_per_lps / 2)
        flows_lps = self._within_limits(instant, flows_lps, starts_m, m_per_lps, uncertain_lps)
        self._fills_m = np.clip(starts_m + flows_lps[:count] * m_per_lps, *self._limits_m.T)
        return _Span(seconds, instant, flows_lps, powers_kw, uncertain_lps, tuple(unread.tolist()))

    @property
    def link_open(self) -> dict[str, bool]:
        return {self._solver.controlled[index]: self._controlled[index] > 0 for index in sorted(self._shown)}

    def _solved(
        self, instant: SensitivityPoint, settings: list[float], seconds: float
    ) -> tuple[SensitivityPoint, Floats, list[float], list[Floats]]:
        """The likeliest instant, its flows and powers, and the flows with each link of unknown state the other way.

        Nobody reports a link that the file's controls move. Its state is that which fits the pumps or the levels.
        """
        for index, tank, control in self._triggers:
            above_m = instant.levels_m[tank] - control.value
            if (above_m > 0) == (control.when == "above") and control.opens != (instant.controlled[index] > 0):
                instant = self._toggled(instant, index)
        flows_lps, powers_kw, others_lps = self._solver.flows([instant])[0], self._solver.powers_kw(), []
        for index in range(len(instant.controlled)):
            other = self._toggled(instant, index)
            other_lps, other_kw = self._solver.flows([other])[0], self._solver.powers_kw()
            if isnan(share := self._share_metered(instant.time_s, seconds, flows_lps, other_lps)):
                share = self._share_shown(instant.time_s, seconds, flows_lps, other_lps, settings)
            if share > 0.5:
                instant, flows_lps, other_lps, powers_kw = other, other_lps, flows_lps, other_kw
            if not isnan(share):
                self._shown.add(index)
            if not min(abs(share), abs(share - 1)) < _SHOWN_WITHIN:
                others_lps.append(other_lps)
        unreported = [
            replace(instant, settings=_with(instant.settings, k, 1.0)) for k, s in enumerate(settings) if isnan(s)
        ]
        self._controlled = instant.controlled
        return instant, flows_lps, powers_kw, [*self._solver.flows(unreported), *others_lps]

    def _toggled(self, instant: SensitivityPoint, index: int) -> SensitivityPoint:
        link = self._solver.controlled[index]
        valve, given = (
            self._solver.network.valves.get(link),
            [c for k, _, c in self._triggers if k == index and c.opens],
        )
        opened = ((given[0].setting if given else valve.setting) or FULLY_OPEN) if valve else 1.0
        return replace(
            instant, controlled=_with(instant.controlled, index, 0.0 if instant.controlled[index] else opened)
        )

    def _share_metered(self, from_s: float, seconds: float, flows_lps: Floats, other_lps: Floats) -> float:
        """How far the pumps' metered flows lie from these towards the others; NaN unless they are near one of them.

        Unlike a level, such a flow does not depend on the demand being right.
        """
        model_lps, other_lps, start_s = (
            flows_lps[len(self._tanks) :],
            other_lps[len(self._tanks) :],
            self._start_s + from_s,
        )
        read_lps = np.array([settled_reading(each, start_s, start_s + seconds) for each in self._pump_flows_lps])
        change_lps = other_lps - model_lps
        is_clear = (np.abs(change_lps) > _SHOWING_FLOW * np.maximum(model_lps, other_lps)) & (read_lps > 0)
        if not is_clear.any():
            return np.nan
        change_lps, error_lps = change_lps[is_clear], (read_lps - model_lps)[is_clear]
        share = float(change_lps @ error_lps / (change_lps @ change_lps))
        return share if min(abs(share), abs(share - 1)) < _SHOWN_WITHIN else np.nan

    def _share_shown(
        self, from_s: float, seconds: float, flows_lps: Floats, other_lps: Floats, settings: list[float]
    ) -> float:
        """How far the read change in level lies from these flows towards the others; NaN if it cannot tell."""
        ends_m = [
            [each.near(self._start_s + time_s) for each in self._readings] for time_s in (from_s, from_s + seconds)
        ]
        count, litres_per_m = len(self._tanks), 1e3 * self._areas_m2
        read_lps = np.diff(np.array(ends_m, dtype=float), axis=0)[0] * litres_per_m / seconds
        is_read = np.isfinite(read_lps)
        change_lps, error_lps = (other_lps - flows_lps)[:count][is_read], (read_lps - flows_lps[:count])[is_read]
        noise_lps = (np.maximum(self._margins_m, LEAST_NOISE_M) * litres_per_m / seconds)[is_read]
        is_clear = np.abs(change_lps) > np.maximum(_SHOWING_SDS * noise_lps, np.abs(flows_lps[:count][is_read]) / 2)
        if seconds < _LEAST_SHOWING_S or any(map(isnan, settings)) or not is_clear.any():
            return np.nan
        return float(change_lps[is_clear] @ error_lps[is_clear] / (change_lps[is_clear] @ change_lps[is_clear]))

    def _within_limits(
        self,
        instant: SensitivityPoint,
        flows_lps: Floats,
        starts_m: Floats,
        m_per_lps: Floats,
        uncertain_lps: list[Floats],
    ) -> Floats:
        """The flows, corrected for a tank that is full or empty for an uncertain part of the span."""
        count, open_lps = len(self._tanks), flows_lps
        for index, (tank, (lowest_m, highest_m)) in enumerate(zip(self._tanks, self._limits_m, strict=True)):
            rise_m = open_lps[index] * m_per_lps[index]
            room_m = highest_m - starts_m[index] if rise_m > 0 else starts_m[index] - lowest_m
            if rise_m > 0 and room_m < _VALVE_BAND * tank.range_m and self._is_falling(index, instant.time_s):
                room_m = -np.inf
            if abs(rise_m) > max(room_m - self._margins_m[index], _LEAST_ERROR_M):
                shut = replace(
                    instant, levels_m=_with(instant.levels_m, index, tank.max_m if rise_m > 0 else tank.min_m)
                )
                change_lps = np.nan_to_num(self._solver.flows([shut])[0] - open_lps)
                # A separate outlet still drains a full tank, and one that overflows gains nothing.
                stopped = max(-change_lps[index] / open_lps[index], 1.0)
                change_lps[index] = -stopped * open_lps[index]
                flows_lps = flows_lps + change_lps * np.clip((1 - room_m / abs(rise_m)) / stopped, 0, 1)
                uncertain_lps.append(change_lps[:count])
        return flows_lps

    def _is_falling(self, tank: int, from_s: float) -> bool:
        before, after = (self._readings[tank].near(self._start_s + from_s + shift_s) for shift_s in (0, SLOT_S / 2))
        return before is not None and after is not None and bool(before - after > 4 * self._margins_m[tank])


def _with(values: tuple[float, ...], index: int, value: float) -> tuple[float, ...]:
    return (*values[:index], value, *values[index + 1 :])


def _slopes(
    zone_map: ZoneMap, solver: SensitivitySolver, spans: Sequence[_Span], has_flows: bool
) -> tuple[Floats, Floats, Floats]:
    """Each span's flows by zone demand, model factor and tank level. Spans with the same settings share them.

    With no pump flows, friction and areas cannot be told from pump wear and demand, and are left alone.
    """
    latest = {(span.instant.settings, span.instant.controlled): span.instant for span in spans}
    instants = list(latest.values())
    rows = [list(latest).index((span.instant.settings, span.instant.controlled)) for span in spans]
    base, network = solver.flows(instants), zone_map.network
    by_demand, by_pump, by_level = (
        np.zeros((*base.shape, len(parts))) for parts in (zone_map.zones, network.pumps, network.tanks)
    )
    for index, junctions in enumerate(zone_map.zones.values()):
        by_demand[:, :, index] = solver.by_demand(instants, base, junctions, _DEMAND_STEP * zone_map.mean_lps[index])
    for index, pump in enumerate(network.pumps):
        if running := [row for row, at in enumerate(instants) if at.settings[index]]:
            by_pump[running, :, index] = solver.by_flow_factor([instants[k] for k in running], base[running], [pump])
    by_factor = np.nan_to_num(by_pump) @ zone_map.pump_factors
    by_factor = by_factor[rows]
    if has_flows:
        for district, factor in zip(zone_map.piped_districts, zone_map.factors_of(FactorKind.FRICTION), strict=True):
            by_factor[:, :, factor] = np.nan_to_num(solver.by_friction(instants, base, district))[rows]
        for index, (name, factor) in enumerate(zip(network.tanks, zone_map.factors_of(FactorKind.AREA), strict=True)):
            by_factor[:, index, factor] = [
                -span.flows_lps[index] / solver.conditions.area_factors[name] for span in spans
            ]
    for index, tank in enumerate(zone_map.network.tanks.values()):
        step_m = _LEVEL_STEP_M * (1 if instants[-1].levels_m[index] < tank.middle_m else -1)
        moved = [replace(at, levels_m=_with(at.levels_m, index, at.levels_m[index] + step_m)) for at in instants]
        by_level[:, :, index] = (solver.flows(moved) - base) / step_m
    return np.nan_to_num(by_demand[rows]), by_factor[:, :, len(zone_map.zones) :], np.nan_to_num(by_level[rows])


def _errors_m(
    zone_map: ZoneMap, spans: Sequence[_Span], slots: NDArray[np.int64], by_level: Floats, noise_m: Floats
) -> Floats:
    tanks, per_litre = list(zone_map.network.tanks.values()), metres_per_litre(zone_map)
    count = len(tanks)
    errors = np.tile(np.eye(count) * _LEAST_ERROR_M**2, (slots[-1] + 1, 1, 1))
    unread_error_m = np.array([0.05 * tank.range_m for tank in tanks])
    for index, (span, slot) in enumerate(zip(spans, slots, strict=True)):
        inflows_lps, before = span.flows_lps[:count], spans[max(index - 1, 0)]
        level_errors_m = np.where(
            span.unread, unread_error_m, noise_m + np.abs(inflows_lps * span.seconds * per_litre) / 10
        )
        ways_l = [
            *np.diag((_MODEL_ERROR * np.abs(inflows_lps) + _UNKNOWN * _scatter_lps(span.uncertain_lps)) * span.seconds),
            *(by_level[index, :count] * level_errors_m * span.seconds).T,
            *(_UNKNOWN * uncertain * span.seconds for uncertain in span.uncertain_lps),
        ]
        if span.instant.settings != before.instant.settings:
            ways_l.append((inflows_lps - before.flows_lps[:count]) * _SWITCH_ERROR_S)
        ways_m = np.array(ways_l).reshape(len(ways_l), count) * per_litre
        errors[slot] += ways_m.T @ ways_m
    return errors


def _uneven_demand_m(
    zone_map: ZoneMap, by_demand: Floats, file_lps: Floats, seconds: Floats, slots: NDArray[np.int64]
) -> Floats:
    """The covariance of the rises where several tanks serve one zone, whose demand is not spread as the file has it.

    That moves water between the tanks. Without it, such errors would be put down to pumps, pipes and areas.
    """
    litres = np.zeros((slots[-1] + 1, *by_demand.shape[1:]))  # slot × tank × zone
    np.add.at(litres, slots, np.abs(by_demand) * (seconds[:, None] * file_lps.T[slots])[:, None])
    variances = (_UNKNOWN * _UNEVEN_SD * litres) ** 2
    totals = variances.sum(axis=1, keepdims=True) + 1e-12
    # Independent errors for each tank, given that they sum to zero.
    covariance = variances.sum(axis=2)[:, :, None] * np.eye(litres.shape[1]) - variances / totals @ variances.transpose(
        0, 2, 1
    )
    return np.asarray(covariance * np.outer(*[metres_per_litre(zone_map)] * 2))


def _scatter_lps(uncertain_lps: Sequence[Floats]) -> Floats | float:
    """The part of each tank's inflow uncertainty that is independent of the others'.

    One uncertain flow that only moves water between tanks leaves their sum certain. Several together, or one that
    throttles a source, interact non-linearly.
    """
    sizes_lps = [
        np.abs(uncertain) for uncertain in uncertain_lps if np.abs(uncertain).max(initial=0) > _LEAST_UNCERTAIN_LPS
    ]
    if len(sizes_lps) != 1:
        return sum(sizes_lps, 0.0)
    return np.asarray(sizes_lps[0] * abs(np.sum(uncertain_lps)) / sizes_lps[0].sum())
