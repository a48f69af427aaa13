"""`run` and `plant` as separate processes on Mosquitto."""

import shutil
from datetime import datetime, timedelta
from pathlib import Path

import pytest

import controller
from controller.network.inp.reader import read_network
from controller.simulation.demo.files import NETWORK_FILE
from controller.timing import SiteClock
from storage.records import CommandRecord, OrderRecord, PlanRecord
from tests.support.daemons import Gateway, daemon_process, process, pumphouse, stored
from tests.support.listener import Listener
from tests.support.twin_peaks import TEXT
from tests.support.waiting import wait_for

SOURCE = Path(controller.__file__).parents[1]


def town_site(folder, network, broker_url):
    shutil.copy(network, folder / "town.inp")
    (folder / "site.toml").write_text(
        f'name = "town"\nnetwork = "town.inp"\ntimezone = "Europe/London"\n[mqtt]\nurl = "{broker_url}"\n'
        f'[control]\nmode = "auto"\nreplan_every = "2h"\ntime_limit = "0.5s"\n[web]\nlisten = "off"\n'
    )
    return folder / "site.toml"


def sent_at(heard):
    return datetime.fromisoformat(heard.json["time"])


@pytest.mark.parametrize("town", ["hilltown", "twin_peaks"])
def test_a_simulated_day_empties_no_tank(tmp_path, mosquitto, town):
    network = tmp_path / f"{town}.inp"
    network.write_text(NETWORK_FILE.read_text() if town == "hilltown" else TEXT)
    path = town_site(tmp_path, network, mosquitto.url)
    clock = SiteClock.reading(datetime.fromisoformat("2030-06-03T00:00Z"), speed=4000).flags()
    with Listener(mosquitto.broker, "pumphouse/town/") as heard, daemon_process(path, *clock):
        heard.wait("status")
        with process("plant", path, *clock, log=tmp_path / "plant.log"):
            end = sent_at(heard.wait("pump/+/command", source="plan")) + timedelta(days=1)
            wait_for(
                lambda: any(sent_at(each) > end for each in heard.all("tank/+/level", heard.mark() - 50)),
                "a day",
            )
        plans = {each.json["id"] for each in heard.all("plan")}
    for name, tank in read_network(network).tanks.items():
        assert min(each.json["value"] for each in heard.all(f"tank/{name}/level")) > tank.min_m + 0.02 * tank.range_m
    assert len(plans) > 1
    assert plans <= {record.id for record in stored(path, PlanRecord)}
    assert {each.json["on"] for each in heard.all("pump/+/command", source="plan")} == {True, False}


def test_an_upgrade_under_the_running_plant_lapses_no_lease_and_loses_nothing(tmp_path, mosquitto):
    """The new release is a copy of this one in another folder, with a migration added."""
    release, path = tmp_path / "release", town_site(tmp_path, NETWORK_FILE, mosquitto.url)
    for package in ("controller", "forecast", "storage"):
        shutil.copytree(SOURCE / package, release / package)
    versions = release / "storage" / "migrations" / "versions"
    head = max(file.name[1:5] for file in versions.glob("r*.py"))
    (versions / "r9999_next.py").write_text(
        f"import sqlalchemy\nfrom alembic import op\nrevision, down_revision = '9999', '{head}'\n"
        "def upgrade():\n    op.add_column('orders', sqlalchemy.Column('note', sqlalchemy.Text))\n"
    )
    with (
        Gateway(mosquitto.broker, "pumphouse/town/", levels=()) as gateway,
        process("plant", path, log=tmp_path / "plant.log"),
    ):
        with daemon_process(path) as old:
            gateway.planned()
            assert gateway.answer("before", "P3", "on")["accepted"]
            gateway.wait("pump/P3/state", gateway.mark(), on=True)
            old.terminate()
            assert old.wait(60) == 0
        mark = gateway.heard.index(gateway.wait("status", online=False))
        before = gateway.commands()
        with daemon_process(path, cwd=release):
            assert gateway.wait("pump/P3/command", mark).json["source"] == "override"
            assert gateway.planned(mark)["plan_id"] in {record.id for record in stored(path, PlanRecord)}
        gateway.assert_no_lease_lapsed()
        gateway.assert_commands_are_in_order()
    assert [record.id for record in stored(path, OrderRecord)] == ["before"]
    assert {command["seq"] for command in before} <= {record.seq for record in stored(path, CommandRecord)}
    refused = pumphouse("run", path)
    assert (refused.returncode, "from a newer Pumphouse" in refused.stderr) == (2, True)
