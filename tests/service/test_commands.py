"""The operator's commands, where no daemon runs."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from controller.cli.options import moment
from controller.errors import InputError
from controller.timing import SiteClock
from tests.support.daemons import pumphouse, site_file

LONDON = ZoneInfo("Europe/London")
EVE = datetime(2030, 10, 26, 21, tzinfo=UTC)  # 22:00 there, on the night that the clocks go back


@pytest.mark.parametrize(
    ("text", "ahead", "hours"),
    [
        ("6:00", True, 9),
        ("23:00", True, 1),
        ("23:00", False, -23),
        ("90m", False, -1.5),
        ("2030-10-27T01:00+01:00", True, 3),
    ],
)
def test_times_are_read_as_people_type_them(text, ahead, hours):
    assert moment("--until", text, LONDON, EVE, ahead) == EVE + timedelta(hours=hours)


@pytest.mark.parametrize(
    ("text", "words"), [("01:30", "clocks change"), ("25:00", "like 06:30"), ("soon", "like 06:30")]
)
def test_an_ambiguous_or_unreadable_time_gets_the_mend(text, words):
    with pytest.raises(InputError, match=words):
        moment("--until", text, LONDON, EVE, ahead=True)


def test_a_fast_clock_is_shared_through_its_flags():
    clock = SiteClock.reading(EVE, speed=60)
    _, speed, _, epoch = clock.flags()
    assert SiteClock.from_flags(float(speed), epoch) == clock
    assert -timedelta(seconds=1) < clock.now() - EVE < timedelta(hours=1)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["status"], 1, "No daemon is in command"),
        (["override", "P1", "off", "--wait", "0.1"], 1, "No daemon is in command"),
        (["override", "P1", "halt"], 2, "'on', 'off' or 'release'"),
        (["override", "P1"], 2, "Give a pump and an action"),
        (["history"], 2, "does not exist"),
        (["run", "--speed", "0"], 2, "--speed 0 is out of range"),
    ],
)
def test_each_says_what_is_wrong(tmp_path, mosquitto, arguments, status, words):
    done = pumphouse(arguments[0], site_file(tmp_path, mosquitto.url), *arguments[1:])
    assert done.returncode == status
    assert words in done.stdout + done.stderr
    assert "Traceback" not in done.stderr
