"""The report of a closed-loop run beside its baseline."""

from collections.abc import Sequence
from datetime import timedelta
from itertools import groupby, pairwise

import numpy as np

from controller.network.conditions import DAY_S
from controller.network.series import StepSeries
from controller.web.charts.data import ChartData, DemandChart, Line, TankChart, site_reserve, spans, steps, tariffs
from controller.web.charts.network_map import network_map
from controller.web.reports.comparison import Comparison, Run
from controller.web.reports.html import bullets, card, cards, document, figure, money, section, slot, table

_YEAR_DAYS = 365
_DETAIL_DAYS = 7
_POINTS = 750
_MOST_VIOLATIONS = 30


def simulation_report(comparison: Comparison) -> str:
    site, ours, baseline = comparison.site, comparison.controlled, comparison.baseline
    days = ours.times_s[-1] / DAY_S
    detail = f", the last {_DETAIL_DAYS} days" if days > _DETAIL_DAYS else ""
    parts = [
        _answers(comparison, days),
        section("Limits broken under Pumphouse", _violations(ours)),
        section("Cost so far", slot("costs"), _totals(comparison)),
        section("Month by month", _months(comparison) if days > 31 else ""),
        section("How far to trust this", bullets([*_caveats(comparison, days), *comparison.notes])),
        section(f"Pumps and price{detail}", slot("timeline")),
        section(f"Tank levels{detail}", slot("tanks"), _tank_table(comparison)),
        section(f"Demand{detail}", slot("demand") if comparison.demand_lps else ""),
        section("Limits broken under the baseline", _violations(baseline)),
        section("Network", slot("map")),
    ]
    start_s = comparison.start.timestamp()
    costs = [_thinned(run, run.cost_so_far, start_s, 0) for run in (ours, baseline)]
    lead = (
        f"{_days(days)} from {comparison.start.astimezone(site.zone):%d %b %Y}, simulated twice in EPANET: "
        f"under Pumphouse, and under {comparison.baseline_name} (the baseline)."
    )
    data = {"chartData": _chart_data(comparison), "costs": costs, "map": network_map(site.network)}
    return document(f"What Pumphouse would save at {site.name}", lead, parts, data)


def _days(days: float) -> str:
    return "1 day" if days == 1 else f"{days:.4g} days"


def _answers(comparison: Comparison, days: float) -> str:
    ours, baseline, saving = comparison.controlled, comparison.baseline, comparison.saving
    currency, baseline_cost = comparison.site.settings.currency, baseline.cost_so_far[-1]
    supply = card(
        "Limits",
        f"{len(ours.violations)} broken" if ours.violations else "All kept",
        f"The baseline broke {len(baseline.violations) or 'none'}.",
        abnormal=bool(ours.violations),
    )
    energy = card("Energy", f"{ours.energy_kwh:,.0f} kWh", f"The baseline used {baseline.energy_kwh:,.0f} kWh.")
    if saving is None or baseline_cost == 0:
        return cards(card("Saving", "Unknown", "The baseline cost nothing: are there prices?"), energy, supply)
    saved = saving * abs(baseline_cost)
    # More than three digits would claim a precision that scaling cannot have.
    yearly = float(f"{saved * _YEAR_DAYS / days:.3g}")
    return cards(
        card(
            "Saving" if saved >= 0 else "Extra cost",
            f"{abs(saving):.1%}",
            f"{money(abs(saved), currency)} in {_days(days)}, with stored water priced in.",
        ),
        card("In a year (estimate)", money(yearly, currency), f"Scaled from {_days(days)}."),
        energy,
        supply,
    )


def _caveats(comparison: Comparison, days: float) -> list[str]:
    caveats = [
        "This is a simulation. The real saving depends on how well the model's pump curves, efficiencies and demands "
        "match the network, and on whether the baseline is how the pumps are run today.",
        "Starts wear pumps, and lower tanks hold less for an emergency. The tables give both for each run.",
    ]
    if days < _YEAR_DAYS:
        caveats.append(
            f"The yearly figure supposes that the whole year is like these {_days(days)}. Demand and prices change "
            "with the seasons, so simulate a year on that year's prices before you budget on it."
        )
    if comparison.baseline.violations or comparison.controlled.violations:
        caveats.append("Limits were broken, so the two runs did not give quite the same service.")
    return caveats


