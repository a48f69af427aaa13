"""Commands as leases, and what they follow as things fail."""

import subprocess
import sys
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise

import numpy as np
import pytest

from controller.control.core import Controller
from controller.control.inputs import CycleDue, LevelReading, LinkReading, ServiceFault
from controller.network.inp.reader import parse_network
from controller.network.series import StepSeries
from controller.planning.plan import Violation
from controller.site.data_files import SiteData
from controller.site.loader import default_site
from tests.support.core_bench import HOUR, MINUTE, START, Bench
from tests.support.twin_peaks import TEXT, peaks

SECOND = timedelta(seconds=1)


def test_two_levels_alone_bring_planned_commands():
    bench = Bench(peaks())
    assert bench.tick().replan is None
    bench.take(LevelReading("Low", 2.5))
    assert bench.tick().replan is None
    bench.take(LevelReading("High", 2.0))
    assert (bench.tick().replan, bench.commands) == ("first readings", [])
    bench.silent = {*bench.site.tanks, *bench.site.links}
    bench.follow(P1=1, Booster=1)
    assert bench.order_of("Booster") is None, "a pump that may be running is not stopped to wait its turn"
    bench.run(20 * MINUTE, 5 * SECOND)
    assert [bench.order_of(link) for link in bench.site.links] == [(True, "plan"), (False, "plan"), (True, "plan")]
    assert not bench.faults


def test_commands_go_out_at_the_planned_minute_and_every_ten_seconds():
    bench = Bench(peaks())
    bench.follow(P1={0: 0, 2: 1})
    bench.run(3 * MINUTE, SECOND)
    own = [command for command in bench.commands if command.link == "P1"]
    assert {later.time - earlier.time for earlier, later in pairwise(own)} == {10 * SECOND}
    assert [(command.time, command.on) for command in own if command.changed] == [
        (START, False),
        (START + 2 * MINUTE, True),
    ]
    assert {command.valid_until - command.time for command in own} == {MINUTE}


def test_a_fast_clock_stretches_the_lease():
    bench = Bench(peaks(), speed=600)
    command = bench.follow().commands[0]
    assert command.valid_until - command.time == HOUR
    bench.run(HOUR)
    assert len(bench.commands) == 3 * 7


def test_starts_are_staggered_and_valves_open_first():
    bench = Bench(peaks(valve={"Rising": {}}))
    assert bench.follow(P1=1, P2=1, Booster=1, Rising=1).next_at == START + 5 * SECOND
    bench.run(MINUTE, SECOND)
    assert [(link, (time - START).seconds) for link, time in bench.starts] == [
        ("Rising", 0),
        ("P1", 5),
        ("P2", 10),
        ("Booster", 15),
    ]
    assert bench.command("Rising").kind == "valve"


def test_commands_carry_the_speed():
    bench = Bench(peaks(pump={"P1": {"min_speed": 0.8}}))
    bench.follow(P1={0: 0.9, 5: 0.95})
    bench.run(6 * MINUTE)
    assert [command.speed for command in bench.commands if command.link == "P1" and command.changed] == [0.9, 0.95]


def test_the_whole_ladder():
    bench = Bench(peaks(control={"horizon": "2h"}))
    bench.follow(P1=1)
    assert bench.status.rung == "plan"
    bench.fail()
    assert (bench.status.rung, bench.order_of("P1")) == ("last_plan", (True, "plan"))
    assert "the solver crashed" in bench.active["plan_failed"].message
    bench.run(48 * HOUR, 2 * MINUTE - SECOND)
    assert (bench.status.rung, bench.command("P1").source) == ("rules", "fallback")
    assert bench.lowest_m["Low"] > 1 and bench.highest_m["Low"] < 4.85
    assert bench.lowest_m["High"] == pytest.approx(1.5, abs=0.05), "the file's own trigger"
    bench.silent = {"Low", "High"}
    bench.run(2 * HOUR)
    assert bench.command("P1"), "estimates stand in"
    bench.run(35 * MINUTE)
    assert (bench.status.rung, bench.status.supply) == ("local", "unknown")
    assert not any(map(bench.command, bench.site.links))
    bench.silent = set()
    assert bench.run(MINUTE).replan
    bench.follow()
    assert (bench.status.rung, bench.faults) == ("plan", set())
    assert [bench.raised(key) for key in ("plan_failed", "level_lost.Low", "level_rules")] == [1, 1, 2]


def test_level_rules_take_over_from_a_first_solve_that_never_answers():
    bench = Bench(peaks())
    bench.report()
    bench.tick()
    bench.problem()
    bench.run(MINUTE)
    assert not bench.commands
    bench.run(MINUTE)
    assert bench.order_of("P1") == (True, "fallback")
    assert bench.run(10 * MINUTE).replan


