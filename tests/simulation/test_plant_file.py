"""`--plant`: a plant with a network file of its own."""

import json
import pickle
import re
from datetime import UTC, datetime, timedelta

import pytest
from epanet_plus import EpanetAPI
from epanet_plus import EpanetConstants as Code

from controller.api import InputError, simulate
from controller.control.core import Controller
from controller.network.conditions import DAY_S, HOUR_S
from controller.network.inp.reader import parse_network
from controller.simulation import closed_loop
from controller.simulation.demo.files import NETWORK_FILE, write_town
from controller.simulation.disturbances import Disturbances
from controller.simulation.experiment import run_controlled, run_local
from controller.simulation.local_control import tariff_control
from controller.simulation.plant.instruments import Instruments
from controller.simulation.plant.plant import Plant
from controller.simulation.plant_file import plant_site
from controller.simulation.scenario import file_scenario
from controller.site.loader import default_site, load_target
from tests.support.daemons import process, pumphouse
from tests.support.fault_runs import START, hilltown, scenario_with
from tests.support.listener import Listener

TOWN = NETWORK_FILE.read_text(encoding="utf-8")
TANKS = re.findall(r"(?m)^(?:Town  60|Hill  104) .*\n", TOWN)
PUMPS = re.findall(r"(?m)^.* HEAD .*\n", TOWN)


def changed(*pairs, text=TOWN):
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    return text


WORN = changed(("Main      55   56", "Main      48   56"), ("6        28", "6        25.125"))


@pytest.fixture
def on_plant(tmp_path):
    def scenario(text, model=None):
        (tmp_path / "plant.inp").write_text(text, encoding="utf-8")
        model = model or scenario_with()
        return model.with_plant(plant_site(model.site, tmp_path / "plant.inp"))

    return scenario


def assert_alike(one, other, span_s=DAY_S):
    first, second = run_local(one, span_s), run_local(other, span_s)
    assert first.account.cost == pytest.approx(second.account.cost, rel=1e-3)
    assert first.end_levels_m == pytest.approx(second.end_levels_m, abs=0.005)
    assert first.recorder.limits.lowest_m == pytest.approx(second.recorder.limits.lowest_m, abs=0.005)


def test_the_plant_runs_as_its_own_file_does_and_the_controller_learns_of_it(tmp_path):
    (tmp_path / "plant.inp").write_text(WORN)
    found = simulate(NETWORK_FILE, plant=tmp_path / "plant.inp", days=0.25, time_limit=0.3)
    own, modelled = (
        run_local(file_scenario(load_target(path), Disturbances()), 6 * HOUR_S).account.cost
        for path in (tmp_path / "plant.inp", NETWORK_FILE)
    )
    assert found.baseline_cost == pytest.approx(own, rel=1e-4) != modelled
    assert found.learnt["flow_factors"]["P1"] < 0.97
    assert found.prediction_error_m["Town"] > 0
    assert sum(found.plans_by_trigger.values()) == found.plans > 1


def test_no_plan_request_holds_anything_of_the_plants_file(on_plant, monkeypatch):
    scenario, requests, plan = (
        on_plant(changed(("An invented town", "A secret plant"), text=WORN)),
        [],
        closed_loop.mpc_step,
    )
    monkeypatch.setattr(closed_loop, "mpc_step", lambda request: requests.append(request) or plan(request))
    run_controlled(scenario, 5 * HOUR_S, lambda _: None)
    assert len(requests) > 1 and b"A secret plant" in pickle.dumps(scenario.site)
    for request in requests:
        assert request.site is scenario.controller_site
        assert request.influence == scenario_with().influence != scenario.influence
        assert b"A secret plant" not in pickle.dumps(request)


