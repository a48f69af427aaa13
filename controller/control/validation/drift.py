"""Detects a level reading that moves steadily away from the water balance.

It is a generalised likelihood ratio (GLR) test for a ramp with an unknown onset. For each interval k,

    r[k] = change of reading - change by the balance = s * (time of k that lies after the onset) + e[k]

where s is the drift in m/s, and e is Gaussian with a covariance K that holds every way in which a model is wrong:
lasting and passing errors in demand, its daily shape, pump flows and the tank's area. With u as the factor of s,
s = u'K⁻¹r / u'K⁻¹u, and its score is z = u'K⁻¹r / sqrt(u'K⁻¹u). The level's error as pump flows imply it adds to both
sums. The intervals before the onset are what teaches the test the site's lasting errors; nothing else is learnt.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from controller.control.validation.water_balance import Expectation, HeadReading, Terms
from controller.network.conditions import DAY_S
from controller.network.series import Floats

INTERVAL_S = 1800
_HISTORY_S, _SEARCH_S = 5 * DAY_S, 2 * DAY_S
_USUAL_S = 20 * 3600  # of history before an onset, to show the balance's usual error
_SMOOTHING_S = 180.0
_LEAST_INTERVALS = 3
_LEAST_NOISE_M = 0.003
_MOST_GAP_S = 3 * 3600  # between readings, within one interval
_MARGIN_SCORES = 1.5, 3.0  # between these, control allows for a growing share of the offset
_LOW_READING_SCORE = (
    1.0  # more is asked of a reading that seems too low: high demand looks the same, and supply is safe
)
_FAULTS = (5.0, 0.15), (4.0, 0.35)  # each a score, and an offset as a share of the tank's range
# The search is slow, so with no sign of drift it waits for this share of the range to go missing, or this long.
_QUIET_OFFSET, _QUIET_INTERVALS = 0.05, 8
_MOST_HIDDEN = 0.4  # of that range: no margin can allow for a reading that may be higher by more

# Standard deviations, as shares of each term: lasting, over two days, over four hours, and in the daily shape.
_DEMAND_SD = 0.15, 0.08, 0.12, 0.2
_NO_PATTERN_SD = 0.6  # of the daily shape, where the file has none
_SHIFTS_S, _SHIFT_SD = (-7200, -3600, 3600, 7200), (0.5, 0.4, 0.15, 0.0)  # the whole pattern comes early or late
_UNEVEN_SD = 0.2, 0.12, 0.12, 0.1  # of demand and pumping, where the split among a district's tanks is the model's
_SCATTER_SD = 0.12  # of one interval's demand by itself
_PUMP_SD = 0.12, 0.02, 0.04, 0.0
_METER_SD = 0.04, 0.005, 0.015, 0.0
_EXCHANGE_SD = 0.3, 0.15, 0.3, 0.2
_COUPLING_SD = 1.0, 0.5, 1.0, 0.5
_UNREPORTED_SD = 0.5, 0.3, 0.7, 0.0
_AREA_SD = 0.1, 0.0, 0.02, 0.0
_HEAD_SD = 0.15, 0.05, 0.005  # of pumps' flow: lasting, for each set of running pumps, and over four hours
_HEAD_MISMATCH = 0.2  # the last grows by this share of how far the flow is from the model's
_LEAST_HEAD_VARIANCE = 0.25  # of that, for meters that prove steadier
_PRIOR_INTERVALS = 3  # the weight of these prior deviations, in intervals

_LAG_STEP_S = 900
_LAGS_S = np.arange(0, _HISTORY_S + DAY_S, _LAG_STEP_S)
_DAILY = np.exp(-2 * np.sin(np.pi * _LAGS_S / DAY_S) ** 2 / 0.5**2)
_CORRELATIONS = np.array([np.ones(len(_LAGS_S)), np.exp(-_LAGS_S / (2 * DAY_S)), np.exp(-_LAGS_S / (4 * 3600)), _DAILY])


@dataclass(frozen=True)
class Interval:
    from_s: float
    until_s: float
    change_m: float  # of the reading
    terms: tuple[float, ...]  # `Terms`, in metres
    timing_m: float  # the error that late knowledge of starts and stops may cause
    head: tuple[float, float, str] | None = None  # a `HeadReading`


@dataclass
class DriftMemory:
    intervals: list[Interval] = field(default_factory=list)
    accepted_s: float = 0.0  # an operator vouched for the reading then, so no onset is sought before it
    accepted_mps: float = 0.0  # the lasting error of the balance that this showed


class Ramp(NamedTuple):
    """The likeliest drift. A positive one reads higher than the truth."""

    score: float = 0.0  # in standard deviations, with its sign
    rate_mps: float = 0.0
    since_s: float = 0.0
    offset_m: float = 0.0
    is_flow_fault: bool = False  # only the flow meters show it, and the model contradicts them

    def is_significant(self, range_m: float) -> bool:
        """Whether it is sure and large enough to take the reading out of use."""
        if self.margin_m > _MOST_HIDDEN * range_m:
            return True
        return any(abs(self.score) >= z and abs(self.offset_m) >= share * range_m for z, share in _FAULTS)

    @property
    def margin_m(self) -> float:
        """The part of the offset that control allows for."""
        score = abs(self.score) - _LOW_READING_SCORE * (self.score < 0)
        share = (score - _MARGIN_SCORES[0]) / (_MARGIN_SCORES[1] - _MARGIN_SCORES[0])
        return 0.0 if self.is_flow_fault else min(max(share, 0), 1) * self.offset_m


class DriftTest:
    """The drift test of one tank, over its recent intervals."""

    def __init__(self, has_pattern: bool, range_m: float, memory: DriftMemory) -> None:
        self._quiet_m = _QUIET_OFFSET * range_m
        self._unsearched_m: list[float] = []  # the residuals of the intervals since the last search
        self.memory, self.ramp = memory, Ramp()
        self._demand_sd = _DEMAND_SD if has_pattern else (*_DEMAND_SD[:3], _NO_PATTERN_SD)
        self._noise_m, self._rate_mps = _LEAST_NOISE_M, 0.0
        self.restart()
        self._search()

    def recent_mps(self, now_s: float) -> float | None:
        """The reading's rate less the balance's over the last interval, if that is recent."""
        last = self.memory.intervals[-1] if self.memory.intervals else None
        if last is None or not 0 <= now_s - last.until_s <= 2 * INTERVAL_S:
            return None
        return (last.change_m - last.terms[0]) / (last.until_s - last.from_s)

    def restart(self) -> None:
        """Drops the open interval."""
        self._from_s: float | None = None
        self._sums_m = [0.0] * len(Terms._fields)
        self._read_s = self._first_m = self._residual_m = self._raw_m = self._timing_m2 = 0.0
        self._heads: list[HeadReading] = []

    def forget(self, since_s: float) -> None:
        """Drops the intervals from that time on, as another fault explains them."""
        self.memory.intervals = [each for each in self.memory.intervals if each.until_s <= since_s]
        self.restart()
        self._search()

    def new_datum(self) -> None:
        """The reading has stepped, so earlier pump flows no longer bear on it."""
        self.memory.intervals = [
            Interval(each.from_s, each.until_s, each.change_m, each.terms, each.timing_m)
            for each in self.memory.intervals
        ]
        self.restart()

    def accept(self, ramp: Ramp, now_s: float) -> None:
        """The reading is right, so what looked like drift is the site's new normal."""
        memory = self.memory
        memory.intervals = [each for each in memory.intervals if each.from_s >= ramp.since_s]
        memory.accepted_s, memory.accepted_mps = now_s, max(abs(ramp.rate_mps), memory.accepted_mps)
        self.new_datum()
        self.ramp = Ramp()

    def advance(self, expected: Expectation, seconds: float, is_valid: bool) -> None:
        terms = expected.terms
        if not (is_valid and expected.is_certain):
            self.restart()
        elif self._from_s is not None:
            self._sums_m = [sum_m + rate * seconds for sum_m, rate in zip(self._sums_m, terms, strict=True)]
            self._timing_m2 += ((terms.net - self._rate_mps) * expected.timing_s) ** 2
        self._rate_mps = terms.net

    def read(self, level_m: float, head: HeadReading | None, time_s: float, now_s: float) -> bool:
        """Takes a valid reading, and returns whether it closed an interval."""
        if self._from_s is not None and not 0 <= time_s - self._read_s <= _MOST_GAP_S:
            self.restart()
        raw_m = level_m + self._rate_mps * (now_s - time_s) - self._sums_m[0]
        if self._from_s is None:
            self._from_s, self._read_s = now_s, time_s
            self._first_m = self._residual_m = self._raw_m = raw_m
            return False
        weight = -math.expm1((self._read_s - time_s) / _SMOOTHING_S)
        smoothed_noise_m = abs(raw_m - self._raw_m) * math.sqrt(weight / (2 - weight))
        self._noise_m += 0.02 * (max(smoothed_noise_m, _LEAST_NOISE_M) - self._noise_m)
        self._residual_m += weight * (raw_m - self._residual_m)
        self._read_s, self._raw_m = time_s, raw_m
        if head:
            self._heads = [*(each for each in self._heads[-60:] if each.running == head.running), head]
        if now_s - self._from_s < INTERVAL_S:
            return False
        self._close(self._from_s, now_s)
        return True

    def _close(self, from_s: float, now_s: float) -> None:
        net_m, heads, read_s = self._sums_m[0], self._heads, self._read_s
        head = None
        if heads:
            head = (
                round(float(np.median([h.error_m for h in heads])), 4),
                round(heads[-1].scale_m, 2),
                heads[-1].running,
            )
        closed = Interval(
            from_s,
            now_s,
            round(self._residual_m - self._first_m + net_m, 5),
            tuple(round(sum_m, 5) for sum_m in self._sums_m),
            round(math.sqrt(self._timing_m2), 5),
            head,
        )
        kept = [each for each in self.memory.intervals if now_s - _HISTORY_S < each.until_s <= from_s]
        self.memory.intervals = [*kept, closed]
        level_m, raw_m = self._residual_m + net_m, self._raw_m + net_m
        self.restart()
        self._from_s, self._read_s, self._first_m, self._residual_m, self._raw_m = (
            now_s,
            read_s,
            level_m,
            level_m,
            raw_m,
        )
        self._unsearched_m.append(closed.change_m - net_m)
        is_quiet = abs(self.ramp.score) < _MARGIN_SCORES[0] and abs(sum(self._unsearched_m)) < self._quiet_m
        if not is_quiet or len(self._unsearched_m) >= _QUIET_INTERVALS:
            self._search()

    def _search(self) -> None:
        intervals, self.ramp, self._unsearched_m = self.memory.intervals, Ramp(), []
        if len(intervals) < _LEAST_INTERVALS:
            return
        from_s, until_s, change_m = np.array([(each.from_s, each.until_s, each.change_m) for each in intervals]).T
        first_s = max(until_s[-1] - _SEARCH_S, self.memory.accepted_s)
        onsets_s = from_s[: len(from_s) + 1 - _LEAST_INTERVALS]
        if not len(onsets_s := onsets_s[onsets_s >= first_s]):
            return
        terms = Terms(*np.array([each.terms for each in intervals]).T)
        steps = np.rint((from_s - from_s[0]) / _LAG_STEP_S).astype(int)
        lags = np.abs(steps[:, None] - steps).clip(max=len(_LAGS_S) - 1)
        ramps_s = (from_s[:, None] >= onsets_s) * (until_s - from_s)[:, None]
        balance = _sums(self._covariance(terms, lags, from_s, until_s), change_m - terms.net, ramps_s)
        scores, information = np.add(balance, self._head_sums(lags, until_s, onsets_s))
        # The pumps' flow also moves with the level on their suction side, so it cannot show a level fault by itself.
        z = np.clip(scores / np.sqrt(information), *np.sort([0 * scores, 3 * balance[0] / np.sqrt(balance[1])], axis=0))
        best = int(np.abs(z).argmax())
        rate_mps, is_flow_fault = float(scores[best] / information[best]), False
        if abs(z[best]) > 2 and np.any(terms.net != terms.model_net):
            covariance = self._covariance(_unmetered(terms), lags, from_s, until_s)
            score, known = _sums(covariance, change_m - terms.model_net, ramps_s[:, [best]])[:, 0]
            model_mps, sd_mps = score / known, 1 / math.sqrt(known)
            metered_mps = balance[0, best] / balance[1, best]
            is_flow_fault = bool(abs(model_mps - metered_mps) > max(abs(model_mps), 1.5 * sd_mps))
        since_s = float(onsets_s[best])
        # The fit must claim no more than the water that is really missing.
        after, residuals_m = ramps_s[:, best], change_m - terms.net
        before_s = (until_s - from_s - after).sum()
        usual_mps = residuals_m[after == 0].sum() / before_s if before_s >= _USUAL_S else 0.0
        missing_m = (residuals_m[after > 0].sum() / after.sum() - usual_mps) * (until_s[-1] - since_s)
        offset_m = float(np.median([0, rate_mps * (until_s[-1] - since_s), missing_m]))
        self.ramp = Ramp(float(z[best]), rate_mps, since_s, offset_m, is_flow_fault)

    def _covariance(self, terms: Terms, lags: Floats, from_s: Floats, until_s: Floats) -> Floats:
        """K, of shape (intervals, intervals), in m²."""
        seconds, demand_m = until_s - from_s, np.asarray(terms.demand)
        # Demand varies at night too, by more than its share.
        swing_m = 0.75 * demand_m + 0.25 * seconds * demand_m.sum() / seconds.sum()
        gross_m = np.sum([terms.demand, terms.metered_demand, terms.inflow, terms.metered_inflow], axis=0)
        sources = [
            (demand_m, (*self._demand_sd[:2], 0.0, 0.0)),
            (swing_m, (0.0, 0.0, *self._demand_sd[2:])),
            (terms.inflow, _PUMP_SD),
            (terms.outflow, _PUMP_SD),
            (terms.metered_demand, _METER_SD),
            (terms.metered_inflow, _METER_SD),
            (terms.metered_outflow, _METER_SD),
            (terms.exchange, _EXCHANGE_SD),
            (terms.coupling, _COUPLING_SD),
            (terms.unreported, _UNREPORTED_SD),
            *(
                ((np.interp(until_s + shift_s, until_s, demand_m / seconds) * seconds - demand_m), _SHIFT_SD)
                for shift_s in _SHIFTS_S
            ),
            (gross_m * np.any(terms.coupling), _UNEVEN_SD),
            (terms.net, _AREA_SD),
            (seconds * self.memory.accepted_mps, (1.0, 0.3, 0.0, 0.0)),
        ]
        values_m, sds = np.array([each for each, _ in sources]), np.array([each for _, each in sources])
        covariance: Floats = np.diag(
            np.array([each.timing_m for each in self.memory.intervals]) ** 2
            + (_SCATTER_SD * swing_m) ** 2
            + 2.1 * self._noise_m**2
        )
        for sd, correlation in zip(sds.T, _CORRELATIONS, strict=True):
            part = (values_m.T * sd**2) @ values_m
            part *= correlation.take(lags)
            covariance += part
        joined = np.flatnonzero(until_s[:-1] == from_s[1:])  # one reading ends an interval and begins the next
        covariance[joined, joined + 1] -= self._noise_m**2
        covariance[joined + 1, joined] -= self._noise_m**2
        return covariance

    def _head_sums(self, lags: Floats, until_s: Floats, onsets_s: Floats) -> Floats:
        heads = {row: each.head for row, each in enumerate(self.memory.intervals) if each.head}
        if len(heads) < _LEAST_INTERVALS:
            return np.zeros((2, len(onsets_s)))
        rows, (errors_m, scales_m, running) = list(heads), map(np.array, zip(*heads.values(), strict=True))
        lasting, by_set, passing = np.square(_HEAD_SD)
        passing += (_HEAD_MISMATCH * np.median(errors_m / scales_m)) ** 2
        sets = np.unique(running, return_inverse=True)[1]
        shares = lasting + by_set * (sets[:, None] == sets) + (passing * _CORRELATIONS[2]).take(lags[rows][:, rows])
        covariance = np.outer(scales_m, scales_m) * (shares + passing / 4 * np.eye(len(rows)))
        return _sums(covariance, errors_m, np.maximum(until_s[rows, None] - onsets_s, 0), _LEAST_HEAD_VARIANCE)


