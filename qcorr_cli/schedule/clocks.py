"""Read the stations' clocks from $CLOCK, and write a corrected clock to be pasted there."""

from dataclasses import dataclass
from fractions import Fraction
from math import factorial, floor, inf

from qcorr_cli.delay.station_and_baseline_delays import MAX_DELAY, MAX_DELAY_RATE, ClockPolynomial
from qcorr_cli.errors import QcorrError
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.schedule.scans import first_scan_of
from qcorr_cli.schedule.stations import Station
from qcorr_cli.schedule.vex_file import TIME, Definition, Statement, VexFile, per, write_epoch

_MICROSECOND = Fraction(1, 10**6)
_MAX_BARE_RATES = {"jive": 5e-11, "sfxc": 5e-11, "": 1e-8}
"""By target correlator, the largest rate without a unit that a file in s/s is believed to have.

Masers drift by about 1e-13 s/s, and JIVE's files reach 2e-9 to 3e-6 µs/s. Any other correlator is
taken to be DiFX.
"""


@dataclass(frozen=True)
class Clock:
    """One `clock_early`: how far a station's time stamps are ahead of UTC."""

    valid_from: Fraction | None = None
    """The time at which the clock comes into force, or None if it always was."""
    epoch: Fraction = Fraction(0)
    ahead: ClockPolynomial = ClockPolynomial()  # noqa: RUF009 (frozen)
    """The clock's lead in seconds, as a polynomial in the seconds since `epoch`."""

    def from_time(self, time: Fraction) -> ClockPolynomial:
        """Return the clock's lead as a polynomial in the seconds since `time`."""
        return self.ahead.from_time(float(time - self.epoch))


def read_clocks(vex: VexFile, station: Station, reporter: Reporter) -> list[Clock]:
    """Return a station's clocks in the order in which they come into force.

    They are found by the station's reference to $CLOCK, or else by one of its names. A station
    without any gets a perfect clock, and a note.
    """
    definitions = _definitions_of(vex, station)
    statements = [line for definition in definitions for line in definition.all("clock_early")]
    if not statements:
        reporter.note(f"{vex.file} has no clock for {station.name}; assumed 0.")
        return [Clock()]
    bare_unit = _bare_rate_unit(vex, reporter) if any(map(_bare_rate, statements)) else Fraction(1)
    clocks: dict[Fraction | None, Clock] = {}
    for statement in statements:
        clock = _read_clock(statement, bare_unit)
        if clocks.get(clock.valid_from, clock) != clock:
            reporter.note(
                f"{vex.file} has several clocks for {station.name} from one time; the last is used."
            )
        clocks[clock.valid_from] = clock
    return sorted(
        clocks.values(), key=lambda clock: (clock.valid_from is not None, clock.valid_from)
    )


def _definitions_of(vex: VexFile, station: Station) -> list[Definition]:
    """Return the entries of $CLOCK that hold a station's clocks."""
    linked = [reference.text() for reference in station.definition.all("$clock")]
    for names in (linked, [station.name], *([name] for name in station.other_names)):
        named = [own for name in dict.fromkeys(names) for own in vex.named("CLOCK", name)]
        if definitions := [own for own in named if own.all("clock_early")]:
            return definitions
    return []


def _bare_rate(statement: Statement) -> Fraction:
    """Return the size of the rate in a `clock_early` if that has no unit, and otherwise 0."""
    try:
        return abs(statement.quantity(3, {"": Fraction(1)}, inf))
    except QcorrError:
        return Fraction(0)


