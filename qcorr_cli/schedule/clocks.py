"""Stations' clocks: read from $CLOCK, and written for it."""

from dataclasses import dataclass
from fractions import Fraction
from math import factorial, floor

from qcorr_cli.delay.station_delay import MAX_DELAY, MAX_DELAY_RATE, ClockPolynomial
from qcorr_cli.reporter import Reporter
from qcorr_cli.schedule.stations import Station
from qcorr_cli.schedule.vex_file import TIME, Statement, VexFile, per, write_epoch

_LIKELY_RATE = 1e-9
"""s/s. A maser drifts a thousand times less, so a bare rate above this may be meant as µs/s."""


@dataclass(frozen=True)
class Clock:
    """How far a station's stamps are ahead of UTC."""

    valid_from: Fraction | None = None
    """None is for all time."""
    epoch: Fraction = Fraction(0)
    ahead: ClockPolynomial = ClockPolynomial()  # noqa: RUF009 (frozen)
    """Against seconds from `epoch`."""

    def from_time(self, time: Fraction) -> ClockPolynomial:
        """Against seconds from `time`."""
        return self.ahead.from_time(float(time - self.epoch))


def read_clocks(document: VexFile, station: Station, reporter: Reporter) -> list[Clock]:
    """In the order in which they come into force. With none in the file, a perfect one."""
    linked = [each.text() for each in station.definition.all("$clock")]
    statements: list[Statement] = []
    for names in (linked, [station.name], *([name] for name in station.other_names)):
        statements = statements or [
            statement
            for name in dict.fromkeys(names)
            for definition in document.named("CLOCK", name)
            for statement in definition.all("clock_early")
        ]
    if not statements:
        reporter.note(f"{document.file} has no clock for {station.name}; assumed 0.")
        return [Clock()]
    clocks: dict[Fraction | None, Clock] = {}
    for statement in statements:
        clock = _read_clock(statement, reporter)
        if clocks.get(clock.valid_from, clock) != clock:
            reporter.note(
                f"{document.file} has several clocks for {station.name} from one time; the last "
                "is used."
            )
        clocks[clock.valid_from] = clock
    return sorted(clocks.values(), key=lambda each: (each.valid_from is not None, each.valid_from))


def _read_clock(statement: Statement, reporter: Reporter) -> Clock:
    """valid from : offset : epoch : rate : and in VEX 2 the factors of t² and t³."""
    valid_from = statement.epoch(0) if statement.has(0) else None
    terms = [float(statement.quantity(1, TIME, MAX_DELAY))]
    for power in (1, 2, 3):
        units = {"": Fraction(1)} | per(TIME, {"sec": Fraction(1)}, power)
        is_given = statement.has(power + 2)
        factor = statement.quantity(power + 2, units, MAX_DELAY_RATE) if is_given else 0
        terms.append(float(factor * factorial(power)))
    if abs(terms[1]) > _LIKELY_RATE and "/" not in statement.text(3):
        reporter.note(
            f"{statement.file}, line {statement.line}: the clock rate {terms[1]:g} has no unit, "
            "and is taken as s/s. If it is in usec/sec, write that after it."
        )
    epoch = statement.epoch(2) if any(terms[1:]) or statement.has(2) else Fraction(0)
    return Clock(valid_from, epoch, ClockPolynomial(*terms))


def clock_at(clocks: list[Clock], time: Fraction) -> Clock:
    """The one in force; before any is, the first."""
    begun = [each for each in clocks if each.valid_from is None or each.valid_from <= time]
    return begun[-1] if begun else clocks[0]


def clock_statement(
    clock: Clock,
    correction: ClockPolynomial,
    time: Fraction,
    valid_from: Fraction,
    is_version_2: bool,
) -> str:
    """The `clock_early` that takes the place of `clock`, with a correction counted from `time`.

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
