"""`pumphouse simulate`: the closed loop on a virtual clock, beside the baseline controls."""

import json
import sys
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.cli import scenario_options as flags
from controller.cli.output import BREAKS_A_LIMIT, check_writable, write_text
from controller.errors import InputError
from controller.network.conditions import DAY_S
from controller.network.schedule import schedule_csv
from controller.simulation.disturbances import Reality
from controller.simulation.scenario import World, file_world
from controller.site.loader import adjusted, load_target
from controller.site.model import Site

_MOST_DAYS = 366
_LONGEST_REACTION = timedelta(hours=6)
_SMALL_NETWORK, _LARGE_NETWORK = 200, 800  # junctions


def _output(flag: str, help_text: str) -> Any:
    return typer.Option(flag, help=help_text, rich_help_panel="Output")


def command(
    target: Annotated[Path, typer.Argument(help="A site file (.toml) or an EPANET file (.inp).")],
    days: Annotated[float, typer.Option(help="How long to run.")] = 7,
    start: Annotated[str | None, typer.Option(help="For a site file: ISO 8601.", show_default="last midnight")] = None,
    reserve: Annotated[
        float | None, typer.Option(help="Of each tank's range.", metavar="FRACTION", show_default="the site's, or 0.2")
    ] = None,
    max_starts: Annotated[
        int | None,
        typer.Option(help="For each pump, in any 24 hours.", min=0, max=200, show_default="the site's, or 8"),
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(help="For each plan.", metavar="SECONDS", show_default="3 to 60 by size")
    ] = None,
    replan_every: Annotated[
        str | None, typer.Option(metavar="TIME", show_default="4h, or 6h for a large network")
    ] = None,
    estimator: Annotated[
        bool | None, typer.Option(help="Without it, plans start from raw readings.", show_default="the site's, or on")
    ] = None,
    demand_noise: flags.DemandNoise = 0.0,
    sensor_noise: flags.SensorNoise = 0.0,
    pump_wear: flags.PumpWear = 0.0,
    seed: flags.Seed = 0,
    faults: flags.Faults = None,
    random_faults: flags.RandomFaults = 0,
    interlocks: flags.Interlocks = True,
    switches: flags.Switches = True,
    csv: Annotated[Path | None, _output("--csv", "Write what the pumps really did.")] = None,
    report: Annotated[Path | None, _output("--report", "Write a self-contained HTML report.")] = None,
    as_json: Annotated[bool, _output("--json", "Print one JSON value.")] = False,
) -> None:
    """Run the controller against a simulated plant, beside level control. Exits with 3 if it breaks a limit."""
    if not 1 / 1440 <= days <= _MOST_DAYS:
        raise InputError(f"--days {days:g}: give from a minute to {_MOST_DAYS} days.")
    if time_limit is not None and not 0.05 <= time_limit <= 3600:
        raise InputError(f"--time-limit {time_limit:g}: give a number of seconds from 0.05 to 3600.")
    check_writable([csv, report], target)
    span_s = 60 * round(days * DAY_S / 60)
    site = load_target(target)
    site = adjusted(site, _tables(site, reserve, max_starts, time_limit, replan_every, estimator))
    reality = flags.reality(
        site, demand_noise, sensor_noise, pump_wear, seed, faults, random_faults, span_s, interlocks, switches
    )
    world = replace(_world(site, start, reality), healthy_s=max(span_s, DAY_S))
    notices = _notices(world, span_s)
    for notice in notices:
        print(f"Notice: {notice}", file=sys.stderr)

    # The solvers are slow to import, and of no use to --help or to a bad file.
    from controller.cli.render.simulate import print_trial, showing_progress
    from controller.simulation.experiment import run_trial
    from controller.simulation.summary import comparison, notes, summary

    with showing_progress(span_s) as progress:
        trial = run_trial(world, span_s, progress)
    if csv:
        write_text(csv, schedule_csv(trial.controlled.logbook.schedule))
    if report:
        from controller.web.reports import simulation_report

        write_text(report, simulation_report(comparison(trial)))
    if as_json:
        print(json.dumps({**summary(trial), "notices": [*notices, *notes(trial)]}, indent=2))
    else:
        print_trial(trial)
    raise typer.Exit(BREAKS_A_LIMIT if trial.controlled.logbook.violations else 0)


def _tables(
    site: Site,
    reserve: float | None,
    max_starts: int | None,
    time_limit_s: float | None,
    replan_every: str | None,
    estimator: bool | None,
) -> dict[str, Any]:
    """The flags as a site file would have them. A live site's pace would take hours, so by default it is eased."""
    own, size = site.settings.control, max(len(site.network.junctions) / _SMALL_NETWORK, 1)
    period = min(timedelta(hours=4 if size < _LARGE_NETWORK / _SMALL_NETWORK else 6), own.horizon / 4)
    control: dict[str, Any] = {
        "mode": "auto",
        "replan_every": flags.duration("--replan-every", replan_every)
        if replan_every
        else max(period, own.replan_every),
        "time_limit": timedelta(seconds=time_limit_s or min(round(3 * size), 60, own.time_limit.total_seconds())),
    }
    if estimator is not None:
        control["estimator"] = estimator
    if site.path is None:
        control["stagger"] = "0s"  # so that switches stay on whole minutes, as a schedule's do
        file_step = timedelta(minutes=max(site.network.times.hydraulic_step_s // 60, 1))
        control["hydraulic_step"] = min(own.hydraulic_step, file_step)
    return {
        "control": control,
        "demand": {"reaction": max(site.settings.demand.reaction, min(control["replan_every"], _LONGEST_REACTION))},
        "all_tanks": {} if reserve is None else {"reserve": f"{100 * flags.fraction('--reserve', reserve, 0.9):.6f}%"},
        "all_pumps": {} if max_starts is None else {"max_starts": max_starts},
    }


def _world(site: Site, start: str | None, reality: Reality) -> World:
    if site.path is None:
        if start:
            raise InputError(f"--start needs a site file, as {site.network.name} has its own clock. `init` writes one.")
        return file_world(site, reality)
    try:
        moment = datetime.fromisoformat(start) if start else datetime.combine(datetime.now(site.zone).date(), time())
        if not 1970 < moment.year < 3000:
            raise ValueError
    except ValueError:
        raise InputError(f"--start {start}: write a time such as 2030-01-31T06:00, in the site's local time.") from None
    moment = moment if moment.tzinfo else moment.replace(tzinfo=site.zone)
    return World(site, moment.astimezone(UTC).replace(second=0, microsecond=0), reality)


def _notices(world: World, span_s: int) -> list[str]:
    site, reality = world.site, world.reality
    notices = [*site.notices, *site.network.notices]
    notices += [f"The fault {fault} begins after the run's end." for fault in reality.faults if fault.from_s >= span_s]
    notices += [
        f"The fault {fault} does nothing, as the tank has no such switch. Set `{fault.kind}` for it in a site file."
        for fault in reality.faults
        if fault.kind in ("low_switch", "high_switch")
        if fault.asset not in (world.switches.low if fault.kind == "low_switch" else world.switches.high)
    ]
    if any(pump.power_kw for pump in site.network.pumps.values()):
        notices.append("Constant-power pumps keep to their rating. EPANET 2.3 in SI units would run them 34% above it.")
    return notices
