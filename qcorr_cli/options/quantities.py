"""Read values as people type them: 32MHz, 32 mhz, 32e6, 10ms, 2014y164d05h30m01s.

A function's `option` is the name of the option, which its errors quote.
"""

import math
import re
from fractions import Fraction

from qcorr_cli import timescale
from qcorr_cli.errors import UsageError
from qcorr_cli.job_request import Length, Start

_NUMBER = re.compile(
    r"([-+]?(?:\d{1,30}\.?\d{0,40}|\.\d{1,40})(?:[eE][-+]?\d{1,2})?)\s*(.*)", re.ASCII
)
_EXAMPLES = {"s": "10ms or 2us", "Hz": "32MHz", "s/s": "1e-6 or 1us/s", "s/s2": "0.1ns/s2"}
_SPELLINGS = {
    **dict.fromkeys(["sec", "secs", "second", "seconds"], "s"),
    **dict.fromkeys(["µs", "μs", "usec"], "us"),
    **dict.fromkeys(["mins", "minutes"], "min"),
    "msec": "ms",
    "nsec": "ns",
    "hours": "h",
    "hz": "Hz",
    **dict.fromkeys(["khz", "ksps", "ks/s"], "kHz"),
    **dict.fromkeys(["mhz", "msps", "ms/s"], "MHz"),
    **dict.fromkeys(["ghz", "gsps", "gs/s"], "GHz"),
}
"""The name that astropy knows for each other spelling of a unit, in lower case."""
_MILLIHERTZ_OPTIONS = ("--fringe-rate", "--max-rate", "--fold", "--pulse", "--burst")
"""The options in which mHz means millihertz. Elsewhere it can only be a slip for MHz."""


def _normalize(text: object) -> str:
    """Return the text with ASCII minus signs and single spaces, and without a byte-order mark."""
    return " ".join(str(text).replace("−", "-").split()).strip("\ufeff")


def parse_quantity(text: object, unit: str, option: str) -> Fraction:
    """Return the value in `unit`, exactly as it was written. A bare number is in that unit."""
    examples = "10ms or 2014-06-13T05:30:01" if option == "--start" else _EXAMPLES[unit]
    problem = UsageError(f"{option} {str(text)!r} is not understood. Write it as {examples}.")
    match = _NUMBER.fullmatch(_normalize(text))
    if not match:
        raise problem
    number, written = Fraction(match[1]), match[2]
    if written in ("", unit):
        return number
    if written == "mhz" and option in _MILLIHERTZ_OPTIONS:
        raise UsageError(f"{option} {str(text)!r} is ambiguous. Write mHz or MHz.")
    if written == "mHz" and option in _MILLIHERTZ_OPTIONS:
        return number / 1000
    spelled = written.lower()
    if unit == "Hz" or "/" not in spelled:
        spelled = _SPELLINGS.get(spelled, spelled)
    if re.match(r"[\d.,]", spelled):  # astropy would read 1,5s or "1 5s" as a scaled unit
        raise problem
    import astropy.units as u

    try:
        scale = u.Unit(spelled.replace("µ", "u").replace("μ", "u")).to(u.Unit(unit))
    except (ValueError, TypeError):
        raise problem from None
    return number * Fraction(f"{scale:.14g}")


def parse_positive(text: object, unit: str, option: str) -> Fraction:
    """Return the value in `unit`, which must be above 0 and below 10¹⁵."""
    value = parse_quantity(text, unit, option)
    if not 0 < value < 10**15:
        raise UsageError(f"{option} {str(text)!r} is out of range. Give a positive value.")
    return value


def parse_time(text: object, option: str) -> Fraction | None:
    """Return a UTC time in seconds on qcorr's time scale, or None if the text is not one."""
    try:
        return timescale.parse_utc(_normalize(text))
    except (ValueError, OverflowError) as error:
        raise UsageError(f"{option} {str(text)!r} is not a valid time ({error}).") from None


def parse_date(text: object, option: str) -> Fraction:
    """Return a UTC time in seconds on qcorr's time scale, and refuse any other text."""
    time = parse_time(text, option)
    if time is None:
        raise UsageError(
            f"{option} {str(text)!r} is not a UTC time. Write it as 2014-06-13, "
            "2014-06-13T05:30:01 or 2014y164d05h30m01s."
        )
    return time


def parse_numbers(text: object, option: str) -> list[complex]:
    """Return the values of ρ in a list such as 0.1,0.5 or 0.3+0.2j. Each must have |ρ| ≤ 1."""
    try:
        values = [complex(part.replace(" ", "")) for part in _normalize(text).split(",")]
    except ValueError:
        raise UsageError(
            f"{option} {str(text)!r} is not a list of numbers such as 0.1,0.5."
        ) from None
    if not all(abs(value) <= 1 for value in values):
        raise UsageError(f"{option} {str(text)!r} is out of range. Give |ρ| up to 1.")
    return values


def parse_length(text: object, option: str) -> Length:
    """Return a length that is written as a time, as a number of samples, or as `all`."""
    normalized = _normalize(text).lower()
    if normalized == "all":
        return Length()
    if match := re.fullmatch(r"(.*?)\s*(?:samples?|samp)", normalized):
        number = _NUMBER.fullmatch(match[1])
        count = Fraction(number[1]) if number and not number[2] else Fraction(0)
        if not 1 <= count < 1 << 59 or count.denominator != 1:
            raise UsageError(f"{option} {str(text)!r} must be a whole number, as 4096samples.")
        return Length(samples=int(count))
    return Length(seconds=parse_positive(text, "s", option))


def parse_start(text: str) -> Start:
    """Return --start, which is a UTC time, or an offset in seconds or in samples."""
    if text.lower().endswith("samples"):
        is_zero = text.lower() == "0samples"
        return Start(Length(samples=0) if is_zero else parse_length(text, "--start"))
    if (utc := parse_time(text, "--start")) is not None:
        return Start(utc=utc)
    seconds = parse_quantity(text, "s", "--start")
    if seconds < 0:
        raise UsageError(f"--start {text} is negative. Give an offset from the first sample.")
    return Start(Length(seconds=seconds))


def parse_period(text: object, option: str) -> Fraction:
    """Return a period in seconds, from a period or a frequency. A bare number is a period."""
    if _normalize(text).lower().endswith("hz"):
        return 1 / parse_positive(text, "Hz", option)
    return parse_positive(text, "s", option)


def parse_position(text: str) -> tuple[float, float, float]:
    """Return a station's ITRF position in metres, from X,Y,Z."""
    try:
        x, y, z = (
            float(part.removesuffix("m")) for part in _normalize(text).replace(",", " ").split()
        )
    except ValueError:
        x = y = z = math.nan
    if not math.isfinite(x + y + z):
        raise UsageError(f"--position {text!r} is not understood. Write it as X,Y,Z in metres.")
    return x, y, z


def parse_source(text: str) -> tuple[float, float]:
    """Return right ascension and declination in radians.

    Colons or spaces within the angles mean hours and degrees; two decimal numbers are degrees.
    """
    from astropy.coordinates import SkyCoord

    words = _normalize(text).replace(",", " ")
    is_decimal = len(words.split()) == 2 and not re.search("[:h]", words)
    try:
        direction = SkyCoord(words, unit=("deg" if is_decimal else "hourangle", "deg"))
    except ValueError:
        raise UsageError(
            f'--source {text!r} is not understood. Write it as "03h19m48.16s +41d30m42.1s".'
        ) from None
    return float(direction.ra.rad), float(direction.dec.rad)
