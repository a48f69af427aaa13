"""Finds the line on which a TOML file sets a key, which `tomllib` does not tell."""

import re
import tomllib
from typing import Any

Place = tuple[str | int, ...]  # keys, and positions in arrays of tables
Fault = tuple[Place, str]  # where a file is wrong, and how to fix it

_PART = r"""(?:[\w-]+|"(?:[^"\\]|\\.)*"|'[^']*')"""
_KEY = rf"{_PART}(?:\s*\.\s*{_PART})*"
_HEADER = re.compile(rf"\s*(\[\[?)\s*({_KEY})\s*\]\]?\s*(#|$)")
_ASSIGNMENT = re.compile(rf"\s*({_KEY})\s*=")


def _parts(key: str) -> list[str]:
    try:
        table: Any = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:  # text within a long string that only looked like a key
        return [key]
    parts = []
    while isinstance(table, dict):
        ((part, table),) = table.items()
        parts.append(part)
    return parts


def key_lines(text: str) -> dict[Place, int]:
    """The first line of each table and key of a valid file. What is within inline tables and arrays is left out."""
    lines: dict[Place, int] = {}
    latest: dict[Place, int] = {}  # of each array of tables
    table: Place = ()
    for number, line in enumerate(text.split("\n"), 1):
        place: Place = ()
        if header := _HEADER.match(line):
            parts = _parts(header[2])
            for depth, part in enumerate(parts, 1):
                place += (part,)
                if depth == len(parts) and header[1] == "[[":
                    latest[place] = latest.get(place, -1) + 1
                if place in latest:
                    place += (latest[place],)
            table = place
        elif assignment := _ASSIGNMENT.match(line):
            place = (*table, *_parts(assignment[1]))
        for depth in range(1, len(place) + 1):
            lines.setdefault(place[:depth], number)
    return lines


def line_of(place: Place, lines: dict[Place, int]) -> int | None:
    """The line of the key, or failing that of the nearest thing that holds it."""
    return next((lines[place[:depth]] for depth in range(len(place), 0, -1) if place[:depth] in lines), None)


def quoted_key(key: str) -> str:
    if re.fullmatch(r"[A-Za-z0-9_-]+", key):
        return key
    return '"' + re.sub(r'["\\\x00-\x1f\x7f]', lambda match: f"\\u{ord(match[0]):04x}", key) + '"'


def place_text(place: Place) -> str:
    text = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{quoted_key(part[:80])}" for part in place)
    return text.removeprefix(".")
