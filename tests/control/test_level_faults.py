"""Transmitters that stick, drift and step, and the float switches that check them."""

import random

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from controller.control.inputs import FloatSwitchReading, FlowReading, LevelReading
from controller.mpc.step import mpc_step
from tests.support.core_bench import HOUR, MINUTE, START, Bench
from tests.support.twin_peaks import peaks

FEW = settings(max_examples=10, phases=[Phase.generate])
TANKS = {"Low": 5.0, "High": 4.0}
FILLERS = {"Low": "P1", "High": "Booster"}


def on_rules(metered=True, **tables):
    """The town under level rules, with PLCs that have level switches of their own."""
    bench = Bench(peaks(**tables), speed=120)
    bench.is_metered, bench.local = metered, {"P1": ("Low", 2.5, 4.5), "Booster": ("High", 1.5, 3.5)}
    bench.fail()
    return bench


def level_alarms(bench):
    kinds = ("level_faulty", "level_disagrees", "level_stepped", "float", "flow", "no_delivery")
    return {alarm.key for alarm in bench.alarms if alarm.kind.startswith(kinds)}


def assert_within_limits(bench, least=0.1):
    for tank, depth_m in TANKS.items():
        assert least * depth_m < bench.lowest_m[tank] and bench.highest_m[tank] < 0.998 * depth_m, tank


@FEW
@given(st.sampled_from(list(TANKS)), st.integers(1, 20), st.sampled_from([0, 0.001, 0.01, 0.05]))
def test_a_stuck_level_is_named_and_its_tank_kept_between_its_limits(tank, hours, flicker_m):
    bench, rng = on_rules(), random.Random(hours)
    bench.run(hours * HOUR, 2 * MINUTE)
    stuck_m = bench.levels_m[tank]
    bench.run_showing(tank, lambda *_: stuck_m + rng.uniform(-flicker_m, flicker_m), 12 * HOUR)
    assert f"level_faulty.{tank}" in bench.active
    assert {key.partition(".")[2] for key in level_alarms(bench)} == {tank}
    assert_within_limits(bench, least=0.18)
    assert bench.command(FILLERS[tank]) is None


def test_a_stuck_level_stays_out_of_use_across_a_restart_until_it_moves():
    bench = on_rules()
    bench.run_showing("High", lambda _, hours: 2 + 0.001 * (round(30 * hours) % 2), 4 * HOUR)
    bench.restart()
    bench.run(10 * MINUTE)
    assert "frozen" in bench.active["level_faulty.High"].message
    assert not bench.tank_order("High", "accept").accepted
    assert list(bench.core.plan_request(bench.now).retracted) == ["High"]
    bench.distort.clear()
    bench.run(40 * MINUTE)
    assert bench.status.tanks["High"].quality == "good" and "level_faulty.High" not in bench.active


@pytest.mark.parametrize("is_frozen", [True, False])
def test_a_frozen_level_is_found_where_its_pump_sends_no_state(is_frozen):
    bench = on_rules(pump={"Booster": {"control": "local"}})
    bench.silent = {"Booster"}
    bench.run_showing("High", lambda level_m, _: 2.0 if is_frozen else level_m, 12 * HOUR)
    assert level_alarms(bench) == ({"level_faulty.High"} if is_frozen else set())
    assert bench.status.tanks["High"].quality == ("lost" if is_frozen else "good")


@pytest.mark.parametrize(("tank", "m_an_hour"), [("High", 0.15), ("High", -0.15), ("Low", 0.2), ("Low", -0.2)])
def test_a_drifting_level_is_named_and_its_pumps_handed_back(tank, m_an_hour):
    bench = on_rules()
    bench.run(24 * HOUR, 2 * MINUTE)
    bench.run_showing(tank, lambda level_m, hours: level_m + m_an_hour * hours, 14 * HOUR)
    assert ("higher" if m_an_hour > 0 else "lower") in bench.active[f"level_disagrees.{tank}"].message
    assert {key.partition(".")[2] for key in level_alarms(bench)} == {tank}
    assert_within_limits(bench)
    (other,) = TANKS.keys() - {tank}
    assert bench.status.tanks[tank].quality == "lost" and bench.command(FILLERS[other])
    bench.restart()
    bench.run(10 * MINUTE)
    assert f"level_disagrees.{tank}" in bench.active


