"""Records past forecasts, and scores them against the measured demand."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.estimation.memory import Hourly, ZoneMemory
from controller.network.series import Floats

NEAR_HOURS, FAR_HOURS = 1, 12  # the leads at which forecasts are scored
_STANDING_HOURS = 6  # plans may lie this far apart without a gap in the record
REACH_HOURS = FAR_HOURS + _STANDING_HOURS
_KEPT_HOURS = 7 * 24
_GIVEN_KEPT_HOURS = 24  # a wrong forecast from outside says little of the one that replaces it
_LEAST_SCORED_HOURS = 6
_ASSUMED_ERROR = 0.08  # before any forecast has been scored
_BAND_PER_ERROR = 2.06  # half a Gaussian's 90% band, over its mean absolute value


class Record(NamedTuple):
    """The names under which a forecast and its band are noted."""

    middle: str
    low: str
    high: str


OWN = Record("used", "low", "high")  # of the method in use, with nothing from outside
GIVEN = Record("given", "given low", "given high")  # with forecasts from outside laid over it


@dataclass(frozen=True)
class Score:
    error: float  # the mean absolute error, as a share of demand
    hours: int


def note(
    zone: ZoneMemory, name: str, hour: int, hourly_lps: Floats, leads: tuple[int, ...] = (NEAR_HOURS, FAR_HOURS)
) -> None:
    """Records a forecast. `hourly_lps` begins with the present hour, and only each hour's first call counts."""
    kept_hours = _GIVEN_KEPT_HOURS if name in GIVEN else _KEPT_HOURS
    for lead in leads:
        key, until = f"{name}+{lead}", lead + _STANDING_HOURS
        earlier = between(zone.forecasts_lps.get(key, {}), hour - kept_hours, hour + until)
        if hour + until - 1 not in earlier:
            zone.forecasts_lps[key] = earlier | dict(enumerate(hourly_lps[lead:until].round(4).tolist(), hour + lead))


def recorded(zone: ZoneMemory, name: str, lead: int = NEAR_HOURS) -> Hourly:
    return zone.forecasts_lps.get(f"{name}+{lead}", {})


def in_use(zone: ZoneMemory) -> list[Hourly]:
    """What plans were given an hour ahead: the middle, low and high."""
    return [recorded(zone, own) | recorded(zone, given) for own, given in zip(OWN, GIVEN, strict=True)]


def forget(zone: ZoneMemory, record: Record) -> None:
    zone.forecasts_lps = {
        key: forecasts_lps for key, forecasts_lps in zone.forecasts_lps.items() if key.partition("+")[0] not in record
    }


def between(hourly: Hourly, from_hour: int, until_hour: int) -> Hourly:
    return {hour: value for hour, value in hourly.items() if from_hour <= hour < until_hour}


def in_a_row(hourly: Hourly, from_hour: int, until_hour: int) -> Floats:
    return np.array([hourly.get(hour, np.nan) for hour in range(from_hour, until_hour)])


def score(demand_lps: Hourly, forecasts_lps: Hourly) -> Score | None:
    pairs = [(demand_lps[hour], flow) for hour, flow in forecasts_lps.items() if hour in demand_lps]
    came_lps, expected_lps = np.array(pairs).reshape(-1, 2).T
    if not came_lps.any():
        return None
    # No one hour counts for more than a whole miss, or a recalibrated sensor would widen the band for a week.
    errors_lps = np.minimum(np.abs(came_lps - expected_lps), max(np.median(came_lps), expected_lps.mean()))
    return Score(float(errors_lps.mean() / came_lps.mean()), len(pairs))


def overall_error(zone: ZoneMemory, name: str) -> float:
    """At both leads together; infinite until each has been scored for some hours."""
    scores = [score(zone.demand_lps, recorded(zone, name, lead)) for lead in (NEAR_HOURS, FAR_HOURS)]
    return sum(found.error if found and found.hours >= _LEAST_SCORED_HOURS else np.inf for found in scores)


def band_shares(zone: ZoneMemory, name: str, leads_h: Floats) -> Floats:
    """Half the 90% band at each lead, as a share of demand, by how the forecasts of that name have fared."""
    errors = [_ASSUMED_ERROR]
    for lead in (NEAR_HOURS, FAR_HOURS):
        found = score(zone.demand_lps, recorded(zone, name, lead)) or Score(0.0, 0)
        errors.append((errors[-1] + found.error * found.hours) / (1 + found.hours))
    return _BAND_PER_ERROR * np.interp(leads_h, (NEAR_HOURS, FAR_HOURS), errors[1:])
