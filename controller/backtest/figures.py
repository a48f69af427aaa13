"""A backtest's figures: how well the replay matches the meters, and the saving by month, with its range."""

from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from controller.backtest.run import Backtest
from controller.monitoring.bills import Saving
from controller.network.conditions import DAY_S, HOUR_S
from controller.network.series import Floats

_SDS = 2.0  # each way, for the range
_UNMETERED_SD = 0.05  # of the replay's cost, where no power was measured
_LEAST_SD = 0.005  # of the bill: two runs of the controller on nearly the same plant differ by this
_STORED_SD = 0.3  # of the stored water's value
_LEAST_METERED = 0.5  # of the energy


@dataclass(frozen=True)
class Month:
    """Costs are of energy alone; in kWh where there are no prices."""

    month: str  # such as 2030-01
    days: float
    recorded_cost: float | None
    replayed_cost: float
    cost: float
    saving: float | None


@dataclass(frozen=True)
class BacktestFigures:
    """Times at which some link's state is unknown are left out of every cost."""

    recorded_cost: float | None  # None where too little of the power was measured
    replayed_cost: float
    cost: float
    recorded_kwh: float | None
    replayed_kwh: float
    metered_share: float  # of the replayed energy; for the rest, the recorded figures take the replay's
    unknown_share: float  # of the time
    saving: Saving
    saving_range: tuple[float, float] | None
    errors: dict[str, float]  # the standard deviations that make up the range, as shares of the bill
    months: list[Month]


def figures(backtest: Backtest) -> BacktestFigures:
    experiment, replay = backtest.experiment, backtest.replay
    hours = np.diff(replay.edges_s)[:, None] / HOUR_S * replay.is_known[:, None]
    is_metered, prices = ~np.isnan(replay.recorded_kw), replay.prices if experiment.is_priced else 1
    replayed_kwh = replay.power_kw * hours
    recorded_kwh = np.where(is_metered, replay.recorded_kw, replay.power_kw) * hours
    metered = float(replayed_kwh[is_metered].sum() / (replayed_kwh.sum() or 1))
    replayed, recorded = (replayed_kwh * prices).sum(axis=1), (recorded_kwh * prices).sum(axis=1)
    recorder = experiment.controlled.recorder
    every = np.diff(
        np.interp(replay.edges_s, recorder.times_s, recorder.costs if experiment.is_priced else recorder.energies_kwh)
    )
    ours, whole = every * replay.is_known, experiment.against(experiment.baseline)
    saving = replace(whole, bill=whole.bill - float((every - ours).sum()))
    errors = _errors(backtest, saving, ours, replayed, recorded, metered)
    reach, is_recorded = _SDS * float(np.linalg.norm(list(errors.values()))), metered >= _LEAST_METERED
    return BacktestFigures(
        recorded_cost=float(recorded.sum()) if is_recorded else None,
        replayed_cost=float(replayed.sum()),
        cost=float(ours.sum()),
        recorded_kwh=float(recorded_kwh.sum()) if is_recorded else None,
        replayed_kwh=float(replayed_kwh.sum()),
        metered_share=metered,
        unknown_share=1 - float(hours.sum() * HOUR_S / replay.edges_s[-1]),
        saving=saving,
        saving_range=None if saving.share is None else (saving.share - reach, saving.share + reach),
        errors=errors,
        months=_months(backtest, recorded if is_recorded else None, replayed, ours),
    )


