"""Earth orientation as a schedule gives it."""

from fractions import Fraction

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.delay.earth_orientation import Orientation
from qcorr_cli.reporter import Reporter
from qcorr_cli.schedule.vex_file import ANGLE, TIME, Definition, VexFile

_MOST_POLE = float(2 * ANGLE["asec"])
_MOST_DRIFT = 0.01 / timescale.DAY
"""Of UT1, in s/s. The day has never been more than 4 ms too long."""


def read_orientation(document: VexFile, time: Fraction, reporter: Reporter) -> Orientation | None:
    """None unless $EOP has an entry within a day of `time`."""
    entries: dict[Fraction, tuple[Fraction, ...]] = {}
    for definition in document.block("EOP"):
        entries |= _entries(definition)
    if not entries:
        return None
    times = sorted(entries)
    values = np.array([entries[each] for each in times], float).T
    orientation = Orientation.of(np.array(times, float), values[0], values[1:])
    problem = None
    if min(abs(each - time) for each in times) > timescale.DAY:
        problem = f"does not reach {timescale.iso_time(time)[:10]}"
    elif np.any(np.abs(np.diff(orientation.values[0])) >= _MOST_DRIFT * np.diff(orientation.times)):
        problem = "has a jump in UT1 that no leap second explains"
    if problem:
        reporter.note(f"the $EOP of {document.file} {problem}, so astropy's table is used.")
        return None
    if len(times) == 1:
        reporter.note(
            f"the $EOP of {document.file} has one entry, which is taken to hold all day. That may "
            "cost a few ns of delay."
        )
    return orientation


def _entries(definition: Definition) -> dict[Fraction, tuple[Fraction, ...]]:
    """UT1 − UTC and the pole's x and y, by time."""
    ut1 = definition.one("ut1-utc")
    if ut1 is None:  # one that holds only nutation
        return {}
    columns = [ut1.quantities(TIME, 1.5)]
    for key in ("x_wobble", "y_wobble"):
        statement = definition.need(key)
        columns.append(statement.quantities(ANGLE, _MOST_POLE))
        if len(columns[-1]) != len(columns[0]):
            raise statement.error(f"{key} and ut1-utc differ in their number of values")
    start, step = definition.need("eop_ref_epoch").epoch(), Fraction(0)
    if len(columns[0]) > 1:
        step = definition.need("eop_interval").quantity(0, TIME, 30 * timescale.DAY, least=60)
    # Steps are of the calendar, so a leap second does not move the entries off midnight.
    first_day = int(timescale.day_of(int(start)))
    entries = {}
    for index, values in enumerate(zip(*columns, strict=True)):
        days, seconds = divmod(
            start - int(timescale.midnight(first_day)) + index * step, timescale.DAY
        )
        entries[int(timescale.midnight(first_day + days)) + seconds] = values
    return entries
