"""Finds the table in a sheet: its title, its headings, its rows, and which columns say when."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise

from forecast.errors import DataError
from forecast.readers import timestamps
from forecast.readers.csv_xlsx import Cell, Sheet, SheetRow
from forecast.readers.numbers import is_missing, is_number
from forecast.readers.split_dates import with_whole_dates

_MOST_TITLE_ROWS = 200
_SAMPLE = 40
_TIME_WORDS = re.compile(r"time|date|day|dat[aou]|zeit|fecha|stamp|epoch|unix|start|end|from|utc|mtu", re.IGNORECASE)
_PERIOD_WORDS = re.compile(
    r"hour|\bh[er]?\b|period|hora|\bora\b|heure|stunde|uur|interval|\bsp\b|godz|hod", re.IGNORECASE
)
_RATE_WORDS = re.compile(r"/ ?(h|hr|hour|hora|heure)\b|\bper\b|[mk]w|hourly", re.IGNORECASE)
_END_WORDS = re.compile(r"\b(end|ends|ending|to|until|till|bis|ende|fin|fine|hasta|tot|he)\b", re.IGNORECASE)
_UTC_WORDS = re.compile(r"\b(UTC|GMT)\b(?![-+/]| BST)", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|\S{1,8} ?/ ?\S{1,4}|°.|%|mm")


@dataclass(frozen=True)
class TimeColumns:
    """A column with dates, and one with times of day or period numbers if they stand apart."""

    dates: int
    times: int | None
    heading: str

    @property
    def says_end(self) -> bool:
        return bool(_END_WORDS.search(words(self.heading))) and not re.search(
            "start|begin|from|von", self.heading.lower()
        )


@dataclass(frozen=True)
class TableLayout:
    title: str
    headings: list[str]
    rows: list[SheetRow]
    start: TimeColumns
    end: TimeColumns | None
    values: list[int]
    texts: list[int]
    notices: tuple[str, ...]


def words(heading: str) -> str:
    """With camelCase and snake_case taken apart."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", heading)


