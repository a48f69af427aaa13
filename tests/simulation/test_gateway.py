"""The plant as the broker sees it."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from controller.control.inputs import DemandForecast, FloatSwitchReading, FlowReading, LevelReading, LinkReading
from controller.control.outputs import Command
from controller.errors import InputError
from controller.mqtt.codec import Decoder, encode_command, signals_in
from controller.mqtt.connection import Message
from controller.mqtt.embedded_broker import embedded_broker
from controller.simulation.demo.files import write_town
from controller.simulation.gateway.codec import GatewayCodec
from controller.simulation.plant.plant import PlcLease
from tests.support.daemons import process
from tests.support.fault_runs import START, hilltown
from tests.support.listener import Listener
from tests.support.waiting import wait_for


def test_the_daemon_reads_back_what_the_gateway_sends_on_mapped_topics():
    site = hilltown(
        tank={
            "Town": {"level": {"topic": "rtu/1", "field": "ai.2", "unit": "ft", "above": "datum", "time_field": "t"}}
        },
        pump={
            "P1": {
                "on": {"topic": "rtu/1", "field": "p1.run", "true_values": ["RUN"], "false_values": ["STOP"]},
                "available": {"topic": "rtu/fault", "invert": True},
                "flow": {"topic": "rtu/1", "field": "ai.0", "unit": "m3/h", "scale": 0.1, "offset": 4},
                "speed": {"topic": "rtu/1", "field": "p1.hz", "scale": 0.02},
                "power": {"topic": "rtu/watts", "unit": "w"},
            }
        },
        flow_meter={"all": {"zone": "total"}},
    )
    sent = [
        LevelReading("Town", 3.25),
        LevelReading("Hill", 2.5),
        LinkReading("P1", True, True, 0.9, 51.5, 38.0),
        LinkReading("P2", False, False, 0.0, 0.0, 0.0),
        FlowReading("all", 61.0),
    ]
    messages = dict(GatewayCodec(site, 60).encode(sent, START))
    heard = [
        each for topic, payload in messages.items() for each in Decoder(site).decode(Message(topic, payload, False))
    ]
    values = [
        {(asset, name): value for each in side for asset, name, value in signals_in(each)} for side in (sent, heard)
    ]
    assert values[1] == pytest.approx(values[0])
    assert json.loads(messages["rtu/1"])["ai"] == [1814, None, pytest.approx(63.25 / 0.3048)]
    assert not {"pumphouse/hilltown/tank/Town/level", "pumphouse/hilltown/pump/P1/state"} & messages.keys()


def test_the_daemon_reads_back_switches_late_readings_and_forecasts():
    site = hilltown(tank={"Town": {"low": {"topic": "rtu/1", "field": "lsll", "invert": True}}})
    earlier = START - timedelta(minutes=5)
    unmapped = [
        FloatSwitchReading("Hill", False, True, START),
        LevelReading("Hill", 2.5, earlier),
        DemandForecast(START, 3600, {"total": (200.0, 220.0)}),
    ]
    messages = GatewayCodec(site, 60).encode([*unmapped, FloatSwitchReading("Town", True, False, START)], START)
    heard = [each for topic, payload in messages for each in Decoder(site).decode(Message(topic, payload, False))]
    assert heard == [*unmapped, FloatSwitchReading("Town", None, False, START), FloatSwitchReading("Town", True)]


@pytest.mark.parametrize(
    ("route", "speed", "until_s", "seq"),
    [
        ({}, 0.85, 90, 7),
        (
            {"payload": '{"run": $on, "hz": $speed, "n": $seq, "until": "$valid_until", "why": "$source $plan_id"}'},
            0.85,
            90,
            7,
        ),
        ({"payload": "$$${speed_percent}% for ${lease_s}s from $time"}, 0.85, 90, None),
        ({"payload": "$value/$value", "on_value": "GO+", "off_value": "GO"}, 1, 60, None),
    ],
)
@pytest.mark.parametrize("on", [True, False])
def test_commands_are_understood_in_any_form_that_the_site_gives_them(route, speed, until_s, seq, on):
    site = hilltown(pump={"P2": {"command": {"topic": "rtu/set", **route}}})
    command = Command("P2", "pump", on, 0.85 * on, "plan", "a1", 7, START, START + timedelta(seconds=90), "", True)
    wiring, expected = GatewayCodec(site, 60), PlcLease("P2", speed * on, START + timedelta(seconds=until_s), seq)
    assert wiring.lease(Message(*encode_command(site, command), False), START) == expected
    with pytest.raises(InputError, match="rtu/set"):
        wiring.lease(Message("rtu/set", b"\xff nonsense", False), START)


def command(on, seq, for_s):
    now = datetime.now(UTC)
    times = {"time": now.isoformat(), "valid_until": (now + timedelta(seconds=for_s)).isoformat()}
    return {"on": on, "speed": float(on), "source": "plan", "plan_id": None, "seq": seq, **times}


def test_the_plant_answers_polls_obeys_only_fresh_leases_and_stops_cleanly(tmp_path):
    site_file, log = write_town(tmp_path), tmp_path / "log"
    with embedded_broker() as broker, Listener(broker, "pumphouse/hilltown/") as outside:
        site_file.write_text(site_file.read_text().replace("mqtt://127.0.0.1:1883", str(broker)))
        outside.send("pump/P3/command", command(True, 1, 600), retain=True)
        outside.wait("pump/P3/command")
        with process("plant", site_file, "--report-every", "1h", "--json", log=log) as plant:
            assert outside.wait("tank/Town/level").json["value"] == pytest.approx(3.6, abs=0.05)
            assert outside.wait("tank/Town/switches", low=False, high=False)
            wait_for(lambda: "it is retained" in log.read_text(), "the retained command to be refused")
            mark = outside.mark()
            for payload in (b"{", command(True, 2, -5), command(True, 3, 600) | {"speed": 80}):
                outside.send("pump/P3/command", payload)
            outside.send("pump/P1/command", command(False, 9, 600))
            outside.send("pump/P1/command", command(True, 8, 600))
            assert outside.wait("pump/P1/state", mark, on=False).json["flow"] == 0
            wait_for(
                lambda: "seq is not above" in log.read_text().rpartition("P1/command")[2], "the older to be refused"
            )
            mark = outside.mark()
            outside.send("poll", {"time": START.isoformat()})
            outside.wait("tank/Hill/level", mark)
            assert not outside.all("pump/P1/state", mark, on=True)
            outside.send("pump/P1/command", command(False, 10, 5))
            outside.wait("pump/P1/state", mark, on=True)
            assert not outside.all("pump/P3/state", on=True)
            plant.terminate()
            assert plant.wait(60) == 0
    summary = json.loads(log.read_text()[log.read_text().index("\n{\n") :])
    assert (summary["commands"], summary["commands_ignored"], summary["leases_lapsed"]) == (2, 5, 1)
