"""What the commands share: the exit status, output flags, notices, and stopping on a signal."""

import signal
import sys
from collections.abc import Callable
from typing import Any

import typer

BREAKS_A_LIMIT = 3  # the exit status


def output_option(flag: str, help_text: str) -> Any:
    """A flag that `--help` lists under Output."""
    return typer.Option(flag, help=help_text, rich_help_panel="Output")


def stop_on_signals() -> Callable[[], bool]:
    """Catches SIGINT and SIGTERM, and returns a function that says whether one has come."""
    received: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: received.append(number))
    return lambda: bool(received)


def print_notice(notice: str) -> None:
    print(f"Notice: {notice}", file=sys.stderr)
