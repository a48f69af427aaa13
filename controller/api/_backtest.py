"""`backtest`: what Pumphouse would have cost on the days that were recorded."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from controller.api import _scenario
from controller.api._arguments import (
    FilePath,
    check_writable,
    converting_arguments,
    json_fields,
    optional_path,
    time_text,
    write_text,
)
from controller.api._history import Histories, history_notices, history_paths, signal_keys, site_and_history
from controller.api._threads import on_one_thread
from controller.backtest.figures import BacktestFigures, figures, recorded_lowest_m
from controller.backtest.run import Backtest, fitted_scenario, run_backtest
from controller.calibration.calibrate import calibrate
from controller.calibration.history.records import History
from controller.errors import InputError
from controller.network.conditions import DAY_S
from controller.simulation.summary import bill_list, saving_keys, works_keys
from controller.site.model import Site
from controller.timing import parse_time, utc, whole_minute_s

_LEAST_DAYS, _MOST_DAYS = 1, 366


@dataclass(frozen=True)
class BacktestSummary:
    """The result of `backtest`. Its attributes are the keys of `pumphouse backtest --json`."""

    recorded_cost: float | None
    replayed_cost: float
    cost: float
    saving: float | None
    saving_range: list[float] | None
    violations: list[str]
    saving_of: str
    bill_saving: float | None
    stored_m3: float
    stored_value: float
    saving_is_only_stored: bool
    baseline_only_violations: list[str]
    recorded_kwh: float | None
    replayed_kwh: float
    metered_share: float
    unknown_share: float
    months: list[dict[str, Any]]
    bills: list[dict[str, Any]]
    replayed_bills: list[dict[str, Any]]
    emissions_kg: float | None
    replayed_emissions_kg: float | None
    lowest_level_m: dict[str, float]
    recorded_lowest_level_m: dict[str, float]
    starts: dict[str, int]
    recorded_starts: dict[str, int]
    water_age_h: dict[str, dict[str, float]]
    least_turnover_m: dict[str, float | None]
    source_flows: dict[str, dict[str, float]]
    replayed_water_age_h: dict[str, dict[str, float]]
    replayed_least_turnover_m: dict[str, float | None]
    replayed_source_flows: dict[str, dict[str, float]]
    findings: list[str]
    signals: dict[str, dict[str, Any]]
    start: str
    days: float
    notices: list[str]
    _backtest: Backtest = field(repr=False, compare=False)
    _figures: BacktestFigures = field(repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """The value that `--json` prints."""
        return json_fields(self)


@on_one_thread
@converting_arguments
def backtest(
    site: FilePath,
    history: Histories,
    *,
    start: str | datetime | None = None,
    days: float | None = None,
    reserve: float | None = None,
    max_starts: int | None = None,
    time_limit: float | None = None,
    report: FilePath | None = None,
    timezone: str | None = None,
    values: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    stamps: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    period_minutes: int | None = None,
    _on_notice: Callable[[str], None] = lambda _: None,
    _on_progress: Callable[[str], None] = lambda _: None,
    _showing_progress: Callable[[int], AbstractContextManager[Callable[[int], None]]] = lambda _: nullcontext(
        lambda _: None
    ),
) -> BacktestSummary:
    """Runs the closed loop on the demand that a history implies, beside a replay of what the pumps really did.

    The keywords are the flags of `pumphouse backtest`. Bad input raises `InputError`.
    """
    loaded, paths = (
        _scenario.simulated_site(Path(site), reserve, max_starts, time_limit, None, None),
        history_paths(history),
    )
    check_writable([optional_path(report)], Path(site), loaded.settings.network if loaded.path else None, *paths)
    flags = {"date_order": date_order, "decimal": decimal, "stamps": stamps, "encoding": encoding, "sheet": sheet}
    loaded, read = site_and_history(loaded, paths, values, timezone=timezone, period_minutes=period_minutes, **flags)
    notices = history_notices(loaded, read, timezone)
    from_s, span_s = _span_s(loaded, read, time_text(start), days, notices)
    for notice in notices:
        _on_notice(notice)
    calibration = calibrate(loaded, read, _on_progress)
    scenario = fitted_scenario(loaded, calibration, from_s, span_s)
    for notice in scenario.price_notices(span_s):
        _on_notice(notice)
        notices.append(notice)
    with _showing_progress(span_s) as progress:
        done = run_backtest(scenario, calibration, span_s, progress)
    found, ours = figures(done), done.experiment.controlled
    if report:
        from controller.backtest.report import backtest_report

        write_text(Path(report), backtest_report(done, found, notices))
    return BacktestSummary(
        recorded_cost=_rounded(found.recorded_cost),
        replayed_cost=round(found.replayed_cost, 4),
        cost=round(found.cost, 4),
        saving_range=[round(each, 5) for each in found.saving_range] if found.saving_range else None,
        violations=[str(each) for each in ours.recorder.violations],
        saving_of="cost" if done.experiment.is_priced else "energy",
        **saving_keys(found.saving),
        recorded_kwh=_rounded(found.recorded_kwh),
        replayed_kwh=round(found.replayed_kwh, 4),
        metered_share=round(found.metered_share, 4),
        unknown_share=round(found.unknown_share, 4) + 0.0,
        months=[asdict(month) for month in found.months],
        bills=bill_list(ours.recorder.bills),
        replayed_bills=bill_list(done.replay.result.recorder.bills),
        emissions_kg=_rounded(ours.recorder.emissions_kg),
        replayed_emissions_kg=_rounded(done.replay.result.recorder.emissions_kg),
        lowest_level_m={tank: round(level_m, 3) for tank, level_m in ours.recorder.limits.lowest_m.items()},
        recorded_lowest_level_m=recorded_lowest_m(done),
        starts=ours.starts,
        recorded_starts=done.replay.result.starts,
        **works_keys(ours),
        **works_keys(done.replay.result, "replayed_"),
        findings=calibration.findings,
        signals=signal_keys(read),
        start=scenario.start.isoformat(),
        days=span_s / DAY_S,
        notices=notices,
        _backtest=done,
        _figures=found,
    )


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 4)


def _span_s(site: Site, history: History, start: str | None, days: float | None, notices: list[str]) -> tuple[int, int]:
    """By default the whole history, or its last year."""
    if days is not None and not _LEAST_DAYS <= days <= _MOST_DAYS:
        raise InputError(f"--days {days:g}: give from {_LEAST_DAYS} to {_MOST_DAYS}.")
    first_s, last_s = int(history.from_s), whole_minute_s(history.until_s)
    asked_s = 60 * round((days or _MOST_DAYS) * DAY_S / 60)
    from_s = (
        whole_minute_s(parse_time("--start", start, site.zone).timestamp()) if start else max(last_s - asked_s, first_s)
    )
    if not first_s <= from_s <= last_s - _LEAST_DAYS * DAY_S:
        dates = " to ".join(f"{utc(each).astimezone(site.zone):%Y-%m-%dT%H:%M}" for each in (first_s, last_s))
        raise InputError(
            f"--start {start}: the history runs from {dates}. Give a time in it, a day or more before its end."
        )
    if days is None and not start and from_s > first_s:
        notices.append(f"Only the last {_MOST_DAYS} days are run. --start gives others.")
    return from_s, min(asked_s, last_s - from_s)
