"""The moving-horizon estimator. It fits the last hour or two, and a belief stands for all that came before."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from controller.control.estimation.equations import (
    DEVIATION_SD,
    Equations,
    Residuals,
    Unknowns,
    stacked,
    whitened,
)
from controller.control.estimation.layout import HOUR_S, Layout, swing_lps
from controller.control.estimation.memory import Belief, Memory
from controller.control.estimation.readings import Readings, fill_m, level_m, noise_m, pooled_noise, read
from controller.control.estimation.recorder import Log
from controller.control.estimation.solver import least_squares, minimise
from controller.control.estimation.window import SLOT_S, Guess, Window, linearise
from controller.network.conditions import DAY_S
from controller.network.series import Floats

_LONGEST_WINDOW_S = 3 * HOUR_S
_DEMAND_FACTOR_SD, _DEMAND_FACTOR_DAILY_SD = 0.15, 0.015  # before anything is seen, and of a day's change
_FLOW_FACTOR_SD, _FLOW_FACTOR_DAILY_SD = 0.08, 0.005
_SEEN = 0.7  # an hour's demand counts as measured once its uncertainty is this share of what it would be unseen
_TRUST_SDS = 3.0
_LARGEST_LEEWAY = 0.1  # of a tank's range


@dataclass(frozen=True)
class State:
    """The plant at the end of the window. Arrays are in the layout's order."""

    levels_m: dict[str, float]
    level_sd_m: dict[str, float]
    demand_factors: Floats
    deviations: Floats
    flow_factors: Floats
    flow_factor_sds: Floats
    draws: Floats  # tank × zone: the share of a zone's extra demand that the tank gives
    converged: bool


