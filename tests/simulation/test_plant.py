"""Leases, local control, noise and faults."""

from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.control.inputs import LevelReading, LinkReading
from controller.errors import InputError
from controller.network.conditions import DAY_S, file_demand_lps
from controller.network.inp.reader import parse_network
from controller.simulation.disturbances import Disturbances
from controller.simulation.experiment import run_local
from controller.simulation.fault_kinds import KINDS
from controller.simulation.faults import parse_fault, random_faults
from controller.simulation.local_control import tariff_control
from controller.simulation.plant.instruments import Instruments
from controller.simulation.plant.plant import Plant, PlcLease
from controller.site.loader import default_site
from tests.support.fault_runs import hilltown, scenario_with
from tests.support.twin_peaks import TEXT, peaks

HOUR_S = 3600
SITE = hilltown()


def lease(plant, link, setting, for_s=HOUR_S, seq=1):
    return plant.obey(PlcLease(link, setting, plant.scenario.time(plant.time_s + for_s), seq))


def test_a_lease_is_obeyed_until_it_lapses_and_then_level_control_acts():
    with Plant(scenario_with()) as plant:
        assert lease(plant, "P1", 0.0, 1000)
        plant.advance(999)
        assert plant.flows.settings["P1"] == 0
        plant.advance(1000)
        assert plant.flows.settings["P1"] == 1  # Town is below its trigger


def test_expired_and_older_commands_change_nothing():
    with Plant(scenario_with()) as plant:
        assert lease(plant, "P2", 0.9, seq=5)
        assert not any([lease(plant, "P2", 0.0, seq=5), lease(plant, "P2", 0.0, seq=4), lease(plant, "P2", 0.0, 0, 6)])
        assert plant.flows.settings["P2"] == 0.9
        plant.advance(HOUR_S)
        assert lease(plant, "P2", 0.0, seq=1), "a daemon that has lost its count is heard once the lease has lapsed"


def test_hilltowns_own_controls_keep_every_limit_for_a_week():
    assert run_local(scenario_with(), 7 * DAY_S).recorder.violations == []


def test_pumps_that_the_file_does_not_control_get_plain_triggers():
    result = run_local(
        scenario_with(site=peaks(all_tanks={"reserve": "70%"}, tank={"High": {"reserve": "20%"}})), 3 * DAY_S
    )
    assert result.control == "the network file's own controls, and plain level triggers on P1, P2"
    assert result.recorder.violations == []
    assert 3.5 < min(result.recorder.levels_m["Low"][200:]) < max(result.recorder.levels_m["Low"]) < 5


def test_tariff_triggers_are_the_harder_baseline_where_prices_change():
    scenario = scenario_with(site=hilltown(all_tanks={"reserve": "25%"}))
    cheap = run_local(
        scenario,
        7 * DAY_S,
        tariff_control(scenario.site, scenario.influence, scenario.start, scenario.prices(0, DAY_S)),
    )
    assert cheap.account.cost < 0.9 * run_local(scenario, 7 * DAY_S).account.cost
    flat = scenario_with(site=hilltown(tariff={"price": 0.2}))
    assert tariff_control(flat.site, flat.influence, flat.start, flat.prices(0, DAY_S)) is None


@pytest.mark.parametrize("site", [SITE, peaks()], ids=["file's controls", "plain triggers"])
def test_a_run_in_legs_is_the_run_in_one_piece_even_as_the_clocks_change(site):
    scenario, ends = scenario_with(site=site, start=datetime(2030, 3, 30, 11, 7, tzinfo=UTC)), []
    for leg_s in (DAY_S, 5 * HOUR_S):
        with Plant(scenario, leg_s=leg_s) as plant:
            plant.advance(DAY_S)
            ends.append([plant.account.cost, *plant.levels_m.values()])
    assert ends[1] == pytest.approx(ends[0], rel=2e-3)


def test_demand_noise_has_its_size_lasts_for_hours_and_follows_the_seed():
    network, hours_s = SITE.network, np.arange(0, 300 * DAY_S, HOUR_S)
    demand = Disturbances(demand_noise=0.1).demands(network, None, 0, 300 * DAY_S)[0]
    modelled_lps = file_demand_lps(network, demand.junctions, None, 300 * DAY_S).sample(hours_s)
    errors = demand.flow_lps.sample(hours_s) / modelled_lps - 1
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.1), abs=0.01)
    assert 0.5 < np.corrcoef(errors[:-2], errors[2:])[0, 1] < 0.7
    same, other = (Disturbances(demand_noise=0.1, seed=seed).demands(network, None, 0, DAY_S)[0] for seed in (0, 1))
    assert same.flow_lps.values[:24] == demand.flow_lps.values[:24] != other.flow_lps.values[:24]


