"""Parallel multi-start: worker processes search with other random seeds, and exchange their best schedules."""

import contextlib
import multiprocessing
import queue
import signal
import time
from collections.abc import Collection
from multiprocessing.queues import Queue
from typing import Any, Self

from controller.network.schedule import Schedule
from controller.planning.discretization import Discretization
from controller.planning.evaluation.incumbent import Candidate, IncumbentTracker, OutOfTime
from controller.planning.evaluation.objective import ScheduleEvaluator
from controller.planning.search.local_search import LocalSearch

_Offer = tuple[tuple[bool, bool, float], Schedule]  # a schedule, with its rank
_WORTH_STARTING_S = 2.0


class WorkerPool:
    """The worker processes of one search. The search continues without a worker that dies."""

    def __init__(
        self, discretization: Discretization, deadline: float, seed: int, without: Collection[str], workers: int
    ) -> None:
        context = multiprocessing.get_context("spawn")
        self._outboxes: list[Queue[Any]] = []
        self._processes = []
        self._offered: Candidate | None = None
        workers *= deadline - time.monotonic() > _WORTH_STARTING_S
        self._inbox: Queue[_Offer] | None = context.Queue() if workers else None
        for worker in range(1, workers + 1):
            outbox: Queue[Any] = context.Queue()
            process = context.Process(target=_work, args=(outbox, self._inbox), daemon=True)
            process.start()
            # Through the queue, as a large argument would hold this process until the worker has started.
            outbox.put((discretization, deadline, 1000 * worker + seed, tuple(without)))
            self._outboxes.append(outbox)
            self._processes.append(process)

    def exchange(self, tracker: IncumbentTracker) -> None:
        if self._inbox:
            _accept_offers(self._inbox, tracker)
        if (best := tracker.best) and best is not self._offered:
            self._offered = best
            for outbox in self._outboxes:
                outbox.put((best.rank, best.schedule))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process, outbox in zip(self._processes, self._outboxes, strict=True):
            process.kill()
            process.join()
            outbox.cancel_join_thread()
            outbox.close()
        if self._inbox:
            self._inbox.close()


def _accept_offers(inbox: "Queue[_Offer]", tracker: IncumbentTracker) -> None:
    offers = []
    with contextlib.suppress(queue.Empty):
        while True:
            offers.append(inbox.get(timeout=0.002))
    if offers:
        rank, schedule = min(offers, key=lambda offer: offer[0])
        if tracker.best is None or rank < tracker.best.rank:
            tracker.evaluate(schedule)


def _work(inbox: "Queue[Any]", outbox: "Queue[_Offer]") -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers
    try:
        discretization, deadline, seed, without = inbox.get(timeout=30)
    except queue.Empty:
        return
    tracker = IncumbentTracker(
        ScheduleEvaluator(discretization.problem), deadline, lambda best: outbox.put((best.rank, best.schedule))
    )
    with contextlib.suppress(OutOfTime):
        search = LocalSearch(discretization, tracker, seed, without)
        search.find_initial(varied=True)
        search.improve_until_deadline(lambda: _accept_offers(inbox, tracker))
    time.sleep(1)  # lets the last offer through; a dead parent must not keep this process waiting on it
    outbox.cancel_join_thread()
