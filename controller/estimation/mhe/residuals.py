"""The estimator's unknowns, and the residuals that it minimises. Each is scaled by its standard deviation."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controller.estimation.mhe.gaps import Gaps
from controller.estimation.mhe.linearization import EstimationWindow, Prior, metres_per_litre
from controller.estimation.mhe.prefilter import Readings, fill_m, grouped
from controller.estimation.zones import ZoneMap, variation_scale_lps
from controller.network.conditions import HOUR_S
from controller.network.series import Floats

DEVIATION_SD = 0.15  # how far a zone's demand strays from its lasting level
DEVIATION_TIME_S = 4 * HOUR_S  # and how long it takes to come back
_DEVIATION_RANGE = -3.0, 30.0  # a burst can be many times a small zone's demand
_FACTOR_RANGES = np.array([(0.1, 5.0), (0.5, 1.3), (0.75, 1.2), (0.5, 2.5), (0.75, 1.3)])  # by `FactorKind`
_PATTERN_STEP_SD = 0.5  # of a step in the file's pattern
_METER_ERROR = 0.02
_PUMP_METER_ERROR = 0.03
_UNKNOWN_FLOW_FACTOR_SD = 10.0  # in one slot; so wide that hours of slots together still say nothing

_Row = tuple[int, Floats, float, float]  # a reading's slot, coefficients, value and standard deviation


@dataclass(frozen=True)
class Unknowns:
    """The index of each unknown in the vector: the factors, constant over the window, then a state for each edge.

    A state is each tank's fill and each zone's deviation in the slot before. An arrival cost covers the factors and one
    state.
    """

    zone_map: ZoneMap

    @property
    def factors(self) -> slice:
        return slice(0, self.state(0).start)

    @property
    def demand_factors(self) -> slice:
        return slice(0, len(self.zone_map.zones))

    @property
    def model_factors(self) -> slice:
        """Those of the pumps, the pipes and the tanks."""
        return slice(len(self.zone_map.zones), self.state(0).start)

    def state(self, edge: int) -> slice:
        zones = len(self.zone_map.zones)
        size = len(self.zone_map.network.tanks) + zones
        start = len(self.zone_map.factor_kinds) + edge * size
        return slice(start, start + size)

    def fills(self, edge: int) -> slice:
        return slice(self.state(edge).start, self.deviations(edge).start)

    def deviations(self, edge: int) -> slice:
        return slice(self.state(edge).stop - len(self.zone_map.zones), self.state(edge).stop)

    def bounds(self, edges: int) -> tuple[Floats, Floats]:
        zones = len(self.zone_map.zones)
        fills = [tuple(fill_m(t, np.array([t.min_m, t.max_m]))) for t in self.zone_map.network.tanks.values()]
        factors = _FACTOR_RANGES[self.zone_map.factor_kinds]
        lower, upper = np.array([*factors, *[*fills, *[_DEVIATION_RANGE] * zones] * edges]).reshape(-1, 2).T
        return lower, upper


@dataclass(frozen=True)
class Residuals:
    """The linear residuals `matrix @ x − target`, with `matrix` of shape (residuals, unknowns).

    Those of a slot involve only the factors and the states at its two edges.
    """

    matrix: Floats
    target: Floats

    def scaled(self, weights: Floats) -> "Residuals":
        return Residuals(self.matrix * weights[:, None], self.target * weights)


class Equations:
    """Builds the residuals of one window."""

    def __init__(self, zone_map: ZoneMap, window: EstimationWindow, prior: Prior, gaps: Gaps) -> None:
        self.unknowns, self._zone_map, self._window, self._prior = Unknowns(zone_map), zone_map, window, prior
        self.gaps, self.edges_s, self.slots = gaps, window.edges_s, len(window.edges_s) - 1
        self.usual_lps = window.file_lps * prior.factors[self.unknowns.demand_factors, None]  # zone × slot
        self.size = self.unknowns.state(self.slots).stop
        self._tanks = len(zone_map.network.tanks)

    def demand(self, slot: int) -> Floats:
        """The matrix that gives each zone's demand in a slot: factor × file + deviation × swing."""
        file_lps = self._window.file_lps[:, slot]
        matrix = np.zeros((len(file_lps), self.size))
        matrix[:, self.unknowns.demand_factors] = np.diag(file_lps)
        matrix[:, self.unknowns.deviations(slot + 1)] = np.diag(variation_scale_lps(file_lps, self._zone_map.mean_lps))
        return matrix

    def tank_residuals(self, readings: Sequence[Readings], noise_m: Floats) -> list[Residuals]:
        """The water balance and the readings of levels and pump flows, in one block for each slot."""
        blocks = [[self._water_balance(slot)] for slot in range(self.slots)]
        return _with_rows(blocks, [*self._levels(readings, noise_m), *self._pump_flows()])

    def demand_residuals(self, metered_lps: Mapping[str, Floats]) -> list[Residuals]:
        """Each zone's deviation, in order, and then the meters' flows, in one block for each slot."""
        return _with_rows([[self._deviation_decay(slot)] for slot in range(self.slots)], [*self._meters(metered_lps)])

    def _correction(self, slot: int, by_demand: Floats, by_factor: Floats) -> Residuals:
        """How far flows with these slopes are from the replay's, which ran with the guessed factors."""
        matrix = by_demand @ self.demand(slot)
        matrix[:, self.unknowns.model_factors] += by_factor
        return Residuals(
            matrix, by_demand @ self.usual_lps[:, slot] + by_factor @ self._prior.factors[self.unknowns.model_factors]
        )

    def _water_balance(self, slot: int) -> Residuals:
        """The residual: fill after − fill before − the replay's rise − its linear correction."""
        window, spans = self._window, np.flatnonzero(self._window.span_slots == slot)
        m_per_lps = np.diff(window.span_edges_s)[spans, None, None] * metres_per_litre(self._zone_map)[:, None]
        by_demand, by_factor = (
            (s[spans, : self._tanks] * m_per_lps).sum(0) for s in (window.by_demand, window.by_factor)
        )
        correction = self._correction(slot, by_demand, by_factor)
        matrix = -correction.matrix
        matrix[:, self.unknowns.fills(slot + 1)] = np.eye(self._tanks)
        matrix[:, self.unknowns.fills(slot)] = -np.eye(self._tanks)
        rise_m = window.path_m[spans[-1] + 1] - window.path_m[spans[0]]
        ranges_m = np.array([tank.range_m for tank in self._zone_map.network.tanks.values()])
        unknown_m = np.hstack(
            [
                np.diag(ranges_m * self.gaps.balances[slot]),
                _UNKNOWN_FLOW_FACTOR_SD * by_factor[:, : len(self._zone_map.stations)] * self.gaps.stations[slot],
            ]
        )
        return whitened(Residuals(matrix, rise_m - correction.target), window.errors_m[slot] + unknown_m @ unknown_m.T)

    def _deviation_decay(self, slot: int) -> Residuals:
        """The residual of the AR(1) model: deviation − exp(−Δt/τ) · the deviation before."""
        left = np.exp(-np.diff(self._window.edges_s)[slot] / DEVIATION_TIME_S)
        zones = len(self._zone_map.zones)
        matrix = np.zeros((zones, self.size))
        matrix[:, self.unknowns.deviations(slot + 1)] = np.eye(zones)
        matrix[:, self.unknowns.deviations(slot)] = -left * np.eye(zones)
        # The pattern's timing is unsure, so a step in it says little. Else a late peak would pass for a low demand.
        before_lps, file_lps = self._window.file_lps[:, max(slot - 1, 0)], self._window.file_lps[:, slot]
        step = (file_lps - before_lps) / variation_scale_lps(file_lps, self._zone_map.mean_lps)
        sds = np.sqrt(DEVIATION_SD**2 * (1 - left**2) + (_PATTERN_STEP_SD * step) ** 2)
        return Residuals(matrix / sds[:, None], np.zeros(zones))

    def _levels(self, readings: Sequence[Readings], noise_m: Floats) -> Iterator[_Row]:
        """Between two edges a fill follows the replay's path, and its distance from that path changes evenly."""
        window, edges_s = self._window, self._window.edges_s
        fills = np.array([self.unknowns.fills(edge).start for edge in range(len(edges_s))])
        for tank, read in enumerate(readings):
            path_m = window.rise_m(tank, edges_s)
            times_s, is_kept = self._off_steps(tank, read.times_s)
            innovations_m = read.fills_m - window.rise_m(tank, read.times_s)
            groups = list(grouped(times_s[is_kept], innovations_m[is_kept], noise_m[tank]))
            times_s, innovations_m, sds_m = np.array(groups).reshape(-1, 3).T
            slots = np.minimum(edges_s.searchsorted(times_s, side="right"), self.slots) - 1
            late, rows = (times_s - edges_s[slots]) / np.diff(edges_s)[slots], np.zeros((len(slots), self.size))
            rows[range(len(rows)), fills[slots] + tank], rows[range(len(rows)), fills[slots + 1] + tank] = (
                1 - late,
                late,
            )
            targets_m = innovations_m + (1 - late) * path_m[slots] + late * path_m[slots + 1]
            yield from zip(slots.tolist(), rows, targets_m.tolist(), sds_m.tolist(), strict=True)

    def _off_steps(self, tank: int, times_s: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """When the readings count, and which do. No line fits a slot with a step, so its readings are left out.

        In the last slot those on the new datum count at its end, because nothing else gives the present level.
        """
        is_kept, edges_s = np.ones(len(times_s), dtype=bool), self.edges_s
        for step_s in sorted(each for each in self.gaps.steps_s[tank] if edges_s[0] < each <= edges_s[-1]):
            end = int(np.searchsorted(edges_s, step_s))
            is_kept &= (times_s < edges_s[end - 1]) | (times_s >= (step_s if end == self.slots else edges_s[end]))
        if any(edges_s[-2] < step_s <= edges_s[-1] for step_s in self.gaps.steps_s[tank]):
            times_s = np.where(times_s >= edges_s[-2], edges_s[-1], times_s)
        return times_s, is_kept

    def _meters(self, metered_lps: Mapping[str, Floats]) -> Iterator[_Row]:
        for meter, flows_lps in metered_lps.items():
            zones = list(self._zone_map.meters[meter])
            sd_lps = _METER_ERROR * self._zone_map.mean_lps[zones].sum()
            for slot in np.flatnonzero(np.isfinite(flows_lps)).tolist():
                yield slot, self.demand(slot)[zones].sum(axis=0), flows_lps[slot], sd_lps

    def _pump_flows(self) -> Iterator[_Row]:
        window = self._window
        for span, pump in np.argwhere(np.isfinite(self.gaps.pump_lps)).tolist():
            slot, own = int(window.span_slots[span]), [self._tanks + pump]
            model_lps, flow_lps = window.pump_lps[span, pump], self.gaps.pump_lps[span, pump]
            correction = self._correction(slot, window.by_demand[span, own], window.by_factor[span, own])
            sd_lps = _PUMP_METER_ERROR * max(model_lps, flow_lps, 1.0)
            yield slot, correction.matrix[0], flow_lps - model_lps + correction.target[0], sd_lps


def _with_rows(blocks: list[list[Residuals]], rows: Sequence[_Row]) -> list[Residuals]:
    if rows:
        slots, matrix, targets, sds = map(np.array, zip(*rows, strict=True))
        for slot, block in enumerate(blocks):
            own = slots == slot
            block.append(Residuals(matrix[own] / sds[own, None], targets[own] / sds[own]))
    return [stacked(block) for block in blocks]


def whitened(residuals: Residuals, covariance: Floats) -> Residuals:
    """The same residuals, made independent and of unit variance."""
    scale = np.linalg.inv(np.linalg.cholesky(covariance))
    return Residuals(scale @ residuals.matrix, scale @ residuals.target)


def stacked(blocks: Sequence[Residuals]) -> Residuals:
    return Residuals(np.vstack([block.matrix for block in blocks]), np.concatenate([block.target for block in blocks]))
