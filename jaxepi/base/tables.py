"""Reads CSV, TSV and xlsx tables as people save them, and refuses what could be read two ways."""

import csv
import io
import os
import re
import unicodedata
import zipfile
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import files
from .errors import JaxepiError, hint, warn
from .numerals import Cell, parse_column

MOST_BYTES = 64 * 2**20
_HEADER_SEARCH = 50  # rows with text that may stand above the header
_NARROW = {0xFF01 + i: 0x21 + i for i in range(94)}  # full-width letters, digits and signs
_TOTALS = re.compile(r"(grand |sub)?totals?:?|sum:?|summe|gesamt|average|mean", re.IGNORECASE)
Row = tuple[int, list[Any]]  # a line number, and its cells


class Table(NamedTuple):
    source: str
    columns: dict[str, list[Cell]]
    decimal: str | None  # the decimal mark, where the file shows it

    def numbers(self, name: str, *, whole: bool = False, blank: bool = False, percent: bool = True) -> np.ndarray:
        return parse_column(self.columns[name], name, self.decimal, whole=whole, blank=blank, percent=percent)


def clean(cell: Any) -> Any:
    """Text without the marks and odd spaces that editors add; None for an empty cell."""
    if not isinstance(cell, str):
        return cell
    text = re.sub("[\ufeff\u200b\u200e\u200f\u2060\x1a]", "", cell).translate(_NARROW)
    return " ".join(unicodedata.normalize("NFC", text).split()) or None


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name).casefold()


def match_names(headers: Iterable[str], known: Collection[str], source: str) -> dict[str, str]:
    """Each header's known name: an exact match first, then one of any letter case and spacing."""
    headers = list(headers)
    found = {header: header for header in headers if header in known}
    for header in headers:
        alike = [name for name in known if _folded(name) == _folded(header)]
        if header in found or not alike:
            continue
        free = [name for name in alike if name not in found.values()]
        if len(free) != 1:
            raise JaxepiError(
                f"{source}: the column {header!r} could be {' or '.join(map(repr, alike))}"
                f"{'' if free else ', which another column already is'}. Spell it exactly, and only once."
            )
        found[header] = free[0]
    return found


class _Unstored(NamedTuple):
    """A formula that no spreadsheet has worked out yet, as when a program wrote it."""

    place: str


def _cells(data: bytes, data_only: bool) -> list[Iterable[Sequence[Any]]]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        sheet.reset_dimensions()  # some writers state them wrongly
    return [sheet.iter_rows() for sheet in sheets]


def _stored(value: Any, formula: Any) -> Any:
    unstored = value.value is None and formula.data_type == "f" and value.data_type not in ("s", "str")
    return _Unstored(formula.coordinate) if unstored else value.value


def _without_formulas(rows: Sequence[Row], known: Collection[str], path: Path) -> list[Row]:
    """Refuse a formula without a value in the header or in a known column; in another it is an empty cell."""
    wanted = set(map(_folded, known))
    used = {i for i, name in enumerate(rows[0][1]) if isinstance(name, _Unstored) or _folded(str(name)) in wanted}
    for cell in (cell for _, cells in rows for i, cell in enumerate(cells) if i in used):
        if isinstance(cell, _Unstored):
            raise JaxepiError(
                f"{path}, cell {cell.place} is a formula without a stored value. "
                "Open the workbook in a spreadsheet and save it, or write the values themselves."
            )
    return _tidy((line, [None if isinstance(cell, _Unstored) else cell for cell in cells]) for line, cells in rows)


def _sheets(data: bytes, path: Path) -> list[list[Row]]:
    try:
        if sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 8 * MOST_BYTES:
            raise ValueError("it unpacks to more than the limit")
        values, formulas = (_cells(data, data_only) for data_only in (True, False))
        return [
            [(i, list(map(_stored, *rows))) for i, rows in enumerate(zip(*sheets), 1)]
            for sheets in zip(values, formulas)
        ]
    except Exception as error:  # a damaged archive fails in many ways
        raise JaxepiError(f"{path} is not a readable xlsx workbook ({error}). Save it again, or as CSV.") from None


def _split(text: str, delimiter: str, path: Path) -> list[Row]:
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise JaxepiError(f"{path}, line {reader.line_num}: {error}. Look for a quote that is not closed.") from None


def _header(rows: Sequence[Row], known: Collection[str]) -> tuple[int, int]:
    """How many known names the likeliest header has, and its index."""
    wanted = set(map(_folded, known))
    scores = [len({_folded(c) for c in cells if isinstance(c, str)} & wanted) for _, cells in rows[:_HEADER_SEARCH]]
    return (max(scores), scores.index(max(scores))) if scores else (0, 0)


