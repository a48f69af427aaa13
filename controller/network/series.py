"""A piecewise-constant function of time."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class StepSeries:
    """A step function. Each value holds from its time, in seconds from the start, until the next time.

    The first value also holds before its time, and the last value holds for ever.
    """

    times_s: tuple[int, ...]
    values: tuple[float, ...]

    @classmethod
    def constant(cls, value: float) -> Self:
        return cls((0,), (float(value),))

    @classmethod
    def of(cls, points: Iterable[tuple[int, float]]) -> Self:
        """From (time, value) pairs in order. Of two at one time the later wins, and repeated values are dropped."""
        times: list[int] = []
        values: list[float] = []
        for time_s, value in dict(points).items():
            if not values or value != values[-1]:
                times.append(int(time_s))
                values.append(float(value))
        return cls(tuple(times), tuple(values))

    @classmethod
    def sampled(cls, times_s: ArrayLike, values: ArrayLike) -> Self:
        """As `of`, from arrays."""
        times, levels = np.asarray(times_s, dtype=np.int64), np.asarray(values, dtype=float)
        is_last = np.append(times[1:] != times[:-1], True)
        times, levels = times[is_last], levels[is_last]
        is_new = np.append(True, levels[1:] != levels[:-1])
        return cls(tuple(times[is_new].tolist()), tuple(levels[is_new].tolist()))

    def until(self, time_s: int) -> Self:
        """The series without its changes after that time."""
        count = max(bisect_right(self.times_s, time_s), 1)
        return type(self)(self.times_s[:count], self.values[:count])

    def points(self) -> list[tuple[int, float]]:
        return list(zip(self.times_s, self.values, strict=True))

    def at(self, time_s: float) -> float:
        return self.values[max(bisect_right(self.times_s, time_s) - 1, 0)]

    def sample(self, times_s: ArrayLike) -> Floats:
        index = np.array(self.times_s[1:], dtype=float).searchsorted(np.asarray(times_s, dtype=float), side="right")
        return np.array(self.values, dtype=float)[index]

    def means(self, edges_s: ArrayLike) -> Floats:
        """The time-weighted mean between each two neighbouring edges."""
        edges = np.asarray(edges_s, dtype=float)
        first, last = bisect_right(self.times_s, edges[0]), bisect_left(self.times_s, edges[-1])
        if first >= last:
            return np.full(len(edges) - 1, self.values[max(first - 1, 0)], dtype=float)
        changes = np.array(self.times_s[first:last], dtype=float)
        values = np.array((self.values[max(first - 1, 0)], *self.values[first:last]), dtype=float)
        knots = np.sort(np.concatenate([edges, changes]))
        areas = values[changes.searchsorted(knots[:-1], side="right")] * (knots[1:] - knots[:-1])
        return np.asarray(np.add.reduceat(areas, knots.searchsorted(edges[:-1])) / (edges[1:] - edges[:-1]))

    def shifted(self, elapsed_s: int) -> Self:
        """The rest of the series, seen from a start that many seconds later."""
        later = [(time_s - elapsed_s, value) for time_s, value in self.points() if time_s > elapsed_s]
        return self.of([(0, self.at(elapsed_s)), *later])
