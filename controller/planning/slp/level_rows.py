"""The SLP's rows for the limits on tank levels, and for the pressures and suction limits that depend on them."""

from typing import NamedTuple

import numpy as np

from controller.network.series import Floats
from controller.planning.discretization import Ints
from controller.planning.evaluation.suction import suction_level_m
from controller.planning.slp.linear_model import LinearModel
from controller.planning.slp.propagation import OVERSHOOT, Propagation
from controller.planning.slp.soft_constraints import SoftConstraints

_SAME_M = 1e-5
_FAR_M = 1e9
_NEAR_SUCTION = 0.05  # of the tank's range
_NEAR_PRESSURE_M = 1.0


class _Extremes(NamedTuple):
    """The levels that the constraints bound. Each has its span, its shift, and each tank's lowest and highest level."""

    spans: Ints
    shifts_m: Floats
    lowest_m: Floats
    highest_m: Floats


def limit_levels(rows: SoftConstraints, model: LinearModel, moves: Propagation) -> None:
    at_knots = _at_knots(model, moves)
    extremes = _Extremes._make(map(np.concatenate, zip(at_knots, _within_spans(model, moves), strict=True)))
    reach_m = np.abs(extremes.shifts_m) @ rows.reach
    _limit_extremes(rows, model, extremes, reach_m)
    _limit_ends(rows, model, moves.end_m)
    if model.sampler.suctions:
        _limit_suctions(rows, model, moves, extremes)
    if model.problem.min_pressure_m:
        _limit_pressures(rows, model, moves, at_knots)


def _at_knots(model: LinearModel, moves: Propagation) -> _Extremes:
    """Those at the knots, and at the switches. Levels turn at switches, so an extreme moves with its switch."""
    trace, rises = model.candidate.trace, moves.changes[:, model.sampler.rise]
    fixed_m = moves.arriving_m + moves.at_knots(moves.hours < 0, rises)
    moving = np.flatnonzero((moves.hours != 0) & (moves.knots > 0))
    knots, hours, change = moves.knots[moving], moves.hours[moving, None], rises[moving]
    is_earlier = hours[:, 0] < 0
    rates = model.sampler.rises(trace, (model.rows[knots] - is_earlier).clip(0, len(trace.hours) - 1))
    shifts_m = np.where(is_earlier[:, None, None], moves.arriving_m[knots], fixed_m[knots])
    shifts_m[range(len(knots)), :, moves.variables[moving]] += np.where(hours < 0, -rates, rates + change)
    # A switch that adds to a tank's inflow can only be its lowest point, and the other way about.
    gain, felt = -hours * change, 0.02 * np.abs(change).max(axis=1, initial=0, keepdims=True)
    return _Extremes(
        np.append(np.arange(len(model.hours)), knots - 1),
        np.concatenate([fixed_m[1:], shifts_m]),
        np.concatenate([model.levels_m[1:], np.where(gain > felt, model.levels_m[knots], _FAR_M)]),
        np.concatenate([model.levels_m[1:], np.where(gain < -felt, model.levels_m[knots], -_FAR_M)]),
    )


def _within_spans(model: LinearModel, moves: Propagation) -> _Extremes:
    """Those where a level turns between two knots."""
    levels_m, ends_m = model.candidate.trace.levels_m, np.stack([model.levels_m[:-1], model.levels_m[1:]])
    low_m, high_m = (each.reduceat(levels_m, model.rows, axis=0)[:-1] for each in (np.minimum, np.maximum))
    has_inside = (np.diff(model.rows) > 1)[:, None]
    dips, crests = (
        has_inside & (low_m < ends_m.min(axis=0) - _SAME_M),
        has_inside & (high_m > ends_m.max(axis=0) + _SAME_M),
    )
    spans = np.flatnonzero((dips | crests).any(axis=1))
    return _Extremes(
        spans, moves.middles_m[spans], np.where(dips, low_m, _FAR_M)[spans], np.where(crests, high_m, -_FAR_M)[spans]
    )


