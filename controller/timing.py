"""The core counts in POSIX seconds of site time, which may run faster than the wall's."""

import math
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Self

from controller.errors import InputError

RENEWAL = timedelta(seconds=10)
_CLOCK_SLACK = timedelta(minutes=2)


def utc(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, UTC)


def whole_minute_s(time_s: float) -> int:
    return int(time_s // 60) * 60


def spoken(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h".replace(".0 ", " ")


@dataclass(frozen=True)
class Pace:
    """Messages take wall time however fast the site's clock runs, so every wait has a floor in wall seconds."""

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
        return self.seconds(_CLOCK_SLACK)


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
        try:
            moment = datetime.fromisoformat(epoch)
        except ValueError:
            moment = None
        if moment is None or moment.tzinfo is None:
            raise InputError(f"--epoch '{epoch}' is not a time with an offset. Write it like 2030-01-31T06:00:00Z.")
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

    def at_least(self, site_s: float, wall_s: float) -> float:
        """`site_s`, stretched where this clock would make it shorter than real networks and processes need."""
        return max(site_s, wall_s * self.speed)

    def flags(self) -> list[str]:
        """What to give another process for it to have this clock."""
        return ["--speed", repr(self.speed), "--epoch", self.epoch.isoformat()]
