"""The costs and constraints of one SLP step."""

import numpy as np

from controller.network.series import Floats
from controller.planning import tuning
from controller.planning.slp.level_rows import limit_levels
from controller.planning.slp.linear_model import Impulse, LinearModel
from controller.planning.slp.propagation import Propagation
from controller.planning.slp.quality_rows import limit_ages, limit_turnovers
from controller.planning.slp.soft_constraints import SoftConstraints
from controller.planning.slp.works_rows import limit_bounds, limit_speed_changes


def linearize(model: LinearModel, impulses: list[Impulse], reach: Floats) -> tuple[Floats, SoftConstraints]:
    """Each variable's cost, and the constraints."""
    rows, quality = SoftConstraints(reach), model.evaluator.quality
    moves = Propagation(model, impulses, rows)
    limit_levels(rows, model, moves)
    if model.evaluator.works:
        _limit_works(rows, model, moves)
    if quality.turnovers or quality.ages:
        _limit_quality(rows, model, moves)
    _limit_sources(rows, model, moves.drawn)
    model.sampler.budget.spend(tuning.KNOT_WORK_S * len(model.knots_s))
    return moves.costs, rows


def _limit_works(rows: SoftConstraints, model: LinearModel, moves: Propagation) -> None:
    sampler, trace, is_speed = model.sampler, model.candidate.trace, moves.hours == 0
    before = np.zeros((sampler.size, len(rows.reach)))
    for span, hours in enumerate(model.hours):
        (first, last), own = model.rows[span : span + 2].tolist(), is_speed & (moves.knots == span)
        by_speeds = np.zeros_like(before)
        np.add.at(by_speeds.T, moves.variables[own], moves.changes[own] / hours)
        by_levels = model.slopes[span] @ moves.middles_m[span]
        limit_bounds(rows, sampler, trace.gauged[first:last], by_levels + by_speeds, hours)
        limit_speed_changes(rows, sampler, trace, first, by_speeds - before)
        before = by_speeds


def _limit_quality(rows: SoftConstraints, model: LinearModel, moves: Propagation) -> None:
    shifts_m, delays_h = moves.at_moved_knots(), np.zeros((len(model.knots_s), len(rows.reach)))
    limit_turnovers(rows, model.evaluator, model.knots_s, model.levels_m, shifts_m, model.clearance_m)
    np.add.at(delays_h, (moves.knots, moves.variables), moves.hours)
    limit_ages(rows, model.evaluator, model.candidate, model.knots_s, shifts_m, delays_h)


def _limit_sources(rows: SoftConstraints, model: LinearModel, drawn: Floats) -> None:
    trace, weight = model.candidate.trace, model.evaluator.weights.source_allowance
    for name, source in model.problem.sources.items():
        index = model.evaluator.sources[name]
        for allowance in source.allowances:
            seconds = np.diff(np.clip(trace.times_s, allowance.from_s, allowance.until_s))
            over_m3 = np.maximum(trace.source_lps[:, index], 0) @ seconds / 1000 - allowance.volume_m3 * 0.9995
            spans = (allowance.from_s <= model.middles_s) & (model.middles_s < allowance.until_s)
            rows.add((name, allowance), weight, -drawn[spans, index].sum(axis=0), over_m3)
