"""Taking back what a wrong level taught, and tanks out of service."""

import pytest

from controller.estimation.zones import affected_by, map_zones
from controller.network.inp.reader import parse_network
from tests.support.recorded_town import TOWN_TEXT, Run, at, noisy


def drifting(name, since, m_an_hour):
    noise = noisy(0.01)
    return lambda tank, h, m: noise(tank, h, m + m_an_hour * (h - since)) if tank == name and h >= since else m


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(
    ("tank", "m_an_hour", "taught", "other"),
    [("High", -0.15, ("High", "Booster"), "Low"), ("Low", 0.1, ("Low", "P1", "Booster"), "High")],
)
def test_what_a_drifting_level_taught_is_taken_back(town, tank, m_an_hour, taught, other, restarts):
    sensor = drifting(tank, 49, m_an_hour)
    town.until(50)
    good, noise = town.factors(), town.learnt["noise"][tank]
    town.until(58.1, sensor=sensor)
    wrong, history_lps = town.factors(), town.history_lps(other)
    assert abs(wrong[tank] - good[tank]) > 0.01
    assert town.learnt["noise"][tank]["sd_m"] > 2 * noise["sd_m"]
    if restarts:
        town.restart()
    found = town.until(58.2, sensor=sensor, retracted={tank: at(49)})
    assert town.factors() == pytest.approx(wrong | {name: good[name] for name in taught}, abs=0.002)
    assert town.learnt["noise"][tank]["sd_m"] == pytest.approx(noise["sd_m"], abs=1e-4)
    assert max(town.history_lps(tank)) == 48
    assert town.history_lps(other) == pytest.approx(history_lps, rel=0.05)
    assert not found.bursts
    assert found.level_sd_m[tank] > 0.5  # the log holds no good reading to carry forward


def test_a_false_burst_is_withdrawn_and_the_model_carries_the_level(town):
    sensor = drifting("Low", 49, -0.25)
    assert town.until(53, sensor=sensor).bursts
    found = town.until(53.1, sensor=sensor, retracted={"Low": at(49)})
    assert not found.bursts
    assert found.levels_m["Low"] == pytest.approx(town.level_m("Low", 53.1), abs=0.05)


def test_a_burst_from_before_the_fault_stays_open_at_its_own_size():
    run = Run(40, demand=lambda zone, hours, lps: lps + 6 * (zone == "Low") * (hours >= 27))
    run.until(27, every=3)
    run.until(31)
    sensor = drifting("Low", 31, 0.15)
    assert not run.until(36, sensor=sensor).bursts
    (burst,) = run.until(37, sensor=sensor, retracted={"Low": at(31)}).bursts
    assert (burst.zone, burst.since, burst.flow_lps) == ("Low", at(27), pytest.approx(6, abs=0.5))


def test_a_standing_retraction_acts_once(town):
    fields = {"signals": ("states", "meters"), "meters": {"High": ("Ridge",)}, "retracted": {"High": at(47)}}
    town.until(54, sensor=drifting("High", 48, -0.2), **fields)
    assert town.history_lps("High")[50] == pytest.approx(1.1 * 3 * 0.5, rel=0.02)


def test_the_readings_stay_ignored_after_the_fault_and_learning_goes_on(town):
    healthy, sensor = town.branch(), drifting("Low", 48, -0.2)
    town.until(53.5, sensor=sensor, retracted={"Low": at(48)})
    seen = len(town.estimates)
    found = town.until(60)
    healthy.until(60)
    assert not any(each.bursts for each in town.estimates[seen:])
    assert town.factors() == pytest.approx(healthy.factors(), abs=0.01)
    assert found.levels_m["Low"] == pytest.approx(town.level_m("Low", 60), abs=0.003)
    assert town.history_lps("Low")[58] == pytest.approx(healthy.history_lps("Low")[58], rel=0.02)


def test_checkpoints_are_few_and_reach_four_days_back():
    run = Run(121)
    run.until(24, every=3)
    good = run.factors()
    run.until(120, every=3, sensor=lambda tank, h, m: m + 0.004 * (h - 24) * (tank == "High"))
    assert len(run.learnt["checkpoints"]) <= 50
    assert at(18).timestamp() <= run.learnt["checkpoints"][0]["time_s"] <= at(24).timestamp()
    run.until(120.1, retracted={"High": at(24.1), "Gone": at(100)})
    assert run.factors()["High"] == pytest.approx(good["High"], abs=0.001)
    assert max(run.history_lps("High")) == 23


def test_a_tank_bears_on_a_zone_that_is_pumped_from_it_with_no_tank_of_its_own():
    text = TOWN_TEXT.replace("Lift 30 0", "Lift 30 0\nFlats 90 1").replace(
        "[PUMPS]", "[PUMPS]\nTop High Flats HEAD Small"
    )
    zone_map = map_zones(parse_network(text, "flats.inp"), "UTC", {})
    names = {tank: {list(zone_map.zones)[k] for k in affected_by(zone_map, tank).zones} for tank in ("Low", "High")}
    assert names == {"Low": {"Low"}, "High": {"High", "Flats"}}


def test_nothing_is_learnt_of_a_tank_out_of_service_and_its_return_is_a_step(town):
    def drained_and_refilled(tank, hours, level_m):
        return level_m if tank == "Low" else max(level_m - (hours - 48), 0) if hours < 60.1 else level_m + 0.4

    healthy, fields = town.branch(), {"isolated": {"High": ((at(48), at(60.1)),)}, "sensor": drained_and_refilled}
    town.until(49, **fields)
    before = town.factors()
    town.claimed = lambda pump, hours, on: on or (pump == "Booster" and 52 <= hours < 55)  # against a shut tank
    town.until(60, **fields)
    assert town.factors() == pytest.approx(before, abs=0.005)
    found = town.until(66, **fields)
    healthy.until(66)
    assert not town.history_lps("High").keys() & range(48, 61)
    assert town.history_lps("High")[64] == pytest.approx(healthy.history_lps("High")[64], rel=0.05)
    assert town.history_lps("Low")[50] == pytest.approx(healthy.history_lps("Low")[50], rel=0.02)
    assert found.levels_m["High"] == pytest.approx(town.level_m("High", 66) + 0.4, abs=0.003)
    assert not any(each.bursts for each in town.estimates)
