"""The values in a text header, and the facts that DADA and GUPPI state alike."""

import re
from dataclasses import dataclass
from datetime import date
from fractions import Fraction

from qcorr_cli import timescale
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.interface import StatedBand
from qcorr_cli.units import hertz

_NUMBER = re.compile(r"[-+]?(\d{1,40}\.?\d{0,60}|\.\d{1,60})([eE][-+]?0?\d{1,2})?", re.ASCII)
_FIRST_DAY, _LAST_DAY = (timescale.day_number(date(year, 1, 1)) for year in (1900, 2200))
_SAME_RATE = 1e-6
"""Headers print the sampling interval to as few as seven digits."""


@dataclass(frozen=True)
class HeaderValues:
    """The text of each key of one header. `name` is the recording's, for messages."""

    name: str
    family: str
    values: dict[str, str]

    def text(self, key: str) -> str:
        """Empty if the key is absent, or marked as not set."""
        text = self.values.get(key, "")
        return "" if text.lower() in ("unset", "unknown", "none") else text

    def stated(self, key: str) -> Fraction | None:
        """A number that can be done without: None unless it can be read."""
        text = self.text(key).replace("D", "E")
        return Fraction(text) if _NUMBER.fullmatch(text) else None

    def number(self, key: str, default: int | None = None) -> Fraction:
        """A number that matters. Without a default, it must be there."""
        if default is not None and not self.text(key):
            return Fraction(default)
        if (value := self.stated(key)) is None:
            raise self.wrong(key, "a number")
        return value

    def whole(self, key: str, least: int, most: int, default: int | None = None) -> int:
        """As `number`, for a count from `least` to `most`."""
        value = self.number(key, default)
        if value.denominator != 1 or not least <= value <= most:
            raise self.wrong(key, f"a whole number from {least:,} to {most:,}")
        return int(value)

    def wrong(self, key: str, wanted: str) -> QcorrError:
        """The error for a key that is absent, or is not what is `wanted`."""
        found = f"has {key} {self.values[key][:40]!r}" if key in self.values else f"lacks {key}"
        return QcorrError(
            f"{self.name}: its {self.family} header {found}, and qcorr needs {wanted} there. "
            "Mend the header."
        )

    def midnight(self, key: str, mjd: int) -> int:
        """The time at which a day begins, which `key` has given."""
        if not _FIRST_DAY <= mjd - timescale.MJD_2000 < _LAST_DAY:
            raise self.wrong(key, "a date from 1900 to 2199")
        return int(timescale.midnight(mjd - timescale.MJD_2000))


def settle_rate(
    keys: HeaderValues, key: str, unit: Fraction, from_band: Fraction | None, given: Fraction | None
) -> Fraction:
    """From the sampling interval in `key`, whose `unit` is in seconds.

    The rate that the bandwidth implies, or the user's, adds the digits that the interval lacks.
    """
    interval = keys.number(key, 0) * unit
    if not interval and given:
        return given
    if not Fraction(1, 10**12) <= interval <= 1000:
        error = keys.wrong(key, "the sampling interval")
        raise error if interval else QcorrError(f"{str(error)[:-1]}, or give --sample-rate.")
    rate = (1 / interval).limit_denominator(10**4)
    if given and abs(given / rate - 1) > _SAME_RATE:
        raise QcorrError(
            f"a sample rate of {hertz(given)} contradicts {keys.name}: its headers say "
            f"{hertz(rate)}. Leave out --sample-rate."
        )
    if from_band and rate.denominator > from_band.denominator:
        rate = from_band if abs(from_band / rate - 1) < _SAME_RATE else rate
    return given or rate


def last_sample(name: str, epoch: Fraction, rate: Fraction) -> int:
    """The highest sample number whose time qcorr can write."""
    if not _FIRST_DAY * timescale.DAY <= epoch < _LAST_DAY * timescale.DAY:
        raise QcorrError(f"{name}: its header puts it outside the years 1900 to 2199. Mend it.")
    return min(int((_LAST_DAY * timescale.DAY - epoch) * rate), 1 << 59)


def stated_bands(
    centre: Fraction | None,
    width: Fraction | None,
    n_channels: int,
    is_centred: bool,
    polarizations: list[str | None],
) -> list[StatedBand]:
    """For each polarization, `n_channels` side by side round `centre`, each `width` wide.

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
    """In the usual order of a linear or a circular feed."""
    names = {"LIN": "XY", "CIR": "LR"}.get(basis.upper()[:3])
    return list(names) if names and n_polarizations == 2 else [None] * n_polarizations
