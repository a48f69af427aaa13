"""The closed loop on a plant that its model does not match."""

from dataclasses import replace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from controller.api import simulate
from controller.network.inp.reader import read_network
from controller.simulation import closed_loop
from controller.simulation.demo.files import NETWORK_FILE
from controller.site.loader import load_target
from controller.site.reserves import reserve_warnings
from tests.support.dale import HILL, dale_text
from tests.support.other_plant import other_plant


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    plant, path = other_plant(read_network(NETWORK_FILE), 1, 3), tmp_path_factory.mktemp("plant") / "plant.inp"
    path.write_text(plant.text, encoding="utf-8")
    return plant, simulate(NETWORK_FILE, plant=path, days=3)


def test_it_beats_both_baselines_within_the_limits(days):
    _, found = days
    assert (found.violations, found.alarms) == ([], [])
    assert found.saving > 0.2 and found.tariff_triggers["saving"] > 0
    assert found.plans < 30


def test_it_learns_each_pump_tank_and_zone(days):
    plant, found = days
    for pump in (pump for pump, starts in found.starts.items() if starts > 1):
        assert found.learnt["flow_factors"][pump] == pytest.approx(plant.flow_factors[pump], abs=0.04)
        assert found.learnt["power_factors"][pump] == pytest.approx(1 / plant.efficiency_factors[pump], abs=0.04)
    assert found.learnt["area_factors"] == pytest.approx(plant.area_factors, abs=0.05)
    assert found.learnt["demand_factors"] == pytest.approx(plant.demand_factors, abs=0.07)


def test_a_markets_prices_are_not_known_before_they_are_published(tmp_path, monkeypatch):
    def plans(third_day):
        prices = [1, 1, 1, 1, 1, 1, 3, 3, 3, 3, 3, 3] * 2
        rates = [*prices * 2, *(third_day * price for price in prices), *prices * 11]
        patterns = ["day 1", *(f"rates {price}" for price in rates)]
        (path := tmp_path / "dale.inp").write_text(dale_text(patterns=patterns))
        results.clear()
        simulate(path, days=1.75)
        return {(each.start - results[0].start).total_seconds() / 3600: each.problem for each in results}

    results, step = [], closed_loop.mpc_step
    monkeypatch.setattr(closed_loop, "mpc_step", lambda request: results.append(step(request)) or results[-1])
    usual, dear = plans(1), plans(10)
    differing = [
        hours
        for hours, problem in usual.items()
        if hours not in dear or problem != replace(dear[hours], network=problem.network)
    ]
    assert min(differing) == 24 + 13


def test_a_tank_whose_inlet_reopens_late_does_not_starve_the_next(tmp_path):
    text = dale_text(
        tanks=["Top 70 4 0.5 5 14 0", "Mid 58 3 0 4 6 0", "Hill 110 2 0 4 7 0"],
        more_junctions=[*HILL["more_junctions"], "Gate 30 0"],
        valves=["V Lane Gate 100 TCV 400"],
        more_pipes=["in Gate Mid 50 150 120", "feed Mid Foot 50 150 120", "climb Brow Hill 300 150 120"],
        more_pumps=HILL["more_pumps"],
        more_curves=["boost 10 55"],
        controls=["LINK V OPEN IF NODE Mid BELOW 0.5", "LINK V CLOSED IF NODE Mid ABOVE 3.5"],
    )
    (path := tmp_path / "late.inp").write_text(text)
    found = simulate(path, days=1.5, reserve=0.25)
    assert [each[:14] for each in found.violations] == ["tank Mid falls"]
    assert found.plans < 16
    assert {alarm["key"] for alarm in found.alarms} == {"tank_reserve.Mid", "predicted_tank_reserve.Mid"}
    assert [each[:58] for each in reserve_warnings(load_target(path), {})] == [
        "Tank Mid will fall below its reserve: its inlet V shuts at"
    ]


def with_bypass(folder, name, roughness, demand_lps, level_m):
    """A high source feeds the town by gravity through a bypass, which shuts when the tank runs low."""
    text = dale_text(
        junctions=["Intake 10 0", "Works 10 0", f"Green 25 {demand_lps} day", "Lane 30 6 day"],
        reservoirs=["River 84"],
        tanks=[f"Top 70 {level_m} 0.5 5 30 0"],
        pipes=[
            "suction River Intake 10 400 120",
            f"main Works Green 3000 200 {roughness}",
            "lane Green Lane 600 150 120",
            "riser Green Top 400 250 120",
            "bypass Intake Works 5 300 120",
        ],
        pumps=["A Intake Works HEAD lift"],
        curves=["lift 70 30"],
        controls=["LINK bypass CLOSED IF NODE Top BELOW 2.5", "LINK bypass OPEN IF NODE Top ABOVE 3.5"],
    )
    (path := folder / f"{name}.inp").write_text(text)
    return path


def test_a_rough_main_is_not_taken_for_an_open_bypass_and_a_worn_pump(tmp_path):
    model, plant = with_bypass(tmp_path, "model", 120, 30, 1.6), with_bypass(tmp_path, "plant", 95, 42, 1.6)
    found = simulate(model, plant=plant, days=0.5, time_limit=0.3)
    assert found.learnt["flow_factors"]["A"] > 0.85 and found.learnt["friction_factors"]["Top"] > 1.2


def test_a_gravity_feed_that_cannot_meet_all_demand_is_still_reopened(tmp_path):
    found = simulate(with_bypass(tmp_path, "model", 120, 24, 2.2), days=3, time_limit=0.3)
    assert found.violations == [] and found.saving > 0.1


def test_a_tank_that_only_the_plants_controls_fill_is_a_limit_that_the_baseline_breaks(tmp_path):
    controls = ["LINK A OPEN AT TIME 0", "LINK B CLOSED AT TIME 0"]
    for name, demand_lps in (("model", 26), ("plant", 14)):
        junctions = ["Intake 10 0", "Works 10 0", f"Green 25 {demand_lps} day", "Lane 30 6 day"]
        (tmp_path / f"{name}.inp").write_text(dale_text(junctions=junctions, controls=controls))
    found = simulate(tmp_path / "model.inp", plant=tmp_path / "plant.inp", days=1, time_limit=0.3)
    assert found.violations == [] and [each[:16] for each in found.baseline_only_violations] == ["tank Top is full"]
    assert any("allow_full = true under [tank.Top]" in notice for notice in found.notices)


def test_an_alarm_has_the_time_at_which_it_cleared():
    found = simulate(NETWORK_FILE, days=0.25, time_limit=0.2, fault=["trip:P1:1h:1h", "trip:P2:3h:9h"])
    spans = {each["key"].split(".")[1]: (each["minute"], each["cleared_minute"]) for each in found.alarms}
    assert spans == {"P1": pytest.approx((60, 120), abs=10), "P2": (pytest.approx(180, abs=10), None)}


def test_python_plans_on_one_thread_as_the_command_line_does(monkeypatch):
    threads, step = set(), closed_loop.mpc_step

    def watched(request):
        threads.update(each["num_threads"] for each in threadpool_info() if "numpy" in each["filepath"])
        return step(request)

    monkeypatch.setattr(closed_loop, "mpc_step", watched)
    with threadpool_limits(2, "blas"):
        simulate(NETWORK_FILE, days=0.05, time_limit=0.1)
    assert threads == {1}