def with_district_meter(meter_lps, drift_m_an_hour=0.0, leak_lps=0.0):
    bench = on_rules(flow_meter={"ridge": {"junctions": ["Ridge"]}})
    pattern = bench.site.network.patterns["Day"]
    for minute in range(0, 36 * 60, 2):
        hours = max(minute / 60 - 14, 0)
        bench.distort["High"] = lambda level_m, hours=hours: level_m + drift_m_an_hour * hours
        bench.leak_lps["High"] = leak_lps * bool(hours)
        true_lps = 3 * pattern[minute // 60 % 24] + bench.leak_lps["High"]
        bench.take(FlowReading("ridge", meter_lps(true_lps) if hours else true_lps))
        bench.run(2 * MINUTE, 2 * MINUTE)
    return level_alarms(bench)


def test_a_district_meter_tells_a_slow_drift_from_a_change_in_demand():
    assert with_district_meter(float, drift_m_an_hour=0.04) == {"level_disagrees.High"}
    assert with_district_meter(float, leak_lps=1.5) == set()


def test_a_wrong_district_meter_is_blamed_and_not_the_level():
    assert with_district_meter(lambda true_lps: 1.8 * true_lps) == {"flow_disagrees.High"}


@pytest.mark.parametrize("metered", [True, False])
def test_noise_and_a_model_that_is_out_raise_nothing(metered):
    bench, rng = on_rules(metered), random.Random(1)
    bench.leak_lps = {"Low": 1.5, "High": -0.3}
    bench.distort = dict.fromkeys(TANKS, lambda level_m: level_m + rng.gauss(0, 0.02))
    bench.run(72 * HOUR, 2 * MINUTE)
    assert not level_alarms(bench)


def test_a_true_change_in_demand_is_used_again_once_an_operator_accepts_the_level():
    bench = on_rules()
    bench.run(24 * HOUR, 2 * MINUTE)
    bench.leak_lps["High"] = 2
    bench.run(12 * HOUR, 2 * MINUTE)
    assert "level_disagrees.High" in bench.active and bench.status.tanks["High"].doubted
    assert "not in doubt" in bench.tank_order("Low", "accept").message
    assert "accepted as right" in bench.tank_order("High", "accept").message
    bench.run(24 * HOUR, 2 * MINUTE)
    assert bench.raised("level_disagrees.High") == 1 and bench.command("Booster")


def test_a_loss_that_has_ended_clears_by_itself():
    bench = on_rules()
    bench.run(24 * HOUR, 2 * MINUTE)
    bench.leak_lps["High"] = 3
    bench.run(6 * HOUR, 2 * MINUTE)
    assert "level_disagrees.High" in bench.active
    bench.leak_lps.clear()
    bench.run(14 * HOUR, 2 * MINUTE)
    assert "level_disagrees.High" not in bench.active and bench.command("Booster")


@pytest.mark.parametrize("step_m", [0.7, -0.7])
def test_control_allows_for_a_step_until_it_is_accepted(step_m):
    bench = on_rules(control={"time_limit": "0.3s"})
    usual = bench.problem().tanks
    bench.run(3 * HOUR, 2 * MINUTE)
    bench.run_showing("High", lambda level_m, _: level_m + step_m, 3 * HOUR)
    assert level_alarms(bench) - {"level_faulty.High"} == {"level_stepped.High"}
    tanks = bench.problem().tanks
    assert tanks["Low"] == usual["Low"]
    assert tanks["High"].reserve_m.at(0) - usual["High"].reserve_m.at(0) == pytest.approx(max(step_m, 0), abs=0.05)
    assert tanks["High"].top_m - usual["High"].top_m == pytest.approx(min(step_m, 0), abs=0.05)
    assert not mpc_step(bench.core.plan_request(bench.now)).estimate.bursts
    assert bench.tank_order("High", "accept").accepted
    bench.tick()
    assert "level_stepped.High" not in bench.active and bench.problem().tanks == usual


@pytest.mark.parametrize(("tank", "error_m"), [("High", 1.6), ("High", -1.2), ("Low", 2.4), ("Low", -1.5)])
def test_float_switches_catch_a_reading_that_was_wrong_from_the_start(tank, error_m):
    bench = Bench(peaks(), speed=120, **{tank: 1.8})
    bench.floats_m = {name: (0.15 * depth_m, 0.98 * depth_m) for name, depth_m in TANKS.items()}
    bench.distort[tank] = lambda level_m: level_m + error_m
    bench.local = {"P1": ("Low", 2.5, 4.5), "Booster": ("High", 1.5, 3.5)}
    bench.follow(**{link: int(error_m < 0 or name != tank) for name, link in FILLERS.items()})
    bench.run(20 * HOUR)
    assert "float switch" in bench.active[f"level_disagrees.{tank}"].message
    assert bench.raised(f"float_{'low' if error_m > 0 else 'high'}.{tank}") == 1
    assert_within_limits(bench, least=0.13)


def test_a_low_switch_starts_a_pump_whose_tank_has_no_level():
    bench = Bench(peaks(), High=0.7)
    bench.silent, bench.floats_m = {"High"}, {"High": (0.6, 3.95)}
    bench.run(3 * MINUTE)
    bench.follow(P1=1)
    assert bench.command("Booster") is None
    bench.run(HOUR)
    assert "low float switch" in bench.command("Booster").reason and bench.command("Booster").on
    bench.run(2 * HOUR)
    assert bench.command("Booster") is None and bench.lowest_m["High"] > 0.58


def test_plans_keep_above_a_low_switch_that_proves_to_be_above_the_reserve():
    bench = Bench(peaks(), High=1.2)
    bench.floats_m = {"High": (1.1, 3.95)}
    bench.follow(P1=1)
    bench.run(2 * HOUR)
    assert level_alarms(bench) == {"float_low.High"}
    tanks = bench.problem().tanks
    assert (tanks["High"].reserve_m.at(0), tanks["Low"].reserve_m.at(0)) == pytest.approx((1.22, 1.1), abs=0.02)


@pytest.mark.parametrize("stuck", [{"low": True}, {"high": True}])
def test_a_stuck_float_is_ignored_once_the_level_has_left_it(stuck):
    bench = on_rules()
    bench.take(FloatSwitchReading("High", low=False, high=False))
    bench.run(10 * MINUTE)
    bench.take(FloatSwitchReading("High", **stuck))
    bench.run(12 * HOUR, 2 * MINUTE)
    assert bench.faults - {"plan_failed", "level_rules"} == {"float_faulty.High"}
    assert_within_limits(bench, least=0.2)
    bench.take(FloatSwitchReading("High", low=False, high=False))
    bench.tick()
    assert "float_faulty.High" not in bench.active


def test_a_raw_value_that_the_decoder_rejects_moves_nothing():
    bench = on_rules()
    bench.take(LevelReading("High", float("nan"), fault="its raw value of 0 is outside raw_range, 4 to 20"))
    bench.tick()
    assert "raw_range" in bench.active["level_faulty.High"].message
    assert bench.status.tanks["High"].reading_m == 2.0 and bench.now == START


def test_a_stuck_level_is_found_while_a_pump_that_draws_on_it_is_unknown():
    bench = Bench(peaks(pump={"Booster": {"control": "local"}}), Low=4.0)
    bench.silent = {"Booster"}
    bench.follow()
    bench.run_showing("Low", lambda *_: 4.0, 4 * HOUR)
    assert level_alarms(bench) == {"level_faulty.Low"} and bench.command("P1") is None


def test_a_switch_is_still_heard_after_the_clock_is_set_back():
    bench = on_rules()
    bench.take(FloatSwitchReading("High", low=False))
    bench.now -= 3 * HOUR
    bench.take(FloatSwitchReading("High", low=True))
    bench.tick()
    assert "float_low.High" in bench.active
