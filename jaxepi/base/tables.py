"""Reads CSV, TSV and xlsx tables as people save them, and refuses what could be read two ways."""

import itertools
import os
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .cells import (
    DELIMITERS,
    Row,
    Unstored,
    clean,
    decimal_mark,
    is_comment,
    read_content,
    require_no_total,
    split,
    tidy,
)
from .dates import as_date, is_date, parse_dates
from .errors import JaxepiError
from .numerals import Cell, is_number, parse_column
from .timeline import Timeline

TIME_COLUMNS = ("time", "date")
_MISSING = re.compile(r"#?n/?a|nan|null", re.IGNORECASE)
_HEADER_SEARCH = 50  # rows with text that may stand above the header


class Table(NamedTuple):
    source: str
    columns: dict[str, list[Cell]]
    decimal: str | None  # the decimal mark, where the file shows it

    def numbers(self, name: str, *, whole: bool = False, blank: bool = False, percent: bool = True) -> np.ndarray:
        return parse_column(self.columns[name], name, self.decimal, whole=whole, blank=blank, percent=percent)

    def measurements(self, name: str, *, whole: bool = False) -> np.ndarray:
        """NaN for a cell that is empty, or says that its value is missing."""
        cells = [
            cell._replace(value=None) if _MISSING.fullmatch(str(cell.value)) else cell for cell in self.columns[name]
        ]
        return parse_column(cells, name, self.decimal, whole=whole, blank=True, percent=not whole)

    def time_header(self, timeline: Timeline) -> str:
        """Of `time` or `date`; of both, the one that suits the model. A column named like its unit will do too."""
        names = [*(TIME_COLUMNS[::-1] if timeline.date else TIME_COLUMNS), "t", *filter(None, [timeline.unit])]
        for name in names:
            if found := match_names(self.columns, [name], self.source):
                return next(iter(found))
        raise JaxepiError(f"{self.source} has no column `time` or `date`. Its columns: {', '.join(self.columns):.200}.")

    def _shows_dates(self, header: str) -> bool:
        return any(not is_number(cell.value) and is_date(cell.value) for cell in self.columns[header])

    def has_dates(self, header: str) -> bool:
        """Under the header `date`, a number is a spreadsheet's count of days."""
        return _folded(header) == "date" or self._shows_dates(header)

    def times(self, header: str, timeline: Timeline, *, blank: bool = False) -> np.ndarray:
        """On the model's clock, from numbers or dates. With `blank`, an empty cell is NaN."""
        cells = self.columns[header]
        filled = [cell for cell in cells if cell.value is not None or not blank]
        if not self.has_dates(header):
            return self.numbers(header, blank=blank, percent=False)
        dates = iter(parse_dates(filled, header, timeline.date.year if timeline.date else 2000))
        where = [None if blank and cell.value is None else f"{cell.where}: {header}" for cell in cells]
        return np.array([np.nan if name is None else timeline.time_of(next(dates), name) for name in where])

    def values(self, header: str, timeline: Timeline, *, blank: bool = False) -> np.ndarray:
        """Of a parameter, which may be a date."""
        has_dates = timeline.date and self._shows_dates(header)
        return self.times(header, timeline, blank=blank) if has_dates else self.numbers(header, blank=blank)


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name).casefold()


def element(header: str) -> tuple[str, tuple[str, ...]]:
    """A name and its indices, from a header such as `beta.1` or `contacts[1,2]`. Other headers have no indices."""
    if found := re.fullmatch(r"(.+?)(?:((?:\.\d+)+)|\[(.+)\])", header):
        return found[1].strip(), tuple(
            index.strip() for index in re.split(r"[.]" if found[2] else r",|\]\[", found[3] or found[2][1:])
        )
    return header, ()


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


def _without_formulas(rows: Sequence[Row], known: Collection[str], path: Path) -> list[Row]:
    """Refuse a formula without a value in the header or in a known column; in another it is an empty cell."""
    wanted = set(map(_folded, known))
    used = {
        i for i, name in enumerate(rows[0][1]) if isinstance(name, Unstored) or _folded(element(str(name))[0]) in wanted
    }
    for cell in (cell for _, cells in rows for i, cell in enumerate(cells) if i in used):
        if isinstance(cell, Unstored):
            raise cell.refusal(path)
    return tidy((line, [None if isinstance(cell, Unstored) else cell for cell in cells]) for line, cells in rows)


