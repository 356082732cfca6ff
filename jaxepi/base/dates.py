"""Dates as Python, ISO 8601 and spreadsheets write them."""

import datetime as dt
import re
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .errors import JaxepiError
from .numerals import Cell

ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = re.compile(
    r"(?:T|,? )(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?$", re.IGNORECASE
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
_FIRST_SERIAL = dt.datetime(1899, 12, 30)  # a spreadsheet counts days from it
_SERIALS = 3_000, 80_000  # from 1908 to 2119; a smaller number is more likely a time


def as_date(value: Any) -> dt.datetime | None:
    """A date object or an ISO date, without its time zone; None for anything else."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, str) and re.fullmatch(ISO, value.strip()):
        try:
            value = dt.datetime.fromisoformat(value.strip())
        except ValueError as error:
            raise JaxepiError(f"{value} is no date: {error}. Write it as year-month-day.") from None
    if not isinstance(value, dt.date) or value != value:  # pandas's missing date
        return None
    return dt.datetime.combine(value, value.time() if isinstance(value, dt.datetime) else dt.time())


def shown(date: dt.datetime) -> str:
    return date.isoformat(" ", "minutes").removesuffix(" 00:00")


class _Readings(NamedTuple):
    """Of one cell. They differ only where day and month could be swapped."""

    day_first: dt.datetime | None
    month_first: dt.datetime | None


def _made(year: str, month: int, day: str, clock: dt.timedelta, near: int) -> dt.datetime | None:
    """A year of two digits is the one nearest to the year `near`."""
    full = int(year) if len(year) == 4 else near + (int(year) - near + 50) % 100 - 50
    try:
        return dt.datetime(full, month, int(day)) + clock if len(year) in (2, 4) else None
    except (ValueError, OverflowError):
        return None


def _month(word: str) -> int:
    return next((i for i, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word.lower())), 0)


def _without_clock(text: str) -> tuple[str, dt.timedelta]:
    if not (found := _CLOCK.search(text)):
        return text, dt.timedelta()
    hours = int(found[1]) % 12 + 12 * (found[4].lower() == "pm") if found[4] else int(found[1])
    return text[: found.start()], dt.timedelta(hours=hours, minutes=int(found[2]), seconds=float(found[3] or 0))


def _of_text(text: str, near: int) -> _Readings:
    text, clock = _without_clock(_WEEKDAY.sub("", re.sub(r"""^(?:'|=?")|"$""", "", text)))
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    parts = re.split(r"[-/., 年月]+", text.rstrip(".日"))
    numbers = [part for part in parts if part.isascii() and part.isdecimal() and len(part) <= 4]
    words = [part for part in parts if part not in numbers]
    date = None
    if len(words) == 1 and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        date = _made(year, _month(words[0]), day, clock, near)
    elif len(parts) == len(numbers) == 3:
        first, second, third = numbers
        if len(first) == 4:
            date = _made(first, int(second), third, clock, near) if len(third) <= 2 else None
        else:
            return _Readings(
                _made(third, int(second), first, clock, near), _made(third, int(first), second, clock, near)
            )
    return _Readings(date, date)


def _readings(value: Any, near: int) -> _Readings:
    if isinstance(value, dt.date | np.datetime64):
        return _Readings(as_date(value), as_date(value))
    text = f"{value:.15g}" if isinstance(value, Real) else str(value)
    if (
        re.fullmatch(r"\d{4,5}([.,]\d+)?", text)
        and _SERIALS[0] <= (days := float(text.replace(",", "."))) <= _SERIALS[1]
    ):
        date = _FIRST_SERIAL + dt.timedelta(seconds=round(days * 86400))
        return _Readings(date, date)
    return _of_text(text, near)


def is_date(value: Any) -> bool:
    return value is not None and any(_readings(value, 2000))


def parse_dates(cells: Sequence[Cell], name: str, near: int = 2000) -> list[dt.datetime]:
    """A column, whose own dates must tell whether the day or the month comes first."""
    readings = [_readings(cell.value, near) for cell in cells]
    for cell in (cell for cell, both in zip(cells, readings) if not any(both)):
        problem = "empty" if cell.value is None else f"{cell.value!r:.60}, which is no date"
        raise JaxepiError(f"{cell.where}: {name} is {problem}. Write it as 2020-03-31.")
    orders: list[Any] = [list(dates) for dates in zip(*readings) if all(dates)]
    if not orders:
        day_first, month_first = (next(c for c, both in zip(cells, readings) if not both[i]) for i in (1, 0))
        raise JaxepiError(
            f"{month_first.where}: {name} is {month_first.value!r}, with the month first, but {day_first.value!r} "
            "has the day first. Write all dates as 2020-03-31."
        )
    for cell, one, other in zip(cells, orders[0], orders[-1]):
        if one != other:
            raise JaxepiError(
                f"{cell.where}: {name} is {cell.value!r}, which is ambiguous: no date of the column tells whether "
                f"the day or the month comes first. Write it as {shown(one)} or {shown(other)}, and the others alike."
            )
    return orders[0]
