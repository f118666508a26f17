"""qcorr's time scale: SI seconds since 2000-01-01 00:00 UTC, leap seconds included."""

import re
from datetime import date, timedelta
from fractions import Fraction
from functools import cache
from typing import Any

import erfa
import numpy as np
from numpy.typing import NDArray

from qcorr_cli.arrays import IntArray

DAY = 86400
MJD_2000 = 51544
NANO = 10**9
_DATE_2000 = date(2000, 1, 1)
_TAI_UTC_2000 = 32
"""In seconds."""

_ISO = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[t ]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?)?")
_VEX = re.compile(r"(\d{4})y(\d{1,3})d(?:(\d\d?)h(?:(\d\d?)m(?:(\d\d?(?:\.\d*)?)s?)?)?)?")


@cache
def _leaps() -> tuple[IntArray, IntArray]:
    """The days on which TAI − UTC changed, and its value from then on, less that in 2000."""
    table = erfa.leap_seconds.get()
    table = table[table["year"] >= 1972]  # before that, UTC did not step by whole seconds
    days = [(date(year, month, 1) - _DATE_2000).days for year, month, _ in table.tolist()]
    return np.array(days), table["tai_utc"].astype(np.int64) - _TAI_UTC_2000


def day_number(day: date) -> int:
    """Days since 2000-01-01."""
    return (day - _DATE_2000).days


def midnight(day: Any) -> Any:
    """The time at which a day, counted from 2000-01-01, begins."""
    days, offsets = _leaps()
    return day * DAY + offsets[np.maximum(np.searchsorted(days, day, side="right") - 1, 0)]


def day_of(seconds: Any) -> Any:
    """The day in which a time lies. Leap seconds put it within one of seconds // DAY."""
    day = seconds // DAY + 1
    day = day - (midnight(day) > seconds)
    return day - (midnight(day) > seconds)


def iso(nanoseconds: IntArray) -> NDArray[np.str_]:
    """ISO 8601 UTC text; a leap second reads 23:59:60."""
    day = day_of(nanoseconds // NANO)
    within = nanoseconds - midnight(day) * NANO
    leap = within >= DAY * NANO
    elapsed = day * DAY * NANO + within - leap * NANO
    text = np.datetime_as_string(np.datetime64("2000-01-01", "ns") + elapsed.astype("m8[ns]"))
    for index in np.flatnonzero(leap):
        text[index] = text[index].replace("23:59:59", "23:59:60")
    return text


def iso_time(seconds: Fraction | int) -> str:
    """ISO text with no more decimals than it needs."""
    return str(iso(np.array([round(seconds * NANO)]))[0]).rstrip("0").rstrip(".")


def parse_utc(text: str) -> Fraction | None:
    """ISO or VEX (2014y164d05h30m01s) text; None if it is neither. ValueError if impossible."""
    text = re.sub(r"\s*(z|utc?|\+00:?00)$", "", text.strip().lower())
    if match := _ISO.fullmatch(text):
        day = date(*map(int, match.groups()[:3]))
    elif match := _VEX.fullmatch(text):
        day = date(int(match[1]), 1, 1) + timedelta(int(match[2]) - 1)
        if day.year != int(match[1]):
            raise ValueError("no such day of the year")
    else:
        return None
    hours, minutes, seconds = (Fraction(part or 0) for part in match.groups()[-3:])
    start, end = (int(midnight(day_number(day) + step)) for step in (0, 1))
    time = start + 3600 * hours + 60 * minutes + seconds
    if minutes >= 60 or time >= end or (seconds >= 60 and time < start + DAY):
        raise ValueError("no such time of day")
    if not 1972 <= day.year < 2200:
        raise ValueError("the year is out of range")
    return time
