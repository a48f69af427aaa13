import pickle
import re
import tomllib
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.errors import InputError
from controller.site.loader import MAX_FILE_BYTES, adjusted, load_site, load_target
from controller.site.settings.introspection import all_keys, toml_value
from controller.site.settings.types import parse_duration
from controller.site.toml_positions import key_lines, quoted_key
from tests.support.twin_peaks import HEAD, write_site

COMPLETE = """
[mqtt]
url = "mqtt://127.0.0.1:1883"

[storage]
url = "sqlite:///pumphouse.db"

[control]
mode = "auto"          # auto | advisory | off
replan_every = "15m"
horizon = "24h"
time_limit = "30s"

[web]
listen = "127.0.0.1:8080"
"""


def refusal(folder, text, head=HEAD):
    with pytest.raises(InputError) as caught:
        load_site(write_site(folder, text, head))
    return str(caught.value)


def test_a_short_file_is_complete(tmp_path):
    site = pickle.loads(pickle.dumps(load_site(write_site(tmp_path, COMPLETE))))
    assert (site.prefix, site.settings.mqtt.port, site.settings.web.address) == (
        "pumphouse/peaks",
        1883,
        ("127.0.0.1", 8080),
    )
    assert site.storage_url == f"sqlite:///{tmp_path}/pumphouse.db"
    assert list(site.scheduled) == ["P1", "P2", "Booster"]
    assert site.reserve_m("Low", datetime.now(UTC)) == pytest.approx(1.0)


def test_a_site_sends_no_commands_until_it_says_so(tmp_path):
    assert load_site(write_site(tmp_path)).settings.control.mode == "advisory"
    assert load_target(tmp_path / "peaks.inp").settings.control.mode == "auto"


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ('[control]\nreplan_evry = "5m"', 5, "Did you mean 'replan_every'?"),
        ('[contrl]\nmode = "auto"', 4, "Did you mean 'control'?"),
        ('[mqtt]\n\nmode = "auto"', 6, "belongs under [control]"),
        ('[control]\nmode = "automatic"', 5, "'auto', 'advisory' or 'off'"),
        ("[control]\nhorizon = 24", 5, "with its unit"),
        ('[control]\nhorizon = "1m"', 5, 'from "1h" to "14d"'),
        ('[control]\nsolver = "scip"', 4, "name a formulation"),
        ('[tank.low]\nreserve = "25%"', 4, "no tank 'low'. Did you mean 'Low'?"),
        ("[tank.Low]\nreserve = 25", 5, 'a share is written "25%"'),
        ('[all_tanks]\nturnover = "90%"', 5, "has room for"),
        (
            '[tank.High]\nreserve = "1d"',
            5,
            'holds 13.8h of the 2.94 L/s that it serves. Write reserve = "13.8h" or less.',
        ),
        ('[all_tanks]\nreserve = "1d"', 5, "or less under [tank.Low]."),
        ('[[tank.Low.reserve_window]]\nreserve = "1h"\n[[tank.Low.reserve_window]]\nreserve = "2d"', 7, "Low holds"),
        ('[tank.Low]\nreserve = "90m"', 5, 'minutes "90min"'),
        ('[tank.Low]\nreserve = "1,5h"', 5, '"1.5h"'),
        ('[tank.Low]\ntop = "6h"', 5, "or a depth"),
        ('[all_tanks]\nhigh_switch = "4.5m"', 5, "outside tank High"),
        ("[tank.Low]\nlow_switch = 10", 5, "outside tank Low"),
        ('[all_tanks]\nlow_switch = "50%"\n[tank.High]\nhigh_switch = "2m"', 7, "low_switch below high_switch"),
        ("[pump.Booster]\nmin_suction_level = 10", 5, "Booster could never draw on tank Low"),
        (
            '[all_pumps]\nmin_suction_level = 4.5\n[pump.P2]\nsuction_tank = "High"',
            5,
            "P2 could never draw on tank High",
        ),
        ("[pump.Boster]", 4, "Did you mean 'Booster'?"),
        ("[pump.P1]\nmax_starts = true", 5, "ordinary number"),
        ("[pump.P1]\nmin_speed = nan", 5, "ordinary number"),
        ('[[exclusive]]\npumps = ["P1", "P2"]\n[[exclusive]]\npumps = ["P1", "Booster2"]', 7, "'Booster'?"),
        ('[exclusive]\npumps = ["P1", "P2"]', 4, "[[double brackets]]"),
        ("[pressure]\nnodes_m = { Twn = 20 }", 5, "Did you mean 'Town'?"),
        ('[[tariff.band]]\nprice = 1\n[[tariff.band]]\nprice = 2\nfrom = "25:00"', 8, "24-hour clock"),
        ('[[tariff.band]]\nprice = 1\ndays = "weekdays"', 4, "no band covers 00:00 on a Saturday"),
        ('[[tariff.band]]\nfrom = "07:00"', 4, "price: this key is missing"),
        ('[power_meter.a]\npumps = "P1"\n[power_meter.b]\npumps = "P1"', 7, "already on meter a"),
        ('[tank.Low.level]\ntopic = "a/#"', 5, "no + or #"),
        ('[tank.Low.level]\ntopic = "a"\nunit = "psi"', 6, "choose from m, cm"),
        ('[pump.P1.command]\ntopic = "a"\npayload = "$valu"', 6, "Did you mean 'value'?"),
        ('[flow_meter.a]\nzone = "Lo"', 5, "Did you mean 'Low'?"),
        ('[mqtt]\nca_file = "ca.pem"', 4, "mqtts://"),
        ('[mqtt]\nurl = "mqtt://host:port"', 5, "mqtt://host:1883"),
        ('[demand]\ncountry = "Narnia"', 5, "country"),
        ("[control]\nhorizon = 24h", 5, "in quotes"),
        ("[control]\nmode = “auto”", 5, "straight quotes"),
        ("[web]\n[web]", 5, "once"),
    ],
)
def test_a_fault_is_refused_with_its_line_and_mend(tmp_path, text, line, words):
    message = refusal(tmp_path, text)
    assert re.match(rf".*site\.toml, line {line}\b", message), message
    assert words in message


