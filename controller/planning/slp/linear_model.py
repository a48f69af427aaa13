"""A linear model of a replayed schedule: how cost and limits answer to small moves of its levers.

A lever is an hour by which a switch moves, or a change in a pump's speed. Each gives the tanks a push at some
time, which their own dynamics then carry forward.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from controller.network.schedule import change_times_s
from controller.network.series import Floats
from controller.planning.evaluation.incumbent import Candidate
from controller.planning.evaluation.suction import suction_level_m
from controller.planning.surrogate.snapshots import Effects, Instant

_SAME_M = 1e-5
_FAR_M = 1e9
_NEAR_SUCTION = 0.05  # of the tank's range
_OVERSHOOT = 0.005  # of its range; enough for a tank to begin or cease to fill, which the next model then sees


@dataclass(frozen=True)
class Push:
    """What one unit of a lever adds up to, in effects times hours."""

    lever: int
    knot: int
    effects: Floats
    cost: float
    fine: float  # the part of the cost that is for breaking limits
    hours: float = 0.0  # by which it moves the knot, for a switch


class Rows:
    """Soft constraints `row·levers + excess ≥ least`. Rows with one key share an excess."""

    def __init__(self, reach: Floats) -> None:
        self.reach = reach  # the largest size of each lever
        self.rows: list[Floats] = []
        self.least: list[float] = []
        self.excess: list[int] = []
        self.weights: list[float] = []
        self._keys: dict[Hashable, int] = {}

    def add(self, key: Hashable, weight: float, row: Floats, least: float) -> None:
        if key not in self._keys:
            self._keys[key] = len(self.weights)
            self.weights.append(weight)
        self.rows.append(row)
        self.least.append(least)
        self.excess.append(self._keys[key])

    def add_near(self, key: Hashable, weights: Floats, rows: Floats, least: Floats) -> None:
        """One row for each tank, less those that no move within reach could break."""
        for tank in np.flatnonzero(least > -(np.abs(rows) @ self.reach)).tolist():
            self.add((key, tank), weights[tank], rows[tank].copy(), least[tank])

    def matrix(self) -> Floats:
        return np.array(self.rows).reshape(len(self.rows), len(self.reach))


class LocalModel:
    """Cuts the horizon at knots, between which nothing switches."""

    def __init__(self, effects: Effects, candidate: Candidate, clearance_m: float) -> None:
        self._clearance_m = clearance_m
        self.effects, self.candidate, self.judge = effects, candidate, effects.judge
        trace, self.problem = candidate.trace, effects.judge.problem
        self._ruled_rows = np.flatnonzero((trace.ruled[1:] != trace.ruled[:-1]).any(axis=1)) + 1
        cuts_s = [*self.judge.edges_s, *change_times_s(candidate.schedule), *trace.times_s[self._ruled_rows[:400]]]
        self.knots_s = np.unique(cuts_s)
        self.knot_at = {time_s: knot for knot, time_s in enumerate(self.knots_s.tolist())}
        self.hours = np.diff(self.knots_s) / 3600
        self.levels_m = candidate.levels_at(self.knots_s)
        self._middles_s = (self.knots_s[:-1] + self.knots_s[1:]) // 2
        self.steps = (np.searchsorted(self.judge.edges_s, self._middles_s, side="right") - 1).tolist()
        columns = [candidate.schedule[name].sample(self._middles_s).tolist() for name in self.problem.links]
        self._settings = list(zip(*columns, strict=True))
        self._ruled = [tuple(states) for states in trace.ruled[candidate.rows_at(self._middles_s)].tolist()]
        self.prices = self.judge.prices(self.knots_s)
        self._rows = np.searchsorted(trace.times_s, self.knots_s).clip(0, len(trace.times_s) - 1).tolist()
        self._full = effects.is_full(trace)
        self.peaks_kw = {name: self.judge.peak_kw(name, trace) for name in self.problem.meters}
        self._known: dict[Hashable, Floats] = {}
        self._episodes: dict[int, tuple[Floats, float]] = {}  # for each tank now full: the shift absorbed, and its room
        overshoot_m = _OVERSHOOT * effects.range_m * np.where(effects.is_shy & ~self._full.any(axis=0), -1, 1)
        # By span, as they hold at its end.
        self._floor_m = self.judge.floor_m(self.knots_s[1:])
        self._ceiling_m = np.minimum(self.judge.ceiling_m(self.knots_s[1:]), effects.brim_m + overshoot_m)
        self._reserve_weights = self.judge.reserve_weights(self.knots_s[1:])
        self._ceiling_weights = self.judge.ceiling_weights(self.knots_s[1:])
        self._emptying = [self.judge.tanks.index(name) for name in self.judge.emptying]

    def instant(self, span: int, knot: int | None = None) -> Instant:
        """The span between two knots, at one of them, or at its middle."""
        if knot is None:
            time_s, levels_m = self._middles_s[span], (self.levels_m[span] + self.levels_m[span + 1]) / 2
        else:
            time_s, levels_m = self.knots_s[knot] - (knot > span), self.levels_m[knot]
        return Instant(int(time_s), levels_m, self._settings[span], self._ruled[span])

    def at(self, instant: Instant, knot: int) -> Floats:
        is_alike = self.knots_s[knot] not in self.judge.edges_s and abs(instant.time_s - self.knots_s[knot]) < 2
        key = knot, -1 if is_alike else instant.time_s, instant.settings, instant.ruled
        if key not in self._known:
            self._known[key] = self.effects.at(instant, self._full_at(knot))
        return self._known[key]

    def _full_at(self, knot: int) -> list[int]:
        # A full tank's inlet shuts and opens in turn, so it touches its brim only every other step.
        full: list[int] = np.flatnonzero(
            self._full[max(self._rows[knot] - 1, 0) : self._rows[knot] + 1].any(axis=0)
        ).tolist()
        return full

    def push(self, lever: int, knot: int, span: int, usual: Instant, instead: Instant, hours: float = 0.0) -> Push:
        """The push of spending an hour of that span, at that knot, with other settings."""
        before, after = self.effects.remembered(
            self.steps[span], usual, instead, lambda: (self.at(usual, knot), self.at(instead, knot))
        )
        fine = self.effects.fine(instead, after, self.peaks_kw) - self.effects.fine(usual, before, self.peaks_kw)
        change = after - before
        if before[self.effects.failed] or after[self.effects.failed]:
            change, fine = np.zeros_like(change), abs(fine)
        return Push(lever, knot, change, float(self.effects.tariff(self.prices[span]) @ change) + fine, fine, hours)

    def carry(self, pushes: list[Push], reach: Floats) -> tuple[Floats, Rows]:
        """Each lever's cost, and the limits as rows."""
        effects, rows = self.effects, Rows(reach)
        tanks, identity = len(self.judge.tanks), np.eye(len(self.judge.tanks))
        costs, shift_m = np.zeros(len(reach)), np.zeros((tanks, len(reach)))
        drawn = np.zeros((len(self.hours), effects.source.stop - effects.source.start, len(reach)))
        by_knot: dict[int, list[Push]] = {}
        for push in pushes:
            by_knot.setdefault(push.knot, []).append(push)
            costs[push.lever] += push.cost
        floors_m = self.judge.reserve_m(self.knots_s)
        shifts_m = []
        for knot in range(len(self.knots_s)):
            span, here = min(knot, len(self.hours) - 1), by_knot.get(knot, [])
            if knot:
                self._limit_knot(rows, knot, shift_m, here, floors_m[knot])
            if self.judge.turnover_m.any():
                shifts_m.append(self._at_moved_knot(knot, shift_m, here))
            for push in here:
                shift_m[:, push.lever] += push.effects[effects.rise]
                drawn[span, :, push.lever] += push.effects[effects.source]
            if knot == len(self.hours):
                break
            instant, hours = self.instant(span), self.hours[span]
            slopes = effects.slopes(self.steps[span], instant)
            half = np.linalg.inv(identity - slopes[effects.rise] * hours / 2)
            middle_m = half @ shift_m
            self._limit_span(rows, span, middle_m, slopes[effects.margin], floors_m[span])
            shift_m, answer = half @ middle_m, slopes * hours
            tariff = effects.tariff(self.prices[span])
            costs += (tariff @ answer) @ middle_m
            drawn[span] += answer[effects.source] @ middle_m
            for tank, change in self._fillings(rows, span, instant, shift_m) + self._trippings(span):
                costs += (tariff @ change) * shift_m[tank]
                drawn[span] += np.outer(change[effects.source], shift_m[tank])
                shift_m = shift_m + np.outer(change[effects.rise], shift_m[tank])
            for tank in self._emptying:
                if self.levels_m[span + 1, tank] <= self.judge.empty_m[tank]:
                    shift_m[tank] = 0  # it is empty whatever went before
        rows.add_near("end", self.judge.end_weights, shift_m, self.judge.end_m + self._clearance_m - self.levels_m[-1])
        self._limit_turnover(rows, shifts_m)
        self._limit_sources(rows, drawn)
        return costs, rows

    def _fillings(self, rows: Rows, span: int, instant: Instant, shift_m: Floats) -> list[tuple[int, Floats]]:
        """For each metre more in a tank, what changes because it fills sooner. That holds only while it still fills."""
        effects, (first, last), jumps = self.effects, self._rows[span : span + 2], []
        full = np.flatnonzero(self._full[first + 1 : last + 1].any(axis=0)).tolist()
        inlets_open = effects.at(instant) if full else shift_m
        for tank in full:
            jumps.append((tank, effects.turning_away(instant, tank, inlets_open)))
            refused_m = inlets_open[tank] * self.hours[span] - np.diff(self.levels_m[span : span + 2, tank])[0]
            absorbed, spare_m = self._episodes.get(tank, (0.0, _OVERSHOOT * effects.range_m[tank]))
            self._episodes[tank] = absorbed + shift_m[tank], spare_m + max(refused_m, 0)
        for tank in list(self._episodes):
            if span + 1 == len(self.hours) or not self._full[last - 1 : last + 2, tank].any():
                absorbed, spare_m = self._episodes.pop(tank)
                rows.add(("fills", tank, span), self.judge.weights.tank_end[tank] / 2, absorbed, -spare_m)
        return jumps

    def _trippings(self, span: int) -> list[tuple[int, Floats]]:
        """For each metre more in a tank, what changes because it trips one of the file's controls at another time."""
        effects, trace, last, jumps = self.effects, self.candidate.trace, self._rows[span + 1], []
        if last in self._ruled_rows:
            before, after = effects.of_step(trace, last - 1), effects.of_step(trace, last)
            for tank in self._triggering_tanks(last):
                if abs(before[tank]) > 1e-3 and after[tank] / before[tank] > -20:
                    jumps.append((tank, (after - before) / before[tank]))
        return jumps

    def _triggering_tanks(self, row: int) -> list[int]:
        trace, network, tanks = self.candidate.trace, self.problem.network, self.judge.tanks
        links = {self.effects.ruled[i] for i in np.flatnonzero(trace.ruled[row] != trace.ruled[row - 1])}
        watched = [
            control.node
            for control in network.controls
            if control.link in links and control.node in tanks
            if abs(trace.levels_m[row, tanks.index(control.node)] - control.value) < 0.01
        ]
        watched += [node for rule in network.rules if links.intersection(rule.links) for node in rule.nodes]
        return [tanks.index(node) for node in watched if node in tanks][:1]

    def _limit_levels(
        self, rows: Rows, span: int, shift_m: Floats, band_m: tuple[Floats, Floats], floor_m: Floats
    ) -> None:
        judge, weights, step = self.judge, self.judge.weights, self.steps[span]
        for link, name, tank in self.effects.suctions:
            if self._settings[span][link]:
                self._limit_suction(rows, span, name, shift_m[tank], band_m[0][tank], tank)
        rows.add_near(("empty", step), weights.tank_empty, shift_m, self._floor_m[span] + self._clearance_m - band_m[0])
        if judge.has_reserves:
            rows.add_near(
                ("reserve", step), self._reserve_weights[span], shift_m, floor_m + self._clearance_m - band_m[0]
            )
        first, last = self._rows[span : span + 2]
        ceiling_m = np.where(self._full[max(first - 1, 0) : last + 1].any(axis=0), np.inf, self._ceiling_m[span])
        rows.add_near(("full", step), self._ceiling_weights[span], -shift_m, band_m[1] + self._clearance_m - ceiling_m)

    def _limit_suction(self, rows: Rows, span: int, pump: str, shift_m: Floats, level_m: float, tank: int) -> None:
        least_m = suction_level_m(self.problem, pump, self._middles_s[span]) + self._clearance_m - level_m
        # Far below the limit only stopping helps, and the fines on the pump's own switches already say so.
        if -(np.abs(shift_m) @ rows.reach) < least_m < _NEAR_SUCTION * self.effects.range_m[tank]:
            weight = self.judge.weights.suction[pump] / self.effects.range_m[tank]
            rows.add(("suction", pump, self.steps[span]), weight, shift_m.copy(), least_m)

    def _limit_knot(self, rows: Rows, knot: int, shift_m: Floats, here: list[Push], floor_m: Floats) -> None:
        """Levels turn at switches, so a switch that moves takes its highest or lowest level along."""
        effects, trace, row = self.effects, self.candidate.trace, self._rows[knot]
        at_knot_m = shift_m.copy()
        levels_m = self.levels_m[knot]
        variants = [(at_knot_m, (levels_m, levels_m))]
        if moving := [push for push in here if push.hours]:
            before, after = (
                effects.of_step(trace, min(max(r, 0), len(trace.hours) - 1))[effects.rise] for r in (row - 1, row)
            )
            for push in sorted(moving, key=lambda push: push.hours):
                change = push.effects[effects.rise]
                variant = (shift_m if push.hours < 0 else at_knot_m).copy()
                variant[:, push.lever] += -before if push.hours < 0 else after + change
                # A switch that adds to a tank's inflow can only be its lowest point, and the other way about.
                gain, felt = -push.hours * change, 0.02 * np.abs(change).max(initial=0)
                variants.append(
                    (variant, (np.where(gain > felt, levels_m, _FAR_M), np.where(gain < -felt, levels_m, -_FAR_M)))
                )
                if push.hours < 0:
                    at_knot_m[:, push.lever] += change
        for link, name, tank in effects.suctions:
            if knot < len(self.hours) and self._settings[knot][link] and not self._settings[knot - 1][link]:
                self._limit_suction(
                    rows, knot, name, self._at_moved_knot(knot, shift_m, here)[tank], levels_m[tank], tank
                )
        for variant, band_m in variants:
            self._limit_levels(rows, knot - 1, variant, band_m, floor_m)
            self._limit_pressure(rows, knot - 1, variant, row - 1)
            if row < len(trace.pressure_margin_m) and knot < len(self.hours):
                self._limit_pressure(rows, knot, variant, row)

    def _limit_pressure(self, rows: Rows, span: int, shift_m: Floats, row: int) -> None:
        if self.problem.min_pressure_m and (margin_m := self.candidate.trace.pressure_margin_m[row]) < 1:
            slope = self.effects.slopes(self.steps[span], self.instant(span))[self.effects.margin]
            weight = self.judge.weights.min_pressure * max(self.hours[span] / 2, 0.05)
            rows.add(("pressure", span), weight, slope @ shift_m, -margin_m)

    def _limit_span(self, rows: Rows, span: int, shift_m: Floats, pressure_slope: Floats, floor_m: Floats) -> None:
        first, last = self._rows[span : span + 2]
        if last - first > 1:
            inside_m, ends_m = self.candidate.trace.levels_m[first + 1 : last], self.levels_m[span : span + 2]
            low_m, high_m = inside_m.min(axis=0), inside_m.max(axis=0)
            dips, crests = low_m < ends_m.min(axis=0) - _SAME_M, high_m > ends_m.max(axis=0) + _SAME_M
            if dips.any() or crests.any():
                band_m = np.where(dips, low_m, _FAR_M), np.where(crests, high_m, -_FAR_M)
                self._limit_levels(rows, span, shift_m, band_m, floor_m)
            self._limit_pressure(
                rows, span, shift_m, first + int(self.candidate.trace.pressure_margin_m[first:last].argmin())
            )

    def _at_moved_knot(self, knot: int, shift_m: Floats, here: list[Push]) -> Floats:
        rise, shift_m = self.effects.of_step(self.candidate.trace, max(self._rows[knot] - 1, 0)), shift_m.copy()
        for push in here:
            shift_m[:, push.lever] += push.hours * rise[self.effects.rise]
        return shift_m

    def _limit_turnover(self, rows: Rows, shifts_m: list[Floats]) -> None:
        for tank in np.flatnonzero(self.judge.turnover_m).tolist():
            levels_m = self.levels_m[:, tank]
            row = shifts_m[levels_m.argmax()][tank] - shifts_m[levels_m.argmin()][tank]
            short_m = self.judge.turnover_m[tank] + self._clearance_m - np.ptp(levels_m)
            rows.add(("turnover", tank), self.judge.weights.tank_turnover[tank], row, short_m)

    def _limit_sources(self, rows: Rows, drawn: Floats) -> None:
        trace = self.candidate.trace
        for name, source in self.problem.sources.items():
            index = self.judge.sources[name]
            for allowance in source.allowances:
                seconds = np.diff(np.clip(trace.times_s, allowance.from_s, allowance.until_s))
                over_m3 = np.maximum(trace.source_lps[:, index], 0) @ seconds / 1000 - allowance.volume_m3 * 0.9995
                spans = (allowance.from_s <= self._middles_s) & (self._middles_s < allowance.until_s)
                rows.add(
                    (name, allowance), self.judge.weights.source_allowance, -drawn[spans, index].sum(axis=0), over_m3
                )
