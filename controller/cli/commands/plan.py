"""`pumphouse plan`: one schedule, offline."""

import json
import math
import os
import sys
import time
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.cli.output import BREAKS_A_LIMIT, check_writable, write_text
from controller.cli.render.plan import print_plan, showing_progress
from controller.errors import InputError
from controller.mpc.planners import DEFAULT, NAMES, known_name, plan_with
from controller.network.inp.reader import read_network
from controller.network.inp.writer import scheduled_inp
from controller.network.schedule import schedule_csv
from controller.planning.from_inp import ProblemOptions, file_problem, with_options
from controller.planning.notices import cut_off_notices, problem_notices
from controller.planning.plan import Plan, SolveOptions
from controller.planning.problem import Problem

_MOST_PROCESSES = 4


def _limit(help_text: str, **options: Any) -> Any:
    return typer.Option(help=help_text, rich_help_panel="Limits", **options)


def _output(flag: str, help_text: str) -> Any:
    return typer.Option(flag, help=help_text, rich_help_panel="Output")


@dataclass(frozen=True)
class _Task:
    problem: Problem
    notices: tuple[str, ...]
    time_limit_s: float
    formulation: str = DEFAULT
    solver: str | None = None


def command(
    target: Annotated[Path, typer.Argument(help="A site file (.toml) or an EPANET file (.inp).")],
    hours: Annotated[float | None, _limit("The horizon.", show_default="24, or the site's")] = None,
    max_starts: Annotated[int | None, _limit("For each scheduled link, over the horizon.", min=0)] = None,
    cyclic: Annotated[
        bool, typer.Option("--cyclic", help="The step from the end to the start counts too.", rich_help_panel="Limits")
    ] = False,
    switch_grid: Annotated[int | None, _limit("Switch only at multiples of this.", min=1, metavar="MINUTES")] = None,
    min_pressure: Annotated[list[str] | None, _limit("A floor; may be repeated.", metavar="NODE=METRES")] = None,
    service_pressure: Annotated[float | None, _limit("A floor at every customer.", metavar="METRES")] = None,
    variable_speed: Annotated[float | None, _limit("Let pumps slow to this fraction.", metavar="SLOWEST")] = None,
    schedule_link: Annotated[list[str] | None, _limit("Schedule this pipe or valve too.", metavar="ID")] = None,
    never_full: Annotated[
        bool, typer.Option("--never-full", help="No tank may reach its top.", rich_help_panel="Limits")
    ] = False,
    hydraulic_step: Annotated[int | None, _limit("EPANET's step.", min=1, max=1440, metavar="MINUTES")] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", show_default="the site's, or 30 to 240 by size")
    ] = None,
    step: Annotated[
        int | None, typer.Option(help="The MILP's step.", min=1, metavar="MINUTES", show_default="60")
    ] = None,
    start: Annotated[str | None, typer.Option(help="For a site file: ISO 8601.", show_default="now")] = None,
    formulation: Annotated[str | None, typer.Option(help=f"One of {', '.join(NAMES)}.", metavar="NAME")] = None,
    solver: Annotated[str | None, typer.Option(help="A Pyomo solver, for a published formulation.")] = None,
    processes: Annotated[int | None, typer.Option(help="Cores to use.", min=1, max=64, show_default="up to 4")] = None,
    seed: Annotated[int, typer.Option(help="Of the search's chance moves.", min=0)] = 0,
    rated_power: Annotated[
        bool,
        typer.Option("--rated-power", help="Has no effect: constant-power pumps always keep to their rating."),
    ] = False,
    csv: Annotated[Path | None, _output("--csv", "Write the schedule.")] = None,
    inp: Annotated[Path | None, _output("--inp", "Write the network with the schedule as its controls.")] = None,
    report: Annotated[Path | None, _output("--report", "Write a self-contained HTML report.")] = None,
    as_json: Annotated[bool, _output("--json", "Print one JSON value.")] = False,
) -> None:
    """Plan one schedule, and check it in EPANET. Exits with 3 if it breaks a limit."""
    began = time.monotonic()
    if time_limit is not None and not 0 < time_limit < math.inf:
        raise InputError(f"--time-limit {time_limit:g}: give a number of seconds above 0.")
    flags = ProblemOptions(
        hours=hours,
        max_starts=max_starts,
        cyclic=cyclic,
        switch_grid_minutes=switch_grid,
        min_pressure_m=dict(map(_pressure_floor, min_pressure or ())),
        service_pressure_m=service_pressure,
        slowest_speed=variable_speed,
        schedule_links=tuple(schedule_link or ()),
        never_full=never_full,
        hydraulic_step_minutes=hydraulic_step,
        step_minutes=step,
    )
    check_writable([csv, inp, report], target)
    task = _site_task(target, flags, start) if target.suffix.lower() == ".toml" else _file_task(target, flags, start)
    if formulation:
        task = replace(task, formulation=known_name(formulation), solver=None)
    problem, notices = task.problem, [*task.notices, *problem_notices(task.problem)]
    _tell(notices)
    limit_s = time_limit or task.time_limit_s
    effort = SolveOptions(max(limit_s - (time.monotonic() - began), limit_s / 2), processes or _cores(), seed=seed)
    with showing_progress(limit_s) as progress:
        plan = plan_with(task.formulation, problem, effort, progress, solver or task.solver)
    _tell(cut_off := cut_off_notices(problem, plan.schedule))
    if csv:
        write_text(csv, schedule_csv(plan.schedule))
    if inp:
        write_text(inp, scheduled_inp(problem.network, problem.conditions, plan.schedule, problem.prices))
    if report:
        from controller.web.reports import plan_report

        write_text(report, plan_report(problem, plan))
    if as_json:
        print(json.dumps(_summary(problem, plan, [*notices, *cut_off]), indent=2))
    else:
        print_plan(problem, plan)
    raise typer.Exit(0 if plan.feasible else BREAKS_A_LIMIT)


