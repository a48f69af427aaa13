"""Checks on the arguments that the Python interface and the command line share. Messages name the flag."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import fields
from datetime import datetime
from pathlib import Path
from typing import Any

from controller.errors import InputError

FilePath = str | os.PathLike[str]


def optional_path(path: FilePath | None) -> Path | None:
    return None if path is None else Path(path)


def time_text(time: str | datetime | None) -> str | None:
    return time.isoformat() if isinstance(time, datetime) else time


def listed(items: str | Iterable[str] | None) -> list[str]:
    """The values of a flag that may be repeated. One string counts as one value."""
    return [items] if isinstance(items, str) else list(items or ())


def check_whole_numbers(ranges: Mapping[str, tuple[int | None, int, float]]) -> None:
    """Checks each flag's value, if it has one, against its least and its most."""
    for flag, (value, least, most) in ranges.items():
        if value is not None and not (isinstance(value, int) and least <= value <= most):
            allowed = f"of {least} or more" if most == float("inf") else f"from {least} to {most}"
            raise InputError(f"{flag} {value}: give a whole number {allowed}.")


def json_fields(summary: Any) -> dict[str, Any]:
    """A summary's fields, without those that only the command line uses."""
    return {field.name: getattr(summary, field.name) for field in fields(summary) if not field.name.startswith("_")}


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
