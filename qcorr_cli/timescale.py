"""Convert between UTC and qcorr's time scale, on which times can simply be subtracted.

A time is in SI seconds since 2000-01-01 00:00 UTC, leap seconds included. Days are numbered from
the same date.
"""

import re
from datetime import date, timedelta
from fractions import Fraction
from functools import cache
from typing import Any

import erfa
import numpy as np
from numpy.typing import NDArray

from qcorr_cli.array_helpers import IntArray

SECONDS_PER_DAY = 86400
"""The seconds in a day without a leap second."""
MJD_2000 = 51544
"""The Modified Julian Date of 2000-01-01, which is day 0."""
NS_PER_SECOND = 10**9
"""The nanoseconds in a second."""
_DATE_2000 = date(2000, 1, 1)
_TAI_MINUS_UTC_2000_SECONDS = 32

_ISO_TIME = re.compile(
    r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[t ]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?)?"
)
_VEX_TIME = re.compile(r"(\d{4})y(\d{1,3})d(?:(\d\d?)h(?:(\d\d?)m(?:(\d\d?(?:\.\d*)?)s?)?)?)?")


@cache
def _leap_seconds() -> tuple[IntArray, IntArray]:
    """Return the days on which TAI − UTC changed, and its seconds from then on less 2000's."""
    table = erfa.leap_seconds.get()
    table = table[table["year"] >= 1972]  # before that, UTC did not step by whole seconds
    days = [(date(year, month, 1) - _DATE_2000).days for year, month, _ in table.tolist()]
    return np.array(days), table["tai_utc"].astype(np.int64) - _TAI_MINUS_UTC_2000_SECONDS


def day_number(day: date) -> int:
    """Return the number of days from 2000-01-01 to this date."""
    return (day - _DATE_2000).days


def midnight(day: Any) -> Any:
    """Return the time in seconds at which a day begins, for a day's number or an array of them."""
    days, offsets = _leap_seconds()
    return (
        day * SECONDS_PER_DAY + offsets[np.maximum(np.searchsorted(days, day, side="right") - 1, 0)]
    )


def day_of(seconds: Any) -> Any:
    """Return the number of the day in which a time lies, for whole seconds or an array of them."""
    day = (
        seconds // SECONDS_PER_DAY + 1
    )  # leap seconds keep the answer within one of seconds // DAY
    day = day - (midnight(day) > seconds)
    return day - (midnight(day) > seconds)


def iso(nanoseconds: IntArray) -> NDArray[np.str_]:
    """Return times in nanoseconds, of shape (n,), as ISO 8601 UTC. A leap second reads 23:59:60."""
    day = day_of(nanoseconds // NS_PER_SECOND)
    since_midnight = nanoseconds - midnight(day) * NS_PER_SECOND
    is_leap = since_midnight >= SECONDS_PER_DAY * NS_PER_SECOND
    elapsed = day * SECONDS_PER_DAY * NS_PER_SECOND + since_midnight - is_leap * NS_PER_SECOND
    text = np.datetime_as_string(np.datetime64("2000-01-01", "ns") + elapsed.astype("m8[ns]"))
    for index in np.flatnonzero(is_leap):
        text[index] = text[index].replace("23:59:59", "23:59:60")
    return text


def iso_time(seconds: Fraction | int) -> str:
    """Return one time in seconds as ISO 8601 UTC, with no more decimals than it needs."""
    return str(iso(np.array([round(seconds * NS_PER_SECOND)]))[0]).rstrip("0").rstrip(".")


def parse_utc(text: str) -> Fraction | None:
    """Return the time in seconds that ISO or VEX text (2014y164d05h30m01s) gives.

    Return None if the text has neither form, and raise ValueError if there is no such time.
    """
    text = re.sub(r"\s*(z|utc?|\+00:?00)$", "", text.strip().lower())
    if match := _ISO_TIME.fullmatch(text):
        day = date(*map(int, match.groups()[:3]))
    elif match := _VEX_TIME.fullmatch(text):
        day = date(int(match[1]), 1, 1) + timedelta(int(match[2]) - 1)
        if day.year != int(match[1]):
            raise ValueError("no such day of the year")
    else:
        return None
    hours, minutes, seconds = (Fraction(part or 0) for part in match.groups()[-3:])
    start, end = (int(midnight(day_number(day) + step)) for step in (0, 1))
    time = start + 3600 * hours + 60 * minutes + seconds
    if minutes >= 60 or time >= end or (seconds >= 60 and time < start + SECONDS_PER_DAY):
        raise ValueError("no such time of day")
    if not 1972 <= day.year < 2200:
        raise ValueError("the year is out of range")
    return time