def test_a_name_is_the_same_however_its_accents_are_encoded(tmp_path):
    assert load_site(write_site(tmp_path, head=HEAD.replace('"peaks"', '"Zoe\u0308"'))).prefix == "pumphouse/Zo\xeb"


def test_levels_that_fit_their_own_tank_are_accepted(tmp_path):
    text = '[all_pumps]\nmin_suction_level = 4.5\n[tank.Low]\nlow_switch = "0%"\nhigh_switch = 5\n'
    site = load_site(write_site(tmp_path, text + '[tank.High]\nreserve = "13.8h"'))
    assert site.reserve_m("High", datetime.now(UTC)) == pytest.approx(3.8, abs=0.03)
    assert site.tanks["High"].high_switch is None


def test_faults_at_the_top(tmp_path):
    assert "did you mean 'Europe/London'?" in refusal(tmp_path, "", HEAD.replace("Europe/London", "Europe/Londn"))
    assert "line 2: network:" in refusal(tmp_path, "", HEAD.replace("peaks.inp", "gone.inp"))
    assert refusal(tmp_path, "", HEAD.replace("timezone", "timzone")).endswith("Did you mean 'timezone'?")


@pytest.mark.parametrize(
    "text",
    [
        '[mqtt]\npassword = "hunter2"',
        '[mqtt]\nurl = "mqtt://u:hunter2@h"',
        '[storage]\nurl = "postgresql://u:hunter2@h/d"',
    ],
)
def test_a_secret_in_the_file_is_refused_without_being_repeated(tmp_path, text):
    message = refusal(tmp_path, text)
    assert "password_env" in message
    assert "hunter2" not in message


