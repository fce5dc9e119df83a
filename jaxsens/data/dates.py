"""Days, months and years, read in the one way that fits a whole column."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from jaxsens.data.cells import Column

DAY = 86_400
ORDERS = ("ymd", "dmy", "mdy", "ym")
DIGITS_OF_DATE = r"^(1[7-9]|2[01])\d\d(0[1-9]|1[0-2])([0-3]\d)?$"
_MONTH = 365.25 / 12  # in days
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(st|nd|rd|th)\b")
_EPOCH = datetime.date(1970, 1, 1)
_SERIAL_EPOCH = 25_569  # 1970-01-01 in a spreadsheet
_PIVOT = 69  # the first two-digit year of the 1900s


def to_days(column: Column, dates: list[str], which: np.ndarray, order: str | None, timed: bool) -> np.ndarray:
    """Days since 1970 for the distinct `dates`, of which each cell is `dates[which]`. A month is its first day."""
    orders = [order] if order else [name for name in ORDERS if name != "ym" or not timed]
    readings = {name: read_days(dates, name) for name in orders}
    fits = {name: days for name, days in readings.items() if not np.isnan(days).any()}
    if len(fits) > 1 and any(re.fullmatch(r"\d\d?[./]\d\d?[./]\d\d", date) for date in dates):
        fits.pop("ymd", None)  # a short year comes last in this style
    if not fits:
        bad = min((np.isnan(days) for days in readings.values()), key=np.sum)
        problem = "is not a date or time" + (f" in the order {order}" if order else " like the others")
        raise column.error(int(bad[which].argmax()), f"{problem}; write it as 2024-01-31 or 2024-01-31 14:05:00")
    if "ym" in fits and order is None:
        given = np.array([bool(date) for date in dates])
        months = fits["ym"][given]
        if _could_lack_years(dates, months):
            problem = "could be a month and year or a day without its year; write the year in full"
            raise column.error(int(given[which].argmax()), f"{problem}, or set the date order option to ym")
        if 0 < month_step(months) < 12 and len(months) > 12:  # as days, these would never pass the 12th
            return fits["ym"]
    first, *others = fits.values()
    for other in others:
        if (first != other).any():
            row = int((first != other)[which].argmax())
            readings_shown = " or ".join(f"{show_date(DAY * days[which[row]])} ({name})" for name, days in fits.items())
            raise column.error(row, f"could be {readings_shown}; say which with the date order option")
    return first


def month_step(days: np.ndarray) -> int:
    """The number of months between these distinct dates, or 0 if it varies."""
    steps = np.unique(np.round(np.diff(np.sort(days)) / _MONTH))
    return int(steps[0]) if len(steps) == 1 else 0


def _could_lack_years(dates: Sequence[str], months: np.ndarray) -> bool:
    """Whether these months could be days with no year. Jan-05, Feb-05 are months; Jan-05, Jan-06 may be days."""
    short = [re.fullmatch(r"[a-z]+\W*(\d\d)|(\d\d)\W*[a-z]+", date.lower()) for date in dates if date]
    if not all(match and 1 <= int(match[1] or match[2]) <= 31 for match in short):
        return False
    return len(months) < 2 or not (0 < month_step(months) < 12 or np.median(abs(np.diff(months))) < 11.5 * _MONTH)


def read_days(dates: Sequence[str], order: str) -> np.ndarray:
    """Days since 1970 for each date; NaN where the text is no date in this order."""

    def read(pivot: int) -> np.ndarray:
        return np.array([_day(date, order, pivot) if date else 0.0 for date in dates])

    days = read(_PIVOT)
    years = np.unique(days[~np.isnan(days)].astype("datetime64[D]").astype("datetime64[Y]").astype(int)) + 1970
    if len(years) > 1 and years[-1] == 2000 + _PIVOT - 1 and years[0] == 1900 + _PIVOT:  # 68 runs on into 69
        return read(int(years[np.diff(years).argmax() + 1]) % 100)
    return days


def _day(text: str, order: str, pivot: int) -> float:
    """Days since 1970 for one date, or NaN. A month's name or a leading four-digit year overrides `order`."""
    if re.fullmatch(r"[1-7]\d{4}([.,]\d*)?", text):
        return float(text.replace(",", ".")) - _SERIAL_EPOCH if order != "ym" else np.nan
    tokens = re.findall(r"\d+|[a-z]+", _WEEKDAY.sub(" ", text[:60].lower().removesuffix(".0")))
    if len(tokens) == 1 and len(digits := tokens[0]) in (6, 8):
        cut = 4 if order == "ym" or (order, len(digits)) == ("ymd", 8) else 2
        tokens = [token for token in (digits[:cut], digits[cut : cut + 2], digits[cut + 2 :]) if token]
    named = None
    for index, token in enumerate(tokens):
        months = [n for n, name in enumerate(_MONTHS.split(), 1) if len(token) > 2 and name.startswith(token)]
        if months:
            tokens[index], named = str(months[0]), index
    if order == "ym":
        fields = _month_fields(tokens, named)
    elif len(tokens) == 3:
        order = "ymd" if len(tokens[0]) == 4 else order if named is None else "mdy" if named == 0 else "dmy"
        fields = dict(zip(order, tokens, strict=True))
    else:
        return np.nan
    try:
        year = int(fields["y"])
        if len(fields["y"]) == 2:
            year += 1900 if year >= pivot else 2000
        date = datetime.date(year, int(fields["m"]), int(fields.get("d", 1)))
    except (KeyError, ValueError, OverflowError):
        return np.nan
    return float((date - _EPOCH).days) if 1700 <= year <= 2200 else np.nan


def _month_fields(tokens: list[str], named: int | None) -> dict[str, str]:
    """The year "y" and first month "m" of a month, a quarter or a year; empty for anything else.

    `named` is the index of the token that was a month's name.
    """
    if named is not None:
        return {"y": tokens[1 - named], "m": tokens[named]} if len(tokens) == 2 else {}
    numbers = sorted((token for token in tokens if token not in ("m", "q")), key=len, reverse=True)
    if len(numbers) not in (1, 2) or len(numbers[0]) != 4 or not all(map(str.isdecimal, numbers)):
        return {}
    part = int(numbers[1]) if len(numbers) == 2 else 1
    return {"y": numbers[0], "m": str(3 * part - 2 if "q" in tokens else part)}


def show_date(seconds: float) -> str:
    return str(np.datetime64(round(seconds), "s")).replace("T", " ").removesuffix(" 00:00:00")
