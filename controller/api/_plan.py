"""`plan`: one schedule, offline."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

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
from controller.formulations.catalogue import DEFAULT, known_name
from controller.formulations.selection import plan_with
from controller.network.inp.reader import read_network
from controller.network.inp.writer import scheduled_inp
from controller.network.schedule import at_file_speeds, schedule_csv
from controller.planning.from_inp import ProblemOptions, file_problem, with_options
from controller.planning.notices import cut_off_notices, problem_notices
from controller.planning.plan import Plan, Progress, SolveOptions
from controller.planning.problem import Problem
from controller.timing import parse_time


@dataclass(frozen=True)
class PlanSummary:
    """The result of `plan`. Its attributes are the keys of `pumphouse plan --json`."""

    feasible: bool
    cost: float
    energy_kwh: float
    peak_kw: float
    violations: list[str]
    model_cost: float | None
    model_bound: float | None
    gap: float | None
    seconds: float
    first_seconds: float | None
    formulation: str
    other_costs: dict[str, float]
    start: str | None
    end_level_m: dict[str, float]
    schedule: dict[str, list[dict[str, float]]]
    notices: list[str]
    _problem: Problem = field(repr=False, compare=False)
    _plan: Plan = field(repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """The value that `--json` prints."""
        return json_fields(self)


@dataclass(frozen=True)
class _Task:
    problem: Problem
    notices: tuple[str, ...]
    time_limit_s: float
    formulation: str = DEFAULT
    solver: str | None = None


@on_one_thread
@converting_arguments
def plan(
    target: FilePath,
    *,
    hours: float | None = None,
    max_starts: int | None = None,
    cyclic: bool = False,
    switch_grid: int | None = None,
    min_pressure: Mapping[str, float] | str | list[str] | None = None,
    service_pressure: float | None = None,
    variable_speed: float | None = None,
    schedule_link: str | list[str] | None = None,
    never_full: bool = False,
    hydraulic_step: int | None = None,
    time_limit: float | None = None,
    step: int | None = None,
    start: str | datetime | None = None,
    formulation: str | None = None,
    solver: str | None = None,
    processes: int = 1,
    seed: int = 0,
    rated_power: bool = False,
    csv: FilePath | None = None,
    inp: FilePath | None = None,
    report: FilePath | None = None,
    _on_notice: Callable[[str], None] = lambda _: None,
    _showing_progress: Callable[[float], AbstractContextManager[Callable[[Progress], None] | None]] = lambda _: (
        nullcontext()
    ),
) -> PlanSummary:
    """Plans one schedule for a site file or an EPANET file, and replays it in EPANET.

    The keywords are the flags of `pumphouse plan`. A schedule that breaks a limit is returned with `feasible` False.
    Bad input raises `InputError`. With `processes` above 1, call it under `if __name__ == "__main__":`.
    """
    began, path = time.monotonic(), Path(target)
    if time_limit is not None and not 0 < time_limit < math.inf:
        raise InputError(f"--time-limit {time_limit:g}: give a number of seconds above 0.")
    check_whole_numbers(
        {
            "--max-starts": (max_starts, 0, math.inf),
            "--switch-grid": (switch_grid, 1, math.inf),
            "--hydraulic-step": (hydraulic_step, 1, 1440),
            "--step": (step, 1, math.inf),
            "--processes": (processes, 1, 64),
            "--seed": (seed, 0, math.inf),
        }
    )
    floors_m = min_pressure if isinstance(min_pressure, Mapping) else map(_pressure_floor, listed(min_pressure))
    flags = ProblemOptions(
        hours=hours,
        max_starts=max_starts,
        cyclic=cyclic,
        switch_grid_minutes=switch_grid,
        min_pressure_m=dict(floors_m),
        service_pressure_m=service_pressure,
        slowest_speed=variable_speed,
        schedule_links=tuple(listed(schedule_link)),
        never_full=never_full,
        hydraulic_step_minutes=hydraulic_step,
        step_minutes=step,
    )
    check_writable(map(optional_path, (csv, inp, report)), path)
    task = (_site_task if path.suffix.lower() == ".toml" else _file_task)(path, flags, time_text(start))
    if formulation:
        task = replace(task, formulation=known_name(formulation), solver=None)
    if not task.problem.links:
        raise InputError(
            f"{path} has no pump to schedule. Add one to the network's [PUMPS], or name a valve or a pipe with "
            "--schedule-link. `pumphouse check` runs a network as it is."
        )
    problem, notices = task.problem, [*task.notices, *problem_notices(task.problem)]
    for notice in notices:
        _on_notice(notice)
    limit_s = time_limit or task.time_limit_s
    options = SolveOptions(max(limit_s - (time.monotonic() - began), limit_s / 2), processes, seed=seed)
    with _showing_progress(limit_s) as progress:
        found = plan_with(task.formulation, problem, options, progress, solver or task.solver)
    for notice in (*found.notices, *cut_off_notices(problem, found.schedule)):
        _on_notice(notice)
        notices.append(notice)
    if csv:
        write_text(Path(csv), schedule_csv(at_file_speeds(problem.network, found.schedule)))
    if inp:
        write_text(Path(inp), scheduled_inp(problem.network, problem.conditions, found.schedule, problem.prices))
    if report:
        from controller.web.reports import plan_report

        write_text(Path(report), plan_report(problem, found))
    return _summary(problem, found, notices)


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
    problem, notices = offline_problem(
        site, parse_time("--start", start, site.zone) if start else datetime.now(UTC), flags.hours
    )
    control, notices = site.settings.control, (*site.notices, *site.network.notices, *notices)
    return _Task(
        with_options(problem, flags), notices, control.time_limit.total_seconds(), control.formulation, control.solver
    )


def _summary(problem: Problem, plan: Plan, notices: list[str]) -> PlanSummary:
    clock = problem.conditions.clock
    return PlanSummary(
        feasible=plan.feasible,
        cost=round(plan.cost, 4),
        energy_kwh=round(plan.energy_kwh, 3),
        peak_kw=round(plan.peak_kw, 3),
        violations=[str(violation) for violation in plan.violations],
        model_cost=plan.model_cost,
        model_bound=plan.model_bound,
        gap=plan.gap,
        seconds=round(plan.seconds, 3),
        first_seconds=plan.first_seconds and round(plan.first_seconds, 3),
        formulation=plan.formulation,
        other_costs=dict(plan.other_costs),
        start=clock.start.isoformat() if clock else None,
        end_level_m={tank: levels_m[-1] for tank, levels_m in plan.trajectory.levels_m.items()},
        schedule={
            link: [{"minute": time_s / 60, "setting": setting} for time_s, setting in moves.points()]
            for link, moves in at_file_speeds(problem.network, plan.schedule).items()
        },
        notices=notices,
        _problem=problem,
        _plan=plan,
    )
