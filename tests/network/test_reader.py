import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import InputError
from controller.network import decoding
from controller.network.inp.reader import parse_network, read_network
from tests.support.dale import LEVEL_CONTROLS, dale, dale_text

ACCENTED = dale_text().replace("Top", "Château")


def read(tmp_path, data):
    (tmp_path / "town.inp").write_bytes(data)
    return read_network(tmp_path / "town.inp")


def test_reads_what_the_file_says():
    network = dale(controls=LEVEL_CONTROLS, more_times=["Pattern Start 2:00", "Start ClockTime 6 am"])
    tank, pump = network.tanks["Top"], network.pumps["A"]
    assert (tank.min_m, tank.initial_m, tank.max_m) == (0.5, 2.5, 5)
    assert tank.area_m2 == pytest.approx(153.938, abs=1e-3)
    assert pump.head_curve == ((0, 85), (30, 68), (55, 35))
    assert (pump.price_per_kwh, pump.price_pattern, pump.efficiency_curve) == (0.1, "rates", ((0, 0.7),))
    assert network.customers == ("Green", "Lane")
    assert (network.times.pattern_start_s, network.times.start_clock_s) == (7200, 21600)
    assert [(c.link, c.opens, c.when, c.value) for c in network.controls] == [
        ("A", True, "below", 2),
        ("A", False, "above", 4),
        ("B", False, "elapsed", 0),
    ]


@pytest.mark.parametrize(
    ("units", "lps", "metres"),
    [
        ("CFS", 28.317, 0.3048),
        ("GPM", 0.06309, 0.3048),
        ("MGD", 43.813, 0.3048),
        ("IMGD", 52.617, 0.3048),
        ("AFD", 14.276, 0.3048),
        ("LPM", 1 / 60, 1),
        ("MLD", 11.574, 1),
        ("CMH", 1 / 3.6, 1),
        ("CMD", 1 / 86.4, 1),
        ("CMS", 1000, 1),
    ],
)
def test_every_flow_unit_becomes_litres_and_metres(units, lps, metres):
    network = dale(options=[f"Units {units}"])
    assert network.flow_units == units
    assert network.junctions["Green"].demands[0][0] == pytest.approx(14 * lps, rel=1e-3)
    assert network.tanks["Top"].max_m == pytest.approx(5 * metres)
    assert network.pumps["A"].head_curve[1] == pytest.approx((30 * lps, 68 * metres), rel=1e-3)


@pytest.mark.parametrize(("units", "kw"), [("LPS", 20), ("GPM", 20 * 0.7457)])
def test_a_constant_power_pump_keeps_its_rating(units, kw):
    network = dale(pumps=["A Intake Works POWER 20"], options=[f"Units {units}"])
    assert network.pumps["A"].power_kw == pytest.approx(kw)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_ending(tmp_path, encoding, newline):
    text = ACCENTED.partition("Dale\n")[2]  # a mark before any section but the title stops EPANET
    network = read(tmp_path, text.replace("\n", newline).encode(encoding))
    assert list(network.tanks) == ["Château"]
    assert bool(network.notices) == (encoding == "cp1252")


def test_one_legacy_comment_leaves_the_other_accents_alone(tmp_path):
    assert list(read(tmp_path, b"; caf\xe9\n" + ACCENTED.encode()).tanks) == ["Château"]


def test_any_letter_case():
    assert parse_network(dale_text().lower(), "dale.inp").tanks["top"].max_m == 5


def test_a_24_hour_time_with_pm_is_mended_and_named():
    network = dale(more_times=["Start ClockTime 18 PM"])
    assert network.times.start_clock_s == 18 * 3600
    assert "line 35" in network.notices[0]


def test_a_file_cannot_make_epanet_write_elsewhere(tmp_path):
    dale(more_options=[f"Hydraulics Save {tmp_path}/a.hyd"], report=[f"File {tmp_path}/a.rpt"])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("main Works Green", "main Works Grene", "undefined node"),
        ("Lane 30 6", "Lane 3O 6", "illegal numeric value"),
        ("B Intake Works HEAD lift", "B Intake Works HEAD left", "undefined curve"),
        ("Top 70 2.5", "Top 70 7.5", "lower/upper levels"),
        ("Lane 30 6 day", "Green 30 6 day", "duplicate ID"),
    ],
)
def test_a_rejected_file_gets_its_line_and_cause(old, new, cause):
    text = dale_text().replace(old, new)
    line = text[: text.index(new)].count("\n") + 1
    with pytest.raises(InputError, match=rf"dale.inp, line {line}: .*{cause}"):
        parse_network(text, "dale.inp")


def test_a_missing_file_is_named_and_not_created(tmp_path):
    with pytest.raises(InputError, match=r"nowhere\.inp: No such file"):
        read_network(tmp_path / "nowhere.inp")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("data", [b"", b"\x00\x01\x02binary\x00" * 9, b"time,price\n1,2\n"])
def test_another_kind_of_file_is_refused(tmp_path, data):
    with pytest.raises(InputError, match=r"town\.inp"):
        read(tmp_path, data)


def test_a_file_past_the_size_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_FILE_BYTES", 100)
    with pytest.raises(InputError, match="is over"):
        read(tmp_path, dale_text().encode())


@given(st.lists(st.tuples(st.integers(0, 10_000), st.text("01.-;[] \nxé", max_size=6), st.integers(0, 30)), max_size=4))
def test_a_damaged_file_is_read_or_refused_by_name(edits):
    text = dale_text(controls=LEVEL_CONTROLS)
    for place, insert, cut in edits:
        text = text[: place % len(text)] + insert + text[place % len(text) + cut :]
    try:
        network = parse_network(text, "dale.inp")
    except InputError as error:
        assert str(error).startswith("dale.inp")
    else:
        assert parse_network(network.text, "dale.inp").digest == network.digest
