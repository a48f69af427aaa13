"""How `simulate` shows its progress and its result."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

from controller.network.conditions import DAY_S
from controller.simulation.experiment import Result, Trial
from controller.simulation.summary import notes
from controller.timing import spoken

_QUIET_S = 10.0
_MOST_LISTED = 12


@contextmanager
def showing_progress(span_s: int) -> Iterator[Callable[[int], None]]:
    """On standard error: a bar in a terminal, and otherwise a line now and then."""
    console, began = Console(stderr=True), time.monotonic()
    columns = TextColumn("{task.description}"), BarColumn(), TimeRemainingColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, refresh_per_second=2
    ) as bar:
        task, shown = bar.add_task("Running the baselines", total=span_s), began - _QUIET_S

        def show(time_s: int) -> None:
            nonlocal shown
            words = f"{time_s / DAY_S:.1f} of {span_s / DAY_S:.3g} days"
            bar.update(task, completed=time_s, description=words)
            if not console.is_terminal and (now := time.monotonic()) >= shown + _QUIET_S:
                print(f"{now - began:6.0f} s  {words}", file=sys.stderr)
                shown = now

        yield show


def print_trial(trial: Trial) -> None:
    site, logbook, conduct = trial.world.site, trial.controlled.logbook, trial.conduct
    baselines = {"Baseline": trial.baseline} | (
        {"Tariff triggers": trial.tariff_baseline} if trial.tariff_baseline else {}
    )
    print(f"{site.name}: {logbook.times_s[-1] / DAY_S:.3g} days from {site.local_text(trial.world.start)}\n")
    Console(markup=False, highlight=False, emoji=False).print(_table(trial, baselines))
    print()
    for name, baseline in baselines.items():
        saving = trial.saving(baseline)
        outcome = "It costs nothing, so there is no saving" if saving is None else f"Pumphouse saves {saving:.1%}"
        print(f"{name}: {baseline.control}. {outcome}, with stored water priced in.")
    if (drift := logbook.storage_drift) is not None:
        print(f"After the first day, storage drifts by {drift:+.2%} of the tanks' room a day.")
    print(f"{conduct.plans} plans took {spoken(conduct.plan_seconds)}.", *notes(trial))
    _print_list("Alarms", [f"{site.local_text(alarm.raised_at)}: {alarm.message}" for alarm in conduct.alarms])
    _print_list("Limits that the baseline breaks", list(map(str, trial.baseline.logbook.violations)))
    _print_list("Limits that Pumphouse breaks", list(map(str, logbook.violations)))
    if not logbook.violations:
        print("\nPumphouse keeps every limit.")


def _table(trial: Trial, baselines: dict[str, Result]) -> Table:
    site, results = trial.world.site, {"Pumphouse": trial.controlled, **baselines}
    table = Table("", box=None, pad_edge=False)
    for name in results:
        table.add_column(name, justify="right")

    def row(label: str, cell: Callable[[Result], str]) -> None:
        table.add_row(label, *map(cell, results.values()))

    if trial.is_priced:
        row(f"Cost of energy {site.settings.currency}", lambda result: f"{result.account.cost:,.2f}")
    if any(result.logbook.other_costs for result in results.values()):
        row("Water and peak charges", lambda result: f"{sum(result.logbook.other_costs.values()):,.2f}")
    row(
        f"To match our stored water{'' if trial.is_priced else ', kWh'}",
        lambda result: "" if result is trial.controlled else f"{trial.stored_value(result):+,.2f}",
    )
    row("Energy, kWh", lambda result: f"{result.account.energy_kwh:,.1f}")
    row("Peak, kW", lambda result: f"{result.account.peak_kw:,.1f}")
    row("Most starts in 24 h", lambda r: str(max((r.logbook.most_starts(link)[0] for link in site.links), default=0)))
    row("Limits broken", lambda result: str(len(result.logbook.violations)))
    extremes = [result.logbook.extremes for result in results.values()]
    for tank in list(site.tanks)[:_MOST_LISTED]:
        table.add_row(
            f"Tank {tank}, m", *(f"{each.lowest_m[tank]:.2f} to {each.highest_m[tank]:.2f}" for each in extremes)
        )
    return table


def _print_list(title: str, lines: list[str]) -> None:
    if lines:
        print(f"\n{title}:", *lines[:_MOST_LISTED], sep="\n  ")
    if len(lines) > _MOST_LISTED:
        print(f"  and {len(lines) - _MOST_LISTED} more, which --json lists")