def _limit_extremes(rows: SoftConstraints, model: LinearModel, extremes: _Extremes, reach_m: Floats) -> None:
    """A tank has one slack for each limit in each step. A span's limits are those that hold at its end."""
    evaluator, sampler, clearance_m, ends_s = model.evaluator, model.sampler, model.clearance_m, model.knots_s[1:]
    spans, shifts_m, lowest_m, highest_m = extremes
    steps, tanks = np.array(model.steps)[spans], len(evaluator.tanks)
    keys = steps[:, None] * tanks + np.arange(tanks)
    floors = [(evaluator.floor_m(ends_s) + clearance_m, evaluator.weights.tank_empty)]
    if evaluator.has_reserves:
        reserve_m = evaluator.reserve_m(model.knots_s)
        floors.append(
            (np.maximum(reserve_m[1:], reserve_m[:-1]) + clearance_m, evaluator.reserve_weights(ends_s)[spans])
        )
    hours = np.diff(evaluator.edges_s)[steps, None] / 3600
    floors += [(floors_m, hours * hourly) for floors_m, hourly in evaluator.priced_floors(ends_s)]
    for floors_m, weights in floors:
        rows.add_near(keys, weights, shifts_m, floors_m[spans] - lowest_m, reach_m)
    overshoot_m = OVERSHOOT * sampler.range_m * np.where(sampler.avoid_filling & ~model.full.any(axis=0), -1, 1)
    # A level cannot jump, so a ceiling that drops at a knot already holds there.
    ceiling_m = np.minimum(evaluator.ceiling_m(ends_s), evaluator.ceiling_m(np.minimum(ends_s + 1, ends_s[-1])))
    ceiling_m = np.minimum(ceiling_m, sampler.brim_m + overshoot_m)
    fills = np.vstack([np.zeros(tanks), model.full.cumsum(axis=0)])
    ceiling_m[fills[model.rows[1:] + 1] > fills[(model.rows[:-1] - 1).clip(0)]] = np.inf
    over_m = highest_m + clearance_m - ceiling_m[spans]
    rows.add_near(keys, evaluator.ceiling_weights(ends_s)[spans], -shifts_m, over_m, reach_m)


def _limit_ends(rows: SoftConstraints, model: LinearModel, shift_m: Floats) -> None:
    evaluator, levels_m = model.evaluator, model.levels_m[-1]
    tanks, reach_m = np.arange(len(levels_m)), np.abs(shift_m) @ rows.reach
    rows.add_near(tanks, evaluator.end_weights, shift_m, evaluator.end_m + model.clearance_m - levels_m, reach_m)
    short_m = np.where(evaluator.end_kink > 0, evaluator.end_aim_m - levels_m, -np.inf)
    rows.add_near(tanks, evaluator.end_kink, shift_m, short_m, reach_m)


def _limit_suctions(rows: SoftConstraints, model: LinearModel, moves: Propagation, extremes: _Extremes) -> None:
    """While each pump runs, and as it starts."""
    is_on, moved_m, steps = np.array(model.settings) > 0, moves.at_moved_knots(), np.array(model.steps)
    for link, pump, tank in model.sampler.suctions:
        running, starts = is_on[extremes.spans, link], np.flatnonzero(is_on[1:, link] & ~is_on[:-1, link]) + 1
        spans = np.append(extremes.spans[running], starts)
        shifts_m = np.concatenate([extremes.shifts_m[running, tank], moved_m[starts, tank]])
        limits_m = np.array([suction_level_m(model.problem, pump, time_s) for time_s in model.middles_s.tolist()])
        least_m = (
            limits_m[spans]
            + model.clearance_m
            - np.append(extremes.lowest_m[running, tank], model.levels_m[starts, tank])
        )
        # Far below the limit only stopping helps, and the fines on the pump's own switches already say so.
        range_m = model.sampler.range_m[tank]
        least_m[least_m >= _NEAR_SUCTION * range_m] = -np.inf
        weight = model.evaluator.weights.suction[pump] / range_m
        rows.add_near(steps[spans], weight, shifts_m, least_m, np.abs(shifts_m) @ rows.reach)


def _limit_pressures(rows: SoftConstraints, model: LinearModel, moves: Propagation, at_knots: _Extremes) -> None:
    """On both sides of each knot, and where the pressure is least within each span. A span has one slack."""
    margins_m, count = np.append(model.candidate.trace.pressure_margin_m, np.inf), len(model.hours)
    knots, inner = at_knots.spans + 1, np.flatnonzero(np.diff(model.rows) > 1)
    spans = np.concatenate([knots - 1, knots.clip(max=count - 1), inner])
    after_m = np.where(knots < count, margins_m[model.rows[knots]], np.inf)
    least_m = np.concatenate(
        [margins_m[model.rows[knots] - 1], after_m, np.minimum.reduceat(margins_m, model.rows)[inner]]
    )
    if (near := least_m < _NEAR_PRESSURE_M).any():
        spans = spans[near]
        shifts_m = np.concatenate([at_knots.shifts_m, at_knots.shifts_m, moves.middles_m[inner]])[near]
        changes_m = (model.slopes[spans, model.sampler.margin, None] @ shifts_m)[:, 0]
        weights = model.evaluator.weights.min_pressure * np.maximum(model.hours[spans] / 2, 0.05)
        rows.add_near(spans, weights, changes_m, -least_m[near], np.abs(changes_m) @ rows.reach)
