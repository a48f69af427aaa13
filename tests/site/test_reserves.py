"""What `check` and `init` say of reserves and suction limits."""

import json
import re

import pytest

from controller.cli.commands import check, init
from controller.network.inp.reader import parse_network
from controller.site import own_levels
from controller.site.loader import default_site, load_site
from controller.site.own_levels import own_lowest_m
from controller.site.reserves import reserve_warnings, supplies
from tests.support.twin_peaks import NETWORK, TEXT, write_site

LEAD = "LINK P1 OPEN IF NODE Low BELOW 3\nLINK P1 CLOSED IF NODE Low ABOVE 4.5\n"
LAG = "LINK P2 OPEN IF NODE Low BELOW 0.5\nLINK P2 CLOSED IF NODE Low ABOVE 2\n"
BOTH = TEXT.replace("[CONTROLS]\n", "[CONTROLS]\n" + LEAD + LAG)


def lowest(text):
    return own_lowest_m(parse_network(text, "peaks.inp"))


def site_of(text, **tables):
    return default_site(parse_network(text, "peaks.inp"), tables)


@pytest.mark.parametrize("start_m", [0.1, 4.4])
def test_the_lowest_level_is_not_the_first_nor_a_standby_pumps_trigger(start_m):
    assert lowest(BOTH.replace("Low 40 2.5", f"Low 40 {start_m}")) == pytest.approx({"Low": 3, "High": 1.5}, abs=0.15)


def test_a_tank_that_takes_over_a_week_to_fall_reaches_its_trigger():
    text = BOTH.replace("High 80 2 0 4 7", "High 80 3.6 0 4 50")
    assert lowest(text) == pytest.approx({"Low": 3, "High": 1.5}, abs=0.15)


def test_rules_are_controls():
    rules = "[RULES]\nRULE 1\nIF TANK Low LEVEL BELOW 3\nTHEN PUMP P1 STATUS IS OPEN\n"
    rules += "RULE 2\nIF TANK Low LEVEL ABOVE 4.5\nTHEN PUMP P1 STATUS IS CLOSED\n[STATUS]\nP2 Closed\n"
    assert lowest(TEXT.replace("[ENERGY]", rules + "[ENERGY]")) == pytest.approx({"Low": 3, "High": 1.5}, abs=0.15)


def test_a_suction_cut_out_is_no_control_of_its_tank():
    assert list(lowest(TEXT.replace("[ENERGY]", "LINK Booster CLOSED IF NODE Low BELOW 0.2\n[ENERGY]"))) == ["High"]


def test_a_run_that_is_cut_short_gives_no_figure(monkeypatch):
    monkeypatch.setattr(own_levels, "_TIME_LIMIT_S", -1)
    found = supplies(default_site(NETWORK))
    assert [(each.own_hours, each.suggested_reserve) for each in found.values()] == [(None, None)] * 2
    assert "no controls" in found["Low"].why_no_own_level
    assert "did not finish" in found["High"].why_no_own_level


@pytest.mark.parametrize("limits", [{}, {"top": "50%"}, {"turnover": "60%"}])
def test_the_suggested_line_loads_and_ends_that_tanks_warning_alone(limits):
    before = supplies(site_of(BOTH, tank={"Low": limits}))
    site = site_of(BOTH, tank={"Low": limits | {"reserve": before["Low"].suggested_reserve}})
    after = supplies(site)
    assert after["High"] == before["High"]
    assert [warning.split()[1] for warning in reserve_warnings(site, after)] == ["High"]
    if not limits:
        assert after["Low"].reserve_hours == pytest.approx(before["Low"].own_hours, abs=0.1)


def test_a_low_window_is_warned_of_and_a_reserve_that_is_near_enough_is_not():
    low = {"reserve": "3m", "reserve_window": [{"months": "jan", "reserve": "1h"}]}
    site = site_of(BOTH, tank={"Low": low, "High": {"reserve": "1.3m"}})
    (warning,) = reserve_warnings(site, supplies(site))
    assert re.match(r"Tank Low has 1\.0 h .* \[tank\.Low\] .*reserve windows", warning)


def test_check_of_a_bare_network_speaks_of_the_default_reserve(tmp_path, capsys):
    write_site(tmp_path)
    check.command(tmp_path / "peaks.inp", as_json=True)
    found = json.loads(capsys.readouterr().out)
    assert [(tank["reserve_m"], tank["supply"]["reserve_m"]) for tank in found["tanks"]] == [(0, 1), (0, 0.8)]
    assert [tank["supply"]["has_own_controls"] for tank in found["tanks"]] == [False, True]
    assert [link["suction"] for link in found["links"]] == [None, None, {"tank": "Low", "level_m": 0.25}]
    (warning,) = found["default_reserve_warnings"]
    assert warning not in found["warnings"]
    check.command(tmp_path / "site.toml", as_json=True)
    found = json.loads(capsys.readouterr().out)
    assert warning in found["warnings"]
    assert found["default_reserve_warnings"] == []
    check.command(tmp_path / "peaks.inp")
    text = capsys.readouterr().out
    assert re.search(r"Low .* 2\.9 h at 1\.00 m +the file has no controls for it", text)
    assert re.search(r"High .* 2\.9 h at 0\.80 m +5\.5 h at 1\.50 m", text)
    assert re.search(r"Booster .* 0\.25 m in Low", text)
    assert "Tank High has 2.9 h of supply at its default reserve" in text
    assert "Tank Low has" not in text


def test_check_warns_of_suction_limits_that_cannot_work(tmp_path, capsys):
    text = (
        '[pump.P1]\nmin_suction_level = 1\n[pump.P2]\nmin_suction_level = 0\n[pump.Booster]\nmin_suction_level = "98%"'
    )
    check.command(write_site(tmp_path, text))
    printed = capsys.readouterr().out
    assert "pump P1 has no effect" in printed
    assert "Pump Booster runs only above 4.90 m in tank Low" in printed
    assert "pump P2" not in printed


def test_init_gives_the_hours_and_the_line_beside_each_tank(tmp_path, capsys):
    (tmp_path / "peaks.inp").write_text(BOTH.replace("High", "H.1"))
    init.command(tmp_path / "peaks.inp", path := tmp_path / "site.toml", timezone="UTC")
    printed = capsys.readouterr().out
    assert re.search(r'write reserve = "5\.4h" under \[tank\."H\.1"\]', printed)
    assert "under [tank.Low]" in printed
    assert path.read_text().count("## The default reserve is 2.9 h of supply") == 2
    assert [supply.reserve_m for supply in supplies(load_site(path)).values()] == [1, 0.8]
    path.write_text(re.sub(r'(?m)^# (reserve = "[\d.]+h")', r"\1", path.read_text()))
    assert [supply.reserve_m for supply in supplies(load_site(path)).values()] == pytest.approx([3, 1.5], abs=0.15)
