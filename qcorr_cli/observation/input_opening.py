"""Open the recordings that a request names, with all that options and a schedule say of them.

A schedule supplies what headers lack, and only the user's options overrule it. The scheduled
format depends on the station and the time, which only the recording tells. So a file is opened
twice: provisionally to learn those two, and then for good. A pipe can be opened only once, and gets
only what the schedule makes certain.
"""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

from qcorr_cli import timescale
from qcorr_cli.array_helpers import IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.job_request import Geometry, ReadingSettings, Request, Selection
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.common_band import BandPlanner, CommonRate
from qcorr_cli.observation.common_sample_rate import common_rate, wider_side
from qcorr_cli.observation.integration_grid import start_time
from qcorr_cli.observation.pairing import choose_pairs, match_channels, pairs_in_band, self_pairs
from qcorr_cli.observation.scheduled_scans import ScheduledScans
from qcorr_cli.observation.station_identification import identify_stations, require_stations
from qcorr_cli.observation.station_schedule import (
    DEFAULT_BITS,
    Channels,
    StationSchedule,
    given_format,
    stated_format,
)
from qcorr_cli.observation.stream_properties import Stream, StreamProperties, UnequalStreams
from qcorr_cli.recording.decimated_recording import DecimatedRecording
from qcorr_cli.recording.formats.format_strings import StatedFormat
from qcorr_cli.recording.formats.registry import format_named
from qcorr_cli.recording.opening import open_recordings
from qcorr_cli.recording.recording_interface import ReadingHints, Recording, RecordingDescription
from qcorr_cli.schedule.modes import StationSetup
from qcorr_cli.schedule.scans import Scan, middle_of_schedule
from qcorr_cli.schedule.stations import Station, read_stations
from qcorr_cli.schedule.vex_file import VexFile, read_vex
from qcorr_cli.unit_formatting import hertz


@dataclass(frozen=True)
class Inputs:
    """One opened recording, or two of which the wider has been decimated to the other's samples."""

    recordings: list[Recording]
    sample_rate: Fraction | None
    """The sample rate in Hz, or None if nothing shows it."""
    stream_properties: StreamProperties | UnequalStreams
    schedule: StationSchedule | None = None
    """The recordings' stations' part of the schedule, if --vex gives one."""
    first_scan: Scan | None = None
    """The scan of the first samples asked for, if there is a schedule."""
    reading: ReadingSettings = ReadingSettings()  # noqa: RUF009 (frozen)

    @property
    def descriptions(self) -> list[RecordingDescription]:
        """Each recording's description."""
        return [recording.description for recording in self.recordings]

    @property
    def common_rate(self) -> CommonRate:
        """The samples in which the pairs are correlated. Their rate must be known."""
        assert self.sample_rate
        for side, recording in enumerate(self.recordings):
            if isinstance(recording, DecimatedRecording):
                length = recording.decimation.block_length
                return CommonRate(self.sample_rate, self.stream_properties.band, side, length)
        return CommonRate(self.sample_rate, self.stream_properties.band)

    @property
    def are_unequal(self) -> bool:
        """True if the recordings differ in sample rate or in kind of sample."""
        return isinstance(self.stream_properties, UnequalStreams)

    def pairs(self, selection: Selection, reporter: Reporter) -> IntArray:
        """Return the (n_pairs, 2) streams of x and y that --pairs chooses."""
        rule, counts = selection.pairs, [own.n_streams for own in self.descriptions]
        if rule == "self" or (rule == "auto" and counts == [1] and selection.allows_self):
            streams = self.stream_properties.streams[0] if self.schedule else None
            return self_pairs(selection, counts, streams)
        if self.schedule and rule in ("auto", "cross"):
            names = [station.name for station in self.schedule.stations]
            by_side, band = self.stream_properties.streams, selection.band
            pairs = match_channels(rule == "cross", by_side, names, reporter)
            return pairs_in_band(pairs, by_side, band, reporter) if band else pairs
        return choose_pairs(rule, self.descriptions, reporter)

    def scans(self, pairs: IntArray, request: Request) -> ScheduledScans | None:
        """Return what the schedule says of these pairs in each scan, or None without a schedule."""
        if not (self.schedule and self.first_scan):
            return None
        planner = BandPlanner(self.common_rate, request.selection.band)
        return ScheduledScans(
            self.schedule, self.first_scan, self._streams_in, pairs, request.model, planner
        )

    def _streams_in(self, scan: Scan) -> list[list[Stream]]:
        """Return each recording's streams in a scan. Refuse a mode that they cannot hold."""
        assert self.schedule
        self.schedule.check_formats(scan, self.reading)
        return self.stream_properties.of_channels(self.schedule.channels(scan))


