"""The opened recordings, with all that options, headers and a schedule say of their streams."""

from dataclasses import dataclass
from fractions import Fraction

from qcorr_cli.arrays import IntArray
from qcorr_cli.observation.booking import Booking
from qcorr_cli.observation.inputs import open_inputs
from qcorr_cli.observation.matching import match_channels
from qcorr_cli.observation.overlap import common_rate
from qcorr_cli.observation.pairs import choose_pairs
from qcorr_cli.observation.scheduled_inputs import (
    USUAL_BITS,
    check_format,
    open_scheduled,
)
from qcorr_cli.observation.streams import Stream, StreamFacts
from qcorr_cli.recording.base import Description, Recording
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Pairs, Request
from qcorr_cli.schedule.scans import Scan


@dataclass(frozen=True)
class Sides:
    """One recording, or two of one rate and kind."""

    recordings: list[Recording]
    sample_rate: Fraction | None
    facts: StreamFacts
    booking: Booking | None = None
    scan: Scan | None = None
    """That of the first samples asked for."""

    @property
    def descriptions(self) -> list[Description]:
        return [recording.description for recording in self.recordings]

    def pairs(self, rule: Pairs, reporter: Reporter) -> IntArray:
        """(n_pairs, 2) streams."""
        if self.booking and rule in ("auto", "cross"):
            names = [station.name for station in self.booking.stations]
            return match_channels(rule == "cross", self.facts.streams, names, reporter)
        return choose_pairs(rule, self.descriptions, reporter)

    def streams_in(self, scan: Scan) -> list[list[Stream]]:
        """What the recordings hold in a scan. A mode that they cannot hold is refused."""
        assert self.booking
        for found, setup in zip(self.descriptions, self.booking.setups(scan), strict=True):
            check_format(found, setup, self.booking.document.file)
        return self.facts.of_channels(self.booking.channels(scan, self.descriptions))


def open_sides(request: Request, reporter: Reporter) -> Sides:
    """Open what a request names, with its schedule if it has one."""
    geometry, band_zero = request.geometry, request.reading.band_zero
    if not (geometry and geometry.vex):
        recordings = open_inputs(request)
        rate = common_rate(recordings[0].description, recordings[-1].description, reporter)
        facts = StreamFacts(recordings, rate, [band_zero] * len(recordings), None, reporter)
        return Sides(recordings, rate, facts)

    recordings, booking, scan = open_scheduled(request, geometry, reporter)
    found, setups = [each.description for each in recordings], booking.setups(scan)
    rate = common_rate(found[0], found[-1], reporter)
    channels = booking.channels(scan, found)
    booking.note_guesses(scan)
    for setup in setups:
        if setup.family == "Mark5B" and not setup.bits and not request.reading.formats:
            booking.reporter.note(
                f"{booking.document.file} does not give the bits of {setup.station}; assumed "
                f"{USUAL_BITS}. See --format."
            )
    zeros = [band_zero or setup.band_zero for setup in setups]
    facts = StreamFacts(recordings, rate, zeros, channels, reporter)
    return Sides(recordings, rate, facts, booking, scan)


class _Collector(Reporter):
    def __init__(self) -> None:
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        self.notes.append(text)


def open_alone(request: Request) -> tuple[Recording, list[Stream]]:
    """One recording and its streams. What was assumed joins the notes of its description."""
    collector = _Collector()
    sides = open_sides(request, collector)
    (recording,), (streams,) = sides.recordings, sides.facts.streams
    recording.description.notes.extend(collector.notes)
    return recording, streams
