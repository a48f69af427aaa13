"""Leader election among a site's daemons, where they share a PostgreSQL database.

The database alone cannot decide it. A daemon that has lost the database does not know whether it is down for all, when
control must go on, or only for itself, when a standby may take over. So the broker is a second witness.

A standby takes the leader lease only after `TAKEOVER_S` of silence from the leader in both. The leader commands only
while its own heartbeat comes back within `HOLD_S`, which is shorter. No clocks are compared.
"""

import logging
import math
import secrets
import socket
import threading
import time

from controller.errors import InputError
from controller.mqtt.connection import Broker, Connection, Message
from controller.mqtt.parsing import parse
from controller.mqtt.payloads import HeartbeatPayload
from storage import leader_lock
from storage.errors import StorageError
from storage.store import Store

log = logging.getLogger(__name__)

BEAT_S = 0.5
HOLD_S = 4.0
TAKEOVER_S = 6.0
STANDBY = 0  # the term of a daemon that is not the leader


class LeaderElection:
    """One daemon's part in the election."""

    def __init__(self, store: Store, broker: Broker, topic: str) -> None:
        self.term = STANDBY
        self.has_stood_by = False  # another daemon has been heard in command
        self.problem = "starting"  # why this daemon could not take over now
        self.connection = Connection(broker, "heartbeat", [topic], self._on_message, on_connect=self._on_connect)
        self._store, self._topic = store, topic
        self._name = f"{socket.gethostname()[:80]}-{secrets.token_hex(4)}"
        self._began = time.monotonic()
        # All are seconds since `_began`. A proof counts from when we sent it, not from when it came back.
        self._beat_at = self._renewed_at = self._echoed_at = self._echoing_since = -math.inf
        self._echoed_term = STANDBY
        self._other_leader: tuple[str, float] = ("", -math.inf)  # the last other holder heard, and when
        # The lease row, and since when it has been so.
        self._seen: tuple[leader_lock.LeaderLease | None, float] = (
            None,
            0.0,
        )
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="election", daemon=True)

    def start(self) -> None:
        self.connection.start()
        self._thread.start()

    @property
    def alive(self) -> bool:
        return self._thread.is_alive() and self.connection.alive

    def may_command(self, term: int) -> bool:
        now = self._now()
        can_publish = term == self.term == self._echoed_term and now - self._echoed_at < HOLD_S
        # Without the database, a long enough run of echoes proves that nobody took over: we would have heard them.
        return can_publish and (
            now - self._renewed_at < HOLD_S or self._echoed_at - self._echoing_since > HOLD_S - 2 * BEAT_S
        )

    def heartbeat(self) -> None:
        """Sends a heartbeat if one is due. The control loop calls it, so a daemon that hangs sends none."""
        if self._now() - self._beat_at >= BEAT_S or self._echoed_term != self.term:
            self._beat()

    def close(self, hand_over: bool) -> None:
        """With `hand_over`, a standby need not wait."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(HOLD_S)
        term, self.term = self.term, STANDBY
        if hand_over and term != STANDBY and not self.problem:
            try:
                leader_lock.release(self._store, term)
            except StorageError as error:
                log.warning("Could not hand over, so a standby will take %g s: %s", TAKEOVER_S, error)
            self._beat()
        self.connection.close()

    def _now(self) -> float:
        return time.monotonic() - self._began

    def _beat(self) -> None:
        self._beat_at = self._now()
        self.connection.publish(
            self._topic, HeartbeatPayload(daemon=self._name, term=self.term, uptime_s=self._beat_at).encode()
        )

    def _on_connect(self) -> None:
        self._echoed_at = -math.inf

    def _on_message(self, message: Message) -> None:
        try:
            beat = parse(HeartbeatPayload, message.topic, message.payload)
        except InputError:
            return
        if message.retained:
            return
        if beat.daemon == self._name:
            if beat.uptime_s - self._echoed_at > HOLD_S:
                self._echoing_since = beat.uptime_s
            self._echoed_at, self._echoed_term = beat.uptime_s, beat.term
        elif beat.term != STANDBY:
            self._other_leader, self.has_stood_by = (beat.daemon, self._now()), True
            if (beat.term, beat.daemon) > (self.term, self._name):
                self._become_standby(f"{beat.daemon} has taken over")
        elif beat.daemon == self._other_leader[0]:
            self._other_leader = "", -math.inf

    def _become_standby(self, why: str) -> None:
        if self.term != STANDBY:
            self.term = STANDBY
            log.warning("Standing by: %s", why)

    def _run(self) -> None:
        logged = ""
        while not self._closing.wait(BEAT_S if self.term != STANDBY else BEAT_S / 2):
            try:
                problem = self._try_to_acquire() if self.term == STANDBY else self._renew()
            except StorageError as error:
                problem = str(error)
            if problem != logged and self.term == STANDBY and self._now() > HOLD_S:
                logged = problem
                if problem:
                    log.error("Unable to take command: %s", problem)
            self.problem = problem

    def _renew(self) -> str:
        asked_at = self._now()
        if asked_at - self._echoed_at > 3 * BEAT_S:
            # The loop hangs or the broker is out of reach: let the lease expire, for a daemon that can command.
            kept = leader_lock.read(self._store).term == self.term
        elif kept := leader_lock.renew(self._store, self.term):
            self._renewed_at = asked_at
        if not kept:
            self._become_standby("another daemon has taken over")
        return ""

    def _try_to_acquire(self) -> str:
        if self._seen[0] is None:
            self._store.database.migrate()
        found = leader_lock.read(self._store)
        now = self._now()
        if found != self._seen[0]:
            self._seen = found, now
        if not self.connection.connected:
            return f"no connection to {self.connection.broker}: {self.connection.problem}"
        if now - self._echoed_at > HOLD_S:
            return f"{self._topic} does not come back; let this user read and write it in the broker's access rules"
        silent_since = self._other_leader[1]
        if found.holder is not None:
            silent_since = max(silent_since, self._seen[1], self._echoing_since)
        if self._echoed_at - silent_since > TAKEOVER_S:
            self._store.database.migrate()  # a newer daemon may have been in command since we started
            if leader_lock.acquire(self._store, found, self._name):
                self._renewed_at, self.term = now, found.term + 1
        return ""
