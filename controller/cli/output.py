"""What the commands share: the exit status, notices, and stopping on a signal."""

import signal
import sys
from collections.abc import Callable

BREAKS_A_LIMIT = 3  # the exit status


def stop_on_signals() -> Callable[[], bool]:
    """Catches SIGINT and SIGTERM, and returns a function that says whether one has come."""
    received: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: received.append(number))
    return lambda: bool(received)


def print_notice(notice: str) -> None:
    print(f"Notice: {notice}", file=sys.stderr)