def _errors(
    backtest: Backtest, saving: Saving, ours: Floats, replayed: Floats, recorded: Floats, metered: float
) -> dict[str, float]:
    """An error that both runs share cancels in the saving, so each term is of what differs between them."""
    bill, share, replay = abs(saving.baseline_bill) or 1.0, saving.share or 0.0, backtest.replay
    days = (replay.edges_s[:-1] // DAY_S).astype(int)
    daily_ours, daily_replayed, daily_recorded = (np.bincount(days, each) for each in (ours, replayed, recorded))
    mismatch = float(np.sqrt(np.mean((daily_replayed - daily_recorded) ** 2))) * len(daily_ours) / bill
    calibration = backtest.calibration
    sds = {(each.kind, each.asset): each.sd / each.factor for each in [*calibration.changes, *calibration.left_alone]}
    pumps, theirs_kwh = backtest.experiment.scenario.site.pumps, replay.power_kw.T @ np.diff(replay.edges_s)
    ours_kwh = np.array(backtest.experiment.controlled.recorder.pump_energies_kwh)
    moved = ours_kwh / (ours_kwh.sum() or 1) - theirs_kwh / (theirs_kwh.sum() or 1)
    pump_sds = [np.hypot(sds["efficiency", pump], sds["flow", pump] / 2) for pump in pumps]
    tanks = backtest.experiment.scenario.site.network.tanks.values()
    volumes_m3 = [tank.area_m2 * tank.range_m + 1e-9 for tank in tanks]
    # Of a tank with no level, nothing says how much was already being used.
    levels = calibration.history.of("level")
    area_sd = float(np.average([sds["area", t.id] if t.id in levels else 1 for t in tanks], weights=volumes_m3))
    # Another run of this length would differ by as much as this one's own error, hence twice the variance. Water is
    # carried from one day to the next, so the days are taken in weeks. The first draws the tanks down once, which the
    # term for the water that is left already counts.
    usual_ours, usual_replayed = (each[int(len(each) > 2) :] for each in (daily_ours, daily_replayed))
    count = max(round(len(usual_ours) / 7), 2)
    weeks = np.arange(len(usual_ours)) * count // len(usual_ours)
    surprises = np.bincount(weeks, usual_ours - (usual_ours.sum() / (usual_replayed.sum() or 1)) * usual_replayed)
    variation = np.sqrt(2 * count / (count - 1) * np.sum(surprises**2) * len(daily_ours) / len(usual_ours)) / bill
    return {
        "the replay's distance from the meters": (1 - share) * float(np.hypot(mismatch, _UNMETERED_SD * (1 - metered))),
        "pumps that are used more or less than they were": (1 - share) * float(np.linalg.norm(moved * pump_sds)),
        "the tanks' sizes, and any that have no level": abs(share) * area_sd,
        "the value of the water that is left": _STORED_SD * abs(saving.stored_value) / bill,
        "the change from one part of the period to another": float(np.hypot(variation, _LEAST_SD)),
    }


def _months(backtest: Backtest, recorded: Floats | None, replayed: Floats, ours: Floats) -> list[Month]:
    scenario, replay, months = backtest.experiment.scenario, backtest.replay, []
    quarters_s = np.arange(0, replay.edges_s[-1], 900)
    for name, group in groupby(
        quarters_s.tolist(), lambda s: f"{scenario.time(s).astimezone(scenario.site.zone):%Y-%m}"
    ):
        times_s = list(group)
        own = slice(*np.searchsorted(replay.edges_s[:-1], [times_s[0], times_s[-1] + 900]))
        theirs, cost = float(replayed[own].sum()), float(ours[own].sum())
        months.append(
            Month(
                name,
                round(float(np.diff(replay.edges_s)[own] @ replay.is_known[own]) / DAY_S, 2),
                None if recorded is None else round(float(recorded[own].sum()), 2),
                round(theirs, 2),
                round(cost, 2),
                round(1 - cost / theirs, 4) if theirs > 0 else None,
            )
        )
    return months


def recorded_lowest_m(backtest: Backtest) -> dict[str, float]:
    """By tank, of those with readings in the backtest's time."""
    from_s = backtest.experiment.scenario.start.timestamp()
    until_s = from_s + backtest.replay.edges_s[-1]
    within = {
        tank: readings.where((from_s <= readings.times_s) & (readings.times_s <= until_s))
        for tank, readings in backtest.calibration.history.of("level").items()
    }
    return {tank: round(float(readings.values.min()), 3) for tank, readings in within.items() if readings}
