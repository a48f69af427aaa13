"""Further processes that search the same problem with other seeds, and trade their best schedules."""

import contextlib
import multiprocessing
import queue
import signal
import time
from collections.abc import Collection
from multiprocessing.queues import Queue
from typing import Any, Self

from controller.network.schedule import Schedule
from controller.planning.discretization import Layout
from controller.planning.evaluation.incumbent import Candidate, Evaluator, OutOfTime
from controller.planning.evaluation.objective import Judge
from controller.planning.search.local_search import Search

_Offer = tuple[tuple[bool, bool, float], Schedule]  # a schedule, with its rank
_WORTH_STARTING_S = 2.0


class Team:
    """A helper that dies is simply never heard from again."""

    def __init__(self, layout: Layout, deadline: float, seed: int, without: Collection[str], helpers: int) -> None:
        context = multiprocessing.get_context("spawn")
        self._outboxes: list[Queue[Any]] = []
        self._processes = []
        self._offered: Candidate | None = None
        helpers *= deadline - time.monotonic() > _WORTH_STARTING_S
        self._inbox: Queue[_Offer] | None = context.Queue() if helpers else None
        for helper in range(1, helpers + 1):
            outbox: Queue[Any] = context.Queue()
            process = context.Process(target=_help, args=(outbox, self._inbox), daemon=True)
            process.start()
            # Through the queue, as a large argument would hold this process until the helper has started.
            outbox.put((layout, deadline, 1000 * helper + seed, tuple(without)))
            self._outboxes.append(outbox)
            self._processes.append(process)

    def exchange(self, evaluator: Evaluator) -> None:
        if self._inbox:
            _adopt(self._inbox, evaluator)
        if (best := evaluator.best) and best is not self._offered:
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


def _adopt(inbox: "Queue[_Offer]", evaluator: Evaluator) -> None:
    offers = []
    with contextlib.suppress(queue.Empty):
        while True:
            offers.append(inbox.get(timeout=0.002))
    if offers:
        rank, schedule = min(offers, key=lambda offer: offer[0])
        if evaluator.best is None or rank < evaluator.best.rank:
            evaluator.evaluate(schedule)


def _help(inbox: "Queue[Any]", outbox: "Queue[_Offer]") -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its helpers
    try:
        layout, deadline, seed, without = inbox.get(timeout=30)
    except queue.Empty:
        return
    evaluator = Evaluator(Judge(layout.problem), deadline, lambda best: outbox.put((best.rank, best.schedule)))
    with contextlib.suppress(OutOfTime):
        search = Search(layout, evaluator, seed, without)
        search.begin(varied=True)
        search.explore(lambda: _adopt(inbox, evaluator))
    time.sleep(1)  # lets the last offer through; a dead parent must not keep this process waiting on it
    outbox.cancel_join_thread()
