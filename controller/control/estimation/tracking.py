"""Keeps what was forecast, and scores it against the demand that came."""

from dataclasses import dataclass

import numpy as np

from controller.control.estimation.memory import Hourly, ZoneMemory
from controller.network.series import Floats

NEAR_HOURS, FAR_HOURS = 1, 12  # the leads at which forecasts are scored
_STANDING_HOURS = 6  # plans may lie this far apart without a gap in the record
REACH_HOURS = FAR_HOURS + _STANDING_HOURS
_KEPT_HOURS = 7 * 24
_LEAST_SCORED_HOURS = 6
_ASSUMED_ERROR = 0.08  # before any forecast has been scored
_BAND_PER_ERROR = 2.06  # half a Gaussian's 90% band, over its mean absolute value


@dataclass(frozen=True)
class Score:
    error: float  # the mean absolute error, as a share of demand
    hours: int


def note(
    zone: ZoneMemory, name: str, hour: int, hourly_lps: Floats, leads: tuple[int, ...] = (NEAR_HOURS, FAR_HOURS)
) -> None:
    """`hourly_lps` begins with the present hour. An hour's first forecast stands, until one of a later hour comes."""
    for lead in leads:
        key, until = f"{name}+{lead}", lead + _STANDING_HOURS
        earlier = between(zone.said_lps.get(key, {}), hour - _KEPT_HOURS, hour + until)
        if hour + until - 1 not in earlier:
            zone.said_lps[key] = earlier | dict(enumerate(hourly_lps[lead:until].round(4).tolist(), hour + lead))


def said(zone: ZoneMemory, name: str, lead: int = NEAR_HOURS) -> Hourly:
    return zone.said_lps.get(f"{name}+{lead}", {})


def between(hourly: Hourly, from_hour: int, until_hour: int) -> Hourly:
    return {hour: value for hour, value in hourly.items() if from_hour <= hour < until_hour}


def in_a_row(hourly: Hourly, from_hour: int, until_hour: int) -> Floats:
    return np.array([hourly.get(hour, np.nan) for hour in range(from_hour, until_hour)])


def score(demand_lps: Hourly, said_lps: Hourly) -> Score | None:
    pairs = [(demand_lps[hour], flow) for hour, flow in said_lps.items() if hour in demand_lps]
    came_lps, expected_lps = np.array(pairs).reshape(-1, 2).T
    if not came_lps.any():
        return None
    # No one hour counts for more than a whole miss, or a recalibrated sensor would widen the band for a week.
    errors_lps = np.minimum(np.abs(came_lps - expected_lps), max(np.median(came_lps), expected_lps.mean()))
    return Score(float(errors_lps.mean() / came_lps.mean()), len(pairs))


def overall_error(zone: ZoneMemory, name: str) -> float:
    """At both leads together; infinite until each has been scored for some hours."""
    scores = [score(zone.demand_lps, said(zone, name, lead)) for lead in (NEAR_HOURS, FAR_HOURS)]
    return sum(found.error if found and found.hours >= _LEAST_SCORED_HOURS else np.inf for found in scores)


def band_shares(zone: ZoneMemory, leads_h: Floats) -> Floats:
    """Half the 90% band at each lead, as a share of demand, by how the forecasts in use have fared."""
    errors = [_ASSUMED_ERROR]
    for lead in (NEAR_HOURS, FAR_HOURS):
        found = score(zone.demand_lps, said(zone, "used", lead)) or Score(0.0, 0)
        errors.append((errors[-1] + found.error * found.hours) / (1 + found.hours))
    return _BAND_PER_ERROR * np.interp(leads_h, (NEAR_HOURS, FAR_HOURS), errors[1:])
