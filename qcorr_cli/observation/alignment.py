"""One or two recordings, aligned to the sample, and the part of them that was asked for."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from pathlib import Path

import numpy as np

from qcorr_cli import __version__, clock
from qcorr_cli.arrays import Array
from qcorr_cli.delay.band import Band
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.observation.course import Course, make_course
from qcorr_cli.observation.grid import ENDLESS, Grid, start_offset, whole_samples
from qcorr_cli.observation.inputs import notes_on, open_inputs
from qcorr_cli.observation.pairs import choose_pairs
from qcorr_cli.observation.streams import Stream, settle_streams
from qcorr_cli.recording.base import Description, Recording
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Length, Model, Request
from qcorr_cli.units import hertz


@dataclass(frozen=True)
class Observation:
    recordings: list[Recording]
    grid: Grid
    zeros: tuple[int, int]
    """The samples of x and of y whose time stamp is the grid's start."""
    skipped: int
    """Samples from the start of the later recording, which no option moves, to the grid's."""
    limit: int
    """The position at which --duration ends."""
    expected_length: int | None
    streams: list[list[Stream]]
    """Of each recording."""
    course: Course
    """The delay and phase of y; none at all unless `has_model`."""
    has_model: bool
    request: Request

    @property
    def band(self) -> Band:
        """x's; y is brought to the same."""
        return self.streams[0][self.grid.pairs[0, 0]].band

    @property
    def x(self) -> Description:
        return self.recordings[0].description

    @property
    def y(self) -> Description:
        return self.recordings[-1].description

    @property
    def paths(self) -> list[Path]:
        return [path for recording in self.recordings for path in recording.description.paths]

    @property
    def is_piped(self) -> bool:
        return not (self.x.paths and self.y.paths)

    @property
    def thread_pairs(self) -> Array:
        return _thread_pairs(self.grid.pairs, self.x, self.y)

    def threads(self) -> list[list[int]]:
        """The threads in use, for each recording."""
        sides = self.thread_pairs.T if len(self.recordings) == 2 else [self.thread_pairs]
        return [np.unique(side).tolist() for side in sides]

    @cached_property
    def bytes_per_sample(self) -> float:
        widths = [recording.description.coding.sample_bits for recording in self.recordings]
        return (
            sum(len(used) * width for used, width in zip(self.threads(), widths, strict=True)) / 8
        )

    def report_progress(self, position: float, reporter: Reporter) -> None:
        per_sample, expected = self.bytes_per_sample, self.expected_length
        reporter.progress(int(position * per_sample), expected and int(expected * per_sample))

    def provenance(self) -> dict[str, str | int | float]:
        found: dict[str, str | int | float] = {"creator": f"qcorr {__version__}"}
        for number, recording in enumerate(self.recordings, 1):
            description = recording.description
            found[f"input{number}"] = description.name
            found[f"format{number}"] = description.format_string or description.format
            if description.station:
                found[f"station{number}"] = description.station
        if self.grid.sample_rate:
            found["samprate"] = float(self.grid.sample_rate)
        model = self.request.model or Model()
        terms = {
            "delay": model.delay,
            "delayrat": model.rate,
            "delayacc": model.accel,
            "fringrat": model.fringe_rate,
        }
        found |= {name: float(value) for name, value in terms.items() if value}
        for number, listed in enumerate(model.sky_freqs, 1):
            found[f"skyfreq{number}"] = ",".join(f"{float(value):.15g}" for value in listed)
        return found


