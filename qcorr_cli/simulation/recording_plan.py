"""Settle the frames that `qcorr simulate` writes.

What `simulate` will record: from its options, or from a schedule.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.arrays import IntArray
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.frequency_band import COMPLEX, REAL, Band
from qcorr_cli.observation.course import DelayModel, make_delay_model
from qcorr_cli.observation.rehearsal import Rehearsal, delay_model_by_positions
from qcorr_cli.recording.frames.layout import MAX_FRAME_BYTES, Shape, StatedFormat
from qcorr_cli.reporter import Reporter
from qcorr_cli.simulation.settings import Framing, Simulation


def is_named_mark5b(name: str) -> bool:
    """Whether a file's suffix asks for Mark5B."""
    return Path(name).suffix.lower() in (".m5b", ".mark5b")


def choose_layouts(
    names: tuple[str, ...], framing: Framing, default_channels: int
) -> tuple[list[Shape], list[int], Fraction]:
    """Each recording's frame shape and number of threads, and the sample rate."""
    inputs_per_file, given_rate = 2 // len(names), framing.sample_rate
    given_streams = (framing.n_channels or 0) * inputs_per_file
    said = [(each.shape, each.sample_rate) for each in framing.formats]
    rates = {rate for _, rate in said} | ({given_rate} if given_rate else set())
    streams = {shape.n_channels for shape, _ in said} | ({given_streams} - {0})
    kinds = {shape.is_complex for shape, _ in said} | ({True} if framing.is_complex else set())
    depths = {shape.bits for shape, _ in said}
    if max(len(rates), len(streams), len(kinds)) > 1 or (
        depths and framing.bits not in (None, *depths)
    ):
        raise UsageError(
            "--format disagrees with the other options, or with its twin. Give each value once."
        )
    rate = Fraction(next(iter(rates), 32 * 10**6))
    plain = Shape(
        "VDIF",
        0,
        next(iter(streams), default_channels * inputs_per_file),
        framing.bits or min(depths, default=2),
        any(kinds),
    )

    shapes, n_threads = [], []
    for index, name in enumerate(names):
        is_mark5b = is_named_mark5b(name)
        shape = replace(plain, family="Mark5B", payload_bytes=10000) if is_mark5b else plain
        if len(said) == len(names):
            shape = said[index][0]
        elif said and (
            said[0][0].family == shape.family or not any(Path(n).suffix == ".m5b" for n in names)
        ):
            shape = said[0][0]
        threads = framing.n_threads if shape.family == "VDIF" else 1
        shapes.append(framed(shape, threads, rate))
        n_threads.append(threads)
    return shapes, n_threads, rate


