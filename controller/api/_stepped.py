"""`SteppedController`: the daemon's controller, stepped by the caller against the caller's own plant."""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path
from typing import Literal

from controller.api import _scenario
from controller.api._arguments import FilePath, check_whole_numbers, time_text
from controller.control.inputs import FloatSwitchReading, LevelReading, LinkReading, OverrideOrder
from controller.control.outputs import Command
from controller.errors import InputError
from controller.simulation.closed_loop import SynchronousLoop
from controller.simulation.disturbances import Disturbances
from controller.simulation.scenario import file_scenario
from controller.site.loader import adjusted, load_target
from controller.timing import parse_time

_LONGEST_INTERVAL_S = 3600


class SteppedController:
    """The controller of a site file or an EPANET file, in `auto` mode, with no broker, database or real clock.

    Call `step` every `interval` seconds of your plant's time, or more often. `start` is the time of step 0: by
    default now for a site file, and the file's own start time for an EPANET file. The other keywords are as for
    `simulate`. Bad input raises `InputError`.
    """

    def __init__(
        self,
        target: FilePath,
        *,
        interval: float = 60,
        start: str | datetime | None = None,
        reserve: float | None = None,
        max_starts: int | None = None,
        time_limit: float | None = None,
        replan_every: str | None = None,
        estimator: bool | None = None,
    ) -> None:
        if not 1 <= interval <= _LONGEST_INTERVAL_S:
            raise InputError(f"interval={interval:g}: give a number of seconds from 1 to {_LONGEST_INTERVAL_S}.")
        check_whole_numbers({"--max-starts": (max_starts, 0, 200)})
        site = load_target(Path(target))
        site = adjusted(site, _scenario.site_tables(site, reserve, max_starts, time_limit, replan_every, estimator))
        if text := time_text(start):
            self._start = parse_time("start", text, site.zone)
        else:
            self._start = datetime.now(UTC) if site.path else file_scenario(site, Disturbances()).start
        self._now = self._start
        self._leases: dict[str, Command] = {}
        self._loop = SynchronousLoop(site, self._start, interval, self._keep)
        self._order_ids = count(1)

    def step(
        self,
        seconds: float,
        levels: Mapping[str, float],
        *,
        running: Mapping[str, bool] | None = None,
        available: Mapping[str, bool] | None = None,
        flows: Mapping[str, float] | None = None,
        powers: Mapping[str, float] | None = None,
        low: Mapping[str, bool] | None = None,
        high: Mapping[str, bool] | None = None,
    ) -> dict[str, float]:
        """Takes the readings at this many seconds from the start, plans if a plan is due, and returns the commands.

        `levels` are metres above each tank's floor, and `low` and `high` are its float switches. `running`,
        `available`, `flows` (L/s) and `powers` (kW) are by pump or valve. Leave out whatever was not read.

        Each command is 0 for off or shut, 1 for on or open, or a pump's relative speed. A link that is not in the
        result has no command, and should follow its local control.
        """
        elapsed_s = (self._now - self._start).total_seconds()
        if not (math.isfinite(seconds) and elapsed_s - 1e-6 <= seconds < 1e9):
            raise InputError(f"seconds={seconds:g}: count from the start, and give {elapsed_s:g} or more.")
        core, now = self._loop.core, self._start + timedelta(seconds=float(seconds))
        self._now = now
        for tank, level_m in levels.items():
            core.handle(LevelReading(tank, float(level_m), now), now)
        for tank in {**(low or {}), **(high or {})}:
            core.handle(FloatSwitchReading(tank, _flag(low, tank), _flag(high, tank), now), now)
        for link in {**(running or {}), **(available or {}), **(flows or {}), **(powers or {})}:
            flow_lps, power_kw = (float(each[link]) if each and link in each else None for each in (flows, powers))
            on, is_available = _flag(running, link), _flag(available, link)
            core.handle(LinkReading(link, on, is_available, None, flow_lps, power_kw, now), now)
        self._loop.step(now)
        return {link: lease.speed for link, lease in self._leases.items() if lease.valid_until > now}

    def override(self, link: str, action: Literal["on", "off", "release"], *, hours: float | None = None) -> str:
        """Gives an operator's order, which acts at the next step, and returns the answer.

        It lasts for `hours`, or by default for the site's `override_for`. A refused order raises `InputError`.
        """
        if action not in ("on", "off", "release") or not (hours is None or 0 < hours <= 24 * 366):
            raise InputError("Give the action on, off or release, and `hours` above 0 and within a year.")
        until = None if hours is None else self._now + timedelta(hours=hours)
        answer = self._loop.core.order(OverrideOrder(str(next(self._order_ids)), link, action, until), self._now)
        if not answer.accepted:
            raise InputError(answer.message)
        return answer.message

    @property
    def alarms(self) -> dict[str, str]:
        """The message of each active alarm, by its key, the most severe first."""
        return {alarm.key: alarm.message for alarm in self._loop.core.status(self._now).alarms}

    @property
    def reasons(self) -> dict[str, str]:
        """Why each link has its command, or none."""
        return {name: link.reason for name, link in self._loop.core.status(self._now).links.items()}

    def _keep(self, commands: Sequence[Command], _: datetime) -> None:
        self._leases |= {command.link: command for command in commands}


def _flag(flags: Mapping[str, bool] | None, name: str) -> bool | None:
    return bool(flags[name]) if flags and name in flags else None
