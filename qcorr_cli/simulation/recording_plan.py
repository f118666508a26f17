"""Settle what `simulate` will record: the frames, threads, start time and pairs of its files.

They come from the options, or under --vex from the schedule.
"""

from dataclasses import dataclass, replace
from datetime import date
from fractions import Fraction
from pathlib import Path

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.array_helpers import IntArray
from qcorr_cli.delay.model import DelayModel
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.delay_model_building import build_delay_model
from qcorr_cli.recording.formats.format_strings import FrameLayout, StatedFormat
from qcorr_cli.recording.formats.registry import FORMATS, VDIF, RecordingFormat
from qcorr_cli.recording.frames.frame_format import MAX_FRAME_BYTES
from qcorr_cli.sampled_band import COMPLEX, REAL, Band
from qcorr_cli.simulation.scheduled_recordings import ScheduledRecordings
from qcorr_cli.simulation.settings import Framing, Simulation

_DEFAULT_START = Fraction(int(timescale.midnight(timescale.day_number(date(2024, 1, 1)))))
_DEFAULT_STATIONS = ("S1", "S2")


@dataclass(frozen=True)
class PlannedRecording:
    """The layout of one recording that is to be written."""

    shape: FrameLayout
    """The shape of one thread's frames."""
    thread_ids: tuple[int, ...]
    station: str
    """The two characters that VDIF headers carry as the station's id."""

    @property
    def n_streams(self) -> int:
        """The number of streams in all threads together."""
        return self.shape.n_channels * len(self.thread_ids)


@dataclass(frozen=True)
class RecordingPlan:
    """The one or two recordings of a simulated observation, and the streams that correlate."""

    recordings: list[PlannedRecording]
    sample_rate: Fraction
    band: Band
    start: Fraction
    pairs: IntArray
    """The (n_channels, 2) correlated streams, as `--pairs auto` will find them.

    x is in the first recording, and y in the last.
    """
    scheduled: ScheduledRecordings | None = None
    """What the schedule asks for, or None without --vex."""

    def delay_model(self, request: Simulation, time: Fraction, reporter: Reporter) -> DelayModel:
        """Build the delay model for `pairs`, given the time of the first sample."""
        manual, geometry = request.model, request.geometry
        scans = self.scheduled.scans(manual) if self.scheduled else None
        return build_delay_model(
            manual, geometry, scans, len(self.pairs), self.sample_rate, self.band, time, reporter
        )


def plan_recordings(request: Simulation, reporter: Reporter) -> RecordingPlan:
    """Return the plan for a request. Refuse options that contradict each other or the schedule."""
    is_scheduled = request.geometry and request.geometry.vex
    plan = _plan_by_schedule(request, reporter) if is_scheduled else _plan_by_options(request)
    if request.framing.band_zero and not plan.band.is_complex:
        raise UsageError("--band-zero is for complex samples. Give --complex, or leave it out.")
    n_rhos, n_channels = len(request.signal.rhos), len(plan.pairs)
    if n_rhos not in (1, n_channels) or not n_channels:
        raise UsageError(
            f"--rho lists {n_rhos} values for {n_channels} channels. Give one, or one each."
        )
    return plan


