"""What the estimator may learn from: the log, less the readings that are known to be wrong."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime

from controller.estimation.interface import EstimationInput
from controller.estimation.measurement_log import MeasurementLog
from controller.estimation.memory import Retraction

Span = tuple[float, float]  # from and until, in POSIX seconds


@dataclass(frozen=True)
class ValidReadings:
    """The measurements that the estimator may use. Mappings are by tank."""

    log: MeasurementLog
    trusted_m: Mapping[str, tuple[datetime, float]]
    steps_s: Mapping[str, tuple[float, ...]]  # the times of first readings on a new datum
    isolated_s: Mapping[str, tuple[Span, ...]]


def select_valid_readings(request: EstimationInput, retractions: Mapping[str, Retraction]) -> ValidReadings:
    """The request's evidence, without a tank's readings while they were wrong or it was out of service."""
    tanks = request.network.tanks
    isolated_s = {t: tuple((a.timestamp(), b.timestamp()) for a, b in request.isolated.get(t, ())) for t in tanks}
    steps_s = {tank: tuple(time.timestamp() for time in request.steps.get(tank, ())) for tank in tanks}
    ignored_s = dict(isolated_s)
    for tank in tanks.keys() & retractions.keys():
        wrong = retractions[tank]
        ignored_s[tank] += ((wrong.from_s, wrong.until_s or float("inf")),)
        if wrong.until_s:  # the repaired sensor need not agree with the level that the model carried
            steps_s[tank] += (wrong.until_s,)

    def counts(tank: str, time_s: float) -> bool:
        return not any(from_s <= time_s < until_s for from_s, until_s in ignored_s.get(tank, ()))

    levels_m = {t: tuple(p for p in points if counts(t, p[0])) for t, points in request.log.levels_m.items()}
    trusted_m = {tank: read for tank, read in request.trusted_m.items() if counts(tank, read[0].timestamp())}
    return ValidReadings(replace(request.log, levels_m=levels_m), trusted_m, steps_s, isolated_s)
