"""Tanks that are out of service."""

import pytest

from controller.control.inputs import ModeOrder
from controller.mpc.step import mpc_step
from controller.network.inp.reader import parse_network
from controller.site.loader import default_site
from tests.support.core_bench import HOUR, MINUTE, START, Bench
from tests.support.twin_peaks import TEXT, peaks

QUICK = {"control": {"time_limit": "1s"}}
TWO_CELLS = TEXT.replace("High 80 2 0 4 7 0", "High 80 2 0 4 7 0\nCell 80 2 0 4 7 0").replace(
    "[PUMPS]", "Fork Cell Ridge 300 150 120\nSpur Lift Cell 600 150 120\n[PUMPS]"
)


def two_cells():
    return Bench(default_site(parse_network(TWO_CELLS, "cells.inp"), QUICK))


def plan_of(bench):
    bench.report()
    outcome = mpc_step(bench.core.plan_request(bench.now))
    bench.core.activate_plan("real", outcome, bench.now)
    return outcome


@pytest.mark.parametrize(("cleaned", "other"), [("Cell", "High"), ("High", "Cell")])
def test_a_drained_tank_raises_nothing_and_its_pump_keeps_the_other_in_its_limits(cleaned, other):
    bench = two_cells()
    ack = bench.tank_order(cleaned, "isolate", until=START + 30 * HOUR)
    assert ack.accepted and "Warning" not in ack.message
    bench.shown_m[cleaned] = 0.0
    outcome = plan_of(bench)
    levels_m = outcome.plan.trajectory.levels_m
    assert outcome.plan.feasible and len(set(levels_m[cleaned])) == 1 and len(set(levels_m[other])) > 1
    bench.restart()
    bench.run(20 * MINUTE)
    status = bench.status
    assert (status.alarms, status.supply, bench.command("Booster").source) == ((), "safe", "plan")
    assert [name for name, tank in status.tanks.items() if not tank.in_service] == [cleaned]
    assert "Released" in bench.tank_order(cleaned, "release").message
    assert bench.run(2 * MINUTE).replan
    assert f"tank_empty.{cleaned}" in bench.active and not bench.status.outages


def test_a_booking_is_planned_for_and_leaves_the_tank_in_service_until_then():
    bench = two_cells()
    assert bench.tank_order("Cell", "isolate", start=START + 8 * HOUR, until=START + 16 * HOUR).accepted
    outcome = plan_of(bench)
    assert outcome.problem.conditions.isolated == {"Cell": ((8 * 3600, 16 * 3600),)} and outcome.plan.feasible
    assert bench.status.tanks["Cell"].in_service and bench.status.outages[0].booked


def test_customers_with_no_other_tank_get_a_pump_at_once_and_in_every_plan():
    bench = Bench(peaks(**QUICK))
    bench.follow(P1=1)
    bench.run(15 * MINUTE)
    assert (
        "Booster has to run without a break" in bench.tank_order("High", "isolate", until=bench.now + 6 * HOUR).message
    )
    bench.tick()
    assert bench.command("Booster").on
    assert plan_of(bench).plan.schedule["Booster"].sample(range(0, 6 * 3600, 60)).all()


@pytest.mark.parametrize(
    ("tank", "fields", "words"),
    [
        ("Hihg", {"until": START + HOUR}, "Did you mean 'High'?"),
        ("High", {}, "Say when"),
        ("High", {"until": START - HOUR}, "expired"),
        ("High", {"until": START + HOUR, "retained": True}, "retained"),
    ],
)
def test_a_bad_order_changes_nothing(tank, fields, words):
    bench = Bench(peaks())
    ack = bench.tank_order(tank, "isolate", **fields)
    assert not ack.accepted and words in ack.message and not bench.status.outages


@pytest.mark.parametrize("drained", [True, False])
def test_a_tank_has_its_limits_again_once_it_returns(drained):
    bench = Bench(peaks(**QUICK), High=3.0)
    bench.tank_order("High", "isolate", until=START + 2 * HOUR)
    bench.tick()
    bench.shown_m["High"] = 0.0 if drained else 3.0
    trajectory = plan_of(bench).plan.trajectory
    levels_m = dict(zip(trajectory.times_s, trajectory.levels_m["High"], strict=True))
    later_m = [level_m for time_s, level_m in levels_m.items() if time_s >= 5 * 3600]
    assert levels_m[0] == pytest.approx(bench.shown_m["High"], abs=0.01) and 0.8 < min(later_m) < max(later_m) < 3.9


@pytest.mark.parametrize("cause", ["override", "mode", "trip"])
def test_customers_with_no_tank_and_no_sure_pump_are_a_critical_alarm(cause):
    bench = Bench(peaks())
    bench.follow(P1=1, Booster=1)
    bench.tank_order("High", "isolate", until=START + 6 * HOUR)
    bench.run(15 * MINUTE)
    assert "no_storage.High" not in bench.active and "no water" not in bench.override("P2", "off").message
    if cause == "override":
        assert "customers have no water" in bench.override("Booster", "off").message
    elif cause == "mode":
        assert "by hand" in bench.core.order(ModeOrder("m", "advisory"), bench.now).message
    else:
        bench.shown, bench.settings["Booster"] = {"Booster": {"available": False}}, 0.0
    bench.run(2 * MINUTE)
    assert (bench.active["no_storage.High"].severity, bench.status.supply) == ("critical", "at_risk")
