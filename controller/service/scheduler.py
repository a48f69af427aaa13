"""Periodic timers on APScheduler, which tolerate a clock that jumps."""

import time
from collections.abc import Callable
from datetime import UTC, datetime

from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.interval import IntervalTrigger

_SET_BACK_S = 1.0


class _NoCatchingUp(IntervalTrigger):  # type: ignore[misc]
    """An interval trigger that skips missed runs. After a jump ahead there may be millions."""

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        due: datetime = (previous_fire_time or now) + self.interval
        return due if due > now else now + self.interval


class Timers:
    """The daemon's periodic jobs."""

    def __init__(self) -> None:
        self._scheduler = BackgroundScheduler(
            timezone=UTC,
            job_defaults={"misfire_grace_time": None},  # by default, a job that is a second late is dropped
            executors={"default": ThreadPoolExecutor(2)},
        )
        self._offset_s = time.time() - time.monotonic()
        self._scheduler.start()

    def every(self, period_s: float, job: Callable[[], None], at_once: bool = False) -> None:
        first = {"next_run_time": datetime.now(UTC)} if at_once else {}
        self._scheduler.add_job(job, _NoCatchingUp(seconds=period_s, timezone=UTC), **first)

    def follow_clock(self) -> None:
        """Reschedules the jobs if the clock has been set back, or they would wait for it to catch up."""
        before_s, self._offset_s = self._offset_s, time.time() - time.monotonic()
        if self._offset_s < before_s - _SET_BACK_S:
            for job in self._scheduler.get_jobs():
                job.reschedule(job.trigger)

    def clear(self) -> None:
        self._scheduler.remove_all_jobs()

    def close(self) -> None:
        self._scheduler.shutdown(wait=False)
