import math
from datetime import timedelta

import pytest

from controller.control.inputs import FlowReading, LevelReading, LinkReading
from controller.errors import InputError
from tests.support.core_bench import HOUR, MINUTE, START, Bench
from tests.support.twin_peaks import peaks


def running(**tables):
    bench = Bench(peaks(**tables))
    bench.follow(P1=1)
    bench.run(5 * MINUTE)
    return bench


@pytest.mark.parametrize("shown", [math.nan, math.inf, -3.0, 99.0, 0.0, 4.9])
def test_a_moments_nonsense_is_announced_and_moves_nothing(shown):
    bench = running()
    bench.shown_m["Low"] = shown
    assert bench.run(2 * MINUTE).replan is None
    assert bench.faults == {"level_faulty.Low"}
    assert bench.status.tanks["Low"].level_m == pytest.approx(bench.levels_m["Low"], abs=0.01)
    bench.shown_m.clear()
    bench.run(2 * MINUTE)
    assert not bench.faults and bench.raised("level_faulty.Low") == 1
    assert {command.source for command in bench.commands} == {"plan"}


def test_a_jump_that_stands_is_believed():
    bench = running()
    bench.levels_m["High"] = 0.5
    assert bench.run(5 * MINUTE).replan
    assert bench.order_of("Booster") == (True, "fallback")


def test_a_lone_reading_that_nothing_contradicts_is_believed():
    bench = Bench(peaks())
    bench.follow()
    bench.silent = {"Low", "High"}
    bench.run(MINUTE)
    bench.take(LevelReading("Low", 4.0))
    bench.run(timedelta(seconds=6), timedelta(seconds=1))
    assert bench.status.tanks["Low"].reading_m == 4.0


def test_a_frozen_sensor_gives_way_to_the_model():
    bench = running()
    bench.shown_m["Low"] = bench.levels_m["Low"]
    bench.run(90 * MINUTE)
    assert "frozen" in bench.active["level_faulty.Low"].message
    tank = bench.status.tanks["Low"]
    assert (tank.quality, tank.level_m) == ("estimated", pytest.approx(bench.levels_m["Low"], abs=0.05))
    bench.shown_m.clear()
    bench.run(2 * MINUTE)
    assert not bench.faults


def test_one_lost_sensor_hands_back_only_its_own_pumps():
    bench = running()
    bench.silent = {"High"}
    bench.run(HOUR)
    assert "level_stale.High" in bench.active
    assert bench.status.tanks["High"].level_m == pytest.approx(bench.levels_m["High"], abs=0.01)
    bench.run(95 * MINUTE)
    assert (bench.order_of("Booster"), bench.order_of("P1")) == (None, (True, "plan"))
    assert "Booster" in bench.active["level_lost.High"].message
    assert list(bench.problem().links) == ["P1", "P2"]


def test_the_first_plan_does_not_wait_for_ever_for_a_dead_sensor():
    bench = Bench(peaks())
    bench.silent = {"High"}
    assert bench.run(3 * MINUTE).replan
    bench.follow(P1=1)
    assert (bench.order_of("Booster"), bench.order_of("P1")) == (None, (True, "plan"))
    assert bench.faults == {"level_lost.High"}


def test_a_sensor_that_reports_on_change_is_not_taken_for_dead():
    bench = running(tank={"High": {"max_age": "12h", "deadband": "30cm"}})
    bench.silent, last_m = {"High"}, bench.levels_m["High"]
    bench.run(2 * HOUR)
    assert last_m - bench.levels_m["High"] < 0.3, "so the sensor has had nothing to report"
    tank = bench.status.tanks["High"]
    assert (tank.quality, tank.level_m) == ("good", pytest.approx(bench.levels_m["High"], abs=0.02))
    assert not bench.faults


def test_a_sensor_that_reports_on_change_is_dead_once_the_level_must_have_moved():
    bench = running(tank={"High": {"max_age": "7d", "deadband": "5cm"}})
    bench.silent = {"High"}
    bench.run(3 * HOUR)
    assert bench.faults == {"level_faulty.High"}
    tank = bench.status.tanks["High"]
    assert (tank.quality, tank.level_m) == ("estimated", pytest.approx(bench.levels_m["High"], abs=0.03))


def test_a_retained_value_and_a_restart_do_not_make_a_dead_feed_fresh():
    bench = Bench(peaks())
    bench.take(LevelReading("Low", 2.5, retained=True))
    assert bench.status.tanks["Low"].quality == "good"
    bench.restart(away=3 * HOUR)
    bench.take(LevelReading("Low", 2.5, retained=True))
    assert bench.status.tanks["Low"].quality == "lost"


def test_readings_are_placed_by_their_own_time():
    bench = running()
    before = bench.status.tanks["Low"].reading_m
    bench.take(LevelReading("Low", before - 0.1, time=START))
    bench.take(LinkReading("P1", on=False, time=START))
    bench.take(LevelReading("Low", before + 0.1, time=bench.now + HOUR))
    bench.tick()
    assert (bench.status.tanks["Low"].reading_m, bench.status.links["P1"].reported_on) == (before, True)
    assert "ahead" in bench.active["level_faulty.Low"].message


def test_a_flow_meter_goes_stale():
    bench = running(flow_meter={"town": {"zone": "Low", "max_age": "10m"}})
    bench.take(FlowReading("town", 7.0))
    bench.run(11 * MINUTE)
    assert "flow_stale.town" in bench.active
    assert [flow for _, flow in bench.core.plan_request(bench.now).log.metered_lps["town"]] == [7.0]


@pytest.mark.parametrize("news", [LevelReading("low", 1), LinkReading("p1", on=True), FlowReading("town", 1)])
def test_an_unknown_id_is_refused(news):
    with pytest.raises(InputError, match="There is no"):
        Bench(peaks()).take(news)
