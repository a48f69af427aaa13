"""How `simulate` shows its progress and its result."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

from controller.control.outputs import Alarm
from controller.monitoring.charges import CHARGE_NAMES
from controller.network.conditions import DAY_S
from controller.simulation.experiment import Experiment, RunResult
from controller.simulation.summary import learnt, notes, predictions
from controller.site.model import Site
from controller.text import days_text, format_duration, some

_QUIET_S = 5.0
_MOST_LISTED = 12
_MOST_IN_A_LINE = 4
_NOTABLE = 0.005  # a factor nearer to 1 would be shown as 0%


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


_DRIFT_DAYS = 7  # in a shorter run, a trend is mostly that of the prices


def print_experiment(experiment: Experiment) -> None:
    site, recorder, stats = experiment.scenario.site, experiment.controlled.recorder, experiment.stats
    baselines = {"Baseline": experiment.baseline} | (
        {"Tariff triggers": experiment.tariff_baseline} if experiment.tariff_baseline else {}
    )
    print(f"{site.name}: {days_text(recorder.times_s[-1] / DAY_S)} from {site.local_text(experiment.scenario.start)}\n")
    Console(markup=False, highlight=False, emoji=False).print(_table(experiment, baselines))
    print()
    for name, baseline in baselines.items():
        saving = experiment.against(baseline)
        lines = (
            saving.parts(experiment.unit),
            saving.verdict(),
            saving.caveat("the baseline" if baseline is experiment.baseline else "the trigger control"),
        )
        print(f"{name}: {baseline.control}.", *filter(None, lines), sep="\n  ")
    print()
    if (drift := recorder.storage_drift) is not None and len(recorder.daily_storage) > _DRIFT_DAYS:
        print(f"After the first day, storage drifts by {drift:+.2%} of the tanks' room a day.")
    print(f"{stats.plans} plans took {format_duration(stats.plan_seconds)}.", *notes(experiment))
    _print_model_fit(experiment)
    _print_list("Alarms", [_alarm_text(site, alarm) for alarm in stats.alarms])
    _print_list("Limits that the baseline breaks", list(map(str, experiment.baseline.recorder.violations)))
    _print_list("Limits that Pumphouse breaks", list(map(str, recorder.violations)))
    if not recorder.violations:
        print("\nPumphouse keeps every limit.")


def _alarm_text(site: Site, alarm: Alarm) -> str:
    end = (
        f"It cleared on {site.local_text(alarm.cleared_at)}." if alarm.cleared_at else "It was still active at the end."
    )
    return f"{site.local_text(alarm.raised_at)}: {alarm.message} {end}"


def _print_model_fit(experiment: Experiment) -> None:
    errors_m = {tank: each.mean_error_m() or 0.0 for tank, each in predictions(experiment).items()}
    if worst := [
        f"{errors_m[tank]:.2f} m in tank {tank}" for tank in sorted(errors_m, key=lambda tank: -errors_m[tank])
    ]:
        print(f"On average, levels were off the plan by {some(worst, _MOST_IN_A_LINE)}.")
    if factors := learnt(experiment):
        largest = sorted(factors.named(), key=lambda each: -abs(each[1] - 1))
        found = [f"{name} {factor - 1:+.0%}" for name, factor in largest if abs(factor - 1) > _NOTABLE]
        rest = ", which --report lists" * (len(found) > _MOST_IN_A_LINE)
        print(f"Learnt, against the model: {some(found, _MOST_IN_A_LINE) or 'no difference'}{rest}.")


def _table(experiment: Experiment, baselines: dict[str, RunResult]) -> Table:
    site, results = experiment.scenario.site, {"Pumphouse": experiment.controlled, **baselines}
    table = Table("", box=None, pad_edge=False)
    for name in results:
        table.add_column(name, justify="right")

    def row(label: str, cell: Callable[[RunResult], str]) -> None:
        table.add_row(label, *map(cell, results.values()))

    if experiment.is_priced:
        row(f"Cost of energy {site.settings.currency}", lambda result: f"{result.account.cost:,.2f}")
    for kind, label in CHARGE_NAMES.items():
        if any(kind in result.recorder.other_costs for result in results.values()):
            table.add_row(label, *(f"{each.recorder.other_costs.get(kind, 0):,.2f}" for each in results.values()))
    if experiment.controlled.recorder.emissions_kg is not None:
        row("Emissions, kg CO₂", lambda result: f"{result.recorder.emissions_kg:,.0f}")
    savings = [experiment.against(baseline) for baseline in baselines.values()]
    table.add_row("Pumphouse's extra water, m³", "", *(f"{saving.stored_m3:+z,.0f}" for saving in savings))
    table.add_row(f"Its value {experiment.unit}", "", *(f"{saving.stored_value:+z,.2f}" for saving in savings))
    row("Energy, kWh", lambda result: f"{result.account.energy_kwh:,.1f}")
    row("Peak, kW", lambda result: f"{result.account.peak_kw:,.1f}")
    row("Starts", lambda result: f"{sum(result.starts.values()):,}")
    row("Most starts in 24 h", lambda r: str(max((r.recorder.most_starts(link)[0] for link in site.links), default=0)))
    row("Limits broken", lambda result: str(len(result.recorder.violations)))
    limits = [result.recorder.limits for result in results.values()]
    for tank in list(site.tanks)[:_MOST_LISTED]:
        table.add_row(
            f"Tank {tank}, m", *(f"{each.lowest_m[tank]:.2f} to {each.highest_m[tank]:.2f}" for each in limits)
        )
    monitors = [result.recorder.works for result in results.values()]
    for tank in list(site.tanks)[:_MOST_LISTED]:
        table.add_row(f"Highest water age in {tank}, h", *(f"{each.ages_h[tank].highest:.0f}" for each in monitors))
    for source in [name for name in site.settings.source if all(name in each.sources for each in monitors)]:
        flows = [each.sources[source] for each in monitors]
        table.add_row(f"Source {source}, L/s", *(f"{each.lowest_lps:.0f} to {each.highest_lps:.0f}" for each in flows))
        table.add_row("Its largest step, L/s", *(f"{each.largest_step_lps:.0f}" for each in flows))
    return table


def _print_list(title: str, lines: list[str]) -> None:
    if lines:
        print(f"\n{title}:", *lines[:_MOST_LISTED], sep="\n  ")
    if len(lines) > _MOST_LISTED:
        print(f"  and {len(lines) - _MOST_LISTED} more, which --json lists")
