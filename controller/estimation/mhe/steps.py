"""Detects a step in a tank's reading, such as a recalibration, which no lasting flow can cause."""

import numpy as np

from controller.estimation.mhe.prefilter import LEAST_NOISE_M
from controller.network.series import Floats

SIDE_S = 1800  # a step is judged by the readings this long before and after it
_LEAST_SIDE = 3  # readings
_THRESHOLD_SDS = 4.5
_TURN_S = 300  # a change of flow this near a reading can look like a step at it


def find_steps(times_s: Floats, innovations_m: Floats, noise_m: float, doubt_m_per_s: float) -> list[float]:
    """The times of the first readings after each step, in a run of differences between readings and model.

    A line is fitted on each side of every gap between readings. A step parts the two lines by more than their noise,
    their difference in slope and a flow of `doubt_m_per_s` can explain.
    """
    if len(times_s) < 2 * _LEAST_SIDE:
        return []
    innovations_m = _without_spikes(innovations_m)
    gaps_s, firsts = np.diff(times_s), np.arange(1, len(times_s))
    side = max(int(SIDE_S / max(np.median(gaps_s), 1)), _LEAST_SIDE)
    found: list[int] = []
    while True:
        # No line is fitted across a step that has been found.
        ends = np.array([0, *sorted(found), len(times_s)])
        run = np.searchsorted(ends, firsts, side="right")
        starts, stops = np.maximum(firsts - side, ends[run - 1]), np.minimum(firsts + side, ends[run])
        tried = (firsts - starts >= _LEAST_SIDE) & (stops - firsts >= _LEAST_SIDE)
        at, gap_s = firsts[tried], gaps_s[tried]
        middles_s = times_s[at] - gap_s / 2
        before_m, slope_before, variance_before = _lines(times_s, innovations_m, noise_m, starts[tried], at, middles_s)
        after_m, slope_after, variance_after = _lines(times_s, innovations_m, noise_m, at, stops[tried], middles_s)
        by_flow_m = (np.abs(slope_after - slope_before) / 2 + doubt_m_per_s) * np.maximum(gap_s, _TURN_S)
        scores = (np.abs(after_m - before_m) - by_flow_m) / np.sqrt(variance_before + variance_after)
        if scores.max(initial=0) < _THRESHOLD_SDS:
            return [float(times_s[index]) for index in sorted(found)]
        found.append(int(at[scores.argmax()]))


def _without_spikes(values: Floats) -> Floats:
    """Each value as the median of itself and its two neighbours, which keeps a step where it is."""
    return np.concatenate([values[:1], np.median([values[:-2], values[1:-1], values[2:]], axis=0), values[-1:]])


def _lines(
    times_s: Floats, values_m: Floats, noise_m: float, starts: Floats, stops: Floats, at_s: Floats
) -> tuple[Floats, Floats, Floats]:
    """For each run of readings, its least-squares line's value at that time, its slope, and the value's variance."""
    index = np.arange(len(times_s))
    inside, counts = (index >= starts[:, None]) & (index < stops[:, None]), stops - starts
    centres_s, means_m = inside @ times_s / counts, inside @ values_m / counts
    offsets_s, offsets_m = inside * (times_s - centres_s[:, None]), inside * (values_m - means_m[:, None])
    spreads = (offsets_s**2).sum(axis=1) + 1e-9
    slopes = (offsets_s * offsets_m).sum(axis=1) / spreads
    scatter = ((offsets_m - slopes[:, None] * offsets_s) ** 2).sum(axis=1) / (counts - 2)
    variances = np.maximum(scatter, max(noise_m, LEAST_NOISE_M) ** 2) * (1 / counts + (at_s - centres_s) ** 2 / spreads)
    return means_m + slopes * (at_s - centres_s), slopes, variances
