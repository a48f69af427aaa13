"""Hours of a bad signal cannot move what has been learnt far."""

import pytest

from tests.support.recorded_town import Run, noisy

METERS = {"Low": ("Town",), "High": ("Ridge",)}


@pytest.mark.parametrize("scale", [0, 0.3, 3.6, 10])
def test_an_implausible_pump_flow_teaches_nothing(town, scale):
    before = town.factors()
    town.gauge = lambda name, hours, lps: lps * (scale if name == "P1" else 1)
    found = town.until(60, signals=("states", "flows"))
    assert town.factors() == pytest.approx(before, abs=0.01)
    assert found.flow_factors["P1"] == pytest.approx(0.9, abs=0.01)
    assert not any(each.bursts for each in town.estimates)


def test_a_plausible_but_wrong_pump_flow_moves_its_factor_slowly(town):
    before = town.factors()
    town.gauge = lambda name, hours, lps: lps * (0.65 if name == "P1" else 1)
    found = town.until(56, signals=("states", "flows"))
    assert found.flow_factors["P1"] == pytest.approx(before["P1"], abs=0.03)
    assert town.factors()["High"] == pytest.approx(before["High"], abs=0.01)


@pytest.mark.parametrize(("signals", "leeway"), [(("states", "flows"), 0.01), (("states",), 0.05)])
def test_a_pump_that_runs_and_delivers_nothing_moves_little(town, signals, leeway):
    before = town.factors()
    town.claimed = lambda pump, hours, on: on or pump == "P2"
    town.until(54, signals=signals)
    assert town.factors() == pytest.approx(before, abs=leeway)
    assert "flows" not in signals or not any(each.bursts for each in town.estimates)


@pytest.mark.parametrize("sd_m", [0.0, 0.02])
@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(lambda lps: 3.6 * lps, id="cubic metres an hour"),
        pytest.param(lambda lps: 1000 * lps, id="millilitres"),
        pytest.param(lambda lps: lps / 1000, id="cubic metres"),
        pytest.param(lambda lps: 18.0, id="stuck at the peak"),
    ],
)
def test_a_meter_that_the_levels_contradict_is_left_out(town, fault, sd_m):
    healthy, fields = town.branch(), {"signals": ("states", "meters"), "meters": METERS}
    town.gauge = lambda name, hours, lps: fault(lps) if name == "Low" and hours > 49.4 else lps
    for run in (town, healthy):
        run.until(56, sensor=noisy(sd_m), **fields)
    assert not any(each.bursts for each in town.estimates)
    assert town.factors() == pytest.approx(healthy.factors(), abs=0.02)
    assert town.history_lps("Low")[52] == pytest.approx(healthy.history_lps("Low")[52], rel=0.15)
    assert town.history_lps("High") == pytest.approx(healthy.history_lps("High"), rel=0.02)


@pytest.mark.parametrize("signals", [("states", "meters"), ("meters",)])
def test_a_metered_burst_is_found_where_the_levels_agree_or_say_nothing(signals):
    run = Run(34, demand=lambda zone, hours, lps: lps + 10 * (zone == "Low") * (hours >= 30))
    run.until(30, every=3, signals=signals, meters=METERS)
    (burst,) = run.until(33, signals=signals, meters=METERS).bursts
    assert (burst.zone, burst.flow_lps) == ("Low", pytest.approx(10, abs=0.5))


def test_a_wrong_meter_with_no_other_witness_moves_its_factor_slowly(town):
    before = town.factors()
    town.gauge = lambda name, hours, lps: lps * (3.6 if name == "Low" else 1)
    found = town.until(54, signals=("meters",), meters=METERS)
    assert found.demand_factors["Low"] == pytest.approx(before["Low"], abs=0.06)
    assert found.demand_factors["High"] == pytest.approx(before["High"], abs=0.02)


@pytest.mark.parametrize("m_an_hour", [-0.2, 0.2])
def test_a_fast_drift_moves_the_factors_slowly(town, m_an_hour):
    before = town.factors()
    town.until(54, sensor=lambda tank, hours, level_m: level_m + m_an_hour * (hours - 48) * (tank == "Low"))
    assert town.factors() == pytest.approx(before, abs=0.05)


def test_sensor_noise_is_learnt_at_once_and_then_changes_slowly():
    run, wild = Run(18), noisy(0.3)
    run.until(3, sensor=noisy(0.01))
    assert run.learnt["noise"]["Low"]["sd_m"] == pytest.approx(0.01, rel=0.3)
    run.until(12, every=3, sensor=noisy(0.01, 1))
    quiet = noisy(0.01, 2)
    run.until(18, sensor=lambda tank, *reading: (wild if tank == "Low" else quiet)(tank, *reading))
    assert 0.012 < run.learnt["noise"]["Low"]["sd_m"] < 0.02
    assert run.learnt["noise"]["High"]["sd_m"] == pytest.approx(0.01, rel=0.2)


def test_heavy_wear_and_a_large_demand_bias_are_still_learnt():
    worn = {"P1": 0.75, "P2": 0.75}
    run = Run(48, demand=lambda zone, hours, lps: lps * (1.6 if zone == "High" else 1), flow_factors=worn)
    last = run.until(48, every=3, sensor=noisy(0.02))
    assert last.flow_factors["P1"] == pytest.approx(0.75, abs=0.02)
    assert last.demand_factors == pytest.approx({"Low": 1, "High": 1.6}, abs=0.1)
