"""The SLP's rows for turnover and water age. Shifts are by knot, and are those at the knot once it has moved."""

import numpy as np

from controller.network.series import Floats
from controller.planning import tuning
from controller.planning.discretization import Ints
from controller.planning.evaluation.incumbent import Candidate
from controller.planning.evaluation.objective import ScheduleEvaluator
from controller.planning.evaluation.water_quality import widest_swing
from controller.planning.slp.soft_constraints import SoftConstraints


def limit_turnovers(
    rows: SoftConstraints,
    evaluator: ScheduleEvaluator,
    knots_s: Ints,
    levels_m: Floats,
    shifts_m: Floats,
    clearance_m: float,
) -> None:
    for tank, turnover in evaluator.quality.turnovers:
        if swing := widest_swing(turnover, knots_s, levels_m[:, tank]):
            high, low = (np.zeros(len(rows.reach)) if k is None else shifts_m[k][tank] for k in (swing.high, swing.low))
            for extra_m, weight in evaluator.quality.turnover_weights(tank, turnover):
                rows.add((tank, turnover, extra_m), weight, high - low, swing.short_m + extra_m + clearance_m)


def limit_ages(
    rows: SoftConstraints,
    evaluator: ScheduleEvaluator,
    about: Candidate,
    knots_s: Ints,
    shifts_m: Floats,
    delays_h: Floats,
) -> None:
    """Linearises the replay's ages as those of a mixed tank. In h hours, with an inflow ΔV that is younger by G:

    A' = A + h − G·ΔV / V'
    """
    hours, levels_m = np.diff(knots_s) / 3600, about.levels_at(knots_s)
    for age in evaluator.quality.ages:
        tank = evaluator.problem.network.tanks[evaluator.tanks[age.tank]]
        ages_h = np.interp(knots_s, about.trace.times_s, about.trace.ages_h[:, age.tank])
        depths_m = np.array([max(tank.volume_m3(level_m) / tank.area_m2, 0.1) for level_m in levels_m[:, age.tank]])
        shift_h = np.zeros(len(rows.reach))
        for span, (rise_m, span_h) in enumerate(zip(np.diff(depths_m), hours, strict=True)):
            before_m, after_m, depth_m = shifts_m[span][age.tank], shifts_m[span + 1][age.tank], depths_m[span + 1]
            diluted_h, age_h = max(ages_h[span] + span_h - ages_h[span + 1], 0), max(ages_h[span], span_h)
            younger_h = min(diluted_h * depth_m / rise_m, age_h) if rise_m > 0 else 0.0
            shift_h = shift_h * (1 - min(diluted_h / age_h, 1)) + delays_h[span + 1] - delays_h[span]
            shift_h += (diluted_h * after_m - younger_h * (after_m - before_m)) / depth_m
            for most_h, share in ((age.aim_h, tuning.QUALITY_MARGIN_COST), (age.most_h, 1.0)):
                if (over_h := ages_h[span + 1] - most_h) > -(np.abs(shift_h) @ rows.reach):
                    rows.add(("age", age.tank, span, share), share * age.weight * span_h, -shift_h, over_h)