def test_a_plan_that_epanet_could_not_replay_is_not_used():
    bench = Bench(peaks())
    bench.follow(P1=1)
    outcome = bench.outcome(P2=1)
    broken = replace(outcome.plan, violations=(Violation("hydraulics", "", 60, 1, "EPANET stopped early"),))
    bench.core.activate_plan("bad", replace(outcome, plan=broken), bench.now)
    bench.tick()
    assert (bench.core.plan.id, bench.status.rung) == ("plan1", "last_plan")


def test_the_timer_and_a_straying_level_ask_for_a_plan():
    bench = Bench(peaks())
    bench.follow(P1=1)
    assert bench.run(14 * MINUTE).replan is None
    bench.take(CycleDue())
    assert bench.tick().replan == "the timer"
    bench.follow(P1=1)
    bench.leak_lps["High"] = 8
    assert bench.run(10 * MINUTE).replan is None
    assert bench.run(10 * MINUTE).replan == "tank High strayed from the plan"


@pytest.mark.parametrize(("headroom_m", "is_early"), [(0.03, True), (0.5, False), (-0.5, False)])
def test_a_smaller_stray_asks_for_a_plan_where_it_uses_up_the_headroom_for_high_demand(headroom_m, is_early):
    bench = Bench(peaks())
    bench.report()
    outcome = bench.outcome(P1=1)
    times_s, levels_m = outcome.plan.trajectory.times_s, outcome.plan.trajectory.levels_m["High"]
    floor_m = StepSeries.constant(np.interp(2.25 * 3600, times_s, levels_m) - headroom_m)
    plan = replace(outcome.plan, high_demand_floors_m={"High": floor_m})
    bench.core.activate_plan("a", replace(outcome, plan=plan), bench.now)
    bench.leak_lps["High"] = 8
    assert bench.run(10 * MINUTE).replan == ("tank High is nearing a limit" if is_early else None)


def test_starts_and_run_times_carry_across_plans_and_restarts():
    bench = Bench(peaks(all_pumps={"max_starts": 2, "min_run": "20m", "min_rest": "15m"}))
    bench.follow(P1={0: 1, 20: 0, 35: 1})
    bench.run(40 * MINUTE)
    bench.restart()
    history = bench.problem().links["P1"].history
    assert (history.on, history.since_s, history.starts_s) == (True, -300, (-2400, -300))
    assert history.run_hours == pytest.approx(25 / 60)
    outcome = bench.outcome(P1={0: 0, 40: 1})  # as from a planner that had forgotten them
    bench.core.activate_plan("forgetful", replace(outcome, plan=replace(outcome.plan, violations=())), bench.now)
    bench.run(14 * MINUTE)
    assert bench.command("P1").on and "not yet run for 20 min" in bench.command("P1").reason
    bench.run(HOUR)
    assert not bench.command("P1").on and "2 starts" in bench.command("P1").reason


@pytest.mark.parametrize(("level_m", "starts"), [(2.5, False), (1.15, True)])
def test_a_plan_may_break_a_start_limit_only_for_a_tank_near_its_reserve(level_m, starts):
    bench = Bench(peaks(all_pumps={"max_starts": 0}), Low=level_m)
    bench.follow(P1={0: 0, 5: 1})
    assert "max_starts" in {found.limit for found in bench.core.plan.plan.violations}
    bench.run(6 * MINUTE)
    assert bench.order_of("P1") == (starts, "plan")


def test_a_slow_solve_is_held_to_what_happens_meanwhile():
    bench = Bench(peaks())
    bench.follow()
    outcome = bench.outcome(P1={0: 0, 12: 1})
    bench.run(5 * MINUTE)
    bench.core.activate_plan("slow", outcome, bench.now)
    bench.run(4 * MINUTE)
    forced = bench.problem().links["P1"].forced
    assert [(window.from_s, window.until_s, window.setting) for window in forced] == [(0, 180, 0), (180, 300, 1)]


def test_a_restart_carries_on_with_the_plan_and_a_higher_seq():
    bench = Bench(peaks())
    bench.follow(P1=1, Booster=1)
    bench.run(5 * MINUTE)
    before = bench.commands[-1].seq
    bench.restart(away=20 * SECOND)
    commands = bench.tick().commands
    assert {(command.link, command.on) for command in commands} == {("P1", True), ("P2", False), ("Booster", True)}
    assert all(command.seq > before and command.plan_id == "plan1" for command in commands)
    bench.core = Controller(bench.site, bench.now)
    bench.now += SECOND
    assert bench.follow().commands[0].seq > commands[-1].seq, "even with nothing saved"


def test_unreadable_state_is_announced_and_the_rest_kept():
    bench = Bench(peaks())
    bench.override("P1", "on")
    bench.saved = {"plan": {"version": 1, "value": {"id": 3}}, "feeds": {"version": 99}, "learnt": None}
    bench.restart()
    bench.tick()
    assert "feeds, learnt, plan" in bench.active["saved_state"].message
    assert bench.order_of("P1") == (True, "override")


