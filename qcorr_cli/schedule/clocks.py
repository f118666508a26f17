"""Read the stations' clocks from $CLOCK, and write a corrected clock to be pasted there."""

from dataclasses import dataclass
from fractions import Fraction
from math import factorial, floor

from qcorr_cli.delay.station_and_baseline_delays import MAX_DELAY, MAX_DELAY_RATE, ClockPolynomial
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.schedule.stations import Station
from qcorr_cli.schedule.vex_file import TIME, Statement, VexFile, per, write_epoch

_MAX_LIKELY_RATE = 1e-9
"""The largest clock rate, in s/s, that is taken without a note when it has no unit.

A maser drifts a thousand times less, so a larger one may be meant as µs/s.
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
    linked = [reference.text() for reference in station.definition.all("$clock")]
    statements: list[Statement] = []
    for names in (linked, [station.name], *([name] for name in station.other_names)):
        statements = statements or [
            statement
            for name in dict.fromkeys(names)
            for definition in vex.named("CLOCK", name)
            for statement in definition.all("clock_early")
        ]
    if not statements:
        reporter.note(f"{vex.file} has no clock for {station.name}; assumed 0.")
        return [Clock()]
    clocks: dict[Fraction | None, Clock] = {}
    for statement in statements:
        clock = _read_clock(statement, reporter)
        if clocks.get(clock.valid_from, clock) != clock:
            reporter.note(
                f"{vex.file} has several clocks for {station.name} from one time; the last is used."
            )
        clocks[clock.valid_from] = clock
    return sorted(
        clocks.values(), key=lambda clock: (clock.valid_from is not None, clock.valid_from)
    )


def _read_clock(statement: Statement, reporter: Reporter) -> Clock:
    """Read `valid from : offset : epoch : rate`, followed in VEX 2 by the factors of t² and t³."""
    valid_from = statement.epoch(0) if statement.has(0) else None
    terms = [float(statement.quantity(1, TIME, MAX_DELAY))]
    for power in (1, 2, 3):
        units = {"": Fraction(1)} | per(TIME, {"sec": Fraction(1)}, power)
        is_given = statement.has(power + 2)
        factor = statement.quantity(power + 2, units, MAX_DELAY_RATE) if is_given else 0
        terms.append(float(factor * factorial(power)))
    if abs(terms[1]) > _MAX_LIKELY_RATE and "/" not in statement.text(3):
        reporter.note(
            f"{statement.file}, line {statement.line}: the clock rate {terms[1]:g} has no unit, "
            "and is taken as s/s. If it is in usec/sec, write that after it."
        )
    epoch = statement.epoch(2) if any(terms[1:]) or statement.has(2) else Fraction(0)
    return Clock(valid_from, epoch, ClockPolynomial(*terms))


def clock_at(clocks: list[Clock], time: Fraction) -> Clock:
    """Return the clock in force at a time, or the first one if none is yet."""
    begun = [clock for clock in clocks if clock.valid_from is None or clock.valid_from <= time]
    return begun[-1] if begun else clocks[0]


def clock_statement(
    clock: Clock,
    correction: ClockPolynomial,
    time: Fraction,
    valid_from: Fraction,
    is_version_2: bool,
) -> str:
    """Return the `clock_early` that replaces `clock`, with a correction counted from `time`.

    `valid_from` serves where the clock has none of its own.
    """
    epoch = floor(time)
    ahead = clock.from_time(Fraction(epoch)) + correction.from_time(float(epoch - time))
    start = floor(valid_from if clock.valid_from is None else clock.valid_from)
    fields = [write_epoch(start), f"{ahead.delay * 1e6:z.6f} usec", write_epoch(epoch)]
    fields.append(f"{ahead.rate * 1e6:z.6e} usec/sec" if is_version_2 else f"{ahead.rate:z.6e}")
    if ahead.accel or ahead.jerk:
        fields += [f"{ahead.accel / 2:z.6e} sec/sec^2", f"{ahead.jerk / 6:z.6e} sec/sec^3"]
    return f"clock_early = {' : '.join(fields)};"
