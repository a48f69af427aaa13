"""Totalizers that plans need: the billing period's peak demand, and the water drawn from each source today."""

from dataclasses import dataclass, field
from datetime import date

from controller.control.state import SiteState
from controller.site.settings.tariffs import billing_period
from controller.timing import utc

_LONGEST_STEP_S = 900  # nothing is known of a longer silence
_OUTLIER = 0.25  # of a pump's rated power: a reading this far above the last one's, and the model's, has to be repeated


@dataclass
class Peak:
    kw: float = 0.0
    interval: int = 0
    interval_kws: float = 0.0  # the energy drawn in that interval so far


@dataclass
class TotalizerMemory:
    # By the period's first day, or by the day. The one before is kept too, in case the clock is set back.
    peaks: dict[str, dict[date, Peak]] = field(default_factory=dict)
    drawn_m3: dict[str, dict[date, float]] = field(default_factory=dict)


@dataclass
class _PowerReading:
    time_s: float
    kw: float
    is_confirmed: bool
    withheld_kws: float = 0.0  # what it has added to the model's energy, while no second reading has confirmed it


class Totalizers:
    """Integrates power and source flow over time."""

    def __init__(self, state: SiteState, memory: TotalizerMemory | None) -> None:
        self._state, self.memory = state, memory or TotalizerMemory()
        self._counted_s: float | None = None
        self._readings: dict[str, _PowerReading] = {}

    def count(self, now_s: float) -> None:
        """Adds the time since the last call, over which the links held their present settings."""
        state, from_s = self._state, self._counted_s
        self._counted_s = now_s
        if from_s is None or not 0 < now_s - from_s <= max(_LONGEST_STEP_S, 2 * state.time_scale.renewal_s):
            return
        day = self._day(from_s)
        for name, meter in state.site.power_meters.items():
            power_kw = sum(self._billed_kw(pump, from_s, now_s - from_s) for pump in meter.pumps)
            peaks = self.memory.peaks.setdefault(name, {})
            peak = peaks.setdefault(billing_period(meter.tariff, day)[0], Peak())
            _add_demand(peak, power_kw, from_s, now_s, meter.tariff.peak_interval.total_seconds())
            if len(peaks) > 2:
                del peaks[next(iter(peaks))]
        for name in state.site.settings.source:
            days = self.memory.drawn_m3.setdefault(name, {})
            days[day] = days.get(day, 0.0) + max(state.flows().source_lps[name], 0) * (now_s - from_s) / 1000
            if len(days) > 2:
                del days[next(iter(days))]

    def _billed_kw(self, pump: str, from_s: float, seconds: float) -> float:
        """The pump's mean power over a step, with no single high reading in it."""
        state, link = self._state, self._state.links[pump]
        if (measured_kw := link.measured("power", from_s)) is None:
            return self.power_kw(pump, from_s) or 0.0
        model_kw, step_kw = state.flows().power_kw[pump], _OUTLIER * state.influence.ratings[pump].power_kw
        read_s, last, released_kws = link.measurements["power"][0], self._readings.get(pump), 0.0
        if not last or (last.time_s, last.kw) != (read_s, measured_kw):
            is_repeated = last is not None and abs(measured_kw - last.kw) <= step_kw
            released_kws = last.withheld_kws if last and is_repeated else 0.0
            last = _PowerReading(read_s, measured_kw, is_repeated or measured_kw <= model_kw + step_kw)
            self._readings[pump] = last
        if last.is_confirmed:
            return measured_kw + released_kws / seconds
        last.withheld_kws += (measured_kw - model_kw) * seconds
        return model_kw

    def withdraw_peak(self, meter: str, now_s: float) -> None:
        period = billing_period(self._state.site.power_meters[meter].tariff, self._day(now_s))[0]
        self.memory.peaks.get(meter, {}).pop(period, None)

    def power_kw(self, pump: str, now_s: float) -> float | None:
        """As reported, or else by the model."""
        link = self._state.links[pump]
        if (measured_kw := link.measured("power", now_s)) is not None:
            return measured_kw
        return None if link.setting is None else self._state.flows().power_kw[pump]

    def _day(self, time_s: float) -> date:
        return utc(time_s).astimezone(self._state.site.zone).date()

    def peak_kw(self, now_s: float) -> dict[str, float]:
        return {
            name: self.memory.peaks.get(name, {}).get(billing_period(meter.tariff, self._day(now_s))[0], Peak()).kw
            for name, meter in self._state.site.power_meters.items()
        }

    def drawn_today_m3(self, now_s: float) -> dict[str, float]:
        return {name: days.get(self._day(now_s), 0.0) for name, days in self.memory.drawn_m3.items()}


def _add_demand(peak: Peak, power_kw: float, from_s: float, until_s: float, interval_s: float) -> None:
    while from_s < until_s:
        if (interval := int(from_s // interval_s)) != peak.interval:
            peak.interval, peak.interval_kws = interval, 0.0
        end_s = min(until_s, (interval + 1) * interval_s)
        peak.interval_kws += power_kw * (end_s - from_s)
        peak.kw, from_s = max(peak.kw, peak.interval_kws / interval_s), end_s
