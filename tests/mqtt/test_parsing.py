import json
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import InputError
from controller.mqtt.parsing import parse
from controller.mqtt.payloads import (
    DemandForecastPayload,
    LinkStatePayload,
    ModeOrderPayload,
    OverrideOrderPayload,
    PricesPayload,
    ReadingPayload,
)

MODELS = (
    ReadingPayload,
    LinkStatePayload,
    DemandForecastPayload,
    PricesPayload,
    OverrideOrderPayload,
    ModeOrderPayload,
)
ORDER = {"id": "a1", "pump": "P1", "action": "off", "operator": "Ana"}
FIELDS = sorted({field.alias or name for model in MODELS for name, field in model.model_fields.items()})
ATOMS = (
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(st.characters()) | st.just("2030-01-01T00:00Z")
)
VALUES = st.recursive(
    ATOMS, lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(FIELDS) | st.text(), inner)
)


@pytest.mark.parametrize(
    "payload",
    [b"3.2", b" 3.2\r\n", b"3.2\0", b'"3.2"', b"\xef\xbb\xbf3.2", "3.2".encode("utf-16"), b'{"value": 3.2, "q": 192}'],
)
def test_a_level_reads_the_same_however_it_is_spelt(payload):
    assert parse(ReadingPayload, "t", payload) == ReadingPayload(value=3.2)


def test_times_become_utc_and_numbers_serve_as_ids():
    order = parse(
        OverrideOrderPayload,
        "t",
        json.dumps(ORDER | {"pump": 9, "action": "OFF", "from": "2030-01-01T05:45+05:45"}).encode(),
    )
    assert (order.pump, order.action, order.start) == ("9", "off", datetime(2030, 1, 1, tzinfo=UTC))


@pytest.mark.parametrize(
    ("model", "payload", "words"),
    [
        (ReadingPayload, b"3,2", "decimals with a point"),
        (ReadingPayload, b"true", "should be a number"),
        (ReadingPayload, b'{"level": 3}', "`value` is missing"),
        (ReadingPayload, b"\xff\x00\x01", "not UTF-8"),
        (ReadingPayload, b'{"value": 3, "time": "2030-01-01T00:00"}', "`time` has no offset"),
        (ReadingPayload, b'{"value": 3, "time": 1700000000}', "ISO 8601"),
        (ReadingPayload, b'{"value": 3, "time": "0001-01-01T00:00+14:00"}', "sender's clock"),
        (ReadingPayload, b"1" * 10_000, "not JSON"),
        (ReadingPayload, b" " * 70_000, "over 64 KiB"),
        (ReadingPayload, b"[" * 30_000, "nested"),
        (ReadingPayload, b"[" * 17 + b"]" * 17, "nested"),
        (PricesPayload, b'{"start": "2030-01-01T00:00Z", "step_minutes": 0, "price_per_kwh": [1]}', "`step_minutes`"),
        (
            PricesPayload,
            b'{"start": "2030-01-01T00:00Z", "step_minutes": 30, "price_per_kwh": [1, NaN]}',
            "`price_per_kwh.1`",
        ),
        (OverrideOrderPayload, b"[]", "JSON object"),
        (OverrideOrderPayload, json.dumps(ORDER | {"untill": "x"}).encode(), "write `until`"),
        (OverrideOrderPayload, json.dumps(ORDER | {"action": "stop"}).encode(), "'on', 'off' or 'release'"),
        (OverrideOrderPayload, json.dumps(ORDER | {"operator": " "}).encode(), "`operator`"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_a_bad_payload_gets_its_topic_place_and_mend(model, payload, words):
    with pytest.raises(InputError, match=r"^a/topic: ") as caught:
        parse(model, "a/topic", payload)
    assert words in str(caught.value)


@given(st.sampled_from(MODELS), st.binary() | VALUES.map(json.dumps).map(str.encode))
def test_any_payload_is_read_or_refused_in_one_short_line(model, payload):
    try:
        assert isinstance(parse(model, "t", payload), model)
    except InputError as error:
        assert str(error).isprintable()
        assert len(str(error)) < 1000


def test_an_operators_text_cannot_forge_a_log_line():
    assert parse(OverrideOrderPayload, "t", json.dumps(ORDER | {"reason": "a\nb\x1b\x00"}).encode()).reason == "a b  "