def _tell(notices: list[str]) -> None:
    for notice in notices:
        print(f"Notice: {notice}", file=sys.stderr)


def _cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(usable, _MOST_PROCESSES)


def _pressure_floor(text: str) -> tuple[str, float]:
    node, _, metres = text.rpartition("=")
    try:
        if node:
            return node, float(metres)
    except ValueError:
        pass
    raise InputError(f"--min-pressure {text}: write a node and its floor in metres, such as J12=25.")


def _file_task(target: Path, flags: ProblemOptions, start: str | None) -> _Task:
    if start:
        raise InputError(f"--start needs a site file, as {target} has its own clock. `pumphouse init` writes one.")
    network = read_network(target)
    return _Task(file_problem(network, flags), network.notices, min(max(len(network.junctions) / 20, 30), 240))


def _site_task(target: Path, flags: ProblemOptions, start: str | None) -> _Task:
    from controller.mpc.problem_builder import offline_problem
    from controller.site.loader import load_site

    site = load_site(target)
    try:
        moment = datetime.fromisoformat(start) if start else datetime.now(UTC)
    except ValueError:
        raise InputError(
            f"--start {start}: write a time such as 2030-01-31T06:00, which is the site's local time."
        ) from None
    problem, notices = offline_problem(site, moment if moment.tzinfo else moment.replace(tzinfo=site.zone), flags.hours)
    control, notices = site.settings.control, (*site.notices, *site.network.notices, *notices)
    return _Task(
        with_options(problem, flags), notices, control.time_limit.total_seconds(), control.formulation, control.solver
    )


def _summary(problem: Problem, plan: Plan, notices: list[str]) -> dict[str, Any]:
    clock = problem.conditions.clock
    return {
        "feasible": plan.feasible,
        "cost": round(plan.cost, 4),
        "energy_kwh": round(plan.energy_kwh, 3),
        "peak_kw": round(plan.peak_kw, 3),
        "violations": [str(violation) for violation in plan.violations],
        "model_cost": plan.model_cost,
        "model_bound": plan.model_bound,
        "gap": plan.gap,
        "seconds": round(plan.seconds, 3),
        "first_seconds": plan.first_seconds and round(plan.first_seconds, 3),
        "formulation": plan.formulation,
        "other_costs": plan.other_costs,
        "start": clock and clock.start.isoformat(),
        "end_level_m": {tank: levels_m[-1] for tank, levels_m in plan.trajectory.levels_m.items()},
        "schedule": {
            link: [{"minute": time_s / 60, "setting": setting} for time_s, setting in moves.points()]
            for link, moves in plan.schedule.items()
        },
        "notices": notices,
    }
