"""Levels, demand factors and flow factors, against a town run in EPANET."""

import json
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

from controller.estimation.estimator import estimate
from controller.estimation.interface import EstimationInput
from controller.estimation.measurement_log import MeasurementLog, MeasurementRecorder
from controller.network.conditions import PatternClock
from controller.network.inp.reader import parse_network
from tests.support.recorded_town import START, TOWN, TOWN_TEXT, Run, at, noisy

WORN = {"P1": 0.88, "P2": 0.88}


def errors_m(run, tank, first_hour=0):
    return np.array([e.levels_m[tank] - run.level_m(tank, hour) for hour, e in enumerate(run.estimates)])[first_hour:]


def test_exact_sensors_and_an_exact_model_change_nothing():
    run = Run(24)
    last = run.until(24)
    assert max(np.abs(errors_m(run, tank)).max() for tank in TOWN.tanks) < 0.001
    assert not any(e.demands or e.flow_factors or e.bursts or e.notices for e in run.estimates)
    assert last.demand_source == "patterns"
    assert last.total.error < 0.005
    assert max(last.extra_reserve_m.values()) <= 0.005


def test_a_single_first_reading_is_the_start_level():
    recorder = MeasurementRecorder()
    recorder.level("Low", START, 1.23)
    first = estimate(
        EstimationInput(TOWN, PatternClock(START, "UTC"), 86400, recorder.log(START), trusted_m={"Low": (START, 1.23)})
    )
    assert first.levels_m["Low"] == pytest.approx(1.23)
    assert first.level_sd_m["Low"] < 0.02 < 1 < first.level_sd_m["High"]
    assert not first.demands


def test_noise_is_filtered_out():
    run = Run(16)
    run.until(16, sensor=noisy(0.05))
    assert max(errors_m(run, tank, 1).std() for tank in TOWN.tanks) < 0.025


def test_wear_is_told_from_demand():
    run = Run(48, demand=lambda zone, hours, lps: lps * (1.2 if zone == "High" else 1), flow_factors=WORN)
    last = run.until(48, every=3, sensor=noisy(0.02))
    assert last.flow_factors["P1"] == last.flow_factors["P2"] == pytest.approx(0.88, abs=0.015)
    assert last.flow_factors.get("Booster", 1) == pytest.approx(1, abs=0.02)
    assert last.demand_factors == pytest.approx({"Low": 1, "High": 1.2}, abs=0.04)


def test_measured_pump_flows_give_wear_without_levels():
    last = Run(8, flow_factors=WORN).until(
        8, sensor=lambda tank, h, m: m if h == 0 else None, signals=("states", "flows")
    )
    assert last.flow_factors["P1"] == pytest.approx(0.88, abs=0.03)


def test_a_lost_sensor_is_carried_by_the_learnt_model():
    run = Run(30, demand=lambda zone, hours, lps: 1.15 * lps, flow_factors=WORN)
    before = run.until(24, every=3)
    after = run.until(30, sensor=lambda tank, hours, level_m: None if tank == "Low" else level_m)
    assert after.levels_m["Low"] == pytest.approx(run.level_m("Low", 30), abs=0.05)
    assert after.level_sd_m["Low"] > 10 * before.level_sd_m["Low"]
    assert after.extra_reserve_m["Low"] > before.extra_reserve_m["Low"]


def test_an_old_reading_is_carried_forward():
    run = Run(4)
    last = run.until(3.25, sensor=lambda tank, hours, level_m: level_m if hours <= 3 else None)
    assert abs(run.level_m("High", 3.25) - run.level_m("High", 3)) > 0.02
    assert last.levels_m["High"] == pytest.approx(run.level_m("High", 3.25), abs=0.003)


@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(lambda hours, level_m: 0.0 if round(hours * 60) % 20 == 0 else level_m, id="spikes"),
        pytest.param(lambda hours, level_m: 2.345, id="frozen"),
    ],
)
def test_faulty_readings_teach_nothing(fault):
    run = Run(12)
    run.until(5.5)
    last = run.until(12, sensor=lambda tank, h, m: fault(h, m) if tank == "Low" else m, trusts=False)
    assert last.levels_m["Low"] == pytest.approx(run.level_m("Low", 12), abs=0.06)
    assert not last.flow_factors
    assert not last.bursts


def test_a_drifting_sensor_is_not_taken_for_wear():
    last = Run(24).until(24, every=3, sensor=lambda tank, hours, level_m: level_m - 0.01 * hours)
    assert all(abs(factor - 1) < 0.03 for factor in last.flow_factors.values())
    assert not last.bursts


def test_a_believed_jump_outranks_the_model():
    run = Run(6)
    last = run.until(6, sensor=lambda tank, hours, level_m: level_m - (hours == 6))
    assert last.levels_m["Low"] == pytest.approx(run.level_m("Low", 6) - 1, abs=0.002)


def test_without_pump_states_levels_hold_and_nothing_false_is_learnt():
    run = Run(18)
    last = run.until(18, signals=())
    assert np.abs(errors_m(run, "Low")).max() < 0.002
    assert last.demand_factors == pytest.approx({"Low": 1, "High": 1}, abs=0.03)
    assert not last.flow_factors
    assert not any(e.bursts for e in run.estimates)


