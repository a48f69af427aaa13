from dataclasses import replace

import pytest

from controller.monitoring.monitor import DaemonMonitor
from controller.monitoring.trend_buffer import TrendBuffer
from controller.network.conditions import DAY_S, Conditions, Demand, PatternClock
from controller.network.series import StepSeries
from controller.network.toolkit.extended_period import ExtendedPeriodSimulator
from controller.web.charts.data import total_demand
from controller.web.charts.live import live_chart_data, plan_reasons
from storage.records import ReadingRecord
from tests.support.bench_host import BenchHost
from tests.support.core_bench import HOUR, MINUTE, START
from tests.support.twin_peaks import NETWORK, TEXT, default_site, parse_network, peaks

LEVEL_CONTROLS = "[CONTROLS]\n" + "".join(
    f"LINK {pump} OPEN IF NODE Low BELOW {low}\nLINK {pump} CLOSED IF NODE Low ABOVE {high}\n"
    for pump, low, high in (("P1", 2.6, 4), ("P2", 1.6, 2.4))
)


def test_the_shadow_costs_what_epanet_does_under_the_files_controls():
    network = parse_network(TEXT.replace("[CONTROLS]\n", LEVEL_CONTROLS), "peaks.inp")
    host = BenchHost(default_site(network))
    host.follow(P1={0: 1, 420: 0, 900: 1, 1080: 0, 1320: 1}, Booster={0: 1, 240: 0, 720: 1, 960: 0})
    host.run(20 * HOUR, MINUTE)
    # The real pumps that start off are off in the shadow too.
    conditions = Conditions(20 * 3600, PatternClock(START, "UTC"), 60, link_open={"P2": False})
    with ExtendedPeriodSimulator(network, conditions, ()) as simulator:
        trace = simulator.replay({})
    prices = host.bench.core.plan.plan.prices["P1"].sample(trace.times_s[:-1])
    costs = host.monitor.costs
    assert costs.baseline_cost == pytest.approx(trace.power_kw.sum(axis=1) @ (prices * trace.hours), rel=0.03)
    assert costs.cost != pytest.approx(costs.baseline_cost, rel=0.1)


def test_draining_the_tanks_is_no_saving():
    host = BenchHost(peaks(), Low=2.9, High=3.0)
    host.follow()
    host.run(3 * HOUR)
    costs = host.monitor.costs
    assert costs.cost == 0 < costs.baseline_cost
    assert abs(costs.saved) < 0.1 * costs.baseline_cost


def test_nothing_is_counted_in_advisory_mode():
    host = BenchHost(peaks(control={"mode": "advisory"}))
    host.follow(P1=1)
    host.run(HOUR)
    assert (host.monitor.costs.cost, host.monitor.costs.baseline_cost) == (0, 0)


def test_the_next_daemon_carries_on_the_saving_and_the_past(host):
    host.run(HOUR)
    host.monitor.remember()
    host.stored = [ReadingRecord(START, "Low", "level", 2.5), ReadingRecord(START, "P1", "on", 1)]
    successor = DaemonMonitor(host)
    successor.sample()
    assert successor.costs == host.monitor.costs
    assert successor.costs.cost > 0
    chart_data = live_chart_data(host.bench.site, host.status, host.bench.core.plan, successor.trends)
    assert chart_data.tanks[0].actual.values == (2.5, host.status.tanks["Low"].level_m)
    runs = [(run.kind, run.until_s - run.from_s) for run in dict(chart_data.links)["P1"]]
    assert runs == [("ran", 3600), ("planned", 3 * 3600), ("planned", 10 * 3600)]


def test_the_diary_keeps_a_day_and_survives_a_clock_that_is_set_back(host):
    trends = TrendBuffer()
    for step in range(3 * 288):
        trends.note(replace(host.status, time=START + 5 * MINUTE * step), None)
    points = trends.levels_m["Low"]
    assert points[-1][0] - points[0][0] == pytest.approx(DAY_S, abs=300)
    trends.note(host.status, None)
    assert list(points) == [(START.timestamp(), 2.5)]


def test_reasons_follow_the_price():
    host = BenchHost(peaks())
    host.follow(P1={0: 1, 120: 0, 420: 1}, Booster={0: 1, 180: 0, 1320: 1})

    def reasons():
        return plan_reasons(host.status, host.bench.core.plan, host.monitor.fills)

    host.run(5 * MINUTE)
    assert (reasons()["P1"], reasons()["P2"]) == ("Feeding Low at a low price", "Not needed now")
    host.run(7 * HOUR)
    assert (reasons()["P1"], reasons()["Booster"]) == ("Feeding Low at a high price", "Waiting for a lower price")


def test_total_demand_counts_nested_forecasts_once():
    ridge, both = Demand(("Ridge",), StepSeries.constant(5)), Demand(("Town", "Ridge"), StepSeries.constant(20))
    assert total_demand(NETWORK, Conditions(3600, demands=(ridge,))).at(0) == pytest.approx(5 + 12 * 0.5)
    assert total_demand(NETWORK, Conditions(3600, demands=(both, ridge))).at(0) == 20
