"""Tells systemd how the daemon is doing, by the sd_notify protocol. Without systemd it does nothing."""

import logging
import os
import socket
import time

log = logging.getLogger(__name__)

_WATCHDOG_EVERY_S = 0.5


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._notified_at = 0.0

    def ready(self) -> None:
        self._send("READY=1")

    def reloading(self) -> None:
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def notify_watchdog(self) -> None:
        if time.monotonic() - self._notified_at > _WATCHDOG_EVERY_S:
            self._notified_at = time.monotonic()
            self._send("WATCHDOG=1")

    def _send(self, state: str) -> None:
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.setblocking(False)
                channel.sendto(state.encode(), self._address)
        except OSError as error:
            log.debug("systemd did not take %s: %s", state, error)