def estimate_state(
    layout: Layout, log: Log, memory: Memory, now_s: int, trusted_m: Mapping[str, tuple[datetime, float]]
) -> State:
    """Also moves the memory on: its belief, each sensor's noise, and each zone's hourly demand."""
    memory.belief = _opening_belief(layout, log, memory.belief, now_s, trusted_m)
    while True:
        until_s = min(now_s, memory.belief.time_s + _LONGEST_WINDOW_S)
        fit = _Fit(layout, log, memory, memory.belief, until_s)
        fit.record_demands()
        memory.belief = fit.retire(until_s // HOUR_S * HOUR_S - HOUR_S)
        if until_s == now_s:
            return fit.state(trusted_m)


def _opening_belief(
    layout: Layout, log: Log, known: Belief | None, now_s: int, trusted_m: Mapping[str, tuple[datetime, float]]
) -> Belief:
    """Skips the time that the log does not cover: after a restart, a long stop, or a clock that jumped."""
    unknowns, tanks = Unknowns(layout), layout.network.tanks.values()
    firsts_s = [points[0][0] for points in (*log.levels_m.values(), *log.metered_lps.values()) if points]
    start_s = int(min([*firsts_s, now_s - 1]) // SLOT_S * SLOT_S)
    if known and start_s - HOUR_S <= known.time_s < now_s:
        return known
    zones, stations = np.ones(len(layout.zones)), np.ones(len(layout.stations))
    ranges_m = np.array([max(tank.range_m, 0.01) for tank in tanks])
    unseen = np.concatenate([zones * _DEMAND_FACTOR_SD, stations * _FLOW_FACTOR_SD, ranges_m / 2, zones * DEVIATION_SD])
    mean = np.concatenate([zones, stations, [fill_m(tank, tank.initial_m) for tank in tanks], 0 * zones])
    covariance = np.diag(unseen**2)
    if known:
        factors, lasting = slice(0, unknowns.state(0).start), slice(0, unknowns.fills(0).stop)
        mean[lasting] = known.mean[lasting]
        aged = np.array(known.covariance) + _wander(unknowns, min(abs(start_s - known.time_s), 100 * DAY_S))
        covariance[factors, factors] = aged[factors, factors]
    for index, tank in enumerate(tanks, unknowns.fills(0).start):
        if points := log.levels_m.get(tank.id):
            mean[index] = fill_m(tank, points[0][1])
        elif tank.id in trusted_m:
            mean[index] = fill_m(tank, trusted_m[tank.id][1])
    return Belief(layout.signature, start_s, mean.tolist(), covariance.tolist())


def _wander(unknowns: Unknowns, seconds: float) -> Floats:
    """The covariance of the factors' random walk over that time."""
    daily_sd = np.zeros(unknowns.state(0).stop)
    daily_sd[unknowns.demand_factors], daily_sd[unknowns.flow_factors] = _DEMAND_FACTOR_DAILY_SD, _FLOW_FACTOR_DAILY_SD
    return np.diag(daily_sd**2 * seconds / DAY_S)


class _Fit:
    """One window, solved."""

    def __init__(self, layout: Layout, log: Log, memory: Memory, belief: Belief, until_s: int) -> None:
        self._layout, self._memory, self._belief = layout, memory, belief
        self._tanks, self._unknowns = list(layout.network.tanks.values()), Unknowns(layout)
        unknowns, mean = self._unknowns, np.array(belief.mean)
        self._edges_s = np.append(np.arange(belief.time_s, until_s, SLOT_S, dtype=float), until_s)
        self._readings = [read(tank, log.levels_m.get(tank.id, ()), belief.time_s, until_s) for tank in self._tanks]
        sensors = zip(self._tanks, self._readings, strict=True)
        known_noise_m = np.array([noise_m(memory.noise.get(t.id) or pooled_noise(None, r.fills_m)) for t, r in sensors])
        guess = Guess(
            mean[unknowns.fills(0)], mean[unknowns.demand_factors], mean[unknowns.flow_factors], known_noise_m
        )
        self._window = linearise(layout, log, self._readings, self._edges_s, guess)
        self._noise = [
            pooled_noise(memory.noise.get(tank.id), _surprises_m(self._window, self._readings, index, until_s))
            for index, tank in enumerate(self._tanks)
        ]
        self._equations = equations = Equations(layout, self._window, guess)
        arrival = whitened(Residuals(np.eye(len(mean), equations.size), mean), np.array(belief.covariance))
        blocks = [arrival, *equations.residuals(log, self._readings, np.array([noise_m(n) for n in self._noise]))]
        self._block_ends = np.cumsum([len(block.target) for block in blocks])
        residuals = stacked(blocks)
        self._solution = minimise(residuals, len(mean), *unknowns.bounds(len(self._edges_s)))
        weights = self._solution.weights
        self._weighted = Residuals(residuals.matrix * weights[:, None], residuals.target * weights)
        self._covariance = least_squares(self._weighted)[1]

    def record_demands(self) -> None:
        """Writes each whole hour's demand, for the zones in which the readings say enough of it."""
        slots_an_hour = HOUR_S // SLOT_S
        for first in np.flatnonzero((self._edges_s % HOUR_S == 0) & (self._edges_s + HOUR_S <= self._edges_s[-1])):
            slots = range(first, first + slots_an_hour)
            matrix = np.mean([self._equations.demand(slot) for slot in slots], axis=0)
            sds_lps = np.sqrt(((matrix @ self._covariance) * matrix).sum(axis=1))
            swings_lps = swing_lps(self._window.file_lps[:, slots].mean(axis=1), self._layout.mean_lps)
            flows_lps = np.maximum(matrix @ self._solution.values, 0)
            seen = sds_lps < _SEEN * DEVIATION_SD * swings_lps
            for zone, flow_lps, is_seen in zip(self._memory.zones.values(), flows_lps.tolist(), seen, strict=True):
                if is_seen:
                    zone.demand_lps[int(self._edges_s[first]) // HOUR_S] = round(flow_lps, 4)

    def retire(self, until_s: int) -> Belief:
        """Folds the slots before that time into a belief, which is the next window's arrival cost."""
        edge, unknowns = (until_s - self._belief.time_s) // SLOT_S, self._unknowns
        if edge <= 0:
            return self._belief
        for index, tank in enumerate(self._tanks):
            surprises_m = _surprises_m(self._window, self._readings, index, until_s)
            if noise := pooled_noise(self._memory.noise.get(tank.id), surprises_m):
                self._memory.noise[tank.id] = noise
        rows, columns = self._block_ends[edge], unknowns.state(edge).stop
        mean, covariance = least_squares(
            Residuals(self._weighted.matrix[:rows, :columns], self._weighted.target[:rows])
        )
        kept = np.r_[: unknowns.state(0).start, unknowns.state(edge)]
        covariance = covariance[np.ix_(kept, kept)] + _wander(unknowns, until_s - self._belief.time_s)
        return Belief(
            self._belief.signature, until_s, np.clip(mean[kept], *unknowns.bounds(1)).tolist(), covariance.tolist()
        )

    def state(self, trusted_m: Mapping[str, tuple[datetime, float]]) -> State:
        unknowns, values, last = self._unknowns, self._solution.values, len(self._edges_s) - 1
        fills_m = values[unknowns.fills(last)].tolist()
        sds = np.sqrt(np.diag(self._covariance))
        sds_m = sds[unknowns.fills(last)].tolist()
        for index, tank in enumerate(self._tanks):
            if tank.id in trusted_m:
                fills_m[index], sds_m[index] = self._held_to(index, *trusted_m[tank.id], fills_m[index], sds_m[index])
        levels_m = {
            t.id: min(max(level_m(t, fill), t.min_m), t.max_m) for t, fill in zip(self._tanks, fills_m, strict=True)
        }
        recent = [values[unknowns.deviations(edge)] for edge in range(max(last - 2, 0), last + 1)]
        return State(
            levels_m=levels_m,
            level_sd_m={tank.id: min(sd, tank.range_m / 2) for tank, sd in zip(self._tanks, sds_m, strict=True)},
            demand_factors=values[unknowns.demand_factors],
            deviations=np.median(recent, axis=0),
            flow_factors=values[unknowns.flow_factors],
            flow_factor_sds=sds[unknowns.flow_factors],
            draws=np.clip(-self._window.by_demand[:, : len(self._tanks)].mean(axis=0), 0, 1),
            converged=self._solution.converged,
        )

    def _held_to(self, index: int, measured: datetime, read_m: float, fill: float, sd_m: float) -> tuple[float, float]:
        """A believed reading outranks the model: the estimate leaves it only by its noise and what flowed since."""
        noise, then_s, now_s = self._noise[index], measured.timestamp(), self._edges_s[-1]
        leeway_m = min(_TRUST_SDS * noise.sd_m, _LARGEST_LEEWAY * self._tanks[index].range_m) if noise else 0.0
        read_fill = float(fill_m(self._tanks[index], read_m))
        since_m = float(self._window.rise_m(index, now_s) - self._window.rise_m(index, then_s))
        # The model's rise may be far out where demand or a pump's state is, but hardly by more than itself.
        ends_m = read_fill, read_fill + 2 * since_m
        held = min(max(fill, min(ends_m) - leeway_m), max(ends_m) + leeway_m)
        return held, min(sd_m, noise_m(noise) + abs(since_m))


def _surprises_m(window: Window, readings: Sequence[Readings], tank: int, until_s: float) -> Floats:
    wanted = readings[tank].times_s <= until_s
    return readings[tank].fills_m[wanted] - window.rise_m(tank, readings[tank].times_s[wanted])
