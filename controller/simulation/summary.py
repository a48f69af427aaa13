"""An experiment's results, as JSON and for the report."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from controller.billing.bill import Bill, bill_keys
from controller.monitoring.bills import Saving
from controller.network.conditions import file_demand_lps
from controller.network.series import StepSeries
from controller.network.topology import district_pipes
from controller.simulation.experiment import Experiment, RunResult
from controller.site.toml_positions import quoted_key
from controller.text import format_duration
from controller.web.reports.comparison import Comparison, LearntFactors, Prediction, Run


def _rounded(value: float | None, digits: int = 5) -> float | None:
    return None if value is None else round(value, digits) + 0.0


def _violations(result: RunResult) -> list[str]:
    return [str(violation) for violation in result.recorder.violations]


def bill_list(bills: Mapping[str, list[Bill]]) -> list[dict[str, Any]]:
    return [{"meter": meter, **bill_keys(bill)} for meter, own in bills.items() for bill in own]


def bill_lines(result: RunResult) -> dict[str, float]:
    """The run's bills, added up by line, and its emissions. Empty where there is only energy to pay for."""
    recorder, lines = result.recorder, dict[str, float]()
    for meter, own in recorder.bills.items():
        for line in (line for bill in own for line in bill.lines):
            name = f"{line.name}, meter {meter}" if len(recorder.bills) > 1 else line.name
            lines[name] = lines.get(name, 0.0) + line.amount
    lines |= {"Water": recorder.charges.water} if recorder.charges.water else {}
    lines |= {} if recorder.emissions_kg is None else {"Emissions, kg CO₂": recorder.emissions_kg}
    return lines if recorder.other_costs or recorder.emissions_kg is not None else {}


def works_keys(result: RunResult, prefix: str = "") -> dict[str, Any]:
    works = result.recorder.works
    figures = {
        "water_age_h": {
            tank: {"highest": round(age.highest, 1), "end": round(age.end, 1)} for tank, age in works.ages_h.items()
        },
        "least_turnover_m": {
            tank: _rounded(min(swings_m, default=None), 3) for tank, swings_m in works.swings_m.items()
        },
        "source_flows": {
            name: {key: round(value, 1) for key, value in vars(own).items() if key.endswith("_lps")}
            for name, own in works.sources.items()
        },
    }
    return {prefix + key: value for key, value in figures.items()}


def age_notes(experiment: Experiment) -> list[str]:
    """A caution where the run is too short for its water ages to settle."""
    recorders = experiment.controlled.recorder, experiment.baseline.recorder
    is_short = any(each.works.is_age_unsettled(each.times_s[-1]) for each in recorders)
    return ["All water starts new, so a longer run would show higher water ages."] * is_short


def _figures(experiment: Experiment, result: RunResult, prefix: str = "") -> dict[str, Any]:
    account, recorder = result.account, result.recorder
    figures = {
        "cost": round(account.cost, 4),
        "other_costs": {kind: round(cost, 4) for kind, cost in recorder.other_costs.items()},
        "bills": bill_list(recorder.bills),
        "emissions_kg": _rounded(recorder.emissions_kg, 3),
        "energy_kwh": round(account.energy_kwh, 3),
        "peak_kw": round(account.peak_kw, 3),
        "violations": _violations(result),
        "starts": result.starts,
        "most_starts": {link: recorder.most_starts(link)[0] for link in experiment.scenario.site.links},
        "lowest_level_m": {tank: round(level_m, 4) for tank, level_m in recorder.limits.lowest_m.items()},
        "end_level_m": {tank: round(level_m, 4) for tank, level_m in result.end_levels_m.items()},
        **works_keys(result),
    }
    return {prefix + key: value for key, value in figures.items()}


def saving_keys(saving: Saving) -> dict[str, Any]:
    return {
        "saving": _rounded(saving.share),
        "bill_saving": _rounded(saving.bill_share),
        "stored_m3": _rounded(saving.stored_m3, 2),
        "stored_value": _rounded(saving.stored_value, 4),
        "saving_is_only_stored": saving.is_only_stored,
        "baseline_only_violations": list(saving.baseline_only_violations),
    }


def predictions(experiment: Experiment) -> dict[str, Prediction]:
    """By tank. Empty if there never was a plan."""
    recorded, recorder = experiment.stats.predicted_m, experiment.controlled.recorder
    if not recorded:
        return {}
    times_s, found = np.array([time_s for time_s, _ in recorded], dtype=float), {}
    for tank, true_m in recorder.levels_m.items():
        predicted_m = np.array([levels_m[tank] for _, levels_m in recorded])
        found[tank] = Prediction(times_s, predicted_m, np.interp(times_s, recorder.times_s, true_m) - predicted_m)
    return found


def learnt(experiment: Experiment) -> LearntFactors | None:
    """For every pump and tank, though an estimate leaves out those that are as the model has them."""
    site, estimate = experiment.scenario.controller_site, experiment.stats.estimate
    if estimate is None:
        return None
    return LearntFactors(
        flow_factors={pump: round(estimate.flow_factors.get(pump, 1.0), 4) for pump in site.pumps},
        power_factors={pump: round(estimate.power_factors.get(pump, 1.0), 4) for pump in site.pumps},
        area_factors={tank: round(estimate.area_factors.get(tank, 1.0), 4) for tank in site.tanks},
        demand_factors={zone: round(factor, 4) for zone, factor in estimate.demand_factors.items()},
        friction_factors={
            district: round(estimate.friction_factors.get(district, 1.0), 4)
            for district in district_pipes(site.network)
        },
    )


