"""What `simulate` will record: from its options, or from a schedule."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from fractions import Fraction
from functools import partial

import numpy as np

from qcorr_cli import clock
from qcorr_cli.arrays import IntArray
from qcorr_cli.delay.band import COMPLEX, REAL, Band
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.observation.course import Course, make_course
from qcorr_cli.observation.rehearsal import Rehearsal, course_by_positions
from qcorr_cli.recording.frames.layout import Shape, StatedFormat
from qcorr_cli.reporter import Reporter
from qcorr_cli.simulation.layouts import choose_layouts, framed, is_named_mark5b
from qcorr_cli.simulation.request import Framing, Simulation

_USUAL_START = Fraction(int(clock.midnight(clock.day_number(date(2024, 1, 1)))))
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
    course_from: Callable[[Fraction], Course]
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

    def course_from(time: Fraction) -> Course:
        terms = request.model, len(pairs), rate, band, time
        if request.geometry:
            return course_by_positions(request.geometry, *terms, reporter)
        return make_course(*terms)

    start = _USUAL_START if request.start is None else request.start
    return Plan(recorders, rate, band, start, pairs, course_from)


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
    course_from = partial(found.course, request.model)
    return Plan(recorders, found.sample_rate, found.band, found.start, found.pairs, course_from)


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
