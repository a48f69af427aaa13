"""Turns EPANET's error report into messages that give the line and the fix."""

import re

from controller.network.decoding import sectioned_lines

_MOST_SHOWN = 8
_ERROR = re.compile(r"\s*(?:Input )?Error (\d+):\s*(.*)")
_FIXES = {
    201: "Check the line's fields against the section's format",
    202: "Write a plain number, with a point for decimals",
    203: "Define that node, or correct its id",
    204: "Define that link, or correct its id",
    205: "Define that pattern, or correct its id",
    206: "Define that curve, or correct its id",
    215: "Give each node, and each link, an id of its own",
    223: "Give the network at least one junction and one tank or reservoir",
    224: "Add a tank or a reservoir",
    225: "Keep the levels in the order minimum, initial, maximum",
    227: "Make the curve's head fall as its flow rises",
    234: "Connect the node, or remove it",
    252: "Use at most 31 bytes, with no space or semicolon",
}
_SUMMARIES = {110, 200, 233}  # they only say that other errors were listed
_DEFINED_IN = {
    225: ("[TANKS]",),
    226: ("[PUMPS]",),
    227: ("[PUMPS]",),
    230: ("[CURVES]",),
    231: ("[CURVES]",),
    232: ("[PATTERNS]",),
    234: ("[JUNCTIONS]", "[TANKS]", "[RESERVOIRS]"),
}


def explain(name: str, text: str, report: str, summary: str) -> str:
    lines = [(number, section, line.split()) for number, section, line in sectioned_lines(text)]
    rows = report.splitlines()
    errors = [
        (int(found[1]), found[2], echo)
        for row, echo in zip(rows, [*rows[1:], ""], strict=False)
        if (found := _ERROR.match(row)) and int(found[1]) not in _SUMMARIES
    ]
    if not errors:
        return f"{name}: EPANET cannot use this file ({summary}). Check that it is an EPANET input file."
    messages = []
    for code, cause, echo in errors[:_MOST_SHOWN]:
        number = _line_number(lines, code, cause, echo.split())
        place = f"{name}, line {number}" if number else name
        quoted = f" in '{' '.join(lines[number - 1][2])[:80]}'" if number else ""
        cause = re.sub(r" in \S+ section:$|:$", "", " ".join(cause.split()))
        messages.append(f"{place}: {cause}{quoted} (EPANET error {code}). {_FIXES.get(code, 'Correct that line')}.")
    if len(errors) > _MOST_SHOWN:
        messages.append(f"{name}: and {len(errors) - _MOST_SHOWN} more errors.")
    return "\n".join(messages)


def _line_number(lines: list[tuple[int, str, list[str]]], code: int, cause: str, echo: list[str]) -> int | None:
    if code in _DEFINED_IN:
        asset = cause.split()[-1:]
        found = [number for number, section, words in lines if section in _DEFINED_IN[code] and words[:1] == asset]
    else:
        # EPANET echoes the line, less its comment and spacing in the case of a rule.
        found = [number for number, _, words in lines if echo and words[: len(echo)] == echo]
    return found[-1 if code == 215 else 0] if found else None