def test_plants_that_differ_from_some_hour_give_the_same_readings_and_commands_until_then(on_plant, monkeypatch):
    """Equal requests are given the same plan, as a search that the clock stops would not repeat itself."""
    plans, plan, handle, obey = [], closed_loop.mpc_step, Controller.handle, Plant.obey

    def run(text):
        heard, sent, earlier = [], [], list(plans)

        def planned(request):
            for before, result in earlier:
                if before == request:
                    return result
            plans.append((request, plan(request)))
            return plans[-1][1]

        with monkeypatch.context() as patch:
            patch.setattr(closed_loop, "mpc_step", planned)
            patch.setattr(Controller, "handle", lambda core, it, now: heard.append((now, it)) or handle(core, it, now))
            patch.setattr(Plant, "obey", lambda plant, it: sent.append((plant.time_s, it)) or obey(plant, it))
            run_controlled(on_plant(text, model), 4 * HOUR_S, lambda _: None)
        assert len(plans) > 2
        return heard, sent

    model = scenario_with(site=hilltown(control={"replan_every": "1h"}), sensor_noise=0.002)
    later = changed(("0.45  0.38  0.34  0.34  0.40", "0.45  0.38  0.34  1.20  1.40"), text=WORN)
    (heard, sent), (other_heard, other_sent) = run(WORN), run(later)
    first = next(one[0] for one, other in zip(heard, other_heard, strict=False) if one != other)
    assert 3 * HOUR_S <= (first - START).total_seconds() <= 3 * HOUR_S + 60
    early, other_early = ([each for each in side if each[0] < 3 * HOUR_S] for side in (sent, other_sent))
    assert early and early == other_early


def test_assets_may_come_in_another_order(on_plant):
    worn = changed(("Main      55   56", "Main      48   56"))
    swapped = changed(*(("".join(rows), "".join(reversed(rows))) for rows in (TANKS, PUMPS)), text=worn)
    one, other = on_plant(worn), on_plant(swapped)
    assert list(other.site.tanks) == ["Hill", "Town"] and next(iter(other.site.pumps)) == "Booster"
    assert_alike(one, other)
    result, stats = run_controlled(other, 5 * HOUR_S, lambda _: None)
    assert not (result.recorder.violations or stats.failures or stats.alarms)
    assert stats.estimate.flow_factors["P1"] < 0.97 < stats.estimate.flow_factors.get("Booster", 1)


def test_a_zone_keeps_its_name_in_another_order_and_gains_the_plants_customers(on_plant):
    spare = "Spare 60 3.6 0.3 6 10 0\n"
    pipe = ("[PUMPS]", "S1 Church Spare 500 300 120 0 Open\n[PUMPS]")
    network = parse_network(changed((TANKS[1], TANKS[1] + spare), pipe), "model.inp")
    model = scenario_with(site=default_site(network, {"flow_meter": {"town": {"zone": "Town"}}}))
    more = [("[RESERVOIRS]", "New 20 7\n[RESERVOIRS]"), ("[PUMPS]", "N1 Mill New 100 200 120 0 Open\n[PUMPS]")]
    with Plant(on_plant(changed((TANKS[0], spare + TANKS[0]), pipe, *more), model)) as plant, Plant(model) as same:
        metered, modelled = (Instruments(each).read()[-1].flow_lps for each in (plant, same))
    assert metered == pytest.approx(modelled + 7)


def test_the_plants_file_may_be_in_other_units(on_plant, tmp_path):
    (tmp_path / "si.inp").write_text(WORN)
    project = EpanetAPI(use_project=True)
    project.createproject()
    project.open(str(tmp_path / "si.inp"), str(tmp_path / "report"), "")
    project.setflowunits(Code.EN_GPM)
    project.saveinpfile(str(tmp_path / "us.inp"))
    project.close()
    in_feet = on_plant((tmp_path / "us.inp").read_text())
    assert in_feet.site.network.flow_units == "GPM"
    assert_alike(on_plant(WORN), in_feet)


@pytest.mark.parametrize("bare", [True, False])
def test_the_plants_file_may_start_at_another_time_of_day(on_plant, bare):
    model = file_scenario(load_target(NETWORK_FILE), Disturbances()) if bare else scenario_with()
    from_six = changed(("Start ClockTime     12 AM", "Start ClockTime 6 AM\nPattern Start 6:00"), text=WORN)
    assert_alike(on_plant(WORN, model), on_plant(from_six, model), 18 * HOUR_S)


