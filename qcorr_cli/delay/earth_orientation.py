"""Earth orientation: UT1 and the pole's position, from a table."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from pathlib import Path

import erfa
import numpy as np

from qcorr_cli import timescale
from qcorr_cli.arrays import RealArray

SPIN = 7.292115146706979e-5
"""The Earth's rotation, in radians per second of UT1 (IERS Conventions 2010, equation 5.15)."""
_MOST_UT1_MINUS_UTC = 0.9
"""Seconds; leap seconds keep it so."""
_FINALS_COLUMNS = {
    "mjd": (7, 15),
    "x": (18, 27),
    "y": (37, 46),
    "ut1_kind": (57, 58),
    "ut1": (58, 68),
    "ut1_error": (68, 78),
}
"""Bulletin A's bytes in a line of finals2000A.all, by its ReadMe."""
_DAYS_READ = 400


@dataclass(frozen=True)
class Orientation:
    """Values at ascending times on qcorr's clock."""

    times: RealArray
    values: RealArray
    """(3, n): UT1 less qcorr's clock, which has no leaps, in s; the pole's x and y in radians."""

    @classmethod
    def of(cls, times: RealArray, ut1_minus_utc: RealArray, pole: RealArray) -> "Orientation":
        """From values as the IERS gives them; `pole` is (2, n), in radians."""
        days = timescale.day_of(np.floor(times).astype(np.int64))
        leap_seconds = timescale.midnight(days) - days * timescale.DAY
        return cls(times, np.vstack([ut1_minus_utc - leap_seconds, pole]))

    def at(self, times: RealArray) -> RealArray:
        """(3, n) values: cubic with a continuous slope within the table, and straight beyond."""
        if len(self.times) == 1:
            return np.repeat(self.values, len(times), axis=1)
        slopes = np.gradient(self.values, self.times, axis=1)
        within = np.clip(times, self.times[0], self.times[-1])
        left = np.minimum(np.searchsorted(self.times, within, "right"), len(self.times) - 1) - 1
        right = left + 1
        step = self.times[right] - self.times[left]
        u = (within - self.times[left]) / step
        return (
            self.values[:, left]
            + (self.values[:, right] - self.values[:, left]) * u**2 * (3 - 2 * u)
            + (slopes[:, left] * (1 - u) - slopes[:, right] * u) * u * (1 - u) * step
            + np.where(u < 0.5, slopes[:, left], slopes[:, right]) * (times - within)
        )


def bundled_orientation(time: Fraction, baseline_length: float) -> tuple[Orientation, str | None]:
    """From the table that astropy ships, with a note if that holds no measurement of this day.

    The note gives the cost on a baseline of `baseline_length` metres. Only the lines needed are
    read: astropy's own reader takes a second for the whole table.
    """
    lines = _finals()
    first_day = round(float(_field(lines[0], "mjd"))) - timescale.MJD_2000
    index = int(timescale.day_of(int(time))) - first_day
    is_covered = 0 <= index < len(lines) - 1
    near = lines[max(index - 2, 0) : index + _DAYS_READ] if is_covered else [lines[-(index >= 0)]]
    mjd, ut1, x, y = (
        np.array([float(_field(line, name)) for line in near]) for name in ("mjd", "ut1", "x", "y")
    )
    times = timescale.midnight(mjd.astype(np.int64) - timescale.MJD_2000).astype(float)
    orientation = Orientation.of(times, ut1, np.stack([x, y]) * erfa.DAS2R)
    if is_covered and _field(lines[index], "ut1_kind") == b"I":
        return orientation, None
    # Predictions are often off by a few times their formal error.
    ut1_error = 3 * float(_field(lines[index], "ut1_error")) if is_covered else _MOST_UT1_MINUS_UTC
    cost = ut1_error * SPIN * baseline_length / erfa.CMPS
    state = "is only a prediction for" if is_covered else "is out of date, and does not reach"
    return orientation, (
        f"astropy's table of Earth orientation {state} {timescale.iso_time(time)[:10]}, "
        "which may cost "
        f"{float(f'{cost * 1e9:.2g}'):g} ns of delay. Update the package astropy-iers-data, or "
        "give a schedule with $EOP."
    )


@cache
def _finals() -> list[bytes]:
    """A line per day, up to the last that has values."""
    from astropy_iers_data import IERS_A_FILE

    lines = Path(IERS_A_FILE).read_bytes().splitlines()
    while not _field(lines[-1], "ut1").strip():
        lines.pop()
    return lines


def _field(line: bytes, name: str) -> bytes:
    return line[slice(*_FINALS_COLUMNS[name])]
