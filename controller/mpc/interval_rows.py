"""Samples rows of values over intervals, such as prices, and estimates them where no row has one."""

from collections.abc import Sequence
from datetime import timedelta, tzinfo

import numpy as np
from numpy.typing import NDArray

from controller.network.series import Floats
from controller.site.data_files import PriceRow
from controller.timing import utc

DAYS_BACK = 14
_OTHER_KIND = 0.02  # the weight of a weekend for a working day, and the other way round
_EPOCH_WEEKDAY = 3


def published(sources: list[Sequence[PriceRow]], times_s: Floats) -> Floats:
    """NaN where no source has a value."""
    values = np.full(len(times_s), np.nan)
    for rows in sources:
        from_s, until_s, value = np.array(rows).T
        index = np.maximum(np.searchsorted(from_s, times_s, side="right") - 1, 0)
        values = np.where((from_s[index] <= times_s) & (times_s < until_s[index]), value[index], values)
    return values


def estimated(
    zone: tzinfo,
    sources: list[Sequence[PriceRow]],
    times_s: Floats,
    otherwise: float | None = None,
    is_weekly: bool = False,
) -> Floats:
    """The mean at the same local time on the nearest days that have it, else `otherwise` or the mean of all.

    With `is_weekly`, working days stand for working days and weekends for weekends, where there are any.
    """
    first_s, last_s = min(rows[0][0] for rows in sources), max(rows[-1][1] for rows in sources)
    if otherwise is None:
        otherwise = float(np.mean([value for rows in sources for _, _, value in rows[-2000:]]))
    values = np.full(len(times_s), otherwise)
    if not len(times_s):
        return values
    anchor_s = min(max(times_s[0], first_s), last_s)
    known_s = np.arange(anchor_s // 60 * 60 - DAYS_BACK * 86400, anchor_s + 2 * 86400, 60.0)
    known = published(sources, known_s)
    known_s, known = known_s[~np.isnan(known)], known[~np.isnan(known)]
    weights = 0.5 ** (np.abs(known_s - anchor_s) / 86400)
    places, wanted = _places(zone, known_s), _places(zone, times_s)
    sums = np.array([np.bincount(places, each, minlength=2 * 1440) for each in (weights * known, weights)])
    totals, shares = (sums + (_OTHER_KIND if is_weekly else 1) * np.roll(sums, 1440, axis=1))[:, wanted]
    np.divide(totals, shares, out=values, where=shares > 0)
    return values.round(8)


def _places(zone: tzinfo, times_s: Floats) -> NDArray[np.int64]:
    """The minute of the local day, and 1440 more at a weekend."""
    quarters, index = np.unique(times_s // 900, return_inverse=True)
    offsets = [utc(900 * quarter).astimezone(zone).utcoffset() or timedelta() for quarter in quarters]
    local_s = (times_s + np.array([offset.total_seconds() for offset in offsets])[index]).astype(np.int64)
    is_weekend = (local_s // 86400 + _EPOCH_WEEKDAY) % 7 >= 5
    return np.asarray(local_s // 60 % 1440 + 1440 * is_weekend)