def framed(shape: Shape, n_threads: int, rate: Fraction) -> Shape:
    """One thread's share of `shape`, with a payload size that divides a second."""
    per_thread, spare = divmod(shape.n_channels, n_threads)
    if spare or not per_thread or per_thread & (per_thread - 1):
        raise UsageError(
            f"{shape.n_channels} streams in {n_threads} thread(s) do not give each thread a power "
            "of two. Change --channels, --rho or --threads."
        )
    shape = replace(shape, n_channels=per_thread)
    if shape.bits not in (1, 2, 4, 8) or (
        shape.family == "Mark5B" and (shape.bits > 2 or shape.is_complex or shape.sample_bits > 64)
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
        if fits and rate / n_samples <= (1 << 16 if shape.family == "Mark5B" else 1 << 24):
            return replace(shape, payload_bytes=size)
    raise UsageError(
        "a second does not hold a whole number of such frames. Change --sample-rate or --format."
    )


_USUAL_START = Fraction(int(timescale.midnight(timescale.day_number(date(2024, 1, 1)))))
_USUAL_STATIONS = ("S1", "S2")


@dataclass(frozen=True)
class Recorder:
    """How one recording is laid out. The shape is that of one thread's frames."""

    shape: Shape
    thread_ids: tuple[int, ...]
    station: str

    @property
    def n_streams(self) -> int:
        return self.shape.n_channels * len(self.thread_ids)


@dataclass(frozen=True)
class Plan:
    recorders: list[Recorder]
    sample_rate: Fraction
    band: Band
    start: Fraction
    pairs: IntArray
    """(n_channels, 2) streams, x of the first recording and y of the last, as `--pairs auto`
    will find them."""
    delay_model_from: Callable[[Fraction], DelayModel]
    """Given the time of the first sample."""


def make_plan(request: Simulation, reporter: Reporter) -> Plan:
    """Refuses options that contradict each other or the schedule."""
    is_scheduled = request.geometry and request.geometry.vex
    plan = (_by_schedule if is_scheduled else _by_options)(request, reporter)
    if request.framing.band_zero and not plan.band.is_complex:
        raise UsageError("--band-zero is for complex samples. Give --complex, or leave it out.")
    n_rhos, n_channels = len(request.signal.rhos), len(plan.pairs)
    if n_rhos not in (1, n_channels) or not n_channels:
        raise UsageError(
            f"--rho lists {n_rhos} values for {n_channels} channels. Give one, or one each."
        )
    return plan


def _by_options(request: Simulation, reporter: Reporter) -> Plan:
    framing = request.framing
    shapes, n_threads, rate = choose_layouts(request.names, framing, len(request.signal.rhos))
    recorders = [
        Recorder(shape, tuple(range(n)), station)
        for shape, n, station in zip(shapes, n_threads, _USUAL_STATIONS, strict=False)
    ]
    band = COMPLEX[framing.band_zero or "centre"] if shapes[0].is_complex else REAL
    channels = np.arange(recorders[0].n_streams * len(recorders) // 2)
    if len(recorders) == 2:
        pairs = np.stack([channels, channels], axis=1)
    elif n_threads[0] == 2:
        pairs = np.stack([channels, channels + len(channels)], axis=1)
    else:
        pairs = np.stack([2 * channels, 2 * channels + 1], axis=1)

    def delay_model_from(time: Fraction) -> DelayModel:
        terms = request.model, len(pairs), rate, band, time
        if request.geometry:
            return delay_model_by_positions(request.geometry, *terms, reporter)
        return make_delay_model(*terms)

    start = _USUAL_START if request.start is None else request.start
    return Plan(recorders, rate, band, start, pairs, delay_model_from)


def _by_schedule(request: Simulation, reporter: Reporter) -> Plan:
    assert request.geometry
    framing, names = request.framing, list(request.names)
    if framing.formats or framing.n_channels or framing.bits or framing.sample_rate:
        raise UsageError(
            "--vex gives the format. Leave out --format, --channels, --bits and --sample-rate."
        )
    found = Rehearsal(
        request.geometry, names, reporter, request.start, framing.is_complex, framing.band_zero
    )
    if framing.is_complex and not found.band.is_complex:
        raise UsageError(
            "--complex contradicts the schedule, whose samples are real. Leave it out."
        )
    sides = zip(names, found.formats, found.thread_ids, found.stations, strict=True)
    recorders = [_scheduled_recorder(*side, framing) for side in sides]
    delay_model_from = partial(found.delay_model, request.model)
    return Plan(
        recorders, found.sample_rate, found.band, found.start, found.pairs, delay_model_from
    )


def _scheduled_recorder(
    name: str, stated: StatedFormat, thread_ids: list[int], station: str, framing: Framing
) -> Recorder:
    """In the schedule's threads, if frames can hold them so; else as --threads says."""
    shape = stated.shape
    if shape.family not in ("VDIF", "Mark5B"):
        raise QcorrError(
            f"station {station} records {shape.family}, and simulate writes only VDIF and Mark5B. "
            "Choose other --stations."
        )
    if is_named_mark5b(name) and shape.family != "Mark5B":
        raise UsageError(f"the schedule gives {station} VDIF. Name {name} accordingly.")
    per_thread, spare = divmod(shape.n_channels, len(set(thread_ids)) or 1)
    if not thread_ids or spare or per_thread.bit_count() != 1:
        thread_ids = list(range(framing.n_threads if shape.family == "VDIF" else 1))
    ids = tuple(sorted(set(thread_ids)))
    if len(ids) == 1:  # a frame holds a power of two of channels
        shape = replace(shape, n_channels=1 << (shape.n_channels - 1).bit_length())
    try:
        shape = framed(shape, len(ids), stated.sample_rate)
    except UsageError:
        if shape.family != "VDIF":
            raise
        # Schedules often have the size of a frame wrong.
        shape = framed(replace(shape, payload_bytes=0), len(ids), stated.sample_rate)
    fits_header = len(station) == 2 and station.isascii()
    return Recorder(shape, ids, station if fits_header else "--")
