import json
import unicodedata
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.control import inputs
from controller.control.outputs import Command
from controller.errors import InputError
from controller.mqtt import inbound_queue
from controller.mqtt.codec import Decoder, encode_command
from controller.mqtt.connection import Message
from controller.mqtt.inbound_queue import InboundQueue
from controller.mqtt.topics import segment
from controller.network.inp.reader import parse_network
from controller.site.loader import default_site
from tests.support.twin_peaks import TEXT, peaks

NOON = datetime(2030, 6, 1, 12, tzinfo=UTC)
MAPPED = {
    "timezone": "Europe/Paris",
    "tank": {
        "Low": {"level": {"topic": "rtu/1", "field": "tags.LT.101.0", "unit": "ft", "time_field": "ts"}},
        "High": {"level": {"topic": "rtu/2", "unit": "m", "above": "datum", "scale": 0.01}},
    },
    "pump": {
        "P1": {
            "on": {"topic": "rtu/1", "field": "run"},
            "flow": {"topic": "rtu/1", "field": "q", "unit": "m3/h"},
            "available": {"topic": "rtu/trip", "invert": True},
            "command": {"topic": "rtu/1/set", "payload": "$value;$lease_s", "on_value": "RUN"},
        }
    },
}


def decode(site, topic, payload):
    data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return list(Decoder(site).decode(Message(topic, data, retained=False)))


def command(link):
    return Command(link, "pump", True, 1.0, "plan", None, 7, NOON, NOON + timedelta(minutes=1), "", changed=True)


@given(st.text(), st.text())
def test_ids_become_distinct_single_levels(one, other):
    assert not set(segment(one)) & set("/+#\0")
    assert (segment(one) == segment(other)) == (one == other)


def test_ids_with_accents_and_reserved_signs_work_both_ways():
    site = default_site(parse_network(TEXT.replace("High", "Château/2").replace("P1", "P+#1"), "x.inp"))
    for spelt in ("Château%2F2", "Ch%C3%A2teau%2f2", unicodedata.normalize("NFD", "Château%2F2")):
        assert decode(site, f"pumphouse/x/tank/{spelt}/level", 2) == [inputs.LevelReading("Château/2", 2)]
    assert encode_command(site, command("P+#1"))[0] == "pumphouse/x/pump/P%2B%231/command"


def test_an_unknown_id_gets_the_nearest_topic():
    (fault,) = decode(peaks(), "pumphouse/peaks/tank/low/level", 2)
    assert "pumphouse/peaks/tank/Low/level" in str(fault)


def test_a_state_means_available_unless_that_has_a_signal_of_its_own():
    site = peaks(**MAPPED)
    assert decode(site, "pumphouse/peaks/pump/P2/state", {"on": True})[0].available is True
    assert decode(site, "pumphouse/peaks/pump/P1/state", {"on": True})[0].available is None
    assert decode(site, "rtu/trip", b"ON") == [inputs.LinkReading("P1", available=False)]


@pytest.mark.parametrize("stamp", ["2030-06-01T12:00:00Z", "2030-06-01 14:00", 1906545600, "1906545600000"])
def test_one_message_of_a_gateway_gives_several_signals_in_our_units(stamp):
    level, state = decode(peaks(**MAPPED), "rtu/1", {"tags": {"LT.101": [10]}, "run": "Running", "q": 36, "ts": stamp})
    assert level == inputs.LevelReading("Low", pytest.approx(3.048), NOON)
    assert state == inputs.LinkReading("P1", on=True, flow_lps=pytest.approx(10))


def test_a_scaled_level_above_datum():
    assert decode(peaks(**MAPPED), "rtu/2", 8250) == [inputs.LevelReading("High", pytest.approx(2.5))]


def test_a_bad_or_absent_field_hides_no_other():
    site = peaks(**MAPPED)
    fault, state = decode(site, "rtu/1", {"run": 0, "q": "n/a"})
    assert "flow of pump P1: expected a number" in str(fault)
    assert state == inputs.LinkReading("P1", on=False)
    (fault,) = decode(site, "rtu/1", {"other": 1})
    assert isinstance(fault, InputError)
    assert "`run`" in str(fault)


def test_commands_go_where_and_how_the_gateway_expects():
    site = peaks(**MAPPED)
    assert encode_command(site, command("P1")) == ("rtu/1/set", b"RUN;60")
    assert json.loads(encode_command(site, command("P2"))[1]) == {
        "on": True,
        "speed": 1.0,
        "source": "plan",
        "plan_id": None,
        "seq": 7,
        "time": "2030-06-01T12:00:00Z",
        "valid_until": "2030-06-01T12:01:00Z",
    }


@pytest.mark.parametrize("size", [1, 100_000])
def test_a_topic_that_floods_loses_only_its_own_oldest_messages(size):
    box = InboundQueue(knows=lambda _: True)
    box.put(Message("quiet", b"kept", retained=False))
    for number in range(3000):
        box.put(Message("loud", str(number).encode().ljust(size), retained=False))
    messages = list(iter(box.get, None))
    assert (messages[0].payload, int(messages[-1].payload)) == (b"kept", 2999)
    assert len(messages) == 3001 - box.dropped <= inbound_queue.MAX_MESSAGES + 1
    assert sum(len(message.payload) for message in messages) <= inbound_queue.MAX_BYTES


def test_float_switches_come_on_their_own_topic_or_mapped():
    site = peaks(tank={"High": {"low": {"topic": "rtu/2", "field": "LSL", "invert": True}}})
    topic = "pumphouse/peaks/tank/Low/switches"
    assert decode(site, topic, {"low": True, "high": False}) == [inputs.FloatSwitchReading("Low", True, False)]
    assert decode(site, "rtu/2", {"LSL": 0}) == [inputs.FloatSwitchReading("High", True, None)]
    (error,) = decode(site, topic, {"lo": True})
    assert topic in str(error) and "`low` or `high`" in str(error)


def test_a_raw_value_outside_its_range_is_a_fault_and_not_a_full_tank():
    gauge = {"topic": "rtu/1", "scale": -1, "offset": 5, "raw_range": [0.2, 5.5]}
    site = peaks(tank={"Low": {"level": gauge}}, pump={"P1": {"power": {"topic": "rtu/2", "raw_range": [0, 50]}}})
    assert decode(site, "rtu/1", 2) == [inputs.LevelReading("Low", 3)]
    (no_echo,), (error,) = decode(site, "rtu/1", 0), decode(site, "rtu/2", 65535)
    assert "raw value of 0 is outside raw_range" in no_echo.fault
    assert isinstance(error, InputError) and "power of pump P1" in str(error)


@pytest.mark.parametrize(("bounds", "words"), [([20, 4], "lowest value first"), (4, "such as"), ([1, 2, 3], "such as")])
def test_a_raw_range_needs_two_rising_numbers(bounds, words):
    with pytest.raises(InputError, match=f"raw_range.*{words}"):
        peaks(tank={"Low": {"level": {"topic": "rtu/1", "raw_range": bounds}}})