def test_the_plant_draws_the_noisy_demand_and_worn_pumps_deliver_less():
    scenario = scenario_with(demand_noise=0.2, pump_wear=0.05)
    with Plant(scenario_with()) as exact, Plant(scenario) as plant:
        assert 0.94 < plant.flows.flow_lps[0] / exact.flows.flow_lps[0] < 0.96
        plant.advance(5 * HOUR_S)
        demand = scenario.conditions(0, DAY_S).demands[0]
        assert plant.drawn_lps(demand.junctions) == pytest.approx(demand.flow_lps.at(5 * HOUR_S), rel=1e-4)


def hourly_levels(fault):
    """What Town's sensor reads, or None, and the true level, for hours 0 to 4."""
    with Plant(scenario_with(fault)) as plant:
        sensors, rows = Instruments(plant), []
        for hour in range(5):
            plant.advance(hour * HOUR_S)
            read_m = {each.tank: each.level_m for each in sensors.read() if isinstance(each, LevelReading)}
            assert read_m["Hill"] == pytest.approx(plant.levels_m["Hill"], abs=1e-4)
            rows.append((read_m.get("Town"), plant.levels_m["Town"]))
    return zip(*rows, strict=True)


@pytest.mark.parametrize(
    ("fault", "errors_m"),
    [
        ("dropout:Town:2h:2h", [0, 0, None, None, 0]),
        ("spike:Town:90m::-2", [0, 0, -2, 0, 0]),
        ("drift:Town:1h:3h:0.1", [0, 0, 0.1, 0.2, 0]),
    ],
)
def test_sensor_faults(fault, errors_m):
    found_m = [read and read - true for read, true in zip(*hourly_levels(fault), strict=True)]
    assert found_m == pytest.approx(errors_m, abs=1e-4)


def test_a_frozen_sensor_repeats_its_last_reading():
    read_m, true_m = hourly_levels("freeze:Town:90m:2h")
    assert read_m == pytest.approx([true_m[hour] for hour in (0, 1, 1, 1, 4)], abs=1e-4)


@pytest.mark.parametrize(
    ("fault", "told", "does", "available"),
    [("trip:P1:10m:20m", 1, 0, False), ("ignore:P1:10m:20m", 0, 1, True), ("stick:P1:0:30m", 0, 1, True)],
)
def test_pump_faults_outrank_a_lease_while_they_last(fault, told, does, available):
    with Plant(scenario_with(fault)) as plant:
        lease(plant, "P1", told)
        plant.advance(1799)
        state = next(each for each in Instruments(plant).read() if isinstance(each, LinkReading))
        assert (state.link, state.on, state.available, state.flow_lps > 0) == ("P1", does, available, does)
        plant.advance(1800)
        assert plant.flows.settings["P1"] == told


def test_a_burst_takes_its_water_from_the_tank():
    with Plant(scenario_with()) as whole, Plant(scenario_with("burst:Chapel:1h:30m:10")) as burst:
        for plant in (whole, burst):
            lease(plant, "Booster", 0.0, DAY_S)
            plant.advance(2 * HOUR_S)
        lost_m = whole.levels_m["Hill"] - burst.levels_m["Hill"]
    assert lost_m * SITE.network.tanks["Hill"].area_m2 == pytest.approx(18, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("freez:Town", "Did you mean 'freeze'"),
        ("freeze:town", "Did you mean 'Town'"),
        ("trip:Town", "no such pump"),
        ("trip:P1:6", "with its unit"),
        ("trip:P1:1h:0s", "no time"),
        ("trip:P1:1h:1h:3", "take a size"),
        ("burst:Mill:1h:1h:-3", "L/s, from 0 up"),
        ("drift:Hill:1h:1h:nan", "m an hour"),
    ],
)
def test_a_bad_fault_is_refused_with_the_mend(text, words):
    with pytest.raises(InputError, match=words):
        parse_fault(text, SITE)


def test_an_id_in_a_fault_may_hold_a_colon():
    site = default_site(parse_network(TEXT.replace("P2", "P1:2h"), "colon.inp"))
    assert [parse_fault(text, site).asset for text in ("trip:P1:2h:1h", "trip:P1:3h")] == ["P1:2h", "P1"]


@given(st.lists(st.sampled_from([*KINDS, "Town", "P1", "Mill", "", "1h", "1e999", "9" * 30 + "d", "-1", "x"])))
def test_any_fault_text_is_read_or_refused(parts):
    try:
        fault = parse_fault(":".join(parts), SITE)
    except InputError as error:
        assert str(error).startswith("--fault")
    else:
        assert fault.kind in KINDS


def test_random_faults_cover_every_kind_and_can_be_given_again_as_flags():
    faults = random_faults(SITE, 300, 1, DAY_S)
    assert {fault.kind for fault in faults} == set(KINDS)
    assert tuple(parse_fault(str(fault), SITE) for fault in faults) == faults