def observe(request: Request, reporter: Reporter, max_delay: Fraction = Fraction(0)) -> Observation:
    """`max_delay` is how far from the model, in seconds, y may be shifted to meet x."""
    selection, model = request.selection, request.model or Model()
    delays = model.delay - max_delay, model.delay + max_delay
    recordings = open_inputs(request)
    descriptions = [recording.description for recording in recordings]
    x, y = descriptions[0], descriptions[-1]
    pairs = choose_pairs(selection.pairs, descriptions)
    if x.coding.is_complex != y.coding.is_complex:
        raise QcorrError(
            "one recording has real samples and the other complex. Convert one of them first."
        )
    rate = _common_rate(x, y, reporter)
    lag = _stamp_lag(x, y, rate)
    shifts = [round(delay * (rate or 0)) for delay in delays]
    first, last = _common_samples(x, y, _thread_pairs(pairs, x, y), lag, shifts)

    first_time = x.epoch + (first / rate if rate else 0)
    skipped = start_offset(selection.start, first_time, rate)
    limit = ENDLESS
    if selection.duration is not None:
        limit = whole_samples(selection.duration, "--duration", rate, reporter)
    limit, skipped = limit + min(skipped, 0), max(skipped, 0)
    if limit <= 0 or (last is not None and first + skipped >= last):
        extent = f", for {float((last - first) / rate):.9g} s" if last and rate else ""
        raise QcorrError(
            f"--start {selection.start} selects nothing: the data run from "
            f"{clock.describe(first_time)}{extent}. Choose a time within them."
        )
    row_length = whole_samples(
        selection.integration or Length(Fraction(1)), "--integration", rate, reporter
    )
    for note in dict.fromkeys(note for recording in recordings for note in notes_on(recording)):
        reporter.note(note)
    if x is not y and rate and last and selection.duration is None:
        longer = max(max(side.stops or [0]) - min(side.starts) for side in (x, y))
        if last - first < longer / 2:
            reporter.note(
                f"the recordings overlap for only {float((last - first) / rate):.6g} s of "
                f"{float(longer / rate):.6g} s."
            )
    if not rate:
        whole = "it is one integration, " * (row_length == ENDLESS)
        reporter.note(
            f"{x.name} is too short to show its sample rate, so {whole}`time` is only the whole "
            "second and `duration` is empty. Give --sample-rate for true times."
        )
    grid = Grid(first_time + (skipped / rate if rate else 0), rate, row_length, pairs)
    zero = first + skipped
    expected = None if last is None else min(last - zero, limit)
    reference = max(min(x.starts), min(y.starts) - lag)
    streams = [settle_streams(each, request.reading, rate) for each in descriptions]
    reference_time = x.epoch + (reference / rate if rate else 0)
    band = streams[0][pairs[0, 0]].band
    course = make_course(model, len(pairs), rate, band, reference_time % 1, zero - reference)
    observation = Observation(
        recordings,
        grid,
        (zero, zero + lag),
        zero - reference,
        limit,
        expected,
        streams,
        course,
        request.model is not None,
        request,
    )
    if (model.rate or model.accel) and not (model.sky_freqs or model.fringe_rate):
        reporter.note("the delay drifts, but without --sky-freq its fringe is not stopped.")
    held_bytes = abs(course.shift_at(0)) * observation.bytes_per_sample
    if observation.is_piped and len(recordings) == 1 and held_bytes > 1 << 27:
        raise UsageError("that delay is too long to hold from a pipe. Name the file.")
    return observation


def _thread_pairs(pairs: Array, x: Description, y: Description) -> Array:
    return np.unique(pairs // [x.coding.n_channels, y.coding.n_channels], axis=0)


def _common_rate(x: Description, y: Description, reporter: Reporter) -> Fraction | None:
    if x.sample_rate and y.sample_rate and x.sample_rate != y.sample_rate:
        raise QcorrError(
            f"the recordings differ in sample rate: {x.name} has {hertz(x.sample_rate)} and "
            f"{y.name} has {hertz(y.sample_rate)}. Check --format, or resample one."
        )
    for own, other in ((x, y), (y, x)):
        if other.sample_rate and not own.sample_rate:
            reporter.note(
                f"{own.name} is too short to show its sample rate; assumed "
                f"{hertz(other.sample_rate)}, as in {other.name}. See --sample-rate."
            )
    return x.sample_rate or y.sample_rate


def _stamp_lag(x: Description, y: Description, rate: Fraction | None) -> int:
    """y's number for the sample that x numbers 0."""
    if not rate:
        if x.epoch != y.epoch:
            raise _no_overlap(x, y)
        return 0
    lag = (x.epoch - y.epoch) * rate
    # Start times in text headers are good to about a nanosecond.
    if abs(lag - round(lag)) > max(Fraction(1, 100), 2 * rate / clock.NANO):
        raise QcorrError(
            f"the samples of {x.name} and {y.name} fall {float(abs(lag - round(lag))):.2f} of a "
            "sample apart. Mend the start time in one header, and give the rest as --delay."
        )
    return round(lag)


def _common_samples(
    x: Description, y: Description, threads: Array, lag: int, shifts: list[int]
) -> tuple[int, int | None]:
    """The first of x's samples that has a partner and, unless a pipe hides it, the last."""
    for low, high in ([0, 0], shifts):
        stretches = []
        for i, j in threads.tolist():
            first = max(x.starts[i], y.starts[j] - lag - high)
            ends = [x.stops[i]] if x.stops else []
            ends += [y.stops[j] - lag - low] if y.stops else []
            if first < min(ends, default=first + 1):
                stretches.append((first, min(ends, default=0)))
        if stretches:
            last = max(end for _, end in stretches) if x.stops and y.stops else None
            return min(first for first, _ in stretches), last
    raise _no_overlap(x, y, threads[0].tolist())


def _no_overlap(x: Description, y: Description, threads: list[int] | None = None) -> QcorrError:
    def when(side: Description, thread: int) -> str:
        if not side.sample_rate:
            return f"lies within the second {clock.describe(side.epoch)}"
        text = f"starts at {clock.describe(side.epoch + side.starts[thread] / side.sample_rate)}"
        if side.stops:
            length = (side.stops[thread] - side.starts[thread]) / side.sample_rate
            text += f" and lasts {float(length):.6g} s"
        return text

    i, j = threads or (0, 0)
    if x is y:
        return QcorrError(
            f"{x.name}: the paired threads do not overlap in time. Thread {x.thread_ids[i]} "
            f"{when(x, i)}; thread {y.thread_ids[j]} {when(y, j)}. Choose others with --pairs."
        )
    remedy = (
        "Check --ref-time."
        if x.date_assumed or y.date_assumed
        else "Check that they are of one scan."
    )
    return QcorrError(
        f"the recordings do not overlap in time: {x.name} {when(x, i)}; "
        f"{y.name} {when(y, j)}. {remedy}"
    )
