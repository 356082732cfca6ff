"""Dates as Python, ISO 8601 and spreadsheets write them."""

import contextlib
import datetime as dt
import re
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .errors import JaxepiError
from .numerals import Cell, without_footnote_mark

ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_TIME_OF_DAY = (
    r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:Z|UTC|GMT|[CEMP][DS]T|CES?T|BST)?(?:[-+]\d\d(?::?\d\d)?)?$"
)
_CLOCK = re.compile(
    r"(?:T|,? |(?<=[a-z]{3}\d{4}):|(?<=[a-z]{3}\d\d):)" + _TIME_OF_DAY, re.IGNORECASE
)  # SAS has a colon
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
EPOCH = dt.datetime(1899, 12, 30)  # a spreadsheet counts days from it, unless its workbook names another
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
    """The dates that one cell could be. They differ only where its numbers could be in another order."""

    day_first: dt.datetime | None = None
    month_first: dt.datetime | None = None
    year_first: dt.datetime | None = None  # with a year of two digits


def full_year(year: str, near: int | None) -> int:
    """Read a year. One of two digits is the one nearest to the year `near`, or to 2000."""
    near = near or 2000
    return int(year) if len(year) == 4 else near + (int(year) - near + 50) % 100 - 50


def _made(year: str, month: int, day: str, clock: dt.timedelta, near: int | None) -> dt.datetime | None:
    try:
        return dt.datetime(full_year(year, near), month, int(day)) + clock if len(year) in (2, 4) else None
    except (ValueError, OverflowError):
        return None


def month_number(word: str) -> int:
    """Return the number of an English month, or 0 for another word."""
    return next((i for i, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word.lower())), 0)


def _since_midnight(found: re.Match[str]) -> dt.timedelta:
    hours = int(found[1]) % 12 + (12 if found[4].lower() == "pm" else 0) if found[4] else int(found[1])
    return dt.timedelta(hours=hours, minutes=int(found[2]), seconds=float(found[3] or 0))


def time_of_day(value: Any) -> dt.timedelta | None:
    """Return the time since midnight of a cell such as 18:00, or None for any other cell."""
    found = re.match(_TIME_OF_DAY, str(value), re.IGNORECASE)
    return _since_midnight(found) if found else None


def _of_text(text: str, near: int | None) -> _Readings:
    text, clock = _WEEKDAY.sub("", re.sub(r"""^(?:'|=?")|"$""", "", without_footnote_mark(text))), dt.timedelta()
    if found := _CLOCK.search(text):
        text, clock = text[: found.start()], _since_midnight(found)
    if re.fullmatch(r"\d{4}-W\d\d-\d", text):
        with contextlib.suppress(ValueError):
            text = dt.date.fromisoformat(text).isoformat()
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    text = re.sub(r"^(\d+)([A-Za-z]{3,})(\d+)$", r"\1 \2 \3", text)  # as SAS and Stata write it
    parts = re.split(r"[-/., 年月]+", text.rstrip(".日"))
    numbers = [part for part in parts if part.isascii() and part.isdecimal() and len(part) <= 4]
    words = [part for part in parts if part not in numbers]
    date = None
    if len(words) == 1 and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        date = _made(year, month_number(words[0]), day, clock, near)
    elif len(parts) == len(numbers) == 3:
        first, second, third = numbers
        year_first = _made(first, int(second), third, clock, near) if len(third) <= 2 else None
        if len(first) < 4:
            day_first = _made(third, int(second), first, clock, near)
            return _Readings(day_first, _made(third, int(first), second, clock, near), year_first)
        date = year_first
    return _Readings(date, date, date)


def _readings(value: Any, near: int | None, epoch: dt.datetime) -> _Readings:
    if isinstance(value, dt.date | np.datetime64):
        date = as_date(value)
        return _Readings(date, date, date)
    text = f"{value:.15g}" if isinstance(value, Real) else str(value)
    if (
        re.fullmatch(r"\d{4,5}([.,]\d+)?", text)
        and _SERIALS[0] <= (days := float(text.replace(",", "."))) <= _SERIALS[1]
    ):
        date = epoch + dt.timedelta(seconds=round(days * 86400))
        return _Readings(date, date, date)
    return _of_text(text, near) if len(text) < 80 else _Readings()


def is_date(value: Any) -> bool:
    return value is not None and any(_readings(value, None, EPOCH))


def _spread(dates: Sequence[dt.datetime], near: int | None) -> tuple[int, int]:
    """Measure how unlikely a reading is: by its years from the model's start, and then by the months that it spans."""
    distance = max(abs(date.year - near) for date in dates) if near else 0
    return distance, (max(dates) - min(dates)).days // 28


def parse_dates(
    cells: Sequence[Cell], name: str, near: int | None = None, epoch: dt.datetime = EPOCH
) -> list[dt.datetime]:
    """Read a column, whose own dates must tell the order of day, month and year. `near` is the model's first year."""
    readings = [_readings(cell.value, near, epoch) for cell in cells]
    could_be_year_first = all(own.year_first for own in readings)
    for cell, own in zip(cells, readings):
        if not (own.day_first or own.month_first or could_be_year_first):
            problem = "empty" if cell.value is None else f"{cell.value!r:.60}, which is no date"
            raise JaxepiError(f"{cell.where}: {name} is {problem}. Write it as 2020-03-31.")
    columns: list[Any] = [[own[order] for own in readings] for order in range(3)]
    orders = [dates for dates in columns[:2] if all(dates)]
    # Most dates with the day first could have the year first. That rare order counts only if it is the likelier one.
    if cells and could_be_year_first and all(_spread(columns[2], near) < _spread(dates, near) for dates in orders):
        orders.append(columns[2])
    if not orders:
        not_day_first, not_month_first = (cells[dates.index(None)] for dates in columns[:2])
        raise JaxepiError(
            f"{not_day_first.where}: {name} is {not_day_first.value!r}, with the month first, but "
            f"{not_month_first.value!r} has the day first. Write all dates as 2020-03-31."
        )
    for cell, one, other in zip(cells, orders[0], orders[-1]):
        if one != other:
            raise JaxepiError(
                f"{cell.where}: {name} is {cell.value!r}, which is ambiguous: no date of the column tells the order "
                f"of day, month and year. Write it as {shown(one)} or {shown(other)}, and the others alike."
            )
    return orders[0]
