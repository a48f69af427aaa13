"""Hours of supply: the demand that each tank serves, and reserves that are given in hours."""

import math
import pickle
import random
from datetime import UTC, datetime

import pytest
from pydantic import TypeAdapter, ValidationError

from controller.errors import InputError
from controller.network.inp.reader import parse_network
from controller.site.loader import adjusted, default_site, load_site
from controller.site.settings.types import Depth, HoursOfSupply, Level, Reserve
from controller.site.supply import hours_text, served_demand_lps
from tests.support.twin_peaks import NETWORK, TEXT, peaks, write_site

NOON, NIGHT = (datetime(2030, 1, 7, hour, tzinfo=UTC) for hour in (12, 2))
LOW_M2, HIGH_M2 = math.pi * 7**2, math.pi * 3.5**2
TOWN_LPS, RIDGE_LPS = (base * sum(NETWORK.patterns["Day"]) / 24 for base in (12, 3))
SERVED = {"Low": TOWN_LPS + RIDGE_LPS, "High": RIDGE_LPS}


def town(text=TEXT, **sections):
    added = "".join(f"[{name.upper()}]\n{rows}\n" for name, rows in sections.items())
    return parse_network(text.replace("[ENERGY]", added + "[ENERGY]"), "peaks.inp")


SPARE_TOWN = town(
    junctions="Stub 10 0", tanks="Spare 20 1 0 2 5 0", pipes="Fill Stub Spare 9 99 120", valves="In Town Stub 99 FCV 1"
)


@pytest.mark.parametrize(
    ("sections", "changed"),
    [
        pytest.param({}, {}, id="a booster's zone counts upstream too"),
        pytest.param(
            {"tanks": "Twin 80 2 0 4 14 0", "pipes": "Link Ridge Twin 99 150 120"},
            {"High": RIDGE_LPS / 5, "Twin": RIDGE_LPS * 4 / 5},
            id="tanks of one zone share by volume",
        ),
        pytest.param(
            {
                "junctions": "Farm 60 2\nDell 0 1",
                "pumps": "Jet Town Farm HEAD Small",
                "valves": "V Town Dell 99 PRV 20",
            },
            {"Low": SERVED["Low"] + 3},
            id="zones with no tank count on the first one upstream",
        ),
        pytest.param(
            {"junctions": "Dell 0 5", "valves": "V1 Town Dell 99 PRV 20\nV2 Ridge Dell 99 PRV 20"},
            {"Low": SERVED["Low"] + 5, "High": RIDGE_LPS + 5 / 6},
            id="a zone with two suppliers is counted once at the source",
        ),
        pytest.param({"valves": "Back Ridge Town 99 PRV 20"}, {}, id="a way back down adds nothing"),
        pytest.param({"pipes": "Round Town Lift 9 99 120 0 CV"}, {}, id="a bypass does not join zones"),
        pytest.param({"pipes": "Shut Town Ridge 9 99 120 0 Closed"}, {}, id="a shut pipe does not join zones"),
        pytest.param({"demands": "Intake 7\nLift -2"}, {}, id="inflows and customers of a source do not count"),
        pytest.param(
            {"tanks": "Flat 80 2 2 2 7 0", "pipes": "Link Ridge Flat 99 150 120"},
            {"Flat": 0},
            id="a tank with no range takes no share",
        ),
    ],
)
def test_the_demand_that_each_tank_serves(sections, changed):
    assert served_demand_lps(town(**sections)) == pytest.approx(SERVED | changed)


def test_demand_is_the_mean_of_a_pattern_that_is_longer_than_a_day():
    network = town(patterns="Week " + "1 " * 24 + "\nWeek " + "3 " * 24, demands="Lift 1 Week")
    assert served_demand_lps(network) == pytest.approx({name: lps + 2 for name, lps in SERVED.items()})


def test_hours_give_each_tank_its_own_level():
    site = peaks(all_tanks={"reserve": "6h"})
    assert site.reserve_m("Low", NOON) == pytest.approx(6 * 3.6 * SERVED["Low"] / LOW_M2, rel=1e-4)
    assert site.reserve_m("High", NOON) == pytest.approx(6 * 3.6 * SERVED["High"] / HIGH_M2, rel=1e-4)


