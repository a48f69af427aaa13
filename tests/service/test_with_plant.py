"""`run` and `plant` as separate processes on Mosquitto."""

import shutil
from datetime import datetime, timedelta
from pathlib import Path

import pytest

import controller
from controller.network.inp.reader import read_network
from controller.timing import SiteClock
from storage.records import CommandRecord, OrderRecord, PlanRecord
from tests.support.daemons import Gateway, daemon_process, process, pumphouse, stored
from tests.support.listener import Listener
from tests.support.waiting import wait_for

SOURCE = Path(controller.__file__).parents[1]
HILLTOWN = SOURCE / "controller" / "plant" / "hilltown.inp"


def town_site(folder, network, broker_url):
    shutil.copy(network, folder / "town.inp")
    (folder / "site.toml").write_text(
        f'name = "town"\nnetwork = "town.inp"\ntimezone = "Europe/London"\n[mqtt]\nurl = "{broker_url}"\n'
        f'[control]\nmode = "auto"\nreplan_every = "2h"\ntime_limit = "0.5s"\n[web]\nlisten = "off"\n'
    )
    return folder / "site.toml"


def sent_at(can_publish):
    return datetime.fromisoformat(can_publish.json["time"])


@pytest.mark.parametrize("town", ["hilltown", "van_zyl"])
def test_a_simulated_day_empties_no_tank(tmp_path, mosquitto, request, town):
    network = HILLTOWN if town == "hilltown" else request.getfixturevalue("shared") / "data/networks/van_zyl.inp"
    path = town_site(tmp_path, network, mosquitto.url)
    clock = SiteClock.reading(datetime.fromisoformat("2030-06-03T00:00Z"), speed=4000).flags()
    with Listener(mosquitto.broker, "pumphouse/town/") as can_publish, daemon_process(path, *clock):
        can_publish.wait("status")
        with process("plant", path, *clock, log=tmp_path / "plant.log"):
            end = sent_at(can_publish.wait("pump/+/command", source="plan")) + timedelta(days=1)
            wait_for(
                lambda: any(sent_at(each) > end for each in can_publish.all("tank/+/level", can_publish.mark() - 50)),
                "a day",
            )
        plans = {each.json["id"] for each in can_publish.all("plan")}
    for name, tank in read_network(network).tanks.items():
        assert (
            min(each.json["value"] for each in can_publish.all(f"tank/{name}/level")) > tank.min_m + 0.02 * tank.range_m
        )
    assert len(plans) > 1
    assert plans <= {record.id for record in stored(path, PlanRecord)}
    assert {each.json["on"] for each in can_publish.all("pump/+/command", source="plan")} == {True, False}


def test_an_upgrade_under_the_running_plant_lapses_no_lease_and_loses_nothing(tmp_path, mosquitto):
    """The new release is a copy of this one in another folder, with a migration added."""
    release, path = tmp_path / "release", town_site(tmp_path, HILLTOWN, mosquitto.url)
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
        mark = gateway.can_publish.index(gateway.wait("status", online=False))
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