def test_a_tank_that_stands_full_is_not_taken_for_demand():
    gravity = TOWN_TEXT.replace("[PUMPS]", "Feed Spring High 3000 100 120\n[PUMPS]").replace(
        "Well 5", "Well 5\nSpring 130"
    )
    run = Run(12, parse_network(gravity, "spring.inp"))
    last = run.until(12, every=2)
    assert run.level_m("High", 12) > 3.98
    assert last.demand_factors == pytest.approx({"Low": 1, "High": 1}, abs=0.03)
    assert last.zones["High"].hours[-24].forecast_lps == pytest.approx(3 * 1.1, rel=0.02)


def test_a_tapered_tank_balances_by_volume():
    tapered = TOWN_TEXT.replace("5 14 0", "5 14 0 Cone").replace(
        "[CURVES]", "[CURVES]\nCone 0 0\nCone 2.6 200\nCone 5 900"
    )
    last = Run(12, parse_network(tapered, "cone.inp")).until(12, every=2)
    assert not last.demands
    assert not last.flow_factors


def test_a_network_without_tanks_or_pumps_gets_an_estimate():
    text = "[JUNCTIONS]\nA 0 5\n[RESERVOIRS]\nR 50\n[PIPES]\nP R A 10 200 120\n[OPTIONS]\nUnits LPS\n[END]\n"
    found = estimate(
        EstimationInput(parse_network(text, "flat.inp"), PatternClock(START, "UTC"), 86400, MeasurementLog())
    )
    assert found.levels_m == {}
    assert found.total.hours[0].forecast_lps == pytest.approx(5)


@pytest.mark.parametrize("away", [timedelta(), timedelta(days=30), timedelta(days=-2)], ids=str)
def test_wear_is_remembered_across_a_restart_or_a_clock_jump(away):
    run = Run(18, flow_factors=WORN)
    before, now = run.until(18, every=3), at(18) + away
    after = estimate(
        EstimationInput(TOWN, PatternClock(now, "UTC"), 86400, MeasurementLog(), run.learnt, {"Low": (now, 0.7)})
    )
    assert before.flow_factors["P1"] < 0.92
    assert after.flow_factors["P1"] == pytest.approx(before.flow_factors["P1"], abs=0.02)
    assert after.levels_m["Low"] == pytest.approx(0.7, abs=0.002)


def test_learning_starts_again_on_another_network_or_a_damaged_record():
    run = Run(12, flow_factors=WORN)
    assert run.until(12, every=3).flow_factors
    other = parse_network(TOWN_TEXT.replace("Big 25 42", "Big 22 42"), "peaks.inp")
    damaged = {**run.learnt, "belief": {**run.learnt["belief"], "covariance": [[-1.0]]}}
    for network, learnt, words in ((other, run.learnt, "changed"), (TOWN, damaged, "could not be read")):
        found = estimate(EstimationInput(network, PatternClock(at(12), "UTC"), 86400, MeasurementLog(), learnt))
        assert not found.flow_factors
        assert words in found.notices[0]


def test_a_comment_in_the_file_discards_nothing():
    run = Run(12, flow_factors=WORN)
    run.until(12, every=3)
    edited = parse_network(TOWN_TEXT.replace("[PUMPS]", "[PUMPS]\n; overhauled in May"), "peaks.inp")
    found = estimate(EstimationInput(edited, PatternClock(at(12), "UTC"), 86400, MeasurementLog(), run.learnt))
    assert found.flow_factors["P1"] < 0.92
    assert not found.notices


def test_what_an_earlier_release_stored_loads_whole():
    stored = json.loads(Path(__file__).with_name("learnt_before_checkpoints.json").read_text())
    found = estimate(EstimationInput(TOWN, PatternClock(at(12), "UTC"), 86400, MeasurementLog(), stored))
    assert found.flow_factors["P1"] < 0.92
    assert not found.notices
    assert found.learnt["noise"] == stored["noise"]
    for name, zone in stored["zones"].items():
        *settled, _ = zone["demand_lps"].items()  # the last hour is still being fitted
        assert settled
        assert found.learnt["zones"][name]["demand_lps"].items() >= set(settled)


def test_an_altitude_valve_with_a_dead_band_is_not_taken_for_demand():
    fed = TOWN_TEXT.replace("[PUMPS]", "Feed Spring High 3000 100 120\n[PUMPS]").replace("Well 5", "Well 5\nSpring 130")
    fed = fed.replace("High 80 2 ", "High 80 3.5 ")
    valve = "[CONTROLS]\nLINK Feed CLOSED IF NODE High ABOVE 3.99\nLINK Feed OPEN IF NODE High BELOW 3.4\n"
    run = Run(10, parse_network(fed.replace("[CONTROLS]\n", valve), "plant.inp"))
    run.network = parse_network(fed, "model.inp")
    run.until(10)
    assert min(run.level_m("High", hours / 4) for hours in range(8, 40)) < 3.5
    file_lps = [3 * factor for factor in TOWN.patterns["Day"]]
    forecasts_lps = [found.zones["High"].hours[-24].forecast_lps for found in run.estimates]
    assert forecasts_lps == pytest.approx(file_lps[:11], rel=0.25)
