"""The Python interface: the same results as the commands, and a controller that runs the caller's own plant."""

import inspect
import json
import math
import re
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from controller import api
from controller.api import InputError, SteppedController, plan, simulate
from controller.cli.commands import plan as plan_command
from controller.cli.commands import simulate as simulate_command
from controller.simulation.demo.files import NETWORK_FILE, write_town
from controller.timing import parse_time

PAGE = Path(__file__).parents[2] / "docs" / "reference" / "python.md"
LEVELS = {"Town": 3.5, "Hill": 2.8}


def printed(*arguments):
    command = [sys.executable, "-m", "controller", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, capture_output=True, text=True).stdout)


@pytest.mark.parametrize(("function", "module"), [(plan, plan_command), (simulate, simulate_command)])
def test_every_flag_is_a_keyword(function, module):
    flags = {{"faults": "fault"}.get(name, name) for name in inspect.signature(module.command).parameters}
    assert flags - {"as_json"} == {name for name in inspect.signature(function).parameters if name[0] != "_"}


def test_a_plan_has_the_commands_keys_and_keeps_its_limits(tmp_path, capfd):
    found = plan(NETWORK_FILE, time_limit=2, max_starts=2, min_pressure={"Station": 5}, csv=str(tmp_path / "plan.csv"))
    assert capfd.readouterr() == ("", "")
    assert found.feasible and found.cost > 0 and (tmp_path / "plan.csv").read_text().startswith("minute,")
    assert all(sum(move["setting"] > 0 for move in moves[1:]) <= 2 for moves in found.schedule.values())
    keys = printed("plan", NETWORK_FILE, "--time-limit", 0.2)
    assert {key: getattr(found, key) for key in keys} == found.as_dict()


def test_a_simulation_has_the_commands_keys_and_figures():
    found = simulate(str(NETWORK_FILE), days=0.1, time_limit=0.3, fault="trip:P2:1h", switches=False)
    keys = printed(
        "simulate", NETWORK_FILE, "--days", 0.1, "--time-limit", 0.3, "--fault", "trip:P2:1h", "--no-switches"
    )
    assert {key: getattr(found, key) for key in keys} == found.as_dict()
    assert (found.baseline_cost, found.faults) == (keys["baseline_cost"], ["trip:P2:60m"])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: plan("nowhere.inp"), "nowhere.inp"),
        (lambda: plan(NETWORK_FILE, max_starts=-1), "--max-starts -1"),
        (lambda: plan(NETWORK_FILE, switch_grid=0), "--switch-grid 0"),
        (lambda: plan(NETWORK_FILE, min_pressure="Station"), "--min-pressure Station"),
        (lambda: plan(NETWORK_FILE, min_pressure=20), "min_pressure=20"),
        (lambda: simulate(NETWORK_FILE, reserve="20%"), "reserve='20%'"),
        (lambda: SteppedController(NETWORK_FILE).step(0, [3.5, 2.8]), "levels="),
        (lambda: SteppedController(NETWORK_FILE).override("P1", "start"), "action='start'"),
        (lambda: simulate(NETWORK_FILE, days=0), "--days 0"),
        (lambda: simulate(NETWORK_FILE, fault=["trip:P9"]), "no such pump"),
        (lambda: SteppedController(NETWORK_FILE, interval=0), "interval=0"),
        (lambda: SteppedController(NETWORK_FILE).step(0, {"Twon": 1}), "Town"),
        (lambda: SteppedController(NETWORK_FILE).step(-60, LEVELS), "seconds=-60"),
        (lambda: SteppedController(NETWORK_FILE).override("P9", "off"), "P9"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_every_command_refuses_a_local_time_that_comes_twice(tmp_path):
    site = write_town(tmp_path)
    for function in (plan, simulate, SteppedController):
        with pytest.raises(InputError, match="the clocks change"):
            function(site, start="2030-10-27T01:30")
    assert parse_time("--start", "2030-10-27T01:30+01:00", None) == datetime.fromisoformat("2030-10-27T00:30Z")


def test_two_stepped_controllers_are_independent():
    ordered, free = (SteppedController(NETWORK_FILE, time_limit=0.3) for _ in range(2))
    for each in (ordered, free):
        assert each.step(0, LEVELS).keys() == {"P1", "P2", "P3", "Booster"}
    assert ordered.override("P3", "on", hours=1).startswith("Accepted")
    assert ordered.step(60, LEVELS)["P3"] == 1 and ordered.reasons["P3"].startswith("override")
    assert free.step(60, LEVELS, available={"P1": False})["P1"] == 0 and free.reasons["P3"].startswith("plan")
    assert "unavailable.P1" in free.alarms and "unavailable.P1" not in ordered.alarms


def test_commands_lapse_when_the_levels_stop():
    controller = SteppedController(NETWORK_FILE, interval=600, time_limit=0.2, estimator=False)
    assert controller.step(0, LEVELS)
    assert [controller.step(600 * step, {}) for step in range(1, 40)][-1] == {}
    assert {"level_lost.Town", "level_lost.Hill"} <= controller.alarms.keys()


def test_the_manual_names_the_whole_interface_and_its_examples_run(tmp_path):
    text = PAGE.read_text(encoding="utf-8")
    assert [name for name in api.__all__ if f"`{name}" not in text or not hasattr(api, name)] == []
    write_town(tmp_path)
    script = "".join(re.findall(r"(?ms)^```python\n(.*?)^```", text))
    assert script.count("assert") >= 3
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_numpy_values_and_gaps_are_taken_and_a_refused_step_changes_nothing():
    assert plan(NETWORK_FILE, hours=np.int64(2), max_starts=np.int64(3), time_limit=np.float32(0.2)).cost > 0
    controller = SteppedController(NETWORK_FILE, time_limit=0.3)
    with pytest.raises(InputError, match="no tank 'x'"):
        controller.step(600, {"Town": 0.4, "x": 1})
    gaps = {"available": {"P1": None, "P2": np.True_}, "low": {"Town": math.nan}, "flows": {"P1": None}}
    assert len(controller.step(np.int64(0), {tank: np.float32(m) for tank, m in LEVELS.items()}, **gaps)) == 4
    assert controller.alarms == {}


def test_starts_are_not_staggered_by_whole_intervals(tmp_path):
    controller = SteppedController(write_town(tmp_path), interval=3600, start="2030-01-07T00:00", time_limit=0.5)
    assert sum(controller.step(0, {"Town": 1.0, "Hill": 1.0}).values()) >= 2