def _tidy(rows: Iterable[Row]) -> list[Row]:
    cleaned = ((line, [clean(cell) for cell in cells]) for line, cells in rows)
    return [(line, cells) for line, cells in cleaned if any(cell is not None for cell in cells)]


def _best_reading(path: Path, known: Collection[str]) -> tuple[list[Row], str | None]:
    """The rows from the header on, in the sheet or with the delimiter that shows most known names."""
    data = files.read_bytes(path, MOST_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise JaxepiError(f"{path} is an old .xls or a protected workbook. Save it as .xlsx or CSV.")
    delimiter = None
    if data.startswith(b"PK\x03\x04"):
        sheets = sorted(map(_tidy, _sheets(data, path)), key=lambda rows: -_header(rows, known)[0])
        if len(sheets) > 1 and 0 < _header(sheets[0], known)[0] == _header(sheets[1], known)[0]:
            raise JaxepiError(f"{path} has several sheets that hold such a table. Keep only one.")
        rows = sheets[0] if sheets else []
    else:
        text = files.decode(data, path)
        head = text[:65536]
        delimiter = max(",;\t| ", key=lambda d: _header(_tidy(_split(head, d, path)), known)[0])
        rows = _tidy(_split(text, delimiter, path))
    score, index = _header(rows, known)
    if not score:
        seen = (
            f"It starts with {', '.join(str(c) for c in rows[0][1] if c is not None):.100}" if rows else "It is empty"
        )
        raise JaxepiError(f"{path} has no header with any of the columns {', '.join(list(known)[:12])}. {seen}.")
    return (rows[index:] if delimiter else _without_formulas(rows[index:], known, path)), delimiter


def _decimal_mark(rows: Sequence[Row], delimiter: str | None) -> str | None:
    cells = [cell for _, row in rows for cell in row if isinstance(cell, str)]
    # A mark is a decimal one unless exactly three digits follow it and a short number precedes it.
    telling = r"[-+−]?(0?{0}\d+|\d+{0}(\d{{1,2}}|\d{{4,}})|\d{{4,}}{0}\d+)([eE][-+]?\d+)? ?%?"
    marks = [mark for mark in ".," if any(re.fullmatch(telling.format(re.escape(mark)), cell) for cell in cells)]
    return marks[0] if len(marks) == 1 else "." if delimiter == "," and not marks else None


def read_table(path: str | os.PathLike[str], known: Collection[str]) -> Table:
    """The columns of a table whose header has some of the `known` names, under their own headers."""
    path = Path(path)
    ((_, header), *rows), delimiter = _best_reading(path, known)
    rows = [(line, cells) for line, cells in rows if cells != header and not str(cells[0]).startswith("# ")]
    if not rows:
        raise JaxepiError(f"{path} has a header but no rows.")
    word = "row" if delimiter is None else "line"
    for line, cells in rows:
        if any(cell is not None for cell in cells[len(header) :]):
            raise JaxepiError(
                f"{path}, {word} {line} has more cells than the header. Quote a number that holds a comma."
            )
    line, cells = rows[-1]
    if len(rows) > 1 and _TOTALS.fullmatch(label := str(next(cell for cell in cells if cell is not None))):
        raise JaxepiError(
            f"{path}, {word} {line} starts with {label!r}, like a sum of the others. Remove or rename it."
        )
    columns: dict[str, list[Cell]] = {}
    for i, name in enumerate(header):
        cells = [Cell(row[i] if i < len(row) else None, f"{path}, {word} {line}") for line, row in rows]
        if name is not None and str(name) in columns:
            raise JaxepiError(f"{path} has two columns named {name!r}. Keep one.")
        if name is not None or (i and any(cell.value is not None for cell in cells)):  # the first may be an index
            columns[f"column {i + 1}" if name is None else str(name)] = cells
    return Table(str(path), columns, _decimal_mark(rows, delimiter))


def read_columns(path: str | os.PathLike[str], known: Collection[str]) -> dict[str, np.ndarray]:
    """A table of parameter sets. Columns with other names are left out, with a warning."""
    table = read_table(path, known)
    names = match_names(table.columns, known, table.source)
    for other in (header for header in table.columns if header not in names):
        warn(f"{path}: the column {other!r} is no parameter or state, and is not used. {hint(other, known)}")
    return {name: table.numbers(header) for header, name in names.items()}
