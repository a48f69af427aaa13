"""Site time: POSIX seconds on a clock that tests and the demo run faster than real time."""

import math
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Self

from controller.errors import InputError

RENEWAL = timedelta(seconds=10)
CLOCK_SLACK = timedelta(minutes=2)  # how far another machine's clock may be from ours


def utc(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, UTC)


def parse_time(flag: str, text: str, zone: tzinfo | None) -> datetime:
    """An ISO 8601 time, in UTC. One with no offset is in `zone`, and is refused if the clocks change then."""
    try:
        given = datetime.fromisoformat(text.strip())
    except ValueError:
        given = None
    if given is None or not 1970 < given.year < 3000:
        example = "2030-01-31T06:00" + ("Z" if zone is None else ", in local time or with an offset")
        raise InputError(f"{flag} '{text}' is not a time. Write it like {example}.")
    if given.tzinfo is None:
        if zone is None:
            raise InputError(f"{flag} '{text}' is not a time with an offset. Write it like 2030-01-31T06:00:00Z.")
        given = given.replace(tzinfo=zone)
        if given.utcoffset() != given.replace(fold=1).utcoffset():
            example = given.isoformat(timespec="minutes")
            raise InputError(f"{flag} '{text}': the clocks change then in {zone}. Give an offset, as in {example}.")
    return given.astimezone(UTC)


def whole_minute_s(time_s: float) -> int:
    return int(time_s // 60) * 60


@dataclass(frozen=True)
class TimeScale:
    """The speed of the site's clock. Messages take real time, so each timeout has a floor in real seconds."""

    speed: float = 1.0

    def seconds(self, span: timedelta, least_wall_s: float = 5.0) -> float:
        return self.seconds_of(span.total_seconds(), least_wall_s)

    def seconds_of(self, span_s: float, least_wall_s: float = 5.0) -> float:
        return max(span_s, least_wall_s * self.speed if self.speed > 1 else 0.0)

    @property
    def renewal_s(self) -> float:
        return self.seconds(RENEWAL, 1)

    @property
    def slack_s(self) -> float:
        """How far another machine's clock may be from ours."""
        return self.seconds(CLOCK_SLACK)


MAX_SPEED = 10_000
SPEED_HELP = "For tests: run the site's clock this many times faster. Give `run` and `plant` the same value."
EPOCH_HELP = (
    "With --speed: the real moment (ISO 8601) at which the fast clock and the real one agree. "
    "The default, last midnight UTC, puts processes started on one day in step."
)
_UNIX_EPOCH = datetime.fromtimestamp(0, UTC)


@dataclass(frozen=True)
class SiteClock:
    """site time = epoch + speed x (real time - epoch). Processes with equal clocks need not talk to keep in step."""

    speed: float = 1.0
    epoch: datetime = _UNIX_EPOCH

    @classmethod
    def from_flags(cls, speed: float, epoch: str | None) -> Self:
        if not (math.isfinite(speed) and 1 <= speed <= MAX_SPEED):
            raise InputError(f"--speed {speed:g} is out of range. Give a number from 1 to {MAX_SPEED}.")
        now = datetime.now(UTC)
        if epoch is None:
            return cls(speed, now.replace(hour=0, minute=0, second=0, microsecond=0))
        moment = parse_time("--epoch", epoch, None)
        if not -50 < (now - moment) / timedelta(days=365) * (speed - 1) < 200:
            raise InputError(f"--epoch '{epoch}' puts the site's clock out of range. Give a time nearer to now.")
        return cls(speed, moment)

    @classmethod
    def reading(cls, start: datetime, speed: float) -> Self:
        """A fast clock that shows `start` now. At speed 1 it is the real clock, whatever `start` is."""
        if speed == 1:
            return cls()
        now = datetime.now(UTC)
        return cls(speed, now - (start - now) / (speed - 1))

    def now(self) -> datetime:
        epoch_s = self.epoch.timestamp()
        return datetime.fromtimestamp(epoch_s + self.speed * (time.time() - epoch_s), UTC)

    def wall_s(self, site_s: float) -> float:
        return site_s / self.speed

    def flags(self) -> list[str]:
        """What to give another process for it to have this clock."""
        return ["--speed", repr(self.speed), "--epoch", self.epoch.isoformat()]
