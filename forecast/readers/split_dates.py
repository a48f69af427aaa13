"""Joins a date whose year, month and day are in columns of their own."""

import re
from dataclasses import replace

from forecast.readers.csv_xlsx import Cell, Sheet, SheetRow

_MOST_TITLE_ROWS = 200
_PART_WORDS = {
    "y": "year|yr|yyyy|jahr|année|año|anno|ano|jaar|år",
    "m": "month|mo|mm|monat|mois|mes|mese|mês|maand|måned",
    "d": "day|dy|dd|tag|jour|día|dia|giorno|dag",
}
_MINUTE_WORDS = "minutes?|min|minuto|minuut"


def with_whole_dates(sheet: Sheet) -> Sheet | None:
    """None where it has no such columns. Without headings, they must come first, as year, month and day."""
    for place, row in enumerate(sheet.rows[:_MOST_TITLE_ROWS]):
        parts = "".join(map(_part, row.cells))
        if found := re.search("ymd|dmy|mdy", parts):
            first = found.start()
            has_minutes = bool(re.fullmatch(_MINUTE_WORDS, str(row.cell(first + 4)), re.IGNORECASE))
            heading = _replaced(row, first, first + 3 + 2 * has_minutes, "date")
            body = [_joined(each, first, found[0], has_minutes) for each in sheet.rows[place + 1 :]]
            return replace(sheet, rows=[*sheet.rows[:place], heading, *body])
        if _joined(row, 0, "ymd", False) is not row:
            return replace(sheet, rows=[_joined(each, 0, "ymd", False) for each in sheet.rows])
    return None


def _part(heading: Cell) -> str:
    return next((part for part, words in _PART_WORDS.items() if re.fullmatch(words, str(heading), re.IGNORECASE)), "-")


def _joined(row: SheetRow, first: int, order: str, has_minutes: bool) -> SheetRow:
    """The row itself, unless those cells are a year and other small whole numbers."""
    after = first + 3 + 2 * has_minutes
    texts = [cell if isinstance(cell, str) else f"{cell:g}" for cell in map(row.cell, range(first, after))]
    year, month, day = (texts[order.index(part)] for part in "ymd")
    stamp = f"{year}-{month}-{day}" + (f" {texts[3]}:{texts[4]:0>2}" if has_minutes else "")
    if not re.fullmatch(r"(19|20)\d\d-\d\d?-\d\d?( \d\d?:\d\d)?", stamp):
        return row
    return _replaced(row, first, after, stamp)


def _replaced(row: SheetRow, first: int, after: int, text: str) -> SheetRow:
    """Later columns keep their numbers, which name those that have no heading."""
    return SheetRow(row.line, [*row.cells[:first], *[""] * (after - first - 1), text, *row.cells[after:]])