def _plan_by_options(request: Simulation) -> RecordingPlan:
    framing = request.framing
    shapes, n_threads, rate = choose_layouts(request.names, framing, len(request.signal.rhos))
    recordings = [
        PlannedRecording(shape, tuple(range(n)), station)
        for shape, n, station in zip(shapes, n_threads, _DEFAULT_STATIONS, strict=False)
    ]
    band = COMPLEX[framing.band_zero or "centre"] if shapes[0].is_complex else REAL
    channels = np.arange(recordings[0].n_streams * len(recordings) // 2)
    if len(recordings) == 2:
        pairs = np.stack([channels, channels], axis=1)
    elif n_threads[0] == 2:
        pairs = np.stack([channels, channels + len(channels)], axis=1)
    else:
        pairs = np.stack([2 * channels, 2 * channels + 1], axis=1)
    start = _DEFAULT_START if request.start is None else request.start
    return RecordingPlan(recordings, rate, band, start, pairs)


def _plan_by_schedule(request: Simulation, reporter: Reporter) -> RecordingPlan:
    assert request.geometry
    framing, names = request.framing, list(request.names)
    if framing.formats or framing.n_channels or framing.bits or framing.sample_rate:
        raise UsageError(
            "--vex gives the format. Leave out --format, --channels, --bits and --sample-rate."
        )
    scheduled = ScheduledRecordings(
        request.geometry, names, reporter, request.start, framing.is_complex, framing.band_zero
    )
    if framing.is_complex and not scheduled.band.is_complex:
        raise UsageError(
            "--complex contradicts the schedule, whose samples are real. Leave it out."
        )
    per_station = zip(
        names, scheduled.formats, scheduled.thread_ids, scheduled.stations, strict=True
    )
    recordings = [_scheduled_recording(*properties, framing) for properties in per_station]
    return RecordingPlan(
        recordings,
        scheduled.sample_rate,
        scheduled.band,
        scheduled.start,
        scheduled.pairs,
        scheduled,
    )


def _scheduled_recording(
    name: str, stated: StatedFormat, thread_ids: list[int], station: str, framing: Framing
) -> PlannedRecording:
    """Lay a recording out in the schedule's threads if frames can hold them, else by --threads."""
    shape = stated.shape
    if not shape.traits.is_framed:
        raise QcorrError(
            f"station {station} records {shape.family}, and simulate writes only VDIF and Mark5B. "
            "Choose other --stations."
        )
    if format_by_suffix(name) not in (VDIF, shape.traits):
        raise UsageError(f"the schedule gives {station} VDIF. Name {name} accordingly.")
    per_thread, spare = divmod(shape.n_channels, len(set(thread_ids)) or 1)
    if not thread_ids or spare or per_thread.bit_count() != 1:
        thread_ids = list(range(framing.n_threads if shape.traits.has_threads else 1))
    ids = tuple(sorted(set(thread_ids)))
    if len(ids) == 1:  # a frame holds a power of two of channels
        shape = replace(shape, n_channels=1 << (shape.n_channels - 1).bit_length())
    try:
        shape = fit_frame_shape(shape, len(ids), stated.sample_rate)
    except UsageError:
        if shape.traits.fixed_payload_bytes:
            raise
        # Schedules often have the size of a frame wrong.
        shape = fit_frame_shape(replace(shape, payload_bytes=0), len(ids), stated.sample_rate)
    fits_header = len(station) == 2 and station.isascii()
    return PlannedRecording(shape, ids, station if fits_header else "--")


def format_by_suffix(name: str) -> RecordingFormat:
    """Return the format that a file's suffix asks for, which by default is VDIF."""
    suffix = Path(name).suffix.lower()
    return next((entry for entry in FORMATS if suffix in entry.suffixes), VDIF)


def choose_layouts(
    names: tuple[str, ...], framing: Framing, default_channels: int
) -> tuple[list[FrameLayout], list[int], Fraction]:
    """Return each recording's frame shape and number of threads, and the sample rate in Hz.

    --format and the separate options may each give a value, as long as they agree.
    """
    inputs_per_file, given_rate = 2 // len(names), framing.sample_rate
    given_streams = (framing.n_channels or 0) * inputs_per_file
    stated = [(format.shape, format.sample_rate) for format in framing.formats]
    rates = {rate for _, rate in stated} | ({given_rate} if given_rate else set())
    streams = {shape.n_channels for shape, _ in stated} | ({given_streams} - {0})
    kinds = {shape.is_complex for shape, _ in stated} | ({True} if framing.is_complex else set())
    depths = {shape.bits for shape, _ in stated}
    if max(len(rates), len(streams), len(kinds)) > 1 or (
        depths and framing.bits not in (None, *depths)
    ):
        raise UsageError(
            "--format disagrees with the other options, or with the second --format. "
            "Give each value once."
        )
    rate = Fraction(next(iter(rates), 32 * 10**6))
    default = FrameLayout(
        VDIF.name,
        0,
        next(iter(streams), default_channels * inputs_per_file),
        framing.bits or min(depths, default=2),
        any(kinds),
    )

    shapes, n_threads = [], []
    for index, name in enumerate(names):
        traits = format_by_suffix(name)
        shape = replace(default, family=traits.name, payload_bytes=traits.fixed_payload_bytes)
        if len(stated) == len(names):
            shape = stated[index][0]
        elif stated and (
            stated[0][0].family == shape.family or not any(Path(n).suffix == ".m5b" for n in names)
        ):
            shape = stated[0][0]
        threads = framing.n_threads if shape.traits.has_threads else 1
        shapes.append(fit_frame_shape(shape, threads, rate))
        n_threads.append(threads)
    return shapes, n_threads, rate


def fit_frame_shape(shape: FrameLayout, n_threads: int, rate: Fraction) -> FrameLayout:
    """Return one thread's share of `shape`, with a payload size that divides a second."""
    per_thread, spare = divmod(shape.n_channels, n_threads)
    if spare or not per_thread or per_thread & (per_thread - 1):
        raise UsageError(
            f"{shape.n_channels} streams in {n_threads} thread(s) do not give each thread a power "
            "of two. Change --channels, --rho or --threads."
        )
    shape = replace(shape, n_channels=per_thread)
    if shape.bits not in (1, 2, 4, 8) or (
        shape.traits.max_sample_bits
        and (shape.is_complex or not shape.traits.allows_layout(shape.bits, shape.sample_bits))
    ):
        raise UsageError(
            "VDIF takes 1, 2, 4 or 8 bits; Mark5B takes 1 or 2, real, in up to 32 channels."
        )
    sizes = (
        [shape.payload_bytes]
        if shape.payload_bytes
        else [*range(8000, 0, -8), shape.sample_bits // 8]
    )
    for size in sizes:
        n_samples, spare = divmod(8 * size, shape.sample_bits)
        fits = 0 < size < MAX_FRAME_BYTES and not size % 8 and not spare and not rate % n_samples
        if fits and rate / n_samples <= shape.traits.max_frames_per_second:
            return replace(shape, payload_bytes=size)
    raise UsageError(
        "a second does not hold a whole number of such frames. Change --sample-rate or --format."
    )
