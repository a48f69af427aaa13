import json

import pytest

from tests.support.twin_peaks import peaks


@pytest.mark.parametrize(
    ("keys", "raw", "level_m"),
    [
        ({"unit": "feet"}, 10, 3.048),
        ({"unit": "%"}, "40", 2.0),
        ({"above": "datum"}, 43.5, 3.5),
        ({"unit": "ft", "above": "datum"}, 140, 2.672),
        ({"unit": "%", "scale": 6.25, "offset": -25}, 12, 2.5),  # 4-20 mA
    ],
)
def test_levels_come_out_in_metres_above_the_floor(keys, raw, level_m):
    (signal,) = peaks(tank={"Low": {"level": {"topic": "t", **keys}}}).signals
    assert signal.read(raw) == pytest.approx(level_m)


@pytest.mark.parametrize(
    ("quantity", "unit", "value"),
    [
        ("flow", "m3/h", 0.27778),
        ("flow", "GPM", 0.06309),
        ("flow", "mgd", 43.8126),
        ("flow", "mld", 11.574),
        ("power", "w", 0.001),
    ],
)
def test_other_units(quantity, unit, value):
    (signal,) = peaks(pump={"P1": {quantity: {"topic": "t", "unit": unit}}}).signals
    assert signal.read(1) == pytest.approx(value, rel=1e-4)


def test_flags_are_never_guessed():
    (signal,) = peaks(pump={"P1": {"available": {"topic": "t", "invert": True}}}).signals
    assert [signal.read(raw) for raw in (True, "ON", 1.0, 0, "off")] == [False, False, False, True, True]
    with pytest.raises(ValueError, match="expected one of"):
        signal.read("maintenance")


def test_a_command_takes_the_gateways_form():
    route = {"topic": "t", "payload": '{"run": "$value", "pct": $speed_percent, "for": $lease_s}', "on_value": "GO"}
    route = peaks(pump={"P1": {"command": route}}).command_routes["P1"]
    assert json.loads(route.render({"on": True, "speed": 0.85}, 60.0)) == {"run": "GO", "pct": 85, "for": 60}
    assert json.loads(route.render({"on": False, "speed": 0.0}, 60.0)) == {"run": "0", "pct": 0, "for": 60}