def summary(experiment: Experiment) -> dict[str, Any]:
    scenario, stats, recorder, by_tariff = (
        experiment.scenario,
        experiment.stats,
        experiment.controlled.recorder,
        experiment.tariff_baseline,
    )
    return {
        **saving_keys(experiment.against(experiment.baseline)),
        "saving_of": "cost" if experiment.is_priced else "energy",
        **_figures(experiment, experiment.controlled),
        "baseline": experiment.baseline.control,
        **_figures(experiment, experiment.baseline, "baseline_"),
        "tariff_triggers": by_tariff
        and {**saving_keys(experiment.against(by_tariff)), **_figures(experiment, by_tariff)},
        "daily_storage": [round(share, 4) for share in recorder.daily_storage],
        "storage_drift": _rounded(recorder.storage_drift),
        "start": scenario.start.isoformat(),
        "days": recorder.times_s[-1] / 86400,
        "faults": [str(fault) for fault in scenario.disturbances.faults],
        "plans": stats.plans,
        "plans_by_trigger": dict(stats.triggers.most_common()),
        "failed_plans": stats.failures.total(),
        "seconds_per_plan": round(stats.plan_seconds / max(stats.plans, 1), 3),
        "next_hour_changed": _rounded(float(np.mean(stats.changes or [0]))),
        "prediction_error_m": {
            tank: _rounded(each.mean_error_m(), 4) for tank, each in predictions(experiment).items()
        },
        "learnt": asdict(factors) if (factors := learnt(experiment)) else None,
        "alarms": [
            {
                "minute": (alarm.raised_at - scenario.start).total_seconds() / 60,
                "cleared_minute": alarm.cleared_at and (alarm.cleared_at - scenario.start).total_seconds() / 60,
                "key": alarm.key,
                "message": alarm.message,
            }
            for alarm in stats.alarms
        ],
    }


def notes(experiment: Experiment) -> list[str]:
    """How it was run, in whole sentences."""
    control, disturbances = experiment.scenario.site.settings.control, experiment.scenario.disturbances
    differences = [
        words
        for amount, words in (
            (experiment.scenario.model, f"the network is {experiment.scenario.site.network.name}"),
            (disturbances.demand_noise, f"demand strays by {disturbances.demand_noise:.0%}"),
            (disturbances.sensor_noise, f"sensors have {disturbances.sensor_noise:.1%} of noise"),
            (disturbances.pump_wear, f"pumps deliver {disturbances.pump_wear:.0%} less"),
            (not disturbances.interlocks, "there are no interlocks"),
            (not disturbances.reports_switches, "float switches are not reported"),
            (disturbances.faults, f"there are faults: {', '.join(map(str, disturbances.faults))}"),
        )
        if amount
    ]
    return [
        f"It re-planned at least every {format_duration(control.replan_every.total_seconds())}, "
        f"with up to {control.time_limit.total_seconds():g} s of work for each plan.",
        f"In the plant, {'; '.join(differences)}." if differences else "The plant is exactly as the model has it.",
        *age_notes(experiment),
        *_filling_notes(experiment),
        *["There are no prices, so the saving is of energy."] * (not experiment.is_priced),
        *(f"Planning failed {count} times with {cause}." for cause, count in experiment.stats.failures.items()),
    ]


def _filling_notes(experiment: Experiment) -> list[str]:
    return [
        f"The baseline fills tank {found.asset}, which Pumphouse keeps below its top at a cost. If an altitude valve "
        f"shuts its inlet, write allow_full = true under [tank.{quoted_key(found.asset)}] in a site file."
        for found in experiment.baseline.recorder.violations
        if found.limit == "tank_full" and not experiment.scenario.disturbances.faults
    ]


def comparison(experiment: Experiment) -> Comparison:
    scenario, span_s, by_tariff = (
        experiment.scenario,
        experiment.controlled.recorder.times_s[-1],
        experiment.tariff_baseline,
    )
    network, conditions = scenario.site.network, scenario.conditions(0, span_s)
    model = scenario.controller_site.network
    expected_lps = file_demand_lps(model, model.customers, conditions.clock, span_s)
    drawn_lps = file_demand_lps(network, network.customers, conditions.clock, span_s)
    if conditions.demands:
        times_s = sorted({time_s for demand in conditions.demands for time_s in demand.flow_lps.times_s})
        flows_lps = np.sum([demand.flow_lps.sample(times_s) for demand in conditions.demands], axis=0)
        drawn_lps = StepSeries.of(zip(times_s, flows_lps, strict=True))
    return Comparison(
        site=scenario.site,
        start=scenario.start,
        controlled=_run(experiment.controlled),
        baseline=_run(experiment.baseline),
        saving=experiment.against(experiment.baseline),
        prices=scenario.prices(0, span_s),
        baseline_name=experiment.baseline.control,
        demand_lps=drawn_lps,
        expected_demand_lps=expected_lps,
        notes=tuple(notes(experiment)),
        is_priced=experiment.is_priced,
        tariff_triggers=(_run(by_tariff), experiment.against(by_tariff)) if by_tariff else None,
        predictions=predictions(experiment),
        learnt=learnt(experiment),
        plans_by_trigger=dict(experiment.stats.triggers.most_common()),
    )


def _run(result: RunResult) -> Run:
    recorder = result.recorder
    return Run(
        recorder.times_s,
        recorder.levels_m,
        recorder.costs,
        recorder.schedule,
        result.account.energy_kwh,
        tuple(_violations(result)),
        result.starts,
        {tank: age.highest for tank, age in recorder.works.ages_h.items()},
        bill_lines(result),
    )