def test_a_plant_with_no_prices_pays_the_models(on_plant):
    assert_alike(on_plant(WORN), on_plant(changed(("Global Price       1", ""), text=WORN)))


def test_a_reserve_in_hours_is_the_models_for_the_baselines_too(on_plant):
    model = scenario_with(site=hilltown(tank={"Town": {"reserve": "5h"}}))
    scenario = on_plant(changed(("Market    20         10", "Market    20         1")), model)
    ours, theirs = (
        tariff_control(each.site, each.influence, START, each.prices(0, DAY_S)).triggers for each in (model, scenario)
    )
    assert ours == theirs


@pytest.mark.parametrize(
    ("pairs", "words"),
    [
        ([("Hill ", "Top ")], "it lacks the tank Hill; it has the extra tank Top"),
        ([("P3 ", "P9 ")], "it lacks the pump P3; it has the extra pump P9"),
        ([("Works", "River")], "it lacks the reservoir Works"),
        ([("Foot", "Toe")], "it lacks the junction Foot"),
        ([("R7 ", "R9 ")], "it has no link R7"),
        ([(PUMPS[-1], "{0} {2} {1} {3} {4}\n".format(*PUMPS[-1].split()))], "its pump Booster .* other way round"),
        ([("0.3      6 ", "0.3      7 ")], "its tank Town works from 0.30 to 7.00 m, not 0.30 to 6.00"),
    ],
)
def test_other_ids_or_limits_are_refused(on_plant, pairs, words):
    with pytest.raises(InputError, match=rf"--plant .*plant\.inp: .*{words}.* Give a file with .* hilltown\.inp"):
        on_plant(changed(*pairs), scenario_with(site=hilltown(valve={"R7": {}})))


@pytest.mark.parametrize("command", ["simulate", "plant"])
@pytest.mark.parametrize(("name", "words"), [("lost.inp", "No such file"), ("hilltown.toml", "EPANET file (.inp)")])
def test_the_commands_refuse_what_is_no_network(tmp_path, mosquitto, command, name, words):
    done = pumphouse(command, town_on(tmp_path, mosquitto), "--plant", tmp_path / name)
    assert (done.returncode, done.stdout) == (2, "")
    assert name in done.stderr and words in done.stderr and "Traceback" not in done.stderr


def test_the_plants_file_is_not_written_over(tmp_path):
    (tmp_path / "plant.inp").write_text(WORN)
    with pytest.raises(InputError):
        simulate(NETWORK_FILE, plant=tmp_path / "plant.inp", csv=tmp_path / "plant.inp", days=0.01)
    assert (tmp_path / "plant.inp").read_text() == WORN


def town_on(folder, mosquitto):
    path = write_town(folder)
    path.write_text(path.read_text().replace("mqtt://127.0.0.1:1883", mosquitto.url))
    return path


def test_the_plant_on_a_broker_reports_and_obeys_as_its_own_file(tmp_path, mosquitto):
    text, log = changed(("Town  60         3.6", "Town  60         2.9"), text=WORN), tmp_path / "log"
    (tmp_path / "plant.inp").write_text(text)
    with (
        Listener(mosquitto.broker, "pumphouse/hilltown/") as outside,
        process("plant", town_on(tmp_path, mosquitto), "--plant", tmp_path / "plant.inp", "--json", log=log) as plant,
    ):
        assert outside.wait("tank/Town/level").json["value"] == pytest.approx(2.9, abs=0.05)
        mark, now = outside.mark(), datetime.now(UTC)
        lease = {"on": False, "speed": 0, "seq": 1, "source": "plan", "plan_id": "p1", "time": now.isoformat()}
        outside.send("pump/P2/command", lease | {"valid_until": (now + timedelta(minutes=10)).isoformat()})
        outside.wait("pump/P2/state", mark, on=False)
        mark = outside.mark()
        outside.send("poll", {"time": now.isoformat()})
        # The model's pump gives over 60 L/s here.
        assert 45 < outside.wait("pump/P1/state", mark, on=True).json["flow"] < 58.5
        plant.terminate()
        assert plant.wait(60) == 0
    assert json.loads(log.read_text()[log.read_text().index("\n{\n") :])["commands"] == 1
