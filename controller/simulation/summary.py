"""A trial as `simulate` gives it: as JSON, and to the report."""

from typing import Any

import numpy as np

from controller.network.conditions import file_demand_lps
from controller.network.series import StepSeries
from controller.simulation.experiment import Result, Trial
from controller.timing import spoken
from controller.web.reports.comparison import Comparison, Run


def _rounded(value: float | None, digits: int = 5) -> float | None:
    return None if value is None else round(value, digits) + 0.0


def _violations(result: Result) -> list[str]:
    return [str(violation) for violation in result.logbook.violations]


def _figures(trial: Trial, result: Result, prefix: str = "") -> dict[str, Any]:
    account, logbook = result.account, result.logbook
    figures = {
        "cost": round(account.cost, 4),
        "other_costs": {kind: round(cost, 4) for kind, cost in logbook.other_costs.items()},
        "energy_kwh": round(account.energy_kwh, 3),
        "peak_kw": round(account.peak_kw, 3),
        "violations": _violations(result),
        "most_starts": {link: logbook.most_starts(link)[0] for link in trial.world.site.links},
        "lowest_level_m": {tank: round(level_m, 4) for tank, level_m in logbook.extremes.lowest_m.items()},
        "end_level_m": {tank: round(level_m, 4) for tank, level_m in result.end_levels_m.items()},
    }
    return {prefix + key: value for key, value in figures.items()}


def summary(trial: Trial) -> dict[str, Any]:
    world, conduct, logbook, harder = trial.world, trial.conduct, trial.controlled.logbook, trial.tariff_baseline
    return {
        "saving": _rounded(trial.saving(trial.baseline)),
        "saving_of": "cost" if trial.is_priced else "energy",
        "stored_value": _rounded(trial.stored_value(trial.baseline), 4),
        **_figures(trial, trial.controlled),
        "baseline": trial.baseline.control,
        **_figures(trial, trial.baseline, "baseline_"),
        "tariff_triggers": harder and {"saving": _rounded(trial.saving(harder)), **_figures(trial, harder)},
        "daily_storage": [round(share, 4) for share in logbook.daily_storage],
        "storage_drift": _rounded(logbook.storage_drift),
        "start": world.start.isoformat(),
        "days": logbook.times_s[-1] / 86400,
        "faults": [str(fault) for fault in world.reality.faults],
        "plans": conduct.plans,
        "failed_plans": conduct.failures.total(),
        "seconds_per_plan": round(conduct.plan_seconds / max(conduct.plans, 1), 3),
        "next_hour_changed": _rounded(float(np.mean(conduct.changes or [0]))),
        "alarms": [
            {"minute": (alarm.raised_at - world.start).total_seconds() / 60, "key": alarm.key, "message": alarm.message}
            for alarm in conduct.alarms
        ],
    }


def notes(trial: Trial) -> list[str]:
    """How it was run, in whole sentences."""
    control, reality = trial.world.site.settings.control, trial.world.reality
    differences = [
        words
        for amount, words in (
            (reality.demand_noise, f"demand strays by {reality.demand_noise:.0%}"),
            (reality.sensor_noise, f"sensors have {reality.sensor_noise:.1%} of noise"),
            (reality.pump_wear, f"pumps deliver {reality.pump_wear:.0%} less"),
            (not reality.interlocks, "there are no interlocks"),
            (not reality.reports_switches, "float switches are not reported"),
            (reality.faults, f"there are faults: {', '.join(map(str, reality.faults))}"),
        )
        if amount
    ]
    return [
        f"It re-planned at least every {spoken(control.replan_every.total_seconds())}, "
        f"with up to {control.time_limit.total_seconds():g} s for each plan.",
        f"In the plant, {'; '.join(differences)}." if differences else "The plant is exactly as the model has it.",
        *["There are no prices, so the saving is of energy."] * (not trial.is_priced),
        *(f"Planning failed {count} times with {cause}." for cause, count in trial.conduct.failures.items()),
    ]


def comparison(trial: Trial) -> Comparison:
    world, span_s, harder = trial.world, trial.controlled.logbook.times_s[-1], trial.tariff_baseline
    network, conditions = world.site.network, world.conditions(0, span_s)
    expected_lps = drawn_lps = file_demand_lps(network, network.customers, conditions.clock, span_s)
    if conditions.demands:
        times_s = sorted({time_s for demand in conditions.demands for time_s in demand.flow_lps.times_s})
        flows_lps = np.sum([demand.flow_lps.sample(times_s) for demand in conditions.demands], axis=0)
        drawn_lps = StepSeries.of(zip(times_s, flows_lps, strict=True))
    against = []
    if harder and (saving := trial.saving(harder)) is not None:
        against.append(f"Against {harder.control}, the saving is {saving:.1%}.")
    return Comparison(
        site=world.site,
        start=world.start,
        controlled=_run(trial.controlled),
        baseline=_run(trial.baseline),
        saving=trial.saving(trial.baseline),
        prices=world.prices(0, span_s),
        baseline_name=trial.baseline.control,
        demand_lps=drawn_lps,
        expected_demand_lps=expected_lps,
        notes=(*against, *notes(trial)),
    )


def _run(result: Result) -> Run:
    book = result.logbook
    return Run(
        book.times_s, book.levels_m, book.costs, book.schedule, result.account.energy_kwh, tuple(_violations(result))
    )
