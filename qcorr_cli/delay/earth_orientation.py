"""Interpolate UT1 and polar motion, which the geometric delay needs, from a table.

The table is a schedule's $EOP, or else the IERS's finals2000A.all as astropy ships it.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from math import dist
from pathlib import Path

import erfa
import numpy as np

from qcorr_cli import timescale
from qcorr_cli.array_helpers import RealArray
from qcorr_cli.delay.mount_and_troposphere import Site
from qcorr_cli.notes_and_progress import Reporter

EARTH_ROTATION_RATE = 7.292115146706979e-5
"""The Earth's rotation, in radians per second of UT1 (IERS Conventions 2010, equation 5.15)."""
_MAX_UT1_MINUS_UTC = 0.9
"""The bound, in seconds, within which leap seconds keep UT1 − UTC."""
_FINALS_COLUMNS = {
    "mjd": (7, 15),
    "x": (18, 27),
    "y": (37, 46),
    "ut1_kind": (57, 58),
    "ut1": (58, 68),
    "ut1_error": (68, 78),
}
"""The byte ranges of Bulletin A's values in a line of finals2000A.all, from its ReadMe."""
_DAYS_READ = 400
"""The number of days that are read from the table, from the day of the observation on."""


@dataclass(frozen=True)
class EarthOrientation:
    """A table of Earth orientation parameters."""

    times: RealArray
    """The (n,) ascending times of the entries, in seconds on qcorr's time scale."""
    values: RealArray
    """The (3, n) entries: UT1 less `times` in seconds, and the pole's x and y in radians.

    Unlike UT1 − UTC, the first does not jump at a leap second.
    """

    @classmethod
    def of(cls, times: RealArray, ut1_minus_utc: RealArray, pole: RealArray) -> "EarthOrientation":
        """Make a table from (n,) UT1 − UTC in seconds, and the pole's (2, n) x and y in radians."""
        days = timescale.day_of(np.floor(times).astype(np.int64))
        leap_seconds = timescale.midnight(days) - days * timescale.SECONDS_PER_DAY
        return cls(times, np.vstack([ut1_minus_utc - leap_seconds, pole]))

    def at(self, times: RealArray) -> RealArray:
        """Return the (3, n) values at (n,) times.

        Within the table they follow cubics with a continuous slope, and beyond it straight lines.
        """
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


def orientation_for_baseline(
    sites: list[Site], time: Fraction, reporter: Reporter
) -> EarthOrientation:
    """Return astropy's Earth orientation, and note what its errors may cost between two sites."""
    orientation, note = bundled_orientation(time, dist(sites[0].position, sites[1].position))
    if note:
        reporter.note(note)
    return orientation


def bundled_orientation(
    time: Fraction, baseline_length: float
) -> tuple[EarthOrientation, str | None]:
    """Return astropy's table around a time, with a note if it holds no measurement of that day.

    The note gives the cost on a baseline of `baseline_length` metres. Only the lines needed are
    parsed, because astropy's own reader takes a second for the whole table.
    """
    lines = _finals()
    first_day = round(float(_field(lines[0], "mjd"))) - timescale.MJD_2000
    index = int(timescale.day_of(int(time))) - first_day
    is_covered = 0 <= index < len(lines) - 1
    nearby_lines = (
        lines[max(index - 2, 0) : index + _DAYS_READ] if is_covered else [lines[-(index >= 0)]]
    )
    mjd, ut1, x, y = (
        np.array([float(_field(line, name)) for line in nearby_lines])
        for name in ("mjd", "ut1", "x", "y")
    )
    times = timescale.midnight(mjd.astype(np.int64) - timescale.MJD_2000).astype(float)
    orientation = EarthOrientation.of(times, ut1, np.stack([x, y]) * erfa.DAS2R)
    if is_covered and _field(lines[index], "ut1_kind") == b"I":
        return orientation, None
    # Predictions are often off by a few times their formal error.
    ut1_error = 3 * float(_field(lines[index], "ut1_error")) if is_covered else _MAX_UT1_MINUS_UTC
    cost = ut1_error * EARTH_ROTATION_RATE * baseline_length / erfa.CMPS
    state = "is only a prediction for" if is_covered else "is out of date, and does not reach"
    return orientation, (
        f"astropy's table of Earth orientation {state} {timescale.iso_time(time)[:10]}, "
        "which may cost "
        f"{float(f'{cost * 1e9:.2g}'):g} ns of delay. Update the package astropy-iers-data, or "
        "give a schedule with $EOP."
    )


@cache
def _finals() -> list[bytes]:
    """Return the lines of finals2000A.all, one for each day, up to the last that has values."""
    from astropy_iers_data import IERS_A_FILE

    lines = Path(IERS_A_FILE).read_bytes().splitlines()
    while not _field(lines[-1], "ut1").strip():
        lines.pop()
    return lines


def _field(line: bytes, name: str) -> bytes:
    return line[slice(*_FINALS_COLUMNS[name])]
