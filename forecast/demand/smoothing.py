"""The seasonal baseline: each day's expected demand from earlier days, by robust exponential smoothing."""

from dataclasses import dataclass

import numpy as np

from forecast.demand.day_grid import SATURDAY, DayGrid, Floats

_SPIKE = 4.0  # times the usual error; a reading further out counts as only this far
_LEVEL_DAYS = (1.5, 5.0, 20.0)  # half-lives of the recent level of each hour
_WEEKDAY_WEEKS = 8.0
_SAME_DAY_WEEKS = 1.5


@dataclass(frozen=True)
class SeasonalBaseline:
    """The smoothed demand, by day and hour. Row d of each array uses only the days before d."""

    levels: Floats  # by day, half-life and hour: a working day's demand
    effects: Floats  # by day, weekday and hour: what that weekday adds
    kinds: Floats  # likewise, with Monday to Friday pooled
    same_day: Floats  # by day, weekday and hour: that weekday's own recent demand
    surprises: Floats  # by day and hour: the day before's demand less what was expected, 0 where unknown
    error: Floats  # by day and hour: the usual size of an error


class _Mean:
    """Weighs each reading by its age, and starts from the first."""

    def __init__(self, shape: tuple[int, ...], half_life: Floats | float, doubt: float = 0.0) -> None:
        self.total, self.weight = np.zeros(shape), np.zeros(shape)
        self._decay, self._doubt = 0.5 ** (1 / np.asarray(half_life)), doubt

    def add(self, values: Floats, counts: Floats) -> None:
        decay = np.where(counts > 0, self._decay, 1)
        self.total, self.weight = decay * self.total + counts * values, decay * self.weight + counts

    def value(self, otherwise: Floats | float = 0.0) -> Floats:
        return np.where(self.weight > 0, self.total / np.maximum(self.weight + self._doubt, 1e-9), otherwise)


def fit_baseline(demand: Floats, days: DayGrid) -> SeasonalBaseline:
    """The baseline of `demand`, which is (days, 24) and in units of its own typical size."""
    hours, weekdays = np.arange(24), np.arange(7)[:, None]
    kind_of = np.maximum(weekdays - SATURDAY + 1, 0)
    level = _Mean((len(_LEVEL_DAYS), 24), np.array(_LEVEL_DAYS)[:, None])
    effect = _Mean((7, 24), _WEEKDAY_WEEKS, doubt=3.0)
    kind = _Mean((7, 24), _WEEKDAY_WEEKS, doubt=0.3)
    same_day, error = _Mean((7, 24), _SAME_DAY_WEEKS), _Mean((24,), 10.0)
    surprise, rows = np.zeros(24), []
    for day in range(days.today + 1):
        levels = level.value(1.0)
        kinds = kind.value() * (kind_of > 0)
        effects, errors = kinds + effect.value(), error.value(0.3)
        errors = (errors + errors.mean()) / 2 + 0.003
        rows.append((levels, effects, kinds, same_day.value(levels[1] + effects), surprise, errors))
        if day == days.today:
            break
        weekday, known = days.weekday[day], 1.0 * ~np.isnan(demand[day])
        expected = levels[1] + effects[weekday, hours]
        is_new = level.weight[1] == 0
        miss, reach = np.nan_to_num(demand[day] - expected), np.where(is_new, _SPIKE, _SPIKE * errors)
        seen = expected + miss.clip(-reach, reach)
        surprise = np.where(is_new, 0, miss.clip(-2 * reach, 2 * reach))
        error.add(np.abs(surprise), known * ~is_new)
        level.add(seen - effects[weekday, hours], known)
        ordinary = known * (1 - days.is_holiday[day])
        kind.add(seen - levels[1], ordinary * ~is_new * (kind_of == kind_of[weekday, 0]))
        effect.add(seen - levels[1] - kinds[weekday, hours], ordinary * ~is_new * (weekdays == weekday))
        same_day.add(seen, ordinary * (weekdays == weekday))
    return SeasonalBaseline(*(np.array(part) for part in zip(*rows, strict=True)))
