"""A clean end for commands that run until they are told to stop."""

import signal
from collections.abc import Callable


def stop_on_signals() -> Callable[[], bool]:
    """Gives a function that says whether SIGINT or SIGTERM has come."""
    received: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: received.append(number))
    return lambda: bool(received)
