"""Dates, months, times and zones: every spelling gives the same moment, and an unclear one is refused."""

import datetime

import numpy as np
import pandas as pd
import pytest

from jaxsens import InputError
from jaxsens.data.tables import read_table
from jaxsens.data.times import show_date, to_times


def column(*cells):
    return read_table(pd.DataFrame({"x": cells})).column("x")


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31T14:05:09",
        "2024/01/31 14:05:09.000",
        "31.01.2024 14:05:09,0",
        "1/31/24 2:05:09 PM",
        "Wed, 31 Jan 2024 14:05:09 GMT",
        "January 31st, 2024 2:05:09 p.m.",
        "31-Jan-24 14:05:09",
        "20240131 14:05:09",
        "2024-01-31T19:35:09+05:30",
        "2024-01-31 09:05:09 EST",
        "1/31/2024 3:05:09 PM CET",
        "2024-01-31 22:05:09 +0800 CST",
        "Wed Jan 31 09:05:09 EST 2024",
        "31Jan2024:14:05:09",
        "31JAN24:14:05:09.000",
        "45322.58690972222",
        datetime.datetime(2024, 1, 31, 14, 5, 9),
        pd.Timestamp("2024-01-31 09:05:09", tz="America/New_York"),
    ],
)
def test_spellings_of_one_moment(cell):
    assert show_date(to_times(column(cell)).seconds[0]) == "2024-01-31 14:05:09"


def test_times_of_day_and_their_missing_value():
    for cells in (
        ("0:00:00", "12:30:00 AM"),
        (datetime.time(0), datetime.time(0, 30)),
        pd.to_timedelta(["0s", "30min"]),
    ):
        times = to_times(column(*cells), missing=["0:00:00"])
        assert not times.dated
        np.testing.assert_array_equal(times.seconds, [np.nan, 1800])
    for cells in (("9:30", "9:31", "soon"), ("2024-02-30",), ("2024-01-31 9:30Z", "2024-01-31 9:30"), ("13:30 AM",)):
        with pytest.raises(InputError, match=f"row {len(cells)}"):
            to_times(column(*cells))


@pytest.mark.parametrize(("winter", "summer"), [("EST", "EDT"), ("CST", "CDT"), ("GMT", "BST"), ("CET", "CEST")])
def test_the_clocks_go_forward(winter, summer):
    before, after = f"2024-03-10 01:59:00 {winter}", f"2024-03-10 03:01:00 {summer}"
    assert np.diff(to_times(column(before, after)).seconds) == 120
    start, end = read_table(pd.DataFrame({"start": [before], "end": [after]})).columns
    assert to_times(end).seconds - to_times(start).seconds == 120


def test_an_ambiguous_zone_is_never_guessed():
    alone = to_times(column("2024-03-10 09:00 IST"))
    assert (show_date(alone.seconds[0]), alone.offset) == ("2024-03-10 09:00:00", None)
    with pytest.raises(InputError, match=r"row 2.*IST.*write its offset"):
        to_times(column("2024-03-10 09:00 GMT", "2024-03-10 09:00 IST"))
    with pytest.raises(InputError, match="write its offset"):
        to_times(read_table(pd.DataFrame({"a": ["9:00 CST"], "b": ["9:05 IST"]})).at(0))


def test_months_and_days_are_told_apart():
    def first(cells, order=None):
        return show_date(to_times(column(*cells), order).seconds[0])

    assert first(pd.period_range("2005-01", "2006-06", freq="M").strftime("%Y%m")) == "2005-01-01"
    assert first(pd.period_range("1950-01", "1990-06", freq="M").strftime("%b-%y")) == "1950-01-01"
    assert first(["990201", "990202"]) == "1999-02-01"
    assert first(["Dec-05", "Dec-06"], "ym") == "2005-12-01"
    for unclear in (["200501", "200502"], pd.date_range("2024-01-01", "2024-12-31").strftime("%b-%d")):
        with pytest.raises(InputError, match="ym"):
            first(unclear)
