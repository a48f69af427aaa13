"""The files that commands write."""

import os
import signal
from collections.abc import Callable, Iterable
from pathlib import Path

from controller.errors import InputError

BREAKS_A_LIMIT = 3  # the exit status


def check_writable(paths: Iterable[Path | None], source: Path) -> None:
    """Refuses before the work is done, so that none of it is lost."""
    seen = {source.resolve()}
    for path in filter(None, paths):
        if path.resolve() in seen:
            raise InputError(f"{path} is already the input or another output. Give each file a name of its own.")
        seen.add(path.resolve())
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if not path.parent.is_dir():
            raise InputError(f"{path}: there is no folder {path.parent}. Make it, or give another path.")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path} cannot be written. Check its permissions, or give another path.")


def write_text(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give another path.") from None


def stop_on_signals() -> Callable[[], bool]:
    """Gives a function that says whether SIGINT or SIGTERM has come."""
    received: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: received.append(number))
    return lambda: bool(received)
