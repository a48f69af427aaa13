"""The cells of a text file or a workbook, whatever its encoding and separator."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from pathlib import Path

from forecast.errors import DataError
from forecast.readers.byte_order_mark import marked_encoding
from forecast.readers.options import ReadOptions

Cell = str | float  # a float only where a workbook holds a number
MAX_FILE_BYTES = 128 * 2**20
MAX_CELLS = 20_000_000
MAX_COLUMNS = 2000
_MAX_UNPACKED_BYTES = 4 * MAX_FILE_BYTES
_SAMPLE_LINES = 300
_SEPARATORS = ("\t", ";", "|", ",")  # a tie goes to the earlier, as commas may be decimal ones


@dataclass(frozen=True)
class SheetRow:
    line: int
    cells: list[Cell]

    def cell(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    name: str  # for messages
    rows: list[SheetRow]  # none is empty
    separator: str | None = None
    notices: tuple[str, ...] = ()


def read_sheets(path: Path, options: ReadOptions) -> list[Sheet]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise DataError(f"{path}: {error.strerror}. Give the path of a CSV file or an .xlsx workbook.") from None
    if len(data) > MAX_FILE_BYTES:
        raise DataError(f"{path} is over {MAX_FILE_BYTES // 2**20} MiB. Export a shorter period, or fewer columns.")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, str(path), options.sheet)
    text, notices = _decode(data, str(path), options.encoding)
    if text.count("\0") > len(text) / 100 or text.lstrip()[:1] in ("{", "<") or text.startswith("%PDF"):
        raise DataError(f"{path} is neither CSV text nor an .xlsx workbook. Save it as one of those.")
    return [_separated(text.replace("\0", ""), str(path), notices)]


def _decode(data: bytes, name: str, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    head = data[:4096]
    encoding = encoding or marked_encoding(data)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8").rstrip("\0\x1a").replace("\ufeff", ""), ()
    except LookupError:
        raise DataError(f"--encoding {encoding}: there is no such encoding. Try cp1250 or shift_jis.") from None
    except UnicodeError:
        if encoding:
            raise DataError(f"{name} is not valid {encoding}. Name its encoding with --encoding.") from None
    notice = f"{name} is not UTF-8, so it was read as Windows-1252. If names look wrong, give --encoding."
    return data.decode("cp1252", "replace").rstrip("\0\x1a"), (notice,)


def _separated(text: str, name: str, notices: tuple[str, ...]) -> Sheet:
    text = re.sub(r"\r*\n|\r", "\n", text)
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        sample = [line[:20_000] for line in text[:2_000_000].split("\n") if line.strip()][:_SAMPLE_LINES]
        separator = max(_SEPARATORS, key=lambda separator: _regularity(sample, separator))
        if not _regularity(sample, separator):
            separator, text = "\t", re.sub(r"(?<=\S)  +(?=\S)", "\t", text)  # columns lined up with spaces
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return Sheet(name, _rows(((reader.line_num, cells) for cells in reader), name), separator, notices)
    except csv.Error as error:
        raise DataError(f"{name}, line {reader.line_num}: {error}. Is a quote left open?") from None


def _regularity(lines: list[str], separator: str) -> float:
    """The share of lines that this separator cuts into the usual number of cells, to the nearest fifth."""
    widths = Counter(re.sub(r'"[^"]*"', "", line).count(separator) for line in lines)
    del widths[0]
    return round(5 * max(widths.values(), default=0) / max(len(lines), 1))


def _rows(numbered: Iterable[tuple[int, Iterable[Cell]]], name: str) -> list[SheetRow]:
    rows, count = [], 0
    for line, raw in numbered:
        cells = [" ".join(cell.split()) if isinstance(cell, str) else cell for cell in raw]
        count += len(cells) + 1
        while cells and cells[-1] == "":
            cells.pop()
        if len(cells) > MAX_COLUMNS or count > MAX_CELLS:
            limit = f"{MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells"
            raise DataError(f"{name}, line {line}: the file has over {limit}. Export less of it.")
        if cells:
            rows.append(SheetRow(line, cells))
    return rows


def _workbook(data: bytes, name: str, wanted: str | None) -> list[Sheet]:
    import openpyxl  # slow to import

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise DataError(f"{name} unpacks to over {_MAX_UNPACKED_BYTES // 2**20} MiB. Export less of it.")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that it does not know
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = [page for page in book.worksheets if wanted is None or page.title.lower() == wanted.lower()]
            if not pages:
                raise DataError(f"--sheet {wanted}: {name} has only {', '.join(book.sheetnames)}.")
            sheets = []
            for page in [page for page in pages if page.sheet_state == "visible"] or pages:
                page.reset_dimensions()  # exporters often state them wrongly
                cells = (map(_workbook_cell, row) for row in page.iter_rows(values_only=True))
                sheets.append(Sheet(f"{name}, sheet {page.title}", _rows(enumerate(cells, 1), name)))
            return sheets
    except DataError:
        raise
    except Exception as error:  # openpyxl lets its parsers' own errors through
        raise DataError(f"{name} is not a workbook that can be read ({error}). Save it again as .xlsx.") from None


def _workbook_cell(value: object) -> Cell:
    if isinstance(value, datetime):
        # Times are fractions of a day there, and so can be a few microseconds short.
        return (value + timedelta(milliseconds=500)).isoformat(timespec="seconds").removesuffix("T00:00:00")
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes = round(value.total_seconds() / 60)
        return f"{minutes // 60}:{minutes % 60:02}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)
