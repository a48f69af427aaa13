"""Watches the daemon from a thread of its own, so that the past and the saving cost the control loop nothing."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from datetime import timedelta

from pydantic import TypeAdapter, ValidationError

from controller.monitoring.daemon_view import Costs, Host, Snapshot
from controller.monitoring.savings import Account, Shadow
from controller.monitoring.trend_buffer import KEPT_S, Diary
from controller.site.influence import survey

log = logging.getLogger(__name__)

_LOOK_EVERY_S = 0.25
_REMEMBER_EVERY_S = 60.0
_RETRY_S = 5.0
_ACCOUNT = TypeAdapter(Account)


class Watcher:
    def __init__(self, host: Host, true_costs: Callable[[], Costs | None] | None = None) -> None:
        self.diary = Diary()
        self.lock = threading.Lock()  # over the diary
        self.costs: Costs | None = None
        self.fills: Mapping[str, tuple[str, ...]] = {}  # by link: the tanks that it raises
        self._host, self._true_costs = host, true_costs
        self._account: Account | None = None  # None until this daemon is in command
        self._shadow: Shadow | None = None
        self._remembered_at = time.monotonic()

    def run(self, stopping: threading.Event) -> None:
        fault = ""
        while not stopping.wait(_RETRY_S if fault else _LOOK_EVERY_S):
            try:
                self.look()
                fault = ""
            except Exception as error:  # the page must outlast a lost database
                if repr(error) != fault:
                    log.warning("The page's history and saving are not up to date: %s", error)
                fault = repr(error)

    def look(self) -> None:
        seen = self._host.snapshot()
        if seen.status is None:
            self._account = self.costs = None
            return
        with self.lock:
            self.diary.note(seen.status, seen.plan)
        if self._account is None:
            self._account = self._take_over(seen)
        if self._shadow is None or self._shadow.site is not seen.site:
            layout = survey(seen.site)
            self._shadow, self.fills = Shadow(seen.site, layout), layout.fills
        if self._true_costs:
            self.costs = self._true_costs()
        else:
            self._shadow.advance(self._account, seen.status, seen.plan)
            self.costs = self._account.costs()
        if time.monotonic() - self._remembered_at > _REMEMBER_EVERY_S:
            self.remember()

    def remember(self) -> None:
        self._remembered_at = time.monotonic()
        if self._account and not self._true_costs:
            self._host.remember(_ACCOUNT.dump_python(self._account, mode="json"))

    def _take_over(self, seen: Snapshot) -> Account:
        diary = Diary()
        diary.recall(self._host.readings(seen.now - timedelta(seconds=KEPT_S)))
        self.diary = diary
        try:
            return _ACCOUNT.validate_python(self._host.recall())
        except ValidationError:
            return Account(seen.now)
