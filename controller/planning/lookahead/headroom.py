"""The levels from which the pumps could still keep the reserves, were demand to turn out high."""

import numpy as np
from numpy.typing import NDArray

from controller.network.conditions import DAY_S
from controller.network.series import Floats, StepSeries
from controller.planning import tuning
from controller.planning.discretization import Discretization
from controller.planning.lookahead.table import StepTable
from controller.planning.problem import PricedFloor
from controller.planning.surrogate.snapshots import SnapshotSampler

_NOTABLE_MPH = 1e-3


def _fastest_rises(
    discretization: Discretization, sampler: SnapshotSampler, table: StepTable, is_usable: NDArray[np.bool_]
) -> Floats:
    """(steps, tanks), in metres an hour: each tank's, with the usable combinations that are best for it alone."""
    changes = np.where(is_usable[:, :, None], table.changes[:, :, sampler.rise], -np.inf)
    best = np.maximum.reduceat(changes, discretization.first_rows, axis=1)
    return np.asarray(table.base[:, sampler.rise] + np.where(np.isfinite(best), best, 0).sum(axis=1))


def high_demand_floors(
    discretization: Discretization, sampler: SnapshotSampler, table: StepTable
) -> dict[int, PricedFloor]:
    """By tank. The least is what high demand takes before a new plan answers."""
    if not (errors := _errors_mph(sampler)).any():
        return {}
    rises = _fastest_rises(discretization, sampler, table, _is_usable(table))
    # A tank that falls faster than its neighbours soon draws on them, so a shortfall lasts only if it is shared.
    lasting = np.linalg.inv(np.eye(len(errors)) - tuning.SHARING_HOURS * table.slopes[:, sampler.rise])
    rises = np.maximum(rises, errors + (lasting @ (rises - errors)[:, :, None])[:, :, 0])
    # Plans that keep to a peak use most of their starts, so the answer may have to wait for one.
    hours = tuning.ANSWER_HOURS_UNDER_CAPS if sampler.evaluator.problem.meters else tuning.ANSWER_HOURS
    extras_m = _extras_m(discretization, sampler, errors, rises, tuning.MOST_HIGH_DEMAND_FLOOR, hours)
    # The higher a floor, the longer demand has to stay high to need it, and the less likely that is.
    likelihood = np.sqrt(np.minimum(errors * hours / np.maximum(extras_m.max(axis=0), 1e-9), 1))
    return _floors(discretization, sampler, extras_m, tuning.HIGH_DEMAND_COST * likelihood)


def capped_floors(discretization: Discretization, sampler: SnapshotSampler, table: StepTable) -> dict[int, PricedFloor]:
    """By tank: the levels that keep the peaks and caps as well, which the table has penalties for.

    They allow for much higher demand, and cost too little to be worth a peak themselves.
    """
    errors, is_usable = tuning.DOUBT_UNDER_CAPS * _errors_mph(sampler), _is_usable(table)
    if not (errors.any() and sampler.evaluator.problem.meters):
        return {}
    rises = _fastest_rises(discretization, sampler, table, is_usable)
    # While a cap leaves some tank falling, the others cannot draw on it. They are filled beforehand.
    is_short = (rises < 0) & (_fastest_rises(discretization, sampler, table, table.allowed > 0) > rises)
    idle = np.repeat(table.changes[:, discretization.first_rows, sampler.rise], discretization.sizes, axis=1)
    draws = (is_short[:, None] & (table.changes[:, :, sampler.rise] < idle - _NOTABLE_MPH)).any(axis=2)
    together_m, apart_m = (
        _extras_m(discretization, sampler, errors, each, tuning.MOST_FLOOR_UNDER_CAPS, tuning.ANSWER_HOURS)
        for each in (rises, _fastest_rises(discretization, sampler, table, is_usable & ~draws))
    )
    extras_m = np.where(np.append(True, ~is_short.any(axis=1))[:, None], apart_m, together_m)
    return _floors(discretization, sampler, extras_m, np.full(len(errors), tuning.CAPPED_FLOOR_COST))


def _errors_mph(sampler: SnapshotSampler) -> Floats:
    return np.array([sampler.evaluator.problem.tanks[name].high_demand_mph for name in sampler.evaluator.tanks])


def _is_usable(table: StepTable) -> NDArray[np.bool_]:
    return (table.allowed > 0) & (table.penalties <= 0)


def _extras_m(
    discretization: Discretization, sampler: SnapshotSampler, errors: Floats, rises: Floats, most: float, hours: float
) -> Floats:
    """(edges, tanks): the height above the reserve, up to that share of the usable range. The least lasts `hours`.

    extra(t) = max(least, extra(t + h) − h·(fastest rise − the further fall from high demand))
    """
    evaluator, edges_s = sampler.evaluator, discretization.edges_s
    high_m = np.minimum(evaluator.top_m, sampler.brim_m)
    most_m = most * np.maximum(high_m - evaluator.given_reserve_m(edges_s).max(axis=0), 0)
    least_m = np.minimum(errors * hours, most_m)
    falls_m, extras_m = discretization.hours[:, None] * (errors - rises), np.tile(least_m, (len(edges_s), 1))
    for _ in range(1 + (edges_s[-1] % DAY_S == 0)):  # the second pass has the next day begin as this one does
        extras_m[-1] = extras_m[0]
        for step in reversed(range(len(falls_m))):
            extras_m[step] = (extras_m[step + 1] + falls_m[step]).clip(least_m, most_m)
    return extras_m


def _floors(
    discretization: Discretization, sampler: SnapshotSampler, extras_m: Floats, hourly_shares: Floats
) -> dict[int, PricedFloor]:
    edges_s = discretization.edges_s
    # A level within a step is held to the lower of its two ends, so that the floor does not come early or stay late.
    floors_m = sampler.evaluator.given_reserve_m(edges_s)[1:] + np.minimum(extras_m[1:], extras_m[:-1])
    is_set = (_errors_mph(sampler) > 0) & extras_m.any(axis=0) & np.isfinite(floors_m).all(axis=0)
    return {
        tank: PricedFloor(
            StepSeries.sampled(edges_s[:-1] + (edges_s[:-1] > 0), floors_m[:, tank].round(4)),
            float(hourly_shares[tank]),
        )
        for tank in np.flatnonzero(is_set).tolist()
    }