def test_secrets_are_read_when_asked_for_and_never_held(tmp_path, monkeypatch):
    site = load_site(write_site(tmp_path, '[mqtt]\nusername = "u"\npassword_env = "PW"\n[web]\ntoken_file = "token"'))
    monkeypatch.delenv("PW", raising=False)
    with pytest.raises(InputError, match="password_env"):
        site.settings.mqtt.password()
    monkeypatch.setenv("PW", "hunter2")
    (tmp_path / "token").write_bytes(b"\xef\xbb\xbfsesame\r\n")
    assert (site.settings.mqtt.password(), site.settings.web.token()) == ("hunter2", "sesame")
    assert not re.search(b"hunter2|sesame", pickle.dumps(site))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_any_encoding(tmp_path, encoding):
    path = write_site(tmp_path)
    path.write_bytes((HEAD + 'currency = "€"\n').replace("\n", "\r\n").encode(encoding))
    assert load_site(path).settings.currency == "€"


@pytest.mark.parametrize(
    "text", ["#" * MAX_FILE_BYTES, "a = " + "[" * 5000, "a." * 9000 + "a = 1", "a = " + "9" * 9000]
)
def test_outsize_input_is_refused(tmp_path, text):
    assert len(refusal(tmp_path, text)) < 500


def test_an_assets_own_keys_override_the_common_ones_and_flags_override_both(tmp_path):
    site = load_site(write_site(tmp_path, '[all_pumps]\nmax_starts = 3\nmin_run = "1h"\n[pump.P2]\nmax_starts = 5'))
    assert [(pump.max_starts, pump.min_run.seconds) for pump in site.pumps.values()] == [
        (3, 3600),
        (5, 3600),
        (3, 3600),
    ]
    changed = adjusted(site, {"all_pumps": {"max_starts": 2}})
    assert {(pump.max_starts, pump.min_run.seconds) for pump in changed.pumps.values()} == {(2, 3600)}
    assert changed.settings.network == site.settings.network


def test_reserves_follow_the_local_clock(tmp_path):
    text = '[[tank.Low.reserve_window]]\nfrom = 23:00:00\nuntil = "6:00"\ndays = "fri"\nreserve = "10ft"'
    site = load_site(write_site(tmp_path, text))
    friday = datetime(2027, 7, 2, 21, 59, tzinfo=UTC)  # 22:59 in London
    reserves = [site.reserve_m("Low", friday + timedelta(minutes=minutes)) for minutes in (0, 1, 420, 421, 1441)]
    assert reserves == pytest.approx([1, 3.048, 3.048, 1, 1])


@given(st.integers(0, 99), st.integers(0, 99), st.sampled_from(["{}h{}m", "{} hours {} min", " {}H {}M "]))
def test_durations_add_up(hours, minutes, form):
    assert parse_duration(form.format(hours, minutes)) == timedelta(hours=hours, minutes=minutes)


@given(st.text(st.characters(codec="utf-8"), min_size=1, max_size=12))
def test_any_id_can_be_a_key_and_its_line_is_found(name):
    text = f"a = 1\n\n[tank.{quoted_key(name)}]\nreserve = 1\n"
    assert list(tomllib.loads(text)["tank"]) == [name]
    assert key_lines(text)["tank", name, "reserve"] == 4


VALUES = st.recursive(
    st.booleans()
    | st.integers(-(10**18), 10**18)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.sampled_from(["", "P1", "Low", "5m", "50%", "mon", "31 Feb", "24:00", "mqtt://[", "$", "GB-", "é/#"]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["topic", "Low", "x"]), inner, max_size=2)
    ),
    max_leaves=3,
)


@settings(max_examples=400)
@given(st.sampled_from(all_keys()), VALUES)
def test_any_value_at_any_key_is_read_or_refused_with_a_line(tmp_path_factory, place, value):
    header, key = place
    asset = {"tank": "Low", "pump": "P1", "valve": "Rising", "source": "Well"}.get(header.partition(".")[0], "x")
    header = re.sub("<.*>", asset, header)
    opening = f"[[{header}]]" if re.search("window|band|cap|exclusive", header) else f"[{header}]" if header else ""
    folder = tmp_path_factory.getbasetemp()
    try:
        site = load_site(write_site(folder, f"{opening}\n{key} = {toml_value(value)}"))
    except InputError as error:
        assert re.search(r"site\.toml, line \d", str(error))
    else:
        assert site.signals is not None and site.power_meters and site.zones
