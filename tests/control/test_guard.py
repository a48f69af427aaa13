"""The guard against bad plans, and its patience with good ones."""

import re
from dataclasses import replace
from pathlib import Path

import pytest

from controller.control.alarms.registry import KINDS
from controller.planning.plan import Violation
from tests.support.core_bench import HOUR, MINUTE, START, Bench
from tests.support.twin_peaks import peaks


def test_a_plan_that_never_pumps_is_announced_and_overruled():
    bench = Bench(peaks(all_pumps={"max_starts": 4}))
    bench.follow()
    predicted = bench.active["predicted_tank_reserve.High"]
    assert bench.status.supply == "at_risk" and "0.80 m" in predicted.message
    bench.run(23 * HOUR)
    first_start = next(time for link, time in bench.starts if link == "Booster")
    assert abs(first_start - predicted.expected_at) < 20 * MINUTE
    assert bench.lowest_m["Low"] > 0.85 and bench.lowest_m["High"] > 0.7
    assert max(link.starts_24h for link in bench.status.links.values()) <= 4


def test_a_plan_that_never_stops_cannot_overfill():
    bench = Bench(peaks())
    bench.follow(P1=1, P2=1, Booster=1)
    assert "predicted_tank_full.High" in bench.active
    bench.run(23 * HOUR)
    assert 4.85 < bench.highest_m["Low"] < 4.98 and 3.88 < bench.highest_m["High"] < 3.98


def test_a_tank_may_fill_where_allowed_but_no_pump_runs_against_it():
    bench = Bench(peaks(tank={"High": {"allow_full": True}}), High=3.9)
    bench.follow(P1=1, Booster=1)
    bench.run(15 * MINUTE)
    assert bench.highest_m["High"] > 3.99
    assert not bench.command("Booster").on and any("full tank" in command.reason for command in bench.commands)


def test_no_pump_runs_against_a_shut_valve():
    bench = Bench(peaks(valve={"Rising": {}}))
    bench.follow(P1=1, Rising=1)
    bench.run(2 * MINUTE)
    bench.override("Rising", "off")
    assert {(command.link, command.on) for command in bench.tick().commands} == {("P1", False), ("Rising", False)}


def test_the_guard_opens_the_valve_that_its_pump_needs():
    bench = Bench(peaks(valve={"Rising": {}}), Low=0.9)
    bench.follow()
    bench.run(30 * MINUTE)
    assert bench.levels_m["Low"] > 1


def test_a_plan_that_is_already_recovering_is_left_alone():
    bench = Bench(peaks(), Low=0.7)
    bench.follow(P1=1)
    assert "tank_reserve.Low" in bench.active
    bench.run(2 * HOUR)
    assert {command.source for command in bench.commands} == {"plan"}
    assert "tank_reserve.Low" not in bench.active and bench.raised("tank_reserve.Low") == 1


def test_start_limits_give_way_only_half_way_to_empty():
    bench = Bench(peaks(pump={"Booster": {"max_starts": 1}}), High=1.0)
    bench.follow(P1=1, Booster={0: 1, 11: 0})
    bench.run(8 * HOUR)
    assert bench.lowest_m["High"] == pytest.approx(0.4, abs=0.02)
    assert "2 times" in bench.active["max_starts.Booster"].message


def test_the_guard_prefers_a_pump_with_starts_left():
    bench = Bench(peaks(all_pumps={"max_starts": 1}), Low=1.05)
    bench.follow(P1={0: 1, 10: 0})
    bench.run(3 * HOUR)
    assert [link for link, _ in bench.starts] == ["P1", "P2"]


def test_a_burst_that_the_model_knows_nothing_of_brings_on_more_pumps():
    bench = Bench(peaks(), Low=1.2)
    bench.leak_lps["Low"] = 28
    bench.follow(P1=1)
    bench.run(3 * HOUR)
    assert bench.order_of("P2") == (True, "fallback")
    bench.run(HOUR)
    assert bench.lowest_m["Low"] > 1.0


@pytest.mark.parametrize("leak_lps", [28, 40])
def test_a_level_that_falls_while_the_model_has_it_rising_brings_on_a_pump_above_the_reserve(leak_lps):
    bench = Bench(peaks(), Low=1.3)
    bench.leak_lps["Low"] = leak_lps
    bench.follow(P1=1)
    while not bench.settings["P2"]:
        assert bench.levels_m["Low"] > bench.site.reserve_m("Low", START)
        bench.run(MINUTE)
    assert bench.levels_m["Low"] < 1.1 and not bench.settings["Booster"]


def test_the_guard_keeps_pumps_apart_that_may_not_run_together():
    bench = Bench(peaks(exclusive=[{"pumps": ["P1", "P2"]}]), Low=0.6)
    bench.leak_lps["Low"] = 28
    bench.follow()
    bench.run(2 * HOUR)
    assert [link for link, _ in bench.starts] in (["P1"], ["P2"])


def test_the_runbook_has_an_entry_for_each_alarm_and_no_other():
    runbook = (Path(__file__).parents[2] / "docs/how-to/runbook.md").read_text(encoding="utf-8")
    entries = dict(re.findall(r"(?m)^\| `(\w+)(?:\.<\w+>)?` \| (\w+) \|", runbook))
    assert entries == {kind: severity for kind, (severity, _) in KINDS.items()}


@pytest.mark.parametrize("is_ordered", [True, False])
def test_an_overfill_far_ahead_is_announced_only_where_no_later_plan_can_prevent_it(is_ordered):
    bench = Bench(peaks())
    if is_ordered:
        bench.override("Booster", "on", start=START + 13 * HOUR, until=START + 24 * HOUR)
    bench.follow(P1=1, Booster={0: 0, 13 * 60: 1})
    assert ("predicted_tank_full.High" in bench.active) == is_ordered


@pytest.mark.parametrize("tank", [{}, {"end_level": 3.0}])
def test_a_small_shortfall_at_the_end_is_announced_only_against_the_sites_own_end_level(tank):
    bench = Bench(peaks(tank={"High": tank}))
    bench.report()
    outcome = bench.outcome(P1=1)
    short = (Violation("tank_end", "High", 86400, 0.4, "tank High ends 0.400 m below its target"),)
    bench.core.activate_plan("a", replace(outcome, plan=replace(outcome.plan, violations=short)), bench.now)
    bench.tick()
    assert ("predicted_tank_end.High" in bench.active) == bool(tank)