def _bare_rate_unit(vex: VexFile, reporter: Reporter) -> Fraction:
    """Return what a rate of 1 without a unit means throughout a file, in s/s, and note it.

    It is s/s to DiFX, but µs/s to SFXC. Files that name JIVE may also be made over for DiFX.
    """
    rates = [
        rate
        for definition in vex.block("CLOCK")
        for statement in definition.all("clock_early")
        if (rate := _bare_rate(statement))
    ]
    target = next((line.word() for line in vex.experiment("target_correlator") if line.has(0)), "")
    kind = next((word for word in ("jive", "sfxc") if word in target), target)
    limit = _MAX_BARE_RATES.get(kind, inf)
    is_sfxc = max(rates) > limit
    taken, other = ("usec/sec, as SFXC", "sec/sec") if is_sfxc else ("s/s, as DiFX", "usec/sec")
    reporter.note(
        f"clock rates without a unit in {vex.file} are taken as {taken} does. If they are in "
        f"{other}, write that after them."
    )
    if is_sfxc and min(rates) <= limit:
        reporter.note(
            f"only the largest clock rates in {vex.file} show their unit. Before you replace "
            "those, write usec/sec after the others."
        )
    return _MICROSECOND if is_sfxc else Fraction(1)


def _read_clock(statement: Statement, bare_rate_unit: Fraction) -> Clock:
    """Read `valid from : offset : epoch : rate`, followed in VEX 2 by the factors of t² and t³."""
    valid_from = statement.epoch(0) if statement.has(0) else None
    terms = [float(statement.quantity(1, TIME, MAX_DELAY))]
    for power in (1, 2, 3):
        units = {"": bare_rate_unit if power == 1 else Fraction(1)} | per(TIME, TIME, power)
        is_given = statement.has(power + 2)
        factor = statement.quantity(power + 2, units, MAX_DELAY_RATE) if is_given else 0
        terms.append(float(factor * factorial(power)))
    epoch = statement.epoch(2) if any(terms[1:]) or statement.has(2) else Fraction(0)
    return Clock(valid_from, epoch, ClockPolynomial(*terms))


def clock_at(clocks: list[Clock], time: Fraction) -> Clock:
    """Return the clock in force at a time, or the first one if none is yet."""
    begun = [clock for clock in clocks if clock.valid_from is None or clock.valid_from <= time]
    return begun[-1] if begun else clocks[0]


def clock_statement(
    clock: Clock, correction: ClockPolynomial, time: Fraction, first_scan: Fraction
) -> str:
    """Return the `clock_early` that replaces `clock`, with a correction counted from `time`.

    DiFX and SFXC read it alike, since its rate has a unit. Neither takes a scan before a station's
    first clock, so unless `clock` is in force at `time`, it holds from the time `first_scan`.
    """
    epoch = floor(time)
    ahead = clock.from_time(Fraction(epoch)) + correction.from_time(float(epoch - time))
    start = min(first_scan, time)
    if clock.valid_from is not None and clock.valid_from <= time:
        start = clock.valid_from
    fields = [write_epoch(floor(start)), f"{ahead.delay * 1e6:z.6f} usec", write_epoch(epoch)]
    fields.append(f"{ahead.rate * 1e6:z.6e} usec/sec")
    if ahead.accel or ahead.jerk:
        fields += [f"{ahead.accel / 2:z.6e} sec/sec^2", f"{ahead.jerk / 6:z.6e} sec/sec^3"]
    return f"clock_early = {' : '.join(fields)};"


def clock_definition(
    vex: VexFile, station: Station, correction: ClockPolynomial, time: Fraction
) -> str:
    """Return a station's whole entry in $CLOCK, correcting the clock in force at `time`."""
    clocks, first_scan = read_clocks(vex, station, Reporter()), first_scan_of(vex, station)
    statements = [
        clock_statement(clock, correction, time, first_scan)
        if clock is clock_at(clocks, time)
        else clock_statement(clock, ClockPolynomial(), clock.valid_from or first_scan, first_scan)
        for clock in clocks
    ]
    names = [own.name for own in _definitions_of(vex, station)]
    names += [reference.text() for reference in station.definition.all("$clock")]
    return f"def {[*names, station.name][0]}; {' '.join(statements)} enddef;"