def find_layout(sheet: Sheet) -> TableLayout | None:
    """None where the sheet has no rows of dates and numbers."""
    if (found := _first_data_row(sheet.rows)) is None and (joined := with_whole_dates(sheet)):
        sheet, found = joined, _first_data_row(joined.rows)
    if found is None:
        return None
    first, dates = found
    title, headings = _headings(sheet.rows[:first], max(len(row.cells) for row in sheet.rows[first : first + _SAMPLE]))
    rows, notices = _data_rows(sheet, first, dates, headings)
    slots = [
        column
        for column, heading in enumerate(headings)
        if timestamps.parse_time_of_day(heading) or timestamps.parse_period(heading) is not None
    ]
    if len(slots) >= 23 and not any(
        (span := timestamps.parse_date(row.cell(dates), True)) and span[0].second for row in rows[:_SAMPLE]
    ):
        # A row for each day and a column for each hour: the same table, the long way.
        title = " ".join([title, *(heading for column, heading in enumerate(headings) if column not in slots)])
        rows = [
            SheetRow(row.line, [row.cell(dates), headings[c], row.cell(c)])
            for row in rows
            for c in slots
            if not is_missing(row.cell(c))
        ]
        headings, dates = [headings[dates], "hour", "value"], 0
    sample = rows[:: max(len(rows) // _SAMPLE, 1)] + rows[1:3]
    whens, clock_columns = _time_columns(headings, sample, dates, _counts_periods(rows, dates))
    start, end = _start_and_end(whens)
    others = [column for column in range(len(headings)) if column not in clock_columns]
    values = [column for column in others if _holds_numbers(rows, column, headings[column])]
    texts = [column for column in others if column not in values]
    return TableLayout(title, headings, rows, start, end, values, texts, notices)


def _first_data_row(rows: list[SheetRow]) -> tuple[int, int] | None:
    """The first of several rows with a date in the same column, and that column."""
    for counted in (False, True):
        for index, row in enumerate(rows[:_MOST_TITLE_ROWS]):
            for column, cell in enumerate(row.cells):
                above = [str(other.cell(column)) for other in rows[max(index - 2, 0) : index]]
                may_be_number = counted and any(map(_TIME_WORDS.search, above))
                if timestamps.parse_date(cell, may_be_number) and _begins_table(rows, index, column, counted):
                    return index, column
    return None


def _begins_table(rows: list[SheetRow], index: int, column: int, counted: bool) -> bool:
    """A title can hold a date too, but it has no numbers beside it and no dates below it."""
    cells, below = rows[index].cells, [other.cell(column) for other in rows[index + 1 : index + 3]]
    if column and str(cells[column - 1]).endswith(":"):
        return False
    if any(map(is_number, cells[:column] + cells[column + 1 :])):
        return len(below) < 2 or any(cell == "" or timestamps.parse_date(cell, counted) for cell in below[:1])
    return bool(below) and all(timestamps.parse_date(cell, counted) for cell in below)


def _text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:g}"


def _headings(above: list[SheetRow], width: int) -> tuple[str, list[str]]:
    """The title and the headings, which may have their units on a row of their own."""
    above = [row for row in above if not all(re.fullmatch(r"[-=:]*", _text(cell)) for cell in row.cells)]
    wide = [row for row in above if len(row.cells) >= min(width, 2)]
    lines = wide[-1:]
    if len(wide) > 1 and len(wide[-2].cells) >= max(len(wide[-1].cells), width):
        last = [_text(cell) for cell in wide[-1].cells]
        if len(last) < width or all(not cell or _UNIT.fullmatch(cell) for cell in last[1:]):
            lines = wide[-2:]
    width = max([width, *(len(row.cells) for row in lines)])
    headings = [" ".join(_text(row.cell(column)) for row in lines).strip().lstrip("# ") for column in range(width)]
    return " ".join(_text(cell) for row in above if row not in lines for cell in row.cells), headings


def _data_rows(sheet: Sheet, first: int, dates: int, headings: list[str]) -> tuple[list[SheetRow], tuple[str, ...]]:
    """Leaves out repeated headings and a footer. A date that is given once for a run of rows is copied down."""
    rows: list[SheetRow] = []
    above, skipped = [row.cells for row in sheet.rows[:first]], []
    for row in sheet.rows[first:]:
        cell = row.cell(dates)
        if (
            cell == ""
            and len(row.cells) > 2
            and (timestamps.parse_time_of_day(row.cell(dates + 1)) or timestamps.parse_period(row.cell(dates + 1)))
        ):
            row = SheetRow(row.line, [*row.cells[:dates], rows[-1].cell(dates), *row.cells[dates + 1 :]])
        elif isinstance(cell, str) and not cell[:1].isdigit() and not timestamps.parse_date(cell):
            if row.cells not in above and not _text(row.cells[0]).startswith("#"):
                skipped.append(row)
            continue
        if skipped:
            raise DataError(
                f"{sheet.name}, line {skipped[0].line}: '{_text(skipped[0].cell(dates))[:40]}' "
                "is not a date or a time. Correct or remove that row."
            )
        if any(headings) and len(row.cells) > max(
            len(headings) - headings[::-1].index(next(filter(None, headings[::-1]))), 2
        ):
            raise DataError(
                f"{sheet.name}, line {row.line}: the row has more cells than there are headings. "
                "Put numbers with commas in quotes, or add the heading."
            )
        rows.append(row)
    notices = (
        (f"{sheet.name}, line {skipped[0].line}: the rows from here on have no time, and were left out.",)
        if skipped
        else ()
    )
    return rows, notices


def _counts_periods(rows: list[SheetRow], dates: int) -> bool:
    """Whether the column after the dates counts through most of a day, whatever its heading."""
    counts = [(row.cell(dates), timestamps.parse_period(row.cell(dates + 1)) or 0) for row in rows[: 5 * _SAMPLE]]
    steps = [abs(later - count) == 1 for (day, count), (next_day, later) in pairwise(counts) if day == next_day]
    is_day = (span := timestamps.parse_date(rows[0].cell(dates), True)) and span[0].second is None
    return bool(is_day) and max(count for _, count in counts) >= 23 and sum(steps) > 0.9 * len(steps)


def _time_columns(
    headings: list[str], sample: list[SheetRow], dates: int, counts: bool
) -> tuple[list[TimeColumns], set[int]]:
    """Every way that the table gives a time, and all the columns that those use."""
    whens: list[TimeColumns] = []
    days, used = [], set()
    clocks: list[int] = []
    periods: list[int] = []
    for column, heading in enumerate(headings):
        cells = [cell for row in sample if (cell := row.cell(column)) != ""]
        spans = [timestamps.parse_date(cell, column == dates or bool(_TIME_WORDS.search(heading))) for cell in cells]
        if column == dates or (cells and all(spans)):
            if any(span and span[0].second is not None for span in spans):
                whens.append(TimeColumns(column, None, heading))
            else:
                days.append(column)
        elif (
            cells
            and all(map(timestamps.parse_time_of_day, cells))
            and (isinstance(cells[0], str) or _TIME_WORDS.search(heading))
        ):
            clocks.append(column)
        elif (counts and column == dates + 1) or _numbers_periods(words(heading), cells):
            periods.append(column)
        else:
            continue
        used.add(column)
    midnights = [
        when
        for when in whens
        if not any((span := timestamps.parse_date(row.cell(when.dates), True)) and span[0].second for row in sample)
    ]
    if clocks or periods:
        days, whens = days + [when.dates for when in midnights], [when for when in whens if when not in midnights]
    for column in clocks or periods[:1]:
        before = [day for day in days if day < column] or days
        if before:
            whens.append(TimeColumns(before[-1], column, f"{headings[before[-1]]} {headings[column]}"))
    return whens or [TimeColumns(day, None, headings[day]) for day in days], used


def _numbers_periods(heading: str, cells: list[Cell]) -> bool:
    """A flow in m3/h may be in whole numbers too."""
    is_named = _PERIOD_WORDS.search(heading) and not _RATE_WORDS.search(heading)
    return bool(is_named and cells) and all(timestamps.parse_period(cell) is not None for cell in cells)


def _start_and_end(whens: list[TimeColumns]) -> tuple[TimeColumns, TimeColumns | None]:
    """Where a table gives both UTC and local time, UTC is the surer."""
    in_utc = [when for when in whens if _UTC_WORDS.search(words(when.heading))]
    whens = in_utc or whens
    start = next((when for when in whens if not when.says_end), whens[0])
    end = next((when for when in whens if when.says_end and when is not start), None)
    return start, end and replace(end, heading=f"{start.heading} {end.heading}")


def _holds_numbers(rows: list[SheetRow], column: int, heading: str) -> bool:
    filled = []
    for row in rows:
        if not is_missing(cell := row.cell(column)):
            filled.append(cell)
            if len(filled) == _SAMPLE:
                break
    return 2 * sum(map(is_number, filled)) >= len(filled) if filled else bool(heading)
