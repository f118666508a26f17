"""Hold all that is settled about an observation before any sample is correlated.

An `Observation` is one or two recordings, aligned to the sample, and the part of them that was
asked for. `alignment.observe` makes it, and the later stages only read it.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from pathlib import Path

import numpy as np

from qcorr_cli import __version__
from qcorr_cli.array_helpers import IntArray
from qcorr_cli.delay.model import DelayModel
from qcorr_cli.delay.station_and_baseline_delays import ClockPolynomial
from qcorr_cli.job_request import ManualDelay, Request
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.common_band import PairBand
from qcorr_cli.observation.common_time_range import thread_pairs
from qcorr_cli.observation.input_opening import Inputs
from qcorr_cli.observation.integration_grid import IntegrationGrid
from qcorr_cli.observation.scheduled_scans import ScheduledScans
from qcorr_cli.observation.stream_properties import Stream
from qcorr_cli.recording.recording_interface import Recording, RecordingDescription
from qcorr_cli.sampled_band import Band

Provenance = dict[str, str | int | float]
"""What a result records of how it was made, by FITS keyword."""


@dataclass(frozen=True)
class Observation:
    """The recordings, pairs, integrations and delay model of one job.

    A position is the number of one of x's samples, counted from the start of the first integration.
    """

    recordings: list[Recording]
    grid: IntegrationGrid
    origins: tuple[int, int]
    """The numbers, in x's and in y's recording, of the samples stamped at position 0."""
    skipped: int
    """The samples to position 0 from the start of the later recording, which no option moves."""
    limit: int
    """The position at which --duration ends."""
    expected_length: int | None
    """The number of samples to be correlated, or None if a pipe hides it."""
    inputs: Inputs
    scans: ScheduledScans | None
    """What the schedule says of the pairs in each scan, or None without a schedule."""
    delay_model: DelayModel
    """The delay and phase of y against x, which are zero unless `has_model`."""
    has_model: bool
    """True if options or geometry give a delay model, even one of zero."""
    request: Request
    pair_bands: list[PairBand] | None = None
    """The band of each pair, or None if all are whole and alike in x and y."""

    @property
    def band(self) -> Band:
        """The band that x and y share.

        A complex one may have to be measured or noted, so ask only if it matters, and before any
        chunk is planned.
        """
        return self.inputs.stream_properties.band

    @property
    def streams(self) -> list[list[Stream]]:
        """Each recording's streams. Asking for them settles `band`, so the same care applies."""
        return self.inputs.stream_properties.streams

    @property
    def has_geometry(self) -> bool:
        """True if the model follows a source from two stations."""
        return self.delay_model.scan_model_at(self.grid.start_time).has_geometry

    @property
    def stations(self) -> tuple[str, str]:
        """The names of x's and y's stations: by the schedule, else the headers, else the files."""
        if schedule := self.inputs.schedule:
            return schedule.stations[0].name, schedule.stations[-1].name
        x, y = (side.station or Path(side.name).stem for side in (self.x, self.y))
        return x, y

    @property
    def source(self) -> str | None:
        """The name of the source at the start, if there is one."""
        return self.source_at(self.grid.start_time)

    def source_at(self, time: Fraction) -> str | None:
        """Return the source's name at a time, if any. With --source it is its coordinates."""
        if self.scans:
            return self.scans.source_at(time)
        return self.delay_model.scan_model_at(time).source_name

    def spans_scans(self, positions: range) -> bool:
        """Return True if one scan gives way to another within some positions."""
        first, last = map(self.delay_model.time_at, (positions.start, positions.stop - 1))
        return self.scans is not None and self.scans.scan_at(first) is not self.scans.scan_at(last)

    def clock_statement(self, delay: float, rate: float, time: Fraction) -> str | None:
        """Return the `clock_early` for y's station that mends a residual delay (s) and rate (s/s).

        The residuals are those beyond the whole model, at `time`. The statement holds the
        schedule's clock and any --delay as well. Without two stations of a schedule, the result is
        None.
        """
        if not self.scans or len(set(self.stations)) < 2:
            return None
        position = round((time - self.grid.start_time) * self.delay_model.sample_rate)
        # A clock also moves the time at which the geometry applies.
        gain = 1 - self.delay_model.delay_polynomial(position).rate_at(position)
        residual = ClockPolynomial(delay / gain, rate)
        return self.scans.clock_statement(residual, Fraction(time), self.delay_model.reference)

    @property
    def x(self) -> RecordingDescription:
        """The description of the recording that holds each pair's x."""
        return self.recordings[0].description

    @property
    def y(self) -> RecordingDescription:
        """The description of the recording that holds each pair's y, which may be x's too."""
        return self.recordings[-1].description

    @property
    def paths(self) -> list[Path]:
        """The files of all the recordings."""
        return [path for recording in self.recordings for path in recording.description.paths]

    @property
    def is_piped(self) -> bool:
        """True if any recording comes from a pipe."""
        return not (self.x.paths and self.y.paths)

    @property
    def thread_pairs(self) -> IntArray:
        """The (n, 2) distinct combinations of x's and y's threads that hold a pair."""
        return thread_pairs(self.grid.pairs, self.x, self.y)

    def threads(self) -> list[list[int]]:
        """Return the threads in use, for each recording."""
        inputs = self.thread_pairs.T if len(self.recordings) == 2 else [self.thread_pairs]
        return [np.unique(side).tolist() for side in inputs]

    @cached_property
    def bytes_per_sample(self) -> float:
        """The bytes that one sample takes in all the threads in use."""
        widths = [recording.description.thread_bits for recording in self.recordings]
        return (
            sum(len(used) * width for used, width in zip(self.threads(), widths, strict=True)) / 8
        )

    def report_progress(self, position: float, reporter: Reporter) -> None:
        """Report how many bytes have been dealt with up to a position, and of how many."""
        per_sample, expected = self.bytes_per_sample, self.expected_length
        reporter.progress(int(position * per_sample), expected and int(expected * per_sample))

    def provenance(self) -> Provenance:
        """Return the inputs, the model and the geometry, for the header of a result."""
        return _provenance(self.inputs, self.request, self.source)