def test_a_reload_applies_new_limits_and_drops_a_plan_in_flight():
    bench = Bench(peaks())
    bench.follow(P1=1)
    late = bench.outcome(P2=1)
    bench.core = bench.core.reloaded(peaks(tank={"High": {"reserve": "70%"}}), bench.now)
    bench.core.activate_plan("late", late, bench.now)
    assert bench.run(MINUTE).replan
    assert (bench.core.plan.id, bench.order_of("Booster")) == ("plan1", (True, "fallback"))


@pytest.mark.parametrize("jump", [-3 * HOUR, 48 * HOUR])
def test_a_clock_that_jumps_and_is_put_right(jump):
    bench = Bench(peaks())
    bench.follow(P1=1)
    bench.override("P2", "off", 2 * HOUR)
    bench.run(20 * MINUTE)
    bench.problem()
    bench.follow(P1=1)
    for step in (jump, -jump):
        bench.now += step
        bench.report()
        tick = bench.tick()
        assert tick.replan and "clock_jump" in bench.active
        assert {command.valid_until for command in tick.commands} == {bench.now + MINUTE}
        assert {tank.quality for tank in bench.status.tanks.values()} == {"good"}
        bench.run(MINUTE)
    assert (bench.order_of("P1"), bench.order_of("P2")) == ((True, "plan"), (False, "override"))
    assert all(earlier.seq < later.seq for earlier, later in pairwise(bench.commands))


def test_a_pump_that_does_not_start_is_planned_without_and_tried_again():
    bench = Bench(peaks())
    bench.deaf = {"P1"}
    bench.follow(P1=1)
    bench.run(MINUTE)
    assert not bench.faults
    assert bench.run(2 * MINUTE).replan
    assert "did not run within 2 min" in bench.active["disobeys.P1"].message
    (window,) = bench.problem().links["P1"].forced
    assert (window.until_s, window.setting) == (86400, 0)
    bench.follow(P2=1)
    bench.run(40 * MINUTE)
    assert (bench.command("P1").on, bench.raised("disobeys.P1")) == (False, 1)
    bench.deaf = set()
    bench.run(30 * MINUTE)
    assert "disobeys.P1" not in bench.active
    assert not bench.problem().links["P1"].forced


def test_a_pump_that_does_not_stop_is_planned_as_running():
    bench = Bench(peaks())
    bench.follow(P1={0: 1, 15: 0})
    bench.deaf = {"P1"}
    bench.run(20 * MINUTE)
    assert bench.problem().links["P1"].forced[-1].setting == 1
    bench.follow(P1=1)
    bench.run(5 * MINUTE)
    assert "did not stop" in bench.active["disobeys.P1"].message
    assert not bench.command("P1").on


@pytest.mark.parametrize("cause", ["its feed is dead", "the broker is down"])
def test_a_silent_pump_is_not_blamed(cause):
    bench = Bench(peaks())
    bench.take(LinkReading("P1", on=False))
    if cause == "the broker is down":
        bench.silent = {"P1"}
        bench.take(ServiceFault("broker", "It is away."))
    bench.follow(P1={0: 0, 5: 1})
    bench.silent = {"P1"}
    bench.run(65 * MINUTE)
    assert bench.faults == {"broker" if cause == "the broker is down" else "state_stale.P1"}


def test_the_core_loads_no_solver():
    code = "import sys, controller.control.core; sys.exit(bool({'pyomo', 'casadi', 'highspy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


REDRAWN = TEXT.replace("Twin peaks", "A new title").replace("[END]", "; a note\n[COORDINATES]\nLow 1 2\n[END]")


@pytest.mark.parametrize(
    ("text", "tables"),
    [
        (TEXT, {}),
        (REDRAWN, {}),
        (TEXT, {"currency": "EUR", "mqtt": {"username": "new"}, "pump": {"P1": {"max_starts": 8}}}),
        (TEXT, {"tank": {"Low": {"level": {"topic": "rtu/1"}}}}),
    ],
)
def test_a_reload_that_changes_nothing_for_control_keeps_the_plan_the_guard_and_a_solve(text, tables):
    bench = Bench(peaks(), High=0.7)
    bench.follow(P1=1)
    bench.run(5 * MINUTE)
    bench.follow(P1=1)
    bench.run(25 * MINUTE)
    late, sent = bench.outcome(P1=1, Booster=1), len(bench.commands)
    site = default_site(parse_network(text, "peaks.inp"), tables)
    bench.core = bench.core.reloaded(site, bench.now)
    bench.take(SiteData())
    assert bench.tick().replan is None and bench.core.site is site
    assert bench.core.plan.id == "plan2" and not any(command.changed for command in bench.commands[sent:])
    bench.core.activate_plan("late", late, bench.now)
    bench.restart(site)
    assert bench.core.plan.id == "late"


def test_a_reload_of_other_hydraulics_drops_the_plan():
    bench = Bench(peaks())
    bench.follow(P1=1)
    site = default_site(parse_network(TEXT.replace("Big 25 42", "Big 20 42"), "peaks.inp"))
    assert bench.core.reloaded(site, bench.now).plan is None
