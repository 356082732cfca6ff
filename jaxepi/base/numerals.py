"""Numbers as people write them in tables: decimal commas, thousands separators and percentages."""

import math
import re
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .errors import JaxepiError


class Cell(NamedTuple):
    value: Any
    where: str


def label_of(value: Any) -> str | None:
    """Return a cell as text, in which 2.0 is 2."""
    return None if value is None else str(int(value) if isinstance(value, float) and value.is_integer() else value)


def without_footnote_mark(text: str) -> str:
    """Strip the asterisks and daggers that refer to a footnote."""
    return text.rstrip("*†‡ ") or text


def _reading(text: str, decimal: str) -> float | None:
    """The number that `text` is if `decimal` is its decimal mark."""
    separator = "[ '’" + {".": ",", ",": "."}[decimal] + "]"
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"  # the second is Indian
    found = re.fullmatch(rf"([-+]?)({grouped}|\d*)(?:[{decimal}](\d*))?([eE][-+]?\d+)?", text)
    if not found or not (found[2] or found[3]):
        return None
    return float(f"{found[1]}{re.sub(r'[^0-9]', '', found[2]) or 0}.{found[3] or 0}{found[4] or ''}")


def _parse(cell: Cell, name: str, decimal: str | None, whole: bool, percent: bool, advice: str = "") -> float:
    value = cell.value
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    text = re.sub(r"""^(?:'|=?")|"$""", "", str(value)).replace("−", "-")
    scale = 100 if text.endswith("%") and percent else 1
    text = text.removesuffix("%").strip() if percent else text
    readings = {mark: number for mark in ".," if (number := _reading(text, mark)) is not None}
    if not readings:
        raise JaxepiError(f"{cell.where}: {name} is {value!r:.60}, which is not a plain number. {advice}")
    if len(set(readings.values())) > 1:
        fitting = [mark for mark, number in readings.items() if number.is_integer()] if whole else []
        mark = fitting[0] if len(fitting) == 1 and decimal is None else decimal
        if mark is None:
            raise JaxepiError(
                f"{cell.where}: {name} is {value!r}, which is ambiguous: {readings['.']:g} or {readings[',']:g}. "
                "Save the table without thousands separators, and with a fourth decimal on such numbers."
            )
        return readings[mark] / scale
    return readings.popitem()[1] / scale


def is_number(value: Any) -> bool:
    """By either decimal mark."""
    try:
        return value is not None and math.isfinite(_parse(Cell(value, ""), "", ".", whole=False, percent=True))
    except JaxepiError:
        return False


def parse_column(
    cells: Sequence[Cell],
    name: str,
    decimal: str | None,
    *,
    whole: bool,
    blank: bool,
    percent: bool,
    advice: str = "Correct the cell.",
) -> np.ndarray:
    """With `blank`, an empty cell is NaN. With `whole`, the cells are counts. `advice` ends the refusal of a text."""
    found = []
    for cell in cells:
        if cell.value is None and not blank:
            raise JaxepiError(f"{cell.where}: {name} is empty. Fill the cell, or remove the row.")
        number = math.nan if cell.value is None else _parse(cell, name, decimal, whole, percent, advice)
        if cell.value is not None and (not math.isfinite(number) or (whole and not number.is_integer())):
            raise JaxepiError(
                f"{cell.where}: {name} must be a {'whole' if whole else 'finite'} number, not {cell.value}."
            )
        found.append(number)
    return np.array(found)
