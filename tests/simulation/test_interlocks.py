"""The PLC logic that outranks a lease, and the float switches behind it."""

from dataclasses import replace

import pytest

from controller.control.inputs import FloatSwitchReading, LinkReading
from controller.network.conditions import DAY_S
from controller.network.inp.reader import parse_network
from controller.simulation.demo.files import NETWORK_FILE
from controller.simulation.experiment import run_local
from controller.simulation.plant.instruments import Instruments
from controller.simulation.plant.plant import Plant, PlcLease
from controller.site.loader import default_site
from tests.support.fault_runs import broken, driven, hilltown, scenario_with
from tests.support.twin_peaks import TEXT, peaks

HOUR_S = 3600


def lease(plant, **settings):
    for link, setting in settings.items():
        assert plant.obey(PlcLease(link, setting, plant.scenario.time(9 * DAY_S)))


def running(plant):
    return {link for link, setting in plant.flows.settings.items() if setting}


def test_default_switches_lie_beyond_the_reserve_and_the_guard_and_the_sites_own_are_kept():
    site = hilltown(tank={"Town": {"reserve": "8%", "allow_full": True}})
    switches = scenario_with(site=site).switches
    assert (switches.low["Town"].level_m, switches.low["Hill"].level_m) == pytest.approx((0.528, 0.72))
    assert 0.3 + 0.985 * 4.2 < switches.high["Hill"].level_m < 4.5
    assert "Town" not in switches.high
    own = scenario_with(site=hilltown(tank={"Hill": {"low_switch": "60%", "high_switch": "80%"}})).switches
    assert (own.low["Hill"].level_m, own.high["Hill"].level_m) == pytest.approx((2.82, 3.66))


def test_low_low_starts_a_pump_against_its_lease_and_holds_it_to_the_reset_level():
    scenario = scenario_with()
    result, switch = driven(scenario, 2 * DAY_S, (0, "Booster", 0.0)), scenario.switches.low["Hill"]
    assert result.recorder.limits.lowest_m["Hill"] == pytest.approx(switch.level_m, abs=1e-3)
    start_s, stop_s = result.recorder.schedule["Booster"].times_s[1:3]
    assert stop_s - start_s > HOUR_S
    assert max(result.recorder.levels_m["Hill"][start_s // 300 :]) == pytest.approx(switch.reset_m, abs=0.05)
    assert broken(result) == {("tank_reserve", "Hill")}
    assert result.recorder.most_starts("P3")[0] == 0


def test_high_high_stops_a_pump_against_its_lease_without_short_cycling():
    scenario = scenario_with()
    result = driven(scenario, 12 * HOUR_S, (0, "Booster", 1.0))
    assert result.recorder.limits.highest_m["Hill"] == pytest.approx(scenario.switches.high["Hill"].level_m, abs=1e-3)
    assert result.recorder.most_starts("Booster")[0] > 0
    assert broken(result) == set()


def test_dry_run_protection_outranks_low_low_and_hand_and_is_reported():
    for fault in ("low_switch:High", "hand:Booster"):
        scenario = scenario_with(fault, "power_cut:P1", "burst:Ridge:::6", site=peaks())
        with Plant(scenario) as plant:
            while plant.flows.settings["Booster"]:
                plant.advance(plant.time_s + 60)
            assert plant.levels_m["Low"] == pytest.approx(scenario.switches.dry_run["Booster"].level_m, abs=0.01)
            assert not [each for each in Instruments(plant).read() if isinstance(each, LinkReading) and each.available]


@pytest.mark.parametrize(
    ("faults", "expected"),
    [
        (["low_switch:Town"], {"P1", "P2", "P3"}),
        (["low_switch:Town", "trip:P2"], {"P1", "P3"}),
        (["low_switch:Town", "high_switch:Town"], set()),
        (["high_switch:Town", "hand:P3"], {"P3"}),
        (["low_switch:Town:::0", "high_switch:Town:::0"], set()),
    ],
)
def test_precedence(faults, expected):
    with Plant(scenario_with(*faults)) as plant:
        lease(plant, P1=0.0, P2=0.0, P3=0.0, Booster=0.0)
        plant.advance(60)
        assert running(plant) == expected


@pytest.mark.parametrize(("faults", "expected"), [([], "P2"), (["trip:P2:1m"], "P1"), (["hand:P1:1m"], "P1")])
def test_low_low_runs_one_of_an_exclusive_group(faults, expected):
    site = hilltown(exclusive=[{"pumps": ["P1", "P2"]}])
    with Plant(scenario_with("low_switch:Town:1m", *faults, site=site)) as plant:
        lease(plant, P1=0.0, P2=1.0, P3=0.0, Booster=0.0)
        plant.advance(120)
        assert running(plant) == {expected, "P3"}


@pytest.mark.parametrize(("faults", "on"), [(["high_switch:Low"], 0), (["high_switch:Low", "low_switch:Twin"], 1)])
def test_a_pump_with_two_tanks_stops_for_a_high_one_unless_the_other_is_low(faults, on):
    text = TEXT.replace(
        "[PIPES]", "Twin 40 2.5 0 5 14 0\n[PIPES]\nFork Main Twin 800 250 120\nRow Twin Town 500 250 120"
    )
    with Plant(scenario_with(*faults, site=default_site(parse_network(text, "twin.inp")))) as plant:
        assert set(plant.scenario.influence.fills["P1"]) == {"Low", "Twin"}
        lease(plant, P1=float(not on))
        assert plant.flows.settings["P1"] == on


def test_local_control_has_the_same_interlocks():
    result = run_local(scenario_with("low_switch:Town:1h:1h"), 3 * HOUR_S)
    assert result.recorder.schedule["P3"].points()[1] == (HOUR_S, 1.0)
    assert (
        run_local(scenario_with("low_switch:Town:1h:1h", interlocks=False), 3 * HOUR_S).recorder.most_starts("P3")[0]
        == 0
    )


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("Hill ABOVE 4.1", "Hill ABOVE 4.48"),
        ("Hill ABOVE 4.1", "Hill ABOVE 9"),
        ("Hill BELOW 2.4", "Hill BELOW 0.5"),
        ("60         3.6", "60         0.3"),
        ("[TIMES]", "[RULES]\nRULE 1\nIF TANK Town LEVEL BELOW 4.5\nTHEN PUMP P2 STATUS IS OPEN\n[TIMES]"),
    ],
    ids=["as it is", "nearly full", "to the brim", "nearly empty", "starts empty", "rules"],
)
def test_default_switches_change_nothing_in_a_healthy_run(old, new):
    text = NETWORK_FILE.read_text(encoding="utf-8")
    assert old in text
    site = default_site(parse_network(text.replace(old, new), "changed.inp"))
    fitted, bare = (
        run_local(replace(scenario_with(site=site, interlocks=each), healthy_s=2 * DAY_S), 2 * DAY_S)
        for each in (True, False)
    )
    assert (fitted.account, fitted.recorder.schedule) == (bare.account, bare.recorder.schedule)


@pytest.mark.parametrize(("fault", "low", "high"), [("zero:Hill", False, False), ("high_switch:Hill", False, True)])
def test_switches_are_reported_whatever_the_transmitter_says(fault, low, high):
    with Plant(scenario_with(fault)) as plant, Plant(scenario_with(fault, reports_switches=False)) as unreported:
        found = [
            (each.tank, each.low, each.high)
            for each in Instruments(plant).read()
            if isinstance(each, FloatSwitchReading)
        ]
        assert found == [("Town", False, False), ("Hill", low, high)]
        assert not [each for each in Instruments(unreported).read() if isinstance(each, FloatSwitchReading)]
