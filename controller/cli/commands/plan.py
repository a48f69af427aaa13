"""`pumphouse plan`: one schedule, offline."""

import json
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.api._plan import plan
from controller.cli.output import BREAKS_A_LIMIT, output_option, print_notice
from controller.cli.render.plan import print_plan, showing_progress
from controller.formulations.catalogue import NAMES

_MOST_PROCESSES = 4


def _limit(help_text: str, **options: Any) -> Any:
    return typer.Option(help=help_text, rich_help_panel="Limits", **options)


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
        bool, typer.Option("--never-full", help="No tank may reach its maximum level.", rich_help_panel="Limits")
    ] = False,
    hydraulic_step: Annotated[int | None, _limit("EPANET's step.", min=1, max=1440, metavar="MINUTES")] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(help="How long to search.", metavar="SECONDS", show_default="the site's, or 30 to 240 by size"),
    ] = None,
    step: Annotated[
        int | None, typer.Option(help="The MILP's step.", min=1, metavar="MINUTES", show_default="60")
    ] = None,
    start: Annotated[str | None, typer.Option(help="For a site file: ISO 8601.", show_default="now")] = None,
    formulation: Annotated[str | None, typer.Option(help=f"One of {', '.join(NAMES)}.", metavar="NAME")] = None,
    solver: Annotated[str | None, typer.Option(help="A Pyomo solver, for a published formulation.")] = None,
    processes: Annotated[int | None, typer.Option(help="Cores to use.", min=1, max=64, show_default="up to 4")] = None,
    seed: Annotated[int, typer.Option(help="The random seed of the search.", min=0)] = 0,
    rated_power: Annotated[
        bool,
        typer.Option("--rated-power", help="Has no effect: constant-power pumps always keep to their rating."),
    ] = False,
    csv: Annotated[Path | None, output_option("--csv", "Write the schedule.")] = None,
    inp: Annotated[Path | None, output_option("--inp", "Write the network with the schedule as its controls.")] = None,
    report: Annotated[Path | None, output_option("--report", "Write a self-contained HTML report.")] = None,
    as_json: Annotated[bool, output_option("--json", "Print one JSON value.")] = False,
) -> None:
    """Plan one schedule, and check it in EPANET. Exits with 3 if it breaks a limit."""
    result = plan(
        target,
        hours=hours,
        max_starts=max_starts,
        cyclic=cyclic,
        switch_grid=switch_grid,
        min_pressure=min_pressure,
        service_pressure=service_pressure,
        variable_speed=variable_speed,
        schedule_link=schedule_link,
        never_full=never_full,
        hydraulic_step=hydraulic_step,
        time_limit=time_limit,
        step=step,
        start=start,
        formulation=formulation,
        solver=solver,
        processes=processes or _cores(),
        seed=seed,
        csv=csv,
        inp=inp,
        report=report,
        _on_notice=print_notice,
        _showing_progress=showing_progress,
    )
    if as_json:
        print(json.dumps(result.as_dict(), indent=2))
    else:
        print_plan(result._problem, result._plan)
    raise typer.Exit(0 if result.feasible else BREAKS_A_LIMIT)


def _cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(usable, _MOST_PROCESSES)
