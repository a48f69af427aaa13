"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

from forecast.errors import DataError
from forecast.readers.csv_xlsx import Cell, Sheet

_MISSING = frozenset({"", "-", "--", "–", "—", ".", "?", "n/e", "n/a", "n.a.", "na", "nan", "null", "none", "#n/a"})
_DECORATION = re.compile(r"""^=|^'|["€£$¥]|(?<=\d)[ '’](?=\d{3})|(?<!\d) | (?!\d)""")
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d{1,3})?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_PLAIN = {
    ".": re.compile(r"[-+]?(\d{1,3}(,\d{2,3})*,\d{3}|\d*)(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(\d{1,3}(\.\d{3})+|\d*)(,\d*)?([eE][-+]?\d+)?"),
}


def is_missing(cell: Cell) -> bool:
    return cell.lower() in _MISSING if isinstance(cell, str) else math.isnan(cell)


def _bare(text: str) -> str:
    text = _DECORATION.sub("", unicodedata.normalize("NFKC", text)).replace("−", "-").replace("–", "-")
    return f"-{text[1:-1]}" if text[:1] + text[-1:] == "()" else f"-{text[:-1]}" if text[-1:] == "-" else text


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_NUMBER.fullmatch(_bare(cell)))


def decimal_mark(sheet: Sheet, cells: Iterable[tuple[int, Cell]]) -> str:
    """From the first number that shows it. Raises `DataError` where every number could be read two ways."""
    doubtful: tuple[int, str, str] | None = None
    for line, cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell) and _NUMBER.fullmatch(text := _bare(cell)):
            marks = [mark for mark in text if mark in ".,"]
            if grouped := _GROUPED.fullmatch(text):
                doubtful = doubtful or (line, cell, grouped[1])
            elif len(marks) > 1 and len(set(marks)) == 1:
                return "," if marks[0] == "." else "."
            else:
                return marks[-1]
    if doubtful is None or (doubtful[2] == "." and sheet.separator != ";"):
        return "."
    line, cell, _ = doubtful
    raise DataError(
        f"{sheet.name}, line {line}: '{cell}' could be a fraction or be in thousands. "
        "Give --decimal point or --decimal comma."
    )


def number(cell: Cell, mark: str) -> float:
    """NaN for a missing value. Raises `ValueError` for anything else that is not a finite number."""
    if is_missing(cell):
        return math.nan
    if isinstance(cell, str):
        if not _PLAIN[mark].fullmatch(cell) and not _PLAIN[mark].fullmatch(cell := _bare(cell)):
            raise ValueError(cell)
        cell = float(cell.replace(",", "") if mark == "." else cell.replace(".", "").replace(",", "."))
    if math.isinf(cell):
        raise ValueError(cell)
    return cell