def open_inputs(request: Request, reporter: Reporter) -> Inputs:
    """Open the recordings that a request names, with its schedule if it has one."""
    geometry, band_zero = request.geometry, request.reading.band_zero
    if not (geometry and geometry.vex):
        recordings = open_named_recordings(request)
        return _at_one_rate(recordings, [band_zero] * len(recordings), None, reporter)

    recordings, schedule, scan = _open_scheduled(request, geometry, reporter)
    setups = schedule.setups(scan)
    channels = schedule.channels(scan)
    schedule.note_guesses(scan)
    for setup in setups:
        if (
            not format_named(setup.family).states_layout
            and not setup.bits
            and not request.reading.formats
        ):
            schedule.reporter.note(
                f"{schedule.vex.file} does not give the bits of {setup.station}; assumed "
                f"{DEFAULT_BITS}. See --format."
            )
    band_zeros = [band_zero or setup.band_zero for setup in setups]
    inputs = _at_one_rate(recordings, band_zeros, channels, reporter)
    return replace(inputs, schedule=schedule, first_scan=scan, reading=request.reading)


def _at_one_rate(
    recordings: list[Recording],
    band_zeros: list[str | None],
    channels: list[Channels] | None,
    reporter: Reporter,
) -> Inputs:
    """Return recordings with their streams, and with the wider decimated if they are unequal."""
    x, y = recordings[0].description, recordings[-1].description
    if (wide := wider_side(x, y)) is None:
        rate = common_rate(x, y, reporter)
        properties = StreamProperties(recordings, rate, band_zeros, channels, reporter)
        return Inputs(recordings, rate, properties)
    sides = [
        StreamProperties(
            [own],
            own.description.sample_rate,
            [band_zeros[side]],
            channels and [channels[side]],
            reporter,
        )
        for side, own in enumerate(recordings)
    ]
    narrow, recordings = (x, y)[1 - wide], list(recordings)
    recordings[wide] = DecimatedRecording(recordings[wide], narrow)
    return Inputs(recordings, narrow.sample_rate, UnequalStreams(sides, 1 - wide))


class _NoteCollector(Reporter):
    """A reporter that keeps its notes instead of showing them."""

    def __init__(self) -> None:
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        """Keep a note."""
        self.notes.append(text)


def open_single_recording(request: Request) -> tuple[Recording, list[Stream]]:
    """Open one recording, and return it with its streams.

    Whatever was assumed on the way is added to the notes of its description.
    """
    collector = _NoteCollector()
    inputs = open_inputs(request, collector)
    (recording,), (streams,) = inputs.recordings, inputs.stream_properties.streams
    recording.description.notes.extend(collector.notes)
    return recording, streams


def open_named_recordings(
    request: Request, rates: Sequence[Fraction | None] = ()
) -> list[Recording]:
    """Open a request's recordings by their headers, the options and any `rates` of their own."""
    reading = request.reading
    hints = ReadingHints(
        sample_rate=reading.sample_rate,
        ref_time=reading.ref_time,
        signed=reading.signed,
        unsigned=reading.unsigned,
        order=reading.order,
    )
    return open_recordings(list(request.names), hints, list(reading.formats), rates)


def opening_notes(recording: Recording) -> list[str]:
    """Return the notes on what was assumed in opening a recording."""
    description = recording.description
    notes = list(description.notes)
    if description.date_assumed:
        notes.append(
            f"{description.name}: {description.format} headers give only part of the date; assumed "
            f"{timescale.iso_time(description.epoch)[:10]}. If that is wrong, give --ref-time."
        )
    return notes


def _open_scheduled(
    request: Request, geometry: Geometry, reporter: Reporter
) -> tuple[list[Recording], StationSchedule, Scan]:
    """Return the recordings, their stations' part of the schedule, and the scan they start in."""
    assert geometry.vex
    vex, names = read_vex(geometry.vex), request.names
    stations = read_stations(vex)
    ref_time = request.reading.ref_time
    reading = replace(
        request.reading, ref_time=middle_of_schedule(vex) if ref_time is None else ref_time
    )

    def identified(
        descriptions: Sequence[RecordingDescription | None], notes: Reporter
    ) -> list[Station | None]:
        ids = [description.station if description else None for description in descriptions]
        return identify_stations(stations, geometry.stations, names, ids, notes)

    def schedule_and_scan(
        descriptions: list[RecordingDescription], is_provisional: bool
    ) -> tuple[StationSchedule, Scan]:
        notes = Reporter() if is_provisional else reporter
        ids = [description.station for description in descriptions]
        recording_stations = require_stations(identified(descriptions, notes), stations, names, ids)
        schedule = StationSchedule(
            vex, recording_stations, geometry.channel_orders, notes, descriptions
        )
        scan = schedule.scan_at(start_time(descriptions, request.selection.start))
        schedule.check_formats(scan, reading, is_provisional)
        return schedule, scan

    described = [
        _provisional_description(
            name, reading, index, _possible_formats(vex, [station] if station else stations)
        )
        for index, (name, station) in enumerate(
            zip(names, identified([None] * len(names), Reporter()), strict=True)
        )
    ]
    if all(described):
        provisional = [description for description in described if description]
        schedule, scan = schedule_and_scan(provisional, is_provisional=True)
        are_complex = [description.coding.is_complex for description in provisional]
        shown_rates = [description.sample_rate for description in provisional]
        scheduled = schedule.formats(scan, are_complex, shown_rates)
        expected = [
            {given_format(reading, index, description) or scheduled[index]}
            for index, description in enumerate(provisional)
        ]
    else:
        other = next(filter(None, described), None)
        expected = [
            set(_possible_formats(vex, [station] if station else stations, other))
            for station in identified(described, Reporter())
        ]
    recordings = _open_with_expected_formats(request, reading, expected, vex.file)
    schedule, scan = schedule_and_scan(
        [recording.description for recording in recordings], is_provisional=False
    )
    is_guess = not (any(described) or reading.sample_rate or any(reading.formats))
    if is_guess or not any(recording.description.sample_rate for recording in recordings):
        _check_piped_rate(recordings[0].description, schedule.setups(scan)[0])
    return recordings, schedule, scan