def test_hours_on_one_tank_and_in_one_window_leave_the_rest_alone():
    windows = [{"from": "11:00", "until": "13:00", "reserve": "4h"}, {"from": "20:00", "reserve": "3m"}]
    site = peaks(tank={"Low": {"reserve": "2h", "reserve_window": windows}})
    hour_m = 3.6 * SERVED["Low"] / LOW_M2
    assert [site.reserve_m("Low", time) for time in (NIGHT, NOON)] == pytest.approx([2 * hour_m, 4 * hour_m], rel=1e-4)
    levels_m = [window.reserve.level_m(NETWORK.tanks["Low"]) for window in site.tanks["Low"].reserve_window]
    assert levels_m == pytest.approx([4 * hour_m, 3], rel=1e-4)
    assert site.tanks["High"] == peaks().tanks["High"]


def test_hours_follow_the_volume_curve_from_the_minimum_level():
    network = town(
        TEXT.replace("High 80 2 0 4 7 0", "High 80 2 1 4 7 0 Cone"), curves="Cone 0 0\nCone 2 20\nCone 4 220"
    )
    site = default_site(network, {"tank": {"High": {"reserve": "5h"}, "Low": {"reserve": "0h"}}})
    assert site.reserve_m("High", NOON) == pytest.approx(2 + (5 * 3.6 * RIDGE_LPS - 10) / 100)
    assert site.reserve_m("Low", NOON) == 0


def test_hours_survive_pickling_and_adjustment_and_yield_to_a_flag(tmp_path):
    text = '[all_tanks]\nreserve = "6h"\n[[all_tanks.reserve_window]]\nfrom = "11:00"\nreserve = "8h"\n'
    site = load_site(write_site(tmp_path, text + '[tank.High]\nreserve = "90min"'))

    def levels(site):
        return [site.reserve_m(tank, time) for time in (NIGHT, NOON) for tank in ("Low", "High")]

    before = levels(site)
    assert len(set(before)) == 4
    assert (
        levels(pickle.loads(pickle.dumps(site))) == levels(adjusted(site, {"all_pumps": {"max_starts": 2}})) == before
    )
    assert levels(adjusted(site, {"all_tanks": {"reserve": "50%"}})) == [2.5, 2.0, *before[2:]]


def test_a_tank_that_serves_no_demand_needs_a_level():
    assert served_demand_lps(SPARE_TOWN) == pytest.approx(SERVED | {"Spare": 0})
    with pytest.raises(InputError, match=r"Spare serves no demand.* a level under \[tank.Spare\]") as caught:
        default_site(SPARE_TOWN, {"all_tanks": {"reserve": "2h"}})
    assert "Low" not in str(caught.value)
    site = default_site(SPARE_TOWN, {"all_tanks": {"reserve": "2h"}, "tank": {"Spare": {"reserve": "50%"}}})
    assert site.reserve_m("Spare", NOON) == 1


def test_times_and_levels_are_never_taken_for_each_other():
    chance, reserve, level = random.Random(11), TypeAdapter(Reserve), TypeAdapter(Level)
    hours_in = {"h": 1, "hr": 1, "hours": 1, "min": 1 / 60, "minutes": 1 / 60, "d": 24, "days": 24}
    for _ in range(500):
        number = round(chance.uniform(0, 100), chance.randrange(4))
        unit = chance.choice([*hours_in, "m", "cm", "mm", "ft", "in", "%"])
        text = chance.choice([str.lower, str.upper])(f"{number:g}{chance.choice(['', ' '])}{unit}")
        if unit in hours_in:
            assert reserve.validate_python(text).hours == pytest.approx(number * hours_in[unit])
            with pytest.raises(ValidationError):
                level.validate_python(text)
        else:
            assert reserve.validate_python(text) == level.validate_python(text)
        assert number - 0.1 < reserve.validate_python(hours_text(number)).hours <= number + 1e-9
        try:
            found = reserve.validate_python("".join(chance.choices("0159.,- hmindft%e", k=chance.randrange(7))))
        except ValidationError as error:
            assert '"6h"' in str(error)
        else:
            assert 0 <= (found.amount if isinstance(found, Depth) else found.hours) < math.inf
    assert reserve.validate_python("1h30m") == HoursOfSupply(1.5)
