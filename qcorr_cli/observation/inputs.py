"""The opened recordings, with all that options, headers and a schedule say of their streams.

Open the recordings that a command names.

Open recordings with what a schedule supplies, and refuse what it contradicts.

The format depends on the station and the time, which only the recording tells. So files are
opened once to learn those, and again for good. A pipe is opened once, with what is certain.
"""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

from qcorr_cli import timescale
from qcorr_cli.arrays import IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.observation.integrations import start_time
from qcorr_cli.observation.overlap import common_rate
from qcorr_cli.observation.pairing import choose_pairs, match_channels
from qcorr_cli.observation.station_setup import StationSetups, identify, require
from qcorr_cli.observation.streams import Stream, StreamFacts
from qcorr_cli.recording.frames.layout import Shape, StatedFormat
from qcorr_cli.recording.interface import Description, Hints, Recording
from qcorr_cli.recording.opening import open_recordings
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Geometry, Pairs, Reading, Request
from qcorr_cli.schedule.modes import Setup
from qcorr_cli.schedule.scans import Scan, middle_of
from qcorr_cli.schedule.stations import Station, read_stations
from qcorr_cli.schedule.vex_file import VexFile, brief
from qcorr_cli.units import hertz


@dataclass(frozen=True)
class Inputs:
    """One recording, or two of one rate and kind."""

    recordings: list[Recording]
    sample_rate: Fraction | None
    facts: StreamFacts
    booking: StationSetups | None = None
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


def open_inputs(request: Request, reporter: Reporter) -> Inputs:
    """Open what a request names, with its schedule if it has one."""
    geometry, band_zero = request.geometry, request.reading.band_zero
    if not (geometry and geometry.vex):
        recordings = open_named_recordings(request)
        rate = common_rate(recordings[0].description, recordings[-1].description, reporter)
        facts = StreamFacts(recordings, rate, [band_zero] * len(recordings), None, reporter)
        return Inputs(recordings, rate, facts)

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
    return Inputs(recordings, rate, facts, booking, scan)


class _NoteCollector(Reporter):
    def __init__(self) -> None:
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        self.notes.append(text)


def open_alone(request: Request) -> tuple[Recording, list[Stream]]:
    """One recording and its streams. What was assumed joins the notes of its description."""
    collector = _NoteCollector()
    sides = open_inputs(request, collector)
    (recording,), (streams,) = sides.recordings, sides.facts.streams
    recording.description.notes.extend(collector.notes)
    return recording, streams


def open_named_recordings(request: Request) -> list[Recording]:
    """By their headers and the options alone."""
    reading = request.reading
    hints = Hints(
        sample_rate=reading.sample_rate,
        ref_time=reading.ref_time,
        signed=reading.signed,
        unsigned=reading.unsigned,
        order=reading.order,
    )
    return open_recordings(list(request.names), hints, list(reading.formats))


def notes_on(recording: Recording) -> list[str]:
    """What was assumed in opening it."""
    found = recording.description
    notes = list(found.notes)
    if found.date_assumed:
        notes.append(
            f"{found.name}: {found.format} headers give only part of the date; assumed "
            f"{timescale.iso_time(found.epoch)[:10]}. If that is wrong, give --ref-time."
        )
    return notes


_MARK5B_PAYLOAD = 10000
USUAL_BITS = 2


def open_scheduled(
    request: Request, geometry: Geometry, reporter: Reporter
) -> tuple[list[Recording], StationSetups, Scan]:
    """The recordings, their stations' part of the schedule, and the scan in which they start."""
    assert geometry.vex
    document, names = VexFile(geometry.vex), request.names
    stations = read_stations(document)
    ref_time = request.reading.ref_time
    reading = replace(
        request.reading, ref_time=middle_of(document) if ref_time is None else ref_time
    )

    def chosen(found: Sequence[Description | None], notes: Reporter) -> list[Station | None]:
        ids = [each.station if each else None for each in found]
        return identify(stations, geometry.stations, names, ids, notes)

    def booked(found: list[Description], is_glance: bool) -> tuple[StationSetups, Scan]:
        notes = Reporter() if is_glance else reporter
        own = require(chosen(found, notes), stations, names)
        booking = StationSetups(document, own, geometry.channel_orders, notes)
        scan = booking.scan_at(start_time(found, request.selection.start))
        for description, setup in zip(found, booking.setups(scan), strict=True):
            check_format(description, setup, document.file, is_glance)
        return booking, scan

    seen = [
        _glance(name, reading, index, _formats(document, [own] if own else stations))
        for index, (name, own) in enumerate(
            zip(names, chosen([None] * len(names), Reporter()), strict=True)
        )
    ]
    if all(seen):
        found = [each for each in seen if each]
        booking, scan = booked(found, is_glance=True)
        setups = booking.setups(scan)
        expected = [
            {stated_format(setup, each.coding.is_complex, len(order), each.sample_rate)}
            for setup, each, order in zip(setups, found, booking.orders(setups), strict=True)
        ]
    else:
        other = next(filter(None, seen), None)
        expected = [
            set(_formats(document, [own] if own else stations, other))
            for own in chosen(seen, Reporter())
        ]
    recordings = _open(request, reading, expected, document.file)
    booking, scan = booked([each.description for each in recordings], is_glance=False)
    is_guess = not (any(seen) or reading.sample_rate or any(reading.formats))
    if is_guess or not any(each.description.sample_rate for each in recordings):
        _check_piped_rate(recordings[0].description, booking.setups(scan)[0])
    return recordings, booking, scan


