"""The daemon's slow loop: poll for readings, run an MPC step in the child process, store the plan, activate it."""

import logging
import math
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

from controller.control.core import Controller
from controller.control.inputs import CycleDue, PlanFailed
from controller.mpc.request import PlanResult
from controller.service.records.plans import load_solver, network_record, solve_and_record
from controller.service.scheduler import Timers
from controller.service.solver.process import SolverProcess
from controller.site.data_files import SiteData, SiteFiles
from controller.site.model import Site
from controller.timing import SiteClock
from storage.records import PlanRecord
from storage.writer import Writer

log = logging.getLogger(__name__)

GRACE_S = 20.0  # for estimation, building the problem and verification, which come on top of the time limit
GRACE_PER_NODE_S = 0.05
_POLL_WAIT_S = 2.0
_STORE_WAIT_S = 2.0
_FILES_EVERY_S = 2.0
_SHORTEST_PERIOD_S = 0.05


def deadline_s(site: Site) -> float:
    grace_s = GRACE_S + GRACE_PER_NODE_S * len(site.network.junctions)
    return 1.5 * site.settings.control.time_limit.total_seconds() + grace_s


@dataclass(frozen=True)
class _Storing:
    plan_id: str
    result: PlanResult
    ticket: int
    give_up_at: float


class PlanningLoop:
    """Starts solves and collects their results.

    Its timers and its solver only queue events. The controller is used only in `advance` and `begin`, on the fast
    loop's thread.
    """

    def __init__(self, site: Site, clock: SiteClock, writer: Writer, wake: Callable[[], None]) -> None:
        self.solves: Counter[str] = Counter()  # "planned" and "failed"
        self.plan_ticket = 0  # the plan in force may be published once this write is stored
        self.solver = SolverProcess(load_solver)
        self._clock, self._writer, self._wake = clock, writer, wake
        self._events: queue.SimpleQueue[CycleDue | SiteData] = queue.SimpleQueue()
        self._due_at = math.inf
        self._solving: Future[tuple[PlanResult, PlanRecord]] | None = None
        self._storing: _Storing | None = None
        self._timers = Timers()
        self.reload(site)

    def reload(self, site: Site) -> None:
        self._site, self._files_read = site, threading.Event()
        self._period_s = self._clock.wall_s(site.settings.control.replan_every.total_seconds())
        self._writer.put(network_record(site.network))
        self._timers.clear()
        self._timers.every(max(self._period_s, _SHORTEST_PERIOD_S), partial(self._post, CycleDue()))
        self._timers.every(_FILES_EVERY_S, partial(self._read_files, SiteFiles(site), self._files_read), at_once=True)

    def close(self) -> None:
        self._timers.close()
        self.solver.close()

    def advance(self, core: Controller, now: datetime, poll: Callable[[], None]) -> None:
        self._timers.follow_clock()
        while not self._events.empty():
            event = self._events.get()
            if isinstance(event, SiteData):
                core.handle(event, now)
            elif self._due_at == math.inf:
                poll()
                self._due_at = time.monotonic() + min(self._period_s / 4, max(self._clock.wall_s(_POLL_WAIT_S), 0.1))
        if time.monotonic() >= self._due_at:
            self._due_at = math.inf
            core.handle(CycleDue(), now)
        if self._solving and self._solving.done():
            solved, self._solving = self._solving, None
            self._store(core, solved, now)
        if (storing := self._storing) and (
            self._writer.is_stored(storing.ticket) or time.monotonic() > storing.give_up_at
        ):
            self._storing, self.plan_ticket = None, storing.ticket
            core.activate_plan(storing.plan_id, storing.result, now)

    def begin(self, core: Controller, now: datetime) -> None:
        """Starts a solve, unless one is under way or the prices have yet to be read."""
        if self._files_read.is_set() and self._events.empty() and not (self._solving or self._storing):
            self._solving = self.solver.submit(deadline_s(self._site), solve_and_record, core.plan_request(now))
            self._solving.add_done_callback(lambda _: self._wake())

    def _store(self, core: Controller, solved: Future[tuple[PlanResult, PlanRecord]], now: datetime) -> None:
        if error := solved.exception():
            log.error("No new plan: %s", error)
            self.solves["failed"] += 1
            core.handle(PlanFailed(str(error)), now)
            return
        result, record = solved.result()
        verdict = "keeps every limit" if record.feasible else f"breaks a limit: {result.plan.violations[0]}"
        log.info(
            "Plan %s (%s) took %.1f s, costs %.2f and %s",
            record.id,
            record.trigger,
            record.seconds,
            record.cost,
            verdict,
        )
        self.solves["planned"] += 1
        self._storing = _Storing(
            record.id, result, self._writer.put(replace(record, time=now)), time.monotonic() + _STORE_WAIT_S
        )

    def _post(self, event: CycleDue | SiteData) -> None:
        self._events.put(event)
        self._wake()

    def _read_files(self, files: SiteFiles, done: threading.Event) -> None:
        try:
            if data := files.changed():
                self._post(data)
        finally:
            done.set()
