"""Takes back what a tank's readings taught, once they are known to have been wrong."""

from dataclasses import replace

import numpy as np

from controller.estimation import factors
from controller.estimation.affected import Affected, affected_by
from controller.estimation.demand import scoring
from controller.estimation.evidence import admit
from controller.estimation.interface import Request
from controller.estimation.memory import Belief, Memory, Retraction, ZoneMemory
from controller.estimation.mhe.moving_horizon import carried_fill_m
from controller.estimation.mhe.residuals import DEVIATION_SD, Unknowns
from controller.estimation.zones import HOUR_S, Layout
from controller.network.series import Floats


def retract(layout: Layout, memory: Memory, request: Request) -> None:
    """Acts once on each of the request's retractions, and notes the end of those that it no longer holds."""
    tanks, now_s = layout.network.tanks, request.clock.start.timestamp()
    standing = {tank: Retraction(since.timestamp()) for tank, since in request.retracted.items() if tank in tanks}
    new = {tank: each.from_s for tank, each in standing.items() if memory.retractions.get(tank) != each}
    # An ended one is kept, because the log may still hold its readings.
    ended = {t: replace(r, until_s=min(r.until_s or now_s, now_s)) for t, r in memory.retractions.items() if t in tanks}
    memory.retractions = ended | standing
    zones, unknowns = list(memory.zones.values()), Unknowns(layout)
    for tank, since_s in new.items():
        affected = affected_by(layout, tank)
        for zone in affected.zones:
            _forget_demand(zones[zone], int(since_s // HOUR_S))
        _restore(unknowns, memory, tank, affected, since_s)
    for tank, since_s in new.items():
        if memory.belief and since_s <= memory.belief.time_s:
            fill_m, sd_m = carried_fill_m(layout, admit(request, memory.retractions), memory, tank)
            index = unknowns.fills(0).start + list(tanks).index(tank)
            memory.belief = _reset(memory.belief, [index], np.array([fill_m]), np.array([sd_m**2]))


def _forget_demand(zone: ZoneMemory, hour: int) -> None:
    """Drops the demand from that hour on, and the forecasts, fit and losses that rest on it."""
    zone.demand_lps = scoring.between(zone.demand_lps, 0, hour)
    zone.said_lps = {key: scoring.between(said_lps, 0, hour) for key, said_lps in zone.said_lps.items()}
    zone.fit, zone.checked_hour = None, 0
    zone.losses = [loss for loss in zone.losses if (loss.found_hour or loss.from_hour + 1) <= hour]
    if zone.losses and (zone.losses[-1].until_hour or np.inf) > hour:
        # It was open when the fault began. The next review sizes it again, from the hours that are left.
        zone.losses[-1] = replace(zone.losses[-1], flow_lps=0.0, until_hour=None)


def _restore(unknowns: Unknowns, memory: Memory, tank: str, affected: Affected, since_s: float) -> None:
    """Returns the affected factors and the sensor's noise to the last checkpoint before that time, or the oldest."""
    belief, checkpoints = memory.belief, memory.checkpoints
    if not belief or not checkpoints or belief.time_s < since_s:
        return
    first = max(sum(each.time_s <= since_s for each in checkpoints) - 1, 0)
    good, indices = checkpoints[first], [*affected.zones, *(unknowns.flow_factors.start + k for k in affected.stations)]
    variances = np.array(good.variances) + factors.wander(unknowns, belief.time_s - good.time_s)
    belief = _reset(belief, indices, np.array(good.factors)[indices], variances[indices])
    deviations = [unknowns.deviations(0).start + zone for zone in affected.zones]
    memory.belief = _reset(belief, deviations, np.zeros(len(deviations)), np.full(len(deviations), DEVIATION_SD**2))
    # Later checkpoints are corrected too, or another retraction could bring the wrong values back.
    for later in checkpoints[first + 1 :]:
        for index in indices:
            later.factors[index], later.variances[index] = good.factors[index], good.variances[index]
    for noise in (memory.noise, *(later.noise for later in checkpoints[first + 1 :])):
        noise.pop(tank, None)
        if tank in good.noise:
            noise[tank] = good.noise[tank]


def _reset(belief: Belief, indices: list[int], means: Floats, variances: Floats) -> Belief:
    """The belief with these unknowns set anew, and independent of the rest."""
    mean, covariance = np.array(belief.mean), np.array(belief.covariance)
    covariance[indices, :] = covariance[:, indices] = 0
    mean[indices], covariance[indices, indices] = means, variances
    return replace(belief, mean=mean.tolist(), covariance=covariance.tolist())
