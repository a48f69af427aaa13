"""The slow loop: poll, solve in the child, store the plan, then put it in force."""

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

from controller.control.core import Core
from controller.control.inputs import CycleDue, PlanFailed
from controller.mpc.request import Outcome
from controller.service.records.plans import load_solver, network_record, solve_and_record
from controller.service.scheduler import Timers
from controller.service.solver.process import Solver
from controller.site.data_files import SiteData, SiteFiles
from controller.site.model import Site
from controller.timing import SiteClock
from storage.records import PlanRecord
from storage.writer import Writer

log = logging.getLogger(__name__)

GRACE_S = 20.0  # for estimating, posing and checking, which come on top of the time limit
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
    outcome: Outcome
    ticket: int
    give_up_at: float


class Cycle:
    """Its timers and its solver only leave word; all that touches the core happens in `advance` and `begin`."""

    def __init__(self, site: Site, clock: SiteClock, writer: Writer, wake: Callable[[], None]) -> None:
        self.solves: Counter[str] = Counter()  # "planned" and "failed"
        self.plan_ticket = 0  # the plan in force may be published once this is safe
        self.solver = Solver(load_solver)
        self._clock, self._writer, self._wake = clock, writer, wake
        self._word: queue.SimpleQueue[CycleDue | SiteData] = queue.SimpleQueue()
        self._due_at = math.inf
        self._solving: Future[tuple[Outcome, PlanRecord]] | None = None
        self._storing: _Storing | None = None
        self._timers = Timers()
        self.reload(site)

    def reload(self, site: Site) -> None:
        self._site, self._files_read = site, threading.Event()
        self._period_s = self._clock.wall_s(site.settings.control.replan_every.total_seconds())
        self._writer.put(network_record(site.network))
        self._timers.clear()
        self._timers.every(max(self._period_s, _SHORTEST_PERIOD_S), partial(self._leave_word, CycleDue()))
        self._timers.every(_FILES_EVERY_S, partial(self._read_files, SiteFiles(site), self._files_read), at_once=True)

    def close(self) -> None:
        self._timers.close()
        self.solver.close()

    def advance(self, core: Core, now: datetime, poll: Callable[[], None]) -> None:
        self._timers.follow_clock()
        while not self._word.empty():
            word = self._word.get()
            if isinstance(word, SiteData):
                core.take(word, now)
            elif self._due_at == math.inf:
                poll()
                self._due_at = time.monotonic() + min(self._period_s / 4, max(self._clock.wall_s(_POLL_WAIT_S), 0.1))
        if time.monotonic() >= self._due_at:
            self._due_at = math.inf
            core.take(CycleDue(), now)
        if self._solving and self._solving.done():
            solved, self._solving = self._solving, None
            self._store(core, solved, now)
        if (storing := self._storing) and (
            self._writer.is_safe(storing.ticket) or time.monotonic() > storing.give_up_at
        ):
            self._storing, self.plan_ticket = None, storing.ticket
            core.adopt(storing.plan_id, storing.outcome, now)

    def begin(self, core: Core, now: datetime) -> None:
        """Starts a solve, unless one is under way or the prices have yet to be read."""
        if self._files_read.is_set() and self._word.empty() and not (self._solving or self._storing):
            self._solving = self.solver.submit(deadline_s(self._site), solve_and_record, core.plan_request(now))
            self._solving.add_done_callback(lambda _: self._wake())

    def _store(self, core: Core, solved: Future[tuple[Outcome, PlanRecord]], now: datetime) -> None:
        if error := solved.exception():
            log.error("No new plan: %s", error)
            self.solves["failed"] += 1
            core.take(PlanFailed(str(error)), now)
            return
        outcome, record = solved.result()
        verdict = "keeps every limit" if record.feasible else f"breaks a limit: {outcome.plan.violations[0]}"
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
            record.id, outcome, self._writer.put(replace(record, time=now)), time.monotonic() + _STORE_WAIT_S
        )

    def _leave_word(self, word: CycleDue | SiteData) -> None:
        self._word.put(word)
        self._wake()

    def _read_files(self, files: SiteFiles, done: threading.Event) -> None:
        try:
            if data := files.changed():
                self._leave_word(data)
        finally:
            done.set()
