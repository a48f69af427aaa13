"""The MILP's coefficients: what each combination of links does in each step, fitted about one trajectory."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from controller.network.schedule import change_times_s
from controller.network.series import Floats, Series
from controller.planning.discretization import Layout
from controller.planning.evaluation.incumbent import Candidate
from controller.planning.surrogate.snapshots import Effects, Instant

_MARGIN_REACH_M = 5.0


@dataclass(frozen=True)
class StepResponse:
    """Effects in a step are `base + Σ share·change + slopes·(level − levels_m) + Σ refused·turning_away / hours`."""

    levels_m: Floats  # at its middle
    base: Floats
    changes: list[Floats]  # by group, a row for each combination
    fines: list[Floats]  # likewise, for an hour
    slopes: Floats
    turning_away: dict[int, Floats]  # for each tank that may fill
    tariff: Floats


@dataclass(frozen=True)
class Response:
    steps: list[StepResponse]
    levels_m: Floats  # of the trajectory, at the steps' edges
    full: NDArray[np.bool_]  # whether each tank was full in each step


def fit_response(
    layout: Layout, effects: Effects, about: Candidate | Floats, check_time: Callable[[], None]
) -> Response:
    """`about` is a replayed schedule, or just a level for each tank to hold."""
    edges_s, judge = layout.edges_s, effects.judge
    middles_s = (edges_s[:-1] + edges_s[1:]) // 2
    prices = judge.prices(edges_s)
    tanks = layout.problem.network.tanks.values()
    lowest_m, highest_m = np.array([tank.min_m for tank in tanks]), np.array([tank.max_m for tank in tanks])
    full = np.zeros((len(middles_s), len(lowest_m)), dtype=bool)
    ruled: list[tuple[float, ...] | None]
    if isinstance(about, Candidate):
        speeds = layout.speeds(about.schedule).tolist()
        levels_m, counts = about.levels_at(edges_s), layout.counts(about.schedule)
        ruled = [tuple(states) for states in about.trace.ruled[about.rows_at(middles_s)].tolist()]
        step_of = np.searchsorted(edges_s, about.trace.times_s[1:]).clip(1, len(middles_s)) - 1
        np.logical_or.at(full, step_of, effects.is_full(about.trace)[1:])
    else:
        levels_m, ruled = np.tile(about, (len(edges_s), 1)), [None] * len(middles_s)
        speeds = [[1.0] * len(layout.units)] * len(middles_s)
        leads = {group.units[0] for group in layout.groups}
        counts = [Series.constant(unit in leads) for unit in range(len(layout.units))]
    may_fill = np.flatnonzero(np.isfinite(effects.brim_m) & (~effects.is_shy | full.any(axis=0))).tolist()
    steps = []
    for step, time_s in enumerate(middles_s.tolist()):
        check_time()
        middle_m = ((levels_m[step] + levels_m[step + 1]) / 2).clip(lowest_m, highest_m)
        on = [int(count.at(time_s)) for count in counts]
        instant = Instant(time_s, middle_m, tuple(layout.settings(on, time_s, speeds[step])), ruled[step])
        fitted = _fit_step(layout, effects, step, instant, on, speeds[step], may_fill, effects.tariff(prices[step]))
        if isinstance(about, Candidate):
            fitted = _matched(layout, effects, fitted, about, step, levels_m, counts, full[step])
        steps.append(fitted)
    return Response(steps, levels_m, full)


def _fit_step(
    layout: Layout,
    effects: Effects,
    step: int,
    instant: Instant,
    on: list[int],
    speeds: list[float],
    may_fill: list[int],
    tariff: Floats,
) -> StepResponse:
    base = effects.at(instant)
    changes, fines, busiest = [], [], dict.fromkeys(may_fill, (instant, base))
    for group in layout.groups:
        tried = []
        for combination in group.combinations.tolist():
            counts = list(on)
            for unit, count in zip(group.units, combination, strict=True):
                counts[unit] = count
            other = replace(instant, settings=tuple(layout.settings(counts, instant.time_s, speeds)))
            tried.append((other, base if counts == on else effects.at(other)))
        for tank in may_fill:
            if base[tank] <= 0:
                busiest[tank] = max(busiest[tank], *tried, key=lambda pair: pair[1][tank])
        table = np.array([found for _, found in tried])
        table[:, effects.margin] = table[:, effects.margin].clip(-_MARGIN_REACH_M, _MARGIN_REACH_M)
        changes.append(table - base)
        changes[-1][:, effects.margin] = table[:, effects.margin] - _within_reach(base[effects.margin])
        fine = np.array([effects.fine(*pair) for pair in tried])
        fines.append(fine - fine.min())
    turning_away = {
        tank: effects.turning_away(at, tank, found) for tank, (at, found) in busiest.items() if found[tank] > 0
    }
    base = base.copy()
    base[effects.margin] = _within_reach(base[effects.margin])
    return StepResponse(instant.levels_m, base, changes, fines, effects.slopes(step, instant), turning_away, tariff)


def _within_reach(margin_m: float) -> float:
    return min(max(margin_m, -_MARGIN_REACH_M), _MARGIN_REACH_M)


def _matched(
    layout: Layout,
    effects: Effects,
    fitted: StepResponse,
    about: Candidate,
    step: int,
    levels_m: Floats,
    counts: list[Series],
    full: NDArray[np.bool_],
) -> StepResponse:
    """Shifts the base so that the step reproduces the replay's change in level exactly."""
    from_s, until_s = layout.edges_s[step : step + 2].tolist()
    if until_s > about.trace.times_s[-1]:
        return fitted
    cuts_s = [from_s, *(time_s for time_s in change_times_s(about.schedule) if from_s < time_s < until_s), until_s]
    middle_m = (levels_m[step] + levels_m[step + 1]) / 2
    modelled = fitted.base + fitted.slopes @ (middle_m - fitted.levels_m)
    for time_s, share in zip(cuts_s, np.diff(cuts_s) / (until_s - from_s), strict=False):
        for group, changes in zip(layout.groups, fitted.changes, strict=True):
            row = np.ravel_multi_index([int(counts[u].at(time_s)) for u in group.units], group.combinations[-1] + 1)
            modelled = modelled + share * changes[row]
    missing = (levels_m[step + 1] - levels_m[step]) / layout.hours[step] - modelled[effects.rise]
    for tank, turning_away in fitted.turning_away.items():
        if full[tank] and missing[tank] < 0:
            missing = missing + missing[tank] * turning_away[effects.rise]
    base = fitted.base.copy()
    base[effects.rise] += missing
    return replace(fitted, base=base)
