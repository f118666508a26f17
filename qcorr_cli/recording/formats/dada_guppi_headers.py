"""Read the values in a text header, and work out the facts that DADA and GUPPI state alike."""

import re
from dataclasses import dataclass
from datetime import date
from fractions import Fraction

from qcorr_cli import timescale
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.recording_interface import StatedBand
from qcorr_cli.unit_formatting import hertz

_NUMBER = re.compile(r"[-+]?(\d{1,40}\.?\d{0,60}|\.\d{1,60})([eE][-+]?0?\d{1,2})?", re.ASCII)
_FIRST_DAY, _LAST_DAY = (timescale.day_number(date(year, 1, 1)) for year in (1900, 2200))
_RATE_TOLERANCE = 1e-6
"""The relative difference within which rates agree. Headers may print only seven digits."""


@dataclass(frozen=True)
class HeaderValues:
    """The text of each keyword of one header. `name` is the recording's, for messages."""

    name: str
    family: str
    values: dict[str, str]

    def text(self, keyword: str) -> str:
        """Return a keyword's text, which is empty if it is absent or marked as not set."""
        text = self.values.get(keyword, "")
        return "" if text.lower() in ("unset", "unknown", "none") else text

    def stated(self, keyword: str) -> Fraction | None:
        """Return a number that can be done without, or None unless it can be read."""
        text = self.text(keyword).replace("D", "E")
        return Fraction(text) if _NUMBER.fullmatch(text) else None

    def number(self, keyword: str, default: int | None = None) -> Fraction:
        """Return a number that matters. Without a default, it must be there."""
        if default is not None and not self.text(keyword):
            return Fraction(default)
        if (value := self.stated(keyword)) is None:
            raise self.wrong(keyword, "a number")
        return value

    def whole(self, keyword: str, lowest: int, highest: int, default: int | None = None) -> int:
        """Return a whole number from `lowest` to `highest`. Without a default, it must be there."""
        value = self.number(keyword, default)
        if value.denominator != 1 or not lowest <= value <= highest:
            raise self.wrong(keyword, f"a whole number from {lowest:,} to {highest:,}")
        return int(value)

    def wrong(self, keyword: str, wanted: str) -> QcorrError:
        """Return the error for a keyword that is absent, or is not what is `wanted`."""
        problem = (
            f"has {keyword} {self.values[keyword][:40]!r}"
            if keyword in self.values
            else f"lacks {keyword}"
        )
        return QcorrError(
            f"{self.name}: its {self.family} header {problem}, and qcorr needs {wanted} there. "
            "Mend the header."
        )

    def midnight(self, keyword: str, mjd: int) -> int:
        """Return the time at which the day `mjd` begins, which `keyword` has given."""
        if not _FIRST_DAY <= mjd - timescale.MJD_2000 < _LAST_DAY:
            raise self.wrong(keyword, "a date from 1900 to 2199")
        return int(timescale.midnight(mjd - timescale.MJD_2000))


def rate_from_interval(
    keywords: HeaderValues,
    keyword: str,
    unit: Fraction,
    from_band: Fraction | None,
    given: Fraction | None,
) -> Fraction:
    """Return the sample rate in Hz, from the sampling interval in `keyword`, in units of `unit` s.

    The rate that the bandwidth implies, or the user's, adds the digits that the interval lacks.
    """
    interval = keywords.number(keyword, 0) * unit
    if not interval and given:
        return given
    if not Fraction(1, 10**12) <= interval <= 1000:
        error = keywords.wrong(keyword, "the sampling interval")
        raise error if interval else QcorrError(f"{str(error)[:-1]}, or give --sample-rate.")
    rate = (1 / interval).limit_denominator(10**4)
    if given and abs(given / rate - 1) > _RATE_TOLERANCE:
        raise QcorrError(
            f"a sample rate of {hertz(given)} contradicts {keywords.name}: its headers say "
            f"{hertz(rate)}. Leave out --sample-rate."
        )
    if from_band and rate.denominator > from_band.denominator:
        rate = from_band if abs(from_band / rate - 1) < _RATE_TOLERANCE else rate
    return given or rate


def last_sample(name: str, epoch: Fraction, rate: Fraction) -> int:
    """Return the highest sample number whose time qcorr can write."""
    if not _FIRST_DAY * timescale.SECONDS_PER_DAY <= epoch < _LAST_DAY * timescale.SECONDS_PER_DAY:
        raise QcorrError(f"{name}: its header puts it outside the years 1900 to 2199. Mend it.")
    return min(int((_LAST_DAY * timescale.SECONDS_PER_DAY - epoch) * rate), 1 << 59)


def stated_bands(
    centre: Fraction | None,
    width: Fraction | None,
    n_channels: int,
    is_centred: bool,
    polarizations: list[str | None],
) -> list[StatedBand]:
    """Return each polarization's `n_channels` bands, side by side round `centre`, `width` wide.

    Both are in MHz, and the width is negative for a lower sideband. Channel c has its middle at
    centre + (c − (n_channels − 1) / 2) × width. Its zero lies there if `is_centred`, and half a
    width earlier if not.
    """
    zeros: list[Fraction | None] = [None] * n_channels
    if centre and width:
        first = centre - width * Fraction(n_channels - is_centred, 2)
        zeros = [(first + channel * width) * 10**6 for channel in range(n_channels)]
    return [
        StatedBand(zero if zero is None or zero >= 0 else None, width < 0 if width else None, hand)
        for hand in polarizations
        for zero in zeros
    ]


def polarization_names(basis: str, n_polarizations: int) -> list[str | None]:
    """Return the names in the usual order of a linear or a circular feed, or None for each."""
    names = {"LIN": "XY", "CIR": "LR"}.get(basis.upper()[:3])
    return list(names) if names and n_polarizations == 2 else [None] * n_polarizations


def assumed_start(
    keywords: HeaderValues, lacking: str, ref_time: Fraction | None
) -> tuple[Fraction, list[str]]:
    """Return the start of a recording whose header has no time, and a note that says so."""
    time = ref_time or Fraction(0)
    return time, [
        f"{keywords.name}: its header gives {lacking}; assumed {timescale.iso_time(time)}. If that "
        "is wrong, give --ref-time."
    ]
