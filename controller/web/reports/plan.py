"""The report of one plan."""

from zoneinfo import ZoneInfo

import numpy as np

from controller.network.series import StepSeries
from controller.planning.plan import Plan
from controller.planning.problem import Problem
from controller.web.charts.data import ChartData, DemandChart, Line, TankChart, spans, steps, tariffs, total_demand
from controller.web.charts.network_map import network_map
from controller.web.reports.html import bullets, card, cards, document, figure, money, section, slot, table


def plan_report(problem: Problem, plan: Plan) -> str:
    network, clock, chart_data = problem.network, problem.conditions.clock, _chart_data(problem, plan)
    start = f"{clock.start.astimezone(ZoneInfo(clock.timezone)):%d %b %Y, %H:%M %Z}" if clock else "the file's start"
    broken = len(plan.violations)
    others = ", ".join(f"{money(cost)} for {name}" for name, cost in plan.other_costs.items() if cost)
    parts = [
        cards(
            card(
                "Limits",
                f"{broken} broken" if broken else "All kept",
                "They are listed below." if broken else "No tank empties.",
                abnormal=bool(broken),
            ),
            card("Cost of energy", money(plan.cost), f"And {others}." if others else "In the prices' currency.")
            if chart_data.prices
            else card("Cost of energy", "No prices", "The plan seeks the least energy."),
            card("Energy", f"{plan.energy_kwh:,.0f} kWh", f"At most {plan.peak_kw:,.0f} kW at once."),
            card("Planned in", f"{plan.seconds:.1f} s", f"Formulation: {plan.formulation}."),
        ),
        section("Broken limits", bullets([str(violation) for violation in plan.violations])),
        section("Pumps and price", slot("timeline"), _link_table(problem, plan, chart_data)),
        section("Tank levels", slot("tanks"), _tank_table(plan)),
        section("Demand", slot("demand")),
        section("Network", slot("map")),
        section("Notes on the network file", bullets(network.notices)),
    ]
    lead = f"{problem.horizon_s / 3600:g} hours from {start}. Every figure comes from a run of the schedule in EPANET."
    return document(
        f"Pump schedule for {network.name}", lead, parts, {"chartData": chart_data, "map": network_map(network)}
    )


def _chart_data(problem: Problem, plan: Plan) -> ChartData:
    network, clock, trajectory = problem.network, problem.conditions.clock, plan.trajectory
    from_s = clock.start.timestamp() if clock else network.times.start_clock_s
    until_s = from_s + problem.horizon_s

    def whole(series: StepSeries) -> list[tuple[float, float]]:
        return steps(series, from_s, from_s, until_s)

    tanks = [
        TankChart(
            name,
            tank.min_m,
            tank.max_m,
            problem.tanks[name].top_m,
            reserve=Line.of(whole(problem.tanks[name].reserve_m or StepSeries.constant(tank.min_m))),
            actual=Line.of(zip(trajectory.times_s, trajectory.levels_m[name], strict=True), from_s),
        )
        for name, tank in network.tanks.items()
    ]
    return ChartData(
        timezone=clock.timezone if clock else None,
        currency="",
        from_s=from_s,
        until_s=until_s,
        tanks=tanks,
        links=[(name, spans(whole(moves), "ran")) for name, moves in plan.schedule.items()],
        prices=tariffs({pump: Line.of(whole(series)) for pump, series in problem.prices.items()}),
        demand=DemandChart(forecast=Line.of(whole(total_demand(network, problem.conditions)))),
    )


def _link_table(problem: Problem, plan: Plan, chart_data: ChartData) -> str:
    trajectory, rows = plan.trajectory, []
    hours = np.diff(trajectory.times_s) / 3600
    for name, runs in chart_data.links:
        is_pump = name in problem.network.pumps
        energy_kwh = float(hours @ trajectory.power_kw[name][:-1]) if is_pump else None
        volume_m3 = 3.6 * float(hours @ trajectory.flow_lps[name][:-1]) if is_pump else None
        on_h = sum(run.until_s - run.from_s for run in runs) / 3600
        rows.append([name, f"{on_h:.1f}", figure(energy_kwh, ",.0f"), figure(volume_m3, ",.0f")])
    return table(["Pump or valve", "Hours on", "Energy, kWh", "Pumped, m³"], rows)


def _tank_table(plan: Plan) -> str:
    rows = (
        [name, *(f"{level_m:.2f}" for level_m in (levels_m[0], min(levels_m), max(levels_m), levels_m[-1]))]
        for name, levels_m in plan.trajectory.levels_m.items()
    )
    return table(["Tank", "Start, m", "Lowest, m", "Highest, m", "End, m"], rows)