def _sums(covariance: Floats, residuals_m: Floats, ramps_s: Floats, least_variance: float = 1.0) -> Floats:
    """u'K⁻¹r and u'K⁻¹u, of shape (2, onsets). K is scaled to what the best ramp leaves unexplained."""
    solved = np.linalg.solve(covariance, np.column_stack([residuals_m, ramps_s]))
    scores, information = ramps_s.T @ solved[:, 0], (ramps_s * solved[:, 1:]).sum(axis=0)
    explained = np.divide(scores**2, information, out=np.zeros(len(scores)), where=information > 0).max()
    unexplained = residuals_m @ solved[:, 0] - explained
    variance = max((unexplained + _PRIOR_INTERVALS) / (len(residuals_m) - 1 + _PRIOR_INTERVALS), least_variance)
    return np.asarray(np.array([scores, information]) / variance)


def _unmetered(terms: Terms) -> Terms:
    return Terms(
        net=terms.model_net,
        model_net=terms.model_net,
        demand=terms.demand + terms.metered_demand,
        metered_demand=0 * terms.net,
        inflow=terms.inflow + terms.metered_inflow,
        metered_inflow=0 * terms.net,
        outflow=terms.outflow + terms.metered_outflow,
        metered_outflow=0 * terms.net,
        unreported=terms.unreported,
        exchange=terms.exchange,
        coupling=terms.coupling,
    )
