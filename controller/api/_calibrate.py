"""`calibrate`: fits the network model to SCADA history."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from controller.api._arguments import (
    FilePath,
    check_writable,
    converting_arguments,
    json_fields,
    optional_path,
    write_text,
)
from controller.api._history import Histories, history_notices, history_paths, signal_keys, site_and_history
from controller.api._threads import on_one_thread
from controller.calibration import calibrate as calibration
from controller.errors import InputError
from controller.monitoring.pump_health import PumpHealth
from controller.site.loader import load_target
from controller.timing import utc

_NEVER_RAN = dict.fromkeys(each.name for each in fields(PumpHealth))


@dataclass(frozen=True)
class CalibrationSummary:
    """The result of `calibrate`. Its attributes are the keys of `pumphouse calibrate --json`."""

    before: dict[str, dict[str, float]]
    after: dict[str, dict[str, float]]
    no_change: dict[str, dict[str, float]]
    pumps: dict[str, dict[str, Any]]
    changes: list[dict[str, Any]]
    left_alone: list[str]
    findings: list[str]
    signals: dict[str, dict[str, Any]]
    unmapped: list[str]
    start: str
    held_out_from: str
    end: str
    notices: list[str]
    _calibration: calibration.Calibration = field(repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """The value that `--json` prints."""
        return json_fields(self)


@on_one_thread
@converting_arguments
def calibrate(
    target: FilePath,
    history: Histories,
    *,
    output: FilePath | None = None,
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
) -> CalibrationSummary:
    """Fits pump curves, efficiencies, tank areas, demand and roughness to one history or a list of them.

    The keywords are the flags of `pumphouse calibrate`. Where the model cannot be made to fit, `findings` says so. Bad
    input raises `InputError`.
    """
    site, paths, outputs = (
        load_target(Path(target)),
        history_paths(history),
        [optional_path(output), optional_path(report)],
    )
    check_writable(outputs, Path(target), site.settings.network if site.path else None, *paths)
    if output and Path(output).suffix.lower() != ".inp":
        raise InputError(f"--output {output}: the calibrated model's name has to end in .inp.")
    flags = {"date_order": date_order, "decimal": decimal, "stamps": stamps, "encoding": encoding, "sheet": sheet}
    site, read = site_and_history(site, paths, values, timezone=timezone, period_minutes=period_minutes, **flags)
    notices = history_notices(site, read, timezone)
    for notice in notices:
        _on_notice(notice)
    found = calibration.calibrate(site, read, _on_progress)
    if report:
        from controller.calibration.report import calibration_report

        write_text(Path(report), calibration_report(found, notices))
    if output:
        write_text(Path(output), found.parameters.fitted_network().text)
    return CalibrationSummary(
        before=_errors(found.before.errors_m),
        after=_errors(found.after.errors_m),
        no_change=_errors(found.after.no_change_m),
        pumps={
            name: {"hours": round(pump.hours, 1), **(asdict(pump.health) if pump.health else _NEVER_RAN)}
            for name, pump in found.pumps.items()
        },
        changes=[asdict(change) for change in found.changes],
        left_alone=[change.name for change in found.left_alone],
        findings=found.findings,
        signals=signal_keys(read),
        unmapped=list(read.unmapped),
        start=utc(read.from_s).isoformat(),
        held_out_from=utc(found.held_out_s).isoformat(),
        end=utc(read.until_s).isoformat(),
        notices=notices,
        _calibration=found,
    )


def _errors(errors_m: dict[str, float]) -> dict[str, dict[str, float]]:
    return {"level_error_m": {tank: round(error_m, 4) for tank, error_m in errors_m.items()}}