def _provenance(inputs: Inputs, request: Request, source: str | None) -> Provenance:
    """Return the FITS keywords that record a request's inputs, model and geometry."""
    keywords: Provenance = {"creator": f"qcorr {__version__}"}
    for number, description in enumerate(inputs.descriptions, 1):
        keywords[f"input{number}"] = description.name
        keywords[f"format{number}"] = description.format_string or description.format
        station = (
            inputs.schedule.stations[number - 1].name if inputs.schedule else description.station
        )
        if station:
            keywords[f"station{number}"] = station
    if inputs.sample_rate:
        keywords["samprate"] = float(inputs.sample_rate)
    if inputs.stream_properties.band_zero:
        keywords["bandzero"] = inputs.stream_properties.band_zero
    manual = request.model or ManualDelay()
    terms = {
        "delay": manual.delay,
        "delayrat": manual.rate,
        "delayacc": manual.accel,
        "fringrat": manual.fringe_rate,
    }
    keywords |= {name: float(value) for name, value in terms.items() if value}
    for number, sky_freqs in enumerate(manual.sky_freqs, 1):
        keywords[f"skyfreq{number}"] = ",".join(f"{float(value):.15g}" for value in sky_freqs)
    if source:
        keywords["source"] = source
    if geometry := request.geometry:
        if geometry.vex:
            keywords["vexfile"] = str(geometry.vex)
        for number, order in enumerate(geometry.channel_orders, 1):
            keywords[f"chorder{number}"] = ",".join(order)
        for number, position in enumerate(geometry.positions, 1):
            keywords[f"itrf{number}"] = ",".join(f"{value:.4f}" for value in position)
    return keywords