def _check_piped_rate(found: Description, setup: Setup) -> None:
    """A pipe was opened before its scan, or the kind of its samples, was known."""
    rate = setup.sample_rate(found.coding.is_complex)
    if found.sample_rate != rate:
        raise QcorrError(
            f"the schedule alone cannot settle the rate of {found.name} before a pipe is read. "
            f"Give --sample-rate {hertz(rate)}."
        )


def stated_format(
    setup: Setup, is_complex: bool, n_channels: int = 0, shown_rate: Fraction | None = None
) -> StatedFormat:
    """`n_channels` is from --channel-order, and `shown_rate` from the recording itself."""
    is_mark5b = setup.family == "Mark5B"
    shape = Shape(
        setup.family or "VDIF",
        _MARK5B_PAYLOAD if is_mark5b else setup.payload_bytes,
        n_channels or len(setup.channels),
        setup.bits or USUAL_BITS,
        is_complex,
    )
    if is_mark5b:
        shape = replace(shape, n_channels=1 << (shape.n_channels - 1).bit_length())
    # Complex samples may also be counted once, and oversampled.
    rate = setup.stated_rate if shown_rate == setup.stated_rate else setup.sample_rate(is_complex)
    return StatedFormat(shape, rate)


def check_format(found: Description, setup: Setup, file: str, is_glance: bool = False) -> None:
    """Refuse a recording that is not what its station was to record.

    At a first glance the rate may rest on a few frames, and Mark5B's bits are only lent.
    """
    coding, kinds = found.coding, ("real samples", "complex samples")
    facts = [(setup.family and brief(setup.family), found.format)]
    if setup.is_complex is not None:
        facts.append((kinds[setup.is_complex], kinds[coding.is_complex]))
    if setup.bits and not is_glance:
        facts.append((f"{min(setup.bits, 8)} bits a sample", f"{coding.bits} bits a sample"))
    if found.sample_rate and not is_glance:
        rate = stated_format(setup, coding.is_complex, 0, found.sample_rate).sample_rate
        facts.append((f"a rate of {hertz(rate)}", f"a rate of {hertz(found.sample_rate)}"))
    for scheduled, recorded in facts:
        if scheduled and scheduled != recorded:
            raise QcorrError(
                f"{found.name} contradicts {file}: mode {brief(setup.mode)} gives {setup.station} "
                f"{scheduled}, not {recorded}. Check --stations, any --format or "
                "--sample-rate, and the schedule."
            )


def _formats(
    document: VexFile, stations: list[Station], found: Description | None = None
) -> Iterator[StatedFormat]:
    """All in which these stations ever record, with the kind of sample that was `found`.

    What is wrong with a mode is said only if it is used.
    """
    for station in stations:
        with contextlib.suppress(QcorrError):
            booking = StationSetups(document, [station], (), Reporter())
            for scan in booking.timetable.scans:
                with contextlib.suppress(QcorrError):
                    (setup,) = booking.setups(scan)
                    is_complex = found.coding.is_complex if found else bool(setup.is_complex)
                    yield stated_format(setup, is_complex)


def _glance(
    name: str, reading: Reading, index: int, possible: Iterable[StatedFormat]
) -> Description | None:
    """None for a pipe, and for a file that does not open: the second opening says why."""
    if _is_pipe(name):
        return None

    def formats() -> Iterator[StatedFormat | None]:
        yield from reading.formats[index : index + 1] or reading.formats
        yield None
        yield from dict.fromkeys(each for each in possible if _is_mark5b(each))

    for format in formats():
        with contextlib.suppress(QcorrError):
            alone = replace(reading, formats=(format,), signed=False)
            return open_named_recordings(Request((name,), alone))[0].description
    return None


def _is_pipe(name: str) -> bool:
    return name == "-" or Path(name).is_fifo()


def _is_mark5b(format: StatedFormat) -> bool:
    return format.shape.family == "Mark5B" and format.shape.sample_bits <= 64


def _open(
    request: Request, reading: Reading, expected: list[set[StatedFormat]], file: str
) -> list[Recording]:
    """With the user's formats and rate, else with those on which the schedule leaves no doubt."""
    given = reading.formats
    scheduled = [next(iter(own)) if len(own) == 1 else None for own in expected]
    formats = [each if each and _is_mark5b(each) else None for each in scheduled]
    if len(given) == len(formats):
        formats = [own or other for own, other in zip(given, formats, strict=True)]
    elif given and given[0] and any(formats):
        family = given[0].shape.family
        formats = [
            given[0] if each and each.shape.family == family else other
            for each, other in zip(scheduled, formats, strict=True)
        ]
    elif given:
        formats = list(given)

    rates = [{each.sample_rate for each in own} for own in expected if own]
    shared = set.intersection(*rates) if rates else set()
    if not shared and len(rates) == 2 and all(scheduled):
        raise QcorrError(
            f"{file} gives the stations different sample rates, {hertz(min(rates[0]))} and "
            f"{hertz(min(rates[1]))}, and qcorr pairs only channels of one width. Choose others."
        )
    rate = reading.sample_rate or next((each.sample_rate for each in given if each), None)
    rate = rate or (min(shared) if len(shared) == 1 else None)
    filled = replace(reading, formats=tuple(formats), sample_rate=rate)
    try:
        return open_named_recordings(replace(request, reading=filled))
    except QcorrError as error:
        if " contradicts " not in str(error) or given or reading.sample_rate:
            raise
        cause = str(error).rpartition(". ")[0].replace("--format", "the format")
        remedy = "; for complex samples from a pipe, give --sample-rate" * any(
            map(_is_pipe, request.names)
        )
        raise QcorrError(
            f"by {file}, {cause}. Check --stations and the schedule{remedy}."
        ) from None
