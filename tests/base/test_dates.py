import datetime as dt

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxepi import JaxepiError
from jaxepi.base.dates import parse_dates
from jaxepi.base.numerals import Cell


def read(*values, near=2020):
    return parse_dates([Cell(value, f"line {i}") for i, value in enumerate(values, 2)], "date", near)


FORMATS = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%y", "%d %B %Y"]
FORMATS += [
    "%b %d, %Y",
    "%A, %B %d, %Y",
    "%Y-%m-%d 00:00:00",
    "%Y-%m-%dT00:00:00Z",
    "%m/%d/%Y 12:00 AM",
    "%Y年%m月%d日",
    "%d%b%Y",
    "%d%b%y:00:00:00",
    "%Y/%m/%d 00:00:00+00",
    "%G-W%V-%u",
]


@given(st.lists(st.dates(dt.date(1975, 1, 1), dt.date(2060, 1, 1)), max_size=4), st.sampled_from(FORMATS))
def test_a_column_is_read_in_any_usual_form(dates, form):
    dates = [*dates, dt.date(2020, 3, 13)]
    assert [date.date() for date in read(*(date.strftime(form) for date in dates))] == dates


def test_a_spreadsheets_own_dates_and_times_of_day():
    noon = dt.datetime(2020, 3, 1, 12)
    assert read(43891.5, "43891,5", noon, "2020-03-01 12:00", "1st Mar 2020 12:00 pm") == [noon] * 5
    assert read("31/12/50", near=1944) == [dt.datetime(1950, 12, 31)]
    assert read("31/12/15", "31/12/16", near=2015)[1] == dt.datetime(2016, 12, 31)
    assert read("13/03/20", "14/03/20", near=None)[1] == dt.datetime(2020, 3, 14)
    assert read("01/01/2020", "02/02/2020")[1] == dt.datetime(2020, 2, 2)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/01/2020", "01/02/2020"], "line 3.* ambiguous: no date .* 2020-02-01 or 2020-01-02"),
        (["13/01/2020", "01/13/2020"], "line 3.* with the month first, but '13/01/2020' has the day first"),
        (["2020-02-30"], "line 2.* no date. Write it as 2020-03-31"),
        (["2020-01-01", None], "line 3: date is empty"),
        ([12], "no date"),
        (["20/03/25", "20/03/26", "20/03/27"], "ambiguous.* 2025-03-20 or 2020-03-25"),
    ],
)
def test_what_cannot_be_told_is_refused(values, message):
    with pytest.raises(JaxepiError, match=message):
        read(*values)
