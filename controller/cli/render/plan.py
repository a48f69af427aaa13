"""A plan, and the search for it, as a terminal shows them."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
from rich.console import Console
from rich.progress import Progress as Display
from rich.progress import SpinnerColumn, TextColumn, TimeElapsedColumn

from controller.network.conditions import DAY_S
from controller.network.series import Floats, StepSeries
from controller.planning.plan import Plan, Progress
from controller.planning.problem import Problem
from controller.planning.switching_limits import start_times_s

_COLUMNS = 48
_HEIGHTS, _PLAIN_HEIGHTS = "▁▂▃▄▅▆▇█", "_.-~=+*#"
_QUIET_S = 2.0  # between two lines of progress in a log


@contextmanager
def showing_progress(limit_s: float) -> Iterator[Callable[[Progress], None]]:
    """On standard error: one live line in a terminal, and otherwise a line now and then."""
    console, shown = Console(stderr=True), Progress(-math.inf, 0, 0, False)
    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Display(
        *columns, console=console, transient=True, disable=not console.is_terminal, refresh_per_second=4
    ) as display:
        task = display.add_task(f"Planning for up to {limit_s:g} s", total=None)

        def show(best: Progress) -> None:
            nonlocal shown
            worth = f"costs {best.cost:,.2f}" if best.cost else f"uses {best.energy_kwh:,.1f} kWh"
            words = f"the best so far {worth}{'' if best.feasible else ', but breaks a limit'}"
            display.update(task, description=f"Planning for up to {limit_s:g} s: {words}")
            if not console.is_terminal and (best.seconds > shown.seconds + _QUIET_S or best.feasible > shown.feasible):
                print(f"{best.seconds:6.1f} s  {words}", file=sys.stderr)
                shown = best

        yield show


def print_plan(problem: Problem, plan: Plan) -> None:
    network = problem.network
    print(f"{network.name}: {problem.horizon_s / 3600:g} hours from {_clock(problem, 0)}\n")
    print("\n".join(_chart(problem, plan)), end="\n\n")
    width = max(map(len, plan.schedule), default=0)
    for name, moves in plan.schedule.items():
        starts = len(start_times_s(moves, problem.links[name], problem.cyclic))
        print(
            f"{name:<{width}}  {starts} start{' ' if starts == 1 else 's'}  {', '.join(_runs(problem, moves)) or 'off'}"
        )
    others = "".join(f", {name} {cost:,.2f}" for name, cost in plan.other_costs.items())
    print(f"\nIn EPANET: cost {plan.cost:,.2f}{others}, {plan.energy_kwh:,.1f} kWh, peak {plan.peak_kw:,.1f} kW.")
    if plan.model_cost is not None and plan.model_bound is not None:
        view = f"cost {plan.model_cost:,.2f}, bound {plan.model_bound:,.2f}"
        print(f"In the MILP ({plan.formulation}): {view}. That bounds the model only, not the real hydraulics.")
    print(f"It keeps every limit. Planned in {plan.seconds:.1f} s." if plan.feasible else "It breaks these limits:")
    for violation in plan.violations[:20]:
        print(f"  {_clock(problem, violation.time_s)}  {violation}")
    if len(plan.violations) > 20:
        print(f"  and {len(plan.violations) - 20} more, which --json lists")


def _clock(problem: Problem, time_s: int) -> str:
    clock = problem.conditions.clock
    if clock:
        return f"{(clock.start + timedelta(seconds=time_s)).astimezone(ZoneInfo(clock.timezone)):%a %H:%M}"
    day, second = divmod(problem.network.times.start_clock_s + time_s, DAY_S)
    return f"{second // 3600:02}:{second // 60 % 60:02}{f'+{day}' if day else ''}"


def _runs(problem: Problem, moves: StepSeries) -> Iterator[str]:
    flags = StepSeries.of((time_s, setting > 0) for time_s, setting in moves.points())
    for from_s, until_s in pairwise([*flags.times_s, problem.horizon_s]):
        if flags.at(from_s):
            speeds = [speed for time_s, speed in moves.points() if from_s <= time_s < until_s]
            span = "-".join(dict.fromkeys(f"{speed:.0%}" for speed in (min(speeds), max(speeds))))
            yield f"{_clock(problem, from_s)} to {_clock(problem, until_s)}{'' if min(speeds) == 1 else f' at {span}'}"


def _chart(problem: Problem, plan: Plan) -> list[str]:
    edges_s = np.linspace(0, problem.horizon_s, _COLUMNS + 1)
    heights = _HEIGHTS if "utf" in (sys.stdout.encoding or "").lower() else _PLAIN_HEIGHTS

    def bars(fractions: Floats, none: str = "") -> str:
        places = np.round(fractions.clip(0, 1) * (len(heights) - 1)).astype(int)
        return "".join(
            none if none and not share else heights[place] for share, place in zip(fractions, places, strict=True)
        )

    rows = []
    if (
        problem.prices
        and (prices := np.mean([price.means(edges_s) for price in problem.prices.values()], axis=0)).any()
    ):
        low = min(prices.min(), 0)
        rows.append(
            ("price", bars((prices - low) / (prices.max() - low or 1)), f"{prices.min():.4g} to {prices.max():.4g}")
        )
    for name, moves in plan.schedule.items():
        hours = (
            sum(
                until_s - from_s
                for from_s, until_s in pairwise([*moves.times_s, problem.horizon_s])
                if moves.at(from_s)
            )
            / 3600
        )
        rows.append((name, bars(moves.means(edges_s), " "), f"{hours:.1f} h"))
    for name, levels_m in plan.trajectory.levels_m.items():
        tank, middles_m = problem.network.tanks[name], np.interp(edges_s[1:], plan.trajectory.times_s, levels_m)
        words = f"{min(levels_m):.2f} to {max(levels_m):.2f} m"
        rows.append((f"tank {name}", bars((middles_m - tank.min_m) / (tank.range_m or 1)), words))
    quarter = _COLUMNS // 4
    axis = "".join(f"|{_clock(problem, int(time_s))}".ljust(quarter) for time_s in edges_s[:-1:quarter])
    width = max((len(label) for label, _, _ in rows), default=0)
    return [f"{label:<{width}}  {marks}  {words}".rstrip() for label, marks, words in [("", axis, ""), *rows]]
