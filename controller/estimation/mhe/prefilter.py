"""Prefilters level readings for the estimator: removes repeats and spikes, and measures the noise."""

from dataclasses import dataclass

import numpy as np

from controller.estimation.measurement_log import Points
from controller.estimation.memory import Noise
from controller.network.model import Tank
from controller.network.series import Floats

LEAST_NOISE_M = 0.001
_UNKNOWN_NOISE_M = 0.01
_NOISE_SAMPLES = 600  # older ones fade
_NOISE_RATIO = 2.0  # a run of readings counts as at most this much noisier or quieter than the sensor is known to be
_LARGEST_NOISE = 0.05  # of a tank's range
_GROUP_S = 300
_SPIKE_SDS = 4.0
_LEAST_SPIKE_M = 0.05
_WIDEST_GAP_S = 1900  # levels are not interpolated across more
_SD_PER_MEDIAN = 1.4826  # a Gaussian's standard deviation over its median absolute value


@dataclass(frozen=True)
class Readings:
    """One tank's readings, as fills. A fill is volume over mean area, so it is linear in flow for any shape."""

    times_s: Floats
    fills_m: Floats

    def near(self, time_s: float) -> float | None:
        """The fill at that time, by a line through the readings round it that no single spike can move."""
        after = int(np.searchsorted(self.times_s, time_s))
        times, fills = self.times_s[max(after - 2, 0) : after + 2], self.fills_m[max(after - 2, 0) : after + 2]
        close = np.abs(times - time_s) <= _WIDEST_GAP_S
        times, fills = times[close].tolist(), fills[close].tolist()
        if not times or not times[0] - _GROUP_S / 2 <= time_s <= times[-1] + _GROUP_S / 2:
            return None
        slopes = sorted((fills[k] - fills[k - 1]) / (times[k] - times[k - 1]) for k in range(1, len(times)))
        slope = slopes[len(slopes) // 2] if len(slopes) > 2 else min(slopes, key=abs, default=0.0)
        guesses = sorted(fill + slope * (time_s - time) for time, fill in zip(times, fills, strict=True))
        return float(guesses[(len(guesses) - 1) // 2] + guesses[len(guesses) // 2]) / 2


def fill_m(tank: Tank, level_m: float | Floats) -> Floats:
    levels, volumes = zip(*tank.volume_curve, strict=True)
    return np.asarray(np.interp(level_m, levels, volumes)) / tank.area_m2


def level_m(tank: Tank, fill: float) -> float:
    return tank.level_m(fill * tank.area_m2)


def read(tank: Tank, points: Points, from_s: float, until_s: float) -> Readings:
    """The readings in a time span. Repeats are dropped unless the tank is full, so a frozen sensor is a silent one."""
    times_s, levels = np.array(points).reshape(-1, 2).T
    is_new = (np.diff(levels, prepend=np.nan) != 0) | (levels >= tank.max_m - LEAST_NOISE_M)
    times_s, levels = times_s[is_new], levels[is_new]
    if _ends_in_a_spike(times_s, levels):
        times_s, levels = times_s[:-1], levels[:-1]
    wanted = (times_s >= from_s) & (times_s <= until_s)
    return Readings(times_s[wanted], fill_m(tank, levels[wanted]))


def _ends_in_a_spike(times_s: Floats, levels_m: Floats) -> bool:
    """Whether the last reading is a spike. It has no later neighbour, so the median cannot remove it."""
    steps_m = np.abs(np.diff(levels_m[-12:]))
    if len(steps_m) < 3 or times_s[-1] - times_s[-2] > _GROUP_S:
        return False
    return bool(steps_m[-1] > _LEAST_SPIKE_M + 2 * _SPIKE_SDS * np.median(steps_m))


def measured_noise(innovations_m: Floats) -> Noise | None:
    """The noise in a run of differences between readings and model. Second differences leave slow errors out."""
    bends = np.abs(np.diff(innovations_m, 2))
    return Noise(_SD_PER_MEDIAN * float(np.median(bends)) / 6**0.5, len(bends)) if len(bends) >= 3 else None


def pooled_noise(tank: Tank, known: Noise | None, run: Noise | None) -> Noise | None:
    """The sensor's noise after one more run. The more samples lie behind it, the slower it moves."""
    if not run:
        return known
    sd_m, before = min(run.sd_m, _LARGEST_NOISE * tank.range_m), known or Noise(0.0, 0)
    if before.samples > run.samples:
        sd_m = min(max(sd_m, before.sd_m / _NOISE_RATIO), _NOISE_RATIO * noise_m(before))
    samples = before.samples + run.samples
    return Noise((before.sd_m * before.samples + sd_m * run.samples) / samples, min(samples, _NOISE_SAMPLES))


def working_noise_m(pooled: Noise | None, run: Noise | None) -> float:
    """The noise by which a run is weighed. A sensor that turns noisy counts for less at once, before that is learnt."""
    return max(noise_m(pooled), run.sd_m / _NOISE_RATIO if run else 0.0)


def noise_m(noise: Noise | None) -> float:
    return max(noise.sd_m, LEAST_NOISE_M) if noise else _UNKNOWN_NOISE_M


def grouped(times_s: Floats, innovations_m: Floats, sd_m: float) -> list[tuple[float, float, float]]:
    """The time, mean and standard deviation of every five minutes' values, spikes left out."""
    groups: dict[float, list[tuple[float, float]]] = {}
    for time_s, value in zip(times_s.tolist(), innovations_m.tolist(), strict=True):
        groups.setdefault(time_s // _GROUP_S, []).append((value, time_s))
    means = []
    for group in groups.values():
        middle = sorted(group)[(len(group) - 1) // 2][0]
        values, times = zip(*(point for point in group if abs(point[0] - middle) <= _SPIKE_SDS * sd_m), strict=True)
        count = len(values)
        means.append((sum(times) / count, sum(values) / count, max(sd_m / count**0.5, LEAST_NOISE_M)))
    return means