def _violations(run: Run) -> str:
    more = len(run.violations) - _MOST_VIOLATIONS
    return bullets([*run.violations[:_MOST_VIOLATIONS], *([f"And {more} more."] if more > 0 else [])])


def _totals(comparison: Comparison) -> str:
    def row(name: str, run: Run) -> list[str]:
        cost, currency = run.cost_so_far[-1], comparison.site.settings.currency
        starts = sum(was == 0 < now for moves in run.settings.values() for was, now in pairwise(moves.values))
        price = cost / run.energy_kwh if run.energy_kwh else None
        return [name, money(cost, currency), f"{run.energy_kwh:,.0f}", figure(price, ".4f"), f"{starts:,}"]

    rows = [row("Pumphouse", comparison.controlled), row("Baseline", comparison.baseline)]
    return table(["Run", "Cost", "Energy, kWh", "Mean price per kWh", "Starts"], rows)


def _months(comparison: Comparison) -> str:
    def month(time_s: int) -> str:
        time = comparison.start + timedelta(seconds=time_s)
        return f"{time.astimezone(comparison.site.zone):%b %Y}"

    rows = []
    for name, hours in groupby(range(0, int(comparison.controlled.times_s[-1]), 3600), month):
        starts_s = list(hours)
        ours, baseline = (
            np.diff(np.interp([starts_s[0], starts_s[-1] + 3600], run.times_s, run.cost_so_far)).item()
            for run in (comparison.controlled, comparison.baseline)
        )
        rows.append([name, money(ours), money(baseline), money(baseline - ours)])
    return table(["Month", "Pumphouse", "Baseline", "Difference"], rows)


def _tank_table(comparison: Comparison) -> str:
    rows = []
    for name in comparison.site.tanks:
        ours, baseline = comparison.controlled.levels_m[name], comparison.baseline.levels_m[name]
        rows.append([name, *(f"{level_m:.2f}" for level_m in (min(ours), min(baseline), ours[-1], baseline[-1]))])
    return table(["Tank, over the whole run", "Lowest, m", "Baseline's lowest", "End, m", "Baseline's end"], rows)


def _thinned(run: Run, values: Sequence[float], start_s: float, after_s: float) -> Line:
    times_s = np.linspace(after_s, run.times_s[-1], _POINTS)
    sampled = np.interp(times_s, run.times_s, values)
    return Line.of(zip(times_s.tolist(), sampled.tolist(), strict=True), start_s)


def _chart_data(comparison: Comparison) -> ChartData:
    site, ours, baseline = comparison.site, comparison.controlled, comparison.baseline
    start_s, after_s = comparison.start.timestamp(), max(ours.times_s[-1] - _DETAIL_DAYS * DAY_S, 0)
    from_s, until_s = start_s + after_s, start_s + ours.times_s[-1]

    def shown(series: StepSeries | None) -> list[tuple[float, float]]:
        return steps(series, start_s, from_s, until_s) if series else []

    tanks = [
        TankChart(
            name,
            tank.min_m,
            tank.max_m,
            top_m=None,
            reserve=site_reserve(site, name, from_s, until_s),
            actual=_thinned(ours, ours.levels_m[name], start_s, after_s),
            baseline=_thinned(baseline, baseline.levels_m[name], start_s, after_s),
        )
        for name, tank in site.network.tanks.items()
    ]
    return ChartData(
        timezone=site.settings.timezone,
        currency=site.settings.currency,
        from_s=from_s,
        until_s=until_s,
        tanks=tanks,
        links=[
            (name, spans(shown(moves), "ran") + spans(shown(baseline.settings.get(name)), "baseline"))
            for name, moves in ours.settings.items()
        ],
        prices=tariffs({pump: Line.of(shown(series)) for pump, series in comparison.prices.items()}),
        demand=DemandChart(Line.of(shown(comparison.demand_lps)), Line.of(shown(comparison.expected_demand_lps))),
    )
