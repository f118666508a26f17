"""Read the Earth orientation parameters in a schedule's $EOP, for the geometric delay."""

from fractions import Fraction

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.delay.earth_orientation import EarthOrientation
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.schedule.vex_file import ANGLE, TIME, Definition, VexFile

_MAX_POLAR_MOTION = float(2 * ANGLE["asec"])
"""The largest x or y of the pole that is accepted, in radians."""
_MAX_UT1_DRIFT = 0.01 / timescale.SECONDS_PER_DAY
"""The fastest drift of UT1 that is believed, in s/s. No day has been over 4 ms too long."""


def read_orientation(vex: VexFile, time: Fraction, reporter: Reporter) -> EarthOrientation | None:
    """Return the schedule's Earth orientation, or None if astropy's table should be used.

    That is so unless $EOP has an entry within a day of `time`, and UT1 runs without a jump.
    """
    entries: dict[Fraction, tuple[Fraction, ...]] = {}
    for definition in vex.block("EOP"):
        entries |= _entries(definition)
    if not entries:
        return None
    times = sorted(entries)
    values = np.array([entries[epoch] for epoch in times], float).T
    orientation = EarthOrientation.of(np.array(times, float), values[0], values[1:])
    problem = None
    if min(abs(epoch - time) for epoch in times) > timescale.SECONDS_PER_DAY:
        problem = f"does not reach {timescale.iso_time(time)[:10]}"
    elif np.any(
        np.abs(np.diff(orientation.values[0])) >= _MAX_UT1_DRIFT * np.diff(orientation.times)
    ):
        problem = "has a jump in UT1 that no leap second explains"
    if problem:
        reporter.note(f"the $EOP of {vex.file} {problem}, so astropy's table is used.")
        return None
    if len(times) == 1:
        reporter.note(
            f"the $EOP of {vex.file} has one entry, which is taken to hold all day. That may "
            "cost a few ns of delay."
        )
    return orientation


def _entries(definition: Definition) -> dict[Fraction, tuple[Fraction, ...]]:
    """Return UT1 − UTC in seconds and the pole's x and y in radians, by time."""
    ut1 = definition.one("ut1-utc")
    if ut1 is None:  # one that holds only nutation
        return {}
    columns = [ut1.quantities(TIME, 1.5)]
    for key in ("x_wobble", "y_wobble"):
        statement = definition.need(key)
        columns.append(statement.quantities(ANGLE, _MAX_POLAR_MOTION))
        if len(columns[-1]) != len(columns[0]):
            raise statement.error(f"{key} and ut1-utc differ in their number of values")
    start, step = definition.need("eop_ref_epoch").epoch(), Fraction(0)
    if len(columns[0]) > 1:
        step = definition.need("eop_interval").quantity(
            0, TIME, 30 * timescale.SECONDS_PER_DAY, minimum=60
        )
    # Steps are of the calendar, so a leap second does not move the entries off midnight.
    first_day = int(timescale.day_of(int(start)))
    entries = {}
    for index, values in enumerate(zip(*columns, strict=True)):
        days, seconds = divmod(
            start - int(timescale.midnight(first_day)) + index * step, timescale.SECONDS_PER_DAY
        )
        entries[int(timescale.midnight(first_day + days)) + seconds] = values
    return entries