def _header(rows: Sequence[Row], known: Collection[str]) -> tuple[int, int]:
    """How many known names the likeliest header has, and its index."""
    wanted = set(map(_folded, known))
    candidates = itertools.islice((i for i, row in enumerate(rows) if not is_comment(row)), _HEADER_SEARCH)
    scores = {i: len({_folded(element(c)[0]) for c in rows[i][1] if isinstance(c, str)} & wanted) for i in candidates}
    index = max(scores, key=scores.__getitem__, default=0)
    return scores.get(index, 0), index


def _best_reading(path: Path, known: Collection[str]) -> tuple[list[Row], str | None]:
    """The rows from the header on, in the sheet or with the delimiter that shows most known names."""
    content = read_content(path)
    delimiter = None
    if not isinstance(content, str):
        sheets = sorted(content, key=lambda rows: -_header(rows, known)[0])
        if len(sheets) > 1 and 0 < _header(sheets[0], known)[0] == _header(sheets[1], known)[0]:
            raise JaxepiError(f"{path} has several sheets that hold such a table. Keep only one.")
        rows = sheets[0] if sheets else []
    else:
        head = content[:65536]
        delimiter = max(DELIMITERS, key=lambda d: _header(split(head, d, path), known)[0])
        rows = split(content, delimiter, path)
    score, index = _header(rows, known)
    if not score:
        seen = (
            f"It starts with {', '.join(str(c) for c in rows[0][1] if c is not None):.100}" if rows else "It is empty"
        )
        raise JaxepiError(f"{path} has no header with any of the columns {', '.join(list(known)[:12])}. {seen}.")
    return (rows[index:] if delimiter else _without_formulas(rows[index:], known, path)), delimiter


def read_table(path: str | os.PathLike[str], known: Collection[str]) -> Table:
    """The columns of a table whose header has some of the `known` names, under their own headers."""
    path = Path(path)
    ((_, header), *rows), delimiter = _best_reading(path, known)
    rows = [row for row in rows if row[1] != header and not is_comment(row)]
    if not rows:
        raise JaxepiError(f"{path} has a header but no rows.")
    word = "row" if delimiter is None else "line"
    for line, cells in rows:
        if any(cell is not None for cell in cells[len(header) :]):
            raise JaxepiError(
                f"{path}, {word} {line} has more cells than the header. Quote a number that holds a comma."
            )
    line, cells = rows[-1]
    if len(rows) > 1:
        require_no_total(next(cell for cell in cells if cell is not None), f"{path}, {word} {line}")
    columns: dict[str, list[Cell]] = {}
    for i, name in enumerate(header):
        cells = [Cell(row[i] if i < len(row) else None, f"{path}, {word} {line}") for line, row in rows]
        if name is not None and str(name) in columns:
            raise JaxepiError(f"{path} has two columns named {name!r}. Keep one.")
        if name is not None or (i and any(cell.value is not None for cell in cells)):  # the first may be an index
            columns[f"column {i + 1}" if name is None else str(name)] = cells
    return Table(str(path), columns, decimal_mark(rows, delimiter))


def _from_memory(data: Any) -> Table:
    import pandas as pd

    try:
        frame = pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        try:
            frame = pd.DataFrame([dict(data)])  # one row, given as plain numbers
            if any(np.ndim(value) for value in frame.iloc[0]):
                raise ValueError
        except (ValueError, TypeError):
            raise JaxepiError(
                f"Observations must be a file, a DataFrame or a dict of equal columns: {error}."
            ) from None
    if frame.index.name in TIME_COLUMNS and frame.index.name not in frame:
        frame = frame.reset_index()
    if frame.columns.duplicated().any():
        raise JaxepiError(f"The observations have two columns named {frame.columns[frame.columns.duplicated()][0]!r}.")
    frame = frame.dropna(how="all")
    if frame.empty:
        raise JaxepiError("The observations have no rows.")

    def plain(value: Any) -> Any:
        value = (
            as_date(value) if isinstance(value, np.datetime64) else value.item() if hasattr(value, "item") else value
        )
        return None if pd.isna(value) is True else clean(value)

    columns = {
        str(clean(name)): [Cell(plain(value), f"Observations, row {label}") for label, value in column.items()]
        for name, column in frame.items()
    }
    return Table("Observations", columns, None)


def refuse_where(bad: np.ndarray, cells: Sequence[Cell], problem: str) -> None:
    if bad.any():
        raise JaxepiError(f"{cells[int(bad.argmax())].where}: {problem}")


def label_of(value: Any) -> str | None:
    return None if value is None else str(int(value) if isinstance(value, float) and value.is_integer() else value)


def table_of(source: Any, known: Collection[str]) -> Table:
    """Observations from a file, a DataFrame or a dict."""
    if isinstance(source, Table):
        return source
    return read_table(source, known) if isinstance(source, str | os.PathLike) else _from_memory(source)
