"""Reads a vector or a matrix from a file, with or without labels, as spreadsheets, R and pandas save it."""

import contextlib
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .cells import Row, Unstored, decimal_mark, is_comment, read_content, require_no_total, split
from .errors import JaxepiError
from .numerals import Cell, is_number, parse_column

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls")
_MISSING = re.compile(r"n/?a|nan|[-+]?inf|null|none|#.*|[-.?]+", re.IGNORECASE)
_DELIMITERS = "\t;,| "  # the earlier ones cannot be part of a number


class Axis(NamedTuple):
    title: str | None
    labels: tuple[str, ...] | None
    only_counts: bool  # its labels are such as 1, 2, 3 or R's V1, V2, V3


class Labelled(NamedTuple):
    values: np.ndarray
    axes: tuple[Axis, ...]
    source: str


def make_axis(title: Any, labels: Sequence[Any] | None) -> Axis:
    texts = tuple(f"{label:g}" if isinstance(label, float) else str(label) for label in labels or ())
    counts = [re.sub(r"^[VX]|^\[,?|,?\]$", "", text) for text in texts]
    counting = any(counts == [str(i + first) for i in range(len(texts))] for first in (0, 1))
    return Axis(None if title is None else str(title), texts or None, counting)


def _is_word(cell: Any) -> bool:
    """A missing number is no label; taken for one, it would silently drop its row or column."""
    return cell is not None and not is_number(cell) and not _MISSING.fullmatch(str(cell))


def _without_padding(rows: Sequence[Row]) -> list[Row]:
    """Without comments, titles and notes, and without the empty columns on either side."""
    rows = [row for row in rows if not is_comment(row)]
    filled = [[i for i, cell in enumerate(cells) if cell is not None] for _, cells in rows]
    numeric = [i for i, (_, cells) in enumerate(rows) if any(map(is_number, cells))]
    if not numeric:
        return []
    width = len(filled[numeric[-1]])
    # A lone text is a title, unless it heads a single column of numbers.
    inside = [i for i, own in enumerate(filled) if len(own) > 1 or i in numeric or (width <= 2 and i == numeric[0] - 1)]
    rows, filled = rows[inside[0] : inside[-1] + 1], filled[inside[0] : inside[-1] + 1]
    left = min(own[0] for own in filled)
    return [(line, cells[left : own[-1] + 1]) for (line, cells), own in zip(rows, filled)]


def _rows(path: Path) -> tuple[list[Row], str | None]:
    """With the delimiter under which the last rows are most plainly numbers."""
    content = read_content(path)
    if not isinstance(content, str):
        for cell in (cell for sheet in content for _, cells in sheet for cell in cells if isinstance(cell, Unstored)):
            raise cell.refusal(path)
        sheets = list(filter(None, map(_without_padding, content)))
        if len(sheets) > 1:
            raise JaxepiError(f"{path} has numbers on several sheets. Keep only one.")
        return sheets[0] if sheets else [], None

    def fitness(delimiter: str) -> tuple[bool, int]:
        with contextlib.suppress(JaxepiError):
            rows = _without_padding(split(content[:65536].rpartition("\n")[0] or content, delimiter, path))
            cells = [cell for _, own in rows[-3:] for cell in own[1:]]
            return delimiter in "\t;" and any(map(is_number, cells)), sum(map(is_number, cells))
        return False, -1

    delimiter = max(_DELIMITERS, key=fitness)
    return _without_padding(split(content, delimiter, path)), delimiter


def _has_header(rows: Sequence[Row]) -> bool:
    first, width = rows[0][1], len(rows[-1][1])
    if len(rows) == 1:
        return False
    counts = len(rows) == width + 1 > 3 and [str(cell) for cell in first] == [str(i) for i in range(width)]
    cornered = first[0] is None or (_is_word(first[0]) and is_number(rows[-1][1][0]))
    words = any(map(_is_word, first[1:]))
    return counts or cornered or words or len(first) == width - 1


def _has_row_labels(header: list[Any] | None, body: Sequence[Row], titles: Collection[str]) -> bool:
    if len(body[0][1]) == 1:
        return False
    if any(_is_word(cells[0]) for _, cells in body):
        return True
    if header is None:
        return False
    square = len(header) == len(body) + 1 > 3
    named = not is_number(header[0]) and (str(header[0]) in titles or all(map(is_number, header[1:])))
    return header[0] is None or square or named


def _numbers(body: Sequence[Row], path: Path, delimiter: str | None) -> np.ndarray:
    decimal = decimal_mark(body, delimiter)
    width = max(len(cells) for _, cells in body)

    def of_row(line: int, cells: list[Any]) -> np.ndarray:
        where = f"{path}, {'row' if delimiter is None else 'line'} {line}"
        own = [Cell(cell, where) for cell in cells + [None] * (width - len(cells))]
        return parse_column(own, "a cell", decimal, whole=False, blank=False, percent=True)

    return np.array([of_row(*row) for row in body])


def _require_labels(columns: list[Any], rows: list[Any], where: str) -> None:
    if None in columns + rows:
        raise JaxepiError(f"{where}: a row or a column has no label. Label all, or none.")
    numbered = len(columns) == len(rows) and all(map(is_number, columns + rows))
    if numbered and set(map(str, columns)) != set(map(str, rows)) and not make_axis(None, columns).only_counts:
        raise JaxepiError(
            f"{where}: the first cell is no number, but the first row and the first column are not the same labels "
            "either. Correct that cell, or the labels."
        )


def _squeezed(values: np.ndarray, axes: Sequence[Axis], source: str) -> Labelled:
    """A single row or column is a vector."""
    kept = tuple(axis for axis, size in zip(axes, values.shape) if size > 1)
    for labels in filter(None, (axis.labels for axis in kept)):
        require_no_total(labels[-1], f"{source}: its last row or column")
        for twice in (label for i, label in enumerate(labels) if label in labels[:i]):
            raise JaxepiError(f"{source} has the label {twice!r} twice. Give each row, and each column, its own.")
    return Labelled(values.squeeze(), kept, source)


def read_matrix(path: Path, titles: Collection[str] = ()) -> Labelled:
    """A first column of numbers holds labels if its header is empty or among the `titles`, or the rest is square."""
    rows, delimiter = _rows(path)
    if not rows:
        raise JaxepiError(f"{path} has no numbers. Give a matrix, a row or a column of them, with or without labels.")
    header, body = (rows[0][1], rows[1:]) if _has_header(rows) else (None, rows)
    if header is not None and len(header) == len(body[0][1]) - 1:  # R leaves out the corner
        header = [None, *header]
    if header is not None and len(header) != max(len(cells) for _, cells in body):
        raise JaxepiError(f"{path}, line {rows[0][0]} has {len(header)} labels, which is not one for each column.")
    corner, row_labels = None, None
    if _has_row_labels(header, body, titles):
        row_labels = [cells[0] for _, cells in body]
        body = [(line, cells[1:]) for line, cells in body]
        corner, header = (header[0], header[1:]) if header else (None, None)
    _require_labels(header or [], row_labels or [], f"{path}, line {rows[0][0]}")
    names = [name.strip() or None for name in re.split(r"[/\\]", corner, maxsplit=1)] if isinstance(corner, str) else []
    row_title, column_title = (*names, None, None)[:2]
    axes = make_axis(row_title, row_labels), make_axis(column_title, header)
    return _squeezed(_numbers(body, path, delimiter), axes, str(path))
