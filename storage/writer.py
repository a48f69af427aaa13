"""A write-behind buffer, so that the control loop never waits for the database."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Hashable
from datetime import datetime, timedelta
from typing import Any

from storage.errors import StorageError, UnfitRecordError
from storage.records import CommandRecord, NetworkRecord, PlanRecord, ReadingRecord, Record, StateRecord
from storage.spool import Spool
from storage.store import Store

log = logging.getLogger(__name__)

MAX_ROUTINE = 100_000  # readings and lease renewals
MAX_EVENTS = 20_000  # orders, alarms and changes of command
MAX_PLANS = 200
_ROUTINE_AT_ONCE = 2000
_PAUSE_S = 0.5


class Writer:
    """Holds records in bounded buffers until they are on disk. Past a bound, the oldest of that kind go."""

    def __init__(self, store: Store, term: int | None = None, on_stored: Callable[[], None] = lambda: None) -> None:
        """`term` is that of the daemon's leader lease, if any. `on_stored` is called when more has been stored."""
        self.problem = ""  # why the database is not taking records
        self.dropped = 0
        self._store = store
        self._term = term
        self._on_stored = on_stored
        self._spool = Spool(store, store.database.path) if store.database.path else None
        self._routine: deque[Record] = deque(maxlen=MAX_ROUTINE)
        self._events: deque[Record] = deque(maxlen=MAX_EVENTS)
        self._plans: deque[Record] = deque(maxlen=MAX_PLANS)
        self._newest: dict[Hashable, Record] = {}  # states and networks, of which only the last matters
        self._pruning: tuple[datetime, timedelta] | None = None
        self._issued = self._safe = 0
        self._lock = threading.Lock()
        self._urgent = threading.Event()
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="storage", daemon=True)

    def states(self) -> dict[str, Any]:
        """What the last daemon left. Call it before `start`."""
        return self._store.states() | (self._spool.states() if self._spool else {})

    def start(self) -> None:
        self._thread.start()

    @property
    def alive(self) -> bool:
        """False only if its thread has died unasked."""
        return self._thread.is_alive() or self._closing

    @property
    def waiting(self) -> int:
        return len(self._routine) + len(self._events) + len(self._plans) + len(self._newest)

    def put(self, *records: Record) -> int:
        """Never blocks. The records are written together. Gives a ticket for `is_stored`."""
        with self._lock:
            for record in records:
                if isinstance(record, StateRecord):
                    self._newest[StateRecord, record.key] = record
                elif isinstance(record, NetworkRecord):
                    self._newest[NetworkRecord, record.digest] = record
                else:
                    buffer = self._buffer_for(record)
                    self.dropped += len(buffer) == buffer.maxlen
                    buffer.append(record)
            self._issued += 1
            ticket = self._issued
        if any(self._buffer_for(record) is not self._routine for record in records):
            self._urgent.set()
        return ticket

    def _buffer_for(self, record: Record) -> deque[Record]:
        if isinstance(record, ReadingRecord) or (isinstance(record, CommandRecord) and record.renewal):
            return self._routine
        return self._plans if isinstance(record, PlanRecord) else self._events

    def is_stored(self, ticket: int) -> bool:
        """Whether those records, readings and renewals aside, would outlive a crash and reach the next daemon."""
        return ticket <= self._safe

    def prune(self, now: datetime, retention: timedelta) -> None:
        self._pruning = now, retention

    def close(self, wait_s: float = 5.0) -> None:
        self._closing = True
        self._urgent.set()
        if self._thread.is_alive():
            self._thread.join(wait_s)
        if self.waiting:
            log.error("%d records were not stored: %s", self.waiting, self.problem or "the database is slow")
        if self._spool:
            self._spool.close()

    def _run(self) -> None:
        while True:
            self._urgent.clear()
            closing = self._closing
            problem = self._flush()
            if problem and not self.problem:
                log.error("%s Control goes on, and records wait.", problem)
            elif self.problem and not problem:
                log.info("%s takes records again; %d have been dropped so far", self._store.database.name, self.dropped)
            self.problem = problem
            if closing and (problem or not self.waiting):
                return
            if problem or not (self._pruning or len(self._routine) >= _ROUTINE_AT_ONCE):
                self._urgent.wait(_PAUSE_S)

    def _flush(self) -> str:
        try:
            if self._spool:
                self._spool.drain()
            self._write(lambda records: self._store.write(records, self._term), _ROUTINE_AT_ONCE)
            if self._pruning and not self._store.prune(*self._pruning):
                self._pruning = None
        except (StorageError, OSError) as error:
            self._divert()
            return str(error)
        return ""

    def _divert(self) -> None:
        if self._spool:
            try:
                self._write(self._spool.write, 0)
            except (StorageError, OSError) as error:
                log.debug("The spool failed too: %s", error)

    def _write(self, write: Callable[[list[Record]], bool], most_routine: int) -> None:
        with self._lock:
            ticket, newest = self._issued, dict(self._newest)
            counts = len(self._plans), len(self._events), min(len(self._routine), most_routine)
            buffers = self._plans, self._events, self._routine
            taken = [[buffer.popleft() for _ in range(count)] for buffer, count in zip(buffers, counts, strict=True)]
        records = [*newest.values(), *(record for batch in taken for record in batch)]
        if not records:
            return
        try:
            deposed = not self._write_all_that_fit(write, records)
        except (StorageError, OSError):
            with self._lock:
                for buffer, batch in zip(buffers, taken, strict=True):
                    excess = max(len(buffer) + len(batch) - (buffer.maxlen or 0), 0)
                    self.dropped += excess
                    buffer.extendleft(reversed(batch[excess:]))
            raise
        with self._lock:
            self._newest = {key: record for key, record in self._newest.items() if newest.get(key) is not record}
        if not deposed:
            self._safe = ticket
            self._on_stored()

    def _write_all_that_fit(self, write: Callable[[list[Record]], bool], records: list[Record]) -> bool:
        """One unfit record must not hold up all the others for ever."""
        try:
            return write(records)
        except UnfitRecordError as error:
            if len(records) == 1:
                log.error("Dropped %r. %s", records[0], error)
                self.dropped += 1
                return True
        half = len(records) // 2
        return self._write_all_that_fit(write, records[:half]) & self._write_all_that_fit(write, records[half:])
