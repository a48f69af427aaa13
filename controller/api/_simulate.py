"""`simulate`: the closed loop on a virtual clock, beside the baseline controls."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, time, timedelta
from pathlib import Path
from typing import Any

from controller.api import _scenario
from controller.api._arguments import (
    FilePath,
    check_whole_numbers,
    check_writable,
    converting_arguments,
    json_fields,
    listed,
    optional_path,
    time_text,
    write_text,
)
from controller.api._threads import on_one_thread
from controller.errors import InputError
from controller.network.conditions import DAY_S
from controller.network.schedule import at_file_speeds, schedule_csv
from controller.simulation.disturbances import Disturbances
from controller.simulation.experiment import Experiment, run_experiment
from controller.simulation.plant_file import plant_site
from controller.simulation.scenario import Scenario, file_scenario
from controller.simulation.summary import comparison, notes, summary
from controller.site.model import Site
from controller.timing import parse_time

_MOST_DAYS = 366


@dataclass(frozen=True)
class SimulationSummary:
    """The result of `simulate`. Its attributes are the keys of `pumphouse simulate --json`."""

    saving: float | None
    saving_of: str
    bill_saving: float | None
    stored_m3: float
    stored_value: float
    saving_is_only_stored: bool
    baseline_only_violations: list[str]
    cost: float
    other_costs: dict[str, float]
    bills: list[dict[str, Any]]
    emissions_kg: float | None
    energy_kwh: float
    peak_kw: float
    violations: list[str]
    starts: dict[str, int]
    most_starts: dict[str, int]
    lowest_level_m: dict[str, float]
    end_level_m: dict[str, float]
    water_age_h: dict[str, dict[str, float]]
    least_turnover_m: dict[str, float | None]
    source_flows: dict[str, dict[str, float]]
    baseline: str
    baseline_cost: float
    baseline_other_costs: dict[str, float]
    baseline_bills: list[dict[str, Any]]
    baseline_emissions_kg: float | None
    baseline_energy_kwh: float
    baseline_peak_kw: float
    baseline_violations: list[str]
    baseline_starts: dict[str, int]
    baseline_most_starts: dict[str, int]
    baseline_lowest_level_m: dict[str, float]
    baseline_end_level_m: dict[str, float]
    baseline_water_age_h: dict[str, dict[str, float]]
    baseline_least_turnover_m: dict[str, float | None]
    baseline_source_flows: dict[str, dict[str, float]]
    tariff_triggers: dict[str, Any] | None
    daily_storage: list[float]
    storage_drift: float | None
    start: str
    days: float
    faults: list[str]
    plans: int
    plans_by_trigger: dict[str, int]
    failed_plans: int
    seconds_per_plan: float
    next_hour_changed: float
    prediction_error_m: dict[str, float]
    learnt: dict[str, Any] | None
    alarms: list[dict[str, Any]]
    notices: list[str]
    _experiment: Experiment = field(repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """The value that `--json` prints."""
        return json_fields(self)


@on_one_thread
@converting_arguments
def simulate(
    target: FilePath,
    *,
    plant: FilePath | None = None,
    days: float = 7,
    start: str | datetime | None = None,
    reserve: float | None = None,
    max_starts: int | None = None,
    time_limit: float | None = None,
    replan_every: str | timedelta | None = None,
    estimator: bool | None = None,
    demand_noise: float = 0.0,
    sensor_noise: float = 0.0,
    pump_wear: float = 0.0,
    seed: int = 0,
    fault: str | list[str] | None = None,
    random_faults: int = 0,
    interlocks: bool = True,
    switches: bool = True,
    csv: FilePath | None = None,
    report: FilePath | None = None,
    _on_notice: Callable[[str], None] = lambda _: None,
    _showing_progress: Callable[[int], AbstractContextManager[Callable[[int], None]]] = lambda _: nullcontext(
        lambda _: None
    ),
) -> SimulationSummary:
    """Runs the controller against a simulated plant, beside level control.

    The keywords are the flags of `pumphouse simulate`; `--no-switches` is `switches=False`. Broken limits are listed
    in `violations`. Bad input raises `InputError`.
    """
    if not 1 / 1440 <= days <= _MOST_DAYS:
        raise InputError(f"--days {days:g}: give from a minute to {_MOST_DAYS} days.")
    check_whole_numbers({"--seed": (seed, 0, math.inf), "--random-faults": (random_faults, 0, 1000)})
    check_writable(map(optional_path, (csv, report)), Path(target), optional_path(plant))
    span_s = 60 * round(days * DAY_S / 60)
    site = _scenario.simulated_site(Path(target), reserve, max_starts, time_limit, replan_every, estimator)
    disturbances = _scenario.disturbances(
        site, demand_noise, sensor_noise, pump_wear, seed, listed(fault), random_faults, span_s, interlocks, switches
    )
    scenario = replace(_scenario_for(site, time_text(start), disturbances), healthy_s=max(span_s, DAY_S))
    scenario = scenario.with_plant(plant_site(site, Path(plant)) if plant else None)
    notices = _notices(scenario, span_s)
    for notice in notices:
        _on_notice(notice)
    with _showing_progress(span_s) as progress:
        experiment = run_experiment(scenario, span_s, progress)
    if csv:
        write_text(
            Path(csv), schedule_csv(at_file_speeds(scenario.site.network, experiment.controlled.recorder.schedule))
        )
    if report:
        from controller.web.reports import simulation_report

        write_text(Path(report), simulation_report(comparison(experiment)))
    return SimulationSummary(**summary(experiment), notices=[*notices, *notes(experiment)], _experiment=experiment)


def _scenario_for(site: Site, start: str | None, disturbances: Disturbances) -> Scenario:
    if site.path is None:
        if start:
            raise InputError(f"--start needs a site file, as {site.network.name} has its own clock. `init` writes one.")
        return file_scenario(site, disturbances)
    midnight = datetime.combine(datetime.now(site.zone).date(), time(), site.zone).astimezone(UTC)
    moment = parse_time("--start", start, site.zone) if start else midnight
    return Scenario(site, moment.replace(second=0, microsecond=0), disturbances)


def _notices(scenario: Scenario, span_s: int) -> list[str]:
    site, disturbances = scenario.site, scenario.disturbances
    notices = [*site.notices, *site.network.notices]
    notices += [
        f"The fault {fault} begins after the run's end." for fault in disturbances.faults if fault.from_s >= span_s
    ]
    notices += [
        f"The fault {fault} does nothing, as the tank has no such switch. Set `{fault.kind}` for it in a site file."
        for fault in disturbances.faults
        if fault.kind in ("low_switch", "high_switch")
        if fault.asset not in (scenario.switches.low if fault.kind == "low_switch" else scenario.switches.high)
    ]
    notices += scenario.price_notices(span_s)
    if any(pump.power_kw for pump in site.network.pumps.values()):
        notices.append("Constant-power pumps keep to their rating. EPANET 2.3 in SI units would run them 34% above it.")
    return notices
