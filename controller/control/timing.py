"""The core counts in POSIX seconds of site time, which may run faster than the wall's."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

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