def _check_piped_rate(description: RecordingDescription, setup: StationSetup) -> None:
    """Refuse a pipe whose rate proves wrong once its scan and its kind of sample are known."""
    rate = setup.sample_rate(description.coding.is_complex)
    if description.sample_rate != rate:
        raise QcorrError(
            f"the schedule alone cannot settle the rate of {description.name} before a pipe is "
            f"read. Give --sample-rate {hertz(rate)}."
        )


def _possible_formats(
    vex: VexFile, stations: list[Station], other: RecordingDescription | None = None
) -> Iterator[StatedFormat]:
    """Yield every format in which these stations ever record.

    The kind of sample is that of the `other` recording, if there is one. A faulty mode is passed
    over, since its fault matters only if it is used.
    """
    for station in stations:
        with contextlib.suppress(QcorrError):
            schedule = StationSchedule(vex, [station], (), Reporter())
            for scan in schedule.shared_scans.scans:
                with contextlib.suppress(QcorrError):
                    (setup,) = schedule.setups(scan)
                    is_complex = other.coding.is_complex if other else bool(setup.is_complex)
                    yield stated_format(setup, is_complex)


def _provisional_description(
    name: str, reading: ReadingSettings, index: int, possible: Iterable[StatedFormat]
) -> RecordingDescription | None:
    """Open a file only to learn its station and time, trying each format that it may have.

    Return None for a pipe, and for a file that does not open: the second opening says why.
    """
    if is_pipe(name):
        return None

    def formats() -> Iterator[StatedFormat | None]:
        yield from reading.formats[index : index + 1] or reading.formats
        yield None
        yield from dict.fromkeys(scheduled for scheduled in possible if _must_be_stated(scheduled))

    for format in formats():
        with contextlib.suppress(QcorrError):
            alone = replace(reading, formats=(format,), signed=False)
            return open_named_recordings(Request((name,), alone))[0].description
    return None


def is_pipe(name: str) -> bool:
    """Return True for standard input or a named pipe, which can be read only once."""
    return name == "-" or Path(name).is_fifo()


def _must_be_stated(format: StatedFormat) -> bool:
    """Return True for a valid format whose headers need the schedule to be read."""
    traits = format.shape.traits
    return not traits.states_layout and format.shape.sample_bits <= traits.max_sample_bits


def _open_with_expected_formats(
    request: Request, reading: ReadingSettings, expected: list[set[StatedFormat]], file: str
) -> list[Recording]:
    """Open with the user's formats and rate, or else with those that the schedule makes certain.

    `expected` holds the formats that the schedule allows for each recording, and `file` is its
    name.
    """
    given = reading.formats
    scheduled = [next(iter(possible)) if len(possible) == 1 else None for possible in expected]
    formats = [format if format and _must_be_stated(format) else None for format in scheduled]
    if reading.sample_rate:
        formats = [own and replace(own, sample_rate=reading.sample_rate) for own in formats]
    family = given[0].shape.family if given and given[0] else None
    is_served = [format is not None and format.shape.family == family for format in scheduled]
    if len(given) == len(formats):
        formats = [stated or other for stated, other in zip(given, formats, strict=True)]
    elif any(formats) and any(is_served):
        formats = [
            given[0] if own else other for own, other in zip(is_served, formats, strict=True)
        ]
    elif given:
        formats = list(given)

    rates = [{format.sample_rate for format in possible} for possible in expected if possible]
    shared = set.intersection(*rates) if rates else set()
    own_rates: list[Fraction | None] = []
    if not (shared or reading.sample_rate) and len(rates) == 2:
        own_rates = [min(own) if len(own) == 1 else None for own in rates]
    rate = reading.sample_rate or next((format.sample_rate for format in given if format), None)
    rate = rate or (min(shared) if len(shared) == 1 else None)
    filled = replace(reading, formats=tuple(formats), sample_rate=None if own_rates else rate)
    try:
        return open_named_recordings(replace(request, reading=filled), own_rates)
    except QcorrError as error:
        if " contradicts " not in str(error) or given or reading.sample_rate:
            raise
        cause = str(error).rpartition(". ")[0].replace("--format", "the format")
        remedy = "; for complex samples from a pipe, give --sample-rate" * any(
            map(is_pipe, request.names)
        )
        raise QcorrError(
            f"by {file}, {cause}. Check --stations and the schedule{remedy}."
        ) from None
